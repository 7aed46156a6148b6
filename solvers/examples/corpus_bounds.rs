//! Solves the models of a corpus, and prints our intervals beside SARSOP's as a Markdown table.
//!
//! `HALFLIGHT_MODEL_CORPUS=FOLDER cargo run --release -p halflight-solvers --example corpus_bounds
//! -- [SECONDS] [PART_OF_A_FILE_NAME]...`. The folder's `bounds.tsv` lists the files and SARSOP's
//! bounds. The exit code is 1 if two intervals do not overlap.

use std::{error::Error, ops::ControlFlow, path::PathBuf, process::ExitCode, sync::Arc};

use halflight_envs::{model, text};
use halflight_solvers::planning::{SolveConfig, solve};

fn main() -> Result<ExitCode, Box<dyn Error>> {
    let folder = std::env::var_os("HALFLIGHT_MODEL_CORPUS").ok_or("set HALFLIGHT_MODEL_CORPUS")?;
    let folder = PathBuf::from(folder);
    let mut arguments = std::env::args().skip(1);
    let timeout = arguments.next().map_or(Ok(4.0), |seconds| seconds.parse())?;
    let wanted: Vec<String> = arguments.collect();
    let mut config = SolveConfig::default();
    config.timeout = Some(timeout);

    println!(
        "| Model | Lower | Upper | Seconds | SARSOP lower | SARSOP upper | Our gap / SARSOP's |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    let (mut open, mut narrower, mut disjoint) = (0, 0, 0);
    for row in text::read(&folder.join("bounds.tsv"))?.lines().skip(1) {
        let [file, _, _, _, _, their_lower, their_upper, _] =
            row.split('\t').collect::<Vec<_>>()[..]
        else {
            return Err(format!("a row of bounds.tsv does not have 8 cells: {row}").into());
        };
        if !wanted.is_empty() && !wanted.iter().any(|part| file.contains(part)) {
            continue;
        }
        let solved = model::load(&folder.join(file))
            .and_then(|model| solve(&Arc::new(model), &config, |_| ControlFlow::Continue(())));
        let (lower, upper, seconds) = match solved {
            Ok(solution) => (solution.lower, solution.upper, solution.seconds),
            Err(error) => {
                eprintln!("{file}: {error}");
                continue;
            }
        };
        let mut verdict = String::new();
        if let (Ok(low), Ok(high)) = (their_lower.parse::<f64>(), their_upper.parse::<f64>()) {
            // SARSOP's figures have six digits, and so have the probabilities in many files.
            let rounding = 1e-5 * low.abs().max(high.abs());
            if lower > high + rounding || upper < low - rounding {
                (verdict, disjoint) = ("no overlap".into(), disjoint + 1);
            } else if high - low > config.precision + rounding {
                verdict = format!("{:.2}", (upper - lower) / (high - low));
                open += 1;
                narrower += usize::from(upper - lower <= high - low);
            }
        }
        println!(
            "| {file} | {lower:.4} | {upper:.4} | {seconds:.2} | {their_lower} | {their_upper} | {verdict} |"
        );
    }
    println!(
        "\nAs narrow or narrower on {narrower} of {open} open models; {disjoint} do not overlap."
    );
    Ok(if disjoint == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
