//! The configs that are embedded in the binary.

use serde::Serialize;

const EMBEDDED: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/presets.rs"));

/// A tuned config.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Preset {
    /// `<agent>/<task>`.
    pub name: &'static str,
    /// The comment on its first line.
    pub summary: &'static str,
    /// The TOML.
    #[serde(skip)]
    pub text: &'static str,
}

/// Every preset, by name.
pub fn presets() -> impl Iterator<Item = Preset> {
    EMBEDDED.iter().map(|&(name, text)| {
        let summary = text.lines().next().and_then(|line| line.strip_prefix("# "));
        Preset { name, summary: summary.unwrap_or_default(), text }
    })
}
