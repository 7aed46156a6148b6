//! The scalars that an agent reports.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Scalars by name. The training loop logs the mean of each since its last line.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Metrics {
    totals: BTreeMap<String, (f64, u64)>,
}

impl Metrics {
    /// Adds one value of `name`, which is written like `loss/q`.
    pub fn record(&mut self, name: &str, value: f64) {
        match self.totals.get_mut(name) {
            Some((sum, count)) => (*sum, *count) = (*sum + value, *count + 1),
            None => _ = self.totals.insert(name.into(), (value, 1)),
        }
    }

    /// The means, after which the metrics are empty.
    pub(crate) fn take(&mut self) -> Vec<(String, f64)> {
        let totals = std::mem::take(&mut self.totals).into_iter();
        totals.map(|(name, (sum, count))| (name, sum / count as f64)).collect()
    }
}
