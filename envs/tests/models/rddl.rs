use std::process::Command;

use halflight_envs::{
    factored::{Factored, parse_rddl},
    rng,
};

const SPARKS: &str = include_str!("../../../solvers/tests/readers/samples/rddl/sparks.rddl");
const REWARD: &str = "if (lit(h1)) then PAY / (sum_{?a : hut} lit(?a)) else max[-1, ln[PAY]]";

/// The reward of doing nothing in `state`, and the state after it.
fn step(model: &Factored, state: &[bool]) -> (f64, Vec<bool>) {
    let mut state = state.to_vec();
    (model.sample_step(&mut state, 0, &mut model.workspace(), &mut rng::seeded(0)), state)
}

fn changed(old: &str, new: &str) -> halflight_envs::Result<Factored> {
    assert!(SPARKS.contains(old), "{old}");
    parse_rddl(&SPARKS.replace(old, new))
}

#[test]
fn random_expressions_have_the_values_that_pyrddlgym_gives() {
    let python = std::env::var_os("HALFLIGHT_PYTHON").unwrap_or("python3".into());
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/models/pyrddlgym_expressions.py");
    let output = Command::new(python).args([script, "600"]).output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{errors}\n`scripts/test` installs the Python packages");
    let printed = String::from_utf8(output.stdout).unwrap();
    let cases: Vec<(String, Vec<Vec<bool>>, Vec<f64>)> =
        serde_json::from_str(printed.lines().last().unwrap()).unwrap();
    assert_eq!(cases.len(), 600);
    for (text, states, rewards) in cases {
        let model = parse_rddl(&text).unwrap_or_else(|error| panic!("{error}: {text}"));
        for (state, theirs) in states.iter().zip(rewards) {
            let (ours, (least, most)) = (step(&model, state).0, model.reward_range());
            let is_near = (ours - theirs).abs() <= 1e-9 * (1.0 + theirs.abs());
            assert!(is_near, "{ours}, not {theirs}, in {state:?}: {text}");
            assert!((least..=most).contains(&ours), "{least} to {most}: {text}");
        }
    }
}

#[test]
fn negation_binds_as_a_sign_does() {
    for (reward, expected) in [
        ("~lit(h1) * 5", 0.0),
        ("~lit(h2) + 2", 3.0),
        ("~lit(h2) < 2", 1.0),
        ("~lit(h1) | lit(h1)", 1.0),
        ("+2 - -1", 3.0),
        ("sum_{?a : hut, ?b : hut} ?a ~= ?b ^ h1 == ?a ^ ?b == $h2", 1.0),
    ] {
        assert_eq!(step(&changed(REWARD, reward).unwrap(), &[true, false]).0, expected, "{reward}");
    }
}

#[test]
fn an_instance_takes_only_the_non_fluents_that_it_names() {
    let small = parse_rddl(SPARKS).unwrap();
    assert_eq!(step(&small, &[true, false]), (1.0, vec![false, true]));
    let unread =
        "line 17: the non-fluents `large` are not read, since the instance does not name them";
    assert_eq!(small.notices(), [unread]);
    let large = changed("= small", "= large").unwrap();
    assert_eq!(step(&large, &[true, true, false]), (50.0, vec![true; 3]));
    // The other block may belong to another domain.
    assert!(changed("large { domain = sparks", "large { domain = floods").unwrap() == small);
}

#[test]
fn a_branch_that_is_not_taken_cannot_spoil_the_result() {
    assert_eq!(step(&parse_rddl(SPARKS).unwrap(), &[false, false]).0, 0.0);
    let overflow = changed(REWARD, "if (lit(h1)) then 3 else exp[1000 * lit(h1)]").unwrap();
    assert_eq!([true, false].map(|lit| step(&overflow, &[lit, false]).0), [3.0, 1.0]);
}

#[test]
fn what_is_guessed_or_not_read_is_named() {
    let large = SPARKS.lines().find(|line| line.contains("large")).unwrap();
    let plain = SPARKS.replace(large, "");
    assert!(parse_rddl(&plain).unwrap().notices().is_empty());
    let small = SPARKS.lines().find(|line| line.contains("non-fluents small")).unwrap();
    let alone = plain.replace(small, "").replace("horizon", "objects { hut : {h1}; }; horizon");
    assert!(
        parse_rddl(&alone).unwrap().notices()[0].contains("`small` are missing, so it has only")
    );
    for (old, new, expected) in [
        (
            "= small",
            "= smal",
            "line 18: the instance's non-fluents `smal` are missing, so the only",
        ),
        ("non-fluents = small;", "", "names no non-fluents, so the only ones, `small`, are taken"),
        ("horizon = 10;", "horizon = 10; horizon = 5;", "this `horizon` replaces an earlier one"),
        ("PAY = 1.0;", "PAY = 1.0; PAY = 2.0;", "line 16: this value of `PAY` replaces another"),
        ("    reward =", "reward = 0; reward =", "line 14: this `reward` replaces an earlier one"),
        ("    reward =", "state-invariants { PAY > 0; }; reward =", "`state-invariants` are not"),
        ("~douse(?a)", "~PAY", "line 11: a number stands where RDDL needs `true` or `false`"),
        ("{ lit(h1); }", "{ lit(h1) = 0.5; }", "line 18: a number stands where"),
        ("~douse(?a)", "Bernoulli(PAY + 1)", "line 11: a `Bernoulli` of 2 is read as one of 1"),
    ] {
        let model = parse_rddl(&plain.replace(old, new)).unwrap();
        assert!(
            matches!(model.notices(), [one] if one.contains(expected)),
            "{:?}",
            model.notices()
        );
    }
}

#[test]
fn what_has_no_one_meaning_is_refused() {
    for (old, new, expected) in [
        ("= small", "= smal", "`smal` are missing from its file and its domain's; did you mean"),
        ("non-fluents = small;", "", "names no non-fluents, and there are 2; choose with"),
        ("non-fluents large", "non-fluents small", "line 17: a second `non-fluents` is called"),
        ("small { domain = sparks", "small { domain = floods", "are of the domain `floods`"),
        ("{h1, h2};", "{h1, h1};", "the object `h1` of the type `hut` is listed twice"),
        ("lit'(?a) =", "lit'(h1) =", "line 11: `lit'` needs a `?variable` of its own"),
        ("?a ~= ?b", "?a ~= ?c", "`?c` is no variable or object of the type `hut`"),
        ("?a ~= ?b", "~?a == ?b", "an object is no number"),
        ("?a ~= ?b", "?a == ?b * 2", "an object is no number"),
        ("exp[", "ln[", "line 12: `ln` of a state or an action is outside"),
        ("exp[", "tanh[", "line 12: the function `tanh` is outside"),
    ] {
        let error = changed(old, new).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}
