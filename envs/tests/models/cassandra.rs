use halflight_envs::{
    EnvConfig, Error,
    model::{Distribution, Pomdp, is_model_path, parse_pomdp},
    rng,
};

use crate::model;

const HEAD: &str = "discount: 0.9\nstates: a b c\nactions: go stay\nobservations: dim lit\n";
const TABLES: &str = "T: * uniform\nO: * uniform\n";

fn read(lines: &str) -> Pomdp {
    parse_pomdp(&format!("{HEAD}{TABLES}{lines}")).unwrap()
}

fn dense<const N: usize>(row: Distribution) -> [f64; N] {
    std::array::from_fn(|index| row.probability(index))
}

#[test]
fn a_file_is_a_task_and_equals_the_built_in_model() {
    let text = "# Tiger\r\ndiscount : 0.95\r\nvalues: cost\r\nstates: 2\r\nactions: 3\r\n\
        observations: 2\r\nT:* uniform T:0\tidentity\r\nO:* uniform\r\nO:0 .85 0.15\r\n0.15 85e-2\r\n\
        R:*:*:*:* -10 R:0:*:*:* 1 R:1:0:*:* 100 R:2:1:*:*\r\n+100 # the tiger";
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("tigre é.POMDP");
    std::fs::write(&path, text).unwrap();
    let id = path.to_str().unwrap();
    assert!(is_model_path(id) && !is_model_path("tiger"));
    assert_eq!(model(id, "").content_hash(), model("tiger", "").content_hash());

    std::fs::write(&path, text.replace(".85 ", ".75 ")).unwrap();
    let error = EnvConfig::new(id).build(1, 0).err().unwrap().to_string();
    let expected = "line 9: the observation probabilities of action `0` and state `0` sum to 0.9";
    assert!(error.contains(&format!("{id}: {expected}")), "{error}");
}

#[test]
fn every_form_of_start_line_is_read() {
    let third = 1.0 / 3.0;
    for (line, expected) in [
        ("", [third; 3]),
        ("start: uniform", [third; 3]),
        ("start:\n0.5 0 0.5", [0.5, 0.0, 0.5]),
        ("start: 0 1 0", [0.0, 1.0, 0.0]),
        ("start: 2", [0.0, 0.0, 1.0]),
        ("start: b", [0.0, 1.0, 0.0]),
        ("start: a c", [0.5, 0.0, 0.5]),
        ("start include: 1 c", [0.0, 0.5, 0.5]),
        ("start exclude: a 2", [0.0, 1.0, 0.0]),
    ] {
        let model = read(&format!("{line}\nT: go : b reset"));
        assert_eq!(dense(model.start()), expected, "{line}");
        assert_eq!(dense(model.transition(0, 1)), expected, "{line}");
    }
}

#[test]
fn later_lines_override_earlier_ones_whatever_their_wildcards() {
    let model = read(
        "T: go : a : c 0.9  T: * identity  T: * : b : * 0  T: stay : b : a 1  T: go : b : c 1
         T: go : * : a 0.25  T: go : * : b 0  T: go : a : b 0.75  T: go : * : c 0.75  T: go:a:c 0",
    );
    assert_eq!(dense(model.transition(0, 0)), [0.25, 0.75, 0.0]);
    assert_eq!(dense(model.transition(0, 1)), [0.25, 0.0, 0.75]);
    assert_eq!(dense(model.transition(1, 1)), [1.0, 0.0, 0.0]);
    assert_eq!(dense(model.transition(1, 2)), [0.0, 0.0, 1.0]);
}

#[test]
fn every_form_of_reward_line_counts_and_mixed_forms_too() {
    let model = read(
        "R: * : * : * : * 1
         R: go : a  1 2  3 4  5 6
         R: go : b : c  10 20
         R: * : * : a : lit -7
         R: stay : c : * : * 9",
    );
    let expected = |action, state, next, seen| match (action, state, next, seen) {
        (1, 2, _, _) => 9.0,
        (_, _, 0, 1) => -7.0,
        (0, 1, 2, _) => [10.0, 20.0][seen],
        (0, 0, _, _) => (1 + 2 * next + seen) as f64,
        _ => 1.0,
    };
    let mut rng = rng::seeded(0);
    for (action, state) in (0..6).map(|row| (row / 3, row % 3)) {
        let sum: f64 = (0..6).map(|cell| expected(action, state, cell / 2, cell % 2)).sum();
        assert!((model.rewards(action)[state] - sum / 6.0).abs() < 1e-12);
        for _ in 0..100 {
            let drawn = model.sample_step(action, state, &mut rng);
            assert_eq!(drawn.reward, expected(action, state, drawn.state, drawn.observation));
        }
    }
    assert_eq!(model.reward_range(), (-7.0, 20.0));
}

