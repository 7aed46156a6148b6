//! What a short spell of random play shows about a task.

/// Statistics of seeded random play, which defaults may depend on. It sees what an agent would:
/// observations, rewards and endings.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Probe {
    /// The episodes that ended.
    pub episodes: usize,
    /// The steps of the longest episode, finished or not.
    pub longest: usize,
    /// The steps of the shortest episode that ended in a terminal state, if one did.
    pub shortest: Option<usize>,
    /// The mean return of those that ended.
    pub mean_return: f64,
    /// Its standard error.
    pub return_error: f64,
    /// The largest magnitude of a reward.
    pub largest_reward: f64,
    /// The root mean square of the rewards.
    pub reward_rms: f64,
    /// The share of steps whose reward is not the commonest one.
    pub reward_density: f64,
    /// The share of steps whose reward is above both zero and the commonest one.
    pub gain_density: f64,
    /// The correlation between one reward and the next in its episode; 1 if they never vary.
    pub reward_correlation: f64,
    /// The number of different observations.
    pub distinct_observations: usize,
}

impl Probe {
    /// Whether random play finds little or no reward.
    pub fn is_sparse(&self) -> bool {
        self.gain_density < 0.01
            && self.reward_density < 0.1
            && self.mean_return < 0.5 * self.largest_reward.max(f64::MIN_POSITIVE)
    }
}
