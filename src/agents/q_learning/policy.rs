//! The ε-greedy policy on a recurrent Q network.

use std::borrow::Cow;

use burn::module::Module;
use halflight_envs::{ActionChoice, Memory, Observations, Policy, Result, rng::Rng};
use rand::RngExt;

use crate::{
    agents::off_policy::Representation,
    nn::{
        Autoencoder, Inputs, Mlp, best_allowed,
        onnx::{Ports, Traced},
        random_allowed, values,
    },
};

#[derive(Module, Debug)]
pub(super) struct Network {
    pub(super) representation: Representation,
    pub(super) q: Mlp,
}

pub(super) struct QPolicy {
    pub(super) autoencoder: Option<Autoencoder>,
    pub(super) inputs: Inputs,
    pub(super) network: Network,
    /// The ε of [`ActionChoice::Sample`].
    pub(super) final_epsilon: f64,
}

impl QPolicy {
    /// `seen` with codes in place of observations, if there is an autoencoder.
    pub(super) fn compress<'a>(&self, seen: &'a Observations) -> Cow<'a, Observations> {
        let mut compressed = Cow::Borrowed(seen);
        if let Some(autoencoder) = &self.autoencoder {
            compressed.to_mut().values = autoencoder.encode(&seen.values, seen.slots());
        }
        compressed
    }

    pub(super) fn act_with_epsilon(
        &self,
        epsilon: f64,
        seen: &Observations,
        memory: &mut Memory,
        rng: &mut Rng,
        actions: &mut [f32],
    ) {
        let inputs = self.inputs.matrix(self.inputs.rows(&self.compress(seen)));
        let z = self.network.representation.encoder.step(inputs, memory);
        let q = values(&self.network.q.forward(z));
        for (slot, q) in q.chunks(q.len() / seen.slots()).enumerate() {
            actions[slot] = match rng.random_bool(epsilon) {
                true => random_allowed(q.len(), seen.mask(slot), rng),
                false => best_allowed(q, seen.mask(slot)),
            } as f32;
        }
    }

    pub(super) fn trace<'a>(&self, mut ports: Ports<'a>) -> Traced<'a> {
        if let Some(autoencoder) = &self.autoencoder {
            ports.observation = autoencoder.trace(ports.observation);
        }
        let Network { representation, q } = &self.network;
        let (z, memory) = representation.encoder.trace(self.inputs.trace(ports), ports.memory);
        self.inputs.actions.trace(q.trace(z), ports, memory)
    }
}

impl Policy for QPolicy {
    fn memory_width(&self) -> usize {
        self.network.representation.encoder.state_width()
    }

    fn reads_rewards(&self) -> bool {
        self.inputs.previous_reward
    }

    fn act(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        choice: ActionChoice,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        let epsilon = if choice == ActionChoice::Sample { self.final_epsilon } else { 0.0 };
        self.act_with_epsilon(epsilon, seen, memory, rng, actions);
        Ok(())
    }
}
