//! From the tree of fields to a serde value.

use std::convert::identity;

use serde::de::{self, DeserializeOwned, DeserializeSeed, IntoDeserializer, Visitor};

use super::{
    Fault, MAX_DEPTH,
    column::{Column, LONGEST_RUN, Node, Role, path},
    fitted, unzigzag,
};

pub(super) fn read<T: DeserializeOwned>(nodes: Vec<Node>) -> Result<T, Fault> {
    let columns = nodes.iter().flat_map(|node| &node.columns);
    let bytes: u64 = columns.map(|column| column.array.bytes.len() as u64).sum();
    let mut tree = Tree { nodes, items_left: (1 << 16) + LONGEST_RUN * bytes };
    let value = T::deserialize(Reader { tree: &mut tree, at: 0, depth: 0 })?;
    match tree.nodes.iter().position(|node| !node.columns.iter().all(Column::is_read)) {
        Some(at) => Err(unread(&tree.nodes, at)),
        None => Ok(value),
    }
}

fn unread(nodes: &[Node], at: usize) -> Fault {
    match path(nodes, at) {
        root if root.is_empty() => Fault::new("it holds more than is read"),
        path => Fault::new(format_args!("it holds `{path}`, which nothing reads")),
    }
}

struct Tree {
    nodes: Vec<Node>,
    /// A list's items may take no bytes, so a forged length alone could exhaust the memory.
    items_left: u64,
}

/// Reads one value from the node `at`.
struct Reader<'a> {
    tree: &'a mut Tree,
    at: usize,
    depth: usize,
}

impl<'a> Reader<'a> {
    #[inline]
    fn next(&mut self, role: Role) -> Result<u64, Fault> {
        let Self { tree, at, .. } = self;
        tree.nodes[*at].columns[role as usize].next().map_err(|cause| in_field(tree, *at, cause))
    }

    fn length(&mut self) -> Result<usize, Fault> {
        let length = self.next(Role::Shape)?;
        let left = self.tree.items_left.checked_sub(length);
        self.tree.items_left = left.ok_or_else(|| Fault::new("a list is longer than its items"))?;
        fitted(length)
    }

    fn bytes(&mut self) -> Result<Vec<u8>, Fault> {
        let length = self.length()?;
        self.tree.nodes[self.at].columns[Role::Wholes as usize].bytes(length)
    }

    fn wide(&mut self) -> Result<u128, Fault> {
        Ok(u128::from(self.next(Role::Wholes)?) << 64 | u128::from(self.next(Role::Wholes)?))
    }

    #[inline]
    fn to(&mut self, at: usize) -> Reader<'_> {
        Reader { tree: self.tree, at, depth: self.depth }
    }

    fn deeper(self) -> Result<Self, Fault> {
        match self.depth < MAX_DEPTH {
            true => Ok(Self { depth: self.depth + 1, ..self }),
            false => Err(Fault::new("it is nested too deeply")),
        }
    }

    fn child(&self, place: usize) -> Result<usize, Fault> {
        let child = self.tree.nodes[self.at].children.get(place).copied();
        child.ok_or_else(|| in_field(self.tree, self.at, Fault::ended()))
    }

    fn parts(self, left: usize) -> Result<Parts<'a>, Fault> {
        Ok(Parts { reader: self.deeper()?, place: 0, left })
    }
}

#[cold]
fn in_field(tree: &Tree, at: usize, cause: Fault) -> Fault {
    if at == 0 { cause } else { Fault::new(format_args!("`{}`: {cause}", path(&tree.nodes, at))) }
}

