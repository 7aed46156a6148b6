//! Gives every variable its objects, which turns a document into formulas over bits.

use std::collections::HashMap;

use super::{
    expression::{Term, Type},
    instance::Block,
    operators::{Operator, combine},
    sections::{Document, Fluent, Kind},
    tokens::Place,
};
use crate::{
    Error, Result,
    factored::{Expr, Factored, FactoredBuilder},
    model::Notices,
    text,
};

/// The most fluents of one name, and of one kind of bit.
const MAX_VALUES: usize = 1 << 22;
const MAX_BITS: usize = 8192;
/// The most terms that are visited.
const MAX_WORK: usize = 5_000_000;

/// A variable with its type, and the number of its object.
type Binding<'a> = (&'a str, &'a str, usize);

struct Grounder<'a> {
    fluents: &'a [Fluent],
    instance: &'a Block,
    /// The number of each type's objects by name.
    objects: HashMap<(&'a str, &'a str), usize>,
    /// For each fluent, the number of its first bit among those of its kind.
    offsets: Vec<usize>,
    /// What the instance says of a fluent's bit.
    facts: HashMap<(usize, usize), f64>,
    bindings: Vec<Binding<'a>>,
    /// The conditions under which the current term counts, each with the value that it then has.
    conditions: Vec<(Expr, bool)>,
    model: FactoredBuilder,
    work: usize,
    notices: Notices,
}

pub(super) fn model(mut document: Document) -> Result<Factored> {
    let incomplete = || {
        Error::input(
            "a task needs an `instance`, and a `domain` with a reward; name the instance's file",
        )
    };
    let instance = &document.take_instance()?.ok_or_else(incomplete)?;
    let reward = document.reward.as_ref().ok_or_else(incomplete)?;
    let mut grounder = Grounder::new(&document.fluents, instance, document.notices)?;
    let (next, observed) = (grounder.rules(Kind::State)?, grounder.rules(Kind::Observed)?);
    let reward = grounder.term(reward, false)?;
    let states = next.len();
    for (constraint, place) in &document.constraints {
        let holds = grounder.term(constraint, false)?;
        if grounder.model.circuit.formula(&[holds]).inputs().any(|input| input < states) {
            return Err(place.unsupported("a constraint on the state"));
        }
        grounder.model.constraints.push(holds);
    }
    let count = |name, value: f64| {
        let count = text::whole(value).and_then(|count| u32::try_from(count).ok());
        count.ok_or_else(|| {
            Error::input(format!("the instance needs a whole number from 0 up as its `{name}`"))
        })
    };
    let mut model = grounder.model;
    model.concurrent =
        count("max-nondef-actions", instance.concurrent.unwrap_or(u32::MAX.into()))? as usize;
    model.discount = instance.discount.unwrap_or(1.0);
    let horizon = count("horizon", instance.horizon.unwrap_or(f64::NAN))?;
    let mut model = model.finish(&next, &observed, reward, horizon)?;
    model.notices = grounder.notices;
    Ok(model)
}

impl<'a> Grounder<'a> {
    fn new(fluents: &'a [Fluent], instance: &'a Block, notices: Notices) -> Result<Self> {
        let named = |(kind, names): (&'a String, &'a Vec<String>)| {
            names.iter().map(move |name| (&kind[..], &name[..])).zip(0..)
        };
        let objects = instance.objects.iter().flat_map(named).collect();
        let (facts, model) = (HashMap::new(), FactoredBuilder::new(Vec::new(), 0));
        let mut grounder = Self {
            fluents,
            instance,
            objects,
            offsets: Vec::new(),
            facts,
            bindings: Vec::new(),
            conditions: Vec::new(),
            model,
            work: 0,
            notices,
        };
        let (mut totals, mut start) = ([0; 4], Vec::new());
        for fluent in fluents {
            let counts = fluent
                .types
                .iter()
                .map(|kind| grounder.count(kind, &fluent.place))
                .collect::<Result<Vec<_>>>()?;
            let (size, total) = (
                counts.into_iter().fold(1, usize::saturating_mul),
                &mut totals[fluent.kind as usize],
            );
            let most = if fluent.kind == Kind::Fixed { MAX_VALUES } else { MAX_BITS - *total };
            if size > most || fluent.types.len() > 16 {
                return Err(fluent.place.error(format_args!(
                    "`{}` has {size} values, where {most} are left",
                    fluent.name
                )));
            }
            grounder.offsets.push(*total);
            *total += size;
            start.resize(totals[Kind::State as usize], fluent.default);
        }
        for fact in &instance.facts {
            let is_meant = |of: &Fluent| {
                of.name == fact.fluent && matches!(of.kind, Kind::Fixed | Kind::State)
            };
            let unknown = || {
                fact.place.error(format_args!(
                    "`{}` is no state fluent or non-fluent of the domain",
                    fact.fluent
                ))
            };
            let fluent = fluents.iter().position(is_meant).ok_or_else(unknown)?;
            let bit = grounder.bit(fluent, &fact.objects, &fact.place)?;
            if grounder.facts.insert((fluent, bit), fact.value).is_some_and(|old| old != fact.value)
            {
                let notice = format_args!("this value of `{}` replaces another", fact.fluent);
                grounder.notices.add(fact.place.says(notice));
            }
            if fluents[fluent].is_boolean && fact.value != 0.0 && fact.value != 1.0 {
                grounder.notices.add(fact.place.number_as_truth());
            }
            if fluents[fluent].kind == Kind::State {
                start[bit] = fact.value;
            }
        }
        grounder.model = FactoredBuilder::new(start, totals[Kind::Action as usize]);
        Ok(grounder)
    }

