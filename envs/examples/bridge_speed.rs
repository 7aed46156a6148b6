//! Our side of `benches/bridge_speed.py`: prints the steps a second of random play in a batch.
//!
//! Arguments: `ENV COPIES BATCH_STEPS [WORKERS]`.

use std::{error::Error, time::Instant};

use halflight_envs::{EnvConfig, rng};

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [id, copies, steps, workers @ ..] = arguments.as_slice() else {
        return Err("usage: bridge_speed ENV COPIES BATCH_STEPS [WORKERS]".into());
    };
    let (copies, steps): (usize, usize) = (copies.parse()?, steps.parse()?);
    let mut config = EnvConfig::new(id);
    config.workers = workers.first().map(|workers| workers.parse()).transpose()?;
    let mut batch = config.build(copies, 0)?;

    let space = batch.spec().actions.clone();
    let mut actions = vec![0.0; copies * space.width()];
    let mut rng = rng::stream(0, "actions");
    let start = Instant::now();
    for _ in 0..steps {
        actions.chunks_mut(space.width()).for_each(|action| space.sample(&mut rng, action));
        batch.step(&actions)?;
    }
    println!("{}", (copies * steps) as f64 / start.elapsed().as_secs_f64());
    Ok(())
}
