//! Times and scores random play on one thread:
//! `cargo run --release -p halflight-envs --example random_play ENV STEPS [KEY=VALUE ...]`.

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
    let [id, steps, settings @ ..] = arguments.as_slice() else {
        return Err(Error::input("usage: random_play ENV STEPS [KEY=VALUE ...]"));
    };
    let Ok(steps @ 1..) = steps.parse::<u64>() else {
        return Err(Error::input(format!("STEPS must be a positive whole number, not `{steps}`")));
    };

    let mut config = EnvConfig::new(id);
    config.args = settings.join("\n").parse().map_err(|cause| Error::input(format!("{cause}")))?;
    let mut batch = config.build(1, 0)?;
    let actions = batch.spec().actions.clone();
    let mut action = vec![0.0; actions.width()];
    let mut rng = rng::stream(0, "actions");
    let (mut episodes, mut total, mut discounted) = (0_u64, 0.0, 0.0);
    let start = Instant::now();
    for _ in 0..steps {
        actions.sample(&mut rng, &mut action);
        for episode in &batch.step(&action)?.finished {
            episodes += 1;
            total += episode.total_return;
            discounted += episode.discounted_return;
        }
    }
    let seconds = start.elapsed().as_secs_f64();

    let report = serde_json::json!({
        "env": id,
        "steps": steps,
        "episodes": episodes,
        "mean_return": total / episodes as f64,
        "mean_discounted_return": discounted / episodes as f64,
        "seconds": seconds,
        "steps_per_second": steps as f64 / seconds,
    });
    println!("{report}");
    Ok(())
}
