//! The gap to the optimum, in `eval` and in training, and `eval --probe`.

use std::fs;

use serde_json::json;

use crate::{
    common::{Sandbox, metrics, number, weights},
    solve::TIGER,
};

const SHORT: &str = "train --agent q-table --env tiger --steps 2000";

#[test]
fn eval_and_training_report_the_blind_value_and_the_optimum() {
    let sandbox = Sandbox::new();
    sandbox.json(&format!("{SHORT} --out run"));
    let score = sandbox.json("eval run");
    let (lower, upper) = (number(&score, "optimal_lower"), number(&score, "optimal_upper"));
    assert!(lower <= TIGER && TIGER <= upper + 1e-4 && upper - lower <= 1e-3, "{score}");
    // Listening for ever costs 1 / (1 - 0.95).
    assert!((number(&score, "blind_value") + 20.0).abs() < 1e-6);
    let share = (number(&score, "mean_discounted_return") + 20.0) / (TIGER + 20.0);
    assert!((number(&score, "share_covered") - share).abs() < 1e-3 * (1.0 + share.abs()));

    let last = metrics(&sandbox.path("run")).pop().unwrap();
    for key in ["optimal_lower", "optimal_upper", "blind_value"] {
        assert_eq!(last[format!("eval/{key}")], score[key]);
    }
}

/// The tags that TensorBoard's Custom Scalars tab finds for the run's first chart.
const READ_CHART: &str = r#"
import json, re
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar import layout_pb2, metadata
events = EventAccumulator("run").Reload()
assert events.SummaryMetadata(metadata.CONFIG_SUMMARY_TAG).plugin_data.plugin_name == metadata.PLUGIN_NAME
layout = layout_pb2.Layout.FromString(events.Tensors(metadata.CONFIG_SUMMARY_TAG)[0].tensor_proto.string_val[0])
patterns = layout.category[0].chart[0].multiline.tag
print(json.dumps(sorted(tag for tag in events.Tags()["scalars"] if any(re.match(p, tag) for p in patterns))))
"#;

#[test]
fn tensorboard_draws_the_score_and_its_three_lines_in_one_chart() {
    let sandbox = Sandbox::new();
    sandbox.json(&format!("{SHORT} --out run"));
    let lines = ["blind_value", "discounted_return", "optimal_lower", "optimal_upper"];
    assert_eq!(sandbox.python(READ_CHART), json!(lines.map(|line| format!("eval/{line}"))));
}

#[test]
fn a_run_without_evaluation_solves_nothing_and_learns_the_same() {
    let sandbox = Sandbox::new();
    sandbox.json(&format!("{SHORT} --out quiet --set eval.every=0"));
    assert!(!sandbox.path(".cache").exists());
    sandbox.json(&format!("{SHORT} --out scored"));
    assert!(sandbox.path(".cache").exists());
    assert!(weights(&sandbox.path("quiet")) == weights(&sandbox.path("scored")));
}

#[test]
fn a_damaged_or_unwritable_cache_changes_nothing() {
    let sandbox = Sandbox::new();
    sandbox.json(&format!("{SHORT} --out run"));
    let score = sandbox.json("eval run");
    let mut entries = fs::read_dir(sandbox.path(".cache/halflight/bounds")).unwrap();
    let entry = entries.next().unwrap().unwrap().path();
    let sound = fs::read(&entry).unwrap();
    let mut flipped = sound.clone();
    flipped[6] ^= 1;
    for damaged in [&flipped[..], &sound[..9], &[]] {
        fs::write(&entry, damaged).unwrap();
        assert_eq!(sandbox.json("eval run"), score);
        assert_eq!(fs::read(&entry).unwrap(), sound);
    }
    fs::remove_dir_all(sandbox.path(".cache")).unwrap();
    sandbox.write(".cache", "a file in the folder's place");
    assert_eq!(sandbox.json("eval run"), score);
}

