//! Arrays that say where the episodes of a table end, but not why.

use super::{array::Array, catalog::Catalog};
use crate::{Error, Result};

/// How an array marks the episodes.
#[derive(Clone, Copy)]
enum Marks {
    /// A flag on each episode's first row, or the numbers of those rows.
    Starts,
    /// A flag on each episode's last row, or the numbers of the rows after those.
    Ends,
    /// The numbers of the rows at which NumPy's `split` would cut.
    Cuts,
    Lengths,
    /// The same number in every row of an episode.
    Labels,
}

/// The first is d3rlpy's, and the third that of Stable-Baselines.
const NAMES: [(&str, Marks); 11] = [
    ("episode_terminals", Marks::Ends),
    ("episode_ends", Marks::Ends),
    ("episode_starts", Marks::Starts),
    ("episode_start", Marks::Starts),
    ("episode_lengths", Marks::Lengths),
    ("traj_lengths", Marks::Lengths),
    ("episode_ids", Marks::Labels),
    ("episode_id", Marks::Labels),
    ("episode_index", Marks::Labels),
    ("eps_id", Marks::Labels),
    ("traj_id", Marks::Labels),
];

/// That of the `imitation` package. Other files use the name for other things.
const CUTS: (&str, Marks) = ("indices", Marks::Cuts);

/// For each of a table's `rows`, whether it is an episode's last, if an array says so.
///
/// `has_last_observations` tells that there are more observations than rows, as in `imitation`.
pub(super) fn find(
    catalog: &Catalog,
    rows: usize,
    has_last_observations: bool,
) -> Result<Option<Vec<bool>>> {
    let mut known = has_last_observations.then_some(CUTS).into_iter().chain(NAMES);
    let Some((name, marks)) = known.find(|(name, _)| catalog.has(name)) else { return Ok(None) };
    let array = catalog.required(&[name])?;
    array.layout.require_width(1)?;
    let misfit = || Error::input(format!("`{name}` does not divide {rows} rows into episodes"));
    if array.layout.rows > rows + 1 {
        return Err(misfit());
    }
    last_rows(marks, &wholes(array)?, rows).map(Some).ok_or_else(misfit)
}

fn wholes(mut array: Array) -> Result<Vec<i64>> {
    (0..array.layout.rows).map(|_| array.next_whole()).collect()
}

fn last_rows(marks: Marks, values: &[i64], rows: usize) -> Option<Vec<bool>> {
    let each_row = values.len() == rows;
    let are_flags = each_row && values.iter().all(|value| (0..=1).contains(value));
    let mut last: Vec<_> = match marks {
        Marks::Starts if are_flags => values[1..].iter().map(|&first| first == 1).collect(),
        Marks::Ends if are_flags => return Some(values.iter().map(|&last| last == 1).collect()),
        Marks::Labels if each_row => values.windows(2).map(|pair| pair[0] != pair[1]).collect(),
        Marks::Labels => return None,
        Marks::Starts => cut_at(values.strip_prefix(&[0])?, rows)?,
        Marks::Ends => cut_at(values.strip_suffix(&[rows as i64])?, rows)?,
        Marks::Cuts => cut_at(values, rows)?,
        Marks::Lengths => {
            let mut end = 0_i64;
            let ends = values.iter().map(|&length| {
                end = end.saturating_add(length);
                end
            });
            cut_at(ends.collect::<Vec<_>>().strip_suffix(&[rows as i64])?, rows)?
        }
    };
    last.push(true);
    Some(last)
}

/// For each row but the last, whether one of `cuts` follows it. They must rise.
fn cut_at(cuts: &[i64], rows: usize) -> Option<Vec<bool>> {
    cuts.is_sorted_by(|a, b| a < b).then_some(())?;
    let mut last = vec![false; rows - 1];
    for &cut in cuts {
        *last.get_mut(usize::try_from(cut).ok()?.checked_sub(1)?)? = true;
    }
    Some(last)
}
