//! `demo-marl`: an actor-critic for teams, whose early batches are mostly a central planner's
//! episodes. After "Improved Cooperative Multi-agent Reinforcement Learning Algorithm Augmented by
//! Mixing Demonstrations from Centralized Policy" by Lee and Lee.

mod actor;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use burn::tensor::Tensor;
use halflight_envs::{
    ActionChoice, Error, Memory, Observations, Policy, Result, Step, Transitions,
    rng::{self, Rng},
};
use halflight_solvers::team::{Demonstrator, TeamStep, demonstrate};
use rand::RngExt;
use serde::{Deserialize, Serialize};

use self::actor::{Actor, Network, Rows};
use crate::{
    agent::{
        Agent, AgentKind, Archive, Metrics, Settings, Setup,
        settings::{Schedule, in_range, positive, widths},
    },
    experience::advantages,
    losses,
    nn::{Activation, Adam, Gradients, MemoryConfig, Mlp, column, matrix, scalar, values},
};

pub(super) const DEMO_MARL: AgentKind = AgentKind::new(
    "demo-marl",
    "trains a team of players who each see their own part, helped by a central planner's episodes",
    |settings, setup| Ok(Box::new(DemoMarl::new(settings, setup)?)),
)
.with_defaults(32, 1_280_000);

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    demonstrator: Demonstrator,
    /// The demonstrator's episodes; 0 to do without.
    demonstrations: usize,
    /// η: at update k, each episode of a batch is a demonstration with the chance η^k.
    demonstration_decay: f64,
    gae_lambda: f64,
    learning_rate: Schedule,
    entropy_weight: Schedule,
    max_gradient_norm: f64,
    /// The critic's layers.
    hidden: Vec<usize>,
    /// Whether the critic reads the time as well as the state.
    critic_time: bool,
    memory: MemoryConfig,
}

impl Config {
    fn validate(&mut self, setup: &Setup) -> Result<()> {
        in_range("agent.demonstrations", self.demonstrations, 0..=10_000_000)?;
        in_range("agent.demonstration_decay", self.demonstration_decay, 0.0..=1.0)?;
        in_range("agent.gae_lambda", self.gae_lambda, 0.0..=1.0)?;
        self.entropy_weight.within("agent.entropy_weight", 0.0..=1e6)?;
        positive("agent.max_gradient_norm", self.max_gradient_norm)?;
        self.learning_rate.validate_rate("agent.learning_rate")?;
        widths("agent.hidden", &self.hidden)?;
        if self.memory.remembers() {
            self.memory.previous_action.get_or_insert(false);
            if *self.memory.previous_reward.get_or_insert(false) {
                return Err(Error::setting(
                    "agent.memory.previous_reward",
                    "the shared reward would tell each player of the others",
                ));
            }
        }
        self.memory.resolve(setup)
    }
}

/// One step of an episode, with a number for each player.
#[derive(Clone, Serialize, Deserialize)]
struct Moment {
    state: usize,
    observations: Vec<f32>,
    actions: Vec<f32>,
    reward: f64,
}

type Episode = Vec<Moment>;

struct DemoMarl {
    config: Config,
    actor: Actor,
    critic: Mlp,
    /// For the actor, and for the critic.
    adams: [Adam; 2],
    horizon: usize,
    /// Made anew from the seed when a run starts or resumes.
    demonstrations: Vec<Vec<TeamStep>>,
    /// Each slot's episode so far. All end together.
    running: Vec<Episode>,
    updates: u64,
    total_updates: f64,
    rng: Rng,
}

