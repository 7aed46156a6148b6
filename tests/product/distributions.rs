//! Scores on task distributions.

use serde_json::json;

use crate::common::{Sandbox, metrics, number};

#[test]
fn the_bayes_optimal_search_scores_its_exact_value_over_all_goals() {
    let sandbox = Sandbox::new();
    sandbox.json("train --agent grid-search --env gridworld --out run");
    // More trials than slots, and not a multiple of them.
    let score = sandbox.json("eval run --episodes 42");
    assert!((number(&score, "mean_return") - 37.214).abs() < 5e-4, "{score}");
    let episodes = score["training_tasks"]["episode_returns"].as_array().unwrap();
    let episodes: Vec<_> =
        episodes.iter().map(|of| format!("{:.3}", of.as_f64().unwrap())).collect();
    assert_eq!(episodes, ["4.000", "11.071", "11.071", "11.071"]);
    assert_eq!((&score["held_out_tasks"], &score["notices"]), (&json!(null), &json!([])));
    let uneven = sandbox.json("eval run --episodes 5")["notices"].to_string();
    assert!(uneven.contains("5 trials do not cover the 21 training tasks evenly"), "{uneven}");
    sandbox.fails("train --agent grid-search --env sliders", 2, &["only `gridworld`"]);
}

#[test]
fn training_never_plays_a_held_out_task_and_the_score_is_theirs() {
    let sandbox = Sandbox::new();
    // Each of an episode's two steps pays the number of the task: 0 to 2, or 3 and 4 held out.
    // The first step of each episode of task 4 is a success.
    sandbox.write("tasks.py", include_str!("../../envs/tests/gym/tasks.py"));
    let small = "--set env.count=3 --set env.workers=1 --set eval.episodes=6 --set eval.every=360";
    let run = sandbox.json(&format!(
        "train --agent ppo --env gym:tasks:Numbered-v0 --steps 360 {small} --out run"
    ));
    assert_eq!(number(&run, "mean_return"), 6.0);
    let score = sandbox.json("eval run --episodes 6");
    let logged = metrics(&sandbox.path("run")).pop().unwrap();
    for (found, expected) in [
        (&score["mean_return"], 21.0),
        (&score["training_tasks"]["mean_return"], 6.0),
        (&score["held_out_tasks"]["episode_returns"][2], 7.0),
        (&score["held_out_tasks"]["success_rate"], 0.5),
        (&score["held_out_tasks"]["success_by_task"][1], 1.0),
        (&logged["eval/training_tasks/success_rate"], 0.0),
        (&logged["eval/training_tasks/episode_1"], 2.0),
        (&logged["eval/held_out_tasks/return"], 21.0),
    ] {
        assert!((found.as_f64().unwrap() - expected).abs() < 1e-9, "{found}, not {expected}");
    }
}
