//! An agent of your own: REINFORCE on a table over the last two observations. It gets configs,
//! evaluation, TensorBoard and exact resume from the same loop as the built-in ones.
//!
//!     cargo run --release --example own_agent

use std::path::Path;

use halflight::{
    Agent, AgentKind, Archive, Config, Error, EvalOptions, Metrics, Registry, Result, Settings,
    Setup, TrainOptions,
    envs::{
        ActionChoice, Memory, Observations, Policy, Space, Transitions,
        rand::RngExt,
        rng::{self, Rng},
    },
    evaluate, train, within,
};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct ReinforceConfig {
    learning_rate: f64,
}

/// Its memory is the last observation and the table's current row.
struct Table {
    symbols: usize,
    actions: usize,
    logits: Vec<f32>,
}

impl Table {
    fn row(&self, row: usize) -> &[f32] {
        &self.logits[row * self.actions..][..self.actions]
    }
}

impl Policy for Table {
    fn memory_width(&self) -> usize {
        2
    }

    fn act(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        choice: ActionChoice,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        for (slot, action) in actions.iter_mut().enumerate() {
            let (memory, symbol) = (memory.row_mut(slot), seen.observation(slot)[0]);
            // Zero stands for "nothing yet", because a memory starts as zeros.
            (memory[0], memory[1]) = (symbol + 1.0, memory[0] * self.symbols as f32 + symbol);
            // The largest logit plus Gumbel noise is a draw from the softmax.
            let mut noise = || {
                if choice == ActionChoice::Sample { -(-rng.random::<f32>().ln()).ln() } else { 0.0 }
            };
            let scores =
                self.row(memory[1] as usize).iter().map(|logit| logit + noise()).enumerate();
            *action = scores.max_by(|a, b| a.1.total_cmp(&b.1)).map_or(0.0, |best| best.0 as f32);
        }
        Ok(())
    }
}

struct Reinforce {
    learning_rate: f32,
    table: Table,
    /// The rows and actions of each slot's episode so far.
    visited: Vec<Vec<(usize, usize)>>,
    baseline: f32,
    rng: Rng,
}

fn build(settings: &mut Settings, setup: &Setup) -> Result<Box<dyn Agent>> {
    let defaults = ReinforceConfig { learning_rate: 0.03 };
    let config = settings.resolve(defaults, |config| {
        within("agent.learning_rate", config.learning_rate, 0.0..=1.0)
    })?;
    let (&Space::Discrete(symbols), false) = (&setup.spec.observations, setup.spec.masked) else {
        return Err(Error::input(
            "agent.kind: `reinforce` needs Discrete observations and no masks",
        ));
    };
    let actions = setup.discrete_actions("reinforce")?;
    Ok(Box::new(Reinforce {
        learning_rate: config.learning_rate as f32,
        table: Table { symbols, actions, logits: vec![0.0; (symbols + 1) * symbols * actions] },
        visited: vec![Vec::new(); setup.slots],
        baseline: 0.0,
        rng: rng::stream(setup.seed, "agent"),
    }))
}

impl Agent for Reinforce {
    fn policy(&self) -> &dyn Policy {
        &self.table
    }

    fn explore(
        &mut self,
        seen: &Observations,
        memory: &mut Memory,
        actions: &mut [f32],
    ) -> Result<()> {
        self.table.act(seen, memory, ActionChoice::Sample, &mut self.rng, actions)
    }

    fn learn(&mut self, step: &Transitions, memory: &Memory, metrics: &mut Metrics) -> Result<()> {
        let mut finished = step.finished.iter();
        for (slot, visited) in self.visited.iter_mut().enumerate() {
            visited
                .push((memory.row(slot)[1] as usize, step.after.previous_action(slot)[0] as usize));
            let Some(episode) = step.steps[slot].ended().then(|| finished.next()).flatten() else {
                continue;
            };
            let advantage = episode.discounted_return as f32 - self.baseline;
            self.baseline += 0.01 * advantage;
            metrics.record("train/baseline", self.baseline.into());
            for (row, taken) in visited.drain(..) {
                let total: f32 = self.table.row(row).iter().map(|logit| logit.exp()).sum();
                let logits =
                    self.table.logits.chunks_mut(self.table.actions).nth(row).into_iter().flatten();
                for (action, logit) in logits.enumerate() {
                    *logit += self.learning_rate
                        * advantage
                        * (f32::from(action == taken) - logit.exp() / total);
                }
            }
        }
        Ok(())
    }

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        archive.floats("logits", &mut self.table.logits)
    }

    fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        archive.value("visited", &mut self.visited)?;
        archive.value("baseline", &mut self.baseline)?;
        archive.value("rng", &mut self.rng)
    }
}

const CONFIG: &str = r#"
steps = 50_000
env = { id = "t-maze", args = { length = 1 } }
agent.kind = "reinforce"
"#;

fn train_and_score(out: &Path) -> Result<f64> {
    let registry = Registry::default().with_agent(AgentKind::new(
        "reinforce",
        "a tabular policy gradient",
        build,
    ));
    let mut options = TrainOptions::new(out);
    options.resume = true;
    train(&registry, &Config::parse("own_agent.rs", CONFIG)?, options)?;
    Ok(evaluate(&registry, out, &EvalOptions::default())?.mean_return)
}

fn main() -> Result<()> {
    println!("mean return {}", train_and_score("checkpoints/own-agent".as_ref())?);
    Ok(())
}

#[test]
fn the_agent_remembers_the_cue() {
    assert_eq!(train_and_score(tempfile::tempdir().unwrap().path()).unwrap(), 4.0);
}
