//! SAC's three losses. With latents these are PGIF's Algorithm 4, and with an anchor BRAC's.

use halflight_envs::{ActionChoice, rng::Rng};

use super::{Sac, policy::Network};
use crate::{
    agent::Metrics,
    methods::off_policy::{Batch, Prospect},
    nn::{Distribution, Gradients, Matrix, scalar, values, weighted_sum},
};

impl Sac {
    /// The gradients of all losses, and each step's first `Q(z, a)` and target.
    pub(super) fn gradients(
        &self,
        batch: &Batch,
        rng: &mut Rng,
        metrics: &mut Metrics,
    ) -> (Gradients, [Vec<f32>; 2]) {
        let (frozen, layout) = (&self.policy.network, &self.policy.inputs.actions);
        let anchors =
            self.anchor.as_ref().map(|anchor| anchor.behaviour.distributions(batch, layout));
        let [anchor, later_anchor] = [0, 1].map(|index| anchors.as_ref().map(|both| &both[index]));
        let hindsight = (batch.futures.as_ref(), &batch.weights[..]);
        Gradients::of(frozen, |Network { judge, player, log_temperature }| {
            let (z, later) =
                batch.unroll(&judge.representation.encoder, &frozen.judge.representation.encoder);
            let targets = self.targets(batch, later, later_anchor, rng);

            let noise = judge.latent.noise(&z, rng);
            let (judged, critic_price) =
                judge.latent.with_posterior(z.clone(), &noise, hindsight, metrics);
            let (critic_loss, estimates) = judge.critics.error(judged.clone(), batch, &targets);

            let noise = player.latent.noise(&z, rng);
            // An expert's actions all have the same value, so the critics would not remember why.
            let present = if self.offline { z.clone() } else { z.clone().without_autodiff() };
            let (played, actor_price) =
                player.latent.with_posterior(present, &noise, hindsight, metrics);
            let policy = player.actor.distribution(played, layout, &batch.masks);
            let prospect = frozen.judge.critics.prospect(
                judged.clone().without_autodiff(),
                &policy,
                anchor,
                rng,
            );
            let agreement = self.offline.then(|| self.agreement(&prospect, &policy, anchor, batch));
            let merit = agreement.flatten().unwrap_or_else(|| self.soft_value(&prospect));
            let actor_loss = weighted_sum(merit, &batch.weights).neg();

            let entropy = scalar(&prospect.entropy.without_autodiff().mean());
            let temperature_loss =
                log_temperature.val().sum() * (entropy - self.target_entropy(batch));

            metrics.record("loss/q", scalar(&critic_loss));
            metrics.record("loss/policy", scalar(&actor_loss));
            metrics.record("train/entropy", entropy);
            metrics.record("train/temperature", self.temperature());
            if let Some(divergence) = prospect.divergence {
                metrics.record("train/behaviour_kl", scalar(&divergence.without_autodiff().mean()));
            }
            let first_estimates = values(&estimates[0]);
            let conservatism = (self.config.conservative > 0.0).then(|| {
                let gap =
                    judge.critics.conservatism(judged, (batch, layout), (estimates, &policy), rng);
                metrics.record("loss/conservative", scalar(&gap));
                gap * self.config.conservative
            });
            let ais = judge.representation.ais.as_ref();
            let ais = ais.map(|ais| ais.loss(z, &batch.outcomes, &batch.weights, metrics));
            let optional = [critic_price, actor_price, conservatism, ais].into_iter().flatten();
            let loss =
                optional.fold(critic_loss + actor_loss + temperature_loss, |sum, term| sum + term);
            (loss, [first_estimates, targets])
        })
    }

    /// The n-step targets. Both latents come from their priors, so no target sees the future.
    fn targets(
        &self,
        batch: &Batch,
        later: Matrix,
        anchor: Option<&Distribution>,
        rng: &mut Rng,
    ) -> Vec<f32> {
        let (Network { judge, player, .. }, inputs) = (&self.policy.network, &self.policy.inputs);
        let policy = player.acting(
            later.clone(),
            &inputs.actions,
            &batch.later_masks,
            ActionChoice::Sample,
            rng,
        );
        let noise = judge.latent.noise(&later, rng);
        let prospect =
            self.target.prospect(judge.latent.with_prior(later, &noise), &policy, anchor, rng);
        batch.targets(values(&self.soft_value(&prospect)))
    }

    /// `E[min Q] + temperature · entropy - penalty · KL(π ‖ behaviour)`.
    fn soft_value(&self, prospect: &Prospect) -> Matrix {
        let value = prospect.value.clone() + prospect.entropy.clone() * self.temperature();
        match prospect.divergence.clone().zip(self.config.behaviour) {
            Some((divergence, behaviour)) => value - divergence * behaviour.penalty,
            None => value,
        }
    }

    /// Over discrete actions the soft value is greatest for `π* ∝ exp((Q + λ log β) / (τ + λ))`.
    /// This is `(τ + λ) Σ π* log π`, which has the same maximum. Unlike the soft value it still has a
    /// gradient where the actor is sure and wrong, which a fixed data set would never unsettle.
    fn agreement(
        &self,
        prospect: &Prospect,
        policy: &Distribution,
        anchor: Option<&Distribution>,
        batch: &Batch,
    ) -> Option<Matrix> {
        let (mut logits, mut scale) = (prospect.action_values.clone()?, self.temperature());
        if let Some((anchor, behaviour)) = anchor.zip(self.config.behaviour) {
            logits = logits + anchor.log_probabilities.clone()? * behaviour.penalty;
            scale += behaviour.penalty;
        }
        let best =
            Distribution::new(&self.policy.inputs.actions, logits / scale, None, &batch.masks);
        Some((best.log_probabilities?.exp() * policy.log_probabilities.clone()?).sum_dim(1) * scale)
    }

    fn temperature(&self) -> f64 {
        values(&self.policy.network.log_temperature.val())[0].exp().into()
    }

    /// In nats. Where masks leave fewer actions, less entropy is asked for.
    fn target_entropy(&self, batch: &Batch) -> f64 {
        let (options, reals) =
            (self.policy.inputs.actions.options(), self.policy.inputs.actions.reals());
        let most = |mask: &[bool]| (mask.iter().filter(|&&allowed| allowed).count() as f64).ln();
        let unit = match (reals, &batch.masks[..]) {
            (0, []) => (options as f64).ln(),
            (0, masks) => masks.chunks(options).map(most).sum::<f64>() / batch.weights.len() as f64,
            _ => reals as f64,
        };
        self.config.target_entropy * unit
    }
}
