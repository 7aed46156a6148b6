//! An array of another program, read one row at a time so that it is never held twice.

use std::io::Read;

use super::{MAX_WIDTH, damaged, volume};
use crate::{Error, Result};

/// The numbers that are decoded at once.
const BLOCK: usize = 1 << 14;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Bool,
    Signed,
    Unsigned,
    Float,
}

/// How an element is stored.
#[derive(Clone, Copy)]
pub(super) struct Number {
    pub(super) kind: Kind,
    pub(super) size: usize,
    big_endian: bool,
}

impl Number {
    pub(super) fn new(kind: Kind, size: usize, big_endian: bool) -> Option<Self> {
        let known = matches!(size, 2 | 4 | 8) || (size == 1 && kind != Kind::Float);
        known.then_some(Self { kind, size, big_endian })
    }

    fn decode(self, bytes: &mut [u8], out: &mut Vec<f32>) {
        fn each<const N: usize>(bytes: &[u8], out: &mut Vec<f32>, read: impl Fn([u8; N]) -> f32) {
            out.extend(bytes.as_chunks().0.iter().map(|&element| read(element)));
        }
        if self.big_endian {
            bytes.chunks_exact_mut(self.size).for_each(<[u8]>::reverse);
        }
        match (self.kind, self.size) {
            (Kind::Float, 2) => each(bytes, out, |raw| from_half(u16::from_le_bytes(raw))),
            (Kind::Float, 4) => each(bytes, out, f32::from_le_bytes),
            (Kind::Float, _) => each(bytes, out, |raw| f64::from_le_bytes(raw) as f32),
            (Kind::Signed, 1) => each(bytes, out, |raw| i8::from_le_bytes(raw).into()),
            (Kind::Signed, 2) => each(bytes, out, |raw| i16::from_le_bytes(raw).into()),
            (Kind::Signed, 4) => each(bytes, out, |raw| i32::from_le_bytes(raw) as f32),
            (Kind::Signed, _) => each(bytes, out, |raw| i64::from_le_bytes(raw) as f32),
            (_, 1) => each(bytes, out, |[byte]| byte.into()),
            (_, 2) => each(bytes, out, |raw| u16::from_le_bytes(raw).into()),
            (_, 4) => each(bytes, out, |raw| u32::from_le_bytes(raw) as f32),
            (_, _) => each(bytes, out, |raw| u64::from_le_bytes(raw) as f32),
        }
    }
}

/// IEEE 754 binary16.
fn from_half(bits: u16) -> f32 {
    let (exponent, fraction) = (i32::from((bits >> 10) & 31), f32::from(bits & 1023));
    let size = match exponent {
        0 => fraction * 2f32.powi(-24),
        31 if fraction == 0.0 => f32::INFINITY,
        31 => f32::NAN,
        _ => (1024.0 + fraction) * 2f32.powi(exponent - 25),
    };
    if bits >> 15 == 1 { -size } else { size }
}

/// What an array declares.
#[derive(Clone)]
pub(super) struct Layout {
    pub(super) name: String,
    pub(super) number: Number,
    pub(super) rows: usize,
    /// The dimensions after the first.
    pub(super) row_shape: Vec<usize>,
    /// Whether it has no dimensions. It is then read as one row.
    pub(super) is_scalar: bool,
}

impl Layout {
    /// Refuses a `shape` that needs more than `room` bytes, the most that its file could hold.
    pub(super) fn new(name: &str, number: Number, shape: &[usize], room: u64) -> Result<Self> {
        let refuse = |cause: &str| Err(Error::input(format!("`{name}` {cause}")));
        let (&rows, row_shape) = shape.split_first().unwrap_or((&1, &[]));
        if volume(shape).saturating_mul(number.size) as u64 > room {
            return refuse(&format!("declares the shape {shape:?}, more than the file can hold"));
        }
        if !(1..=MAX_WIDTH).contains(&volume(row_shape)) {
            let limit = format!("a row must have from 1 to {MAX_WIDTH} numbers");
            return refuse(&format!("has the shape {shape:?}, and {limit}"));
        }
        let (row_shape, is_scalar) = (row_shape.to_vec(), shape.is_empty());
        Ok(Self { name: name.into(), number, rows, row_shape, is_scalar })
    }

