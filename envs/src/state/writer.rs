//! From a serde value to the tree of fields.

use std::borrow::Cow;

use serde::{Serialize, ser};

use super::{
    Array, Element, Fault,
    column::{Node, Role},
    zigzag,
};

pub(super) fn write<T: Serialize + ?Sized>(value: &T) -> Result<Vec<Node>, Fault> {
    let mut nodes = vec![Node::default()];
    value.serialize(Writer { nodes: &mut nodes, at: 0, parts: 0 })?;
    Ok(nodes)
}

/// Writes one value to the node `at`.
struct Writer<'a> {
    nodes: &'a mut Vec<Node>,
    at: usize,
    /// The fields, or parts of a tuple, that it has written.
    parts: usize,
}

impl Writer<'_> {
    #[inline]
    fn array(&mut self, role: Role) -> &mut Array {
        &mut self.nodes[self.at].columns[role as usize].array
    }

    #[inline]
    fn shape(&mut self, value: usize) {
        self.array(Role::Shape).push_whole(value as u64);
    }

    #[inline]
    fn to(&mut self, at: usize) -> Writer<'_> {
        Writer { nodes: self.nodes, at, parts: 0 }
    }

    fn add_child(&mut self, name: Cow<'static, str>) -> usize {
        let child = self.nodes.len();
        self.nodes.push(Node { name, parent: self.at, ..Node::default() });
        self.nodes[self.at].children.push(child);
        self.nodes[self.at].children.len() - 1
    }

    /// The place among the children of the one called `name`, which is likely to be the next part.
    fn place(&mut self, name: &'static str) -> usize {
        let children = &self.nodes[self.at].children;
        let is_named = |&child: &usize| self.nodes[child].name == name;
        let expected = children.get(self.parts).is_some_and(is_named).then_some(self.parts);
        let found = expected.or_else(|| children.iter().position(is_named));
        found.unwrap_or_else(|| self.add_child(name.into()))
    }

    fn child(&mut self, name: &'static str) -> usize {
        let place = self.place(name);
        self.nodes[self.at].children[place]
    }

    fn variant(mut self, name: &'static str) -> Self {
        let place = self.place(name);
        self.shape(place);
        Self { at: self.nodes[self.at].children[place], ..self }
    }

    fn part<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Fault> {
        if self.parts == self.nodes[self.at].children.len() {
            self.add_child(self.parts.to_string().into());
        }
        self.parts += 1;
        value.serialize(self.to(self.nodes[self.at].children[self.parts - 1]))
    }

    /// Notes that `child` was absent from the records before `end` that did not write it.
    fn catch_up(&mut self, child: usize, end: u64) {
        let child = &mut self.nodes[child];
        for record in child.mark..end {
            child.columns[Role::Absent as usize].array.push_whole(record);
        }
        child.mark = child.mark.max(end);
    }

    fn field<T: Serialize + ?Sized>(&mut self, name: &'static str, value: &T) -> Result<(), Fault> {
        let child = self.child(name);
        self.catch_up(child, self.nodes[self.at].records);
        self.nodes[child].mark += 1;
        self.parts += 1;
        value.serialize(self.to(child))
    }

    fn end_record(mut self) -> Result<(), Fault> {
        self.nodes[self.at].records += 1;
        for place in 0..self.nodes[self.at].children.len() {
            self.catch_up(self.nodes[self.at].children[place], self.nodes[self.at].records);
        }
        Ok(())
    }

    fn sized(mut self, length: Option<usize>) -> Result<Self, Fault> {
        self.shape(length.ok_or_else(|| Fault::new("a list or map does not say its length"))?);
        Ok(self)
    }
}

macro_rules! wholes {
    ($($method:ident($value:ident: $type:ty) => $whole:expr;)*) => {$(
        #[inline]
        fn $method(mut self, $value: $type) -> Result<(), Fault> {
            self.array(Role::Wholes).push_whole($whole);
            Ok(())
        }
    )*};
}

