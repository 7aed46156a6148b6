//! Writes a folder that `minari` opens.

use std::{
    fs::{self, File},
    io::{self, BufWriter, Write},
    path::Path,
};

use hdf5_pure::{
    AttrValue, DatasetBuilder, Datatype, EnumTypeBuilder, FileBuilder, GroupBuilder, make_i8_type,
};
use serde_json::json;

use super::{MAIN_DATA, METADATA, id::id};
use crate::{
    Error, Result, Space,
    dataset::{
        Dataset, EpisodeView,
        files::{
            gym_space::{Dtype, to_json},
            sync_folder,
        },
    },
};

/// The first release that can be told that pictures are not JPEG.
const MINARI_VERSION: &str = "0.5.4";

pub(in crate::dataset::files) struct Writer<'a> {
    dataset: &'a Dataset,
    observations: Space,
    actions: Space,
}

impl<'a> Writer<'a> {
    pub(in crate::dataset::files) fn new(dataset: &'a Dataset) -> Result<Self> {
        let (header, columns) = (&dataset.header, &dataset.columns);
        let values = (0..columns.observations.len()).map(|at| columns.observations.get(at));
        let observations = storable(&header.observations, values)?;
        let actions = storable(&header.actions, columns.actions.iter().copied())?;
        Ok(Self { dataset, observations, actions })
    }

    /// Fills the folder `root`, which will be moved to `place`.
    pub(in crate::dataset::files) fn write(&self, root: &Path, place: &Path) -> io::Result<()> {
        let folder = root.join("data");
        fs::create_dir_all(&folder)?;
        let flag = EnumTypeBuilder::with_base(make_i8_type()).value("FALSE", 0).value("TRUE", 1);
        let (flag, mut builder) = (flag.build().map_err(io::Error::other)?, FileBuilder::new());
        for (number, episode) in self.dataset.episodes().enumerate() {
            let mut group = builder.create_group(&format!("episode_{number}"));
            group.set_attr("id", AttrValue::I64(number as i64));
            self.episode(&mut group, &episode, &flag);
            builder.add_group(group.finish());
        }
        let mut file = BufWriter::new(File::create_new(folder.join(MAIN_DATA))?);
        builder.finish_to(&mut file).map_err(io::Error::other)?;
        let file = file.into_inner()?;
        file.sync_all()?;

        let metadata = json!({
            "dataset_id": id(place),
            "minari_version": MINARI_VERSION,
            "data_format": "hdf5",
            "jpeg_encoding": false,
            "total_episodes": self.dataset.episode_count(),
            "total_steps": self.dataset.step_count(),
            "dataset_size": (file.metadata()?.len() as f64 / 1e5).round() / 10.0,
            "observation_space": to_json(&self.observations),
            "action_space": to_json(&self.actions),
            "halflight_task": self.dataset.task(),
        });
        let mut file = File::create_new(folder.join(METADATA))?;
        file.write_all(metadata.to_string().as_bytes())?;
        file.sync_all()?;
        sync_folder(&folder).and_then(|()| sync_folder(root))
    }

    fn episode(&self, group: &mut GroupBuilder, episode: &EpisodeView, flag: &Datatype) {
        let steps = episode.steps();
        group.set_attr("total_steps", AttrValue::I64(steps as i64));
        for (name, space, values) in [
            ("observations", &self.observations, &episode.observations()[..]),
            ("actions", &self.actions, episode.actions()),
        ] {
            add(group, name, space, &mut Rows { values, width: space.width(), offset: 0 });
        }
        let rewards: Vec<_> = episode.rewards().iter().copied().map(f64::from).collect();
        group.create_dataset("rewards").with_f64_data(&rewards);
        let terminated = episode.terminated();
        for (name, last) in [("terminations", terminated), ("truncations", !terminated)] {
            let flags = (1..=steps).map(|time| u8::from(last && time == steps)).collect();
            group.create_dataset(name).with_raw_data(flag.clone(), flags, steps as u64);
        }
        if let width @ 1.. = episode.mask(0).len() {
            let masks: Vec<_> = episode.masks().iter().map(|&allowed| i8::from(allowed)).collect();
            let (mut infos, shape) =
                (group.create_group("infos"), [steps as u64 + 1, width as u64]);
            infos.create_dataset("action_mask").with_i8_data(&masks).with_shape(&shape);
            group.add_group(infos.finish());
        }
    }
}

