//! Showing a [`Probe`] the episodes of an evaluation.

use halflight_envs::{EnvBatch, Memory, Policy, Result, Transitions};
use halflight_solvers::probe::{Probe, ProbeScore, ProbeStep};

use super::evaluator::Evaluator;
use crate::{
    agent::within,
    config::{MAX_EPISODES, Registry, RunPlan},
};

pub(super) struct Watcher {
    probe: Probe,
    /// The same episodes without wrappers, since the exact belief needs the model's observations.
    unwrapped: EnvBatch,
    /// The number of each slot's episode.
    numbers: Vec<u64>,
    episodes: u64,
}

impl Watcher {
    /// A watcher of the episodes that `evaluator` plays.
    pub(super) fn new(
        registry: &Registry,
        plan: &RunPlan,
        evaluator: &Evaluator,
        policy: &dyn Policy,
    ) -> Result<Self> {
        let spec = evaluator.spec();
        let (model, episodes) = (spec.require_model("`--probe`")?, plan.eval.episodes);
        within("`--episodes` with `--probe`", episodes, Probe::LEAST_EPISODES..=MAX_EPISODES)?;
        let mut bare = plan.clone();
        bare.env.wrappers.clear();
        let mut unwrapped = Evaluator::envs(registry, &bare, None)?;
        unwrapped.restart(evaluator.seed)?;
        let slots = unwrapped.slots();
        let probe = Probe::new(model, slots, &policy.memory_space(), &spec.observations);
        Ok(Self { probe, unwrapped, numbers: (0..slots as u64).collect(), episodes })
    }

    /// Takes in one step, and the `memory` that chose its actions.
    pub(super) fn watch(&mut self, step: &Transitions, memory: &Memory) -> Result<()> {
        let (seen, slots) = (&step.before, self.numbers.len() as u64);
        let symbols = &self.unwrapped.step(&step.after.previous_actions)?.before;
        for (slot, number) in self.numbers.iter_mut().enumerate() {
            if *number < self.episodes {
                let shown = ProbeStep {
                    episode: *number,
                    action: (!seen.first[slot]).then(|| seen.previous_action(slot)[0] as usize),
                    symbol: symbols.observation(slot)[0] as usize,
                    observation: seen.observation(slot),
                    memory: memory.row(slot),
                };
                self.probe.watch(slot, shown)?;
            }
            *number += slots * u64::from(step.steps[slot].ended());
        }
        Ok(())
    }

    pub(super) fn score(&self) -> Result<ProbeScore> {
        self.probe.score()
    }
}
