//! A validated model, and what it does without data.

use halflight_envs::{Error, Result, rng::Rng};

use super::{
    Emission, Family, Sequence,
    emission::{check_row, pick},
};
use crate::dense::{Matrix, check_law, check_rows, draw, normalise, propagate, require};

/// The most hidden states in a model.
pub const MAX_STATES: usize = 1024;
pub(super) const MAX_ACTIONS: usize = 1024;
/// The most numbers in a table that grows with the steps of one sequence: 2 GB.
const MAX_CELLS: usize = 1 << 28;

/// A hidden Markov model, optionally driven by actions.
#[derive(Clone, Debug, PartialEq)]
pub struct Hmm {
    pub(super) start: Vec<f64>,
    pub(super) transitions: Vec<Matrix>,
    pub(super) emissions: Vec<Emission>,
}

impl Hmm {
    /// A model from the law of the first state, `transition[from][to]` and the emissions.
    pub fn new(start: Vec<f64>, transition: Matrix, emissions: Vec<Emission>) -> Result<Self> {
        Self::with_actions(start, vec![transition], emissions)
    }

    /// A model with one transition matrix for each action. A single matrix serves all actions.
    pub fn with_actions(
        start: Vec<f64>,
        transitions: Vec<Matrix>,
        emissions: Vec<Emission>,
    ) -> Result<Self> {
        let model = Self { start, transitions, emissions };
        model.validate()?;
        Ok(model)
    }

    fn validate(&self) -> Result<()> {
        let states = self.states();
        check_states(states)?;
        check_law(&self.start, states).map_err(|error| error.at("start"))?;
        require(!self.transitions.is_empty(), "transitions", "a list of at least one matrix")?;
        for (action, matrix) in self.transitions.iter().enumerate() {
            let name = format!("transitions[{action}]");
            check_rows(&name, matrix, states, |row| check_law(row, states))?;
        }
        require(!self.emissions.is_empty(), "emissions", "a list of at least one emission")?;
        let actions = self.actions();
        check_rows("emissions", &self.emissions, self.emissions.len(), |emission| {
            emission.validate(states)?;
            let fits = !matches!(emission.family(), Family::Reward { actions: n } if n != actions);
            require(fits, "means", format_args!("a row for each of {actions} actions"))
        })?;
        let fits = [1, actions].contains(&self.transitions.len());
        require(
            fits,
            "transitions",
            format_args!("one matrix, or one for each of {actions} actions"),
        )
    }

    /// The number of hidden states.
    pub fn states(&self) -> usize {
        self.start.len()
    }

    /// The number of actions; 1 for an ordinary HMM.
    pub fn actions(&self) -> usize {
        reward_actions(&self.families()).max(self.transitions.len())
    }

    /// The number of values in a step.
    pub fn columns(&self) -> usize {
        self.emissions.iter().map(|emission| emission.family().columns()).sum()
    }

    /// The law of the first state.
    pub fn start(&self) -> &[f64] {
        &self.start
    }

    /// `[from][to]` under `action`, which is 0 for an ordinary HMM.
    pub fn transition(&self, action: usize) -> &Matrix {
        &self.transitions[self.matrix_of(action)]
    }

    /// The laws of the columns, in order.
    pub fn emissions(&self) -> &[Emission] {
        &self.emissions
    }

    /// The number of parameters that BIC counts: all but the law of the first state.
    pub fn free_parameters(&self) -> usize {
        let states = self.states();
        let emitting: usize = self.families().iter().map(|f| f.free_parameters(states)).sum();
        self.transitions.len() * states * (states - 1) + emitting
    }

