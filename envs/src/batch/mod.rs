//! Several copies of a task, stepped together.

mod checks;
mod data;
mod info;
mod native;
mod replay;

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use checks::Checks;
pub(crate) use checks::{MaskCheck, RowCheck, check_size, check_spec};
pub use data::{Episode, Observations, Transitions};
use info::{InfoCheck, InfoNames};
pub(crate) use info::{InfoValue, RawInfo};
pub(crate) use native::native;
pub(crate) use replay::{Replayable, Replayed};

use crate::{
    Env, EnvSpec, Error, Lineup, Move, Picture, Result, Step, Trials, rng, state,
    trials::no_reward_query,
};

/// Where the copies of a task run: in this process, in Python workers, or under a wrapper.
///
/// Every buffer has one row for each slot.
pub(crate) trait Backend: Send {
    /// What each copy declares.
    fn spec(&self) -> &EnvSpec;

    /// Starts an episode in each slot that has a seed, and writes the rows of those slots.
    fn reset(
        &mut self,
        seeds: &[Option<u64>],
        observations: &mut [f32],
        masks: &mut [bool],
    ) -> Result<()>;

    /// Steps every slot. A slot whose episode ends is reset by the caller before its next step.
    ///
    /// `next_seeds` holds the seed that such a reset will use, so that a remote backend can do it
    /// in the same round trip.
    fn step(
        &mut self,
        actions: &[f32],
        next_seeds: &[u64],
        observations: &mut [f32],
        masks: &mut [bool],
        steps: &mut [Step],
    ) -> Result<()>;

    /// Everything that [`restore`](Self::restore) needs.
    fn save(&mut self) -> Result<Vec<u8>>;

    /// Returns to a saved state, and lists the slots that could not. The caller resets those.
    fn restore(&mut self, state: &[u8]) -> Result<Vec<usize>>;

    /// The backend that this one wraps.
    fn inner(&mut self) -> Option<&mut dyn Backend>;

    /// What the task in `slot` reported with its last step.
    fn info(&mut self, slot: usize) -> Result<RawInfo> {
        self.inner().map_or(Ok(Vec::new()), |inner| inner.info(slot))
    }

    /// The task's picture of `slot` after its last step or reset.
    fn picture(&mut self, slot: usize) -> Result<Option<Picture>> {
        self.inner().map_or(Ok(None), |inner| inner.picture(slot))
    }

    /// What the task itself is given in a reset with `seed`.
    fn task_seed(&mut self, seed: u64) -> u64 {
        self.inner().map_or(seed, |inner| inner.task_seed(seed))
    }

    /// The unwrapped task in `slot`, if it runs in this process.
    fn env(&self, _slot: usize) -> Option<&dyn Env> {
        None
    }

    /// Each slot's row of [`EnvSpec::privileged`], for its latest observation.
    fn privileged(&mut self) -> &[f32] {
        self.inner().map_or(&[], |inner| inner.privileged())
    }

    /// One slot's [`Env::succeeded`].
    fn succeeded(&self, slot: usize) -> bool {
        self.env(slot).is_some_and(Env::succeeded)
    }

    /// The [`Env::task_reward`] of each of `steps`.
    fn task_rewards(&mut self, _task: usize, _steps: &[Move]) -> Result<Vec<f64>> {
        Err(no_reward_query())
    }
}

/// One slot's part of a buffer that has a row for each of `slots`.
pub(crate) fn row<T>(buffer: &[T], slots: usize, slot: usize) -> &[T] {
    let width = buffer.len() / slots;
    &buffer[slot * width..][..width]
}

/// [`row`], to write.
pub(crate) fn row_mut<T>(buffer: &mut [T], slots: usize, slot: usize) -> &mut [T] {
    let width = buffer.len() / slots;
    &mut buffer[slot * width..][..width]
}

/// A saved list that must have one entry for each of `slots`.
pub(crate) fn decode_slots<T: DeserializeOwned>(saved: &[u8], slots: usize) -> Result<Vec<T>> {
    let entries: Vec<T> = state::decode(saved)?;
    if entries.len() == slots { Ok(entries) } else { Err(saved_by_another_batch()) }
}

