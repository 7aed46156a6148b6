//! Cassandra's `.pomdp` format.

mod parser;
mod reader;
mod rules;
mod tokens;

pub use reader::parse_pomdp;
