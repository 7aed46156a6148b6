//! Between nalgebra, which does the linear algebra, and the lists of rows that users and files hold.

use nalgebra::{DMatrix, Dyn, linalg::Cholesky};

use crate::Matrix;

/// Rows of equal length, or of a lower triangle, whose missing entries are zero.
pub(crate) fn from_rows(rows: &[Vec<f64>]) -> DMatrix<f64> {
    let columns = rows.last().map_or(0, Vec::len);
    DMatrix::from_fn(rows.len(), columns, |i, j| rows[i].get(j).copied().unwrap_or(0.0))
}

pub(crate) fn to_rows(matrix: &DMatrix<f64>) -> Matrix {
    matrix.row_iter().map(|row| row.iter().copied().collect()).collect()
}

pub(crate) fn transpose(rows: &[Vec<f64>]) -> Matrix {
    to_rows(&from_rows(rows).transpose())
}

/// The factorisation of `matrix`, if it is finite and positive definite.
pub(crate) fn cholesky(matrix: DMatrix<f64>) -> Option<Cholesky<f64, Dyn>> {
    matrix.cholesky().filter(|factor| factor.l_dirty().diagonal().iter().all(|x| x.is_finite()))
}

/// A Cholesky factor in which each variable's variance, given those before it, is at least its
/// floor. nalgebra's own can only replace a variance that is not positive.
pub(crate) fn cholesky_with_floor(mut matrix: DMatrix<f64>, floors: &[f64]) -> DMatrix<f64> {
    matrix.fill_upper_triangle(0.0, 1);
    for (j, &floor) in floors[..matrix.ncols()].iter().enumerate() {
        let (done, mut column) = matrix.columns_range_pair_mut(..j, j);
        let mut column = column.rows_range_mut(j..);
        column.gemv(-1.0, &done.rows_range(j..), &done.row(j).transpose(), 1.0);
        let pivot = column[0].max(floor).sqrt();
        column /= pivot;
        column[0] = pivot;
    }
    matrix
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_floor_raises_only_the_variances_below_it() {
        let matrix = from_rows(&[vec![4.0], vec![2.0, 1.0], vec![2.0, 1.0, 10.0]]);
        assert!(cholesky(matrix.clone()).is_none());
        let lower = cholesky_with_floor(matrix, &[0.25; 3]);
        assert_eq!(to_rows(&lower), [[2.0, 0.0, 0.0], [1.0, 0.5, 0.0], [1.0, 0.0, 3.0]]);
    }
}
