//! Long horizons, discounts near 1, and the limit on memory.

use halflight_solvers::planning::{SolveConfig, Solver, Stop};

use crate::{
    assert_earns_its_bounds, built_in, built_in_with, random_model, simulate, solved, using,
};

#[test]
fn every_solver_keeps_its_memory_with_and_without_a_horizon() {
    for (id, args) in [("tag", ""), ("rock-sample", ""), ("hallway", "discount = 0.9999")] {
        let model = built_in_with(id, args);
        for (name, solver) in Solver::ALL {
            for horizon in [None, Some(2), Some(30), Some(300)] {
                if solver == Solver::Exact && horizon.is_none() {
                    continue;
                }
                let config = with!(using(solver), horizon = horizon, memory_mb = 12);
                let config = with!(config, backups = Some(300));
                let used = allocation_counter::measure(|| drop(solved(&model, &config)));
                // Half of so small a limit is left to the allocator.
                assert!(used.bytes_max <= 7_500_000, "{id} {name} {horizon:?}: {used:?}");
            }
        }
    }
}

#[test]
fn a_horizon_that_cannot_be_unrolled_still_gets_true_bounds_and_policies() {
    let model = built_in("tag");
    // Only the second is so far that a policy for no end proves more than the blind one.
    for horizon in [12, 120] {
        let roomy = with!(SolveConfig::default(), horizon = Some(horizon), backups = Some(1000));
        let reference = solved(&model, &roomy);
        for (name, solver) in Solver::ALL {
            let config = with!(roomy.clone(), solver = solver, memory_mb = 6);
            let found = solved(&model, &config);
            assert!(found.lower <= reference.upper && reference.lower <= found.upper, "{name}");
            let blind = -(1.0 - 0.95_f64.powi(horizon as i32)) / 0.05;
            assert!((found.blind - blind).abs() < 1e-8, "{name}: {}", found.blind);
            match solver {
                Solver::Search | Solver::Pbvi => assert_earns_its_bounds(name, &model, found, 200),
                _ => {
                    let policy = found.plan.policy(&model).unwrap();
                    let (mean, _) = simulate(&model, &policy, 2, horizon);
                    assert!(mean >= 10.0 * blind, "{name}: {mean}");
                }
            }
        }
    }
}

#[test]
fn a_far_horizon_has_the_value_of_none() {
    for horizon in [1000, 10_000_000] {
        let found =
            solved(&built_in("tiger"), &with!(SolveConfig::default(), horizon = Some(horizon)));
        assert!(found.stop == Stop::Precision && (found.lower - 19.3714).abs() < 2e-3, "{found:?}");
    }
}

#[test]
fn near_a_discount_of_1_the_search_closes_on_tiger() {
    // Listen until one side is ahead by `lead` hears, and open the other door: a gambler's ruin.
    let gain = |lead: i32| {
        let right = 1.0 / (1.0 + (0.15_f64 / 0.85).powi(lead));
        let listens = f64::from(lead) * (2.0 * right - 1.0) / 0.7;
        (110.0 * right - 100.0 - listens) / (listens + 1.0)
    };
    let best = (1..10).map(gain).fold(f64::MIN, f64::max);
    let config = with!(SolveConfig::default(), backups = Some(5000));
    let found = solved(&built_in_with("tiger", "discount = 0.99999"), &config);
    assert!(found.stop == Stop::Precision && (found.lower - 1e5 * best).abs() < 5.0, "{found:?}");
}

#[test]
fn near_a_discount_of_1_the_bounds_hold_and_most_are_close() {
    let mut close = 0;
    for seed in 0..30 {
        let model = random_model(seed, 0.998);
        let config = with!(SolveConfig::default(), backups = Some(10_000));
        let found = solved(&model, &config);
        // Value iteration shares nothing with policy iteration, and gives a lower bound.
        let other = solved(&model, &with!(using(Solver::Pbvi), backups = Some(100_000)));
        assert!(other.lower <= found.upper + 1e-7 && found.lower <= other.upper + 1e-7, "{seed}");
        // The values range over 1,000.
        close += usize::from(found.upper - found.lower < 5.0);
        // Episodes are long, so only the solves that got as far as a controller are simulated.
        if found.backups > 300 {
            assert_earns_its_bounds(&seed.to_string(), &model, found, 50);
        }
    }
    assert!(close >= 24, "{close}");
}
