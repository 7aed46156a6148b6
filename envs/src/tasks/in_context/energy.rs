//! The energy task: fully observed, partially observed, or with an ambiguous model.

use std::sync::{Arc, Mutex};

use rand::RngExt;
use rand_distr::Gamma;

use super::{Expert, Lesson, Taught};
use crate::{
    Result, Trials,
    model::{BeliefOracle, Pomdp, PomdpBuilder, Row, StateOracle},
    rng::{self, Rng},
    tasks::Args,
};

const LEVELS: usize = 10;
const WORK: usize = 1;
const HELD_OUT: usize = 100;
/// A rival model's rows are Dirichlet draws of this concentration, within this divergence.
const CONCENTRATION: f64 = 50.0;
const MAX_DIVERGENCE: f64 = 0.2;
/// The oracle looks ahead with beliefs in this many parts.
const RESOLUTION: f64 = 12.0;

#[derive(Clone, Copy)]
struct Energy {
    horizon: usize,
    /// q: the chance that the level is reported rightly.
    accuracy: f64,
    models: usize,
    pessimism: f64,
}

pub(super) fn task(args: &mut Args) -> Result<Taught> {
    let energy = Energy {
        horizon: args.integer("max_steps", 2..=100)?.unwrap_or(5),
        accuracy: args.number("accuracy", 0.0..=1.0)?.unwrap_or(1.0),
        models: args.integer("models", 1..=20)?.unwrap_or(1),
        pessimism: args.number("pessimism", 0.0..=1.0)?.unwrap_or(1.0),
    };
    let (least, most) = args
        .choice("efficiency", &[("usual", (0.5, 1.0)), ("low", (0.3, 0.5))])?
        .unwrap_or((0.5, 1.0));
    let trials = Trials::new(1, args.integer("tasks", 1..=100_000)?.unwrap_or(200), HELD_OUT);
    Taught::new(args, trials, [energy.horizon; 2], move |task| {
        let mut rng = rng::stream(task as u64, "energy");
        energy.lesson(rng.random_range(least..most), RESOLUTION, &mut rng)
    })
}

/// A law near `base`, on the same outcomes.
fn perturbed(base: &[f64], rng: &mut Rng) -> Vec<f64> {
    for _ in 0..100 {
        let draws: Vec<f64> = base
            .iter()
            .map(|share| Gamma::new(CONCENTRATION * share, 1.0).map_or(0.0, |law| rng.sample(law)))
            .collect();
        let law: Vec<f64> = draws.iter().map(|draw| draw / draws.iter().sum::<f64>()).collect();
        let terms = base
            .iter()
            .zip(&law)
            .filter(|(own, _)| **own > 0.0)
            .map(|(own, other)| own * (own / other).ln());
        if terms.sum::<f64>() <= MAX_DIVERGENCE {
            return law;
        }
    }
    base.into()
}

impl Energy {
    /// The model in which an action moves the level with the chance `efficiency`. `vary` changes each row.
    fn model(
        self,
        efficiency: f64,
        mut vary: impl FnMut(&[f64]) -> Vec<f64>,
    ) -> Result<Arc<Pomdp>> {
        let report = |level| -> [f64; LEVELS] {
            std::array::from_fn(|seen| {
                if seen == level { self.accuracy } else { (1.0 - self.accuracy) / 9.0 }
            })
        };
        let reports: Vec<_> = (0..LEVELS).map(|level| vary(&report(level))).collect();
        let moves: Vec<_> =
            (0..2 * LEVELS).map(|_| vary(&[efficiency, 1.0 - efficiency])).collect();
        let observe = |level: usize, row: &mut Row| row.add_all(&reports[level]);
        PomdpBuilder::new(LEVELS, ["charge", "work", "charge-too"], LEVELS, 0.95)?
            .first_observations(observe)?
            .transitions(|action, level, row| {
                let law = &moves[2 * level + usize::from(action == WORK)];
                row.add(
                    if action == WORK {
                        level.saturating_sub(1)
                    } else {
                        (level + 1).min(LEVELS - 1)
                    },
                    law[0],
                );
                row.add(level, law[1]);
            })?
            .observations(|_, level, row| observe(level, row))?
            .rewards(|action, level| if action == WORK { level as f64 / 9.0 } else { -0.02 })
            .map(Arc::new)
    }

