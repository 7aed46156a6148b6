//! Dates and times as people write them, read only so far as to put them in order.

use chrono::{Datelike, NaiveDate};

use super::{Table, is_number, number::has_digit};

/// A part of a date or a time, from the largest to the smallest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub enum Unit {
    Year,
    Quarter,
    Month,
    /// Also any other numbered part of a year, as in `2024-Q1` and `2023/24`.
    Week,
    Day,
    Weekday,
    Hour,
    Minute,
    Second,
}

use Unit::{Day, Month, Week, Year};

/// In English, German, French, Spanish, Italian, Portuguese and Dutch. Three letters of one will do.
const MONTHS: [&str; 12] = [
    "january januar janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
];
const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
/// Words that say nothing of the order.
const FILLERS: [&str; 12] = ["t", "z", "st", "nd", "rd", "th", "at", "of", "de", "年", "月", "日"];
const PERIODS: [&str; 7] = ["q", "w", "wk", "kw", "week", "h", "m"];

const LAYOUTS: [(&str, &[Unit]); 11] = [
    ("year, month, day", &[Year, Month, Day]),
    ("day, month, year", &[Day, Month, Year]),
    ("month, day, year", &[Month, Day, Year]),
    ("year, month", &[Year, Month]),
    ("month, year", &[Month, Year]),
    ("year, period", &[Year, Week]),
    ("period, year", &[Week, Year]),
    ("day, month", &[Day, Month]),
    ("month, day", &[Month, Day]),
    ("month", &[Month]),
    ("time", &[]),
];
const DAY: f64 = 86_400.0;

/// The index of the entry of `names` that a lower-case word is, or is short for.
fn find_name(word: &str, names: &[&str]) -> Option<u32> {
    let begins = |entry: &&str| entry.split(' ').any(|name| name.starts_with(word));
    (word.chars().count() >= 3).then(|| names.iter().position(begins)).flatten().map(|i| i as u32)
}

/// Runs of digits, runs of letters, and each other character but spaces.
fn pieces(cell: &str) -> Vec<&str> {
    let (mut pieces, mut rest) = (Vec::with_capacity(16), cell.trim_start());
    while let Some(first) = rest.chars().next() {
        let end = match first {
            '0'..='9' => rest.find(|c: char| !c.is_ascii_digit()),
            _ if first.is_alphabetic() => rest.find(|c: char| !c.is_alphabetic()),
            _ => Some(first.len_utf8()),
        };
        let (piece, after) = rest.split_at(end.unwrap_or(rest.len()));
        pieces.push(piece);
        rest = after.trim_start();
    }
    pieces
}

/// A number in a date, and its unit if the way it is written tells that.
#[derive(Clone, Copy)]
struct Field(u32, Option<Unit>);

/// A cell taken apart, before it is known which field is the day.
#[derive(Default)]
struct Stamp {
    fields: Vec<Field>,
    weekday: Option<u32>,
    /// From midnight, in UTC if the cell has an offset.
    seconds: Option<f64>,
}

impl Stamp {
    fn parse(cell: &str) -> Option<Self> {
        let (pieces, mut stamp, mut period) =
            (pieces(Some(cell).filter(|cell| cell.len() <= 80)?), Self::default(), None);
        let mut rest = &pieces[..];
        while let Some((&piece, after)) = rest.split_first() {
            if stamp.seconds.is_none()
                && (piece.len() <= 2 || stamp.fields.is_empty())
                && let Some((seconds, after)) = time_of_day(rest)
            {
                (stamp.seconds, rest) = (Some(seconds), after);
                continue;
            }
            rest = after;
            if has_digit(piece) {
                stamp.add_digits(piece, period.take())?;
            } else if piece.starts_with(char::is_alphabetic) {
                let word = piece.to_lowercase();
                if FILLERS.contains(&&*word) {
                } else if let Some(month) = find_name(&word, &MONTHS) {
                    stamp.fields.push(Field(month + 1, Some(Month)));
                } else if let Some(weekday) = find_name(&word, &WEEKDAYS) {
                    stamp.weekday = Some(weekday);
                } else if PERIODS.contains(&&*word) {
                    period = Some(Week);
                } else if stamp.seconds.is_none() {
                    // After a time it would be the name of a zone.
                    return None;
                }
            } else if !"-/.,:'_()[]".contains(piece) {
                return None;
            }
        }
        let is_empty =
            stamp.fields.is_empty() && stamp.seconds.is_none() && stamp.weekday.is_none();
        (!is_empty && period.is_none() && stamp.fields.len() <= 3).then_some(stamp)
    }

