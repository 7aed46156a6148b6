//! Episodes from arrays that have one row for each transition, as D4RL and most logs keep them.

use super::{array::Array, boundaries, catalog::Catalog, infer};
use crate::{
    Error, Result,
    dataset::{Columns, Dataset, Ending, Header, Unchecked, Widths},
};

const OBSERVATIONS: &[&str] = &["observations", "observation", "obs", "states", "state"];
const NEXT_OBSERVATIONS: &[&str] =
    &["next_observations", "next_observation", "next_obs", "next_states", "next_state"];
const ACTIONS: &[&str] = &["actions", "action", "acts", "act"];
const REWARDS: &[&str] = &["rewards", "reward", "rews", "rew"];
const TERMINALS: &[&str] = &["terminals", "terminal", "terminations", "terminated", "terminateds"];
const TIMEOUTS: &[&str] = &["timeouts", "timeout", "truncations", "truncated", "truncateds"];
/// The end of an episode for either reason.
const DONES: &[&str] = &["dones", "done"];
const MASKS: &[&str] = &["action_masks", "action_mask"];

pub(super) fn read(catalog: &Catalog) -> Result<Dataset> {
    let mut table = Table {
        observations: catalog.required(OBSERVATIONS)?,
        actions: catalog.required(ACTIONS)?,
        rewards: catalog.required(REWARDS)?,
        next_observations: catalog.optional(NEXT_OBSERVATIONS)?,
        masks: catalog.optional(MASKS)?,
        terminals: catalog.optional(TERMINALS)?,
        timeouts: catalog.optional(TIMEOUTS)?,
        dones: catalog.optional(DONES)?,
        last_rows: None,
    };
    for layout in [&table.observations.layout, &table.actions.layout] {
        if layout.rows == 0 {
            return Err(Error::input(format!("`{}` has no rows", layout.name)));
        }
    }
    let has_flags = table.terminals.is_some() || table.dones.is_some();
    let (rows, mut notices) = (table.actions.layout.rows, Vec::new());
    match boundaries::find(catalog, rows, table.has_last_observations()) {
        Ok(None) if !has_flags => {
            return Err(catalog.missing(&[TERMINALS, DONES, &["episode_starts"]].concat()));
        }
        Ok(found) => table.last_rows = found,
        // The flags are enough, and the name may mean something else in this file.
        Err(error) if has_flags && !table.has_last_observations() => {
            notices.push(format!("{error}, so it is not used"));
        }
        Err(error) => return Err(error),
    }
    notices.extend(catalog.notice());
    table.check_shapes()?;
    table.into_dataset(notices)
}

pub(super) fn dropped_notice(episodes: usize) -> Option<String> {
    (episodes > 0).then(|| {
        format!(
            "the file has no `next_observations`, so {episodes} truncated episodes each lose \
             their last action and reward"
        )
    })
}

struct Table<'a> {
    /// A row for each transition, and perhaps one more after each episode.
    observations: Array<'a>,
    actions: Array<'a>,
    rewards: Array<'a>,
    next_observations: Option<Array<'a>>,
    masks: Option<Array<'a>>,
    /// Like `timeouts`, it has a row for each transition, or else for each of the `last_rows`.
    terminals: Option<Array<'a>>,
    timeouts: Option<Array<'a>>,
    dones: Option<Array<'a>>,
    /// Whether each row ends an episode, if an array besides the flags tells.
    last_rows: Option<Vec<bool>>,
}

/// Where the episodes are not simply what the flags say.
#[derive(Default)]
struct Repairs {
    /// Last steps of truncated episodes, dropped for want of the observation that followed.
    dropped: usize,
    /// Rows that do not go on from the row before, though no flag says so.
    breaks: usize,
}

