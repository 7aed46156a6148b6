use std::{ops::ControlFlow, sync::Arc};

use halflight_envs::model::{Pomdp, format_pomdp, parse_pomdp};
use halflight_solvers::planning::{SolveConfig, Solver, Stop, reference_bounds, solve};

use crate::{built_in, built_in_with, random_model, solved, using};

/// The optimal value of `steps` steps from unnormalised `masses`, over every history.
fn brute_force(model: &Pomdp, masses: &[f64], steps: usize) -> f64 {
    if steps == 0 || masses.iter().all(|&mass| mass == 0.0) {
        return 0.0;
    }
    let value = |action| {
        let (mut now, mut after) = (0.0, vec![vec![0.0; masses.len()]; model.observations()]);
        for (state, mass) in masses.iter().enumerate() {
            for (outcome, chance) in model.outcomes(action, state) {
                now += mass * chance * outcome.reward;
                after[outcome.observation][outcome.state] += mass * chance;
            }
        }
        let later: f64 = after.iter().map(|masses| brute_force(model, masses, steps - 1)).sum();
        now + model.discount() * later
    };
    (0..model.actions()).map(value).fold(f64::MIN, f64::max)
}

fn optimum(model: &Pomdp, steps: usize) -> f64 {
    let from = |seen| {
        let chance = |state| match model.first_observation(state) {
            Some(row) => row.probability(seen),
            None => f64::from(seen == 0),
        };
        let masses = (0..model.states()).map(|at| model.start().probability(at) * chance(at));
        brute_force(model, &masses.collect::<Vec<_>>(), steps)
    };
    (0..model.observations()).map(from).sum()
}

#[test]
fn with_a_horizon_every_solver_brackets_brute_force_and_exact_equals_it() {
    for seed in 0..150 {
        let model = random_model(seed, [1.0, 0.9, 0.0][seed as usize % 3]);
        let horizon = 1 + seed as usize % 5;
        let truth = optimum(&model, horizon);
        for (name, solver) in Solver::ALL {
            let found = solved(&model, &with!(using(solver), horizon = Some(horizon)));
            let (lower, upper) = (found.lower, found.upper);
            assert!(
                lower <= truth + 1e-9 && truth <= upper + 1e-9,
                "{name} {seed}: {found:?} {truth}"
            );
            assert!(found.blind <= lower + 1e-9, "{name} {seed}");
            assert!(solver != Solver::Exact || upper - lower <= 1e-9, "{seed}: {lower} {upper}");
        }
    }
}

#[test]
fn without_a_horizon_the_bounds_hold_wherever_the_solve_stops() {
    for seed in 0..60 {
        let model = random_model(seed, 0.3);
        let (truth, tail) = (optimum(&model, 6), 0.3_f64.powi(6) / 0.7);
        let closed = solved(&model, &with!(SolveConfig::default(), precision = 1e-8));
        assert_eq!(closed.stop, Stop::Precision, "{seed}");
        assert!((closed.lower - truth).abs() <= tail, "{seed}");

        // At this discount brute force is too slow, but all valid bounds must overlap.
        let model = random_model(seed, 0.9);
        let (mut lower, mut upper) = (f64::MIN, f64::MAX);
        for (_, solver) in Solver::ALL.into_iter().filter(|entry| entry.1 != Solver::Exact) {
            for backups in [0, 7, 3000] {
                let config = with!(using(solver), backups = Some(backups), precision = 1e-7);
                let found = solved(&model, &config);
                assert!(found.backups <= backups);
                (lower, upper) = (lower.max(found.lower), upper.min(found.upper));
            }
        }
        assert!(lower <= upper + 1e-9 && upper - lower < 0.05, "{seed}: {lower} {upper}");
    }
}

#[test]
fn the_search_closes_on_known_values() {
    // With one cell and one rock: check, sample if it is good, then leave.
    for (id, args, value) in [
        ("tiger", "", 19.3714),
        ("part-painting", "", 3.2936),
        ("t-maze", "", 4.0 * 0.98_f64.powi(10)),
        ("t-maze", "length = 200", 4.0 * 0.98_f64.powi(200)),
        ("rock-sample", "size = 1\nrocks = 1", 0.5 * 0.95 * 10.0 * (1.0 + 1.95)),
    ] {
        let config = with!(SolveConfig::default(), precision = 1e-6);
        let found = solved(&built_in_with(id, args), &config);
        assert_eq!(found.stop, Stop::Precision);
        assert!((found.lower - value).abs() < 1e-4, "{id}: {} and {value}", found.lower);
    }
}

