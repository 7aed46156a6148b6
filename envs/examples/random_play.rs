//! Times random play on one thread: `cargo run --release -p halflight-envs --example random_play ENV STEPS`.

use std::{process::ExitCode, time::Instant};

use halflight_envs::{EnvConfig, Error, Result, rng};

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::from(if matches!(error, Error::Run(_)) { 1 } else { 2 })
        }
    }
}

fn run() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [id, steps] = arguments.as_slice() else {
        return Err(Error::input("usage: random_play ENV STEPS"));
    };
    let Ok(steps @ 1..) = steps.parse::<u64>() else {
        return Err(Error::input(format!("STEPS must be a positive whole number, not `{steps}`")));
    };

    let mut batch = EnvConfig::new(id).build(1, 0)?;
    let actions = batch.spec().actions.clone();
    let mut action = vec![0.0; actions.width()];
    let mut rng = rng::stream(0, "actions");
    let mut episodes = 0;
    let start = Instant::now();
    for _ in 0..steps {
        actions.sample(&mut rng, &mut action);
        episodes += batch.step(&action)?.finished.len();
    }
    let seconds = start.elapsed().as_secs_f64();

    let report = serde_json::json!({
        "env": id,
        "steps": steps,
        "episodes": episodes,
        "seconds": seconds,
        "steps_per_second": steps as f64 / seconds,
    });
    println!("{report}");
    Ok(())
}
