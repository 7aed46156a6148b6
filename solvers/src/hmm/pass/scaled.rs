//! The scaled filter and smoother (Algorithms 3.1 and 3.2 of the notes), vectorised over states.
//!
//! With `f` the filtered law, `u` the predicted one, `g` the smoothed one and `e` the densities:
//!
//! ```text
//! u[k] = Pᵀ f[k-1]          f[k] = e[k] * u[k] / c[k]
//! r[k] = g[k] / u[k]        g[k-1] = f[k-1] * (P r[k])        pair(i, j) = f[k-1](i) P(i, j) r[k](j)
//! ```
//!
//! `r` equals the notes' `e * β / c`, but cannot overflow in a state that is out of reach.

use super::{
    Densities, Goal, Workspace,
    lanes::{Block, LANES, Tile, flat_mut, greater, pack, product, tiles},
};
use crate::{
    dense::{Matrix, exp},
    hmm::{Hmm, Sequence},
    linalg::transpose,
};

/// A positive density is raised to at least `e^-276 ≈ 1e-120` of its step's greatest, so that a
/// zero is always a true one.
const LEAST_LOG_DENSITY: f64 = -276.0;
/// While every `c` and every positive prediction is above this, the raise changes no prediction by
/// more than a relative 1e-40.
const RELIABLE: f64 = 1e-40;
/// Densities are computed for this many steps at a time, which stay in the cache.
const CHUNK: usize = 128;

pub(super) struct Scaled {
    blocks: usize,
    start: Vec<Block>,
    /// `[matrices][column block][row block]` of `P`.
    forward: Vec<Tile>,
    /// The same of `Pᵀ`.
    backward: Vec<Tile>,
    /// Sums of `f(i) r(j)`, laid out as `forward`.
    pairs: Vec<Tile>,
    /// Whether no transition is so rare that a product with it could round to zero.
    reliable: bool,
    densities: Vec<Block>,
}

/// One pass, which `pulp` compiles for each instruction set. All that it calls must be inlined.
struct Job<'a> {
    scaled: &'a mut Scaled,
    emissions: &'a mut Densities,
    sequence: &'a Sequence,
    goal: Goal,
    space: &'a mut Workspace,
}

impl pulp::WithSimd for Job<'_> {
    type Output = Option<f64>;

    #[inline(always)]
    fn with_simd<S: pulp::Simd>(self, _: S) -> Option<f64> {
        // Small models get rows of a fixed length, whose loops unroll and stay in registers.
        match self.scaled.blocks {
            1 => self.run([Block::ZERO; 1]),
            2 => self.run([Block::ZERO; 2]),
            3 => self.run([Block::ZERO; 3]),
            4 => self.run([Block::ZERO; 4]),
            blocks => self.run(vec![Block::ZERO; blocks]),
        }
    }
}

impl Job<'_> {
    #[inline(always)]
    fn run(self, mut row: impl AsMut<[Block]> + Clone) -> Option<f64> {
        let Self { scaled, emissions, sequence, goal, space } = self;
        let log_likelihood =
            scaled.filter([row.clone(), row.clone()], emissions, sequence, space)?;
        if goal != Goal::Filter {
            scaled.smooth([row.clone(), row.clone()], sequence, space);
        }
        if goal == Goal::Expect {
            emissions.accumulate(sequence, row.as_mut().len(), &space.laws);
        }
        Some(log_likelihood)
    }
}

impl Scaled {
    pub fn new(model: &Hmm) -> Self {
        let matrices = model.transitions.iter();
        let forward: Vec<Tile> = matrices.clone().flat_map(tiles).collect();
        let blocks = model.states().div_ceil(LANES);
        Self {
            blocks,
            start: pack(model.states(), 0.0, |state| model.start[state]),
            backward: matrices.clone().flat_map(|matrix| tiles(&transpose(matrix))).collect(),
            pairs: vec![Tile::default(); forward.len()],
            forward,
            reliable: matrices.flatten().flatten().all(|&p| p == 0.0 || p >= RELIABLE),
            densities: vec![Block::ZERO; CHUNK * blocks],
        }
    }

    /// The log-likelihood, or `None`, with nothing added to any sum, if plain numbers will not do.
    pub fn run(
        &mut self,
        emissions: &mut Densities,
        sequence: &Sequence,
        goal: Goal,
        space: &mut Workspace,
    ) -> Option<f64> {
        if !self.reliable {
            return None;
        }
        pulp::Arch::new().dispatch(Job { scaled: self, emissions, sequence, goal, space })
    }

