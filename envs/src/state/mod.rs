//! The form in which tasks and agents save their state.
//!
//! A value is stored by column: all numbers that share a field's path lie together, under that
//! path. A million records therefore name their fields once, and a struct may gain a field without
//! breaking older files, if serde has a default for it. A stored field that the type lacks is an error.
//!
//! ```
//! use halflight_envs::state;
//! use serde::{Deserialize, Serialize};
//!
//! #[derive(Serialize)]
//! struct Older { steps: u64 }
//!
//! #[derive(Deserialize)]
//! struct Newer { #[serde(default)] episodes: u64, steps: u64 }
//!
//! let newer: Newer = state::decode(&state::encode(&Older { steps: 7 })?)?;
//! assert_eq!((newer.episodes, newer.steps), (0, 7));
//! # Ok::<(), halflight_envs::Error>(())
//! ```
//!
//! Types that ask the format what comes next, such as untagged enums and flattened structs, cannot
//! be read back.

/// Reads a variant's contents as the same contents would be read outside an enum.
macro_rules! variant_access {
    ($reader:ty) => {
        impl<'de> de::VariantAccess<'de> for $reader {
            type Error = Fault;

            fn unit_variant(self) -> Result<(), Fault> {
                Ok(())
            }

            fn newtype_variant_seed<S: DeserializeSeed<'de>>(
                self,
                seed: S,
            ) -> Result<S::Value, Fault> {
                seed.deserialize(self)
            }

            fn tuple_variant<V: Visitor<'de>>(
                self,
                count: usize,
                visitor: V,
            ) -> Result<V::Value, Fault> {
                de::Deserializer::deserialize_tuple(self, count, visitor)
            }

            fn struct_variant<V: Visitor<'de>>(
                self,
                fields: &'static [&'static str],
                visitor: V,
            ) -> Result<V::Value, Fault> {
                de::Deserializer::deserialize_struct(self, "", fields, visitor)
            }
        }
    };
}

mod column;
#[doc(hidden)]
pub mod format1;
mod index;
mod reader;
mod writer;

use std::fmt;

use serde::{Serialize, de::DeserializeOwned};

#[doc(hidden)]
pub use self::column::{Array, Element};
use crate::{Error, Result};

/// The deepest nesting that is read, so that a forged file cannot overflow the stack.
const MAX_DEPTH: usize = 256;

/// `value` as bytes that [`decode`] reads back exactly.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>> {
    split(value, usize::MAX).map(|(index, _)| index)
}

/// The value that [`encode`] wrote, in this release or an earlier one.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    join(bytes, |_| None)
}

type Columns = Vec<(String, Array)>;

/// `value` as an index, and its columns of `least_bytes` or more as arrays by path.
#[doc(hidden)]
pub fn split<T: Serialize + ?Sized>(value: &T, least_bytes: usize) -> Result<(Vec<u8>, Columns)> {
    let nodes =
        writer::write(value).map_err(|cause| Error::run(format!("cannot save state: {cause}")))?;
    Ok(index::write(nodes, least_bytes))
}

/// The value that [`split`] wrote. `array` gives each of its arrays, once.
#[doc(hidden)]
pub fn join<T: DeserializeOwned>(
    index: &[u8],
    array: impl FnMut(&str) -> Option<Array>,
) -> Result<T> {
    let value = match index.strip_prefix(index::MAGIC) {
        Some(index) => index::read(index, array).and_then(reader::read),
        None => format1::read(index),
    };
    value.map_err(|cause| Error::input(format!("the saved state is damaged: {cause}")))
}

/// Every column of what [`split`] wrote, by path, for a reader that does not know its type.
#[doc(hidden)]
pub fn columns(
    index: &[u8],
    array: impl FnMut(&str) -> Option<Array>,
) -> Result<Vec<(String, Array)>> {
    let index = index.strip_prefix(index::MAGIC).ok_or_else(|| Fault::new("it is of format 1"));
    let mut nodes =
        index.and_then(|index| index::read(index, array)).map_err(|cause| Error::input(cause.0))?;
    let count = nodes.len();
    let of_node = |at| {
        let path = column::path(&nodes, at);
        std::mem::take(&mut nodes[at].columns).map(|column| (path.clone(), column.array))
    };
    Ok((0..count).flat_map(of_node).collect())
}

/// Why a value could not be written or read.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Fault(String);

impl Fault {
    fn new(cause: impl fmt::Display) -> Self {
        Self(cause.to_string())
    }

    fn ended() -> Self {
        Self::new("it ends too soon")
    }

    fn untyped() -> Self {
        Self::new("a type that asks what comes next, such as an untagged enum, cannot be read")
    }
}

impl serde::ser::Error for Fault {
    fn custom<T: fmt::Display>(cause: T) -> Self {
        Self::new(cause)
    }
}

impl serde::de::Error for Fault {
    fn custom<T: fmt::Display>(cause: T) -> Self {
        Self::new(cause)
    }
}

/// Takes a LEB128 number off the front of `bytes`.
fn take_varint(bytes: &mut &[u8]) -> Result<u128, Fault> {
    let mut value = 0;
    for shift in (0..128).step_by(7) {
        let byte = *bytes.split_off_first().ok_or_else(Fault::ended)?;
        value |= u128::from(byte & 127) << shift;
        if byte < 128 {
            return Ok(value);
        }
    }
    Err(Fault::new("a number is too long"))
}

/// Takes a length, and that many bytes, off the front of `bytes`.
fn take_bytes<'a>(bytes: &mut &'a [u8]) -> Result<&'a [u8], Fault> {
    let length = fitted(take_varint(bytes)?)?;
    bytes.split_off(..length).ok_or_else(Fault::ended)
}

fn fitted<T: TryFrom<N>, N: fmt::Display + Copy>(number: N) -> Result<T, Fault> {
    T::try_from(number).map_err(|_| Fault::new(format_args!("{number} is out of range")))
}

/// Signed numbers are stored as 0, -1, 1, -2, … in that order, so that small ones stay small.
fn zigzag(value: i128) -> u128 {
    ((value << 1) ^ (value >> 127)) as u128
}

fn unzigzag(value: u128) -> i128 {
    (value >> 1) as i128 ^ -((value & 1) as i128)
}
