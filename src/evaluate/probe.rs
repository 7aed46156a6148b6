//! Showing probes the episodes of an evaluation.

use std::{collections::BTreeMap, ops::Range};

use halflight_envs::{EnvBatch, Memory, Policy, Result, Space, Transitions};
use halflight_solvers::probe::{Probe, ProbeScore, ProbeStep, ValueProbe};

use super::evaluator::Evaluator;
use crate::{
    agent::within,
    config::{MAX_EPISODES, Registry, RunPlan},
};

pub(super) struct Watcher {
    /// With the same episodes without wrappers, since the exact belief needs the model's observations.
    belief: Option<(Probe, EnvBatch)>,
    /// Of each privileged field, with its place in a row. Without a model, one more has them all.
    privileged: Vec<(Option<String>, Range<usize>, ValueProbe)>,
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
        let (spec, episodes, slots) = (evaluator.spec(), plan.eval.episodes, evaluator.slots());
        if spec.privileged.is_none() {
            spec.require_model("without `env.privileged`, `--probe`")?;
        }
        within("`--episodes` with `--probe`", episodes, Probe::LEAST_EPISODES..=MAX_EPISODES)?;
        let (memory, mut belief, mut privileged) = (policy.memory_space(), None, Vec::new());
        if let Some(model) = &spec.model {
            let mut bare = plan.clone();
            (bare.env.wrappers, bare.env.privileged, bare.env.reveal_privileged) =
                Default::default();
            let mut unwrapped = Evaluator::envs(registry, &bare, None)?;
            unwrapped.restart(evaluator.seed)?;
            belief = Some((Probe::new(model, slots, &memory, &spec.observations), unwrapped));
        }
        if let Some(all @ Space::Dict(fields)) = &spec.privileged {
            let (probe, mut end) = (|of| ValueProbe::new(of, &memory, &spec.observations), 0);
            for (name, field) in fields {
                privileged.push((Some(name.clone()), end..end + field.width(), probe(field)));
                end += field.width();
            }
            privileged.extend(belief.is_none().then(|| (None, 0..end, probe(all))));
        }
        Ok(Self { belief, privileged, numbers: (0..slots as u64).collect(), episodes })
    }

    /// Takes in one step, and the `memory` that chose its actions.
    pub(super) fn watch(&mut self, step: &Transitions, memory: &Memory) -> Result<()> {
        let (seen, slots, hidden) = (&step.before, self.numbers.len(), &step.privileged[0]);
        if let Some((_, unwrapped)) = &mut self.belief {
            unwrapped.step(&step.after.previous_actions)?;
        }
        for (slot, number) in self.numbers.iter_mut().enumerate() {
            let (episode, observation, memory) =
                (*number, seen.observation(slot), memory.row(slot));
            *number += slots as u64 * u64::from(step.steps[slot].ended());
            if episode >= self.episodes {
                continue;
            }
            if let Some((probe, unwrapped)) = &mut self.belief {
                let action = (!seen.first[slot]).then(|| seen.previous_action(slot)[0] as usize);
                let symbol = unwrapped.transitions().before.observation(slot)[0] as usize;
                probe.watch(slot, ProbeStep { episode, action, symbol, observation, memory })?;
            }
            for (_, place, probe) in &mut self.privileged {
                let values = &hidden[slot * (hidden.len() / slots)..][place.clone()];
                probe.watch(episode, [memory, observation], values);
            }
        }
        Ok(())
    }

    /// The score of the belief, or else of all privileged fields, and that of each field.
    pub(super) fn score(&self) -> Result<(Option<ProbeScore>, BTreeMap<String, ProbeScore>)> {
        let mut whole = self.belief.as_ref().map(|(probe, _)| probe.score()).transpose()?;
        let mut fields = BTreeMap::new();
        for (name, _, probe) in &self.privileged {
            match name {
                Some(name) => _ = fields.insert(name.clone(), probe.score()?),
                None => whole = Some(probe.score()?),
            }
        }
        Ok((whole, fields))
    }
}
