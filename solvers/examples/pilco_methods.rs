//! Sets the four methods of the filtered PILCO paper side by side. Each starts from the model and the
//! policy of one checkpoint of `pilco/swing-up`.
//!
//!     cargo run --release -p halflight-solvers --example pilco_methods RUN/latest

use std::{error::Error, fs, path::PathBuf};

use halflight_envs::{ActionChoice, EnvConfig, Memory, Policy, rng, state};
use halflight_solvers::pilco::{Forecast, Pilco, PilcoConfig};
use safetensors::SafeTensors;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const STEPS: usize = 60;
const EXECUTIONS: usize = 100;
/// The deviation of the task's velocity sensors.
const SENSOR_NOISE: f64 = 0.9;

fn open(task: &EnvConfig) -> Result<(PilcoConfig, Pilco)> {
    let folder = PathBuf::from(std::env::args().nth(1).ok_or("name a checkpoint's folder")?);
    let mut settings: toml::Table = fs::read_to_string(folder.join("config.toml"))?.parse()?;
    let agent = settings.get_mut("agent").and_then(toml::Value::as_table_mut).ok_or("no agent")?;
    agent.remove("kind");
    let config: PilcoConfig = agent.clone().try_into()?;
    let mut pilco = Pilco::new(&config, &task.spec()?, 1, &mut rng::seeded(0))?;
    let bytes = fs::read(folder.join("policy.safetensors"))?;
    let (saved, policy) = (SafeTensors::deserialize(&bytes)?, pilco.parts_mut().0);
    policy.restore_model(&state::decode::<Vec<u8>>(saved.tensor("model")?.data())?)?;
    let numbers = saved.tensor("controller")?.data().as_chunks().0;
    for (parameter, &bytes) in policy.controller_mut().iter_mut().zip(numbers) {
        *parameter = f64::from_le_bytes(bytes);
    }
    Ok((config, pilco))
}

/// The mean cost of each step, and the filter's error in each velocity over the sensor's.
fn play(task: &EnvConfig, policy: &impl Policy) -> Result<(Vec<f64>, [f64; 2])> {
    let (mut envs, rng) = (task.build(EXECUTIONS, 1)?, &mut rng::seeded(0));
    let mut memory = Memory::new(EXECUTIONS, policy.memory_width());
    let (mut actions, mut costs, mut squares) = ([0.0; EXECUTIONS], Vec::new(), [0.0; 2]);
    for _ in 0..STEPS {
        policy.act(envs.observations(), &mut memory, ActionChoice::Greedy, rng, &mut actions)?;
        for slot in 0..EXECUTIONS {
            // The task saves its state first.
            let saved = envs.env(slot).and_then(|env| env.save().ok()?).unwrap_or_default();
            let truth: [f64; 4] = state::decode(&saved)?;
            for (square, element) in squares.iter_mut().zip(2..) {
                *square += (f64::from(memory.row(slot)[element]) - truth[element]).powi(2);
            }
        }
        let rewards = envs.step(&actions)?.steps.iter().map(|step| step.reward);
        costs.push(-rewards.sum::<f64>() / EXECUTIONS as f64);
    }
    Ok((costs, squares.map(|sum| (sum / (EXECUTIONS * STEPS) as f64).sqrt() / SENSOR_NOISE)))
}

fn main() -> Result<()> {
    let task = EnvConfig::new("swing-up");
    let (mut config, pilco) = open(&task)?;
    println!("sensors: {:.3?}", pilco.policy().sensor_noise().unwrap_or_default());
    println!(
        "| Forecast | Filter | Cost, steps 30 to 60 | Loss | Its forecast | Velocity errors |"
    );
    for (forecast, filters) in [
        (Forecast::Filtered, &[true][..]),
        (Forecast::Map, &[true]),
        (Forecast::Unfiltered, &[false, true]),
    ] {
        config.forecast = forecast;
        let (mut trained, mut expected) = (pilco.switched(&config), f64::NAN);
        while trained.pending().is_some() {
            expected = trained.improve()?.1;
        }
        for &filter in filters {
            config.filter = filter;
            let (costs, errors) = play(&task, trained.switched(&config).policy())?;
            let (late, loss) = (costs[29..].iter().sum::<f64>() / 31.0, costs.iter().sum::<f64>());
            let errors = if filter { errors } else { [1.0; 2] };
            println!(
                "| {forecast:?} | {filter} | {late:.3} | {loss:.1} | {expected:.1} | {errors:.2?} |"
            );
        }
    }
    Ok(())
}
