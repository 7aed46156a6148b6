//! An upper bound at any belief, from bounds at some beliefs.
//!
//! The value is convex. So if `b = φ bᵢ + rest` with `rest ≥ 0`, and `vᵢ` bounds the value at `bᵢ`,
//! then `V(b) ≤ φ vᵢ + max_a Q_a · rest`, where `Q` is the informed bound. The usual sawtooth
//! rule has `max_a Q_a(s)` for each state in the last term, which is never tighter.

use super::nodes::Graph;
use crate::planning::{belief::Belief, relaxation::ActionValues};

const PROBES: usize = 4;
/// Rounds a number up on its way to `f32`, so that screening never drops a useful point.
const MARGIN: f64 = 1.0 + 1e-6;

/// The bound at one belief from the points of its face that were issued before `scanned`.
#[derive(Clone, Copy, Default)]
pub struct Estimate {
    pub value: f64,
    scanned: u64,
}

impl Estimate {
    pub fn is_known(&self) -> bool {
        self.scanned > 0
    }
}

/// Enough of a point to show, without reading its belief, that it cannot help.
#[derive(Clone, Copy)]
struct Point {
    serial: u64,
    node: u32,
    /// How far the point lies below the informed bound; 0 once it is withdrawn.
    depth: f32,
    /// Its likeliest states and the inverses of their masses, which bound φ.
    states: [u32; PROBES],
    inverses: [f32; PROBES],
}

#[derive(Default)]
struct Face {
    points: Vec<Point>,
    withdrawn: usize,
    /// The serial number of the last change.
    changed: u64,
}

pub struct Sawtooth {
    pub informed: ActionValues,
    faces: Vec<Face>,
    serial: u64,
    /// For each node: the serial number and value of its point, if it has one.
    issued: Vec<Option<(u64, f64)>>,
    /// `[node, action]`: the informed bound at each point.
    projections: Vec<f64>,
    dense: Vec<f64>,
    by_action: Vec<f64>,
}

impl Sawtooth {
    pub fn new(graph: &Graph, informed: ActionValues) -> Self {
        Self {
            faces: graph
                .faces
                .members
                .iter()
                .map(|_| Face { changed: 1, ..Face::default() })
                .collect(),
            serial: 1,
            issued: Vec::new(),
            projections: Vec::new(),
            dense: vec![0.0; graph.model.states()],
            by_action: vec![0.0; informed.actions],
            informed,
        }
    }

    /// Brings `estimate` up to date, and returns the work done.
    pub fn update(
        &mut self,
        graph: &Graph,
        face: usize,
        belief: &Belief,
        estimate: &mut Estimate,
    ) -> usize {
        let Self { faces, dense, by_action, informed, .. } = self;
        let Face { points, changed, .. } = &faces[face];
        if estimate.scanned > *changed {
            return 5;
        }
        let base = informed.project(belief, by_action);
        let mut best = if estimate.scanned == 0 { base } else { base.min(estimate.value) };
        let fresh = &points[points.partition_point(|point| point.serial < estimate.scanned)..];
        let mut work = 50 + belief.len() * (3 + informed.actions / 3) + 3 * fresh.len();
        belief.iter().for_each(|(state, mass)| dense[state] = mass);
        // Later points are usually the lower ones, and a low `best` screens out more.
        for point in fresh.iter().rev() {
            let (depth, needed) = (f64::from(point.depth), base - best);
            let ratio =
                |at: usize| dense[point.states[at] as usize] * f64::from(point.inverses[at]);
            let lesser = |left: f64, right: f64| if left < right { left } else { right };
            if lesser(lesser(ratio(0), ratio(1)), lesser(ratio(2), ratio(3))) * depth <= needed {
                continue;
            }
            let node = point.node as usize;
            let (share, read) = share(&graph.nodes[node].belief, dense, needed / depth);
            work += 30 + read;
            if let (Some(share), Some((_, value))) = (share, self.issued[node]) {
                let own = &self.projections[node * informed.actions..][..informed.actions];
                let rests = by_action.iter().zip(own).map(|(whole, own)| whole - share * own);
                best = best.min(share * value + rests.fold(f64::MIN, f64::max));
            }
        }
        belief.iter().for_each(|(state, _)| dense[state] = 0.0);
        *estimate = Estimate { value: best, scanned: changed + 1 };
        work
    }

    /// The value of the point at `node`, if it has one.
    pub fn value(&self, node: usize) -> Option<f64> {
        self.issued.get(node).copied().flatten().map(|(_, value)| value)
    }

    /// Makes `value` the point at `node`.
    pub fn insert(&mut self, graph: &Graph, node: usize, value: f64) {
        self.withdraw(graph, node);
        let (belief, actions) = (&graph.nodes[node].belief, self.informed.actions);
        self.issued.resize(graph.nodes.len(), None);
        self.projections.resize(graph.nodes.len() * actions, 0.0);
        let base =
            self.informed.project(belief, &mut self.projections[node * actions..][..actions]);
        if value >= base {
            return;
        }
        let likeliest = likeliest(belief);
        self.serial += 1;
        self.issued[node] = Some((self.serial, value));
        let face = &mut self.faces[graph.nodes[node].face];
        face.changed = self.serial;
        face.points.push(Point {
            serial: self.serial,
            node: node as u32,
            depth: (((base - value) * MARGIN) as f32).max(f32::MIN_POSITIVE),
            states: likeliest.map(|(state, _)| state as u32),
            inverses: likeliest.map(|(_, mass)| (MARGIN / mass) as f32),
        });
    }

    /// Removes the point at `node`, if it has one.
    pub fn withdraw(&mut self, graph: &Graph, node: usize) {
        let Some((serial, _)) = self.issued.get_mut(node).and_then(Option::take) else { return };
        let face = &mut self.faces[graph.nodes[node].face];
        let at = face.points.partition_point(|point| point.serial < serial);
        face.points[at].depth = 0.0;
        face.withdrawn += 1;
        if 4 * face.withdrawn > face.points.len() {
            face.points.retain(|point| point.depth > 0.0);
            face.withdrawn = 0;
        }
    }

    /// After `informed` has changed: issues every point again, so that all estimates are redone.
    pub fn rebase(&mut self, graph: &Graph) {
        self.serial += 1;
        let old = std::mem::take(&mut self.issued);
        let mut points: Vec<_> =
            (0..).zip(old).filter_map(|(node, at)| Some((at?, node))).collect();
        points.sort_by_key(|((serial, _), _)| *serial);
        self.faces.fill_with(|| Face { changed: self.serial, ..Face::default() });
        for ((_, value), node) in points {
            self.insert(graph, node, value);
        }
    }
}

/// The greatest φ with `φ · part ≤ whole`, if it is above `least`, and the number of states read.
#[inline]
fn share(part: &Belief, whole: &[f64], least: f64) -> (Option<f64>, usize) {
    let mut share = 1.0;
    for (read, (state, mass)) in part.iter().enumerate() {
        if whole[state] < share * mass {
            share = whole[state] / mass;
            if share <= least {
                return (None, read);
            }
        }
    }
    (Some(share), part.len())
}

/// A belief with too few states repeats its likeliest.
fn likeliest(belief: &Belief) -> [(usize, f64); PROBES] {
    let mut top = [(0, 0.0); PROBES];
    for entry in belief.iter() {
        if entry.1 > top[0].1 {
            top[0] = entry;
            top.sort_by(|left, right| left.1.total_cmp(&right.1));
        }
    }
    top.map(|entry| if entry.1 > 0.0 { entry } else { top[PROBES - 1] })
}
