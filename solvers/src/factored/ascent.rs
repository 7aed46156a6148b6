//! Projected gradient ascent on SNAP's estimate, with restarts.

use std::{array, collections::HashMap};

use halflight_envs::{
    factored::{Factored, Formula, Node},
    rng::Rng,
};
use rand::RngExt;

use crate::{
    dense::{argmax, exp},
    uct::Allowance,
};

/// The step sizes that are tried together. The last two lanes only fill the vector registers.
const STEPS: usize = 10;
const LANES: usize = 12;
const SHRINKS: usize = 5;
/// A search whose variables move by less than this, in the root mean square, starts again.
const LEAST_MOVE: f64 = 0.01;

/// Evaluates the formula at `N` points at once, and returns its results.
#[inline(always)]
fn forward<const N: usize>(
    formula: &Formula,
    inputs: &[[f64; N]],
    values: &mut [[f64; N]],
) -> [f64; N] {
    for (index, node) in formula.nodes().iter().enumerate() {
        let (done, rest) = values.split_at_mut(index);
        rest[0] = match *node {
            Node::Constant(bits) => [f64::from_bits(bits); N],
            Node::Input(number) => inputs[number as usize],
            Node::Add(a, b) => array::from_fn(|lane| done[a.index()][lane] + done[b.index()][lane]),
            Node::Sub(a, b) => array::from_fn(|lane| done[a.index()][lane] - done[b.index()][lane]),
            Node::Mul(a, b) => array::from_fn(|lane| done[a.index()][lane] * done[b.index()][lane]),
            Node::Div(a, b) => array::from_fn(|lane| done[a.index()][lane] / done[b.index()][lane]),
            Node::Less(a, b) => {
                array::from_fn(|lane| f64::from(done[a.index()][lane] < done[b.index()][lane]))
            }
            Node::Exp(a) => done[a.index()].map(f64::exp),
            Node::Sigmoid(a) => done[a.index()].map(|x| {
                let small = exp(-x.abs().min(700.0));
                (if x < 0.0 { small } else { 1.0 }) / (1.0 + small)
            }),
        };
    }
    values[formula.outputs()[0].index()]
}

/// A formula with its buffers.
pub(super) struct Objective {
    formula: Formula,
    values: Vec<[f64; 1]>,
    slopes: Vec<f64>,
    lanes: Vec<[f64; LANES]>,
}

impl Objective {
    pub fn new(formula: Formula) -> Self {
        let size = formula.nodes().len();
        Self {
            formula,
            values: vec![[0.0]; size],
            slopes: vec![0.0; size],
            lanes: vec![[0.0; LANES]; size],
        }
    }

    pub fn value(&mut self, point: &[f64]) -> f64 {
        forward(&self.formula, point.as_chunks().0, &mut self.values)[0]
    }

    pub fn gradient(&mut self, point: &[f64]) -> Vec<f64> {
        self.value(point);
        let (values, slopes, mut gradient) =
            (self.values.as_flattened(), &mut self.slopes, vec![0.0; point.len()]);
        slopes.fill(0.0);
        slopes[self.formula.outputs()[0].index()] = 1.0;
        for (index, node) in self.formula.nodes().iter().enumerate().rev() {
            let (slope, own) = (slopes[index], values[index]);
            let ((a, by_a), (b, by_b)) = match *node {
                Node::Constant(_) | Node::Less(..) => continue,
                Node::Input(number) => {
                    gradient[number as usize] = slope;
                    continue;
                }
                Node::Add(a, b) => ((a, 1.0), (b, 1.0)),
                Node::Sub(a, b) => ((a, 1.0), (b, -1.0)),
                Node::Mul(a, b) => ((a, values[b.index()]), (b, values[a.index()])),
                Node::Div(a, b) => ((a, 1.0 / values[b.index()]), (b, -own / values[b.index()])),
                Node::Exp(a) => ((a, own), (a, 0.0)),
                Node::Sigmoid(a) => ((a, own * (1.0 - own)), (a, 0.0)),
            };
            slopes[a.index()] += slope * by_a;
            slopes[b.index()] += slope * by_b;
        }
        gradient
    }
}

/// What turns fractional bits into one of a model's actions.
pub(super) struct Actions {
    numbers: HashMap<Vec<usize>, usize>,
    /// How often a random policy sets each bit.
    usual: Vec<f64>,
    /// The most bits of one action.
    limit: f64,
}

