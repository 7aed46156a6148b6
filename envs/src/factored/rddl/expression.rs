//! RDDL's expressions, before their variables are given objects.

use super::{
    sections::Fluent,
    tokens::{Place, Tokens},
};
use crate::{Result, did_you_mean};

const MAX_DEPTH: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Operator {
    Same,
    Implies,
    Or,
    And,
    Equal,
    Unequal,
    Less,
    AtMost,
    Greater,
    AtLeast,
    Add,
    Sub,
    Mul,
    Div,
}

/// How tightly `~` binds its operand, and a leading `-`.
const NOT: u8 = 5;
const MINUS: u8 = 8;

/// An infix operator, and how tightly it binds.
fn infix(token: &str) -> Option<(Operator, u8)> {
    Some(match token {
        "<=>" => (Operator::Same, 1),
        "=>" => (Operator::Implies, 2),
        "|" | "||" => (Operator::Or, 3),
        "^" | "&" | "&&" => (Operator::And, 4),
        "==" => (Operator::Equal, 5),
        "~=" => (Operator::Unequal, 5),
        "<" => (Operator::Less, 5),
        "<=" => (Operator::AtMost, 5),
        ">" => (Operator::Greater, 5),
        ">=" => (Operator::AtLeast, 5),
        "+" => (Operator::Add, 6),
        "-" => (Operator::Sub, 6),
        "*" => (Operator::Mul, 7),
        "/" => (Operator::Div, 7),
        _ => return None,
    })
}

#[derive(Debug)]
pub(super) enum Term {
    Number(f64),
    /// A fluent by its number, whether it is primed, and its variables or objects.
    Fluent(usize, bool, Vec<String>, Place),
    Infix(Operator, Box<[Term; 2]>),
    If(Box<[Term; 3]>),
    /// The operator over all objects for some variables, each with its type.
    Over(Operator, Vec<(String, String)>, Box<Term>, Place),
}

/// A term, and whether it holds a `Bernoulli`, which it stands for by its probability.
type Parsed = (Term, bool);

fn joined(operator: Operator, left: Term, right: Term) -> Term {
    Term::Infix(operator, Box::new([left, right]))
}

pub(super) struct Parser<'a, 'b> {
    pub tokens: &'b mut Tokens<'a>,
    pub fluents: &'b [Fluent],
}

impl Parser<'_, '_> {
    /// The chance that a Boolean expression is true.
    pub fn chance(&mut self) -> Result<Term> {
        Ok(self.expression(0, 0)?.0)
    }

    /// An expression that is not random.
    pub fn certain(&mut self) -> Result<Term> {
        let place = self.tokens.place();
        Self::as_number(self.expression(0, 0)?, &place)
    }

    fn as_number((term, is_random): Parsed, place: &Place) -> Result<Term> {
        if is_random {
            Err(place.unsupported("`Bernoulli` as a number or in a reward"))
        } else {
            Ok(term)
        }
    }

    /// Reads operators that bind at least as tightly as `least`.
    fn expression(&mut self, least: u8, mut depth: usize) -> Result<Parsed> {
        let mut left = self.operand(depth + 1)?;
        while let Some((operator, tightness)) = infix(self.tokens.peek()).filter(|of| of.1 >= least)
        {
            let place = self.tokens.place();
            self.tokens.take();
            depth += 1;
            let right = self.expression(tightness + 1, depth)?;
            left = match tightness {
                ..NOT => (joined(operator, left.0, right.0), left.1 || right.1),
                _ => (
                    joined(
                        operator,
                        Self::as_number(left, &place)?,
                        Self::as_number(right, &place)?,
                    ),
                    false,
                ),
            };
        }
        Ok(left)
    }

    fn operand(&mut self, depth: usize) -> Result<Parsed> {
        let (place, token) = (self.tokens.place(), self.tokens.peek());
        if depth > MAX_DEPTH {
            return Err(
                place.error(format_args!("an expression is more than {MAX_DEPTH} operations deep"))
            );
        }
        if matches!(token, "true" | "false")
            || token.starts_with(|first: char| first.is_ascii_digit() || first == '.')
        {
            return Ok((Term::Number(self.tokens.literal()?), false));
        }
        if !matches!(token, "(" | "[" | "~" | "!" | "-")
            && !token.starts_with(|first: char| first.is_alphabetic() || "?@$".contains(first))
        {
            return Err(self.tokens.expected("an expression"));
        }
        match self.tokens.take() {
            "(" | "[" => {
                let inner = self.expression(0, depth)?;
                self.tokens.expect(if token == "(" { ")" } else { "]" }).map(|()| inner)
            }
            "~" | "!" => self
                .expression(NOT, depth)
                .map(|(term, random)| (joined(Operator::Sub, Term::Number(1.0), term), random)),
            "-" => Ok((
                joined(
                    Operator::Sub,
                    Term::Number(0.0),
                    Self::as_number(self.expression(MINUS, depth)?, &place)?,
                ),
                false,
            )),
            "KronDelta" => self.operand(depth + 1),
            "Bernoulli" => Ok((Self::as_number(self.operand(depth + 1)?, &place)?, true)),
            "if" => {
                let mut part =
                    |before| self.tokens.expect(before).and_then(|()| self.expression(0, depth));
                let condition = part("(")?;
                let parts = [condition, part(") then")?, part("else")?];
                let is_random = parts.iter().any(|part| part.1);
                Ok((Term::If(Box::new(parts.map(|part| part.0))), is_random))
            }
            "exists_" => self.over(Operator::Or, depth),
            "forall_" => self.over(Operator::And, depth),
            "sum_" => self.over(Operator::Add, depth),
            "prod_" => self.over(Operator::Mul, depth),
            name => self.fluent(name, place).map(|term| (term, false)),
        }
    }

    /// A quantifier reaches as far to the right as it can.
    fn over(&mut self, operator: Operator, depth: usize) -> Result<Parsed> {
        let place = self.tokens.place();
        self.tokens.expect("{")?;
        let variables = self.tokens.list("}", |tokens| {
            let variable = tokens.name()?;
            tokens.expect(":").and_then(|()| Ok((variable, tokens.name()?)))
        })?;
        let (mut body, is_random) = self.expression(0, depth + variables.len())?;
        if matches!(operator, Operator::Add | Operator::Mul) {
            body = Self::as_number((body, is_random), &place)?;
        }
        Ok((Term::Over(operator, variables, Box::new(body), place), is_random))
    }

    fn fluent(&mut self, written: &str, place: Place) -> Result<Term> {
        let name = written.trim_end_matches('\'');
        let Some(number) = self.fluents.iter().position(|fluent| fluent.name == name) else {
            let hint = did_you_mean(
                &format!("{name:.40}"),
                self.fluents.iter().map(|fluent| &fluent.name),
            );
            return Err(place.error(format_args!(
                "`{name:.40}` is neither a declared fluent nor in the Boolean subset of RDDL that halflight reads{hint}"
            )));
        };
        Ok(Term::Fluent(number, name != written, self.tokens.arguments()?, place))
    }
}
