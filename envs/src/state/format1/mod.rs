//! Reading format 1, in which a value is [postcard](https://postcard.jamesmunns.com): its fields in
//! order, without their names. The names of halflight's own structs are frozen here, so those may
//! still grow.

mod fields;

use serde::{
    Serialize,
    de::{self, DeserializeOwned, DeserializeSeed, IntoDeserializer, Visitor},
};

use super::{Fault, MAX_DEPTH, fitted, take_bytes, take_varint, unzigzag};
use crate::{Error, Result};

/// `value` in format 1. Checksums and cached bounds are defined by these bytes.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>> {
    postcard::to_stdvec(value).map_err(|cause| Error::run(format!("cannot save state: {cause}")))
}

pub(super) fn read<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Fault> {
    let mut reader = Reader { bytes, depth: 0, structs: Vec::new() };
    let value = T::deserialize(&mut reader)?;
    if reader.bytes.is_empty() { Ok(value) } else { Err(Fault::new("it holds more than is read")) }
}

type Names = &'static [&'static str];

struct Reader<'de> {
    bytes: &'de [u8],
    depth: usize,
    /// What [`stored_fields`] has found, by today's fields.
    structs: Vec<(Names, Option<&'static str>)>,
}

/// The fields that the struct `name` had. Several structs share a name, and none loses a field.
fn stored_fields(name: &str, today: Names) -> Option<&'static str> {
    let named = fields::FIELDS.iter().filter(|of| of.0 == name).map(|of| of.1);
    let kept = named.filter(|then| then.split(' ').all(|field| today.contains(&field)));
    kept.max_by_key(|then| then.len())
}

impl<'de> Reader<'de> {
    fn fixed<const N: usize>(&mut self) -> Result<[u8; N], Fault> {
        let (first, rest) = self.bytes.split_first_chunk().ok_or_else(Fault::ended)?;
        self.bytes = rest;
        Ok(*first)
    }

    fn varint<T: TryFrom<u128>>(&mut self) -> Result<T, Fault> {
        fitted(take_varint(&mut self.bytes)?)
    }

    fn signed<T: TryFrom<i128>>(&mut self) -> Result<T, Fault> {
        fitted(unzigzag(take_varint(&mut self.bytes)?))
    }

    fn flag(&mut self) -> Result<bool, Fault> {
        fitted(self.fixed::<1>()?[0])
    }

    fn text(&mut self) -> Result<&'de str, Fault> {
        str::from_utf8(take_bytes(&mut self.bytes)?).map_err(Fault::new)
    }

    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T, Fault>) -> Result<T, Fault> {
        if self.depth == MAX_DEPTH {
            return Err(Fault::new("it is nested too deeply"));
        }
        self.depth += 1;
        read(self).inspect(|_| self.depth -= 1)
    }
}