impl Actions {
    pub fn new(model: &Factored) -> Self {
        let (sets, mut usual) = (model.actions(), vec![0.0; model.action_bits()]);
        sets.iter().flatten().for_each(|&bit| usual[bit] += 1.0 / sets.len() as f64);
        Self {
            numbers: sets.iter().cloned().zip(0..).collect(),
            usual,
            limit: sets.last().map_or(0, Vec::len) as f64,
        }
    }

    /// Takes the largest bits first, while they are above the random policy's and the action is legal.
    fn round(&self, bits: &[f64]) -> (usize, Vec<usize>) {
        let mut order: Vec<_> =
            (0..bits.len()).filter(|&bit| bits[bit] > self.usual[bit]).collect();
        order.sort_by(|&left, &right| bits[right].total_cmp(&bits[left]));
        let with = |kept: Vec<usize>, bit| {
            let mut more = [&kept[..], &[bit]].concat();
            more.sort_unstable();
            if self.numbers.contains_key(&more) { more } else { kept }
        };
        let set = order.into_iter().fold(Vec::new(), with);
        (self.numbers.get(&set).copied().unwrap_or(0), set)
    }

    /// Clips to [0, 1], and lowers the positive bits of each action equally until they meet the limit.
    #[inline(always)]
    fn project<const N: usize>(&self, points: &mut [[f64; N]]) {
        for action in points.chunks_mut(self.usual.len()) {
            let mut cut = [0.0; N];
            loop {
                let (mut total, mut positive) = ([0.0; N], [0.0; N]);
                for bit in action.iter_mut() {
                    *bit = array::from_fn(|lane| (bit[lane] - cut[lane]).clamp(0.0, 1.0));
                    total = array::from_fn(|lane| total[lane] + bit[lane]);
                    positive = array::from_fn(|lane| positive[lane] + f64::from(bit[lane] > 0.0));
                }
                cut = array::from_fn(|lane| {
                    (total[lane] - self.limit).max(0.0) / positive[lane].max(1.0)
                });
                if !cut.iter().any(|&cut| cut > 1e-9) {
                    break;
                }
            }
        }
    }

    /// The best first action that a search of `objective` over `inputs` variables comes across.
    pub fn search(
        &self,
        objective: &mut Objective,
        inputs: usize,
        allowance: Allowance,
        rng: &mut Rng,
    ) -> usize {
        let (bits, mut best, mut point) = (self.usual.len(), (f64::NEG_INFINITY, 0), Vec::new());
        for _ in (0..).take_while(|&done| inputs > 0 && allowance.allows(done)) {
            if point.is_empty() {
                point = (0..inputs).map(|_| rng.random()).collect();
                self.project(point.as_chunks_mut::<1>().0);
            }
            let moved = self.climb(objective, &point);
            let (number, set) = self.round(&moved[..bits]);
            let rounded: Vec<_> = (0..bits)
                .map(|bit| set.contains(&bit).into())
                .chain(moved[bits..].iter().copied())
                .collect();
            let score = objective.value(&rounded);
            if score > best.0 {
                best = (score, number);
            }
            let squares: f64 = moved.iter().zip(&point).map(|(to, from)| (to - from).powi(2)).sum();
            point = if squares > LEAST_MOVE.powi(2) * inputs as f64 { moved } else { Vec::new() };
        }
        best.1
    }

    /// One update: the best of ten evenly spaced steps, in a range that shrinks while the shortest wins.
    fn climb(&self, objective: &mut Objective, point: &[f64]) -> Vec<f64> {
        let gradient = objective.gradient(point);
        let is_free = |&(&at, &slope): &(&f64, &f64)| if slope > 0.0 { at < 1.0 } else { at > 0.0 };
        let steepest = point
            .iter()
            .zip(&gradient)
            .filter(is_free)
            .fold(1e-12, |most, (_, slope)| slope.abs().max(most));
        let (mut reach, mut points, mut winner) =
            (1.0 / steepest, vec![[0.0; LANES]; point.len()], 0);
        for _ in 0..SHRINKS {
            let scores = pulp::Arch::new().dispatch(
                #[inline(always)]
                || {
                    for ((lanes, at), slope) in points.iter_mut().zip(point).zip(&gradient) {
                        *lanes = array::from_fn(|lane| {
                            at + slope * reach * (lane + 1) as f64 / STEPS as f64
                        });
                    }
                    self.project(&mut points);
                    forward(&objective.formula, &points, &mut objective.lanes)
                },
            );
            winner = argmax(&scores[..STEPS]);
            if winner > 0 {
                break;
            }
            reach /= STEPS as f64;
        }
        points.iter().map(|lanes| lanes[winner]).collect()
    }
}
