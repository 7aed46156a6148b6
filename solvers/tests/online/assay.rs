use std::collections::HashMap;

use halflight_envs::rng::{self, Rng};
use halflight_solvers::{
    assay::{Casebook, Study, example, plan_by_variance},
    table::Table,
};
use rand::RngExt;
use serde_json::{Value, json};

use crate::settings;

const BETA: [f64; 6] = [0.3, 0.25, 0.2, 0.15, 0.07, 0.03];
const COSTS: [f64; 6] = [1.0, 1.2, 1.5, 1.8, 2.0, 2.2];
const NAMES: [&str; 6] = ["y1", "y2", "y3", "y4", "y5", "y6"];

fn normal(rng: &mut Rng) -> f64 {
    rng.sample(rand_distr::StandardNormal)
}

fn mean_of(assay: usize) -> f64 {
    50.0 * (assay + 1) as f64 / 6.0
}

/// A study of `assays` that cost `costs`, and of the target `g`.
fn study(assays: &[&str], costs: &[f64], mut keys: Value) -> Study {
    keys["assays"] = assays
        .iter()
        .zip(costs)
        .map(|(name, cost)| json!({"column": name, "cost": cost}))
        .collect();
    (keys["target"]["column"], keys["target"]["goal"]) = (json!("g"), json!([0.0, 1e9]));
    settings(keys)
}

/// The six assays of Appendix D and their target, without noise.
fn synthetic(beta: [f64; 6], cases: usize, rng: &mut Rng) -> Vec<Vec<f64>> {
    let mut draw = |assay| {
        mean_of(assay)
            * std::iter::repeat_with(|| 1.0 + 0.3 * normal(rng))
                .find(|share| (0.0..=2.0).contains(share))
                .unwrap()
    };
    let mut columns: Vec<Vec<f64>> =
        (0..6).map(|assay| (0..cases).map(|_| draw(assay)).collect()).collect();
    columns.push(
        (0..cases)
            .map(|case| (0..6).map(|assay| beta[assay] * columns[assay][case]).sum())
            .collect(),
    );
    columns
}

fn variance(values: &[f64]) -> f64 {
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / values.len() as f64
}

/// What is left of the target's variance once the assays in `set` are known.
fn exact_variance(beta: &[f64], first: usize, set: usize) -> f64 {
    (0..beta.len())
        .filter(|assay| set >> assay & 1 == 0)
        .map(|assay| (beta[assay] * 0.3 * mean_of(first + assay)).powi(2))
        .sum()
}

#[test]
fn the_papers_example_has_its_weights_whatever_the_targets_are() {
    // The example takes σ² = 1, where the three values have 2/3.
    for target in [[0.0, 1.0, 5.0], [5.0, f64::NAN, 1.0]] {
        let book = Casebook::new(
            study(&["x"], &[1.0], json!({"sharpness": 2.0 / 3.0})),
            vec![vec![0.0, 1.0, 2.0], target.into()],
        )
        .unwrap();
        for (value, expected) in [(1.1, [0.172, 0.571, 0.257]), (1.6, [0.048, 0.429, 0.524])] {
            let weights = book.weights(&book.candidate(&[("x", value)]).unwrap());
            assert!(
                weights.iter().zip(expected).all(|(a, b)| (a - b).abs() < 0.002),
                "{weights:?}"
            );
        }
    }
}

#[test]
fn a_case_without_a_target_or_a_result_counts_for_what_it_has() {
    let columns = vec![vec![-1.0, 1.0, f64::NAN, 1.0, -1.0], vec![-1.0, 1.0, 1.0, f64::NAN, -1.0]];
    let book = Casebook::new(study(&["x"], &[1.0], json!({})), columns).unwrap();
    let (far, gap) = ((-4f64).exp(), (-2f64).exp());
    let outlook = book.outlook(&book.candidate(&[("x", 1.0)]).unwrap());
    let chance = (1.0 + gap) / (1.0 + gap + 2.0 * far);
    assert!(
        (outlook.goal_chance - chance).abs() < 1e-12
            && (outlook.uncertainty - 4.0 * chance * (1.0 - chance)).abs() < 1e-12
    );
    let measured = book.recommend(&book.candidate(&[("g", -3.0)]).unwrap());
    assert_eq!(
        (measured.decision, measured.outlook.uncertainty, measured.outlook.goal_chance),
        ("certain", 0.0, 0.0)
    );
}

