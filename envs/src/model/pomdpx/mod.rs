//! The factored `.pomdpx` format of APPL, flattened into sparse tables.

mod factor;
mod unread;
mod variables;
mod xml;

use factor::{Network, Rewards};
use variables::{Joint, Role, names};

use super::{Notices, Pomdp, PomdpBuilder, builder};
use crate::Result;

const SECTIONS: [&str; 7] = [
    "Description",
    "Discount",
    "Variable",
    "InitialStateBelief",
    "StateTransitionFunction",
    "ObsFunction",
    "RewardFunction",
];

/// The model that the text of a `.pomdpx` file describes.
///
/// Fully observed state variables become part of each observation, the first one included.
pub fn parse_pomdpx(text: &str) -> Result<Pomdp> {
    use Role::{Action, NextState, Observation, State};

    let (mut mended, mut notices) = (String::new(), Notices::default());
    let document = xml::parse(text, &mut mended, &mut notices)?;
    let root = document.root_element();
    xml::children(root, &SECTIONS)?;
    unread::report(root, &mut notices);
    let section = |name| xml::child(root, name);
    let (discount_node, declarations) = (section("Discount")?, section("Variable")?);
    let discount = xml::numbers(discount_node, 1)?[0];
    builder::check_discount(discount).map_err(|error| xml::error(discount_node, error))?;

    let variables = &variables::declare(declarations)?;
    let [actions, states, next_states, sensors] = [Action, State, NextState, Observation]
        .map(|role| Joint::select(variables, |variable| variable.role == role));
    let [visible, next_visible] = [State, NextState]
        .map(|role| Joint::select(variables, |variable| variable.role == role && variable.visible));
    // An observation is `visible * readings + reading`; the last reading means "none yet".
    let has_visible = !visible.digits.is_empty();
    let readings = sensors.size().saturating_add(has_visible.into());
    let observations = visible.size().saturating_mul(readings);
    builder::check_sizes(states.size(), actions.size(), observations)
        .map_err(|error| xml::error(declarations, error))?;

    let network =
        |name, role, given: &[Role]| Network::read(section(name)?, variables, role, given);
    let start = network("InitialStateBelief", State, &[State])?;
    let dynamics = network("StateTransitionFunction", NextState, &[Action, State, NextState])?;
    let sensing = if sensors.digits.is_empty() {
        let unread =
            xml::optional(root, "ObsFunction").filter(|it| it.first_element_child().is_some());
        if let Some(node) = unread {
            xml::notice(node, "`ObsFunction` is not read, as there is no `ObsVar`", &mut notices);
        }
        Network::empty()
    } else {
        network("ObsFunction", Observation, &[Action, NextState, Observation])?
    };
    for (network, table) in [(&dynamics, "transition"), (&sensing, "observation")] {
        let rows = states.size() * actions.size();
        builder::check_entries(rows.saturating_mul(network.least_outcomes()), table)?;
    }
    let rewards = Rewards::read(section("RewardFunction")?, variables)?;

    let observation_label = |index: usize| {
        let reading = match index % readings {
            reading if reading < sensors.size() => sensors.label(variables, reading),
            _ => "start".into(),
        };
        let seen = visible.label(variables, index / readings);
        if has_visible { format!("{seen}-{reading}") } else { reading }
    };
    let assignment = &mut vec![0; variables.len()];
    let mut builder = PomdpBuilder::new(
        names(states.size(), |index| states.label(variables, index)),
        names(actions.size(), |index| actions.label(variables, index)),
        names(observations, observation_label),
        discount,
    )?
    .start(|row| start.expand(assignment, &mut |full, mass| row.add(states.encode(full), mass)))?
    .transitions(|action, state, row| {
        actions.decode(action, assignment);
        states.decode(state, assignment);
        dynamics.expand(assignment, &mut |full, mass| row.add(next_states.encode(full), mass));
    })?
    .observations(|action, next, row| {
        actions.decode(action, assignment);
        next_states.decode(next, assignment);
        let base = next_visible.encode(assignment) * readings;
        sensing.expand(assignment, &mut |full, mass| row.add(base + sensors.encode(full), mass));
    })?;
    if has_visible {
        builder = builder.first_observations(|state, row| {
            states.decode(state, assignment);
            row.add(visible.encode(assignment) * readings + sensors.size(), 1.0);
        })?;
    }

    let mut reward = |parts: &[usize]| {
        for (joint, &index) in [&actions, &states, &next_states, &sensors].iter().zip(parts) {
            joint.decode(index, assignment);
        }
        rewards.at(assignment)
    };
    let model = if rewards.depend_on(Observation, variables) {
        builder.outcome_rewards(|action, state, next, seen| {
            reward(&[action, state, next, seen % readings])
        })
    } else if rewards.depend_on(NextState, variables) {
        builder.transition_rewards(|action, state, next| reward(&[action, state, next]))
    } else {
        builder.rewards(|action, state| reward(&[action, state]))
    };
    Ok(Pomdp { notices, ..model? })
}
