//! RDDL's expressions, before their variables are given objects.

use super::{
    operators::{COMPARISON, Function, Operator, PREFIX, infix},
    sections::Fluent,
    tokens::{Place, Tokens},
};
use crate::{Result, did_you_mean, model::Notices};

const MAX_DEPTH: usize = 200;

#[derive(Debug)]
pub(super) enum Term {
    Number(f64),
    /// A fluent by its number, whether it is primed, and its variables or objects.
    Fluent(usize, bool, Vec<String>, Place),
    /// Whether two variables or objects are the same object.
    Identical([String; 2], Place),
    Infix(Operator, Box<[Term; 2]>),
    /// A condition, two branches, and the condition's type.
    If(Box<[Term; 3]>, Type),
    /// The operator over all objects for some variables, each with its type.
    Over(Operator, Vec<(String, String)>, Box<Term>, Place),
    Call(&'static Function, Vec<Term>, Place),
    /// The argument of a `Bernoulli`.
    Chance(Box<Term>, Place),
}

/// What a term stands for. A combination of terms has the later of their types.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Type {
    /// 0 or 1.
    Truth,
    Number,
    /// A truth value that holds a `Bernoulli`, and stands for it by its probability.
    Random,
}

type Parsed = (Term, Type);

fn joined(operator: Operator, left: Term, right: Term) -> Term {
    Term::Infix(operator, Box::new([left, right]))
}

fn negated(term: Term) -> Term {
    joined(Operator::Sub, Term::Number(1.0), term)
}

pub(super) struct Parser<'a, 'b> {
    pub tokens: &'b mut Tokens<'a>,
    pub fluents: &'b [Fluent],
    pub notices: &'b mut Notices,
}

impl Parser<'_, '_> {
    /// The chance that a Boolean expression is true.
    pub fn chance(&mut self) -> Result<Term> {
        let (place, parsed) = (self.tokens.place(), self.expression(0, 0)?);
        Ok(self.as_truth(parsed, &place).0)
    }

    /// An expression that is not random.
    pub fn certain(&mut self) -> Result<Term> {
        let place = self.tokens.place();
        Self::as_number(self.expression(0, 0)?, &place)
    }

    fn as_number((term, kind): Parsed, place: &Place) -> Result<Term> {
        match kind {
            Type::Random => Err(place.unsupported("`Bernoulli` as a number or in a reward")),
            _ => Ok(term),
        }
    }

    fn as_truth(&mut self, parsed: Parsed, place: &Place) -> Parsed {
        if parsed.1 == Type::Number {
            self.notices.add(place.number_as_truth());
        }
        parsed
    }

    /// Reads operators that bind at least as tightly as `least`.
    fn expression(&mut self, least: u8, mut depth: usize) -> Result<Parsed> {
        let mut left = match least <= COMPARISON && self.at_object() {
            true => self.comparison_of_objects()?,
            false => self.operand(depth + 1)?,
        };
        while let Some((operator, tightness)) = infix(self.tokens.peek()).filter(|of| of.1 >= least)
        {
            let place = self.tokens.place();
            self.tokens.take();
            depth += 1;
            let right = self.expression(tightness + 1, depth)?;
            left = if tightness < COMPARISON {
                let (left, right) = (self.as_truth(left, &place), self.as_truth(right, &place));
                (joined(operator, left.0, right.0), left.1.max(right.1))
            } else {
                let (left, right) =
                    (Self::as_number(left, &place)?, Self::as_number(right, &place)?);
                let kind = if tightness == COMPARISON { Type::Truth } else { Type::Number };
                (joined(operator, left, right), kind)
            };
        }
        Ok(left)
    }

    /// Whether a variable or an object comes next. A bare name is one if it is compared with one.
    fn at_object(&self) -> bool {
        let is_marked = |token: &str| token.starts_with(['?', '@', '$']);
        let mut ahead = self.tokens.clone();
        let first = ahead.take();
        is_marked(first)
            || first.starts_with(char::is_alphabetic)
                && matches!(ahead.take(), "==" | "~=")
                && is_marked(ahead.peek())
    }

