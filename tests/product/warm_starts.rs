//! `train --init`.

use std::{collections::BTreeMap, fs};

use safetensors::SafeTensors;

use crate::common::{Sandbox, assert_same_run, number};

const QUIET: &str = "--threads 1 --set eval.every=0";
const NETWORK: &str = "--set agent.hidden=[12] --set agent.memory={kind='gru',size=10} \
    --set agent.embedding=[9] --set agent.activation=tanh";

/// The tensors of a file whose names start with `prefix`, without that.
fn tensors(sandbox: &Sandbox, file: &str, prefix: &str) -> BTreeMap<String, Vec<u8>> {
    let bytes = sandbox.read(&format!("{file}.safetensors"));
    let all = SafeTensors::deserialize(&bytes).unwrap();
    let kept = all
        .iter()
        .filter_map(|(name, of)| Some((name.strip_prefix(prefix)?.into(), of.data().into())));
    let kept: BTreeMap<_, _> = kept.collect();
    assert!(!kept.is_empty(), "{file} has no {prefix}");
    kept
}

fn config(sandbox: &Sandbox, run: &str) -> toml::Table {
    String::from_utf8(sandbox.read(&format!("{run}/config.toml"))).unwrap().parse().unwrap()
}

#[test]
fn a_run_starts_with_the_sources_network_weights_targets_and_normaliser() {
    let early = "--set agent.learning_starts=100";
    for (agent, settings, followed) in [
        ("ppo", "--set env.count=4", None),
        ("sac", early, Some("network.critic.critics.")),
        ("r2d2", early, Some("network.")),
    ] {
        let sandbox = Sandbox::new();
        let task = format!("--agent {agent} --env cartpole {QUIET} {settings}");
        sandbox.json(&format!("train {task} {NETWORK} --steps 400 --out source"));
        let warm = format!("train {task} --set env.time_limit=9 --seed 5 --init source --steps 1");
        sandbox.fails(&format!("{warm} --out warm"), 0, &["carried over", "normalizer", "afresh"]);

        let network = |run: &str, part| tensors(&sandbox, &format!("{run}/latest/policy"), part);
        assert!(network("warm", "network.") == network("source", "network."), "{agent}");
        let count =
            |run| f64::from_le_bytes(network(run, "normalizer.")["count"][..].try_into().unwrap());
        assert!(count("warm") > count("source") && count("source") >= 400.0);
        if let Some(part) = followed {
            assert!(
                tensors(&sandbox, "warm/latest/training", "target.") == network("source", part)
            );
        }
        for key in ["hidden", "memory", "embedding", "activation"] {
            assert_eq!(
                config(&sandbox, "warm")["agent"][key],
                config(&sandbox, "source")["agent"][key]
            );
        }
    }
}

#[test]
fn an_autoencoder_is_carried_over_and_not_trained_again() {
    let sandbox = Sandbox::new();
    let train = format!("train --agent rql-ais --env minigrid/DoorKey-5x5 {QUIET} --steps 20");
    sandbox.json(&format!("{train} --set agent.autoencoder={{steps=64,updates=3}} --out source"));
    sandbox.json("train --init source --env minigrid/DoorKey-6x6 --seed 1 --out warm");
    let [source, warm] = ["source", "warm"]
        .map(|run| tensors(&sandbox, &format!("{run}/latest/policy"), "autoencoder."));
    assert!(source == warm);
    sandbox.refuses("train --init source --set agent.autoencoder=false", &["is only there"]);
}

