use halflight_envs::{
    EnvBatch, EnvConfig, EnvSpec, Space,
    rng::{Rng, seeded, stream},
    state,
};
use halflight_solvers::{
    Epsilon, Matrix,
    hmm::{
        Emission, Hmm,
        q::{BeliefPolicy, Experience, HmmQ, HmmQConfig, Start, Variant},
    },
    tabular::{QConfig, QLearner},
};
use rand::RngExt;
use rayon::prelude::*;

use crate::{
    assert_close, assert_refused, distance, matrix,
    tabular::revealed,
    tasks::{self, PRINTED, four_state, one_step, reward_per_step},
};

const UNENDING: Option<u32> = Some(u32::MAX);

fn paper_config(variant: Variant, start: Start) -> HmmQConfig {
    let behaviour = Some(matrix(&[[0.6, 0.4], [0.3, 0.7]]));
    HmmQConfig { variant, start, behaviour, ..HmmQConfig::default() }
}

fn train(learner: &mut HmmQ, batch: &mut EnvBatch, steps: usize, rng: &mut Rng) {
    let mut actions = vec![0.0; batch.slots()];
    for _ in 0..steps / batch.slots() {
        learner.explore(batch.observations(), rng, &mut actions).unwrap();
        learner.learn(batch.step(&actions).unwrap()).unwrap();
    }
}

fn true_model(task: &EnvConfig) -> Hmm {
    let model = task.spec().unwrap().model.unwrap();
    let row = |a, s| (0..4).map(|to| model.transition(a, s).probability(to)).collect();
    let transitions = (0..2).map(|a| (0..4).map(|s| row(a, s)).collect()).collect();
    let seen = |s| (0..2).map(|y| model.observation(0, s).probability(y)).collect();
    let means = (0..2).map(|a| model.rewards(a).to_vec()).collect();
    let emissions = vec![
        Emission::Categorical { probabilities: (0..4).map(seen).collect() },
        Emission::Reward { means, sigma: 1.0 },
    ];
    Hmm::with_actions(vec![0.25; 4], transitions, emissions).unwrap()
}

fn emissions(model: &Hmm) -> (&Matrix, &Matrix, f64) {
    let [Emission::Categorical { probabilities }, Emission::Reward { means, sigma }] =
        model.emissions()
    else {
        panic!("not HMM-Q's emissions");
    };
    (probabilities, means, *sigma)
}

/// How a run of 200,000 steps ended, under the naming of states that best matches the true model.
#[derive(Debug)]
struct Outcome {
    values: Vec<f64>,
    reward_error: f64,
    observation_error: f64,
    transition_error: f64,
    sigma: f64,
    earns: f64,
}

fn run(rewards: &str, time_limit: Option<u32>, config: &HmmQConfig, seed: u64) -> Outcome {
    let task = four_state(rewards, time_limit);
    let (truth, mut batch) = (true_model(&task), task.build(1, seed).unwrap());
    let (mut learner, rng) =
        (HmmQ::new(config, batch.spec(), 1, seed).unwrap(), &mut stream(seed, "act"));
    if config.start == Start::Random {
        // Random logits, and rewards at the truth plus standard normal noise.
        let (random, mut means) = (learner.model(), emissions(&truth).1.clone());
        means
            .iter_mut()
            .flatten()
            .for_each(|r| *r += rng.sample::<f64, _>(rand_distr::StandardNormal));
        let parts = vec![random.emissions()[0].clone(), Emission::Reward { means, sigma: 2.0 }];
        let logits = HmmQ::new(
            &paper_config(Variant::ActionConditioned, Start::Random),
            batch.spec(),
            1,
            seed,
        );
        let transition = logits.unwrap().model().transition(0).clone();
        learner =
            learner.starting_from(&Hmm::new(vec![0.25; 4], transition, parts).unwrap()).unwrap();
    }
    train(&mut learner, &mut batch, 200_000, rng);
    let (model, earns) =
        (learner.model(), reward_per_step(&learner.policy(), &four_state(rewards, UNENDING)));
    let outcome = |order: [usize; 4]| {
        let rows = |matrix: &Matrix| order.map(|s| matrix[s].clone()).to_vec();
        let columns = |matrix: &Matrix| {
            matrix.iter().flat_map(|row| order.map(|s| row[s])).collect::<Vec<_>>()
        };
        let transitions =
            |a| distance(&columns(&rows(model.transition(a))), &truth.transition(a).concat());
        Outcome {
            values: rows(learner.values()).concat(),
            reward_error: distance(&columns(emissions(&model).1), &emissions(&truth).1.concat()),
            observation_error: distance(
                &rows(emissions(&model).0).concat(),
                &emissions(&truth).0.concat(),
            ),
            transition_error: transitions(0).max(transitions(1)),
            sigma: emissions(&model).2,
            earns,
        }
    };
    let orders = (0..256).map(|code| [0, 2, 4, 6].map(|shift| code >> shift & 3));
    let outcomes = orders.filter(|order| (0..4).all(|state| order.contains(&state))).map(outcome);
    let mismatch = |of: &Outcome| of.reward_error + 10.0 * of.transition_error;
    outcomes.min_by(|a, b| mismatch(a).total_cmp(&mismatch(b))).unwrap()
}