    pub(super) fn width(&self) -> usize {
        volume(&self.row_shape)
    }

    pub(super) fn require_rows_of(&self, other: &Self) -> Result<()> {
        if self.rows == other.rows {
            return Ok(());
        }
        Err(Error::input(format!(
            "the arrays differ in length: `{}` has {} rows, and `{}` has {}",
            other.name, other.rows, self.name, self.rows
        )))
    }

    pub(super) fn require_width(&self, width: usize) -> Result<()> {
        match self.width() {
            found if found == width => Ok(()),
            found => Err(Error::input(format!(
                "`{}` has {found} numbers in a row, not {width}",
                self.name
            ))),
        }
    }
}

pub(super) struct Array<'a> {
    pub(super) layout: Layout,
    /// The elements in row-major order.
    source: Box<dyn Read + 'a>,
    width: usize,
    rows_decoded: usize,
    bytes: Vec<u8>,
    block: Vec<f32>,
    /// Where the next row starts in `block`.
    position: usize,
}

impl<'a> Array<'a> {
    pub(super) fn new(layout: Layout, source: impl Read + 'a) -> Self {
        let (width, source) = (layout.width(), Box::new(source));
        Self { layout, source, width, rows_decoded: 0, bytes: vec![], block: vec![], position: 0 }
    }

    /// The next row, all of it finite. There must be one.
    pub(super) fn next_row(&mut self) -> Result<&[f32]> {
        if self.position == self.block.len() {
            self.decode_block()?;
        }
        self.position += self.width;
        Ok(&self.block[self.position - self.width..self.position])
    }

    /// The next row of an array of flags, which may be stored as numbers.
    pub(super) fn next_flag(&mut self) -> Result<bool> {
        match self.next_row()?[0] {
            0.0 => Ok(false),
            1.0 => Ok(true),
            other => Err(self.refuse(other, "0 or 1")),
        }
    }

    /// The next row of an array of whole numbers, which an `f32` might round.
    pub(super) fn next_whole(&mut self) -> Result<i64> {
        let (value, Number { kind, size, .. }) = (self.next_row()?[0], self.layout.number);
        let mut bytes = [if kind == Kind::Signed && value < 0.0 { 0xFF } else { 0 }; 8];
        bytes[..size].copy_from_slice(&self.bytes[(self.position - self.width) * size..][..size]);
        let float = match (kind, size) {
            (Kind::Float, 8) => f64::from_le_bytes(bytes),
            (Kind::Float, _) => value.into(),
            _ => return Ok(i64::from_le_bytes(bytes)),
        };
        if float.fract() == 0.0 {
            Ok(float as i64)
        } else {
            Err(self.refuse(value, "a whole number"))
        }
    }

    /// The error for a `value` in the row that was read last.
    fn refuse(&self, value: f32, wanted: &str) -> Error {
        let row = self.rows_decoded - (self.block.len() - self.position) / self.width - 1;
        Error::input(format!("`{}` has {value} in row {row}, not {wanted}", self.layout.name))
    }

    fn decode_block(&mut self) -> Result<()> {
        let Layout { name, number, rows, .. } = &self.layout;
        let count = BLOCK.div_ceil(self.width).min(rows - self.rows_decoded);
        self.bytes.resize(count * self.width * number.size, 0);
        let mut outcome = self.source.read_exact(&mut self.bytes);
        if self.rows_decoded + count == *rows {
            // Only a read past the end makes an archive compare its checksum.
            outcome = outcome.and_then(|()| self.source.read(&mut [0]).map(drop));
        }
        outcome.map_err(|cause| damaged(format_args!("`{name}`: {cause}")))?;
        self.block.clear();
        number.decode(&mut self.bytes, &mut self.block);
        if !self.block.iter().fold(true, |finite, value| finite & value.is_finite()) {
            let index = self.block.iter().take_while(|value| value.is_finite()).count();
            let (value, row) = (self.block[index], self.rows_decoded + index / self.width);
            return Err(Error::input(format!("`{name}` has {value} in row {row}")));
        }
        (self.rows_decoded, self.position) = (self.rows_decoded + count, 0);
        Ok(())
    }
}
