//! Moving values between slices and burn tensors.

use burn::tensor::{Device, Int, Tensor, TensorData};

/// `[rows, width]`.
pub(crate) type Matrix = Tensor<2>;

/// A constant matrix with `width` columns.
pub(crate) fn matrix(values: Vec<f32>, width: usize, device: &Device) -> Matrix {
    let rows = values.len() / width;
    Tensor::from_data(TensorData::new(values, [rows, width]), &device.clone().without_autodiff())
}

/// A constant matrix with one column.
pub(crate) fn column(values: impl IntoIterator<Item = f32>, device: &Device) -> Matrix {
    matrix(values.into_iter().collect(), 1, device)
}

/// The elements, row by row.
pub(crate) fn values<const D: usize>(tensor: &Tensor<D>) -> Vec<f32> {
    let data = tensor.clone().without_autodiff().into_data();
    data.as_slice().expect("every tensor holds f32").to_vec()
}

/// The value of a one-element tensor.
pub(crate) fn scalar(tensor: &Tensor<1>) -> f64 {
    values(tensor)[0].into()
}

/// The given rows, in the given order.
pub(crate) fn select_rows(of: Matrix, rows: &[usize]) -> Matrix {
    let data = TensorData::new(rows.iter().map(|&row| row as i32).collect(), [rows.len()]);
    let indices = Tensor::<1, Int>::from_data(data, &of.device().without_autodiff());
    of.select(0, indices)
}

/// The sum of each row's entries weighted by `one_hots`, as a column.
pub(crate) fn pick_columns(of: Matrix, one_hots: &[f32]) -> Matrix {
    let one_hots = matrix(one_hots.to_vec(), of.dims()[1], &of.device());
    (of * one_hots).sum_dim(1)
}

/// `Σ weight · entry` over the rows of a column.
pub(crate) fn weighted_sum(of: Matrix, weights: &[f32]) -> Tensor<1> {
    let weights = column(weights.iter().copied(), &of.device());
    (of * weights).sum()
}
