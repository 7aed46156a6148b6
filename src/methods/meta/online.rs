//! `varibad`, `sdvt` and `rl2`, which learn from the task itself.
//!
//! `rl2` (Duan et al., "RL²: Fast Reinforcement Learning via Slow Reinforcement Learning") has no
//! belief. Its base agent's own memory lasts for the trial, and the RL loss trains it.

use halflight_envs::{
    Error, Memory, Observations, Policy, Result, Transitions,
    rng::{self, Rng},
};
use serde::{Deserialize, Serialize};
use toml::{Table, toml};

use super::{
    belief::{
        Belief, BeliefConfig, DispersionConfig, MixtureConfig, Transition, Trial, TrialBuffer,
    },
    build_inner,
    imagination::Imagination,
    policy::{Augmentation, Augmented, MetaPolicy},
    trial_steps,
};
use crate::agent::{
    Agent, AgentKind, Archive, Metrics, Report, Settings, Setup,
    settings::{MAX_STEPS, Schedule, Unused, from_table, in_range},
};

pub(crate) const VARIBAD: AgentKind = AgentKind::new(
    "varibad",
    "ppo, dqn or sac on a learned belief about the hidden task",
    |settings, setup| Ok(Box::new(Online::new(Variant::Varibad, settings, setup)?)),
)
.with_defaults(32, 1_000_000);

pub(crate) const SDVT: AgentKind = AgentKind::new(
    "sdvt",
    "varibad that splits tasks into subtasks, and also trains on imagined mixtures",
    |settings, setup| Ok(Box::new(Online::new(Variant::Sdvt, settings, setup)?)),
)
.with_defaults(32, 1_000_000);

pub(crate) const RL2: AgentKind = AgentKind::new(
    "rl2",
    "a recurrent agent whose memory lasts for a trial of several episodes",
    |settings, setup| Ok(Box::new(Online::new(Variant::Rl2, settings, setup)?)),
)
.with_defaults(32, 1_000_000);

/// The belief learns from this many steps at the start of a longer trial.
const LONGEST_TRIAL: usize = 10_000;
/// The belief maps that a run draws.
const PICTURES: u64 = 20;
/// The longest default for the base agent's `rollout_length`, which is otherwise one trial.
const LONGEST_ROLLOUT: u64 = 256;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Variant {
    Varibad,
    Sdvt,
    Rl2,
}

/// The sets of defaults of `sdvt`.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Form {
    #[default]
    Sdvt,
    SdvtLw,
    Sd,
    SdLw,
    Ldm,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    #[serde(rename = "variant")]
    form: Form,
    /// The steps of an episode, for the clock that the base agent sees; 0 for no clock.
    horizon: u32,
    /// Whether the base agent counts the greatest reward as the end of an episode.
    terminal_at_goal: bool,
    /// Steps between updates of the belief.
    belief_every: u64,
    /// The latest trials, which those updates draw from.
    belief_capacity: usize,
    /// The chance that a trial is virtual.
    virtual_share: Schedule,
    belief: BeliefConfig,
    base: Table,
}

impl Config {
    fn defaults(variant: Variant, form: Form, setup: &Setup) -> Self {
        let (mut belief, mut virtual_share) =
            (BeliefConfig::defaults(setup.spec), Schedule::Constant(0.0));
        if variant == Variant::Sdvt {
            let tasks = setup.spec.trials.as_ref().map_or(0, |trials| trials.training_tasks);
            let full = MixtureConfig {
                subtasks: tasks.clamp(2, 64),
                categorical_weight: 1.0,
                occupancy_weight: 1.0,
            };
            belief.use_dropout(setup);
            match form {
                Form::Sdvt | Form::Sd => belief.use_mixture(full),
                Form::SdvtLw | Form::SdLw => belief.use_mixture(MixtureConfig::default()),
                Form::Ldm => {}
            }
            belief.dispersion.0 =
                matches!(form, Form::Sdvt | Form::SdvtLw).then(DispersionConfig::default);
            if !matches!(form, Form::Sd | Form::SdLw) {
                virtual_share = Schedule::Linear([0.0, 0.125]);
            }
        }
        Self {
            form,
            horizon: setup.spec.time_limit.unwrap_or(0),
            terminal_at_goal: false,
            belief_every: 500,
            belief_capacity: 1000,
            virtual_share,
            belief,
            base: Table::new(),
        }
    }

