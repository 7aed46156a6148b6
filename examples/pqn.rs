//! Recurrent PQN, after Gallici et al., "Simplifying Deep Temporal Difference Learning": Q(λ) on
//! fresh rollouts of many environments. Layer normalisation keeps it stable without a replay buffer
//! or a target network.
//!
//! `cargo run --release --example pqn` trains it on the T-maze. Stop it, and it resumes.

use std::path::Path;

use halflight::{
    Agent, AgentKind, Archive, Config, EvalOptions, Metrics, Registry, Result, Schedule, Settings,
    Setup, TrainOptions,
    burn::{self, module::Module, tensor::Tensor},
    envs::{ActionChoice, Memory, Observations, Policy, Transitions, rng},
    evaluate,
    experience::{Rollout, Trajectories},
    losses,
    nn::{self, Adam, Encoder, EncoderConfig, Gradients, Inputs, QHead},
    train, within,
};
use serde::{Deserialize, Serialize};

/// The keys of `[agent]`, besides those of the encoder.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct PqnConfig {
    discount: f64,
    lambda: f64,
    rollout_length: usize,
    epochs: usize,
    minibatches: usize,
    learning_rate: Schedule,
    epsilon: Schedule,
}

#[derive(Module, Debug)]
struct Network {
    encoder: Encoder,
    head: QHead,
}

impl Network {
    fn q(&self, z: Tensor<2>) -> Tensor<2> {
        self.head.forward(nn::layer_norm(z))
    }
}

struct Pqn {
    config: PqnConfig,
    inputs: Inputs,
    network: Network,
    adam: Adam,
    rollout: Rollout,
    steps: u64,
    total_steps: u64,
    rng: rng::Rng,
}

fn build(settings: &mut Settings, setup: &Setup) -> Result<Box<dyn Agent>> {
    let actions = setup.discrete_actions("pqn")?;
    let encoder = EncoderConfig::new(setup).resolve(settings, setup)?;
    let defaults = PqnConfig {
        discount: setup.default_discount(),
        lambda: 0.8,
        rollout_length: 32,
        epochs: 4,
        minibatches: 4,
        learning_rate: Schedule::Linear([2e-3, 0.0]),
        epsilon: Schedule::Linear([0.6, 0.0]),
    };
    let config = settings.resolve(defaults, |config| {
        within("agent.discount", config.discount, 0.0..=1.0)?;
        within("agent.lambda", config.lambda, 0.0..=1.0)?;
        within("agent.epochs", config.epochs, 1..=100)?;
        within("agent.minibatches", config.minibatches, 1..=setup.slots)?;
        config.epsilon.within("agent.epsilon", 0.0..=1.0)?;
        config.learning_rate.validate_rate("agent.learning_rate")
    })?;
    let inputs = Inputs::new(&encoder, setup)?;
    let rollout = Rollout::new(config.rollout_length, &inputs, setup)?;
    let batch = ("agent.rollout_length", setup.slots * config.rollout_length / config.minibatches);
    let network = setup.network(encoder.activation, batch, |init| {
        let encoder = Encoder::new(&encoder, &inputs, init);
        Network { head: QHead::new([encoder.width(), actions], &[64], false, init), encoder }
    })?;
    let (adam, rng) = (Adam::new("q", &network, 10.0), rng::stream(setup.seed, "agent"));
    let total_steps = setup.steps;
    Ok(Box::new(Pqn { config, inputs, network, adam, rollout, steps: 0, total_steps, rng }))
}

impl Pqn {
    fn progress(&self) -> f64 {
        self.steps as f64 / self.total_steps as f64
    }

