//! Recorded episodes: in memory, as they are recorded, and in files.
//!
//! ```
//! use halflight_envs::{EnvConfig, dataset::Recorder};
//!
//! let mut envs = EnvConfig::new("umbrella").build(2, 0)?;
//! let mut recorder = Recorder::new(envs.spec(), envs.slots())?;
//! while recorder.dataset().episode_count() < 4 {
//!     recorder.record(envs.step(&[0.0, 1.0])?)?;
//! }
//! let dataset = recorder.into_dataset();
//! assert_eq!(dataset.step_count(), 40);
//! assert_eq!(dataset.episode(3).action(0), [1.0]);
//! # Ok::<(), halflight_envs::Error>(())
//! ```

mod checks;
mod episode;
mod files;
mod fit;
mod recorder;
mod summary;
mod values;

use serde::{Deserialize, Serialize};

pub use episode::{EpisodeView, Trajectory};
pub use files::Format;
#[doc(hidden)]
pub use files::minari_notice;
pub use recorder::Recorder;
pub use summary::Summary;

use crate::{EnvSpec, Error, Result, Space, batch::check_spec};
use episode::Ending;
use values::{Values, with_room};

/// Whole episodes of one task, each of at least one step.
///
/// Every number in it is finite, and every discrete value lies in its range.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct Dataset {
    header: Header,
    columns: Columns,
}

/// A data set as it was saved, which may be damaged.
#[derive(Deserialize)]
struct Unchecked {
    header: Header,
    columns: Columns,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Header {
    observations: Space,
    actions: Space,
    masked: bool,
    /// Whether the spaces were guessed from the numbers.
    inferred: bool,
    task: Option<String>,
    notices: Vec<String>,
}

/// The episodes end to end. One of T steps has T + 1 observations and masks, so episode `i`
/// starts at row `i` + (the steps before it) of those.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Columns {
    observations: Values,
    masks: Vec<bool>,
    actions: Vec<f32>,
    rewards: Vec<f32>,
    /// The steps up to the end of each episode.
    ends: Vec<usize>,
    endings: Vec<Ending>,
}

impl Header {
    fn of(spec: &EnvSpec) -> Self {
        Self {
            observations: spec.observations.clone(),
            actions: spec.actions.clone(),
            masked: spec.masked,
            inferred: false,
            task: None,
            notices: Vec::new(),
        }
    }

    fn spec(&self) -> EnvSpec {
        let spaces = EnvSpec::new(self.observations.clone(), self.actions.clone());
        EnvSpec { masked: self.masked, ..spaces }
    }

    fn widths(&self) -> Widths {
        Widths {
            observation: self.observations.width(),
            action: self.actions.width(),
            mask: if self.masked { self.actions.mask_width() } else { 0 },
        }
    }
}

/// The numbers in one row of each column.
#[derive(Clone, Copy)]
struct Widths {
    observation: usize,
    action: usize,
    mask: usize,
}

impl TryFrom<Unchecked> for Dataset {
    type Error = Error;

    fn try_from(Unchecked { header, columns }: Unchecked) -> Result<Self> {
        checks::whole(&header, &columns)?;
        Ok(Self { header, columns })
    }
}

impl Dataset {
    /// A data set without episodes, for a task with the spaces and masks of `spec`.
    pub fn new(spec: &EnvSpec) -> Result<Self> {
        check_spec(spec, 1)?;
        Ok(Self { header: Header::of(spec), columns: Columns::default() })
    }

    /// Its spaces and whether it has masks: enough to build an agent without the task.
    pub fn spec(&self) -> EnvSpec {
        self.header.spec()
    }

    /// The id of the task that it came from, if known. It is a label: nothing is built from it.
    pub fn task(&self) -> Option<&str> {
        self.header.task.as_deref()
    }

    /// Sets [`task`](Self::task).
    pub fn set_task(&mut self, id: impl Into<String>) {
        self.header.task = Some(id.into());
    }

    /// What the user should be told once, such as what was left out in reading it.
    pub fn notices(&self) -> &[String] {
        &self.header.notices
    }

    /// The number of episodes.
    pub fn episode_count(&self) -> usize {
        self.columns.ends.len()
    }

    /// The number of steps in all episodes.
    pub fn step_count(&self) -> usize {
        self.columns.rewards.len()
    }

