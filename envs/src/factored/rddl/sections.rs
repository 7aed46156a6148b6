//! The blocks of a file, and the sections of its `domain`.

use std::collections::HashSet;

use super::{
    expression::{Parser, Term},
    instance::Block,
    tokens::{Place, Tokens},
};
use crate::{Result, model::Notices};

pub(super) const BLOCKS: [&str; 3] = ["domain", "non-fluents", "instance"];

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
    pub is_boolean: bool,
    pub default: f64,
    /// Its variables, and its chance of being true.
    pub rule: Option<(Vec<String>, Term)>,
    pub place: Place,
}

#[derive(Debug, Default)]
pub(super) struct Document {
    domain: Option<String>,
    pub fluents: Vec<Fluent>,
    pub reward: Option<Term>,
    pub constraints: Vec<(Term, Place)>,
    instance: Option<Block>,
    non_fluents: Vec<Block>,
    pub notices: Notices,
}

impl Document {
    /// Adds the blocks of `text`. Its errors and notices begin with `file`.
    pub fn read(&mut self, text: &str, file: &str) -> Result<()> {
        let tokens = &mut Tokens::new(text, file);
        while !tokens.peek().is_empty() {
            let (place, block) = (tokens.place(), tokens.peek());
            if !BLOCKS.contains(&block) {
                return Err(tokens.expected("`domain`, `non-fluents` or `instance`"));
            }
            tokens.take();
            let name = tokens.name()?;
            match block {
                "domain" if self.domain.is_none() => {
                    self.domain = Some(name);
                    tokens.block(|tokens| self.domain_part(tokens))?;
                }
                "instance" if self.instance.is_none() => {
                    self.instance = Some(Block::read(name, place, tokens, &mut self.notices)?);
                }
                "non-fluents" => {
                    self.non_fluents.push(Block::read(name, place, tokens, &mut self.notices)?);
                }
                _ => return Err(place.error(format_args!("a second `{block}`; a task has one"))),
            }
            tokens.skip(";");
        }
        Ok(())
    }

    /// The domain that the instance names, if it has not been read.
    pub fn missing_domain(&self) -> Option<&str> {
        let mut blocks = self.instance.iter().chain(&self.non_fluents);
        blocks.find_map(|block| block.domain.as_deref()).filter(|_| self.domain.is_none())
    }

    /// The instance with its non-fluents, once every file has been read.
    pub fn take_instance(&mut self) -> Result<Option<Block>> {
        let Some(instance) = self.instance.take() else { return Ok(None) };
        let blocks = std::mem::take(&mut self.non_fluents);
        let instance = instance.with_non_fluents(blocks, &mut self.notices)?;
        match self.domain.as_ref().zip(instance.domain.as_ref()) {
            Some((found, wanted)) if found != wanted => Err(instance
                .place
                .error(format_args!("the instance is of the domain `{wanted}`, not `{found}`"))),
            _ => Ok(Some(instance)),
        }
    }

    fn parser<'a, 'b>(&'b mut self, tokens: &'b mut Tokens<'a>) -> Parser<'a, 'b> {
        Parser { tokens, fluents: &self.fluents, notices: &mut self.notices }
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
                let reward = self.parser(tokens).certain()?;
                if self.reward.replace(reward).is_some() {
                    self.notices.add(place.says("this `reward` replaces an earlier one"));
                }
                Ok(())
            }
            "state-action-constraints" | "action-preconditions" => tokens.block(|tokens| {
                let (place, holds) = (tokens.place(), self.parser(tokens).certain()?);
                self.constraints.push((holds, place));
                Ok(())
            }),
            // They only assert what the rules already bring about.
            "state-invariants" => {
                self.notices.add(place.says("the `state-invariants` are not checked"));
                tokens.block(|tokens| self.parser(tokens).certain().map(drop))
            }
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
        let is_boolean = range == "bool";
        if is_boolean && default != 0.0 && default != 1.0 {
            self.notices.add(place.number_as_truth());
        }
        self.fluents.push(Fluent { name, kind, types, is_boolean, default, rule: None, place });
        tokens.expect("}")
    }

    fn rule(&mut self, tokens: &mut Tokens) -> Result<()> {
        let (place, written, variables) = (tokens.place(), tokens.name()?, tokens.arguments()?);
        tokens.expect("=")?;
        let mut names = HashSet::new();
        if variables.iter().any(|name| !name.starts_with('?') || !names.insert(name)) {
            let cause = format_args!("`{written}` needs a `?variable` of its own in each place");
            return Err(place.error(cause));
        }
        let chance = self.parser(tokens).chance()?;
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
}