pub(crate) fn saved_by_another_batch() -> Error {
    Error::input("the saved environments have other spaces, other wrappers or another count")
}

/// Copies of one task, each of which starts a new episode as soon as its last one ends.
///
/// The `k`-th episode of slot `i` has the number `k * slots + i`, and its randomness depends only
/// on that number and the batch's seed. On a task distribution, all this holds for whole [`Trials`].
pub struct EnvBatch {
    backend: Box<dyn Backend>,
    checks: Checks,
    info_check: InfoCheck,
    progress: Progress,
    transitions: Transitions,
    discount: f64,
    next_seeds: Vec<u64>,
    restarts: Vec<Option<u64>>,
    /// `Some` while they are wanted.
    pictures: Option<Vec<Picture>>,
}

#[derive(Serialize, Deserialize)]
struct Progress {
    current: Observations,
    episodes: Vec<Episode>,
    order: Order,
    #[serde(default)]
    info_names: InfoNames,
}

/// What fixes each episode.
#[derive(Serialize, Deserialize)]
struct Order {
    seed: u64,
    lineup: Option<Lineup>,
}

impl Order {
    /// The seed of one `episode` of trial `number`. Without a line-up, a trial is one episode.
    fn seed(&self, number: u64, episode: u32) -> u64 {
        match &self.lineup {
            Some(lineup) => lineup.seed(self.seed, number, episode),
            None => rng::nth(self.seed, number),
        }
    }

    /// The episode that follows `episode` in the same trial.
    fn after(&self, episode: u32) -> Option<u32> {
        episode
            .checked_add(1)
            .filter(|&next| self.lineup.as_ref().is_some_and(|of| next < of.episodes))
    }
}

impl EnvBatch {
    /// A batch of `slots` copies on `backend`, at the start of their first episodes.
    pub(crate) fn new(backend: Box<dyn Backend>, slots: usize, seed: u64) -> Result<Self> {
        let spec = backend.spec();
        if slots == 0 {
            return Err(Error::input("a batch needs at least one task"));
        }
        check_spec(spec, slots)?;
        let order = Order { seed, lineup: spec.trials.as_ref().map(Trials::training) };
        let mut batch = Self {
            checks: Checks::new(spec),
            info_check: InfoCheck::default(),
            progress: Progress {
                order,
                current: Observations::new(spec, slots),
                episodes: vec![],
                info_names: InfoNames::default(),
            },
            transitions: Transitions::new(spec, slots),
            discount: spec.discount.unwrap_or(1.0),
            next_seeds: vec![0; slots],
            restarts: vec![None; slots],
            pictures: None,
            backend,
        };
        batch.restart(seed)?;
        Ok(batch)
    }

    /// A batch of your own tasks, which must all declare the same spaces.
    pub fn from_envs(envs: Vec<Box<dyn Env>>, seed: u64) -> Result<Self> {
        let slots = envs.len();
        Self::new(native(envs)?, slots, seed)
    }

    /// Drops the running episodes and starts again from episode 0 of `seed`.
    pub fn restart(&mut self, seed: u64) -> Result<()> {
        let slots = self.slots();
        self.progress.order.seed = seed;
        self.progress.info_names = InfoNames::default();
        self.progress.episodes = (0..slots as u64).map(Episode::numbered).collect();
        for slot in 0..slots {
            self.restarts[slot] = Some(self.progress.order.seed(slot as u64, 0));
        }
        self.start_episodes()
    }

    /// Restarts a task distribution with other trials. It begins with [`Trials::training`].
    pub fn line_up(&mut self, lineup: Lineup, seed: u64) -> Result<()> {
        lineup.validate(self.spec().require_trials("a line-up")?)?;
        self.progress.order.lineup = Some(lineup);
        self.restart(seed)
    }

