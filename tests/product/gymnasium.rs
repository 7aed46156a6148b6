//! Training and evaluating on Python tasks.

use std::fs;

use crate::common::{Sandbox, number};

const CUE_RECALL: &str = "gym:cue_recall:CueRecall-v0";

fn with_example() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("cue_recall.py", include_str!("../../examples/cue_recall.py"));
    sandbox
}

#[test]
fn every_recurrent_agent_solves_the_python_example_with_no_config() {
    let sandbox = with_example();
    for agent in ["ppo", "sac", "r2d2", "rql-ais"] {
        let task = format!("--env {CUE_RECALL} --threads 1 --set env.workers=1 --set eval.every=0");
        sandbox.json(&format!("train --agent {agent} {task} --steps 20000 --out {agent}"));
        let score = number(&sandbox.json(&format!("eval {agent}")), "mean_return");
        assert!(score >= 0.95, "{agent}: {score}");
    }
}

#[test]
fn a_policy_scores_the_same_on_the_python_original() {
    let sandbox = Sandbox::new();
    for (ours, theirs, steps, least) in [
        ("minigrid/Empty-Random-5x5", "gym:minigrid:MiniGrid-Empty-Random-5x5-v0", 25_000, 0.8),
        ("cartpole", "gym:CartPole-v1", 50_000, 100.0),
        ("popgym/RepeatPreviousEasy", "gym:popgym:popgym-RepeatPreviousEasy-v0", 60_000, 0.0),
    ] {
        _ = fs::remove_dir_all(sandbox.path("run"));
        // The cart drifts off the track too slowly for a short horizon to notice.
        let (discount, lambda) = if ours == "cartpole" { (0.98, 0.9) } else { (0.9, 0.5) };
        let quick = format!(
            "--set agent.discount={discount} --set agent.gae_lambda={lambda} --set agent.learning_rate=3e-3 \
             --set agent.shared_memory=true"
        );
        sandbox.json(&format!(
            "train --agent ppo --env {ours} --steps {steps} {quick} --set eval.every=0 --out run"
        ));
        let [here, there] = [ours, theirs]
            .map(|task| sandbox.json(&format!("eval run --env {task} --episodes 96")));
        let gap = (number(&here, "mean_return") - number(&there, "mean_return")).abs();
        assert!(number(&here, "mean_return") > least, "{ours}: {here}");
        assert!(
            gap <= 4.0 * number(&here, "std_error").hypot(number(&there, "std_error")) + 1e-9,
            "{here} {there}"
        );
    }
}

#[test]
fn sac_trains_on_a_mujoco_task() {
    let sandbox = Sandbox::new();
    let quick =
        "--set agent.memory={kind=\"none\"} --set agent.learning_starts=500 --set eval.every=0";
    sandbox.json(&format!(
        "train --agent sac --env gym:InvertedPendulum-v5 --steps 8000 {quick} --out run"
    ));
    // Random actions last about 6 steps, and doing nothing about 25.
    let score = number(&sandbox.json("eval run --episodes 8"), "mean_return");
    assert!(score > 45.0, "{score}");
}

#[test]
fn a_python_fault_stops_the_run_with_its_traceback_and_keeps_the_checkpoint() {
    let sandbox = with_example();
    sandbox.write(
        "fragile.py",
        "import gymnasium, cue_recall\n\
         class Fragile(gymnasium.Wrapper):\n    calls = 0\n\
         \x20   def step(self, action):\n        Fragile.calls += 1\n\
         \x20       assert Fragile.calls < 1500, 'worn out'\n        return self.env.step(action)\n\
         gymnasium.register('Fragile-v0', lambda: Fragile(gymnasium.make('CueRecall-v0')))\n",
    );
    let train = "train --agent dqn --env gym:fragile:Fragile-v0 --set env.workers=1 --set eval.every=0 --set checkpoint.every=1000 --out run";
    sandbox.fails(train, 1, &["Traceback", "fragile.py", "worn out"]);
    assert_eq!(sandbox.json("check run")["steps"], 1000);
}

#[test]
fn a_checkpoint_from_someone_else_imports_no_module_unless_the_user_names_it() {
    let sandbox = with_example();
    sandbox.write("marked.py", "import cue_recall\nopen('imported', 'w')\n");
    sandbox.json(
        "train --agent dqn --env gym:marked:CueRecall-v0 --steps 100 --set eval.every=0 --out run",
    );
    sandbox.json("eval run --episodes 1");

    fs::remove_dir_all(sandbox.path(".state")).unwrap();
    fs::remove_file(sandbox.path("imported")).unwrap();
    sandbox.fails("eval run", 2, &["marked", "--env"]);
    sandbox.fails("train --out run --resume --steps 200", 2, &["marked", "--env"]);
    sandbox.json("check run");
    assert!(!sandbox.path("imported").exists());
    sandbox.json("eval run --episodes 1 --env gym:marked:CueRecall-v0");
}

#[test]
fn a_missing_python_is_a_notice_for_check_and_an_error_for_train() {
    let sandbox = Sandbox::new();
    sandbox.write("my.toml", "env.id = \"gym:CartPole-v1\"\nagent.kind = \"ppo\"");
    for (line, code) in
        [("check my.toml", 0), ("check my.toml --set agent.epoch=1", 2), ("train my.toml", 2)]
    {
        let output = sandbox
            .command(line)
            .env("HALFLIGHT_PYTHON", sandbox.path("no-python"))
            .output()
            .unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(code), "{line}: {message}");
        assert!(
            message.contains(if line.contains("epoch") { "`epochs`" } else { "no-python" }),
            "{message}"
        );
    }
}
