//! A disk that fills or turns read-only, and kills at chosen writes. `disk_faults.c` injects them.

#![cfg(target_os = "linux")]

use crate::trials::{FEED_FORWARD, RECURRENT};
use std::{
    collections::BTreeMap,
    fs,
    process::{Command, Output},
};

use halflight::{Registry, envs::rng};

use crate::{
    common::{Sandbox, assert_exit, assert_same_run},
    demonstrations::write_tiny_model,
    trials::trials,
};

/// An errno, and the system's words for it.
type Fault = (u32, &'static str);
const KILL: Fault = (0, "");
const FULL: Fault = (28, "No space left");
const READ_ONLY: Fault = (30, "Read-only file system");

fn faulty_disk() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("faults.c", include_str!("disk_faults.c"));
    let mut compile = Command::new("cc");
    compile
        .args("-shared -fPIC -w faults.c -o faults.so -ldl".split(' '))
        .current_dir(sandbox.path(""));
    assert_exit(compile, 0, &[]);
    sandbox
}

/// Runs `line` with `fault` from its `call`-th change to the disk. Returns whether that stopped it.
#[track_caller]
fn stopped(sandbox: &Sandbox, line: &str, (errno, words): Fault, call: u64) -> bool {
    let mut command = sandbox.command(line);
    command.env("LD_PRELOAD", sandbox.path("faults.so"));
    command.env("FAULT", errno.to_string()).env("FAULT_AT", call.to_string());
    let Output { status, stderr, .. } = command.output().unwrap();
    let message = String::from_utf8_lossy(&stderr);
    let named = matches!(status.code(), Some(1 | 2))
        && message.to_lowercase().contains(&words.to_lowercase());
    let fits = if errno == 0 { status.code().is_none() } else { named };
    assert!(status.success() || fits, "`{line}` at call {call}: {status}, {message}");
    !status.success()
}

const TRAIN: &str = "train --agent q-table --env four-state --steps 300 --threads 1 --set checkpoint.every=100 \
    --set eval.every=150 --set eval.episodes=1 --set env.time_limit=10 --resume --out";

fn every_write_survives(fault: Fault) {
    let sandbox = faulty_disk();
    sandbox.json(&format!("{TRAIN} unbroken"));
    let (line, mut saved) = (format!("{TRAIN} run"), 0);
    for call in 1.. {
        if !stopped(&sandbox, &line, fault, call) {
            break;
        }
        let resumed_from = sandbox.json(&line)["resumed_from"].as_u64().unwrap();
        assert!(
            resumed_from >= saved,
            "a fault at call {call} lost the checkpoint of step {saved}"
        );
        saved = resumed_from;
        assert_same_run(&sandbox.path("run"), &sandbox.path("unbroken"), &format!("call {call}"));
        fs::remove_dir_all(sandbox.path("run")).unwrap();
    }
    assert_eq!(saved, 300);
}

#[test]
fn a_kill_at_any_write_loses_no_checkpoint() {
    every_write_survives(KILL);
}

#[test]
fn a_disk_that_fills_at_any_write_is_named_and_loses_no_checkpoint() {
    every_write_survives(FULL);
}

#[test]
fn a_disk_that_turns_read_only_at_any_write_is_named_and_loses_no_checkpoint() {
    every_write_survives(READ_ONLY);
}

/// Short runs of agents that need a task of their own kind: a preset, the steps between checkpoints,
/// and other settings. Any other such agent takes 600 steps of its first preset.
const SPECIALISTS: [(&str, u64, &str); 7] = [
    ("spectral/tiger", 2000, "steps = 20000"),
    (
        "pilco/swing-up",
        10,
        "steps = 60; env.time_limit = 20; agent = { inducing_points = 5, basis_functions = 4, model_iterations = 4, policy_iterations = 4 }",
    ),
    ("snap/sysadmin", 1, "agent.iterations = 2"),
    ("ai-fsss/light-dark", 1, "agent.iterations = 2"),
    ("demo-marl/dec-tiger", 500, "steps = 6000"),
    (
        "in-context/energy",
        2,
        "steps = 20; agent = { model = 'tiny', dropout = 0.1, demonstrations = 60 }",
    ),
    ("dpt/energy", 2, "steps = 20; agent.demonstrations = 60"),
];

