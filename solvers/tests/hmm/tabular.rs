use std::sync::Arc;

use halflight_envs::{
    Env, EnvBatch, EnvConfig, EnvSpec, Space,
    model::{ModelEnv, Pomdp, PomdpBuilder},
    state,
    wrappers::Wrapper,
};
use halflight_solvers::{
    Epsilon,
    tabular::{Bound, FiniteMemory, Limit, MemoryConfig, QConfig, QLearner},
};

use crate::{
    assert_close, assert_refused,
    tasks::{PRINTED, REPORTED, four_state, one_step, reward_per_step, train, unending},
};

/// Left hears minus right hears, clipped to ±2 and zeroed on opening, plus 2.
fn tiger_counter() -> MemoryConfig {
    let next =
        |z: usize| [(z + 1).min(4), z.saturating_sub(1), z].map(|heard| vec![heard, 2, 2]).to_vec();
    MemoryConfig::Table { first: vec![2; 3], next: (0..5).map(next).collect() }
}

fn limit_of(
    spec: &EnvSpec,
    memory: &MemoryConfig,
    exploration: &[Vec<f64>],
    discount: f64,
) -> Limit {
    let memory = FiniteMemory::new(memory, spec).unwrap();
    Limit::solve(spec.model.as_ref().unwrap(), &memory, exploration, discount).unwrap()
}

pub fn revealed(mut task: EnvConfig) -> EnvConfig {
    task.wrappers.push(Wrapper::TrueState {});
    task
}

#[test]
fn learning_with_the_papers_step_size_approaches_the_limit_of_theorem_2() {
    let uniform = vec![
        (2, [-0.124, -45.062, -45.062]),
        (3, [1.752, -83.631, -6.493]),
        (4, [2.242, -97.549, 7.425]),
    ];
    for (law, expected) in
        [(vec![1.0 / 3.0; 3], uniform), (vec![0.8, 0.1, 0.1], vec![(4, [3.038, -98.862, 9.111])])]
    {
        let mut batch = unending("tiger").build(8, 0).unwrap();
        let limit = limit_of(batch.spec(), &tiger_counter(), std::slice::from_ref(&law), 0.5);
        for (memory, values) in expected {
            assert_close(limit.values(memory).unwrap(), &values, 1e-3);
        }
        let config = QConfig {
            memory: tiger_counter(),
            discount: Some(0.5),
            learning_rate_power: 1.0,
            learning_rate_delay: 1.0,
            epsilon: Epsilon::constant(1.0),
            behaviour: Some(law),
            ..QConfig::default()
        };
        let mut learner = QLearner::new(&config, batch.spec()).unwrap();
        train(&mut learner, &mut batch, 10_000_000, 0);
        let errors = (0..5).map(|z| crate::distance(learner.values(z), limit.values(z).unwrap()));
        let worst = errors.fold(0.0, f64::max);
        println!("largest distance from the limit: {worst:.3}");
        assert!(worst < 0.5);
    }
}

#[test]
fn the_limit_covers_windows_and_episodes_that_end() {
    let (memory, task) = (MemoryConfig::FrameStack { window: 2 }, unending("tiger-episodic"));
    let mut batch = task.build(8, 0).unwrap();
    let law = vec![0.6, 0.2, 0.2];
    let limit = limit_of(batch.spec(), &memory, std::slice::from_ref(&law), 0.5);
    let config = QConfig {
        memory,
        discount: Some(0.5),
        learning_rate_power: 1.0,
        learning_rate_delay: 1.0,
        epsilon: Epsilon::constant(1.0),
        behaviour: Some(law),
        ..QConfig::default()
    };
    let mut learner = QLearner::new(&config, batch.spec()).unwrap();
    train(&mut learner, &mut batch, 3_000_000, 0);
    let occurring: Vec<usize> =
        (0..learner.memory().size()).filter(|&z| limit.share(z) > 0.0).collect();
    // The start, one hear of two kinds, and two hears of four.
    assert_eq!(occurring.len(), 7);
    assert_close(&[limit.share(learner.memory().first(2))], &[0.4], 1e-9);
    occurring.iter().for_each(|&z| assert_close(learner.values(z), limit.values(z).unwrap(), 1.0));
}

