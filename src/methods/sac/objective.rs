//! What a member of the SAC family is given for an update, and what it returns.

use burn::tensor::Tensor;
use halflight_envs::{Result, rng::Rng};

use crate::{
    agent::{Archive, Metrics, Phase},
    experience::{Batch, Targets, Windows},
    losses::{Representation, soft_value},
    nn::{Actor, Critics, Distribution, Expectation, Inputs},
};

/// The parts of a network that the losses read.
pub(crate) struct Heads<'a> {
    pub(crate) representation: &'a Representation,
    pub(crate) critics: &'a Critics,
    pub(crate) actor: &'a Actor,
    pub(crate) log_temperature: Tensor<2>,
}

/// What the critics and the actor read at some steps.
pub(crate) struct Summaries {
    pub(crate) critic: Tensor<2>,
    pub(crate) actor: Tensor<2>,
}

/// The constants of one update.
pub(crate) struct Update<'a> {
    pub(crate) batch: &'a Batch,
    /// Where the batch came from, and how its targets are formed.
    pub(crate) source: &'a dyn Windows,
    pub(crate) targets: Targets,
    pub(crate) inputs: &'a Inputs,
    /// The network without autodiff, and the target critics.
    pub(crate) frozen: Heads<'a>,
    pub(crate) target: &'a Critics,
    /// One element.
    pub(crate) temperature: Tensor<2>,
}

impl<'a> Update<'a> {
    /// What the target critics expect of the policy at the bootstrap steps, and that policy.
    pub(super) fn expect_later(
        &self,
        later: Summaries,
        rng: &mut Rng,
    ) -> (Expectation, Distribution<'a>) {
        let policy = self.frozen.actor.distribution(
            later.actor,
            &self.inputs.actions,
            &self.batch.later_mask,
        );
        (self.target.expect(later.critic, &policy, rng), policy)
    }

    /// The same for the tracked `actor` at the learned steps. The critics are constants here.
    pub(super) fn expect_now(
        &self,
        actor: &Actor,
        now: &Summaries,
        rng: &mut Rng,
    ) -> (Expectation, Distribution<'a>) {
        let policy = actor.distribution(now.actor.clone(), &self.inputs.actions, &self.batch.mask);
        (self.frozen.critics.expect(now.critic.clone().without_autodiff(), &policy, rng), policy)
    }
}

pub(crate) struct Losses {
    pub(crate) critic: Tensor<1>,
    pub(crate) actor: Tensor<1>,
    /// Further terms, already weighted.
    pub(crate) others: Vec<Tensor<1>>,
    /// Columns of the policy's entropy, the first critic's estimates, and their targets.
    pub(crate) entropy: Tensor<2>,
    pub(crate) estimates: Tensor<2>,
    pub(crate) targets: Tensor<2>,
}

pub(crate) trait Objective: Send + Sync {
    /// The critics' targets, from the bootstrap steps. By default they are SAC's, Eqs. 3 and 5.
    fn targets(&self, update: &Update, later: Summaries, rng: &mut Rng) -> Tensor<2> {
        let (next, _) = update.expect_later(later, rng);
        update.batch.targets(soft_value(&next, &update.temperature))
    }

    /// The losses of the tracked `heads` at the learned steps.
    fn losses(
        &self,
        update: &Update,
        heads: &Heads,
        now_and_targets: (Summaries, Tensor<2>),
        rng: &mut Rng,
        metrics: &mut Metrics,
    ) -> Losses;

    /// Its work before the first update, while any is left.
    fn phase(&self) -> Option<Phase> {
        None
    }

    /// Does a piece of that on `batch`.
    fn prepare(&mut self, _batch: &Batch, _inputs: &Inputs, _metrics: &mut Metrics) -> Result<()> {
        Ok(())
    }

    fn keep(&mut self, _archive: &mut Archive) -> Result<()> {
        Ok(())
    }
}
