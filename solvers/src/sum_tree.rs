//! Draws in proportion to masses that change.

use halflight_envs::rng::Rng;
use rand::RngExt;
use serde::{Deserialize, Serialize};

/// A fixed number of places, each with a mass. Setting and drawing take logarithmic time.
// Node `i` holds the total of nodes `2i` and `2i + 1`, and the places come last.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SumTree(Vec<f64>);

impl SumTree {
    /// `places` masses of zero.
    pub fn new(places: usize) -> Self {
        Self(vec![0.0; 2 * places])
    }

    /// The number of places.
    pub fn places(&self) -> usize {
        self.0.len() / 2
    }

    /// Sets the mass of `place`.
    pub fn set(&mut self, place: usize, mass: f64) {
        let mut node = self.places() + place;
        self.0[node] = mass;
        while node > 1 {
            node /= 2;
            // Summing afresh keeps rounding errors from building up.
            self.0[node] = self.0[2 * node] + self.0[2 * node + 1];
        }
    }

    /// A place and its mass. Some mass must be above zero.
    pub fn draw(&self, rng: &mut Rng) -> (usize, f64) {
        let (mut node, mut left) = (1, rng.random::<f64>() * self.0[1]);
        while node < self.places() {
            node *= 2;
            if left >= self.0[node] && self.0[node + 1] > 0.0 {
                left -= self.0[node];
                node += 1;
            }
        }
        (node - self.places(), self.0[node])
    }
}
