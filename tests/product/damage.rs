//! Checkpoints, logs and data sets with a part cut short, changed or gone.

use std::fs;

use crate::common::{Sandbox, assert_same_run, metrics};

const TRAIN: &str = "train --agent q-table --env doors.pomdp --steps 3000 --set checkpoint.every=1000 \
    --set eval.every=0 --resume --out";

fn with_run() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write(
        "doors.pomdp",
        include_str!("../../solvers/tests/readers/samples/pomdp/doors.pomdp"),
    );
    sandbox.json(&format!("{TRAIN} run"));
    sandbox
}

/// Ways to damage a file. `None` removes it.
fn damaged(whole: &[u8]) -> [Option<Vec<u8>>; 5] {
    let flipped = |at: usize| {
        let mut bytes = whole.to_vec();
        bytes[at] ^= 1;
        Some(bytes)
    };
    [
        Some(whole[..whole.len() / 2].into()),
        Some(Vec::new()),
        flipped(whole.len() / 2),
        flipped(whole.len() - 1),
        None,
    ]
}

fn put(sandbox: &Sandbox, name: &str, bytes: Option<Vec<u8>>) {
    match bytes {
        Some(bytes) => sandbox.write(name, bytes),
        None => fs::remove_file(sandbox.path(name)).unwrap(),
    }
}

#[test]
fn damage_to_any_file_of_a_checkpoint_is_named_and_resume_falls_back() {
    let sandbox = with_run();
    sandbox.json(&format!("{TRAIN} unbroken"));
    let files = fs::read_dir(sandbox.path("run/latest")).unwrap();
    let names: Vec<_> =
        files.map(|file| file.unwrap().file_name().into_string().unwrap()).collect();
    assert_eq!(names.len(), 6);
    for name in names {
        let path = format!("run/latest/{name}");
        for bytes in damaged(&sandbox.read(&path)) {
            put(&sandbox, &path, bytes);
            sandbox.refuses("check run", &[&path]);
            if name != "training.safetensors" {
                sandbox.refuses("eval run", &[&path]);
            }
            sandbox.fails(&format!("{TRAIN} run"), 0, &[&path, "the one before, at step 2000"]);
            assert_same_run(&sandbox.path("run"), &sandbox.path("unbroken"), &name);
        }
    }
}

#[test]
fn a_changed_figure_in_a_manifest_is_damage_and_a_newer_version_is_not() {
    let sandbox = with_run();
    let (path, resume) = ("run/latest/manifest.json", format!("{TRAIN} run"));
    let manifest = String::from_utf8(sandbox.read(path)).unwrap();
    for (right, wrong) in [("3000", "3001"), ("true", "false"), ("halflight", "halfmight")] {
        sandbox.write(path, manifest.replacen(right, wrong, 1));
        sandbox.refuses("eval run", &["manifest.json is damaged"]);
    }
    sandbox.write(path, manifest.replace("\"version\": 2", "\"version\": 99"));
    for line in ["eval run", "check run", &resume] {
        sandbox.refuses(line, &["`halflight-checkpoint` version 99", "upgrade"]);
    }
}

#[test]
fn a_run_without_a_whole_checkpoint_is_not_started_again() {
    let sandbox = with_run();
    fs::remove_dir_all(sandbox.path("run/latest")).unwrap();
    sandbox.refuses("eval run", &["lost its `latest`", "`previous`"]);
    sandbox.fails(&format!("{TRAIN} run"), 0, &["latest checkpoint is missing", "step 2000"]);

    let log = sandbox.read("run/metrics.jsonl");
    for checkpoint in ["latest", "previous"] {
        sandbox.write(&format!("run/{checkpoint}/policy.safetensors"), "");
    }
    sandbox.refuses(&format!("{TRAIN} run"), &["latest/policy.safetensors is damaged"]);
    assert_eq!(sandbox.read("run/metrics.jsonl"), log);
}

#[test]
fn a_log_that_lost_its_end_is_named_and_goes_on_in_whole_lines() {
    let sandbox = with_run();
    let (before, log) = (metrics(&sandbox.path("run")), sandbox.read("run/metrics.jsonl"));
    sandbox.write("run/metrics.jsonl", &log[..log.len() - 10]);
    sandbox.fails("train --resume --out run --steps 3100", 0, &["metrics.jsonl has", "a gap"]);
    let (after, kept) = (metrics(&sandbox.path("run")), before.len() - 1);
    assert_eq!(
        (&after[..kept], after.len(), &after[kept]["step"]),
        (&before[..kept], kept + 1, &3100.into())
    );
}

#[test]
fn resuming_lists_every_changed_setting_and_allows_more_steps() {
    let sandbox = with_run();
    let changed = format!("{TRAIN} run --seed 4 --set agent.discount=0.5");
    sandbox
        .refuses(&changed, &["seed was 0 and is now 4", "agent.discount was 0.75 and is now 0.5"]);
    let report = sandbox.json("train --resume --out run --steps 4e3");
    assert_eq!([&report["resumed_from"], &report["steps"]], [3000, 4000]);
}

#[test]
fn damage_to_a_data_set_is_named() {
    let sandbox = Sandbox::new();
    sandbox.json("collect --random --env cartpole --episodes 20 --out steps.data");
    let whole = sandbox.read("steps.data");
    for bytes in damaged(&whole) {
        let cause = if bytes.is_some() { "cannot read" } else { "does not exist" };
        put(&sandbox, "steps.data", bytes);
        sandbox.refuses("train --agent bc --data steps.data --out run", &[cause, "steps.data"]);
    }
    let at = whole.windows(13).position(|bytes| bytes == br#""version":"1""#).unwrap();
    sandbox.write("steps.data", [&whole[..at + 11], b"7", &whole[at + 12..]].concat());
    sandbox.refuses("check steps.data", &["steps.data", "format version is 7"]);
    assert!(!sandbox.path("run").exists());
}
