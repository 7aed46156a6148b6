//! The agents that learn a model, through the binary.

use crate::common::{Sandbox, number};

#[test]
fn a_spectral_model_of_tiger_plays_near_the_optimum_and_is_a_task_of_its_own() {
    let sandbox = Sandbox::new();
    sandbox.json("train spectral/tiger --out run");
    let earned = number(&sandbox.json("eval run --episodes 4000"), "mean_discounted_return");
    assert!(earned > 0.9 * 19.37, "{earned}");
    let solved = sandbox.json("solve run/latest/learned.pomdp");
    assert!((number(&solved, "lower") - 19.37).abs() < 3.0, "{solved}");
}

#[test]
fn a_spectral_model_comes_from_a_data_set_too() {
    let sandbox = Sandbox::new();
    sandbox.json("train --agent q-table --env tiger --steps 1 --out player");
    sandbox.json("collect player --epsilon 1 --episodes 2000 --out play");
    sandbox.json("train spectral/tiger --data play --out run");
    let earned = number(&sandbox.json("eval run --episodes 2000"), "mean_discounted_return");
    assert!(earned > 12.0, "{earned}");
    assert!(sandbox.json("report run")["runs"][0]["score"].is_number());
}

#[test]
fn a_method_says_what_to_change_when_it_cannot_serve() {
    let sandbox = Sandbox::new();
    for (line, parts) in [
        ("--agent spectral --env cartpole", &["discrete observations", "rem-dyna"][..]),
        ("--agent pilco --env cartpole", &["continuous actions", "rem-dyna"]),
        ("--agent pilco --env swing-up", &["agent.cost", "pilco/swing-up"]),
        ("--agent bam-qmdp --env chain", &["env.wrappers", "measure"]),
        ("--agent rem-dyna --env cartpole", &["agent.bounds"]),
        (
            "spectral/tiger --set agent.history_length=12 --set agent.test_length=12",
            &["history_length", "Hankel", "lower"],
        ),
    ] {
        sandbox.refuses(&format!("train {line}"), parts);
    }
    let strict = "--steps 300000 --set eval.every=0 --set agent.full_rank_threshold=1";
    for (line, parts) in [
        ("spectral/tiger --steps 20 --out few", ["too little data", "history_length"]),
        (&format!("spectral/sense-float-reset {strict} --out strict"), ["full rank", "psr"]),
        (
            "pilco/swing-up --set env.time_limit=2 --out short",
            ["too little data", "random_episodes"],
        ),
    ] {
        sandbox.fails(&format!("train {line}"), 1, &parts);
    }
}

#[test]
fn bam_qmdp_earns_more_than_its_baseline_while_it_learns() {
    let sandbox = Sandbox::new();
    let [bam, amrl] = ["bam-qmdp", "amrl-q"].map(|kind| {
        number(&sandbox.json(&format!("train {kind}/chain --out {kind}")), "mean_return")
    });
    assert!(bam > 0.78 && amrl < 0.7, "{bam} against {amrl}");
}

#[test]
fn a_checkpoint_of_bam_qmdp_plays_its_solved_model() {
    let sandbox = Sandbox::new();
    let [chain, regret, lake] = ["chain", "regret", "frozen-lake"].map(|task| {
        let mut scores = [0, 1, 2].map(|seed| {
            sandbox.json(&format!("train bam-qmdp/{task} --seed {seed} --out {task}{seed}"));
            number(&sandbox.json(&format!("eval {task}{seed} --episodes 400")), "mean_return")
        });
        scores.sort_by(f64::total_cmp);
        scores
    });
    // Never looking earns 0.8 on both, and a loop earns less than 0.
    assert!(chain[0] > 0.79 && regret[0] > 0.7, "{chain:?}, {regret:?}");
    // On the lake a few seeds still dawdle, so this is the median. The optimum is 1.
    assert!(lake[1] > 0.9, "{lake:?}");
}