#[test]
fn the_bounds_do_not_apply_to_a_policy_that_sees_more_or_is_cut_early() {
    let sandbox = Sandbox::new();
    for (index, (settings, objection)) in [
        ("--agent ppo", None),
        ("--agent q-table --set env.wrappers=[{kind='previous-action'}]", None),
        ("--agent q-table --set env.wrappers=[{kind='true-state'}]", Some("wrapper")),
        ("--agent q-table --set env.time_limit=20", Some("cut after 20 steps")),
        ("--agent hmm-q", Some("reads rewards")),
        ("--agent ppo --set agent.memory.previous_reward=true", Some("reads rewards")),
        ("--agent r2d2 --set agent.memory.previous_reward=true", Some("reads rewards")),
        ("--agent sac --set agent.memory.previous_reward=true", Some("reads rewards")),
    ]
    .into_iter()
    .enumerate()
    {
        sandbox.json(&format!("train --env tiger --steps 10 {settings} --out {index}"));
        let score = sandbox.json(&format!("eval {index} --episodes 2"));
        assert_eq!(score["bounds_apply"], objection.is_none(), "{settings}");
        assert_eq!(score["share_covered"].is_null(), objection.is_some(), "{settings}");
        assert!(score["notices"].to_string().contains(objection.unwrap_or("[]")), "{score}");
        let logged = metrics(&sandbox.path(&index.to_string())).pop().unwrap();
        assert_eq!(logged.get("eval/optimal_upper").is_some(), objection.is_none(), "{settings}");
    }
    // A limit that no episode reaches takes nothing away.
    sandbox.json("solve t-maze --out maze");
    assert_eq!(sandbox.json("eval maze --set env.time_limit=30")["bounds_apply"], true);
}

#[test]
fn a_task_without_a_model_has_no_bounds_and_no_probe() {
    let sandbox = Sandbox::new();
    sandbox.json("train --agent ppo --env cartpole --steps 10 --out run");
    assert!(sandbox.json("eval run --episodes 2").get("optimal_lower").is_none());
    sandbox.fails("eval run --probe", 2, &["--probe", "needs a tabular model"]);
}

#[test]
fn the_probe_finds_the_belief_in_a_filter_and_not_in_the_observation() {
    let sandbox = Sandbox::new();
    sandbox.json("solve t-maze --set env.args.length=10 --out run");
    let score = sandbox.json("eval run --probe --episodes 400");
    assert!(number(&score["probe"], "memory_r2") > 0.9999, "{score}");
    // The belief is one of 22 states, equally often. The observation names it at the first of 11
    // steps, leaves 18 open at the next nine, and 2 at the last.
    let unexplained = (9.0 * (17.0 / 18.0) + 0.5) / 11.0 / (21.0 / 22.0);
    let found = number(&score["probe"], "observation_r2");
    assert!((found - (1.0 - unexplained)).abs() < 0.01, "{found}");
    assert_eq!(score["probe"]["held_out_steps"], 100 * 11);
    assert_eq!(score["mean_return"], sandbox.json("eval run --episodes 400")["mean_return"]);
    sandbox.fails("eval run --probe --episodes 3", 2, &["--episodes", "from 4"]);
}

#[test]
fn the_probe_reads_finite_memories_and_looks_under_wrappers() {
    let sandbox = Sandbox::new();
    sandbox.json("train q-table/t-maze --steps 50000 --out window");
    assert!(number(&sandbox.json("eval window --probe")["probe"], "memory_r2") > 0.999);
    // On the T-maze the exact belief is certain of the true state.
    let revealed = "--set env.wrappers=[{kind='true-state'}] --set agent.memory={kind='none'}";
    sandbox.json(&format!("train q-table/t-maze --steps 50000 {revealed} --out state"));
    assert!(number(&sandbox.json("eval state --probe")["probe"], "observation_r2") > 0.999);
}
