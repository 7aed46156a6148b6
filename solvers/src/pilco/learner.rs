//! The loop of Algorithm 1: act, fit the model, improve the policy.

use halflight_envs::{EnvSpec, Error, Result, Transitions, rng::Rng};
use serde::{Deserialize, Serialize};

use super::{
    PilcoConfig, PilcoPolicy,
    bfgs::Bfgs,
    controller::Controller,
    dynamics::Dynamics,
    fitting::{Episode, Fit},
    forecast,
    policy::widen,
};
use crate::tape::differentiate;

/// The fewest steps that a model is fitted to.
const LEAST_STEPS: usize = 10;

/// Learns a [`PilcoPolicy`].
///
/// Let the policy act and pass each step to [`observe`](Self::observe). Whenever that leaves a
/// round of learning [`pending`](Self::pending), call [`improve`](Self::improve) until it is done.
#[derive(Clone, Debug)]
pub struct Pilco {
    config: PilcoConfig,
    policy: PilcoPolicy,
    round: Round,
}

/// All that changes in learning, but for the policy.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Round {
    episodes: Vec<Episode>,
    /// Each slot's episode so far.
    open: Vec<Episode>,
    /// The stage's search, and what it is over.
    work: Option<(Bfgs, Stage)>,
    /// The BFGS steps allotted up to now, and up to the end of the stage.
    done: u64,
    stage_end: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Stage {
    Regression(Fit),
    Direct(Fit),
    /// With the number of warm-ups that are over.
    Policy(Dynamics, usize),
}

impl Pilco {
    /// A learner for `slots` copies of a task that shows all its state variables, with noise.
    pub fn new(config: &PilcoConfig, spec: &EnvSpec, slots: usize, rng: &mut Rng) -> Result<Self> {
        let round = Round { open: vec![Episode::default(); slots], ..Round::default() };
        Ok(Self { config: config.clone(), policy: PilcoPolicy::new(config, spec, rng)?, round })
    }

    /// The policy of the last finished round.
    pub fn policy(&self) -> &PilcoPolicy {
        &self.policy
    }

    /// About the memory that a round takes: BFGS's matrix, and the gradients of one episode.
    pub fn bytes_needed(&self) -> f64 {
        let (problem, points) = (&self.policy.problem, self.config.inducing_points as f64);
        let (states, parameters) = (problem.states as f64, self.policy.controller.len() as f64);
        let features = states + (problem.actions.len() + 2 * problem.angles.len()) as f64;
        let curvature = parameters.max(states * (points + 2.0 * features)).powi(2);
        let of_step = states * points * (points + features * (states + 10.0)) + 20.0 * parameters;
        8.0 * (curvature + problem.horizon as f64 * of_step)
    }

    /// Both parts of its state, to save or to restore.
    pub fn parts_mut(&mut self) -> (&mut PilcoPolicy, &mut Round) {
        (&mut self.policy, &mut self.round)
    }

    /// The same learner under the two switches of `config`, with a round pending that only improves
    /// the policy. So methods can be compared on one model.
    pub fn switched(&self, config: &PilcoConfig) -> Self {
        let mut other = self.clone();
        (other.config.forecast, other.policy.filter) = (config.forecast, config.filter);
        self.policy.dynamics.iter().for_each(|dynamics| other.begin_policy(dynamics.clone()));
        other
    }

    /// Records one step of every slot. The end of an episode starts a round.
    pub fn observe(&mut self, step: &Transitions) -> Result<()> {
        let Round { episodes, open, .. } = &mut self.round;
        for (slot, episode) in open.iter_mut().enumerate() {
            if step.before.first[slot] {
                *episode = Episode {
                    observations: vec![widen(step.before.observation(slot))],
                    ..Episode::default()
                };
            }
            episode.observations.push(widen(step.after.observation(slot)));
            episode.actions.push(widen(step.after.previous_action(slot)));
            if step.steps[slot].ended() {
                episodes.push(std::mem::take(episode));
            }
        }
        if step.finished.is_empty() || episodes.len() < self.config.random_episodes {
            return Ok(());
        }
        let steps: usize = episodes.iter().map(|episode| episode.actions.len()).sum();
        if steps < LEAST_STEPS {
            return Err(Error::input(format!(
                "`random_episodes`: too little data: a model needs {LEAST_STEPS} steps, and these \
                 have {steps}; raise this"
            )));
        }
        let problem = &self.policy.problem;
        if let Some(dynamics) = &self.policy.dynamics {
            let model = dynamics.model(&dynamics.constants(), &problem.angles);
            episodes.iter_mut().for_each(|episode| episode.estimate(&model, problem));
        }
        let fit = Fit::for_regression(episodes, problem, self.config.inducing_points);
        self.begin(fit.zeros(), Stage::Regression(fit));
        Ok(())
    }

