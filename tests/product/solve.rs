//! `halflight solve`, the runs that it writes, and `halflight export --pomdp`.

use std::fs;

use serde_json::{Value, json};

use crate::common::{Sandbox, number, weights};

/// The optimal value of Tiger at a discount of 0.95, as pomdp-solve and SARSOP find it.
pub const TIGER: f64 = 19.3714;

/// One action that pays 1 in the second state, which it reaches and keeps.
fn chain(discount: f64, first_row: &str) -> String {
    format!(
        "discount: {discount}\nvalues: reward\nstates: 2\nactions: 1\nobservations: 1\n\
         start: 1 0\nT: 0\n{first_row}\n0 1\nO: 0\n1\n1\nR: 0 : 1 : * : * 1\n"
    )
}

#[track_caller]
fn assert_brackets(solved: &Value, value: f64, width: f64) {
    let (lower, upper) = (number(solved, "lower"), number(solved, "upper"));
    assert!(lower - 1e-4 <= value && value <= upper + 1e-4 && upper - lower <= width, "{solved}");
}

#[track_caller]
fn assert_earns(score: &Value, value: f64) {
    let error = (number(score, "mean_discounted_return") - value).abs();
    assert!(error < 4.0 * number(score, "discounted_std_error") + 0.01, "{score}");
}

#[test]
fn the_solver_agent_has_the_threads_of_its_run_and_is_scored() {
    let sandbox = Sandbox::new();
    sandbox.fails("check solver/tiger --set agent.threads=2", 2, &["agent.threads"]);
    sandbox.json("train solver/tiger --set eval.episodes=2000 --out run");
    // The standard error of these episodes is 0.67.
    assert!((number(&sandbox.json("report run")["runs"][0], "score") - 19.37).abs() < 2.0);
}

#[test]
fn a_saved_policy_earns_its_bounds_wherever_it_is_moved() {
    let sandbox = Sandbox::new();
    sandbox.json("export tiger --pomdp tiger.pomdp");
    let solved = sandbox.json("solve tiger.pomdp --precision 1e-5 --out run");
    assert_brackets(&solved, TIGER, 1e-5);
    assert!(number(&solved, "seconds") > 0.0 && solved["stop"] == "precision");

    let alpha = String::from_utf8(sandbox.read("run/policy.alpha")).unwrap();
    let at_start = |line: &str| line.split(' ').map(|x| 0.5 * x.parse::<f64>().unwrap()).sum();
    let best = alpha.lines().skip(1).step_by(3).map(at_start).fold(f64::MIN, f64::max);
    assert!((best - TIGER).abs() < 1e-3, "{best}");

    fs::remove_file(sandbox.path("tiger.pomdp")).unwrap();
    fs::rename(sandbox.path("run/latest"), sandbox.path("moved")).unwrap();
    let score = sandbox.json("eval moved --episodes 3000");
    assert_earns(&score, TIGER);
    // The policy's own bounds are tighter than the short solve's, but only on its own model.
    assert!(number(&score, "optimal_upper") - number(&score, "optimal_lower") <= 1e-5);
    let other = sandbox.json("eval moved --set env.args.discount=0.75");
    assert!((number(&other, "optimal_lower") - 1.9334).abs() < 2e-3, "{other}");
}

#[test]
fn every_solver_leaves_valid_bounds_and_a_policy_that_plays() {
    let sandbox = Sandbox::new();
    for solver in ["pbvi", "qmdp", "fib", "pomcp"] {
        let solved = sandbox.json(&format!("solve tiger --solver {solver} --out {solver}"));
        assert_brackets(&solved, TIGER, 250.0);
        assert_eq!(sandbox.path(solver).join("policy.alpha").exists(), solver != "pomcp");
        let score = sandbox.json(&format!("eval {solver} --episodes 4 --set env.time_limit=10"));
        assert_eq!(score["mean_length"], 10.0);
    }
}

#[test]
fn a_horizon_cuts_the_episodes_and_keeps_its_own_bounds() {
    let sandbox = Sandbox::new();
    // Listen twice, and open a door if both hears agree.
    let value = -2.0 + 10.0 * 0.85 * 0.85 - 100.0 * 0.15 * 0.15 - 2.0 * 0.85 * 0.15;
    let solved = sandbox.json("solve tiger --solver exact --horizon 3 --discount 1 --out run");
    assert_brackets(&solved, value, 1e-9);
    let score = sandbox.json("eval run --episodes 20000");
    assert_earns(&score, value);
    assert_eq!((&score["mean_length"], &score["bounds_apply"]), (&3.0.into(), &true.into()));
    assert_eq!(
        (&score["optimal_lower"], &score["blind_value"]),
        (&solved["lower"], &(-3.0).into())
    );
    sandbox.fails("eval run --set env.time_limit=4", 2, &["env.time_limit", "at most 3"]);
}

