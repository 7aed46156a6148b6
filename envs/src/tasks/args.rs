//! Typed access to a task's settings, the `env.args` table.

use std::{fmt::Display, ops::RangeInclusive};

use toml::{Table, Value};

use crate::{Error, Result, near_miss};

/// The settings of one task. A key is valid if the task asks for it, whether or not it is set.
pub(crate) struct Args<'a> {
    task: &'a str,
    table: &'a Table,
    asked: Vec<&'static str>,
}

impl<'a> Args<'a> {
    pub(crate) fn new(task: &'a str, table: &'a Table) -> Self {
        Self { task, table, asked: Vec::new() }
    }

    /// The whole number at `key`, if it is set.
    pub(crate) fn integer<T>(
        &mut self,
        key: &'static str,
        range: RangeInclusive<T>,
    ) -> Result<Option<T>>
    where
        T: TryFrom<i64> + PartialOrd + Display,
    {
        let expected = format!("a whole number from {} to {}", range.start(), range.end());
        self.read(key, &expected, |value| {
            let integer = value.as_integer().or_else(|| crate::text::whole(value.as_float()?));
            T::try_from(integer?).ok().filter(|integer| range.contains(integer))
        })
    }

    /// The setting `max_steps`, the step at which an episode is truncated.
    pub(crate) fn max_steps(&mut self, default: u32) -> Result<u32> {
        Ok(self.integer("max_steps", 1..=u32::MAX)?.unwrap_or(default))
    }

    /// The setting `discount`, if it is set.
    pub(crate) fn discount(&mut self) -> Result<Option<f64>> {
        self.number("discount", 0.0..=1.0)
    }

    /// The number at `key`, if it is set.
    pub(crate) fn number(
        &mut self,
        key: &'static str,
        range: RangeInclusive<f64>,
    ) -> Result<Option<f64>> {
        self.read(key, &format!("a number from {} to {}", range.start(), range.end()), |value| {
            let number = value.as_float().or_else(|| Some(value.as_integer()? as f64));
            number.filter(|number| range.contains(number))
        })
    }

    /// The value that goes with the name at `key`, if it is set.
    pub(crate) fn choice<T: Copy>(
        &mut self,
        key: &'static str,
        options: &[(&str, T)],
    ) -> Result<Option<T>> {
        let names: Vec<String> = options.iter().map(|(name, _)| format!("\"{name}\"")).collect();
        self.read(key, &names.join(" or "), |value| {
            options.iter().find(|(name, _)| value.as_str() == Some(name)).map(|option| option.1)
        })
    }

    fn read<T>(
        &mut self,
        key: &'static str,
        expected: &str,
        convert: impl FnOnce(&Value) -> Option<T>,
    ) -> Result<Option<T>> {
        self.asked.push(key);
        let Some(value) = self.table.get(key) else { return Ok(None) };
        let wrong = || Error::input(format!("`env.args.{key}` must be {expected}, not {value}"));
        convert(value).map(Some).ok_or_else(wrong)
    }

    /// Refuses the first key that the task has not asked for.
    pub(crate) fn refuse_unread(self) -> Result<()> {
        let Some(key) = self.table.keys().find(|key| !self.asked.contains(&key.as_str())) else {
            return Ok(());
        };
        let valid = if self.asked.is_empty() {
            "has no settings".into()
        } else {
            let hint = near_miss(key, &self.asked);
            format!("takes `{}`{}", self.asked.join("`, `"), hint.unwrap_or_default())
        };
        Err(Error::input(format!("unknown key `env.args.{key}`: `{}` {valid}", self.task)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<(Option<u32>, u32), String> {
        let table = text.parse().unwrap();
        let mut args = Args::new("maze", &table);
        let length = args.integer("length", 1..=100).map_err(|error| error.to_string())?;
        let max_steps = args.max_steps(9).map_err(|error| error.to_string())?;
        args.refuse_unread().map_err(|error| error.to_string())?;
        Ok((length, max_steps))
    }

    #[test]
    fn settings_are_optional() {
        assert_eq!(read(""), Ok((None, 9)));
        assert_eq!(read("length = 100\nmax_steps = 1"), Ok((Some(100), 1)));
    }

    #[test]
    fn a_value_of_the_wrong_type_or_size_is_refused_by_name() {
        for value in ["0", "101", "-1", "2.5", "\"ten\"", "4294967297"] {
            let expected =
                format!("`env.args.length` must be a whole number from 1 to 100, not {value}");
            assert_eq!(read(&format!("length = {value}")), Err(expected));
        }
    }

    #[test]
    fn an_unknown_key_is_refused_with_the_nearest_valid_one() {
        let expected = "unknown key `env.args.lenght`: `maze` takes `length`, `max_steps`; \
                        did you mean `length`?";
        assert_eq!(read("lenght = 3"), Err(expected.into()));
    }
}
