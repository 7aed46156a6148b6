//! Observations that Minari has stored as one JPEG file for each step.

use std::{
    collections::HashMap,
    fs::File,
    io::{self, Cursor, Read, Seek, SeekFrom},
};

use hdf5_pure::Datatype;
use zune_jpeg::{
    JpegDecoder,
    zune_core::{bytestream::ZCursor, colorspace::ColorSpace, options::DecoderOptions},
};

use crate::{
    Result,
    dataset::files::{
        array::{Array, Kind, Layout, Number},
        damaged,
        gym_space::Leaf,
        hdf5::Hdf5,
        unreadable,
    },
};

/// The size of a reference into the global heap: a length, a collection's address and an index.
const REFERENCE: usize = 16;

/// The values of `leaf`, whether `stored` holds them or their pictures.
pub(super) fn array(
    hdf5: &Hdf5,
    file: &File,
    leaf: &Leaf,
    stored: hdf5_pure::Dataset,
) -> Result<Array<'static>> {
    let name = &leaf.path;
    let Some(shape) = &leaf.picture else { return hdf5.array(name, stored) };
    let ragged = matches!(stored.datatype().map_err(damaged)?, Datatype::VariableLength { .. });
    let (extent, _) = hdf5.extent(name, &stored, if ragged { REFERENCE } else { 1 })?;
    // Pictures that all have one length lie in an ordinary array.
    let ((&[rows], true) | (&[rows, _], false)) = (&extent[..], ragged) else {
        return hdf5.array(name, stored);
    };
    let byte = Number::new(Kind::Unsigned, 1, false).expect("a byte is a known type");
    let layout = Layout::new(name, byte, &[&[rows], &shape[..]].concat(), u64::MAX)?;
    let heap = match ragged {
        true => Some(Heap::new(file.try_clone().map_err(unreadable)?)),
        false => None,
    };
    let (shape, pixels) = (shape.clone(), Cursor::default());
    Ok(Array::new(layout, Pictures { stored, heap, shape, rows: 0..rows as u64, pixels }))
}

/// The pixels of one picture after another.
struct Pictures {
    stored: hdf5_pure::Dataset,
    heap: Option<Heap>,
    shape: Vec<usize>,
    rows: std::ops::Range<u64>,
    pixels: Cursor<Vec<u8>>,
}

impl Read for Pictures {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.pixels.position() == self.pixels.get_ref().len() as u64
            && let Some(row) = self.rows.next()
        {
            let stored = self.stored.read_raw_rows(row, 1).map_err(io::Error::other)?;
            let jpeg = self.heap.as_mut().map_or(Ok(&stored[..]), |heap| heap.object(&stored))?;
            self.pixels = Cursor::new(decode(jpeg, &self.shape)?);
        }
        self.pixels.read(buffer)
    }
}

fn decode(jpeg: &[u8], shape: &[usize]) -> io::Result<Vec<u8>> {
    let (height, width, channels) = (shape[0], shape[1], shape.get(2).copied().unwrap_or(1));
    let options = DecoderOptions::default()
        .set_max_height(height)
        .set_max_width(width)
        .set_strict_mode(true)
        .jpeg_set_out_colorspace(if channels == 1 { ColorSpace::Luma } else { ColorSpace::RGB });
    let pixels = JpegDecoder::new_with_options(ZCursor::new(jpeg), options).decode();
    match pixels.map_err(|cause| io::Error::other(format!("a JPEG picture: {cause}")))? {
        pixels if pixels.len() == height * width * channels => Ok(pixels),
        _ => Err(io::Error::other(format!("a JPEG picture does not have the shape {shape:?}"))),
    }
}

/// HDF5's global heap, where arrays of varying length lie. `hdf5-pure` reads only strings from it.
struct Heap {
    file: File,
    /// The address of the collection that `objects` holds.
    address: Option<u64>,
    objects: HashMap<u64, Vec<u8>>,
}

impl Heap {
    fn new(file: File) -> Self {
        Self { file, address: None, objects: HashMap::new() }
    }

    fn object(&mut self, reference: &[u8]) -> io::Result<&[u8]> {
        let lost = || io::Error::other("a picture is not where the file says");
        if reference.len() != REFERENCE {
            return Err(lost());
        }
        let address = little_endian(&reference[4..12]);
        if self.address != Some(address) {
            self.objects = objects(&self.collection(address)?).ok_or_else(lost)?;
            self.address = Some(address);
        }
        self.objects.get(&little_endian(&reference[12..])).map(Vec::as_slice).ok_or_else(lost)
    }

    /// A collection starts with `GCOL`, a version, three spare bytes and its size.
    fn collection(&mut self, address: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; 16];
        self.file.seek(SeekFrom::Start(address))?;
        self.file.read_exact(&mut bytes)?;
        let rest = little_endian(&bytes[8..]).saturating_sub(16);
        (&self.file).take(rest).read_to_end(&mut bytes)?;
        Ok(bytes)
    }
}

/// An object is an index, six other bytes, a size, and data padded to a multiple of 8. Index 0
/// marks the free space at the end.
fn objects(collection: &[u8]) -> Option<HashMap<u64, Vec<u8>>> {
    let mut rest = collection.strip_prefix(b"GCOL")?.get(12..)?;
    let mut objects = HashMap::new();
    while let Some((head, body)) = rest.split_at_checked(16).filter(|(head, _)| head[..2] != [0, 0])
    {
        let data = body.get(..little_endian(&head[8..]).try_into().ok()?)?;
        objects.insert(little_endian(&head[..2]), data.to_vec());
        rest = body.get(data.len().next_multiple_of(8)..)?;
    }
    Some(objects)
}

fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |value, &byte| (value << 8) | u64::from(byte))
}