    /// What each of `steps` would pay in the hidden task `task`. Needs [`Trials::reward_query`].
    pub fn task_rewards(&mut self, task: usize, steps: &[Move]) -> Result<Vec<f32>> {
        let spec = self.spec();
        let trials = spec.trials.as_ref().filter(|trials| trials.reward_query);
        trials.ok_or_else(no_reward_query)?.require_task(task)?;
        let widths = [&spec.observations, &spec.actions, &spec.observations].map(|of| of.width());
        if steps.iter().any(|of| [of.observation, of.action, of.arrival].map(<[_]>::len) != widths)
        {
            return Err(Error::input("a step of the reward query does not fit the task's spaces"));
        }
        let rewards = self.backend.task_rewards(task, steps)?;
        match rewards.iter().find(|&&reward| !(reward as f32).is_finite()) {
            Some(reward) => {
                Err(Error::run(format!("the reward query gave {reward:e} for task {task}")))
            }
            None => Ok(rewards.into_iter().map(|reward| reward as f32).collect()),
        }
    }

    /// What the task declares, wrappers included.
    pub fn spec(&self) -> &EnvSpec {
        self.backend.spec()
    }

    /// What the steps so far have given the user cause to know, beyond [`EnvSpec::notices`].
    pub fn notices(&self) -> &[String] {
        &self.checks.notices
    }

    /// The number of copies.
    pub fn slots(&self) -> usize {
        self.restarts.len()
    }

    /// Sets the discount of [`Episode::discounted_return`]. It starts as the task's own, or 1.
    pub fn set_discount(&mut self, discount: f64) {
        self.discount = discount;
    }

    /// What each slot sees now.
    pub fn observations(&self) -> &Observations {
        &self.progress.current
    }

    /// What the last [`step`](Self::step) did.
    pub fn transitions(&self) -> &Transitions {
        &self.transitions
    }

    /// The unwrapped task in `slot`, if it runs in this process: for pictures and oracles.
    pub fn env(&self, slot: usize) -> Option<&dyn Env> {
        self.backend.env(slot)
    }

    /// The picture that the task in `slot` draws of itself now, if it has one.
    pub fn picture(&mut self, slot: usize) -> Result<Option<Picture>> {
        self.backend.picture(slot)
    }

    /// The seed that the task's `reset` gets for the episode, or the trial, with this `number`.
    pub fn episode_seed(&mut self, number: u64) -> u64 {
        self.backend.task_seed(self.progress.order.seed(number, 0))
    }

    /// The first slot's [`Env::render`] after each step since the last call, and before any reset.
    /// The first call starts to keep them.
    pub fn take_pictures(&mut self) -> Vec<Picture> {
        self.pictures.replace(Vec::new()).unwrap_or_default()
    }

    /// Each slot's [`Env::true_state`] behind [`observations`](Self::observations), if the task
    /// has one. For oracles and baselines; agents never read it.
    pub fn true_states(&self) -> Option<Vec<usize>> {
        (0..self.slots()).map(|slot| self.env(slot)?.true_state()).collect()
    }

