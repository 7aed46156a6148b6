//! The value of a Markov chain with rewards, at a cost that does not grow with the discount.

use nalgebra::{DMatrix, DVector};

use crate::planning::budget::{Budget, Limited};

/// The directions that GMRES keeps before it starts again.
const DIRECTIONS: usize = 24;
/// Each start doubles the sweeps that one direction stands for.
const STARTS: u32 = 5;

/// Rows of `reward + Σ weight · value[column]`, whose weights sum to at most the discount.
#[derive(Default)]
pub struct Rows {
    rewards: Vec<f64>,
    ends: Vec<usize>,
    entries: Vec<(u32, f64)>,
}

impl Rows {
    /// Adds to the row that is being written.
    pub fn add(&mut self, column: usize, weight: f64) {
        self.entries.push((column as u32, weight));
    }

    pub fn end_row(&mut self, reward: f64) {
        self.rewards.push(reward);
        self.ends.push(self.entries.len());
    }

    /// With room to grow, and for the vectors of [`evaluate`](Self::evaluate).
    pub fn bytes(&self) -> usize {
        2 * size_of_val(&self.entries[..]) + 8 * (DIRECTIONS + 12) * self.ends.len()
    }

    #[inline]
    fn row(&self, row: usize) -> &[(u32, f64)] {
        &self.entries[row.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[row]]
    }

    #[inline]
    fn future(&self, row: usize, values: &[f64]) -> f64 {
        self.row(row).iter().map(|&(column, weight)| weight * values[column as usize]).sum()
    }

    #[inline]
    pub fn value(&self, row: usize, values: &[f64]) -> f64 {
        self.rewards[row] + self.future(row, values)
    }

    /// Moves `values` toward those of the chain whose state `i` has the row `chosen[i]`, until no
    /// residual is above `tolerance` or that proves too hard. Returns the least residual.
    ///
    /// Sweeps alone remove what mixes fast, and leave a few directions that shrink only by the
    /// discount: one for each closed class or period. GMRES, on several sweeps at a time, removes those.
    pub fn evaluate(
        &self,
        chosen: &[usize],
        values: &mut [f64],
        tolerance: f64,
        budget: &mut Budget,
    ) -> Limited<f64> {
        let work: usize = chosen.iter().map(|&row| 3 + self.row(row).len()).sum();
        let mut start = 0;
        loop {
            let residuals =
                chosen.iter().zip(&*values).map(|(&row, own)| self.value(row, values) - own);
            let residuals = DVector::from_iterator(values.len(), residuals);
            let scale = values.iter().fold(0.0, |scale: f64, value| scale.max(value.abs()));
            let tolerance = tolerance.max(1e-14 * scale);
            if residuals.amax() <= tolerance || start == STARTS {
                return Ok(residuals.min());
            }
            // `Σ_{j < sweeps} Pʲ vector`, and `(1 - P)` times that.
            let mut sweep = |vector: &DVector<f64>| {
                let (mut sum, mut power) = (DVector::zeros(vector.len()), vector.clone());
                for _ in 0..4 << start {
                    sum += &power;
                    let next = chosen.iter().map(|&row| self.future(row, power.as_slice()));
                    power = DVector::from_iterator(vector.len(), next);
                    budget.spend(work + DIRECTIONS * vector.len() / 4)?;
                }
                Ok([sum, vector - power])
            };
            let image = |vector: &DVector<f64>| sweep(vector).map(|[_, image]| image);
            let solution = gmres(&residuals, tolerance, image)?;
            let [step, _] = sweep(&solution)?;
            if step.iter().all(|change| change.is_finite()) {
                values.iter_mut().zip(&step).for_each(|(value, change)| *value += change);
            }
            start += 1;
        }
    }
}

/// The `x` among the first Krylov directions whose `image` is nearest to `target`.
fn gmres(
    target: &DVector<f64>,
    tolerance: f64,
    mut image: impl FnMut(&DVector<f64>) -> Limited<DVector<f64>>,
) -> Limited<DVector<f64>> {
    let mut basis = vec![target.normalize()];
    // Arnoldi's Hessenberg matrix, kept triangular by Givens rotations, and the rotated target.
    let mut triangle = DMatrix::zeros(DIRECTIONS, DIRECTIONS);
    let (mut rotations, mut rotated) = (Vec::<(f64, f64)>::new(), vec![target.norm()]);
    for j in 0..DIRECTIONS {
        let mut next = image(&basis[j])?;
        for (i, earlier) in basis.iter().enumerate() {
            triangle[(i, j)] = earlier.dot(&next);
            next.axpy(-triangle[(i, j)], earlier, 1.0);
        }
        for (i, (cos, sin)) in rotations.iter().enumerate() {
            let (above, below) = (triangle[(i, j)], triangle[(i + 1, j)]);
            (triangle[(i, j)], triangle[(i + 1, j)]) =
                (cos * above + sin * below, cos * below - sin * above);
        }
        let (own, length) = (triangle[(j, j)], next.norm());
        triangle[(j, j)] = (own * own + length * length).sqrt();
        let (cos, sin) = (own / triangle[(j, j)], length / triangle[(j, j)]);
        rotations.push((cos, sin));
        rotated.push(-sin * rotated[j]);
        rotated[j] *= cos;
        if rotated[j + 1].abs() <= 0.5 * tolerance || length <= 1e-14 {
            break;
        }
        basis.push(next / length);
    }
    let size = rotations.len();
    let mut weights = DVector::from_column_slice(&rotated[..size]);
    triangle.view((0, 0), (size, size)).solve_upper_triangular_mut(&mut weights);
    let zero = DVector::zeros(target.len());
    Ok(basis.iter().zip(&weights).fold(zero, |sum, (direction, &weight)| sum + direction * weight))
}
