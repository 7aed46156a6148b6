//! `halflight hmm`.

use std::fs;

use serde_json::{Value, json};

use crate::common::{Sandbox, number};

fn write_model(sandbox: &Sandbox, name: &str, start: Value, transition: Value, emission: Value) {
    let labels = if emission.get("categorical").is_some() { json!(["a", "b"]) } else { json!([]) };
    let model = json!({
        "format": "halflight-hmm",
        "version": 1,
        "columns": [{"name": "y", "labels": labels}],
        "start": start,
        "transitions": [transition],
        "emissions": [emission],
    });
    sandbox.write(name, model.to_string());
}

/// Two sticky states, with means 0 and 5.
fn two_levels() -> Sandbox {
    let sandbox = Sandbox::new();
    let emission = json!({"gaussian": {"means": [[0], [5]], "covariances": [[[1]], [[0.25]]]}});
    let transition = json!([[0.9, 0.1], [0.2, 0.8]]);
    write_model(&sandbox, "true.json", json!([0.5, 0.5]), transition, emission);
    sandbox.json("hmm sample true.json --steps 3000 --with-states --out series.csv");
    sandbox
}

fn states(result: &Value) -> Vec<u64> {
    result["rows"].as_array().unwrap().iter().map(|row| row["state"].as_u64().unwrap()).collect()
}

#[test]
fn a_fit_recovers_the_order_the_model_and_the_states_of_a_sample() {
    let sandbox = two_levels();
    let fitted = sandbox.json("hmm fit series.csv --columns y --states 1..4 --out fitted.json");
    assert_eq!((&fitted["states"], fitted["orders"].as_array().unwrap().len()), (&json!(2), 4));
    assert!(number(&fitted, "seconds_per_iteration") > 0.0);
    let model: Value = serde_json::from_slice(&sandbox.read("fitted.json")).unwrap();
    assert_eq!(model, fitted["model"]);
    for (place, truth, slack) in
        [("/transitions/0/1/0", 0.2, 0.04), ("/emissions/0/gaussian/means/1/0", 5.0, 0.06)]
    {
        let found = model.pointer(place).unwrap().as_f64().unwrap();
        assert!((found - truth).abs() < slack, "{place}: {found}");
    }

    let decoded = sandbox.json("hmm decode fitted.json series.csv");
    assert!((number(&decoded, "log_likelihood") - number(&fitted, "log_likelihood")).abs() < 1e-6);
    let truth = states(&sandbox.json("hmm sample true.json --steps 3000"));
    let right = states(&decoded).iter().zip(&truth).filter(|(found, truth)| found == truth).count();
    assert!(right > 2990, "{right} of 3000");
}

#[test]
fn a_fit_writes_no_file_unasked_and_does_not_depend_on_the_threads() {
    let sandbox = two_levels();
    let fit = |threads| {
        sandbox.json(&format!("hmm fit series.csv --columns y --states 3 --threads {threads}"))
    };
    assert_eq!(fit(1)["model"], fit(2)["model"]);
    assert_eq!(fs::read_dir(sandbox.path("")).unwrap().count(), 2);
}

#[test]
fn decoding_gives_the_exact_figures_of_the_fret_example() {
    let sandbox = Sandbox::new();
    let transition = json!([
        [0.94, 0.05, 0.01, 0],
        [0.03, 0.94, 0.02, 0.01],
        [0.05, 0.14, 0.8, 0.01],
        [0.05, 0.15, 0.3, 0.5]
    ]);
    let emission = json!({"poisson": {"rates": [50, 40, 30, 20]}});
    write_model(&sandbox, "fret.json", json!([1, 0, 0, 0]), transition, emission);
    sandbox.write("y.csv", "y\n52\n44\n33\n24\n19\n31\n41\n47\n");
    let path = sandbox.json("hmm decode fret.json y.csv");
    assert_eq!(states(&path), [0, 0, 2, 2, 2, 2, 1, 1]);
    assert!((number(&path, "log_likelihood") + 31.633404).abs() < 1e-6);

    let [smooth, filter] = ["decode --smooth", "filter"]
        .map(|command| sandbox.json(&format!("hmm {command} fret.json y.csv")));
    let chance = |of: &Value, step: usize| of["rows"][step]["probabilities"][2].as_f64().unwrap();
    assert!((chance(&smooth, 3) - 0.736123).abs() < 1e-6);
    // They differ until the last step, where both have seen everything.
    assert!((chance(&filter, 3) - 0.736880).abs() < 1e-6);
    assert!((chance(&smooth, 7) - chance(&filter, 7)).abs() < 1e-12);

    let printed = sandbox.run("hmm filter fret.json y.csv").stdout;
    sandbox.json("hmm filter fret.json y.csv --out states.csv");
    assert_eq!(printed, sandbox.read("states.csv"));
    assert_eq!(String::from_utf8(printed).unwrap().lines().count(), 9);
}

#[test]
fn the_flags_settle_how_a_file_is_read() {
    let sandbox = Sandbox::new();
    sandbox.write("odd.csv", "a title\nA|1,5|7\nB|2,5|8\nA|3,5|1\nB|4,5|2\n");
    let fitted = sandbox.json(
        "hmm fit odd.csv --states 1 --skip-lines 1 --header false --delimiter | --decimal comma \
         --sequence 1 --columns 2 --emission diagonal",
    );
    assert_eq!(fitted["sequences"], 2);
    assert_eq!(fitted["model"]["emissions"][0]["gaussian"]["means"], json!([[3.0]]));
}

#[test]
fn a_fit_that_rests_on_the_variance_floor_says_so() {
    let sandbox = Sandbox::new();
    sandbox.write("flat.csv", format!("y\n{}", "0\n0\n0\n4.5\n5.5\n".repeat(20)));
    sandbox.fails("hmm fit flat.csv --states 2", 0, &["note: a variance is at its floor"]);
}

#[test]
fn bad_models_and_series_get_an_error_that_names_the_place() {
    let sandbox = Sandbox::new();
    let emission = || json!({"categorical": {"probabilities": [[1, 0], [0, 1]]}});
    write_model(&sandbox, "stuck.json", json!([1, 0]), json!([[1, 0], [0, 1]]), emission());
    write_model(&sandbox, "leaky.json", json!([1, 0]), json!([[1, 0], [0.5, 0.4]]), emission());
    sandbox.write("y.csv", "y\na\na\nb\n");
    sandbox.write("typo.csv", "x,y\n0.3,1.5\n0.1,2.5\n0.7,2.S\n0.2,0.5\n");
    for (line, parts) in [
        ("filter leaky.json y.csv", &["leaky.json", "transitions[0][1]", "sums to 0.9"][..]),
        ("filter stuck.json y.csv", &["y.csv", "line 4", "step 2"]),
        ("decode stuck.json y.csv", &["y.csv", "line 4", "step 2"]),
        ("fit typo.csv --states 2", &["typo.csv", "line 4", "`y`", "2.S"]),
        ("fit y.csv --states 3..2", &["--states"]),
        ("fit y.csv --states 1 --out y.csv", &["y.csv", "reads it"]),
        ("fit y.csv --states 1 --out none/model.json", &["folder does not exist"]),
        ("sample stuck.json --steps 1e15", &["--steps"]),
    ] {
        sandbox.fails(&format!("hmm {line}"), 2, parts);
    }
}
