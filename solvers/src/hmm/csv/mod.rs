//! Sequences from a user's CSV file, and results back into one.

mod columns;
mod groups;
mod heading;
mod order;
mod results;
mod role;
mod sums;
mod trend;

use std::collections::HashMap;

use halflight_envs::{Error, Result, did_you_mean};
use serde::{Deserialize, Serialize};

use super::{Column, Family, ModelFile, Sequence, emission::by_column};
use crate::{
    dense::require,
    table::{Table, appearance, quoted},
};
use columns::Choice;
use groups::Groups;
pub use order::{RowOrder, Timeline};
pub use results::{Decoded, DecodedRow, Decoder};

/// The law to fit to the chosen columns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum EmissionKind {
    /// Reals, with a full covariance.
    Gaussian,
    /// Reals that are independent given the state.
    Diagonal,
    /// Labels, as text.
    Categorical,
    /// Counts.
    Poisson,
}

/// Which parts of a table are the observations.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
#[non_exhaustive]
pub struct SeriesOptions {
    /// The observed columns, by name or by number from 1. By default, all but clocks, totals and constants.
    pub columns: Vec<String>,
    /// The column that says which sequence a row belongs to. By default there is one sequence.
    pub sequence: Option<String>,
    /// The law of the columns. By default Gaussian for numbers and categorical for text.
    pub emission: Option<EmissionKind>,
    /// The columns to sort the rows by, the largest unit first. By default they are worked out.
    pub time: Vec<String>,
    /// Takes the rows as in the file, or reversed, whatever its dates say.
    pub row_order: Option<RowOrder>,
}

/// The sequences in a table, each in the order of time.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Series {
    /// The sequences, in order of their first rows.
    pub sequences: Vec<Sequence>,
    /// The name of the sequence column, if there is one, and the id of each sequence.
    pub ids: Option<(String, Vec<String>)>,
    /// The shapes of the emissions, for [`fit`](super::fit).
    pub families: Vec<Family>,
    /// The columns, for [`ModelFile::new`].
    pub columns: Vec<Column>,
    /// The order in which the rows were taken.
    pub timeline: Timeline,
    /// What was assumed or left out, for the user to see.
    pub notes: Vec<String>,
}

impl Series {
    /// The sequences to fit a model to.
    pub fn new(table: &Table, options: &SeriesOptions) -> Result<Self> {
        let turned = table.row_as_column().filter(|_| options.columns.is_empty());
        let table = turned.as_ref().unwrap_or(table);
        let mut notes = table.notes().to_vec();
        let mut groups = Groups::new(table, options.sequence.as_deref(), &mut notes)?;
        let given = columns::named(table, &options.columns, &groups)?;
        let Choice { observed: mut chosen, clocks } =
            columns::choose(table, options, &groups, given, None, &mut notes)?;
        let timeline = order::arrange(table, options, &clocks, &mut groups, &mut notes)?;
        let kind = |column: usize| options.emission.unwrap_or_else(|| columns::kind(table, column));
        // The columns of one Gaussian must be neighbours.
        chosen.sort_by_cached_key(|&column| kind(column) != EmissionKind::Gaussian);
        let (mut families, mut columns) = (Vec::new(), Vec::new());
        for &column in &chosen {
            let name = table.names()[column].clone();
            if table.cells(column).next().is_none() {
                return Err(table.error(0, column, "every value of this column is missing"));
            }
            let mut labels = Vec::new();
            match (kind(column), families.last_mut()) {
                (EmissionKind::Gaussian, Some(Family::Gaussian { columns })) => *columns += 1,
                (EmissionKind::Gaussian | EmissionKind::Diagonal, _) => {
                    families.push(Family::Gaussian { columns: 1 });
                }
                (EmissionKind::Poisson, _) => families.push(Family::Poisson),
                (EmissionKind::Categorical, _) => {
                    labels = columns::labels(table, column);
                    families.push(Family::Categorical { symbols: labels.len() });
                }
            }
            columns.push(Column { name, labels });
        }
        families.iter().try_for_each(|f| f.validate()).map_err(|error| error.at(table.file()))?;
        Self::gather(table, groups, &chosen, families, columns, timeline, notes)
    }