    fn count(&self, kind: &str, place: &Place) -> Result<usize> {
        let count = self.instance.objects.get(kind).map(Vec::len);
        count.ok_or_else(|| {
            place.error(format_args!("the instance has no objects of the type `{kind}`"))
        })
    }

    /// The number of a fluent of these variables or objects, among those of its kind.
    fn bit(&self, number: usize, arguments: &[String], place: &Place) -> Result<usize> {
        let fluent = &self.fluents[number];
        if arguments.len() != fluent.types.len() {
            return Err(place.error(format_args!(
                "`{}` takes {} arguments",
                fluent.name,
                fluent.types.len()
            )));
        }
        let mut index = 0;
        for (argument, kind) in arguments.iter().zip(&fluent.types) {
            index = index * self.count(kind, place)? + self.object(argument, kind, place)?;
        }
        Ok(self.offsets[number] + index)
    }

    /// The number of the object that a variable or a name stands for, among those of its type.
    fn object(&self, name: &str, kind: &str, place: &Place) -> Result<usize> {
        let bound = self.binding(name).filter(|of| of.1 == kind).map(|of| of.2);
        bound.or_else(|| self.objects.get(&(kind, name)).copied()).ok_or_else(|| {
            place.error(format_args!("`{name}` is no variable or object of the type `{kind}`"))
        })
    }