#[test]
fn the_variance_baseline_has_its_computed_plan() {
    let (batches, value) = plan_by_variance(&COSTS, |set| exact_variance(&BETA, 0, set));
    assert_eq!(batches, [3, 2, 4, 1, 5, 6].map(|assay| 1 << (assay - 1)));
    assert!((value - 4.7304).abs() < 1e-4, "{value}");
}

#[test]
fn a_fixed_kernel_keeps_a_third_of_a_measured_assays_variance() {
    let columns = synthetic(BETA, 200_000, &mut rng::seeded(0));
    let book =
        Casebook::new(study(&NAMES, &COSTS, json!({"batch_size": 1})), columns.clone()).unwrap();
    let outlook = book.outlook(&book.candidate(&[("y3", mean_of(2)), ("y4", mean_of(3))]).unwrap());
    assert!((outlook.uncertainty * variance(&columns[6]) / 4.59 - 1.0).abs() < 0.03);
}

/// The least expected cost of the model, by trying every batch and every case.
struct Expectimax<'a> {
    book: &'a Casebook,
    columns: &'a [Vec<f64>],
    costs: [f64; 4],
    solved: HashMap<[Option<usize>; 3], f64>,
}

impl Expectimax<'_> {
    fn candidate(
        &self,
        start: f64,
        lenders: [Option<usize>; 3],
    ) -> halflight_solvers::assay::Candidate {
        let known = (0..3)
            .filter_map(|assay| Some((NAMES[assay], self.columns[1 + assay][lenders[assay]?])));
        self.book.candidate(&known.chain([("x", start)]).collect::<Vec<_>>()).unwrap()
    }

    fn batch(&mut self, start: f64, lenders: [Option<usize>; 3], set: usize) -> f64 {
        let cost: f64 =
            (0..4).filter(|test| set >> test & 1 == 1).map(|test| self.costs[test]).sum();
        let weights = self
            .book
            .weights(&self.candidate(start, lenders))
            .into_iter()
            .enumerate()
            .filter(|_| set < 8);
        let after = |case| {
            std::array::from_fn(
                |assay| if set >> assay & 1 == 1 { Some(case) } else { lenders[assay] },
            )
        };
        cost + weights.map(|(case, weight)| weight * self.best(start, after(case))).sum::<f64>()
    }

    fn best(&mut self, start: f64, lenders: [Option<usize>; 3]) -> f64 {
        if let Some(&known) = self.solved.get(&lenders) {
            return known;
        }
        let is_open = |&set: &usize| {
            set.count_ones() <= 3
                && (0..3).all(|assay| set >> assay & 1 == 0 || lenders[assay].is_none())
        };
        let value = match self.book.outlook(&self.candidate(start, lenders)).uncertainty <= 0.1 {
            true => 0.0,
            false => (1..16)
                .filter(is_open)
                .map(|set| self.batch(start, lenders, set))
                .fold(f64::INFINITY, f64::min),
        };
        *self.solved.entry(lenders).or_insert(value)
    }
}

#[test]
fn the_vote_is_near_the_optimum_of_expectimax() {
    let (rng, costs) = (&mut rng::seeded(0), [1.0, 1.5, 2.0, 6.0]);
    let mut columns: Vec<Vec<f64>> =
        (0..4).map(|_| (0..25).map(|_| normal(rng)).collect()).collect();
    columns.push(
        (0..25)
            .map(|case| (0..4).map(|of| [0.3, 0.4, 1.0, 0.7][of] * columns[of][case]).sum())
            .collect(),
    );
    let keys = json!({"predictors": [{"column": "x"}], "target": {"cost": costs[3]}, "sharpness": 2, "trees": 10, "iterations": 2000});
    let book = Casebook::new(study(&NAMES[..3], &costs, keys), columns.clone()).unwrap();
    let mut excess = |_| {
        let (start, mut exact) = (
            0.7 * normal(rng),
            Expectimax { book: &book, columns: &columns, costs, solved: HashMap::new() },
        );
        let found = book.recommend(&exact.candidate(start, [None; 3]));
        let set = found
            .tests
            .iter()
            .map(|test| 1 << NAMES.iter().position(|name| name == test).unwrap_or(3))
            .sum();
        let value = exact.batch(start, [None; 3], set);
        assert!(
            (found.expected_cost / value - 1.0).abs() < 0.25,
            "{} for {value}",
            found.expected_cost
        );
        value / exact.best(start, [None; 3])
    };
    let ratios: Vec<f64> = (0..20).map(&mut excess).collect();
    println!("{ratios:.3?}");
    assert!(ratios.iter().filter(|&&ratio| ratio <= 1.05).count() >= 18);
}

