//! The ε-greedy policy on a recurrent Q network.

use std::borrow::Cow;

use burn::module::Module;
use halflight_envs::{ActionChoice, Memory, Observations, Policy, Result, rng::Rng};

use crate::{
    losses::Representation,
    nn::{Autoencoder, Inputs, QHead, download, epsilon_greedy},
    onnx::{Ports, Traced},
};

#[derive(Module, Debug)]
pub(super) struct Network {
    pub(super) representation: Representation,
    pub(super) q: QHead,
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
        let coded = |with: &Autoencoder| seen.with_values(with.encode(&seen.values, seen.slots()));
        self.autoencoder.as_ref().map(coded).map_or(Cow::Borrowed(seen), Cow::Owned)
    }

    /// `seen` is already compressed.
    pub(super) fn act_with_epsilon(
        &self,
        epsilon: f64,
        seen: &Observations,
        memory: &mut Memory,
        rng: &mut Rng,
        actions: &mut [f32],
    ) {
        let Network { representation, q } = &self.network;
        let (z, _) =
            representation.encoder.act(&self.inputs, (self.inputs.rows(seen), &[]), memory);
        let values = || {
            let mut values = q.forward(z);
            download([&mut values], Some(memory));
            values
        };
        epsilon_greedy(values, (seen, &self.inputs.actions), epsilon, rng, actions);
    }

    pub(super) fn trace<'a>(&self, mut ports: Ports<'a>) -> Option<Traced<'a>> {
        if let Some(autoencoder) = &self.autoencoder {
            ports.observation = autoencoder.trace(ports.observation);
        }
        let Network { representation, q } = &self.network;
        let (z, memory) = representation.encoder.trace(self.inputs.trace(ports), ports.memory)?;
        Some(self.inputs.actions.trace(q.trace(z), ports, memory))
    }
}

impl Policy for QPolicy {
    fn memory_width(&self) -> usize {
        self.network.representation.encoder.state_width()
    }

    fn reads_rewards(&self) -> bool {
        self.inputs.reads_rewards()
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
        self.act_with_epsilon(epsilon, &self.compress(seen), memory, rng, actions);
        Ok(())
    }
}
