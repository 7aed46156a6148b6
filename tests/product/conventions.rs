//! Python tasks that were written for other libraries: those of `conventions.py`.

use std::fs;

use crate::common::{Sandbox, assert_exit, number, weights};

fn with_tasks() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("conventions.py", include_str!("conventions.py"));
    sandbox
}

fn task(name: &str, args: &str) -> String {
    format!("--env gym:conventions:{name}-v0 --set env.workers=1 --set env.args={{{args}}}")
}

/// What a command that must succeed says on standard error.
#[track_caller]
fn said(sandbox: &Sandbox, line: &str) -> String {
    let output = sandbox.run(line);
    let message = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(output.status.success(), "`{line}`: {message}");
    message
}

#[track_caller]
fn assert_scores(sandbox: &Sandbox, run: &str, best: f64) {
    let found = sandbox.json(&format!("eval {run} --episodes 200"));
    let gap = (number(&found, "mean_return") - best).abs();
    assert!(gap <= 3.0 * number(&found, "std_error"), "{run}: {found}");
}

#[test]
fn a_mask_in_info_a_method_or_a_field_gives_the_best_return() {
    let sandbox = with_tasks();
    for place in ["info", "method", "field"] {
        let task = task("Bids", &format!("place='{place}'"));
        let settings = "--steps 4000 --set agent.discount=0 --set eval.every=0";
        let message =
            said(&sandbox, &format!("train --agent q-table {task} {settings} --out {place}"));
        assert!(!message.contains("note:"), "{message}");
        assert_scores(&sandbox, place, 40.3);
    }
}

#[test]
fn masks_hold_for_each_part_of_an_action() {
    let sandbox = with_tasks();
    let parts = task("Bids", "place='method',form='flat'");
    let quick = "--set agent.memory={kind='none'} --set agent.discount=0 \
        --set agent.learning_rate=0.01 --set eval.every=0";
    sandbox.json(&format!("train --agent ppo {parts} {quick} --steps 8000 --out run"));
    assert_scores(&sandbox, "run", 52.8);

    // The task raises on a forbidden action. Random legal bids pay 20.2, 6.25 and 2.5 an episode
    // for a choice of six, three and two.
    for (form, mean) in [("tuple", 26.4), ("rows", 12.5), ("binary", 5.0), ("dict", 26.4)] {
        let task = task("Bids", &format!("place='info',form='{form}'"));
        let found = sandbox.json(&format!("collect --random {task} --out {form}"));
        assert!((number(&found, "mean_return") - mean).abs() < 2.0, "{form}: {found}");
    }
    sandbox.json("collect run --episodes 20 --epsilon 0.5 --format minari --out set-v0");
    assert_eq!(sandbox.json("check set-v0")["action_masks"], true);
    sandbox.json(&format!("train --agent bc --data set-v0 {parts} --steps 2 --out clone"));
    sandbox.json("eval clone --sample --episodes 20");
}

#[test]
fn what_may_be_a_mask_and_is_not_used_is_named() {
    let sandbox = with_tasks();
    for (out, args, notice) in [
        ("a", "place='other'", "no action mask is read from info[\"legal_actions\"]"),
        ("b", "place='method',form='indices'", "action_masks() is not used as an action mask"),
        ("c", "place='late'", "info[\"action_masks\"] appeared"),
    ] {
        let task = task("Bids", &format!("{args},strict=false"));
        let message = said(&sandbox, &format!("collect --random {task} --episodes 2 --out {out}"));
        assert_eq!(message.matches(notice).count(), 1, "{message}");
    }
}

#[test]
fn a_run_that_was_trained_without_masks_goes_on_without_them() {
    let sandbox = with_tasks();
    let task = task("Bids", "place='method',strict=false");
    for (out, steps) in [("whole", 400), ("run", 200)] {
        let line = format!("train --agent q-table {task} --steps {steps} --set eval.every=0");
        let mut train = sandbox.command(&format!("{line} --out {out}"));
        train.env("MASK_PLACE", "nowhere");
        assert_exit(train, 0, &[]);
    }
    let message = said(&sandbox, "train --resume --out run --steps 400");
    assert!(
        message.contains("action_masks() is not used as an action mask: this run"),
        "{message}"
    );
    let [resumed, whole] = ["run", "whole"].map(|run| sandbox.json(&format!("eval {run}")));
    assert_eq!(resumed["mean_return"], whole["mean_return"]);
    assert!(number(&resumed, "mean_return") < 10.0, "{resumed}");
}

#[test]
fn the_observation_after_a_termination_may_be_anything() {
    let sandbox = with_tasks();
    for (last, wrappers) in
        [("beyond", ""), ("none", ""), ("nan", "{kind='frame-stack',frames=2}"), ("empty", "")]
    {
        let task = task("Days", &format!("last='{last}'"));
        let settings = format!("--steps 1000 --set env.wrappers=[{wrappers}] --set eval.every=500");
        let message =
            said(&sandbox, &format!("train --agent q-table {task} {settings} --out {last}"));
        assert_eq!(message.matches("note:").count(), 1, "{message}");
        assert!(message.contains("comes with `terminated`"), "{message}");
        assert_eq!(sandbox.json(&format!("eval {last} --episodes 2"))["mean_return"], 5.0);
    }
}

#[test]
fn the_observation_after_a_truncation_must_be_sound() {
    let sandbox = with_tasks();
    for (last, cause) in [("beyond", "not an index from 0 to 4"), ("none", "observation is None")] {
        let task = task("Days", &format!("last='{last}',truncates=true"));
        let line = format!("train --agent q-table {task} --out {last}");
        sandbox.fails(&line, 1, &[cause, "a truncated episode needs its last observation"]);
    }
}

#[test]
fn gymnasium_0_29_works_and_an_older_one_is_refused() {
    for (version, code, message) in [("0.29.1", 0, ""), ("0.26.3", 2, "needs 1.x")] {
        let sandbox = with_tasks();
        // Python runs this file first. It takes away the methods that came with Gymnasium 1.0.
        let older = format!(
            "import gymnasium as gym\ngym.__version__ = '{version}'\n\
             for kind in gym.Env, gym.Wrapper:\n    del kind.has_wrapper_attr, kind.set_wrapper_attr"
        );
        sandbox.write("sitecustomize.py", older);
        let task = task("Bids", "place='method'");
        let mut collect = sandbox.command(&format!("collect --random {task} --out data"));
        collect.env("PYTHONPATH", sandbox.path(""));
        assert_exit(collect, code, &[message]);
    }
}

#[test]
fn atari_resumes_the_episodes_of_its_seeds_without_loading_the_game_for_each() {
    let sandbox = with_tasks();
    let loads = |plain: bool, steps: u32, out: &str| {
        _ = fs::remove_file(sandbox.path("loads"));
        let task = task("Atari", &format!("plain={plain},max_episode_steps=15"));
        let small = "--set env.count=1 --set agent.learning_starts=150 --set eval.every=0";
        sandbox.json(&format!("train --agent dqn {task} {small} --steps {steps} --out {out}"));
        sandbox.read("loads").len()
    };
    let (plain, ours) = (loads(true, 200, "plain"), loads(false, 100, "ours"));
    // Making a copy of the task takes three, and the probe of random play has its own copy.
    assert!(plain > 14 && ours <= 2 * 3, "{plain} and {ours}");
    let message = said(&sandbox, "train --resume --out ours --steps 200");
    assert!(!message.contains("episodes"), "{message}");
    assert!(weights(&sandbox.path("ours")) == weights(&sandbox.path("plain")));
}
