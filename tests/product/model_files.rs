//! Model files as other tools write them, and solves that must keep their limits.

use std::process::Command;

use serde_json::Value;

use crate::common::{Sandbox, number};

macro_rules! sample {
    ($name:literal) => {
        include_str!(concat!("../../solvers/tests/readers/samples/", $name))
    };
}

/// Guess a coin that flips with chance 0.1 a step, from readings that are right 80% of the time.
const COIN: &str = "discount: 0.9\nvalues: reward\nstates: heads tails\nactions: heads tails\n\
    observations: 2\nT: *\n0.9 0.1\n0.1 0.9\nO: *\n0.8 0.2\n0.2 0.8\n\
    R: heads : heads : * : * 1\nR: tails : tails : * : * 1\n";
/// A lamp that stays as it is, and is seen after the first guess.
const LAMP: &str = sample!("pomdpx/julia.pomdpx");
const LAMP_VALUE: f64 = 0.5 + 0.9 / (1.0 - 0.9);

/// An RDDL task of ten steps, in which `up` stays true and the instance's `PAY` is 1.
fn steady(reward: &str, other_blocks: &str) -> String {
    format!(
        "domain d {{
            pvariables {{
                PAY : {{ non-fluent, real, default = 0.0 }};
                up : {{ state-fluent, bool, default = true }};
                seen : {{ observ-fluent, bool }};
                act : {{ action-fluent, bool, default = false }};
            }};
            cpfs {{ up' = KronDelta(up); seen = KronDelta(up'); }};
            reward = {reward};
        }}
        non-fluents small {{ domain = d; non-fluents {{ PAY = 1.0; }}; }}
        {other_blocks}
        instance i {{ domain = d; non-fluents = small; horizon = 10; discount = 1.0; }}"
    )
}

/// The score of doing nothing in the RDDL task `text`.
fn idle_score(text: &str) -> Value {
    let sandbox = Sandbox::new();
    sandbox.write("task.rddl", text);
    let idle = "--agent snap --set agent.planner=noop --set eval.every=0";
    sandbox.json(&format!("train {idle} --env task.rddl --out run"));
    sandbox.json("eval run --episodes 2")
}

fn gzip(sandbox: &Sandbox, name: &str) {
    assert!(Command::new("gzip").arg(sandbox.path(name)).status().unwrap().success());
}

#[track_caller]
fn assert_notice(result: &Value, part: &str) {
    assert!(result["notices"].to_string().contains(part), "no {part:?} in {result}");
}

/// The result of a command, with its seconds of processor time and its peak in megabytes.
fn measured(sandbox: &Sandbox, line: &str) -> (Value, f64, f64) {
    let found = sandbox.python(&format!(
        "import json, resource, subprocess, sys\n\
         out = subprocess.check_output([{:?}, *{line:?}.split(), '--json'])\n\
         used = resource.getrusage(resource.RUSAGE_CHILDREN)\n\
         peak = used.ru_maxrss * (1 if sys.platform == 'darwin' else 1024)\n\
         print(json.dumps([json.loads(out), used.ru_utime + used.ru_stime, peak / 1e6]))",
        env!("CARGO_BIN_EXE_halflight")
    ));
    serde_json::from_value(found).unwrap()
}

#[test]
fn rddl_negation_binds_as_a_sign_does() {
    assert_eq!(idle_score(&steady("~up * 5", ""))["mean_return"], 0.0);
    assert_eq!(idle_score(&steady("~(up * 0) * 5", ""))["mean_return"], 50.0);
}

#[test]
fn an_rddl_instance_takes_only_the_non_fluents_that_it_names() {
    let large = "non-fluents large { domain = d; non-fluents { PAY = 100.0; }; }";
    let score = idle_score(&steady("PAY", large));
    assert_eq!(score["mean_return"], 10.0);
    assert_notice(&score, "the non-fluents `large` are not read");
}

#[test]
fn rddl_compares_objects_and_has_functions() {
    // The fire jumps between the two huts, and the first burns on five steps of ten.
    assert_eq!(idle_score(sample!("rddl/sparks.rddl"))["mean_return"], 5.0);
    let score = idle_score(&steady("exp[up]", ""));
    assert!((number(&score, "mean_return") - 10.0 * std::f64::consts::E).abs() < 1e-4);
}

#[test]
fn every_domain_of_the_2014_competition_loads() {
    let sandbox = Sandbox::new();
    let instances = sandbox.python(
        "import glob, json, rddlrepository as r\n\
         print(json.dumps(glob.glob(r.__path__[0] + '/archive/*/IPPC2014/*/POMDP/instance10.rddl')))",
    );
    let instances: Vec<String> = serde_json::from_value(instances).unwrap();
    assert_eq!(instances.len(), 8);
    for path in instances {
        let output = sandbox.command("check").arg(&path).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && said.is_empty(), "{path}: {said}");
    }
}