#[test]
fn on_the_true_state_the_limit_is_optimal_and_the_bound_is_zero() {
    for (rewards, expected) in [("printed", PRINTED), ("reported", REPORTED)] {
        let spec = revealed(four_state(rewards, None)).spec().unwrap();
        let limit = limit_of(&spec, &MemoryConfig::None {}, &[vec![0.5; 2]], 0.95);
        let values: Vec<f64> =
            (0..4).flat_map(|state| limit.values(state).unwrap().to_vec()).collect();
        assert_close(&values, &expected, 1e-3);
        assert!(limit.bound(5).loss < 1e-9);
    }
}

#[test]
fn the_bound_of_theorem_3_matches_its_closed_form_and_holds() {
    // With one memory on Tiger, only rewards are mispredicted: by 110 (b - 1/2) after t equal hears.
    let spec = unending("tiger").spec().unwrap();
    let forgetful = MemoryConfig::Table { first: vec![], next: vec![vec![vec![0; 3]; 3]] };
    let limit = limit_of(&spec, &forgetful, &[vec![1.0 / 3.0; 3]], 0.5);
    let error = |t: i32| 110.0 * (1.0 / (1.0 + (0.15_f64 / 0.85).powi(t)) - 0.5);
    let epsilon: f64 = (0..60).map(|t| 0.5 * 0.5_f64.powi(t) * error(t)).sum();
    let bound = limit.bound(60);
    assert_close(
        &[bound.reward_error, bound.transition_error, bound.loss],
        &[epsilon, 0.0, 4.0 * epsilon],
        1e-9,
    );
    assert_close(&[limit.bound(0).reward_error], &[55.0], 1e-9);

    // A coin that pays its face, turns one step in four, and is seen from the second step on.
    let coin = PomdpBuilder::new(2, 1, 2, 0.5)
        .and_then(|model| {
            model.transitions(|_, state, row| row.add_uniform([state, state, state, 1 - state]))
        })
        .and_then(|model| model.observations(|_, state, row| row.add(state, 1.0)))
        .and_then(|model| model.rewards(|_, state| state as f64));
    let spec = ModelEnv::new(Arc::new(coin.unwrap())).spec();
    let limit = limit_of(&spec, &MemoryConfig::None {}, &[vec![1.0]], 0.5);
    // Only the first, blank memory is unsure, and only the worst single state is mispredicted there.
    assert_close(&[limit.bound(60).loss], &[0.0], 1e-9);
    let Bound { reward_error, transition_error, span, loss, .. } = limit.bound(0);
    assert_close(
        &[reward_error, transition_error, span, loss],
        &[0.5, 0.25, 4.0 / 3.0, 8.0 / 3.0],
        1e-9,
    );
}

#[test]
fn a_limit_that_depends_on_the_run_is_refused() {
    let frozen: Pomdp = PomdpBuilder::new(2, 1, 1, 0.5)
        .and_then(|model| model.transitions(|_, state, row| row.add(state, 1.0)))
        .and_then(|model| model.observations(|_, _, row| row.add(0, 1.0)))
        .and_then(|model| model.rewards(|_, state| 1.0 + state as f64))
        .unwrap();
    let spec = ModelEnv::new(Arc::new(frozen)).spec();
    let memory = FiniteMemory::new(&MemoryConfig::None {}, &spec).unwrap();
    let solve =
        |discount| Limit::solve(spec.model.as_ref().unwrap(), &memory, &[vec![1.0]], discount);
    assert_refused(solve(0.5), &["more than one stationary law"]);
    assert_refused(solve(1.0), &["`discount`"]);
}

