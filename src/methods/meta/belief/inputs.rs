//! Steps as the inputs of the belief's networks.

use burn::{
    module::Module,
    tensor::{Device, Tensor},
};
use halflight_envs::{EnvSpec, Result, Space};

use super::{BeliefConfig, Transition, Trial};
use crate::{
    agent::Archive,
    nn::{ActionLayout, Features, Init, Mlp, Vision, matrix},
};

/// One column block of a step.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Source {
    Observation,
    Action,
    Reward,
    Arrival,
}

pub(super) struct StepInputs {
    observations: Features,
    rewards: Features,
    /// The observations without standardising, and the changes that a step makes to those.
    plain: Features,
    changes: Features,
    actions: ActionLayout,
    pub(super) device: Device,
}

impl StepInputs {
    pub(super) fn new(spec: &EnvSpec, config: &BeliefConfig, device: &Device) -> Result<Self> {
        let standardise = config.normalize_inputs;
        let plain = Features::new(&spec.observations, false)?;
        Ok(Self {
            observations: Features::seeing(&spec.observations, standardise, &config.convolutions)?,
            rewards: Features::new(&Space::unbounded(1), standardise)?,
            changes: Features::new(&Space::unbounded(plain.width()), standardise)?,
            plain,
            actions: ActionLayout::new(&spec.actions)?,
            device: device.clone(),
        })
    }

    pub(super) fn width(&self, source: Source) -> usize {
        match source {
            Source::Observation | Source::Arrival => self.observations.width(),
            Source::Action => self.actions.width(),
            Source::Reward => 1,
        }
    }

    /// `[steps, width]`.
    fn encode(&self, source: Source, steps: &[Transition]) -> Tensor<2> {
        self.rows(self.width(source), steps, |step, row| match source {
            Source::Observation => self.observations.write(step.observation, row),
            Source::Arrival => self.observations.write(step.arrival, row),
            Source::Action => self.actions.encode(step.action, row),
            Source::Reward => self.rewards.write(&[step.reward], row),
        })
    }

    fn change(&self, step: &Transition) -> Vec<f32> {
        let mut both = Vec::with_capacity(2 * self.plain.width());
        [step.arrival, step.observation].iter().for_each(|of| self.plain.push(of, &mut both));
        let (after, before) = both.split_at(self.plain.width());
        after.iter().zip(before).map(|(after, before)| after - before).collect()
    }

    /// The transition decoder's targets. In the arrival itself, what the task does to a step would be
    /// lost beside where the step began.
    pub(super) fn targets(&self, steps: &[Transition]) -> Tensor<2> {
        self.rows(self.plain.width(), steps, |step, row| {
            self.changes.write(&self.change(step), row)
        })
    }

    fn rows(
        &self,
        width: usize,
        steps: &[Transition],
        write: impl Fn(&Transition, &mut [f32]),
    ) -> Tensor<2> {
        let mut rows = vec![0.0; steps.len() * width];
        steps.iter().zip(rows.chunks_mut(width)).for_each(|(step, row)| write(step, row));
        matrix(rows, width, &self.device)
    }

    pub(super) fn observe(&mut self, trial: &Trial) {
        let arrivals: Vec<_> = trial.steps().flat_map(|step| step.arrival).copied().collect();
        let rewards: Vec<_> = trial.steps().map(|step| step.reward).collect();
        self.observations.observe(&arrivals, trial.len());
        self.rewards.observe(&rewards, trial.len());
        trial.steps().for_each(|step| self.changes.observe(&self.change(&step), 1));
    }

    pub(super) fn keep(&mut self, archive: &mut Archive) -> Result<()> {
        archive.scope("observations", |archive| self.observations.keep(archive))?;
        archive.scope("changes", |archive| self.changes.keep(archive))?;
        archive.scope("rewards", |archive| self.rewards.keep(archive))
    }
}

/// A layer for each of some parts of a step. The observation and the arrival share theirs.
#[derive(Module, Debug)]
pub(super) struct Embedder {
    vision: Vision,
    observation: Option<Mlp>,
    action: Option<Mlp>,
    reward: Option<Mlp>,
    #[module(skip)]
    sources: Vec<Source>,
    width: usize,
}

impl Embedder {
    pub(super) fn new(
        sources: Vec<Source>,
        config: &BeliefConfig,
        inputs: &StepInputs,
        init: &mut Init,
    ) -> Self {
        let embedded = |source: &Source| match source {
            Source::Observation | Source::Arrival => config.embedding.observation,
            Source::Action => config.embedding.action,
            Source::Reward => config.embedding.reward,
        };
        let seen = [Source::Observation, Source::Arrival];
        let vision = match sources.iter().any(|source| seen.contains(source)) {
            true => Vision::new(&inputs.observations, inputs.observations.width(), init),
            false => Vision::blind(0),
        };
        let mut layer = |users: &[Source]| {
            let user = users.iter().find(|user| sources.contains(user))?;
            let width = if seen.contains(user) { vision.width() } else { inputs.width(*user) };
            Some(init.trunk(width, &[embedded(user)]))
        };
        Self {
            observation: layer(&seen),
            action: layer(&[Source::Action]),
            reward: layer(&[Source::Reward]),
            width: sources.iter().map(embedded).sum(),
            sources,
            vision,
        }
    }

    pub(super) fn width(&self) -> usize {
        self.width
    }

    /// `[steps, width]`.
    pub(super) fn forward(&self, steps: &[Transition], inputs: &StepInputs) -> Tensor<2> {
        let embed = |&source: &Source| {
            let x = inputs.encode(source, steps);
            let (layer, x) = match source {
                Source::Observation | Source::Arrival => {
                    (&self.observation, self.vision.forward(x))
                }
                Source::Action => (&self.action, x),
                Source::Reward => (&self.reward, x),
            };
            layer.as_ref().expect("a layer for each source").forward(x)
        };
        Tensor::cat(self.sources.iter().map(embed).collect(), 1)
    }
}