#[test]
fn a_pomdpx_file_is_read_with_julias_opening_and_under_another_name() {
    let sandbox = Sandbox::new();
    sandbox.write("julia.pomdpx", LAMP);
    sandbox.write("xml.pomdp", LAMP.replace("xmlns:=", "xmlns:xsi="));
    for (name, notice) in [("julia.pomdpx", "are not read"), ("xml.pomdp", "it is a .pomdpx file")]
    {
        let solved = sandbox.json(&format!("solve {name}"));
        assert!((number(&solved, "lower") - LAMP_VALUE).abs() < 1e-3, "{solved}");
        assert_notice(&solved, notice);
        let exported = sandbox.run(&format!("export {name} --pomdp out.pomdp"));
        assert!(String::from_utf8_lossy(&exported.stderr).contains(notice));
    }
}

#[test]
fn plural_values_and_gzip_change_no_model() {
    let sandbox = Sandbox::new();
    sandbox.write("coin.pomdp", COIN);
    sandbox.write("plural.pomdp", COIN.replace("reward", "rewards"));
    let value = |line: &str| number(&sandbox.json(&format!("solve {line}")), "lower");
    let expected = value("coin.pomdp");
    assert_eq!(value("plural.pomdp"), expected);
    gzip(&sandbox, "coin.pomdp");
    assert_eq!(value("coin.pomdp.gz --out run"), expected);
    std::fs::remove_file(sandbox.path("coin.pomdp.gz")).unwrap();
    sandbox.json("eval run --episodes 2");

    for (name, text) in [
        ("a.pomdpx", sample!("pomdpx/rooms.pomdpx")),
        ("a.dpomdp", sample!("dpomdp/relay.dpomdp")),
        ("a.rddl", sample!("rddl/lamps.rddl")),
    ] {
        sandbox.write(name, text);
        let plain = sandbox.json(&format!("check {name}")).to_string();
        gzip(&sandbox, name);
        assert_eq!(sandbox.json(&format!("check {name}.gz")).to_string().replace(".gz", ""), plain);
    }
}

#[test]
fn a_gzipped_file_that_unpacks_past_the_limit_is_refused_at_once() {
    let sandbox = Sandbox::new();
    sandbox.write("blank", vec![b' '; 1 << 22]);
    gzip(&sandbox, "blank");
    // The members of a gzipped file are joined, here to 16 GiB.
    sandbox.write("huge.pomdp.gz", sandbox.read("blank.gz").repeat(4096));
    sandbox.refuses("check huge.pomdp.gz", &["huge.pomdp.gz", "more than the limit of 1 GiB"]);
}

#[test]
fn a_discount_near_1_is_solved_closely() {
    let sandbox = Sandbox::new();
    sandbox.write("patient.pomdp", COIN.replace("discount: 0.9", "discount: 0.99999"));
    let solved = sandbox.json("solve patient.pomdp --set backups=3000");
    let (lower, upper) = (number(&solved, "lower"), number(&solved, "upper"));
    // Actions change nothing, so the value is 1 / (1 - γ) times the filter's long-run accuracy.
    let (mut beliefs, mut accuracy) = (vec![(1.0, 0.5_f64)], 0.0);
    for _ in 0..16 {
        let follow = |&(chance, heads): &(f64, f64)| {
            let ahead = 0.1 + 0.8 * heads;
            [0.8, 0.2].map(|likelihood| {
                let seen = ahead * likelihood + (1.0 - ahead) * (1.0 - likelihood);
                (chance * seen, ahead * likelihood / seen)
            })
        };
        beliefs = beliefs.iter().flat_map(follow).collect();
        accuracy = beliefs.iter().map(|(chance, heads)| chance * heads.max(1.0 - heads)).sum();
    }
    let value = accuracy * 1e5;
    assert!(lower - 5.0 <= value && value <= upper + 5.0, "{value}: {solved}");
    assert!(upper - lower <= 0.02 * value, "{solved}");
}

#[test]
fn a_long_horizon_keeps_the_limits_and_the_blind_value() {
    let sandbox = Sandbox::new();
    for solver in ["search", "exact", "pbvi", "qmdp", "fib", "pomcp"] {
        let limits = "--timeout 1 --threads 1 --set memory_mb=200";
        let line = format!("solve tag --solver {solver} --horizon 7000 {limits}");
        // Processor time, which other programs on the machine cannot raise.
        let (solved, seconds, megabytes) = measured(&sandbox, &line);
        assert!(seconds <= 1.25 && megabytes <= 250.0, "{solver}: {seconds} s, {megabytes} MB");
        // SARSOP proves these bounds without a horizon, and the steps after 7,000 count for nothing.
        assert!(number(&solved, "lower") <= -1.23 && number(&solved, "upper") >= -6.36, "{solved}");
    }
    let solved = sandbox.json("solve tag --horizon 7000 --set backups=10 --set memory_mb=200");
    assert!((number(&solved, "blind_value") + 20.0).abs() < 1e-6, "{solved}");
}
