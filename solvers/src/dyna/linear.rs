//! The model of linear Dyna (Appendix D): expected features, forwards and in reverse.

use std::collections::BTreeMap;

use halflight_envs::rng::Rng;
use serde::{Deserialize, Serialize};

use super::{Outcome, Point, StepModel};

/// An expected feature below this is left out, which keeps mixtures sparse.
const LEAST_WEIGHT: f64 = 1e-3;

/// The columns of the matrices, keyed by a tile and an action.
type Columns = BTreeMap<(usize, usize), Column>;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Column {
    features: BTreeMap<usize, f64>,
    reward: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Linear {
    rate: f64,
    /// Its features carry the discount.
    forward: Columns,
    reverse: Columns,
}

impl Linear {
    pub fn new(rate: f64) -> Self {
        Self { rate, forward: Columns::new(), reverse: Columns::new() }
    }
}

impl Column {
    /// One step of least squares towards `weight` on `tile`. The input is one-hot, so only this column moves.
    fn approach(&mut self, tile: usize, weight: f64, reward: f64, rate: f64) {
        self.features.values_mut().for_each(|feature| *feature *= 1.0 - rate);
        *self.features.entry(tile).or_default() += rate * weight;
        self.reward += rate * (reward - self.reward);
    }
}

/// The expected features and reward, unless no tile of `point` has a column.
fn product(columns: &Columns, point: &Point, action: usize) -> Option<(Vec<(usize, f64)>, f64)> {
    let (mut features, mut reward) = (Vec::new(), None);
    for (tile, weight) in point.features() {
        let Some(column) = columns.get(&(tile, action)) else { continue };
        features.extend(column.features.iter().map(|(&to, share)| (to, weight * share)));
        *reward.get_or_insert(0.0) += weight * column.reward;
    }
    features.sort_by_key(|feature| feature.0);
    let merged =
        features.chunk_by(|a, b| a.0 == b.0).map(|of| (of[0].0, of.iter().map(|f| f.1).sum()));
    Some((merged.filter(|feature| feature.1 >= LEAST_WEIGHT).collect(), reward?))
}

impl StepModel for Linear {
    fn update(&mut self, from: &Point, action: usize, outcome: &Outcome, _: &mut Rng) {
        let (from, next, Outcome { reward, discount, .. }) =
            (from.tile(), outcome.next.tile(), outcome);
        self.forward
            .entry((from, action))
            .or_default()
            .approach(next, *discount, *reward, self.rate);
        self.reverse.entry((next, action)).or_default().approach(from, 1.0, 0.0, self.rate);
    }

    fn successor(&mut self, from: &Point, action: usize, _: &mut Rng) -> Option<Outcome> {
        let (features, reward) = product(&self.forward, from, action)?;
        Some(Outcome { next: Point::Mixture(features), reward, discount: 1.0 })
    }

    fn predecessor(&mut self, next: &Point, action: usize, _: &mut Rng) -> Option<Point> {
        let (features, _) = product(&self.reverse, next, action)?;
        (!features.is_empty()).then_some(Point::Mixture(features))
    }
}
