//! Bounds from easier problems: seeing nothing, seeing the state, and seeing it one step late.

use halflight_envs::model::Pomdp;

use super::{
    belief::Belief,
    budget::{Budget, Limited},
    chain::Rows,
    problem::Problem,
};

/// One vector for each action, stored as `[state, action]`.
#[derive(Clone)]
pub(super) struct ActionValues {
    pub actions: usize,
    pub values: Vec<f64>,
}

impl ActionValues {
    #[inline]
    pub fn at(&self, state: usize) -> &[f64] {
        &self.values[state * self.actions..][..self.actions]
    }

    pub fn vector(&self, action: usize) -> impl Iterator<Item = f64> {
        self.values.iter().skip(action).step_by(self.actions).copied()
    }

    /// Writes each action's value at `belief`, and returns the greatest.
    #[inline]
    pub fn project(&self, belief: &Belief, by_action: &mut [f64]) -> f64 {
        by_action.fill(0.0);
        for (state, mass) in belief.iter() {
            by_action.iter_mut().zip(self.at(state)).for_each(|(sum, value)| *sum += mass * value);
        }
        greatest(by_action)
    }

    /// The best action at `belief`, and its value.
    pub fn best(&self, belief: &Belief) -> (usize, f64) {
        let mut by_action = vec![0.0; self.actions];
        let value = self.project(belief, &mut by_action);
        (argmax(&by_action), value)
    }

    pub fn start_value(&self, problem: &Problem) -> f64 {
        problem.start_value(|belief| self.best(belief).1)
    }
}

#[inline]
pub(super) fn greatest(values: &[f64]) -> f64 {
    values.iter().fold(f64::NEG_INFINITY, |best, &value| if value > best { value } else { best })
}

/// The first position of the greatest value.
pub(super) fn argmax(values: &[f64]) -> usize {
    (1..values.len()).fold(0, |best, at| if values[at] > values[best] { at } else { best })
}

/// Applies a Bellman operator, `sweep(old, new)`, until its fixed point is known to `tolerance` or
/// the budget ends. Returns `(low, high)` with `values + low ≤ fixed point ≤ values + high`.
///
/// These are MacQueen's bounds. They hold after every sweep, and on a chain that mixes they meet
/// long before the values converge.
fn iterate(
    problem: &Problem,
    values: &mut Vec<f64>,
    tolerance: f64,
    mut sweep: impl FnMut(&[f64], &mut [f64]) -> Limited,
) -> (f64, f64) {
    let mut offsets = (f64::NEG_INFINITY, f64::INFINITY);
    let mut new = vec![0.0; values.len()];
    let tail = problem.steps - 1.0;
    let mut sweeps = 0_u64;
    while sweep(values, &mut new).is_ok() {
        let (mut low, mut high, mut scale) = (f64::INFINITY, f64::NEG_INFINITY, 0.0_f64);
        for (new, old) in new.iter().zip(values.iter()) {
            (low, high, scale) = (low.min(new - old), high.max(new - old), scale.max(new.abs()));
        }
        std::mem::swap(values, &mut new);
        offsets = (low * tail, high * tail);
        if (high - low) * tail <= tolerance || high - low <= 1e-14 * scale {
            break;
        }
        // Half a step now and then ends the oscillation of a periodic chain.
        sweeps += 1;
        if problem.has_high_discount() && sweeps.is_multiple_of(8) {
            values.iter_mut().zip(&new).for_each(|(value, old)| *value = 0.5 * (*value + old));
            offsets = (low * (tail + 0.5), high * (tail + 0.5));
        }
    }
    offsets
}

/// Calls `store` with `R + γ T values` for one action in each state.
#[inline]
pub(super) fn look_ahead(
    model: &Pomdp,
    action: usize,
    values: &[f64],
    budget: &mut Budget,
    mut store: impl FnMut(usize, f64),
) -> Limited {
    let mut work = 20;
    for (state, reward) in model.rewards(action).iter().enumerate() {
        let row = model.transition(action, state);
        store(state, reward + model.discount() * row.expect(values));
        work += 2 + row.indices.len();
    }
    budget.spend(work)
}

fn trivial(problem: &Problem, value: f64) -> ActionValues {
    let (model, actions) = (&problem.model, problem.model.actions());
    let mut values = vec![value; model.states() * actions];
    for state in (0..model.states()).filter(|&state| model.is_terminal(state)) {
        values[state * actions..][..actions].fill(0.0);
    }
    ActionValues { actions, values }
}

/// Moves `values` toward those of repeating `action`, by a linear solve.
fn approach_blind(
    model: &Pomdp,
    action: usize,
    values: &mut [f64],
    budget: &mut Budget,
) -> Limited {
    let mut rows = Rows::default();
    for (state, &reward) in model.rewards(action).iter().enumerate() {
        let row = model.transition(action, state);
        row.iter().for_each(|(next, chance)| rows.add(next, model.discount() * chance));
        rows.end_row(reward);
        budget.hold(rows.bytes())?;
        budget.spend(5 + 4 * row.indices.len())?;
    }
    rows.evaluate(&Vec::from_iter(0..values.len()), values, 0.0, budget).map(drop)
}

