//! A model as a table for people.

use std::fmt;

use super::{Emission, ModelFile};

/// A categorical column with more labels shows only each state's likeliest.
const MOST_LABELS: usize = 8;

/// A value with about four significant digits.
fn number(value: f64) -> String {
    match value.abs() {
        0.0 => "0".into(),
        size @ 1e-3..1e9 => format!("{value:.*}", (3.0 - size.log10().floor()).max(0.0) as usize),
        _ => format!("{value:.3e}"),
    }
}

impl ModelFile {
    /// A heading and a cell for each state, for each column of the model.
    fn emission_columns(&self) -> Vec<Vec<String>> {
        let (mut table, mut columns) = (Vec::new(), self.columns().iter());
        for emission in self.model().emissions() {
            for (index, column) in columns.by_ref().take(emission.family().columns()).enumerate() {
                let cell = |state: usize| match emission {
                    Emission::Gaussian { means, covariances } => {
                        let sigma = covariances[state][index][index].sqrt();
                        format!("{} ± {}", number(means[state][index]), number(sigma))
                    }
                    Emission::Poisson { rates } => format!("rate {}", number(rates[state])),
                    Emission::Reward { means, sigma } => {
                        let means: Vec<_> = means.iter().map(|row| number(row[state])).collect();
                        format!("{} ± {}", means.join(", "), number(*sigma))
                    }
                    Emission::Categorical { probabilities } => {
                        let mut shares: Vec<_> =
                            column.labels.iter().zip(&probabilities[state]).collect();
                        if shares.len() > MOST_LABELS {
                            shares.sort_by(|left, right| right.1.total_cmp(left.1));
                        }
                        let shown = shares.iter().take(MOST_LABELS);
                        let shown =
                            shown.map(|(label, p)| format!("{} {p:.3}", label.escape_debug()));
                        shown.collect::<Vec<_>>().join(", ")
                    }
                };
                let heading = column.name.escape_debug().to_string();
                table.push(
                    [heading].into_iter().chain((0..self.model().states()).map(cell)).collect(),
                );
            }
        }
        table
    }
}

/// A row for each state, with its emissions and its transitions.
impl fmt::Display for ModelFile {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (model, states) = (self.model(), self.model().states());
        let numbers = (0..states).map(|state| state.to_string());
        let mut table = vec![["state".to_owned()].into_iter().chain(numbers).collect::<Vec<_>>()];
        table.extend(self.emission_columns());
        for (matrix, to) in
            model.transitions.iter().flat_map(|m| (0..states).map(move |to| (m, to)))
        {
            let cells = matrix.iter().map(|row| format!("{:.4}", row[to]));
            table.push([format!("to {to}")].into_iter().chain(cells).collect());
        }
        let width = |cells: &Vec<String>| cells.iter().map(|cell| cell.chars().count()).max();
        let widths: Vec<usize> =
            table.iter().filter_map(width).map(|width| width.min(200)).collect();
        let line = |row: usize| {
            let cells =
                table.iter().zip(&widths).map(|(cells, &width)| format!("{:width$}", cells[row]));
            cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
        };
        f.write_str(&(0..=states).map(line).collect::<Vec<_>>().join("\n"))
    }
}
