//! The `domain`, `non-fluents` and `instance` blocks.

use std::collections::BTreeMap;

use super::{
    expression::{Parser, Term},
    tokens::{Place, Tokens},
};
use crate::Result;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Fixed,
    State,
    Action,
    Observed,
}

#[derive(Debug)]
pub(super) struct Fluent {
    pub name: String,
    pub kind: Kind,
    pub types: Vec<String>,
    pub default: f64,
    /// Its variables, and its chance of being true.
    pub rule: Option<(Vec<String>, Term)>,
    pub place: Place,
}

/// A value that an instance gives a fluent of some objects.
#[derive(Debug)]
pub(super) struct Fact {
    pub fluent: String,
    pub objects: Vec<String>,
    pub value: f64,
    pub place: Place,
}

#[derive(Debug, Default)]
pub(super) struct Document {
    domain: Option<String>,
    /// The domain that the instance names.
    wanted_domain: Option<String>,
    pub has_instance: bool,
    pub fluents: Vec<Fluent>,
    pub reward: Option<Term>,
    pub constraints: Vec<(Term, Place)>,
    pub objects: BTreeMap<String, Vec<String>>,
    pub facts: Vec<Fact>,
    pub concurrent: Option<f64>,
    pub horizon: Option<f64>,
    pub discount: Option<f64>,
}

impl Document {
    /// Adds the blocks of `text`. Its errors begin with `file`.
    pub fn read(&mut self, text: &str, file: &str) -> Result<()> {
        let tokens = &mut Tokens::new(text, file);
        while !tokens.peek().is_empty() {
            let (place, block) = (tokens.place(), tokens.peek());
            if !matches!(block, "domain" | "non-fluents" | "instance") {
                return Err(tokens.expected("`domain`, `non-fluents` or `instance`"));
            }
            tokens.take();
            let name = tokens.name()?;
            let is_second = match block {
                "domain" => self.domain.replace(name).is_some(),
                "instance" => std::mem::replace(&mut self.has_instance, true),
                _ => false,
            };
            if is_second {
                return Err(place.error(format_args!("a second `{block}`; a task has one")));
            }
            tokens.block(|tokens| {
                if block == "domain" {
                    self.domain_part(tokens)
                } else {
                    self.instance_part(tokens)
                }
            })?;
            tokens.skip(";");
            if let Some((found, wanted)) =
                self.domain.as_ref().zip(self.wanted_domain.as_ref()).filter(|(a, b)| a != b)
            {
                return Err(place.error(format_args!(
                    "the instance is of the domain `{wanted}`, not `{found}`"
                )));
            }
        }
        Ok(())
    }

    pub fn missing_domain(&self) -> Option<&str> {
        self.wanted_domain.as_deref().filter(|_| self.domain.is_none())
    }

    fn domain_part(&mut self, tokens: &mut Tokens) -> Result<()> {
        let place = tokens.place();
        match tokens.name()?.as_str() {
            "requirements" => {
                tokens.skip("=");
                tokens.expect("{").and_then(|()| tokens.list("}", Tokens::name)).map(drop)
            }
            "types" => tokens.block(|tokens| {
                let name = tokens.name()?;
                tokens.expect(":")?;
                match tokens.skip("object") {
                    true => Ok(()),
                    false => Err(tokens
                        .place()
                        .unsupported(format_args!("the enumerated or derived type `{name}`"))),
                }
            }),
            "pvariables" => tokens.block(|tokens| self.declaration(tokens)),
            "cpfs" | "cdfs" => tokens.block(|tokens| self.rule(tokens)),
            "reward" => {
                tokens.expect("=")?;
                self.reward = Some(Parser { tokens, fluents: &self.fluents }.certain()?);
                Ok(())
            }
            "state-action-constraints" | "action-preconditions" => tokens.block(|tokens| {
                let place = tokens.place();
                self.constraints
                    .push((Parser { tokens, fluents: &self.fluents }.certain()?, place));
                Ok(())
            }),
            other => Err(place.unsupported(format_args!("the section `{other}`"))),
        }
    }

