//! BAM-QMDP (Algorithms 1 to 7).

use halflight_envs::{
    ActionChoice, EnvSpec, Memory, Observations, Policy, Result, Transitions, rng::Rng,
};
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::{MeasuredStep, MeasuredTask, MeasuringLearner, counts::Counts, damaged};
use crate::dense::{draw_best, max, normalise, require};

/// A sweep that has not settled by then goes on after the next episode.
const MAX_SWEEPS: usize = 1000;

/// A frozen policy adds this much of a worthless outcome to each pair, to distrust the rarely seen.
const DOUBT: f64 = 0.25;

/// The settings of [`BamQmdp`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct BamConfig {
    /// γ.
    pub discount: f64,
    /// Whether to solve the learned model after each episode, which makes it BAM-QMDP+.
    pub sweep: bool,
    /// δ: the change in a value at which a sweep ends.
    pub tolerance: f64,
    /// The samples of a predicted belief, of which the paper takes 100; 0 for the exact product.
    pub particles: usize,
    /// N_opt: the visits over which optimism fades.
    pub optimism_visits: f64,
    /// R_max: the value of what has not been tried.
    pub optimistic_value: f64,
    /// N_sup: the support up to which it always measures.
    pub support_visits: f64,
    /// A count that is spread evenly over each pair's next states.
    pub prior: f64,
}

impl Default for BamConfig {
    fn default() -> Self {
        Self {
            discount: 0.95,
            sweep: false,
            tolerance: 1e-4,
            particles: 0,
            optimism_visits: 10.0,
            optimistic_value: 1.0,
            support_visits: 10.0,
            prior: 0.0,
        }
    }
}

/// What is known of one state and action.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Pair {
    value: f64,
    /// N_Q.
    visits: f64,
    mean_reward: f64,
    /// The sum of the rewards of the steps in `counts`, with their weights.
    measured_reward: f64,
    counts: Counts,
}

/// Learns a model and values under a belief, and looks when not knowing would cost more than the look.
///
/// Its memory is the belief, then the belief that it predicts if it does not look.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BamQmdp {
    #[serde(skip)]
    config: BamConfig,
    task: MeasuredTask,
    /// `[state, action]`.
    pairs: Vec<Pair>,
    /// The greatest value of each state, then 0 for the end.
    best: Vec<f64>,
}

/// The states that have mass, with their mass.
type Belief = Vec<(usize, f64)>;

fn support<T: Copy + Into<f64>>(masses: &[T]) -> Belief {
    masses.iter().map(|&mass| mass.into()).enumerate().filter(|(_, mass)| *mass > 0.0).collect()
}

impl BamQmdp {
    /// A learner that knows nothing yet.
    pub fn new(config: &BamConfig, spec: &EnvSpec) -> Result<Self> {
        let task = MeasuredTask::new(spec)?;
        require((0.0..=1.0).contains(&config.discount), "discount", "from 0 to 1")?;
        require(config.particles <= 1_000_000, "particles", "at most 1000000")?;
        require(config.optimistic_value.abs() <= 1e30, "optimistic_value", "from -1e30 to 1e30")?;
        for (key, value) in [
            ("tolerance", config.tolerance),
            ("optimism_visits", config.optimism_visits),
            ("support_visits", config.support_visits),
            ("prior", config.prior),
        ] {
            require((0.0..=1e30).contains(&value), key, "from 0 to 1e30")?;
        }
        let pairs = vec![Pair::default(); task.states * task.actions];
        Ok(Self { config: config.clone(), task, pairs, best: vec![0.0; task.states + 1] })
    }

    fn pair(&self, state: usize, action: usize) -> &Pair {
        &self.pairs[state * self.task.actions + action]
    }

    /// Σ b(s) Q_opt(s, a) for each action (Equation 7).
    fn optimistic_values(&self, belief: &Belief) -> Vec<f64> {
        let BamConfig { optimism_visits, optimistic_value, .. } = self.config;
        let value = |pair: &Pair| match pair.visits < optimism_visits {
            true => {
                optimistic_value + (pair.value - optimistic_value) * pair.visits / optimism_visits
            }
            false => pair.value,
        };
        let mean =
            |action| belief.iter().map(|&(s, mass)| mass * value(self.pair(s, action))).sum();
        (0..self.task.actions).map(mean).collect()
    }

