//! Equally weighted particles, and what an action makes of them.

use halflight_envs::{DensityModel, rng::Rng};
use rand::RngExt;

use super::expected_entropy;
use crate::dense::{exp, max, normalise, resample};

/// A model, with the width of its observations. A belief is its states, one after the other.
#[derive(Clone, Copy)]
pub(super) struct World<'a> {
    pub model: &'a dyn DensityModel,
    pub observation_width: usize,
}

/// A belief after an action, and some observations that could follow.
pub(super) struct Prediction {
    pub action: usize,
    moved: Vec<f64>,
    /// `[observation, particle]`, each row scaled to a greatest value of 1, and the scale of each row.
    likelihoods: Vec<f64>,
    scales: Vec<f64>,
}

impl World<'_> {
    pub fn start(self, observation: &[f64], count: usize, rng: &mut Rng) -> Vec<f64> {
        let width = self.model.state_width();
        let mut belief = vec![0.0; count * width];
        belief.chunks_mut(width).for_each(|state| self.model.start(observation, state, rng));
        belief
    }

    /// Moves `belief` by `action`, with no observation yet.
    pub fn predict(self, belief: &[f64], action: usize, rng: &mut Rng) -> Prediction {
        let (width, mut moved) = (self.model.state_width(), vec![0.0; belief.len()]);
        belief
            .chunks(width)
            .zip(moved.chunks_mut(width))
            .for_each(|(state, next)| self.model.transition(state, action, next, rng));
        Prediction { action, moved, likelihoods: Vec::new(), scales: Vec::new() }
    }

    /// The same with `count` observations, each from one of the moved particles.
    pub fn imagine(self, belief: &[f64], action: usize, count: usize, rng: &mut Rng) -> Prediction {
        let (mut prediction, width) = (self.predict(belief, action, rng), self.model.state_width());
        let mut observation = vec![0.0; self.observation_width];
        for _ in 0..count {
            let source = rng.random_range(0..belief.len() / width);
            self.model.observe(&prediction.moved[source * width..][..width], &mut observation, rng);
            self.weigh(&mut prediction, &observation);
        }
        prediction
    }

    pub fn weigh(self, prediction: &mut Prediction, observation: &[f64]) {
        let (states, start) =
            (prediction.moved.chunks(self.model.state_width()), prediction.likelihoods.len());
        // An observation that no particle allows tells nothing.
        prediction
            .likelihoods
            .extend(states.map(|state| self.model.log_observation(state, observation).max(-1e300)));
        let peak = max(&prediction.likelihoods[start..]);
        prediction.likelihoods[start..]
            .iter_mut()
            .for_each(|log| *log = exp((*log - peak).max(-300.0)));
        prediction.scales.push(peak);
    }

    /// The belief after the observation `number`, by low-variance resampling.
    pub fn posterior(self, prediction: &Prediction, number: usize, rng: &mut Rng) -> Vec<f64> {
        let width = self.model.state_width();
        let count = prediction.moved.len() / width;
        let (mut weights, mut belief) = (
            prediction.likelihoods[number * count..][..count].to_vec(),
            Vec::with_capacity(count * width),
        );
        normalise(&mut weights);
        resample(&weights, count, rng).for_each(|parent| {
            belief.extend_from_slice(&prediction.moved[parent * width..][..width])
        });
        belief
    }

    /// All likelihoods on one scale.
    fn likelihoods(prediction: &Prediction) -> Vec<f64> {
        let (peak, count) =
            (max(&prediction.scales), prediction.likelihoods.len() / prediction.scales.len());
        let mut all = prediction.likelihoods.clone();
        for (row, scale) in all.chunks_mut(count).zip(&prediction.scales) {
            let factor = exp((scale - peak).max(-300.0));
            row.iter_mut().for_each(|likelihood| *likelihood *= factor);
        }
        all
    }

    /// The mean reward of the states, over the observations.
    pub fn state_reward(self, prediction: &Prediction) -> f64 {
        let states = prediction.moved.chunks(self.model.state_width());
        let rewards: Vec<_> =
            states.map(|state| self.model.reward(prediction.action, state)).collect();
        let likelihoods = Self::likelihoods(prediction);
        likelihoods
            .iter()
            .zip(rewards.iter().cycle())
            .map(|(weight, reward)| weight * reward)
            .sum::<f64>()
            / likelihoods.iter().sum::<f64>()
    }

    /// Equation 14 in clusters. Without `cache`, each cluster sums over the `parent` particles anew.
    pub fn entropy(
        self,
        parent: &[f64],
        prediction: &Prediction,
        cluster: usize,
        cache: bool,
    ) -> f64 {
        let width = self.model.state_width();
        let count = parent.len() / width;
        let log_prior = || {
            let mut logs = Vec::with_capacity(count);
            let at = |next: &[f64]| {
                logs.clear();
                logs.extend(
                    parent
                        .chunks(width)
                        .map(|state| self.model.log_transition(state, prediction.action, next)),
                );
                let peak = max(&logs);
                logs.iter_mut().for_each(|log| *log = exp((*log - peak).max(-700.0)));
                peak + (logs.iter().sum::<f64>() / count as f64).ln()
            };
            prediction.moved.chunks(width).map(at).collect::<Vec<_>>()
        };
        let (weights, likelihoods) =
            (vec![1.0 / count as f64; count], Self::likelihoods(prediction));
        match cache.then(log_prior) {
            Some(cached) => expected_entropy(&weights, &likelihoods, cluster, || &cached),
            None => expected_entropy(&weights, &likelihoods, cluster, log_prior),
        }
    }
}

