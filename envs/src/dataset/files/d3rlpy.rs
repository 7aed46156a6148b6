//! The layout of d3rlpy 2: `observations_0`, `actions_0` and so on for each episode.
//!
//! An episode has as many observations as actions, so its last observation is never recorded.

use super::{
    MAX_WIDTH,
    array::{Array, Layout},
    catalog::Catalog,
    infer,
    table::dropped_notice,
};
use crate::{
    Error, Result, Space,
    dataset::{Columns, Dataset, Ending, Header, Unchecked, Widths},
};

pub(super) fn matches(catalog: &Catalog) -> bool {
    catalog.has("num_episodes") && catalog.has("actions_0")
}

pub(super) fn read(catalog: &Catalog) -> Result<Dataset> {
    let count = catalog.single("num_episodes")?.next_whole()?;
    let first = Episode::open(catalog, 0)?;
    let parts: Vec<_> = first.observations.iter().map(|part| part.layout.clone()).collect();
    let actions = first.actions.layout;
    let observation = parts.iter().map(Layout::width).sum();
    let widths = Widths { observation, action: actions.width(), mask: 0 };
    let mut steps = 0_usize;
    for number in 0..count {
        let rows = catalog.required(&[&format!("rewards_{number}")])?.layout.rows;
        steps = steps.saturating_add(rows);
    }
    let numbers = steps.saturating_mul(widths.observation + widths.action);
    if observation > MAX_WIDTH || numbers as u64 > catalog.capacity {
        return Err(Error::input("the episodes declare more numbers than the file can hold"));
    }

    let (mut columns, mut dropped) = (Columns::with_room(widths, steps, count.max(0) as usize)?, 0);
    for number in 0..count {
        let episode = Episode::open(catalog, number)?;
        episode.require_layouts(&parts, &actions)?;
        dropped += usize::from(!episode.terminated);
        episode.add_to(&mut columns)?;
    }
    // These only describe the layout.
    ["columns", "version"].into_iter().for_each(|name| catalog.mark_read(name));
    let mut spaces = infer::parts(&parts, &columns.observations);
    let header = Header {
        observations: match catalog.has("observations_0") {
            true => spaces.remove(0),
            false => Space::Tuple(spaces),
        },
        actions: infer::actions(&actions, columns.actions.iter().copied(), None),
        masked: false,
        inferred: true,
        task: None,
        notices: dropped_notice(dropped).into_iter().chain(catalog.notice()).collect(),
    };
    Unchecked { header, columns }.try_into()
}

struct Episode<'a> {
    /// The parts of a tuple, or just one array.
    observations: Vec<Array<'a>>,
    actions: Array<'a>,
    rewards: Array<'a>,
    terminated: bool,
}

impl<'a> Episode<'a> {
    fn open(catalog: &Catalog<'a>, number: i64) -> Result<Self> {
        let array = |name: &str| catalog.required(&[&format!("{name}_{number}")]);
        let parts = (0..).map(|part| format!("observations_{number}_{part}"));
        let parts = parts.take_while(|name| catalog.has(name));
        let parts: Vec<_> = parts.map(|name| catalog.required(&[&name])).collect::<Result<_>>()?;
        Ok(Self {
            observations: if parts.is_empty() { vec![array("observations")?] } else { parts },
            actions: array("actions")?,
            rewards: array("rewards")?,
            terminated: catalog.single(&format!("terminated_{number}"))?.next_flag()?,
        })
    }

    /// Refuses rows of other widths than the first episode's `parts` and `actions` have.
    fn require_layouts(&self, parts: &[Layout], actions: &Layout) -> Result<()> {
        if self.observations.len() != parts.len() {
            return Err(Error::input("the episodes differ in the parts of their observations"));
        }
        self.rewards.layout.require_width(1)?;
        let mut pairs = self.observations.iter().zip(parts).chain([(&self.actions, actions)]);
        pairs.try_for_each(|(Array { layout, .. }, first)| {
            layout.require_rows_of(&self.rewards.layout)?;
            layout.require_width(first.width())
        })
    }

    /// A truncated episode ends on its last recorded observation, as it does in d3rlpy.
    fn add_to(mut self, columns: &mut Columns) -> Result<()> {
        let (rows, mut row) = (self.rewards.layout.rows, Vec::new());
        let steps = if self.terminated { rows } else { rows.saturating_sub(1) };
        if steps == 0 {
            return Ok(());
        }
        for time in 0..rows {
            row.clear();
            for part in &mut self.observations {
                row.extend_from_slice(part.next_row()?);
            }
            columns.observations.extend(&row)?;
            let (action, reward) = (self.actions.next_row()?, self.rewards.next_row()?);
            if time < steps {
                columns.actions.extend_from_slice(action);
                columns.rewards.extend_from_slice(reward);
            }
        }
        if self.terminated {
            columns.observations.extend(&row)?;
        }
        columns.end_episode(if self.terminated { Ending::Unseen } else { Ending::Truncated });
        Ok(())
    }
}
