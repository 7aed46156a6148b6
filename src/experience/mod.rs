//! What agents learn from.
//!
//! An on-policy agent fills a [`Rollout`], gives the finished [`Trajectories`] their returns, and
//! learns from each [`Minibatch`] of them; `examples/pqn.rs` does so. An off-policy agent fills a
//! [`Replay`] buffer and samples a [`Batch`] of sequences, or takes one from a data set:
//!
//! ```
//! use halflight::{Metrics, Result, envs::rng::Rng, experience::*, losses, nn::*};
//!
//! /// The gradients of one update of double Q-learning.
//! fn update(
//!     (online, target): (&(Encoder, QHead), &(Encoder, QHead)),
//!     (replay, config): (&mut Replay, &ReplayConfig),
//!     inputs: &Inputs,
//!     rng: &mut Rng,
//! ) -> Gradients {
//!     let batch = replay.sample(32, config, 0.0, inputs, Targets::new(3, 0.99), rng);
//!     let later = |(encoder, q): &(Encoder, QHead)| q.forward(batch.later_summaries(encoder));
//!     let value = losses::double_q_value(later(online), later(target), &batch.later_mask);
//!     let targets = batch.targets(value);
//!     let (gradients, errors) = Gradients::of(online, |(encoder, q)| {
//!         let [z, _] = batch.summaries(encoder, &online.0);
//!         let estimates = pick_columns(q.forward(z), batch.actions.clone());
//!         let errors = estimates.clone() - targets.clone();
//!         (losses::squared_error(estimates, targets, batch.weights.clone()), errors)
//!     });
//!     batch.prioritize(replay, errors);
//!     gradients
//! }
//! ```

mod batch;
mod bonus;
mod centering;
mod frames;
mod gather;
mod novelty;
mod outcomes;
mod priorities;
mod replay;
mod returns;
mod rollout;
mod rows;
mod sampling;
mod trajectories;
mod windows;

pub use self::{
    batch::{Batch, Targets},
    novelty::Novelty,
    outcomes::Outcomes,
    replay::{Replay, ReplayConfig},
    returns::{ReturnScaler, advantages, n_step_return},
    rollout::Rollout,
    trajectories::{Minibatch, Trajectories},
};
pub(crate) use self::{
    bonus::BonusWeights,
    centering::RewardCentering,
    outcomes::HostOutcomes,
    rows::Row,
    sampling::{Experience, ONLINE_KEYS, Sampling, unused_keys},
    windows::{Drawn, Recorded, Span, Windows},
};
