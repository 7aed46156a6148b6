use std::path::PathBuf;

use halflight_envs::model::{Pomdp, load};

use crate::model;

fn corpus() -> PathBuf {
    std::env::var_os("HALFLIGHT_MODEL_CORPUS").expect("set HALFLIGHT_MODEL_CORPUS").into()
}

#[test]
#[ignore = "needs HALFLIGHT_MODEL_CORPUS"]
fn corpus_files_load_with_their_published_sizes() {
    let table = std::fs::read_to_string(corpus().join("bounds.tsv")).unwrap();
    for row in table.lines().skip(1) {
        let cells: Vec<_> = row.split('\t').collect();
        let file = cells[0];
        let loaded = load(&corpus().join(file));
        if file == "pobax/paint.POMDP" {
            let error = loaded.unwrap_err().to_string();
            assert!(error.contains("action `paint` and state `TERM` sum to 2"), "{error}");
            continue;
        }
        let model = loaded.unwrap();
        assert!(model.notices().is_empty(), "{:?}", model.notices());
        // Its `OO` line adds one copy of a state.
        let states = model.states() - usize::from(file.contains("floatreset"));
        let ours = [states, model.actions(), model.observations()].map(|count| count as f64);
        for (cell, ours) in cells[1..].iter().zip(ours.into_iter().chain([model.discount()])) {
            assert!(cell.is_empty() || cell.parse() == Ok(ours), "{file}: {cell} and {ours}");
        }
    }
}

/// The pairs of a state and one of our actions in which two models differ by more than rounding.
fn differences(ours: &Pomdp, file: &Pomdp, file_action: impl Fn(usize) -> usize) -> [usize; 3] {
    let mut counts = [0; 3];
    for (action, state) in (0..ours.actions()).flat_map(|a| (0..ours.states()).map(move |s| (a, s)))
    {
        let theirs = file_action(action);
        let rows = [
            (ours.transition(action, state), file.transition(theirs, state)),
            (ours.observation(action, state), file.observation(theirs, state)),
        ];
        for (count, (ours, file)) in counts.iter_mut().zip(rows) {
            *count +=
                usize::from(ours.iter().any(|(at, p)| (p - file.probability(at)).abs() > 1e-4));
        }
        let gap = ours.rewards(action)[state] - file.rewards(theirs)[state];
        counts[2] += usize::from(gap.abs() > 1e-4);
    }
    assert!(ours.start().iter().all(|(at, p)| (p - file.start().probability(at)).abs() < 1e-4));
    counts
}

#[test]
#[ignore = "needs HALFLIGHT_MODEL_CORPUS"]
fn corpus_files_agree_with_the_built_in_models() {
    let compare = |id, file: &str, actions: [usize; 5]| {
        differences(&model(id, ""), &load(&corpus().join(file)).unwrap(), |at| actions[at])
    };
    let same = [0, 1, 2, 3, 4];
    assert_eq!(compare("tiger", "sarsop/Tiger.pomdpx", same), [0; 3]);
    assert_eq!(compare("part-painting", "nova/paint_95.pomdp", same), [0; 3]);
    assert_eq!(compare("hallway", "sdms/hallway.pomdp", same), [0; 3]);
    assert_eq!(compare("hallway", "sarsop/Hallway.pomdpx", same), [0; 3]);
    // This file pays on leaving a cell where we pay on arriving.
    assert_eq!(compare("tiger-grid", "nova/tiger_grid.pomdp", same)[..2], [0; 2]);
    // The file departs from its own rule for four pairs of positions, under each of four moves.
    assert_eq!(compare("tag", "sarsop/TagAvoid.pomdp", [0, 2, 1, 3, 4]), [16, 0, 0]);
}

#[test]
#[ignore = "needs HALFLIGHT_MODEL_CORPUS"]
fn corpus_rock_samples_agree_with_the_built_in_model() {
    for (size, rocks) in [(7, 8), (11, 11)] {
        let ours = model("rock-sample", &format!("size = {size}\nrocks = {rocks}"));
        let file =
            load(&corpus().join(format!("sarsop/RockSample_{size}_{rocks}.pomdpx"))).unwrap();
        assert_eq!(ours.start(), file.start());
        // The file has a terminal state for each combination of rocks, and shows the position.
        let done = ours.states() - 1;
        for (action, state) in (0..ours.actions()).flat_map(|a| (0..done).map(move |s| (a, s))) {
            let next = file.transition(action, state).indices[0].min(done as u32);
            assert_eq!(ours.transition(action, state).indices, [next], "{action} {state}");
            assert_eq!(ours.rewards(action)[state], file.rewards(action)[state]);
            // The 11 by 11 file has a slip: its check of rock 10 repeats its check of rock 1.
            let ours_action = if (size, action) == (11, 14) { 5 } else { action };
            let good = file.observation(action, state).probability(3 * (state >> rocks));
            let bad = ours.observation(ours_action, state).probability(2);
            assert!((good + bad - 1.0).abs() < 1e-5, "{size}: {action} {state} {good} {bad}");
        }
    }
}