#[test]
fn training_from_a_solves_config_repeats_it_without_a_clock() {
    let sandbox = Sandbox::new();
    sandbox.json("solve hallway --set backups=200 --out solved");
    assert_eq!(sandbox.json("train solved/config.toml --out again")["steps"], 0);
    assert!(weights(&sandbox.path("solved")) == weights(&sandbox.path("again")));
    sandbox.fails("train solved/config.toml --set agent.timeout=1", 2, &["agent.timeout"]);
    sandbox.fails("solve tiger --out solved", 2, &["solved", "holds a run"]);
    assert!(weights(&sandbox.path("solved")) == weights(&sandbox.path("again")));
}

#[cfg(unix)]
#[test]
fn an_interrupted_solve_keeps_its_bounds_and_its_policy() {
    use std::process::{Command, Stdio};

    let sandbox = Sandbox::new();
    let mut command = sandbox.command("solve hallway --out run --json");
    let child = command.stdout(Stdio::piped()).spawn().unwrap();
    while !sandbox.path("run/.lock").exists() {
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    Command::new("sh").args(["-c", &format!("kill -INT {}", child.id())]).status().unwrap();
    let output = child.wait_with_output().unwrap();
    let solved: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!((output.status.code(), &solved["stop"]), (Some(130), &"interrupted".into()));
    let longer = sandbox.json("solve hallway --set backups=200");
    assert!(number(&solved, "lower") <= number(&longer, "upper"));
    assert!(number(&solved, "upper") >= number(&longer, "lower"));
    sandbox.json("eval run --episodes 2");
}

#[test]
fn a_discount_of_1_needs_a_horizon_or_another_discount() {
    let sandbox = Sandbox::new();
    sandbox.write("chain.pomdp", chain(1.0, "0 1"));
    let advice = ["chain.pomdp", "discount is 1", "--horizon", "--discount"];
    sandbox.fails("solve chain.pomdp --out run", 2, &advice);
    let train = "train --agent solver --env chain.pomdp --set env.time_limit=5 --out run";
    sandbox.fails(train, 2, &["agent.horizon", "discount is 1"]);
    assert!(!sandbox.path("run").exists());
    assert_brackets(&sandbox.json("solve chain.pomdp --horizon 5"), 4.0, 1e-3);
    assert_brackets(&sandbox.json("solve chain.pomdp --discount 0.75"), 3.0, 1e-3);
}

#[test]
fn bad_models_and_settings_get_an_error_that_names_the_place() {
    let sandbox = Sandbox::new();
    sandbox.write("leaky.pomdp", chain(0.9, "0.5 0.4"));
    for (line, parts) in [
        ("solve leaky.pomdp", &["leaky.pomdp", "line ", "0.9"][..]),
        ("solve cartpole", &["cartpole", "needs a tabular model"]),
        ("export cartpole --pomdp x.pomdp", &["cartpole", "needs a tabular model"]),
        ("export tiger --pomdp x.pomdp --set env.time_limit=5", &["env.time_limit", "env.args"]),
        ("train --agent solver --env cartpole", &["needs a tabular model"]),
        ("solve tiger --set backup=3", &["backup", "did you mean `backups`"]),
        ("solve tiger --solver exact", &["--horizon"]),
        ("solve tiger --timeout -1", &["timeout"]),
        ("solve tiger --horizon 0", &["horizon"]),
        ("solve tiger --horizon 1e12", &["horizon"]),
        ("solve tiger --discount 1.5", &["discount", "from 0 to 1"]),
        ("solve tiger --set env.wrappers=[{kind='true-state'}]", &["env.wrappers"]),
    ] {
        sandbox.fails(line, 2, parts);
    }
}

#[test]
fn check_gives_a_models_own_sizes_with_or_without_a_blank_observation() {
    let sandbox = Sandbox::new();
    for (task, expected) in
        [("tiger", json!([2, 3, 2, [-100.0, 10.0]])), ("t-maze", json!([23, 4, 4, [-0.1, 4.0]]))]
    {
        let facts = sandbox.json(&format!("check {task}"));
        let keys = ["states", "actions", "observations", "reward_range"];
        assert_eq!(json!(keys.map(|key| &facts[key])), expected);
    }
}

#[test]
fn an_exported_model_keeps_its_settings_and_its_value() {
    let sandbox = Sandbox::new();
    sandbox.json("export t-maze --set env.args.length=3 --pomdp maze.pomdp");
    assert_brackets(&sandbox.json("solve maze.pomdp"), 4.0 * 0.98f64.powi(3), 1e-3);
    sandbox.fails("export maze.pomdp --pomdp ./maze.pomdp", 2, &["reads it"]);
}
