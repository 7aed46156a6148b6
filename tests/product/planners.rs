//! Online planners, factored tasks and `halflight assay`, through the binary.

use std::fs;

use crate::common::{Sandbox, number};

const RDDL: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/solvers/tests/readers/samples/rddl");
const NEXT: &str = "assay next study/study.toml --set trees=5 --set iterations=500";
const KNOWN: &str = "--known pgp_predicted=3 bcrp_predicted=2.5 residence_predicted=2";

#[test]
fn a_planner_is_a_run_whose_score_does_not_depend_on_the_threads() {
    let sandbox = Sandbox::new();
    for (index, preset) in ["snap/sysadmin", "ai-fsss/light-dark"].into_iter().enumerate() {
        let [one, two] = [1, 2].map(|threads| {
            let (run, budget) = (format!("run{index}-{threads}"), "--set agent.iterations=10");
            let report =
                sandbox.json(&format!("train {preset} {budget} --threads {threads} --out {run}"));
            assert_eq!(report["steps"], 0);
            number(&sandbox.json(&format!("eval {run} --episodes 3")), "mean_return")
        });
        assert_eq!(one, two, "{preset}");
        let report = sandbox.json(&format!("report run{index}-1 --out {index}.html"));
        assert_eq!(report["runs"][0]["state"], "finished", "{report}");
    }
    sandbox.refuses("train --agent snap --env tiger", &["factored"]);
    sandbox.refuses("train --agent ai-fsss --env tiger", &["densities"]);
}

#[test]
fn a_run_on_an_rddl_file_outlives_the_file() {
    let sandbox = Sandbox::new();
    let sample = fs::read_dir(RDDL).unwrap().map(|entry| entry.unwrap().path()).min().unwrap();
    sandbox.write("task.rddl", fs::read(sample).unwrap());
    sandbox.json("train --agent ppo --env task.rddl --steps 300 --out run");
    let before = sandbox.json("eval run --episodes 20");
    fs::remove_file(sandbox.path("task.rddl")).unwrap();
    assert_eq!(sandbox.json("eval run --episodes 20")["mean_return"], before["mean_return"]);
}

fn study() -> (Sandbox, String) {
    let sandbox = Sandbox::new();
    sandbox.json("assay example study");
    let cases = String::from_utf8(sandbox.read("study/cases.csv")).unwrap();
    (sandbox, cases)
}

#[test]
fn a_study_goes_from_tests_to_a_decision() {
    let (sandbox, _) = study();
    let first = sandbox.json(&format!("{NEXT} {KNOWN}"));
    assert!(first["tests"][0].is_string() && number(&first, "expected_cost") >= 400.0, "{first}");
    let last = sandbox.json(&format!("{NEXT} {KNOWN} kpuu=0.7"));
    assert!(last["tests"][0].is_null() && number(&last, "expected_cost") == 0.0, "{last}");

    let front =
        sandbox.json(&format!("{} {KNOWN} --out front.html", NEXT.replace("next", "front")));
    assert_eq!(front["front"].as_array().unwrap().len(), 11);
    assert!(String::from_utf8(sandbox.read("front.html")).unwrap().contains("<svg"));
    sandbox.json(&format!("{} --cases 4 --out back.csv", NEXT.replace("next", "backtest")));
    assert_eq!(sandbox.read("back.csv").split(|&byte| byte == b'\n').count(), 6);
    sandbox.refuses("assay example study", &["exists already"]);
}

#[test]
fn a_spreadsheets_form_of_the_cases_gives_the_same_plan() {
    let (sandbox, cases) = study();
    let plain = sandbox.json(&format!("{NEXT} {KNOWN}"));
    let european = cases.replace(',', ";").replace('.', ",").replace('\n', "\r\n");
    let wide = "\u{feff}".encode_utf16().chain(european.encode_utf16()).flat_map(u16::to_le_bytes);
    for form in [format!("\u{feff}{european}").into_bytes(), wide.collect()] {
        sandbox.write("study/cases.csv", form);
        assert_eq!(sandbox.json(&format!("{NEXT} {KNOWN}")), plain);
    }
}

#[test]
fn a_fault_in_the_cases_or_the_candidate_is_named() {
    let (sandbox, cases) = study();
    let refused = |flags: &str, parts: &[&str]| sandbox.fails(&format!("{NEXT} {flags}"), 2, parts);
    refused("--known pgp_predicted=1e6", &["unlike every case", "pgp_predicted", "--extrapolate"]);
    refused("--known bcrp=<0.1", &["bcrp", "censored"]);
    refused("--known bcrpp=1", &["bcrpp", "bcrp"]);
    let with_bcrp = |cell: &dyn Fn(usize, &str) -> String| {
        let lines = cases.lines().enumerate().map(|(line, text)| {
            let mut cells: Vec<_> = text.split(',').map(String::from).collect();
            cells[6] = cell(line, &cells[6]);
            cells.join(",") + "\n"
        });
        sandbox.write("study/cases.csv", lines.collect::<String>());
    };
    with_bcrp(&|line, cell| if line == 0 { "other" } else { cell }.into());
    refused(KNOWN, &["`bcrp`", "column"]);
    with_bcrp(&|line, cell| if line == 0 { cell } else { "2" }.into());
    refused(KNOWN, &["`bcrp`", "constant"]);
    with_bcrp(&|line, cell| if line == 7 { "<0.1" } else { cell }.into());
    refused(KNOWN, &["bcrp", "<0.1", "censored", "8"]);
}
