//! Named arrays and values, stored as safetensors.

use std::{cmp::Reverse, collections::BTreeMap};

use burn::{
    module::{Module, ModuleMapper, Param},
    tensor::{Tensor, TensorData},
};
use halflight_envs::{Error, Result, state};
use safetensors::{
    Dtype, SafeTensors,
    tensor::{TensorInfo, TensorView},
};
use serde::{Serialize, de::DeserializeOwned};

/// A checkpoint file that is being written or read.
///
/// Each method copies its argument into an archive that is being written, and overwrites it from
/// one that is being read. So one function lists an agent's state for both directions, and nothing
/// can be saved but not restored.
pub struct Archive {
    reading: bool,
    entries: BTreeMap<String, Entry>,
    exhibits: Exhibits,
}

/// Text files that go beside an archive, by name.
pub(crate) type Exhibits = Vec<(String, Vec<u8>)>;

struct Entry {
    dtype: Dtype,
    shape: Vec<usize>,
    bytes: Vec<u8>,
}

impl Archive {
    /// The file that holds what `list` names. The same state always gives the same bytes.
    pub fn write(list: impl FnOnce(&mut Self) -> Result<()>) -> Result<Vec<u8>> {
        Self::pieces(list).map(|pieces| pieces.concat())
    }

    /// The same file, and the exhibits that `list` made.
    pub(crate) fn with_exhibits(
        list: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<(Vec<u8>, Exhibits)> {
        let mut exhibits = Vec::new();
        let file =
            Self::write(|archive| list(archive).map(|()| exhibits.append(&mut archive.exhibits)))?;
        Ok((file, exhibits))
    }

    /// The same file in pieces, which spares a large one a copy.
    pub(crate) fn pieces(list: impl FnOnce(&mut Self) -> Result<()>) -> Result<Vec<Vec<u8>>> {
        let mut archive = Self { reading: false, entries: BTreeMap::new(), exhibits: Vec::new() };
        list(&mut archive)?;
        let mut entries: Vec<_> = archive.entries.into_iter().collect();
        // The widest types come first, so that each is aligned.
        entries.sort_by_key(|(_, entry)| Reverse(entry.dtype));
        let (mut index, mut pieces, mut end) = (BTreeMap::new(), vec![Vec::new(); 2], 0);
        for (name, Entry { dtype, shape, bytes }) in entries {
            index.insert(name, TensorInfo { dtype, shape, data_offsets: (end, end + bytes.len()) });
            end += bytes.len();
            pieces.push(bytes);
        }
        let mut header = serde_json::to_vec(&index)
            .map_err(|cause| Error::run(format!("cannot save state: {cause}")))?;
        header.resize(header.len().next_multiple_of(8), b' ');
        (pieces[0], pieces[1]) = ((header.len() as u64).to_le_bytes().into(), header);
        Ok(pieces)
    }

    /// Restores what `list` names from a file that [`write`](Self::write) made.
    pub fn read(file: impl AsRef<[u8]>, list: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let tensors = SafeTensors::deserialize(file.as_ref())
            .map_err(|cause| Error::input(format!("not a safetensors file: {cause}")))?;
        let entry = |(name, view): (&str, TensorView)| {
            let (dtype, shape) = (view.dtype(), view.shape().to_vec());
            (name.to_string(), Entry { dtype, shape, bytes: view.data().to_vec() })
        };
        let entries = tensors.iter().map(entry).collect();
        drop(tensors);
        drop(file);
        list(&mut Self { reading: true, entries, exhibits: Vec::new() })
    }

    /// Whether the arguments of the other methods are overwritten.
    pub fn is_reading(&self) -> bool {
        self.reading
    }

    /// Any serde value.
    pub fn value<T: Serialize + DeserializeOwned>(
        &mut self,
        name: &str,
        value: &mut T,
    ) -> Result<()> {
        if self.reading {
            *value = state::decode(&self.take(name)?.bytes).map_err(|error| error.at(name))?;
        } else {
            let bytes = state::encode(value)?;
            self.entries
                .insert(name.into(), Entry { dtype: Dtype::U8, shape: vec![bytes.len()], bytes });
        }
        Ok(())
    }

    /// An array of known length, readable by other tools. It must be finite.
    pub fn floats(&mut self, name: &str, values: &mut [f32]) -> Result<()> {
        self.array(name, Dtype::F32, &[values.len()], values)
    }

    /// The same as [`floats`](Self::floats), in double precision.
    pub fn doubles(&mut self, name: &str, values: &mut [f64]) -> Result<()> {
        self.array(name, Dtype::F64, &[values.len()], values)
    }

    /// Every parameter of a burn module, each under `name` and its path.
    pub fn module<M: Module>(&mut self, name: &str, module: &mut M) -> Result<()> {
        let mut walk = Walk { archive: self, path: vec![name.into()], outcome: Ok(()) };
        *module = module.clone().map(&mut walk);
        walk.outcome
    }

    /// Puts all that `list` names under `name`, so that one agent can hold another.
    pub fn scope(&mut self, name: &str, list: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let prefix = format!("{name}.");
        let inside = self.entries.extract_if(.., |name, _| name.starts_with(&prefix));
        let entries = inside.map(|(name, entry)| (name[prefix.len()..].into(), entry)).collect();
        let mut inner = Self { reading: self.reading, entries, exhibits: Vec::new() };
        list(&mut inner).map_err(|error| error.at(name))?;
        let entries = inner.entries.into_iter();
        self.entries.extend(entries.map(|(name, entry)| (format!("{prefix}{name}"), entry)));
        Ok(())
    }

    /// A file beside the policy that shows people what was learnt. Nothing reads it back.
    pub(crate) fn exhibit(&mut self, name: &str, text: String) {
        self.exhibits.push((name.into(), text.into()));
    }

    fn take(&mut self, name: &str) -> Result<Entry> {
        self.entries.remove(name).ok_or_else(|| Error::input(format!("`{name}` is missing")))
    }

    fn array<T>(
        &mut self,
        name: &str,
        dtype: Dtype,
        shape: &[usize],
        values: &mut [T],
    ) -> Result<()>
    where
        T: bytemuck::Pod + Into<f64>,
    {
        if self.reading {
            let entry = self.take(name)?;
            if (entry.dtype, &entry.shape[..]) != (dtype, shape) {
                let found = format!("{:?} {:?}", entry.dtype, entry.shape);
                return Err(Error::input(format!("`{name}` is {found}, not {dtype:?} {shape:?}")));
            }
            bytemuck::cast_slice_mut(values).copy_from_slice(&entry.bytes);
        } else {
            let bytes = bytemuck::cast_slice(values).to_vec();
            self.entries.insert(name.into(), Entry { dtype, shape: shape.to_vec(), bytes });
        }
        match values.iter().map(|&value| value.into()).find(|value: &f64| !value.is_finite()) {
            Some(value) if self.reading => Err(Error::input(format!("`{name}` holds {value}"))),
            Some(value) => Err(Error::run(format!("`{name}` holds {value}, so it was not saved"))),
            None => Ok(()),
        }
    }
}

struct Walk<'a> {
    archive: &'a mut Archive,
    path: Vec<String>,
    outcome: Result<()>,
}

impl ModuleMapper for Walk<'_> {
    fn enter_module(&mut self, name: &str, _: &str) {
        self.path.push(name.to_lowercase());
    }

    fn exit_module(&mut self, _: &str, _: &str) {
        self.path.pop();
    }

    fn map_float<const D: usize>(&mut self, parameter: Param<Tensor<D>>) -> Param<Tensor<D>> {
        let (shape, data) = (parameter.dims(), parameter.val().without_autodiff().into_data());
        let mut values: Vec<f32> = data.iter().collect();
        if self.outcome.is_ok() {
            self.outcome =
                self.archive.array(&self.path.join("."), Dtype::F32, &shape, &mut values);
        }
        parameter.map(|old| Tensor::from_data(TensorData::new(values, shape), &old.device()))
    }
}
