//! A task's probes as the cells of a map of rewards, and the picture of a belief over them.

use halflight_envs::{EnvSpec, Picture};

use super::Trial;

/// The least width of one panel of a picture, in pixels.
const PANEL: usize = 120;
const GAP: usize = 6;
const SHADES: f32 = 200.0;
const UNLIKELY: [f32; 3] = [24.0, 28.0, 64.0];
const LIKELY: [f32; 3] = [255.0, 214.0, 70.0];
const VISITED: [u8; 3] = [235, 70, 70];
const BETWEEN: [u8; 3] = [255; 3];

#[derive(Clone, Debug)]
pub(super) struct Cells {
    columns: usize,
    /// One for each cell.
    pub(super) observations: Vec<Vec<f32>>,
    /// The least and greatest reward.
    range: (f32, f32),
}

impl Cells {
    pub(super) fn new(spec: &EnvSpec) -> Option<Self> {
        let probes = spec.trials.as_ref()?.probes.as_ref()?;
        let observations = probes.observations.chunks(spec.observations.width());
        let (low, high) = spec.reward_range.unwrap_or((0.0, 1.0));
        Some(Self {
            columns: probes.columns,
            observations: observations.map(Vec::from).collect(),
            range: (low as f32, high as f32),
        })
    }

    pub(super) fn count(&self) -> usize {
        self.observations.len()
    }

    pub(super) fn nearest(&self, observation: &[f32]) -> usize {
        let distance = |cell: &Vec<f32>| -> f32 {
            cell.iter().zip(observation).map(|(one, other)| (one - other).powi(2)).sum()
        };
        let distances = self.observations.iter().map(distance).enumerate();
        distances.min_by(|one, other| one.1.total_cmp(&other.1)).map_or(0, |nearest| nearest.0)
    }

    /// For each cell, the sum of the rewards on arriving there, scaled to [0, 1], and the arrivals.
    pub(super) fn tally(&self, trial: &Trial) -> [Vec<f32>; 2] {
        let ([mut hits, mut visits], (low, high)) =
            ([0, 1].map(|_| vec![0.0; self.count()]), self.range);
        for step in trial.steps() {
            let cell = self.nearest(step.arrival);
            hits[cell] += ((step.reward - low) / (high - low)).clamp(0.0, 1.0);
            visits[cell] += 1.0;
        }
        [hits, visits]
    }

    /// The expected reward of a cell with this logit.
    pub(super) fn reward(&self, logit: f32) -> f32 {
        self.range.0 + (self.range.1 - self.range.0) / (1.0 + (-logit).exp())
    }

    /// One panel for each of `times`: its row of `rewards`, from its least to its greatest, and a
    /// dot on every cell that `trial` had visited by then.
    pub(super) fn draw(&self, rewards: &[f32], trial: &Trial, times: &[usize]) -> Picture {
        let side = PANEL.div_ceil(self.columns).max(3);
        let (panel, height) = (self.columns * side + GAP, self.count() / self.columns * side);
        let width = times.len() * panel - GAP;
        let mut rgb = BETWEEN.repeat(width * height);
        for (index, (rewards, &time)) in rewards.chunks(self.count()).zip(times).enumerate() {
            let [least, most] =
                [f32::min, f32::max].map(|pick| rewards.iter().copied().fold(rewards[0], pick));
            let mut visited = vec![false; self.count()];
            trial.steps().take(time).for_each(|step| visited[self.nearest(step.arrival)] = true);
            for (y, x) in (0..height).flat_map(|y| (0..panel - GAP).map(move |x| (y, x))) {
                let cell = y / side * self.columns + x / side;
                let share = (rewards[cell] - least) / (most - least).max(f32::EPSILON);
                // Few enough shades for one palette.
                let share = (share * SHADES).round() / SHADES;
                let shade = |of: usize| (UNLIKELY[of] + share * (LIKELY[of] - UNLIKELY[of])) as u8;
                let central = [x, y].iter().all(|at| at % side * 3 / side == 1);
                let colour = if central && visited[cell] { VISITED } else { [0, 1, 2].map(shade) };
                rgb[3 * (y * width + index * panel + x)..][..3].copy_from_slice(&colour);
            }
        }
        Picture { width, height, rgb }
    }
}
