//! Learning from a data set.

use crate::trials::OFFLINE;
use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use halflight::{TrainOptions, train};

use crate::{
    common::{Sandbox, metrics, untimed_metrics, weights},
    toys::*,
    traps::varied,
    trials::offline_trials,
};

#[test]
fn values_improve_on_random_play_and_cloning_does_not() {
    // Only the third action leads on, to a symbol that must be repeated.
    let registry = toy(symbols(4, 3), |play| match play.actions[..] {
        [] => show(3),
        [2] => show(play.draw(0, 3)),
        [2, last] => show(3).pay((last == play.draw(0, 3)).into()).end(),
        _ => show(3).end(),
    });
    for trial in offline_trials(&registry, "toy", 16_000, OFFLINE) {
        let trial = trial.with("data.teacher.steps=0").with("agent.behaviour.penalty=0.02");
        let cloning = trial.kind == "bc";
        let score = trial.with(&format!("eval.sample={cloning}")).score(None).mean_return;
        let (least, most) = if cloning { (0.06, 0.17) } else { (1.0, 1.0) };
        assert!((least..=most).contains(&score), "{}: {score}; random play earns 1/9", trial.kind);
    }
}

#[test]
fn a_run_resumes_exactly_in_the_teachers_phases_and_among_the_updates() {
    let (stop, calls) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicU64::new(0)));
    let (flag, counter) = (stop.clone(), calls.clone());
    // Once the teacher is done, only evaluations call the task.
    let registry = toy(symbols(2, 2), move |play| {
        flag.fetch_or(counter.fetch_add(1, Relaxed) == 300, Relaxed);
        varied(play)
    });
    for trial in offline_trials(&registry, "toy", 800, OFFLINE) {
        let trial = trial.with("data.teacher.episodes=40").with("env.count=4");
        let trial = trial.with("eval.every=10").with("agent.behaviour.updates=10");
        let (run, mut stopped_at) = (tempfile::tempdir().unwrap(), Vec::new());
        loop {
            calls.store(0, Relaxed);
            stop.store(false, Relaxed);
            let mut options = TrainOptions::new(run.path());
            (options.resume, options.stop) = (true, stop.clone());
            let report = train(&registry, &trial.config, options).unwrap();
            if !report.interrupted {
                break;
            }
            stopped_at.push(report.steps);
            assert!(stopped_at.len() < 50, "{} makes no progress", trial.kind);
        }
        assert!(stopped_at[2] == 0 && stopped_at.last() > Some(&0), "{stopped_at:?}");
        let unbroken = trial.train();
        assert!(weights(run.path()) == weights(unbroken.path()), "{}", trial.kind);
        assert_eq!(untimed_metrics(run.path()), untimed_metrics(unbroken.path()), "{}", trial.kind);
    }
}

#[test]
fn the_conservative_penalty_keeps_a_policy_from_actions_that_the_data_lacks() {
    // The teacher shows only the first action. It costs 1, so an untried one looks better.
    let registry = toy(symbols(1, 3), |play| match play.actions[..] {
        [] => show(0),
        [action, ..] => show(0).pay(if action == 0 { -1.0 } else { -5.0 }).end(),
    });
    for trial in offline_trials(&registry, "toy", 3200, OFFLINE) {
        if trial.default("agent.conservative").is_some() && trial.kind != "brac" {
            let trial = trial.with("data.teacher.sample=false");
            let score = |weight| trial.with(weight).score(None).mean_return;
            let scores = ["agent.conservative=0", "agent.conservative=1"].map(score);
            assert_eq!(scores, [-5.0, -1.0], "{}", trial.kind);
        }
    }
}

#[test]
fn the_conservative_penalty_over_real_actions_starts_at_the_log_of_their_range_and_falls() {
    let sandbox = Sandbox::new();
    sandbox.json(
        "train --agent sac --env pendulum --steps 300 --threads 1 --out run --set eval.every=0 \
         --set data.teacher={steps=0,episodes=8,sample=false,agent={}} --set log.every=5 \
         --set agent.conservative=10 --set agent.memory={kind='none'} --set agent.batch_size=32 \
         --set agent.replay.sequence_length=1 --set agent.replay.burn_in=0",
    );
    let lines = metrics(&sandbox.path("run"));
    let gaps: Vec<_> = lines.iter().filter_map(|line| line["loss/conservative"].as_f64()).collect();
    assert!((gaps[0] - 2f64.ln()).abs() < 0.1 && gaps[gaps.len() - 1] < 0.3, "{gaps:?}");
}

#[test]
fn a_data_table_that_cannot_work_is_refused_by_name() {
    let sandbox = Sandbox::new();
    let teacher = "--env tiger --set data.teacher={steps=10,episodes=1,agent={}}";
    for (line, parts) in [
        ("--agent bc --env tiger".into(), ["data: ", "`--data`"]),
        ("--agent bc --data absent.npz".into(), ["data.path", "absent.npz does not exist"]),
        (format!("--agent ppo {teacher}"), ["`ppo` cannot learn from a data set", "`bc`"]),
        (format!("--agent bc {teacher} --set data.path=x"), ["data: ", "not both"]),
        (
            format!("--agent bc {teacher} --until-return 1"),
            ["until_return", "no training episodes"],
        ),
        (
            format!("--agent bc {teacher} --set data.teacher.agent.kind=bcq"),
            ["data.teacher.agent.kind", "`bcq` cannot"],
        ),
        (
            format!("--agent bc {teacher} --set data.teacher.agent.epoch=1"),
            ["data.teacher.agent.epoch", "`epochs`"],
        ),
        (
            format!("--agent dqn {teacher} --set agent.update_every=2"),
            ["agent.update_every", "a data set"],
        ),
        (
            "--agent dqn --env tiger --set agent.conservative=1".into(),
            ["agent.conservative", "without a data set"],
        ),
    ] {
        sandbox.fails(&format!("train --out run {line}"), 2, &parts);
        assert!(!sandbox.path("run").exists(), "{line}");
    }
}
