use halflight_envs::rng::seeded;
use halflight_solvers::hmm::{
    Emission, Family, Fit, FitConfig, Hmm, Sequence, fit, refine, select_order,
};
use rand::RngExt;

use crate::{assert_close, assert_refused, matrix};

const GAUSSIAN: [Family; 1] = [Family::Gaussian { columns: 1 }];

fn draw(model: &Hmm, steps: usize, seed: u64) -> Sequence {
    model.sample(steps, &mut seeded(seed)).unwrap().1
}

fn two_states(emissions: Vec<Emission>) -> Hmm {
    Hmm::new(vec![0.3, 0.7], matrix(&[[0.85, 0.15], [0.05, 0.95]]), emissions).unwrap()
}

fn numbers(model: &Hmm) -> Vec<f64> {
    let of = |emission: &Emission| match emission {
        Emission::Gaussian { means, covariances } => {
            [means.concat(), covariances.concat().concat()]
        }
        Emission::Categorical { probabilities } => [probabilities.concat(), vec![]],
        Emission::Poisson { rates } => [rates.clone(), vec![]],
        Emission::Reward { means, sigma } => [means.concat(), vec![*sigma]],
        other => panic!("{other:?}"),
    };
    model.emissions().iter().flat_map(of).flatten().collect()
}

#[track_caller]
fn assert_never_falls(fitted: &Fit) {
    assert!(fitted.history.len() > 2);
    assert!(fitted.history.windows(2).all(|pair| pair[1] >= pair[0] - 1e-9 * pair[0].abs()));
}

#[test]
fn em_recovers_the_two_state_example_from_its_stated_guess() {
    let truth = two_states(vec![Emission::gaussian(&[1.0, 2.0], &[0.5, 0.2])]);
    let emissions = vec![Emission::gaussian(&[1.0, 0.0], &[1.0, 1.0])];
    let guess = Hmm::new(vec![0.5; 2], vec![vec![0.5; 2]; 2], emissions).unwrap();
    let fitted = refine(&guess, &[draw(&truth, 20_000, 0)], &FitConfig::default()).unwrap();
    assert_never_falls(&fitted);
    // The labels come out swapped, as in the notes' Figure 6.1.
    assert_close(&fitted.model.transition(0).concat(), &[0.95, 0.05, 0.15, 0.85], 0.03);
    assert_close(&numbers(&fitted.model), &[2.0, 1.0, 0.2, 0.5], 0.06);
}

#[test]
fn bic_picks_three_states_in_the_order_test() {
    let transition = matrix(&[[0.70, 0.15, 0.15], [0.05, 0.90, 0.05], [0.05, 0.15, 0.80]]);
    let emissions = vec![Emission::gaussian(&[0.0, 2.0, 4.0], &[0.2; 3])];
    let truth = Hmm::new(vec![1.0 / 3.0; 3], transition, emissions).unwrap();
    // The notes' two-state fit (Table 6.1) is a local optimum, which restarts beat.
    let merged = vec![Emission::gaussian(&[0.0, 2.5], &[0.2, 1.1])];
    let notes_fit = Hmm::new(vec![0.5; 2], matrix(&[[0.73, 0.27], [0.04, 0.96]]), merged).unwrap();
    let picks_three = |&seed: &u64| {
        let (data, config) = ([draw(&truth, 5000, seed)], with!(FitConfig::default(), seed = seed));
        let orders = select_order(&data, &GAUSSIAN, 1..=5, &config).unwrap();
        let local = refine(&notes_fit, &data, &config).unwrap().log_likelihood / 5000.0;
        let [two, three, four] = [1, 2, 3].map(|index| orders.fits[index].log_likelihood / 5000.0);
        let gains = [three - local, three - two, four - three];
        println!("seed {seed}: {} states, gains {gains:.4?}", orders.best().states);
        assert_close(&gains[..1], &[0.43], 0.06);
        assert!(two > local && gains[2] < 0.003);
        assert_eq!(orders.fits[2].model.free_parameters(), 3 * 2 + 2 * 3);
        orders.best().states == 3
    };
    assert!((0..10).filter(picks_three).count() >= 9);
}

#[test]
fn every_emission_is_recovered_from_several_sequences_with_missing_values() {
    let joint = Emission::Gaussian {
        means: matrix(&[[0.0, 1.0, -1.0], [1.5, 0.0, 1.0]]),
        covariances: vec![
            matrix(&[[1.0, 0.7, 0.2], [0.7, 1.0, -0.3], [0.2, -0.3, 1.0]]),
            matrix(&[[0.5, -0.4, 0.0], [-0.4, 1.0, 0.5], [0.0, 0.5, 0.8]]),
        ],
    };
    let symbols =
        Emission::Categorical { probabilities: matrix(&[[0.8, 0.2, 0.0], [0.1, 0.2, 0.7]]) };
    let counts = Emission::Poisson { rates: vec![0.5, 4.0] };
    let all = vec![counts.clone(), joint.clone(), symbols.clone()];
    for emissions in [vec![joint], vec![symbols], vec![counts], all] {
        let families: Vec<Family> = emissions.iter().map(Emission::family).collect();
        let (truth, rng) = (two_states(emissions), &mut seeded(7));
        let with_gaps = |seed| {
            let hide = |&value: &f64| if rng.random_bool(0.3) { f64::NAN } else { value };
            let values = draw(&truth, 25, seed).values().iter().map(hide).collect();
            Sequence::new(truth.columns(), values).unwrap()
        };
        let sequences: Vec<Sequence> = (0..1000).map(with_gaps).collect();
        let config = with!(FitConfig::default(), restarts = 3, finalists = 1);
        let fitted = fit(&sequences, &families, 2, &config).unwrap();
        assert_never_falls(&fitted);
        assert_close(&numbers(&fitted.model), &numbers(&truth), 0.06);
        assert_close(&fitted.model.transition(0).concat(), &truth.transition(0).concat(), 0.02);
        assert_close(fitted.model.start(), truth.start(), 0.06);
        let scores = sequences.iter().map(|s| fitted.model.log_likelihood(s).unwrap());
        assert_close(&[scores.sum()], &[fitted.log_likelihood], 1e-6);
    }
}

