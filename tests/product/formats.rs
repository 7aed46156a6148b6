//! What a release has stored opens in every later one. `tests/samples/` has a folder for each
//! version of each format; add to them, and never rewrite them.

use halflight::envs::state::{self, Array, Element};
use safetensors::{Dtype, SafeTensors};
use std::collections::BTreeMap;
use std::{fs, path::Path};

use serde_json::{Value, json};

use crate::common::{Sandbox, metrics, number, weights};

/// A sandbox with a copy of the samples.
pub fn samples() -> Sandbox {
    fn copy(from: &Path, to: &Path) {
        fs::create_dir_all(to).unwrap();
        for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
            match entry.path().is_dir() {
                true => copy(&entry.path(), &to.join(entry.file_name())),
                false => _ = fs::copy(entry.path(), to.join(entry.file_name())).unwrap(),
            }
        }
    }
    let sandbox = Sandbox::new();
    copy(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples"), &sandbox.path(""));
    sandbox
}

fn stored(sandbox: &Sandbox, name: &str) -> Value {
    serde_json::from_slice(&sandbox.read(name)).unwrap()
}

/// Asserts that `now` has every key and value of `then`. Instruction sets round differently.
#[track_caller]
fn assert_holds(now: &Value, then: &Value, place: &str) {
    match (now, then) {
        (_, Value::Object(fields)) => {
            fields
                .iter()
                .for_each(|(key, of)| assert_holds(&now[key], of, &format!("{place}.{key}")));
        }
        (Value::Array(now), Value::Array(then)) if now.len() == then.len() => {
            now.iter().zip(then).for_each(|(now, then)| assert_holds(now, then, place));
        }
        (Value::Number(now), Value::Number(then)) => {
            let [now, then] = [now, then].map(|of| of.as_f64().unwrap());
            assert!((now - then).abs() <= 1e-3 * then.abs().max(1.0), "{place}: {now}, not {then}");
        }
        _ => assert_eq!(now, then, "{place}"),
    }
}

/// Each folder of checkpoints, with the prefix of its names among the resumed ones.
const CHECKPOINTS: [(&str, &str); 2] = [("checkpoint-1", ""), ("checkpoint-1-stopped", "stopped-")];

#[test]
fn a_checkpoint_of_each_agent_scores_as_it_did() {
    let sandbox = samples();
    for folder in ["checkpoint-1", "checkpoint-1-stopped", "checkpoint-2"] {
        let scores = stored(&sandbox, &format!("{folder}/scores.json"));
        let scores = scores.as_object().unwrap();
        assert_eq!(scores.len() + 1, fs::read_dir(sandbox.path(folder)).unwrap().count());
        for (name, score) in scores {
            assert_holds(&sandbox.json(&format!("eval {folder}/{name} --episodes 4")), score, name);
        }
    }
}

/// Every number in a run's latest checkpoint, by name: weights, moments, buffers, priorities,
/// counters and generators.
fn numbers(sandbox: &Sandbox, run: &str) -> BTreeMap<String, Vec<f64>> {
    const ELEMENTS: [(Dtype, Element); 6] = [
        (Dtype::U8, Element::U8),
        (Dtype::U16, Element::U16),
        (Dtype::U32, Element::U32),
        (Dtype::U64, Element::U64),
        (Dtype::F32, Element::F32),
        (Dtype::F64, Element::F64),
    ];
    let mut numbers = BTreeMap::<_, Vec<_>>::new();
    for file in ["policy", "training"] {
        let bytes = sandbox.read(&format!("{run}/latest/{file}.safetensors"));
        let tensors = SafeTensors::deserialize(&bytes).unwrap();
        let array = |name: &str| {
            let view = tensors.tensor(name).ok()?;
            let (_, element) = ELEMENTS.into_iter().find(|of| of.0 == view.dtype())?;
            Some(Array { element, bytes: view.data().into() })
        };
        for (name, view) in tensors.iter() {
            let columns = state::columns(view.data(), |path| array(&format!("{name}{path}")));
            for (path, of) in
                columns.unwrap_or_else(|_| vec![(String::new(), array(name).unwrap())])
            {
                let number = |bytes: &[u8]| match of.element {
                    Element::F32 => f32::from_le_bytes(bytes.try_into().unwrap()).into(),
                    Element::F64 => f64::from_le_bytes(bytes.try_into().unwrap()),
                    _ => bytes.iter().rev().fold(0.0, |sum, &byte| 256.0 * sum + f64::from(byte)),
                };
                let column = numbers.entry(format!("{name}/{path}")).or_default();
                column.extend(of.bytes.chunks(of.element.size()).map(number));
            }
        }
    }
    numbers
}

