use std::{path::PathBuf, sync::Arc};

use halflight_envs::model::load;
use halflight_solvers::planning::{SolveConfig, Solver, Stop};

use crate::{assert_earns_its_bounds, solved, using};

fn corpus() -> PathBuf {
    std::env::var_os("HALFLIGHT_MODEL_CORPUS").expect("set HALFLIGHT_MODEL_CORPUS").into()
}

#[test]
#[ignore = "needs HALFLIGHT_MODEL_CORPUS"]
fn corpus_bounds_overlap_sarsop_and_closed_policies_earn_them() {
    let table = std::fs::read_to_string(corpus().join("bounds.tsv")).unwrap();
    for row in table.lines().skip(1) {
        let cells: Vec<_> = row.split('\t').collect();
        let (file, Ok(low), Ok(high)) =
            (cells[0], cells[5].parse::<f64>(), cells[6].parse::<f64>())
        else {
            continue;
        };
        let model = Arc::new(load(&corpus().join(file)).unwrap());
        let rounding = 1e-5 * low.abs().max(high.abs());
        let must_close = high - low <= 1e-3 + rounding;
        let backups = (!must_close).then_some(300);
        let found = solved(&model, &with!(SolveConfig::default(), backups = backups));
        let (lower, upper) = (found.lower, found.upper);
        assert!(lower <= high + rounding && upper >= low - rounding, "{file}: {lower} {upper}");
        assert!(!must_close || found.stop == Stop::Precision, "{file}");
        if found.stop == Stop::Precision {
            assert_earns_its_bounds(file, &model, found, 500);
        }
    }
}

#[test]
#[ignore = "needs HALFLIGHT_MODEL_CORPUS"]
fn corpus_concert_solves_with_a_horizon() {
    let model = Arc::new(load(&corpus().join("gym-pomdps/concert.pomdp")).unwrap());
    // Doing nothing is free, and every other action has a cost.
    let found = solved(&model, &with!(using(Solver::Exact), horizon = Some(20)));
    assert!(found.lower.abs() < 1e-9 && found.upper.abs() < 1e-9);
}
