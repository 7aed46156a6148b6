//! What is too large is refused at once, before it is allocated.

#[path = "../../solvers/tests/readers/mutate.rs"]
mod mutate;

use std::{fs, panic};

use halflight::{Config, Error, Registry, check_config, envs::rng};

use crate::common::Sandbox;

#[test]
fn a_model_that_declares_too_much_is_refused() {
    let sandbox = Sandbox::new();
    let sizes = |sizes: [&str; 3]| {
        let [states, actions, observations] = sizes;
        format!(
            "discount: 0.9 states: {states} actions: {actions} observations: {observations} T: * uniform O: * uniform"
        )
    };
    let variables = "<StateVar vnamePrev='a' vnameCurr='b'><NumValues>2e9</NumValues></StateVar>";
    let variables =
        format!("<pomdpx><Discount>0.9</Discount><Variable>{variables}</Variable></pomdpx>");
    for (name, text, cause) in [
        ("states.pomdp", sizes(["2000000000", "2", "2"]), "16777216"),
        ("pairs.pomdp", sizes(["1e6", "1_000_000", "2"]), "33554432"),
        ("dense.pomdp", sizes(["1e6", "2", "2"]), "67108864"),
        ("values.pomdpx", variables, "16777216"),
        ("deep.pomdpx", "<a>".repeat(100_000), "64 deep"),
    ] {
        sandbox.write(name, text);
        for command in ["check", "solve", "train --agent ppo --out run --env"] {
            sandbox.refuses(&format!("{command} {name}"), &[name, cause]);
        }
    }
    sandbox.write("deep.toml", format!("seed = {}", "[".repeat(100_000)));
    sandbox.refuses("check deep.toml", &["deep.toml:1"]);
    assert!(!sandbox.path("run").exists());
}

#[test]
fn a_run_that_memory_cannot_hold_is_refused_by_the_key_to_change() {
    let sandbox = Sandbox::new();
    for (arguments, key) in [
        ("r2d2/doorkey-5x5 --set agent.replay.capacity=1e8", "agent.replay.capacity"),
        ("dqn/cartpole-pixels --set agent.replay.capacity=1e6", "agent.replay.capacity"),
        ("sac/pendulum-no-velocity --set agent.replay.capacity=1e8", "agent.replay.capacity"),
        ("active-inference/cartpole --set agent.replay.capacity=1e8", "agent.replay.capacity"),
        (
            "active-inference/cartpole-pixels --set agent.vae.pretraining.steps=1e6",
            "pretraining.steps",
        ),
        ("pgif/umbrella --set agent.base.replay.capacity=1e8", "agent.base.replay.capacity"),
        ("rql-ais/doorkey-8x8 --set agent.replay.rewarded.capacity=1e8", "rewarded.capacity"),
        ("rql-ais/doorkey-8x8 --set agent.autoencoder.steps=1e7", "agent.autoencoder.steps"),
        (
            "r2d2/doorkey-5x5 --set agent.batch_size=65536 --set agent.replay.sequence_length=200 \
             --set agent.hidden=[2048,2048]",
            "agent.batch_size",
        ),
        (
            "ppo/repeat-previous-easy --set env.count=60000 --set agent.rollout_length=4000",
            "agent.rollout_length",
        ),
        ("varibad/gridworld --set agent.belief_capacity=1e7", "agent.belief_capacity"),
        ("r2d2/tiger --set agent.memory={kind='transformer',size=4096,layers=16}", "a network of"),
        (
            "ppo/repeat-previous-easy --set agent.memory={kind='transformer',window=1024} \
             --set env.count=60000 --set agent.rollout_length=1",
            "env.count",
        ),
    ] {
        for command in ["check", "train --out run"] {
            sandbox.refuses(
                &format!("{command} {arguments}"),
                &[key, "GB of memory", "may use 4.0 GB"],
            );
        }
    }
    sandbox
        .refuses("train r2d2/tiger --set agent.replay.capacity=1e12", &["agent.replay.capacity"]);
    assert_eq!(fs::read_dir(sandbox.path("")).unwrap().count(), 0);
}

#[test]
fn a_changed_config_is_refused_or_resolves_to_a_config_that_resolves_to_itself() {
    let (registry, mut rng, mut outcomes) = (Registry::default(), rng::seeded(0), [0, 0]);
    let resolve = |text: &str| check_config(&registry, &Config::parse("changed", text)?);
    let mut kinds = Vec::new();
    for preset in halflight::presets().filter(|preset| !preset.text.contains("\"gym:")) {
        let config = Config::load(preset.name).unwrap();
        // A preset does not resolve until its pretrained model is downloaded.
        let whole = check_config(&registry, &config).unwrap().config.unwrap_or(config.to_toml());
        let kind = preset.name.split('/').next();
        for _ in (0..60).filter(|_| !kinds.contains(&kind)) {
            let text =
                String::from_utf8_lossy(&mutate::mutate(whole.as_bytes(), &mut rng)).into_owned();
            let outcome = panic::catch_unwind(panic::AssertUnwindSafe(|| resolve(&text)));
            match outcome.unwrap_or_else(|_| panic!("{text}")).map(|checked| checked.config) {
                Ok(Some(resolved)) => {
                    assert_eq!(resolve(&resolved).unwrap().config, Some(resolved));
                    outcomes[1] += 1;
                }
                Ok(None) | Err(Error::Input(_)) => outcomes[0] += 1,
                Err(other) => panic!("{other}: {text}"),
            }
        }
        kinds.push(kind);
    }
    assert!(outcomes.iter().all(|&count| count > 20), "{outcomes:?}");
}
