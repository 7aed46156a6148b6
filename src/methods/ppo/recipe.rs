//! `ppo`'s defaults, from the spaces, the discount, the budget and a probe of random play.

use halflight_envs::Result;

use super::Config;
use crate::{
    agent::{Probe, Schedule, Settings, Setup, Switch},
    losses::AisConfig,
    nn::{EncoderConfig, MemoryConfig},
};

/// The longest default rollout. Longer ones would leave too few episodes in a minibatch.
const LONGEST_ROLLOUT: usize = 256;
/// The steps that a minibatch aims for.
const MINIBATCH: usize = 800;
/// The least rollouts in a run.
const ROLLOUTS: u64 = 80;
/// A task whose rewards matter for no longer than this needs only a small memory.
const SHORT_HORIZON: usize = 24;
/// A reward this many times `1 / (1 - discount)` steps away still has a twelfth of its worth.
const DISCOUNT_SPANS: f64 = 2.5;
/// Rewards are dense if more than this share of them differ from the commonest one.
const DENSE: f64 = 0.02;
/// The most distinct observations of random play for which there is no bonus.
const FEW_OBSERVATIONS: usize = 8;
/// The gains of random play, in the length of an episode, from which they can lead the search.
const SOME_SUCCESSES: f64 = 0.3;
/// A run of fewer steps than this passes over each of them more often.
const AMPLE_STEPS: u64 = 500_000;
/// In a run of fewer steps, a geometric schedule would take the entropy away within a few updates.
const FEW_STEPS: u64 = 20_000;
/// The multiply-adds that one core does in about three minutes.
const OPERATIONS: f64 = 6e12;
/// What a step costs besides its matrix products, in multiply-adds.
const STEP_OVERHEAD: f64 = 6e4;

pub(super) struct Recipe {
    pub(super) config: Config,
    pub(super) encoder: EncoderConfig,
    /// The default of `agent.memory.size`, and of the default core's `horizon`.
    size: usize,
    horizon: usize,
}

/// The steps of an episode, or of `spans` times `1 / (1 - discount)` if the task declares that and it is less.
fn horizon(setup: &Setup, probe: &Probe, spans: f64) -> usize {
    let discounted = setup.spec.discount.map_or(f64::INFINITY, |discount| spans / (1.0 - discount));
    (probe.longest as f64).min(discounted).round() as usize
}

impl Recipe {
    pub(super) fn new(setup: &Setup) -> Self {
        let (config, encoder) = Config::plain(setup);
        let plain = Self { config, encoder, size: 64, horizon: 64 };
        let Some(probe) = setup.probe() else { return plain };
        let is_short = horizon(setup, &probe, 1.0) <= SHORT_HORIZON;
        let horizon = horizon(setup, &probe, DISCOUNT_SPANS);
        if is_short && setup.sees_symbols() && setup.spec.discount.is_some() {
            return plain;
        }
        let is_dense = probe.reward_density > DENSE;
        // Where each reward is news, those of later steps only add noise to an advantage.
        let is_immediate = is_dense && probe.reward_correlation < 0.3;
        let is_sparse = probe.is_sparse();
        // Finding a rare reward takes many updates, more than it takes long gradients.
        let longest = if is_sparse { LONGEST_ROLLOUT / 2 } else { LONGEST_ROLLOUT };
        let affordable = (setup.steps / ROLLOUTS / setup.slots as u64).max(16) as usize;
        let rollout_length = horizon.clamp(32, longest).min(affordable);
        let minibatch = if is_sparse { MINIBATCH * 5 / 4 } else { MINIBATCH };
        let has_reals = setup.has_real_actions();
        let successes = probe.gain_density * probe.longest as f64;
        let config = Config {
            gae_lambda: match (is_immediate, is_sparse) {
                (true, _) => 0.5,
                (_, true) => 0.95,
                _ => 0.9,
            },
            rollout_length,
            epochs: if setup.steps < AMPLE_STEPS { 4 } else { 2 },
            minibatches: (setup.slots * rollout_length / minibatch).max(4).min(setup.slots),
            learning_rate: Schedule::Linear([if setup.sees_images() { 1e-3 } else { 2e-3 }, 0.0]),
            // With less at first, the policy settles on a habit before its memory is of any use.
            entropy_weight: match has_reals || setup.steps < FEW_STEPS {
                true => plain.config.entropy_weight,
                false => Schedule::Geometric { geometric: [0.1, 0.003] },
            },
            barrier_weight: Schedule::Constant(if has_reals { 0.0 } else { 0.002 }),
            // A few symbols have all been seen in the first episodes, and their bonus is only noise.
            exploration_bonus: match is_sparse && probe.distinct_observations > FEW_OBSERVATIONS {
                true => Schedule::Linear([0.05, 0.0]),
                false => Schedule::Constant(0.0),
            },
            // Where random play hardly ever succeeds, the bonus leads. It needs the larger scale that a
            // minibatch without a success gives it.
            advantage_smoothing: if is_sparse && successes >= SOME_SUCCESSES { 0.95 } else { 0.0 },
            centered_steps: match is_dense && probe.shortest == Some(probe.longest) {
                true => probe.longest as u32,
                false => 0,
            },
            shared_memory: true,
            ais: Switch((!setup.sees_images()).then(AisConfig::relative)),
            ..plain.config
        };
        let is_wide = setup.spec.observations.width() > 16;
        let encoder = EncoderConfig {
            embedding: vec![if is_wide { 64 } else { 32 }],
            memory: MemoryConfig::of("gated-lru"),
            ..plain.encoder
        };
        Self { config, encoder, size: if is_short { 48 } else { 96 }, horizon: horizon.max(16) }
    }

    /// The user's keys laid over it.
    pub(super) fn resolve(
        self,
        settings: &mut Settings,
        setup: &Setup,
    ) -> Result<(Config, EncoderConfig)> {
        let encoder = settings.part(self.encoder, |encoder| {
            if encoder.memory.kind == "gated-lru" {
                encoder.memory.size.get_or_insert(self.size);
                encoder.memory.options.entry("horizon").or_insert((self.horizon as i64).into());
            }
            encoder.validate(setup)
        })?;
        Ok((settings.resolve(self.config, |config| config.validate(setup))?, encoder))
    }
}

/// The default of `steps`, for a network that takes `operations` multiply-adds for one step.
pub(super) fn default_steps(config: &Config, operations: f64, setup: &Setup) -> Option<u64> {
    // Acting, the critic's pass, and a forward and a backward pass in each epoch.
    let each = operations * (2 + 3 * config.epochs) as f64 + STEP_OVERHEAD;
    let steps = ((OPERATIONS / each) as u64).max(1000);
    let is_tiny = horizon(setup, &setup.probe()?, 1.0) <= SHORT_HORIZON
        && setup.spec.observations.width() <= 16;
    Some(if is_tiny { steps.min(setup.steps) } else { steps })
}
