//! From the rules of a `.pomdp` file to a model.

use std::collections::BTreeMap;

use super::{
    parser::{Body, Description, parse},
    rules::{ANY, RowContext},
};
use crate::{
    Result,
    model::{Names, Pomdp, PomdpBuilder, Row, builder},
};

/// The model that the text of a Cassandra `.pomdp` file describes.
pub fn parse_pomdp(text: &str) -> Result<Pomdp> {
    let Description { names: [states, actions, observations], discount, costs, body, notices } =
        parse(text)?;
    let count = states.count();
    let uniform = || (0..count).map(|state| (state, 1.0 / count as f64)).collect::<Vec<_>>();
    let start = body.start.as_ref().map_or_else(uniform, |(entries, _)| entries.clone());
    let moves = RowContext { width: count, start: &start };
    let sights = RowContext { width: observations.count(), start: &[] };
    for (what, rules, context) in
        [("transition", &body.transitions, &moves), ("observation", &body.observations, &sights)]
    {
        let mut entries = 0;
        for row in 0..count * actions.count() {
            let size = rules.size([row / count, ANY, row % count], context);
            entries += size.max(1);
            builder::check_entries(entries, what)?;
        }
    }

    let copies = Copies::find(&body, actions.count(), &moves, &sights);
    let builder = PomdpBuilder::new(copies.names(states), actions, observations, discount)?
        .start(|row| {
            row.line = body.start.as_ref().map(|(_, line)| *line);
            row.entries.extend(&start);
        })?
        .transitions(|action, state, row| {
            let (_, state) = copies.origin(state);
            body.transitions.resolve([action, ANY, state], &moves, row);
            row.entries.iter_mut().for_each(|entry| entry.0 = copies.arrival(state, entry.0));
        })?
        .observations(|action, next, row| {
            let (previous, next) = copies.origin(next);
            body.observations.resolve([action, previous, next], &sights, row);
        })?;

    let reward = |action, state, next, seen| {
        let value = body.rewards.get([action, copies.origin(state).1, next, seen]);
        if costs { 0.0 - value } else { value }
    };
    let model = if body.rewards.depends_on_observation() {
        builder.outcome_rewards(|action, state, next, seen| {
            reward(action, state, copies.origin(next).1, seen)
        })
    } else if body.rewards.depends_on_next_state() {
        builder.transition_rewards(|action, state, next| {
            reward(action, state, copies.origin(next).1, ANY)
        })
    } else {
        builder.rewards(|action, state| reward(action, state, ANY, ANY))
    };
    Ok(Pomdp { notices, ..model? })
}

/// `OO` lines make an observation depend on the previous state. Each pair of states that they
/// affect becomes a copy of the later state, numbered after the file's own, which is exact.
struct Copies {
    originals: usize,
    pairs: Vec<(usize, usize)>,
    indices: BTreeMap<(usize, usize), usize>,
}

impl Copies {
    fn find(body: &Body, actions: usize, moves: &RowContext, sights: &RowContext) -> Self {
        let mut copies = Self { originals: moves.width, pairs: vec![], indices: BTreeMap::new() };
        if !body.observations.depends_on_previous_state() {
            return copies;
        }
        let seen = |key| {
            let mut row = Row::default();
            body.observations.resolve(key, sights, &mut row);
            row.entries
        };
        for (action, state) in (0..actions).flat_map(|a| (0..moves.width).map(move |s| (a, s))) {
            let mut row = Row::default();
            body.transitions.resolve([action, ANY, state], moves, &mut row);
            for (next, _) in row.entries {
                if seen([action, state, next]) != seen([action, ANY, next]) {
                    copies.indices.entry((state, next)).or_insert_with(|| {
                        copies.pairs.push((state, next));
                        copies.originals + copies.pairs.len() - 1
                    });
                }
            }
        }
        copies
    }

    /// The file's previous state, or [`ANY`], and the file's state.
    fn origin(&self, state: usize) -> (usize, usize) {
        state.checked_sub(self.originals).map_or((ANY, state), |copy| self.pairs[copy])
    }

    fn arrival(&self, state: usize, next: usize) -> usize {
        self.indices.get(&(state, next)).copied().unwrap_or(next)
    }

    fn names(&self, states: Names) -> Names {
        if self.pairs.is_empty() {
            return states;
        }
        let own = (0..self.originals).map(|state| states.name(state).into_owned());
        let copy = |&(state, next)| format!("{}-after-{}", states.name(next), states.name(state));
        own.chain(self.pairs.iter().map(copy)).collect()
    }
}
