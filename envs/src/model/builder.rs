//! Making a valid [`Pomdp`] from rules.

use std::collections::BTreeMap;

use super::{Names, Notices, Pomdp, Row, sparse::Table};
use crate::{Error, Result};

/// The most states, actions or observations: an `f32` holds every index up to here exactly.
const MAX_COUNT: usize = 1 << 24;
/// The most pairs of a state and an action.
const MAX_ROWS: usize = 1 << 25;
/// The most non-zero numbers in one table.
const MAX_ENTRIES: usize = 1 << 26;

/// Refuses a model that is empty or too large, before its tables are allocated.
pub(super) fn check_sizes(states: usize, actions: usize, observations: usize) -> Result<()> {
    for (count, what) in [(states, "states"), (actions, "actions"), (observations, "observations")]
    {
        check_count(count, what)?;
    }
    if states.saturating_mul(actions) > MAX_ROWS {
        return Err(Error::input(format!(
            "{states} states times {actions} actions is more than the limit of {MAX_ROWS}"
        )));
    }
    Ok(())
}

pub(super) fn check_count(count: usize, what: &str) -> Result<()> {
    if (1..=MAX_COUNT).contains(&count) {
        return Ok(());
    }
    Err(Error::input(format!("a model has from 1 to {MAX_COUNT} {what}, not {count}")))
}

pub(super) fn check_entries(entries: usize, table: &str) -> Result<()> {
    if entries <= MAX_ENTRIES {
        return Ok(());
    }
    Err(Error::input(format!(
        "the {table} table needs {entries} numbers or more, and the limit is {MAX_ENTRIES}"
    )))
}

pub(super) fn check_discount(discount: f64) -> Result<()> {
    if (0.0..=1.0).contains(&discount) {
        return Ok(());
    }
    Err(Error::input(format!("the discount must be from 0 to 1, not {discount}")))
}

/// Fills a model's tables from closures, and checks each row as it comes.
///
/// Give the transitions and observations, then finish with one of the reward methods.
/// The start is uniform unless it is given.
///
/// ```
/// use halflight_envs::model::PomdpBuilder;
///
/// let coin = PomdpBuilder::new(["heads", "tails"], ["call-heads", "call-tails"], 2, 0.9)?
///     .transitions(|_action, _state, row| row.add_uniform(0..2))?
///     .observations(|_action, next, row| row.add(next, 1.0))?
///     .rewards(|action, state| f64::from(action == state))?;
/// assert_eq!(coin.rewards(0), [1.0, 0.0]);
/// # Ok::<(), halflight_envs::Error>(())
/// ```
#[derive(Debug)]
pub struct PomdpBuilder {
    model: Pomdp,
}

impl PomdpBuilder {
    /// A model over these sets, each given as a count or as labels.
    pub fn new(
        states: impl Into<Names>,
        actions: impl Into<Names>,
        observations: impl Into<Names>,
        discount: f64,
    ) -> Result<Self> {
        let (states, actions, observations) = (states.into(), actions.into(), observations.into());
        check_sizes(states.count(), actions.count(), observations.count())?;
        check_discount(discount)?;
        let model = Pomdp {
            states,
            actions,
            observations,
            discount,
            start: Table::new(),
            first_observations: None,
            transitions: Table::new(),
            emissions: Table::new(),
            mean_rewards: Vec::new(),
            outcome_rewards: BTreeMap::new(),
            reward_range: (f64::INFINITY, f64::NEG_INFINITY),
            terminal: Vec::new(),
            notices: Notices::default(),
        };
        Ok(Self { model })
    }

    /// Sets the distribution of the first state.
    pub fn start(mut self, mut fill: impl FnMut(&mut Row)) -> Result<Self> {
        let width = self.model.states();
        self.model.start = table("start", 1, width, |_, row| fill(row), |_| String::new())?;
        Ok(self)
    }

    /// Lets the agent see something before its first action: `fill(state, row)`.
    pub fn first_observations(mut self, fill: impl FnMut(usize, &mut Row)) -> Result<Self> {
        let model = &self.model;
        let place = |state| format!(" of state `{}`", model.states.name(state));
        let first = table("first observation", model.states(), model.observations(), fill, place)?;
        self.model.first_observations = Some(first);
        Ok(self)
    }

    /// Sets the distributions of the next state: `fill(action, state, row)`.
    pub fn transitions(mut self, fill: impl FnMut(usize, usize, &mut Row)) -> Result<Self> {
        self.model.transitions = self.action_table("transition", self.model.states(), fill)?;
        Ok(self)
    }

    /// Sets the distributions of the observation: `fill(action, next_state, row)`.
    pub fn observations(mut self, fill: impl FnMut(usize, usize, &mut Row)) -> Result<Self> {
        self.model.emissions = self.action_table("observation", self.model.observations(), fill)?;
        Ok(self)
    }

