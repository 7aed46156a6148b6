//! What the base agent sees, and the policy that acts through it.

use burn::tensor::Tensor;
use halflight_envs::{
    ActionChoice, Clock, EnvSpec, Error, Memory, Observations, Policy, Result, Space, Step,
    rng::Rng,
};

use super::belief::Belief;
use crate::agent::{Agent, Archive, Report};

/// Turns a task's observations into those of the base agent: the observation, then the belief, then
/// the clock. Without a belief, the arrival and a flag for an episode's first step take its place.
pub(super) struct Augmentation {
    pub(super) belief: Option<Belief>,
    /// The task that the base agent believes it is in.
    pub(super) spec: EnvSpec,
    /// The steps of an episode; 0 for no clock.
    horizon: u32,
    episodes: u32,
    /// The reward that ends an episode for the base agent.
    goal: Option<f32>,
}

impl Augmentation {
    pub(super) fn new(
        belief: Option<Belief>,
        task: &EnvSpec,
        horizon: u32,
        terminal_at_goal: bool,
    ) -> Result<Self> {
        let goal = task.reward_range.filter(|_| terminal_at_goal).map(|(_, most)| most as f32);
        if terminal_at_goal && goal.is_none() {
            let cause =
                "the goal is the greatest reward, and this task declares no range of rewards";
            return Err(Error::setting("agent.terminal_at_goal", cause));
        }
        let mut parts = vec![task.observations.clone()];
        match &belief {
            Some(belief) => parts.push(Space::unbounded(belief.width())),
            None => parts.extend([task.observations.clone(), Space::MultiBinary(1)]),
        }
        parts.extend((horizon > 0).then(|| Space::unbounded(2)));
        let mut spec = EnvSpec::new(Space::Tuple(parts), task.actions.clone());
        (spec.masked, spec.discount, spec.reward_range) =
            (task.masked, task.discount, task.reward_range);
        let episodes = task.trials.as_ref().map_or(1, |trials| trials.episodes);
        Ok(Self { belief, spec, horizon, episodes, goal })
    }

    fn state_width(&self) -> usize {
        self.belief.as_ref().map_or(0, Belief::state_width)
    }

    /// Appends one observation of the base agent. `inferred` is the belief, or else the arrival.
    pub(super) fn push(
        &self,
        observation: &[f32],
        inferred: &[f32],
        clock: Clock,
        rows: &mut Vec<f32>,
    ) {
        rows.extend_from_slice(observation);
        let start = rows.len();
        rows.extend_from_slice(inferred);
        match &self.belief {
            Some(belief) => belief.hide(&mut rows[start..]),
            None => rows.push(f32::from(clock.step == 0)),
        }
        if self.horizon > 0 {
            let shares = [(clock.step, self.horizon), (clock.episode, self.episodes)];
            rows.extend(shares.map(|(done, whole)| done as f32 / whole as f32));
        }
    }

    pub(super) fn is_goal(&self, reward: f32) -> bool {
        self.goal.is_some_and(|goal| reward >= goal)
    }

    /// `step`, which led to `clock`, as the base agent is to learn from it.
    pub(super) fn ending(&self, step: Step, clock: Clock) -> Step {
        // To one who sees the clock, running out of time is a true end.
        let timed_out = step.ended() && (1..=clock.step).contains(&self.horizon);
        let terminated = step.terminated || timed_out || self.is_goal(step.reward as f32);
        Step { terminated, truncated: step.truncated && !terminated, ..step }
    }

    /// What follows from `seen`, when the encoder was in `state` before the step that led to it.
    pub(super) fn apply(
        &self,
        seen: &Observations,
        mut state: Vec<f32>,
        rng: &mut Rng,
    ) -> Augmented {
        let outputs = self.belief.as_ref().map(|belief| belief.step(seen, &mut state));
        let beliefs = self.belief.as_ref().zip(outputs.clone());
        let beliefs = beliefs.map_or(Vec::new(), |(belief, outputs)| belief.infer(outputs, rng));
        let (mut shown, width) =
            (Observations::new(&self.spec, seen.slots()), beliefs.len() / seen.slots());
        shown.values.clear();
        for slot in 0..seen.slots() {
            let inferred =
                if width > 0 { &beliefs[slot * width..][..width] } else { seen.arrival(slot) };
            self.push(seen.observation(slot), inferred, seen.clock(slot), &mut shown.values);
        }
        shown.masks.copy_from_slice(&seen.masks);
        shown.first.copy_from_slice(&seen.first);
        shown.previous_actions.copy_from_slice(&seen.previous_actions);
        shown.previous_rewards.copy_from_slice(&seen.previous_rewards);
        Augmented { shown, state, outputs, beliefs }
    }
}

