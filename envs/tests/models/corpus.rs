use std::path::PathBuf;

use halflight_envs::model::load;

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
        if file.ends_with("x") {
            continue;
        }
        let loaded = load(&corpus().join(file));
        if file == "pobax/paint.POMDP" {
            let error = loaded.unwrap_err().to_string();
            assert!(error.contains("action `paint` and state `TERM` sum to 2"), "{error}");
            continue;
        }
        let model = loaded.unwrap();
        // Its `OO` line adds one copy of a state.
        let states = model.states() - usize::from(file.contains("floatreset"));
        let ours = [states, model.actions(), model.observations()].map(|count| count as f64);
        for (cell, ours) in cells[1..].iter().zip(ours.into_iter().chain([model.discount()])) {
            assert!(cell.is_empty() || cell.parse() == Ok(ours), "{file}: {cell} and {ours}");
        }
    }
}
