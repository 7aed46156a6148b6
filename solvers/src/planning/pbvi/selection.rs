//! Finding the best projected vector for each point (Eq. 3), naively or through the tree (Sec. 4.2).

use super::{
    PbviConfig, PbviMode,
    projection::Projection,
    region::Side,
    tree::{Extent, Tree},
};
use crate::planning::budget::{Budget, Limited};

pub struct Selection<'a> {
    tree: &'a Tree,
    points: usize,
    config: &'a PbviConfig,
    /// Each state's position in the current projection.
    positions: Vec<Option<u32>>,
    /// The extents of each node by position, of which node `n` has `starts[n]..starts[n + 1]`.
    extents: Vec<Extent>,
    starts: Vec<usize>,
    /// `[vector, width]`.
    projected: Vec<f64>,
    width: usize,
    /// The vector that is best for all of a node's points, or `None` if the node is split.
    owners: Vec<Option<u32>>,
    pub comparisons: u64,
    work: usize,
}

impl<'a> Selection<'a> {
    pub fn new(tree: &'a Tree, points: usize, states: usize, config: &'a PbviConfig) -> Self {
        Self {
            tree,
            points,
            config,
            positions: vec![None; states],
            extents: Vec::new(),
            starts: Vec::new(),
            projected: Vec::new(),
            width: 0,
            owners: Vec::new(),
            comparisons: 0,
            work: 0,
        }
    }

    /// For each point, the vector whose projection is best, and that projection's value.
    pub fn select<'v>(
        &mut self,
        projection: &Projection,
        vectors: impl Iterator<Item = &'v [f64]>,
        budget: &mut Budget,
    ) -> Limited<Vec<(u32, f64)>> {
        self.restrict(projection);
        self.projected.clear();
        for vector in vectors {
            projection.project(vector, &mut self.projected);
            budget.spend(projection.work())?;
        }
        let count = (self.projected.len() / self.width) as u32;
        if self.config.mode == PbviMode::Naive {
            let mut bests: Vec<_> = (0..self.points).map(|at| (0, self.value(0, at))).collect();
            for vector in 1..count {
                for (point, best) in bests.iter_mut().enumerate() {
                    let value = self.value(vector, point);
                    if value > best.1 {
                        *best = (vector, value);
                    }
                }
                self.comparisons += self.points as u64;
                budget.spend(self.extents.len())?;
            }
            return Ok(bests);
        }
        self.owners.clear();
        self.owners.resize(self.tree.nodes.len(), Some(0));
        let root = self.tree.nodes.len() - 1;
        for vector in 1..count {
            self.insert(root, vector);
            budget.spend(std::mem::take(&mut self.work))?;
        }
        // Parents come after their children, so this hands each owner down to the points.
        (self.points..=root).rev().for_each(|node| self.hand_down(node));
        let owners = self.owners[..self.points].iter().flatten().enumerate();
        Ok(owners.map(|(point, &owner)| (owner, self.value(owner, point))).collect())
    }

    /// Renumbers the nodes' states as the projection does. All other states have Δ = 0, so an inner
    /// node can treat them as one.
    fn restrict(&mut self, projection: &Projection) {
        self.width = projection.width();
        for (position, &state) in (0..).zip(&projection.support) {
            self.positions[state as usize] = Some(position);
        }
        self.extents.clear();
        self.starts = vec![0];
        for node in &self.tree.nodes {
            let mut others = Extent { state: self.width as u32 - 1, low: 0.0, high: 0.0 };
            for extent in &node.extents {
                match self.positions[extent.state as usize] {
                    Some(state) => self.extents.push(Extent { state, ..*extent }),
                    None => {
                        (others.low, others.high) =
                            (others.low + extent.low, others.high + extent.high)
                    }
                }
            }
            if others.high > 0.0 && !node.children.is_empty() {
                self.extents.push(others);
            }
            self.starts.push(self.extents.len());
        }
        projection.support.iter().for_each(|&state| self.positions[state as usize] = None);
    }

    #[inline]
    fn value(&self, vector: u32, point: usize) -> f64 {
        let values = &self.projected[vector as usize * self.width..][..self.width];
        let extents = &self.extents[self.starts[point]..self.starts[point + 1]];
        extents.iter().map(|extent| extent.low * values[extent.state as usize]).sum()
    }

    /// Bounds on how much better `vector` is than `owner` at the node's points.
    fn compare(&mut self, node: usize, vector: u32, owner: u32) -> (f64, f64) {
        let extents = &self.extents[self.starts[node]..self.starts[node + 1]];
        self.comparisons += 1;
        self.work += 20 + 4 * extents.len();
        let [new, old] = [vector, owner].map(|at| &self.projected[at as usize * self.width..]);
        let sides = extents.iter().map(|&Extent { state, low, high }| Side {
            delta: new[state as usize] - old[state as usize],
            low,
            high,
        });
        if node < self.points {
            let gain = sides.map(|side| side.delta * side.low).sum();
            return (gain, gain);
        }
        self.config.region.bounds(sides)
    }

    fn hand_down(&mut self, node: usize) {
        if let Some(owner) = self.owners[node] {
            self.tree.nodes[node]
                .children
                .iter()
                .for_each(|&child| self.owners[child] = Some(owner));
        }
    }

    fn insert(&mut self, node: usize, vector: u32) {
        if let Some(owner) = self.owners[node] {
            let (lower, upper) = self.compare(node, vector, owner);
            let slack =
                if self.config.mode == PbviMode::EpsilonTree { self.config.epsilon } else { 0.0 };
            // A tie keeps the earlier vector, as the naive loop does.
            if upper <= slack {
                return;
            }
            // The ε-tree need not match that loop, so it also takes a node where some points tie.
            if lower > 0.0 || (slack > 0.0 && lower == 0.0) {
                self.owners[node] = Some(vector);
                return;
            }
            self.hand_down(node);
        }
        let children = &self.tree.nodes[node].children;
        children.iter().for_each(|&child| self.insert(child, vector));
        let owner = self.owners[children[0]];
        self.owners[node] = owner.filter(|_| children.iter().all(|&at| self.owners[at] == owner));
    }
}