#[test]
fn a_clone_acts_the_same_as_the_ppo_or_sac_that_it_starts() {
    for (task, heirs) in [("cartpole", &["ppo", "sac"][..]), ("pendulum", &["ppo"])] {
        let sandbox = Sandbox::new();
        sandbox.json(&format!("collect --random --env {task} --episodes 3 --out data"));
        let clone =
            format!("train --agent bc --data data --env {task} {QUIET} {NETWORK} --steps 20");
        sandbox.json(&format!("{clone} --set agent.normalize_observations=false --out clone"));
        let score = |run| number(&sandbox.json(&format!("eval {run} --episodes 8")), "mean_return");
        for &heir in heirs {
            let line = format!("train --init clone --agent {heir} {QUIET} --steps 1 --out {heir}");
            sandbox.fails(&line, 0, &["network.actor", "encoder", "afresh:", "network.critic"]);
            assert!((score(heir) - score("clone")).abs() < 1e-3, "{heir} on {task}");
        }
        if task == "pendulum" {
            sandbox.fails(
                "train --init clone --agent sac --steps 1 --set eval.every=0",
                0,
                &["tanh"],
            );
        }
    }
}

#[test]
fn weights_that_do_not_fit_are_refused_by_name() {
    let sandbox = Sandbox::new();
    sandbox.json(&format!(
        "train --agent ppo --env cartpole {QUIET} {NETWORK} --steps 1 --out source"
    ));
    sandbox.json("train q-table/tiger --steps 10 --set eval.every=0 --out table");
    for (flags, causes) in [
        (
            "--set agent.hidden=[13]",
            &["`network.actor.layers.0.weight` is [10, 12] there and [10, 13] here"][..],
        ),
        ("--set agent.memory.layers=2", &["`network.encoder.cores.1.", "is only here"]),
        ("--set agent.memory.kind=lru", &["agent.memory.kind was \"gru\"", "is only here"]),
        ("--env pendulum", &["the actions were Discrete(2)", "network.actor.layers.1.weight"]),
        ("--agent dqn", &["a policy of `ppo`", "do not serve `dqn`"]),
    ] {
        sandbox.refuses(&format!("train --init source {flags} --out run"), causes);
    }
    sandbox.refuses(
        "check ppo/cartpole-no-velocity --set init=source --set agent.hidden=[3]",
        &["do not fit"],
    );
    sandbox.refuses("train --init table --out run", &["`q-table`", "cannot start from"]);
    sandbox.refuses("train --init nothing --out run", &["init: nothing does not exist"]);
    assert!(!sandbox.path("run").exists());
}

#[test]
fn a_warm_run_resumes_exactly_without_its_source() {
    let sandbox = Sandbox::new();
    sandbox.json("export tiger --pomdp tiger.pomdp");
    let task = format!("--agent sac --env tiger.pomdp {QUIET} --set agent.learning_starts=100");
    sandbox.json(&format!("train {task} {NETWORK} --steps 200 --out source"));
    let warm = "--init source --steps 400 --set checkpoint.every=300 --resume --out";
    let lines = [format!("train {task} {warm} named"), format!("train {QUIET} {warm} bare")];
    for line in &lines {
        sandbox.json(line);
        sandbox.json(&format!("{line}-broken"));
    }
    assert_eq!(config(&sandbox, "bare")["env"]["id"], config(&sandbox, "source")["env"]["id"]);
    fs::remove_dir_all(sandbox.path("source")).unwrap();
    for (line, run) in lines.iter().zip(["named", "bare"]) {
        fs::remove_dir_all(sandbox.path(&format!("{run}-broken/latest"))).unwrap();
        assert_eq!(sandbox.json(&format!("{line}-broken"))["resumed_from"], 300);
        assert_same_run(&sandbox.path(&format!("{run}-broken")), &sandbox.path(run), run);
    }
    sandbox.refuses("train --resume --out bare --init named", &["init was"]);
}

#[test]
fn a_strangers_python_task_is_not_taken_over_unasked() {
    let sandbox = Sandbox::new();
    let task = "--env gym:FrozenLake-v1 --set env.args.map_name=4x4 --set env.workers=1";
    sandbox.json(&format!("train --agent dqn {task} {QUIET} --steps 10 --out source"));
    fs::remove_dir_all(sandbox.path(".state")).unwrap();
    sandbox.refuses("train --init source --out run", &["env.args.map_name", "--env"]);
    sandbox.json(&format!("train --init source --env gym:FrozenLake-v1 {QUIET} --out run"));
}
