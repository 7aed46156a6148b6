//! Training with no config: the default agent, its recipe, `--minutes`, and the closing notices.

use std::path::Path;

use halflight::{Config, Registry};
use toml::Value;

use crate::common::{Sandbox, metrics, number, weights};

fn resolved(sandbox: &Sandbox, run: &str) -> Value {
    toml::from_slice(&sandbox.read(&format!("{run}/config.toml"))).unwrap()
}

fn defaults(text: &str) -> Value {
    resolve(&Config::parse("test", text).unwrap())
}

fn resolve(config: &Config) -> Value {
    toml::from_str(&Registry::default().validate(config).unwrap().to_toml()).unwrap()
}

#[test]
fn a_task_alone_is_enough_to_learn_a_long_delay_that_the_plain_lstm_does_not() {
    let sandbox = Sandbox::new();
    let score = |run: &str, more: &str| {
        let task = "--env popgym/RepeatPreviousMedium --steps 300000 --threads 1";
        sandbox.json(&format!("train {more} {task} --set eval.every=0 --out {run}"));
        number(&sandbox.json(&format!("eval {run}")), "mean_return")
    };
    let (recipe, plain) = (score("recipe", ""), score("plain", "ppo/repeat-previous-easy"));
    assert!(recipe > 0.8 && plain < -0.3, "{recipe} {plain}");
}

#[test]
fn the_defaults_follow_what_random_play_shows() {
    let agent = |id: &str| defaults(&format!("env.id = {id:?}"))["agent"].clone();
    let (cards, maze) = (agent("popgym/RepeatPreviousMedium"), agent("minigrid/DoorKey-8x8"));
    assert_eq!(cards["kind"].as_str(), Some("ppo"));
    for key in [&cards["rollout_length"], &cards["centered_steps"], &cards["memory"]["horizon"]] {
        assert_eq!(key.as_integer(), Some(103));
    }
    assert_eq!(cards["exploration_bonus"].as_float(), Some(0.0));
    assert!(maze["exploration_bonus"][0].as_float().unwrap() > 0.0);
    assert_eq!(maze["centered_steps"].as_integer(), Some(0));
    // Random play leaves every second labyrinth, and hardly ever that maze.
    assert_eq!(maze["advantage_smoothing"].as_float(), Some(0.0));
    assert_eq!(agent("popgym/LabyrinthEscapeEasy")["advantage_smoothing"].as_float(), Some(0.95));
    // The bounds on a model's optimum are for policies that do not see rewards.
    assert_eq!(agent("tiger")["memory"]["previous_reward"].as_bool(), Some(false));
}

#[test]
fn a_small_model_gets_a_small_memory_from_the_q_learners_alone() {
    let size = |kind: &str, id: &str| {
        defaults(&format!("agent.kind = {kind:?}\nenv.id = {id:?}"))["agent"]["memory"]["size"]
            .as_integer()
    };
    assert_eq!([size("rql-ais", "tiger"), size("r2d2", "tiger")], [Some(8); 2]);
    // With 8 units it never finds the cue.
    assert_eq!(size("rql-ais", "t-maze"), Some(64));
    assert_eq!([size("sac", "tiger"), size("rql-ais", "popgym/RepeatFirstEasy")], [Some(64); 2]);
}

#[test]
fn the_default_steps_fall_as_the_network_grows_and_stay_few_on_a_tiny_task() {
    let steps = |text: &str| defaults(text)["steps"].as_integer().unwrap();
    let task = "env.id = 'popgym/RepeatPreviousMedium'";
    assert!(steps(task) > 5 * steps(&format!("{task}\nagent.memory.size = 512")));
    assert!(steps(task) > 5_000_000 && steps("env.id = 'tiger'") <= 1_000_000);
}

#[test]
fn minutes_become_steps_once_and_the_resolved_config_repeats_the_run() {
    let sandbox = Sandbox::new();
    // These two defaults depend on the steps, which a busy machine changes.
    let fixed = "--set agent.rollout_length=32 --set agent.entropy_weight=0.01";
    let train = format!("train --env popgym/RepeatFirstEasy --threads 1 {fixed}");
    let line = format!("{train} --out timed");
    let steps = sandbox.json(&format!("{line} --minutes 0.03"))["steps"].clone();
    let config = resolved(&sandbox, "timed");
    assert!(config.get("minutes").is_none());
    sandbox.json("train timed/config.toml --out again");
    assert!(weights(&sandbox.path("timed")) == weights(&sandbox.path("again")));

    sandbox.json(&format!("{train} --out other --minutes 0.03 --seed 1"));
    let methods = sandbox.json("report timed other")["tasks"][0]["methods"].clone();
    assert_eq!((methods.as_array().unwrap().len(), &methods[0]["runs"]), (1, &2.into()));

    assert_eq!(sandbox.json(&format!("{line} --agent ppo --minutes 9 --resume"))["steps"], steps);
    assert_eq!(resolved(&sandbox, "timed"), config);
    sandbox.refuses("train --env tiger --minutes 0", &["minutes"]);
    sandbox.write("both.toml", "steps = 9\nminutes = 1\nenv.id = 'tiger'");
    sandbox.refuses("train both.toml", &["both.toml:2", "only one"]);
}

