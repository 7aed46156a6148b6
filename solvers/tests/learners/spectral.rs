use halflight_envs::{
    EnvConfig, Error,
    model::{format_pomdp, parse_pomdp},
    rng,
};
use halflight_solvers::spectral::{
    Hankel, LearnedModel, ModelKind, Operators, Planner, Record, SpectralConfig, SpectralPolicy,
    Symbol,
};
use rand::RngExt;
use serde_json::json;

use crate::{mean_and_error, play, scripted, task};

/// A task and its settings, with the chance of an observation, a reward and a next state as the
/// paper gives them: `(action, state) -> [(observation, reward, chance)], [chance of next]`.
struct Case {
    task: EnvConfig,
    config: SpectralConfig,
    states: usize,
    rule: Box<dyn Fn(usize, usize) -> Effect>,
}

type Effect = (Vec<(usize, f32, f64)>, Vec<f64>);

fn settings(lengths: (usize, usize), rank: f64, full_rank: f64) -> SpectralConfig {
    let mut config = SpectralConfig::default();
    (config.history_length, config.test_length) = lengths;
    (config.rank_threshold, config.full_rank_threshold) = (rank, full_rank);
    config
}

fn spread(states: usize, moves: &[(usize, f64)]) -> Vec<f64> {
    (0..states).map(|state| moves.iter().filter(|to| to.0 == state).map(|to| to.1).sum()).collect()
}

fn tiger() -> Case {
    let rule = |action: usize, state: usize| match action {
        0 => (vec![(state, -1.0, 0.85), (1 - state, -1.0, 0.15)], spread(2, &[(state, 1.0)])),
        _ => (
            [0, 1].map(|seen| (seen, if action - 1 == state { -100.0 } else { 10.0 }, 0.5)).into(),
            vec![0.5; 2],
        ),
    };
    Case {
        task: EnvConfig::new("tiger"),
        config: settings((2, 1), 0.1, 0.1),
        states: 2,
        rule: Box::new(rule),
    }
}

fn sense_float_reset(states: usize) -> Case {
    let rule = move |action: usize, state: usize| {
        let moves = [
            vec![(state, 1.0)],
            vec![(state.max(1) - 1, 0.5), (state.min(states - 2) + 1, 0.5)],
            vec![(0, 1.0)],
        ];
        (
            vec![(usize::from(state == 0 && action != 1), f32::from(state == 1), 1.0)],
            spread(states, &moves[action]),
        )
    };
    let config =
        if states == 3 { settings((3, 2), 0.1, 0.1) } else { settings((4, 3), 0.015, 0.1) };
    Case {
        task: task(json!({"id": "sense-float-reset", "args": {"cells": states}})),
        config,
        states,
        rule: Box::new(rule),
    }
}

fn t_maze() -> Case {
    let rule = |action: usize, state: usize| {
        let (goal, turns) = (state % 2, state >= 2 && action < 2);
        let reward = if turns { [-0.1, 4.0][usize::from(action == goal)] } else { 0.0 };
        let sights = if state >= 2 {
            vec![(2, reward, 1.0)]
        } else {
            vec![(goal, 0.0, 0.95), (1 - goal, 0.0, 0.05)]
        };
        let moves = match action {
            _ if turns => [(0, 0.5), (1, 0.5)],
            0 | 1 => [(state, 1.0), (0, 0.0)],
            _ => [(goal + 2 * usize::from(action == 3), 0.9), (state, 0.1)],
        };
        (sights, spread(4, &moves))
    };
    Case {
        task: EnvConfig::new("restarting-t-maze"),
        config: settings((2, 1), 0.1, 0.01),
        states: 4,
        rule: Box::new(rule),
    }
}

fn hallway(middle: &'static str) -> Case {
    let rule = move |action: usize, state: usize| {
        let left = if action >= 2 {
            0.5
        } else {
            [0.8, if middle == "noisy" { 0.5 } else { [0.8, 0.2][action] }, 0.2][state]
        };
        let moves = match action {
            3 => vec![1.0 / 3.0; 3],
            _ => spread(
                3,
                &[([state.max(1) - 1, state.min(1) + 1, state][action], 0.8), (state, 0.2)],
            ),
        };
        (vec![(0, 0.0, left), (1, 0.0, 1.0 - left)], moves)
    };
    let mut config = settings((3, 2), 1e-3, 0.01);
    (config.reward_symbols, config.ambiguity_reward) = (false, Some(1.0));
    Case {
        task: task(json!({"id": "short-hallway", "args": {"middle": middle}})),
        config,
        states: 3,
        rule: Box::new(rule),
    }
}

impl Case {
    fn built_in(&self) -> Operators {
        Operators::of_model(&self.task.spec().unwrap().model.unwrap(), self.config.reward_symbols)
            .unwrap()
    }

