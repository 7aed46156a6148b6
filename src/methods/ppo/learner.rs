//! PPO's rollouts, passes and loss, for any network.

use std::borrow::Cow;

use burn::{
    module::Module,
    tensor::{Device, Tensor},
};
use halflight_envs::{
    Result, Transitions,
    rng::{self, Rng},
};
use serde::{Deserialize, Serialize};

use super::{
    Config,
    loss::Objective,
    recipe::{Recipe, default_steps},
};
use crate::{
    agent::{Archive, Metrics, Report, Settings, Setup},
    experience::{Minibatch, Novelty, ReturnScaler, RewardCentering, Rollout, Trajectories},
    nn::{
        Adam, Encoder, EncoderConfig, Gradients, Init, Inputs, Mask, Mlp, Privileged, Sharding,
        state_values,
    },
};

pub(crate) struct Learner {
    pub(crate) config: Config,
    total_steps: u64,
    default_steps: Option<u64>,
    adam: Adam,
    pub(crate) progress: Progress,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Progress {
    steps: u64,
    pub(crate) lanes: Rollout,
    /// The memory of a critic that has its own, before the rollout's first steps.
    critic_state: Vec<f32>,
    scaler: ReturnScaler,
    pub(crate) rng: Rng,
    #[serde(default)]
    novelty: Option<Novelty>,
    #[serde(default)]
    centering: RewardCentering,
    /// The running variance of the advantages, if they are smoothed.
    #[serde(default)]
    advantage_variance: Option<f64>,
}

/// A network's value function.
pub(crate) struct Critic<'a> {
    /// The actor's encoder, and the critic's own if it has one.
    pub(crate) shared: &'a Encoder,
    pub(crate) own: Option<&'a Encoder>,
    pub(crate) privileged: Option<&'a Privileged>,
    pub(crate) head: &'a Mlp,
}

impl Critic<'_> {
    /// `V` at each step of `batch`, where the actor's summary is `z`.
    pub(crate) fn values(&self, z: &Tensor<2>, batch: &Minibatch) -> Tensor<2> {
        let unroll = |own: &Encoder| {
            own.unroll(batch.inputs.clone(), &batch.sequences, batch.critic_state.clone()).0
        };
        self.value(self.own.map_or_else(|| z.clone(), unroll), batch.privileged.clone())
    }

    fn value(&self, z: Tensor<2>, privileged: Option<Tensor<2>>) -> Tensor<2> {
        self.head.forward(Privileged::inform(self.privileged, z, privileged))
    }
}

impl Learner {
    /// Also returns the inputs, and the network that `build` makes for them.
    pub(crate) fn new<N: Module>(
        settings: &mut Settings,
        setup: &Setup,
        build: impl Fn(&Config, &EncoderConfig, &Inputs, &mut Init) -> N,
    ) -> Result<(Self, Inputs, N)> {
        let (config, encoder) = Recipe::new(setup).resolve(settings, setup)?;
        let inputs = Inputs::new(&encoder, setup)?;
        let progress = Progress {
            steps: 0,
            lanes: Rollout::new(config.rollout_length, &inputs, setup)?,
            critic_state: Vec::new(),
            scaler: ReturnScaler::new(setup.slots),
            rng: rng::stream(setup.seed, "agent"),
            centering: RewardCentering::default(),
            advantage_variance: None,
            novelty: (!config.exploration_bonus.is_zero())
                .then(|| Novelty::new(&setup.spec.observations, setup.slots)),
        };
        let batch =
            ("agent.rollout_length", setup.slots * config.rollout_length / config.minibatches);
        let before = setup.budget.operations();
        let sequences = setup.slots / config.minibatches;
        let network = setup.sharded_network(encoder.activation, batch, sequences, |init| {
            build(&config, &encoder, &inputs, init)
        })?;
        // The critic reads a whole rollout at once, with a row more for each episode that is cut short.
        let cuts =
            setup.spec.time_limit.map_or(0, |limit| config.rollout_length.div_ceil(limit as usize));
        setup.budget.pass("agent.rollout_length", setup.slots * (config.rollout_length + cuts))?;
        let mut adam = Adam::new("actor-critic", &network, config.max_gradient_norm);
        adam.epsilon = 1e-5;
        let default_steps = default_steps(&config, setup.budget.operations() - before, setup);
        Ok((
            Self { config, default_steps, total_steps: setup.steps, adam, progress },
            inputs,
            network,
        ))
    }