    fn add_digits(&mut self, digits: &str, unit: Option<Unit>) -> Option<()> {
        let two = |at: usize| digits.get(at..at + 2).and_then(|two| two.parse::<u32>().ok());
        let time = |at: usize| {
            let [hour, minute, second] = [0, 2, 4].map(|place| two(at + place).unwrap_or(0));
            (hour <= 24 && minute < 60 && second <= 60)
                .then(|| f64::from(3600 * hour + 60 * minute + second))
        };
        match (digits.len(), self.fields.len()) {
            (2 | 4 | 6, 3) if self.seconds.is_none() => self.seconds = Some(time(0)?),
            (1 | 2, _) => self.fields.push(Field(digits.parse().ok()?, unit)),
            (3, 1) => self.fields.push(Field(digits.parse().ok()?, Some(Week))),
            (4, _) if digits.starts_with(['1', '2']) => {
                self.fields.push(Field(digits.parse().ok()?, Some(Year)));
            }
            // As in 202402, 20240229 and 20240229123000.
            (6 | 8 | 10 | 12 | 14, 0) if (18..22).contains(&two(0)?) => {
                self.fields.push(Field(digits[..4].parse().ok()?, Some(Year)));
                self.fields.push(Field(two(4)?, Some(Month)));
                self.fields.extend(two(6).map(|day| Field(day, Some(Day))));
                self.seconds = if digits.len() > 8 { Some(time(8)?) } else { None };
            }
            _ => return None,
        }
        Some(())
    }

    /// The year, month, day and period under a layout. A full year in front settles the layout.
    fn date(&self, layout: &[Unit]) -> Option<[u32; 4]> {
        let layout = match self.fields[..] {
            [Field(_, Some(Year)), _, _] if layout.len() == 3 => &[Year, Month, Day],
            _ => layout,
        };
        let has_full_year = self.has_full_year();
        let mut date = [2000, 1, 1, 0];
        for (&Field(value, known), &unit) in self.fields.iter().zip(layout) {
            let (place, fits) = match unit {
                Year => (0, true),
                Month => (1, (1..=12).contains(&value)),
                Day => (2, (1..=31).contains(&value)),
                _ => (3, value <= 366 && (has_full_year || known.is_some())),
            };
            date[place] = (fits && known.is_none_or(|known| known == unit)).then_some(value)?;
        }
        (layout.len() == self.fields.len()).then_some(date)
    }

    fn has_full_year(&self) -> bool {
        self.fields.iter().any(|field| field.1 == Some(Year))
    }

    /// Seconds from a fixed moment. Two-digit years from `pivot` on are in the 1900s.
    fn moment(&self, layout: &[Unit], pivot: u32) -> Option<f64> {
        let [year, month, day, period] = self.date(layout)?;
        let year = year
            + if year >= 100 {
                0
            } else if year >= pivot {
                1900
            } else {
                2000
            };
        // Some calendars have a 30 February.
        let date =
            (1..=day).rev().find_map(|day| NaiveDate::from_ymd_opt(year as i32, month, day))?;
        let weekday = self.weekday.filter(|_| layout.is_empty()).unwrap_or(0);
        let days = f64::from(date.num_days_from_ce()) + f64::from(period + weekday);
        Some(days * DAY + self.seconds.unwrap_or(0.0))
    }
}

