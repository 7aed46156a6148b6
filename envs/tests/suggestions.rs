//! What an error message offers in place of an unknown name.

use halflight_envs::did_you_mean;

const NAMES: &str = "env agent steps seed epochs batch_size learning_rate g sac ppo cartpole \
    minigrid/DoorKey-5x5 rql-ais/tiger";

#[test]
fn a_slip_a_part_or_a_longer_form_gets_its_name() {
    for (wrong, right) in [
        ("stpes", "steps"),
        ("ENV", "env"),
        ("gg", "g"),
        ("batch", "batch_size"),
        ("rate", "learning_rate"),
        ("total_steps", "steps"),
        ("CartPole-v1", "cartpole"),
        ("dorkey-5x5", "minigrid/DoorKey-5x5"),
        ("rql-ais/tigre", "rql-ais/tiger"),
    ] {
        assert_eq!(did_you_mean(wrong, NAMES.split(' ')), format!("; did you mean `{right}`?"));
    }
}

#[test]
fn nothing_far_fetched_is_suggested() {
    for wrong in ["init", "x", "", "gamma", "eps", "td3", "a2c", "rql-ais/hopper", "environs"] {
        assert_eq!(did_you_mean(wrong, NAMES.split(' ')), "", "{wrong}");
    }
}

#[test]
fn a_few_choices_are_listed_if_none_is_near() {
    assert_eq!(did_you_mean("profit", ["reward", "cost"]), " (valid: `reward`, `cost`)");
    assert_eq!(did_you_mean("profit", [""; 0]), "");
    assert_eq!(did_you_mean("profit", ["long".repeat(100)]), "");
}
