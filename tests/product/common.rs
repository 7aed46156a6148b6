//! Running the binary, and reading what it leaves.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::{Command, Output},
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
        self.enter(Command::new(env!("CARGO_BIN_EXE_halflight")), line)
    }

    /// The same after the shell commands in `limits`.
    pub fn limited(&self, limits: &str, line: &str) -> Command {
        let (mut shell, script) = (Command::new("sh"), format!("{limits}; exec \"$0\" \"$@\""));
        shell.args(["-c", &script, env!("CARGO_BIN_EXE_halflight")]);
        self.enter(shell, line)
    }

    fn enter(&self, mut command: Command, line: &str) -> Command {
        command.args(line.split_whitespace()).current_dir(self.0.path());
        command
            .env("XDG_STATE_HOME", self.path(".state"))
            .env("XDG_CACHE_HOME", self.path(".cache"))
            .env("HF_HUB_CACHE", self.path("hub"));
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
        assert_exit(self.command(line), code, parts);
    }

    /// Asserts that a command refuses its input within 4 GB of address space and 2 s of processor time.
    #[track_caller]
    pub fn refuses(&self, line: &str, parts: &[&str]) {
        assert_exit(self.limited("ulimit -v 3906250; ulimit -t 2", line), 2, parts);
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

/// Asserts that `command` exits with `code` and a message that has all of `parts`.
#[track_caller]
pub fn assert_exit(mut command: Command, code: i32, parts: &[&str]) {
    let output = command.output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(code), "{command:?}: {message}");
    for part in parts {
        assert!(message.contains(part), "{command:?} did not say {part:?}: {message}");
    }
}

/// The arguments that name `preset`. One for a Python task gets a native task, which starts at once.
pub fn native_preset(preset: &halflight::Preset) -> String {
    let stand_in = if preset.text.contains("\"gym:") { " --set env.id=semi-circle" } else { "" };
    format!("{}{stand_in}", preset.name)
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

/// Asserts that two runs have the same latest and best weights, and the same metrics.
#[track_caller]
pub fn assert_same_run(run: &Path, unbroken: &Path, context: &str) {
    let best = |run: &Path| fs::read(run.join("best/policy.safetensors")).ok();
    assert!(weights(run) == weights(unbroken), "{context}: the weights differ");
    assert!(best(run) == best(unbroken), "{context}: the best weights differ");
    assert_eq!(untimed_metrics(run), untimed_metrics(unbroken), "{context}");
}
