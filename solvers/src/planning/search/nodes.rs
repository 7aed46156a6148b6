//! The beliefs that the search has visited, and what the bounds remember about their branches.

use std::{collections::HashMap, ops::Range};

use halflight_envs::{model::Pomdp, rng};

use super::faces::Faces;
use crate::planning::belief::Belief;

pub struct Node {
    pub face: usize,
    pub belief: Belief,
}

/// What both bounds read and neither changes.
pub struct Graph<'a> {
    pub model: &'a Pomdp,
    pub faces: Faces,
    pub nodes: Vec<Node>,
    pub bytes: usize,
    by_hash: HashMap<u64, usize>,
}

/// A mass to about 12 digits, so that two paths to one belief meet despite their rounding.
fn rounded(mass: f64) -> u64 {
    (mass.to_bits() + (1 << 11)) >> 12
}

impl<'a> Graph<'a> {
    pub fn new(model: &'a Pomdp, faces: Faces) -> Self {
        Self { model, faces, nodes: Vec::new(), bytes: 0, by_hash: HashMap::new() }
    }

    /// The node of `belief`, which is added if it is new.
    pub fn intern(&mut self, face: usize, belief: &Belief) -> usize {
        let mix = |hash: u64, (state, mass): (usize, f64)| {
            hash.wrapping_add(rng::nth(rounded(mass), state as u64))
        };
        let known = self.by_hash.entry(belief.iter().fold(face as u64, mix));
        let node = *known.or_insert(self.nodes.len());
        let is_same = |other: &Node| {
            other.face == face
                && other.belief.states == belief.states
                && other.belief.iter().zip(belief.iter()).all(|(a, b)| rounded(a.1) == rounded(b.1))
        };
        if self.nodes.get(node).is_some_and(is_same) {
            return node;
        }
        self.bytes += belief.bytes() + 100 + 32 * self.model.actions();
        self.nodes.push(Node { face, belief: belief.clone() });
        self.nodes.len() - 1
    }
}

/// A `T` for each branch of each action of each node, made on first use. The beliefs of the
/// branches are not kept: they are many, and cheap to compute again.
pub struct PerBranch<T> {
    actions: usize,
    spans: Vec<Range<u32>>,
    pub values: Vec<T>,
}

impl<T: Clone + Default> PerBranch<T> {
    pub fn new(actions: usize) -> Self {
        Self { actions, spans: Vec::new(), values: Vec::new() }
    }

    pub fn get_mut(&mut self, node: usize, action: usize, branches: usize) -> &mut [T] {
        if self.spans.len() < (node + 1) * self.actions {
            self.spans.resize((node + 1) * self.actions, 0..0);
        }
        let span = &mut self.spans[node * self.actions + action];
        if span.start == span.end {
            *span = self.values.len() as u32..(self.values.len() + branches) as u32;
            self.values.resize(span.end as usize, T::default());
        }
        &mut self.values[span.start as usize..span.end as usize]
    }

    /// The values that exist so far.
    pub fn get(&self, node: usize, action: usize) -> &[T] {
        let span = self.spans.get(node * self.actions + action).unwrap_or(&(0..0));
        &self.values[span.start as usize..span.end as usize]
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.values[..])
    }
}