/// Rows whose leaves are taken from left to right.
struct Rows<'a> {
    values: &'a [f32],
    width: usize,
    offset: usize,
}

/// Adds the next part of `rows`, which has this `space`, to `group`.
fn add(group: &mut GroupBuilder, name: &str, space: &Space, rows: &mut Rows) {
    let parts: Vec<_> = match space {
        Space::Tuple(parts) => {
            parts.iter().enumerate().map(|(at, part)| (format!("_index_{at}"), part)).collect()
        }
        Space::Dict(parts) => parts.iter().map(|(key, part)| (key.clone(), part)).collect(),
        leaf => return fill(group.create_dataset(name), leaf, rows),
    };
    let mut inner = group.create_group(name);
    parts.into_iter().for_each(|(name, part)| add(&mut inner, &name, part, rows));
    group.add_group(inner.finish());
}

fn fill(array: &mut DatasetBuilder, leaf: &Space, rows: &mut Rows) {
    let part = rows.offset..rows.offset + leaf.width();
    rows.offset = part.end;
    let values = rows.values.chunks(rows.width).flat_map(|row| &row[part.clone()]).copied();
    match Dtype::of(leaf) {
        Dtype::Float32 => array.with_f32_data(&values.collect::<Vec<_>>()),
        Dtype::Int8 => array.with_i8_data(&values.map(|value| value as i8).collect::<Vec<_>>()),
        Dtype::Int64 => array.with_i64_data(&values.map(|value| value as i64).collect::<Vec<_>>()),
        Dtype::Uint8 => array.with_u8_data(&values.map(|value| value as u8).collect::<Vec<_>>()),
    };
    let row_shape = match leaf {
        Space::Discrete(_) => Vec::new(),
        Space::Box(array) => array.shape.clone(),
        _ => vec![leaf.width()],
    };
    let shape = [rows.values.len() / rows.width].into_iter().chain(row_shape);
    array.with_shape(&shape.map(|length| length as u64).collect::<Vec<_>>());
}

/// `space`, with floats for each box of integers whose bounds or `values` no integer type holds.
fn storable(space: &Space, values: impl Iterator<Item = f32>) -> Result<Space> {
    require_plain_keys(space)?;
    let whole = |value: f32| value.fract() == 0.0 && value.abs() < 1e18;
    // For each element, whether all its values are whole, and whether all lie in a byte's range.
    let mut fits = vec![(true, true); space.width()];
    for (value, at) in values.zip((0..space.width()).cycle()) {
        fits[at] = (fits[at].0 && whole(value), fits[at].1 && (0.0..=255.0).contains(&value));
    }
    let (mut space, mut rest) = (space.clone(), &fits[..]);
    for leaf in space.leaves_mut() {
        let (own, bytes) = (&rest[..leaf.width()], Dtype::of(leaf) == Dtype::Uint8);
        rest = &rest[own.len()..];
        if let Space::Box(array) = leaf {
            array.integer &= own.iter().all(|&(whole, small)| whole && (small || !bytes))
                && array.low.iter().chain(&array.high).copied().all(whole);
        }
    }
    Ok(space)
}

fn require_plain_keys(space: &Space) -> Result<()> {
    match space {
        Space::Tuple(parts) => parts.iter().try_for_each(require_plain_keys),
        Space::Dict(parts) => parts.iter().try_for_each(|(key, part)| {
            if key.is_empty() || key == "." || key.contains(['/', '\0']) {
                return Err(Error::input(format!("Minari cannot store a field named {key:?}")));
            }
            require_plain_keys(part)
        }),
        _ => Ok(()),
    }
}
