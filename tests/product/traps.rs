//! Faults that users of other libraries have reported. Each test runs over every registered agent
//! that accepts its task, so a new agent meets them unasked.

use crate::trials::{NEURAL, SYMBOLIC};
use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use halflight::{
    Error, EvalOptions, TrainOptions, check_config,
    envs::{EnvSpec, Space},
    evaluate, train,
};

use crate::{
    common::{untimed_metrics, weights},
    toys::*,
    trials::{Trial, trials},
};

/// Shows a random symbol at each step, and pays for repeating it.
fn echo(play: &Play) -> Outcome {
    let time = play.actions.len();
    let right = time > 0 && play.actions[time - 1] == play.draw(time - 1, 2);
    show(play.draw(time, 2)).pay(right.into())
}

/// [`echo`] in episodes of varied lengths that end in both ways.
pub fn varied(play: &Play) -> Outcome {
    let (over, cut) = (play.actions.len() > play.draw(99, 30), play.draw(98, 2) == 0);
    echo(play).end_if(over && !cut).cut_if(over && cut)
}

#[test]
fn every_episode_starts_with_an_empty_memory() {
    // Nothing here is random, and the return spells out the actions.
    let registry = toy(symbols(7, 5), |play| {
        let time = play.actions.len();
        let digit =
            play.actions.last().map_or(0.0, |&action| action as f64 * 0.2f64.powi(time as i32));
        show(time * 3 % 7).pay(digit).end_if(time == 12)
    });
    // It draws its subtasks even when it takes the likeliest action.
    let draws = |trial: &Trial| trial.kind == "sdvt";
    for trial in trials(&registry, "toy", 100, SYMBOLIC).iter().filter(|trial| !draws(trial)) {
        assert!(trial.score(None).std_error < 1e-12, "{}", trial.kind);
    }
}

#[test]
fn episodes_of_one_step_train() {
    let registry = toy(symbols(2, 2), |play| echo(play).end_if(!play.actions.is_empty()));
    for trial in trials(&registry, "toy", 4000, SYMBOLIC) {
        assert_eq!(trial.score(None).mean_return, 1.0, "{}", trial.kind);
    }
}

#[test]
fn an_endless_episode_longer_than_the_replay_buffer_trains() {
    let short = |play: &Play| echo(play).cut_if(play.actions.len() == 50);
    let registry = toy(symbols(2, 2), echo).with_toy("short", symbols(2, 2), short);
    for trial in trials(&registry, "toy", 6000, SYMBOLIC) {
        let trial =
            trial.with("agent.replay.capacity=500").with("agent.discount=0.3").with("env.count=4");
        let trial = trial.with("data.teacher.episodes=4").with("agent.trials_per_task=1");
        let score = trial.score(Some("short")).mean_return;
        assert!(score > 47.0, "{}: {score}", trial.kind);
    }
}

#[test]
fn a_time_limit_bootstraps_from_the_last_observation_with_the_episodes_memory() {
    // Stopping pays 0.5. Going on costs 1, and then pays 3 after the good cue and -3 after the bad.
    // Training cuts most episodes just before that payment, so only bootstrapping shows its worth.
    let rule = |cuts: bool, reminds: bool| {
        move |play: &Play| {
            let good = play.draw(0, 2);
            match play.actions[..] {
                [] => show(good),
                [0] => show(0).pay(0.5).end(),
                [_] => show(2 + good * usize::from(reminds))
                    .pay(-1.0)
                    .cut_if(cuts && play.draw(1, 4) > 0),
                _ => show(0).pay(6.0 * good as f64 - 3.0).end(),
            }
        }
    };
    for reminds in [true, false] {
        let registry = toy(symbols(4, 2), rule(true, reminds)).with_toy(
            "whole",
            symbols(4, 2),
            rule(false, reminds),
        );
        for trial in trials(&registry, "toy", 10_000, SYMBOLIC)
            .iter()
            .filter(|trial| trial.is_recurrent() != reminds)
        {
            let score = trial.with("agent.entropy_weight=0.2").score(Some("whole")).mean_return;
            assert!(
                score > 1.1,
                "{}: {score}, where the best is 1.25 and never going on earns 0.5",
                trial.kind
            );
        }
    }
}