fn ten_seeds(rewards: &str, time_limit: Option<u32>, config: &HmmQConfig) -> Vec<Outcome> {
    (0..10).into_par_iter().map(|seed| run(rewards, time_limit, config, seed)).collect()
}

fn median<T>(name: &str, items: &[T], of: impl Fn(&T) -> f64) -> f64 {
    let mut values: Vec<f64> = items.iter().map(of).collect();
    values.sort_by(f64::total_cmp);
    let median = (values[4] + values[5]) / 2.0;
    println!("{name}: median {median:.3} of {values:.3?}");
    median
}

#[test]
fn the_papers_variant_reproduces_its_tables() {
    let outcomes = ten_seeds("reported", UNENDING, &paper_config(Variant::Paper, Start::Random));
    let papers = [106.0, 111.2, 105.9, 111.7, 99.1, 105.4, 133.0, 98.1];
    assert!(median("reported, paper: Q error", &outcomes, |o| distance(&o.values, &papers)) < 5.0);
    assert_close(&[median("reported, paper: sigma", &outcomes, |o| o.sigma)], &[1.0], 0.2);

    let full_state = |seed| {
        let mut batch = revealed(four_state("reported", UNENDING)).build(1, seed).unwrap();
        let config = QConfig {
            learning_rate_power: 0.4,
            epsilon: Epsilon::constant(1.0),
            ..QConfig::default()
        };
        let mut learner = QLearner::new(&config, batch.spec()).unwrap();
        tasks::train(&mut learner, &mut batch, 200_000, seed);
        (0..4).flat_map(|state| learner.values(state).to_vec()).collect()
    };
    let tables: Vec<Vec<f64>> = (0..10).map(full_state).collect();
    let papers = [107.4, 114.7, 103.4, 107.6, 99.3, 102.4, 133.8, 98.0];
    assert!(median("reported, full state: Q error", &tables, |q| distance(q, &papers)) < 5.0);
}

#[test]
fn the_papers_variant_finds_the_rewards_and_observations() {
    let outcomes = ten_seeds("printed", UNENDING, &paper_config(Variant::Paper, Start::Random));
    assert!(median("printed, paper: R error", &outcomes, |o| o.reward_error) < 0.3);
    assert!(median("printed, paper: O error", &outcomes, |o| o.observation_error) < 0.04);
    assert!(median("printed, paper: reward", &outcomes, |o| o.earns) >= 6.0);
}

#[test]
fn from_a_cold_start_it_finds_the_model_and_beats_every_memoryless_policy() {
    let outcomes =
        ten_seeds("printed", UNENDING, &paper_config(Variant::ActionConditioned, Start::Em));
    median("cold: reward", &outcomes, |o| o.earns);
    median("cold: Q error", &outcomes, |o| distance(&o.values, &PRINTED));
    median("cold: O error", &outcomes, |o| o.observation_error);
    assert!(median("cold: T error", &outcomes, |o| o.transition_error) <= 0.15);
    let good = |o: &&Outcome| {
        distance(&o.values, &PRINTED) < 8.0 && o.observation_error < 0.02 && o.earns >= 6.6
    };
    assert!(outcomes.iter().filter(good).count() >= 8, "{outcomes:#?}");
}

#[test]
fn default_settings_earn_as_much_under_the_default_time_limit() {
    let outcomes = ten_seeds("printed", None, &HmmQConfig::default());
    median("defaults: reward", &outcomes, |o| o.earns);
    assert!(outcomes.iter().filter(|o| o.earns >= 6.6).count() >= 8, "{outcomes:#?}");
}

#[test]
fn the_policy_of_the_true_model_earns_its_known_reward() {
    let task = four_state("printed", UNENDING);
    let values = PRINTED.chunks(2).map(<[f64]>::to_vec).collect();
    let policy = BeliefPolicy::new(&true_model(&task), values, &task.spec().unwrap()).unwrap();
    let earns = reward_per_step(&policy, &task);
    println!("true model: {earns:.3}");
    assert_close(&[earns], &[6.87], 0.2);
}

