//! The scalars and pictures that an agent reports.

use std::collections::BTreeMap;

use burn::tensor::Tensor;
use halflight_envs::Picture;
use serde::{Deserialize, Serialize};

use crate::device::{is_cpu, read, read_together};

/// The tensors that may wait on a device before they are read.
const MOST_WAITING: usize = 256;

/// Scalars by name. The training loop logs the mean of each since its last line.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Metrics {
    totals: BTreeMap<String, (f64, u64)>,
    pictures: BTreeMap<String, Picture>,
    /// Values that are still on a device, with their names. A read would wait for its work to end.
    #[serde(skip)]
    waiting: Vec<(Vec<String>, Tensor<1>)>,
}

impl Metrics {
    /// Adds one value of `name`, which is written like `loss/q`.
    pub fn record(&mut self, name: &str, value: f64) {
        match self.totals.get_mut(name) {
            Some((sum, count)) => (*sum, *count) = (*sum + value, *count + 1),
            None => _ = self.totals.insert(name.into(), (value, 1)),
        }
    }

    /// The same for a tensor of one element, such as a loss.
    pub fn record_tensor(&mut self, name: &str, value: &Tensor<1>) {
        self.record_each(&[name], value);
    }

    /// Adds the elements of `values` under the `names` in turn.
    pub(crate) fn record_each(&mut self, names: &[&str], values: &Tensor<1>) {
        if is_cpu(&values.device()) {
            return self.record_in_turn(names, read(values));
        }
        let names = names.iter().map(|&name| name.into()).collect();
        self.waiting.push((names, values.clone().without_autodiff()));
        if self.waiting.len() >= MOST_WAITING {
            self.settle();
        }
    }

    fn record_in_turn(&mut self, names: &[impl AsRef<str>], values: Vec<f32>) {
        for (name, value) in names.iter().cycle().zip(values) {
            self.record(name.as_ref(), value.into());
        }
    }

    /// Reads the values that are still on a device.
    pub(crate) fn settle(&mut self) {
        let (names, tensors): (Vec<_>, Vec<_>) =
            std::mem::take(&mut self.waiting).into_iter().unzip();
        for (names, values) in names.iter().zip(read_together(&tensors)) {
            self.record_in_turn(names, values);
        }
    }

    /// Records one update: its learning `rate`, and the joint norm of the gradients whose `norms`
    /// its optimisers returned.
    pub(crate) fn record_update(&mut self, rate: f64, norms: &[Tensor<1>]) {
        let name = "train/gradient_norm";
        self.record("train/learning_rate", rate);
        match norms {
            [norm] => self.record_tensor(name, norm),
            [first, ..] if !is_cpu(&first.device()) => {
                self.record_tensor(name, &Tensor::cat(norms.into(), 0).square().sum().sqrt());
            }
            _ => {
                let squares = norms.iter().flat_map(read).map(|norm| f64::from(norm).powi(2));
                self.record(name, squares.sum::<f64>().sqrt());
            }
        }
    }

    /// Records the mean of a column of action values.
    pub(crate) fn record_mean_q(&mut self, values: &Tensor<2>) {
        self.record_tensor("train/mean_q", &values.clone().without_autodiff().mean());
    }

    /// Shows `picture` in TensorBoard at the next line, unless a later one takes its `name`.
    pub fn show(&mut self, name: &str, picture: Picture) {
        self.pictures.insert(name.into(), picture);
    }

    /// How many values of a loss it holds.
    pub(crate) fn losses(&mut self) -> u64 {
        self.settle();
        self.totals.iter().filter(|(name, _)| name.starts_with("loss/")).map(|(_, of)| of.1).sum()
    }

    /// The pictures, which are then forgotten.
    pub(crate) fn take_pictures(&mut self) -> BTreeMap<String, Picture> {
        std::mem::take(&mut self.pictures)
    }

    /// The means, after which the scalars are empty.
    pub(crate) fn take(&mut self) -> Vec<(String, f64)> {
        self.settle();
        let totals = std::mem::take(&mut self.totals).into_iter();
        totals.map(|(name, (sum, count))| (name, sum / count as f64)).collect()
    }
}
