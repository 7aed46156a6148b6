//! NumPy's `.npz`: a zip archive of `.npy` arrays. Pickled arrays are refused, never loaded.

use std::{
    collections::HashMap,
    io::{self, Read},
    path::Path,
};

use flate2::read::DeflateDecoder;
use rawzip::{CompressionMethod, RECOMMENDED_BUFFER_SIZE, ZipArchive};

use super::{
    MAX_EXPANSION,
    array::{Array, Kind, Layout, Number},
    catalog::Catalog,
    damaged, open, read_arrays, volume,
};
use crate::{
    Error, Result,
    dataset::{Dataset, values::with_room},
};

pub(super) fn read(path: &Path) -> Result<Dataset> {
    let (file, length) = open(path)?;
    let mut buffer = vec![0; RECOMMENDED_BUFFER_SIZE];
    let archive = ZipArchive::from_file(file, &mut buffer).map_err(damaged)?;
    let (mut names, mut places) = (Vec::new(), HashMap::new());
    let mut entries = archive.entries(&mut buffer);
    let (mut count, mut local) = (0, vec![0; 2 * usize::from(u16::MAX)]);
    // The index has no checksum, and to lose `timeouts` from it would change what the rest means.
    while let Some(entry) = entries.next_entry().map_err(damaged)? {
        let stored = archive.get_entry(entry.wayfinder()).map_err(damaged)?;
        let header = stored.local_header(&mut local).map_err(damaged)?;
        if header.file_path().as_ref() != entry.file_path().as_ref() {
            return Err(damaged("its index gives an array another name than the array does"));
        }
        count += 1;
        let file = String::from_utf8_lossy(entry.file_path().as_ref()).into_owned();
        let name = file.strip_suffix(".npy").unwrap_or(&file).to_owned();
        places.entry(file).or_insert((entry.wayfinder(), entry.compression_method()));
        names.push(name);
    }
    if count != archive.entries_hint() {
        return Err(damaged("its index lacks an array"));
    }
    let capacity = length.saturating_mul(MAX_EXPANSION);
    read_arrays(&Catalog::new(names, capacity, |name| {
        let (place, method) = *places.get(&format!("{name}.npy")).unwrap_or_else(|| &places[name]);
        let entry = archive.get_entry(place).map_err(damaged)?;
        let (declared, stored) = (place.uncompressed_size_hint(), entry.reader());
        match method {
            CompressionMethod::STORE => {
                npy(name, entry.verifying_reader(stored), declared.min(length))
            }
            CompressionMethod::DEFLATE => {
                let room = declared.min(capacity);
                npy(name, entry.verifying_reader(DeflateDecoder::new(stored)), room)
            }
            _ => Err(Error::input(format!("`{name}` is compressed by {method}, not by deflate"))),
        }
    }))
}

/// The array in `source`, which has `length` bytes.
fn npy<'a>(name: &str, mut source: impl Read + 'a, length: u64) -> Result<Array<'a>> {
    let broken = |cause: &dyn std::fmt::Display| damaged(format_args!("`{name}`: {cause}"));
    let (header, start) = header(&mut source).map_err(|cause| broken(&cause))?;
    let (Some(dtype), Some(order), Some(shape)) =
        (after(&header, "descr"), after(&header, "fortran_order"), shape(&header))
    else {
        return Err(broken(&"its header lacks a type or a shape"));
    };
    let dtype = dtype.strip_prefix('\'').and_then(|rest| rest.split('\'').next());
    let number = dtype.and_then(number).ok_or_else(|| {
        let held = match dtype {
            Some("|O") => "pickled objects".into(),
            Some(dtype) => format!("the type {dtype:?}"),
            None => "records".into(),
        };
        Error::input(format!("`{name}` holds {held}; it must hold booleans, integers or floats"))
    })?;
    let room = length.saturating_sub(start);
    let layout = Layout::new(name, number, &shape, room)?;
    let size = volume(&shape) * number.size;
    if size as u64 != room {
        return Err(broken(&format_args!("{room} bytes are too many for the shape {shape:?}")));
    }
    if !order.starts_with("True") || layout.width() == 1 {
        return Ok(Array::new(layout, source));
    }
    let mut bytes = with_room(size)?;
    source.read_to_end(&mut bytes).map_err(|cause| broken(&cause))?;
    if bytes.len() != size {
        return Err(broken(&"it ends early"));
    }
    Ok(Array::new(layout, ColumnMajor { bytes, shape, size: number.size, position: 0 }))
}

/// The text of the Python dict that describes the array, and the bytes up to its end.
fn header(source: &mut impl Read) -> io::Result<(String, u64)> {
    let (mut magic, mut length) = ([0; 8], [0; 4]);
    source.read_exact(&mut magic)?;
    let length_size = match magic {
        [0x93, b'N', b'U', b'M', b'P', b'Y', 1, _] => 2,
        [0x93, b'N', b'U', b'M', b'P', b'Y', 2 | 3, _] => 4,
        _ => return Err(io::Error::other("it is not a .npy array of version 1, 2 or 3")),
    };
    source.read_exact(&mut length[..length_size])?;
    let mut text = vec![0; u32::from_le_bytes(length).min(u16::MAX.into()) as usize];
    source.read_exact(&mut text)?;
    let end = magic.len() + length_size + text.len();
    Ok((String::from_utf8_lossy(&text).replace('"', "'"), end as u64))
}

/// The header from the value of `key` on.
fn after<'a>(header: &'a str, key: &str) -> Option<&'a str> {
    let (_, rest) = header.split_once(&format!("'{key}'"))?;
    Some(rest.trim_start().strip_prefix(':')?.trim_start())
}

fn shape(header: &str) -> Option<Vec<usize>> {
    let (lengths, _) = after(header, "shape")?.strip_prefix('(')?.split_once(')')?;
    let lengths = lengths.split(',').map(str::trim).filter(|length| !length.is_empty());
    // Python 2 wrote its long integers as `10L`.
    lengths.map(|length| length.trim_end_matches('L').parse().ok()).collect()
}

/// Reads a type such as `<f4`.
fn number(dtype: &str) -> Option<Number> {
    let [order, kind, size] = *dtype.as_bytes() else { return None };
    let kind = match kind {
        b'b' => Kind::Bool,
        b'i' => Kind::Signed,
        b'u' => Kind::Unsigned,
        b'f' => Kind::Float,
        _ => return None,
    };
    Number::new(kind, size.checked_sub(b'0')?.into(), order == b'>')
}

/// An array whose first index varies fastest, read in row-major order.
struct ColumnMajor {
    bytes: Vec<u8>,
    shape: Vec<usize>,
    /// The bytes of an element.
    size: usize,
    /// The bytes that have been read.
    position: usize,
}

impl Read for ColumnMajor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.position == self.bytes.len() {
            return Ok(0);
        }
        let (mut rest, mut stored) = (self.position / self.size, 0);
        for length in self.shape.iter().rev() {
            (rest, stored) = (rest / length, stored * length + rest % length);
        }
        let mut element = &self.bytes[stored * self.size..][self.position % self.size..self.size];
        element.read(buffer).inspect(|count| self.position += count)
    }
}