/// The seconds of a time such as `9:30`, `9:30:15.5 pm` or `09:30+01:00`, and the pieces after it.
fn time_of_day<'a, 'b>(pieces: &'a [&'b str]) -> Option<(f64, &'a [&'b str])> {
    let value = |piece: &str| piece.parse::<u32>().ok().map(f64::from);
    let (hour, minute, rest) = match pieces {
        [hour, ":", minute, rest @ ..] => (hour, *minute, rest),
        [hour, "am" | "pm" | "AM" | "PM", ..] => (hour, "0", &pieces[1..]),
        _ => return None,
    };
    let (mut hour, mut seconds, mut rest) = (value(hour)?, 60.0 * value(minute)?, rest);
    let mut unit = 60.0;
    if let [":", second, after @ ..] = rest {
        (seconds, unit, rest) = (seconds + value(second)?, 1.0, after);
    }
    if let ["." | "," | ":", digits, after @ ..] = rest
        && let Ok(fraction) = format!("0.{digits}").parse::<f64>()
    {
        (seconds, rest) = (seconds + unit * fraction, after);
    }
    if let [half, ".", "m" | "M", after @ ..] | [half, after @ ..] = rest
        && let Some(index) =
            ["am", "pm", "a", "p"].iter().position(|h| h.eq_ignore_ascii_case(half))
    {
        (hour, rest) = (hour % 12.0 + 12.0 * (index % 2) as f64, after);
    }
    if let ["UTC" | "GMT", after @ ..] = rest {
        rest = after;
    }
    if let [sign @ ("+" | "-"), digits, after @ ..] = rest {
        let (offset, after) = match (value(digits)?, after) {
            (hours, [":", minutes, after @ ..]) => (60.0 * hours + value(minutes)?, after),
            (both, _) if digits.len() > 2 => (60.0 * (both / 100.0).floor() + both % 100.0, after),
            (hours, _) => (60.0 * hours, after),
        };
        (seconds, rest) = (seconds + if *sign == "+" { -60.0 } else { 60.0 } * offset, after);
    }
    Some((3600.0 * hour + seconds, rest))
}

/// Whether a cell can be read as a date or a time, such as `2024-03-01`, `12:30` or `1 Mar 2024`.
pub(super) fn is_date(cell: &str) -> bool {
    let fits = |stamp: Stamp| LAYOUTS.iter().any(|(_, layout)| stamp.date(layout).is_some());
    has_digit(cell) && Stamp::parse(cell).is_some_and(fits) && !is_number(cell)
}

/// Whether a cell is a date, or has the shape of one in a form that cannot be read.
pub fn resembles_date(cell: &str) -> bool {
    let shaped = || {
        let pieces = pieces(cell);
        let numbers = pieces.iter().filter(|piece| has_digit(piece)).count();
        let separated = numbers >= 3 || numbers == 2 && cell.contains([':', '-', '/']);
        let is_month = |word: &&str| find_name(&word.to_lowercase(), &MONTHS).is_some();
        separated && has_digit(pieces[0]) || numbers >= 2 && pieces.iter().any(is_month)
    };
    has_digit(cell) && !is_number(cell) && (shaped() || is_date(cell))
}

/// A column of dates or times.
#[derive(Clone, Debug)]
pub struct Dates {
    /// The ways in which all of it can be read. There is at least one.
    pub readings: Vec<DateReading>,
    /// Whether it holds only parts of dates, such as `12-1` or `sun`, which could as well be labels.
    pub vague: bool,
}

/// One way to read a column of dates or times.
#[derive(Clone, Debug)]
pub struct DateReading {
    /// The order of the fields, in words.
    pub layout: &'static str,
    /// The largest unit. If it is not the year, the values go round.
    pub unit: Unit,
    /// Each row's seconds from a fixed midnight; NaN if it has no date.
    pub seconds: Vec<f64>,
}