#[test]
fn a_stopped_and_resumed_run_equals_an_unbroken_one() {
    let (stop, calls) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicU64::new(0)));
    let (flag, counter) = (stop.clone(), calls.clone());
    let registry = toy(symbols(2, 2), move |play| {
        flag.fetch_or(counter.fetch_add(1, Relaxed) == 1700, Relaxed);
        varied(play)
    });
    for trial in trials(&registry, "toy", 5000, SYMBOLIC) {
        let trial = trial
            .with("agent.replay.prioritized=true")
            .with("agent.replay.capacity=700")
            .with("eval.every=900");
        let trial = trial
            .with_if_valid("agent.learning_rate=[0.003, 0.0]")
            .with("eval.episodes=3")
            .with("agent.autoencoder=false");
        let (run, mut stops) = (tempfile::tempdir().unwrap(), 0);
        loop {
            calls.store(0, Relaxed);
            stop.store(false, Relaxed);
            let mut options = TrainOptions::new(run.path());
            (options.resume, options.stop) = (true, stop.clone());
            if !train(&registry, &trial.config, options).unwrap().interrupted {
                break;
            }
            stops += 1;
        }
        let unbroken = trial.train();
        assert!(stops >= 2 && weights(run.path()) == weights(unbroken.path()), "{}", trial.kind);
        assert_eq!(untimed_metrics(run.path()), untimed_metrics(unbroken.path()), "{}", trial.kind);
    }
}

#[test]
fn weights_depend_on_the_seed_and_not_on_timing_or_evaluation() {
    let registry = toy(symbols(2, 2), varied);
    for trial in trials(&registry, "toy", 3500, SYMBOLIC) {
        // Large enough for the kernels to use both threads.
        let trial =
            trial.with("threads=2").with("agent.memory.size=64").with("agent.update_every=40");
        let of = |change| weights(trial.with(change).train().path());
        let first = of("seed=0");
        assert!(first == of("eval.every=500"), "{}", trial.kind);
        assert!(first != of("seed=1"), "{}", trial.kind);
    }
}

#[test]
fn the_normaliser_is_saved_with_the_policy_and_frozen_in_evaluation() {
    // Only standardising makes the cue visible. Where it is always 1, statistics that went on
    // moving would soon hide it again.
    let rule = |always: usize| {
        move |play: &Play| {
            let cue = play.draw(0, 2).max(always);
            show_all(vec![50.0 + 0.01 * cue as f32])
                .pay((play.actions == [cue]).into())
                .end_if(!play.actions.is_empty())
        }
    };
    let spec = || EnvSpec::new(Space::unbounded(1), Space::Discrete(2));
    let registry = toy(spec(), rule(0)).with_toy("shifted", spec(), rule(1));
    for trial in trials(&registry, "toy", 4000, NEURAL) {
        let run = trial.with("eval.every=4000").train();
        for task in ["toy", "shifted"] {
            let mut options = EvalOptions::default();
            (options.episodes, options.env) = (50_000, Some(trial.task(task)));
            // `best` holds the policy and none of the training state.
            let score = evaluate(&registry, &run.path().join("best"), &options).unwrap();
            assert_eq!(score.mean_return, 1.0, "{} on {task}", trial.kind);
        }
    }
}

#[test]
fn parallel_evaluation_does_not_favour_short_episodes() {
    let registry =
        toy(symbols(1, 2), |play| show(0).end_if(play.actions.len() == 1 + 100 * play.draw(0, 2)));
    for trial in trials(&registry, "toy", 100, SYMBOLIC) {
        let mut options = EvalOptions::default();
        options.episodes = 32;
        // The first 32 episodes to end are nearly all of length 1.
        let length = evaluate(&registry, trial.train().path(), &options).unwrap().mean_length;
        assert!((25.0..77.0).contains(&length), "{}: {length}", trial.kind);
    }
}

#[test]
fn a_minibatch_of_one_step_stays_finite() {
    let registry = toy(symbols(2, 2), varied);
    let ones =
        ["env.count", "agent.batch_size", "agent.rollout_length", "agent.replay.sequence_length"];
    for trial in trials(&registry, "toy", 500, SYMBOLIC) {
        let trial = ones.iter().fold(trial, |trial, key| trial.with(&format!("{key}=1")));
        assert!(trial.score(None).mean_return.is_finite(), "{}", trial.kind);
    }
}

#[test]
fn a_non_finite_value_stops_the_run_is_named_and_overwrites_no_checkpoint() {
    const UNCOUNTED: u64 = 1 << 32;
    // NaN is caught where the task gives it. 1e38 is finite, and overflows in a network's loss.
    for (reward, cause) in [(f64::NAN, "a reward of NaN"), (1e38, "the gradient of the")] {
        let calls = Arc::new(AtomicU64::new(0));
        let counter = calls.clone();
        let registry = toy(symbols(2, 2), move |play| match counter.fetch_add(1, Relaxed) {
            1500..UNCOUNTED => varied(play).pay(reward),
            _ => varied(play),
        });
        for trial in trials(&registry, "toy", 4000, NEURAL) {
            if reward.is_finite() && trial.default("agent.max_gradient_norm").is_none() {
                continue;
            }
            // The probe of random play comes first, and must not meet the fault.
            calls.store(UNCOUNTED, Relaxed);
            check_config(&registry, &trial.config).unwrap();
            calls.store(UNCOUNTED.wrapping_sub(calls.load(Relaxed)), Relaxed);
            let (run, trial) = (
                tempfile::tempdir().unwrap(),
                trial.with("checkpoint.every=1000").with("agent.normalize_rewards=false"),
            );
            let error = train(&registry, &trial.config, TrainOptions::new(run.path())).unwrap_err();
            assert!(
                matches!(&error, Error::Run(message) if message.contains(cause)),
                "{}: {error}",
                trial.kind
            );
            let saved = halflight::check(&registry, run.path().to_str().unwrap(), &[]).unwrap();
            assert!(saved.facts[0].1.as_u64().unwrap() < 1500, "{}", trial.kind);
        }
    }
}