    /// One episode, without copying it. Panics if `index` is out of range.
    pub fn episode(&self, index: usize) -> EpisodeView<'_> {
        EpisodeView::new(&self.columns, self.header.widths(), index)
    }

    /// Every episode in order.
    pub fn episodes(&self) -> impl ExactSizeIterator<Item = EpisodeView<'_>> {
        let widths = self.header.widths();
        (0..self.episode_count()).map(move |index| EpisodeView::new(&self.columns, widths, index))
    }

    /// The episode that holds `step`, one of `0..step_count()`, and the step's time within it.
    pub fn locate(&self, step: usize) -> (usize, usize) {
        let index = self.columns.ends.partition_point(|&end| end <= step);
        (index, step - self.columns.start(index))
    }

    /// Adds an episode. One that does not suit the spaces is refused, and changes nothing.
    pub fn push(&mut self, episode: &Trajectory) -> Result<()> {
        checks::trajectory(&self.header, episode)
            .map_err(|error| error.at(format_args!("episode {}", self.episode_count())))?;
        let columns = &mut self.columns;
        columns.observations.extend(&episode.observations)?;
        columns.masks.extend_from_slice(&episode.masks);
        columns.actions.extend_from_slice(&episode.actions);
        columns.rewards.extend_from_slice(&episode.rewards);
        columns.end_episode(Ending::of(episode.terminated));
        Ok(())
    }

    /// Adds all episodes of `other`, which must [fit](Self::require_fit) these spaces.
    pub fn append(&mut self, other: &Self) -> Result<()> {
        other.require_fit(&self.spec())?;
        let (ours, theirs) = (&mut self.columns, &other.columns);
        let mut row = vec![0.0; self.header.observations.width()];
        for start in (0..theirs.observations.len()).step_by(row.len()) {
            theirs.observations.copy_to(start, &mut row);
            ours.observations.extend(&row)?;
        }
        ours.ends.extend(theirs.ends.iter().map(|end| ours.rewards.len() + end));
        ours.endings.extend_from_slice(&theirs.endings);
        ours.masks.extend_from_slice(&theirs.masks);
        ours.actions.extend_from_slice(&theirs.actions);
        ours.rewards.extend_from_slice(&theirs.rewards);
        Ok(())
    }

    /// Keeps the first `episodes`.
    pub fn truncate(&mut self, episodes: usize) {
        let (episodes, widths) = (episodes.min(self.episode_count()), self.header.widths());
        let (steps, columns) = (self.columns.start(episodes), &mut self.columns);
        columns.observations.truncate((steps + episodes) * widths.observation);
        columns.masks.truncate((steps + episodes) * widths.mask);
        columns.actions.truncate(steps * widths.action);
        columns.rewards.truncate(steps);
        columns.ends.truncate(episodes);
        columns.endings.truncate(episodes);
    }

    /// Keeps the first `steps`. An episode that this cuts becomes a truncated one.
    pub fn truncate_steps(&mut self, steps: usize) {
        let (index, time) = self.locate(steps.min(self.step_count()));
        if time > 0 {
            (self.columns.ends[index], self.columns.endings[index]) = (steps, Ending::Truncated);
        }
        self.truncate(index + usize::from(time > 0));
    }
}

impl Columns {
    /// Columns that need not grow, and so be held twice, to take these many steps and episodes.
    fn with_room(widths: Widths, steps: usize, episodes: usize) -> Result<Self> {
        let rows = steps.saturating_add(episodes);
        Ok(Self {
            observations: Values::Bytes(with_room(rows.saturating_mul(widths.observation))?),
            masks: with_room(rows.saturating_mul(widths.mask))?,
            actions: with_room(steps.saturating_mul(widths.action))?,
            rewards: with_room(steps)?,
            ends: with_room(episodes)?,
            endings: with_room(episodes)?,
        })
    }

    /// The steps before episode `index`.
    fn start(&self, index: usize) -> usize {
        index.checked_sub(1).map_or(0, |before| self.ends[before])
    }

    /// Makes an episode of the steps that were added since the last one.
    fn end_episode(&mut self, ending: Ending) {
        self.ends.push(self.rewards.len());
        self.endings.push(ending);
    }
}