impl DemoMarl {
    fn new(settings: &mut Settings, setup: &Setup) -> Result<Self> {
        let (Some(team), Some(horizon)) =
            (&setup.spec.team, setup.spec.time_limit.map(|limit| limit as usize))
        else {
            return Err(Error::unsuitable(
                "`demo-marl` needs a task of several players, without wrappers: \
                 `dec-tiger`, `box-pushing`, `mars` or a .dpomdp file",
            ));
        };
        let defaults = Config {
            demonstrator: Demonstrator::Mmdp,
            demonstrations: 10_000,
            demonstration_decay: 0.999,
            gae_lambda: 0.95,
            learning_rate: Schedule::Constant(1e-3),
            entropy_weight: Schedule::Constant(0.0),
            max_gradient_norm: 1e6,
            hidden: vec![64, 64],
            critic_time: false,
            memory: MemoryConfig::of("lstm"),
        };
        let config = settings.resolve(defaults, |config| config.validate(setup))?;
        setup.budget.buffer(
            "agent.demonstrations",
            "the demonstrations",
            16.0 * config.demonstrations as f64 * horizon as f64,
        )?;
        let (inputs, steps) =
            (actor::inputs(team, &config.memory, &setup.device)?, setup.slots * horizon);
        let critic_inputs = team.joint().states() + usize::from(config.critic_time) * horizon;
        setup.budget.network(0.0, steps as f64 * critic_inputs as f64, [1, 1], "env.count")?;
        let (network, critic) = setup.network(
            Activation::Relu,
            ("env.count", steps * team.actions().len()),
            |init| {
                (
                    Network::new(&inputs, &config.memory, init),
                    init.head(critic_inputs, &config.hidden, 1, 1.0),
                )
            },
        )?;
        let mut demonstrations = Vec::new();
        if setup.trains() && config.demonstrations > 0 {
            let rng = &mut rng::stream(setup.seed, "demonstrations");
            let found = demonstrate(team, config.demonstrator, horizon, config.demonstrations, rng);
            demonstrations = found.map_err(|error| error.at("agent.demonstrator"))?.1;
        }
        Ok(Self {
            adams: [
                Adam::new("actor", &network, config.max_gradient_norm),
                Adam::new("critic", &critic, config.max_gradient_norm),
            ],
            actor: Actor { team: Arc::clone(team), inputs, network },
            critic,
            config,
            horizon,
            demonstrations,
            running: vec![Vec::new(); setup.slots],
            updates: 0,
            total_updates: setup.steps as f64 / steps as f64,
            rng: rng::stream(setup.seed, "exploration"),
        })
    }

    fn progress(&self) -> f64 {
        self.updates as f64 / self.total_updates
    }

    fn demonstration(&mut self) -> Episode {
        let (team, players) = (&self.actor.team, self.actor.players());
        let moment = |step: &TeamStep| {
            let mut moment = Moment {
                state: step.state,
                observations: vec![0.0; players],
                actions: vec![0.0; players],
                reward: step.reward,
            };
            team.split_observation(step.observation, &mut moment.observations);
            team.split_action(step.action, &mut moment.actions);
            moment
        };
        self.demonstrations[self.rng.random_range(0..self.demonstrations.len())]
            .iter()
            .map(moment)
            .collect()
    }

    /// What the critic reads at each step of `episodes`.
    fn states(&self, episodes: &[Episode]) -> Tensor<2> {
        let states = self.actor.team.joint().states();
        let width = states + usize::from(self.config.critic_time) * self.horizon;
        let mut rows = vec![0.0; episodes.len() * self.horizon * width];
        for (row, (time, moment)) in rows
            .chunks_mut(width)
            .zip(episodes.iter().flat_map(|episode| episode.iter().enumerate()))
        {
            row[moment.state] = 1.0;
            row.get_mut(states + time).into_iter().for_each(|clock| *clock = 1.0);
        }
        matrix(rows, width, &self.actor.inputs.device)
    }

