//! Bounds on `Δ · b` over a region that holds every belief of a tree node (the paper's Fig. 4).

use serde::{Deserialize, Serialize};

/// The region that stands for a node's beliefs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Region {
    /// The box between the least and greatest mass of each state (Fig. 4a).
    Box,
    /// The tighter of the simplex above the least masses and the one below the greatest (4b, 4c).
    Simplices,
    /// The part of the box whose masses sum to 1 (4d). It is the tightest, and needs a sort.
    BoxAndPlane,
}

/// One state's Δ, and its least and greatest mass among a node's beliefs.
#[derive(Clone, Copy)]
pub struct Side {
    pub delta: f64,
    pub low: f64,
    pub high: f64,
}

impl Region {
    /// The least and greatest `Δ · b`. `sides` covers every state that has mass.
    #[inline]
    pub(super) fn bounds(self, sides: impl Iterator<Item = Side> + Clone) -> (f64, f64) {
        let (mut at_low, mut at_high, mut spare, mut excess) = (0.0, 0.0, 1.0, -1.0);
        let (mut least, mut greatest) = (f64::MAX, f64::MIN);
        for Side { delta, low, high } in sides.clone() {
            (at_low, at_high) = (at_low + delta * low, at_high + delta * high);
            (spare, excess) = (spare - low, excess + high);
            least = if delta < least { delta } else { least };
            greatest = if delta > greatest { delta } else { greatest };
        }
        match self {
            Self::Box => sides.fold((0.0, 0.0), |(lower, upper), side| {
                let (first, second) = (side.delta * side.low, side.delta * side.high);
                (lower + first.min(second), upper + first.max(second))
            }),
            Self::Simplices => (
                (at_low + spare * least).max(at_high - excess * greatest),
                (at_low + spare * greatest).min(at_high - excess * least),
            ),
            Self::BoxAndPlane => {
                let mut sides: Vec<_> = sides.collect();
                sides.sort_unstable_by(|left, right| left.delta.total_cmp(&right.delta));
                let hand_out = |(value, spare): (f64, f64), side: &Side| {
                    let given = spare.min(side.high - side.low);
                    (value + given * side.delta, spare - given)
                };
                let start = (at_low, spare);
                (sides.iter().fold(start, hand_out).0, sides.iter().rfold(start, hand_out).0)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use halflight_envs::rng;
    use rand::RngExt;

    use super::*;

    #[test]
    fn every_region_contains_its_points_and_the_cut_box_is_tightest() {
        let mut rng = rng::seeded(0);
        for _ in 0..5000 {
            let (states, count) = (rng.random_range(1..8), rng.random_range(1..6));
            let mut point = || {
                let raw: Vec<f64> = (0..states).map(|_| rng.random::<f64>().powi(3)).collect();
                raw.iter().map(|mass| mass / raw.iter().sum::<f64>()).collect::<Vec<_>>()
            };
            let points: Vec<_> = (0..count).map(|_| point()).collect();
            let side = |state: usize| Side {
                delta: if rng.random() { rng.random_range(-1.0..1.0) } else { 0.0 },
                low: points.iter().map(|point| point[state]).fold(1.0, f64::min),
                high: points.iter().map(|point| point[state]).fold(0.0, f64::max),
            };
            let sides: Vec<_> = (0..states).map(side).collect();
            let tightest = Region::BoxAndPlane.bounds(sides.iter().copied());
            for region in [Region::Box, Region::Simplices, Region::BoxAndPlane] {
                let (lower, upper) = region.bounds(sides.iter().copied());
                assert!(lower <= tightest.0 + 1e-12 && tightest.1 <= upper + 1e-12);
                for point in &points {
                    let value: f64 = point.iter().zip(&sides).map(|(b, side)| b * side.delta).sum();
                    assert!(lower - 1e-12 <= value && value <= upper + 1e-12, "{region:?}");
                }
            }
        }
    }
}
