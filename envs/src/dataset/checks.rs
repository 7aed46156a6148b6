//! What must hold of a data set, wherever it came from.

use super::{Columns, EpisodeView, Header, Trajectory, Widths};
use crate::{
    Error, Result,
    batch::{MaskCheck, RowCheck, check_spec},
};

/// Checks an episode that is about to be added.
pub(super) fn trajectory(header: &Header, episode: &Trajectory) -> Result<()> {
    let Trajectory { observations, masks, actions, rewards, .. } = episode;
    if rewards.is_empty() {
        return Err(Error::input("it has no steps"));
    }
    let found = [observations.len(), masks.len(), actions.len()];
    lengths(found, header.widths(), rewards.len(), 1)?;
    let checks = StepChecks::new(header);
    for (time, row) in observations.chunks(checks.widths.observation).enumerate() {
        checks.observation(time, row)?;
    }
    checks.steps(actions, rewards, masks)
}

/// Checks everything, in one pass.
pub(super) fn whole(header: &Header, columns: &Columns) -> Result<()> {
    check_spec(&header.spec(), 1)?;
    let Columns { observations, masks, actions, rewards, ends, endings } = columns;
    if let Some(index) = (0..ends.len()).find(|&index| ends[index] <= columns.start(index)) {
        return Err(Error::input(format!("episode {index} has no steps")));
    }
    let (episodes, steps) = (ends.len(), columns.start(ends.len()));
    if (rewards.len(), endings.len()) != (steps, episodes) {
        return Err(Error::input(format!(
            "{episodes} episodes of {steps} steps in all have {} rewards and {} endings",
            rewards.len(),
            endings.len()
        )));
    }
    lengths([observations.len(), masks.len(), actions.len()], header.widths(), steps, episodes)?;
    values(header, columns)
}

/// Checks the numbers of `columns`, whose lengths suit `header`.
pub(super) fn values(header: &Header, columns: &Columns) -> Result<()> {
    let checks = StepChecks::new(header);
    let mut row = vec![0.0; checks.widths.observation];
    (0..columns.ends.len()).try_for_each(|index| {
        let episode = EpisodeView::new(columns, checks.widths, index);
        let observations = (0..=episode.steps()).try_for_each(|time| {
            episode.copy_observations(time, &mut row);
            checks.observation(time, &row)
        });
        observations
            .and_then(|()| checks.steps(episode.actions(), episode.rewards(), episode.masks()))
            .map_err(|error| error.at(format_args!("episode {index}")))
    })
}

/// `found` is the length of the observations, the masks and the actions.
fn lengths(found: [usize; 3], widths: Widths, steps: usize, episodes: usize) -> Result<()> {
    let needed = [
        ("observations", steps + episodes, widths.observation),
        ("masks", steps + episodes, widths.mask),
        ("actions", steps, widths.action),
    ];
    for (found, (name, rows, width)) in found.into_iter().zip(needed) {
        if Some(found) != rows.checked_mul(width) {
            return Err(Error::input(format!(
                "the {name} have {found} numbers, but {steps} steps need {rows} rows of {width}"
            )));
        }
    }
    Ok(())
}

struct StepChecks {
    widths: Widths,
    observation: RowCheck,
    action: RowCheck,
    mask: MaskCheck,
}

impl StepChecks {
    fn new(header: &Header) -> Self {
        let [observation, action] = [&header.observations, &header.actions].map(RowCheck::new);
        Self { widths: header.widths(), observation, action, mask: MaskCheck::new(&header.actions) }
    }

    fn observation(&self, time: usize, row: &[f32]) -> Result<()> {
        self.observation.fault(row, "observation").map_or(Ok(()), |what| fault(time, &what))
    }

    fn steps(&self, actions: &[f32], rewards: &[f32], masks: &[bool]) -> Result<()> {
        for (time, (action, reward)) in actions.chunks(self.widths.action).zip(rewards).enumerate()
        {
            if let Some(what) = self.action.fault(action, "action") {
                return fault(time, &what);
            }
            if !reward.is_finite() {
                return fault(time, &format!("a reward of {reward}"));
            }
        }
        let mut masks = masks.chunks(self.widths.mask.max(1)).enumerate();
        masks.try_for_each(|(time, mask)| {
            self.mask.fault(mask).map_or(Ok(()), |what| fault(time, &what))
        })
    }
}

fn fault(time: usize, what: &str) -> Result<()> {
    Err(Error::input(format!("step {time} has {}", what.trim_end_matches(','))))
}