#[test]
fn the_first_batch_holds_the_most_telling_assay() {
    let (mut ours, mut by_similarity, mut best_counts) = (0, 0, [0; 4]);
    for trial in 0..100 {
        let rng = &mut rng::seeded(trial);
        let beta = [(); 6].map(|()| rng.random::<f64>());
        let beta = beta.map(|of| of / beta.iter().sum::<f64>());
        let mut columns = synthetic(beta, 201, rng).split_off(2);
        let held_out: Vec<f64> = columns.iter_mut().map(|column| column.pop().unwrap()).collect();
        let book = |tenths: u8| {
            let keys = json!({"sharpness": 0.5, "batch_size": 2, "concurrent": ["cost"], "uncertainty": f64::from(tenths) / 10.0, "trees": 10, "iterations": 2000});
            Casebook::new(study(&NAMES[2..], &[1.0; 4], keys), columns.clone()).unwrap()
        };
        let (any, best) =
            (book(0), plan_by_variance(&[1.0; 4], |set| exact_variance(&beta[2..], 2, set)).0[0]);
        let left = |values: &[f64], set: usize| {
            let known: Vec<_> = (0..4)
                .filter(|assay| set >> assay & 1 == 1)
                .map(|assay| (NAMES[2 + assay], values[assay]))
                .collect();
            any.outlook(&any.candidate(&known).unwrap()).uncertainty
        };
        // The tightest ε that all four assays reach for a typical case.
        let tenths = (10.0 * left(&[2, 3, 4, 5].map(mean_of), 15)).ceil() as u8;
        let tests = book(tenths).recommend(&any.candidate(&[]).unwrap()).tests;
        ours +=
            usize::from(tests.iter().any(|test| test == NAMES[2 + best.trailing_zeros() as usize]));
        by_similarity +=
            usize::from(plan_by_variance(&[1.0; 4], |set| left(&held_out, set)).0[0] & best != 0);
        best_counts[best.trailing_zeros() as usize] += 1;
    }
    best_counts.sort();
    let constant = best_counts[2] + best_counts[3];
    println!(
        "of 100 trials: the vote {ours}, VI-Sim {by_similarity}, the best constant pair {constant}"
    );
    assert!(ours >= 75 && ours > constant);
}

fn brain(change: impl FnOnce(&mut Study)) -> Casebook {
    let mut study = Study::parse(example::STUDY).unwrap();
    (study.trees, study.iterations) = (5, 300);
    change(&mut study);
    Casebook::read(
        study,
        &Table::parse(&example::cases(220, 0), "cases", &Default::default()).unwrap(),
    )
    .unwrap()
}

#[test]
fn a_looser_demand_costs_no_more_and_the_usual_one_under_half_the_panel() {
    let tests = [0.0, 0.1, 0.5, 1.0].map(|allowed| {
        brain(|study| study.uncertainty = allowed).backtest(220, |_, _| {}).unwrap()
    });
    assert!(
        tests.windows(2).all(|pair| pair[1].mean_cost <= pair[0].mean_cost + pair[0].std_error)
    );
    assert!(
        tests[0].mean_cost > tests[3].mean_cost
            && tests[1].full_panel == 5200.0
            && tests[1].mean_cost < 2600.0
    );
}

#[test]
fn a_low_chance_ends_testing_but_not_before_it_begins() {
    let book = brain(|study| (study.least_chance, study.sharpness) = (0.9, 0.005));
    let start = book.recommend(&book.candidate(&[("pgp_predicted", 5.0)]).unwrap());
    assert!(
        start.decision == "test" && start.outlook.goal_chance < 0.5 && start.no_go_chance > 0.5
    );
    let later = book.recommend(&book.candidate(&[("pgp_predicted", 5.0), ("bcrp", 9.0)]).unwrap());
    assert_eq!((later.decision, later.expected_cost), ("no-go", 0.0));
}
