//! What one column is, by its name and its values: an observation, a clock, an id or none of them.

use super::{
    groups::Groups,
    heading::Heading,
    trend::{Trend, comes_in_blocks, distinct, range, takes_turns},
};
use crate::table::{DateReading, Dates, Table, Unit, is_number, resembles_date};

pub(super) enum Role {
    Observed,
    Empty,
    /// It has nothing to fit, for this reason.
    Idle(&'static str),
    Clock(Clock),
    /// Dates in a form that cannot be put in order.
    UnreadDates,
    /// It could be a sequence id.
    MaybeId,
    /// Fractions that come in blocks, as ids do.
    Stepped,
    /// It counts, but back or round, and its name does not say what.
    MaybeCounter,
    /// It only rises or only falls, by uneven steps.
    Monotone,
    /// It is named as a time, but moves as a measurement does.
    Duration,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scale {
    Dates,
    /// Numbers that tell the time.
    Numbers,
    /// Numbers of rows, which yield to any other clock.
    Index,
}

/// A column by which rows can be put in order.
pub(super) struct Clock {
    pub column: usize,
    pub scale: Scale,
    /// The ways to read it; there is at least one.
    pub readings: Vec<DateReading>,
    /// Whether it starts again by its nature, as months do.
    pub cyclic: bool,
}

impl Clock {
    fn of_dates(column: usize, dates: Dates) -> Self {
        let cyclic = dates.readings.iter().all(|reading| reading.unit != Unit::Year);
        Self { column, scale: Scale::Dates, readings: dates.readings, cyclic }
    }

    fn of_numbers(column: usize, scale: Scale, unit: Unit, values: Vec<f64>) -> Self {
        let most = range(&values).1;
        let ends = |at: &[(f64, f64)]| at.iter().any(|&(low, high)| (low..=high).contains(&most));
        let cyclic = match unit {
            Unit::Year | Unit::Second => false,
            Unit::Quarter => ends(&[(3.0, 4.0)]),
            Unit::Month => ends(&[(11.0, 12.0)]),
            Unit::Week => ends(&[(51.0, 53.0)]),
            Unit::Day => ends(&[(6.0, 7.0), (28.0, 31.0), (360.0, 366.0)]),
            Unit::Weekday | Unit::Hour | Unit::Minute => most <= greatest(unit),
        };
        let readings = vec![DateReading { layout: "a number", unit, seconds: values }];
        Self { column, scale, readings, cyclic }
    }

    /// A column that the user says is a clock.
    pub fn given(table: &Table, column: usize) -> halflight_envs::Result<Self> {
        let heading = Heading::of(table.names(), column);
        Ok(match dates(table, column, heading, is_numeric(table, column)) {
            Some(dates) => Self::of_dates(column, dates),
            None => Self::of_numbers(column, Scale::Numbers, Unit::Second, table.numbers(column)?),
        })
    }

    /// Its largest unit.
    pub fn unit(&self) -> Unit {
        self.readings[0].unit
    }
}

fn greatest(unit: Unit) -> f64 {
    match unit {
        Unit::Year => 2200.0,
        Unit::Quarter => 4.0,
        Unit::Month => 12.0,
        Unit::Week => 53.0,
        Unit::Day => 366.0,
        Unit::Weekday => 7.0,
        Unit::Hour => 24.0,
        Unit::Minute | Unit::Second => 60.0,
    }
}

/// Whether more than half of the column's cells are of some kind.
fn mostly(table: &Table, column: usize, is: fn(&str) -> bool) -> bool {
    let sample = || table.cells(column).take(1000);
    2 * sample().filter(|(_, cell)| is(cell)).count() > sample().count()
}

fn is_numeric(table: &Table, column: usize) -> bool {
    mostly(table, column, is_number)
}

fn dates(table: &Table, column: usize, heading: Heading, numeric: bool) -> Option<Dates> {
    if !numeric {
        return table.dates(column);
    }
    let is_long = table.cells(column).all(|(_, cell)| cell.len() >= 6);
    let written = is_long.then(|| table.dates(column)).flatten();
    written.or_else(|| table.packed_dates(column, heading == Heading::Date))
}

/// Whether the values are a few years of seconds since 1970, or of thousandths and so on.
fn is_unix_time(values: &[f64]) -> bool {
    let (least, most) = range(values);
    let fits = |unit: &f64| 6e8 * unit <= least && most <= 2.2e9 * unit;
    [1.0, 1e3, 1e6, 1e9].iter().any(fits) && most - least < 0.1 * least
}

impl Role {
    pub fn of(table: &Table, column: usize, groups: &Groups) -> Self {
        if table.cells(column).next().is_none() {
            return Self::Empty;
        }
        let (heading, numeric) = (Heading::of(table.names(), column), is_numeric(table, column));
        let values = if numeric {
            table.likely_numbers(column)
        } else {
            let labels = table.labels(column, &mut Vec::new()).of_rows;
            labels.into_iter().map(|label| label.map_or(f64::NAN, |label| label as f64)).collect()
        };
        let (trend, kinds) = (Trend::new(&values, &groups.rows), distinct(&values));
        let is_sound = table.cells(column).all(|(row, _)| !values[row].is_nan());
        if is_sound && kinds == 1 && table.rows() > 1 {
            return Self::Idle("never changes");
        }
        if is_sound && trend.moves() == 0 && trend.is_long() && trend.steps() >= 2 * kinds {
            return Self::Idle("never changes within a sequence");
        }
        let recurs = 3 * kinds <= table.rows();
        let is_named_id = match heading {
            Heading::Id => !trend.is_strict(),
            Heading::Subject => recurs,
            _ => false,
        };
        if let Some(dates) = dates(table, column, heading, numeric).filter(|_| !is_named_id) {
            let runs = |reading: &DateReading| {
                let trend = Trend::new(&reading.seconds, &groups.rows);
                kinds > 2 && trend.advances() && 2 * trend.moves() > trend.steps()
            };
            let is_sure = !dates.vague && (!numeric || trend.is_long());
            if is_sure || heading.is_temporal() || dates.readings.iter().any(runs) {
                return Self::Clock(Clock::of_dates(column, dates));
            }
        }
        let whole = values.iter().all(|value| value.is_nan() || value.fract() == 0.0);
        let turns = whole && recurs && takes_turns(&values, groups, &trend);
        let blocks = comes_in_blocks(&values, groups, &trend);
        let role =
            match numeric {
                true if is_named_id && (whole || recurs) => Self::MaybeId,
                true => Self::of_numbers(column, heading, values, &trend, groups, whole, turns),
                false if is_named_id => Self::MaybeId,
                false if mostly(table, column, resembles_date) => {
                    if recurs && !heading.is_temporal() { Self::MaybeId } else { Self::UnreadDates }
                }
                false => Self::Observed,
            };
        match role {
            Self::Observed | Self::Duration if turns || blocks && whole => Self::MaybeId,
            Self::Observed if blocks => Self::Stepped,
            role => role,
        }
    }

    fn of_numbers(
        column: usize,
        heading: Heading,
        values: Vec<f64>,
        trend: &Trend,
        groups: &Groups,
        whole: bool,
        turns: bool,
    ) -> Self {
        let (least, most) = range(&values);
        let rises = trend.is_strict() && trend.falls == 0;
        let is_shuffled = || {
            let sorted = Trend::sorted(&values, &groups.rows);
            sorted.is_long() && sorted.is_strict() && sorted.counts() && !trend.is_monotone()
        };
        // A `day` of 0 or 1 tells day from night.
        let fits = |unit| {
            whole && least >= 0.0 && most <= greatest(unit) && (most > 1.0 || unit != Unit::Day)
        };
        let time = Some((Scale::Numbers, Unit::Second));
        let index = Some((Scale::Index, Unit::Second));
        let clock = match heading {
            Heading::Date => Some((Scale::Numbers, Unit::Year)),
            Heading::Calendar { unit, exact: true } if fits(unit) || trend.advances() => {
                Some((Scale::Numbers, unit))
            }
            Heading::Calendar { unit, .. } if rises || fits(unit) && trend.advances() => {
                Some((Scale::Numbers, unit))
            }
            Heading::Time if trend.advances() || turns || is_shuffled() => time,
            Heading::Timelike if rises => index,
            _ if is_unix_time(&values) && (heading.is_temporal() || trend.is_monotone()) => {
                time.filter(|_| heading.is_temporal() || trend.is_long())
            }
            Heading::Id if rises || whole && trend.is_strict() => index,
            Heading::Index if whole && (trend.counts() || is_shuffled()) => index,
            _ if rises && trend.counts() => index,
            _ => None,
        };
        match clock {
            Some((scale, unit)) => Self::Clock(Clock::of_numbers(column, scale, unit, values)),
            None if trend.counts() && distinct(&values) > 4 || whole && is_shuffled() => {
                Self::MaybeCounter
            }
            None if trend.is_monotone() && trend.is_long() && 2 * trend.moves() > trend.steps() => {
                Self::Monotone
            }
            None if matches!(heading, Heading::Time | Heading::Calendar { exact: true, .. }) => {
                Self::Duration
            }
            None => Self::Observed,
        }
    }
}
