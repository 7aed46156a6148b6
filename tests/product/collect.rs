//! Recording data sets.

use std::{
    process::{Command, Stdio},
    sync::atomic::Ordering,
    thread::sleep,
    time::Duration,
};

use halflight::{
    CollectOptions, collect,
    envs::dataset::{Dataset, Format},
};
use serde_json::{Value, json};

use crate::{
    common::{Sandbox, number},
    toys::{Play, masked, show, symbols, toy},
};

fn read(sandbox: &Sandbox, name: &str) -> Dataset {
    Dataset::read(&sandbox.path(name)).unwrap()
}

#[test]
fn a_solved_policy_is_recorded_at_its_optimal_value_and_epsilon_spoils_it() {
    let sandbox = Sandbox::new();
    let optimum = number(&sandbox.json("solve tiger --out solved"), "lower");
    sandbox.json("collect solved --episodes 1000 --out optimal");
    let discounted = |rewards: &[f32]| {
        rewards.iter().rev().fold(0.0, |later, &reward| f64::from(reward) + 0.95 * later)
    };
    let data = read(&sandbox, "optimal");
    let value = data.episodes().map(|episode| discounted(episode.rewards())).sum::<f64>() / 1000.0;
    // One episode's standard deviation is about 30.
    assert!((value - optimum).abs() < 3.0, "{value} against {optimum}");
    assert_eq!(data.task(), Some("tiger"));

    // The optimal policy listens first, so only two of three random actions open a door then.
    let opened_at_once = |data: Dataset| {
        data.episodes().filter(|episode| episode.rewards()[0] != -1.0).count() as f64 / 1000.0
    };
    sandbox.json("collect solved --episodes 1000 --epsilon 0.3 --out noisy");
    assert_eq!(opened_at_once(data), 0.0);
    assert!((opened_at_once(read(&sandbox, "noisy")) - 0.2).abs() < 0.04);
}

#[test]
fn a_checkpoint_is_recorded_with_its_memory_and_scores_as_in_evaluation() {
    let sandbox = Sandbox::new();
    sandbox.write("cue_recall.py", include_str!("../../examples/cue_recall.py"));
    let task = "--env gym:cue_recall:CueRecall-v0 --set env.workers=1";
    sandbox.json(&format!(
        "train --agent ppo {task} --threads 1 --set eval.every=0 --steps 20000 --out run"
    ));
    let report = sandbox.json("collect run --episodes 200 --out taught");
    assert!(number(&report, "mean_return") >= 0.95, "{report}");
    assert_eq!((&report["terminated"], &report["steps"]), (&json!(200), &json!(1000)));
    let random = sandbox.json(&format!("collect --random {task} --episodes 200 --out random"));
    assert!((number(&random, "mean_return") - 0.5).abs() < 0.12, "{random}");
}

#[test]
fn the_seed_fixes_the_bytes_and_steps_are_counted_exactly() {
    let sandbox = Sandbox::new();
    let collect = |rest| sandbox.json(&format!("collect --random --env pendulum {rest}"));
    let report = collect("--steps 450 --out first");
    assert_eq!([&report["steps"], &report["episodes"], &report["truncated"]], [450, 3, 3]);
    collect("--steps 450 --out again");
    collect("--steps 450 --seed 1 --out other");
    assert!(sandbox.read("first") == sandbox.read("again"));
    assert!(sandbox.read("first") != sandbox.read("other"));
    collect("--steps 450 --format minari --out folder");
    assert_eq!(Format::of(&sandbox.path("folder")), Some(Format::Minari));
    assert_eq!(read(&sandbox, "folder"), read(&sandbox, "first"));
}

