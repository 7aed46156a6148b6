use std::f64::consts::TAU;

use halflight_envs::rng::{Rng, seeded};
use halflight_solvers::hmm::{Emission, Filter, Hmm, Sequence};
use rand::RngExt;

use crate::{assert_close, assert_refused, matrix};

/// A law in which about a third of the entries are zero.
fn sparse_law(length: usize, rng: &mut Rng) -> Vec<f64> {
    let mut law: Vec<f64> = (0..length).map(|_| (rng.random::<f64>() - 0.33).max(0.0)).collect();
    law[rng.random_range(0..length)] += 0.1;
    let total: f64 = law.iter().sum();
    law.iter().map(|weight| weight / total).collect()
}

/// A model with every kind of emission. A large `spread` makes densities underflow.
fn random_model(states: usize, actions: usize, spread: f64, rng: &mut Rng) -> Hmm {
    let mut laws = |rows, length| (0..rows).map(|_| sparse_law(length, rng)).collect::<Vec<_>>();
    let (start, probabilities) = (laws(1, states).concat(), laws(states, 3));
    let transitions = (0..actions).map(|_| laws(states, states)).collect();
    let mut reals = |n, scale: f64| (0..n).map(|_| scale * rng.random::<f64>()).collect::<Vec<_>>();
    let covariance = |c: f64| matrix(&[[1.0 + c, 0.9 - c], [0.9 - c, 1.0]]);
    let emissions = vec![
        Emission::Categorical { probabilities },
        Emission::gaussian(&reals(states, spread), &reals(states, 2.0)),
        Emission::Poisson { rates: reals(states, 6.0).iter().map(|r| r.floor()).collect() },
        Emission::Reward { means: (0..actions).map(|_| reals(states, 2.0)).collect(), sigma: 0.7 },
        Emission::Gaussian {
            means: (0..states).map(|_| reals(2, 2.0)).collect(),
            covariances: reals(states, 1.0).into_iter().map(covariance).collect(),
        },
    ];
    Hmm::with_actions(start, transitions, emissions).unwrap()
}

/// The density of one step, from the textbook formulas.
fn log_density(model: &Hmm, state: usize, mut row: &[f64], action: usize) -> f64 {
    let normal = |y: f64, mean: f64, variance: f64| match y.is_nan() {
        true => 0.0,
        false => -0.5 * ((y - mean).powi(2) / variance + (TAU * variance).ln()),
    };
    let part = |emission: &Emission| {
        let y = row.split_off(..emission.family().columns()).unwrap();
        match emission {
            Emission::Gaussian { means, covariances } => {
                let (m, c) = (&means[state], &covariances[state]);
                let second = match *y {
                    [first, second] if first.is_nan() => normal(second, m[1], c[1][1]),
                    [first, second] => {
                        let slope = c[0][1] / c[0][0];
                        normal(second, m[1] + slope * (first - m[0]), c[1][1] - slope * c[0][1])
                    }
                    _ => 0.0,
                };
                normal(y[0], m[0], c[0][0]) + second
            }
            _ if y[0].is_nan() => 0.0,
            Emission::Categorical { probabilities } => probabilities[state][y[0] as usize].ln(),
            Emission::Poisson { rates } => {
                (1..=y[0] as u32).map(|k| (rates[state] / f64::from(k)).ln()).sum::<f64>()
                    - rates[state]
            }
            Emission::Reward { means, sigma } => normal(y[0], means[action][state], sigma * sigma),
            other => panic!("{other:?}"),
        }
    };
    model.emissions().iter().map(part).sum()
}

/// Every possible path over the first `steps` steps with its posterior, and the log-likelihood.
fn enumerate(model: &Hmm, sequence: &Sequence, steps: usize) -> (Vec<(Vec<usize>, f64)>, f64) {
    let mut paths = vec![(Vec::<usize>::new(), 0.0)];
    for step in 0..steps {
        let mut longer = Vec::new();
        for state in 0..model.states() {
            let emitted = log_density(model, state, sequence.row(step), sequence.action(step));
            for (path, log) in &paths {
                let leave =
                    |&from: &usize| model.transition(sequence.action(step - 1))[from][state];
                let log = log + emitted + path.last().map_or(model.start()[state], leave).ln();
                if log > f64::NEG_INFINITY {
                    longer.push(([&path[..], &[state]].concat(), log));
                }
            }
        }
        paths = longer;
    }
    let peak = paths.iter().map(|path| path.1).fold(f64::MIN, f64::max);
    let total = peak + paths.iter().map(|path| (path.1 - peak).exp()).sum::<f64>().ln();
    (paths.into_iter().map(|(path, log)| (path, (log - total).exp())).collect(), total)
}

