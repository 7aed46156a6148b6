//! Teams: demonstrations by a central planner, and the exact value of a joint policy.

use std::sync::Arc;

use halflight_envs::{
    ActionChoice, EnvSpec, Memory, Observations, Policy, Result,
    model::{BeliefOracle, StateOracle},
    rng::{self, Rng},
    team::Team,
};
use serde::{Deserialize, Serialize};

/// The most joint histories that [`exact_value`] follows.
const MAX_HISTORIES: usize = 200_000;
/// Those that a policy is asked about at once.
const BATCH: usize = 256;

/// What a central planner is shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Demonstrator {
    /// The true state.
    Mmdp,
    /// The observations of all players.
    Mpomdp,
}

/// One step of a team's episode, in the numbers of its joint model.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct TeamStep {
    /// The true state before it.
    pub state: usize,
    /// What the players had seen last; the model's blank at first.
    pub observation: usize,
    /// What they did.
    pub action: usize,
    /// What they earned.
    pub reward: f64,
}

/// The optimal value that `demonstrator` reaches in `horizon` steps, and `count` of its episodes.
pub fn demonstrate(
    team: &Team,
    demonstrator: Demonstrator,
    horizon: usize,
    count: usize,
    rng: &mut Rng,
) -> Result<(f64, Vec<Vec<TeamStep>>)> {
    let model = team.joint();
    let by_state = StateOracle::new(model, horizon)?;
    let mut by_belief = (demonstrator == Demonstrator::Mpomdp)
        .then(|| BeliefOracle::new(Arc::clone(model), horizon))
        .transpose()?;
    let value = by_belief.as_mut().map_or(Ok(by_state.value()), BeliefOracle::value)?;
    let episode = |_| {
        let (mut state, mut observation) = model.sample_start(rng);
        let mut belief =
            by_belief.as_ref().map(|oracle| oracle.start(observation)).unwrap_or_default();
        let step = |time| {
            let action = by_belief.as_mut().map_or(Ok(by_state.action(time, state)), |oracle| {
                oracle.plan(time, &belief).map(|plan| plan.0)
            })?;
            let (outcome, step) = (
                model.sample_step(action, state, rng),
                TeamStep { state, observation, action, reward: 0.0 },
            );
            (state, observation) = (outcome.state, outcome.observation);
            by_belief
                .iter()
                .for_each(|oracle| belief = oracle.update(&belief, action, observation));
            Ok(TeamStep { reward: outcome.reward, ..step })
        };
        (0..horizon).map(step).collect()
    };
    Ok((value, (0..count).map(episode).collect::<Result<_>>()?))
}

/// Joint observations that can occur, with what the policy made of them.
struct History {
    time: usize,
    /// The chance of this history and of each state that is possible after it.
    masses: Vec<(usize, f64)>,
    observation: usize,
    action: Vec<f32>,
    memory: Arc<[f32]>,
}

/// The expected discounted return of the greedy `policy` in the team's task of `spec`, summed over
/// every joint history. `None` if those are too many, or if the policy is random or reads rewards.
pub fn exact_value(spec: &EnvSpec, policy: &dyn Policy) -> Result<Option<f64>> {
    let (Some(team), Some(horizon), false) = (&spec.team, spec.time_limit, policy.reads_rewards())
    else {
        return Ok(None);
    };
    let (model, players, mut rng) = (team.joint(), team.actions().len(), rng::seeded(0));
    let (masses, memory) =
        (model.start().iter().collect(), vec![0.0; policy.memory_width()].into());
    let mut open = vec![History {
        time: 0,
        masses,
        observation: model.observations(),
        action: Vec::new(),
        memory,
    }];
    let (mut value, mut followed, mut parts) = (0.0, 0, vec![0.0; players]);
    while !open.is_empty() {
        let batch = open.split_off(open.len().saturating_sub(BATCH));
        let (mut seen, mut memory) =
            (Observations::new(spec, batch.len()), Memory::new(batch.len(), policy.memory_width()));
        for (slot, history) in batch.iter().enumerate() {
            team.split_observation(history.observation, &mut parts);
            if history.time == 0 {
                seen.begin(slot, &parts)
            } else {
                seen.follow(slot, (&history.action, 0.0), &parts, None)
            }
            memory.row_mut(slot).copy_from_slice(&history.memory);
        }
        let mut actions = vec![0.0; batch.len() * players];
        policy.act(&seen, &mut memory, ActionChoice::Greedy, &mut rng, &mut actions)?;
        followed += batch.len();
        if followed + open.len() > MAX_HISTORIES || rng != rng::seeded(0) {
            return Ok(None);
        }
        for (slot, (History { time, masses, .. }, action)) in
            batch.into_iter().zip(actions.chunks(players)).enumerate()
        {
            let (joint, memory, mut arrivals) =
                (team.join(action), Arc::from(memory.row(slot)), Vec::new());
            for (state, mass) in masses {
                value += model.discount().powi(time as i32) * mass * model.rewards(joint)[state];
                let outcomes = model.outcomes(joint, state).filter(|_| time + 1 < horizon as usize);
                arrivals.extend(
                    outcomes.map(|(outcome, chance)| {
                        (outcome.observation, outcome.state, mass * chance)
                    }),
                );
            }
            arrivals.sort_by_key(|arrival| (arrival.0, arrival.1));
            open.extend(arrivals.chunk_by(|a, b| a.0 == b.0).map(|same| {
                History {
                    time: time + 1,
                    masses: same
                        .chunk_by(|a, b| a.1 == b.1)
                        .map(|of| (of[0].1, of.iter().map(|arrival| arrival.2).sum()))
                        .collect(),
                    observation: same[0].0,
                    action: action.into(),
                    memory: Arc::clone(&memory),
                }
            }));
        }
    }
    Ok(Some(value))
}
