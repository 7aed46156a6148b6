//! Signals, damage and the logs that they leave, on the real binary.

use std::{
    fs,
    process::{Child, Command, Stdio},
    thread::sleep,
    time::Duration,
};

use serde_json::{Value, json};

use crate::common::{Sandbox, metrics, number, untimed_metrics, weights};

/// A short run with a pre-training phase, prioritised replay and evaluations.
const TRAIN: &str = "train rql-ais/doorkey-5x5 --steps 12000 --set checkpoint.every=500 --set eval.every=3000 \
    --set eval.episodes=2 --set agent.autoencoder={frames=2000,updates=1500,batch_size=16} \
    --set agent.replay.prioritized=true --set agent.learning_starts=500 --set agent.batch_size=8";

fn saved_step(sandbox: &Sandbox) -> Option<f64> {
    let manifest = fs::read(sandbox.path("run/latest/manifest.json")).ok()?;
    serde_json::from_slice::<Value>(&manifest).unwrap()["step"].as_f64()
}

/// Resumes `run`, and returns once it has a checkpoint at or past `step`.
fn start_and_wait(sandbox: &Sandbox, arguments: &str, step: f64) -> Child {
    let mut command = sandbox.command(&format!("{arguments} --out run --resume --json"));
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    while saved_step(sandbox).is_none_or(|saved| saved < step) {
        assert!(child.try_wait().unwrap().is_none(), "the run ended before step {step}");
        sleep(Duration::from_millis(2));
    }
    child
}

const READ_EVENTS: &str = r#"
import json
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
events = EventAccumulator("run", size_guidance={"scalars": 0}, purge_orphaned_data=False).Reload()
scalars = {tag: [[e.step, e.value] for e in events.Scalars(tag)] for tag in events.Tags()["scalars"]}
texts = [e.tensor_proto.string_val[0].decode() for e in events.Tensors("config")]
print(json.dumps({"scalars": scalars, "texts": texts, "plugin": events.SummaryMetadata("config").plugin_data.plugin_name}))
"#;

#[test]
fn a_run_killed_four_times_ends_like_an_unbroken_one_and_tensorboard_shows_one_curve() {
    let sandbox = Sandbox::new();
    // The first kill falls inside the autoencoder's pre-training.
    for step in [0.0, 1000.0, 3500.0, 6000.0] {
        let mut child = start_and_wait(&sandbox, TRAIN, step);
        sleep(Duration::from_millis(15));
        child.kill().unwrap();
        child.wait().unwrap();
    }
    let last_saved = saved_step(&sandbox).unwrap();
    let report = sandbox.json(&format!("{TRAIN} --out run --resume"));
    assert_eq!((number(&report, "resumed_from"), number(&report, "steps")), (last_saved, 12_000.0));

    assert_eq!(sandbox.json(&format!("{TRAIN} --out unbroken"))["resumed_from"], 0);
    let (run, unbroken) = (sandbox.path("run"), sandbox.path("unbroken"));
    assert!(weights(&run) == weights(&unbroken));
    assert!(
        sandbox.read("run/best/policy.safetensors")
            == sandbox.read("unbroken/best/policy.safetensors")
    );
    assert_eq!(untimed_metrics(&run), untimed_metrics(&unbroken));

    let mut expected = json!({});
    for line in metrics(&run) {
        let step = line.get("update").unwrap_or(&line["step"]);
        for (tag, value) in line.as_object().unwrap().iter().filter(|(tag, _)| tag.contains('/')) {
            let curve = expected.as_object_mut().unwrap().entry(tag).or_insert(json!([]));
            curve
                .as_array_mut()
                .unwrap()
                .push(json!([step, f64::from(value.as_f64().unwrap() as f32)]));
        }
    }
    let events = sandbox.python(READ_EVENTS);
    assert_eq!(events["scalars"], expected);
    for tag in [
        "train/return",
        "eval/return",
        "loss/q",
        "loss/reward",
        "loss/observation",
        "autoencoder/loss",
        "train/epsilon",
        "time/steps_per_second",
    ] {
        assert!(expected[tag].as_array().is_some_and(|curve| curve.len() >= 4), "{tag}");
    }
    let config = String::from_utf8(sandbox.read("run/config.toml")).unwrap();
    let shown: Vec<_> =
        events["texts"][0].as_str().unwrap().lines().map(|line| &line[4..]).collect();
    assert_eq!((shown.join("\n"), &events["plugin"]), (config, &json!("text")));
}

const ENDLESS: &str = "train --agent r2d2 --env tiger --steps 1e9 --threads 1 --set eval.every=0 --set checkpoint.every=1000";

#[test]
fn ctrl_c_and_sigterm_save_and_exit() {
    for (signal, code) in [("-INT", 130), ("-TERM", 143)] {
        let sandbox = Sandbox::new();
        let child = start_and_wait(&sandbox, ENDLESS, 1000.0);
        sandbox.fails(&format!("{ENDLESS} --out run --resume"), 2, &["another process"]);
        assert!(
            Command::new("sh")
                .arg("-c")
                .arg(format!("kill {signal} {}", child.id()))
                .status()
                .unwrap()
                .success()
        );
        let output = child.wait_with_output().unwrap();
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!((output.status.code(), &report["interrupted"]), (Some(code), &json!(true)));
        assert_eq!(saved_step(&sandbox), Some(number(&report, "steps")));
    }
}

#[test]
fn a_damaged_checkpoint_is_named_and_resume_falls_back_to_the_one_before() {
    let sandbox = Sandbox::new();
    let train = "train --agent r2d2 --env tiger --steps 3000 --set checkpoint.every=1000 --out run --resume";
    sandbox.json(train);
    let whole = weights(&sandbox.path("run"));
    let mut flipped = whole.clone();
    flipped[whole.len() / 2] ^= 1;
    sandbox.write("run/latest/policy.safetensors", flipped);
    sandbox.fails("eval run", 2, &["policy.safetensors is damaged"]);
    sandbox.fails(train, 0, &["policy.safetensors is damaged", "at step 2000"]);
    assert!(weights(&sandbox.path("run")) == whole);

    let manifest = String::from_utf8(sandbox.read("run/latest/manifest.json")).unwrap();
    sandbox
        .write("run/latest/manifest.json", manifest.replace("\"version\": 1", "\"version\": 99"));
    sandbox.fails(train, 2, &["version 99", "upgrade"]);
}
