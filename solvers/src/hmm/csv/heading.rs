//! What a column's name says of it.

use crate::table::Unit;

/// The likely meaning of a name. The column's values have the last word.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Heading {
    /// `date`, `created_timestamp`: never a measurement.
    Date,
    /// `t`, `time_ms`, `frame`.
    Time,
    /// `month`, or with `exact` unset `order_month`.
    Calendar {
        unit: Unit,
        exact: bool,
    },
    /// `row`, `index`, or no name.
    Index,
    /// `PatientID`, `episode`.
    Id,
    /// `patient`, `site`: an id if its values recur.
    Subject,
    /// `reaction_time`, `T`: a clock only if it rises.
    Timelike,
    Other,
}

const DATES: &str = "date dates datetime timestamp datum fecha ymd yyyymmdd yyyymm yymmdd ddmmyyyy \
                     yearmonth yearweek unixtime jd mjd";
const TIMES: &str = "t ts time zeit temps tiempo step timestep frame tick epoch period elapsed \
                     iteration iter unix posix julian clock";
const INDICES: &str = "index idx row rownames obs observation record sample line no nr";
const IDS: &str = "id ids uuid seq sequence series episode trial run subject session";
const SUBJECTS: &str = "patient participant subj person individual animal bird track trajectory \
                        trip tag user customer device sensor station site unit ticker symbol group";
/// Words that leave the meaning of a name as it is.
const QUALIFIERS: &str = "s ms us ns sec secs seconds min mins h utc gmt local stamp in of the no nr \
                          num number id index idx code name";
/// Words that make a span or a rate of a time.
const SPANS: &str = "per to until left remaining ago";
const CALENDAR: [(Unit, &str); 9] = [
    (Unit::Year, "year yr yyyy yy jahr année annee año ano anno jaar"),
    (Unit::Quarter, "quarter qtr quartal trimestre"),
    (Unit::Month, "month mon mo mth mnth monat mois mes mese maand"),
    (Unit::Week, "week wk weekofyear woche kw semaine semana"),
    (Unit::Day, "day dy dd doy yday dayofyear dayofmonth jour día dia giorno dag"),
    (Unit::Weekday, "weekday dow wday dayofweek wochentag"),
    (Unit::Hour, "hour hr hh hourofday stunde heure hora"),
    (Unit::Minute, "minute"),
    (Unit::Second, "second"),
];

fn among(word: &str, list: &str) -> bool {
    list.split(' ').any(|known| known == word)
}

/// The words of a name before its unit, in lower case. `PatientID` has two.
fn words(name: &str) -> Vec<String> {
    let (mut spaced, mut after_lower) = (String::new(), false);
    for letter in name.chars().take_while(|&letter| letter != '(' && letter != '[') {
        if after_lower && letter.is_uppercase() {
            spaced.push(' ');
        }
        spaced.extend(letter.to_lowercase());
        after_lower = letter.is_lowercase();
    }
    let words = spaced.split(|letter: char| !letter.is_alphanumeric());
    words.filter(|word| !word.is_empty()).map(String::from).collect()
}

fn unit(word: &str) -> Option<Unit> {
    CALENDAR.iter().find(|(_, names)| among(word, names)).map(|&(unit, _)| unit)
}

impl Heading {
    pub fn of(names: &[String], column: usize) -> Self {
        // Some short names are parts of a date only after the next larger part.
        let mut above = None;
        for name in &names[column.saturating_sub(3)..=column] {
            above = match (above, words(name).concat().as_str()) {
                (Some(Unit::Year), "mm") => Some(Unit::Month),
                (Some(Unit::Hour), "mm" | "mn" | "mi" | "min") => Some(Unit::Minute),
                (Some(Unit::Minute), "ss" | "sec") => Some(Unit::Second),
                (_, word) => unit(word),
            };
        }
        above.map_or_else(
            || Self::of_name(&names[column]),
            |unit| Self::Calendar { unit, exact: true },
        )
    }

    fn of_name(name: &str) -> Self {
        let words = words(name);
        let words: Vec<&str> = words.iter().map(String::as_str).collect();
        let (first, last) = match words[..] {
            [] | ["unnamed" | "column", _] => return Self::Index,
            [first, ..] => (first, words[words.len() - 1]),
        };
        let mut core = words.clone();
        core.retain(|word| !among(word, QUALIFIERS));
        let all = |list| !core.is_empty() && core.iter().all(|word| among(word, list));
        let any = |list| words.iter().any(|word| among(word, list));
        let ends = |list| core.last().is_some_and(|word| among(word, list));
        let is_glued_id =
            last.strip_suffix("id").is_some_and(|stem| among(stem, IDS) || among(stem, SUBJECTS));
        let exact = unit(&core.concat()).or_else(|| unit(&words.concat()));
        // A capital T is as often a temperature.
        let is_capital_t = name.starts_with('T') && core == ["t"];
        match (exact, unit(last)) {
            _ if any(SPANS) => Self::Other,
            _ if any(DATES) => Self::Date,
            _ if all(TIMES) && !is_capital_t => Self::Time,
            _ if words.len() == 1 && among(first, "sec secs seconds ms millis") => Self::Time,
            (Some(unit), _) => Self::Calendar { unit, exact: true },
            _ if all(INDICES) || words.iter().all(|word| among(word, INDICES)) => Self::Index,
            _ if among(last, IDS) || first == "id" || is_glued_id || ends(IDS) => Self::Id,
            _ if ends(SUBJECTS) => Self::Subject,
            (_, Some(unit)) => Self::Calendar { unit, exact: false },
            _ if among(last, TIMES) || among(last, INDICES) || ends(TIMES) => Self::Timelike,
            _ => Self::Other,
        }
    }

    /// Whether the name is that of a date or a time, or may be.
    pub fn is_temporal(self) -> bool {
        matches!(self, Self::Date | Self::Time | Self::Calendar { .. } | Self::Timelike)
    }
}