/// Lower bounds on the value of repeating each action for ever.
pub(super) fn blind(problem: &Problem, budget: &mut Budget) -> ActionValues {
    let model = &*problem.model;
    let mut bounds = trivial(problem, problem.floor);
    for action in 0..model.actions() {
        if budget.check().is_err() {
            break;
        }
        // A state that the action never leaves starts at its exact value.
        let stays = |state: usize| model.transition(action, state).indices == [state as u32];
        let rewards = model.rewards(action).iter().enumerate();
        let initial = |(state, reward)| if stays(state) { reward * problem.steps } else { 0.0 };
        let mut values: Vec<f64> = rewards.map(initial).collect();
        if problem.has_high_discount() {
            // If a limit comes first, the sweeps below start from further away.
            let _ = approach_blind(model, action, &mut values, budget);
        }
        let (low, _) = iterate(problem, &mut values, 1e-10, |old, new| {
            look_ahead(model, action, old, budget, |state, value| new[state] = value)
        });
        for (row, value) in bounds.values.chunks_mut(model.actions()).zip(values) {
            row[action] = row[action].max(value + low);
        }
        budget.work += 10 * model.states() as u64;
    }
    bounds
}

/// Upper bounds on the action values when the state is seen. Starting from the `blind` values,
/// an episodic task converges in about as many sweeps as its episodes have steps.
pub(super) fn qmdp(
    problem: &Problem,
    blind: &ActionValues,
    tolerance: f64,
    budget: &mut Budget,
) -> ActionValues {
    let model = &*problem.model;
    let mut values: Vec<f64> = (0..model.states()).map(|state| greatest(blind.at(state))).collect();
    let (_, high) = budget.phase(0.9, |budget| {
        iterate(problem, &mut values, tolerance, |old, new| {
            new.fill(f64::NEG_INFINITY);
            (0..model.actions()).try_for_each(|action| {
                look_ahead(model, action, old, budget, |at, value| new[at] = new[at].max(value))
            })
        })
    });
    let mut bounds = trivial(problem, problem.ceiling);
    for (state, value) in values.iter_mut().enumerate() {
        *value = (*value + high).min(bounds.at(state)[0]);
    }
    // Whatever the budget leaves out keeps the trivial bound.
    let _ = (0..model.actions()).try_for_each(|action| {
        look_ahead(model, action, &values, budget, |state, value| {
            bounds.values[state * model.actions() + action] = value;
        })
    });
    bounds
}

/// Tightens upper `bounds` to the fast informed bound.
pub(super) fn inform(
    problem: &Problem,
    bounds: &mut ActionValues,
    tolerance: f64,
    budget: &mut Budget,
) {
    if budget.check().is_err() {
        return;
    }
    let (mut values, mut informer) = (bounds.values.clone(), Informer::new(&problem.model));
    let (_, high) =
        iterate(problem, &mut values, tolerance, |old, new| informer.sweep(old, new, budget));
    for (bound, value) in bounds.values.iter_mut().zip(values) {
        *bound = bound.min(value + high);
    }
}

/// The operator of the fast informed bound:
/// `Q(s, a) = R(s, a) + γ Σ_o max_a' Σ_s' T(s' | s, a) O(o | a, s') Q(s', a')`.
pub(super) struct Informer<'a> {
    model: &'a Pomdp,
    /// Where the sums of each observation in `seen` start.
    positions: Vec<usize>,
    seen: Vec<usize>,
    sums: Vec<f64>,
}

impl<'a> Informer<'a> {
    pub fn new(model: &'a Pomdp) -> Self {
        let positions = vec![usize::MAX; model.observations()];
        Self { model, positions, seen: Vec::new(), sums: Vec::new() }
    }

    pub fn sweep(&mut self, old: &[f64], new: &mut [f64], budget: &mut Budget) -> Limited {
        let model = self.model;
        for (state, new) in new.chunks_mut(model.actions()).enumerate() {
            for (action, new) in new.iter_mut().enumerate() {
                let (value, work) = self.future(old, action, state);
                *new = model.rewards(action)[state] + model.discount() * value;
                budget.spend(work)?;
            }
        }
        Ok(())
    }

    /// The sum over observations, and the work done.
    #[inline]
    fn future(&mut self, old: &[f64], action: usize, state: usize) -> (f64, usize) {
        let Self { model, positions, seen, sums } = self;
        let (row, actions) = (model.transition(action, state), model.actions());
        if let [next] = *row.indices {
            return (greatest(&old[next as usize * actions..][..actions]), 5 + actions / 2);
        }
        let mut work = 20;
        for (next, reach) in row.iter() {
            for (observation, chance) in model.observation(action, next).iter() {
                if positions[observation] == usize::MAX {
                    positions[observation] = sums.len();
                    seen.push(observation);
                    sums.resize(sums.len() + actions, 0.0);
                }
                let sums = &mut sums[positions[observation]..][..actions];
                let pairs = sums.iter_mut().zip(&old[next * actions..][..actions]);
                pairs.for_each(|(sum, value)| *sum += reach * chance * value);
                work += 4 + actions / 2;
            }
        }
        let value = sums.chunks(actions).map(greatest).sum();
        seen.drain(..).for_each(|observation| positions[observation] = usize::MAX);
        sums.clear();
        (value, work)
    }
}
