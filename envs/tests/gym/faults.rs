//! Each thing that can go wrong is an error of the right kind that names its cause.

use halflight_envs::{EnvBatch, EnvConfig, Error};

use crate::{child, clock, config, is_child, passes, passes_with_launcher, python, started};

/// The error that building the task or taking its first steps gives.
fn fault(config: &EnvConfig) -> Error {
    let steps = |mut batch: EnvBatch| (0..4).try_for_each(|_| batch.step(&[0.0]).map(drop));
    config.build(1, 0).and_then(steps).expect_err("nothing went wrong")
}

#[track_caller]
fn expect(config: &EnvConfig, kind: fn(String) -> Error, parts: &[&str]) {
    let error = fault(config);
    assert_eq!(format!("{error:?}"), format!("{:?}", kind(error.to_string())));
    assert!(parts.iter().all(|part| error.to_string().contains(part)), "{error}");
}

#[test]
fn a_missing_python_says_what_to_install() {
    if is_child() {
        let parts = ["/no/such/python", "pip install gymnasium", "HALFLIGHT_PYTHON"];
        return expect(&clock(""), Error::Missing, &parts);
    }
    passes(child().env("HALFLIGHT_PYTHON", "/no/such/python"));
}

#[test]
fn a_python_without_gymnasium_says_what_to_install() {
    if is_child() {
        return expect(&clock(""), Error::Missing, &["-m pip install gymnasium"]);
    }
    passes_with_launcher(&format!("exec '{}' -E -S \"$@\"", python()));
}

#[test]
fn a_program_that_is_not_python_says_what_to_install() {
    if is_child() {
        return expect(&clock(""), Error::Missing, &["exit status: 127", "install Python"]);
    }
    passes_with_launcher("exit 127");
}

#[test]
fn a_missing_package_says_what_to_install() {
    expect(&config("not_installed.envs:A-v0", ""), Error::Missing, &["pip install not_installed`"]);
    expect(&clock("import"), Error::Missing, &["pip install a_package_that_is_not_installed"]);
}

#[test]
fn a_misspelt_task_module_or_argument_gets_the_nearest_name() {
    expect(&config("CartPol-v1", ""), Error::Input, &["did you mean `CartPole-v1`?"]);
    expect(&config("tasks:Clock-v7", ""), Error::Input, &["did you mean `Clock-v0`?"]);
    expect(&config("taskss:Clock-v0", ""), Error::Input, &["did you mean `tasks`?"]);
    let misspelt = config("Pendulum-v1", "args.gg = 9");
    expect(&misspelt, Error::Input, &["env.args.gg: ", "did you mean `g`?"]);
}

#[test]
fn a_malformed_id_or_setting_is_refused() {
    for id in ["", "tasks:", ":Clock-v0", "os:tasks:Clock-v0", ".tasks:Clock-v0", "a/b:Clock-v0"] {
        expect(&config(id, ""), Error::Input, &["write `gym:ID`"]);
    }
    for line in ["workers = 0", "workers = 257", "timeout = 0", "timeout = nan", "timeout = inf"] {
        let key = format!("env.{}: must be from", &line[..7]);
        expect(&config("CartPole-v1", line), Error::Input, &[&key]);
    }
    for key in ["workers", "timeout"] {
        let native = toml::from_str(&format!("id = 'tiger'\n{key} = 1")).unwrap();
        expect(&native, Error::Input, &[&format!("env.{key}: is only for `gym:` tasks")]);
    }
}

#[test]
fn a_space_that_has_no_flat_form_is_refused_by_name() {
    expect(&clock("sequence"), Error::Input, &["observation['items'] is a Sequence space"]);
}

#[test]
fn an_exception_shows_its_traceback() {
    let parts = ["Traceback", "tasks.py", "in strike", "return 1 / 0", "ZeroDivisionError"];
    expect(&clock("raise"), Error::Run, &parts);
    expect(&clock("constructor"), Error::Input, &["in __init__", "ValueError: no such level"]);
}

#[test]
fn a_dead_worker_is_reported_with_how_it_died() {
    expect(&clock("exit"), Error::Run, &["worker died (exit status: 7)"]);
    expect(&clock("killed"), Error::Run, &["worker died", "SIGKILL"]);
}

#[test]
fn a_bad_observation_is_named() {
    expect(&clock("nan"), Error::Run, &["NaN in element 1 of its observation at step 3"]);
    expect(&clock("shape"), Error::Run, &["has shape (3, 1), but its space declares (3,)"]);
    expect(&clock("words"), Error::Run, &["not an array of numbers: 'three'"]);
    expect(&clock("discrete"), Error::Run, &["3 in element 0", "not an index from 0 to 2"]);
}

#[test]
fn a_result_of_the_wrong_form_is_named() {
    expect(&clock("old reset"), Error::Run, &["reset must return (observation, info)"]);
    expect(&clock("old step"), Error::Run, &["step must return (observation, reward, terminated"]);
    expect(&clock("reward"), Error::Run, &["a number for a reward", "None"]);
}

#[test]
fn a_bad_mask_is_named() {
    expect(&clock("mask gone"), Error::Run, &["action_mask\"] is missing"]);
    expect(&clock("mask shape"), Error::Run, &["has shape (3,), not (2,)"]);
    expect(&clock("mask empty"), Error::Run, &["allows no action at step 3"]);
    expect(&clock("late mask"), Error::Run, &["the first reset gave none"]);
}

#[test]
fn a_fault_in_one_worker_leaves_no_stale_reply_in_another() {
    let mut config = clock("raise");
    config.workers = Some(2);
    let mut batch = started(config.build(2, 0));
    let start = batch.observations().clone();
    assert!((0..3).try_for_each(|_| batch.step(&[0.0; 2]).map(drop)).is_err());
    batch.restart(0).unwrap();
    assert_eq!(batch.observations(), &start);
}
