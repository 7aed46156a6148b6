//! The lower bound: the value of a finite-state controller.

use std::collections::BTreeMap;

use super::Round;
use crate::planning::{
    belief::{Belief, Brancher},
    budget::{Budget, Limited},
    chain::Rows,
    plan::VectorSet,
};

/// The backups of every point that lead to one controller.
const SWEEPS: usize = 16;

/// The best of the vectors in `values` at `belief`, and its value.
fn best(values: &[f64], states: usize, belief: &Belief) -> (usize, f64) {
    let values = values.chunks(states).map(|vector| belief.view().expect(vector)).enumerate();
    values.fold((0, f64::MIN), |best, next| if next.1 > best.1 { next } else { best })
}

/// An action, and the vector or the node that follows each observation that it can give.
type Step = (usize, Vec<(usize, usize)>);

/// A step, and the number of a point at which it is the best.
type Node = (Step, usize);

impl Round<'_> {
    /// The best step at `belief` if the vectors in `values` follow it, or the best one of `action`.
    fn best_step(
        &self,
        belief: &Belief,
        action: Option<usize>,
        values: &[f64],
        brancher: &mut Brancher,
        budget: &mut Budget,
    ) -> Limited<Step> {
        let (model, mut found) = (self.model, (f64::MIN, Step::default()));
        for action in action.map_or(0..model.actions(), |only| only..only + 1) {
            let (branches, work) = brancher.branch(model, belief, action);
            budget.spend(work)?;
            let (mut value, mut next) = (belief.view().expect(model.rewards(action)), Vec::new());
            for branch in branches {
                let (vector, future) = best(values, model.states(), &branch.belief);
                value += model.discount() * branch.probability * future;
                next.push((branch.observation, vector));
                budget.spend(values.len() / model.states() * (2 + branch.belief.len()))?;
            }
            if value > found.0 {
                found = (value, (action, next));
            }
        }
        Ok(found.1)
    }

    /// A row for each of `steps` in each state, whose columns are `[vector or node, state]`.
    fn rows<'s>(
        &self,
        steps: impl Iterator<Item = &'s Step>,
        budget: &mut Budget,
    ) -> Limited<Rows> {
        let (model, states) = (self.model, self.model.states());
        let (mut rows, mut follows) = (Rows::default(), vec![0; model.observations()]);
        for (action, next) in steps {
            next.iter().for_each(|&(seen, node)| follows[seen] = node);
            for state in 0..states {
                let arrivals = model.transition(*action, state).iter();
                for (arrival, reach) in arrivals.filter(|entry| !model.is_terminal(entry.0)) {
                    let sights = model.observation(*action, arrival);
                    for (seen, chance) in sights.iter() {
                        rows.add(
                            follows[seen] * states + arrival,
                            model.discount() * reach * chance,
                        );
                    }
                    budget.spend(5 + 8 * sights.indices.len())?;
                }
                rows.end_row(model.rewards(*action)[state]);
                budget.hold(rows.bytes())?;
            }
            // An observation that the node's belief rules out leads to the first node.
            next.iter().for_each(|&(seen, _)| follows[seen] = 0);
        }
        Ok(rows)
    }

    /// The best steps at the points if the vectors in `known` follow them, and their vectors.
    fn back_up(
        &self,
        known: &[f64],
        brancher: &mut Brancher,
        budget: &mut Budget,
    ) -> Limited<(Vec<Node>, Vec<f64>)> {
        let mut steps = BTreeMap::new();
        for (index, point) in self.points.iter().enumerate() {
            budget.take_backups(1)?;
            steps.entry(self.best_step(point, None, known, brancher, budget)?).or_insert(index);
        }
        let mut steps = Vec::from_iter(steps);
        steps.sort_by_key(|(_, point)| *point);
        let rows = self.rows(steps.iter().map(|(step, _)| step), budget)?;
        let values = (0..steps.len() * self.model.states()).map(|row| rows.value(row, known));
        Ok((steps, values.collect()))
    }

    /// Backs up the vectors in `known` several times, makes the last steps the nodes of a
    /// controller, and returns what each node is proven to earn.
    ///
    /// Which step is best depends only on the differences between vectors, and those settle as
    /// fast as the beliefs mix, long before the values do.
    pub(super) fn controller(
        &self,
        known: &mut Vec<f64>,
        budget: &mut Budget,
    ) -> Limited<VectorSet> {
        let (states, brancher) = (self.model.states(), &mut Brancher::new(self.model));
        let mut nodes = Vec::new();
        for _ in 0..SWEEPS {
            (nodes, *known) = self.back_up(known, brancher, budget)?;
        }
        // The new vectors now follow each other, and no longer those before them.
        for (step, point) in &mut nodes {
            *step = self.best_step(&self.points[*point], Some(step.0), known, brancher, budget)?;
        }
        let rows = self.rows(nodes.iter().map(|(step, _)| step), budget)?;
        let (every, mut values) = (Vec::from_iter(0..known.len()), known.clone());
        let shortfall = rows.evaluate(&every, &mut values, self.tolerance, budget)?.min(0.0);
        for (value, state) in values.iter_mut().zip((0..states).cycle()) {
            *value =
                if self.model.is_terminal(state) { 0.0 } else { *value + shortfall * self.steps };
        }
        let actions = nodes.iter().map(|((action, _), _)| *action as u32).collect();
        Ok(VectorSet { states: (0..states as u32).collect(), actions, values })
    }
}
