//! Sets the four methods of the filtered PILCO paper side by side, on one data set and one model.
//!
//!     cargo run --release -p halflight-solvers --example pilco_methods [SEED] [EPISODES]

use std::time::Instant;

use halflight_envs::{ActionChoice, EnvBatch, EnvConfig, Memory, Policy, Result, rng, state};
use halflight_solvers::pilco::{Cost, Forecast, Pilco, PilcoConfig, Start};

const STEPS: usize = 60;
const EXECUTIONS: usize = 100;

/// Plays an episode in each slot. `watch` is shown the tasks and the memory before each step.
fn play(
    envs: &mut EnvBatch,
    pilco: &mut Pilco,
    learns: bool,
    mut watch: impl FnMut(&EnvBatch, &Memory),
) -> Result<Vec<f64>> {
    let (slots, rng) = (envs.slots(), &mut rng::seeded(0));
    let (mut memory, mut actions) =
        (Memory::new(slots, pilco.policy().memory_width()), vec![0.0; slots]);
    let step = |_| {
        pilco.policy().act(
            envs.observations(),
            &mut memory,
            ActionChoice::Greedy,
            rng,
            &mut actions,
        )?;
        watch(envs, &memory);
        let step = envs.step(&actions)?;
        if learns {
            pilco.observe(step)?;
        }
        Ok(-step.steps.iter().map(|step| step.reward).sum::<f64>() / slots as f64)
    };
    (0..STEPS).map(step).collect()
}

/// Finishes the pending round, and returns the forecast loss.
fn improve(pilco: &mut Pilco) -> Result<f64> {
    let mut loss = f64::NAN;
    while pilco.pending().is_some() {
        loss = pilco.improve()?.1;
    }
    Ok(loss)
}

fn main() -> Result<()> {
    let argument = |place, default| {
        std::env::args().nth(place).map_or(default, |word| word.parse().expect("a count"))
    };
    let (seed, episodes, task) = (argument(1, 0), argument(2, 11), EnvConfig::new("swing-up"));
    let mut config = PilcoConfig::default();
    let rows = vec![vec![1.0, 0.0, 0.0, 0.0, -0.2, 0.0], vec![0.0, 0.0, 0.0, 0.0, 0.0, 0.2]];
    config.angles = vec![1];
    config.cost = Some(Cost { rows, target: vec![0.0, 0.2], width: 0.25 });
    config.start =
        Some(Start { mean: vec![0.0, std::f64::consts::PI, 0.0, 0.0], std: vec![0.2; 4] });
    (config.model_iterations, config.policy_iterations) = (argument(3, 60), argument(4, 150));
    let (mut envs, started) = (task.build(1, seed)?, Instant::now());
    let mut pilco = Pilco::new(&config, envs.spec(), 1, &mut rng::seeded(seed))?;
    for episode in 1..=episodes {
        let loss: f64 = play(&mut envs, &mut pilco, true, |_, _| {})?.iter().sum();
        let (forecast, noise) =
            (improve(&mut pilco)?, pilco.policy().sensor_noise().unwrap_or_default());
        let seconds = started.elapsed().as_secs();
        println!(
            "episode {episode}: loss {loss:.1}, next forecast {forecast:.1}, sensors {noise:.3?}, {seconds} s"
        );
    }
    println!(
        "| Forecast | Filter | Cost over steps 30 to 60 | Loss | Forecast loss | Velocity errors over the sensors' |"
    );
    let mut trained = pilco.clone();
    let mut expected = f64::NAN;
    for (forecast, filter) in [
        (Forecast::Filtered, true),
        (Forecast::Map, true),
        (Forecast::Unfiltered, false),
        (Forecast::Unfiltered, true),
    ] {
        let is_new = config.forecast != forecast || expected.is_nan();
        (config.forecast, config.filter) = (forecast, filter);
        trained = if is_new { &pilco } else { &trained }.switched(&config);
        if is_new {
            expected = improve(&mut trained)?;
        }
        let mut squares = [0.0; 2];
        let costs =
            play(&mut task.build(EXECUTIONS, !seed)?, &mut trained, false, |envs, memory| {
                for slot in 0..EXECUTIONS {
                    let saved = envs.env(slot).and_then(|env| env.save().ok()?).unwrap_or_default();
                    let truth: [f64; 4] =
                        state::decode(&saved).expect("the task saves its state first");
                    (0..2).for_each(|i| {
                        squares[i] += (f64::from(memory.row(slot)[2 + i]) - truth[2 + i]).powi(2)
                    });
                }
            })?;
        let errors = squares
            .map(|sum| if filter { (sum / (EXECUTIONS * STEPS) as f64).sqrt() / 0.9 } else { 1.0 });
        let (late, loss) = (costs[29..].iter().sum::<f64>() / 31.0, costs.iter().sum::<f64>());
        println!(
            "| {forecast:?} | {filter} | {late:.3} | {loss:.1} | {expected:.1} | {errors:.2?} |"
        );
    }
    Ok(())
}
