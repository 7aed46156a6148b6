//! Which columns of a table are observations, and of what kind, when the user does not say.

use std::collections::{HashMap, HashSet};

use halflight_envs::{Error, Result};

use super::{
    EmissionKind, SeriesOptions,
    groups::Groups,
    role::{Clock, Role, Scale},
    sums,
};
use crate::table::{Table, quoted};

/// The columns to fit, and those that may tell the time.
pub(super) struct Choice {
    pub observed: Vec<usize>,
    pub clocks: Vec<Clock>,
}

/// The columns with these names.
pub(super) fn named(table: &Table, names: &[String], groups: &Groups) -> Result<Vec<usize>> {
    let mut chosen = Vec::new();
    for name in names {
        let column = table.column(name)?;
        if chosen.contains(&column) || groups.column == Some(column) {
            return Err(Error::input(format!("the column `{name}` is chosen twice")));
        }
        chosen.push(column);
    }
    Ok(chosen)
}

/// Works out what `observed` and `options` leave open. A model says how many columns are `needed`.
pub(super) fn choose(
    table: &Table,
    options: &SeriesOptions,
    groups: &Groups,
    observed: Vec<usize>,
    needed: Option<usize>,
    notes: &mut Vec<String>,
) -> Result<Choice> {
    let time = named(table, &options.time, groups)?;
    let is_open = |column: &usize| {
        groups.column != Some(*column) && !time.contains(column) && !observed.contains(column)
    };
    let open: Vec<usize> = (0..table.names().len()).filter(is_open).collect();
    let is_alone = observed.is_empty() && open.len() == 1;
    let role = |&column: &usize| {
        (column, if is_alone { Role::Observed } else { Role::of(table, column, groups) })
    };
    let mut roles: Vec<(usize, Role)> = open.iter().map(role).collect();
    if groups.column.is_none() {
        find_panel(table, &mut roles);
    }
    let observed = if observed.is_empty() {
        select(table, options, groups, &roles, needed, notes)?
    } else {
        describe_unused(table, options, groups, &roles, notes);
        observed
    };
    let clocks = if time.is_empty() {
        let clock = |(_, role)| if let Role::Clock(clock) = role { Some(clock) } else { None };
        roles.into_iter().filter_map(clock).collect()
    } else {
        time.iter().map(|&column| Clock::given(table, column)).collect::<Result<_>>()?
    };
    Ok(Choice { observed, clocks })
}

/// Marks as an id any column that just tells apart the rows of each moment.
fn find_panel(table: &Table, roles: &mut [(usize, Role)]) {
    let mut moments = vec![0; table.rows()];
    let mut sizes = vec![table.rows()];
    for (_, role) in roles.iter() {
        let Role::Clock(clock @ Clock { scale: Scale::Dates | Scale::Numbers, .. }) = role else {
            continue;
        };
        let mut known = HashMap::new();
        for (moment, time) in moments.iter_mut().zip(&clock.readings[0].seconds) {
            let next = known.len();
            *moment = *known.entry((*moment, time.to_bits())).or_insert(next);
        }
        sizes = vec![0; known.len()];
        moments.iter().for_each(|&moment| sizes[moment] += 1);
    }
    if sizes.len() < 5 || 3 * sizes.len() > 2 * table.rows() {
        return;
    }
    let fullest = sizes.into_iter().max().unwrap_or(0);
    for (column, role) in roles.iter_mut().filter(|of| matches!(of.1, Role::Observed)) {
        let (labels, mut seen) = (table.labels(*column, &mut Vec::new()), HashSet::new());
        let is_few = 2 * labels.names.len() <= 3 * fullest;
        if is_few && moments.iter().zip(labels.of_rows).all(|pair| seen.insert(pair)) {
            *role = Role::MaybeId;
        }
    }
}

/// Whether the order of the rows is settled without the columns that are in doubt.
fn is_timed(options: &SeriesOptions, roles: &[(usize, Role)]) -> bool {
    let tells_time =
        |role: &Role| matches!(role, Role::Clock(clock) if clock.scale != Scale::Index);
    !options.time.is_empty() || roles.iter().any(|(_, role)| tells_time(role))
}

/// The first cell of a clock that is not a time, and what is wrong with it.
fn stray_cell(table: &Table, clock: &Clock) -> Option<(usize, String)> {
    let times = &clock.readings[0].seconds;
    let (row, cell) = table.cells(clock.column).find(|&(row, _)| times[row].is_nan())?;
    let kind = if clock.scale == Scale::Dates { "date" } else { "number" };
    Some((row, format!("{} is not a {kind}, unlike the rest; is this row data?", quoted(cell))))
}

