//! Which rows belong to which sequence.

use halflight_envs::Result;

use crate::table::Table;

/// The rows of each sequence.
pub(super) struct Groups {
    pub column: Option<usize>,
    pub ids: Vec<String>,
    pub rows: Vec<Vec<usize>>,
}

impl Groups {
    pub fn new(table: &Table, column: Option<&str>, notes: &mut Vec<String>) -> Result<Self> {
        let Some(column) = column.map(|name| table.column(name)).transpose()? else {
            return Ok(Self { column: None, ids: vec![], rows: vec![(0..table.rows()).collect()] });
        };
        let labels = table.labels(column, notes);
        let mut rows = vec![Vec::new(); labels.names.len()];
        for (row, id) in labels.of_rows.into_iter().enumerate() {
            let id = id.ok_or_else(|| table.error(row, column, "the sequence id is missing"))?;
            rows[id].push(row);
        }
        let ids = labels.names.into_iter().map(String::from).collect();
        Ok(Self { column: Some(column), ids, rows })
    }

    /// Each row of a sequence with the next one.
    pub fn steps(&self) -> impl Iterator<Item = (usize, usize)> + Clone {
        self.rows.iter().flat_map(|rows| rows.windows(2).map(|pair| (pair[0], pair[1])))
    }
}