#[test]
fn with_certain_states_it_is_ordinary_q_learning() {
    let seen = Emission::Categorical { probabilities: matrix(&[[1.0, 0.0], [0.0, 1.0]]) };
    let reward = Emission::Reward { means: vec![vec![0.0; 2]; 2], sigma: 100.0 };
    let model = Hmm::new(vec![0.5; 2], vec![vec![0.5; 2]; 2], vec![seen, reward]).unwrap();
    let spec = EnvSpec::new(Space::Discrete(2), Space::Discrete(2));
    for variant in [Variant::Paper, Variant::ActionConditioned] {
        let (logit_limit, std_range, average) = (30.0, [100.0; 2], Some(false));
        let config = HmmQConfig {
            states: 2,
            variant,
            logit_limit,
            std_range,
            average,
            ..HmmQConfig::default()
        };
        let mut learner = HmmQ::new(&config, &spec, 1, 0).unwrap().starting_from(&model).unwrap();
        let (rng, mut q, mut last) = (&mut seeded(3), [[0.0_f64; 2]; 2], None);
        for n in 1..=500 {
            let (state, action, reward) =
                (rng.random_range(0..2), rng.random_range(0..2), rng.random());
            learner.observe(0, Experience::new(state, action, reward)).unwrap();
            if let Some((s, a, r)) = last.replace((state, action, reward)) {
                let target = r + 0.99 * q[state][0].max(q[state][1]);
                q[s][a] += f64::from(n).powf(-0.4) * (target - q[s][a]);
            }
            assert_close(&learner.values().concat(), &q.concat(), 1e-12);
        }
    }
}

#[test]
fn it_learns_to_listen_in_the_episodic_tiger() {
    let task = EnvConfig::new("tiger-episodic");
    let (mut batch, config) = (task.build(4, 0).unwrap(), HmmQConfig::default());
    let mut learner = HmmQ::new(&config, batch.spec(), 4, 0).unwrap();
    train(&mut learner, &mut batch, 100_000, &mut seeded(0));
    let earns = reward_per_step(&learner.policy(), &task);
    println!("episodic tiger: {earns:.3}");
    // Listening for ever earns -1, and opening after one hear or none earns less.
    assert!(earns > 0.5, "{earns}");
}

#[test]
fn only_termination_zeroes_the_value_and_masks_hold() {
    for (terminates, expected) in [(true, -1.0), (false, -2.0)] {
        let config =
            HmmQConfig { states: 1, discount: Some(0.5), em_steps: 10, ..HmmQConfig::default() };
        let mut batch = one_step(terminates);
        let mut learner = HmmQ::new(&config, batch.spec(), 1, 0).unwrap();
        train(&mut learner, &mut batch, 2000, &mut seeded(0));
        assert_close(&learner.values()[0], &[0.0, expected], 1e-9);
    }
}

#[test]
fn a_learner_restored_in_any_phase_continues_exactly() {
    let config =
        HmmQConfig { em_steps: 300, em_restarts: 4, ..paper_config(Variant::Paper, Start::Em) };
    let [unbroken, resumed] = [false, true].map(|interrupted| {
        let mut batch = four_state("printed", Some(70)).build(2, 0).unwrap();
        let (mut learner, rng) = (HmmQ::new(&config, batch.spec(), 2, 0).unwrap(), &mut seeded(0));
        for _ in 0..4 {
            train(&mut learner, &mut batch, 200, rng);
            if interrupted {
                learner = state::decode(&state::encode(&learner).unwrap()).unwrap();
            }
        }
        learner
    });
    assert!(unbroken == resumed && unbroken.log_likelihood().unwrap().is_finite());
}

#[test]
fn settings_and_steps_that_do_not_fit_are_refused() {
    let spec = four_state("printed", None).spec().unwrap();
    let build = |json| HmmQ::new(&serde_json::from_str(json).unwrap(), &spec, 1, 0);
    assert_refused(build(r#"{"states": 1000}"#), &["lower `states`"]);
    assert_refused(build(r#"{"behaviour": [[1, 0], [0.5, 0.5]]}"#), &["behaviour[0]"]);
    assert_refused(build(r#"{"std_range": [3, 1]}"#), &["std_range"]);
    assert_refused(build("{}").unwrap().observe(0, Experience::new(2, 0, 0.0)), &["does not fit"]);
    assert_refused(four_state("prnted", None).spec(), &["env.args.rewards", "printed"]);
}
