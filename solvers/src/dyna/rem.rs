//! The reweighted experience model (Section 4.2, Algorithms 3 to 6).

use halflight_envs::rng::Rng;
use serde::{Deserialize, Serialize};

use super::{DynaConfig, Outcome, Point, StepModel, Tiling, Weighting, selection::Selection};
use crate::{
    dense::{add_scaled, dot, draw, exp, normal, normalise},
    tape::{Mat, inverse},
};

/// A kernel below e to the minus this is taken as zero.
const REACH: f64 = 16.0;
/// A query whose weights sum to less is not answered.
const LEAST_TOTAL: f64 = 1e-4;
/// Added to the conditional covariance, which is usually singular, for the outcome kernel.
const RIDGE: f64 = 1e-4;

const FORWARD: usize = 0;
const REVERSE: usize = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Prototype {
    /// The state, then the outcome: the next state, the reward and the discount.
    numbers: Vec<f64>,
    /// For a relative model, the outcome with the change of state in place of the next state.
    #[serde(default)]
    change: Option<Vec<f64>>,
    action: usize,
    /// c and cʳ, each with the sum of the similarities behind it.
    weights: [(f64, f64); 2],
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Rem {
    tiling: Tiling,
    bandwidth: f64,
    weighting: Weighting,
    #[serde(default)]
    relative: bool,
    /// The greatest discount.
    discount: f64,
    prototypes: Vec<Prototype>,
    /// `[action][direction]`: the prototypes, sorted by the first element of their state or next state.
    sorted: Vec<[Vec<(f64, usize)>; 2]>,
    selection: Selection,
    /// The count and sum of the conditional covariances at real steps.
    covariances: (f64, Mat),
    /// The prototypes near the last query, and a weight for each.
    #[serde(skip)]
    near: (Vec<usize>, Vec<f64>),
}

impl Rem {
    pub fn new(config: &DynaConfig, tiling: &Tiling, actions: usize) -> Self {
        let axes = tiling.axes();
        Self {
            tiling: tiling.clone(),
            bandwidth: config.bandwidth,
            weighting: config.weighting,
            relative: config.relative,
            discount: config.discount,
            prototypes: Vec::new(),
            sorted: vec![Default::default(); actions],
            selection: Selection::new(config.prototypes, 2 * axes + 3),
            covariances: (0.0, Mat::zeros(axes + 2, axes + 2)),
            near: Default::default(),
        }
    }

    fn place(&self, index: usize, direction: usize) -> &[f64] {
        &self.prototypes[index].numbers[direction * self.tiling.axes()..][..self.tiling.axes()]
    }

    fn outcome(&self, index: usize) -> &[f64] {
        let Prototype { numbers, change, .. } = &self.prototypes[index];
        change.as_deref().unwrap_or(&numbers[self.tiling.axes()..])
    }

    /// -ln k_s.
    fn distance(&self, left: &[f64], right: &[f64]) -> f64 {
        left.iter().zip(right).map(|(a, b)| (a - b) * (a - b)).sum::<f64>() / self.bandwidth
    }

    /// Fills `near` with k_s k_a, for the prototypes' states or next states.
    fn find_near(&mut self, place: &[f64], action: usize, direction: usize) {
        let ((mut indices, mut weights), sorted) =
            (std::mem::take(&mut self.near), &self.sorted[action][direction]);
        let radius = (REACH * self.bandwidth).sqrt();
        indices.clear();
        weights.clear();
        let from = sorted.partition_point(|(key, _)| *key < place[0] - radius);
        for &(_, index) in sorted[from..].iter().take_while(|(key, _)| *key <= place[0] + radius) {
            let distance = self.distance(place, self.place(index, direction));
            if distance < REACH {
                indices.push(index);
                weights.push(-distance);
            }
        }
        weights.iter_mut().for_each(|weight| *weight = exp(*weight));
        self.near = (indices, weights);
    }

    /// Fills `near` with β, if the model knows the place.
    fn find_mixture(&mut self, place: &[f64], action: usize, direction: usize) -> Option<()> {
        self.find_near(place, action, direction);
        let (indices, weights) = &mut self.near;
        weights
            .iter_mut()
            .zip(&*indices)
            .for_each(|(of, &i)| *of *= self.prototypes[i].weights[direction].0);
        (normalise(weights) >= LEAST_TOTAL).then_some(())
    }

    /// Equation 2 for the mixture in `near`. Only the lower triangle is filled.
    fn covariance(&self) -> Mat {
        let ((indices, shares), width) = (&self.near, self.tiling.axes() + 2);
        // Offsets from one of the outcomes are exactly zero where all agree.
        let (origin, mut mean) = (self.outcome(indices[0]), vec![0.0; width]);
        let (mut squares, mut offset) = (Mat::zeros(width, width), vec![0.0; width]);
        for (&index, &share) in indices.iter().zip(shares) {
            offset
                .iter_mut()
                .zip(self.outcome(index))
                .zip(origin)
                .for_each(|((to, a), b)| *to = a - b);
            add_scaled(&mut mean, share, &offset);
            for (column, sums) in squares
                .as_mut_slice()
                .chunks_mut(width)
                .enumerate()
                .filter(|of| offset[of.0] != 0.0)
            {
                add_scaled(&mut sums[column..], share * offset[column], &offset[column..]);
            }
        }
        squares.map_with_location(|row, column, square| square - mean[row] * mean[column])
    }

    fn keep(&mut self, index: usize, prototype: Prototype) {
        if let Some(old) = self.prototypes.get(index) {
            self.sorted[old.action].iter_mut().for_each(|of| of.retain(|entry| entry.1 != index));
        }
        for (direction, sorted) in self.sorted[prototype.action].iter_mut().enumerate() {
            let key = prototype.numbers[direction * self.tiling.axes()];
            sorted.insert(sorted.partition_point(|entry| entry.0 < key), (key, index));
        }
        match self.prototypes.get_mut(index) {
            Some(old) => *old = prototype,
            None => self.prototypes.push(prototype),
        }
    }

    /// Moves the weight of each prototype in `near` towards `agreement` with the step.
    fn reweight(&mut self, direction: usize, agreement: impl Fn(&Self, usize) -> f64) {
        for (&index, &similarity) in self.near.0.iter().zip(&self.near.1) {
            let target = agreement(self, index);
            let (weight, total) = &mut self.prototypes[index].weights[direction];
            *total += similarity;
            let rate = if self.weighting == Weighting::ClosedForm {
                similarity / *total
            } else {
                similarity
            };
            *weight += rate * (target - *weight);
        }
    }
}

/// Adds a draw from N(0, `covariance`) to `values`. It may be singular, and only its lower triangle is read.
fn add_noise(values: &mut [f64], mut covariance: Mat, rng: &mut Rng) {
    for pivot in 0..values.len() {
        let variance = covariance[(pivot, pivot)];
        if variance > 1e-14 {
            let draw = normal(rng) / variance.sqrt();
            for row in pivot..values.len() {
                let shared = covariance[(row, pivot)];
                values[row] += shared * draw;
                (pivot + 1..=row).for_each(|to| {
                    covariance[(row, to)] -= shared * covariance[(to, pivot)] / variance
                });
            }
        }
    }
}

impl StepModel for Rem {
    fn update(&mut self, from: &Point, action: usize, outcome: &Outcome, _: &mut Rng) {
        let (state, next) = (from.place(), outcome.next.place());
        let numbers = [state, next, &[outcome.reward, outcome.discount]].concat();
        let mut observed = numbers[state.len()..].to_vec();
        if self.relative {
            add_scaled(&mut observed[..state.len()], -1.0, state);
        }
        if let Some(index) = self.selection.offer([&numbers[..], &[action as f64]].concat().into())
        {
            let change = self.relative.then(|| observed.clone());
            self.keep(index, Prototype { numbers, change, action, weights: [(1.0, 0.0); 2] });
        }
        if self.find_mixture(state, action, FORWARD).is_some() {
            self.covariances = (self.covariances.0 + 1.0, self.covariance() + &self.covariances.1);
        }
        let (count, sum) = &self.covariances;
        let mut typical =
            sum / count.max(1.0) + Mat::identity(observed.len(), observed.len()) * RIDGE;
        typical.fill_upper_triangle_with_lower_triangle();
        let precision = inverse(&typical);
        self.find_near(state, action, FORWARD);
        self.reweight(FORWARD, |model, index| {
            let offset: Vec<f64> =
                observed.iter().zip(model.outcome(index)).map(|(a, b)| a - b).collect();
            let columns = precision.as_slice().chunks(offset.len());
            (-columns.zip(&offset).map(|(column, along)| along * dot(column, &offset)).sum::<f64>())
                .exp()
        });
        self.find_near(next, action, REVERSE);
        self.reweight(REVERSE, |model, index| {
            (-model.distance(state, model.place(index, FORWARD))).exp()
        });
    }

    fn successor(&mut self, from: &Point, action: usize, rng: &mut Rng) -> Option<Outcome> {
        self.find_mixture(from.place(), action, FORWARD)?;
        let mut numbers = self.outcome(self.near.0[draw(&self.near.1, rng)]).to_vec();
        add_noise(&mut numbers, self.covariance(), rng);
        let (discount, reward) = (numbers.pop()?.clamp(0.0, self.discount), numbers.pop()?);
        if self.relative {
            add_scaled(&mut numbers, 1.0, from.place());
        }
        Some(Outcome { next: self.tiling.point_at(numbers), reward, discount })
    }

    fn predecessor(&mut self, next: &Point, action: usize, rng: &mut Rng) -> Option<Point> {
        self.find_mixture(next.place(), action, REVERSE)?;
        let centre = self.place(self.near.0[draw(&self.near.1, rng)], FORWARD).iter();
        Some(
            self.tiling.point_at(
                centre.map(|along| along + self.bandwidth.sqrt() * normal(rng)).collect(),
            ),
        )
    }
}

#[cfg(test)]
mod tests {
    use halflight_envs::{EnvSpec, Space, rng};
    use rand::RngExt;

    use super::*;
    use crate::dyna::TileValues;

    fn model(prototypes: usize, weighting: Weighting) -> Rem {
        let config = DynaConfig { prototypes, weighting, ..DynaConfig::default() };
        let spec = EnvSpec::new(Space::vector(&[0.0], &[1.0]), Space::Discrete(1));
        Rem::new(&config, &TileValues::new(&config, &spec).unwrap().tiling, 1)
    }

    fn teach(model: &mut Rem, from: f64, next: f64) {
        let [from, next] = [from, next].map(|along| model.tiling.point_at(vec![along]));
        model.update(&from, 0, &Outcome { next, reward: 1.0, discount: 0.99 }, &mut rng::seeded(0));
    }

    #[test]
    fn weights_give_the_probabilities_of_two_outcomes() {
        for (weighting, direction) in [Weighting::ClosedForm, Weighting::Incremental]
            .into_iter()
            .flat_map(|of| [(of, FORWARD), (of, REVERSE)])
        {
            let (mut model, rng, mut shares) =
                (model(2, weighting), &mut rng::seeded(1), Vec::new());
            for step in 0..20_000 {
                let other = if step == 0 || step > 1 && rng.random_bool(0.8) { 0.1 } else { 0.9 };
                let [from, next] = if direction == FORWARD { [0.5, other] } else { [other, 0.5] };
                teach(&mut model, from, next);
                model.find_mixture(&[0.5], 0, direction).unwrap();
                let likely =
                    model.near.0.iter().position(|&i| model.place(i, 1 - direction) == [0.1]);
                shares.push(model.near.1[likely.unwrap()]);
            }
            let found = match weighting {
                Weighting::ClosedForm => shares[shares.len() - 1],
                Weighting::Incremental => shares.iter().sum::<f64>() / shares.len() as f64,
            };
            assert!((found - 0.8).abs() < 0.02, "{weighting:?} in direction {direction}: {found}");
        }
    }

    #[test]
    fn a_single_outcome_is_sampled_exactly() {
        let mut model = model(10, Weighting::Incremental);
        (0..30).for_each(|_| teach(&mut model, 0.3, 0.7));
        let outcome =
            model.successor(&model.tiling.point_at(vec![0.31]), 0, &mut rng::seeded(0)).unwrap();
        assert_eq!(
            (outcome.next.place(), outcome.reward, outcome.discount),
            (&[0.7][..], 1.0, 0.99)
        );
    }

    #[test]
    fn a_relative_model_carries_a_move_over_to_a_nearby_state() {
        let mut model = Rem { relative: true, ..model(10, Weighting::Incremental) };
        (0..30).for_each(|_| teach(&mut model, 0.3, 0.7));
        let outcome =
            model.successor(&model.tiling.point_at(vec![0.31]), 0, &mut rng::seeded(0)).unwrap();
        assert!((outcome.next.place()[0] - 0.71).abs() < 1e-12);
    }

    #[test]
    fn noise_has_a_singular_covariance() {
        let (covariance, rng) =
            (Mat::from_row_slice(3, 3, &[4., 0., 2., 0., 0., 0., 2., 0., 2.]), &mut rng::seeded(0));
        let draws = Mat::from_iterator(
            3,
            20_000,
            (0..20_000).flat_map(|_| {
                let mut values = [0.0; 3];
                add_noise(&mut values, covariance.clone(), rng);
                values
            }),
        );
        assert!((&draws * draws.transpose() / 20_000.0 - covariance).amax() < 0.1);
    }

    #[test]
    fn a_long_stay_in_one_corner_erases_no_region() {
        let (mut model, rng) = (model(200, Weighting::Incremental), &mut rng::seeded(0));
        for step in 0..12_000 {
            let from = rng.random_range(0.0..if step < 2000 { 0.9 } else { 0.05 });
            teach(&mut model, from, from + 0.1);
        }
        for from in (2..18).map(|index| f64::from(index) / 20.0) {
            let outcome = model.successor(&model.tiling.point_at(vec![from]), 0, rng);
            assert!(
                (outcome.expect("a forgotten place").next.place()[0] - from - 0.1).abs() < 0.04
            );
        }
    }
}
