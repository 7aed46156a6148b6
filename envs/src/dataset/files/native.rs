//! Our own format: the columns as the tensors of a safetensors file. See docs/datasets.md.

use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, Read, Seek, SeekFrom, Write},
    path::Path,
};

use safetensors::{
    Dtype,
    tensor::{Metadata, TensorInfo},
};
use serde::{Deserialize, Serialize};
use serde_json::json;
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use super::{damaged, gym_space, open, unreadable};
use crate::{
    Error, Result,
    dataset::{Columns, Dataset, Ending, Header, Unchecked, Values, values::with_room},
};

const FORMAT: &str = "halflight-dataset";
const VERSION: u32 = 1;
/// The limit that safetensors sets.
const MAX_HEADER_BYTES: u64 = 100_000_000;
/// The elements that are converted at once.
const BLOCK: usize = 1 << 15;

/// Everything but the tensors.
#[derive(Serialize, Deserialize)]
struct Description {
    observation_space: String,
    action_space: String,
    inferred: bool,
    task: Option<String>,
    notices: Vec<String>,
    /// Of each tensor's bytes.
    checksums: BTreeMap<String, String>,
}

fn hex(checksum: u64) -> String {
    format!("{checksum:016x}")
}

/// A column on its way out, as blocks of bytes that can be gone through more than once.
struct Tensor<'a> {
    name: &'static str,
    dtype: Dtype,
    shape: Vec<usize>,
    blocks: Box<dyn Fn() -> Box<dyn Iterator<Item = Vec<u8>> + 'a> + 'a>,
}

impl<'a> Tensor<'a> {
    fn new<T: Copy, const N: usize>(
        (name, dtype): (&'static str, Dtype),
        values: &'a [T],
        width: Option<usize>,
        bytes: impl Fn(T) -> [u8; N] + Copy + 'a,
    ) -> Self {
        let shape = [values.len() / width.unwrap_or(1)].into_iter().chain(width).collect();
        let block = move |block: &[T]| block.iter().flat_map(|&value| bytes(value)).collect();
        let blocks = move || Box::new(values.chunks(BLOCK).map(block)) as Box<_>;
        Self { name, dtype, shape, blocks: Box::new(blocks) }
    }
}

/// The widest types come first, so that each is aligned.
fn tensors(Dataset { header, columns }: &Dataset) -> Vec<Tensor<'_>> {
    let widths = header.widths();
    let floats =
        |name, values, width| Tensor::new((name, Dtype::F32), values, width, f32::to_le_bytes);
    let mut tensors = vec![
        Tensor::new(("ends", Dtype::U64), &columns.ends, None, |end| (end as u64).to_le_bytes()),
        floats("actions", &columns.actions, Some(widths.action)),
        floats("rewards", &columns.rewards, None),
        match &columns.observations {
            Values::Floats(values) => floats("observations", values, Some(widths.observation)),
            Values::Bytes(values) => {
                Tensor::new(("observations", Dtype::U8), values, Some(widths.observation), |b| [b])
            }
        },
        Tensor::new(("endings", Dtype::U8), &columns.endings, None, |ending| [ending as u8]),
    ];
    if header.masked {
        let (masks, width) = (&columns.masks, Some(widths.mask));
        tensors.push(Tensor::new(("masks", Dtype::BOOL), masks, width, |flag| [flag.into()]));
    }
    tensors
}

pub(super) fn write(dataset: &Dataset, path: &Path) -> io::Result<()> {
    let (tensors, header) = (tensors(dataset), &dataset.header);
    let (mut index, mut checksums, mut end) = (json!({}), BTreeMap::new(), 0);
    for Tensor { name, dtype, shape, blocks } in &tensors {
        let (mut hasher, start) = (Xxh3::new(), end);
        for block in blocks() {
            hasher.update(&block);
            end += block.len();
        }
        checksums.insert(name.to_string(), hex(hasher.digest()));
        let info = TensorInfo { dtype: *dtype, shape: shape.clone(), data_offsets: (start, end) };
        index[name] = serde_json::to_value(info)?;
    }
    let description = serde_json::to_string(&Description {
        observation_space: gym_space::to_json(&header.observations),
        action_space: gym_space::to_json(&header.actions),
        inferred: header.inferred,
        task: header.task.clone(),
        notices: header.notices.clone(),
        checksums,
    })?;
    index["__metadata__"] = json!({
        "format": FORMAT,
        "version": VERSION.to_string(),
        "description": description,
        "description_checksum": hex(xxh3_64(description.as_bytes())),
    });
    let mut index = serde_json::to_vec(&index)?;
    index.resize(index.len().next_multiple_of(8), b' ');
    if index.len() as u64 > MAX_HEADER_BYTES {
        return Err(io::Error::other("the bounds of its spaces are too many for the header"));
    }
    let mut file = File::create_new(path)?;
    file.write_all(&(index.len() as u64).to_le_bytes())?;
    file.write_all(&index)?;
    for tensor in &tensors {
        (tensor.blocks)().try_for_each(|block| file.write_all(&block))?;
    }
    file.sync_all()
}