#[test]
fn random_play_respects_masks_and_does_not_favour_short_episodes() {
    // Half of the episodes last 1 step, and half 50. The task fails on a forbidden action.
    let registry = toy(masked(symbols(1, 4)), |play: &Play| {
        show(0).allow([1, 3]).end_if(play.actions.len() == 1 + 49 * play.draw(0, 2))
    });
    let sandbox = Sandbox::new();
    let mut options = CollectOptions::new(sandbox.path("data"));
    (options.play.env, options.play.episodes) = (Some("toy".into()), 32);
    let summary = collect(&registry, None, options).unwrap().summary;
    assert_eq!((summary.episodes, summary.terminated), (32, 32));
    assert!((13.0..38.0).contains(&summary.mean_length), "{summary:?}");
    let data = read(&sandbox, "data");
    let mean = data.episodes().flat_map(|of| of.actions()).sum::<f32>() / summary.steps as f32;
    assert!((mean - 2.0).abs() < 0.15, "{mean}");
    assert_eq!(data.episode(0).mask(0), [false, true, false, true]);

    let mut options = CollectOptions::new(sandbox.path("nothing"));
    options.play.env = Some("toy".into());
    options.stop.store(true, Ordering::Relaxed);
    let report = collect(&registry, None, options).unwrap();
    assert!(report.interrupted && report.path.is_none() && !sandbox.path("nothing").exists());
}

/// A sandbox with `gym:eventful:Eventful-v0`, which runs `event` on its 1000th step in any copy.
fn with_event(event: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    let module = format!(
        "import gymnasium
class Eventful(gymnasium.Wrapper):
    calls = 0
    def step(self, action):
        Eventful.calls += 1
        if Eventful.calls == 1000:
            {event}
        return self.env.step(action)
gymnasium.register('Eventful-v0', lambda: Eventful(gymnasium.make('Pendulum-v1')))"
    );
    sandbox.write("eventful.py", module);
    sandbox
}

const ENDLESS: &str =
    "collect --random --env gym:eventful:Eventful-v0 --set env.workers=1 --steps 1e8 --out data";

#[test]
fn ctrl_c_writes_every_step_that_was_played() {
    let sandbox = with_event("open('reached', 'w')");
    let mut command = sandbox.command(&format!("{ENDLESS} --json"));
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    while !sandbox.path("reached").exists() {
        assert!(child.try_wait().unwrap().is_none(), "it ended before the signal");
        sleep(Duration::from_millis(2));
    }
    let signal = format!("kill -INT {}", child.id());
    assert!(Command::new("sh").args(["-c", &signal]).status().unwrap().success());
    let output = child.wait_with_output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!((output.status.code(), &report["interrupted"]), (Some(130), &json!(true)));
    let summary = read(&sandbox, "data").summary();
    assert!(summary.steps >= 1000 && report["steps"] == summary.steps, "{report}");
    assert_eq!(summary.terminated, 0);
}

#[test]
fn a_task_that_fails_leaves_the_steps_before_its_fault() {
    let sandbox = with_event("raise ValueError('worn out')");
    // 32 copies have taken 31 steps each.
    sandbox.fails(ENDLESS, 1, &["worn out", "data holds the 992 steps"]);
    assert_eq!(read(&sandbox, "data").step_count(), 992);
}

#[test]
fn bad_requests_are_refused_before_any_play_and_overwrite_nothing() {
    let sandbox = Sandbox::new();
    sandbox.write("mine", "notes");
    let random = "collect --random --env cartpole";
    for (line, cause) in [
        (format!("{random} --steps 1e9 --out mine"), "never overwritten"),
        (format!("{random} --steps 1e9 --out . --format minari"), "never overwritten"),
        (format!("{random} --steps 1e9 --out mine/data"), "inside a file"),
        (format!("{random} --episodes 0 --out data"), "`--episodes`: must be from 1"),
        (format!("{random} --steps 0 --out data"), "`--steps`: must be from 1"),
        (format!("{random} --set seed=1 --out data"), "only `env.` keys"),
        (format!("{random} --set env.limit=1 --out data"), "limit"),
        ("collect --random --out data".into(), "--env <ENV>"),
        ("collect --random --env cartpol --out data".into(), "`cartpole`"),
        ("collect --env cartpole --out data".into(), "RUN|CHECKPOINT"),
        ("collect run --epsilon nan --out data".into(), "`--epsilon`: must be from 0 to 1"),
        ("collect run --out data".into(), "run does not exist"),
    ] {
        sandbox.fails(&line, 2, &[cause]);
    }
    assert!(sandbox.read("mine") == b"notes" && !sandbox.path("data").exists());
}
