//! The one evaluator, and the one way in which any policy is stepped through episodes.

use halflight_envs::{
    ActionChoice, EnvBatch, EnvConfig, EnvSpec, Episode, Memory, Observations, Policy, Result,
    Space, Transitions, rng,
};
use halflight_solvers::team;

use super::{
    Evaluation, TrialScores,
    expert::ExpertTally,
    optimum::Optimum,
    played::{self, Played},
    trials::SplitTally,
};
use crate::{
    agent::Agent,
    config::{Registry, RunPlan},
};

/// Episodes that are played side by side.
const SLOTS: u64 = 32;
/// Where a task that declares no time limit is cut, so that an evaluation always ends.
pub(crate) const ENDLESS_CUT: u64 = 10_000;

/// Environments, and a policy's memory of their episodes.
pub(crate) struct Episodes {
    pub(crate) envs: EnvBatch,
    pub(crate) memory: Memory,
    actions: Vec<f32>,
}

impl Episodes {
    pub(crate) fn new(envs: EnvBatch, policy: &dyn Policy) -> Self {
        let memory = Memory::new(envs.slots(), policy.memory_width());
        Self { actions: vec![0.0; envs.slots() * envs.spec().actions.width()], envs, memory }
    }

    /// Clears the memory of each episode that starts here, lets `act` choose, and steps.
    pub(crate) fn step(
        &mut self,
        act: impl FnOnce(&Observations, &mut Memory, &mut [f32]) -> Result<()>,
    ) -> Result<(&Transitions, &Memory)> {
        self.memory.forget(&self.envs.observations().first);
        act(self.envs.observations(), &mut self.memory, &mut self.actions)?;
        Ok((self.envs.step(&self.actions)?, &self.memory))
    }
}

/// Plays a fixed list of episodes.
pub(crate) struct Evaluator {
    running: Episodes,
    task: EnvConfig,
    pub(crate) episodes: u64,
    /// The seed of the episodes.
    pub(crate) seed: u64,
    discount: f64,
    optimum: Option<Optimum>,
}

impl Evaluator {
    /// Copies of the plan's task for its `eval.episodes`, fitted to `trained` base observations.
    pub(crate) fn envs(
        registry: &Registry,
        plan: &RunPlan,
        trained: Option<&Space>,
    ) -> Result<EnvBatch> {
        let mut envs = Self::copies(registry, &plan.env, plan.eval.episodes, trained)?;
        if let Some(trials) = &envs.spec().trials {
            envs.line_up(trials.evaluation(), 0)?;
        }
        Ok(envs)
    }

    /// Copies of `task` to play these many `episodes` on, each of which ends.
    pub(crate) fn copies(
        registry: &Registry,
        task: &EnvConfig,
        episodes: u64,
        trained: Option<&Space>,
    ) -> Result<EnvBatch> {
        let slots = episodes.min(SLOTS) as usize;
        let envs = registry.envs(task, slots, 0, trained)?;
        if envs.spec().time_limit.is_some() {
            return Ok(envs);
        }
        let mut limited = task.clone();
        limited.time_limit = Some(ENDLESS_CUT as u32);
        registry.envs(&limited, slots, 0, trained)
    }

    /// `seed` is split, so that even a run's own seed gives episodes that training never saw.
    pub(crate) fn new(
        mut envs: EnvBatch,
        plan: &RunPlan,
        agent: &dyn Agent,
        seed: u64,
    ) -> Result<Self> {
        let report = agent.report()?;
        let discount = plan.discount(envs.spec(), &report);
        envs.set_discount(discount);
        let (episodes, seed) = (plan.eval.episodes, rng::split(seed, "evaluation episodes"));
        let optimum = Optimum::of(envs.spec(), report.proof)?;
        let (running, task) = (Episodes::new(envs, agent.policy()), plan.env.clone());
        Ok(Self { running, task, episodes, seed, discount, optimum })
    }

    pub(crate) fn slots(&self) -> usize {
        self.running.envs.slots()
    }

    pub(crate) fn spec(&self) -> &EnvSpec {
        self.running.envs.spec()
    }

    /// What the episodes so far have given the user cause to know.
    pub(crate) fn task_notices(&self) -> &[String] {
        self.running.envs.notices()
    }

    /// The hidden tasks that the score is spread over; 1 unless the task is a distribution.
    pub(crate) fn tasks(&self) -> u64 {
        self.spec().trials.as_ref().map_or(1, |trials| trials.evaluation().tasks.len() as u64)
    }

