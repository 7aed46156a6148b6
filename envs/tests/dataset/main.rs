//! Data sets: recording, fitting to a task, and files.

mod memory;
mod minari;
mod native;
mod tables;
#[path = "../toy/mod.rs"]
#[allow(dead_code)]
mod toy;

use std::{env, fs, path::Path, process::Command};

use halflight_envs::{
    BoxSpace, EnvSpec, Error, Result, Space,
    dataset::{Dataset, Trajectory},
    rng,
};
use tempfile::TempDir;

/// Asserts that `result` is bad input, with a message that holds `cause`.
#[track_caller]
fn assert_refused<T>(result: Result<T>, cause: &str) {
    match result {
        Err(Error::Input(message)) => {
            assert!(message.contains(cause), "no `{cause}` in: {message}")
        }
        Err(other) => panic!("not an input error: {other}"),
        Ok(_) => panic!("accepted, instead of: {cause}"),
    }
}

/// Runs a Python script in `folder`, which is also where Minari keeps its data sets.
#[track_caller]
fn python_in(folder: &Path, script: &str) -> String {
    let python = env::var_os("HALFLIGHT_PYTHON").unwrap_or("python3".into());
    let mut command = Command::new(python);
    command.args(["-c", script]).current_dir(folder).env("MINARI_DATASETS_PATH", folder);
    let output = command.output().expect("these tests need Python: run `scripts/test`");
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{message}\n`scripts/test` installs the Python packages");
    String::from_utf8(output.stdout).unwrap()
}

/// A new folder with the files that a Python script writes.
#[track_caller]
fn made_by(script: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    python_in(folder.path(), script);
    folder
}

#[track_caller]
fn read(folder: &TempDir, name: &str) -> Dataset {
    Dataset::read(&folder.path().join(name)).unwrap()
}

/// Asserts that each named data set is refused with its name and the given cause.
#[track_caller]
fn assert_all_refused(folder: &TempDir, cases: &[(&str, &str)]) {
    for (name, cause) in cases {
        let path = folder.path().join(name);
        assert!(path.exists(), "{name} was not made");
        assert_refused(Dataset::read(&path), cause);
        assert_refused(Dataset::read(&path), name);
    }
}

fn trajectories(dataset: &Dataset) -> Vec<Trajectory> {
    dataset.episodes().map(|episode| episode.to_trajectory()).collect()
}

/// Flips one bit in every `stride`th byte of `file` in turn, and shows `judge` how `dataset` reads.
fn flip_bits(dataset: &Path, file: &Path, stride: usize, judge: impl Fn(usize, Result<Dataset>)) {
    let whole = fs::read(file).unwrap();
    for at in (0..whole.len()).step_by(stride) {
        let mut bytes = whole.clone();
        bytes[at] ^= 1 << ((at / stride * 3 + at / 64) % 8);
        fs::write(file, bytes).unwrap();
        judge(at, Dataset::read(dataset));
    }
    fs::write(file, whole).unwrap();
}

/// Asserts that `dataset` is refused when `file` is cut at every `stride`th byte.
fn assert_cuts_refused(dataset: &Path, file: &Path, stride: usize) {
    let whole = fs::read(file).unwrap();
    // Fewer bytes do not tell the format.
    for length in (9..whole.len()).step_by(stride).chain([whole.len() - 1]) {
        fs::write(file, &whole[..length]).unwrap();
        assert_refused(Dataset::read(dataset), "truncated");
    }
    fs::write(file, whole).unwrap();
}

/// Every kind of space, nested, with masks.
fn nested_spec() -> EnvSpec {
    let grid = BoxSpace { shape: vec![2, 2], low: vec![0.0; 4], high: vec![9.0; 4], integer: true };
    let parts = vec![Space::Discrete(4), Space::MultiDiscrete(vec![2, 5]), Space::MultiBinary(2)];
    let fields = [
        ("grid", Space::Box(grid)),
        ("parts", Space::Tuple(parts)),
        ("speed", Space::vector(&[-0.1, f32::NEG_INFINITY], &[0.3, f32::INFINITY])),
    ];
    let observations = Space::Dict(fields.map(|(name, part)| (name.into(), part)).into());
    let mut spec = EnvSpec::new(observations, Space::Discrete(3));
    spec.masked = true;
    spec
}

/// Random episodes of 1, 2, 3, … steps. The first of every three is truncated.
fn random_episodes(spec: &EnvSpec, count: usize) -> Dataset {
    let (mut dataset, mut rng) = (Dataset::new(spec).unwrap(), rng::stream(0, "episodes"));
    let mut rows = |space: &Space, count| {
        let mut rows = vec![0.0; count * space.width()];
        rows.chunks_mut(space.width()).for_each(|row| space.sample(&mut rng, row));
        rows
    };
    for steps in 1..=count {
        let episode = Trajectory {
            observations: rows(&spec.observations, steps + 1),
            masks: (0..(steps + 1) * spec.mask_width()).map(|at| (at + steps) % 4 > 0).collect(),
            actions: rows(&spec.actions, steps),
            rewards: rows(&Space::unbounded(1), steps),
            terminated: steps % 3 != 1,
        };
        dataset.push(&episode).unwrap();
    }
    dataset.set_task("a \"task\": NaN");
    dataset
}
