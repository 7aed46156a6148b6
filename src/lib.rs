//! Reinforcement learning for partially observable tasks.
//!
//! [`train`] runs a [`Config`] into a run folder, and [`evaluate`] scores what it left there. A
//! [`Registry`] adds your own [`Env`](envs::Env) or [`Agent`] to the built-in ones.
//!
//! ```
//! use halflight::{Config, EvalOptions, Registry, TrainOptions, evaluate, train};
//!
//! # let folder = tempfile::tempdir().unwrap();
//! # let out = folder.path().join("run");
//! let mut config = Config::load("rql-ais/tiger")?;
//! config.set("steps = 3000")?;
//! let registry = Registry::default();
//! let run = train(&registry, &config, TrainOptions::new(out))?.run;
//! let score = evaluate(&registry, &run, &EvalOptions::default())?;
//! assert_eq!(score.episodes, 100);
//! # Ok::<(), halflight::Error>(())
//! ```

mod agents;
mod archive;
mod cli;
mod experience;
mod metrics;
mod nn;
mod report;
mod room;
mod run;
mod settings;
mod sweep;

pub use agents::{Agent, AgentKind, BuildAgent, Learns, Phase, Setup};
pub use archive::Archive;
/// The version of burn behind [`Setup::device`] and [`Archive::module`].
pub use burn;
#[doc(hidden)]
pub use cli::command_line;
pub use halflight_envs as envs;
pub use halflight_envs::{Error, Result};
pub use halflight_solvers as solvers;
pub use metrics::Metrics;
pub use run::{
    Checked, CollectOptions, CollectReport, Config, EvalOptions, Evaluation, Event, ExpertGap, Gap,
    Preset, Registry, SolveOptions, SolveReport, SplitScore, Status, TrainOptions, TrainReport,
    Trained, TrialScores, check, check_config, collect, evaluate, presets, solve, train,
};
pub use settings::{Settings, within};
