//! The solvers, against closed forms, brute force and simulation.

#[macro_use]
#[path = "../common/mod.rs"]
mod common;

mod bounds;
mod corpus;
mod limits;
mod pbvi;
mod policies;
mod teams;

use std::{ops::ControlFlow, sync::Arc};

use halflight_envs::{
    ActionChoice, Env, EnvBatch, EnvConfig, Memory, Policy,
    model::{ModelEnv, Pomdp, PomdpBuilder, Row},
    rng::{self, Rng},
};
use halflight_solvers::planning::{Solution, SolveConfig, Solver, solve};
use rand::RngExt;

fn built_in(id: &str) -> Arc<Pomdp> {
    built_in_with(id, "")
}

fn built_in_with(id: &str, args: &str) -> Arc<Pomdp> {
    let mut config = EnvConfig::new(id);
    config.args = args.parse().unwrap();
    config.build(1, 0).unwrap().spec().model.clone().unwrap()
}

fn using(solver: Solver) -> SolveConfig {
    with!(SolveConfig::default(), solver = solver)
}

fn solved(model: &Arc<Pomdp>, config: &SolveConfig) -> Solution {
    solve(model, config, |_| ControlFlow::Continue(())).unwrap()
}

/// A small sparse model. Some have a terminal state, and some a first observation.
fn random_model(seed: u64, discount: f64) -> Arc<Pomdp> {
    let rng = &mut rng::seeded(seed);
    let (states, actions) = (rng.random_range(2..7), rng.random_range(2..4));
    let observations = rng.random_range(1..4);
    let terminal = rng.random_bool(0.4).then_some(0);
    let fill = |row: &mut Row, width: usize, rng: &mut Rng| {
        let weights: Vec<f64> = (0..rng.random_range(1..4)).map(|_| rng.random()).collect();
        for weight in &weights {
            row.add(rng.random_range(0..width), weight / weights.iter().sum::<f64>());
        }
    };
    let mut builder = PomdpBuilder::new(states, actions, observations, discount).unwrap();
    if rng.random_bool(0.3) {
        builder = builder.first_observations(|_, row| fill(row, observations, rng)).unwrap();
    }
    let model = builder
        .start(|row| fill(row, states, rng))
        .unwrap()
        .transitions(|_, state, row| match terminal == Some(state) {
            true => row.add(state, 1.0),
            false => fill(row, states, rng),
        })
        .unwrap()
        .observations(|_, _, row| fill(row, observations, rng))
        .unwrap()
        .transition_rewards(|_, state, _| match terminal == Some(state) {
            true => 0.0,
            false => rng.random_range(-1.0..1.0),
        });
    Arc::new(model.unwrap())
}

/// The mean discounted return of `episodes` episodes of at most `steps`, and its standard error.
fn simulate(model: &Arc<Pomdp>, policy: &dyn Policy, episodes: u64, steps: usize) -> (f64, f64) {
    let env: Box<dyn Env> = Box::new(ModelEnv::new(Arc::clone(model)));
    let mut batch = EnvBatch::from_envs(vec![env], 0).unwrap();
    let mut rng = rng::seeded(1);
    let mut episode = |seed| {
        batch.restart(seed).unwrap();
        let (mut memory, mut action) = (Memory::new(1, policy.memory_width()), [0.0]);
        let (mut total, mut weight) = (0.0, 1.0);
        for _ in 0..steps {
            let seen = batch.observations();
            policy.act(seen, &mut memory, ActionChoice::Greedy, &mut rng, &mut action).unwrap();
            let step = batch.step(&action).unwrap().steps[0];
            (total, weight) = (total + weight * step.reward, weight * model.discount());
            if step.ended() {
                break;
            }
        }
        total
    };
    let returns: Vec<f64> = (0..episodes).map(&mut episode).collect();
    let count = episodes as f64;
    let mean = returns.iter().sum::<f64>() / count;
    let variance = returns.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (count - 1.0);
    (mean, (variance / count).sqrt())
}

/// Checks that the solution's policy earns what its bounds say, within 4 standard errors and the
/// tail that is cut from the episodes.
fn assert_earns_its_bounds(name: &str, model: &Arc<Pomdp>, solution: Solution, episodes: u64) {
    let Solution { lower, upper, plan, .. } = solution;
    let (discount, (least, greatest)) = (model.discount(), model.reward_range());
    let (steps, tail) = plan.horizon().map(|steps| (steps, 0.0)).unwrap_or_else(|| {
        let steps = 1e-4_f64.log(discount).ceil();
        (steps as usize, discount.powf(steps) * greatest.max(-least) / (1.0 - discount))
    });
    let (mean, error) = simulate(model, &plan.policy(model).unwrap(), episodes, steps);
    let slack = 4.0 * error + tail + 1e-9;
    assert!(
        lower - slack <= mean && mean <= upper + slack,
        "{name}: earned {mean} ± {error}, with bounds {lower} and {upper}"
    );
}