    /// Algorithm 1, with the targets of Eq. 16.
    fn update(&mut self, mut trajectories: Trajectories, metrics: &mut Metrics) -> Result<()> {
        let rate = self.config.learning_rate.at(self.progress());
        let Self { config, inputs, network, adam, rng, .. } = self;
        // A λ-return that bootstraps from `max Q` is Peng's Q(λ).
        trajectories.estimate_returns(
            (inputs, &network.encoder, trajectories.state(inputs)),
            [config.discount, config.lambda],
            |z, mask| losses::greedy_value(network.q(z), mask),
        );
        for _ in 0..config.epochs {
            for batch in trajectories.minibatches(config.minibatches, inputs, rng) {
                let (gradients, ()) = Gradients::of(network, |network| {
                    let (z, _) =
                        network.encoder.unroll(batch.inputs, &batch.sequences, batch.state);
                    let taken = nn::pick_columns(network.q(z), batch.actions);
                    let loss = losses::squared_error(taken, batch.returns, batch.weights);
                    metrics.record_tensor("loss/q", &loss);
                    (loss, ())
                });
                adam.step(network, &gradients, rate)?;
            }
        }
        Ok(())
    }
}

impl Policy for Pqn {
    fn memory_width(&self) -> usize {
        self.network.encoder.state_width()
    }

    fn reads_rewards(&self) -> bool {
        self.inputs.reads_rewards()
    }

    fn act(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        _: ActionChoice,
        rng: &mut rng::Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        let z = self.network.encoder.step(self.inputs.encode(seen), memory);
        nn::epsilon_greedy(|| self.network.q(z), (seen, self.inputs.actions()), 0.0, rng, actions);
        Ok(())
    }
}

impl Agent for Pqn {
    fn policy(&self) -> &dyn Policy {
        self
    }

    fn explore(
        &mut self,
        seen: &Observations,
        memory: &mut Memory,
        actions: &mut [f32],
    ) -> Result<()> {
        let epsilon = self.config.epsilon.at(self.progress());
        let Self { inputs, network, rollout, rng, .. } = self;
        inputs.observe(seen);
        let z = network.encoder.step(rollout.observe(inputs, seen, memory), memory);
        nn::epsilon_greedy(|| network.q(z), (seen, inputs.actions()), epsilon, rng, actions);
        rollout.record_actions(inputs, actions);
        Ok(())
    }

    fn learn(&mut self, step: &Transitions, _: &Memory, metrics: &mut Metrics) -> Result<()> {
        if let Some(full) = self.rollout.finish_step(&self.inputs, step, self.config.rollout_length)
        {
            self.update(full, metrics)?;
        }
        self.steps += step.steps.len() as u64;
        Ok(())
    }

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        self.inputs.keep(archive)?;
        archive.module("network", &mut self.network)
    }

    fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        self.adam.keep(archive)?;
        archive.value("rollout", &mut self.rollout)?;
        archive.value("steps", &mut self.steps)?;
        archive.value("rng", &mut self.rng)
    }
}

/// The built-in agents, and `pqn`.
pub fn registry() -> Registry {
    let pqn = AgentKind::new("pqn", "Q(λ) on parallel rollouts", build).with_defaults(32, 100_000);
    Registry::default().with_agent(pqn)
}

/// The run that this example makes.
pub const CONFIG: &str = r#"
env = { id = "t-maze", args = { length = 5 } }
agent.kind = "pqn"
"#;

fn train_and_score(out: &Path, config: &str) -> Result<f64> {
    let mut options = TrainOptions::new(out);
    options.resume = true;
    train(&registry(), &Config::parse("pqn.rs", config)?, options)?;
    Ok(evaluate(&registry(), out, &EvalOptions::default())?.mean_return)
}

fn main() -> Result<()> {
    println!("mean return {}", train_and_score("checkpoints/pqn".as_ref(), CONFIG)?);
    Ok(())
}

#[test]
fn it_remembers_the_cue_and_cannot_without_its_memory() {
    let score = |config| train_and_score(tempfile::tempdir().unwrap().path(), config).unwrap();
    assert_eq!(score(CONFIG), 4.0);
    assert!(score(&format!("{CONFIG}agent.memory.kind = 'none'")) < 2.6);
}
