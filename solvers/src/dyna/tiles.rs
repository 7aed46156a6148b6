//! One tiling of the observations, and action values over it.

use halflight_envs::{
    ActionChoice, EnvSpec, Error, Memory, Observations, Policy, Result, Space, rng::Rng,
};
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::DynaConfig;
use crate::{
    dense::{add_scaled, argmax, draw_best, max, require},
    tabular::spaces::{MAX_ENTRIES, action_count},
};

/// A state as the models and the values read it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Point {
    /// A tile, and a place in the unit cube unless only the tile is known.
    At { tile: usize, place: Vec<f64> },
    /// The expected features of a linear model: a weight for some tiles.
    Mixture(Vec<(usize, f64)>),
}

impl Point {
    pub fn of_tile(tile: usize) -> Self {
        Self::At { tile, place: Vec::new() }
    }

    pub fn features(&self) -> impl Iterator<Item = (usize, f64)> {
        let (single, several) = match self {
            Self::At { tile, .. } => (Some((*tile, 1.0)), &[][..]),
            Self::Mixture(weights) => (None, &weights[..]),
        };
        single.into_iter().chain(several.iter().copied())
    }

    /// The first tile.
    pub fn tile(&self) -> usize {
        self.features().next().map_or(0, |(tile, _)| tile)
    }

    pub fn place(&self) -> &[f64] {
        if let Self::At { place, .. } = self { place } else { &[] }
    }
}

/// The range of each element of an observation, and its number of tiles.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Tiling(Vec<([f64; 2], usize)>);

impl Tiling {
    fn new(space: &Space, config: &DynaConfig) -> Result<Self> {
        let whole = |low: f64, count: usize| ([low - 0.5, low + count as f64 - 0.5], count);
        let mut axes = Vec::new();
        for leaf in space.leaves() {
            match leaf {
                Space::Discrete(count) => axes.push(whole(0.0, *count)),
                Space::MultiDiscrete(counts) => axes.extend(counts.iter().map(|&n| whole(0.0, n))),
                Space::Box(array) => {
                    axes.extend(array.low.iter().zip(&array.high).map(|(&low, &high)| {
                        match array.integer && high - low < config.tiles as f32 {
                            true => whole(low.into(), (high - low) as usize + 1),
                            false => ([low.into(), high.into()], config.tiles),
                        }
                    }))
                }
                other => axes.extend(vec![whole(0.0, 2); other.width()]),
            }
        }
        let is_range = |[low, high]: &[f64; 2]| low < high && high - low < 1e30;
        if let Some(bounds) = &config.bounds {
            let must = format!("{} finite ranges [low, high]", axes.len());
            require(bounds.len() == axes.len() && bounds.iter().all(is_range), "bounds", must)?;
            axes.iter_mut().zip(bounds).for_each(|(axis, range)| axis.0 = *range);
        }
        match axes.iter().position(|axis| !is_range(&axis.0)) {
            None => Ok(Self(axes)),
            Some(element) => Err(Error::input(format!(
                "tiles need bounded observations, and element {element} has no finite range; set \
                 `agent.bounds` to a [low, high] for each element"
            ))),
        }
    }

    pub fn axes(&self) -> usize {
        self.0.len()
    }

    pub fn tiles(&self) -> usize {
        self.0.iter().fold(1, |tiles, axis| tiles.saturating_mul(axis.1))
    }

    pub fn point(&self, observation: &[f32]) -> Point {
        let share = |(&value, ([low, high], _)): (&f32, &([f64; 2], usize))| {
            (f64::from(value) - low) / (high - low)
        };
        self.point_at(observation.iter().zip(&self.0).map(share).collect())
    }

    /// The point nearest to `place` in the unit cube.
    pub fn point_at(&self, mut place: Vec<f64>) -> Point {
        let mut tile = 0;
        for (along, &(_, count)) in place.iter_mut().zip(&self.0) {
            *along = along.clamp(0.0, 1.0);
            tile = tile * count + ((*along * count as f64) as usize).min(count - 1);
        }
        Point::At { tile, place }
    }
}

/// A value for each tile and action. As a [`Policy`] it is greedy, or samples with its ε.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TileValues {
    pub(super) tiling: Tiling,
    pub(super) actions: usize,
    /// The chance of a random action when sampling.
    final_epsilon: f64,
    table: Vec<f64>,
}

impl TileValues {
    pub(super) fn new(config: &DynaConfig, spec: &EnvSpec) -> Result<Self> {
        let (actions, tiling) = (action_count(spec)?, Tiling::new(&spec.observations, config)?);
        if spec.masked {
            return Err(Error::input(
                "Dyna's models do not predict action masks; try `q-table` or `dqn`",
            ));
        }
        let entries = tiling.tiles().saturating_mul(actions);
        if entries > MAX_ENTRIES {
            return Err(Error::input(format!(
                "tiling {} elements needs more than 2^24 values; lower `agent.tiles`, or try `dqn`",
                tiling.axes()
            )));
        }
        Ok(Self {
            tiling,
            actions,
            final_epsilon: config.epsilon.end,
            table: vec![config.initial_value; entries],
        })
    }

    /// The whole table, `[tile, action]`, to save or to restore.
    pub fn table_mut(&mut self) -> &mut [f64] {
        &mut self.table
    }

    /// The value of each action after `observation`.
    pub fn values(&self, observation: &[f32]) -> &[f64] {
        self.row(self.tiling.point(observation).tile())
    }

    fn row(&self, tile: usize) -> &[f64] {
        &self.table[tile * self.actions..][..self.actions]
    }

    fn with_values<T>(&self, point: &Point, read: impl FnOnce(&[f64]) -> T) -> T {
        if let Point::At { tile, .. } = point {
            return read(self.row(*tile));
        }
        let mut values = vec![0.0; self.actions];
        point.features().for_each(|(tile, weight)| add_scaled(&mut values, weight, self.row(tile)));
        read(&values)
    }

    pub(super) fn td_error(&self, from: &Point, action: usize, outcome: &super::Outcome) -> f64 {
        let target = outcome.reward + outcome.discount * self.with_values(&outcome.next, max);
        target - self.with_values(from, |values| values[action])
    }

    pub(super) fn shift(&mut self, point: &Point, action: usize, amount: f64) {
        point
            .features()
            .for_each(|(tile, weight)| self.table[tile * self.actions + action] += weight * amount);
    }

    pub(super) fn explore(&self, point: &Point, epsilon: f64, rng: &mut Rng) -> usize {
        match rng.random::<f64>() < epsilon {
            true => rng.random_range(0..self.actions),
            false => self.with_values(point, |values| draw_best(values, rng)),
        }
    }
}

impl Policy for TileValues {
    fn memory_width(&self) -> usize {
        0
    }

    fn act(
        &self,
        seen: &Observations,
        _: &mut Memory,
        choice: ActionChoice,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        for (slot, action) in actions.iter_mut().enumerate() {
            let point = self.tiling.point(seen.observation(slot));
            *action = match choice {
                ActionChoice::Greedy => self.with_values(&point, argmax),
                ActionChoice::Sample => self.explore(&point, self.final_epsilon, rng),
            } as f32;
        }
        Ok(())
    }
}
