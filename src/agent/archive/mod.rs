//! Named arrays and values, stored as safetensors.

mod format1;
mod transfer;

use std::{cmp::Reverse, collections::BTreeMap};

use burn::{
    module::{Module, ModuleMapper, ModuleVisitor, Param},
    tensor::{Tensor, TensorData},
};
use halflight_envs::{
    Error, Result,
    state::{self, Array, Element},
};
use safetensors::{
    Dtype, SafeTensors,
    tensor::{TensorInfo, TensorView},
};
use serde::{Serialize, de::DeserializeOwned};

pub(crate) use self::transfer::Transfer;

/// The file's metadata, which format 1 lacks.
const METADATA: [(&str, &str); 1] = [("halflight", "2")];
/// A value's columns of this many bytes are tensors of their own.
const BULK: usize = 1024;
const ELEMENTS: [(Element, Dtype); 6] = [
    (Element::U8, Dtype::U8),
    (Element::U16, Dtype::U16),
    (Element::U32, Dtype::U32),
    (Element::U64, Dtype::U64),
    (Element::F32, Dtype::F32),
    (Element::F64, Dtype::F64),
];

/// A checkpoint file that is being written or read.
///
/// Each method copies its argument into an archive that is being written, and overwrites it from
/// one that is being read. So one function lists an agent's state for both directions, and nothing
/// can be saved but not restored.
pub struct Archive {
    mode: Mode,
    entries: BTreeMap<String, Entry>,
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Writing,
    Reading,
    ReadingFormat1,
}

struct Entry {
    dtype: Dtype,
    shape: Vec<usize>,
    bytes: Vec<u8>,
}

impl Entry {
    fn of(Array { element, bytes }: Array) -> Self {
        Self {
            dtype: ELEMENTS[element as usize].1,
            shape: vec![bytes.len() / element.size()],
            bytes,
        }
    }

    fn into_array(self) -> Option<Array> {
        let (element, _) = ELEMENTS.into_iter().find(|of| of.1 == self.dtype)?;
        Some(Array { element, bytes: self.bytes })
    }
}

#[derive(Serialize)]
struct Header {
    __metadata__: BTreeMap<&'static str, &'static str>,
    #[serde(flatten)]
    tensors: BTreeMap<String, TensorInfo>,
}

impl Archive {
    /// The file that holds what `list` names. The same state always gives the same bytes.
    pub fn write(list: impl FnOnce(&mut Self) -> Result<()>) -> Result<Vec<u8>> {
        Self::pieces(list).map(|pieces| pieces.concat())
    }

    /// The same file in pieces, which spares a large one a copy.
    pub(crate) fn pieces(list: impl FnOnce(&mut Self) -> Result<()>) -> Result<Vec<Vec<u8>>> {
        let mut archive = Self { mode: Mode::Writing, entries: BTreeMap::new() };
        list(&mut archive)?;
        let mut entries: Vec<_> = archive.entries.into_iter().collect();
        // The widest types come first, so that each is aligned.
        entries.sort_by_key(|(_, entry)| Reverse(entry.dtype));
        let (mut tensors, mut pieces, mut end) = (BTreeMap::new(), vec![Vec::new(); 2], 0);
        for (name, Entry { dtype, shape, bytes }) in entries {
            tensors
                .insert(name, TensorInfo { dtype, shape, data_offsets: (end, end + bytes.len()) });
            end += bytes.len();
            pieces.push(bytes);
        }
        let mut header = serde_json::to_vec(&Header { __metadata__: METADATA.into(), tensors })
            .map_err(|cause| Error::run(format!("cannot save state: {cause}")))?;
        header.resize(header.len().next_multiple_of(8), b' ');
        (pieces[0], pieces[1]) = ((header.len() as u64).to_le_bytes().into(), header);
        Ok(pieces)
    }

    /// Restores what `list` names from a file that [`write`](Self::write) made. An entry that `list`
    /// does not read is an error, unless it calls [`ignore_rest`](Self::ignore_rest).
    pub fn read(file: impl AsRef<[u8]>, list: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let damaged = |cause| Error::input(format!("not a safetensors file: {cause}"));
        let (_, header) = SafeTensors::read_metadata(file.as_ref()).map_err(damaged)?;
        let mode = if header.metadata().is_some() { Mode::Reading } else { Mode::ReadingFormat1 };
        let tensors = SafeTensors::deserialize(file.as_ref()).map_err(damaged)?;
        let entry = |(name, view): (&str, TensorView)| {
            let (dtype, shape) = (view.dtype(), view.shape().to_vec());
            (name.to_string(), Entry { dtype, shape, bytes: view.data().to_vec() })
        };
        let mut archive = Self { mode, entries: tensors.iter().map(entry).collect() };
        drop(tensors);
        drop(file);
        list(&mut archive)?;
        archive.entries.keys().next().map_or(Ok(()), |name| {
            Err(Error::input(format!("it holds `{name}`, which nothing reads")))
        })
    }

    /// Whether the arguments of the other methods are overwritten.
    pub fn is_reading(&self) -> bool {
        self.mode != Mode::Writing
    }

    /// Lets a reader that wants only a part of the file leave the other entries unread.
    pub fn ignore_rest(&mut self) {
        if self.is_reading() {
            self.entries.clear();
        }
    }

