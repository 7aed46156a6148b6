//! Tasks and loops that the tests of the learners share.

use halflight_envs::{
    ActionChoice, Env, EnvBatch, EnvConfig, EnvSpec, Memory, Policy, Result, Space, Step,
    rng::{seeded, stream},
};
use halflight_solvers::tabular::QLearner;

/// Q* of `four-state` with the state visible, `[state, action]`.
pub const PRINTED: [f64; 8] =
    [238.256, 246.513, 248.676, 240.611, 227.249, 268.881, 262.650, 227.841];
pub const REPORTED: [f64; 8] =
    [108.965, 115.387, 103.848, 108.087, 101.035, 103.154, 135.347, 97.977];

pub fn four_state(rewards: &str, time_limit: Option<u32>) -> EnvConfig {
    let mut config = unending("four-state");
    config.args.insert("rewards".into(), rewards.into());
    config.time_limit = time_limit;
    config
}

pub fn unending(id: &str) -> EnvConfig {
    let mut config = EnvConfig::new(id);
    config.time_limit = Some(u32::MAX);
    config
}

pub fn train(learner: &mut QLearner, batch: &mut EnvBatch, steps: usize, seed: u64) {
    let (mut memory, mut actions) = (Memory::new(batch.slots(), 1), vec![0.0; batch.slots()]);
    let rng = &mut stream(seed, "explore");
    for _ in 0..steps / batch.slots() {
        learner.explore(batch.observations(), &mut memory, rng, &mut actions).unwrap();
        learner.learn(batch.step(&actions).unwrap(), &memory).unwrap();
    }
}

/// The mean reward of a step over 500 steps of 100 copies of a task.
pub fn reward_per_step(policy: &dyn Policy, task: &EnvConfig) -> f64 {
    let mut batch = task.build(100, 1_000_000).unwrap();
    let (mut memory, mut actions) = (Memory::new(100, policy.memory_width()), [0.0; 100]);
    let mut total = 0.0;
    for _ in 0..500 {
        let seen = batch.observations();
        memory.forget(&seen.first);
        policy.act(seen, &mut memory, ActionChoice::Greedy, &mut seeded(0), &mut actions).unwrap();
        total += batch.step(&actions).unwrap().steps.iter().map(|step| step.reward).sum::<f64>();
    }
    total / 50_000.0
}

/// Episodes of one step, from observation 0 to observation 1, that cost 1. Action 0 is forbidden.
pub struct OneStep {
    pub terminates: bool,
}

impl Env for OneStep {
    fn spec(&self) -> EnvSpec {
        let mut spec = EnvSpec::new(Space::Discrete(2), Space::Discrete(2));
        spec.masked = true;
        spec
    }

    fn reset(&mut self, _seed: u64, observation: &mut [f32]) -> Result<()> {
        observation[0] = 0.0;
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        assert_eq!(action, [1.0], "a forbidden action was taken");
        observation[0] = 1.0;
        Ok(Step { reward: -1.0, terminated: self.terminates, truncated: !self.terminates })
    }

    fn action_mask(&self, allowed: &mut [bool]) {
        allowed.copy_from_slice(&[false, true]);
    }
}

pub fn one_step(terminates: bool) -> EnvBatch {
    EnvBatch::from_envs(vec![Box::new(OneStep { terminates })], 0).unwrap()
}
