//! Signals and the logs that they leave, on the real binary.

use std::{
    fs,
    process::{Child, Command, Stdio},
    thread::sleep,
    time::Duration,
};

use serde_json::{Value, json};

use crate::common::{Sandbox, assert_same_run, metrics, number};

/// A short run with a pre-training phase, prioritised replay and evaluations.
const TRAIN: &str = "train rql-ais/doorkey-5x5 --steps 12000 --set checkpoint.every=500 --set eval.every=3000 \
    --set eval.episodes=2 --set agent.autoencoder={steps=2000,updates=1500,batch_size=16} \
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
    assert_same_run(&run, &unbroken, "rql-ais");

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
        "autoencoder/reconstruction",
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
fn a_run_whose_folder_is_removed_stops_and_leaves_its_successor_alone() {
    let sandbox = Sandbox::new();
    let mut command =
        sandbox.limited("ulimit -t 10", &format!("{ENDLESS} --set checkpoint.every=0 --out run"));
    let child = command.stderr(Stdio::piped()).spawn().unwrap();
    while !sandbox.path("run/metrics.jsonl").exists() {
        sleep(Duration::from_millis(2));
    }
    fs::rename(sandbox.path("run"), sandbox.path("bin")).unwrap();
    sandbox.json("train q-table/tiger --steps 1000 --out run");
    let output = child.wait_with_output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(1) && message.contains("removed or moved"), "{message}");
    assert_eq!(sandbox.json("check run")["steps"], 1000);
}

#[test]
fn a_closed_pipe_causes_no_panic() {
    let sandbox = Sandbox::new();
    sandbox.write("y.csv", "y\n1.5\n2.5\n0.5\n");
    for (line, code) in [
        ("train q-table/tiger --steps 1000 --out run", 0),
        ("eval run --json", 0),
        ("check run", 0),
        ("report run", 0),
        ("collect run --out data", 0),
        ("solve tiger", 0),
        ("sweep q-table/tiger --steps 1000 --seeds 1 --out sweep", 0),
        ("hmm fit y.csv --states 1 --out model.json", 0),
        ("hmm sample model.json --steps 1e5", 0),
        ("list presets", 0),
        ("completions bash", 0),
        ("--help", 0),
        ("eval absent", 2),
    ] {
        let (_, closed) = std::io::pipe().unwrap();
        let status =
            sandbox.command(line).stdout(closed.try_clone().unwrap()).stderr(closed).status();
        assert_eq!(status.unwrap().code(), Some(code), "{line}");
    }
}