    /// Any serde value, with the names of its fields. It may gain a field that has a serde default,
    /// and older files still open. Its large columns are tensors named `name.field`.
    pub fn value<T: Serialize + DeserializeOwned>(
        &mut self,
        name: &str,
        value: &mut T,
    ) -> Result<()> {
        if self.is_reading() {
            let index = self.take(name)?.bytes;
            let array = |path: &str| self.entries.remove(&format!("{name}{path}"))?.into_array();
            *value = state::join(&index, array).map_err(|error| error.at(name))?;
            return Ok(());
        }
        let (index, arrays) = state::split(value, BULK)?;
        self.put(name, Entry::of(Array { element: Element::U8, bytes: index }))?;
        arrays
            .into_iter()
            .try_for_each(|(path, of)| self.put(&format!("{name}{path}"), Entry::of(of)))
    }

    /// The same for a value that older files lack. It then stays as it is.
    pub fn added_value<T: Serialize + DeserializeOwned>(
        &mut self,
        name: &str,
        value: &mut T,
    ) -> Result<()> {
        match self.is_reading() && !self.entries.contains_key(name) {
            true => Ok(()),
            false => self.value(name, value),
        }
    }

    /// An array of known length, readable by other tools. It must be finite.
    pub fn floats(&mut self, name: &str, values: &mut [f32]) -> Result<()> {
        self.array(name, Dtype::F32, &[values.len()], values)
    }

    /// The same as [`floats`](Self::floats), in double precision.
    pub fn doubles(&mut self, name: &str, values: &mut [f64]) -> Result<()> {
        self.array(name, Dtype::F64, &[values.len()], values)
    }

    /// A tensor of known shape. It must be finite.
    pub fn tensor<const D: usize>(&mut self, name: &str, tensor: &mut Tensor<D>) -> Result<()> {
        let (shape, data) = (tensor.dims(), tensor.clone().without_autodiff().into_data());
        let mut values: Vec<f32> = data.iter().collect();
        self.array(name, Dtype::F32, &shape, &mut values)?;
        if self.is_reading() {
            *tensor = Tensor::from_data(TensorData::new(values, shape), &tensor.device());
        }
        Ok(())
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
        let mut inner = Self { mode: self.mode, entries };
        list(&mut inner).map_err(|error| error.at(name))?;
        inner
            .entries
            .into_iter()
            .try_for_each(|(name, of)| self.put(&format!("{prefix}{name}"), of))
    }

    fn put(&mut self, name: &str, entry: Entry) -> Result<()> {
        match self.entries.insert(name.into(), entry) {
            Some(_) => Err(Error::run(format!("cannot save state: `{name}` is listed twice"))),
            None => Ok(()),
        }
    }

    fn take(&mut self, name: &str) -> Result<Entry> {
        self.entries
            .remove(name)
            .or_else(|| self.take_renamed(name))
            .ok_or_else(|| Error::input(format!("`{name}` is missing")))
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
        if self.is_reading() {
            let entry = self.take(name)?;
            if (entry.dtype, &entry.shape[..]) != (dtype, shape) {
                let found = format!("{:?} {:?}", entry.dtype, entry.shape);
                return Err(Error::input(format!("`{name}` is {found}, not {dtype:?} {shape:?}")));
            }
            bytemuck::cast_slice_mut(values).copy_from_slice(&entry.bytes);
        } else {
            let bytes = bytemuck::cast_slice(values).to_vec();
            self.put(name, Entry { dtype, shape: shape.to_vec(), bytes })?;
        }
        match values.iter().map(|&value| value.into()).find(|value: &f64| !value.is_finite()) {
            Some(value) if self.is_reading() => {
                Err(Error::input(format!("`{name}` holds {value}")))
            }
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
        parameter.map(|mut value| {
            if self.outcome.is_ok() {
                self.outcome = self.archive.tensor(&self.path.join("."), &mut value);
            }
            value
        })
    }
}

/// The name of each parameter of `module` under `name`, as [`Archive::module`] gives it.
pub(crate) fn parameter_paths(name: &str, module: &impl Module) -> Vec<String> {
    struct Paths(Vec<String>, Vec<String>);
    impl ModuleVisitor for Paths {
        fn enter_module(&mut self, name: &str, _: &str) {
            self.0.push(name.to_lowercase());
        }

        fn exit_module(&mut self, _: &str, _: &str) {
            self.0.pop();
        }

        fn visit_float<const D: usize>(&mut self, _: &Param<Tensor<D>>) {
            self.1.push(self.0.join("."));
        }
    }
    let mut paths = Paths(vec![name.into()], Vec::new());
    module.visit(&mut paths);
    paths.1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_must_be_read_once_unless_the_reader_says_otherwise() {
        let (mut steps, mut rewards, mut added) = (7u64, vec![0.5f32; 300], 3u8);
        let file = Archive::write(|archive| {
            archive.value("steps", &mut steps)?;
            archive.scope("replay", |archive| archive.value("rewards", &mut rewards))
        });
        let file = file.unwrap();
        let tensors = SafeTensors::deserialize(&file).unwrap();
        assert_eq!(tensors.tensor("replay.rewards:values").unwrap().shape(), [300]);

        let refusal = Archive::read(&file, |archive| archive.value("steps", &mut steps));
        assert!(refusal.unwrap_err().to_string().contains("`replay.rewards`, which nothing reads"));
        let partly = |archive: &mut Archive| {
            archive.added_value("added", &mut added)?;
            archive.value("replay.rewards", &mut rewards).map(|()| archive.ignore_rest())
        };
        Archive::read(&file, partly).unwrap();
        assert_eq!((added, rewards), (3, vec![0.5; 300]));

        let twice = Archive::write(|archive| (0..2).try_for_each(|_| archive.value("a", &mut 0)));
        assert!(twice.unwrap_err().to_string().contains("listed twice"));
    }
}