    fn resolve(variant: Variant, settings: &mut Settings, setup: &Setup) -> Result<Self> {
        let (keys, user): (&[_], _) = match variant {
            Variant::Sdvt => (&[], "`sdvt`"),
            Variant::Varibad => (&["variant", "virtual_share"], "`varibad`"),
            Variant::Rl2 => (
                &["variant", "virtual_share", "belief", "belief_every", "belief_capacity"],
                "`rl2`",
            ),
        };
        setup.spec.require_trials(user).map_err(|cause| Error::unsuitable(cause.to_string()))?;
        #[derive(Deserialize)]
        struct Chosen {
            #[serde(default, rename = "variant")]
            form: Form,
        }
        let Chosen { form } = from_table("agent", settings.recorded())?;
        settings.resolve_without(
            Unused { keys, user },
            Self::defaults(variant, form, setup),
            |config| {
                in_range("agent.belief_every", config.belief_every, 1..=MAX_STEPS)?;
                in_range("agent.belief_capacity", config.belief_capacity, 1..=100_000_000)?;
                config.virtual_share.within("agent.virtual_share", 0.0..=1.0)?;
                config.belief.resolve(setup)
            },
        )
    }
}

pub(super) struct Online {
    config: Config,
    total_steps: u64,
    pub(super) policy: MetaPolicy,
    pub(super) progress: Progress,
    /// From [`explore`](Agent::explore) to the [`learn`](Agent::learn) that follows it.
    augmented: Option<Augmented>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Progress {
    steps: u64,
    /// Each slot's trial so far, unless it is virtual or has been stored.
    running: Vec<Option<Trial>>,
    pub(super) stored: TrialBuffer,
    pub(super) imagination: Imagination,
    rng: Rng,
}

impl Online {
    pub(super) fn new(variant: Variant, settings: &mut Settings, setup: &Setup) -> Result<Self> {
        let config = Config::resolve(variant, settings, setup)?;
        let belief = (variant != Variant::Rl2).then(|| Belief::new(config.belief.clone(), setup));
        let augmentation = Augmentation::new(
            belief.transpose()?,
            setup.spec,
            config.horizon,
            config.terminal_at_goal,
        )?;
        let (base, discount) = settings.nested("base", "ppo", |kind, base| {
            if kind == "ppo" {
                let length =
                    trial_steps(setup.spec).map_or(32, |steps| steps.min(LONGEST_ROLLOUT)) as i64;
                base.prefer(toml! { rollout_length = length });
            }
            if variant == Variant::Rl2 {
                if kind == "dqn" {
                    return Err(Error::setting(
                        "agent.kind",
                        "`rl2` needs a memory; `r2d2` is `dqn` with one",
                    ));
                }
                base.prefer(toml! {
                    embedding = [64]
                    hidden = [64]
                    memory = { kind = "gru" }
                });
            }
            Ok((build_inner(kind, base, &setup.inner(&augmentation.spec))?, base.discount()))
        })?;
        if augmentation.belief.is_some() {
            let floats = setup.spec.observations.width() + setup.spec.actions.width() + 3;
            let steps = config.belief_capacity as f64 * trial_steps(setup.spec).unwrap_or(1) as f64;
            let what = format!("a buffer of {} trials", config.belief_capacity);
            setup.budget.buffer("agent.belief_capacity", &what, 4.0 * steps * floats as f64)?;
        }
        let progress = Progress {
            steps: 0,
            running: vec![None; setup.slots],
            stored: TrialBuffer::new(config.belief_capacity),
            imagination: Imagination::new(setup.slots, config.belief.subtasks()),
            rng: rng::stream(setup.seed, "trials"),
        };
        let policy = MetaPolicy { augmentation, base, discount };
        Ok(Self { config, total_steps: setup.steps, policy, progress, augmented: None })
    }

