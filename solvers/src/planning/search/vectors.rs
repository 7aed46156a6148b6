//! The α-vectors of one face, laid out so that many are scored at once.

use crate::planning::plan::VectorSet;

const LANES: usize = 16;

pub struct Vectors {
    width: usize,
    actions: Vec<u32>,
    /// `[vector / LANES, state, vector % LANES]`.
    tiles: Vec<[f64; LANES]>,
    /// The vector with the greatest sum, which serves observations that a belief rules out.
    pub general: usize,
    general_sum: f64,
}

impl Vectors {
    pub fn new(width: usize) -> Self {
        Self { width, actions: vec![], tiles: vec![], general: 0, general_sum: f64::NEG_INFINITY }
    }

    pub fn len(&self) -> usize {
        self.actions.len()
    }

    /// With room for one copy, which pruning, growing and the plan each make.
    pub fn bytes(&self) -> usize {
        self.tile_bytes() + 8 * self.width * self.len()
    }

    pub fn tile_bytes(&self) -> usize {
        size_of_val(&self.tiles[..])
    }

    pub fn action(&self, vector: usize) -> usize {
        self.actions[vector] as usize
    }

    #[inline]
    pub fn value(&self, vector: usize, position: usize) -> f64 {
        self.tiles[vector / LANES * self.width + position][vector % LANES]
    }

    pub fn values(&self, vector: usize) -> impl Iterator<Item = f64> {
        let tile = &self.tiles[vector / LANES * self.width..][..self.width];
        tile.iter().map(move |lanes| lanes[vector % LANES])
    }

    pub fn push(&mut self, action: usize, values: impl IntoIterator<Item = f64>) {
        let (tile, lane) = (self.len() / LANES, self.len() % LANES);
        self.tiles.resize((tile + 1) * self.width, [0.0; LANES]);
        let mut sum = 0.0;
        for (lanes, value) in self.tiles[tile * self.width..].iter_mut().zip(values) {
            lanes[lane] = value;
            sum += value;
        }
        if sum > self.general_sum {
            (self.general, self.general_sum) = (self.len(), sum);
        }
        self.actions.push(action as u32);
    }

    /// Raises `best`, a value and its vector, by the vectors from `first` on. Of equal vectors the
    /// latest wins. Returns the work done.
    pub fn raise(
        &self,
        best: &mut (f64, usize),
        first: usize,
        positions: &[u32],
        masses: &[f64],
    ) -> usize {
        let tiles = first / LANES..self.len().div_ceil(LANES);
        let work = 20 + tiles.len() * (10 + 2 * positions.len());
        // Lanes are summed apart and without fused operations, so every CPU gives the same bits.
        pulp::Arch::new().dispatch(
            #[inline(always)]
            || {
                for index in tiles {
                    let tile = &self.tiles[index * self.width..][..self.width];
                    let mut sums = [0.0; LANES];
                    for (&position, &mass) in positions.iter().zip(masses) {
                        let lanes = &tile[position as usize];
                        sums = std::array::from_fn(|lane| sums[lane] + mass * lanes[lane]);
                    }
                    if sums.iter().fold(false, |any, &sum| any | (sum >= best.0)) {
                        for (vector, sum) in (index * LANES..self.len()).zip(sums) {
                            if sum >= best.0 {
                                *best = (sum, vector);
                            }
                        }
                    }
                }
            },
        );
        work
    }

    pub fn retain(&mut self, keep: &[bool]) {
        let mut kept = Self::new(self.width);
        for vector in (0..self.len()).filter(|&vector| keep[vector]) {
            kept.push(self.action(vector), self.values(vector));
        }
        *self = kept;
    }

    pub fn into_set(self, states: Vec<u32>) -> VectorSet {
        let mut values = Vec::with_capacity(self.len() * self.width);
        (0..self.len()).for_each(|vector| values.extend(self.values(vector)));
        VectorSet { states, actions: self.actions, values }
    }
}
