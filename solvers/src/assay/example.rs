//! A generated stand-in for the paper's study of brain penetration. No compound in it is real.

use std::fmt::Write;

use halflight_envs::rng;

use crate::dense::normal;

/// The study that goes with [`cases`].
pub const STUDY: &str = include_str!("example.toml");

/// A CSV file of `count` compounds, whose results follow two hidden rates of efflux.
pub fn cases(count: usize, seed: u64) -> String {
    let mut text = String::from(
        "compound,pgp_predicted,bcrp_predicted,residence_predicted,pgp_100nm,pgp_1um,bcrp,kpuu\n",
    );
    let rng = &mut rng::seeded(seed);
    for number in 1..=count {
        let (pgp, bcrp) = (normal(rng), normal(rng));
        // The mean and the noise of each column's logarithm.
        let laws = [
            (1.1 + 0.8 * pgp, 0.6),
            (0.9 + 0.9 * bcrp, 0.4),
            (0.7, 0.7),
            (0.8 + 0.9 * pgp, 0.4),
            (0.5 + 0.9 * pgp, 0.4),
            (0.9 + 1.1 * bcrp, 0.3),
            (-0.95 - 0.6 * pgp - 0.3 * bcrp, 0.9),
        ];
        let mut values = laws.map(|(mean, noise)| (mean + noise * normal(rng)).exp());
        values[6] = values[6].min(1.0);
        _ = writeln!(text, "C{number:03},{}", values.map(|value| format!("{value:.4}")).join(","));
    }
    text
}