    #[inline(always)]
    fn filter<Row: AsMut<[Block]>>(
        &mut self,
        [mut predicted, mut joint]: [Row; 2],
        emissions: &mut Densities,
        sequence: &Sequence,
        space: &mut Workspace,
    ) -> Option<f64> {
        let (predicted, joint) = (predicted.as_mut(), joint.as_mut());
        let blocks = predicted.len();
        predicted.copy_from_slice(&self.start);
        // The c are multiplied up, and a logarithm is taken only before the product underflows.
        let (mut log_likelihood, mut likelihood) = (0.0, 1.0);
        let mut greatest_reciprocal = Block::ZERO;
        let chunks = space.laws.chunks_mut(CHUNK * blocks);
        let chunks = chunks.zip(space.reciprocals.chunks_mut(CHUNK * blocks));
        for (chunk, (laws, reciprocals)) in chunks.enumerate() {
            let steps = chunk * CHUNK..chunk * CHUNK + laws.len() / blocks;
            let densities = &mut self.densities[..laws.len()];
            emissions.write(sequence, steps.clone(), blocks, densities);
            log_likelihood += exponentiate(densities, blocks);

            let rows = laws.chunks_exact_mut(blocks).zip(reciprocals.chunks_exact_mut(blocks));
            let rows = steps.zip(densities.chunks_exact(blocks)).zip(rows);
            for ((step, density), (law, reciprocal)) in rows {
                let mut sum = Block::ZERO;
                for block in 0..blocks {
                    joint[block] = density[block] * predicted[block];
                    sum = if block == 0 { joint[block] } else { sum + joint[block] };
                    let inverse = predicted[block].map(|u| 1.0 / u);
                    let inverse = inverse.map(|v| if v < f64::INFINITY { v } else { 0.0 });
                    reciprocal[block] = inverse;
                    greatest_reciprocal = greatest_reciprocal.zip(inverse, greater);
                }
                let c = sum.reduce(|a, b| a + b);
                if c.is_nan() || c < RELIABLE {
                    return None;
                }
                likelihood *= c;
                if likelihood < 1e-200 {
                    log_likelihood += std::mem::replace(&mut likelihood, 1.0).ln();
                }
                // Scaling after the product lets the processor divide while it multiplies.
                let scale = Block::splat(1.0 / c);
                let matrix = &self.forward[first_tile(&self.forward, sequence, step, blocks)..];
                for block in 0..blocks {
                    let column = &matrix[block * blocks..][..blocks];
                    law[block] = joint[block] * scale;
                    predicted[block] = product(column, joint) * scale;
                }
            }
            if greatest_reciprocal.reduce(greater) > 1.0 / RELIABLE {
                return None;
            }
        }
        Some(log_likelihood + likelihood.ln())
    }

    #[inline(always)]
    fn smooth<Row: AsMut<[Block]>>(
        &mut self,
        [mut ratio, mut smoothed]: [Row; 2],
        of: &Sequence,
        space: &mut Workspace,
    ) {
        let (ratio, smoothed) = (ratio.as_mut(), smoothed.as_mut());
        let (blocks, last) = (ratio.len(), of.steps() - 1);
        smoothed.copy_from_slice(&space.laws[last * blocks..][..blocks]);
        for step in (0..last).rev() {
            let reciprocal = &space.reciprocals[(step + 1) * blocks..][..blocks];
            for block in 0..blocks {
                ratio[block] = smoothed[block] * reciprocal[block];
            }
            let first = first_tile(&self.backward, of, step, blocks);
            let law = &mut space.laws[step * blocks..][..blocks];
            let matrix = &self.backward[first..][..blocks * blocks];
            for from in 0..blocks {
                smoothed[from] = law[from] * product(&matrix[from * blocks..][..blocks], ratio);
            }
            let pairs = &mut self.pairs[first..][..blocks * blocks];
            for from in 0..blocks {
                let [a, b, c, d] = law[from].0;
                for (to, &ratio) in ratio.iter().enumerate() {
                    let tile = &mut pairs[to * blocks + from];
                    tile[0] += Block::splat(a) * ratio;
                    tile[1] += Block::splat(b) * ratio;
                    tile[2] += Block::splat(c) * ratio;
                    tile[3] += Block::splat(d) * ratio;
                }
            }
            law.copy_from_slice(smoothed);
        }
    }

    pub fn add_counts(&self, model: &Hmm, counts: &mut [Matrix]) {
        let sums = self.pairs.chunks(self.blocks * self.blocks);
        for ((counts, matrix), sums) in counts.iter_mut().zip(&model.transitions).zip(sums) {
            for (from, (counts, row)) in counts.iter_mut().zip(matrix).enumerate() {
                for (to, (count, probability)) in counts.iter_mut().zip(row).enumerate() {
                    let tile = &sums[to / LANES * self.blocks + from / LANES];
                    *count += probability * tile[from % LANES].0[to % LANES];
                }
            }
        }
    }
}

/// Where the tiles of the transition out of `step` start. A single matrix serves every action.
#[inline(always)]
fn first_tile(all: &[Tile], of: &Sequence, step: usize, blocks: usize) -> usize {
    let size = blocks * blocks;
    (of.action(step) * size).min(all.len() - size)
}

/// Turns rows of log densities into densities whose greatest is 1, and returns the sum of the logs
/// taken out. A row that is impossible in every state becomes zeros.
#[inline(always)]
fn exponentiate(rows: &mut [Block], blocks: usize) -> f64 {
    let mut total = 0.0;
    for row in rows.chunks_exact_mut(blocks) {
        let peak = row.iter().fold(row[0], |peak, &block| peak.zip(block, greater)).reduce(greater);
        row.iter_mut().for_each(|block| *block = *block - Block::splat(peak));
        total += peak;
    }
    for value in flat_mut(rows) {
        let density = exp(greater(*value, LEAST_LOG_DENSITY));
        *value = if *value > f64::NEG_INFINITY { density } else { 0.0 };
    }
    total
}
