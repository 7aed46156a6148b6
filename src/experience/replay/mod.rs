//! Sequence replay, after Kapturowski et al., "Recurrent Experience Replay in Distributed
//! Reinforcement Learning".
//!
//! Episodes are cut into sequences that do not overlap. Each is stored as soon as the steps that its
//! targets need have been seen, so an episode need not end, or fit the buffer.

use std::{collections::VecDeque, ops::Range};

use halflight_envs::{Memory, Observations, Result, Space, Step, rng::Rng};
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::{
    Drawn, PriorityConfig, Row, Span, Windows, frames::frame_width, priorities::Priorities,
    rows::Rows,
};
use crate::settings::{Switch, within};

const MAX_SEQUENCE: usize = 4096;

/// The `agent.replay` table.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ReplayConfig {
    /// The steps kept.
    pub(crate) capacity: usize,
    /// The steps of a sequence that are learned from.
    pub(crate) sequence_length: usize,
    /// The earlier steps that are replayed first, without gradient, to refresh the memory.
    pub(crate) burn_in: usize,
    pub(crate) prioritized: Switch<PriorityConfig>,
}

impl ReplayConfig {
    /// The default for a data set, which holds no acting memory and so needs longer windows.
    pub(crate) fn offline() -> Self {
        Self { capacity: MAX_SEQUENCE, sequence_length: 32, burn_in: 32, prioritized: Switch(None) }
    }

    /// Single steps, each after `burn_in` earlier ones.
    pub(crate) fn of_steps(capacity: usize, burn_in: usize) -> Self {
        Self { capacity, sequence_length: 1, burn_in, prioritized: Switch(None) }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        within("agent.replay.sequence_length", self.sequence_length, 1..=MAX_SEQUENCE)?;
        within("agent.replay.burn_in", self.burn_in, 0..=MAX_SEQUENCE)?;
        within("agent.replay.capacity", self.capacity, self.sequence_length..=100_000_000)?;
        self.prioritized.0.as_ref().map_or(Ok(()), PriorityConfig::validate)
    }
}

/// Consecutive rows of one episode: the burn-in, the steps to learn from, and at least one more.
#[derive(Serialize, Deserialize)]
struct Window {
    rows: Vec<u32>,
    burn_in: usize,
    learned: usize,
    /// Whether the episode terminated at the last row.
    terminal: bool,
    /// The acting memory before the first row; empty at an episode's start.
    state: Vec<f32>,
    /// The number of rows written when it was stored.
    born: u64,
    /// The id of the episode's next window, once that is stored.
    next: Option<u64>,
}