    /// Takes one action in every slot, then restarts the slots whose episodes ended.
    pub fn step(&mut self, actions: &[f32]) -> Result<&Transitions> {
        let slots = self.slots() as u64;
        let Progress { order, current, episodes, info_names } = &mut self.progress;
        let Transitions { before, after, steps, finished, infos, successes, states, privileged } =
            &mut self.transitions;
        self.checks.actions(actions, episodes)?;
        for (slot, state) in states.iter_mut().enumerate() {
            *state = self.backend.env(slot).and_then(Env::true_state).unwrap_or(0);
        }
        for (slot, (next_seed, episode)) in self.next_seeds.iter_mut().zip(&*episodes).enumerate() {
            *next_seed = match order.after(current.clock(slot).episode) {
                Some(next) => order.seed(episode.number, next),
                None => order.seed(episode.number + slots, 0),
            };
        }
        self.backend.privileged().clone_into(&mut privileged[0]);
        self.backend.step(actions, &self.next_seeds, &mut after.values, &mut after.masks, steps)?;
        if let Some(pictures) = &mut self.pictures {
            pictures.extend(self.backend.picture(0)?);
        }
        for slot in (0..steps.len()).filter(|&slot| steps[slot].terminated) {
            self.checks.mend_terminal(current, &mut after.values, slot);
        }
        after.previous_actions.copy_from_slice(actions);
        after.mark_arrivals(current);
        if order.lineup.is_some() {
            for (slot, step) in steps.iter_mut().enumerate() {
                successes[slot] = self.backend.succeeded(slot);
                // A trial goes on through the end of any episode but its last.
                let goes_on = step.ended() && order.after(current.clock(slot).episode).is_some();
                self.restarts[slot] = goes_on.then_some(self.next_seeds[slot]);
                if goes_on {
                    self.checks.outcome(after, slot, step, &episodes[slot])?;
                    (step.terminated, step.truncated) = (false, false);
                    after.mark_next_episode(slot);
                }
            }
            self.backend.reset(&self.restarts, &mut after.values, &mut after.masks)?;
        }
        self.backend.privileged().clone_into(&mut privileged[1]);
        finished.clear();
        infos.clear();
        for (slot, (step, episode)) in steps.iter().zip(episodes).enumerate() {
            episode.record(step, self.discount);
            after.previous_rewards[slot] = step.reward as f32;
            Checks::reward(step, episode)?;
            self.checks.outcome(after, slot, step, episode)?;
            self.restarts[slot] = step.ended().then_some(self.next_seeds[slot]);
            if step.ended() {
                let next = Episode::numbered(episode.number + slots);
                finished.push(std::mem::replace(episode, next));
                let info = self.backend.info(slot)?;
                infos.push(self.info_check.read(info, info_names, &mut self.checks.notices));
            }
        }
        std::mem::swap(before, current);
        current.copy_from(after);
        if !finished.is_empty() {
            self.start_episodes()?;
        }
        Ok(&self.transitions)
    }

    fn start_episodes(&mut self) -> Result<()> {
        let Progress { current, episodes, .. } = &mut self.progress;
        self.backend.reset(&self.restarts, &mut current.values, &mut current.masks)?;
        for slot in (0..episodes.len()).filter(|&slot| self.restarts[slot].is_some()) {
            current.mark_first(slot);
            self.checks.outcome(current, slot, &Step::default(), &episodes[slot])?;
        }
        Ok(())
    }

    /// Everything that [`restore`](Self::restore) needs.
    pub fn save(&mut self) -> Result<Vec<u8>> {
        state::encode(&(&self.progress, self.backend.save()?))
    }

    /// Returns to a state that a batch of the same task and size saved.
    ///
    /// A task that cannot save its state is replayed. An episode whose replay goes differently
    /// starts again, marked [`first`](Observations::first), and the result is a notice for the user.
    pub fn restore(&mut self, saved: &[u8]) -> Result<Vec<String>> {
        let slots = self.slots();
        let (progress, backend): (Progress, Vec<u8>) = state::decode(saved)?;
        if !progress.current.same_shape(&self.progress.current) || progress.episodes.len() != slots
        {
            return Err(saved_by_another_batch());
        }
        match (&progress.order.lineup, &self.spec().trials) {
            (Some(lineup), Some(trials)) => lineup.validate(trials)?,
            (None, None) => {}
            _ => return Err(saved_by_another_batch()),
        }
        let lost = self.backend.restore(&backend)?;
        self.progress = progress;
        if lost.is_empty() {
            return Ok(Vec::new());
        }
        self.restarts.fill(None);
        for &slot in &lost {
            let number = self.progress.episodes[slot].number;
            self.progress.episodes[slot] = Episode::numbered(number);
            self.restarts[slot] = Some(self.progress.order.seed(number, 0));
        }
        self.start_episodes()?;
        Ok(vec![format!(
            "{} of {slots} episodes in progress went differently when replayed, so they start \
             again; the task depends on more than its seed and actions, and the run will differ \
             from an unbroken one",
            lost.len()
        )])
    }
}
