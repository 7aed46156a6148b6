//! The one recurrent actor that all players share. Each runs it on its own observations alone.

use std::sync::Arc;

use burn::{module::Module, tensor::Device};
use halflight_envs::{
    ActionChoice, Memory, Observations, Policy, Result, Space, rng::Rng, team::Team,
};
use halflight_kernels::Sequences;

use crate::{
    nn::State,
    nn::{Distribution, Encoder, Features, Init, Inputs, MemoryConfig, Mlp, state_values},
};

#[derive(Module, Debug)]
pub(super) struct Network {
    encoder: Encoder,
    head: Mlp,
}

impl Network {
    pub(super) fn new(inputs: &Inputs, memory: &MemoryConfig, init: &mut Init) -> Self {
        let encoder = Encoder::of(inputs.vision(init), &[], memory, init);
        Self { head: init.head(encoder.width(), &[], inputs.actions.width(), 0.01), encoder }
    }
}

/// What a player reads: its observation and its number.
pub(super) fn inputs(team: &Team, memory: &MemoryConfig, device: &Device) -> Result<Inputs> {
    let most = |counts: &[usize]| counts.iter().copied().max().unwrap_or(1);
    let seen = Space::MultiDiscrete(vec![most(team.observations()) + 1, team.actions().len()]);
    Inputs::of(Features::new(&seen, false)?, &Space::Discrete(most(team.actions())), memory, device)
}

/// Rows of inputs and of allowed actions, one for each step of each player.
#[derive(Default)]
pub(super) struct Rows {
    inputs: Vec<f32>,
    masks: Vec<bool>,
}

pub(super) struct Actor {
    pub(super) team: Arc<Team>,
    pub(super) inputs: Inputs,
    pub(super) network: Network,
}

impl Actor {
    pub(super) fn players(&self) -> usize {
        self.team.actions().len()
    }

    /// Adds the row of `player`, who has done `previous` unless the episode has just begun.
    pub(super) fn push(
        &self,
        player: usize,
        observation: f32,
        previous: Option<f32>,
        rows: &mut Rows,
    ) {
        let previous = previous.as_ref().map(|action| (std::slice::from_ref(action), 0.0));
        self.inputs.push(&[observation, player as f32], previous, &mut rows.inputs);
        rows.masks.extend(
            (0..self.inputs.actions.width()).map(|action| action < self.team.actions()[player]),
        );
    }

    /// The distributions along `count` sequences of equal length, and their last states.
    pub(super) fn unroll(
        &self,
        network: &Network,
        rows: Rows,
        count: usize,
        state: State,
    ) -> (Distribution<'_>, State) {
        let length = rows.inputs.len() / self.inputs.width() / count;
        let (z, state) = network.encoder.unroll(
            self.inputs.matrix(rows.inputs),
            &Sequences::new(vec![length; count]),
            state,
        );
        let masks = if rows.masks.contains(&false) { &rows.masks[..] } else { &[] };
        (
            Distribution::new(
                &self.inputs.actions,
                network.head.forward(z),
                None,
                &self.inputs.mask(masks),
            ),
            state,
        )
    }
}

impl Policy for Actor {
    fn memory_width(&self) -> usize {
        self.players() * self.network.encoder.state_width()
    }

    fn act(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        choice: ActionChoice,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        let (players, mut rows) = (self.players(), Rows::default());
        for (index, (&observation, &previous)) in
            seen.values.iter().zip(&seen.previous_actions).enumerate()
        {
            self.push(
                index % players,
                observation,
                (!seen.first[index / players]).then_some(previous),
                &mut rows,
            );
        }
        let state = self.network.encoder.state(memory.values().into(), &self.inputs.device);
        let (distribution, state) = self.unroll(&self.network, rows, actions.len(), state);
        memory.values_mut().copy_from_slice(&state_values(&state));
        self.inputs.actions.decode(&distribution.draw(choice, rng).actions, actions);
        Ok(())
    }
}
