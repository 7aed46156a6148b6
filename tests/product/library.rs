//! The library as a researcher uses it: the examples, a user's core in every agent, typed errors,
//! and programs that were written against a release.

#[allow(dead_code)]
#[path = "../../examples/own_core.rs"]
mod own_core;
#[allow(dead_code)]
#[path = "../../examples/pqn.rs"]
mod pqn;
#[allow(dead_code)]
#[path = "../samples/programs-1/own_agent.rs"]
mod released_own_agent;
#[allow(dead_code)]
#[path = "../samples/programs-1/own_task.rs"]
mod released_own_task;

use std::{env, fs, path::Path, process::Command, thread, time::Duration};

use halflight::{Config, Error, Registry, TrainOptions, Trained, check_config, train};

use crate::{
    common::{assert_same_run, weights},
    trials::{RECURRENT, trials},
};

const OWN_CORE: &str = r#"
steps = 60_000
env = { id = "t-maze", args = { length = 3 } }
agent = { kind = "ppo", rollout_length = 16, memory = { kind = "mgu", size = 16 } }
"#;
const CHILD: &str = "HALFLIGHT_TEST_CHILD";

/// Trains a short run of an example into `out`, or resumes it.
fn train_example(name: &str, out: &Path) -> u64 {
    let (registry, text) = match name {
        "pqn" => (pqn::registry(), pqn::CONFIG),
        _ => (own_core::registry(), OWN_CORE),
    };
    let mut config = Config::parse(name, text).unwrap();
    for change in ["steps=20000", "checkpoint.every=700", "threads=1", "agent.memory.layers=2"] {
        config.set(change).unwrap();
    }
    let mut options = TrainOptions::new(out);
    options.resume = true;
    // The child waits to be killed once it has a checkpoint, so that it cannot finish first.
    options.observer = Box::new(|_| {
        while env::var_os(CHILD).is_some() && out.join("previous").exists() {
            thread::sleep(Duration::from_secs(1));
        }
    });
    train(&registry, &config, options).unwrap().resumed_from
}

#[test]
fn both_examples_resume_exactly_after_a_kill() {
    if let Ok(name) = env::var(CHILD) {
        train_example(&name, "run".as_ref());
        return;
    }
    for name in ["pqn", "own_core"] {
        let [killed, unbroken] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let mut child = Command::new(env::current_exe().unwrap());
        child.args(["--exact", "library::both_examples_resume_exactly_after_a_kill"]);
        child.env(CHILD, name).current_dir(killed.path()).stdout(std::process::Stdio::null());
        let (mut child, run) = (child.spawn().unwrap(), killed.path().join("run"));
        while !run.join("previous").exists() && child.try_wait().unwrap().is_none() {
            thread::sleep(Duration::from_millis(1));
        }
        child.kill().and_then(|()| child.wait()).unwrap();
        assert!((1..20_000).contains(&train_example(name, &run)), "{name}");
        train_example(name, unbroken.path());
        assert_same_run(&run, unbroken.path(), name);
    }
}

#[test]
fn the_examples_core_remembers_the_cue() {
    let (registry, run) = (own_core::registry(), tempfile::tempdir().unwrap());
    train(&registry, &Config::parse("", OWN_CORE).unwrap(), TrainOptions::new(run.path())).unwrap();
    // Guessing earns 1.95.
    assert_eq!(
        halflight::evaluate(&registry, run.path(), &Default::default()).unwrap().mean_return,
        4.0
    );
}

#[test]
fn a_users_core_is_stacked_trained_and_saved_in_every_agent_with_a_memory() {
    let registry = own_core::registry();
    let mut covered = Vec::new();
    for trial in ["t-maze", "gridworld"].iter().flat_map(|task| trials(&registry, task, 700, &[])) {
        let mut trial = trial.with("agent.memory.kind='mgu'").with("agent.memory.layers=2");
        if trial.kind == "borel" {
            // Both are `dqn`, which has no memory.
            for table in ["collector", "base"] {
                trial.config.set(&format!("agent.{table}.memory={{kind='none'}}")).unwrap();
            }
        }
        let Ok(resolved) = registry.validate(&trial.config) else { continue };
        if !resolved.to_toml().contains("gate_bias") || covered.contains(&trial.kind) {
            continue;
        }
        let run = trial.train();
        let header = String::from_utf8_lossy(&weights(run.path())).into_owned();
        assert!(header.contains("cores.1.gate_bias"), "{}", trial.kind);
        let refusal = Trained::load(&registry, run.path(), false).unwrap().to_onnx().unwrap_err();
        assert!(refusal.to_string().contains("no ONNX form"), "{refusal}");
        covered.push(trial.kind);
    }
    let others = ["pgif", "varibad", "sdvt", "borel"];
    assert!(RECURRENT.iter().chain(&others).all(|kind| covered.contains(kind)), "{covered:?}");
}