    fn declaration(&mut self, tokens: &mut Tokens) -> Result<()> {
        let (place, name, types) = (tokens.place(), tokens.name()?, tokens.arguments()?);
        tokens.expect(": {")?;
        let written = tokens.name()?;
        let kind = match written.as_str() {
            "non-fluent" => Kind::Fixed,
            "state-fluent" => Kind::State,
            "action-fluent" => Kind::Action,
            "observ-fluent" => Kind::Observed,
            other => return Err(place.unsupported(format_args!("the `{other}` `{name}`"))),
        };
        tokens.expect(",")?;
        let range = tokens.name()?;
        if range != "bool" && !(kind == Kind::Fixed && matches!(range.as_str(), "real" | "int")) {
            return Err(place.unsupported(format_args!("the `{range}` {written} `{name}`")));
        }
        let default = if tokens.skip(",") {
            tokens.expect("default =").and_then(|()| tokens.literal())?
        } else {
            0.0
        };
        if kind == Kind::Action && default != 0.0 {
            return Err(
                place.unsupported(format_args!("the action `{name}`, which is true by default,"))
            );
        }
        if self.fluents.iter().any(|other| other.name == name) {
            return Err(place.error(format_args!("`{name}` is declared twice")));
        }
        self.fluents.push(Fluent { name, kind, types, default, rule: None, place });
        tokens.expect("}")
    }

    fn rule(&mut self, tokens: &mut Tokens) -> Result<()> {
        let (place, written, variables) = (tokens.place(), tokens.name()?, tokens.arguments()?);
        tokens.expect("=")?;
        let chance = Parser { tokens, fluents: &self.fluents }.chance()?;
        let kind = if written.ends_with('\'') { Kind::State } else { Kind::Observed };
        let is_meant = |of: &&mut Fluent| {
            of.name == written.trim_end_matches('\'')
                && of.kind == kind
                && of.types.len() == variables.len()
        };
        match self.fluents.iter_mut().find(is_meant) {
            Some(fluent) if fluent.rule.is_none() => fluent.rule = Some((variables, chance)),
            Some(_) => return Err(place.error(format_args!("`{written}` is defined twice"))),
            None => {
                let count = variables.len();
                return Err(place.error(format_args!("`{written}` with {count} variables is no primed state fluent and no observation")));
            }
        }
        Ok(())
    }

    fn instance_part(&mut self, tokens: &mut Tokens) -> Result<()> {
        let (place, key) = (tokens.place(), tokens.name()?);
        if !tokens.skip("=") {
            return match key.as_str() {
                "objects" => tokens.block(|tokens| {
                    let kind = tokens.name()?;
                    tokens.expect(": {")?;
                    self.objects.entry(kind).or_default().extend(tokens.list("}", Tokens::name)?);
                    Ok(())
                }),
                "non-fluents" | "init-state" => tokens.block(|tokens| {
                    let (place, holds) = (tokens.place(), !tokens.skip("~"));
                    let (fluent, objects) = (tokens.name()?, tokens.arguments()?);
                    let value = if tokens.skip("=") { tokens.literal()? } else { holds.into() };
                    self.facts.push(Fact { fluent, objects, value, place });
                    Ok(())
                }),
                other => Err(place.unsupported(format_args!("the section `{other}`"))),
            };
        }
        match key.as_str() {
            "domain" => self.wanted_domain = Some(tokens.name()?),
            "non-fluents" => _ = tokens.name()?,
            "max-nondef-actions" if tokens.skip("pos-inf") => self.concurrent = None,
            "max-nondef-actions" => self.concurrent = Some(tokens.literal()?),
            "horizon" => self.horizon = Some(tokens.literal()?),
            "discount" => self.discount = Some(tokens.literal()?),
            other => return Err(place.unsupported(format_args!("the setting `{other}`"))),
        }
        Ok(())
    }
}
