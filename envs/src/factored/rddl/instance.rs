//! The `instance` block, and the `non-fluents` block that it names.

use std::collections::{BTreeMap, HashSet};

use super::tokens::{Place, Tokens};
use crate::{Result, did_you_mean, model::Notices};

/// A value that an instance gives a fluent of some objects.
#[derive(Debug)]
pub(super) struct Fact {
    pub fluent: String,
    pub objects: Vec<String>,
    pub value: f64,
    pub place: Place,
}

/// A block of either kind.
#[derive(Debug, Default)]
pub(super) struct Block {
    name: String,
    pub place: Place,
    pub domain: Option<String>,
    /// The `non-fluents` block that it names.
    non_fluents: Option<String>,
    /// Whether it gives values to non-fluents itself.
    has_non_fluents: bool,
    /// By type.
    pub objects: BTreeMap<String, Vec<String>>,
    pub facts: Vec<Fact>,
    pub concurrent: Option<f64>,
    pub horizon: Option<f64>,
    pub discount: Option<f64>,
}

impl Block {
    /// Reads the braces after the block's `name`.
    pub fn read(
        name: String,
        place: Place,
        tokens: &mut Tokens,
        notices: &mut Notices,
    ) -> Result<Self> {
        let mut block = Self { name, place, ..Self::default() };
        tokens.block(|tokens| block.statement(tokens, notices))?;
        Ok(block)
    }

    fn statement(&mut self, tokens: &mut Tokens, notices: &mut Notices) -> Result<()> {
        let (place, key) = (tokens.place(), tokens.name()?);
        if !tokens.skip("=") {
            self.has_non_fluents |= key == "non-fluents";
            return match key.as_str() {
                "objects" => tokens.block(|tokens| {
                    let kind = tokens.name()?;
                    tokens.expect(": {")?;
                    self.objects.entry(kind).or_default().extend(tokens.list("}", Tokens::object)?);
                    Ok(())
                }),
                "non-fluents" | "init-state" => tokens.block(|tokens| {
                    let (place, holds) = (tokens.place(), !tokens.skip("~"));
                    let (fluent, objects) = (tokens.name()?, tokens.arguments()?);
                    let value =
                        if holds && tokens.skip("=") { tokens.literal()? } else { holds.into() };
                    self.facts.push(Fact { fluent, objects, value, place });
                    Ok(())
                }),
                other => Err(place.unsupported(format_args!("the section `{other}`"))),
            };
        }
        let is_second = match key.as_str() {
            "domain" => self.domain.replace(tokens.name()?).is_some(),
            "non-fluents" => self.non_fluents.replace(tokens.name()?).is_some(),
            "max-nondef-actions" => {
                let most =
                    if tokens.skip("pos-inf") { u32::MAX.into() } else { tokens.literal()? };
                self.concurrent.replace(most).is_some()
            }
            "horizon" => self.horizon.replace(tokens.literal()?).is_some(),
            "discount" => self.discount.replace(tokens.literal()?).is_some(),
            other => return Err(place.unsupported(format_args!("the setting `{other}`"))),
        };
        if is_second {
            notices.add(place.says(format_args!("this `{key}` replaces an earlier one")));
        }
        Ok(())
    }

    /// This instance together with the one of the non-fluents `blocks` that it names.
    pub fn with_non_fluents(
        mut self,
        mut blocks: Vec<Self>,
        notices: &mut Notices,
    ) -> Result<Self> {
        if let Some(index) = self.choose(&blocks, notices)? {
            let mut block = blocks.remove(index);
            if let Some((own, other)) =
                self.domain.as_ref().zip(block.domain.as_ref()).filter(|(own, other)| own != other)
            {
                return Err(block.place.error(format_args!(
                    "the non-fluents `{}` are of the domain `{other}`, not `{own}`",
                    block.name
                )));
            }
            for (kind, own) in self.objects {
                block.objects.entry(kind).or_default().extend(own);
            }
            block.facts.append(&mut self.facts);
            (self.objects, self.facts) = (block.objects, block.facts);
            self.domain = self.domain.or(block.domain);
            self.concurrent = self.concurrent.or(block.concurrent);
            self.horizon = self.horizon.or(block.horizon);
            self.discount = self.discount.or(block.discount);
        }
        for Self { place, name, .. } in blocks {
            notices.add(place.says(format_args!(
                "the non-fluents `{name}` are not read, since the instance does not name them"
            )));
        }
        for (kind, objects) in &self.objects {
            let mut names = HashSet::new();
            if let Some(name) = objects.iter().find(|name| !names.insert(*name)) {
                let cause =
                    format_args!("the object `{name}` of the type `{kind}` is listed twice");
                return Err(self.place.error(cause));
            }
        }
        Ok(self)
    }

    fn choose(&self, blocks: &[Self], notices: &mut Notices) -> Result<Option<usize>> {
        let names = || blocks.iter().map(|block| &block.name);
        let mut named =
            (0..).zip(blocks).filter(|of| Some(&of.1.name) == self.non_fluents.as_ref());
        match (named.next(), named.next()) {
            (Some((index, _)), None) => return Ok(Some(index)),
            (_, Some((_, Self { place, name, .. }))) => {
                return Err(place.error(format_args!("a second `non-fluents` is called `{name}`")));
            }
            _ => {}
        }
        let lack = match &self.non_fluents {
            Some(name) => format!("the instance's non-fluents `{name}` are missing"),
            None => "the instance names no non-fluents".into(),
        };
        match (blocks, &self.non_fluents) {
            ([], None) => Ok(None),
            // pyRDDLGym does not compare the names, so files like this are in use.
            ([Self { name, .. }], _) => {
                let guess = format_args!("{lack}, so the only ones, `{name}`, are taken");
                notices.add(self.place.says(guess));
                Ok(Some(0))
            }
            _ if self.has_non_fluents || blocks.is_empty() => {
                notices.add(
                    self.place.says(format_args!(
                        "{lack}, so it has only its own values and the defaults"
                    )),
                );
                Ok(None)
            }
            (_, Some(name)) => Err(self.place.error(format_args!(
                "{lack} from its file and its domain's{}",
                did_you_mean(&format!("{name:.40}"), names())
            ))),
            (_, None) => Err(self.place.error(format_args!(
                "{lack}, and there are {}; choose with `non-fluents = NAME;`",
                blocks.len()
            ))),
        }
    }
}