impl Table {
    /// A column as dates or times, if nine in ten of its cells are.
    #[doc(hidden)]
    pub fn dates(&self, column: usize) -> Option<Dates> {
        let (mut stamps, allowed) = (Vec::new(), self.cells(column).count() / 10);
        // Of numbers, only a run of digits can be a date.
        let may_be_date =
            |cell: &str| cell.bytes().all(|b| b.is_ascii_digit()) || cell.parse::<f64>().is_err();
        let fits = |stamp: &Stamp| LAYOUTS.iter().any(|(_, layout)| stamp.date(layout).is_some());
        for (seen, (row, cell)) in self.cells(column).enumerate() {
            let stamp = may_be_date(cell).then(|| Stamp::parse(cell)).flatten().filter(fits);
            let certain = |stamp: &Stamp| {
                stamp.fields.len() != 2
                    || cell.len() == 6 && stamp.has_full_year()
                    || !is_number(cell)
            };
            stamps.extend(stamp.filter(certain).map(|stamp| (row, stamp)));
            if seen + 1 - stamps.len() > allowed {
                return None;
            }
        }
        let (_, first) = stamps.first()?;
        let year_first =
            || stamps.iter().all(|(_, of)| matches!(of.fields[..], [Field(_, Some(Year)), ..]));
        let reading = |&(name, layout): &(&'static str, &[Unit])| {
            let seconds = self.moments(&stamps, layout)?;
            let undated = if first.weekday.is_some() { Unit::Weekday } else { Unit::Hour };
            let unit = layout.iter().copied().min().unwrap_or(undated);
            Some(DateReading { layout: name, unit, seconds })
        };
        let mut readings: Vec<_> = match year_first() {
            true => LAYOUTS.iter().find_map(reading).into_iter().collect(),
            false => LAYOUTS.iter().filter_map(reading).collect(),
        };
        // `20-Dec-23` starts with its day, if it can.
        if readings.len() > 1 && matches!(first.fields[..], [_, Field(_, Some(Month)), _]) {
            readings.retain(|reading| !reading.layout.starts_with("year"));
        }
        self.keep_given_layout(&mut readings);
        let vague = stamps.iter().all(|(_, of)| of.seconds.is_none() && of.fields.len() < 3);
        (!readings.is_empty()).then_some(Dates { readings, vague })
    }

    /// A column of numbers as dates without separators, such as 29022024. Those with a year of two
    /// digits are tried only if `short`, since many measurements would pass for them.
    #[doc(hidden)]
    pub fn packed_dates(&self, column: usize, short: bool) -> Option<Dates> {
        let numbers = self.likely_numbers(column);
        let rows = || (0..self.rows()).filter(|&row| !numbers[row].is_nan());
        let fit = |sizes: std::ops::Range<f64>| {
            rows().all(|row| numbers[row].fract() == 0.0 && sizes.contains(&numbers[row]))
        };
        let long = fit(1e6..1e8);
        if !(long || short && fit(100.0..1e6)) {
            return None;
        }
        let reading = |&(name, layout): &(&'static str, &[Unit])| {
            let stamp = |row: usize| {
                let (mut rest, mut fields) = (numbers[row] as u32, Vec::new());
                for &unit in layout.iter().rev() {
                    let size = if long && unit == Year { 10_000 } else { 100 };
                    if size > 100 && !(1800..2200).contains(&(rest % size)) {
                        return None;
                    }
                    fields.insert(0, Field(rest % size, Some(unit)));
                    rest /= size;
                }
                Some((row, Stamp { fields, ..Stamp::default() }))
            };
            let stamps = rows().map(stamp).collect::<Option<Vec<_>>>()?;
            Some(DateReading { layout: name, unit: Year, seconds: self.moments(&stamps, layout)? })
        };
        let mut readings: Vec<_> = LAYOUTS[..3].iter().filter_map(reading).collect();
        if readings.is_empty() {
            return None;
        }
        // A spreadsheet's count of days has five digits too.
        if fit(1e4..1e5) {
            readings.push(DateReading { layout: "a number", unit: Year, seconds: numbers });
        }
        self.keep_given_layout(&mut readings);
        Some(Dates { readings, vague: false })
    }

    /// Each row's seconds under a layout, if every date fits it.
    fn moments(&self, stamps: &[(usize, Stamp)], layout: &[Unit]) -> Option<Vec<f64>> {
        let (pivot, mut seconds) = (pivot(stamps, layout)?, vec![f64::NAN; self.rows()]);
        for (row, stamp) in stamps {
            seconds[*row] = stamp.moment(layout, pivot)?;
        }
        Some(seconds)
    }

