//! Sequence replay, after Kapturowski et al., "Recurrent Experience Replay in Distributed
//! Reinforcement Learning".
//!
//! Episodes are cut into sequences that do not overlap. Each is stored as soon as the steps that its
//! targets need have been seen, so an episode need not end, or fit the buffer.

mod store;
#[cfg(test)]
mod tests;

use std::{collections::VecDeque, ops::Range};

use halflight_envs::{EnvSpec, Memory, Observations, Result, Space, Step, Transitions, rng::Rng};
use rand::RngExt;
use serde::{Deserialize, Serialize};

use self::store::{Store, Window};
use super::{
    Batch, Drawn, Row, Span, Targets, Windows,
    priorities::{Priorities, PriorityConfig},
    rows::Rows,
};
use crate::{
    agent::{
        Setup,
        settings::{Schedule, Switch, in_range},
    },
    nn::{Encoder, Inputs},
};

const MAX_SEQUENCE: usize = 4096;
const MAX_CAPACITY: usize = 100_000_000;
/// Set in the id of a window that comes from the rewarded episodes.
const REWARDED: u64 = 1 << 63;

/// The `agent.replay` table.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ReplayConfig {
    /// The steps kept.
    pub capacity: usize,
    /// The steps of a sequence that are learned from.
    pub sequence_length: usize,
    /// The earlier steps that are replayed first, without gradient, to refresh the memory.
    pub burn_in: usize,
    pub(crate) prioritized: Switch<PriorityConfig>,
    pub(crate) rewarded: Switch<RewardedConfig>,
}

/// The `agent.replay.rewarded` table: a second buffer for the episodes that held a positive reward.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct RewardedConfig {
    /// The steps kept.
    capacity: usize,
    /// Its share of each batch.
    share: Schedule,
}

impl Default for RewardedConfig {
    fn default() -> Self {
        Self { capacity: 100_000, share: Schedule::Constant(0.25) }
    }
}

impl ReplayConfig {
    /// The default for a data set, which holds no acting memory and so needs longer windows.
    pub(crate) fn offline() -> Self {
        Self::uniform(MAX_SEQUENCE, 32, 32)
    }

    /// Without priorities.
    pub fn uniform(capacity: usize, sequence_length: usize, burn_in: usize) -> Self {
        Self {
            capacity,
            sequence_length,
            burn_in,
            prioritized: Switch(None),
            rewarded: Switch(None),
        }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        in_range("agent.replay.sequence_length", self.sequence_length, 1..=MAX_SEQUENCE)?;
        in_range("agent.replay.burn_in", self.burn_in, 0..=MAX_SEQUENCE)?;
        in_range("agent.replay.capacity", self.capacity, self.sequence_length..=MAX_CAPACITY)?;
        if let Some(RewardedConfig { capacity, share }) = self.rewarded.0 {
            let range = self.sequence_length..=MAX_CAPACITY;
            in_range("agent.replay.rewarded.capacity", capacity, range)?;
            share.within("agent.replay.rewarded.share", 0.0..=1.0)?;
        }
        self.prioritized.0.as_ref().map_or(Ok(()), PriorityConfig::validate)
    }

    /// Claims the full buffer, which the setting `key` sizes. It holds observations, or `codes` floats
    /// for each, and a memory of `state` floats for each sequence.
    pub(crate) fn claim(
        &self,
        setup: &Setup,
        key: &str,
        codes: Option<usize>,
        state: usize,
    ) -> Result<()> {
        // The allocator rounds a window's small lists up.
        let window = size_of::<Window>() + 48 + 5 * (state + self.burn_in + self.sequence_length);
        let step = (Rows::bytes_each(setup.spec, codes)
            + 4 * setup.privileged.map_or(0, Space::width)) as f64
            + window as f64 / self.sequence_length as f64;
        let rewarded = self.rewarded.0.map(|of| ("agent.replay.rewarded.capacity", of.capacity));
        [(key, self.capacity)].into_iter().chain(rewarded).try_for_each(|(key, steps)| {
            let (what, steps) = (format!("a replay buffer of {steps} steps"), steps as f64);
            setup.budget.partly_filled(key, &what, steps * step, setup.steps as f64 / steps)
        })
    }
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
    /// The ids of the episode's windows that are still stored.
    windows: VecDeque<u64>,
    /// Whether the episode has had a positive reward.
    rewarded: bool,
}