fn assert_matches_enumeration(model: &Hmm, sequence: &Sequence) {
    let (states, steps) = (model.states(), sequence.steps());
    let tally = |paths: &[(Vec<usize>, f64)], size: usize, cell: &dyn Fn(&[usize]) -> usize| {
        let mut law = vec![0.0; size];
        paths.iter().for_each(|(path, mass)| law[cell(path)] += mass);
        law
    };
    let (paths, total) = enumerate(model, sequence, steps);
    let (filtered, smoothed) = (model.filter(sequence).unwrap(), model.smooth(sequence).unwrap());
    let (pairs, mut online) = (model.pair_marginals(sequence).unwrap(), Filter::new(model));
    let mut counts = vec![vec![0.0; states * states]; model.actions()];
    for k in 0..steps {
        let so_far = tally(&enumerate(model, sequence, k + 1).0, states, &|path| path[k]);
        online.update(sequence.row(k), sequence.action(k)).unwrap();
        assert_close(&online.belief(), &so_far, 1e-10);
        assert_close(filtered.at(k), &so_far, 1e-10);
        assert_close(smoothed.at(k), &tally(&paths, states, &|path| path[k]), 1e-10);
        if k + 1 < steps {
            let pair = tally(&paths, states * states, &|path| path[k] * states + path[k + 1]);
            assert_close(&pairs[k].concat(), &pair, 1e-10);
            counts[sequence.action(k)].iter_mut().zip(pair).for_each(|(sum, mass)| *sum += mass);
        }
    }
    for found in [model.counts(sequence).unwrap(), model.counts_forward_only(sequence).unwrap()] {
        assert_close(&found.transitions.concat().concat(), &counts.concat(), 1e-10);
        let time = |state| (0..steps - 1).map(|k| smoothed.at(k)[state]).sum();
        assert_close(&found.occupation(), &(0..states).map(time).collect::<Vec<_>>(), 1e-10);
    }
    let whole = model.log_likelihood(sequence).unwrap();
    assert_close(&[whole, smoothed.log_likelihood, online.log_likelihood()], &[total; 3], 1e-10);
    let best = paths.iter().map(|path| path.1).fold(0.0, f64::max);
    let viterbi = model.viterbi(sequence).unwrap();
    let its_mass = paths.iter().find(|path| path.0 == viterbi.states).unwrap().1;
    assert_close(&[its_mass, viterbi.log_probability], &[best, best.ln() + total], 1e-10);
}

#[test]
fn inference_agrees_with_the_enumeration_of_all_paths() {
    let rng = &mut seeded(1);
    let small = (0..160).map(|case| (1 + case % 4, 1 + case / 4 % 8));
    // The larger models reach every width of the vectorised passes.
    let large = [5, 8, 9, 13, 16, 17, 22].map(|states| (states, 3));
    for (case, (states, steps)) in small.chain(large).enumerate() {
        let spread = if case % 5 == 0 { 60.0 } else { 2.0 };
        let model = random_model(states, 1 + case % 3, spread, rng);
        let (_, drawn) = model.sample(steps, rng).unwrap();
        let hide = |&value: &f64| if rng.random_bool(0.25) { f64::NAN } else { value };
        let sequence = Sequence::new(6, drawn.values().iter().map(hide).collect()).unwrap();
        let actions = (0..steps).map(|step| drawn.action(step)).collect();
        assert_matches_enumeration(&model, &sequence.with_actions(actions).unwrap());
    }
}

fn fret() -> Hmm {
    let transition = matrix(&[
        [0.94, 0.05, 0.01, 0.0],
        [0.03, 0.94, 0.02, 0.01],
        [0.05, 0.14, 0.80, 0.01],
        [0.05, 0.15, 0.30, 0.50],
    ]);
    let counts = Emission::Poisson { rates: vec![50.0, 40.0, 30.0, 20.0] };
    Hmm::new(vec![1.0, 0.0, 0.0, 0.0], transition, vec![counts]).unwrap()
}

#[test]
fn the_fret_example_gives_its_exact_values() {
    let photons = Sequence::new(1, vec![52.0, 44.0, 33.0, 24.0, 19.0, 31.0, 41.0, 47.0]).unwrap();
    let (smoothed, path) = (fret().smooth(&photons).unwrap(), fret().viterbi(&photons).unwrap());
    assert_eq!(path.states, [0, 0, 2, 2, 2, 2, 1, 1]);
    assert_close(&[smoothed.log_likelihood, path.log_probability], &[-31.633404, -33.047090], 1e-6);
    assert_close(smoothed.at(3), &[0.000015, 0.020509, 0.736123, 0.243353], 1e-6);
}

