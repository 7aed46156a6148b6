//! Reads a Minari folder. Its task is taken as a label, and never built.

use std::{
    collections::HashSet,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use hdf5_pure::Group;
use serde::Deserialize;

use super::{MAIN_DATA, MASKS, METADATA, data_folder, pictures, spaceless};
use crate::{
    Error, Result, Space,
    batch::MaskCheck,
    dataset::{
        Columns, Dataset, Ending, Header, Unchecked,
        files::{
            MAX_EXPANSION, MAX_WIDTH,
            array::{Array, Kind, Layout},
            catalog::unread_notice,
            damaged,
            gym_space::{self, Leaf, Parsed, without_infinity},
            hdf5::{self, Hdf5, member},
            infer, open, unreadable,
        },
    },
};

const MAX_METADATA_BYTES: u64 = 1 << 28;

#[derive(Deserialize)]
struct Metadata {
    total_episodes: usize,
    total_steps: usize,
    data_format: Option<String>,
    observation_space: Option<String>,
    action_space: Option<String>,
    env_spec: Option<String>,
    halflight_task: Option<String>,
}

impl Metadata {
    fn read(path: &Path) -> Result<Self> {
        let mut text = String::new();
        open(path)?.0.take(MAX_METADATA_BYTES).read_to_string(&mut text).map_err(unreadable)?;
        let metadata: Self = serde_json::from_str(&without_infinity(&text))
            .map_err(|cause| if cause.is_data() { unreadable(cause) } else { damaged(cause) })?;
        match metadata.data_format.as_deref() {
            None | Some("hdf5") => Ok(metadata),
            Some(other) => {
                Err(Error::input(format!("the storage is {other:?}; only hdf5 is read")))
            }
        }
    }

    fn task(&self) -> Option<String> {
        self.halflight_task.clone().or_else(|| {
            let spec = without_infinity(self.env_spec.as_ref()?);
            let spec: serde_json::Value = serde_json::from_str(&spec).ok()?;
            Some(format!("gym:{}", spec["id"].as_str()?))
        })
    }
}

/// The file `name` of the data set at `root`, unless a link leads out of that folder.
fn inside(root: &Path, name: &str) -> Result<PathBuf> {
    let path = data_folder(root).unwrap_or_else(|| root.into()).join(name);
    crate::files::inside(root, &path).map_err(unreadable)
}

pub(in crate::dataset::files) fn read(root: &Path) -> Result<Dataset> {
    let metadata = inside(root, METADATA).and_then(|path| Metadata::read(&path));
    let metadata = metadata.map_err(|error| error.at(METADATA))?;
    let files = inside(root, MAIN_DATA).and_then(|path| Ok((Hdf5::open(&path)?, open(&path)?.0)));
    let (hdf5, file) = files.map_err(|error| error.at(MAIN_DATA))?;
    let (groups, others) = episode_groups(&hdf5, metadata.total_episodes)?;
    let first = groups.first().ok_or_else(|| Error::input("the data set has no episodes"))?;
    let paths = hdf5::paths(first);
    // A space that is not stored comes with the layouts of its arrays.
    let space = |name, stored: &Option<String>| -> Result<(Parsed, Vec<Layout>)> {
        match stored {
            Some(text) => Ok((gym_space::parse(name, text).map_err(|of| of.at(METADATA))?, vec![])),
            None => spaceless::outline(&hdf5, first, &paths, name).map_err(|error| {
                error
                    .at(format!("{METADATA} has no space for the {name}, and none can be inferred"))
            }),
        }
    };
    let (observations, seen) = space("observations", &metadata.observation_space)?;
    let (mut actions, acted) = space("actions", &metadata.action_space)?;

    let masks = first.dataset(MASKS).ok().and_then(|masks| match masks.shape().ok()?[..] {
        [_, width] => usize::try_from(width).ok().filter(|width| (1..=MAX_WIDTH).contains(width)),
        _ => None,
    });
    if let (Some(count), [only]) = (masks, &acted[..])
        && only.row_shape.is_empty()
        && only.number.kind != Kind::Float
    {
        actions.space = Space::Discrete(count);
    }
    let has_box = actions.space.leaves().iter().any(|leaf| matches!(leaf, Space::Box(_)));
    let masked = !has_box && masks == Some(actions.space.mask_width());
    let inferred = !(seen.is_empty() && acted.is_empty());
    let mut notices = notices([&observations, &actions], masked, &paths, &others);
    if inferred {
        notices.push(format!(
            "{METADATA} lacks a space, so it is inferred from the numbers; name the task with \
             `--env` to use its own"
        ));
    }
    let mut header = Header {
        observations: observations.space,
        actions: actions.space,
        masked,
        inferred,
        task: metadata.task(),
        notices,
    };
    let (widths, steps) = (header.widths(), metadata.total_steps);
    let numbers = steps.saturating_mul(widths.observation + widths.action + widths.mask);
    if numbers as u64 > hdf5.length.saturating_mul(MAX_EXPANSION) {
        let cause = format!("{METADATA} declares {steps} steps, more than {MAIN_DATA} can hold");
        return Err(Error::input(cause));
    }
    let mut reader = Reader {
        columns: Columns::with_room(widths, steps, groups.len())?,
        observations: &observations.leaves,
        actions: &actions.leaves,
        mask_width: widths.mask,
        mask_check: MaskCheck::new(&header.actions),
        total_steps: steps,
        hdf5,
        file,
    };
    for (number, group) in groups.into_iter().enumerate() {
        reader.episode(&group).map_err(|error| error.at(format_args!("episode_{number}")))?;
    }
    let found = reader.columns.rewards.len();
    if found != steps {
        let cause = format!("{METADATA} declares {steps} steps, and the episodes have {found}");
        return Err(Error::input(cause));
    }
    let columns = reader.columns;
    if !seen.is_empty() {
        narrow(&mut header.observations, infer::parts(&seen, &columns.observations));
    }
    if !acted.is_empty() && !header.masked {
        narrow(&mut header.actions, infer::action_parts(&acted, &columns.actions));
    }
    Unchecked { header, columns }.try_into()
}

/// Gives the leaves of an outline the spaces that were inferred for them.
fn narrow(outline: &mut Space, inferred: Vec<Space>) {
    outline.leaves_mut().into_iter().zip(inferred).for_each(|(leaf, space)| *leaf = space);
}

/// Names the text, and whichever of an episode's `paths` and the file's `others` are not read.
fn notices(spaces: [&Parsed; 2], masked: bool, paths: &[String], others: &[String]) -> Vec<String> {
    let texts = spaces.iter().flat_map(|parsed| &parsed.texts);
    let leaves = spaces.iter().flat_map(|parsed| &parsed.leaves).map(|leaf| &leaf.path);
    let mut known: HashSet<_> = leaves.chain(texts.clone()).map(String::as_str).collect();
    known.extend(
        ["rewards", "terminations", "truncations"].into_iter().chain(masked.then_some(MASKS)),
    );
    let unread = paths.iter().filter(|path| !known.contains(path.as_str())).chain(others);
    let texts = texts.map(|path| format!("`{path}` is text, and is left out"));
    texts.chain(unread_notice(unread)).collect()
}

/// The groups `episode_0` to `episode_{count - 1}`, and the names of whatever else the file has.
/// Finding each group by name would take quadratic time.
fn episode_groups(hdf5: &Hdf5, count: usize) -> Result<(Vec<Group>, Vec<String>)> {
    let groups = hdf5.root.iter_groups().map_err(|cause| damaged(cause).at(MAIN_DATA))?;
    let mut ordered = vec![None; count.min(groups.len() + 1)];
    let mut others = hdf5.root.datasets().map_err(|cause| damaged(cause).at(MAIN_DATA))?;
    for (name, group) in groups {
        let number = name.strip_prefix("episode_").and_then(|number| number.parse::<usize>().ok());
        match number.and_then(|number| ordered.get_mut(number)) {
            Some(place) => *place = Some(group),
            None => others.push(name + "/"),
        }
    }
    let present = |(number, group): (usize, Option<Group>)| {
        let cause =
            || format!("{METADATA} declares {count} episodes, and `episode_{number}` is missing");
        group.ok_or_else(|| Error::input(cause()))
    };
    Ok((ordered.into_iter().enumerate().map(present).collect::<Result<_>>()?, others))
}

struct Reader<'a> {
    hdf5: Hdf5,
    /// The same file, for the pictures.
    file: File,
    observations: &'a [Leaf],
    actions: &'a [Leaf],
    mask_width: usize,
    mask_check: MaskCheck,
    total_steps: usize,
    columns: Columns,
}

