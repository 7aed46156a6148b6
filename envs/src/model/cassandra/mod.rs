//! Cassandra's `.pomdp` format.

mod parser;
mod reader;
mod rules;
mod tokens;
mod writer;

pub use reader::parse_pomdp;
pub use writer::format_pomdp;