    /// What acting on `belief` loses against knowing the state (Equations 9 to 12).
    fn regret(&self, belief: &Belief, rng: &mut Rng) -> f64 {
        let action = draw_best(&self.optimistic_values(belief), rng);
        belief.iter().map(|&(s, mass)| mass * (self.best[s] - self.pair(s, action).value)).sum()
    }

    /// The mass of each state after `action`. What is missing from 1 ends the episode.
    fn predict(&self, belief: &Belief, action: usize, rng: &mut Rng) -> Vec<f64> {
        let (states, prior) = (self.task.states, self.config.prior);
        let (mut next, mut anywhere) = (vec![0.0; states + 1], 0.0);
        for &(state, mass) in belief {
            let Counts { next: counts, total } = &self.pair(state, action).counts;
            counts.iter().for_each(|&(to, count)| next[to] += mass * count / (total + prior));
            anywhere += mass * if *total > 0.0 { prior / (total + prior) } else { 1.0 };
        }
        next[..states].iter_mut().for_each(|mass| *mass += anywhere / states as f64);
        let (exact, particles) = (support(&next), self.config.particles);
        if particles > 0 && exact.len() > 1 {
            let mut total = 0.0;
            let sums: Vec<f64> = exact
                .iter()
                .map(|(_, mass)| {
                    total += mass;
                    total
                })
                .collect();
            next.fill(0.0);
            for _ in 0..particles {
                let point = total * rng.random::<f64>();
                let drawn = sums.partition_point(|&sum| sum <= point).min(exact.len() - 1);
                next[exact[drawn].0] += 1.0 / particles as f64;
            }
        }
        next.truncate(states);
        next
    }

    /// Ψ: the mean of the greatest value of what follows a pair.
    fn outlook(&self, pair: &Pair) -> f64 {
        let (prior, Counts { next, total }) = (self.config.prior, &pair.counts);
        let mut sum: f64 = next.iter().map(|&(state, count)| count * self.best[state]).sum();
        if prior > 0.0 {
            sum += prior * self.best.iter().sum::<f64>() / self.task.states as f64;
        }
        if total + prior > 0.0 { sum / (total + prior) } else { 0.0 }
    }

    fn set_value(&mut self, index: usize, value: f64) {
        self.pairs[index].value = value;
        let (state, actions) = (index / self.task.actions, self.task.actions);
        let values = self.pairs[state * actions..][..actions].iter().map(|pair| pair.value);
        self.best[state] = values.fold(f64::NEG_INFINITY, f64::max);
    }

    /// Equations 2 to 6. The price of looking stays out of the values.
    fn update(&mut self, belief: &Belief, MeasuredStep { action, reward, measured }: MeasuredStep) {
        for &(state, mass) in belief {
            let index = state * self.task.actions + action;
            let pair = &mut self.pairs[index];
            if let Some(next) = measured {
                pair.counts.add(next, mass);
                pair.measured_reward += mass * reward;
            }
            pair.visits += mass;
            let rate = mass / pair.visits;
            pair.mean_reward += rate * (reward - pair.mean_reward);
            let pair = &self.pairs[index];
            let target = reward + self.config.discount * self.outlook(pair);
            self.set_value(index, pair.value + rate * (target - pair.value));
        }
    }

    /// Value iteration over the visited pairs (Equation 14).
    fn sweep(&mut self) {
        for _ in 0..MAX_SWEEPS {
            let mut change = 0.0;
            for index in (0..self.pairs.len()).rev() {
                let pair = &self.pairs[index];
                if pair.visits > 0.0 {
                    let value = pair.mean_reward + self.config.discount * self.outlook(pair);
                    change = max(&[change, (value - pair.value).abs()]);
                    self.set_value(index, value);
                }
            }
            if change <= self.config.tolerance {
                break;
            }
        }
    }
}

impl Policy for BamQmdp {
    fn memory_width(&self) -> usize {
        2 * self.task.states
    }

