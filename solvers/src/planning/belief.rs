//! Sparse beliefs, and Bayes' rule on them.

use halflight_envs::model::{Distribution, Pomdp};

/// A planner forgets a state whose probability is below the rounding error of the others.
const NEGLIGIBLE: f64 = 1e-15;

/// The states that have mass, in increasing order, and their mass.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Belief {
    pub states: Vec<u32>,
    pub masses: Vec<f64>,
}

impl Belief {
    pub fn certain(state: usize) -> Self {
        Self { states: vec![state as u32], masses: vec![1.0] }
    }

    #[inline]
    pub fn view(&self) -> Distribution<'_> {
        Distribution { indices: &self.states, probabilities: &self.masses }
    }

    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (usize, f64)> + Clone {
        self.view().iter()
    }

    pub fn len(&self) -> usize {
        self.states.len()
    }

    pub fn bytes(&self) -> usize {
        12 * self.len() + 100
    }

    pub fn clear(&mut self) {
        self.states.clear();
        self.masses.clear();
    }

    #[inline]
    pub fn push(&mut self, state: usize, mass: f64) {
        if mass > 0.0 {
            self.states.push(state as u32);
            self.masses.push(mass);
        }
    }

    /// Scales the masses to sum to 1, and returns their former sum.
    pub fn normalise(&mut self) -> f64 {
        let total: f64 = self.masses.iter().sum();
        self.masses.iter_mut().for_each(|mass| *mass /= total);
        total
    }

    pub fn retain(&mut self, keep: impl Fn(usize, f64) -> bool) {
        if !self.iter().all(|(state, mass)| keep(state, mass)) {
            *self = self.iter().filter(|&(state, mass)| keep(state, mass)).collect();
        }
    }

    /// `|self(s) − other(s)|` for each state in either support.
    pub fn differences<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = f64> + 'a {
        let (mut left, mut right) = (self.iter().peekable(), other.iter().peekable());
        std::iter::from_fn(move || {
            let state = left.peek().into_iter().chain(right.peek()).map(|entry| entry.0).min()?;
            let ours = left.next_if(|entry| entry.0 == state).map_or(0.0, |entry| entry.1);
            let theirs = right.next_if(|entry| entry.0 == state).map_or(0.0, |entry| entry.1);
            Some((ours - theirs).abs())
        })
    }
}

impl FromIterator<(usize, f64)> for Belief {
    fn from_iter<I: IntoIterator<Item = (usize, f64)>>(entries: I) -> Self {
        let mut belief = Self::default();
        entries.into_iter().for_each(|(state, mass)| belief.push(state, mass));
        belief
    }
}

/// Pushes beliefs through the transition table without allocating.
pub(super) struct Predictor {
    dense: Vec<f64>,
    predicted: Belief,
}

impl Predictor {
    pub fn new(model: &Pomdp) -> Self {
        Self { dense: vec![0.0; model.states()], predicted: Belief::default() }
    }

    /// The distribution of the next state, and the number of table entries read.
    pub fn predict(&mut self, model: &Pomdp, belief: &Belief, action: usize) -> (&Belief, usize) {
        let Self { dense, predicted } = self;
        predicted.clear();
        let mut entries = 0;
        for (state, mass) in belief.iter() {
            let row = model.transition(action, state);
            entries += row.indices.len();
            for (next, chance) in row.iter() {
                if dense[next] == 0.0 {
                    predicted.states.push(next as u32);
                }
                // The floor keeps a possible state possible, however long the episode.
                dense[next] += (mass * chance).max(1e-200);
            }
        }
        predicted.states.sort_unstable();
        let masses = predicted.states.iter().map(|&next| std::mem::take(&mut dense[next as usize]));
        predicted.masses.extend(masses);
        (predicted, entries)
    }
}

/// A belief that an observation leads to.
#[derive(Clone, Debug, Default)]
pub(super) struct Branch {
    pub observation: usize,
    pub probability: f64,
    pub belief: Belief,
}

/// Lists the beliefs that can follow an action. Terminal states are worth nothing and are left
/// out, so the probabilities of the branches may sum to less than 1.
pub(super) struct Brancher {
    predictor: Predictor,
    /// One more than each observation's position in `branches`, or 0.
    positions: Vec<u32>,
    branches: Vec<Branch>,
}

impl Brancher {
    pub fn new(model: &Pomdp) -> Self {
        let positions = vec![0; model.observations()];
        Self { predictor: Predictor::new(model), positions, branches: Vec::new() }
    }

    /// The branches, in an order that depends only on the arguments, and the work done.
    pub fn branch(&mut self, model: &Pomdp, belief: &Belief, action: usize) -> (&[Branch], usize) {
        let (predicted, entries) = self.predictor.predict(model, belief, action);
        let (mut count, mut work) = (0, 50 + 3 * entries + 10 * predicted.len());
        for (next, mass) in predicted.iter().filter(|entry| !model.is_terminal(entry.0)) {
            for (observation, chance) in model.observation(action, next).iter() {
                if mass * chance == 0.0 {
                    continue;
                }
                let position = &mut self.positions[observation];
                if *position == 0 {
                    if count == self.branches.len() {
                        self.branches.push(Branch::default());
                    }
                    self.branches[count].observation = observation;
                    self.branches[count].belief.clear();
                    count += 1;
                    *position = count as u32;
                }
                self.branches[*position as usize - 1].belief.push(next, mass * chance);
            }
        }
        for branch in &mut self.branches[..count] {
            self.positions[branch.observation] = 0;
            branch.probability = branch.belief.normalise();
            branch.belief.retain(|_, mass| mass > NEGLIGIBLE);
            work += 30 + 5 * branch.belief.len();
        }
        (&self.branches[..count], work)
    }
}