    fn share_done(&self) -> f64 {
        self.progress.steps as f64 / self.total_steps as f64
    }

    /// Stores the real trials of `step`, and makes the updates that are due.
    fn train_belief(&mut self, step: &Transitions, metrics: &mut Metrics) -> Result<()> {
        let share_done = self.share_done();
        let Progress { steps, running, stored, rng, .. } = &mut self.progress;
        let before = std::mem::replace(steps, *steps + running.len() as u64);
        let Some(belief) = &mut self.policy.augmentation.belief else { return Ok(()) };
        for (slot, running) in running.iter_mut().enumerate() {
            running.iter_mut().for_each(|trial| trial.push(Transition::of(step, slot)));
            let ended = step.steps[slot].ended();
            if let Some(trial) = running.take_if(|trial| ended || trial.len() == LONGEST_TRIAL) {
                belief.observe(&trial);
                stored.push(trial);
            }
        }
        let passed = |every: u64| *steps / every - before / every;
        let Some(newest) = stored.newest() else { return Ok(()) };
        for _ in 0..passed(self.config.belief_every) {
            belief.update(&stored.draw(belief.config.batch_size, rng), share_done, rng, metrics)?;
        }
        if passed(self.total_steps.div_ceil(PICTURES)) > 0 {
            belief.show(newest, metrics);
        }
        Ok(())
    }
}

impl Agent for Online {
    fn policy(&self) -> &dyn Policy {
        &self.policy
    }

    fn explore(
        &mut self,
        seen: &Observations,
        memory: &mut Memory,
        actions: &mut [f32],
    ) -> Result<()> {
        let share = self.config.virtual_share.at(self.share_done());
        let Progress { running, stored, imagination, rng, .. } = &mut self.progress;
        if let Some(belief) = &self.policy.augmentation.belief {
            for slot in (0..seen.slots()).filter(|&slot| seen.first[slot]) {
                imagination.start(slot, share, (belief, stored), rng);
                running[slot] = imagination.tasks[slot].is_none().then(Trial::default);
            }
        }
        let (augmented, mut inner) = self.policy.prepare(&imagination.overlay(seen), memory, rng);
        self.policy.base.explore(&augmented.shown, &mut inner, actions)?;
        self.policy.store(&augmented, &inner, memory);
        self.augmented = Some(augmented);
        Ok(())
    }

    fn learn(&mut self, step: &Transitions, memory: &Memory, metrics: &mut Metrics) -> Result<()> {
        let augmented =
            self.augmented.take().ok_or_else(|| Error::run("`learn` must follow `explore`"))?;
        let (augmentation, Progress { imagination, rng, .. }) =
            (&self.policy.augmentation, &mut self.progress);
        if let Some(belief) = &augmentation.belief {
            let range =
                augmentation.spec.reward_range.unwrap_or((f64::NEG_INFINITY, f64::INFINITY));
            imagination.advance(step, (belief, &augmented), range, rng);
        }
        let (slots, after) = (step.steps.len(), imagination.overlay(&step.after));
        let (state, inner) = self.policy.split(memory, slots);
        let mut shown = Transitions::new(&augmentation.spec, slots);
        (shown.before, shown.after) =
            (augmented.shown, augmentation.apply(&after, state, rng).shown);
        for (slot, (shown, &(mut real))) in shown.steps.iter_mut().zip(&step.steps).enumerate() {
            real.reward = after.previous_rewards[slot].into();
            *shown = augmentation.ending(real, after.clock(slot));
        }
        self.policy.base.learn(&shown, &inner, metrics)?;
        self.train_belief(step, metrics)
    }

    fn report(&self) -> Result<Report> {
        self.policy.report()
    }

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        self.policy.keep_policy(archive)
    }

    fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        self.policy.keep_training(archive)?;
        archive.value("progress", &mut self.progress)
    }
}
