//! What `train`, `eval`, `check` and `list` promise.

use std::fs;

use crate::common::{Sandbox, native_preset, number, weights};

const SHORT: &str = "train --agent r2d2 --env t-maze --set env.args.length=2 --set agent.learning_rate=1e-3 --steps 2500";

/// Guess the hidden side. `peek` shows it, at a cost of 1.
const MODEL: &str = "discount: 0.5\nvalues: reward\nstates: l r\nactions: peek left right\nobservations: 2\n\
    T: peek identity\nT: left uniform\nT: right uniform\nO: * uniform\nO: peek\n1 0\n0 1\n\
    R: * : * : * : * -9\nR: peek : * : * : * -1\nR: left : l : * : * 5\nR: right : r : * : * 5\n";

#[test]
fn every_preset_is_valid_and_described() {
    let sandbox = Sandbox::new();
    let listed = sandbox.json("list presets");
    for (index, preset) in halflight::presets().enumerate() {
        assert_eq!(sandbox.json(&format!("check {}", native_preset(&preset)))["kind"], "config");
        assert_eq!(listed["presets"][index]["name"], preset.name);
        assert!(
            listed["presets"][index]["summary"].as_str().unwrap().len() > 10,
            "{}",
            preset.name
        );
    }
    assert!(!sandbox.path("checkpoints").exists());
}

#[test]
fn a_config_changes_the_settings_of_its_base() {
    let sandbox = Sandbox::new();
    std::fs::create_dir(sandbox.path("study")).unwrap();
    let shared = "base = 'r2d2/t-maze'\nenv.args.length = 3\nagent.memory.size = 7\nseed = 1";
    sandbox.write("study/shared.toml", shared);
    sandbox.write("study/own.toml", "base = 'shared.toml'\nseed = 2\nenv.id = 'tiger'");
    let spelled_out =
        "check r2d2/t-maze --set env={id='tiger'} --set seed=2 --set agent.memory.size=7";
    assert_eq!(sandbox.json("check study/own.toml")["config"], sandbox.json(spelled_out)["config"]);
    for (base, cause) in [("'own.toml'", "circle"), ("'r2d2/tmaze'", "r2d2/t-maze"), ("1", "name")]
    {
        sandbox.write("study/own.toml", format!("seed = 2\nbase = {base}"));
        sandbox.fails("check study/own.toml", 2, &["own.toml:2", cause]);
    }
}

#[test]
fn the_resolved_config_repeats_the_run() {
    let sandbox = Sandbox::new();
    let first = sandbox.json(SHORT)["run"].as_str().unwrap().to_string();
    let second =
        sandbox.json(&format!("train {first}/config.toml"))["run"].as_str().unwrap().to_string();
    assert_eq!(
        [&first, &second],
        ["checkpoints/r2d2-t-maze-seed0", "checkpoints/r2d2-t-maze-seed0-2"]
    );
    assert!(weights(&sandbox.path(&first)) == weights(&sandbox.path(&second)));
    assert_eq!(
        sandbox.read(&format!("{first}/config.toml")),
        sandbox.read(&format!("{second}/config.toml"))
    );
}

#[test]
fn a_run_is_never_overwritten_and_resumes_only_as_the_same_experiment() {
    let sandbox = Sandbox::new();
    sandbox.json(&format!("{SHORT} --out run"));
    let before = weights(&sandbox.path("run"));
    sandbox.fails(&format!("{SHORT} --out run"), 2, &["already holds a run", "--resume"]);
    let changed = format!("{SHORT} --out run --resume --seed 4 --set agent.batch_size=3");
    sandbox.fails(
        &changed,
        2,
        &["seed was 0 and is now 4", "agent.batch_size was 16 and is now 3"],
    );
    assert_eq!(sandbox.json(&format!("{SHORT} --out run --resume"))["resumed_from"], 2500);
    assert!(weights(&sandbox.path("run")) == before);

    let longer = sandbox.json("train --out run --resume --steps 3e3");
    assert_eq!((number(&longer, "resumed_from"), number(&longer, "steps")), (2500.0, 3000.0));
    sandbox.json(&format!("{} --out whole", SHORT.replace("2500", "3000")));
    assert!(weights(&sandbox.path("run")) == weights(&sandbox.path("whole")));

    sandbox.write("config.toml", "mine");
    sandbox.fails(&format!("{SHORT} --out . --resume"), 2, &["would overwrite"]);
    assert_eq!(sandbox.read("config.toml"), b"mine");
}

