//! The lower bound: the best of a set of α-vectors, each the value of a plan.

use std::collections::BTreeSet;

use super::{
    improves,
    nodes::{Graph, PerBranch},
    upper::UpperBound,
    vectors::Vectors,
};
use crate::planning::{
    belief::{Belief, Branch, Brancher},
    budget::{Budget, Limited},
    plan::VectorSet,
    relaxation::ActionValues,
};

/// With this many vectors in a face, scanning them outweighs finding a node's branches twice.
const VECTORS_TO_PREPARE: usize = 256;

/// The best vector for one belief among the first `scanned` of its face.
#[derive(Clone, Copy, Default)]
struct Best {
    value: f64,
    face: u32,
    vector: u32,
    scanned: u32,
}

impl Best {
    /// Scans the rest of `faces[face]`, and returns the work done.
    fn update(
        &mut self,
        graph: &Graph,
        faces: &[Vectors],
        face: usize,
        belief: &Belief,
        positions: &mut Vec<u32>,
    ) -> usize {
        let (vectors, scanned) = (&faces[face], self.scanned as usize);
        if scanned == vectors.len() {
            return 5;
        }
        let mut found = (if scanned == 0 { f64::MIN } else { self.value }, self.vector as usize);
        graph.faces.positions(face, belief, positions);
        let work = vectors.raise(&mut found, scanned, positions, &belief.masses);
        let (face, vector, scanned) = (face as u32, found.1 as u32, vectors.len() as u32);
        *self = Self { value: found.0, face, vector, scanned };
        work + belief.len()
    }
}

pub struct LowerBound {
    faces: Vec<Vectors>,
    /// How many vectors of each face are blind. They stay, as no node may stand for their beliefs.
    blind: Vec<usize>,
    of_nodes: Vec<Best>,
    of_branches: PerBranch<Best>,
    count: usize,
    vector_bytes: usize,
    prune_at: usize,
    brancher: Brancher,
    /// For the vector being built: the vector that follows each observation, and the value of
    /// arriving in each state.
    choices: Vec<Option<u32>>,
    arrivals: Vec<f64>,
}

impl LowerBound {
    pub fn new(graph: &Graph, blind: &ActionValues, budget: &mut Budget) -> Limited<Self> {
        let model = graph.model;
        let (mut faces, mut vector_bytes) = (Vec::new(), 0);
        for members in &graph.faces.members {
            let values = |action: usize| members.iter().map(move |&s| blind.at(s as usize)[action]);
            let mut vectors = Vectors::new(members.len());
            for action in 0..model.actions() {
                let covers = |other| vectors.values(other).zip(values(action)).all(|(a, b)| a >= b);
                if !(0..vectors.len()).any(covers) {
                    vectors.push(action, values(action));
                }
                budget.spend(5 * (members.len() + vectors.len()))?;
            }
            vector_bytes += vectors.bytes();
            budget.hold(graph.held_bytes() + vector_bytes)?;
            faces.push(vectors);
        }
        let blind: Vec<_> = faces.iter().map(Vectors::len).collect();
        let count = blind.iter().sum();
        Ok(Self {
            faces,
            blind,
            of_nodes: Vec::new(),
            of_branches: PerBranch::new(model.actions()),
            count,
            vector_bytes,
            prune_at: 2 * count + 32,
            brancher: Brancher::new(model),
            choices: vec![None; model.observations()],
            arrivals: vec![f64::NAN; model.states()],
        })
    }

    pub fn bytes(&self) -> usize {
        self.vector_bytes + self.of_branches.bytes()
    }

    /// The bound at `node`, and the action that earns it.
    pub fn at(&mut self, graph: &Graph, node: usize, budget: &mut Budget) -> (f64, usize) {
        self.of_nodes.resize(graph.nodes.len(), Best::default());
        let (best, node) = (&mut self.of_nodes[node], &graph.nodes[node]);
        budget.work +=
            best.update(graph, &self.faces, node.face, &node.belief, &mut Vec::new()) as u64;
        (best.value, self.faces[node.face].action(best.vector as usize))
    }