#[test]
fn a_window_remembers_exactly_its_last_steps() {
    let spec = EnvSpec::new(Space::MultiDiscrete(vec![3, 1]), Space::Discrete(2));
    let memory = FiniteMemory::new(&MemoryConfig::FrameStack { window: 3 }, &spec).unwrap();
    let mut histories: Vec<(Vec<usize>, usize)> =
        (0..3).map(|y| (vec![y], memory.first(y))).collect();
    let mut window_of = std::collections::HashMap::new();
    while let Some((history, z)) = histories.pop() {
        let window = history[history.len().saturating_sub(5)..].to_vec();
        assert!(z < memory.size() && *window_of.entry(z).or_insert(window.clone()) == window);
        for (a, y) in (0..6).map(|pair| (pair / 3, pair % 3)).filter(|_| history.len() < 9) {
            histories.push(([&history[..], &[a, y]].concat(), memory.next(z, y, a)));
        }
    }
    assert_eq!(window_of.len(), 3 + 18 + 108);
}

#[test]
fn memory_pays_on_the_t_maze() {
    let mut task = EnvConfig::new("t-maze");
    task.args.insert("length".into(), 2.into());
    let [without, with] = [1, 3].map(|length| {
        let mut batch = task.build(4, 0).unwrap();
        let config =
            QConfig { memory: MemoryConfig::FrameStack { window: length }, ..QConfig::default() };
        let mut learner = QLearner::new(&config, batch.spec()).unwrap();
        train(&mut learner, &mut batch, 100_000, 0);
        assert_eq!(state::decode::<QLearner>(&state::encode(&learner).unwrap()).unwrap(), learner);
        reward_per_step(&learner, &task)
    });
    // The goal pays 4 on every third step.
    assert!(with > 1.32 && without < 0.75, "{with} against {without}");
}

#[test]
fn only_termination_zeroes_the_value_and_targets_respect_masks() {
    for (terminates, expected) in [(true, -1.0), (false, -1.0 + 0.5 * 10.0)] {
        let mut batch = one_step(terminates);
        let config = QConfig {
            discount: Some(0.5),
            learning_rate_power: 0.0,
            initial_value: 10.0,
            ..QConfig::default()
        };
        let mut learner = QLearner::new(&config, batch.spec()).unwrap();
        train(&mut learner, &mut batch, 50, 0);
        assert_eq!(learner.values(0), [10.0, expected]);
    }
    // With one memory, the forbidden action's untouched 0 would beat the true value of -2.
    let mut batch: EnvBatch = one_step(false);
    let memory = MemoryConfig::Table { first: vec![], next: vec![vec![vec![0; 2]; 2]] };
    let config =
        QConfig { memory, discount: Some(0.5), learning_rate_power: 0.0, ..QConfig::default() };
    let mut learner = QLearner::new(&config, batch.spec()).unwrap();
    train(&mut learner, &mut batch, 60, 0);
    assert_close(learner.values(0), &[0.0, -2.0], 1e-12);
}

#[test]
fn settings_that_do_not_fit_are_refused_by_key() {
    let spec = unending("tiger").spec().unwrap();
    for (json, cause) in [
        (r#"{"memory": {"kind": "frame-stack", "window": 4000000000}}"#, "more than 16777216"),
        (
            r#"{"memory": {"kind": "table", "next": [[[0, 0, 0], [0, 1, 0], [0, 0, 0]]]}}"#,
            "memory.next[0][1]",
        ),
        (r#"{"behaviour": [0.5, 0.5]}"#, "`behaviour`"),
        (r#"{"learning_rate": 2}"#, "`learning_rate`"),
    ] {
        assert_refused(QLearner::new(&serde_json::from_str(json).unwrap(), &spec), &[cause]);
    }
    assert!(
        serde_json::from_str::<QConfig>(r#"{"memory": {"kind": "none", "length": 2}}"#).is_err()
    );
    let continuous = EnvSpec::new(Space::unbounded(2), Space::Discrete(2));
    assert_refused(QLearner::new(&QConfig::default(), &continuous), &["discrete observations"]);
}