    fn binding(&self, variable: &str) -> Option<&Binding<'a>> {
        self.bindings.iter().rfind(|of| of.0 == variable)
    }

    fn are_identical(&self, [left, right]: &[String; 2], place: &Place) -> Result<bool> {
        let Some(&(_, kind, _)) = self.binding(left).or_else(|| self.binding(right)) else {
            let cause = format_args!("neither `{left}` nor `{right}` is a variable here");
            return Err(place.error(cause));
        };
        Ok(self.object(left, kind, place)? == self.object(right, kind, place)?)
    }

    /// Calls `visit` with each choice of objects for `variables`, the last of them changing fastest.
    fn for_each(
        &mut self,
        variables: &[(&'a str, &'a str)],
        place: &Place,
        visit: &mut dyn FnMut(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let Some((&(variable, kind), rest)) = variables.split_first() else { return visit(self) };
        for object in 0..self.count(kind, place)? {
            self.spend()?;
            self.bindings.push((variable, kind, object));
            self.for_each(rest, place, visit)?;
            self.bindings.pop();
        }
        Ok(())
    }

    fn spend(&mut self) -> Result<()> {
        self.work += 1;
        if self.work <= MAX_WORK {
            Ok(())
        } else {
            Err(Error::input(format!("the instance expands to more than {MAX_WORK} terms")))
        }
    }

    fn rules(&mut self, kind: Kind) -> Result<Vec<Expr>> {
        let mut chances = Vec::new();
        for fluent in self.fluents.iter().filter(|fluent| fluent.kind == kind) {
            let undefined =
                || fluent.place.error(format_args!("`{}` has no entry under `cpfs`", fluent.name));
            let (variables, chance) = fluent.rule.as_ref().ok_or_else(undefined)?;
            let variables: Vec<_> = variables
                .iter()
                .map(String::as_str)
                .zip(fluent.types.iter().map(String::as_str))
                .collect();
            self.for_each(&variables, &fluent.place, &mut |grounder| {
                chances.push(grounder.term(chance, kind == Kind::Observed)?);
                Ok(())
            })?;
        }
        Ok(chances)
    }

    fn term(&mut self, term: &'a Term, sees_next: bool) -> Result<Expr> {
        self.spend()?;
        match term {
            Term::Number(value) => Ok(self.model.circuit.constant(*value)),
            Term::Fluent(number, is_primed, arguments, place) => {
                let (fluent, bit) = (&self.fluents[*number], self.bit(*number, arguments, place)?);
                match (fluent.kind, is_primed) {
                    (Kind::Fixed, false) => Ok(self
                        .model
                        .circuit
                        .constant(*self.facts.get(&(*number, bit)).unwrap_or(&fluent.default))),
                    (Kind::State, false) => Ok(self.model.state(bit)),
                    (Kind::Action, false) => Ok(self.model.action(bit)),
                    (Kind::State, true) if sees_next => Ok(self.model.next(bit)),
                    _ => Err(place.unsupported(format_args!(
                        "reading `{}{}` here",
                        fluent.name,
                        if *is_primed { "'" } else { "" }
                    ))),
                }
            }
            Term::Infix(operator, operands) => {
                let left = self.term(&operands[0], sees_next)?;
                if *operator == Operator::And && self.model.circuit.known(left) == Some(0.0) {
                    return Ok(left);
                }
                let mut right = self.term(&operands[1], sees_next)?;
                if *operator == Operator::Div {
                    right = self.guarded(right, |low, high| low > 0.0 || high < 0.0);
                }
                Ok(combine(&mut self.model.circuit, *operator, left, right))
            }
            Term::If(parts, kind) => {
                let condition = self.term(&parts[0], sees_next)?;
                match self.model.circuit.known(condition) {
                    Some(1.0) => self.term(&parts[1], sees_next),
                    Some(0.0) => self.term(&parts[2], sees_next),
                    _ => {
                        let outer = self.conditions.len();
                        let mut branch = |part, holds| {
                            self.conditions
                                .extend((*kind == Type::Truth).then_some((condition, holds)));
                            let value = self.term(part, sees_next);
                            self.conditions.truncate(outer);
                            value
                        };
                        let (then, otherwise) =
                            (branch(&parts[1], true)?, branch(&parts[2], false)?);
                        Ok(self.model.circuit.choose(condition, then, otherwise))
                    }
                }
            }
            Term::Over(operator, variables, body, place) => {
                let mut result = self
                    .model
                    .circuit
                    .constant(matches!(operator, Operator::And | Operator::Mul).into());
                let variables: Vec<_> =
                    variables.iter().map(|(name, kind)| (&name[..], &kind[..])).collect();
                self.for_each(&variables, place, &mut |grounder| {
                    let next = grounder.term(body, sees_next)?;
                    result = combine(&mut grounder.model.circuit, *operator, result, next);
                    Ok(())
                })?;
                Ok(result)
            }
            Term::Identical(names, place) => {
                let same = self.are_identical(names, place)?;
                Ok(self.model.circuit.constant(same.into()))
            }
            Term::Call(function, arguments, place) => {
                let arguments = arguments.iter().map(|argument| self.term(argument, sees_next));
                let mut arguments = arguments.collect::<Result<Vec<_>>>()?;
                if function.name == "exp" {
                    arguments[0] = self.guarded(arguments[0], |_, high| high.exp().is_finite());
                }
                function.apply(&mut self.model.circuit, &arguments).ok_or_else(|| {
                    place.unsupported(format_args!("`{}` of a state or an action", function.name))
                })
            }
            Term::Chance(chance, place) => {
                let chance = self.term(chance, sees_next)?;
                let Some(value) = self.model.circuit.known(chance) else { return Ok(chance) };
                // Sampling would clamp it too, but logic on it would not.
                let clamped = if value > 0.0 { value.min(1.0) } else { 0.0 };
                if value.is_nan() || (value - clamped).abs() > 1e-9 {
                    let notice =
                        format_args!("a `Bernoulli` of {value} is read as one of {clamped}");
                    self.notices.add(place.says(notice));
                }
                Ok(self.model.circuit.constant(clamped))
            }
        }
    }

    /// `operand`, or 1 where the current branch is not taken, unless its range `is_safe`. A circuit
    /// computes both branches of an `if`, and an infinity in either would make the result NaN.
    fn guarded(&mut self, operand: Expr, is_safe: fn(f64, f64) -> bool) -> Expr {
        let circuit = &mut self.model.circuit;
        if self.conditions.is_empty() {
            return operand;
        }
        let formula = circuit.formula(&[operand]);
        self.work += formula.nodes().len() + self.conditions.len();
        let (low, high) = formula.ranges()[0];
        if is_safe(low, high) {
            return operand;
        }
        let one = circuit.constant(1.0);
        let taken = self.conditions.iter().fold(one, |taken, &(condition, holds)| {
            let met = if holds { condition } else { circuit.not(condition) };
            circuit.mul(taken, met)
        });
        circuit.choose(taken, operand, one)
    }
}
