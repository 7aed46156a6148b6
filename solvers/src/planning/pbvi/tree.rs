//! The metric tree over belief points (the paper's Sec. 4.1).

use std::collections::BTreeMap;

use crate::planning::{
    belief::Belief,
    budget::{Budget, Limited},
};

/// Deeper nodes become leaves, which bounds the recursion on a lopsided set of points.
const MAX_DEPTH: usize = 200;

/// One state's least and greatest mass among a node's points.
#[derive(Clone, Copy)]
pub struct Extent {
    pub state: u32,
    pub low: f64,
    pub high: f64,
}

pub struct Node {
    /// Only the states in which some point has mass.
    pub extents: Vec<Extent>,
    pub children: Vec<usize>,
}

/// The first nodes are the points themselves, in order. The last is the root.
pub struct Tree {
    pub nodes: Vec<Node>,
}

impl Tree {
    /// The points alone, which is all that the naive search needs.
    pub fn flat(points: &[Belief]) -> Self {
        let extent = |(state, mass)| Extent { state: state as u32, low: mass, high: mass };
        let node =
            |point: &Belief| Node { extents: point.iter().map(extent).collect(), children: vec![] };
        Self { nodes: points.iter().map(node).collect() }
    }

    pub fn new(points: &[Belief], leaf_size: usize, budget: &mut Budget) -> Limited<Self> {
        let mut tree = Self::flat(points);
        tree.split(points, (0..points.len()).collect(), (leaf_size, 0), budget)?;
        Ok(tree)
    }

    fn split(
        &mut self,
        points: &[Belief],
        members: Vec<usize>,
        (leaf_size, depth): (usize, usize),
        budget: &mut Budget,
    ) -> Limited<usize> {
        if let [only] = members[..] {
            return Ok(only);
        }
        let mut masses = BTreeMap::<usize, Vec<f64>>::new();
        for &member in &members {
            points[member].iter().for_each(|(at, mass)| masses.entry(at).or_default().push(mass));
            budget.spend(100 * points[member].len())?;
        }
        let count = members.len();
        let mean =
            |(&state, masses): (_, &Vec<f64>)| (state, masses.iter().sum::<f64>() / count as f64);
        let centre: Belief = masses.iter().map(mean).collect();
        let extent = |(&state, masses): (_, &Vec<f64>)| Extent {
            state: state as u32,
            low: if masses.len() < count {
                0.0
            } else {
                masses.iter().copied().fold(1.0, f64::min)
            },
            high: masses.iter().copied().fold(0.0, f64::max),
        };
        let extents = masses.iter().map(extent).collect();

        let distance = |from: &Belief, to: usize| from.differences(&points[to]).fold(0.0, f64::max);
        let farthest = |from: &Belief| {
            let distances = members.iter().map(|&member| (distance(from, member), member));
            &points
                [distances.fold((-1.0, 0), |far, next| if next.0 > far.0 { next } else { far }).1]
        };
        let first = farthest(&centre);
        let second = farthest(first);
        let (near, far): (Vec<_>, Vec<_>) = members
            .iter()
            .partition(|&&member| distance(first, member) <= distance(second, member));
        let children = if count <= leaf_size || far.is_empty() || depth == MAX_DEPTH {
            members
        } else {
            let mut child = |members| self.split(points, members, (leaf_size, depth + 1), budget);
            vec![child(near)?, child(far)?]
        };
        self.nodes.push(Node { extents, children });
        Ok(self.nodes.len() - 1)
    }
}
