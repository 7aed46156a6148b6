//! Running the binary, and training each registered agent in this process.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::{Command, Output},
};

use halflight::{
    Config, Error, EvalOptions, Evaluation, Registry, TrainOptions, check_config, evaluate, train,
};
use serde_json::Value;
use tempfile::TempDir;

/// An empty folder to run commands in, with its own per-user state.
pub struct Sandbox(TempDir);

impl Sandbox {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap_or_else(|cause| panic!("{name}: {cause}"))
    }

    /// `halflight` with the arguments in `line`, which are split at spaces.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_halflight"));
        command.args(line.split_whitespace()).current_dir(self.0.path());
        command
            .env("XDG_STATE_HOME", self.path(".state"))
            .env("XDG_CACHE_HOME", self.path(".cache"));
        command
    }

    pub fn run(&self, line: &str) -> Output {
        self.command(line).output().unwrap()
    }

    /// The result of a command that must succeed.
    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        let output = self.run(&format!("{line} --json"));
        assert!(output.status.success(), "`{line}`: {}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice(&output.stdout).unwrap()
    }

    /// Asserts that a command exits with `code` and a message that has all of `parts`.
    #[track_caller]
    pub fn fails(&self, line: &str, code: i32, parts: &[&str]) {
        let output = self.run(line);
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(code), "`{line}`: {message}");
        for part in parts {
            assert!(message.contains(part), "`{line}` did not say {part:?}: {message}");
        }
    }

    /// What a Python script prints, as JSON.
    #[track_caller]
    pub fn python(&self, script: &str) -> Value {
        let python = env::var_os("HALFLIGHT_PYTHON").unwrap_or("python3".into());
        let output =
            Command::new(python).args(["-c", script]).current_dir(self.0.path()).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{message}\n`scripts/test` installs the Python packages");
        serde_json::from_slice(&output.stdout).unwrap()
    }
}

#[track_caller]
pub fn number(json: &Value, key: &str) -> f64 {
    json[key].as_f64().unwrap_or_else(|| panic!("no number `{key}` in {json}"))
}

/// The lines of a run's `metrics.jsonl`.
pub fn metrics(run: &Path) -> Vec<Value> {
    let text = fs::read_to_string(run.join("metrics.jsonl")).unwrap();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// The same without the timings, which no two runs share.
pub fn untimed_metrics(run: &Path) -> Vec<Value> {
    let mut lines = metrics(run);
    for line in &mut lines {
        line.as_object_mut().unwrap().retain(|name, _| !name.starts_with("time/"));
    }
    lines
}

pub fn weights(run: &Path) -> Vec<u8> {
    fs::read(run.join("latest/policy.safetensors")).unwrap()
}

/// Settings that make a run on a toy task short. An agent takes those that it has.
const SMALL: [&str; 9] = [
    "agent.learning_starts=200",
    "agent.batch_size=16",
    "agent.target_every=20",
    "agent.target_rate=0.05",
    "agent.epsilon.decay=2000",
    "agent.rollout_length=8",
    "agent.embedding=[16]",
    "agent.hidden=[32]",
    "agent.memory.size=16",
];

/// One agent on one task.
#[derive(Clone)]
pub struct Trial<'a> {
    pub kind: &'static str,
    pub config: Config,
    registry: &'a Registry,
    defaults: toml::Value,
}

/// A trial of `steps` steps for every registered agent that accepts `task`.
pub fn trials<'a>(registry: &'a Registry, task: &str, steps: u64) -> Vec<Trial<'a>> {
    let trial = |kind: &'static str| {
        let text = format!(
            "steps = {steps}\nthreads = 1\neval.every = 0\nenv.id = {task:?}\nagent.kind = {kind:?}"
        );
        let config = Config::parse("trial", &text).unwrap();
        let defaults = match check_config(registry, &config) {
            Err(Error::Input(refusal)) if refusal.contains("agent.kind: ") => return None,
            checked => toml::from_str(&checked.unwrap().config.unwrap()).unwrap(),
        };
        Some(
            SMALL
                .iter()
                .fold(Trial { kind, config, registry, defaults }, |trial, key| trial.with(key)),
        )
    };
    let trials: Vec<_> = registry.agents().iter().filter_map(|kind| trial(kind.name)).collect();
    assert!(trials.iter().any(|trial| trial.kind == "ppo"), "`ppo` takes every task");
    trials
}

impl Trial<'_> {
    /// The agent's default for `key`, if it has that key.
    pub fn default(&self, key: &str) -> Option<&toml::Value> {
        key.split('.').try_fold(&self.defaults, |value, part| value.get(part))
    }

    /// Whether the agent has a neural memory.
    pub fn is_recurrent(&self) -> bool {
        self.default("agent.memory.size").is_some()
    }

    /// Applies `KEY=VALUE`, unless it is an agent's key that this agent lacks.
    pub fn with(&self, assignment: &str) -> Self {
        let (mut trial, (key, _)) = (self.clone(), assignment.split_once('=').unwrap());
        if !key.starts_with("agent.") || self.default(key).is_some() {
            trial.config.set(assignment).unwrap();
        }
        trial
    }

    /// Trains into a new folder.
    #[track_caller]
    pub fn train(&self) -> TempDir {
        let run = tempfile::tempdir().unwrap();
        let outcome = train(self.registry, &self.config, TrainOptions::new(run.path()));
        outcome.unwrap_or_else(|error| panic!("{}: {error}", self.kind));
        run
    }

    /// Trains, then scores 400 episodes of `task` or else of the training task.
    #[track_caller]
    pub fn score(&self, task: Option<&str>) -> Evaluation {
        let mut options = EvalOptions::default();
        (options.episodes, options.env) = (400, task.map(String::from));
        evaluate(self.registry, self.train().path(), &options)
            .unwrap_or_else(|error| panic!("{}: {error}", self.kind))
    }
}
