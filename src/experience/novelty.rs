//! An exploration bonus from counts of observations, after Tang et al., "#Exploration: A Study of
//! Count-Based Exploration for Deep Reinforcement Learning".

use halflight_envs::{Observations, Space, Transitions, rng};
use serde::{Deserialize, Serialize};

/// The counters that all observations are hashed into.
const COUNTERS: usize = 1 << 18;
/// The bits in which a slot notes what its episode has seen.
const EPISODE_BITS: usize = 1 << 12;
/// Real observations are counted by the cell of this many random projections.
const PROJECTIONS: usize = 6;
/// The side of such a cell, in deviations.
const CELL: f64 = 0.5;
/// The observations that give reals their mean and deviation. Later ones would move the cells.
const SCALING_SAMPLE: f64 = 4000.0;

/// How often each observation has been seen. Save it with [`Archive::value`](crate::Archive::value).
#[derive(Serialize, Deserialize)]
pub struct Novelty {
    counts: Vec<u32>,
    /// For each slot.
    episodes: Vec<Vec<u64>>,
    /// Of real observations: how many, and the mean and the sum of squared deviations of each element.
    /// Empty if all elements are whole numbers, which are counted exactly.
    sample: f64,
    moments: Vec<[f64; 2]>,
}

impl Novelty {
    /// For `slots` environments with these `observations`.
    pub fn new(observations: &Space, slots: usize) -> Self {
        let is_dense =
            |leaf: &&Space| matches!(leaf, Space::Box(of) if !of.integer || of.is_image());
        let reals =
            if observations.leaves().iter().any(is_dense) { observations.width() } else { 0 };
        Self {
            counts: vec![0; COUNTERS],
            episodes: vec![vec![0; EPISODE_BITS / 64]; slots],
            sample: 0.0,
            moments: vec![[0.0; 2]; reals],
        }
    }

    /// Whether only equal observations share a count.
    pub(super) fn is_exact(&self) -> bool {
        self.moments.is_empty()
    }

    fn hash(&self, observation: &[f32]) -> usize {
        let mix = |hash: u64, value: i64| rng::nth(hash, value as u64);
        if self.moments.is_empty() {
            let fold = |hash: u64, &value: &f32| {
                (hash ^ u64::from(value.to_bits()))
                    .wrapping_mul(0x9e37_79b9_7f4a_7c15)
                    .rotate_left(29)
            };
            return mix(observation.iter().fold(0, fold), 0) as usize;
        }
        let (mut projections, few) = ([0.0; PROJECTIONS], observation.len() <= PROJECTIONS);
        for (at, (&value, [mean, squares])) in observation.iter().zip(&self.moments).enumerate() {
            let standard =
                (f64::from(value) - mean) / (squares / self.sample.max(1.0)).sqrt().max(1e-8);
            if few {
                projections[at] = standard;
                continue;
            }
            let (signs, term) =
                (rng::nth(0, at as u64), standard / (observation.len() as f64).sqrt());
            for (bit, projection) in projections.iter_mut().enumerate() {
                *projection += if signs >> bit & 1 == 0 { term } else { -term };
            }
        }
        projections.map(|of| (of / CELL).floor() as i64).into_iter().fold(0, mix) as usize
    }

    /// `1 / √N`, where `N` counts the episodes that have seen `observation`.
    pub fn bonus(&self, observation: &[f32]) -> f32 {
        rarity(self.counts[self.hash(observation) % COUNTERS].max(1))
    }

    /// Counts what `step` led to. Returns each slot's bonus, which is 0 unless that is new to its episode.
    pub fn observe(&mut self, step: &Transitions) -> Vec<f32> {
        let counts = self.count(&step.before.first, &step.after);
        counts.into_iter().map(|count| count.map_or(0.0, rarity)).collect()
    }

    /// Counts a step that led to `after`, and was the `first` of its episode or not. Returns the count
    /// of each observation that is new to its episode.
    pub(super) fn count(&mut self, first: &[bool], after: &Observations) -> Vec<Option<u32>> {
        let visit = |slot: usize| {
            let observation = after.observation(slot);
            if self.sample < SCALING_SAMPLE {
                self.sample += 1.0;
                for ([mean, squares], &value) in self.moments.iter_mut().zip(observation) {
                    let change = f64::from(value) - *mean;
                    *mean += change / self.sample;
                    *squares += change * (f64::from(value) - *mean);
                }
            }
            let hash = self.hash(observation);
            let (seen, bit) = (&mut self.episodes[slot], hash / COUNTERS % EPISODE_BITS);
            if first[slot] {
                seen.fill(0);
            }
            if seen[bit / 64] >> (bit % 64) & 1 == 1 {
                return None;
            }
            seen[bit / 64] |= 1 << (bit % 64);
            let count = &mut self.counts[hash % COUNTERS];
            *count = count.saturating_add(1);
            Some(*count)
        };
        (0..first.len()).map(visit).collect()
    }
}

fn rarity(count: u32) -> f32 {
    (count as f32).sqrt().recip()
}

#[cfg(test)]
mod tests {
    use halflight_envs::EnvSpec;

    use super::*;

    #[test]
    fn an_observation_pays_once_an_episode_and_less_each_time() {
        let spec = EnvSpec::new(Space::Discrete(9), Space::Discrete(1));
        let (mut novelty, mut step) =
            (Novelty::new(&spec.observations, 1), Transitions::new(&spec, 1));
        let bonuses =
            [(true, 3.0), (false, 3.0), (false, 4.0), (true, 3.0)].map(|(first, shown)| {
                (step.before.first[0], step.after.values[0]) = (first, shown);
                novelty.observe(&step)[0]
            });
        assert_eq!(bonuses, [1.0, 0.0, 1.0, 0.5f32.sqrt()]);
        assert_eq!([3.0, 5.0].map(|shown| novelty.bonus(&[shown])), [0.5f32.sqrt(), 1.0]);
    }

    #[test]
    fn real_observations_share_a_count_with_those_near_them() {
        let spec = EnvSpec::new(Space::unbounded(1), Space::Discrete(1));
        let (mut novelty, mut step) =
            (Novelty::new(&spec.observations, 1), Transitions::new(&spec, 1));
        for time in 0..10_000 {
            (step.before.first[0], step.after.values[0]) = (true, 1e3 * (time as f32).sin());
            novelty.observe(&step);
        }
        assert!(novelty.bonus(&[123.4]) < 0.05 && novelty.bonus(&[5e3]) == 1.0);
    }
}
