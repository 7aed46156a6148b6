//! Prints PBVI's comparisons and seconds against the number of points, in its three modes.
//!
//! `cargo run --release -p halflight-solvers --example pbvi_comparisons -- [POINTS] [TASK]...`.
//! Each row is one backup of every point, from the same vectors in each mode.

use std::{error::Error, time::Instant};

use halflight_envs::EnvConfig;
use halflight_solvers::planning::{Pbvi, PbviConfig, PbviMode};

const SWEEPS_PER_ROUND: usize = 10;

fn main() -> Result<(), Box<dyn Error>> {
    let mut arguments = std::env::args().skip(1);
    let most_points = arguments.next().map_or(Ok(512), |points| points.parse())?;
    let mut tasks: Vec<String> = arguments.collect();
    if tasks.is_empty() {
        tasks = ["part-painting", "hallway", "tiger-grid", "tag"].map(String::from).into();
    }
    println!(
        "| Task | Points | Naive tests | Tree / exhaustive | Tree / naive | ε-tree / naive | Naive s | Tree s | ε-tree s |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|--:|--:|");
    for task in tasks {
        let model = EnvConfig::new(&task).build(1, 0)?.spec().model.clone();
        let model = model.ok_or_else(|| format!("`{task}` has no model"))?;
        let mut pbvi = Pbvi::new(&model, &PbviConfig::default())?;
        for points in (4..).map(|power| 1 << power).take_while(|&points| points <= most_points) {
            while pbvi.grow(points) {
                for _ in 0..SWEEPS_PER_ROUND {
                    pbvi.sweep();
                }
            }
            let [naive, tree, epsilon] = [PbviMode::Naive, PbviMode::Tree, PbviMode::EpsilonTree]
                .map(|mode| measure(pbvi.clone(), mode));
            println!(
                "| {task} | {} | {} | {:.3} | {:.3} | {:.3} | {:.4} | {:.4} | {:.4} |",
                pbvi.values().len(),
                naive.0,
                tree.0 / pbvi.exhaustive_comparisons() as f64,
                tree.0 / naive.0,
                epsilon.0 / naive.0,
                naive.1,
                tree.1,
                epsilon.1
            );
        }
    }
    Ok(())
}

/// The comparisons and seconds of one sweep, which includes building the tree.
fn measure(mut pbvi: Pbvi, mode: PbviMode) -> (f64, f64) {
    let (before, started) = (pbvi.comparisons(), Instant::now());
    pbvi.set_mode(mode);
    pbvi.sweep();
    ((pbvi.comparisons() - before) as f64, started.elapsed().as_secs_f64())
}