#[test]
fn every_agent_ends_the_same_however_often_it_is_killed() {
    let (sandbox, registry, mut configs) = (faulty_disk(), Registry::default(), BTreeMap::new());
    for trial in ["t-maze", "gridworld"]
        .iter()
        .flat_map(|task| trials(&registry, task, 1600, &[RECURRENT, FEED_FORWARD]))
    {
        let short = [
            "checkpoint.every=50",
            "log.every=50",
            "eval.every=500",
            "eval.episodes=2",
            "agent.trials_per_task=4",
            "data.teacher.episodes=20",
        ];
        let trial = short.iter().fold(trial, |trial, key| trial.with(key));
        configs.entry(trial.kind).or_insert(trial.config.to_toml());
    }
    write_tiny_model(&sandbox, "tiny", 0);
    let others = halflight::presets().map(|preset| (preset.name, 50, "steps = 600"));
    for (preset, every, settings) in SPECIALISTS.into_iter().chain(others) {
        let often = format!("checkpoint.every = {every}\nlog.every = {every}\neval.episodes = 2");
        let kind = preset.split('/').next().unwrap();
        if registry.agents().iter().any(|agent| agent.name == kind) {
            configs
                .entry(kind)
                .or_insert(format!("base = {preset:?}\n{often}\n{}", settings.replace("; ", "\n")));
        }
    }
    assert_eq!(configs.len(), registry.agents().len(), "only {:?} have a preset", configs.keys());
    for (seed, (kind, config)) in (0..).zip(configs) {
        sandbox.write("run.toml", config);
        sandbox.json(&format!("train run.toml --out unbroken-{kind}"));
        let line = format!("train run.toml --resume --out {kind}");
        // The first kill comes before any checkpoint, and the later ones ever further apart.
        let call = |kill: u64| 8 + 30 * kill + rng::nth(seed, kill) % (10 + 30 * kill);
        let kills = (0..).take_while(|&kill| stopped(&sandbox, &line, KILL, call(kill))).count();
        assert!(kills > 0, "{kind}");
        assert_same_run(&sandbox.path(kind), &sandbox.path(&format!("unbroken-{kind}")), kind);
    }
}

#[test]
fn a_result_file_is_whole_or_as_it_was() {
    let sandbox = faulty_disk();
    sandbox.json("train ppo/cartpole-no-velocity --steps 100 --set eval.episodes=1 --out run");
    sandbox.write("y.csv", "y\n1.5\n2.5\n0.5\n");
    for (line, earlier) in [
        ("export tiger --pomdp", Some("earlier")),
        ("export run --onnx", Some("earlier")),
        ("render run --episodes 1 --out", Some("earlier")),
        ("report run --out", Some("earlier")),
        ("hmm fit y.csv --states 1 --out", Some("earlier")),
        ("collect run --episodes 2 --out", None),
    ] {
        let line = format!("{line} result.html");
        _ = fs::remove_file(sandbox.path("result.html"));
        sandbox.json(&line);
        let whole = sandbox.read("result.html");
        for fault in [KILL, FULL] {
            let stops = (1..).take_while(|&call| {
                _ = fs::remove_file(sandbox.path("result.html"));
                earlier.iter().for_each(|text| sandbox.write("result.html", text));
                let stopped = stopped(&sandbox, &line, fault, call);
                let left = fs::read(sandbox.path("result.html")).ok();
                let kept = stopped && left.as_deref() == earlier.map(str::as_bytes);
                assert!(kept || left.as_ref() == Some(&whole), "`{line}` at call {call}");
                stopped
            });
            assert!(stops.count() >= 3, "{line}");
        }
    }
}

#[test]
fn a_limit_on_file_size_is_named_and_keeps_the_checkpoint() {
    let (sandbox, train) =
        (Sandbox::new(), "train r2d2/tiger --set eval.every=0 --resume --out run --steps");
    sandbox.json(&format!("{train} 1000"));
    assert_exit(sandbox.limited("ulimit -f 100", &format!("{train} 2000")), 1, &["File too large"]);
    assert_eq!(sandbox.json(&format!("{train} 2000"))["resumed_from"], 1000);
}

#[test]
fn a_checkpoint_that_is_put_off_changes_no_result() {
    let sandbox = Sandbox::new();
    sandbox.json(&format!("{TRAIN} eager"));
    sandbox.json(&format!("{TRAIN} thrifty --set checkpoint.max_share=0"));
    assert_same_run(&sandbox.path("thrifty"), &sandbox.path("eager"), "max_share = 0");
    let previous = |run| sandbox.json(&format!("check {run}/previous"))["steps"].clone();
    assert_eq!([previous("eager"), previous("thrifty")], [200, 100]);
}