#[test]
fn a_million_steps_stay_finite_and_agree_with_the_filter_in_logarithms() {
    let model = fret();
    let (_, photons) = model.sample(1_000_000, &mut seeded(2)).unwrap();
    let (smoothed, mut online) = (model.smooth(&photons).unwrap(), Filter::new(&model));
    assert!(smoothed.iter().all(|law| (law.iter().sum::<f64>() - 1.0).abs() < 1e-9));
    for row in photons.values().chunks(1) {
        online.update(row, 0).unwrap();
    }
    assert_close(&[smoothed.log_likelihood / online.log_likelihood()], &[1.0], 1e-11);
    assert!(model.viterbi(&photons).unwrap().log_probability < smoothed.log_likelihood);
}

#[test]
fn viterbi_gives_a_possible_path_where_decoding_each_step_does_not() {
    let silent = Emission::Categorical { probabilities: matrix(&[[1.0], [1.0]]) };
    let model = Hmm::new(vec![0.5; 2], matrix(&[[0.0, 1.0], [1.0, 0.0]]), vec![silent]).unwrap();
    let nothing = Sequence::new(1, vec![0.0; 6]).unwrap();
    assert_eq!(model.smooth(&nothing).unwrap().likeliest(), [0; 6]);
    assert!(model.viterbi(&nothing).unwrap().states.windows(2).all(|pair| pair[0] != pair[1]));
}

#[test]
fn prediction_follows_the_closed_form_at_any_horizon() {
    let transition = matrix(&[[0.85, 0.15], [0.05, 0.95]]);
    let model = Hmm::new(vec![0.5; 2], transition, vec![Emission::gaussian(&[0.0; 2], &[1.0; 2])]);
    let model = model.unwrap();
    for steps in [0, 1, 2, 7, 30, u64::MAX] {
        let first = 0.25 + 0.75 * 0.8_f64.powf(steps as f64);
        assert_close(&model.predict(&[1.0, 0.0], steps, 0).unwrap(), &[first, 1.0 - first], 1e-12);
    }
}

#[test]
fn structural_zeros_and_rare_observations_give_no_nan() {
    let emission = || vec![Emission::gaussian(&[0.0, 10.0], &[1.0, 1.0])];
    // An outlier that only the unreachable state explains.
    let stay = matrix(&[[1.0, 0.0], [0.0, 1.0]]);
    let stuck = Hmm::new(vec![1.0, 0.0], stay.clone(), emission()).unwrap();
    assert_matches_enumeration(&stuck, &Sequence::new(1, vec![0.0, 100.0, 10.0]).unwrap());

    // The second state falls to e^-2000, and then proves to be the true one.
    let either = Hmm::new(vec![0.5, 0.5], stay, emission()).unwrap();
    let turning = Sequence::new(1, [vec![0.0; 40], vec![10.0; 41]].concat()).unwrap();
    assert_matches_enumeration(&either, &turning);
    assert_eq!(either.smooth(&turning).unwrap().likeliest(), [1; 81]);
}

#[test]
fn impossible_evidence_is_an_error_naming_the_step() {
    let symbols = Emission::Categorical { probabilities: matrix(&[[1.0, 0.0], [0.0, 1.0]]) };
    let model = Hmm::new(vec![1.0, 0.0], matrix(&[[0.5, 0.5], [0.0, 1.0]]), vec![symbols]).unwrap();
    let back = Sequence::new(1, vec![0.0, 1.0, 1.0, 0.0, 0.0]).unwrap();
    let cause = ["step 3", "impossible"];
    assert_refused(model.filter(&back), &cause);
    assert_refused(model.smooth(&back), &cause);
    assert_refused(model.viterbi(&back), &cause);
    assert_refused(model.counts_forward_only(&back), &cause);
    assert_refused(halflight_solvers::hmm::refine(&model, &[back], &Default::default()), &cause);

    let mut online = Filter::new(&model);
    assert_refused(online.update(&[1.0], 0), &["step 0", "impossible"]);
    assert_refused(online.update(&[2.0], 0), &["step 0", "not a symbol"]);
    assert_refused(online.update(&[0.0], 1), &["action 1"]);
    assert_eq!(online.update(&[0.0], 0).unwrap(), 0.0);
}