    fn exact(&self, model: ModelKind) -> LearnedModel {
        let mut config = self.config.clone();
        config.model = model;
        let hankel = Hankel::exact(&self.built_in(), &config).unwrap();
        LearnedModel::from_hankel(&hankel, &config, &mut rng::seeded(0)).unwrap()
    }

    fn record(&self, steps: usize, seed: u64) -> Record {
        let (mut envs, rng) =
            (self.task.build(1, seed).unwrap(), &mut rng::stream(seed, "actions"));
        let (mut record, mut action) =
            (Record::new(envs.spec(), 1, self.config.reward_symbols).unwrap(), [0.0]);
        for _ in 0..steps {
            envs.spec().actions.sample(rng, &mut action);
            record.add(envs.step(&action).unwrap()).unwrap();
        }
        record
    }

    /// The paper's model, with its symbols numbered as in `learned`.
    fn truth(&self, learned: &LearnedModel) -> Operators {
        let symbols = learned.operators.symbols();
        Operators::new(
            self.states,
            learned.operators.actions(),
            symbols.into(),
            |action, symbol, state, next| {
                let ((sights, moves), Symbol { observation, reward, .. }) =
                    ((self.rule)(action, state), symbols[symbol]);
                sights
                    .iter()
                    .filter(|of| (of.0, of.1) == (observation, reward))
                    .map(|of| of.2 * moves[next])
                    .sum()
            },
        )
    }

    /// The largest error in T and O, under the best matching of labels.
    fn error(&self, learned: &LearnedModel) -> f64 {
        let truth = LearnedModel::known(self.truth(learned));
        let error = |order: &Vec<usize>| {
            let mut errors = vec![0.0];
            for (action, state) in
                (0..truth.operators.actions()).flat_map(|a| (0..self.states).map(move |s| (a, s)))
            {
                let [found, expected] =
                    [(learned, order[state]), (&truth, state)].map(|(of, s)| {
                        (of.emissions(action)[s].clone(), of.transitions(action)[s].clone())
                    });
                errors.extend(found.0.iter().zip(&expected.0).map(|(a, b)| (a - b).abs()));
                errors.extend(
                    (0..self.states).map(|next| (found.1[order[next]] - expected.1[next]).abs()),
                );
            }
            errors.into_iter().fold(0.0, f64::max)
        };
        let fitting =
            orders(self.states).into_iter().filter(|_| learned.groups.len() == self.states);
        fitting.map(|order| error(&order)).fold(1.0, f64::min)
    }
}

fn orders(count: usize) -> Vec<Vec<usize>> {
    let Some(last) = count.checked_sub(1) else { return vec![vec![]] };
    let inserted = |order: Vec<usize>| {
        (0..count).map(move |at| [&order[..at], &[last], &order[at..]].concat())
    };
    orders(last).into_iter().flat_map(inserted).collect()
}

/// Every string of up to `length` steps.
fn strings(model: &Operators, length: usize) -> Vec<Vec<(usize, usize)>> {
    let Some(shorter) = length.checked_sub(1) else { return vec![vec![]] };
    let pairs =
        || (0..model.actions()).flat_map(|a| (0..model.symbols().len()).map(move |y| (a, y)));
    let longer = strings(model, shorter)
        .into_iter()
        .flat_map(|string| pairs().map(move |pair| [&string[..], &[pair]].concat()));
    longer.chain([vec![]]).collect()
}

#[test]
fn the_exact_hankel_matrix_gives_the_spectrum_and_every_probability() {
    for (case, ratios) in [
        (tiger(), &[1.0, 0.2678][..]),
        (t_maze(), &[1.0, 0.5728, 0.5165, 0.2529]),
        (sense_float_reset(3), &[1.0, 0.3838, 0.1440]),
        (sense_float_reset(4), &[1.0, 0.3991, 0.1673, 0.0246]),
    ] {
        let psr = case.exact(ModelKind::Psr);
        assert_eq!(psr.operators.states(), ratios.len());
        assert!(
            psr.singular_values.iter().zip(ratios).all(|(a, b)| (a - b).abs() < 1e-3),
            "{:?}",
            psr.singular_values
        );
        let truth = case.truth(&psr);
        for string in strings(&truth, 4) {
            assert!((psr.operators.probability(&string) - truth.probability(&string)).abs() < 1e-9);
        }
    }
}

#[test]
fn states_that_look_different_are_recovered_exactly() {
    for case in [tiger(), sense_float_reset(3), hallway("noisy"), hallway("directional")] {
        let error = case.error(&case.exact(ModelKind::Pomdp));
        assert!(error < 1e-6, "{}: {error}", case.task.id);
    }
}