pub(super) fn read(path: &Path) -> Result<Dataset> {
    let reader = Reader::open(path)?;
    let floats = |name| reader.column(name, Dtype::F32, |raw| Some(f32::from_le_bytes(raw)));
    let has = |name| reader.description.checksums.contains_key(name);
    let columns = Columns {
        ends: reader.column("ends", Dtype::U64, |raw| u64::from_le_bytes(raw).try_into().ok())?,
        actions: floats("actions")?,
        rewards: floats("rewards")?,
        observations: match reader.index.info("observations").map(|info| info.dtype) {
            Some(Dtype::U8) => {
                Values::Bytes(reader.column("observations", Dtype::U8, |[b]| Some(b))?)
            }
            _ => Values::Floats(floats("observations")?),
        },
        endings: reader.column("endings", Dtype::U8, |[code]| {
            [Ending::Truncated, Ending::Terminated, Ending::Unseen].get(usize::from(code)).copied()
        })?,
        masks: match has("masks") {
            true => reader.column("masks", Dtype::BOOL, |[flag]| Some(flag != 0))?,
            false => Vec::new(),
        },
    };
    let masked = has("masks");
    let Description { observation_space, action_space, inferred, task, notices, .. } =
        reader.description;
    let observations = gym_space::parse("observations", &observation_space)?.space;
    let actions = gym_space::parse("actions", &action_space)?.space;
    let header = Header { observations, actions, masked, inferred, task, notices };
    Unchecked { header, columns }.try_into()
}

struct Reader {
    file: File,
    index: Metadata,
    /// Where the tensors begin.
    start: u64,
    description: Description,
}

impl Reader {
    fn open(path: &Path) -> Result<Self> {
        let ((mut file, length), mut size) = (open(path)?, [0; 8]);
        file.read_exact(&mut size).map_err(damaged)?;
        let size = u64::from_le_bytes(size);
        if size > MAX_HEADER_BYTES.min(length.saturating_sub(8)) {
            return Err(damaged(format_args!("it has {length} bytes, and a header of {size}")));
        }
        let mut text = vec![0; size as usize];
        file.read_exact(&mut text).map_err(damaged)?;
        let description = describe(&text)?;
        let index: Metadata = serde_json::from_slice(&text).map_err(damaged)?;
        let end = (8 + size).saturating_add(index.data_len() as u64);
        if end != length {
            return Err(damaged(format_args!("it has {length} bytes, and should have {end}")));
        }
        Ok(Self { file, index, start: 8 + size, description })
    }

    fn column<T, const N: usize>(
        &self,
        name: &str,
        dtype: Dtype,
        decode: impl Fn([u8; N]) -> Option<T>,
    ) -> Result<Vec<T>> {
        let info = self.index.info(name).filter(|info| info.dtype == dtype);
        let missing = || Error::input(format!("the tensor `{name}` of {dtype} is missing"));
        let (start, end) = info.ok_or_else(missing)?.data_offsets;
        let mut file = &self.file;
        file.seek(SeekFrom::Start(self.start + start as u64)).map_err(unreadable)?;
        let count = (end - start) / N;
        let (mut values, mut hasher, mut block) = (with_room(count)?, Xxh3::new(), Vec::new());
        for done in (0..count).step_by(BLOCK) {
            block.resize(BLOCK.min(count - done) * N, 0);
            file.read_exact(&mut block).map_err(damaged)?;
            hasher.update(&block);
            values.extend(block.as_chunks().0.iter().filter_map(|&raw| decode(raw)));
        }
        if self.description.checksums.get(name) != Some(&hex(hasher.digest())) {
            return Err(damaged(format_args!("`{name}` does not match its checksum")));
        }
        if values.len() != count {
            return Err(damaged(format_args!("`{name}` has a value out of range")));
        }
        Ok(values)
    }
}

/// The description in a safetensors header, if that is of our format and version.
fn describe(header: &[u8]) -> Result<Description> {
    #[derive(Deserialize)]
    struct Outer {
        #[serde(rename = "__metadata__", default)]
        entries: BTreeMap<String, String>,
    }
    let Outer { entries } = serde_json::from_slice(header).map_err(damaged)?;
    let entry = |key| entries.get(key).map_or("", String::as_str);
    if entry("format") != FORMAT {
        return Err(Error::input("this safetensors file is not a data set of halflight"));
    }
    match entry("version").parse::<u32>() {
        Ok(VERSION) => {}
        Ok(newer @ VERSION..) => {
            return Err(Error::input(format!(
                "its format version is {newer}, and this halflight reads {VERSION}; use a newer one"
            )));
        }
        _ => return Err(damaged("it has no valid version")),
    }
    if entry("description_checksum") != hex(xxh3_64(entry("description").as_bytes())) {
        return Err(damaged("its description does not match its checksum"));
    }
    serde_json::from_str(entry("description")).map_err(damaged)
}
