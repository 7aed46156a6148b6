//! Online choice of diverse prototypes (Appendix B.2): greedy swaps on log det(K + I), with K cut into blocks.

use nalgebra::DVector;
use serde::{Deserialize, Serialize};

use crate::{dense::add_scaled, tape::Mat};

/// The mean size of a block. Clustering fills none beyond twice that.
const BLOCK: usize = 10;
const LEAST_GAIN: f64 = 0.01;
const SWAPS_PER_CLUSTERING: u64 = 10;
/// Added to the covariance, in which a constant reward or discount leaves a zero.
const RIDGE: f64 = 1e-6;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Selection {
    capacity: usize,
    /// A column for each prototype: as it came, and whitened.
    points: Vec<DVector<f64>>,
    whitened: Vec<DVector<f64>>,
    whitening: Mat,
    blocks: Vec<Block>,
    /// The count, mean and sum of squared deviations of all points offered.
    offered: (f64, DVector<f64>, Mat),
    swaps: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Block {
    members: Vec<usize>,
    centre: DVector<f64>,
    /// (K + I)⁻¹.
    inverse: Mat,
    /// The change in the objective if the least useful member left, and its position.
    cheapest: (f64, usize),
}

fn distance(left: &DVector<f64>, right: &DVector<f64>) -> f64 {
    left.as_slice().iter().zip(right.as_slice()).map(|(a, b)| (a - b) * (a - b)).sum()
}

fn kernel(left: &DVector<f64>, right: &DVector<f64>) -> f64 {
    (-0.5 * distance(left, right)).exp()
}

fn greatest(values: impl Iterator<Item = f64>) -> (f64, usize) {
    values
        .zip(0..)
        .fold((f64::NEG_INFINITY, 0), |best, other| if other.0 > best.0 { other } else { best })
}

impl Block {
    fn gram(members: &[usize], points: &[DVector<f64>]) -> Mat {
        let entry = |i: usize, j: usize| match i.cmp(&j) {
            std::cmp::Ordering::Greater => kernel(&points[members[i]], &points[members[j]]),
            order => 2.0 * f64::from(order.is_eq()),
        };
        let mut gram = Mat::from_fn(members.len(), members.len(), entry);
        gram.fill_upper_triangle_with_lower_triangle();
        gram
    }

    fn new(members: Vec<usize>, centre: DVector<f64>, points: &[DVector<f64>]) -> Self {
        let gram = Self::gram(&members, points);
        let inverse = gram.clone().cholesky().map_or(gram, |factor| factor.inverse());
        let (share, position) = greatest(inverse.diagonal().iter().copied());
        Self { members, centre, inverse, cheapest: (share.max(0.0).ln(), position) }
    }
}

/// A point that would join the block `to`, for the member at `position` of the block `from`.
struct Swap {
    gain: f64,
    to: usize,
    from: usize,
    position: usize,
}

impl Selection {
    pub fn new(capacity: usize, width: usize) -> Self {
        let (whitening, offered) =
            (Mat::identity(width, width), (0.0, DVector::zeros(width), Mat::zeros(width, width)));
        Self {
            capacity,
            points: vec![],
            whitened: vec![],
            whitening,
            blocks: vec![],
            offered,
            swaps: 0,
        }
    }

    /// The number of the prototype that `point` becomes, if it is taken.
    pub fn offer(&mut self, point: DVector<f64>) -> Option<usize> {
        let (count, mean, squares) = &mut self.offered;
        let deviation = &point - &*mean;
        *count += 1.0;
        *mean += &deviation / *count;
        squares.ger(1.0 - 1.0 / *count, &deviation, &deviation, 1.0);
        if self.points.len() < self.capacity {
            self.points.push(point);
            if self.points.len() == self.capacity {
                self.cluster();
            }
            return Some(self.points.len() - 1);
        }
        let swap =
            Some(self.best_swap(&(&self.whitening * &point))).filter(|of| of.gain > LEAST_GAIN)?;
        let replaced = self.apply(&swap, point);
        self.swaps += 1;
        if self.swaps.is_multiple_of(SWAPS_PER_CLUSTERING) {
            self.cluster();
        }
        Some(replaced)
    }

    /// Adding a point multiplies a determinant by its Schur complement, and removing one by its
    /// diagonal entry of the inverse.
    fn best_swap(&self, point: &DVector<f64>) -> Swap {
        let (_, to) = greatest(self.blocks.iter().map(|block| -distance(&block.centre, point)));
        let Block { members, inverse, .. } = &self.blocks[to];
        let similarity =
            DVector::from_fn(members.len(), |i, _| kernel(&self.whitened[members[i]], point));
        let solved = inverse * &similarity;
        let complement = 2.0 - similarity.dot(&solved);
        let inside =
            greatest((0..members.len()).map(|i| inverse[(i, i)] + solved[i].powi(2) / complement));
        let loss = |(index, block): (usize, &Block)| {
            if index == to { inside.0.max(0.0).ln() } else { block.cheapest.0 }
        };
        let (loss, from) = greatest(self.blocks.iter().enumerate().map(loss));
        let position = if from == to { inside.1 } else { self.blocks[from].cheapest.1 };
        Swap { gain: complement.ln() + loss, to, from, position }
    }

    fn apply(&mut self, &Swap { to, from, position, .. }: &Swap, point: DVector<f64>) -> usize {
        let replaced = self.blocks[from].members.swap_remove(position);
        self.blocks[to].members.push(replaced);
        (self.whitened[replaced], self.points[replaced]) = (&self.whitening * &point, point);
        for index in [from, to] {
            let Block { members, centre, .. } = self.blocks[index].clone();
            self.blocks[index] = Block::new(members, centre, &self.whitened);
        }
        replaced
    }

    /// One round of k-means from the last blocks, under the covariance of all points offered.
    fn cluster(&mut self) {
        let (count, mean, squares) = &self.offered;
        let identity = Mat::identity(mean.len(), mean.len());
        let factor = (squares / *count + &identity * RIDGE).cholesky();
        self.whitening =
            factor.and_then(|of| of.l().solve_lower_triangular(&identity)).unwrap_or(identity);
        self.whitened = self.points.iter().map(|point| &self.whitening * point).collect();
        let blocks = self.capacity.div_ceil(BLOCK);
        let centre_of = |members: &[usize], index: usize| {
            let mut centre = &self.whitened[index * BLOCK] * f64::from(members.is_empty());
            let share = 1.0 / members.len() as f64;
            members.iter().for_each(|&m| {
                add_scaled(centre.as_mut_slice(), share, self.whitened[m].as_slice())
            });
            centre
        };
        let last = |index: usize| self.blocks.get(index).map_or(&[][..], |block| &block.members);
        let centres: Vec<_> = (0..blocks).map(|index| centre_of(last(index), index)).collect();
        // `[axis][block]`, so that the distances to all centres are computed together.
        let axes: Vec<Vec<f64>> =
            (0..mean.len()).map(|axis| centres.iter().map(|of| of[axis]).collect()).collect();
        let (mut groups, mut barred, mut nearness) =
            (vec![Vec::new(); blocks], vec![0.0; blocks], Vec::new());
        for (member, point) in self.whitened.iter().enumerate() {
            nearness.clone_from(&barred);
            for (along, centres) in point.iter().zip(&axes) {
                nearness
                    .iter_mut()
                    .zip(centres)
                    .for_each(|(sum, centre)| *sum -= (along - centre).powi(2));
            }
            let (_, nearest) = greatest(nearness.iter().copied());
            groups[nearest].push(member);
            if groups[nearest].len() == 2 * BLOCK {
                barred[nearest] = f64::NEG_INFINITY;
            }
        }
        let block = |(index, members): (usize, Vec<usize>)| {
            let centre = centre_of(&members, index);
            Block::new(members, centre, &self.whitened)
        };
        self.blocks = groups.into_iter().enumerate().map(block).collect();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{dense::normal, tape::log_det};

    #[test]
    fn a_swap_gains_what_direct_determinants_say() {
        let (mut selection, rng) = (Selection::new(60, 3), &mut halflight_envs::rng::seeded(0));
        let objective = |of: &Selection| -> f64 {
            let blocks = of.blocks.iter().filter(|block| !block.members.is_empty());
            blocks.map(|block| log_det(&Block::gram(&block.members, &of.whitened))).sum()
        };
        for step in 0..600 {
            let point = DVector::from_fn(3, |_, _| normal(rng) * f64::from(1 + step / 100));
            let mut gain = f64::INFINITY;
            if step >= 60 {
                let (swap, mut after) =
                    (selection.best_swap(&(&selection.whitening * &point)), selection.clone());
                after.apply(&swap, point.clone());
                gain = objective(&after) - objective(&selection);
                assert!((gain - swap.gain).abs() < 1e-8);
            }
            assert_eq!(selection.offer(point).is_some(), gain > LEAST_GAIN);
        }
        assert!((30..500).contains(&selection.swaps), "{}", selection.swaps);
    }
}
