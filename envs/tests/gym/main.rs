//! The Gymnasium bridge, against real Python workers and the tasks of `tasks.py`.
#![cfg(unix)]

mod faults;
mod processes;
mod stepping;
mod trials;

use std::{env, fs, os::unix::fs::PermissionsExt, process::Command, thread};

use halflight_envs::{EnvBatch, EnvConfig, Error};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/gym");

/// A config of the task `gym:ID` with more `lines`. Modules are found in this folder.
fn config(id: &str, lines: &str) -> EnvConfig {
    if !is_child() {
        env::set_current_dir(FOLDER).unwrap();
    }
    toml::from_str(&format!("id = 'gym:{id}'\n{lines}")).unwrap()
}

/// The task `Clock` with this quirk.
fn clock(quirk: &str) -> EnvConfig {
    config("tasks:Clock-v0", &format!("args.quirk = '{quirk}'"))
}

fn started(result: Result<EnvBatch, Error>) -> EnvBatch {
    result.unwrap_or_else(|error| match error {
        Error::Missing(_) => panic!("{error}\nrun scripts/test, which installs what tests need"),
        _ => panic!("{error}"),
    })
}

/// Runs the current test again in a process of its own, where [`is_child`] holds.
fn child() -> Command {
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--exact", thread::current().name().unwrap(), "--nocapture"]);
    command.env("HALFLIGHT_TEST_CHILD", "1").current_dir(FOLDER);
    command
}

fn is_child() -> bool {
    env::var_os("HALFLIGHT_TEST_CHILD").is_some()
}

/// The standard output and error of a [`child`], which must pass.
fn passes(child: &mut Command) -> [String; 2] {
    let output = child.output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    assert!(output.status.success() && out.contains("1 passed"), "{out}{err}");
    [out, err]
}

/// [`passes`], with this shell script in the place of Python.
fn passes_with_launcher(script: &str) -> [String; 2] {
    let folder = tempfile::tempdir().unwrap();
    let launcher = folder.path().join("python");
    fs::write(&launcher, format!("#!/bin/sh\n{script}")).unwrap();
    fs::set_permissions(&launcher, fs::Permissions::from_mode(0o755)).unwrap();
    passes(child().env("HALFLIGHT_PYTHON", launcher))
}

fn python() -> String {
    env::var("HALFLIGHT_PYTHON").unwrap_or_else(|_| "python3".into())
}
