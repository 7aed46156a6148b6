//! The upper bound: the value of an MDP whose states are beliefs.
//!
//! Each successor of a belief is written as a mixture of points and corners, and the agent is told
//! which of them it is in. The value is convex, so being told can only raise it.

use super::Round;
use crate::planning::{
    belief::{Belief, Brancher},
    budget::{Budget, Limited},
    chain::Rows,
    relaxation::{argmax, greatest},
};

/// The most points in one mixture.
const PARTS: usize = 4;
const IMPROVEMENTS: usize = 20;

/// Upper bounds at the corners, and then at the points.
pub struct Grid {
    pub values: Vec<f64>,
    /// The best action at each.
    pub actions: Vec<usize>,
}

impl Round<'_> {
    /// Adds `belief` to the row, times `weight`. It takes out first the points that gain most,
    /// where a whole point gains its `depth`. `rest` is all zeros before and after.
    fn mix(
        &self,
        belief: &Belief,
        weight: f64,
        depths: &[f64],
        rest: &mut [f64],
        rows: &mut Rows,
    ) -> usize {
        let mut work = 20;
        belief.iter().for_each(|(state, mass)| rest[state] = mass);
        for _ in 0..PARTS {
            let mut best = (0.0, None);
            for (index, (point, depth)) in self.points.iter().zip(depths).enumerate() {
                let mut share = 1.0_f64;
                let gains = point.iter().all(|(state, mass)| {
                    (share, work) = (share.min(rest[state] / mass), work + 3);
                    share * depth > best.0
                });
                if gains {
                    best = (share * depth, Some((index, share)));
                }
            }
            let Some((index, share)) = best.1 else { break };
            rows.add(self.model.states() + index, weight * share);
            for (state, mass) in self.points[index].iter() {
                let left = rest[state] - share * mass;
                rest[state] = if left > 1e-15 * rest[state] { left } else { 0.0 };
            }
        }
        for (state, _) in belief.iter() {
            match std::mem::take(&mut rest[state]) {
                0.0 => {}
                mass => rows.add(state, weight * mass),
            }
        }
        work
    }

    /// Solves the MDP by policy iteration. Its mixtures are those that are lowest under `earlier`,
    /// or without it those that leave least to the corners.
    pub(super) fn grid(&self, earlier: Option<&Grid>, budget: &mut Budget) -> Limited<Grid> {
        let (model, states, actions) = (self.model, self.model.states(), self.model.actions());
        let depth = |(index, point): (usize, &Belief)| {
            earlier
                .map_or(1.0, |grid| point.view().expect(&grid.values) - grid.values[states + index])
        };
        let depths: Vec<f64> = self.points.iter().enumerate().map(depth).collect();
        let (mut rows, mut brancher, mut rest) =
            (Rows::default(), Brancher::new(model), vec![0.0; states]);
        for belief in (0..states).map(Belief::certain).chain(self.points.iter().cloned()) {
            for action in 0..actions {
                let (branches, work) = brancher.branch(model, &belief, action);
                budget.spend(work)?;
                for branch in branches {
                    let weight = model.discount() * branch.probability;
                    budget.spend(self.mix(
                        &branch.belief,
                        weight,
                        &depths,
                        &mut rest,
                        &mut rows,
                    ))?;
                }
                rows.end_row(belief.view().expect(model.rewards(action)));
                budget.hold(rows.bytes())?;
            }
        }

        let size = states + self.points.len();
        let mut values = earlier.map_or_else(|| vec![0.0; size], |grid| grid.values.clone());
        let (mut chosen, mut by_action) =
            (Vec::from_iter((0..size).map(|at| at * actions)), vec![0.0; actions]);
        let mut excess = 0.0;
        for pass in 0..=IMPROVEMENTS {
            let mut changed = pass == 0;
            excess = 0.0_f64;
            for (at, chosen) in chosen.iter_mut().enumerate() {
                (at * actions..)
                    .zip(&mut by_action)
                    .for_each(|(row, own)| *own = rows.value(row, &values));
                excess = excess.max(greatest(&by_action) - values[at]);
                if greatest(&by_action) > by_action[*chosen % actions] + self.tolerance {
                    (*chosen, changed) = (at * actions + argmax(&by_action), true);
                }
            }
            budget.spend(rows.bytes() / 32)?;
            if !changed || pass == IMPROVEMENTS {
                break;
            }
            rows.evaluate(&chosen, &mut values, self.tolerance, budget)?;
        }
        values.iter_mut().for_each(|value| *value += excess * self.steps);
        Ok(Grid { values, actions: chosen.iter().map(|row| row % actions).collect() })
    }
}
