//! Explicit tabular models.

/// A POMDP as sparse tables.
#[derive(Debug)]
pub struct Pomdp {}
