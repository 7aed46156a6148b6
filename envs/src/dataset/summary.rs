//! A data set in a few figures.

use serde::Serialize;
use xxhash_rust::xxh3::Xxh3;

use super::Dataset;

/// What a data set holds. Means and extremes are 0 if it has no episodes.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// The number of episodes.
    pub episodes: usize,
    /// The steps in all of them.
    pub steps: usize,
    /// The mean sum of an episode's rewards.
    pub mean_return: f64,
    /// The least such sum.
    pub min_return: f64,
    /// The greatest.
    pub max_return: f64,
    /// The mean number of steps.
    pub mean_length: f64,
    /// The steps of the longest episode.
    pub max_length: usize,
    /// Episodes after which nothing follows.
    pub terminated: usize,
    /// Episodes that were cut short.
    pub truncated: usize,
}

impl Dataset {
    /// Its size, its returns and how its episodes end.
    pub fn summary(&self) -> Summary {
        let (episodes, steps) = (self.episode_count(), self.step_count());
        let returns: Vec<_> = self.episodes().map(|episode| episode.total_return()).collect();
        let terminated = self.episodes().filter(|episode| episode.terminated()).count();
        Summary {
            episodes,
            steps,
            mean_return: returns.iter().sum::<f64>() / episodes.max(1) as f64,
            min_return: returns.iter().copied().reduce(f64::min).unwrap_or(0.0),
            max_return: returns.iter().copied().reduce(f64::max).unwrap_or(0.0),
            mean_length: steps as f64 / episodes.max(1) as f64,
            max_length: self.episodes().map(|episode| episode.steps()).max().unwrap_or(0),
            terminated,
            truncated: episodes - terminated,
        }
    }

    /// Sixteen hex digits that tell whether two data sets hold the same episodes, whatever their
    /// files, spaces and task ids. It reads every number, and is no defence against forgery.
    pub fn content_hash(&self) -> String {
        let (mut hasher, mut bytes) = (Xxh3::new(), Vec::new());
        let mut row = vec![0.0; self.header.observations.width()];
        let mut floats = |hasher: &mut Xxh3, values: &[f32]| {
            bytes.clear();
            bytes.extend(values.iter().flat_map(|value| value.to_le_bytes()));
            hasher.update(&bytes);
        };
        for (episode, &ending) in self.episodes().zip(&self.columns.endings) {
            for count in [episode.steps(), row.len(), ending as usize] {
                hasher.update(&(count as u64).to_le_bytes());
            }
            for time in 0..=episode.steps() {
                episode.copy_observations(time, &mut row);
                floats(&mut hasher, &row);
            }
            floats(&mut hasher, episode.actions());
            floats(&mut hasher, episode.rewards());
            episode.masks().iter().for_each(|&allowed| hasher.update(&[allowed.into()]));
        }
        format!("{:016x}", hasher.digest())
    }
}