/// The part of one slot's episode that future windows need.
#[derive(Default, Serialize, Deserialize)]
struct Lane {
    /// From the first row of the next window.
    rows: VecDeque<u32>,
    /// The episode's steps before `rows`.
    offset: usize,
    /// The step at which the next window starts learning.
    next: usize,
    /// The memory at the first row of each coming window that starts inside the episode.
    states: VecDeque<Vec<f32>>,
    /// The id of the episode's newest window.
    newest: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Replay {
    capacity: u64,
    sequence_length: usize,
    burn_in: usize,
    look_ahead: usize,
    rows: Rows,
    lanes: Vec<Lane>,
    windows: VecDeque<Window>,
    /// The id of the first of `windows`.
    oldest: u64,
    priorities: Option<Priorities>,
}

impl Replay {
    /// A buffer for `slots` environments whose targets look `look_ahead` steps on.
    pub(crate) fn new(
        config: &ReplayConfig,
        look_ahead: usize,
        slots: usize,
        observations: &Space,
    ) -> Self {
        let ReplayConfig { capacity, sequence_length, burn_in, .. } = *config;
        // A window's rows are older than the window, by at most its span, and each step of a slot
        // writes at most two rows.
        let rows = capacity + 2 * slots * (burn_in + sequence_length + look_ahead + 2);
        Self {
            capacity: capacity as u64,
            sequence_length,
            burn_in,
            look_ahead,
            rows: Rows::new(rows, frame_width(observations)),
            lanes: (0..slots).map(|_| Lane::default()).collect(),
            windows: VecDeque::new(),
            oldest: 0,
            priorities: config.prioritized.0.map(|config| Priorities::new(rows, config.exponent)),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.windows.is_empty()
    }

    /// Stores one step of every slot. `memory` has read `before` and not yet `after`. Only the
    /// slots of `before` that start an episode are read.
    pub(crate) fn push(
        &mut self,
        [before, after]: [&Observations; 2],
        steps: &[Step],
        memory: &Memory,
    ) {
        for (slot, step) in steps.iter().enumerate() {
            if before.first[slot] {
                self.close(slot, false);
                self.lanes[slot].rows.push_back(self.rows.push(before, slot));
            }
            let lane = &mut self.lanes[slot];
            lane.rows.push_back(self.rows.push(after, slot));
            let time = lane.offset + lane.rows.len() - 1;
            if (time + self.burn_in).is_multiple_of(self.sequence_length) {
                lane.states.push_back(memory.row(slot).to_vec());
            }
            if step.ended() {
                self.close(slot, step.terminated);
            } else if time == lane.next + self.sequence_length - 1 + self.look_ahead {
                self.cut(slot, false);
            }
        }
        while self.windows.front().is_some_and(|of| of.born + self.capacity < self.rows.written()) {
            self.windows.pop_front();
            self.priorities.iter_mut().for_each(|priorities| priorities.remove(self.oldest));
            self.oldest += 1;
        }
    }

    /// Stores what is left of a slot's episode.
    fn close(&mut self, slot: usize, terminated: bool) {
        while self.lanes[slot].next + 1 < self.lanes[slot].offset + self.lanes[slot].rows.len() {
            self.cut(slot, terminated);
        }
        self.lanes[slot] = Lane::default();
    }

    /// Stores a slot's next window. `terminated` describes the slot's newest row.
    fn cut(&mut self, slot: usize, terminated: bool) {
        let lane = &mut self.lanes[slot];
        let burn_in = lane.next - lane.offset;
        let learned = self.sequence_length.min(lane.rows.len() - 1 - burn_in);
        let length = lane.rows.len().min(burn_in + learned + self.look_ahead);
        let id = self.oldest + self.windows.len() as u64;
        self.priorities.iter_mut().for_each(|priorities| priorities.insert(id));
        if let Some(index) = lane.newest.replace(id).and_then(|last| last.checked_sub(self.oldest))
        {
            self.windows[index as usize].next = Some(id);
        }
        self.windows.push_back(Window {
            rows: lane.rows.range(..length).copied().collect(),
            burn_in,
            learned,
            terminal: terminated && length == lane.rows.len(),
            state: if lane.offset > 0 { lane.states.pop_front() } else { None }.unwrap_or_default(),
            born: self.rows.written(),
            next: None,
        });
        lane.next += learned;
        let dropped = lane.next.saturating_sub(self.burn_in) - lane.offset;
        lane.rows.drain(..dropped);
        lane.offset += dropped;
    }

    /// `count` windows, with replacement, when the share `progress` of the run is done.
    pub(crate) fn draw(
        &self,
        count: usize,
        config: &ReplayConfig,
        progress: f64,
        rng: &mut Rng,
    ) -> Vec<Drawn> {
        let Some((priorities, config)) = self.priorities.as_ref().zip(config.prioritized.0) else {
            let id = |_| self.oldest + rng.random_range(0..self.windows.len() as u64);
            return (0..count).map(id).map(|id| Drawn { id, weight: 1.0 }).collect();
        };
        let draws: Vec<_> = (0..count).map(|_| priorities.draw(self.oldest, rng)).collect();
        let least = draws.iter().map(|draw| draw.1).fold(f64::INFINITY, f64::min);
        let weight = |mass: f64| (least / mass).powf(config.importance.at(progress)) as f32;
        draws.into_iter().map(|(id, mass)| Drawn { id, weight: weight(mass) }).collect()
    }

    /// Sets the priority of a window that was just drawn. Uniform replay ignores it.
    pub(crate) fn prioritize(&mut self, id: u64, priority: f64) {
        self.priorities.iter_mut().for_each(|priorities| priorities.update(id, priority));
    }

    fn window(&self, id: u64) -> &Window {
        &self.windows[(id - self.oldest) as usize]
    }
}

impl Windows for Replay {
    fn span(&self, id: u64) -> Span<'_> {
        let Window { rows, burn_in, learned, state, .. } = self.window(id);
        Span { burn_in: *burn_in, learned: *learned, ahead: rows.len() - burn_in - learned, state }
    }

    fn read(&self, id: u64, mut positions: Range<usize>, visit: &mut dyn FnMut(Row)) -> bool {
        let (mut window, mut scratch) = (self.window(id), Vec::new());
        loop {
            let end = positions.end.min(window.rows.len());
            for &row in &window.rows[positions.start..end] {
                visit(self.rows.get(row, &mut scratch));
            }
            let Some(next) = window.next.filter(|_| end < positions.end) else {
                return window.terminal && end == window.rows.len();
            };
            let next = self.window(next);
            let shift = window.burn_in + window.learned - next.burn_in;
            (window, positions) = (next, end - shift..positions.end - shift);
        }
    }
}

#[cfg(test)]
mod tests;