#[test]
fn the_relaxations_of_tiger_have_their_closed_forms() {
    let tiger = built_in("tiger");
    let qmdp = solved(&tiger, &using(Solver::Qmdp));
    // Listening for ever; and one listen, then the right door at every step.
    assert!((qmdp.blind + 20.0).abs() < 1e-8 && (qmdp.lower + 20.0).abs() < 1e-8);
    assert!((qmdp.upper - (-1.0 + 0.95 * 200.0)).abs() < 1e-6);
    // Listening and opening the right door in turn.
    let fib = solved(&tiger, &using(Solver::Fib));
    assert!((fib.upper - (-1.0 + 0.95 * 10.0) / (1.0 - 0.95 * 0.95)).abs() < 1e-6);
    assert!((solved(&built_in("hallway"), &using(Solver::Qmdp)).upper - 1.459).abs() < 1e-3);
}

#[test]
fn a_written_model_has_the_same_optimum_even_with_a_first_observation() {
    let models = ["t-maze", "tiger-episodic"].map(built_in).into_iter();
    for model in models.chain((0..30).map(|seed| random_model(seed, 0.5))) {
        let written = Arc::new(parse_pomdp(&format_pomdp(&model).unwrap()).unwrap());
        let config = with!(SolveConfig::default(), precision = 1e-6);
        assert!((solved(&model, &config).lower - solved(&written, &config).lower).abs() <= 2e-6);
    }
}

#[test]
fn a_solve_without_a_timeout_repeats_on_any_number_of_threads() {
    let hallway = built_in("hallway");
    let [one, two] = [1, 2].map(|threads| {
        solved(&hallway, &with!(SolveConfig::default(), backups = Some(1000), threads = threads))
    });
    assert_eq!((one.stop, one.backups), (Stop::Backups, 1000));
    assert_eq!((one.lower, one.upper), (two.lower, two.upper));
    assert!(one.plan == two.plan);
}

#[test]
fn every_way_of_stopping_early_leaves_valid_bounds_and_a_policy() {
    let tiger = built_in("tiger");
    for (_, solver) in Solver::ALL.into_iter().filter(|entry| entry.1 != Solver::Exact) {
        let timed_out = solved(&tiger, &with!(using(solver), timeout = Some(0.0)));
        let interrupted = solve(&tiger, &using(solver), |_| ControlFlow::Break(())).unwrap();
        for (found, stop) in [(timed_out, Stop::Timeout), (interrupted, Stop::Interrupted)] {
            assert_eq!(found.stop, stop);
            assert!(
                (-2000.0..19.37).contains(&found.lower) && (19.38..=200.0).contains(&found.upper)
            );
            found.plan.policy(&tiger).unwrap();
        }
    }
    let cramped = with!(SolveConfig::default(), memory_mb = 1);
    assert_eq!(solved(&built_in("hallway"), &cramped).stop, Stop::Memory);
    let unreachable = solved(&tiger, &with!(SolveConfig::default(), precision = 0.0));
    assert!(unreachable.upper - unreachable.lower < 1e-8);
}

#[test]
fn reference_bounds_repeat_and_close_on_a_small_model() {
    let tiger = reference_bounds(&built_in("tiger")).unwrap();
    assert!(tiger.lower > 19.370 && tiger.upper < 19.373 && (tiger.blind + 20.0).abs() < 1e-8);
    let hallway = reference_bounds(&built_in("hallway")).unwrap();
    assert!(hallway.blind < 0.1 && hallway.lower > 0.8 && hallway.upper < 1.3, "{hallway:?}");
    assert_eq!(reference_bounds(&built_in("hallway")).unwrap(), hallway);
}

#[test]
fn bad_settings_are_refused_by_name() {
    let refusal = |discount, settings: &str| {
        let config: SolveConfig = serde_json::from_str(settings).unwrap();
        let found = solve(&random_model(0, discount), &config, |_| ControlFlow::Continue(()));
        found.unwrap_err().to_string()
    };
    assert!(
        refusal(1.0, "{}")
            .contains("discount is 1, so its value may be infinite: pass `--horizon N`")
    );
    for (settings, expected) in [
        (r#"{"solver": "exact"}"#, "`horizon` is needed by the solver `exact`"),
        (r#"{"horizon": 0}"#, "`horizon` must be at least 1"),
        (r#"{"horizon": 10000000000000}"#, "a horizon of 10000000000000 is too long"),
        (r#"{"precision": -1}"#, "`precision` must be"),
        (r#"{"pbvi": {"points": 5}}"#, "apply only to the solver `pbvi`"),
        (r#"{"solver": "pomcp", "pomcp": {"iterations": 0}}"#, "`pomcp.iterations`"),
    ] {
        assert!(refusal(0.9, settings).contains(expected), "{settings}");
    }
    assert!("qdmp".parse::<Solver>().unwrap_err().to_string().contains("did you mean `qmdp`?"));
}
