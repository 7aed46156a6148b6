//! What a release has stored opens in every later one. `tests/samples/` has a folder for each
//! version of each format; add to them, and never rewrite them.

use std::{fs, path::Path};

use serde_json::{Value, json};

use crate::common::{Sandbox, metrics, number};

/// A sandbox with a copy of the samples.
fn samples() -> Sandbox {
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

#[test]
fn a_checkpoint_of_each_agent_scores_as_it_did_and_resumes() {
    let sandbox = samples();
    let scores = stored(&sandbox, "checkpoint-1/scores.json");
    assert_eq!(
        scores.as_object().unwrap().len() + 1,
        fs::read_dir(sandbox.path("checkpoint-1")).unwrap().count()
    );
    for (agent, score) in scores.as_object().unwrap() {
        let run = format!("checkpoint-1/{agent}");
        assert_holds(&sandbox.json(&format!("eval {run} --episodes 4")), score, agent);
        let step = sandbox.json(&format!("check {run}"))["steps"].as_u64().unwrap();
        let more = sandbox.json(&format!("train --resume --out {run} --steps {}", 2 * step + 1));
        assert_eq!(more["resumed_from"], step, "{agent}");
        assert!(step == 0 || more["steps"].as_u64().unwrap() > 2 * step, "{agent}");
    }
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
