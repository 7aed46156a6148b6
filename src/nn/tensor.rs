//! Moving values between slices and burn tensors.

use burn::tensor::{Device, Int, Tensor, TensorData};

use crate::device;

/// A constant matrix with `width` columns.
pub fn matrix(values: Vec<f32>, width: usize, device: &Device) -> Tensor<2> {
    let rows = values.len() / width;
    let mut matrix = Tensor::from_data(TensorData::new(values, [rows, width]), &Device::flex());
    super::upload([&mut matrix], &[], device);
    matrix
}

/// A constant matrix with one column.
pub fn column(values: impl IntoIterator<Item = f32>, device: &Device) -> Tensor<2> {
    matrix(values.into_iter().collect(), 1, device)
}

/// The elements, row by row.
pub fn values<const D: usize>(tensor: &Tensor<D>) -> Vec<f32> {
    device::read(tensor)
}

/// The value of a one-element tensor.
pub(crate) fn scalar(tensor: &Tensor<1>) -> f64 {
    values(tensor)[0].into()
}

/// The given rows, in the given order.
pub fn select_rows(of: Tensor<2>, rows: &[usize]) -> Tensor<2> {
    let data = TensorData::new(rows.iter().map(|&row| row as i32).collect(), [rows.len()]);
    if !device::is_cpu(&of.device()) {
        device::count_upload();
    }
    let indices = Tensor::<1, Int>::from_data(data, &of.device().without_autodiff());
    of.select(0, indices)
}

/// Each row's entry at its row of `one_hots`, as a column: `Q(z, a)` from `Q(z, ·)`.
pub fn pick_columns(of: Tensor<2>, one_hots: Tensor<2>) -> Tensor<2> {
    super::ops::row_dots([of, one_hots])
}

/// A column of `rows` weights that sum to 1.
pub(crate) fn equal_weights(rows: usize, device: &Device) -> Tensor<2> {
    filled([rows, 1], 1.0 / rows as f32, device)
}

/// A constant matrix of one `value`, which is made on its device.
pub(crate) fn filled([rows, width]: [usize; 2], value: f32, device: &Device) -> Tensor<2> {
    match device::is_cpu(device) {
        true => matrix(vec![value; rows * width], width, device),
        false => Tensor::full([rows, width], value, &device.clone().without_autodiff()),
    }
}
