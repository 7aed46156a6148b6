//! Arrays in HDF5 files. Links to other files and external storage are never followed.

use std::{
    collections::{HashMap, VecDeque},
    io::{self, Cursor, Read},
    path::Path,
};

use hdf5_pure::{Datatype, DatatypeByteOrder, Error as Fault, FormatError, Group, ReadSeekSource};

use super::{
    MAX_EXPANSION,
    array::{Array, Kind, Layout, Number},
    catalog::Catalog,
    damaged, open, read_arrays, volume,
};
use crate::{Error, Result, dataset::Dataset};

/// The bytes that are fetched at once, unless one row of chunks is larger.
const WINDOW: usize = 1 << 19;
/// Those that `hdf5-pure` undoes: deflate, shuffle, Fletcher-32, scale-offset and LZF.
const FILTERS: [u16; 5] = [1, 2, 3, 6, 32_000];
/// Bounds on the search for arrays in groups, whose links may form a loop.
const MAX_DEPTH: usize = 8;
const MAX_GROUPS: usize = 1000;

/// Reads the arrays at the top level of a file.
pub(super) fn read(path: &Path) -> Result<Dataset> {
    let file = Hdf5::open(path)?;
    // Finding each array by name would take quadratic time in a file with some for each episode.
    let arrays: HashMap<_, _> = file.root.iter_datasets().map_err(damaged)?.collect();
    if arrays.is_empty() && file.root.group("episode_0").is_ok() {
        return Err(Error::input("this is part of a Minari data set; name its folder instead"));
    }
    let capacity = file.length.saturating_mul(MAX_EXPANSION);
    read_arrays(&Catalog::new(paths(&file.root), capacity, |name| {
        let stored = arrays.get(name).ok_or_else(|| damaged(format_args!("`{name}` is lost")))?;
        file.array(name, readable(name, stored.clone())?)
    }))
}

/// The paths of all arrays below `group`. A group that is not searched stands for its arrays, with
/// a `/` after its name.
pub(super) fn paths(group: &Group) -> Vec<String> {
    let (mut found, mut pending) =
        (Vec::new(), VecDeque::from([(String::new(), group.clone(), 0)]));
    let mut groups = 0;
    while let Some((prefix, group, depth)) = pending.pop_front() {
        let Ok(arrays) = group.datasets() else {
            found.push(prefix);
            continue;
        };
        found.extend(arrays.into_iter().map(|name| format!("{prefix}{name}")));
        for (name, inner) in group.iter_groups().into_iter().flatten() {
            let prefix = format!("{prefix}{name}/");
            groups += 1;
            match depth < MAX_DEPTH && groups <= MAX_GROUPS {
                true => pending.push_back((prefix, inner, depth + 1)),
                false => found.push(prefix),
            }
        }
    }
    found.sort();
    found
}

pub(super) struct Hdf5 {
    pub(super) root: Group,
    pub(super) length: u64,
}

impl Hdf5 {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let (file, length) = open(path)?;
        let source = ReadSeekSource::new(file).map_err(damaged)?;
        let file = hdf5_pure::File::from_source(source).map_err(damaged)?;
        match file.superblock().eof_address {
            end if end > length => Err(damaged(format_args!("it has {length} of {end} bytes"))),
            _ => Ok(Self { root: file.root(), length }),
        }
    }

    /// The shape of `stored`, and the rows in one of its chunks. Elements take `size` bytes.
    pub(super) fn extent(
        &self,
        name: &str,
        stored: &hdf5_pure::Dataset,
        size: usize,
    ) -> Result<(Vec<usize>, usize)> {
        let lengths = |shape: Vec<u64>| -> Vec<usize> {
            shape.into_iter().map(|length| length.try_into().unwrap_or(usize::MAX)).collect()
        };
        let shape = lengths(stored.shape().map_err(damaged)?);
        let chunk = lengths(stored.chunk_shape().map_err(damaged)?.unwrap_or_default());
        let expansion = if stored.filters().is_empty() { 1 } else { MAX_EXPANSION };
        for (what, shape) in [("the shape", &shape), ("chunks of", &chunk)] {
            if volume(shape).saturating_mul(size) as u64 > self.length.saturating_mul(expansion) {
                return Err(Error::input(format!(
                    "`{name}` declares {what} {shape:?}, more than the file can hold"
                )));
            }
        }
        // `hdf5-pure` makes room for a chunk before it looks whether the file holds one so large.
        let places =
            if chunk.is_empty() { Vec::new() } else { stored.chunks().map_err(damaged)? };
        if places.iter().any(|at| at.address.saturating_add(at.storage_size) > self.length) {
            return Err(damaged(format_args!("a chunk of `{name}` goes past its end")));
        }
        Ok((shape, chunk.first().map_or(1, |&rows| rows.max(1))))
    }

    pub(super) fn array(&self, name: &str, stored: hdf5_pure::Dataset) -> Result<Array<'static>> {
        let datatype = stored.datatype().map_err(damaged)?;
        let number = number(&datatype).ok_or_else(|| {
            let wanted = "it must hold booleans, integers or floats";
            Error::input(format!("`{name}` holds {datatype}; {wanted}"))
        })?;
        let (shape, chunk_rows) = self.extent(name, &stored, number.size)?;
        let layout = Layout::new(name, number, &shape, u64::MAX)?;
        // Whole chunks, so that none is inflated twice.
        let rows = WINDOW.div_ceil(layout.width() * number.size).next_multiple_of(chunk_rows);
        let (rows, end) = (rows as u64, layout.rows as u64);
        Ok(Array::new(layout, Windows { stored, rows, next: 0, end, window: Cursor::default() }))
    }
}