/// Implements the methods that hand a visitor one plain value.
macro_rules! plain {
    ($this:ident, $($method:ident => $visit:ident($($value:expr)?);)*) => {$(
        fn $method<V: Visitor<'de>>($this, visitor: V) -> Result<V::Value, Fault> {
            visitor.$visit($($value)?)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for &mut Reader<'de> {
    type Error = Fault;

    plain! { self,
        deserialize_bool => visit_bool(self.flag()?);
        deserialize_u8 => visit_u8(self.fixed::<1>()?[0]);
        deserialize_u16 => visit_u16(self.varint()?);
        deserialize_u32 => visit_u32(self.varint()?);
        deserialize_u64 => visit_u64(self.varint()?);
        deserialize_u128 => visit_u128(self.varint()?);
        deserialize_i8 => visit_i8(i8::from_le_bytes(self.fixed()?));
        deserialize_i16 => visit_i16(self.signed()?);
        deserialize_i32 => visit_i32(self.signed()?);
        deserialize_i64 => visit_i64(self.signed()?);
        deserialize_i128 => visit_i128(self.signed()?);
        deserialize_f32 => visit_f32(f32::from_le_bytes(self.fixed()?));
        deserialize_f64 => visit_f64(f64::from_le_bytes(self.fixed()?));
        deserialize_char => visit_char(self.text()?.parse().map_err(Fault::new)?);
        deserialize_str => visit_borrowed_str(self.text()?);
        deserialize_string => visit_borrowed_str(self.text()?);
        deserialize_bytes => visit_borrowed_bytes(take_bytes(&mut self.bytes)?);
        deserialize_byte_buf => visit_borrowed_bytes(take_bytes(&mut self.bytes)?);
        deserialize_unit => visit_unit();
    }

    serde::forward_to_deserialize_any!(identifier ignored_any);

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Fault> {
        Err(Fault::untyped())
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        if self.flag()? { self.nested(|of| visitor.visit_some(of)) } else { visitor.visit_none() }
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(self, _: &str, of: V) -> Result<V::Value, Fault> {
        of.visit_unit()
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &str,
        of: V,
    ) -> Result<V::Value, Fault> {
        of.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        let count = self.varint()?;
        self.deserialize_tuple(count, visitor)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, left: usize, of: V) -> Result<V::Value, Fault> {
        self.nested(|reader| of.visit_seq(Items { reader, left }))
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &str,
        count: usize,
        visitor: V,
    ) -> Result<V::Value, Fault> {
        self.deserialize_tuple(count, visitor)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        let left = self.varint()?;
        self.nested(|reader| visitor.visit_map(Items { reader, left }))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        today: Names,
        visitor: V,
    ) -> Result<V::Value, Fault> {
        let known = self.structs.iter().find(|of| std::ptr::eq(of.0, today)).map(|of| of.1);
        let stored = known.unwrap_or_else(|| {
            let krate = std::any::type_name::<V::Value>().split("::").next().unwrap_or_default();
            let ours = ["halflight", "halflight_envs", "halflight_solvers"].contains(&krate);
            let stored = stored_fields(name, today).filter(|_| ours);
            self.structs.push((today, stored));
            stored
        });
        match stored {
            Some(names) => {
                self.nested(|reader| visitor.visit_map(Fields { reader, names: names.split(' ') }))
            }
            None => self.deserialize_tuple(today.len(), visitor),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        _: Names,
        visitor: V,
    ) -> Result<V::Value, Fault> {
        self.nested(|reader| visitor.visit_enum(reader))
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// The items of a list or tuple, or the entries of a map.
struct Items<'a, 'de> {
    reader: &'a mut Reader<'de>,
    left: usize,
}

impl<'de> de::SeqAccess<'de> for Items<'_, 'de> {
    type Error = Fault;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Fault> {
        let Some(left) = self.left.checked_sub(1) else { return Ok(None) };
        self.left = left;
        seed.deserialize(&mut *self.reader).map(Some)
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.left.min(self.reader.bytes.len()))
    }
}

impl<'de> de::MapAccess<'de> for Items<'_, 'de> {
    type Error = Fault;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, of: S) -> Result<Option<S::Value>, Fault> {
        de::SeqAccess::next_element_seed(self, of)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Fault> {
        seed.deserialize(&mut *self.reader)
    }
}

/// The fields of a struct, under their frozen names.
struct Fields<'a, 'de> {
    reader: &'a mut Reader<'de>,
    names: std::str::Split<'static, char>,
}

impl<'de> de::MapAccess<'de> for Fields<'_, 'de> {
    type Error = Fault;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, of: S) -> Result<Option<S::Value>, Fault> {
        self.names.next().map(|name| of.deserialize(name.into_deserializer())).transpose()
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Fault> {
        seed.deserialize(&mut *self.reader)
    }
}

impl<'de> de::EnumAccess<'de> for &mut Reader<'de> {
    type Error = Fault;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self), Fault> {
        let place = IntoDeserializer::<Fault>::into_deserializer(self.varint::<u32>()?);
        Ok((seed.deserialize(place)?, self))
    }
}

variant_access!(&mut Reader<'de>);
