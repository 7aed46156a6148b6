//! BFGS, one step at a time, so that a checkpoint can fall between any two.

use nalgebra::DVector;
use serde::{Deserialize, Serialize};

use crate::tape::Mat;

const MAX_TRIALS: usize = 20;
const LEAST_GAIN: f64 = 1e-12;
/// Of the first inverse Hessian. BFGS soon shrinks one that is too large, but grows a small one slowly.
const LEAST_SCALE: f64 = 0.01;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Bfgs {
    point: DVector<f64>,
    value: f64,
    gradient: DVector<f64>,
    /// The estimate of the inverse Hessian, from the first step on.
    curvature: Option<Mat>,
}

impl Bfgs {
    pub fn new(point: Vec<f64>, function: impl Fn(&[f64]) -> (f64, Vec<f64>)) -> Self {
        let (value, gradient) = function(&point);
        Self { point: point.into(), value, gradient: gradient.into(), curvature: None }
    }

    pub fn point(&self) -> &[f64] {
        self.point.as_slice()
    }

    pub fn value(&self) -> f64 {
        self.value
    }

    /// Moves to a point that meets the weak Wolfe conditions. Returns false if none is lower.
    pub fn step(&mut self, function: impl Fn(&[f64]) -> (f64, Vec<f64>)) -> bool {
        let direction = match &self.curvature {
            Some(curvature) => -(curvature * &self.gradient),
            None => &self.gradient * (-0.1 / self.gradient.norm()),
        };
        let slope = self.gradient.dot(&direction);
        if slope.abs() < LEAST_GAIN {
            return false;
        }
        let (mut short, mut long, mut length, mut found) = (0.0, f64::INFINITY, 1.0, None);
        for _ in (0..MAX_TRIALS).filter(|_| slope < 0.0) {
            let point = &self.point + &direction * length;
            let (value, gradient) = function(point.as_slice());
            let gradient = DVector::from(gradient);
            let onward = gradient.dot(&direction);
            if value <= self.value + 1e-4 * length * slope && onward.is_finite() {
                (short, found) = (length, Some((point, value, gradient)));
                if onward >= 0.9 * slope {
                    break;
                }
            } else {
                long = length;
            }
            length = if long.is_finite() { short + 0.3 * (long - short) } else { 3.0 * length };
        }
        // A failure may be the estimate's fault, so steepest descent has the last word.
        let Some((point, value, gradient)) = found else { return self.curvature.take().is_some() };
        let (moved, turned) = (&point - &self.point, &gradient - &self.gradient);
        let overlap = moved.dot(&turned);
        if overlap > 0.0 {
            let first = || {
                Mat::identity(point.len(), point.len())
                    * (overlap / turned.norm_squared()).max(LEAST_SCALE)
            };
            let curvature = self.curvature.get_or_insert_with(first);
            let predicted = &*curvature * &turned;
            let mixed = &moved * ((overlap + turned.dot(&predicted)) / (2.0 * overlap)) - predicted;
            curvature.ger(1.0 / overlap, &moved, &mixed, 1.0);
            curvature.ger(1.0 / overlap, &mixed, &moved, 1.0);
        }
        (self.point, self.value, self.gradient) = (point, value, gradient);
        true
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn it_finds_the_floor_of_rosenbrocks_valley() {
        let valley = |at: &[f64]| {
            let (x, rise) = (at[0], at[1] - at[0] * at[0]);
            (
                (1.0 - x).powi(2) + 100.0 * rise * rise,
                vec![2.0 * (x - 1.0) - 400.0 * x * rise, 200.0 * rise],
            )
        };
        let mut search = super::Bfgs::new(vec![-1.2, 1.0], valley);
        assert!((0..80).any(|_| !search.step(valley)));
        assert!(search.point().iter().all(|along| (along - 1.0).abs() < 1e-5));
    }
}