#[test]
fn states_that_look_alike_are_recovered_as_a_group() {
    for (case, groups) in
        [(sense_float_reset(4), [&[0][..], &[1], &[2, 3]]), (t_maze(), [&[0], &[1], &[2, 3]])]
    {
        let learned = case.exact(ModelKind::Pomdp);
        let (truth, all) = (case.truth(&learned), strings(&learned.operators, 3));
        let sum = |masses: Vec<f64>, group: &[usize]| {
            group.iter().map(|&state| masses[state]).sum::<f64>()
        };
        let matches = |found: &[usize], expected| {
            all.iter().all(|of| {
                (sum(learned.operators.forward(of), found) - sum(truth.forward(of), expected)).abs()
                    < 1e-6
            })
        };
        assert_eq!(learned.groups.len(), groups.len(), "{}", case.task.id);
        assert!(
            groups.iter().all(|group| learned.groups.iter().any(|found| matches(found, group)))
        );
        let mut config = case.config.clone();
        config.planner = Planner::Solver;
        assert!(learned.to_pomdp(&config).unwrap_err().to_string().contains("choose `po-uct`"));
    }
}

#[test]
fn the_two_models_of_equation_17_have_one_hankel_matrix() {
    type Square = [[f64; 3]; 3];
    let product = |a: Square, b: Square| -> Square {
        std::array::from_fn(|i| std::array::from_fn(|j| (0..3).map(|k| a[i][k] * b[k][j]).sum()))
    };
    let p = [[1.0, 0.0, 0.0], [0.0, 0.0, 1.0], [0.0, 0.95, 0.05]];
    let inverse = [[1.0, 0.0, 0.0], [0.0, -0.05 / 0.95, 1.0 / 0.95], [0.0, 1.0, 0.0]];
    let (sense, reset) =
        ([[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]], [[1.0, 0.0, 0.0]; 3]);
    let first = [sense, [[0.4, 0.5, 0.1], [0.5, 0.1, 0.4], [0.0, 0.5, 0.5]], reset];
    let second = first.map(|moves| product(product(p, moves), inverse));
    assert!(
        second[1].as_flattened().iter().all(|&chance| chance > -1e-12) && second[1] != first[1]
    );
    let symbols = [0, 1].map(|observation| Symbol { observation, reward: 0.0, restart: false });
    let [first, second] = [first, second].map(|moves| {
        let chance = |a: usize, y, s: usize, t: usize| {
            f64::from(y == usize::from(s == 0 && a != 1)) * moves[a][s][t]
        };
        let model = Operators::new(3, 3, symbols.into(), chance);
        strings(&model, 4).iter().map(|string| model.probability(string)).collect::<Vec<_>>()
    });
    assert!(first.iter().zip(second).all(|(a, b)| (a - b).abs() < 1e-12));
}

#[test]
fn errors_shrink_with_data() {
    for (case, steps, bound) in [
        (tiger(), 100_000, 0.05),
        (tiger(), 1_000_000, 0.02),
        (sense_float_reset(3), 1_000_000, 0.04),
    ] {
        let error = |seed| {
            case.error(
                &LearnedModel::learn(
                    &case.record(steps, seed),
                    &case.config,
                    &mut rng::seeded(seed),
                )
                .unwrap(),
            )
        };
        let mut errors: Vec<f64> = (0..10).map(error).collect();
        errors.sort_by(f64::total_cmp);
        println!(
            "{} after {steps} steps: median error {:.3}",
            case.task.id,
            (errors[4] + errors[5]) / 2.0
        );
        assert!(errors[5] <= bound, "{errors:?}");
    }
}

#[test]
fn em_fits_the_strings_of_a_task() {
    let mut case = tiger();
    case.config.model = ModelKind::Em;
    let learned =
        LearnedModel::learn(&case.record(30_000, 0), &case.config, &mut rng::seeded(0)).unwrap();
    let truth = case.truth(&learned);
    println!("EM on tiger: error {:.3}", case.error(&learned));
    assert!(
        strings(&truth, 3)
            .iter()
            .all(|of| (learned.operators.probability(of) - truth.probability(of)).abs() < 0.02)
    );
}

/// The returns of episodes of 100 steps, planned on `model`.
fn returns(
    case: &Case,
    config: &SpectralConfig,
    model: LearnedModel,
    episodes: usize,
) -> (f64, f64) {
    let mut task = case.task.clone();
    task.time_limit = Some(100);
    let mut envs = task.build(1, 99).unwrap();
    let mut policy = SpectralPolicy::new(config, envs.spec()).unwrap();
    policy.adopt(model).unwrap();
    mean_and_error(
        play(&mut envs, &policy, episodes, |_| {}).iter().map(|episode| episode.total_return),
    )
}