/// A buffer of sequences, each with the acting memory at its start. Save it with
/// [`Archive::value`](crate::Archive::value).
#[derive(Serialize, Deserialize)]
pub struct Replay {
    sequence_length: usize,
    burn_in: usize,
    look_ahead: usize,
    lanes: Vec<Lane>,
    recent: Store,
    rewarded: Option<Store>,
    priorities: Option<Priorities>,
}

impl Replay {
    /// An empty buffer for the run, if there is memory for a full one. It stores the acting memory
    /// of `encoder`.
    pub fn new(
        config: &ReplayConfig,
        targets: Targets,
        encoder: &Encoder,
        setup: &Setup,
    ) -> Result<Self> {
        config.validate().and(targets.validate())?;
        config.claim(setup, "agent.replay.capacity", None, encoder.state_width())?;
        Ok(Self::of(config, targets.n_step, setup.slots, setup.spec))
    }

    /// A buffer for `slots` environments whose targets look `look_ahead` steps on.
    pub(crate) fn of(
        config: &ReplayConfig,
        look_ahead: usize,
        slots: usize,
        spec: &EnvSpec,
    ) -> Self {
        let ReplayConfig { capacity, sequence_length, burn_in, .. } = *config;
        // A window's rows are older than the window, by at most its span, and each step of a slot
        // writes at most two rows.
        let margin = 2 * slots * (burn_in + sequence_length + look_ahead + 2);
        let store = |capacity| Store::new(capacity, Rows::new(capacity + margin, spec));
        let priorities = |of: PriorityConfig| Priorities::new(capacity + margin, of.exponent);
        Self {
            sequence_length,
            burn_in,
            look_ahead,
            lanes: (0..slots).map(|_| Lane::default()).collect(),
            recent: store(capacity),
            rewarded: config.rewarded.0.map(|config| store(config.capacity)),
            priorities: config.prioritized.0.map(priorities),
        }
    }

    /// Whether there is no sequence to sample yet.
    pub fn is_empty(&self) -> bool {
        self.recent.ids().is_empty()
    }

    /// Stores what [`Agent::learn`](crate::Agent::learn) is given.
    pub fn record(&mut self, step: &Transitions, memory: &Memory) {
        self.push([&step.before, &step.after], &step.steps, memory);
    }

    /// A batch of `count` sequences from a buffer that is not empty, when the share `progress` of
    /// the run is done. `config` and `targets` are those that it was made with.
    pub fn sample(
        &self,
        count: usize,
        config: &ReplayConfig,
        progress: f64,
        inputs: &Inputs,
        targets: Targets,
        rng: &mut Rng,
    ) -> Batch {
        Batch::gather(self, self.draw(count, config, progress, rng), inputs, targets)
    }

    pub(super) fn is_prioritized(&self) -> bool {
        self.priorities.is_some()
    }

    /// Stores one step of every slot. `memory` has read `before` and not yet `after`. Only the
    /// slots of `before` that start an episode are read.
    pub(crate) fn push(&mut self, seen: [&Observations; 2], steps: &[Step], memory: &Memory) {
        self.push_rows(seen.map(|of| (of, &[][..])), steps, &[], memory);
    }

