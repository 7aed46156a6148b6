use halflight_envs::model::{parse_pomdp, parse_pomdpx};

/// A robot that sees which room it is in, and a hidden light whose next state depends on the room
/// that the robot enters.
const ROOMS: &str = include_str!("../../../solvers/tests/readers/samples/pomdpx/rooms.pomdpx");

#[test]
fn factors_multiply_out_to_the_flat_model() {
    let flat = "discount: 0.9 states: 4 actions: 2 observations: 6 start: 0.5 0 0.25 0.25
        T: 0  1 0 0 0  0 1 0 0  0 0 .5 .5  0 0 0 1
        T: 1  0 0 .5 .5  0 0 0 1  1 0 0 0  0 1 0 0
        O: *  .75 .25 0 0 0 0  0 1 0 0 0 0  0 0 0 .75 .25 0  0 0 0 0 1 0
        R: 1:*:*:* -1  R: 0:*:*:4 8  R: 1:*:*:4 7";
    let (model, flat) = (parse_pomdpx(ROOMS).unwrap(), parse_pomdp(flat).unwrap());
    assert_eq!(model.start(), flat.start());
    for (action, state) in (0..8).map(|row| (row / 4, row % 4)) {
        assert!(model.outcomes(action, state).eq(flat.outcomes(action, state)));
        let first = model.first_observation(state).unwrap().indices[0] as usize;
        assert_eq!(model.observation_names().name(first), ["a-start", "b-start"][state / 2]);
    }
}

#[test]
fn a_malformed_file_is_refused_with_the_line_and_the_cause() {
    for (from, to, expected) in [
        (
            ".75 .25",
            ".75 .5",
            "line 21: the probabilities of `eye` given `light1` = `s0` sum to 1.25",
        ),
        ("b lit", "b lt", "line 27: `eye` has no value `lt`; did you mean `lit`?"),
        ("b s0 *", "b s2 *", "line 16: `light` has no value `s2`"),
        ("b s0 *", "b *", "line 16: `Instance` has 2 values and needs 3"),
        ("1 0 .5 .5", "1 0 .5", "line 12: `ProbTable` has 3 numbers and needs 4"),
        (">light1</P", ">light</P", "line 21: `light` is not a variable that can stand here; did"),
        ("act room<", "act light1<", "line 13: `room1` has no table, or depends on itself"),
        ("\"TBL\"", "\"DD\"", "line 14: parameters of type `DD` are not read"),
        ("Discount>", "Discout>", "line 2: unknown element `Discout`; did you mean `Discount`?"),
        (
            ">2</Num",
            ">16000000</Num",
            "line 2: a model has from 1 to 16777216 states, not 32000000",
        ),
        ("</ObsVar>", "", "line 7: not valid XML"),
        ("<Variable>", &"<a>".repeat(100_000), "nest more than 64 deep"),
    ] {
        let error = parse_pomdpx(&ROOMS.replace(from, to)).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn small_factors_whose_product_is_too_large_are_refused() {
    let each =
        |text: &str| (0..20).map(|bit| text.replace('#', &bit.to_string())).collect::<String>();
    let coin = "<CondProb><Var>?#</Var><Parent>null</Parent><Parameter><Entry><Instance>-</Instance>\
                <ProbTable>uniform</ProbTable></Entry></Parameter></CondProb>";
    let text = format!(
        "<pomdpx><Discount>0.9</Discount><Variable>{}</Variable>\
         <InitialStateBelief>{}</InitialStateBelief>\
         <StateTransitionFunction>{}</StateTransitionFunction></pomdpx>",
        each("<StateVar vnamePrev='x#' vnameCurr='y#'><NumValues>2</NumValues></StateVar>"),
        each(&coin.replace('?', "x")),
        each(&coin.replace('?', "y")),
    );
    let error = parse_pomdpx(&text).unwrap_err().to_string();
    assert!(
        error.contains(&format!("the transition table needs {} numbers", 1_u64 << 40)),
        "{error}"
    );
}
