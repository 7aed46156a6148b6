//! `dpt`: the Decision-Pretrained Transformer of Lee et al., the baseline that is trained from scratch.

use burn::{
    module::Module,
    tensor::{Device, Tensor},
};
use halflight_envs::{
    ActionChoice, EnvBatch, Error, Memory, Observations, Policy, Result,
    dataset::Dataset,
    rng::{self, Rng},
};
use halflight_kernels::Sequences;
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::expert_data::{ExpertData, ExpertDataConfig, Layout, Move};
use crate::{
    agent::{
        Agent, AgentKind, Archive, Learns, Metrics, Phase, Settings, Setup,
        settings::{in_range, positive},
    },
    nn::{
        ActionLayout, Activation, Adam, Distribution, Encoder, Gradients, Mask, MemoryConfig, Mlp,
        Vision, matrix, scalar, select_rows,
    },
};

pub(in crate::methods) const DPT: AgentKind = AgentKind::new(
    "dpt",
    "trains a small transformer to act from examples of a new task",
    Dpt::build,
)
.with_defaults(20, 2000)
.learning(Learns::Either);

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    layers: usize,
    size: usize,
    heads: usize,
    max_gradient_norm: f64,
    demonstrations: usize,
    batch_size: usize,
    learning_rate: f64,
}

impl Config {
    fn expert_data(&self) -> ExpertDataConfig {
        let Self { demonstrations, batch_size, learning_rate, .. } = *self;
        ExpertDataConfig { demonstrations, batch_size, learning_rate }
    }
}

#[derive(Module, Debug)]
struct Network {
    encoder: Encoder,
    head: Mlp,
}

/// Maps the examples' transitions and a query to an action. It remembers nothing of its own episode.
struct Reader {
    network: Network,
    layout: Layout,
    actions: ActionLayout,
    device: Device,
}

struct Dpt {
    policy: Reader,
    expert_data: ExpertData,
    adam: Adam,
    rng: Rng,
}

/// A row is the query, the observation, the next observation and the action as one-hots, and the reward.
fn row_width(layout: Layout) -> usize {
    3 * layout.observations + layout.actions + 1
}

impl Reader {
    fn push(&self, examples: &[Move], query: f32, rows: &mut Vec<f32>) {
        let Layout { observations, actions, example_steps, .. } = self.layout;
        for (index, &[observation, action, reward]) in examples.iter().enumerate() {
            // An example does not show where its last step led.
            let next = examples
                .get(index + 1)
                .filter(|_| (index + 1) % example_steps > 0)
                .map_or(-1.0, |next| next[0]);
            for (value, count) in [
                (query, observations),
                (observation, observations),
                (next, observations),
                (action, actions),
            ] {
                rows.extend((0..count).map(|option| f32::from(option as f32 == value)));
            }
            rows.push(reward);
        }
    }

    fn context(&self) -> usize {
        self.layout.examples * self.layout.example_steps
    }

    /// The logits after each transition.
    fn logits(&self, Network { encoder, head }: &Network, rows: Vec<f32>) -> Tensor<2> {
        let count = rows.len() / row_width(self.layout) / self.context();
        let sequences = Sequences::new(vec![self.context(); count]);
        head.forward(
            encoder.unroll(matrix(rows, row_width(self.layout), &self.device), &sequences, None).0,
        )
    }

    /// The cross-entropy of the expert's action at one random step of each episode, after every prefix.
    fn loss(
        &self,
        network: &Network,
        data: &Dataset,
        episodes: &[usize],
        rng: &mut Rng,
    ) -> Tensor<1> {
        let (mut rows, mut answers) = (Vec::new(), Vec::new());
        for &episode in episodes {
            let (examples, moves) = self.layout.transcript(data.episode(episode));
            let [query, action, _] = moves[rng.random_range(0..moves.len())];
            self.push(&examples, query, &mut rows);
            (0..self.context()).for_each(|_| self.actions.push(&[action], &mut answers));
        }
        -Distribution::new(&self.actions, self.logits(network, rows), None, &Mask::default())
            .log_probability(matrix(answers, self.actions.width(), &self.device))
            .mean()
    }
}