macro_rules! wholes {
    ($($method:ident => $visit:ident($convert:expr);)*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Fault> {
            visitor.$visit(fitted($convert(self.next(Role::Wholes)?.into()))?)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for Reader<'_> {
    type Error = Fault;

    wholes! {
        deserialize_u8 => visit_u8(identity::<u128>);
        deserialize_u16 => visit_u16(identity::<u128>);
        deserialize_u32 => visit_u32(identity::<u128>);
        deserialize_u64 => visit_u64(identity::<u128>);
        deserialize_i8 => visit_i8(unzigzag);
        deserialize_i16 => visit_i16(unzigzag);
        deserialize_i32 => visit_i32(unzigzag);
        deserialize_i64 => visit_i64(unzigzag);
    }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Fault> {
        Err(Fault::untyped())
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Fault> {
        Err(unread(&self.tree.nodes, self.at))
    }

    #[inline]
    fn deserialize_bool<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_bool(fitted(self.next(Role::Wholes)?)?)
    }

    fn deserialize_char<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_char(fitted(fitted::<u32, _>(self.next(Role::Wholes)?)?)?)
    }

    fn deserialize_u128<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_u128(self.wide()?)
    }

    fn deserialize_i128<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_i128(unzigzag(self.wide()?))
    }

    #[inline]
    fn deserialize_f32<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_f32(f32::from_bits(self.next(Role::F32)? as u32))
    }

    #[inline]
    fn deserialize_f64<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_f64(f64::from_bits(self.next(Role::F64)?))
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        self.deserialize_string(visitor)
    }

    fn deserialize_string<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_string(String::from_utf8(self.bytes()?).map_err(Fault::new)?)
    }

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        self.deserialize_byte_buf(visitor)
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_byte_buf(self.bytes()?)
    }

    fn deserialize_option<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Fault> {
        match fitted(self.next(Role::Shape)?)? {
            true => visitor.visit_some(self.deeper()?),
            false => visitor.visit_none(),
        }
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_unit()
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

    fn deserialize_seq<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Fault> {
        let left = self.length()?;
        visitor.visit_seq(Items { reader: self.deeper()?, left })
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, count: usize, of: V) -> Result<V::Value, Fault> {
        of.visit_seq(self.parts(count)?)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &str,
        count: usize,
        visitor: V,
    ) -> Result<V::Value, Fault> {
        self.deserialize_tuple(count, visitor)
    }

    fn deserialize_map<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Fault> {
        let left = self.length()?;
        visitor.visit_map(Items { reader: self.deeper()?, left })
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        let node = &mut self.tree.nodes[self.at];
        node.records += 1;
        let left = node.children.len();
        visitor.visit_map(self.parts(left)?)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        mut self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        let place = fitted(self.next(Role::Shape)?)?;
        visitor.visit_enum(Self { at: self.child(place)?, ..self }.deeper()?)
    }

    fn deserialize_identifier<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        self.deserialize_string(visitor)
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// The items of a list, or the entries of a map.
struct Items<'a> {
    reader: Reader<'a>,
    left: usize,
}

impl Items<'_> {
    #[inline]
    fn take(&mut self) -> bool {
        self.left.checked_sub(1).map(|left| self.left = left).is_some()
    }
}

impl<'de> de::SeqAccess<'de> for Items<'_> {
    type Error = Fault;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Fault> {
        self.take().then(|| seed.deserialize(self.reader.to(self.reader.at))).transpose()
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.left)
    }
}

impl<'de> de::MapAccess<'de> for Items<'_> {
    type Error = Fault;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, of: S) -> Result<Option<S::Value>, Fault> {
        self.take().then(|| of.deserialize(self.reader.to(self.reader.child(0)?))).transpose()
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Fault> {
        seed.deserialize(self.reader.to(self.reader.child(1)?))
    }
}

/// The parts of a tuple, or the fields of a struct.
struct Parts<'a> {
    reader: Reader<'a>,
    place: usize,
    left: usize,
}

impl Parts<'_> {
    fn next_child(&mut self) -> Result<Option<usize>, Fault> {
        let Some(left) = self.left.checked_sub(1) else { return Ok(None) };
        (self.left, self.place) = (left, self.place + 1);
        self.reader.child(self.place - 1).map(Some)
    }
}

impl<'de> de::SeqAccess<'de> for Parts<'_> {
    type Error = Fault;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Fault> {
        self.next_child()?.map(|child| seed.deserialize(self.reader.to(child))).transpose()
    }
}

impl<'de> de::MapAccess<'de> for Parts<'_> {
    type Error = Fault;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, of: S) -> Result<Option<S::Value>, Fault> {
        while let Some(child) = self.next_child()? {
            let records = self.reader.tree.nodes[self.reader.at].records;
            let Node { name, columns, mark, .. } = &mut self.reader.tree.nodes[child];
            let absent = &mut columns[Role::Absent as usize];
            if *mark == 0 && !absent.is_read() {
                *mark = absent.next()?.saturating_add(1);
            }
            if *mark != records {
                return of.deserialize(name.as_ref().into_deserializer()).map(Some);
            }
            *mark = 0;
        }
        Ok(None)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Fault> {
        seed.deserialize(self.reader.to(self.reader.child(self.place - 1)?))
    }
}

impl<'de> de::EnumAccess<'de> for Reader<'_> {
    type Error = Fault;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self), Fault> {
        let name = IntoDeserializer::<Fault>::into_deserializer(&*self.tree.nodes[self.at].name);
        Ok((seed.deserialize(name)?, self))
    }
}

variant_access!(Reader<'_>);