    fn lesson(self, efficiency: f64, resolution: f64, rng: &mut Rng) -> Result<Lesson> {
        let model = self.model(efficiency, <[f64]>::to_vec)?;
        if self.accuracy == 1.0 && self.models == 1 {
            let oracle = StateOracle::new(&model, self.horizon)?;
            return Ok(Lesson { model, optimum: oracle.value(), expert: Expert::State(oracle) });
        }
        let rivals = (1..self.models)
            .map(|_| self.model(efficiency, |row| perturbed(row, rng)))
            .collect::<Result<_>>()?;
        let mut oracle = BeliefOracle::new(Arc::clone(&model), self.horizon)?
            .rounded(resolution)
            .doubting(rivals, self.pessimism);
        Ok(Lesson { model, optimum: oracle.value()?, expert: Expert::Belief(Mutex::new(oracle)) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLAIN: Energy = Energy { horizon: 5, accuracy: 1.0, models: 1, pessimism: 1.0 };

    fn optimum(energy: Energy, resolution: f64) -> f64 {
        energy.lesson(0.75, resolution, &mut rng::seeded(0)).unwrap().optimum
    }

    #[test]
    fn the_oracles_have_their_computed_values() {
        for (horizon, accuracy, value) in [
            (5, 1.0, 1.80567),
            (10, 1.0, 2.89377),
            (15, 1.0, 3.87705),
            (5, 1.0 - 1e-12, 1.80567),
            (5, 0.8, 1.76955),
            (5, 0.5, 1.70445),
        ] {
            let energy = Energy { horizon, accuracy, ..PLAIN };
            assert!((optimum(energy, 1e9) - value).abs() < 1e-5, "{horizon} {accuracy}");
            assert!(
                (optimum(energy, RESOLUTION) / value - 1.0).abs() < 0.015,
                "{}",
                optimum(energy, RESOLUTION)
            );
        }
    }

    #[test]
    fn pessimism_lowers_the_value_only_among_several_models() {
        let values = |models| {
            [0.0, 0.5, 1.0].map(|pessimism| {
                optimum(Energy { accuracy: 0.8, models, pessimism, ..PLAIN }, RESOLUTION)
            })
        };
        let ([alone, middle, last], several) = (values(1), values(3));
        assert!((alone - middle).abs() < 1e-12 && (alone - last).abs() < 1e-12);
        assert!(
            several[0] > several[1]
                && several[1] > several[2]
                && several[0] >= alone
                && alone >= several[2]
        );
    }

    /// The exact gap of a policy that takes `chance(time, level)` to work, in percent, over the efficiencies.
    fn gap(horizon: usize, chance: impl Fn(usize, usize) -> f64) -> f64 {
        let gap = |step| {
            let lesson = Energy { horizon, ..PLAIN }
                .lesson(0.5025 + f64::from(step) / 200.0, 1.0, &mut rng::seeded(0))
                .unwrap();
            let earlier = |later: Vec<f64>, time| {
                let value = |action, level| {
                    lesson.model.rewards(action)[level]
                        + 0.95 * lesson.model.transition(action, level).expect(&later)
                };
                (0..LEVELS)
                    .map(|level| {
                        chance(time, level) * (value(WORK, level) - value(0, level))
                            + value(0, level)
                    })
                    .collect()
            };
            1.0 - lesson.model.start().expect(&(0..horizon).rev().fold(vec![0.0; LEVELS], earlier))
                / lesson.optimum
        };
        (0..100).map(gap).sum()
    }

    #[test]
    fn policies_that_ignore_the_examples_have_their_known_gaps() {
        for (horizon, expected) in
            [(5, [57.6, 7.9, 0.6]), (10, [49.6, 28.2, 1.5]), (15, [46.4, 44.0, 1.2])]
        {
            let typical =
                StateOracle::new(&PLAIN.model(0.75, <[f64]>::to_vec).unwrap(), horizon).unwrap();
            let found = [
                gap(horizon, |_, _| 1.0 / 3.0),
                gap(horizon, |_, _| 1.0),
                gap(horizon, |time, level| (typical.action(time, level) == WORK).into()),
            ];
            println!("{horizon} steps: random, always working, and optimal for 0.75: {found:.1?}");
            assert!(
                found
                    .iter()
                    .zip(expected)
                    .zip([1.0, 0.1, 0.1])
                    .all(|((a, b), tolerance)| (a - b).abs() < tolerance)
            );
        }
    }
}