    fn act(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        _: ActionChoice,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        for (slot, chosen) in actions.iter_mut().enumerate() {
            let (current, predicted) = memory.row_mut(slot).split_at_mut(self.task.states);
            current.copy_from_slice(predicted);
            if let Some(state) = self.task.shown(seen, slot) {
                current.fill(0.0);
                current[state] = 1.0;
            }
            let belief = support(current);
            let action = draw_best(&self.optimistic_values(&belief), rng);
            let mut next = self.predict(&belief, action, rng);
            // Equations 8 and 13.
            let known: f64 =
                belief.iter().map(|&(s, b)| b * self.pair(s, action).counts.total).sum();
            let looks = known <= self.config.support_visits
                || self.regret(&support(&next), rng) >= self.task.cost;
            // The next step will be taken only if the episode has gone on.
            if normalise(&mut next) == 0.0 {
                next.fill(1.0 / self.task.states as f64);
            }
            predicted.iter_mut().zip(next).for_each(|(kept, mass)| *kept = mass as f32);
            *chosen = (action + usize::from(looks) * self.task.actions) as f32;
        }
        Ok(())
    }
}

impl MeasuringLearner for BamQmdp {
    fn explore(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        self.act(seen, memory, ActionChoice::Greedy, rng, actions)
    }

    fn learn(&mut self, step: &Transitions, memory: &Memory) {
        for slot in 0..step.steps.len() {
            let belief = support(&memory.row(slot)[..self.task.states]);
            self.update(&belief, self.task.step(step, slot));
        }
        if self.config.sweep && !step.finished.is_empty() {
            self.sweep();
        }
    }

    /// Running means lag, and only updates lead out of the loops that this causes. So without sweeps
    /// it solves the model of its measured steps. An unmeasured one has a reward but no arrival, and
    /// could make a loop seem to pay.
    fn frozen(&self) -> Self {
        let mut frozen = self.clone();
        if !self.config.sweep {
            for pair in &mut frozen.pairs {
                pair.counts.total += DOUBT;
                (pair.mean_reward, pair.value) = (pair.measured_reward / pair.counts.total, 0.0);
            }
            frozen.config.optimism_visits = 0.0;
            frozen.best.fill(0.0);
            frozen.sweep();
        }
        frozen
    }

    fn restore(&mut self, saved: Self) -> Result<()> {
        let is_sound = |pair: &Pair| {
            pair.value.is_finite()
                && pair.measured_reward.is_finite()
                && pair.counts.fits(self.task.states)
        };
        let sizes = |of: &Self| (of.task.actions, of.pairs.len(), of.best.len());
        if sizes(&saved) != sizes(self) || !saved.pairs.iter().all(is_sound) {
            return Err(damaged());
        }
        (self.pairs, self.best) = (saved.pairs, saved.best);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use halflight_envs::{Space, rng};

    use super::*;

    /// Two states, each with its own best action, and no optimism left.
    fn figure_one(particles: usize) -> BamQmdp {
        let mut spec = EnvSpec::new(Space::Discrete(3), Space::Discrete(4));
        spec.measuring_cost = Some(0.1);
        let mut agent =
            BamQmdp::new(&BamConfig { particles, ..Default::default() }, &spec).unwrap();
        for (index, value) in [1.0, 0.0, 0.0, 1.0].into_iter().enumerate() {
            agent.pairs[index].visits = 10.0;
            agent.set_value(index, value);
        }
        agent
    }

    #[test]
    fn regret_is_what_not_knowing_the_state_loses() {
        let (agent, belief, rng) = (figure_one(0), vec![(0, 0.8), (1, 0.2)], &mut rng::seeded(0));
        assert_eq!(agent.optimistic_values(&belief), [0.8, 0.2]);
        assert_eq!(agent.regret(&belief, rng), 0.2);
        assert_eq!(agent.regret(&vec![(1, 1.0)], rng), 0.0);
    }

    #[test]
    fn more_particles_come_nearer_to_the_exact_belief() {
        let error = |particles| {
            let (mut agent, rng) = (figure_one(particles), &mut rng::seeded(0));
            [(0, 3.0), (1, 1.0)].into_iter().for_each(|(to, n)| agent.pairs[0].counts.add(to, n));
            [(1, 1.0), (2, 1.0)].into_iter().for_each(|(to, n)| agent.pairs[2].counts.add(to, n));
            let mut miss = || {
                let next = agent.predict(&vec![(0, 0.8), (1, 0.2)], 0, rng);
                (next[0] - 0.6).abs() + (next[1] - 0.3).abs()
            };
            (0..50).map(|_| miss()).sum::<f64>() / 50.0
        };
        assert!(error(0) < 1e-12);
        assert!(error(100) > 0.03 && error(10_000) < error(100) / 5.0);
    }
}