#[test]
fn only_an_absorbing_state_without_rewards_is_terminal() {
    let model = read("T: * identity  T: go : a uniform  R: stay : b : * : lit 1  R: 1:1:*:0 -1");
    assert_eq!([0, 1, 2].map(|state| model.is_terminal(state)), [false, false, true]);
}

#[test]
fn the_quoted_dialect_gives_the_same_model() {
    let quoted = r#"agents:1 discount:0.9 values:"reward" states:"a" "b" "c" start: "uniform"
        actions: "go" "stay" observations: "dim" "lit"
        T:"*" : "uniform" O:"*" : "uniform" O:"go" :"a" : 0.2 0.8
        T:"go" :"b" :"*" :0 T:"go" :"b" :"c" :1 R:"go" :"b" :+2"#;
    let plain = read("O: go : a 0.2 0.8  T: go : b 0 0 1  R: go : b : * : * 2");
    assert_eq!(parse_pomdp(quoted).unwrap(), plain);
}

#[test]
fn an_observation_can_depend_on_both_states() {
    let model = read("T: go : * 0 0 1  O: * : * 1 0  OO: go : b : c 0 1  R: * : c : * : * 5");
    for (state, seen) in [(0, 0), (1, 1), (2, 0)] {
        let [(outcome, 1.0)] = model.outcomes(0, state).collect::<Vec<_>>()[..] else { panic!() };
        assert_eq!(outcome.observation, seen);
        // What follows behaves as state `c` does.
        assert_eq!(model.rewards(1)[outcome.state], 5.0);
        assert_eq!(model.outcomes(0, outcome.state).next().unwrap().0.observation, 0);
    }
}

#[test]
fn a_malformed_file_is_refused_with_the_line_and_the_cause() {
    let body = |lines: &str| format!("{HEAD}{TABLES}{lines}");
    for (text, expected) in [
        (body("T: sty identity"), "line 7: unknown action `sty`; did you mean `stay`?"),
        (body("T: go : 3 uniform"), "line 7: unknown state `3`; they are numbered from 0 to 2"),
        (body("T: go identty"), "line 7: unknown word `identty`; did you mean `identity`?"),
        (body("discont: 0.5"), "line 7: unknown keyword `discont`; did you mean `discount`?"),
        (body("discount: 1.5"), "line 7: the discount must be from 0 to 1, not 1.5"),
        (body("T: go : a\n0.5 0.5"), "line 7: this `T:` needs 3 numbers, but has 2"),
        (body("O: go : a\n0,5 0,5"), "line 8: expected a number, found `0,5`; write decimals"),
        (body("O: go : a 1.5 -0.5"), "line 7: a probability cannot be -0.5"),
        (body("R: go : a : * : * nan"), "line 7: expected a number, found `nan`"),
        (body("R: go : a : * : * 1e300"), "the reward of action `go` and state `a` is 1e300"),
        (body("R: go :"), "line 7: the file ends before the state"),
        (body("start: 0.5 0.4 0"), "line 7: the start probabilities sum to 0.9, not 1"),
        (body("\nO: stay : c 1 1"), "line 8: the observation probabilities of action `stay` and"),
        (format!("{HEAD}O: * uniform"), "of action `go` and state `a` sum to 0, not 1"),
        ("states: a a".into(), "line 1: the state name `a` is already taken"),
        ("T: * uniform".into(), "line 1: `states:` must come before this line"),
        (String::new(), "the file has no `states:` line"),
        ("states: 2e9".into(), "line 1: a model has from 1 to 16777216 states, not 2000000000"),
        ("states: 1_000_000 actions: 1000".into(), "1000000 states times 1000 actions is more"),
        (
            "discount: 0.9 states: 1000000 actions: 2 observations: 2 T: * uniform".into(),
            "the transition table needs",
        ),
        (
            format!("discount: 0.9 states: 900 actions: 1 observations: 900 {TABLES} R:*:*:*:0 1"),
            "the reward table needs 729000000 numbers",
        ),
    ] {
        match parse_pomdp(&text) {
            Err(Error::Input(message)) => assert!(message.contains(expected), "{message}"),
            other => panic!("{expected}: {other:?}"),
        }
    }
}

#[test]
fn no_truncation_or_lost_word_causes_a_panic() {
    let text = format!("{HEAD}start include: a b\n{TABLES}OO: go : a : b 0 1\nR: go : a : b 1 2");
    let words: Vec<_> = text.split_inclusive([' ', '\n', ':']).collect();
    let cuts = (0..text.len()).map(|end| text[..end].to_owned());
    let gaps = (0..words.len()).map(|lost| [&words[..lost], &words[lost + 1..]].concat().concat());
    for text in cuts.chain(gaps) {
        assert!(matches!(parse_pomdp(&text), Ok(_) | Err(Error::Input(_))), "{text}");
    }
}