fn learned_models_plan_as_well_as_the_true_one(case: Case) {
    let (record, mut config) = (case.record(1_000_000, 0), case.config.clone());
    let (best, error) = returns(&case, &config, LearnedModel::known(case.built_in()), 100);
    for model in [ModelKind::Pomdp, ModelKind::Psr] {
        config.model = model;
        let (found, own_error) = returns(
            &case,
            &config,
            LearnedModel::learn(&record, &config, &mut rng::seeded(0)).unwrap(),
            100,
        );
        println!(
            "{} {model:?}: {found:.1} ± {own_error:.1}, against {best:.1} ± {error:.1}",
            case.task.id
        );
        assert!((found - best).abs() < 3.0 * error.hypot(own_error));
    }
}

#[test]
fn learned_models_of_tiger_plan_as_well_as_the_true_one() {
    learned_models_plan_as_well_as_the_true_one(tiger());
}

#[test]
fn learned_models_of_sense_float_reset_plan_as_well_as_the_true_one() {
    learned_models_plan_as_well_as_the_true_one(sense_float_reset(3));
}

#[test]
fn a_reward_on_the_ambiguous_state_keeps_the_agent_in_the_middle() {
    let case = hallway("noisy");
    let (learned, mut config) = (case.exact(ModelKind::Pomdp), case.config.clone());
    assert!((learned.emissions(0)[learned.most_ambiguous()][0] - 0.5).abs() < 1e-6);
    // The task pays 1 for each step in the middle, which the agent never reads.
    let by_state = returns(&case, &config, learned.clone(), 20);
    config.ambiguity_reward = None;
    config.observation_rewards =
        Some([1.0, 1.0, 0.0, 0.0].map(|reward| vec![reward, reward, 0.0]).into());
    let by_observation = returns(&case, &config, learned, 20);
    println!("steps in the middle: {by_state:.1?} by state, {by_observation:.1?} by observation");
    assert!(by_state.0 > by_observation.0 + 3.0 * by_state.1.hypot(by_observation.1));
}

#[test]
fn an_exported_model_has_the_strings_of_the_task() {
    for (case, states) in [(tiger(), 2), (sense_float_reset(3), 6)] {
        let learned = case.exact(ModelKind::Pomdp);
        let file =
            parse_pomdp(&format_pomdp(&learned.to_pomdp(&case.config).unwrap()).unwrap()).unwrap();
        let [found, expected] = [&file, &case.task.spec().unwrap().model.unwrap()]
            .map(|of| Operators::of_model(of, false).unwrap());
        assert_eq!(file.states(), states);
        for string in strings(&expected, 3) {
            let place = |y: usize| {
                found.symbols().iter().position(|of| *of == expected.symbols()[y]).unwrap()
            };
            let same: Vec<_> = string.iter().map(|&(a, y)| (a, place(y))).collect();
            assert!((found.probability(&same) - expected.probability(&string)).abs() < 1e-4);
        }
    }
}

#[test]
fn a_task_that_terminates_is_learned_through_its_restarts() {
    let mut case = Case { task: EnvConfig::new("tiger-episodic"), ..tiger() };
    let learned =
        LearnedModel::learn(&case.record(300_000, 0), &case.config, &mut rng::seeded(0)).unwrap();
    (case.config.planner, case.config.discount) = (Planner::Solver, 0.99);
    // The optimum is 5.16, and opening at two net hears earns 3.99.
    let (mean, _) = returns(&case, &case.config, learned, 20_000);
    assert!(mean > 4.8, "{mean}");
}

#[test]
fn each_failure_says_what_to_change() {
    let refusal = |case: &Case, steps, change: fn(&mut SpectralConfig)| {
        let mut config = case.config.clone();
        change(&mut config);
        let learned = LearnedModel::learn(&case.record(steps, 0), &config, &mut rng::seeded(0));
        let Err(Error::Input(message)) = learned else { panic!("it was learned") };
        message
    };
    assert!(refusal(&tiger(), 100, |_| {}).contains("take 27000 or more random steps"));
    let message =
        refusal(&sense_float_reset(3), 100_000, |config| config.full_rank_threshold = 1.0);
    assert!(
        message.contains("no action has full rank")
            && message.contains("singular values: 1.000, 0.3")
    );
    let message = refusal(&hallway("noisy"), 300_000, |config| {
        (config.history_length, config.test_length) = (4, 3)
    });
    assert!(message.contains("too little data"), "{message}");
    let (mut record, rng) = (
        Record::new(&EnvConfig::new("four-state").spec().unwrap(), 1, true).unwrap(),
        &mut rng::seeded(0),
    );
    let mut outcome = Ok(());
    scripted(
        &EnvConfig::new("four-state"),
        300,
        |_, _| rng.random_range(0..2),
        |step| outcome = record.add(step),
    );
    assert!(outcome.unwrap_err().to_string().contains("if its rewards are noisy"));
}
