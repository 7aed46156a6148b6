//! Teams' models, their demonstrators and exact values, against published figures.

use halflight_envs::{
    ActionChoice, EnvConfig, EnvSpec, Memory, Observations, Policy, Result,
    model::Pomdp,
    rng::{self, Rng},
    team::parse_dpomdp,
};
use halflight_solvers::team::{Demonstrator, demonstrate, exact_value};

fn spec(id: &str, horizon: u32) -> EnvSpec {
    let mut task = EnvConfig::new(id);
    task.time_limit = Some(horizon);
    task.spec().unwrap()
}

#[test]
fn the_demonstrators_reach_their_computed_values() {
    for (id, demonstrator, values) in [
        ("box-pushing", Demonstrator::Mmdp, [106.4306, 131.1898, 203.4218, 244.8495]),
        ("mars", Demonstrator::Mmdp, [10.8702, 20.0671, 23.6512, 28.6133]),
        ("dec-tiger", Demonstrator::Mmdp, [80.0, 120.0, 160.0, 200.0]),
        ("dec-tiger", Demonstrator::Mpomdp, [22.7011, 35.0740, 47.7170, 60.5099]),
    ] {
        for (horizon, expected) in [4, 6, 8, 10].into_iter().zip(values) {
            let (value, episodes) = demonstrate(
                &spec(id, 1).team.unwrap(),
                demonstrator,
                horizon,
                4000,
                &mut rng::seeded(0),
            )
            .unwrap();
            assert!((value - expected).abs() < 1e-3, "{id} {horizon}: {value}");
            let errors = episodes
                .iter()
                .map(|steps| steps.iter().map(|step| step.reward).sum::<f64>() - value);
            assert!(
                errors.clone().sum::<f64>().abs()
                    <= 4.0 * errors.map(|error| error * error).sum::<f64>().sqrt()
            );
        }
    }
}

/// The exact value of ten uniformly random steps.
fn random_value(id: &str) -> f64 {
    let team = spec(id, 10).team.unwrap();
    let model = team.joint();
    let earlier = |later: Vec<f64>, _| {
        let total = |state| {
            (0..model.actions())
                .map(|a| model.rewards(a)[state] + model.transition(a, state).expect(&later))
                .sum::<f64>()
        };
        (0..model.states()).map(|state| total(state) / model.actions() as f64).collect()
    };
    model.start().expect(&(0..10).fold(vec![0.0; model.states()], earlier))
}

/// The figure for box pushing belongs to its file, and is tested with the corpus.
#[test]
fn random_play_has_its_computed_value() {
    for (id, expected) in [("mars", -13.5636), ("dec-tiger", -462.2222)] {
        assert!((random_value(id) - expected).abs() < 1e-3, "{id}: {}", random_value(id));
    }
}

/// Two trees of Dec-Tiger actions, each written in base 3. The memory is each player's node.
struct Trees([usize; 2]);

impl Policy for Trees {
    fn memory_width(&self) -> usize {
        2
    }

    fn act(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        _: ActionChoice,
        _: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        for (index, node) in memory.values_mut().iter_mut().enumerate() {
            *node =
                if seen.first[index / 2] { 0.0 } else { 2.0 * *node + 1.0 + seen.values[index] };
            actions[index] = (self.0[index % 2] / 3usize.pow(*node as u32) % 3) as f32;
        }
        Ok(())
    }
}

#[test]
fn the_best_of_all_deterministic_policies_has_the_published_optimum() {
    use rayon::prelude::*;
    for (horizon, nodes, optimum) in [(2, 3, -4.0), (3, 7, 5.190812)] {
        let (spec, count) = (spec("dec-tiger", horizon), 3usize.pow(nodes));
        // The players are alike, so each pair of trees is tried one way round.
        let pairs = (0..count)
            .into_par_iter()
            .flat_map_iter(|first| (0..=first).map(move |second| Trees([first, second])));
        let best = pairs
            .map(|trees| exact_value(&spec, &trees).unwrap().unwrap())
            .reduce(|| f64::MIN, f64::max);
        assert!((best - optimum).abs() < 1e-6, "{best}");
    }
}

/// The entries in which two models differ.
fn differences(ours: &Pomdp, theirs: &Pomdp) -> usize {
    assert_eq!(ours.start(), theirs.start());
    let rows =
        (0..ours.actions()).flat_map(|action| (0..ours.states()).map(move |state| (action, state)));
    let numbers = |of: &Pomdp, (action, state)| {
        let (moves, sights) = (of.transition(action, state), of.observation(action, state));
        let moves = (0..of.states()).map(|next| moves.probability(next));
        moves
            .chain((0..of.observations()).map(|seen| sights.probability(seen)))
            .chain([of.rewards(action)[state]])
            .collect::<Vec<_>>()
    };
    rows.map(|row| {
        numbers(ours, row)
            .iter()
            .zip(numbers(theirs, row))
            .filter(|(a, b)| (*a - b).abs() > 1e-9)
            .count()
    })
    .sum()
}

#[test]
#[ignore = "needs HALFLIGHT_MODEL_CORPUS"]
fn corpus_teams_load_and_match_the_built_in_ones() {
    let corpus = std::env::var("HALFLIGHT_MODEL_CORPUS").expect("set HALFLIGHT_MODEL_CORPUS");
    let team = |file: &str| spec(&format!("{corpus}/{file}.dpomdp"), 4).team.unwrap();
    // The box-pushing file has one stray transition, which changes two entries.
    for (id, file, strays) in [
        ("dec-tiger", "MADP/dectiger", 0),
        ("mars", "MADP/Mars", 0),
        ("box-pushing", "MADP/boxPushingUAI07", 2),
    ] {
        assert_eq!(
            differences(spec(id, 4).team.unwrap().joint(), team(file).joint()),
            strays,
            "{id}"
        );
    }
    assert!((random_value(&format!("{corpus}/MADP/boxPushingUAI07.dpomdp")) + 8.2961).abs() < 1e-3);
    let value =
        |file| demonstrate(&team(file), Demonstrator::Mpomdp, 4, 0, &mut rng::seeded(0)).unwrap().0;
    assert!((value("MADP/dectiger") - value("sdms/tiger")).abs() < 1e-9);
    assert_eq!(differences(team("MADP/recycling").joint(), team("sdms/recycling").joint()), 0);
    // A central planner earns at least the published optimum of the team.
    assert!(
        value("MADP/broadcastChannel") >= 3.89 - 1e-9
            && value("sdms/mabc") >= 3.89 - 1e-9
            && value("MADP/GridSmall") >= 1.8783
    );
    let refusal =
        EnvConfig::new(format!("{corpus}/MADP/example.dpomdp")).spec().unwrap_err().to_string();
    println!("{refusal}");
    assert!(refusal.contains("example.dpomdp: line 199: agent 2 has no action `2`"), "{refusal}");
}

#[test]
fn a_wildcard_may_stand_for_one_players_part() {
    let team = parse_dpomdp(include_str!("../readers/samples/dpomdp/relay.dpomdp")).unwrap();
    let model = team.joint();
    assert_eq!((team.actions(), team.observations()), (&[2, 3][..], &[2, 2][..]));
    assert_eq!(
        [0, 2, 3, 5].map(|action| model.transition(action, 0).probability(1)),
        [0.0, 0.0, 0.7, 0.7]
    );
    assert_eq!(
        [0, 1, 2, 3].map(|seen| model.observation(0, 1).probability(seen)),
        [0.0, 0.0, 0.5, 0.5]
    );
    assert_eq!([0, 1, 4].map(|action| model.rewards(action)[1]), [-1.0, 5.0, 5.0]);
}
