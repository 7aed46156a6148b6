use std::collections::BTreeMap;

use burn::tensor::Device;
use halflight_envs::{EnvConfig, EnvSpec, Lineup, Space, Starts};

use super::{encoder::Composition, *};
use crate::{
    agent::Settings,
    nn::{ops::tests::assert_close, scalar},
};

fn belief(spec: &EnvSpec, settings: &str) -> Belief {
    let budget = &crate::agent::MemoryBudget::unlimited();
    let setup = Setup::plain(spec, budget, 1, 1);
    let config = Settings::new(settings.parse().unwrap())
        .resolve(BeliefConfig::defaults(spec), |config| config.resolve(&setup));
    Belief::new(config.unwrap(), &setup).unwrap()
}

/// Random walks from random starts, through the goals in turn.
fn walks(count: usize, seed: u64) -> Vec<Trial> {
    let (mut envs, mut rng) = (EnvConfig::new("gridworld").build(1, 0).unwrap(), rng::seeded(seed));
    let usual = envs.spec().trials.as_ref().unwrap().training();
    envs.line_up(Lineup { starts: Starts::Uniform, ..usual }, seed).unwrap();
    let walk = |_| {
        let (mut trial, mut action) = (Trial::default(), [0.0]);
        for _ in 0..60 {
            envs.spec().actions.sample(&mut rng, &mut action);
            trial.push(Transition::of(envs.step(&action).unwrap(), 0));
        }
        trial
    };
    (0..count).map(walk).collect()
}

fn grid() -> EnvSpec {
    EnvConfig::new("gridworld").spec().unwrap()
}

#[test]
fn the_map_approaches_the_exact_posterior() {
    let settings = "memory.previous_action = false\nlearning_rate = [6e-3, 1e-4]";
    let (mut belief, mut rng) = (belief(&grid(), settings), rng::seeded(0));
    let (mut stored, updates) = (TrialBuffer::new(4200), 1500);
    for trial in walks(4200, 0) {
        belief.observe(&trial);
        stored.push(trial);
    }
    for update in 0..updates {
        let (trials, progress) =
            (stored.draw(16, &mut rng), f64::from(update) / f64::from(updates));
        belief.update(&trials, progress, &mut rng, &mut Metrics::default()).unwrap();
    }

    let (cells, times) = (belief.probes.as_ref().unwrap(), Vec::from_iter(0..=60));
    let is_candidate = |cell: &Vec<f32>| f32::from(cell[0].max(cell[1]) > 1.0);
    let normalised =
        |of: &[f32]| Vec::from_iter(of.iter().map(|value| value / of.iter().sum::<f32>()));
    let (mut distances, mut right) = (Vec::new(), Vec::new());
    for trial in walks(210, 1) {
        let mut possible: Vec<_> = cells.observations.iter().map(is_candidate).collect();
        let mut goal = None;
        for (time, rewards) in belief.map(cells, &trial, &times).chunks(25).enumerate() {
            let chance = |(reward, cell): (&f32, _)| (reward + 0.1).max(0.0) * is_candidate(cell);
            let map =
                normalised(&Vec::from_iter(rewards.iter().zip(&cells.observations).map(chance)));
            let gaps =
                map.iter().zip(normalised(&possible)).map(|(one, other)| (one - other).abs());
            distances.push(gaps.sum::<f32>() / 2.0);
            right.extend(goal.map(|goal: usize| f32::from(map.iter().all(|&of| of <= map[goal]))));
            let Some(step) = trial.steps().nth(time) else { break };
            let (cell, paid) = (cells.nearest(step.arrival), step.reward > 0.0);
            (0..25).filter(|&of| (of == cell) != paid).for_each(|of| possible[of] = 0.0);
            goal = goal.or(paid.then_some(cell));
        }
    }
    let [distance, right] = [distances, right].map(|of| of.iter().sum::<f32>() / of.len() as f32);
    println!(
        "total variation {distance:.3}; the top cell is the goal in {right:.3} of the steps after a hit"
    );
    assert!(distance <= 0.2 && right >= 0.95, "{distance}, {right}");
}

#[test]
fn a_belief_ignores_later_steps_and_where_gradients_are_cut() {
    let (belief, trials) = (belief(&grid(), ""), walks(2, 0));
    let edited: Trial = trials[0].steps().take(20).chain(trials[1].steps().skip(20)).collect();
    let at = |trial, time| belief.infer(belief.recall(trial, [time]), &mut rng::seeded(0));
    assert_eq!(at(&trials[0], 20), at(&edited, 20));
    assert_ne!(at(&trials[0], 21), at(&edited, 21));

    let short: Trial = trials[1].steps().take(9).collect();
    let [whole, cut] = [0, 7].map(|cut| {
        let found = belief.network.encoder.unroll(&[&short, &edited], cut, &belief.inputs);
        values(&select_rows(found.all, &found.rows.concat()))
    });
    assert_close(&whole, &cut, "the memory's outputs");
}

#[test]
fn the_explained_share_sets_the_error_against_the_variance_in_the_same_unit() {
    let (mut belief, trials) =
        (belief(&grid(), "decoder = { kind = 'step', reward_unit = 4 }"), walks(21, 0));
    let mut metrics = Metrics::default();
    belief.update(&Vec::from_iter(&trials), 0.0, &mut rng::seeded(0), &mut metrics).unwrap();
    let paid = trials.iter().flat_map(Trial::steps).filter(|step| step.reward > 0.0).count();
    let (share, logged) = (paid as f64 / (21.0 * 60.0), BTreeMap::from_iter(metrics.take()));
    let variance = 1.1 * 1.1 * share * (1.0 - share);
    let expected = 1.0 - 16.0 * logged["belief/reward"] / variance;
    assert!((logged["belief/reward_explained"] / expected - 1.0).abs() < 1e-3, "{logged:?}");
}

#[test]
fn the_mixture_terms_have_their_closed_forms() {
    let of = |weights: Vec<f32>| {
        let drawn = matrix(weights, 10, &Device::flex());
        Composition { log_weights: (drawn.clone() + 1e-30).log(), drawn }
    };
    let one_hot = |hot| of((1..=10).map(|k| f32::from(k == hot)).collect());
    let occupancies = [one_hot(10), one_hot(9), of(vec![0.1; 10])].map(|y| sdvt::occupancy(&y));
    let categoricals = [of(vec![0.1; 10]), one_hot(3)].map(|omega| sdvt::categorical(&omega));
    let expected = [10f64.ln(), 0.8471, 0.3642, 0.0, 10f64.ln()];
    for (found, expected) in occupancies.iter().chain(&categoricals).map(scalar).zip(expected) {
        assert!((found - expected).abs() < 1e-4, "{found}, not {expected}");
    }
}

#[test]
fn the_networks_have_the_sizes_in_table_11_of_sdvt() {
    let spec = EnvSpec::new(Space::unbounded(40), Space::vector(&[-1.0; 4], &[1.0; 4]));
    let sizes = |dispersion: &str| {
        let settings = format!(
            "mixture = true\nhidden = [512, 512]\nmemory.size = 256\ndispersion = {dispersion}\n\
             decoder = {{ hidden = [64, 64, 32], transition_weight = 1000 }}"
        );
        let network = belief(&spec, &settings).network;
        [network.encoder.num_params(), network.num_params() - network.encoder.num_params()]
    };
    assert_eq!(sizes("{ hidden = [256, 256] }"), [1_047_455, 174_821]);
    assert_eq!(sizes("false"), [1_047_455, 25_637]);
}
