//! The upper bound at the nodes of the search.

use super::{
    improves,
    nodes::{Graph, PerBranch},
    sawtooth::{Estimate, Sawtooth},
};
use crate::planning::{
    belief::{Branch, Brancher},
    budget::{Budget, Limited},
    relaxation::{ActionValues, argmax},
};

pub struct UpperBound {
    sawtooth: Sawtooth,
    of_nodes: Vec<Estimate>,
    /// `[node, action]`.
    of_actions: Vec<f64>,
    of_branches: PerBranch<Estimate>,
    brancher: Brancher,
}

impl UpperBound {
    pub fn new(graph: &Graph, informed: ActionValues) -> Self {
        Self {
            sawtooth: Sawtooth::new(graph, informed),
            of_nodes: Vec::new(),
            of_actions: Vec::new(),
            of_branches: PerBranch::new(graph.model.actions()),
            brancher: Brancher::new(graph.model),
        }
    }

    pub fn bytes(&self) -> usize {
        self.of_branches.bytes()
    }

    /// The bound at `node`.
    pub fn at(&mut self, graph: &Graph, node: usize, budget: &mut Budget) -> f64 {
        let informed = &self.sawtooth.informed;
        for new in &graph.nodes[self.of_nodes.len()..] {
            let known = self.of_actions.len();
            self.of_actions.resize(known + informed.actions, 0.0);
            informed.project(&new.belief, &mut self.of_actions[known..]);
            self.of_nodes.push(Estimate::default());
            budget.work += (200 + new.belief.len() * (8 + informed.actions / 3)) as u64;
        }
        let (estimate, node) = (&mut self.of_nodes[node], &graph.nodes[node]);
        budget.work += self.sawtooth.update(graph, node.face, &node.belief, estimate) as u64;
        estimate.value
    }

    /// The bound on each action at a node that [`at`](Self::at) has seen.
    pub fn of_actions(&self, node: usize) -> &[f64] {
        let actions = self.sawtooth.informed.actions;
        &self.of_actions[node * actions..][..actions]
    }

    /// The bound at each of the `branches` of an action.
    pub fn at_branches(
        &mut self,
        graph: &Graph,
        (node, action): (usize, usize),
        branches: &[Branch],
        budget: &mut Budget,
    ) -> Limited<impl Iterator<Item = f64> + use<'_>> {
        let estimates = self.of_branches.get_mut(node, action, branches.len());
        update_all(&mut self.sawtooth, graph, branches, estimates, budget)?;
        Ok(estimates.iter().map(|estimate| estimate.value))
    }

    /// Looks one step ahead from `node`. Returns the action with the greatest bound, and whether
    /// the node's bound fell.
    pub fn back_up(
        &mut self,
        graph: &Graph,
        node: usize,
        budget: &mut Budget,
    ) -> Limited<(usize, bool)> {
        let (model, belief) = (graph.model, &graph.nodes[node].belief);
        let before = self.at(graph, node, budget);
        let bounds = &mut self.of_actions[node * model.actions()..][..model.actions()];
        // Bounds only fall, so an old bound that is not the greatest need not be redone.
        let mut redone = vec![false; model.actions()];
        let mut action = argmax(bounds);
        while !std::mem::replace(&mut redone[action], true) {
            let (branches, work) = self.brancher.branch(model, belief, action);
            budget.spend(work)?;
            let estimates = self.of_branches.get_mut(node, action, branches.len());
            update_all(&mut self.sawtooth, graph, branches, estimates, budget)?;
            let future: f64 =
                branches.iter().zip(estimates).map(|(to, at)| to.probability * at.value).sum();
            let value = belief.view().expect(model.rewards(action)) + model.discount() * future;
            bounds[action] = bounds[action].min(value);
            action = argmax(bounds);
        }
        let fell = improves(before, bounds[action]);
        if fell {
            self.of_nodes[node].value = bounds[action];
            self.sawtooth.insert(graph, node, bounds[action]);
            budget.work += (100 + belief.len() * (2 + model.actions() / 3)) as u64;
        } else if self.sawtooth.value(node).is_some_and(|own| improves(own, before)) {
            self.sawtooth.withdraw(graph, node);
        }
        Ok((action, fell))
    }

    /// Lowers the informed bound to what is known at nodes that are certain of their state, which
    /// tightens the bound at every belief. Returns the work done.
    pub fn lower_corners(&mut self, graph: &Graph) -> usize {
        let (actions, mut lowered) = (graph.model.actions(), false);
        let bounds = self.of_actions.chunks(actions).zip(&self.of_nodes);
        for (node, (by_action, estimate)) in graph.nodes.iter().zip(bounds) {
            let [state] = node.belief.states[..] else { continue };
            let corner = &mut self.sawtooth.informed.values[state as usize * actions..][..actions];
            for (corner, bound) in corner.iter_mut().zip(by_action) {
                let bound = if estimate.is_known() { bound.min(estimate.value) } else { *bound };
                if improves(*corner, bound) {
                    (*corner, lowered) = (bound, true);
                }
            }
        }
        if lowered {
            self.sawtooth.rebase(graph);
        }
        5 * graph.nodes.len() + usize::from(lowered) * graph.bytes / 4
    }
}

fn update_all(
    sawtooth: &mut Sawtooth,
    graph: &Graph,
    branches: &[Branch],
    estimates: &mut [Estimate],
    budget: &mut Budget,
) -> Limited {
    branches.iter().zip(estimates).try_for_each(|(Branch { belief, .. }, estimate)| {
        budget.spend(sawtooth.update(graph, graph.faces.of(belief), belief, estimate))
    })
}
