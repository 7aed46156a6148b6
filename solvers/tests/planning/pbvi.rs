use halflight_solvers::planning::{Pbvi, PbviConfig, PbviMode, Region, SolveConfig, Solver};

use crate::{built_in, built_in_with, random_model, simulate, solved, using};

const MODES: [PbviMode; 3] = [PbviMode::Naive, PbviMode::Tree, PbviMode::EpsilonTree];

/// The values and comparisons of one sweep in each mode, from the same points and vectors.
fn sweep_in_each_mode(pbvi: &Pbvi) -> [(Vec<f64>, f64); 3] {
    MODES.map(|mode| {
        let mut copy = pbvi.clone();
        copy.set_mode(mode);
        copy.sweep();
        (copy.values(), (copy.comparisons() - pbvi.comparisons()) as f64)
    })
}

fn with_points(points: usize) -> SolveConfig {
    with!(using(Solver::Pbvi), pbvi = with!(PbviConfig::default(), points = points))
}

#[test]
fn the_tree_gives_the_naive_values_at_every_backup_and_the_epsilon_tree_nearly() {
    let ids =
        ["tiger", "tiger-episodic", "t-maze", "part-painting", "hallway", "tiger-grid", "tag"];
    let models =
        ids.map(built_in).into_iter().chain([built_in_with("rock-sample", "size = 4\nrocks = 3")]);
    for (index, model) in models.chain((0..45).map(|seed| random_model(seed, 0.9))).enumerate() {
        let region = [Region::Simplices, Region::Box, Region::BoxAndPlane][index % 3];
        let config = with!(PbviConfig::default(), region = region, leaf_size = 1 + index % 4);
        let mut pbvi = Pbvi::new(&model, &config).unwrap();
        for sweep in 0..24 {
            if sweep % 3 == 0 {
                pbvi.grow(48);
            }
            let [(naive, _), (tree, _), (epsilon, _)] = sweep_in_each_mode(&pbvi);
            for ((naive, tree), epsilon) in naive.iter().zip(tree).zip(epsilon) {
                assert!((naive - tree).abs() <= 1e-9, "model {index}, sweep {sweep}");
                assert!(naive - epsilon <= model.observations() as f64 * config.epsilon);
            }
            pbvi.sweep();
        }
    }
}

#[test]
fn pbvi_converges_to_the_known_values() {
    let lower = |id, points| solved(&built_in(id), &with_points(points)).lower;
    assert!((lower("tiger", 512) - 19.371).abs() <= 0.01);
    assert!((lower("part-painting", 512) - 3.2936).abs() <= 0.001);
    let hallway = with!(with_points(128), backups = Some(20_000));
    let hallway = solved(&built_in("hallway"), &hallway).lower;
    assert!((0.93..1.459).contains(&hallway), "{hallway}");
}

#[test]
fn the_tree_saves_comparisons_and_more_with_more_points() {
    let ratios = |id, points| {
        let mut pbvi = Pbvi::new(&built_in(id), &PbviConfig::default()).unwrap();
        while pbvi.grow(points) {
            for _ in 0..10 {
                pbvi.sweep();
            }
        }
        let [(values, naive), (_, tree), (_, epsilon)] = sweep_in_each_mode(&pbvi);
        assert_eq!(values.len(), points);
        (tree / naive, epsilon / naive, tree / pbvi.exhaustive_comparisons() as f64)
    };
    // Part painting is held to the exhaustive count, of which our naive mode skips half.
    let (few, many) = (ratios("part-painting", 64).2, ratios("part-painting", 256).2);
    assert!(few <= 0.10 && many < few, "{few} {many}");
    let (hallway, tag) = (ratios("hallway", 128), ratios("tag", 128));
    assert!(tag.0 <= 0.8 && tag.1 < tag.0, "{tag:?}");
    // Hallway's points are far apart, and nearly each has a vector of its own. The exact tree makes
    // 0.72 of the naive tests, and only the ε-tree halves them.
    assert!(hallway.0 < 0.8 && hallway.1 <= 0.5, "{hallway:?}");
}

#[test]
fn five_hundred_points_play_tag_well() {
    let tag = built_in("tag");
    let plan = solved(&tag, &with!(with_points(500), backups = Some(20_000))).plan;
    let (mean, error) = simulate(&tag, &plan.policy(&tag).unwrap(), 1000, 180);
    assert!(mean >= -11.0, "{mean} ± {error}");
}