#[test]
fn until_return_stops_once_a_hundred_episodes_reach_it() {
    let report = Sandbox::new()
        .json("train --agent ppo --env t-maze --set env.args.length=2 --until-return 3.5");
    assert!(
        number(&report, "mean_return") >= 3.5 && number(&report, "steps") < 200_000.0,
        "{report}"
    );
}

#[test]
fn a_checkpoint_of_a_model_file_evaluates_wherever_it_is_moved() {
    let sandbox = Sandbox::new();
    sandbox.write("Guess.POMDP", MODEL);
    sandbox.json("train --agent ppo --env Guess.POMDP --steps 30000 --out run");
    let config: toml::Value = toml::from_slice(&sandbox.read("run/config.toml")).unwrap();
    assert_eq!(config["agent"]["discount"].as_float(), Some(0.5));
    assert_eq!(config["agent"]["memory"]["previous_reward"].as_bool(), Some(false));

    fs::rename(sandbox.path("run/latest"), sandbox.path("moved")).unwrap();
    fs::remove_file(sandbox.path("Guess.POMDP")).unwrap();
    let score = sandbox.json("eval moved --episodes 50");
    // 0.5^14 is the first power below 1e-4. Peeking and then answering earns -1 + 0.5 * 5 a round.
    assert_eq!((number(&score, "episodes"), number(&score, "mean_length")), (50.0, 14.0));
    assert!(
        (number(&score, "mean_discounted_return") - 2.0 * (1.0 - 0.25f64.powi(7))).abs() < 1e-9,
        "{score}"
    );
    assert_eq!((number(&score, "mean_return"), number(&score, "std_error")), (28.0, 0.0));
}

#[test]
fn a_discount_of_one_is_read_but_training_asks_for_a_time_limit() {
    let sandbox = Sandbox::new();
    sandbox.write("flat.pomdp", MODEL.replace("discount: 0.5", "discount: 1"));
    assert_eq!(sandbox.json("check flat.pomdp")["states"], 2);
    sandbox.fails("train --agent dqn --env flat.pomdp", 2, &["env.time_limit", "discount of 1"]);
    sandbox.json("train --agent dqn --env flat.pomdp --set env.time_limit=6 --steps 100 --out run");
    assert_eq!(sandbox.json("eval run")["mean_length"], 6.0);
}

#[test]
fn eval_is_seeded_and_its_flags_override_the_run() {
    let sandbox = Sandbox::new();
    sandbox.json("train --agent ppo --env cartpole --steps 1000 --set eval.sample=true --out run");
    let score = |flags: &str| number(&sandbox.json(&format!("eval run {flags}")), "mean_return");
    assert_eq!(score(""), score("--sample"));
    assert_eq!(score("--best"), number(&sandbox.json("eval run/best"), "mean_return"));
    assert_ne!(score(""), score("--greedy"));
    assert_ne!(score(""), score("--seed 1"));
    assert_eq!(score("--set env.time_limit=3"), 3.0);
    sandbox.fails("eval run --env pendulum", 2, &["pendulum", "Box(3)", "Box(4)"]);
    sandbox.fails("eval nowhere", 2, &["nowhere does not exist"]);
}

#[test]
fn an_inline_table_replaces_the_whole_table() {
    let resolved = |set: &str| {
        let checked = Sandbox::new().json(&format!("check bench/rql-ais-paper --set {set}"));
        toml::from_str::<toml::Value>(checked["config"].as_str().unwrap()).unwrap()["agent"]["memory"].to_string()
    };
    assert_eq!(resolved("agent.memory={kind=\"none\"}"), "{ kind = \"none\" }");
    assert!(resolved("agent.memory={kind=\"gru\"}").contains("size = 64"));
    assert!(resolved("agent.memory.kind=gru").contains("size = 128"));
}