/// The observed columns, if the user names none.
fn select(
    table: &Table,
    options: &SeriesOptions,
    groups: &Groups,
    roles: &[(usize, Role)],
    needed: Option<usize>,
    notes: &mut Vec<String>,
) -> Result<Vec<usize>> {
    let [columns, sequence, time] = ["columns", "sequence", "time"].map(|name| table.option(name));
    let could_be_data =
        |role: &Role| !matches!(role, Role::Empty | Role::Clock(_) | Role::UnreadDates);
    // A stretch of new data may well stand still or only rise in one of a model's columns.
    let fills_model = needed == Some(roles.iter().filter(|(_, role)| could_be_data(role)).count());
    let mut kept = Vec::new();
    for (column, role) in roles {
        let reason = match role {
            Role::Empty => "is empty",
            Role::Idle(reason) if !fills_model => reason,
            Role::UnreadDates => "holds dates or codes by which the rows cannot be ordered",
            Role::Clock(clock) => match (stray_cell(table, clock), clock.scale) {
                (Some((row, cause)), _) => return Err(table.error(row, *column, cause)),
                (None, Scale::Dates) => "holds dates or times",
                (None, Scale::Numbers) => "tells the time",
                (None, Scale::Index) => "counts the rows",
            },
            _ => {
                kept.push((*column, role));
                continue;
            }
        };
        notes.push(format!("{} {reason}; it is left out", table.list(&[*column])));
    }
    let observed = |kept: &[(usize, &Role)]| kept.iter().map(|of| of.0).collect::<Vec<_>>();
    if fills_model {
        return Ok(observed(&kept));
    }
    for (column, reason) in sums::find(table, &observed(&kept), groups) {
        notes.push(format!("{} {reason}; it is left out", table.list(&[column])));
        kept.retain(|of| of.0 != column);
    }
    if kept.is_empty() {
        let cause = format!("no column looks like observations; set {columns}");
        return Err(Error::input(cause).at(table.file()));
    }
    let is_text =
        |column| options.emission.is_none() && kind(table, column) == EmissionKind::Categorical;
    let (has_numbers, is_timed) = (kept.iter().any(|of| !is_text(of.0)), is_timed(options, roles));
    for &(column, role) in kept.iter().filter(|_| kept.len() > 1) {
        let Some((row, cell)) = table.cells(column).next() else { continue };
        let (name, cell) = (table.list(&[column]), quoted(cell));
        let doubt = match role {
            Role::MaybeId => {
                format!(
                    "{cell} could be a sequence id or an observation; set {sequence} or {columns}"
                )
            }
            _ if has_numbers && is_text(column) => format!(
                "{cell} is not a number, and could be a sequence id or a label; set {sequence} or \
                 {columns}"
            ),
            Role::MaybeCounter => format!(
                "this column counts, and could be a clock or an observation; set {time} or {columns}"
            ),
            Role::Monotone if !is_timed => format!(
                "this column moves only one way, and could be a clock, a total or an observation; \
                 set {time} or {columns}"
            ),
            Role::Monotone => {
                notes.push(format!(
                    "{name} moves only one way, but is fitted; if it is a clock or a total, set \
                     {columns}"
                ));
                continue;
            }
            Role::Stepped => {
                notes.push(format!(
                    "{name} comes in blocks, but is fitted; if it is an id, set {sequence}"
                ));
                continue;
            }
            Role::Duration => {
                notes.push(format!(
                    "{name} goes up and down, so it is fitted; if it is a clock, set {time}"
                ));
                continue;
            }
            _ => continue,
        };
        return Err(table.error(row, column, doubt));
    }
    if kept.len() > table.rows() {
        notes.push("there are more columns than rows, and each row is taken as one step".into());
    }
    Ok(observed(&kept))
}

/// Names the columns beside the chosen ones, and what they might have changed.
fn describe_unused(
    table: &Table,
    options: &SeriesOptions,
    groups: &Groups,
    roles: &[(usize, Role)],
    notes: &mut Vec<String>,
) {
    let unused: Vec<usize> = roles.iter().map(|of| of.0).collect();
    if !unused.is_empty() {
        notes.push(format!("left out of the observations: {}", table.list(&unused)));
    }
    let is_ordered = is_timed(options, roles) || options.row_order.is_some();
    for (column, role) in roles {
        let name = table.list(&[*column]);
        notes.extend(match role {
            Role::MaybeId if groups.column.is_none() => Some(format!(
                "all rows are one sequence; set {} to split them by {name}",
                table.option("sequence")
            )),
            Role::MaybeCounter | Role::Monotone if !is_ordered => Some(format!(
                "{name} could be a clock; set {} to order the rows by it",
                table.option("time")
            )),
            Role::UnreadDates if !is_ordered => {
                Some(format!("{name} holds dates or codes by which the rows cannot be ordered"))
            }
            Role::Clock(clock) => stray_cell(table, clock)
                .map(|(row, cause)| format!("line {}: {cause}", table.line(row))),
            _ => None,
        });
    }
}

/// Categorical if no cell is a number or tries to be one, as `12%` does. Any other column
/// is Gaussian, so that its first bad cell gets an error.
pub(super) fn kind(table: &Table, column: usize) -> EmissionKind {
    let is_label = |cell: &str| {
        let first = cell.chars().find(|c| c.is_alphanumeric());
        !first.is_some_and(|c| c.is_ascii_digit())
    };
    match table.cells(column).all(|(_, cell)| is_label(cell)) {
        true => EmissionKind::Categorical,
        false => EmissionKind::Gaussian,
    }
}

/// The distinct labels: numbers by value, then text in alphabetical order.
pub(super) fn labels(table: &Table, column: usize) -> Vec<String> {
    let mut labels = table.labels(column, &mut Vec::new()).names;
    let value = |label: &str| label.parse().unwrap_or(f64::INFINITY);
    labels.sort_by(|a, b| value(a).total_cmp(&value(b)).then(a.cmp(b)));
    labels.into_iter().map(String::from).collect()
}