    /// The sequences to apply a model to. Its columns are found by name, unless `options` lists
    /// others or either side has no names.
    pub fn for_model(table: &Table, file: &ModelFile, options: &SeriesOptions) -> Result<Self> {
        require(options.emission.is_none(), "emission", "left unset, since the model fixes it")?;
        results::refuse_actions(file.model())?;
        let needed = file.columns().len();
        let turned = table.row_as_column().filter(|_| needed == 1 && options.columns.is_empty());
        let table = turned.as_ref().unwrap_or(table);
        let mut notes = table.notes().to_vec();
        let mut groups = Groups::new(table, options.sequence.as_deref(), &mut notes)?;
        let nameless = file.columns().iter().all(|column| column.name.starts_with("column "));
        let given = if options.columns.is_empty() && table.has_header() && !nameless {
            file.columns().iter().map(|column| table.column(&column.name)).collect::<Result<_>>()?
        } else {
            columns::named(table, &options.columns, &groups)?
        };
        let Choice { observed: chosen, clocks } =
            columns::choose(table, options, &groups, given, Some(needed), &mut notes)?;
        if chosen.len() != needed {
            let (found, option) = (chosen.len(), table.option("columns"));
            let cause = format!("{found} columns, but the model has {needed}; set {option}");
            return Err(Error::input(cause).at(table.file()));
        }
        let timeline = order::arrange(table, options, &clocks, &mut groups, &mut notes)?;
        let (families, columns) = (file.model().families(), file.columns().to_vec());
        Self::gather(table, groups, &chosen, families, columns, timeline, notes)
    }

    fn gather(
        table: &Table,
        groups: Groups,
        chosen: &[usize],
        families: Vec<Family>,
        columns: Vec<Column>,
        timeline: Timeline,
        mut notes: Vec<String>,
    ) -> Result<Self> {
        let parts = chosen.iter().zip(by_column(&families)).zip(&columns);
        let values = parts.map(|((&index, family), column)| {
            read(table, index, family, &column.labels, &mut notes)
        });
        let values = values.collect::<Result<Vec<_>>>()?;
        let sequence = |rows: &Vec<usize>| {
            let steps = rows.iter().flat_map(|&row| values.iter().map(move |column| column[row]));
            let lines = rows.iter().map(|&row| table.line(row)).collect();
            Ok(Sequence::new(chosen.len(), steps.collect())?.read_from(table.file(), lines))
        };
        let sequences = groups.rows.iter().map(sequence).collect::<Result<_>>()?;
        let ids = groups.column.map(|column| (table.names()[column].clone(), groups.ids));
        Ok(Self { sequences, ids, families, columns, timeline, notes })
    }
}

/// One column as the values of a [`Sequence`].
fn read(
    table: &Table,
    column: usize,
    family: Family,
    labels: &[String],
    notes: &mut Vec<String>,
) -> Result<Vec<f64>> {
    notes.extend(table.describe_gaps(column));
    if labels.is_empty() {
        let numbers = table.numbers_with_notes(column, notes)?;
        for (row, &number) in numbers.iter().enumerate() {
            family.check_value(number).map_err(|cause| table.error(row, column, cause))?;
        }
        return Ok(numbers);
    }
    table.labels(column, notes);
    let symbols: HashMap<&str, usize> = labels.iter().map(String::as_str).zip(0..).collect();
    let alike: HashMap<String, usize> =
        labels.iter().map(|label| appearance(label)).zip(0..).collect();
    let mut values = vec![f64::NAN; table.rows()];
    for (row, cell) in table.cells(column) {
        let unknown = || {
            let (cell, hint) = (quoted(cell), did_you_mean(cell, labels));
            table.error(row, column, format!("{cell} is not one of the model's labels{hint}"))
        };
        values[row] =
            *symbols.get(cell).or_else(|| alike.get(&appearance(cell))).ok_or_else(unknown)? as f64;
    }
    Ok(values)
}
