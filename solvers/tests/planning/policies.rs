use std::sync::Arc;

use halflight_envs::{
    ActionChoice, EnvConfig, Memory, Observations, Policy,
    model::{PomdpBuilder, parse_pomdp},
    rng, state,
};
use halflight_solvers::planning::{BeliefFilter, Plan, PomcpConfig, Rollout, SolveConfig, Solver};

use crate::{
    assert_earns_its_bounds, built_in, built_in_with, random_model, simulate, solved, using,
};

#[test]
fn the_filter_follows_bayes_rule_on_tiger() {
    let mut filter = BeliefFilter::new(built_in("tiger"));
    filter.reset(2).unwrap();
    for hears in 1..30 {
        let before = filter.belief().probability(0);
        assert!((filter.update(0, 0).unwrap() - (0.15 + 0.7 * before)).abs() < 1e-12);
        let (left, right) = (0.85_f64.powi(hears), 0.15_f64.powi(hears));
        assert!((filter.belief().probability(1) * (left + right) / right - 1.0).abs() < 1e-12);
    }
    filter.update(1, 0).unwrap();
    assert_eq!(filter.belief().probabilities, [0.5, 0.5]);
}

#[test]
fn an_impossible_observation_is_an_error_that_names_the_step() {
    let mut filter = BeliefFilter::new(built_in("t-maze"));
    assert!(filter.reset(2).unwrap_err().to_string().starts_with("step 0: "));
    filter.reset(1).unwrap();
    filter.update(1, 2).unwrap();
    let error = filter.update(1, 3).unwrap_err().to_string();
    assert!(error.starts_with("step 2: observation `junction` is impossible after action `east`"));
    assert_eq!(filter.belief().indices, [3]);
}

#[test]
fn a_saved_policy_earns_its_bounds() {
    for (id, args) in [
        ("tiger", ""),
        ("tiger-episodic", ""),
        ("part-painting", ""),
        ("t-maze", ""),
        ("rock-sample", "size = 4\nrocks = 3"),
    ] {
        let model = built_in_with(id, args);
        let mut solution = solved(&model, &SolveConfig::default());
        solution.plan = state::decode(&state::encode(&solution.plan).unwrap()).unwrap();
        assert_earns_its_bounds(id, &model, solution, 2000);
    }
}

#[test]
fn policies_of_random_models_earn_their_bounds_with_and_without_a_horizon() {
    for seed in 0..40 {
        let horizon = (seed % 2 == 0).then_some(4);
        let model = random_model(seed, if horizon.is_some() { 1.0 } else { 0.6 });
        for solver in [Solver::Search, Solver::Pbvi] {
            let solution = solved(&model, &with!(using(solver), horizon = horizon));
            assert_earns_its_bounds(&format!("{solver:?} {seed}"), &model, solution, 1000);
        }
    }
}

#[test]
fn an_unfinished_search_earns_its_lower_bound_on_tag() {
    let tag = built_in("tag");
    let solution = solved(&tag, &with!(SolveConfig::default(), backups = Some(10_000)));
    assert!(solution.lower > -6.5, "{}", solution.lower);
    assert_earns_its_bounds("tag", &tag, solution, 1500);
}

#[test]
fn pomcp_listens_before_it_opens_a_door() {
    let model = built_in("tiger-episodic");
    for rollout in [Rollout::Blind, Rollout::Informed] {
        let pomcp = with!(PomcpConfig::default(), rollout = rollout);
        let plan = solved(&model, &with!(using(Solver::Pomcp), pomcp = pomcp)).plan;
        let (mean, error) = simulate(&model, &plan.policy(&model).unwrap(), 800, 100);
        // Opening at once earns -45, opening after one listen -7.4, and the best policy under 5.2.
        assert!(mean - 2.0 * error > -7.4 && mean < 5.2, "{rollout:?}: {mean} ± {error}");
    }
}

#[test]
fn pomcp_solves_a_short_t_maze() {
    let model = built_in_with("t-maze", "length = 2");
    for rollout in [Rollout::Blind, Rollout::Random] {
        let pomcp = with!(PomcpConfig::default(), rollout = rollout);
        let plan = solved(&model, &with!(using(Solver::Pomcp), pomcp = pomcp)).plan;
        let (mean, _) = simulate(&model, &plan.policy(&model).unwrap(), 20, 50);
        assert!(mean > 0.9 * 4.0 * 0.98 * 0.98, "{rollout:?}: {mean}");
    }
}

#[test]
fn a_state_stays_possible_after_its_mass_falls_below_the_range_of_f32() {
    let model = PomdpBuilder::new(2, 1, 3, 0.9)
        .and_then(|model| model.transitions(|_, state, row| row.add(state, 1.0)))
        .and_then(|model| {
            model.observations(|_, next, row| {
                row.add_all(&[[1.0, 0.0, 0.0], [0.01, 0.99, 0.0]][next])
            })
        })
        .and_then(|model| model.rewards(|_, _| 1.0));
    let model = Arc::new(model.unwrap());
    let policy = solved(&model, &SolveConfig::default()).plan.policy(&model).unwrap();
    let spec = EnvConfig::new("tiger").build(1, 0).unwrap().spec().clone();
    let (mut seen, mut memory) = (Observations::new(&spec, 1), Memory::new(1, 3));
    for (step, observation) in [3].into_iter().chain([0; 100]).chain([1]).enumerate() {
        (seen.first[0], seen.values[0]) = (step == 0, observation as f32);
        policy
            .act(&seen, &mut memory, ActionChoice::Greedy, &mut rng::seeded(0), &mut [0.0])
            .unwrap();
    }
    assert_eq!(memory.row(0), [0.0, 1.0, 101.0]);
}

#[test]
fn the_alpha_file_gives_the_lower_bound_at_the_start() {
    for (id, args) in [("tiger", ""), ("rock-sample", "size = 3\nrocks = 2")] {
        let model = built_in_with(id, args);
        let solution = solved(&model, &SolveConfig::default());
        let mut text = Vec::new();
        solution.plan.write_alpha(&mut text).unwrap();
        let value = |entry: &str| {
            let (action, values) = entry.split_once('\n').unwrap();
            assert!(action.parse::<usize>().unwrap() < model.actions());
            let values: Vec<f64> = values.split(' ').map(|value| value.parse().unwrap()).collect();
            assert_eq!(values.len(), model.states());
            model.start().expect(&values)
        };
        let values: Vec<_> =
            str::from_utf8(&text).unwrap().split_terminator("\n\n").map(value).collect();
        assert_eq!(values.len(), solution.plan.vector_count());
        assert!((values.into_iter().fold(f64::MIN, f64::max) - solution.lower).abs() < 1e-9);
    }
}

#[test]
fn a_damaged_plan_or_another_model_is_refused() {
    let text =
        "discount: .5 states: 2 actions: 1 observations: 1 T:0 uniform O:0 uniform R:0:0:*:* 1";
    let model = Arc::new(parse_pomdp(text).unwrap());
    let plan = solved(&model, &SolveConfig::default()).plan;
    let json = serde_json::to_string(&plan).unwrap();
    let refusal = |plan: Plan, model| plan.policy(model).err().unwrap().to_string();
    for (from, to) in
        [("\"states\":[0,1]", "\"states\":[0,2]"), ("\"actions\":[0", "\"actions\":[0,0")]
    {
        let damaged = serde_json::from_str(&json.replace(from, to)).unwrap();
        assert_eq!(refusal(damaged, &model), "the saved policy is damaged");
    }
    assert!(refusal(plan, &built_in("tiger")).contains("[2, 1, 1] states, actions and"));
}