    /// The bound at each of the `branches` of an action.
    pub fn at_branches(
        &mut self,
        graph: &Graph,
        (node, action): (usize, usize),
        branches: &[Branch],
        budget: &mut Budget,
    ) -> Limited<impl Iterator<Item = f64> + use<'_>> {
        let bests = self.of_branches.get_mut(node, action, branches.len());
        update_all(&self.faces, graph, branches, bests, budget)?;
        Ok(bests.iter().map(|best| best.value))
    }

    /// Makes the first, longest scans that backups along `path` will need, on several threads.
    /// They only read the vectors, so the result does not depend on the number of threads.
    pub fn prepare(
        &mut self,
        graph: &Graph,
        path: &[usize],
        upper: &UpperBound,
        threads: usize,
        budget: &mut Budget,
    ) -> Limited {
        let mut jobs = BTreeSet::new();
        for &node in path {
            if self.faces[graph.nodes[node].face].len() >= VECTORS_TO_PREPARE {
                let (value, bounds) = (self.at(graph, node, budget).0, upper.of_actions(node));
                let open = (0..bounds.len()).filter(|&action| improves(bounds[action], value));
                let new = open.filter(|&action| self.of_branches.get(node, action).is_empty());
                jobs.extend(new.map(|action| (node, action)));
            }
        }
        let (faces, threads) = (&self.faces, threads.min(jobs.len()));
        let shares = budget.in_parallel(threads, |thread, budget| {
            let mut brancher = Brancher::new(graph.model);
            let scan = |&(node, action): &(usize, usize)| {
                let (branches, work) =
                    brancher.branch(graph.model, &graph.nodes[node].belief, action);
                budget.spend(work)?;
                let mut bests = vec![Best::default(); branches.len()];
                update_all(faces, graph, branches, &mut bests, budget)?;
                Ok((node, action, bests))
            };
            jobs.iter().skip(thread).step_by(threads).map(scan).collect::<Limited<Vec<_>>>()
        })?;
        for (node, action, bests) in shares.into_iter().flatten() {
            self.of_branches.get_mut(node, action, bests.len()).copy_from_slice(&bests);
        }
        Ok(())
    }

    /// Adds the best vector for `node` if it is an improvement, and says whether it was.
    /// An action whose upper bound is no improvement is not tried.
    pub fn back_up(
        &mut self,
        graph: &Graph,
        node: usize,
        upper: &[f64],
        budget: &mut Budget,
    ) -> Limited<bool> {
        let (model, belief) = (graph.model, &graph.nodes[node].belief);
        let (mut best_value, mut best_action) = (self.at(graph, node, budget).0, None);
        let mut actions: Vec<usize> = (0..model.actions()).collect();
        actions.sort_by(|&left, &right| upper[right].total_cmp(&upper[left]));
        for action in actions {
            if !improves(upper[action], best_value) {
                break;
            }
            let (branches, work) = self.brancher.branch(model, belief, action);
            budget.spend(work)?;
            let bests = self.of_branches.get_mut(node, action, branches.len());
            update_all(&self.faces, graph, branches, bests, budget)?;
            let future: f64 =
                branches.iter().zip(bests).map(|(to, best)| to.probability * best.value).sum();
            let value = belief.view().expect(model.rewards(action)) + model.discount() * future;
            if improves(value, best_value) {
                (best_value, best_action) = (value, Some(action));
            }
        }
        if let Some(action) = best_action {
            let work = self.add_vector(graph, node, action);
            budget.spend(work)?;
        }
        Ok(best_action.is_some())
    }

    /// `α(s) = R(s, a) + γ Σ_s' T(s' | s, a) Σ_o O(o | a, s') α_o(s')`. Returns the work done.
    fn add_vector(&mut self, graph: &Graph, node: usize, action: usize) -> usize {
        let (model, face) = (graph.model, graph.nodes[node].face);
        let (branches, mut work) = self.brancher.branch(model, &graph.nodes[node].belief, action);
        for (branch, best) in branches.iter().zip(self.of_branches.get(node, action)) {
            self.choices[branch.observation] = Some(best.vector);
        }
        let mut arrived = Vec::new();
        let mut value = |&state: &u32| {
            let mut future = 0.0;
            for (next, reach) in model.transition(action, state as usize).iter() {
                let Some((face, position)) = graph.faces.place(next) else { continue };
                if self.arrivals[next].is_nan() {
                    let (vectors, sights) = (&self.faces[face], model.observation(action, next));
                    let chosen =
                        |seen: usize| self.choices[seen].map_or(vectors.general, |at| at as usize);
                    let terms =
                        sights.iter().map(|(seen, p)| p * vectors.value(chosen(seen), position));
                    self.arrivals[next] = terms.sum();
                    arrived.push(next);
                    work += 15 + 3 * sights.indices.len();
                }
                future += reach * self.arrivals[next];
                work += 4;
            }
            model.rewards(action)[state as usize] + model.discount() * future
        };
        let values: Vec<f64> = graph.faces.members[face].iter().map(&mut value).collect();
        branches.iter().for_each(|branch| self.choices[branch.observation] = None);
        arrived.into_iter().for_each(|next| self.arrivals[next] = f64::NAN);

        let vectors = &mut self.faces[face];
        self.vector_bytes -= vectors.bytes();
        vectors.push(action, values);
        self.vector_bytes += vectors.bytes();
        self.count += 1;
        work
    }

    pub fn is_crowded(&self) -> bool {
        self.count >= self.prune_at
    }

    /// Keeps the vectors that are best at a node, or at a branch of the action taken there.
    pub fn prune(&mut self, graph: &Graph, budget: &mut Budget) -> Limited {
        let mut keep: Vec<_> = self.faces.iter().map(|face| vec![false; face.len()]).collect();
        for ((keep, vectors), &blind) in keep.iter_mut().zip(&self.faces).zip(&self.blind) {
            keep[..blind].fill(true);
            keep[vectors.general] = true;
        }
        for node in 0..graph.nodes.len() {
            let (_, action) = self.at(graph, node, budget);
            budget.spend(20)?;
            let bests = self.of_branches.get(node, action).iter().chain([&self.of_nodes[node]]);
            for best in bests.filter(|best| best.scanned > 0) {
                keep[best.face as usize][best.vector as usize] = true;
            }
        }
        let kept_before = |keep: &Vec<bool>| {
            let counts = keep.iter().scan(0, |count, &kept| {
                *count += u32::from(kept);
                Some(*count)
            });
            std::iter::once(0).chain(counts).collect::<Vec<_>>()
        };
        let renumbered: Vec<_> = keep.iter().map(kept_before).collect();
        for best in self.of_nodes.iter_mut().chain(self.of_branches.values_mut()) {
            let (face, vector) = (best.face as usize, best.vector as usize);
            if best.scanned > 0 && keep[face][vector] {
                best.vector = renumbered[face][vector];
                best.scanned = renumbered[face][best.scanned as usize];
            } else {
                *best = Best::default();
            }
        }
        for (vectors, keep) in self.faces.iter_mut().zip(&keep) {
            if keep.contains(&false) {
                vectors.retain(keep);
            }
        }
        self.count = self.faces.iter().map(Vectors::len).sum();
        self.vector_bytes = self.faces.iter().map(Vectors::bytes).sum();
        self.prune_at = self.count + (self.count / 2).max(graph.nodes.len() / 8) + 32;
        let tiles: usize = self.faces.iter().map(Vectors::tile_bytes).sum();
        budget.spend((tiles + self.of_branches.bytes()) / 4)
    }

    pub fn into_sets(self, graph: Graph) -> Vec<VectorSet> {
        let faces = self.faces.into_iter().zip(graph.faces.members);
        faces.map(|(vectors, states)| vectors.into_set(states)).collect()
    }
}

fn update_all(
    faces: &[Vectors],
    graph: &Graph,
    branches: &[Branch],
    bests: &mut [Best],
    budget: &mut Budget,
) -> Limited {
    let mut positions = Vec::new();
    branches.iter().zip(bests).try_for_each(|(Branch { belief, .. }, best)| {
        budget.spend(best.update(graph, faces, graph.faces.of(belief), belief, &mut positions))
    })
}
