//! Fits an HMM to a CSV file with the default settings, and prints the fit's summary as JSON.
//!
//! `cargo run --release -p halflight-solvers --example hmm_fit -- FILE STATES`

use std::process::ExitCode;

use halflight_envs::{Error, Result};
use halflight_solvers::{
    hmm::{Fit, FitConfig, Series, SeriesOptions, fit},
    table::{Table, TableOptions},
};

fn run() -> Result<Fit> {
    let usage = || Error::input("usage: hmm_fit FILE STATES");
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [file, states] = &arguments[..] else { return Err(usage()) };
    let states = states.parse().map_err(|_| usage())?;
    let table = Table::read(file.as_ref(), &TableOptions::default())?;
    let series = Series::new(&table, &SeriesOptions::default())?;
    series.notes.iter().for_each(|note| eprintln!("note: {note}"));
    fit(&series.sequences, &series.families, states, &FitConfig::default())
}

fn main() -> ExitCode {
    match run() {
        Ok(fitted) => {
            println!("{}", serde_json::json!(fitted));
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::from(2)
        }
    }
}