#[test]
fn a_run_keeps_its_own_defaults_when_a_larger_budget_would_change_them() {
    let sandbox = Sandbox::new();
    let line = "train --agent ppo --env popgym/RepeatFirstEasy --set eval.every=0 --out run";
    sandbox.json(&format!("{line} --steps 2000"));
    let before = resolved(&sandbox, "run")["agent"].clone();
    assert_ne!(before, defaults("env.id = 'popgym/RepeatFirstEasy'\nsteps = 60000")["agent"]);
    sandbox.json(&format!("{line} --steps 60000 --until-return -0.9 --resume"));
    assert_eq!(resolved(&sandbox, "run")["agent"], before);
}

#[test]
fn a_poor_run_is_judged_by_its_final_evaluation_and_not_by_a_smaller_one() {
    let sandbox = Sandbox::new();
    // It never updates. With this seed its evaluations happen to score above its training.
    let agent = "--agent dqn --set agent.learning_starts=9000";
    let output = sandbox.run(&format!(
        "train {agent} --env popgym/RepeatPreviousEasy --steps 6000 --seed 1 --out run"
    ));
    let lines = metrics(&sandbox.path("run"));
    let last = lines.iter().rev().find_map(|line| line["eval/return"].as_f64()).unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(said.contains(&format!("a return of {last:.3}")), "{last}: {said}");
}

#[test]
fn a_run_that_did_not_learn_names_a_key_to_try() {
    let said = |line: &str| {
        let output = Sandbox::new().run(&format!("train {line} --threads 1 --out run"));
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    };
    let blind = said("--env popgym/RepeatPreviousEasy --steps 9000 --set agent.memory.kind=none");
    assert!(
        blind.contains("not clearly better than random") && blind.contains("`agent.memory.kind`")
    );
    let lost = said("--env t-maze --set env.args.length=90 --steps 6000");
    assert!(lost.contains("no step of this run had a reward"), "{lost}");
    assert!(lost.contains("`agent.exploration_bonus`"), "{lost}");
    let short = said("--env popgym/RepeatFirstHard --steps 30000 --set agent.rollout_length=16");
    assert!(short.contains("reach back 16") && short.contains("`agent.rollout_length`"), "{short}");
    let learned = said("--env cartpole --steps 20000");
    assert!(!learned.contains("try ") && !learned.contains("raise"), "{learned}");
}

/// The presets that time us against other tools must do the work that the released ones did.
#[test]
fn the_bench_presets_keep_their_released_settings() {
    fn assert_kept(key: &str, then: &Value, now: &Value) {
        let (Value::Table(then), Value::Table(now)) = (then, now) else {
            return assert_eq!(then, now, "{key}");
        };
        for (name, value) in now {
            let (key, is_off) = (format!("{key}.{name}"), ["0", "0.0", "false", "[]"]);
            match then.get(name) {
                Some(then) => assert_kept(&key, then, value),
                None if name == "layers" => assert_eq!(value.as_integer(), Some(1), "{key}"),
                None => assert!(is_off.contains(&value.to_string().as_str()), "{key} = {value}"),
            }
        }
    }
    let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples/resolved-1");
    let presets = halflight::presets().filter(|of| of.name.starts_with("bench/"));
    let checked = presets.filter_map(|preset| {
        let then = std::fs::read(samples.join(format!("{}.toml", &preset.name[6..]))).ok()?;
        let then: Value = toml::from_slice(&then).unwrap();
        let now = resolve(&Config::load(preset.name).unwrap());
        for table in ["steps", "env", "agent"] {
            assert_kept(&format!("{}: {table}", preset.name), &then[table], &now[table]);
        }
        Some(())
    });
    assert_eq!(checked.count(), std::fs::read_dir(&samples).unwrap().count());
}

#[test]
fn a_policy_that_needs_its_randomness_is_evaluated_with_it() {
    // Without a memory, the likeliest shot is at the same square each time.
    let line = "train --env popgym/BattleshipEasy --steps 9000 --set agent.memory.kind=none";
    let sandbox = Sandbox::new();
    let [open, fixed] = [("open", ""), ("fixed", "--set eval.sample=false")].map(|(run, more)| {
        sandbox.json(&format!("{line} {more} --out {run}"));
        number(&sandbox.json(&format!("eval {run}")), "mean_return")
    });
    assert!(open > -0.6 && fixed < -0.9, "{open} {fixed}");
    assert_eq!(resolved(&sandbox, "open")["eval"]["sample"].as_bool(), Some(true));
    assert!(weights(&sandbox.path("open")) == weights(&sandbox.path("fixed")));
}