impl Reader<'_> {
    fn episode(&mut self, group: &Group) -> Result<()> {
        let array = |name| self.hdf5.array(name, member(group, name)?);
        let mut rewards = array("rewards")?;
        let steps = rewards.layout.rows;
        if steps == 0 {
            return Ok(());
        }
        if steps > self.total_steps - self.columns.rewards.len() {
            let total = self.total_steps;
            return Err(Error::input(format!("it goes past the {total} steps of {METADATA}")));
        }
        let shaped = |array: Array<'static>, rows: usize, width| {
            let (name, found) = (&array.layout.name, array.layout.rows);
            if found != rows {
                return Err(Error::input(format!(
                    "the arrays differ in length: `{name}` has {found} rows, and {steps} rewards \
                     need {rows}"
                )));
            }
            array.layout.require_width(width).map(|()| array)
        };
        let leaves = |leaves: &[Leaf], rows| -> Result<Vec<_>> {
            let open = |leaf: &Leaf| {
                let array =
                    pictures::array(&self.hdf5, &self.file, leaf, member(group, &leaf.path)?);
                shaped(array?, rows, leaf.starts.len())
            };
            leaves.iter().map(open).collect()
        };
        rewards.layout.require_width(1)?;
        let mut observations = leaves(self.observations, steps + 1)?;
        let mut actions = leaves(self.actions, steps)?;
        let mut terminations = shaped(array("terminations")?, steps, 1)?;
        let mut truncations = shaped(array("truncations")?, steps, 1)?;

        let (columns, mut row, mut terminated) = (&mut self.columns, Vec::new(), false);
        for _ in 0..=steps {
            row.clear();
            next_row(&mut observations, self.observations, &mut row)?;
            columns.observations.extend(&row)?;
        }
        for time in 0..steps {
            next_row(&mut actions, self.actions, &mut columns.actions)?;
            columns.rewards.push(rewards.next_row()?[0]);
            terminated = terminations.next_flag()?;
            if (truncations.next_flag()? || terminated) && time + 1 < steps {
                return Err(Error::input(format!("it ends at step {time}, yet has {steps} steps")));
            }
        }
        if self.mask_width > 0 {
            let mut masks = shaped(array(MASKS)?, steps + 1, self.mask_width)?;
            for _ in 0..=steps {
                columns.masks.extend(masks.next_row()?.iter().map(|&allowed| allowed != 0.0));
            }
            let last = columns.masks.len() - self.mask_width;
            self.mask_check.open_up(&mut columns.masks[last..]);
        }
        columns.end_episode(Ending::of(terminated));
        Ok(())
    }
}

/// Appends the next row of each array to `out`, with discrete values counted from 0.
fn next_row(arrays: &mut [Array], leaves: &[Leaf], out: &mut Vec<f32>) -> Result<()> {
    for (array, leaf) in arrays.iter_mut().zip(leaves) {
        out.extend(array.next_row()?.iter().zip(&leaf.starts).map(|(value, start)| value - start));
    }
    Ok(())
}