/// The array `name` of `group`.
pub(super) fn member(group: &Group, name: &str) -> Result<hdf5_pure::Dataset> {
    let stored = group.dataset(name).map_err(|fault| match fault {
        Fault::Format(FormatError::PathNotFound(_)) | Fault::NotADataset(_) => {
            Error::input(format!("the array `{name}` is missing"))
        }
        fault => damaged(format_args!("`{name}`: {fault}")),
    })?;
    readable(name, stored)
}

/// Refuses an array that is stored in a way that we cannot or will not read.
fn readable(name: &str, stored: hdf5_pure::Dataset) -> Result<hdf5_pure::Dataset> {
    let unsupported = |how: &str| {
        let remedy = "rewrite it with h5py's default `libver`, and gzip, lzf or no compression";
        Error::input(format!("`{name}` is stored {how}, which is not read; {remedy}"))
    };
    if let Some(filter) = stored.filters().iter().find(|filter| !FILTERS.contains(filter)) {
        return Err(unsupported(&format!("through the filter {filter}")));
    }
    let layout = stored.layout().map_err(|fault| match fault {
        Fault::Format(FormatError::InvalidLayoutVersion(5)) => unsupported("in HDF5 2.0's layout"),
        fault => damaged(format_args!("`{name}`: {fault}")),
    })?;
    let is_elsewhere = match layout {
        hdf5_pure::Layout::Virtual => true,
        // Without an address it is external or unwritten, and only a read tells which.
        hdf5_pure::Layout::Contiguous { address: None, .. } => matches!(
            stored.read_raw_rows(0, 0),
            Err(Fault::Format(FormatError::UnsupportedExternalStorage))
        ),
        _ => false,
    };
    match is_elsewhere {
        true => Err(Error::input(format!("`{name}` lies in another file, which is never read"))),
        false => Ok(stored),
    }
}

fn number(datatype: &Datatype) -> Option<Number> {
    let (kind, size, order) = match datatype {
        Datatype::FixedPoint { size, byte_order, layout } => {
            (if layout.signed { Kind::Signed } else { Kind::Unsigned }, size, byte_order)
        }
        // The test of the exponent tells binary16 from bfloat16.
        Datatype::FloatingPoint { size, byte_order, layout }
            if *size != 2 || layout.exponent_size == 5 =>
        {
            (Kind::Float, size, byte_order)
        }
        // h5py stores booleans as an enumeration, and PyTables as a bit field.
        Datatype::Enumeration { size: 1, members, .. } if members.len() == 2 => {
            return Number::new(Kind::Bool, 1, false);
        }
        Datatype::BitField { size: 1, .. } => return Number::new(Kind::Bool, 1, false),
        Datatype::Enumeration { base_type, .. } => return number(base_type),
        _ => return None,
    };
    Number::new(kind, *size as usize, *order == DatatypeByteOrder::BigEndian)
}

/// The bytes of an array, fetched some `rows` at a time.
struct Windows {
    stored: hdf5_pure::Dataset,
    rows: u64,
    next: u64,
    end: u64,
    window: Cursor<Vec<u8>>,
}

impl Read for Windows {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.window.position() == self.window.get_ref().len() as u64 && self.next < self.end {
            self.window = Cursor::default();
            let bytes = self.stored.read_raw_rows(self.next, self.rows);
            self.window = Cursor::new(bytes.map_err(io::Error::other)?);
            self.next += self.rows;
        }
        self.window.read(buffer)
    }
}
