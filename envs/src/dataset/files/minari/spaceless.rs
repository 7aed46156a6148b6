//! Spaces for a data set whose metadata has none. Minari would build the task to find them; we go
//! by the arrays of the first episode.

use std::collections::BTreeMap;

use hdf5_pure::{Datatype, Group};

use crate::{
    Error, Result, Space,
    dataset::files::{
        MAX_WIDTH,
        array::Layout,
        gym_space::{Leaf, Parsed},
        hdf5::{Hdf5, member},
    },
};

/// How every JPEG file starts.
const JPEG: [f32; 3] = [255.0, 216.0, 255.0];

/// The arrays at or below `name` among the `paths` of `episode`, and their layouts. The space has
/// the right parts and widths, and is to be narrowed once the values are known.
pub(super) fn outline(
    hdf5: &Hdf5,
    episode: &Group,
    paths: &[String],
    name: &str,
) -> Result<(Parsed, Vec<Layout>)> {
    let mut outline =
        Outline { hdf5, episode, paths, leaves: vec![], texts: vec![], layouts: vec![] };
    let space = outline.space(name.into())?;
    let space = space.ok_or_else(|| Error::input(format!("`{name}` holds no numbers")))?;
    let Outline { leaves, texts, layouts, .. } = outline;
    Ok((Parsed { space, leaves, texts }, layouts))
}

struct Outline<'a> {
    hdf5: &'a Hdf5,
    episode: &'a Group,
    paths: &'a [String],
    leaves: Vec<Leaf>,
    texts: Vec<String>,
    layouts: Vec<Layout>,
}

impl Outline<'_> {
    fn space(&mut self, path: String) -> Result<Option<Space>> {
        if self.paths.contains(&path) {
            return self.leaf(path);
        }
        let prefix = format!("{path}/");
        let inside = self.paths.iter().filter_map(|other| other.strip_prefix(&prefix));
        let mut keys: Vec<_> = inside.filter_map(|rest| rest.split('/').next()).collect();
        let index = |key: &str| key.strip_prefix("_index_")?.parse::<usize>().ok();
        let is_tuple = keys.iter().all(|key| index(key).is_some());
        keys.sort_by_key(|&key| (index(key).filter(|_| is_tuple), key));
        keys.dedup();
        let mut parts = Vec::new();
        for key in keys {
            parts.extend(self.space(format!("{prefix}{key}"))?.map(|part| (key.to_owned(), part)));
        }
        Ok(match is_tuple {
            _ if parts.is_empty() => None,
            true => Some(Space::Tuple(parts.into_iter().map(|(_, part)| part).collect())),
            false => Some(Space::Dict(BTreeMap::from_iter(parts))),
        })
    }

    fn leaf(&mut self, path: String) -> Result<Option<Space>> {
        let stored = member(self.episode, &path)?;
        let pictures = || Error::input(format!("`{path}` holds JPEG pictures of unknown shape"));
        match stored.datatype() {
            Ok(Datatype::String { .. } | Datatype::VariableLength { is_string: true, .. }) => {
                self.texts.push(path);
                return Ok(None);
            }
            Ok(Datatype::VariableLength { .. }) => return Err(pictures()),
            _ => {}
        }
        let mut array = self.hdf5.array(&path, stored)?;
        let (layout, width) = (array.layout.clone(), array.layout.width());
        if width + self.layouts.iter().map(Layout::width).sum::<usize>() > MAX_WIDTH {
            return Err(Error::input(format!("a row has more than {MAX_WIDTH} numbers")));
        }
        let has_byte_rows =
            layout.rows > 0 && (layout.number.size, layout.row_shape.len()) == (1, 1);
        if has_byte_rows && array.next_row()?.starts_with(&JPEG) {
            return Err(pictures());
        }
        self.leaves.push(Leaf { path, starts: vec![0.0; width], picture: None });
        self.layouts.push(layout);
        Ok(Some(Space::unbounded(width)))
    }
}