    /// While a round is unfinished: the BFGS steps of all rounds so far, and their number at its end.
    pub fn pending(&self) -> Option<(u64, u64)> {
        let PilcoConfig { model_iterations, policy_iterations, .. } = self.config;
        let policies = |over| (self.config.warm_ups.len() + 1 - over) as u64 * policy_iterations;
        let later = match self.round.work.as_ref()?.1 {
            Stage::Regression(_) => model_iterations + policies(0),
            Stage::Direct(_) => policies(0),
            Stage::Policy(_, over) => policies(over + 1),
        };
        Some((self.round.done, self.round.stage_end + later))
    }

    /// Takes one BFGS step of a pending round. Returns the name and value of the loss that it lowers:
    /// `regression`, `direct` or `forecast`.
    pub fn improve(&mut self) -> Result<(&'static str, f64)> {
        let (mut search, stage) =
            self.round.work.take().ok_or_else(|| Error::run("no round is pending"))?;
        let moved = search.step(|point| self.loss(&stage, point));
        let name = match stage {
            Stage::Regression(_) => "regression",
            Stage::Direct(_) => "direct",
            Stage::Policy(..) => "forecast",
        };
        let (point, loss) = (search.point(), search.value());
        if !loss.is_finite() {
            return Err(Error::run(format!("the {name} loss is {loss}")));
        }
        self.round.done = if moved { self.round.done + 1 } else { self.round.stage_end };
        match stage {
            _ if self.round.done < self.round.stage_end => self.round.work = Some((search, stage)),
            Stage::Regression(fit) => {
                let fit = fit.for_direct(point, &self.round.episodes, &self.policy.problem);
                self.begin(fit.zeros(), Stage::Direct(fit));
            }
            Stage::Direct(fit) => self.begin_policy(fit.dynamics(point)),
            Stage::Policy(dynamics, over) if over < self.config.warm_ups.len() => {
                self.begin(point.into(), Stage::Policy(dynamics, over + 1));
            }
            Stage::Policy(dynamics, _) => {
                (self.policy.controller, self.policy.dynamics) = (point.into(), Some(dynamics))
            }
        }
        Ok((name, loss))
    }

    fn begin_policy(&mut self, dynamics: Dynamics) {
        self.begin(self.policy.controller.clone(), Stage::Policy(dynamics, 0));
    }

    fn begin(&mut self, point: Vec<f64>, stage: Stage) {
        let steps = match &stage {
            Stage::Regression(_) | Stage::Direct(_) => self.config.model_iterations,
            Stage::Policy(..) => self.config.policy_iterations,
        };
        self.round.stage_end = self.round.done + steps;
        self.round.work = Some((Bfgs::new(point, |point| self.loss(&stage, point)), stage));
    }

    fn loss(&self, stage: &Stage, point: &[f64]) -> (f64, Vec<f64>) {
        let (episodes, problem) = (&self.round.episodes, &self.policy.problem);
        match stage {
            Stage::Regression(fit) => fit.regression_loss(point, episodes, problem),
            Stage::Direct(fit) => fit.direct_loss(point, episodes, problem),
            Stage::Policy(dynamics, over) => differentiate(point, |parameters| {
                let problem = &problem.eased(*self.config.warm_ups.get(*over).unwrap_or(&1.0));
                let model = dynamics.model(&dynamics.constants(), &problem.angles);
                let controller = Controller::new(problem, &parameters);
                forecast::loss(problem, self.config.forecast, &model, |reading| {
                    controller.moments(reading)
                })
            }),
        }
    }
}
