//! The model of tabular Dyna: counts of the moves between tiles.

use std::collections::BTreeMap;

use halflight_envs::rng::Rng;
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::{Outcome, Point, StepModel};

/// Both are keyed by a tile and an action.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Table {
    /// The next tile and the discount.
    forward: BTreeMap<(usize, usize), Tally<(usize, f64)>>,
    reverse: BTreeMap<(usize, usize), Tally<usize>>,
}

/// What has occurred, how often, and with what total reward.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Tally<T>(Vec<(T, u64, f64)>);

impl<T: Copy + PartialEq> Tally<T> {
    fn add(&mut self, event: T, reward: f64) {
        match self.0.iter_mut().find(|entry| entry.0 == event) {
            Some((_, count, total)) => (*count, *total) = (*count + 1, *total + reward),
            None => self.0.push((event, 1, reward)),
        }
    }

    /// An event by its frequency, with its mean reward.
    fn draw(&self, rng: &mut Rng) -> Option<(T, f64)> {
        let (point, mut passed) = (rng.random_range(0..self.0.iter().map(|of| of.1).sum()), 0);
        let &(event, count, total) = self.0.iter().find(|entry| {
            passed += entry.1;
            passed > point
        })?;
        Some((event, total / count as f64))
    }
}

impl StepModel for Table {
    fn update(&mut self, from: &Point, action: usize, outcome: &Outcome, _: &mut Rng) {
        let (from, next) = (from.tile(), outcome.next.tile());
        self.forward
            .entry((from, action))
            .or_default()
            .add((next, outcome.discount), outcome.reward);
        self.reverse.entry((next, action)).or_default().add(from, 0.0);
    }

    fn successor(&mut self, from: &Point, action: usize, rng: &mut Rng) -> Option<Outcome> {
        let ((next, discount), reward) = self.forward.get(&(from.tile(), action))?.draw(rng)?;
        Some(Outcome { next: Point::of_tile(next), reward, discount })
    }

    fn predecessor(&mut self, next: &Point, action: usize, rng: &mut Rng) -> Option<Point> {
        Some(Point::of_tile(self.reverse.get(&(next.tile(), action))?.draw(rng)?.0))
    }
}
