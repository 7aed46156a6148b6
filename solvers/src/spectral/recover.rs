//! From a PSR to states, by joint diagonalisation (Algorithm 1).

use halflight_envs::{Error, Result, rng::Rng};
use nalgebra::{DMatrix, DVector};

use super::{Operators, SpectralConfig};
use crate::dense::normal;

/// Random mixtures that are diagonalised, of which the best is kept.
const DRAWS: usize = 10;
/// Eigenvalues this close are one, whose eigenvectors are found together.
const SAME_EIGENVALUE: f64 = 1e-7;

/// The model in the basis of its states, and the groups of states that cannot be told apart.
pub(super) fn recover(
    psr: &Operators,
    config: &SpectralConfig,
    rng: &mut Rng,
) -> Result<(Operators, Vec<Vec<usize>>)> {
    let least = |action| psr.transition(action).singular_values().min();
    // M[a,o] M[a]⁻¹, whose eigenvalues are the chances of o in each state: `[action][symbol]`.
    let sights: Vec<Vec<_>> = (0..psr.actions())
        .filter(|&action| least(action) > config.full_rank_threshold)
        .filter_map(|action| {
            let inverse = psr.transition(action).try_inverse()?;
            Some(psr.steps[action].iter().map(|step| step * &inverse).collect())
        })
        .collect();
    if sights.is_empty() {
        let best = (0..psr.actions()).map(least).fold(0.0, f64::max);
        return Err(Error::input(format!(
            "`full_rank_threshold`: no action has full rank in {} states (the best has a least \
             singular value of {best:.2e}), so they cannot be recovered; set `model = \"psr\"` to \
             plan without states, or lower this, or raise `rank_threshold`",
            psr.states()
        )));
    }
    let failed = || Error::input("too little data: the states do not separate; take more steps");
    let best = (0..DRAWS).filter_map(|_| Basis::draw(&sights, rng));
    let basis =
        best.min_by(|left, right| left.residual.total_cmp(&right.residual)).ok_or_else(failed)?;
    let groups = basis.groups(config.group_distance);
    // W = E R diag(Rᵀ E⁻¹ m∞). Each group's R spreads its part of E⁻¹ m∞ evenly, so W is invertible.
    let (end, mut rotation) =
        (&basis.inverse * &psr.end, DMatrix::zeros(psr.states(), psr.states()));
    for group in &groups {
        let part = end.select_rows(group);
        let even = DVector::repeat(group.len(), part.norm() / (group.len() as f64).sqrt());
        let mirror =
            (part - even).try_normalize(1e-12).unwrap_or_else(|| DVector::zeros(group.len()));
        for (i, j) in (0..group.len()).flat_map(|i| (0..group.len()).map(move |j| (i, j))) {
            rotation[(group[i], group[j])] = f64::from(i == j) - 2.0 * mirror[i] * mirror[j];
        }
    }
    let scales = DMatrix::from_diagonal(&rotation.tr_mul(&end));
    let model = psr.in_basis(&(basis.vectors * rotation * scales)).filter(Operators::is_sound);
    Ok((model.ok_or_else(failed)?, groups))
}

/// Common eigenvectors, as far as noise allows.
struct Basis {
    vectors: DMatrix<f64>,
    inverse: DMatrix<f64>,
    /// For each vector, the first one of its eigenvalue or of its complex pair.
    leaders: Vec<usize>,
    /// `[action][symbol][state]`.
    chances: Vec<Vec<DVector<f64>>>,
    /// The squared size of what is left off the diagonals.
    residual: f64,
}

impl Basis {
    fn draw(sights: &[Vec<DMatrix<f64>>], rng: &mut Rng) -> Option<Self> {
        let mixture: DMatrix<f64> = sights.iter().flatten().map(|sight| sight * normal(rng)).sum();
        let (vectors, leaders) = eigenvectors(&mixture.normalize())?;
        let (inverse, mut residual) = (vectors.clone().try_inverse()?, 0.0);
        let mut diagonal = |sight: &DMatrix<f64>| {
            let changed = &inverse * sight * &vectors;
            residual += changed.norm_squared() - changed.diagonal().norm_squared();
            changed.diagonal()
        };
        let chances = sights.iter().map(|row| row.iter().map(&mut diagonal).collect()).collect();
        residual.is_finite().then_some(Self { vectors, inverse, leaders, chances, residual })
    }

    /// States joined by a chain of steps of at most `distance`.
    fn groups(&self, distance: f64) -> Vec<Vec<usize>> {
        let are_close = |s: usize, t: usize| {
            let apart =
                |laws: &Vec<DVector<f64>>| laws.iter().map(|p| (p[s] - p[t]).abs()).sum::<f64>();
            self.leaders[s] == self.leaders[t]
                || self.chances.iter().all(|laws| apart(laws) <= distance)
        };
        let mut groups: Vec<Vec<usize>> = Vec::new();
        for state in 0..self.leaders.len() {
            let near =
                groups.extract_if(.., |group| group.iter().any(|&other| are_close(state, other)));
            let mut joined: Vec<_> = near.flatten().chain([state]).collect();
            joined.sort();
            groups.push(joined);
        }
        groups.sort();
        groups
    }
}

/// A real basis of each eigenspace, and of the plane of each complex pair.
fn eigenvectors(matrix: &DMatrix<f64>) -> Option<(DMatrix<f64>, Vec<usize>)> {
    let (size, mut vectors, mut leaders) = (matrix.nrows(), Vec::new(), Vec::new());
    let schur = matrix.clone().try_schur(f64::EPSILON, 10_000)?;
    let mut values: Vec<_> =
        schur.complex_eigenvalues().iter().map(|z| (z.re, z.im.abs())).collect();
    while let Some(&(real, imaginary)) = values.first() {
        let is_same = |z: &mut (f64, f64)| (z.0 - real).hypot(z.1 - imaginary) < SAME_EIGENVALUE;
        let count = Some(values.extract_if(.., is_same).count()).filter(|&count| count > 0)?;
        let mut singular = matrix - DMatrix::identity(size, size) * real;
        if imaginary >= SAME_EIGENVALUE {
            singular = &singular * &singular + DMatrix::identity(size, size) * imaginary.powi(2);
        }
        let directions = singular.try_svd(false, true, 5.0 * f64::EPSILON, 10_000)?.v_t?;
        leaders.extend(vec![vectors.len(); count]);
        vectors.extend((size - count..size).map(|row| directions.row(row).transpose()));
    }
    Some((DMatrix::from_columns(&vectors), leaders))
}
