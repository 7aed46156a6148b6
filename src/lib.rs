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

mod agent;
mod benchmark;
mod checkpoint;
mod cli;
mod config;
mod device;
mod evaluate;
pub mod experience;
mod logs;
pub mod losses;
mod methods;
pub mod nn;
mod onnx;
mod report;
mod sweep;
mod train;
mod tune;

pub use agent::{
    Agent, AgentKind, Archive, BuildAgent, Learns, Metrics, Phase, Probe, Report, Schedule,
    Settings, Setup, Switch, within,
};
/// The version of burn behind [`Setup::device`] and [`Archive::module`].
pub use burn;
#[doc(hidden)]
pub use cli::command_line;
pub use config::{Config, Preset, Registry, presets};
pub use evaluate::{
    CollectOptions, CollectReport, EvalOptions, Evaluation, ExpertGap, Gap, SplitScore, Trained,
    TrialScores, collect, evaluate,
};
#[doc(hidden)]
pub use evaluate::{Outside, evaluate_outside};
pub use halflight_envs as envs;
pub use halflight_envs::{Error, Result};
pub use halflight_solvers as solvers;
pub use train::{
    Checked, Event, SolveOptions, SolveReport, Status, TrainOptions, TrainReport, check,
    check_config, solve, train,
};
