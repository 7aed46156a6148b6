//! The beliefs that the search has visited, and what the bounds remember about their branches.

use std::{collections::HashMap, ops::Range};

use halflight_envs::{model::Pomdp, rng};

use super::faces::Faces;
use crate::planning::belief::Belief;

/// The least number of values in a chunk of a [`PerBranch`].
const CHUNK: usize = 2048;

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
    /// The memory of the nodes, with what the faces and both bounds keep for each state and node.
    /// The lists that have an entry for each node are counted with their room to grow.
    pub fn held_bytes(&self) -> usize {
        let (states, actions) = (self.model.states(), self.model.actions());
        self.bytes
            + (200 + 40 * actions) * self.nodes.len()
            + 64 * states
            + 500 * self.faces.members.len()
    }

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
    /// A chunk, and a range in it.
    spans: Vec<(u32, Range<u32>)>,
    /// One list would need twice the memory each time that it grew.
    chunks: Vec<Vec<T>>,
    bytes: usize,
}

impl<T: Clone + Default> PerBranch<T> {
    pub fn new(actions: usize) -> Self {
        Self { actions, spans: Vec::new(), chunks: vec![Vec::new()], bytes: 0 }
    }

    pub fn get_mut(&mut self, node: usize, action: usize, branches: usize) -> &mut [T] {
        if self.spans.len() < (node + 1) * self.actions {
            self.spans.resize((node + 1) * self.actions, (0, 0..0));
        }
        let (chunk, span) = &mut self.spans[node * self.actions + action];
        if span.start == span.end {
            if self.chunks.last().is_none_or(|last| last.len() + branches > last.capacity()) {
                let capacity = CHUNK.max(8 * branches);
                self.chunks.push(Vec::with_capacity(capacity));
                self.bytes += capacity * size_of::<T>();
            }
            *chunk = self.chunks.len() as u32 - 1;
            let last = &mut self.chunks[*chunk as usize];
            *span = last.len() as u32..(last.len() + branches) as u32;
            last.resize(span.end as usize, T::default());
        }
        &mut self.chunks[*chunk as usize][span.start as usize..span.end as usize]
    }

    /// The values that exist so far.
    pub fn get(&self, node: usize, action: usize) -> &[T] {
        let (chunk, span) = self.spans.get(node * self.actions + action).unwrap_or(&(0, 0..0));
        &self.chunks[*chunk as usize][span.start as usize..span.end as usize]
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.chunks.iter_mut().flatten()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }
}
