//! From TOML tables to settings, with errors that name the key at fault.

use halflight_envs::{Error, Result, near_miss};
use serde::{Serialize, de::DeserializeOwned};
use serde_path_to_error::Segment;
use toml::{Table, Value};

/// Lays the keys of `top` over those of `base`, table by table.
pub(crate) fn overlay(base: &mut Table, top: &Table) {
    for (key, value) in top {
        match (base.get_mut(key), value) {
            (Some(Value::Table(base)), Value::Table(top)) => overlay(base, top),
            _ => _ = base.insert(key.clone(), value.clone()),
        }
    }
}

pub(crate) fn to_table(settings: &impl Serialize) -> Result<Table> {
    Table::try_from(settings)
        .map_err(|cause| Error::input(format!("settings do not fit TOML: {cause}")))
}

/// Reads the table at the key `prefix`, naming the key and the nearest valid name on failure.
pub(crate) fn from_table<C: DeserializeOwned>(prefix: &str, table: Table) -> Result<C> {
    from_part(prefix, table, &[])
}

/// The same for a table whose `other_keys` have been read already.
pub(crate) fn from_part<C: DeserializeOwned>(
    prefix: &str,
    table: Table,
    other_keys: &[&str],
) -> Result<C> {
    let root = Value::Table(table);
    serde_path_to_error::deserialize(root.clone()).map_err(|error| {
        let (path, inner_key) = (error.path().to_string(), key_at_fault::<C>(&root, &error));
        let mut key: Vec<_> =
            [prefix, &path].into_iter().filter(|part| !["", "."].contains(part)).collect();
        let message = error.inner().message();
        // Serde writes the wrong name and then the valid ones, each in backquotes.
        let mut names = message.split('`').skip(1).step_by(2);
        let (wrong, mut valid): (_, Vec<_>) = (names.next().unwrap_or_default(), names.collect());
        if message.starts_with("unknown field") && [".", wrong].contains(&path.as_str()) {
            valid.extend(other_keys);
        }
        let options = match valid.join("`, `") {
            none if none.is_empty() => String::new(),
            list => format!(" (valid: `{list}`){}", near_miss(wrong, &valid).unwrap_or_default()),
        };
        let cause = if message.starts_with("unknown field") {
            key.extend((!path.ends_with(wrong)).then_some(wrong));
            format!("unknown key{options}")
        } else if message.starts_with("unknown variant") {
            format!("unknown name `{wrong}`{options}")
        } else if message.starts_with("missing field") {
            key.push(wrong);
            "this key is required".into()
        } else {
            key.extend(inner_key.as_deref());
            let whole = ["usize", "u64", "u32"].iter().find_map(|name| message.strip_suffix(name));
            whole.map_or_else(
                || message.replace("f64", "a number"),
                |start| format!("{start}a whole number, 0 or more"),
            )
        };
        Error::setting(key.join("."), cause)
    })
}

/// Serde reads a table that has a `kind` as a whole, and blames a wrong value on all of it. The key
/// at fault is the one without which the complaint changes.
fn key_at_fault<C: DeserializeOwned>(
    root: &Value,
    error: &serde_path_to_error::Error<toml::de::Error>,
) -> Option<String> {
    fn blamed<'a>(root: &'a mut Value, path: &serde_path_to_error::Path) -> Option<&'a mut Table> {
        let value = path.iter().try_fold(root, |value, segment| match segment {
            Segment::Seq { index } => value.get_mut(*index),
            other => value.get_mut(other.to_string()),
        });
        value?.as_table_mut().filter(|table| table.contains_key("kind"))
    }
    let table = blamed(&mut root.clone(), error.path())?.clone();
    table.into_iter().map(|(key, _)| key).filter(|key| key != "kind").find(|key| {
        let mut without = root.clone();
        blamed(&mut without, error.path()).map(|table| table.remove(key));
        let other = serde_path_to_error::deserialize::<_, C>(without).err();
        other.is_none_or(|other| other.inner().message() != error.inner().message())
    })
}
