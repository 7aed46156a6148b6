//! From a config to a run folder and back: the one training loop, the one evaluator and the one
//! checkpoint path.

mod check;
mod checkpoint;
mod collect;
mod config;
mod data;
mod device;
mod eval;
mod evaluator;
mod expert;
mod film;
mod folder;
mod history;
mod log;
mod optimum;
mod plan;
mod presets;
mod probe;
mod recording;
mod registry;
mod resume;
mod saver;
mod solve;
mod tensorboard;
mod train;
mod trained;
mod trainer;
mod trials;
mod trust;

pub use check::{Checked, check, check_config};
pub use collect::{CollectOptions, CollectReport, collect};
pub use config::Config;
pub use eval::{EvalOptions, evaluate};
pub use evaluator::Evaluation;
pub use expert::ExpertGap;
pub(crate) use film::{Shot, film};
pub(crate) use folder::{is_run, reserve_run};
pub(crate) use history::{History, Line};
pub use optimum::Gap;
pub use presets::{Preset, presets};
pub use registry::Registry;
pub use solve::{SolveOptions, SolveReport, solve, task_model};
pub use train::{Event, Status, TrainOptions, TrainReport, train};
pub use trained::Trained;
pub use trials::{SplitScore, TrialScores};
