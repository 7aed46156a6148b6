//! Checks of single settings.

use std::{fmt, ops::RangeInclusive};

use halflight_envs::{Error, Result};

/// The widest layer.
pub(crate) const MAX_WIDTH: usize = 4096;
/// The largest batch.
pub(crate) const MAX_BATCH: usize = 65_536;
/// The most steps, which is also the largest whole number that TOML holds.
pub(crate) const MAX_STEPS: u64 = i64::MAX as u64;

/// Refuses a `value` of `key` that is outside `range`, with an [`Error::Input`].
pub fn within<T: PartialOrd + fmt::Display>(
    key: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<()> {
    in_range(key, value, range).map_err(Error::into_input)
}

/// The same with an [`Error::Setting`].
pub(crate) fn in_range<T: PartialOrd + fmt::Display>(
    key: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<()> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(Error::setting(
        key,
        format!("must be from {} to {}, not {value}", range.start(), range.end()),
    ))
}

pub(crate) fn positive(key: &str, value: f64) -> Result<()> {
    if value > 0.0 && value.is_finite() {
        return Ok(());
    }
    Err(Error::setting(key, format!("must be a finite number above 0, not {value}")))
}

/// Checks a list of hidden layers.
pub(crate) fn widths(key: &str, layers: &[usize]) -> Result<()> {
    if layers.len() > 16 {
        return Err(Error::setting(
            key,
            format!("can have at most 16 layers, not {}", layers.len()),
        ));
    }
    layers.iter().try_for_each(|&width| in_range(key, width, 1..=MAX_WIDTH))
}

/// Gives `value` its default. Where there is none, `user` would ignore the key, so it is refused.
pub(crate) fn optional<T>(
    key: &str,
    value: &mut Option<T>,
    default: Option<T>,
    user: &str,
) -> Result<()> {
    if default.is_none() && value.is_some() {
        return Err(Error::setting(key, format!("{user} has no use for this key; remove it")));
    }
    *value = value.take().or(default);
    Ok(())
}