    /// One update of Table 1. The first `own` episodes are the policy's, and the others demonstrations.
    fn update(&mut self, episodes: &[Episode], own: usize, metrics: &mut Metrics) -> Result<()> {
        let (discount, lambda) =
            (self.actor.team.joint().discount() as f32, self.config.gae_lambda as f32);
        let estimates = values(&self.critic.forward(self.states(episodes)));
        let gains: Vec<f32> = (episodes.iter().zip(estimates.chunks(self.horizon)))
            .flat_map(|(episode, estimates)| {
                let steps: Vec<_> = episode
                    .iter()
                    .map(|moment| Step { reward: moment.reward, ..Step::default() })
                    .collect();
                // The horizon is part of the task, so nothing follows it.
                advantages(&steps, estimates, &[&estimates[1..], &[0.0]].concat(), discount, lambda)
            })
            .collect();
        let rate = self.config.learning_rate.at(self.progress());
        if own > 0 {
            // An advantage plus its value is the λ-return (Equation 3).
            let returns = gains
                .iter()
                .zip(&estimates)
                .take(own * self.horizon)
                .map(|(gain, estimate)| gain + estimate);
            let returns = column(returns, &self.actor.inputs.device);
            let (gradients, loss) = Gradients::of(&self.critic, |critic| {
                let loss = losses::mean_squared_error(
                    critic.forward(self.states(&episodes[..own])),
                    returns,
                );
                (loss.clone(), scalar(&loss))
            });
            metrics.record("loss/value", loss);
            self.adams[1].step(&mut self.critic, &gradients, rate)?;
        }
        let (mut rows, mut taken, mut weights) = (Rows::default(), Vec::new(), Vec::new());
        for (episode, gains) in episodes.iter().zip(gains.chunks(self.horizon)) {
            for player in 0..self.actor.players() {
                for (time, moment) in episode.iter().enumerate() {
                    let previous =
                        time.checked_sub(1).map(|before| episode[before].actions[player]);
                    self.actor.push(player, moment.observations[player], previous, &mut rows);
                    self.actor.inputs.actions.push(&moment.actions[player..=player], &mut taken);
                }
                weights.extend(gains.iter().map(|gain| gain / estimates.len() as f32));
            }
        }
        let (layout, device) = (&self.actor.inputs.actions, &self.actor.inputs.device);
        let (taken, weights) = (matrix(taken, layout.width(), device), column(weights, device));
        let (gradients, entropy) = Gradients::of(&self.actor.network, |network| {
            let (distribution, _) =
                self.actor.unroll(network, rows, episodes.len() * self.actor.players(), None);
            let entropy = distribution.entropy().mean();
            // Equation 5.
            (
                losses::negative_log_likelihood(&distribution, taken, weights)
                    - entropy.clone() * self.config.entropy_weight.at(self.progress()),
                scalar(&entropy),
            )
        });
        metrics.record("train/entropy", entropy);
        metrics.record("train/demonstration_share", 1.0 - own as f64 / episodes.len() as f64);
        self.updates += 1;
        self.adams[0].step(&mut self.actor.network, &gradients, rate).map(drop)
    }
}

impl Agent for DemoMarl {
    fn policy(&self) -> &dyn Policy {
        &self.actor
    }

    fn explore(
        &mut self,
        seen: &Observations,
        memory: &mut Memory,
        actions: &mut [f32],
    ) -> Result<()> {
        self.actor.act(seen, memory, ActionChoice::Sample, &mut self.rng, actions)
    }

    fn learn(&mut self, step: &Transitions, _: &Memory, metrics: &mut Metrics) -> Result<()> {
        for (slot, episode) in self.running.iter_mut().enumerate() {
            let (observations, actions) =
                (step.before.observation(slot).into(), step.after.previous_action(slot).into());
            episode.push(Moment {
                state: step.states[slot],
                observations,
                actions,
                reward: step.steps[slot].reward,
            });
        }
        if self.running[0].len() < self.horizon {
            return Ok(());
        }
        let mut episodes: Vec<_> = self.running.iter_mut().map(std::mem::take).collect();
        let share = if self.demonstrations.is_empty() {
            0.0
        } else {
            self.config.demonstration_decay.powf(self.updates as f64)
        };
        let own = episodes.iter().filter(|_| !self.rng.random_bool(share)).count();
        episodes[own..].fill_with(|| self.demonstration());
        self.update(&episodes, own, metrics)
    }

    fn keep_policy(&mut self, archive: &mut Archive) -> Result<()> {
        archive.module("actor", &mut self.actor.network)
    }

    fn keep_training(&mut self, archive: &mut Archive) -> Result<()> {
        archive.module("critic", &mut self.critic)?;
        self.adams.iter_mut().try_for_each(|adam| adam.keep(archive))?;
        archive.value("running", &mut self.running)?;
        archive.value("updates", &mut self.updates)?;
        archive.value("rng", &mut self.rng)
    }
}