impl<'a> ser::Serializer for Writer<'a> {
    type Ok = ();
    type Error = Fault;
    type SerializeSeq = List<'a>;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    wholes! {
        serialize_bool(value: bool) => value.into();
        serialize_char(value: char) => value.into();
        serialize_u8(value: u8) => value.into();
        serialize_u16(value: u16) => value.into();
        serialize_u32(value: u32) => value.into();
        serialize_u64(value: u64) => value;
        serialize_i8(value: i8) => zigzag(value.into()) as u64;
        serialize_i16(value: i16) => zigzag(value.into()) as u64;
        serialize_i32(value: i32) => zigzag(value.into()) as u64;
        serialize_i64(value: i64) => zigzag(value.into()) as u64;
    }

    fn serialize_u128(mut self, value: u128) -> Result<(), Fault> {
        self.array(Role::Wholes).push_whole((value >> 64) as u64);
        self.serialize_u64(value as u64)
    }

    fn serialize_i128(self, value: i128) -> Result<(), Fault> {
        self.serialize_u128(zigzag(value))
    }

    #[inline]
    fn serialize_f32(mut self, value: f32) -> Result<(), Fault> {
        self.array(Role::F32).put(value.to_le_bytes());
        Ok(())
    }

    #[inline]
    fn serialize_f64(mut self, value: f64) -> Result<(), Fault> {
        self.array(Role::F64).put(value.to_le_bytes());
        Ok(())
    }

    fn serialize_str(self, value: &str) -> Result<(), Fault> {
        self.serialize_bytes(value.as_bytes())
    }

    fn serialize_bytes(mut self, value: &[u8]) -> Result<(), Fault> {
        self.shape(value.len());
        match self.array(Role::Wholes) {
            Array { element: Element::U8, bytes } => bytes.extend_from_slice(value),
            wider => value.iter().for_each(|&byte| wider.push_whole(byte.into())),
        }
        Ok(())
    }

    fn serialize_none(mut self) -> Result<(), Fault> {
        self.shape(0);
        Ok(())
    }

    fn serialize_some<T: Serialize + ?Sized>(mut self, value: &T) -> Result<(), Fault> {
        self.shape(1);
        value.serialize(self)
    }

    fn serialize_unit(self) -> Result<(), Fault> {
        Ok(())
    }

    fn serialize_unit_struct(self, _: &'static str) -> Result<(), Fault> {
        Ok(())
    }

    fn serialize_unit_variant(self, _: &str, _: u32, name: &'static str) -> Result<(), Fault> {
        self.variant(name).serialize_unit()
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &str, of: &T) -> Result<(), Fault> {
        of.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &str,
        _: u32,
        name: &'static str,
        value: &T,
    ) -> Result<(), Fault> {
        value.serialize(self.variant(name))
    }

    fn serialize_seq(self, length: Option<usize>) -> Result<List<'a>, Fault> {
        self.sized(length).map(|writer| List::new(writer, length.unwrap_or(0)))
    }

    fn serialize_tuple(self, _: usize) -> Result<Self, Fault> {
        Ok(self)
    }

    fn serialize_tuple_struct(self, _: &str, _: usize) -> Result<Self, Fault> {
        Ok(self)
    }

    fn serialize_tuple_variant(
        self,
        _: &str,
        _: u32,
        name: &'static str,
        _: usize,
    ) -> Result<Self, Fault> {
        Ok(self.variant(name))
    }

    fn serialize_map(self, length: Option<usize>) -> Result<Self, Fault> {
        self.sized(length)
    }

    fn serialize_struct(self, _: &str, _: usize) -> Result<Self, Fault> {
        Ok(self)
    }

    fn serialize_struct_variant(
        self,
        _: &str,
        _: u32,
        name: &'static str,
        _: usize,
    ) -> Result<Self, Fault> {
        Ok(self.variant(name))
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// Writes a list. After a sample of a long one, its columns get the room that the rest will need:
/// a column that doubled would hold its old and its new self together.
struct List<'a> {
    writer: Writer<'a>,
    length: usize,
    written: usize,
    /// The element that ends the next sample.
    next: usize,
    /// The lengths of each node's columns before the list.
    before: Vec<[usize; 5]>,
}

impl<'a> List<'a> {
    const LONG: usize = 256;

    fn new(writer: Writer<'a>, length: usize) -> Self {
        if length < Self::LONG {
            return Self { writer, length, written: 0, next: 0, before: Vec::new() };
        }
        let lengths = |node: &Node| node.columns.each_ref().map(|of| of.array.bytes.len());
        let before = writer.nodes.iter().map(lengths).collect();
        Self { writer, length, written: 0, next: length / 64, before }
    }

    #[cold]
    fn make_room(&mut self) {
        let (left, sample) = (self.length - self.written, self.written);
        for (at, node) in self.writer.nodes.iter_mut().enumerate() {
            let before = self.before.get(at).copied().unwrap_or_default();
            for (column, before) in node.columns.iter_mut().zip(before) {
                let bytes = &mut column.array.bytes;
                let expected = (bytes.len() - before).div_ceil(sample) * left;
                _ = bytes.try_reserve(expected + expected / 16);
            }
        }
        // The first elements may be unlike the others.
        self.next = if sample < self.length / 8 { self.length / 8 } else { 0 };
    }
}

impl ser::SerializeSeq for List<'_> {
    type Ok = ();
    type Error = Fault;

    #[inline]
    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Fault> {
        value.serialize(self.writer.to(self.writer.at))?;
        self.written += 1;
        if self.written == self.next {
            self.make_room();
        }
        Ok(())
    }

    fn end(self) -> Result<(), Fault> {
        Ok(())
    }
}

/// Implements one of serde's traits for the parts of a value.
macro_rules! parts {
    ($($trait:ident: $method:ident($this:ident, $value:ident $(, $name:ident)?) => $write:expr, $end:expr;)*) => {$(
        impl ser::$trait for Writer<'_> {
            type Ok = ();
            type Error = Fault;

            #[inline]
            fn $method<T: Serialize + ?Sized>(
                &mut $this,
                $($name: &'static str,)?
                $value: &T,
            ) -> Result<(), Fault> {
                $write
            }

            fn end($this) -> Result<(), Fault> {
                $end
            }
        }
    )*};
}

parts! {
    SerializeTuple: serialize_element(self, value) => self.part(value), Ok(());
    SerializeTupleStruct: serialize_field(self, value) => self.part(value), Ok(());
    SerializeTupleVariant: serialize_field(self, value) => self.part(value), Ok(());
    SerializeStruct: serialize_field(self, value, name) => self.field(name, value), self.end_record();
    SerializeStructVariant: serialize_field(self, value, name) => self.field(name, value), self.end_record();
}

impl ser::SerializeMap for Writer<'_> {
    type Ok = ();
    type Error = Fault;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Fault> {
        self.parts = 0;
        self.part(key)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Fault> {
        self.part(value)
    }

    fn end(self) -> Result<(), Fault> {
        Ok(())
    }
}
