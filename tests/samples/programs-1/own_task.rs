//! Trains PPO on a task of your own.
//!
//!     cargo run --release --example own_task

use std::path::Path;

use halflight::{
    Config, EvalOptions, Registry, Result, TrainOptions,
    envs::{Env, EnvSpec, Space, Step, rand::RngExt, rng},
    evaluate, train,
};

/// Shows three bits, one at a time, and pays 1 if the last action is their parity.
#[derive(Default)]
struct Parity {
    bits: [bool; 3],
    time: usize,
}

impl Env for Parity {
    fn spec(&self) -> EnvSpec {
        EnvSpec::new(Space::MultiBinary(1), Space::Discrete(2))
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        // All randomness comes from the seed, so a run can be repeated and resumed.
        *self = Self { bits: rng::seeded(seed).random(), time: 0 };
        observation[0] = self.bits[0].into();
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        self.time += 1;
        observation[0] = self.bits.get(self.time).map_or(0.0, |&bit| bit.into());
        let terminated = self.time == self.bits.len();
        let parity = self.bits.iter().fold(false, |parity, bit| parity ^ bit);
        let right = terminated && action[0] == f32::from(parity);
        Ok(Step { reward: right.into(), terminated, truncated: false })
    }
}

const CONFIG: &str = r#"
steps = 100_000
env.id = "parity"
agent.kind = "ppo"
agent.memory = { kind = "gru", size = 32 }
"#;

fn train_and_score(out: &Path) -> Result<f64> {
    let registry = Registry::default().with_task("parity", Parity::default);
    let mut options = TrainOptions::new(out);
    options.resume = true;
    train(&registry, &Config::parse("own_task.rs", CONFIG)?, options)?;
    Ok(evaluate(&registry, out, &EvalOptions::default())?.mean_return)
}

fn main() -> Result<()> {
    println!("mean return {}", train_and_score("checkpoints/own-task".as_ref())?);
    Ok(())
}

#[test]
fn ppo_learns_the_parity() {
    assert_eq!(train_and_score(tempfile::tempdir().unwrap().path()).unwrap(), 1.0);
}
