use halflight_envs::model::{PomdpBuilder, format_pomdp, parse_pomdp};

use crate::model;

#[test]
fn a_written_model_reads_back_the_same_with_its_terminal_states() {
    for (id, args) in [
        ("tiger", ""),
        ("tiger-episodic", ""),
        ("part-painting", ""),
        ("hallway", ""),
        ("tiger-grid", ""),
        ("tag", ""),
        ("rock-sample", "size = 3\nrocks = 2"),
    ] {
        let model = model(id, args);
        assert_eq!(parse_pomdp(&format_pomdp(&model).unwrap()).unwrap(), *model, "{id}");
    }
}

#[test]
fn labels_that_the_format_forbids_become_numbers() {
    let model = PomdpBuilder::new(["a b", "#c"], ["start", "stop"], ["1", "0"], 0.5)
        .and_then(|model| model.transitions(|_, _, row| row.add_all(&[1e-30, 1.0])))
        .and_then(|model| model.observations(|_, _, row| row.add_all(&[0.3, 0.7])))
        .and_then(|model| model.outcome_rewards(|a, s, next, seen| (a + s + next * seen) as f64))
        .unwrap();
    let back = parse_pomdp(&format_pomdp(&model).unwrap()).unwrap();
    assert_eq!(back.content_hash(), model.content_hash());
    assert_ne!(back.content_hash(), crate::model("tiger", "").content_hash());
}
