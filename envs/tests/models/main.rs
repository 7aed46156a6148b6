//! Tabular models: their files, their built-in tasks and their simulation.

mod built_in;
mod cassandra;
mod corpus;
mod files;
mod pomdpx;
mod rddl;
mod writer;

use std::sync::Arc;

use halflight_envs::{EnvConfig, model::Pomdp};

/// The model behind a task id, with `args` as the text of its `env.args` table.
fn model(id: &str, args: &str) -> Arc<Pomdp> {
    let mut config = EnvConfig::new(id);
    config.args = args.parse().unwrap();
    config.build(1, 0).unwrap().spec().model.clone().unwrap()
}
