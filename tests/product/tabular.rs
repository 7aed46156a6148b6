//! The agents `q-table` and `hmm-q`.

use crate::common::{Sandbox, number, untimed_metrics, weights};

#[test]
fn every_agent_with_an_epsilon_takes_a_number_or_a_decay() {
    let sandbox = Sandbox::new();
    let decay = "--set agent.epsilon={start=1,end=0,decay=100}";
    for preset in ["q-table/tiger", "rem-dyna/maze", "amrl-q/chain", "dqn/cartpole"] {
        let config = sandbox.json(&format!("check {preset} --set agent.epsilon=0.25"));
        assert!(config["config"].as_str().unwrap().contains("epsilon = 0.25"), "{preset}");
        sandbox.json(&format!("check {preset} {decay}"));
        sandbox.fails(&format!("check {preset} --set agent.epsilon=2"), 2, &["agent.epsilon:"]);
    }
    sandbox.json(&format!("train rem-dyna/maze {decay} --steps 200 --out run"));
    let last = crate::common::metrics(&sandbox.path("run")).pop().unwrap();
    let mean = (100..200).map(|step| (-f64::from(step) / 100.0).exp()).sum::<f64>() / 100.0;
    assert!((number(&last, "train/epsilon") - mean).abs() < 1e-9, "{last}");
}

#[test]
fn a_window_solves_the_t_maze_and_its_memoryless_control_guesses() {
    let sandbox = Sandbox::new();
    sandbox.json("train q-table/t-maze --out window");
    assert!(number(&sandbox.json("eval window"), "share_covered") > 0.999);
    sandbox.json("train q-table/t-maze --set agent.memory={kind='none'} --out none");
    assert!(number(&sandbox.json("eval none --episodes 1000"), "share_covered") < 0.56);
}

#[test]
fn on_the_true_state_tiger_opens_the_right_door_at_every_step() {
    let sandbox = Sandbox::new();
    let train = "train --agent q-table --steps 20000 --set env.wrappers=[{kind='true-state'}]";
    sandbox.json(&format!("{train} --env tiger --out run"));
    let score = sandbox.json("eval run");
    assert_eq!(number(&score, "mean_return"), 10.0 * number(&score, "mean_length"));
    sandbox.fails(&format!("{train} --env cartpole"), 2, &["env.wrappers[0]", "with a model"]);
}

#[test]
fn hmm_q_beats_every_memoryless_policy_from_its_policy_file_alone() {
    let sandbox = Sandbox::new();
    sandbox.json("train hmm-q/four-state --steps 50000 --out run");
    let score = sandbox.json("eval run/best --episodes 500");
    // The best memoryless policy earns 4.99 a step, and a filter on the true model 6.87.
    let earned = number(&score, "mean_return") / number(&score, "mean_length");
    assert!((6.6..7.1).contains(&earned), "{earned}");
}

#[test]
fn hmm_q_resumes_exactly_before_and_after_its_em_start() {
    let sandbox = Sandbox::new();
    for mode in ["action-conditioned", "paper"] {
        let train = format!(
            "train hmm-q/four-state --set agent.variant={mode} --set agent.em_restarts=4 \
             --set env.count=2 --set eval.every=0 --set log.every=1000"
        );
        sandbox.json(&format!("{train} --steps 6000 --out whole-{mode}"));
        for steps in [1000, 4000, 6000] {
            sandbox.json(&format!("{train} --steps {steps} --resume --out parts-{mode}"));
        }
        let [whole, parts] = ["whole", "parts"].map(|name| sandbox.path(&format!("{name}-{mode}")));
        assert!(weights(&whole) == weights(&parts), "{mode}");
        assert_eq!(untimed_metrics(&whole), untimed_metrics(&parts));
    }
}

#[test]
fn settings_and_tasks_that_do_not_suit_a_table_are_refused_by_key() {
    let sandbox = Sandbox::new();
    sandbox.write("run.toml", "[env]\nid = 'tiger'\n[agent]\nkind = 'q-table'\ndiscount = 1.5\n");
    for (line, parts) in [
        ("run.toml", &["run.toml:5", "agent.discount"][..]),
        ("q-table/tiger --set agent.memory.window=99", &["agent.memory", "entries"]),
        ("q-table/tiger --set agent.memory.kind=none", &["agent.memory", "window"]),
        ("hmm-q/four-state --set agent.behaviour=[[1,0.5],[0.5,0.5]]", &["agent.behaviour[0]"]),
        ("--agent q-table --env cartpole", &["agent.kind", "discrete observations"]),
        ("--agent hmm-q --env pendulum", &["agent.kind", "Discrete actions"]),
    ] {
        sandbox.fails(&format!("train {line}"), 2, parts);
    }
}