    fn comparison_of_objects(&mut self) -> Result<Parsed> {
        let (place, left) = (self.tokens.place(), self.tokens.object()?);
        let is_unequal = self.tokens.skip("~=");
        if !is_unequal && !self.tokens.skip("==") {
            return Err(self.tokens.expected(format_args!("`==` or `~=` after `{left:.40}`")));
        }
        let same = Term::Identical([left, self.tokens.object()?], place.clone());
        if infix(self.tokens.peek()).is_some_and(|next| next.1 > COMPARISON) {
            return Err(object_as_number(&place));
        }
        Ok((if is_unequal { negated(same) } else { same }, Type::Truth))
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
            let value = self.tokens.literal()?;
            let kind = if value == 0.0 || value == 1.0 { Type::Truth } else { Type::Number };
            return Ok((Term::Number(value), kind));
        }
        if token.starts_with(['?', '@', '$']) {
            return Err(object_as_number(&place));
        }
        if !matches!(token, "(" | "[" | "~" | "!" | "-" | "+")
            && !token.starts_with(char::is_alphabetic)
        {
            return Err(self.tokens.expected("an expression"));
        }
        match self.tokens.take() {
            "(" | "[" => {
                let inner = self.expression(0, depth)?;
                self.tokens.expect(if token == "(" { ")" } else { "]" }).map(|()| inner)
            }
            "~" | "!" => {
                let operand = self.expression(PREFIX, depth)?;
                let (term, kind) = self.as_truth(operand, &place);
                Ok((negated(term), kind))
            }
            "-" | "+" => {
                let term = Self::as_number(self.expression(PREFIX, depth)?, &place)?;
                let operator = if token == "-" { Operator::Sub } else { Operator::Add };
                Ok((joined(operator, Term::Number(0.0), term), Type::Number))
            }
            "KronDelta" | "DiracDelta" => self.operand(depth + 1),
            "Bernoulli" => {
                let chance = Self::as_number(self.operand(depth + 1)?, &place)?;
                Ok((Term::Chance(Box::new(chance), place), Type::Random))
            }
            "if" => self.conditional(&place, depth),
            "exists_" => self.over(Operator::Or, depth),
            "forall_" => self.over(Operator::And, depth),
            "sum_" => self.over(Operator::Add, depth),
            "prod_" => self.over(Operator::Mul, depth),
            name if let Some(function) = Function::named(name)
                && self.tokens.skip("[") =>
            {
                self.call(function, place, depth)
            }
            name => self.fluent(name, place),
        }
    }

    /// The `else` branch reaches as far to the right as it can.
    fn conditional(&mut self, place: &Place, depth: usize) -> Result<Parsed> {
        let mut part = |before| self.tokens.expect(before).and_then(|()| self.expression(0, depth));
        let parts = [part("(")?, part(") then")?, part("else")?];
        let types = parts.each_ref().map(|part| part.1);
        let kind = types.into_iter().fold(Type::Truth, Type::max);
        if types[0] == Type::Number || kind == Type::Random && types.contains(&Type::Number) {
            self.notices.add(place.number_as_truth());
        }
        Ok((Term::If(Box::new(parts.map(|part| part.0)), types[0]), kind))
    }

    /// A quantifier reaches as far to the right as it can.
    fn over(&mut self, operator: Operator, depth: usize) -> Result<Parsed> {
        let place = self.tokens.place();
        self.tokens.expect("{")?;
        let variables = self.tokens.list("}", |tokens| {
            let variable = tokens.name()?;
            tokens.expect(":").and_then(|()| Ok((variable, tokens.name()?)))
        })?;
        let body = self.expression(0, depth + variables.len())?;
        let (body, kind) = match operator {
            Operator::Add | Operator::Mul => (Self::as_number(body, &place)?, Type::Number),
            _ => self.as_truth(body, &place),
        };
        Ok((Term::Over(operator, variables, Box::new(body), place), kind))
    }

    fn call(&mut self, function: &'static Function, place: Place, depth: usize) -> Result<Parsed> {
        let mut arguments = Vec::new();
        for left in (0..function.arity).rev() {
            arguments.push(Self::as_number(self.expression(0, depth)?, &place)?);
            self.tokens.expect(if left == 0 { "]" } else { "," })?;
        }
        Ok((Term::Call(function, arguments, place), Type::Number))
    }

    fn fluent(&mut self, written: &str, place: Place) -> Result<Parsed> {
        let name = written.trim_end_matches('\'');
        let Some(number) = self.fluents.iter().position(|fluent| fluent.name == name) else {
            if matches!(self.tokens.peek(), "[" | "{") {
                return Err(place.unsupported(format_args!("the function `{name:.40}`")));
            }
            let hint = did_you_mean(
                &format!("{name:.40}"),
                self.fluents.iter().map(|fluent| &fluent.name),
            );
            return Err(place.error(format_args!(
                "`{name:.40}` is neither a declared fluent nor in the Boolean subset of RDDL that halflight reads{hint}"
            )));
        };
        let kind = if self.fluents[number].is_boolean { Type::Truth } else { Type::Number };
        Ok((Term::Fluent(number, name != written, self.tokens.arguments()?, place), kind))
    }
}

fn object_as_number(place: &Place) -> crate::Error {
    place.error("an object is no number; compare it with `==` or `~=`, in brackets")
}