#[cfg(test)]
mod tests {
    use halflight_envs::{EnvConfig, rng};

    use super::*;
    use crate::dense::normal;

    /// A random walk in the plane with a variance of 0.1, seen with one of 0.5.
    #[derive(Debug)]
    struct Walk;

    fn log_density(point: &[f64], centre: &[f64], variance: f64) -> f64 {
        -(point[0] - centre[0]).hypot(point[1] - centre[1]).powi(2) / (2.0 * variance)
            - (std::f64::consts::TAU * variance).ln()
    }

    impl DensityModel for Walk {
        fn state_width(&self) -> usize {
            2
        }

        fn start(&self, _: &[f64], state: &mut [f64], rng: &mut Rng) {
            state.fill_with(|| normal(rng));
        }

        fn transition(&self, state: &[f64], _: usize, next: &mut [f64], rng: &mut Rng) {
            (0..2).for_each(|axis| next[axis] = state[axis] + 0.1f64.sqrt() * normal(rng));
        }

        fn log_transition(&self, state: &[f64], _: usize, next: &[f64]) -> f64 {
            log_density(next, state, 0.1)
        }

        fn observe(&self, state: &[f64], observation: &mut [f64], rng: &mut Rng) {
            (0..2).for_each(|axis| observation[axis] = state[axis] + 0.5f64.sqrt() * normal(rng));
        }

        fn log_observation(&self, state: &[f64], observation: &[f64]) -> f64 {
            log_density(observation, state, 0.5)
        }

        fn reward(&self, _: usize, _: &[f64]) -> f64 {
            0.0
        }
    }

    #[test]
    fn many_particles_give_the_entropy_of_the_kalman_filter() {
        let (world, rng) = (World { model: &Walk, observation_width: 2 }, &mut rng::seeded(0));
        let mut entropy = |_| {
            let belief = world.start(&[], 1000, rng);
            world.entropy(&belief, &world.imagine(&belief, 0, 4, rng), 1, true)
        };
        let found = (0..20).map(&mut entropy).sum::<f64>() / 20.0;
        assert!((found - 1.770).abs() < 0.03, "{found}");
    }

    #[test]
    fn a_cluster_adds_between_nothing_and_the_log_of_its_size() {
        let (model, rng) =
            (EnvConfig::new("light-dark").spec().unwrap().densities.unwrap(), &mut rng::seeded(0));
        let world = World { model: &*model, observation_width: 5 };
        for case in 0..1000 {
            let belief = world.start(&[0.0; 5], 20, rng);
            let (prediction, cluster) = (world.imagine(&belief, case % 9, 6, rng), 1 + case % 6);
            let gap = world.entropy(&belief, &prediction, cluster, false)
                - world.entropy(&belief, &prediction, 1, true);
            assert!((-1e-9..=(cluster as f64).ln() + 1e-9).contains(&gap), "{gap} for {cluster}");
            // The abstract model of Equation 4 leaves the reward of the states as it was.
            let (all, reward) = (World::likelihoods(&prediction), world.state_reward(&prediction));
            let mean = |index: usize| {
                let members = all.chunks(cluster * 20).nth(index / 20 / cluster).unwrap();
                members.iter().skip(index % 20).step_by(20).sum::<f64>()
                    / (members.len() / 20) as f64
            };
            let blurred = Prediction {
                likelihoods: (0..120).map(mean).collect(),
                scales: vec![0.0; 6],
                ..prediction
            };
            assert!((world.state_reward(&blurred) - reward).abs() < 1e-9);
        }
    }
}
