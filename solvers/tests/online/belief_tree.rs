use halflight_envs::{EnvConfig, rng};
use halflight_solvers::belief_tree::{BeliefTreePolicy, Decision, expected_entropy};
use rand::RngExt;
use serde_json::{Value, json};

use crate::{score, settings};

fn planner(discs: usize, keys: Value) -> BeliefTreePolicy {
    let task: EnvConfig = settings(json!({"id": "light-dark", "args": {"discs": discs}}));
    BeliefTreePolicy::new(&settings(keys), &task.spec().unwrap()).unwrap()
}

/// The decision from 20 particles around a random place on the map.
fn decide(policy: &BeliefTreePolicy, discs: usize, seed: u64) -> Decision {
    let rng = &mut rng::seeded(seed);
    let centre: Vec<f64> = (0..2 + discs).map(|_| rng.random_range(0.0..10.0)).collect();
    let mut scatter = |index: usize| {
        centre[index % centre.len()]
            + f64::from(index % centre.len() < 2) * rng.random_range(-1.0..1.0)
    };
    policy.decide((0..20 * centre.len()).map(&mut scatter).collect(), rng)
}

#[test]
fn clustering_a_discrete_model_adds_at_most_the_log_of_the_size() {
    let rng = &mut rng::seeded(0);
    let mut law = |size| {
        let weights: Vec<f64> = (0..size).map(|_| rng.random::<f64>().powi(4)).collect();
        weights.iter().map(|weight| weight / weights.iter().sum::<f64>()).collect::<Vec<_>>()
    };
    for case in 0..1000 {
        let (prior, sensors, cluster) = (law(5), [(); 5].map(|()| law(6)), 1 + case % 6);
        let likelihoods: Vec<_> = (0..30).map(|index| sensors[index % 5][index / 5]).collect();
        let entropy = |cluster| {
            expected_entropy(&prior, &likelihoods, cluster, || {
                prior.iter().map(|p| p.ln()).collect::<Vec<_>>()
            })
        };
        // H(S | O) = H(S, O) - H(O).
        let of = |masses: Vec<f64>| -masses.iter().map(|p| p * p.ln()).sum::<f64>();
        let joint: Vec<_> =
            likelihoods.iter().zip(prior.iter().cycle()).map(|(a, b)| a * b).collect();
        assert!(
            (entropy(1) - of(joint.clone())
                + of(joint.chunks(5).map(|row| row.iter().sum()).collect()))
            .abs()
                < 1e-9
        );
        assert!((-1e-9..=(cluster as f64).ln() + 1e-9).contains(&(entropy(cluster) - entropy(1))));
    }
    let perfect: Vec<f64> = (0..16).map(|index| (index % 5 == 0).into()).collect();
    let entropy = |cluster| expected_entropy(&[0.25; 4], &perfect, cluster, || [0.25f64.ln(); 4]);
    assert!(entropy(1).abs() < 1e-12 && (entropy(4) - 4f64.ln()).abs() < 1e-12);
}

#[test]
fn ai_fsss_bounds_the_values_of_fsss_and_picks_its_action() {
    for seed in 0..200 {
        let keys = |planner| json!({"planner": planner, "depth": 2 + seed % 3, "iterations": 60, "rollouts": seed % 2 == 0});
        let [bounded, exact] =
            ["ai-fsss", "fsss"].map(|name| decide(&planner(3, keys(name)), 3, seed));
        assert!(
            bounded.action == exact.action && bounded.certified && exact.refinements == 0,
            "{seed}"
        );
        for ([lower, upper], [value, _]) in
            bounded.bounds.iter().flat_map(|pass| pass.iter().zip(&exact.bounds[0]))
        {
            assert!(lower - 1e-9 <= *value && *value <= upper + 1e-9, "{seed}");
        }
    }
}

#[test]
fn clusters_save_most_evaluations_of_the_entropy() {
    let [bounded, exact] = ["ai-fsss", "fsss"].map(|name| {
        let policy = planner(0, json!({"planner": name, "depth": 2, "iterations": 20_000}));
        (0..30).map(|seed| decide(&policy, 0, seed).entropy_evaluations).sum::<u64>() as f64
    });
    println!("{:.2} times fewer evaluations", exact / bounded);
    assert!(exact == 30.0 * 4.0 * 333.0 && exact / bounded >= 2.5);
}

#[test]
fn every_planner_beats_random_play() {
    let earned =
        |name| score(&EnvConfig::new("light-dark"), &planner(3, json!({"planner": name})), 8).0;
    let random = earned("random");
    for name in ["ai-fsss", "pft-dpw"] {
        assert!(earned(name) > random + 150.0, "{name}: {} against {random}", earned(name));
    }
}