    /// The same with the privileged states, and with the slots whose `after` `is_new` to its episode.
    pub(super) fn push_rows(
        &mut self,
        [before, after]: [(&Observations, &[f32]); 2],
        steps: &[Step],
        is_new: &[bool],
        memory: &Memory,
    ) {
        for (slot, step) in steps.iter().enumerate() {
            if before.0.first[slot] {
                self.close(slot, false);
                self.lanes[slot].rows.push_back(self.recent.rows.push(Row::of(before, slot), slot));
            }
            let lane = &mut self.lanes[slot];
            let row = Row { is_new: is_new.get(slot) == Some(&true), ..Row::of(after, slot) };
            lane.rows.push_back(self.recent.rows.push(row, slot));
            lane.rewarded |= step.reward > 0.0;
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
        for id in self.recent.evict() {
            self.priorities.iter_mut().for_each(|priorities| priorities.remove(id));
        }
    }

    /// Stores what is left of a slot's episode.
    fn close(&mut self, slot: usize, terminated: bool) {
        while self.lanes[slot].next + 1 < self.lanes[slot].offset + self.lanes[slot].rows.len() {
            self.cut(slot, terminated);
        }
        let lane = std::mem::take(&mut self.lanes[slot]);
        if let Some(rewarded) = self.rewarded.as_mut().filter(|_| lane.rewarded) {
            let stored = self.recent.ids();
            rewarded.copy(&self.recent, lane.windows.into_iter().filter(|id| stored.contains(id)));
        }
    }

    /// Stores a slot's next window. `terminated` describes the slot's newest row.
    fn cut(&mut self, slot: usize, terminated: bool) {
        let lane = &mut self.lanes[slot];
        let burn_in = lane.next - lane.offset;
        let learned = self.sequence_length.min(lane.rows.len() - 1 - burn_in);
        let length = lane.rows.len().min(burn_in + learned + self.look_ahead);
        let window = Window {
            rows: lane.rows.range(..length).copied().collect(),
            burn_in,
            learned,
            terminal: terminated && length == lane.rows.len(),
            state: if lane.offset > 0 { lane.states.pop_front() } else { None }.unwrap_or_default(),
        };
        let id = self.recent.insert(window, lane.windows.back().copied());
        self.priorities.iter_mut().for_each(|priorities| priorities.insert(id));
        lane.windows.push_back(id);
        lane.windows.drain(..lane.windows.partition_point(|&id| id < self.recent.ids().start));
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
        let rewarded = self.rewarded.as_ref().map(Store::ids).filter(|ids| !ids.is_empty());
        let mut drawn = Vec::with_capacity(count);
        if let Some((ids, config)) = rewarded.zip(config.rewarded.0) {
            let share = (count as f64 * config.share.at(progress)).round() as usize;
            drawn
                .extend((0..share).map(|_| Drawn::plain(rng.random_range(ids.clone()) | REWARDED)));
        }
        let (rest, ids) = (drawn.len()..count, self.recent.ids());
        let Some((priorities, config)) = self.priorities.as_ref().zip(config.prioritized.0) else {
            drawn.extend(rest.map(|_| Drawn::plain(rng.random_range(ids.clone()))));
            return drawn;
        };
        let draws: Vec<_> = rest.map(|_| priorities.draw(ids.start, rng)).collect();
        let least = draws.iter().map(|draw| draw.1).fold(f64::INFINITY, f64::min);
        let weight = |mass: f64| (least / mass).powf(config.importance.at(progress)) as f32;
        drawn.extend(draws.into_iter().map(|(id, mass)| Drawn { id, weight: weight(mass) }));
        drawn
    }

    /// Sets the priority of a window that was just drawn. Uniform replay ignores it.
    pub(crate) fn prioritize(&mut self, id: u64, priority: f64) {
        if let Some(priorities) = self.priorities.as_mut().filter(|_| id < REWARDED) {
            priorities.update(id, priority);
        }
    }

    /// [`Windows::read`] for a buffer that [holds bytes](Windows::as_bytes). A row has no observation.
    /// That is appended to the one of `parts` which `visit` names.
    pub(super) fn read_bytes(
        &self,
        (id, positions): (u64, Range<usize>),
        parts: &mut [Vec<u8>],
        mut visit: impl FnMut(Row) -> usize,
    ) -> bool {
        let store = self.store_of(id);
        store.walk(id & !REWARDED, positions, |index| {
            let part = &mut parts[visit(store.rows.bare(index))];
            store.rows.observations.append_bytes(index as usize, part);
        })
    }

    fn store_of(&self, id: u64) -> &Store {
        self.rewarded.as_ref().filter(|_| id >= REWARDED).unwrap_or(&self.recent)
    }
}

impl Windows for Replay {
    fn span(&self, id: u64) -> Span<'_> {
        self.store_of(id).span(id & !REWARDED)
    }

    fn read(&self, id: u64, positions: Range<usize>, visit: &mut dyn FnMut(Row)) -> bool {
        self.store_of(id).read(id & !REWARDED, positions, visit)
    }

    fn as_bytes(&self) -> Option<&Replay> {
        let mut stores = std::iter::once(&self.recent).chain(&self.rewarded);
        stores.all(|store| store.rows.observations.holds_bytes()).then_some(self)
    }
}