    /// `watch` is shown each step of the score's episodes, with the memory that chose its actions.
    pub(crate) fn score(
        &mut self,
        policy: &dyn Policy,
        choice: ActionChoice,
        mut watch: impl FnMut(&Transitions, &Memory) -> Result<()>,
    ) -> Result<Evaluation> {
        let Some(trials) = self.spec().trials.clone() else {
            return self.play(policy, choice, watch);
        };
        let mut split = |lineup, watched: bool| {
            let mut tally = SplitTally::new(&lineup, self.episodes, self.running.envs.slots());
            self.running.envs.line_up(lineup, self.seed)?;
            let found = self.play(policy, choice, |step, memory| {
                tally.add(step, policy, memory);
                if watched { watch(step, memory) } else { Ok(()) }
            });
            found.map(|found| (tally.score(&found, trials.reports_success), found))
        };
        let (training_tasks, on_training) = split(trials.training(), trials.held_out_tasks == 0)?;
        let (held_out_tasks, found) =
            trials.held_out().map(|lineup| split(lineup, true)).transpose()?.unzip();
        let (scores, mut found) =
            (TrialScores { training_tasks, held_out_tasks }, found.unwrap_or(on_training));
        for (name, split) in scores.splits() {
            if !self.episodes.is_multiple_of(split.tasks as u64) {
                let (trials, tasks, name) =
                    (self.episodes, split.tasks, name.replace("_tasks", "").replace('_', "-"));
                found
                    .notices
                    .push(format!("{trials} trials do not cover the {tasks} {name} tasks evenly"));
            }
        }
        Ok(Evaluation { trials: Some(scores), ..found })
    }

    /// Counts episodes by their number, not by when they end, which would favour short ones.
    fn play(
        &mut self,
        policy: &dyn Policy,
        choice: ActionChoice,
        mut watch: impl FnMut(&Transitions, &Memory) -> Result<()>,
    ) -> Result<Evaluation> {
        self.running.envs.restart(self.seed)?;
        let (mut rng, mut played) = (rng::stream(self.seed, "actions"), Vec::new());
        let tasks = self.tasks() as usize;
        let (mut was_cut, mut expert) = (false, ExpertTally::new(self.running.envs.slots(), tasks));
        while (played.len() as u64) < self.episodes {
            expert.watch(&self.running.envs);
            let (step, memory) = self.running.step(|seen, memory, actions| {
                policy.act(seen, memory, choice, &mut rng, actions)
            })?;
            watch(step, memory)?;
            was_cut |= step.steps.iter().any(|step| step.truncated);
            let finished = step.finished.iter().zip(&step.infos);
            for (&totals, info) in finished.filter(|(of, _)| of.number < self.episodes) {
                expert.add(&totals);
                played.push(Played { totals, seed: 0, info: info.clone() });
            }
        }
        let of = |value: fn(&Episode) -> f64| {
            mean_and_error(&played.iter().map(|of| value(&of.totals)).collect::<Vec<_>>())
        };
        let (mean_return, std_error) = of(|episode| episode.total_return);
        let (mean_discounted_return, discounted_std_error) =
            of(|episode| episode.discounted_return);
        let mut notices = [&self.spec().notices, self.running.envs.notices()].concat();
        notices.extend(played.iter().find_map(|episode| cut_notice(episode.totals.length)));
        let gap = self.optimum.map(|optimum| {
            let objection = optimum.objection(self.spec(), policy, was_cut);
            notices.extend(objection.iter().map(|why| format!("the bounds do not apply: {why}")));
            optimum.gap(mean_discounted_return, objection.is_none())
        });
        if gap.is_none() && self.spec().model.is_some() {
            notices.push(
                "a discount of 1 has no bounds; `halflight solve --horizon N` gives those of N steps"
                    .into(),
            );
        }
        let mean_length = of(|episode| episode.length as f64).0;
        played.sort_by_key(|episode| episode.totals.number);
        for episode in &mut played {
            episode.seed = self.running.envs.episode_seed(episode.totals.number);
        }
        let reported = played.iter().flat_map(|episode| &episode.info);
        let (info, info_std_error) = played::means(reported.map(|(name, &value)| (name, value)));
        Ok(Evaluation {
            episodes: self.episodes,
            mean_return,
            std_error,
            mean_length,
            mean_discounted_return,
            discounted_std_error,
            discount: self.discount,
            info,
            info_std_error,
            gap,
            expert: expert.gap(),
            exact_return: if choice == ActionChoice::Greedy {
                team::exact_value(self.spec(), policy)?
            } else {
                None
            },
            effort: policy.effort().into_iter().collect(),
            trials: None,
            probe: None,
            has_belief: self.spec().model.is_some(),
            privileged_probes: Default::default(),
            notices,
            played,
            task: self.task.clone(),
        })
    }
}

/// What to tell the user if an episode of this `length` ended only because its task has no limit.
pub(crate) fn cut_notice(length: u64) -> Option<String> {
    (length == ENDLESS_CUT).then(|| {
        format!("episodes were cut at {ENDLESS_CUT} steps; `env.time_limit` sets another limit")
    })
}

pub(crate) fn mean_and_error(values: &[f64]) -> (f64, f64) {
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
    (mean, (squares / (count - 1.0).max(1.0) / count).sqrt())
}
