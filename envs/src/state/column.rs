//! The columns of one field, and the tree of fields.

use std::borrow::Cow;

use super::Fault;

/// The type of an array's little-endian elements.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Element {
    #[default]
    U8,
    U16,
    U32,
    U64,
    F32,
    F64,
}

impl Element {
    pub(super) const ALL: [Self; 6] =
        [Self::U8, Self::U16, Self::U32, Self::U64, Self::F32, Self::F64];

    /// The bytes in one.
    pub const fn size(self) -> usize {
        [1, 2, 4, 8, 4, 8][self as usize]
    }

    fn holding(value: u64) -> Self {
        let fits = |element: &Self| value >> (8 * element.size()) == 0;
        [Self::U8, Self::U16, Self::U32].into_iter().find(fits).unwrap_or(Self::U64)
    }
}

/// A column's elements.
#[derive(Default)]
pub struct Array {
    /// Their type.
    pub element: Element,
    /// Their bytes.
    pub bytes: Vec<u8>,
}

impl Array {
    /// Appends a whole number. The array widens when one does not fit.
    #[inline]
    pub(super) fn push_whole(&mut self, value: u64) {
        match self.element {
            Element::U8 if let Ok(value) = u8::try_from(value) => self.bytes.push(value),
            Element::U16 if let Ok(value) = u16::try_from(value) => self.put(value.to_le_bytes()),
            Element::U32 if let Ok(value) = u32::try_from(value) => self.put(value.to_le_bytes()),
            Element::U64 => self.put(value.to_le_bytes()),
            _ => self.widen(value),
        }
    }

    #[cold]
    fn widen(&mut self, value: u64) {
        let wider = Self { element: Element::holding(value), bytes: Vec::new() };
        let narrow = std::mem::replace(self, wider);
        narrow.wholes().chain([value]).for_each(|value| self.push_whole(value));
    }

    #[inline]
    pub(super) fn put<const N: usize>(&mut self, bytes: [u8; N]) {
        self.bytes.extend_from_slice(&bytes);
    }

    fn wholes(&self) -> impl Iterator<Item = u64> {
        self.bytes.chunks_exact(self.element.size()).map(bits)
    }

    /// Pairs of a whole number and how often it repeats, if those take half the room or less.
    pub(super) fn as_runs(&self) -> Option<Self> {
        let (mut runs, mut wholes) = (Self::default(), self.wholes().peekable());
        while let Some(value) = wholes.next() {
            let repeats = (1..LONGEST_RUN).take_while(|_| wholes.next_if_eq(&value).is_some());
            let count = 1 + repeats.count();
            [value, count as u64].into_iter().for_each(|whole| runs.push_whole(whole));
            if 2 * runs.bytes.len() > self.bytes.len() {
                return None;
            }
        }
        Some(runs)
    }
}

/// Limits how much a small forged file can unpack to.
pub(super) const LONGEST_RUN: u64 = 255;

#[inline]
fn bits(bytes: &[u8]) -> u64 {
    match *bytes {
        [a] => a.into(),
        [a, b] => u16::from_le_bytes([a, b]).into(),
        [a, b, c, d] => u32::from_le_bytes([a, b, c, d]).into(),
        _ => bytes.try_into().map_or(0, u64::from_le_bytes),
    }
}

/// What a column of a field holds.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    /// Lengths, whether an option is present, and the places of variants among the children.
    Shape,
    /// The numbers of the parent's records that lack this field.
    Absent,
    /// Integers, booleans and bytes.
    Wholes,
    F32,
    F64,
}

impl Role {
    pub(super) const ALL: [Self; 5] =
        [Self::Shape, Self::Absent, Self::Wholes, Self::F32, Self::F64];
}

/// An array, and how far it has been read.
#[derive(Default)]
pub(super) struct Column {
    pub(super) array: Array,
    /// Whether the array is in the form of [`Array::as_runs`].
    pub(super) runs: bool,
    read: usize,
    /// The value of the current run, and how many of it are left.
    run: (u64, u64),
}

impl Column {
    pub(super) fn new(array: Array, runs: bool) -> Self {
        Self { array, runs, ..Self::default() }
    }

    #[inline]
    fn element(&mut self) -> Result<u64, Fault> {
        let (start, end) = (self.read, self.read + self.array.element.size());
        self.read = end;
        self.array.bytes.get(start..end).map(bits).ok_or_else(Fault::ended)
    }

    /// The bits of the next element.
    #[inline]
    pub(super) fn next(&mut self) -> Result<u64, Fault> {
        if !self.runs {
            return self.element();
        }
        if self.run.1 == 0 {
            self.run = (self.element()?, self.element()?);
            if !(1..=LONGEST_RUN).contains(&self.run.1) {
                return Err(Fault::new("a run has an impossible length"));
            }
        }
        self.run.1 -= 1;
        Ok(self.run.0)
    }

    /// The next `count` elements, which are bytes.
    pub(super) fn bytes(&mut self, count: usize) -> Result<Vec<u8>, Fault> {
        if self.runs || self.array.element != Element::U8 {
            return (0..count).map(|_| super::fitted(self.next()?)).collect();
        }
        if self.read == 0 && count == self.array.bytes.len() {
            return Ok(std::mem::take(&mut self.array.bytes));
        }
        let bytes = self.array.bytes.get(self.read..).and_then(|rest| rest.get(..count));
        self.read += count;
        bytes.map(Vec::from).ok_or_else(Fault::ended)
    }

    pub(super) fn is_read(&self) -> bool {
        self.read >= self.array.bytes.len() && self.run.1 == 0
    }
}

/// One field, variant or part of a tuple, with every value that it took. Options, lists and
/// newtypes add no node.
#[derive(Default)]
pub(super) struct Node {
    pub(super) name: Cow<'static, str>,
    /// Places in the list of nodes, whose first is the root.
    pub(super) parent: usize,
    pub(super) children: Vec<usize>,
    /// By [`Role`].
    pub(super) columns: [Column; 5],
    /// The structs that have been written to it, or read from it.
    pub(super) records: u64,
    /// In writing, how many of the parent's records it has been in or absent from. In reading, one
    /// more than the next record that lacks it, or 0 if that has not been looked up.
    pub(super) mark: u64,
}

/// The dotted names from the root to a node.
pub(super) fn path(nodes: &[Node], mut at: usize) -> String {
    let mut names = Vec::new();
    while at != 0 {
        names.push(nodes[at].name.as_ref());
        at = nodes[at].parent;
    }
    names.reverse();
    names.join(".")
}
