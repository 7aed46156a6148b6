//! The scalars and pictures that an agent reports.

use std::collections::BTreeMap;

use burn::tensor::Tensor;
use halflight_envs::Picture;
use serde::{Deserialize, Serialize};

/// Scalars by name. The training loop logs the mean of each since its last line.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Metrics {
    totals: BTreeMap<String, (f64, u64)>,
    pictures: BTreeMap<String, Picture>,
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
        let data = value.clone().without_autodiff().into_data();
        data.iter::<f32>().for_each(|value| self.record(name, value.into()));
    }

    /// Records one update: its learning `rate`, and the joint norm of the gradients whose `norms`
    /// its optimisers returned.
    pub(crate) fn record_update(&mut self, rate: f64, norms: &[Tensor<1>]) {
        let square = |norm: &Tensor<1>| norm.to_data().iter::<f64>().map(|of| of * of).sum::<f64>();
        self.record("train/learning_rate", rate);
        self.record("train/gradient_norm", norms.iter().map(square).sum::<f64>().sqrt());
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
    pub(crate) fn losses(&self) -> u64 {
        self.totals.iter().filter(|(name, _)| name.starts_with("loss/")).map(|(_, of)| of.1).sum()
    }

    /// The pictures, which are then forgotten.
    pub(crate) fn take_pictures(&mut self) -> BTreeMap<String, Picture> {
        std::mem::take(&mut self.pictures)
    }

    /// The means, after which the scalars are empty.
    pub(crate) fn take(&mut self) -> Vec<(String, f64)> {
        let totals = std::mem::take(&mut self.totals).into_iter();
        totals.map(|(name, (sum, count))| (name, sum / count as f64)).collect()
    }
}