    /// The law of the state `steps` steps after one with law `belief`, if `action` is repeated.
    pub fn predict(&self, belief: &[f64], steps: u64, action: usize) -> Result<Vec<f64>> {
        check_law(belief, self.states()).map_err(|error| error.at("belief"))?;
        check_action(action, self.actions())?;
        let advance = |law: &[f64], matrix: &Matrix| {
            let mut next = propagate(law, matrix);
            normalise(&mut next);
            next
        };
        // Repeated squaring, so that any horizon is quick.
        let (mut belief, mut power) = (belief.to_vec(), self.transition(action).clone());
        for bit in 0..u64::BITS - steps.leading_zeros() {
            if bit > 0 {
                power = power.iter().map(|row| advance(row, &power)).collect();
            }
            if steps >> bit & 1 == 1 {
                belief = advance(&belief, &power);
            }
        }
        Ok(belief)
    }

    /// Simulates `steps` steps, under uniformly random actions if the model has any. Returns the
    /// hidden states and the observations.
    pub fn sample(&self, steps: usize, rng: &mut Rng) -> Result<(Vec<usize>, Sequence)> {
        require(steps > 0, "steps", "at least 1")?;
        check_cells(steps, self.columns() + 2)?;
        let uniform = vec![1.0; self.actions()];
        let (mut states, mut actions, mut values) = (Vec::new(), Vec::new(), Vec::new());
        let mut law = &self.start;
        for _ in 0..steps {
            let (state, action) = (draw(law, rng), draw(&uniform, rng));
            self.emissions.iter().for_each(|part| part.sample(state, action, rng, &mut values));
            law = &self.transition(action)[state];
            states.push(state);
            actions.push(action);
        }
        Ok((states, Sequence::new(self.columns(), values)?.with_actions(actions)?))
    }

    #[inline]
    pub(super) fn matrix_of(&self, action: usize) -> usize {
        action.min(self.transitions.len() - 1)
    }

    pub(super) fn families(&self) -> Vec<Family> {
        self.emissions.iter().map(Emission::family).collect()
    }

    /// Refuses a sequence that does not fit the model's shape.
    pub(super) fn check(&self, sequence: &Sequence) -> Result<()> {
        check_cells(sequence.steps(), self.states())?;
        check_sequence(&self.families(), self.actions(), sequence)
    }

    /// The same model with its states in order of their mean observation.
    pub(super) fn sorted(&self) -> Self {
        let mut order: Vec<usize> = (0..self.states()).collect();
        let first = &self.emissions[0];
        order.sort_by(|&a, &b| first.level(a).total_cmp(&first.level(b)));
        let reorder = |matrix: &Matrix| order.iter().map(|&i| pick(&matrix[i], &order)).collect();
        Self {
            start: pick(&self.start, &order),
            transitions: self.transitions.iter().map(reorder).collect(),
            emissions: self.emissions.iter().map(|part| part.reordered(&order)).collect(),
        }
    }
}

/// The number of actions that the emissions ask for.
pub(super) fn reward_actions(families: &[Family]) -> usize {
    let actions = |family: &Family| match *family {
        Family::Reward { actions } => actions,
        _ => 1,
    };
    families.iter().map(actions).max().unwrap_or(1)
}

pub(super) fn check_states(states: usize) -> Result<()> {
    let allowed = format_args!("from 1 to {MAX_STATES}, not {states}");
    require((1..=MAX_STATES).contains(&states), "states", allowed)
}

pub(super) fn check_action(action: usize, actions: usize) -> Result<()> {
    if action < actions {
        return Ok(());
    }
    Err(Error::input(format!("action {action} is not one of the model's {actions}")))
}

pub(super) fn check_cells(rows: usize, width: usize) -> Result<()> {
    if rows.saturating_mul(width) <= MAX_CELLS {
        return Ok(());
    }
    Err(Error::input(format!(
        "this needs a table of {rows} × {width} numbers, and the limit is {MAX_CELLS}; \
         use fewer states or shorter sequences"
    )))
}

pub(super) fn check_sequence(families: &[Family], actions: usize, of: &Sequence) -> Result<()> {
    (0..of.steps()).try_for_each(|step| {
        check_row(families, of.row(step))
            .and_then(|()| check_action(of.action(step), actions))
            .map_err(|error| error.at(of.place(step)))
    })
}
