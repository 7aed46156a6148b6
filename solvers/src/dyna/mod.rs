//! Dyna with search control, after "Organizing Experience: A Deeper Look at Replay Mechanisms for
//! Sample-based Planning in Continuous State Domains" by Pan, Zaheer, White, Patterson and White (2018).
//!
//! One learner, [`Dyna`], covers the paper's method and its baselines: [`DynaModel`] chooses what
//! answers its questions, and [`SearchControl`] which ones it asks.

mod config;
mod learner;
mod linear;
mod neural;
mod rem;
mod selection;
mod table;
mod tiles;

pub use config::{DynaConfig, DynaModel, SearchControl, Weighting};
use halflight_envs::rng::Rng;
pub use learner::Dyna;
use serde::{Deserialize, Serialize};
pub use tiles::TileValues;
use tiles::{Point, Tiling};

/// What follows an action. The discount is 0 at an episode's end.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Outcome {
    next: Point,
    reward: f64,
    discount: f64,
}

/// A learned model of single steps. It answers `None` where it knows too little.
trait StepModel {
    fn update(&mut self, from: &Point, action: usize, outcome: &Outcome, rng: &mut Rng);

    fn successor(&mut self, from: &Point, action: usize, rng: &mut Rng) -> Option<Outcome>;

    /// A state from which `action` can lead to `next`.
    fn predecessor(&mut self, next: &Point, action: usize, rng: &mut Rng) -> Option<Point>;
}