/// One step of every slot, through an [`Augmentation`].
pub(super) struct Augmented {
    pub(super) shown: Observations,
    /// The encoder's state and outputs, and the beliefs that they give.
    state: Vec<f32>,
    pub(super) outputs: Option<Tensor<2>>,
    pub(super) beliefs: Vec<f32>,
}

/// Its memory is the encoder's state, the base agent's memory, and the weights of any subtasks.
pub(super) struct MetaPolicy {
    pub(super) augmentation: Augmentation,
    pub(super) base: Box<dyn Agent>,
    /// The base agent's setting.
    pub(super) discount: Option<f64>,
}

impl MetaPolicy {
    fn subtasks(&self) -> usize {
        self.augmentation.belief.as_ref().map_or(0, |belief| belief.config.subtasks())
    }

    /// The encoder's state and the base agent's memory.
    pub(super) fn split(&self, memory: &Memory, slots: usize) -> (Vec<f32>, Memory) {
        let (own, width) = (self.augmentation.state_width(), self.base.policy().memory_width());
        let (mut state, mut inner) = (Vec::with_capacity(slots * own), Memory::new(slots, width));
        for slot in 0..slots {
            state.extend_from_slice(&memory.row(slot)[..own]);
            inner.row_mut(slot).copy_from_slice(&memory.row(slot)[own..][..width]);
        }
        (state, inner)
    }

    /// What the base agent is to act on, and with what memory.
    pub(super) fn prepare(
        &self,
        seen: &Observations,
        memory: &Memory,
        rng: &mut Rng,
    ) -> (Augmented, Memory) {
        let (state, mut inner) = self.split(memory, seen.slots());
        let mut augmented = self.augmentation.apply(seen, state, rng);
        let (shown, width) = (&mut augmented.shown, self.augmentation.spec.actions.width());
        for slot in
            (0..seen.slots()).filter(|&slot| self.augmentation.is_goal(seen.previous_rewards[slot]))
        {
            (shown.first[slot], shown.previous_rewards[slot]) = (true, 0.0);
            shown.previous_actions[slot * width..][..width].fill(0.0);
        }
        inner.forget(&shown.first);
        (augmented, inner)
    }

    /// Puts what [`prepare`](Self::prepare) gave back into `memory`.
    pub(super) fn store(&self, augmented: &Augmented, inner: &Memory, memory: &mut Memory) {
        let (slots, own) = (augmented.shown.slots(), self.augmentation.state_width());
        for slot in 0..slots {
            let belief_end = (slot + 1) * augmented.beliefs.len() / slots;
            let weights = &augmented.beliefs[belief_end - self.subtasks()..belief_end];
            let parts = [&augmented.state[slot * own..][..own], inner.row(slot), weights];
            memory
                .row_mut(slot)
                .iter_mut()
                .zip(parts.into_iter().flatten())
                .for_each(|(to, from)| *to = *from);
        }
    }

    pub(super) fn report(&self) -> Result<Report> {
        let report = self.base.report()?;
        Ok(Report { discount: report.discount.or(self.discount), ..report })
    }

    pub(super) fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        self.augmentation.belief.as_mut().map_or(Ok(()), |belief| belief.keep_policy(archive))?;
        archive.scope("base", |archive| self.base.keep_policy(archive))
    }

    pub(super) fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        self.augmentation.belief.as_mut().map_or(Ok(()), |belief| belief.keep_training(archive))?;
        archive.scope("base", |archive| self.base.keep_training(archive))
    }
}

impl Policy for MetaPolicy {
    fn memory_width(&self) -> usize {
        self.augmentation.state_width() + self.base.policy().memory_width() + self.subtasks()
    }

    fn reads_rewards(&self) -> bool {
        true
    }

    fn diagnostics(&self, memory: &[f32]) -> Vec<(&'static str, Vec<f32>)> {
        let weights = memory[memory.len() - self.subtasks()..].to_vec();
        Vec::from_iter((!weights.is_empty()).then_some(("subtask_weights", weights)))
    }

    fn act(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        choice: ActionChoice,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        let (augmented, mut inner) = self.prepare(seen, memory, rng);
        self.base.policy().act(&augmented.shown, &mut inner, choice, rng, actions)?;
        self.store(&augmented, &inner, memory);
        Ok(())
    }
}