#[test]
fn masks_hold_in_targets() {
    // Stopping pays 1. Going on pays 3 for an action that is allowed once in eight times.
    let registry = toy(masked(symbols(2, 2)), |play| match play.actions[..] {
        [] => show(0),
        [0] => show(0).pay(1.0).end(),
        [_] => show(1).allow(&[0, 1][..if play.draw(0, 8) == 0 { 2 } else { 1 }]),
        [_, last, ..] => show(0).pay(3.0 * last as f64).end(),
    });
    for trial in trials(&registry, "toy", 6000, SYMBOLIC) {
        assert_eq!(trial.with("agent.n_step=1").score(None).mean_length, 1.0, "{}", trial.kind);
    }
}

#[test]
fn masks_hold_with_memory_and_over_a_thousand_actions() {
    let registry = toy(masked(symbols(3, 1200)), |play| match play.actions[..] {
        [] => show(play.draw(0, 2)).allow([7]),
        [_] => show(2).allow([1100, 1199]),
        [_, last, ..] => show(2).pay((last == 1100 + 99 * play.draw(0, 2)).into()).end(),
    });
    for trial in trials(&registry, "toy", 6000, NEURAL) {
        // The task itself fails on a forbidden action.
        let score = trial
            .with("agent.memory.previous_action=false")
            .with("agent.update_every=16")
            .score(None)
            .mean_return;
        assert!(score == 1.0 || !trial.is_recurrent(), "{}: {score}", trial.kind);
    }
}

#[test]
fn a_mask_that_allows_nothing_is_a_clear_error() {
    let registry = toy(masked(symbols(1, 3)), |play| {
        show(0).allow(&[0, 2][..2 * usize::from(play.actions.len() < 3)])
    });
    for trial in trials(&registry, "toy", 1000, SYMBOLIC) {
        let run = tempfile::tempdir().unwrap();
        let error =
            train(&registry, &trial.config, TrainOptions::new(run.path())).unwrap_err().to_string();
        assert!(
            error.contains("allows no action") && error.contains("step 3"),
            "{}: {error}",
            trial.kind
        );
    }
}

#[test]
fn every_part_of_a_nested_observation_is_read() {
    let tuple = Space::Tuple(vec![Space::MultiBinary(2), Space::MultiDiscrete(vec![3, 2])]);
    let inner = Space::Dict([("z".into(), Space::Discrete(2)), ("y".into(), tuple)].into());
    let space = Space::Dict([("b".into(), Space::unbounded(1)), ("a".into(), inner)].into());
    // The row is a.y.0, a.y.1, a.z, b. One part at a time is lit, and the action must name it.
    let registry = toy(EnvSpec::new(space, Space::Discrete(4)), |play| {
        let (lit, mut row) = (play.draw(0, 4), vec![0.0; 6]);
        row[[1, 2, 4, 5][lit]] = [1.0, 2.0, 1.0, 1e4][lit];
        show_all(row).pay((play.actions == [lit]).into()).end_if(!play.actions.is_empty())
    });
    for trial in trials(&registry, "toy", 6000, NEURAL) {
        assert_eq!(trial.score(None).mean_return, 1.0, "{}", trial.kind);
    }
}

#[test]
fn a_key_that_is_unknown_or_would_be_ignored_is_an_error() {
    let registry = toy(symbols(2, 2), varied);
    let all = trials(&registry, "toy", 100, SYMBOLIC);
    let keys = |trial: &Trial| trial.default("agent").unwrap().as_table().unwrap().clone();
    for trial in &all {
        // A made-up key, and every key of every other agent that this one lacks.
        let mut foreign: toml::Table = all.iter().flat_map(keys).collect();
        foreign.insert("colour".into(), 1.into());
        foreign.retain(|key, _| !keys(trial).contains_key(key));
        for (key, value) in foreign {
            let (key, mut config) = (format!("agent.{key}"), trial.config.clone());
            config.set_value(&key, value).unwrap();
            let outcome = check_config(&registry, &config);
            assert!(
                matches!(&outcome, Err(Error::Input(message)) if message.contains(&key)),
                "{} took {key}",
                trial.kind
            );
        }
    }
}
