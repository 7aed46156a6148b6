//! Cassandra's `.pomdp` format.

mod parser;
mod reader;
mod rules;
mod tokens;
mod writer;

pub use reader::parse_pomdp;
pub(crate) use tokens::{Token, Tokens, doubts_about_names};
pub use writer::format_pomdp;
