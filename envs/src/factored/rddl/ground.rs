//! Gives every variable its objects, which turns a document into formulas over bits.

use std::collections::HashMap;

use super::{
    expression::{Operator, Term},
    sections::{Document, Kind},
    tokens::Place,
};
use crate::{
    Error, Result,
    factored::{Circuit, Expr, Factored, FactoredBuilder, Node},
    text,
};

/// The most fluents of one name, and of one kind of bit.
const MAX_VALUES: usize = 1 << 22;
const MAX_BITS: usize = 4096;
/// The most terms that are visited.
const MAX_WORK: usize = 5_000_000;

/// A variable with its type, and the number of its object.
type Binding<'a> = (&'a str, &'a str, usize);

struct Grounder<'a> {
    document: &'a Document,
    /// The number of each type's objects by name.
    objects: HashMap<(&'a str, &'a str), usize>,
    /// For each fluent, the number of its first bit among those of its kind.
    offsets: Vec<usize>,
    /// What the instance says of a fluent's bit.
    facts: HashMap<(usize, usize), f64>,
    bindings: Vec<Binding<'a>>,
    model: FactoredBuilder,
    work: usize,
}

pub(super) fn model(document: &Document) -> Result<Factored> {
    let (Some(reward), true) = (&document.reward, document.has_instance) else {
        return Err(Error::input(
            "a task needs an `instance`, and a `domain` with a reward; name the instance's file",
        ));
    };
    let mut grounder = Grounder::new(document)?;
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
        count("max-nondef-actions", document.concurrent.unwrap_or(u32::MAX.into()))? as usize;
    model.discount = document.discount.unwrap_or(1.0);
    model.finish(&next, &observed, reward, count("horizon", document.horizon.unwrap_or(f64::NAN))?)
}

impl<'a> Grounder<'a> {
    fn new(document: &'a Document) -> Result<Self> {
        let named = |(kind, names): (&'a String, &'a Vec<String>)| {
            names.iter().map(move |name| (&kind[..], &name[..])).zip(0..)
        };
        let objects = document.objects.iter().flat_map(named).collect();
        let (facts, model) = (HashMap::new(), FactoredBuilder::new(Vec::new(), 0));
        let mut grounder = Self {
            document,
            objects,
            offsets: Vec::new(),
            facts,
            bindings: Vec::new(),
            model,
            work: 0,
        };
        let (mut totals, mut start) = ([0; 4], Vec::new());
        for fluent in &document.fluents {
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
        for fact in &document.facts {
            let is_meant = |of: &super::sections::Fluent| {
                of.name == fact.fluent && matches!(of.kind, Kind::Fixed | Kind::State)
            };
            let unknown = || {
                fact.place.error(format_args!(
                    "`{}` is no state fluent or non-fluent of the domain",
                    fact.fluent
                ))
            };
            let fluent = document.fluents.iter().position(is_meant).ok_or_else(unknown)?;
            let bit = grounder.bit(fluent, &fact.objects, &fact.place)?;
            match document.fluents[fluent].kind {
                Kind::State => start[bit] = fact.value,
                _ => _ = grounder.facts.insert((fluent, bit), fact.value),
            }
        }
        grounder.model = FactoredBuilder::new(start, totals[Kind::Action as usize]);
        Ok(grounder)
    }

    fn count(&self, kind: &str, place: &Place) -> Result<usize> {
        let count = self.document.objects.get(kind).map(Vec::len);
        count.ok_or_else(|| {
            place.error(format_args!("the instance has no objects of the type `{kind}`"))
        })
    }

    /// The number of a fluent of these variables or objects, among those of its kind.
    fn bit(&self, number: usize, arguments: &[String], place: &Place) -> Result<usize> {
        let fluent = &self.document.fluents[number];
        if arguments.len() != fluent.types.len() {
            return Err(place.error(format_args!(
                "`{}` takes {} arguments",
                fluent.name,
                fluent.types.len()
            )));
        }
        let mut index = 0;
        for (argument, kind) in arguments.iter().zip(&fluent.types) {
            let bound = self
                .bindings
                .iter()
                .rfind(|of| of.0 == argument)
                .filter(|of| of.1 == kind)
                .map(|of| of.2);
            let object = bound.or_else(|| self.objects.get(&(&kind[..], &argument[..])).copied());
            let unfit = || {
                place.error(format_args!(
                    "`{argument}` is no variable or object of the type `{kind}`"
                ))
            };
            index = index * self.count(kind, place)? + object.ok_or_else(unfit)?;
        }
        Ok(self.offsets[number] + index)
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
        for fluent in self.document.fluents.iter().filter(|fluent| fluent.kind == kind) {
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
                let (fluent, bit) =
                    (&self.document.fluents[*number], self.bit(*number, arguments, place)?);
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
                let right = self.term(&operands[1], sees_next)?;
                Ok(combine(&mut self.model.circuit, *operator, left, right))
            }
            Term::If(parts) => {
                let condition = self.term(&parts[0], sees_next)?;
                match self.model.circuit.known(condition) {
                    Some(1.0) => self.term(&parts[1], sees_next),
                    Some(0.0) => self.term(&parts[2], sees_next),
                    _ => {
                        let (then, otherwise) =
                            (self.term(&parts[1], sees_next)?, self.term(&parts[2], sees_next)?);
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
        }
    }
}

fn combine(circuit: &mut Circuit, operator: Operator, a: Expr, b: Expr) -> Expr {
    let opposite = |circuit: &mut Circuit, operator| {
        let result = combine(circuit, operator, a, b);
        circuit.not(result)
    };
    match operator {
        Operator::Same => {
            let not_b = circuit.not(b);
            circuit.choose(a, b, not_b)
        }
        Operator::Implies => {
            let not_a = circuit.not(a);
            circuit.or(not_a, b)
        }
        Operator::Or => circuit.or(a, b),
        Operator::And | Operator::Mul => circuit.mul(a, b),
        Operator::Unequal => {
            let (below, above) = (circuit.push(Node::Less(a, b)), circuit.push(Node::Less(b, a)));
            circuit.add(below, above)
        }
        Operator::Equal => opposite(circuit, Operator::Unequal),
        Operator::Less => circuit.push(Node::Less(a, b)),
        Operator::Greater => circuit.push(Node::Less(b, a)),
        Operator::AtMost => opposite(circuit, Operator::Greater),
        Operator::AtLeast => opposite(circuit, Operator::Less),
        Operator::Add => circuit.add(a, b),
        Operator::Sub => circuit.sub(a, b),
        Operator::Div => circuit.push(Node::Div(a, b)),
    }
}