impl Policy for Reader {
    fn memory_width(&self) -> usize {
        0
    }

    fn act(
        &self,
        seen: &Observations,
        _: &mut Memory,
        choice: ActionChoice,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        let mut rows = Vec::new();
        for (examples, query) in
            (0..seen.slots()).map(|slot| self.layout.split(seen.observation(slot)))
        {
            self.push(examples, query, &mut rows);
        }
        let ends: Vec<_> = (1..=seen.slots()).map(|count| count * self.context() - 1).collect();
        let logits = select_rows(self.logits(&self.network, rows), &ends);
        self.actions.decode(
            &Distribution::new(&self.actions, logits, None, &Mask::default())
                .draw(choice, rng)
                .actions,
            actions,
        );
        Ok(())
    }
}

impl Dpt {
    fn build(settings: &mut Settings, setup: &Setup) -> Result<Box<dyn Agent>> {
        let layout = Layout::new(setup.spec, "dpt")?;
        let config = settings.resolve(
            Config {
                layers: 4,
                size: 32,
                heads: 1,
                max_gradient_norm: 1.0,
                demonstrations: 16_000,
                batch_size: 64,
                learning_rate: 1e-3,
            },
            |config| {
                in_range("agent.layers", config.layers, 1..=16)?;
                in_range("agent.heads", config.heads, 1..=64)?;
                in_range("agent.size", config.size, 1..=4096)?;
                if !config.size.is_multiple_of(config.heads) {
                    return Err(Error::setting("agent.heads", "must divide `agent.size`"));
                }
                positive("agent.max_gradient_norm", config.max_gradient_norm)?;
                config.expert_data().validate()
            },
        )?;
        let context = layout.examples * layout.example_steps;
        let options = [("window", context.max(2)), ("heads", config.heads)];
        let memory = MemoryConfig::fixed("transformer", config.size, config.layers, &options);
        let network = setup.network(
            Activation::Elu,
            ("agent.batch_size", config.batch_size * context),
            |init| Network {
                encoder: Encoder::of(
                    Vision::blind(row_width(layout)),
                    &[config.size],
                    &memory,
                    init,
                ),
                head: init.head(config.size, &[], layout.actions, 0.1),
            },
        )?;
        Ok(Box::new(Self {
            adam: Adam::new("transformer", &network, config.max_gradient_norm),
            policy: Reader {
                network,
                layout,
                actions: ActionLayout::new(&setup.spec.actions)?,
                device: setup.device.clone(),
            },
            expert_data: ExpertData::new(config.expert_data(), layout, setup)?,
            rng: rng::stream(setup.seed, "queries"),
        }))
    }
}

impl Agent for Dpt {
    fn policy(&self) -> &dyn Policy {
        &self.policy
    }

    fn phase(&self) -> Phase {
        self.expert_data.phase()
    }

    fn prepare(&mut self, envs: &mut EnvBatch, _: &Dataset, _: &mut Metrics) -> Result<()> {
        self.expert_data.record(envs)
    }

    fn study(&mut self, data: &Dataset, metrics: &mut Metrics) -> Result<()> {
        let (policy, data) = (&self.policy, self.expert_data.data(data));
        let (batch, held_back) = (
            self.expert_data.batch(data.episode_count()),
            self.expert_data.validation(data.episode_count()),
        );
        if !held_back.is_empty() {
            metrics.record(
                "loss/validation",
                scalar(&policy.loss(&policy.network, data, &held_back, &mut rng::seeded(0))),
            );
        }
        let (gradients, loss) = Gradients::of(&policy.network, |network| {
            let loss = policy.loss(network, data, &batch, &mut self.rng);
            (loss.clone(), scalar(&loss))
        });
        metrics.record("loss/cloning", loss);
        metrics.record_tensor(
            "train/gradient_norm",
            &self.adam.step(&mut self.policy.network, &gradients, self.expert_data.next_rate())?,
        );
        Ok(())
    }

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        archive.module("network", &mut self.policy.network)
    }

    fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        self.expert_data.keep(archive)?;
        self.adam.keep(archive)?;
        archive.value("rng", &mut self.rng)
    }
}
