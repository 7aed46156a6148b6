//! Episodes from arrays that have one row for each transition, as D4RL and most logs keep them.

use super::{array::Array, infer};
use crate::{
    Error, Result,
    dataset::{Columns, Dataset, Ending, Header, Unchecked, Widths},
};

const OBSERVATIONS: &[&str] = &["observations", "observation", "obs", "states", "state"];
const NEXT_OBSERVATIONS: &[&str] =
    &["next_observations", "next_observation", "next_obs", "next_states", "next_state"];
const ACTIONS: &[&str] = &["actions", "action", "acts", "act"];
const REWARDS: &[&str] = &["rewards", "reward", "rews", "rew"];
const TERMINALS: &[&str] = &["terminals", "terminal", "terminations", "terminated"];
const TIMEOUTS: &[&str] = &["timeouts", "timeout", "truncations", "truncated"];
/// The end of an episode for either reason.
const DONES: &[&str] = &["dones", "done"];
const MASKS: &[&str] = &["action_masks", "action_mask"];

/// Reads the table whose arrays are called `names`, and which `open` opens.
pub(super) fn read<'a>(
    names: &[String],
    open: impl Fn(&str) -> Result<Array<'a>>,
) -> Result<Dataset> {
    let optional = |synonyms: &[&str]| {
        let name = synonyms.iter().find(|synonym| names.iter().any(|name| name == *synonym));
        name.map(|name| open(name)).transpose()
    };
    let required = |synonyms: &[&str]| optional(synonyms)?.ok_or_else(|| missing(synonyms, names));
    let table = Table {
        observations: required(OBSERVATIONS)?,
        actions: required(ACTIONS)?,
        rewards: required(REWARDS)?,
        next_observations: optional(NEXT_OBSERVATIONS)?,
        masks: optional(MASKS)?,
        terminals: optional(TERMINALS)?,
        timeouts: optional(TIMEOUTS)?,
        dones: optional(DONES)?,
    };
    if table.terminals.is_none() && table.dones.is_none() {
        return Err(missing(&[TERMINALS, DONES].concat(), names));
    }
    table.check_shapes()?;
    table.into_dataset()
}

fn missing(synonyms: &[&str], names: &[String]) -> Error {
    const MOST_SHOWN: usize = 20;
    let found = match names.len() {
        0 => "no arrays".into(),
        count => format!("{:?}", &names[..count.min(MOST_SHOWN)]),
    };
    let (name, others) = (synonyms[0], synonyms[1..].join("`, `"));
    Error::input(format!("the array `{name}` (or `{others}`) is missing; the file has {found}"))
}

struct Table<'a> {
    observations: Array<'a>,
    actions: Array<'a>,
    rewards: Array<'a>,
    next_observations: Option<Array<'a>>,
    masks: Option<Array<'a>>,
    terminals: Option<Array<'a>>,
    timeouts: Option<Array<'a>>,
    dones: Option<Array<'a>>,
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
    fn check_shapes(&self) -> Result<()> {
        let first = &self.observations.layout;
        if first.rows == 0 {
            return Err(Error::input(format!("`{}` has no rows", first.name)));
        }
        let widths = [
            (Some(&self.actions), None),
            (Some(&self.rewards), Some(1)),
            (self.next_observations.as_ref(), Some(first.width())),
            (self.masks.as_ref(), None),
            (self.terminals.as_ref(), Some(1)),
            (self.timeouts.as_ref(), Some(1)),
            (self.dones.as_ref(), Some(1)),
        ];
        for (array, width) in widths {
            let Some(Array { layout, .. }) = array else { continue };
            if layout.rows != first.rows {
                return Err(Error::input(format!(
                    "the arrays differ in length: `{}` has {} rows, and `{}` has {}",
                    first.name, first.rows, layout.name, layout.rows
                )));
            }
            width.map_or(Ok(()), |width| layout.require_width(width))?;
        }
        Ok(())
    }

    /// How the next row ends its episode, if it does.
    fn next_ending(&mut self) -> Result<Option<Ending>> {
        let flag = |array: &mut Option<Array>| array.as_mut().map(Array::next_flag).transpose();
        let timeout = flag(&mut self.timeouts)? == Some(true);
        let done = flag(&mut self.dones)? == Some(true);
        let terminated = flag(&mut self.terminals)?.unwrap_or(done && !timeout);
        Ok((terminated || timeout || done).then_some(Ending::of(terminated)))
    }

    fn into_dataset(mut self) -> Result<Dataset> {
        let (columns, repairs) = self.split()?;
        let choices = self.masks.as_ref().map(|masks| masks.layout.width());
        let header = Header {
            observations: infer::observations(&self.observations.layout, &columns.observations),
            actions: infer::actions(&self.actions.layout, &columns.actions, choices),
            masked: choices.is_some(),
            inferred: true,
            task: None,
            notices: self.notices(&repairs),
        };
        Unchecked { header, columns }.try_into()
    }

    fn split(&mut self) -> Result<(Columns, Repairs)> {
        let rows = self.observations.layout.rows;
        let widths = Widths {
            observation: self.observations.layout.width(),
            action: self.actions.layout.width(),
            mask: self.masks.as_ref().map_or(0, |masks| masks.layout.width()),
        };
        let mut endings = Vec::new();
        for _ in 0..rows {
            endings.push(self.next_ending()?);
        }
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
                None if ending == Some(Ending::Truncated) => {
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
                (Some(_), None) => end_on(&mut columns, observation, Ending::Unseen)?,
                (None, _) => {}
            }
        }
        Ok((columns, repairs))
    }

    fn notices(&self, &Repairs { dropped, breaks }: &Repairs) -> Vec<String> {
        let mut notices = Vec::new();
        if self.timeouts.is_none() && (self.terminals.is_none() || self.dones.is_none()) {
            notices.push(
                "the file has no `timeouts`, so every flagged end counts as a termination".into(),
            );
        }
        if dropped > 0 {
            notices.push(format!(
                "the file has no `next_observations`, so {dropped} truncated episodes each lose \
                 their last action and reward"
            ));
        }
        if breaks > 0 {
            notices.push(format!(
                "in {breaks} rows with no flag, the next observation is not that of the next row; \
                 an episode is truncated at each"
            ));
        }
        notices
    }
}
