//! The size of a task's rewards, so that agents learn the same in any unit.

use halflight_envs::{EnvSpec, dataset::Dataset};

use super::{Probe, Setup};

/// The largest reward that a task declares.
fn declared(spec: &EnvSpec) -> Option<f64> {
    let (low, high) = spec.reward_range?;
    Some(low.abs().max(high.abs())).filter(|largest| largest.is_normal())
}

/// The root mean square of the rewards in `data` that are not zero.
fn recorded(data: &Dataset) -> f64 {
    let paid = data.episodes().flat_map(|episode| episode.rewards()).filter(|&&of| of != 0.0);
    let (count, squares) =
        paid.fold((0.0, 0.0), |(count, sum), &of| (count + 1.0, sum + f64::from(of).powi(2)));
    f64::sqrt(squares / count)
}

fn usable(size: f64) -> Option<f64> {
    (size as f32).is_normal().then_some(size)
}

/// The size of a reward as `spec` declares it, or else as `data` has it.
pub(crate) fn known_reward_size(spec: &EnvSpec, data: Option<&Dataset>) -> Option<f64> {
    declared(spec).or_else(|| data.map(recorded)).and_then(usable)
}

impl Probe {
    /// The size of a reward, if any was paid.
    pub(crate) fn reward_size(self) -> Option<f64> {
        // Leaving out the steps that pay the usual keeps a rare reward at its own size.
        usable((self.reward_rms / self.reward_density.sqrt()).min(self.largest_reward))
    }
}

impl Setup<'_> {
    /// A default for a factor on the rewards that are learned from. It brings the largest declared
    /// reward to between 1 and 10, or else a usual reward to 1.
    pub fn default_reward_scale(&self) -> f64 {
        match declared(self.spec) {
            Some(largest) => largest.clamp(1.0, 10.0) / largest,
            None => (self.reward_size)().map_or(1.0, f64::recip),
        }
    }

    /// The default of `agent.memory.reward_unit`.
    pub(crate) fn default_reward_unit(&self) -> f64 {
        // The input's logarithm copes with these as they are.
        match declared(self.spec).is_some_and(|largest| largest > 1e-3 && largest <= 100.0) {
            true => 1.0,
            false => (self.reward_size)().unwrap_or(1.0),
        }
    }
}
