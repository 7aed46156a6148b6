//! Workers keep out of halflight's output, survive the signals meant for it, and end when it does.

use std::{
    env,
    fs::{self, File},
    os::unix::process::CommandExt,
    path::Path,
    process::{Command, Stdio},
    sync::{Arc, atomic::AtomicBool, atomic::Ordering},
    thread,
    time::Duration,
};

use halflight_envs::{EnvBatch, EnvConfig, Error, Result};
use signal_hook::consts::SIGINT;

use crate::{child, clock, config, is_child, passes, passes_with_launcher, python, started};

/// A clock that starts a subprocess, and leaves signs of life in `folder`.
fn watched(quirk: &str, folder: impl AsRef<Path>) -> EnvConfig {
    let mut config = clock(quirk);
    config.args.insert("folder".into(), folder.as_ref().to_str().unwrap().into());
    config
}

fn episode(batch: &mut EnvBatch) -> Result<()> {
    (0..4).try_for_each(|_| batch.step(&vec![0.0; batch.slots()]).map(drop))
}

/// Whether `condition` comes to hold. The patience is well short of the tasks' own sleeps.
fn eventually(condition: impl Fn() -> bool) -> bool {
    (0..4000).any(|_| {
        thread::sleep(Duration::from_millis(10));
        condition()
    })
}

/// Whether the worker and its subprocess have both ended.
fn all_gone(folder: &Path) -> bool {
    File::open(folder.join("alive")).unwrap().try_lock().is_ok()
}

#[test]
fn printing_goes_to_standard_error_and_disturbs_nothing() {
    if is_child() {
        let [printing, quiet] = ["print", ""].map(|quirk| {
            let mut batch = started(clock(quirk).build(1, 0));
            episode(&mut batch).unwrap();
            batch.transitions().after.clone()
        });
        return assert_eq!(printing, quiet);
    }
    let [out, err] = passes_with_launcher(&format!("printf banner; exec '{}' \"$@\"", python()));
    assert!(err.contains("banner") && !out.contains("banner"));
    for text in ["from Python", "from C", "from a child"] {
        assert_eq!((out.matches(text).count(), err.matches(text).count()), (0, 4), "{text}");
    }
}

#[test]
fn dropping_a_batch_closes_its_tasks_and_ends_their_subprocesses() {
    let folder = tempfile::tempdir().unwrap();
    let batch = started(watched("", &folder).build(2, 0));
    assert!(!all_gone(folder.path()));
    drop(batch);
    assert!(folder.path().join("closed").exists());
    assert!(eventually(|| all_gone(folder.path())));
}

#[test]
fn a_hung_worker_is_reported_with_its_stack_and_ended() {
    if !is_child() {
        let [_, err] = passes(&mut child());
        return assert!(err.contains("tasks.py") && err.contains("in strike"), "{err}");
    }
    let folder = tempfile::tempdir().unwrap();
    let mut config = watched("hang", &folder);
    config.timeout = Some(2.0);
    let mut batch = started(config.build(1, 0));
    for _ in 0..2 {
        let Err(Error::Run(message)) = episode(&mut batch) else { panic!("no hang was reported") };
        assert!(message.contains("no answer in 2 s") && message.contains("env.timeout"));
    }
    assert!(folder.path().join("hanging").exists());
    drop(batch);
    assert!(eventually(|| all_gone(folder.path())));
}

#[test]
fn a_worker_hung_in_c_code_does_not_outlive_a_killed_halflight() {
    if is_child() {
        let config = watched("hang", env::var("FOLDER").unwrap());
        return episode(&mut started(config.build(1, 0))).unwrap();
    }
    let folder = tempfile::tempdir().unwrap();
    let mut halflight = child().env("FOLDER", folder.path()).stdout(Stdio::null()).spawn().unwrap();
    let hung = eventually(|| folder.path().join("hanging").exists()) && !all_gone(folder.path());
    halflight.kill().unwrap();
    halflight.wait().unwrap();
    assert!(hung && eventually(|| all_gone(folder.path())));
}

#[test]
fn ctrl_c_does_not_reach_the_workers() {
    if !is_child() {
        passes(child().process_group(0));
        return;
    }
    let interrupted = Arc::new(AtomicBool::new(false));
    signal_hook::flag::register(SIGINT, interrupted.clone()).unwrap();
    let mut batch = started(clock("interruptible").build(1, 0));
    // As a terminal does, to the whole group of this child.
    let group = format!("kill -s INT -- -{}", std::process::id());
    Command::new("sh").args(["-c", &group]).status().unwrap();
    assert!(eventually(|| interrupted.load(Ordering::SeqCst)));
    episode(&mut batch).unwrap();
}

#[test]
fn a_worker_finishes_its_step_when_a_scheduler_signals_it() {
    let mut batch = started(clock("signalled").build(1, 0));
    episode(&mut batch).unwrap();
    assert_eq!(batch.transitions().finished[0].length, 4);
}

#[test]
fn a_worker_outlives_the_thread_that_started_it() {
    let mut batch = thread::spawn(|| started(clock("").build(1, 0))).join().unwrap();
    episode(&mut batch).unwrap();
}

#[test]
fn no_file_in_the_current_folder_runs_unless_a_module_is_named() {
    if is_child() {
        return episode(&mut started(config("CartPole-v1", "").build(1, 0))).unwrap();
    }
    let folder = tempfile::tempdir().unwrap();
    for module in ["gymnasium", "numpy", "json", "difflib", "__future__"] {
        fs::write(folder.path().join(format!("{module}.py")), "raise SystemExit(9)").unwrap();
    }
    passes(child().current_dir(&folder));
}
