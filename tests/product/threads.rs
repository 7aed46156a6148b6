//! The number of threads changes no result.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use halflight::{
    Registry, TrainOptions,
    envs::{EnvSpec, Space},
    train,
};

use crate::{
    common::{Sandbox, assert_same_run, weights},
    formats::samples,
    toys::*,
    traps::varied,
    trials::{SYMBOLIC, Trial, trials},
};

/// A few updates, each large enough to be cut into several shards.
const LARGE: [&str; 12] = [
    "agent.memory.size=96",
    "agent.hidden=[192, 192]",
    "agent.batch_size=96",
    "agent.rollout_length=32",
    "agent.minibatches=1",
    "agent.epochs=1",
    "agent.update_every=300",
    "agent.behaviour.updates=2",
    "agent.belief_updates=2",
    "agent.replay.prioritized=true",
    "agent.trials_per_task=20",
    "data.teacher.episodes=30",
];

fn enlarged<'a>(trial: &Trial<'a>) -> Trial<'a> {
    let trial = LARGE.iter().fold(trial.clone(), |trial, change| trial.with_if_valid(change));
    // The steps of these are updates.
    let offline = trial.kind == "borel" || trial.default("data.teacher").is_some();
    if offline { trial.with("steps=3") } else { trial }
}

#[test]
fn every_agent_gives_the_same_bytes_on_any_threads_and_across_resumes_that_change_them() {
    let (stop, calls) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicU64::new(0)));
    let (flag, counter) = (stop.clone(), calls.clone());
    let registry = toy(symbols(2, 2), move |play| {
        flag.fetch_or(counter.fetch_add(1, Relaxed) == 600, Relaxed);
        varied(play)
    });
    let mut others: Vec<_> = registry.agents().iter().map(|kind| kind.name).collect();
    for trial in trials(&registry, "toy", 1100, SYMBOLIC).iter().map(enlarged) {
        let one = trial.train();
        for threads in ["threads=2", "threads=3", "threads=8"] {
            let context = format!("{} with {threads}", trial.kind);
            assert_same_run(trial.with(threads).train().path(), one.path(), &context);
        }
        let run = tempfile::tempdir().unwrap();
        let finishes = |threads: &str| {
            calls.store(0, Relaxed);
            stop.store(false, Relaxed);
            let mut options = TrainOptions::new(run.path());
            (options.resume, options.stop) = (true, stop.clone());
            !train(&registry, &trial.with(threads).config, options).unwrap().interrupted
        };
        let stops = ["threads=3", "threads=1", "threads=8"].into_iter().cycle().position(finishes);
        assert!(stops >= Some(1), "{} was never stopped", trial.kind);
        assert_same_run(run.path(), one.path(), &format!("{} resumed", trial.kind));
        others.retain(|&kind| kind != trial.kind);
    }
    // These refuse the toy, and run the configs of their stored samples.
    let sandbox = samples();
    for kind in others {
        let [one, rest @ ..] = [1, 2, 3, 8].map(|threads| {
            let (config, run) = (format!("checkpoint-1/{kind}/latest"), format!("{kind}{threads}"));
            sandbox.json(&format!("train {config}/config.toml --threads {threads} --out {run}"));
            weights(&sandbox.path(&run))
        });
        assert!(rest.iter().all(|weights| *weights == one), "{kind}");
    }
}

#[test]
fn the_noise_of_real_actions_does_not_depend_on_the_threads() {
    let spec = EnvSpec::new(Space::Discrete(2), Space::vector(&[-1.0], &[1.0]));
    let registry: Registry = toy(spec, varied);
    for trial in
        trials(&registry, "toy", 1100, &[&["ppo", "sac", "pgif", "brac"]]).iter().map(enlarged)
    {
        assert_same_run(trial.with("threads=3").train().path(), trial.train().path(), trial.kind);
    }
}

#[test]
fn a_resume_says_when_the_instruction_set_has_changed_and_keeps_to_the_cores() {
    let (sandbox, run) = (Sandbox::new(), "train --out run --set eval.every=0");
    sandbox.json(&format!("{run} --agent dqn --env tiger --steps 20 --threads 256"));
    let notices = |isa: &str, steps: u32| {
        let mut command = sandbox.command(&format!("{run} --resume --steps {steps}"));
        let output = command.env("HALFLIGHT_ISA", isa).output().unwrap();
        assert!(output.status.success());
        String::from_utf8_lossy(&output.stderr).contains("may round differently")
    };
    let sets = halflight_kernels::Isa::available();
    let [own, last] = [halflight_kernels::Isa::current(), sets[sets.len() - 1]].map(|of| of.name());
    assert_eq!(
        [notices(own, 40), notices(last, 60), notices(last, 80)],
        [false, own != last, false]
    );
    let config: toml::Table = toml::from_slice(&sandbox.read("run/config.toml")).unwrap();
    let cores = std::thread::available_parallelism().unwrap().get().min(256);
    assert_eq!(config["threads"].as_integer(), Some(cores as i64));
}