impl Table<'_> {
    fn has_last_observations(&self) -> bool {
        self.observations.layout.rows > self.actions.layout.rows
    }

    fn check_shapes(&self) -> Result<()> {
        let (seen, acted) = (&self.observations.layout, &self.actions.layout);
        let episodes =
            self.last_rows.as_ref().map(|rows| rows.iter().filter(|&&last| last).count());
        let with_last = episodes.filter(|_| self.next_observations.is_none());
        if with_last.is_none_or(|episodes| seen.rows != acted.rows + episodes) {
            acted.require_rows_of(seen)?;
        }
        let arrays = [
            (Some(&self.rewards), Some(1), None),
            (self.next_observations.as_ref(), Some(seen.width()), None),
            (self.masks.as_ref(), None, None),
            (self.terminals.as_ref(), Some(1), episodes),
            (self.timeouts.as_ref(), Some(1), episodes),
            (self.dones.as_ref(), Some(1), None),
        ];
        for (array, width, other_rows) in arrays {
            let Some(Array { layout, .. }) = array else { continue };
            if other_rows != Some(layout.rows) {
                layout.require_rows_of(acted)?;
            }
            width.map_or(Ok(()), |width| layout.require_width(width))?;
        }
        Ok(())
    }

    /// How `row`, which is the next, ends its episode, if it does.
    fn next_ending(&mut self, row: usize) -> Result<Option<Ending>> {
        let rows = self.actions.layout.rows;
        let last = self.last_rows.as_ref().is_some_and(|last_rows| last_rows[row]);
        let flag = |array: &mut Option<Array>| match array {
            Some(array) if last || array.layout.rows == rows => array.next_flag().map(Some),
            array => Ok(array.as_ref().map(|_| false)),
        };
        let timeout = flag(&mut self.timeouts)? == Some(true);
        let done = flag(&mut self.dones)?.unwrap_or(last);
        let terminated = flag(&mut self.terminals)?.unwrap_or(done && !timeout);
        let ends = terminated || timeout || done || last;
        if self.has_last_observations() && (ends && !last || !ends && row + 1 == rows) {
            let name = &self.observations.layout.name;
            return Err(Error::input(format!("`{name}` has no last observation for row {row}")));
        }
        Ok(ends.then_some(Ending::of(terminated)))
    }

    /// `more_notices` follow the table's own.
    fn into_dataset(mut self, more_notices: Vec<String>) -> Result<Dataset> {
        let (columns, repairs) = self.split()?;
        let choices = self.masks.as_ref().map(|masks| masks.layout.width());
        let seen = (0..columns.observations.len()).map(|index| columns.observations.get(index));
        let header = Header {
            observations: infer::observations(&self.observations.layout, seen),
            actions: infer::actions(&self.actions.layout, columns.actions.iter().copied(), choices),
            masked: choices.is_some(),
            inferred: true,
            task: None,
            notices: [self.notices(&repairs), more_notices].concat(),
        };
        if let Some(width) = choices.filter(|&width| width != header.widths().mask) {
            let actions = &header.actions;
            return Err(Error::input(format!(
                "the action masks have {width} flags in a row, which does not suit the actions \
                 that occur, {actions}"
            )));
        }
        Unchecked { header, columns }.try_into()
    }

    fn split(&mut self) -> Result<(Columns, Repairs)> {
        let (rows, has_last) = (self.actions.layout.rows, self.has_last_observations());
        let widths = Widths {
            observation: self.observations.layout.width(),
            action: self.actions.layout.width(),
            mask: self.masks.as_ref().map_or(0, |masks| masks.layout.width()),
        };
        let mut endings = (0..rows).map(|row| self.next_ending(row)).collect::<Result<Vec<_>>>()?;
        if let Some(last) = endings.last_mut() {
            last.get_or_insert(Ending::Truncated);
        }
        // The margin is for ends without a flag: to outgrow the room would copy the columns.
        let episodes = endings.iter().flatten().count() + rows / 32;
        let mut columns = Columns::with_room(widths, rows, episodes)?;
        let (mut repairs, mut next) = (Repairs::default(), Vec::new());
        let end_on = |columns: &mut Columns, last: &[f32], ending| {
            columns.masks.resize(columns.masks.len() + widths.mask, true);
            columns.end_episode(ending);
            columns.observations.extend(last)
        };
        for ending in endings {
            let (observation, action) = (self.observations.next_row()?, self.actions.next_row()?);
            let reward = self.rewards.next_row()?[0];
            let mask = self.masks.as_mut().map_or(Ok(&[][..]), Array::next_row)?;
            let allowed = mask.iter().map(|&allowed| allowed != 0.0);
            let running = columns.rewards.len() > columns.start(columns.ends.len());
            match &mut self.next_observations {
                Some(array) => {
                    if running && next != observation {
                        repairs.breaks += 1;
                        end_on(&mut columns, &next, Ending::Truncated)?;
                    }
                    array.next_row()?.clone_into(&mut next);
                }
                None if ending == Some(Ending::Truncated) && !has_last => {
                    repairs.dropped += 1;
                    if running {
                        columns.observations.extend(observation)?;
                        columns.masks.extend(allowed);
                        columns.end_episode(Ending::Truncated);
                    }
                    continue;
                }
                None => {}
            }
            columns.observations.extend(observation)?;
            columns.masks.extend(allowed);
            columns.actions.extend_from_slice(action);
            columns.rewards.push(reward);
            match (ending, &self.next_observations) {
                (Some(ending), Some(_)) => end_on(&mut columns, &next, ending)?,
                (Some(ending), None) if has_last => {
                    end_on(&mut columns, self.observations.next_row()?, ending)?;
                }
                (Some(_), None) => end_on(&mut columns, observation, Ending::Unseen)?,
                (None, _) => {}
            }
        }
        Ok((columns, repairs))
    }

    fn notices(&self, &Repairs { dropped, breaks }: &Repairs) -> Vec<String> {
        let mut notices = Vec::new();
        let tells_ends = self.dones.is_some() || self.last_rows.is_some();
        if self.timeouts.is_none() && !(self.terminals.is_some() && tells_ends) {
            notices.push(
                "the file has no `timeouts`, so every flagged end counts as a termination".into(),
            );
        }
        notices.extend(dropped_notice(dropped));
        if breaks > 0 {
            notices.push(format!(
                "in {breaks} rows with no flag, the next observation is not that of the next row; \
                 an episode is truncated at each"
            ));
        }
        notices
    }
}
