//! BRAC with a value penalty, after Wu, Tucker and Nachum, "Behavior Regularized Offline
//! Reinforcement Learning": SAC on a data set, held close to a clone of the policy that made it.

use burn::tensor::Tensor;
use halflight_envs::{
    Result,
    rng::{self, Rng},
};
use serde::{Deserialize, Serialize};

use super::{
    Config, Heads, Learner, Losses, Objective, SoftNetwork, Summaries, Update, cql::Cql,
    network::Network,
};
use crate::{
    agent::{
        AgentKind, Archive, Learns, Metrics, Phase, Settings, Setup,
        settings::{MAX_STEPS, in_range},
    },
    experience::Batch,
    losses,
    methods::cloning::Behaviour,
    nn::{Adam, Critics, Distribution, EncoderConfig, Expectation, Init, Inputs},
};

pub(crate) const BRAC: AgentKind = AgentKind::new(
    "brac",
    "soft actor-critic from a data set, held close to the policy that made it",
    |settings, setup| Ok(Box::new(build(settings, setup, Network::new)?)),
)
.with_defaults(1, 20_000)
.learning(Learns::Offline);

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct BracConfig {
    behaviour: BehaviourConfig,
}

/// The `agent.behaviour` table.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct BehaviourConfig {
    /// The updates that clone the data's policy.
    updates: u64,
    /// The weight of a nat of divergence from that clone.
    penalty: f64,
}

struct Brac {
    config: BehaviourConfig,
    cql: Cql,
    /// Trained first, and then frozen.
    behaviour: Behaviour,
    adam: Adam,
    learning_rate: f64,
    updates: u64,
}

/// `brac` with the given kind of `network`.
pub(crate) fn build<N: SoftNetwork>(
    settings: &mut Settings,
    setup: &Setup,
    network: impl Fn(&Config, &EncoderConfig, &Inputs, &mut Init) -> N,
) -> Result<Learner<N>> {
    Critics::require_unmixed("brac", &setup.spec.actions)?;
    let defaults = BracConfig { behaviour: BehaviourConfig { updates: 3_000, penalty: 0.4 } };
    let own = settings.part(defaults, |BracConfig { behaviour }| {
        in_range("agent.behaviour.updates", behaviour.updates, 1..=MAX_STEPS)?;
        in_range("agent.behaviour.penalty", behaviour.penalty, 0.0..=1e4)
    })?;
    let cql = Cql::resolve(settings)?;
    Learner::new(settings, setup, network, |config, encoder, inputs| {
        cql.require_room(config, encoder, setup)?;
        let init =
            Init::new(rng::split(setup.seed, "behaviour"), encoder.activation, &setup.device);
        let behaviour = init.build(setup.budget, config.sampling().batch(setup), |init| {
            Behaviour::new(encoder, &config.hidden, inputs, init)
        })?;
        let (adam, learning_rate) =
            (Adam::new("clone", &behaviour, 1.0), config.learning_rate.at(0.0));
        Ok(Box::new(Brac {
            config: own.behaviour,
            cql,
            behaviour,
            adam,
            learning_rate,
            updates: 0,
        }))
    })
}

/// `KL(policy ‖ behaviour)`: exact over discrete actions, and at the one drawn over real ones.
fn divergence(
    policy: &Distribution,
    expected: &Expectation,
    behaviour: &Distribution,
) -> Tensor<2> {
    let exact = policy.log_probabilities.clone().zip(behaviour.log_probabilities.clone());
    let sampled =
        || Some(-expected.entropy.clone() - behaviour.log_density(expected.action.clone()?)?);
    exact
        .map(|(own, cloned)| losses::categorical_kl(own, cloned))
        .or_else(sampled)
        .expect("an action has a choice or a real")
}

impl Objective for Brac {
    /// Eq. 6: the divergence is taken from the value that the target bootstraps from.
    fn targets(&self, update: &Update, later: Summaries, rng: &mut Rng) -> Tensor<2> {
        let [_, behaviour] = self.behaviour.distributions(update.batch, &update.inputs.actions);
        let (next, policy) = update.expect_later(later, rng);
        let penalty = divergence(&policy, &next, &behaviour) * self.config.penalty;
        update.batch.targets(losses::soft_value(&next, &update.temperature) - penalty)
    }

    fn losses(
        &self,
        update: &Update,
        heads: &Heads,
        (now, targets): (Summaries, Tensor<2>),
        rng: &mut Rng,
        metrics: &mut Metrics,
    ) -> Losses {
        let (batch, temperature, penalty) =
            (update.batch, &update.temperature, self.config.penalty);
        let [behaviour, _] = self.behaviour.distributions(batch, &update.inputs.actions);
        let estimates = heads.critics.of_actions(now.critic.clone(), batch.actions.clone());
        let critic = losses::twin_error(estimates.clone(), targets.clone(), batch.weights.clone());

        // Eq. 7. Over discrete actions its maximum is at `π* ∝ exp((Q + λ log β) / (τ + λ))`.
        let (expected, policy) = update.expect_now(heads.actor, &now, rng);
        let (kl, weights) = (divergence(&policy, &expected, &behaviour), batch.weights.clone());
        metrics.record_tensor("train/behaviour_kl", &kl.clone().without_autodiff().mean());
        let actor =
            match (&policy.log_probabilities, &expected.action_values, behaviour.log_probabilities)
            {
                (Some(logs), Some(q), Some(cloned)) => {
                    let scores = (q.clone() + cloned * penalty, &batch.mask);
                    losses::improved_policy_loss(
                        logs.clone(),
                        scores,
                        &(temperature.clone() + penalty),
                        weights,
                    )
                }
                _ => -losses::weighted_sum(
                    losses::soft_value(&expected, temperature) - kl * penalty,
                    weights,
                ),
            };

        let cql = self.cql.penalty(
            update,
            (heads.critics, now.critic),
            (&estimates, &policy),
            rng,
            metrics,
        );
        let [estimates, _] = estimates;
        Losses {
            critic,
            actor,
            others: Vec::from_iter(cql),
            entropy: expected.entropy,
            estimates,
            targets,
        }
    }

    fn phase(&self) -> Option<Phase> {
        let (done, total) = (self.updates, self.config.updates);
        (done < total).then_some(Phase::Prepare { name: "cloning", done, total })
    }

    fn prepare(&mut self, batch: &Batch, inputs: &Inputs, metrics: &mut Metrics) -> Result<()> {
        let gradients = self.behaviour.gradients(batch, &inputs.actions, metrics);
        self.updates += 1;
        self.adam.step(&mut self.behaviour, &gradients, self.learning_rate).map(drop)
    }

    fn keep(&mut self, archive: &mut Archive) -> Result<()> {
        archive.module("behaviour", &mut self.behaviour)?;
        archive.value("behaviour.updates", &mut self.updates)?;
        self.adam.keep(archive)
    }
}
