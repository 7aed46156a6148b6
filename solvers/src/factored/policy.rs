//! Tracking a belief, and planning from it at each step.

use std::{sync::Arc, time::Instant};

use halflight_envs::{
    ActionChoice, EnvSpec, Error, Memory, Observations, Policy, Result, View, factored::Factored,
    rng::Rng,
};
use rand::RngExt;

use super::{
    FactoredConfig, FactoredPlanner,
    aggregate::{self, Aggregate, STEEPNESS},
    ascent::{Actions, Objective},
    despot,
    particles::Sampler,
};
use crate::{
    threads::each_slot,
    uct::{Allowance, Uct},
};

/// The most operations in SNAP's formula, before any are folded.
const MAX_NODES: usize = 20_000_000;

/// An online planner for a task with a factored model.
///
/// Its memory is the steps taken, then SNAP's marginals or the others' particles.
pub struct FactoredPolicy {
    config: FactoredConfig,
    model: Arc<Factored>,
    actions: Actions,
    horizon: usize,
}

impl FactoredPolicy {
    /// A planner for the task of `spec`.
    pub fn new(config: &FactoredConfig, spec: &EnvSpec) -> Result<Self> {
        let (Some(model), View::Exact) = (&spec.factored, spec.view) else {
            return Err(Error::input(
                "this planner needs a factored model and no wrappers; `sysadmin`, `crossing-traffic` and .rddl files have one",
            ));
        };
        let mut config = config.clone();
        config.settle()?;
        let size = config.depth.unwrap_or(0)
            * config.samples.unwrap_or(0)
            * model.dynamics().nodes().len();
        crate::dense::require(
            size <= MAX_NODES,
            "samples",
            format!("lower, or `depth`, to keep the search under {MAX_NODES} operations"),
        )?;
        let horizon = spec.time_limit.unwrap_or(model.horizon()) as usize;
        Ok(Self { config, model: Arc::clone(model), actions: Actions::new(model), horizon })
    }

    /// `last` is the previous action and what followed it.
    fn snap(
        &self,
        kept: &mut [f32],
        last: Option<(usize, &[f32])>,
        depth: usize,
        allowance: Allowance,
        rng: &mut Rng,
    ) -> usize {
        let before: Vec<f64> = kept.iter().map(|&marginal| marginal.into()).collect();
        let belief = last.map_or(self.model.start().into(), |(action, seen)| {
            aggregate::update(&self.model, &before, action, seen)
        });
        kept.iter_mut().zip(&belief).for_each(|(kept, &marginal)| *kept = marginal as f32);
        let search = |size, allowance, rng: &mut Rng| {
            let (formula, inputs) =
                Aggregate::new(&self.model).estimate(&belief, size, STEEPNESS, rng);
            let (objective, started) = (&mut Objective::new(formula), Instant::now());
            (
                self.actions.search(objective, inputs, allowance, rng),
                started.elapsed().as_secs_f64(),
            )
        };
        let (mut depth, mut samples) = (depth, self.config.samples.unwrap_or(1));
        if let (Some(seconds), Some(updates)) = (self.config.seconds, self.config.iterations) {
            // Section 4: shorten the depth, then drop samples, until the updates fit the time.
            let of_step = search((3, 1), Allowance::new(4, None), rng).1 / 12.0;
            let steps = (seconds / (of_step * updates as f64)) as usize;
            depth = (steps / samples).max(3).min(depth);
            samples = (steps / depth).clamp(1, samples);
        }
        search((depth, samples), allowance, rng).0
    }

    fn sample(
        &self,
        kept: &mut [f32],
        last: Option<(usize, &[f32])>,
        depth: usize,
        allowance: Allowance,
        rng: &mut Rng,
    ) -> usize {
        let (mut sampler, count) = (Sampler::new(&self.model), self.config.particles.unwrap_or(1));
        let mut particles = sampler.start(count, rng);
        if let Some((action, seen)) = last {
            particles.iter_mut().flatten().zip(&*kept).for_each(|(bit, &kept)| *bit = kept > 0.0);
            particles = sampler.update(particles, action, seen, rng);
        }
        kept.iter_mut().zip(particles.iter().flatten()).for_each(|(kept, &bit)| *kept = bit.into());
        let draw = |rng: &mut Rng| particles[rng.random_range(0..count)].clone();
        match (self.config.exploration, self.config.samples) {
            (Some(exploration), _) => {
                let (least, most) = self.model.reward_range();
                Uct::plain(depth, exploration * (most - least).min(1e30)).choose(
                    &mut sampler,
                    draw,
                    allowance,
                    rng,
                )
            }
            (_, scenarios) => {
                let states = (0..scenarios.unwrap_or(1)).map(|_| draw(rng)).collect();
                despot::choose(sampler, states, depth, allowance, rng)
            }
        }
    }
}

impl Policy for FactoredPolicy {
    fn memory_width(&self) -> usize {
        1 + self.model.start().len() * self.config.particles.unwrap_or(1)
    }

    fn act(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        _: ActionChoice,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        each_slot(memory, actions, rng, |slot, row, rng| {
            let allowance =
                Allowance::new(self.config.iterations.unwrap_or(1), self.config.seconds);
            let depth = self
                .config
                .depth
                .unwrap_or(1)
                .min(self.horizon.saturating_sub(row[0] as usize))
                .max(1);
            let last = (!seen.first[slot])
                .then(|| (seen.previous_action(slot)[0] as usize, seen.observation(slot)));
            row[0] += 1.0;
            match self.config.planner {
                FactoredPlanner::Snap => self.snap(&mut row[1..], last, depth, allowance, rng),
                FactoredPlanner::Pomcp | FactoredPlanner::Despot => {
                    self.sample(&mut row[1..], last, depth, allowance, rng)
                }
                FactoredPlanner::Random => rng.random_range(0..self.model.actions().len()),
                FactoredPlanner::Noop => 0,
            }
        });
        Ok(())
    }
}