    fn keep_given_layout(&self, readings: &mut Vec<DateReading>) {
        let Some(day_first) = self.options.day_first else { return };
        let starts: &[&str] = if day_first { &["day"] } else { &["month", "year"] };
        let is_there = |start: &&&str| readings.iter().any(|of| of.layout.starts_with(**start));
        if let Some(start) = starts.iter().find(is_there) {
            readings.retain(|reading| reading.layout.starts_with(start));
        }
    }
}

/// The two-digit year after the longest stretch without dates, at which the series must start.
/// `None` if some date does not fit the layout.
fn pivot(stamps: &[(usize, Stamp)], layout: &[Unit]) -> Option<u32> {
    let mut seen = [false; 100];
    for (_, stamp) in stamps {
        seen[stamp.date(layout)?[0] as usize % 100] = true;
    }
    let unseen_before =
        |year: usize| (1..100).take_while(|back| !seen[(year + 100 - back) % 100]).count();
    let start = (0..100).filter(|&year| seen[year]).max_by_key(|&year| unseen_before(year))?;
    // A series that does not cross a century is taken to be recent.
    Some(if seen[..start].contains(&true) || start >= 69 { start as u32 } else { 100 })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seconds(first: &str, second: &str) -> Vec<f64> {
        let options = super::super::TableOptions { header: Some(true), ..Default::default() };
        let text = format!("when|y\n{first}|1\n{second}|2\n");
        let dates = Table::parse(&text, "dates", &options).unwrap().dates(0).expect(first);
        dates.readings.iter().map(|reading| reading.seconds[1] - reading.seconds[0]).collect()
    }

    #[test]
    fn each_spelling_has_the_time_between_two_dates() {
        for (first, second, expected) in [
            ("2024-02-28", "2024-03-01", 2.0 * DAY),
            ("20231231", "20240101", DAY),
            ("202401312330", "202402010000", 1800.0),
            ("20240131T233000Z", "20240201T000000Z", 1800.0),
            ("31.01.2024", "1.2.2024", DAY),
            ("1/31/2024 12:05 AM", "1/31/2024 12:05 p.m.", DAY / 2.0),
            ("1/31/2024 11 AM", "1/31/2024 01 PM", 7200.0),
            ("2024-01-31 23", "2024-02-01 01", 7200.0),
            ("12/31/99", "1/1/00", DAY),
            ("Wed, 31 Jan 2024 09:00:00 GMT", "Thu, 1 Feb 2024 09:00:01.5 GMT", DAY + 1.5),
            ("Wed Jan 31 09:00:00 EST 2024", "Thu Feb  1 09:00:00 EST 2024", DAY),
            ("January 31st, 2024", "February 2nd, 2024", 2.0 * DAY),
            ("31 déc. 2023", "1 janv. 2024", DAY),
            ("2024年1月31日", "2024年2月1日", DAY),
            ("2024-11-03T01:30-04:00", "2024-11-03T01:00:00-0500", 1800.0),
            ("2024-01-01 05:30+05:30", "2024-01-01T00:01Z", 60.0),
            ("Dec 2023", "Jan 2024", 31.0 * DAY),
            ("23:59:58", "23:59:59,5", 1.5),
        ] {
            assert_eq!(seconds(first, second), [expected], "{first}");
        }
        assert_eq!(seconds("01/02/2023", "02/02/2023"), [DAY, 31.0 * DAY]);
        for (first, second) in
            [("2023Q4", "2024Q1"), ("Q4 2023", "Q1 2024"), ("2024-W09", "2024-W10")]
        {
            assert!(matches!(seconds(first, second)[..], [gap] if gap > 0.0), "{first}");
        }
    }

    #[test]
    fn labels_and_codes_are_not_dates() {
        for cell in ["Market1", "Decoy 2", "5310020-1", "Q1", "2024", "1.5", "A-1-2", "10.0.0.1"] {
            assert!(!is_date(cell), "{cell}");
        }
    }
}