#[test]
fn a_users_agent_can_be_the_base_of_varibad() {
    let text =
        "steps = 2000\nenv.id = 'gridworld'\nagent = { kind = 'varibad', base.kind = 'pqn' }";
    let (config, run) = (Config::parse("", text).unwrap(), tempfile::tempdir().unwrap());
    train(&pqn::registry(), &config, TrainOptions::new(run.path())).unwrap();
    assert!(fs::read_to_string(run.path().join("metrics.jsonl")).unwrap().contains("loss/q"));
}

#[test]
fn a_bad_setting_and_an_unsuitable_task_have_their_own_errors() {
    let registry = own_core::registry();
    for (task, agent, expected, unsuitable) in [
        ("tiger", "kind = 'ppo', epochs = 0", "agent.epochs", false),
        ("tiger", "kind = 'ppo', embeding = []", "agent.embeding", false),
        ("tiger", "kind = 'sac', memory.size = 'big'", "agent.memory.size", false),
        (
            "tiger",
            "kind = 'ppo', memory = { kind = 'mgu', gate_bias = 99 }",
            "agent.memory.gate_bias",
            false,
        ),
        (
            "tiger",
            "kind = 'ppo', memory = { kind = 'mgu', window = 3 }",
            "agent.memory.window",
            false,
        ),
        ("tiger", "kind = 'pgif', base.n_step = 0", "agent.base.n_step", false),
        (
            "gridworld",
            "kind = 'varibad', belief.memory.size = 0",
            "agent.belief.memory.size",
            false,
        ),
        ("pendulum", "kind = 'dqn'", "agent.kind", true),
        ("pendulum", "kind = 'solver'", "agent.kind", true),
        ("tiger", "kind = 'varibad'", "agent.kind", true),
        ("semi-circle", "kind = 'varibad', base.kind = 'dqn'", "agent.base.kind", true),
    ] {
        let config =
            Config::parse("", &format!("env.id = '{task}'\nagent = {{ {agent} }}")).unwrap();
        match registry.validate(&config) {
            Err(Error::Setting { key, .. }) if !unsuitable => assert_eq!(key, expected),
            Err(Error::Unsuitable { key, .. }) if unsuitable => assert_eq!(key, expected),
            other => panic!("{agent}: {other:?}"),
        }
        // Released programs match on this.
        assert!(matches!(check_config(&registry, &config), Err(Error::Input(_))), "{agent}");
    }
}

#[test]
fn every_released_preset_validates_as_a_file() {
    let (folder, mut count) =
        (Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples/presets-1"), 0);
    let inside =
        |folder: &Path| fs::read_dir(folder).into_iter().flatten().map(|of| of.unwrap().path());
    for path in inside(&folder).flat_map(|agent| inside(&agent)) {
        let mut config = Config::load(&path).unwrap();
        if config.to_toml().contains("\"gym:") {
            // A native task starts at once.
            config.set("env.id=semi-circle").unwrap();
        }
        check_config(&Registry::default(), &config).unwrap_or_else(|error| panic!("{error}"));
        count += 1;
    }
    assert_eq!(count, 90);
}

/// The top-level modules, each of which may import only those before it.
const LAYERS: &str = "device onnx agent logs checkpoint nn experience losses methods config evaluate train sweep tune benchmark report cli";

#[test]
fn no_module_imports_upwards_or_through_the_crate_root() {
    let layers: Vec<_> = LAYERS.split(' ').collect();
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut paths: Vec<_> = fs::read_dir(&root)
        .unwrap()
        .map(|of| of.unwrap().path())
        .filter(|of| of.is_dir())
        .collect();
    assert_eq!(paths.len(), layers.len(), "a folder is missing from `LAYERS`");
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            paths.extend(fs::read_dir(&path).unwrap().map(|of| of.unwrap().path()));
            continue;
        }
        let own = path.strip_prefix(&root).unwrap().iter().next().unwrap().to_str().unwrap();
        let allowed = &layers[..=layers.iter().position(|&layer| layer == own).unwrap()];
        let text = fs::read_to_string(&path).unwrap();
        let code: String =
            text.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
        for module in code.split("crate::").skip(1).flat_map(first_segments) {
            assert!(allowed.contains(&module), "{} imports `crate::{module}`", path.display());
        }
    }
}

/// The first segment of the path, or of each path in the braces, that `text` begins with.
fn first_segments(text: &str) -> Vec<&str> {
    fn name(text: &str) -> &str {
        text.trim_start().split(|of: char| !of.is_alphanumeric() && of != '_').next().unwrap()
    }
    let (mut depth, mut names) = (0, vec![name(text)]);
    for (at, letter) in text.char_indices() {
        depth += i32::from(letter == '{') - i32::from(letter == '}');
        match (depth, letter) {
            (0, _) => break,
            (1, '{' | ',') => names.push(name(&text[at + 1..])),
            _ => {}
        }
    }
    names.retain(|name| !name.is_empty());
    names
}