    /// Finishes with `reward(action, state)`.
    pub fn rewards(self, mut reward: impl FnMut(usize, usize) -> f64) -> Result<Pomdp> {
        self.finish(|_, action, state, outcomes| outcomes.push((1.0, reward(action, state))))
    }

    /// Finishes with `reward(action, state, next_state)`.
    pub fn transition_rewards(
        self,
        mut reward: impl FnMut(usize, usize, usize) -> f64,
    ) -> Result<Pomdp> {
        self.finish(|model, action, state, outcomes| {
            let successors = model.transition(action, state).iter();
            outcomes.extend(successors.map(|(next, mass)| (mass, reward(action, state, next))));
        })
    }

    /// Finishes with `reward(action, state, next_state, observation)`.
    pub fn outcome_rewards(
        self,
        mut reward: impl FnMut(usize, usize, usize, usize) -> f64,
    ) -> Result<Pomdp> {
        let Pomdp { transitions, emissions, .. } = &self.model;
        let (states, mut entries) = (self.model.states(), 0);
        for row in 0..transitions.rows().min(emissions.rows()) {
            let sights =
                |&next: &u32| emissions.row(row - row % states + next as usize).indices.len();
            entries += transitions.row(row).indices.iter().map(sights).sum::<usize>();
        }
        check_entries(entries, "reward")?;
        self.finish(|model, action, state, outcomes| {
            for (next, reach) in model.transition(action, state).iter() {
                for (seen, mass) in model.observation(action, next).iter() {
                    outcomes.push((reach * mass, reward(action, state, next, seen)));
                }
            }
        })
    }

    fn action_table(
        &self,
        what: &str,
        width: usize,
        mut fill: impl FnMut(usize, usize, &mut Row),
    ) -> Result<Table> {
        let states = self.model.states();
        let rows = states * self.model.actions();
        let fill = |index, row: &mut Row| fill(index / states, index % states, row);
        table(what, rows, width, fill, |index| place(&self.model, index))
    }

    /// `list` gives the probability and reward of each outcome that the reward tells apart.
    fn finish(
        mut self,
        mut list: impl FnMut(&Pomdp, usize, usize, &mut Vec<(f64, f64)>),
    ) -> Result<Pomdp> {
        let (states, actions) = (self.model.states(), self.model.actions());
        if self.model.start.rows() == 0 {
            self = self.start(|row| row.add_uniform(0..states))?;
        }
        let mut model = self.model;
        if model.transitions.rows() == 0 || model.emissions.rows() == 0 {
            return Err(Error::input("a model needs transitions and observations before rewards"));
        }
        model.terminal = vec![true; states];
        let (mut outcomes, mut entries) = (Vec::new(), 0);
        for row in 0..states * actions {
            let (action, state) = (row / states, row % states);
            outcomes.clear();
            list(&model, action, state, &mut outcomes);
            for &(_, reward) in &outcomes {
                // Agents receive rewards as f32.
                if !(reward as f32).is_finite() {
                    let place = place(&model, row);
                    return Err(Error::input(format!("the reward{place} is {reward:e}")));
                }
                let (least, greatest) = model.reward_range;
                model.reward_range = (least.min(reward), greatest.max(reward));
            }
            let first = outcomes[0].1;
            let varies = outcomes.iter().any(|outcome| outcome.1 != first);
            if varies {
                entries += outcomes.len();
                check_entries(entries, "reward")?;
                model.outcome_rewards.insert(row, outcomes.iter().map(|pair| pair.1).collect());
                model.mean_rewards.push(outcomes.iter().map(|(mass, value)| mass * value).sum());
            } else {
                model.mean_rewards.push(first);
            }
            let stays = model.transition(action, state).indices == [state as u32];
            model.terminal[state] &= stays && !varies && first == 0.0;
        }
        Ok(model)
    }
}

fn place(model: &Pomdp, row: usize) -> String {
    let (action, state) = (row / model.states(), row % model.states());
    format!(" of action `{}` and state `{}`", model.actions.name(action), model.states.name(state))
}

fn table(
    what: &str,
    rows: usize,
    width: usize,
    mut fill: impl FnMut(usize, &mut Row),
    place: impl Fn(usize) -> String,
) -> Result<Table> {
    let (mut table, mut row) = (Table::new(), Row::default());
    for index in 0..rows {
        row.line = None;
        fill(index, &mut row);
        check_entries(table.indices.len() + row.entries.len(), what)?;
        table.push(&mut row, width).map_err(|fault| {
            let line = row.line.map(|line| format!("line {line}: ")).unwrap_or_default();
            Error::input(format!("{line}the {what} probabilities{} {fault}", place(index)))
        })?;
    }
    Ok(table)
}