    /// Stores `step`. Once the rollout is full, it returns that with its advantages (Eq. 11).
    pub(crate) fn finish_step(
        &mut self,
        step: &Transitions,
        inputs: &Inputs,
        critic: Critic,
    ) -> Option<Trajectories> {
        let (config, Progress { steps, lanes, critic_state, scaler, novelty, centering, .. }) =
            (&self.config, &mut self.progress);
        if let Some(novelty) = novelty {
            let weight =
                config.exploration_bonus.at(*steps as f64 / self.total_steps as f64) as f32;
            lanes.record_bonuses(&Vec::from_iter(
                novelty.observe(step).iter().map(|of| weight * of),
            ));
        }
        *steps += step.steps.len() as u64;
        let shaped = match config.centered_steps {
            0 => Cow::Borrowed(&step.steps),
            length => Cow::Owned(centering.shape(&step.steps, length, config.discount)),
        };
        scaler.observe(&shaped, config.discount);
        let mut trajectories =
            lanes.finish_shaped_step(inputs, (step, &shaped), config.rollout_length)?;
        if config.normalize_rewards {
            trajectories.scale_rewards(scaler.scale());
        }
        let (encoder, state) = match critic.own {
            Some(own) => (own, own.state(std::mem::take(critic_state), &Device::flex())),
            None => (critic.shared, trajectories.host_state()),
        };
        let (factors, value) =
            ([config.discount, config.gae_lambda], |z, _: &Mask, state| critic.value(z, state));
        let state =
            trajectories.estimate_privileged_returns((inputs, encoder, state), factors, value);
        *critic_state = state_values(&state.filter(|_| critic.own.is_some()));
        Some(trajectories)
    }

    /// Minimises `loss` over some passes through `trajectories` (Algorithm 1). It is given one shard
    /// of a minibatch at a time, and must be a mean over steps.
    pub(crate) fn update<N: Module + Sync>(
        &mut self,
        (network, inputs, sharding): (&mut N, &Inputs, Sharding),
        mut trajectories: Trajectories,
        metrics: &mut Metrics,
        loss: impl Fn(&N, &Minibatch, Objective, &mut Metrics) -> Tensor<1> + Sync,
    ) -> Result<()> {
        let config = &self.config;
        if let Some(share) = trajectories.explained_variance() {
            metrics.record("train/explained_variance", share);
        }
        // Schedules are read at the rollout's start, so that the last one still teaches something.
        let progress =
            (self.progress.steps - trajectories.steps() as u64) as f64 / self.total_steps as f64;
        let objective = Objective {
            clip: config.clip.at(progress),
            value_weight: config.value_weight,
            entropy_weight: config.entropy_weight.at(progress),
            barrier_weight: config.barrier_weight.at(progress),
        };
        // A minibatch's own deviation is larger when it holds a rare success. Dividing by that would
        // make successes count for less than near misses, and teach the policy to keep away from both.
        let standard = (config.advantage_smoothing > 0.0).then(|| {
            let (mean, variance) = trajectories.advantage_moments();
            let running = self.progress.advantage_variance.get_or_insert(variance);
            *running += (1.0 - config.advantage_smoothing) * (variance - *running);
            (mean, *running)
        });
        for _ in 0..config.epochs {
            for group in trajectories.groups(config.minibatches, standard, &mut self.progress.rng) {
                let shards = sharding.cut(&group.extents());
                let (gradients, _) = Gradients::of_shards(&shards, metrics, |range, metrics| {
                    let batch = group.gather(range, inputs);
                    Gradients::of(network, |network| {
                        (loss(network, &batch, objective, metrics), ())
                    })
                });
                let rate = config.learning_rate.at(progress);
                metrics.record_update(rate, &[self.adam.step(network, &gradients, rate)?]);
            }
        }
        Ok(())
    }

    pub(crate) fn report(&self) -> Report {
        Report {
            discount: Some(self.config.discount),
            steps: self.default_steps,
            ..Report::default()
        }
    }

    pub(crate) fn keep(&mut self, archive: &mut Archive) -> Result<()> {
        self.adam.keep(archive)?;
        archive.value("progress", &mut self.progress)
    }
}