#[test]
fn default_starts_match_a_start_at_the_truth() {
    let sticky = |from| (0..8).map(|to| if from == to { 0.9 } else { 0.1 / 7.0 }).collect();
    let means: Vec<f64> = (0..8).map(|state| 1e6 + 2.0 * f64::from(state)).collect();
    let levels = vec![Emission::gaussian(&means, &[0.25; 8])];
    let levels = Hmm::new(vec![0.125; 8], (0..8).map(sticky).collect(), levels).unwrap();
    // The notes' fit to stock returns, whose regimes differ only in variance.
    let regimes = Hmm::new(
        vec![1.0, 0.0, 0.0],
        matrix(&[[0.9901, 0.0099, 0.0], [0.0097, 0.9838, 0.0065], [0.0, 0.0368, 0.9632]]),
        vec![Emission::gaussian(&[3.833e-4, 8.961e-4, -1.392e-3], &[9.84e-5, 2.518e-4, 1.028e-3])],
    );
    for truth in [levels, regimes.unwrap()] {
        for seed in 0..3 {
            let (data, config) = ([draw(&truth, 7000, seed)], FitConfig::default());
            let informed = refine(&truth, &data, &config).unwrap().log_likelihood;
            let cold = fit(&data, &GAUSSIAN, truth.states(), &config).unwrap().log_likelihood;
            assert!(cold > informed - 1.0, "{cold} against {informed}");
        }
    }
}

#[test]
fn the_thread_count_changes_nothing() {
    let data = [draw(&two_states(vec![Emission::gaussian(&[1.0, 2.0], &[0.5, 0.2])]), 500, 3)];
    let [one, three] = [1, 3].map(|threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| fit(&data, &GAUSSIAN, 4, &FitConfig::default())).unwrap()
    });
    assert_eq!((one.model, one.history), (three.model, three.history));
}

#[test]
fn em_keeps_structural_zeros_and_an_unreachable_state() {
    let transition = matrix(&[[0.9, 0.1, 0.0], [0.0, 1.0, 0.0], [0.2, 0.3, 0.5]]);
    let emissions = vec![Emission::gaussian(&[1.0, 49.0, 7.0], &[1.0; 3])];
    let guess = Hmm::new(vec![1.0, 0.0, 0.0], transition, emissions).unwrap();
    let data = [Sequence::new(1, vec![-1.0, 1.0, -1.0, 1.0, 48.0, 52.0]).unwrap()];
    let fitted = refine(&guess, &data, &FitConfig::default()).unwrap().model;
    let expected = [0.75, 0.25, 0.0, 0.0, 1.0, 0.0, 0.2, 0.3, 0.5];
    assert_close(&fitted.transition(0).concat(), &expected, 1e-12);
    assert_close(&numbers(&fitted), &[0.0, 50.0, 7.0, 1.0, 4.0, 1.0], 1e-12);
}

#[test]
fn constant_and_duplicated_columns_stop_at_the_variance_floor() {
    let twice = (0..40).flat_map(|step| [f64::from(step * step % 17); 2]).collect();
    for (columns, values) in [(1, vec![3.0; 40]), (2, twice)] {
        let data = [Sequence::new(columns, values).unwrap()];
        let fitted = fit(&data, &[Family::Gaussian { columns }], 3, &FitConfig::default()).unwrap();
        assert!(fitted.at_variance_floor && fitted.log_likelihood.is_finite());
        let model = fitted.model;
        Hmm::new(model.start().to_vec(), model.transition(0).clone(), model.emissions().to_vec())
            .unwrap();
    }
}

#[test]
fn data_and_settings_that_cannot_be_fitted_are_refused() {
    let attempt = |values: &[f64], family, states| {
        fit(&[Sequence::new(1, values.to_vec())?], &[family], states, &FitConfig::default())
    };
    assert_refused(attempt(&[1.0, 2.0], GAUSSIAN[0], 0), &["`states`"]);
    assert_refused(attempt(&[1.0, 2.0], GAUSSIAN[0], 2_000_000_000), &["`states`", "1024"]);
    assert_refused(attempt(&[1.0, 2.0], GAUSSIAN[0], 3), &["too few"]);
    assert_refused(attempt(&[f64::NAN; 2], GAUSSIAN[0], 1), &["missing"]);
    assert_refused(attempt(&[1.0, 1e300], GAUSSIAN[0], 1), &["step 1", "too large"]);
    assert_refused(attempt(&[1.0, 2.5], Family::Poisson, 1), &["step 1", "not a count"]);
    assert_refused(attempt(&[1.0], Family::Gaussian { columns: 2 }, 1), &["the model has 2"]);
    assert_refused(fit(&[], &GAUSSIAN, 1, &FitConfig::default()), &["`sequences`"]);
}
