//! Windows with the rows that they read, of which the oldest are forgotten.

use std::{collections::VecDeque, ops::Range};

use serde::{Deserialize, Serialize};

use crate::experience::{Row, Span, Windows, rows::Rows};

/// Consecutive rows of one episode: the burn-in, the steps to learn from, and at least one more.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Window {
    pub(super) rows: Vec<u32>,
    pub(super) burn_in: usize,
    pub(super) learned: usize,
    /// Whether the episode terminated at the last row.
    pub(super) terminal: bool,
    /// The acting memory before the first row; empty at an episode's start.
    pub(super) state: Vec<f32>,
}

impl Window {
    /// How many rows later the episode's `next` window starts.
    fn shift(&self, next: &Self) -> usize {
        self.burn_in + self.learned - next.burn_in
    }
}

#[derive(Serialize, Deserialize)]
struct Entry {
    window: Window,
    /// The number of rows written when it was stored.
    born: u64,
    /// The id of the episode's next window, once that is stored.
    next: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Store {
    capacity: u64,
    pub(super) rows: Rows,
    entries: VecDeque<Entry>,
    /// The id of the first of `entries`.
    oldest: u64,
}

impl Store {
    /// `rows` must hold more than `capacity`, by as many as a window's can be older than itself.
    pub(super) fn new(capacity: usize, rows: Rows) -> Self {
        Self { capacity: capacity as u64, rows, entries: VecDeque::new(), oldest: 0 }
    }

    pub(super) fn ids(&self) -> Range<u64> {
        self.oldest..self.oldest + self.entries.len() as u64
    }

    /// Adds the window that follows the one with the id `previous`, and returns its own.
    pub(super) fn insert(&mut self, window: Window, previous: Option<u64>) -> u64 {
        let id = self.ids().end;
        if let Some(index) = previous.and_then(|previous| previous.checked_sub(self.oldest)) {
            self.entries[index as usize].next = Some(id);
        }
        self.entries.push_back(Entry { window, born: self.rows.written(), next: None });
        id
    }

    /// Forgets the windows whose rows may soon be overwritten, and returns their ids.
    pub(super) fn evict(&mut self) -> Range<u64> {
        let first = self.oldest;
        while self.entries.front().is_some_and(|of| of.born + self.capacity < self.rows.written()) {
            self.entries.pop_front();
            self.oldest += 1;
        }
        first..self.oldest
    }

    /// Copies consecutive windows of one episode from `source`.
    pub(super) fn copy(&mut self, source: &Self, ids: impl IntoIterator<Item = u64>) {
        let (mut rows, mut scratch, mut previous) = (Vec::new(), Vec::new(), None);
        for window in ids.into_iter().map(|id| &source.entry(id).window) {
            if let Some((earlier, _)) = previous {
                rows.drain(..Window::shift(earlier, window));
            }
            for &row in &window.rows[rows.len()..] {
                rows.push(self.rows.push(source.rows.get(row, &mut scratch), 0));
            }
            let copy = Window { rows: rows.clone(), ..window.clone() };
            previous = Some((window, self.insert(copy, previous.map(|(_, id)| id))));
            self.evict();
        }
    }

    /// [`Windows::read`], with only the index of each row.
    pub(super) fn walk(
        &self,
        id: u64,
        mut positions: Range<usize>,
        mut visit: impl FnMut(u32),
    ) -> bool {
        let mut entry = self.entry(id);
        loop {
            let window = &entry.window;
            let end = positions.end.min(window.rows.len());
            for &row in &window.rows[positions.start..end] {
                visit(row);
            }
            let Some(next) = entry.next.filter(|_| end < positions.end) else {
                return window.terminal && end == window.rows.len();
            };
            entry = self.entry(next);
            let shift = window.shift(&entry.window);
            positions = end - shift..positions.end - shift;
        }
    }

    fn entry(&self, id: u64) -> &Entry {
        &self.entries[(id - self.oldest) as usize]
    }
}

impl Windows for Store {
    fn span(&self, id: u64) -> Span<'_> {
        let Window { rows, burn_in, learned, state, .. } = &self.entry(id).window;
        Span { burn_in: *burn_in, learned: *learned, ahead: rows.len() - burn_in - learned, state }
    }

    fn read(&self, id: u64, positions: Range<usize>, visit: &mut dyn FnMut(Row)) -> bool {
        let mut scratch = Vec::new();
        self.walk(id, positions, |index| visit(self.rows.get(index, &mut scratch)))
    }
}
