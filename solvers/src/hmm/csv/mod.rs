//! Sequences from a user's CSV file, and results back into one.

mod columns;
mod results;

use std::collections::HashMap;

use halflight_envs::{Error, Result, did_you_mean};
use serde::{Deserialize, Serialize};

use super::{Column, Family, ModelFile, Sequence, emission::by_column};
use crate::{
    dense::require,
    table::{Table, quoted},
};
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
    /// The observed columns, by name or by number from 1. By default, all but dates and counters.
    pub columns: Vec<String>,
    /// The column that says which sequence a row belongs to. By default there is one sequence.
    pub sequence: Option<String>,
    /// The law of the columns. By default Gaussian for numbers and categorical for text.
    pub emission: Option<EmissionKind>,
}

/// The sequences in a table, each in the order of its rows.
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
    /// What was assumed or left out, for the user to see.
    pub notes: Vec<String>,
}

/// The rows of each sequence.
struct Groups {
    column: Option<usize>,
    ids: Vec<String>,
    rows: Vec<Vec<usize>>,
}

impl Groups {
    fn new(table: &Table, column: Option<&str>) -> Result<Self> {
        let Some(column) = column.map(|name| table.column(name)).transpose()? else {
            return Ok(Self { column: None, ids: vec![], rows: vec![(0..table.rows()).collect()] });
        };
        let (mut ids, mut rows, mut known) = (Vec::new(), Vec::new(), HashMap::new());
        for row in 0..table.rows() {
            let id = table.text(row, column);
            let id = id.ok_or_else(|| table.error(row, column, "the sequence id is missing"))?;
            let index = *known.entry(id).or_insert_with(|| {
                ids.push(id.to_owned());
                rows.push(Vec::new());
                ids.len() - 1
            });
            rows[index].push(row);
        }
        Ok(Self { column: Some(column), ids, rows })
    }
}

impl Series {
    /// The sequences to fit a model to.
    pub fn new(table: &Table, options: &SeriesOptions) -> Result<Self> {
        let groups = Groups::new(table, options.sequence.as_deref())?;
        let mut notes = table.notes().to_vec();
        let mut chosen = columns::choose(table, options, &groups, &mut notes)?;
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
        Self::gather(table, groups, &chosen, families, columns, notes)
    }

    /// The sequences to apply a model to. Its columns are found by name, unless `options` lists
    /// others or either side has no names.
    pub fn for_model(table: &Table, file: &ModelFile, options: &SeriesOptions) -> Result<Self> {
        require(options.emission.is_none(), "emission", "left unset, since the model fixes it")?;
        results::refuse_actions(file.model())?;
        let groups = Groups::new(table, options.sequence.as_deref())?;
        let mut notes = table.notes().to_vec();
        let named = file.columns().iter().map(|column| table.column(&column.name));
        let nameless = file.columns().iter().all(|column| column.name.starts_with("column "));
        let chosen = match named.collect::<Result<Vec<usize>>>() {
            found if options.columns.is_empty() && table.has_header() && !nameless => found?,
            _ => columns::choose(table, options, &groups, &mut notes)?,
        };
        if chosen.len() != file.columns().len() {
            let (found, needed) = (chosen.len(), file.columns().len());
            let cause = format!("{found} columns, but the model has {needed}; set `columns`");
            return Err(Error::input(cause).at(table.file()));
        }
        let unused =
            (0..table.names().len()).filter(|c| !chosen.contains(c) && groups.column.is_none());
        for column in unused.filter(|&column| columns::names_an_id(&table.names()[column])) {
            let name = &table.names()[column];
            notes.push(format!(
                "all rows are one sequence; set `sequence` to split them by `{name}`"
            ));
        }
        let (families, columns) = (file.model().families(), file.columns().to_vec());
        Self::gather(table, groups, &chosen, families, columns, notes)
    }

    fn gather(
        table: &Table,
        groups: Groups,
        chosen: &[usize],
        families: Vec<Family>,
        columns: Vec<Column>,
        notes: Vec<String>,
    ) -> Result<Self> {
        let parts = chosen.iter().zip(by_column(&families)).zip(&columns);
        let values =
            parts.map(|((&index, family), column)| read(table, index, family, &column.labels));
        let values = values.collect::<Result<Vec<_>>>()?;
        let sequence = |rows: &Vec<usize>| {
            let steps = rows.iter().flat_map(|&row| values.iter().map(move |column| column[row]));
            let lines = rows.iter().map(|&row| table.line(row)).collect();
            Ok(Sequence::new(chosen.len(), steps.collect())?.read_from(table.file(), lines))
        };
        let sequences = groups.rows.iter().map(sequence).collect::<Result<_>>()?;
        let ids = groups.column.map(|column| (table.names()[column].clone(), groups.ids));
        Ok(Self { sequences, ids, families, columns, notes })
    }
}

/// One column as the values of a [`Sequence`].
fn read(table: &Table, column: usize, family: Family, labels: &[String]) -> Result<Vec<f64>> {
    if labels.is_empty() {
        let numbers = table.numbers(column)?;
        for (row, &number) in numbers.iter().enumerate() {
            family.check_value(number).map_err(|cause| table.error(row, column, cause))?;
        }
        return Ok(numbers);
    }
    let symbols: HashMap<&str, usize> = labels.iter().map(String::as_str).zip(0..).collect();
    let mut values = vec![f64::NAN; table.rows()];
    for (row, cell) in table.cells(column) {
        let unknown = || {
            let (cell, hint) = (quoted(cell), did_you_mean(cell, labels));
            table.error(row, column, format!("{cell} is not one of the model's labels{hint}"))
        };
        values[row] = *symbols.get(cell).ok_or_else(unknown)? as f64;
    }
    Ok(values)
}
