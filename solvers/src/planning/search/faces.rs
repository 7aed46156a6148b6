//! The faces of the belief simplex that an agent can reach.
//!
//! In most models the agent always knows something, such as its position. States that can never
//! be possible at the same time go into different faces, and vectors and bound points are kept
//! for each face apart. RockSample 11×11 then has vectors of 2,048 numbers and not 249,856.

use std::collections::{BTreeMap, btree_map::Entry};

use halflight_envs::model::Pomdp;

use crate::planning::{
    belief::Belief,
    budget::{Budget, Limited},
    problem::Problem,
};

const NONE: u32 = u32::MAX;
/// What finding the faces takes for each state, each map that is not empty, and each of its entries.
const STATE_BYTES: usize = 64;
const MAP_BYTES: usize = 160;
const ENTRY_BYTES: usize = 24;

pub struct Faces {
    /// The states of each face, in increasing order.
    pub members: Vec<Vec<u32>>,
    /// The face of each first belief. One that spans several has a face of its own, which overlaps
    /// them and which no action leads to.
    pub of_roots: Vec<usize>,
    /// The faces before this one do not overlap.
    disjoint: usize,
    /// Each state's face and its position there.
    places: Vec<(u32, u32)>,
}

impl Faces {
    pub fn find(problem: &Problem, budget: &mut Budget) -> Limited<Self> {
        let (model, states) = (&*problem.model, problem.model.states());
        budget.hold(STATE_BYTES * states)?;
        let mut closure = Closure::new(states + problem.roots.len());
        for (root, class) in problem.roots.iter().zip(states..) {
            for (state, _) in root.belief.iter() {
                budget.spend(closure.absorb(model, state, class))?;
                budget.hold(closure.bytes)?;
            }
        }
        while let Some(state) = closure.waiting.pop() {
            budget.spend(closure.absorb(model, state, state))?;
            budget.hold(closure.bytes)?;
        }

        let mut members: Vec<Vec<u32>> = Vec::new();
        let mut face_of_class = vec![NONE; states];
        let mut places = vec![(NONE, 0); states];
        for (state, place) in places.iter_mut().enumerate() {
            if closure.reached[state] {
                let face = &mut face_of_class[closure.class(state)];
                if *face == NONE {
                    *face = members.len() as u32;
                    members.push(Vec::new());
                }
                *place = (*face, members[*face as usize].len() as u32);
                members[*face as usize].push(state as u32);
            }
        }
        let disjoint = members.len();
        let mut face_of_root = |belief: &Belief| {
            let face = places[belief.states[0] as usize].0;
            if face != NONE && belief.iter().all(|(state, _)| places[state].0 == face) {
                return face as usize;
            }
            members.push(belief.states.clone());
            members.len() - 1
        };
        let of_roots = problem.roots.iter().map(|root| face_of_root(&root.belief)).collect();
        // The allocator may keep what the closure took.
        budget.reserve(closure.bytes);
        Ok(Self { members, of_roots, disjoint, places })
    }

    /// The face of a state that an action can lead to, and its position there.
    #[inline]
    pub fn place(&self, state: usize) -> Option<(usize, usize)> {
        let (face, position) = self.places[state];
        (face != NONE).then_some((face as usize, position as usize))
    }

    /// The face of a belief that an action led to.
    #[inline]
    pub fn of(&self, belief: &Belief) -> usize {
        self.places[belief.states[0] as usize].0 as usize
    }

    /// The positions in `face` of the states of `belief`.
    pub fn positions(&self, face: usize, belief: &Belief, positions: &mut Vec<u32>) {
        positions.clear();
        if face < self.disjoint {
            positions.extend(belief.iter().map(|(state, _)| self.places[state].1));
        } else {
            positions.extend(0..belief.len() as u32);
        }
    }
}

/// Union-find under one rule: the states that one action and one observation lead to, from
/// anywhere in a class, are in one class.
struct Closure {
    parents: Vec<u32>,
    /// For each class, one state that each action and observation leads to.
    successors: Vec<BTreeMap<(u32, u32), u32>>,
    reached: Vec<bool>,
    waiting: Vec<usize>,
    merges: Vec<(u32, u32)>,
    bytes: usize,
}

impl Closure {
    fn new(size: usize) -> Self {
        Self {
            parents: (0..size as u32).collect(),
            successors: vec![BTreeMap::new(); size],
            reached: vec![false; size],
            waiting: Vec::new(),
            merges: Vec::new(),
            bytes: STATE_BYTES * size,
        }
    }

    fn class(&mut self, mut member: usize) -> usize {
        while self.parents[member] as usize != member {
            self.parents[member] = self.parents[self.parents[member] as usize];
            member = self.parents[member] as usize;
        }
        member
    }

    fn record(&mut self, class: usize, key: (u32, u32), next: u32) {
        self.bytes += MAP_BYTES * usize::from(self.successors[class].is_empty());
        match self.successors[class].entry(key) {
            Entry::Occupied(other) => self.merges.push((*other.get(), next)),
            Entry::Vacant(entry) => {
                entry.insert(next);
                self.bytes += ENTRY_BYTES;
            }
        }
    }

    /// Adds what can follow `state` to the class of `member`, and returns the work done.
    fn absorb(&mut self, model: &Pomdp, state: usize, member: usize) -> usize {
        let (class, mut work) = (self.class(member), 0);
        for action in 0..model.actions() {
            let successors = model.transition(action, state).iter();
            for (next, _) in successors.filter(|entry| !model.is_terminal(entry.0)) {
                if !std::mem::replace(&mut self.reached[next], true) {
                    self.waiting.push(next);
                }
                for &observation in model.observation(action, next).indices {
                    self.record(class, (action as u32, observation), next as u32);
                    work += 30;
                }
            }
        }
        while let Some((left, right)) = self.merges.pop() {
            let (mut kept, mut joining) = (self.class(left as usize), self.class(right as usize));
            if kept != joining {
                if self.successors[kept].len() < self.successors[joining].len() {
                    (kept, joining) = (joining, kept);
                }
                self.parents[joining] = kept as u32;
                let moved = std::mem::take(&mut self.successors[joining]);
                self.bytes -=
                    MAP_BYTES * usize::from(!moved.is_empty()) + ENTRY_BYTES * moved.len();
                for (key, next) in moved {
                    self.record(kept, key, next);
                }
            }
        }
        work
    }
}
