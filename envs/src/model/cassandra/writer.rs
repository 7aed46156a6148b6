//! Writing any model as a `.pomdp` file.

use std::{collections::HashSet, fmt::Write};

use crate::{
    Error, Result,
    model::{Names, Pomdp, PomdpBuilder},
};

/// Words that other tools' parsers do not take as names.
const RESERVED: &str = "discount values states actions observations start include exclude reset \
                        uniform identity reward cost T O R";

/// `model` as the text of a `.pomdp` file that reads back to the same numbers.
///
/// The format has no observation before the first action. If the model's first observation is
/// informative, the file has one extra step that delivers it, and rewards divided by the discount,
/// so every policy keeps its discounted value.
pub fn format_pomdp(model: &Pomdp) -> Result<String> {
    let mut firsts = model.start().iter().map(|(state, _)| model.first_observation(state));
    let first = firsts.next().flatten();
    let mut text = String::new();
    let written = if firsts.all(|other| other == first) {
        write_tables(model, &mut text)
    } else {
        text.push_str("# The first action only delivers the model's first observation. Rewards\n");
        text.push_str("# are divided by the discount, so discounted values are the model's own.\n");
        write_tables(&with_opening_step(model)?, &mut text)
    };
    written.map_err(|cause| Error::run(cause.to_string()))?;
    Ok(text)
}

fn write_tables(model: &Pomdp, out: &mut String) -> std::fmt::Result {
    writeln!(out, "discount: {:?}\nvalues: reward", model.discount())?;
    let states = declare("states", model.state_names(), out)?;
    let actions = declare("actions", model.action_names(), out)?;
    let observations = declare("observations", model.observation_names(), out)?;
    out.push_str("start:\n");
    for state in 0..model.states() {
        write!(out, "{} ", decimal(model.start().probability(state)))?;
    }
    out.push('\n');
    for action in 0..model.actions() {
        for state in 0..model.states() {
            let row = format!("{} : {}", actions.name(action), states.name(state));
            for (next, mass) in model.transition(action, state).iter() {
                writeln!(out, "T: {row} : {} {}", states.name(next), decimal(mass))?;
            }
            for (seen, mass) in model.observation(action, state).iter() {
                writeln!(out, "O: {row} : {} {}", observations.name(seen), decimal(mass))?;
            }
            let Some(rewards) = model.outcome_rewards.get(&model.row(action, state)) else {
                let reward = model.rewards(action)[state];
                if reward != 0.0 {
                    writeln!(out, "R: {row} : * : * {}", decimal(reward))?;
                }
                continue;
            };
            let successors = model.transition(action, state).iter();
            if rewards.len() == successors.len() {
                for ((next, _), &reward) in successors.zip(rewards).filter(|pair| *pair.1 != 0.0) {
                    writeln!(out, "R: {row} : {} : * {}", states.name(next), decimal(reward))?;
                }
                continue;
            }
            for (outcome, _) in model.outcomes(action, state).filter(|pair| pair.0.reward != 0.0) {
                let (next, seen) =
                    (states.name(outcome.state), observations.name(outcome.observation));
                writeln!(out, "R: {row} : {next} : {seen} {}", decimal(outcome.reward))?;
            }
        }
    }
    Ok(())
}

/// With a point and no exponent, which every parser takes as a real number.
fn decimal(value: f64) -> String {
    if value.fract() == 0.0 { format!("{value:.1}") } else { value.to_string() }
}

/// Declares a set by its labels if the format allows them all, and returns what was declared.
fn declare(key: &str, names: &Names, out: &mut String) -> Result<Names, std::fmt::Error> {
    let mut taken: HashSet<&str> = RESERVED.split_whitespace().collect();
    let mut labels = names.labels().iter();
    let usable = labels.len() > 0
        && labels.all(|label| {
            label.starts_with(|first: char| first.is_ascii_alphabetic())
                && label.chars().all(|part| part.is_ascii_alphanumeric() || "-_".contains(part))
                && taken.insert(label)
        });
    if usable {
        writeln!(out, "{key}: {}", names.labels().join(" "))?;
        Ok(names.clone())
    } else {
        writeln!(out, "{key}: {}", names.count())?;
        Ok(names.count().into())
    }
}

/// After the model's own states come a copy of each start state, in which the first observation is
/// seen, and one opening state that leads to the copies.
fn with_opening_step(model: &Pomdp) -> Result<Pomdp> {
    let (own, start, discount) = (model.states(), model.start(), model.discount());
    if discount == 0.0 {
        return Err(Error::input("a .pomdp file cannot hold a first observation at discount 0"));
    }
    let opening = own + start.indices.len();
    let original = |state: usize| match state.checked_sub(own) {
        Some(copy) => start.indices.get(copy).map(|&state| state as usize),
        None => Some(state),
    };
    let (actions, observations) = (model.action_names().clone(), model.observation_names().clone());
    PomdpBuilder::new(opening + 1, actions, observations, discount)?
        .start(|row| row.add(opening, 1.0))?
        .transitions(|action, state, row| match original(state) {
            Some(state) => row.entries.extend(model.transition(action, state).iter()),
            None => row.entries.extend((own..).zip(start.probabilities.iter().copied())),
        })?
        .observations(|action, next, row| {
            let state = original(next).unwrap_or(0);
            let first = model.first_observation(state).filter(|_| next >= own);
            row.entries.extend(first.unwrap_or(model.observation(action, state)).iter());
        })?
        .outcome_rewards(|action, state, next, seen| {
            original(state).map_or(0.0, |state| model.reward(action, state, next, seen) / discount)
        })
}