/// `checkpoint-1-resumed` holds what the release made of each sample by training on. Whatever is
/// restored wrongly sends today's run another way.
#[test]
fn a_resumed_checkpoint_reaches_the_values_that_it_reached_in_its_release() {
    let sandbox = samples();
    for (folder, prefix) in CHECKPOINTS {
        for name in stored(&sandbox, &format!("{folder}/scores.json")).as_object().unwrap().keys() {
            let runs = [format!("{folder}/{name}"), format!("checkpoint-1-resumed/{prefix}{name}")];
            let step = |run: &str| sandbox.json(&format!("check {run}"))["steps"].as_u64().unwrap();
            let start = step(&runs[0]);
            // A planner has no state to go on from.
            let end = if start > 0 || !prefix.is_empty() { step(&runs[1]) } else { 0 };
            let longer = if prefix.is_empty() {
                format!("--steps {}", 2 * start + 1)
            } else {
                String::new()
            };
            let resumed = sandbox.json(&format!("train --resume --out {} {longer}", runs[0]));
            assert_eq!([&resumed["resumed_from"], &resumed["steps"]], [start, end], "{name}");
            if end == 0 {
                continue;
            }
            // One more step writes both in today's format.
            let [now, then] = runs.map(|run| {
                sandbox.json(&format!("train --resume --out {run} --steps {}", end + 1));
                numbers(&sandbox, &run)
            });
            // Times and the logs' lengths differ, tasks' states are nested bytes, and the release did
            // not count unrewarded steps.
            let skipped = [
                "run.tally/seconds",
                "run.tally/logs",
                "run.tally/metrics",
                "run.tally/unrewarded",
                "run.envs",
            ];
            for (key, then) in
                then.iter().filter(|of| !skipped.iter().any(|skip| of.0.starts_with(skip)))
            {
                let largest = then.iter().fold(0.0, |most, of| of.abs().max(most));
                let is_close = |(now, then): (&f64, &f64)| {
                    now == then || (now - then).abs() <= 2e-3 * largest + 1e-7
                };
                let now = &now[key];
                // The release also saved the memory of a critic that shares the actor's.
                let is_unused = key.ends_with("critic_state") && now == &[0.0];
                let is_same = now.len() == then.len() && now.iter().zip(then).all(is_close);
                assert!(is_same || is_unused, "{name}: {key}");
            }
        }
    }
}

#[test]
fn a_saved_struct_that_has_gained_a_field_opens_from_format_1() {
    // The rollout of `ppo` has gained `bootstrap_masks`, in the middle of its fields.
    let sandbox = samples();
    sandbox.json("train --resume --out checkpoint-1-stopped/lstm");
    assert!(
        numbers(&sandbox, "checkpoint-1-stopped/lstm")
            .contains_key("progress/lanes.bootstrap_masks")
    );
}

#[test]
fn a_sweep_is_reported_and_continued() {
    let sandbox = samples();
    let logged = metrics(&sandbox.path("sweep-1/seed=0"));
    let report = sandbox.json("report sweep-1");
    let last = logged.last().unwrap();
    assert_holds(
        &report["runs"],
        &json!([{"state": "finished", "steps": 200, "score": last["eval/discounted_return"]}]),
        "report",
    );

    let sweep = "sweep --agent q-table --env tiger --steps 200 --out sweep-1 --seeds 2";
    assert_eq!(sandbox.json(sweep)["finished"], 2);
    assert_eq!(metrics(&sandbox.path("sweep-1/seed=0")), logged);
    sandbox.write("sweep-1/jobs/version", "halflight-sweep 2");
    sandbox.fails(sweep, 2, &["halflight-sweep 2", "upgrade"]);
}

#[test]
fn a_data_set_holds_what_it_did() {
    let sandbox = samples();
    let then = stored(&sandbox, "dataset-1/check.json");
    assert_holds(&sandbox.json("check dataset-1/play.safetensors"), &then, "check");
}

#[test]
fn a_hidden_markov_model_filters_as_it_did() {
    let sandbox = samples();
    let then = stored(&sandbox, "hmm-1/filter.json");
    assert_holds(&sandbox.json("hmm filter hmm-1/model.json hmm-1/series.csv"), &then, "filter");
}

#[test]
fn a_learned_model_is_written_with_the_keys_that_it_had() {
    let (sandbox, file) = (samples(), "checkpoint-1/spectral/latest/learned.json");
    let then = stored(&sandbox, file);
    sandbox.json("train checkpoint-1/spectral/latest/config.toml --out again");
    let now = stored(&sandbox, "again/latest/learned.json");
    assert_eq!(number(&now, "version"), 1.0);
    assert!(then.as_object().unwrap().keys().all(|key| now.get(key).is_some()), "{now}");
}

#[test]
fn an_onnx_model_has_the_ports_and_outputs_that_it_had() {
    let sandbox = samples();
    sandbox.json("export checkpoint-1/ppo --onnx now.onnx");
    let found = sandbox.python(
        r#"
import json, numpy, onnxruntime
def describe(path):
    model = onnxruntime.InferenceSession(path)
    ports = [[port.name, port.type, port.shape] for port in model.get_inputs() + model.get_outputs()]
    types = {"tensor(float)": "float32", "tensor(int64)": "int64", "tensor(bool)": "bool"}
    ones = {port.name: numpy.ones([1, *port.shape[1:]], types[port.type]) for port in model.get_inputs()}
    outputs = [output.tolist() for output in model.run(None, ones)]
    return {"ports": ports, "outputs": outputs, "metadata": model.get_modelmeta().custom_metadata_map}
print(json.dumps([describe("now.onnx"), describe("onnx-1/ppo.onnx")]))
"#,
    );
    assert_holds(&found[0], &found[1], "onnx");
}

#[test]
fn each_checkpoint_of_format_2_trains_on() {
    let sandbox = samples();
    for name in stored(&sandbox, "checkpoint-2/scores.json").as_object().unwrap().keys() {
        let run = format!("checkpoint-2/{name}");
        let start = sandbox.json(&format!("check {run}"))["steps"].as_u64().unwrap();
        let before = weights(&sandbox.path(&run));
        let resumed = sandbox.json(&format!("train --resume --out {run} --steps {}", 2 * start));
        assert_eq!([&resumed["resumed_from"], &resumed["steps"]], [start, 2 * start], "{name}");
        assert!(weights(&sandbox.path(&run)) != before, "{name}");
    }
}
