//! The words of an RDDL file.

use std::{fmt::Display, rc::Rc};

use crate::{Error, Result};

/// The longest first.
const MARKS: [&str; 8] = ["<=>", "=>", "<=", ">=", "==", "~=", "&&", "||"];

/// Where something was written.
#[derive(Clone, Debug, Default)]
pub(super) struct Place {
    /// The start of a message about the file.
    file: Rc<str>,
    line: usize,
}

impl Place {
    /// A notice about this place.
    pub fn says(&self, message: impl Display) -> String {
        format!("{}line {}: {message}", self.file, self.line)
    }

    pub fn number_as_truth(&self) -> String {
        self.says("a number stands where RDDL needs `true` or `false`, and is read as a chance")
    }

    pub fn error(&self, cause: impl Display) -> Error {
        Error::input(self.says(cause))
    }

    pub fn unsupported(&self, construct: impl Display) -> Error {
        self.error(format_args!(
            "{construct} is outside the Boolean subset of RDDL that halflight reads"
        ))
    }
}

#[derive(Clone)]
pub(super) struct Tokens<'a> {
    /// What follows the next token.
    rest: &'a str,
    /// Empty at the end.
    next: &'a str,
    place: Place,
}

impl<'a> Tokens<'a> {
    pub fn new(text: &'a str, file: &str) -> Self {
        let mut tokens = Self { rest: text, next: "", place: Place { file: file.into(), line: 1 } };
        tokens.take();
        tokens
    }

    pub fn peek(&self) -> &'a str {
        self.next
    }

    /// That of the next token.
    pub fn place(&self) -> Place {
        self.place.clone()
    }

    pub fn take(&mut self) -> &'a str {
        loop {
            let start = self.rest.trim_start();
            self.place.line += self.rest[..self.rest.len() - start.len()].matches('\n').count();
            self.rest = start;
            if !start.starts_with("//") {
                break;
            }
            self.rest = &start[start.find('\n').unwrap_or(start.len())..];
        }
        let (token, rest) = self.rest.split_at(length(self.rest));
        self.rest = rest;
        std::mem::replace(&mut self.next, token)
    }

    /// Takes the next token if it is `token`.
    pub fn skip(&mut self, token: &str) -> bool {
        self.next == token && !self.take().is_empty()
    }

    pub fn expected(&self, what: impl Display) -> Error {
        match self.next {
            "" => self.place.error(format_args!("expected {what}, but the file ends")),
            found => self.place.error(format_args!("expected {what}, not `{found:.40}`")),
        }
    }

    /// Takes `tokens`, which are separated by spaces.
    pub fn expect(&mut self, tokens: &str) -> Result<()> {
        let mut tokens = tokens.split(' ');
        tokens.try_for_each(|token| {
            if self.skip(token) { Ok(()) } else { Err(self.expected(format_args!("`{token}`"))) }
        })
    }

    pub fn name(&mut self) -> Result<String> {
        match self.next.chars().next() {
            Some('@') => Err(self
                .place
                .unsupported(format_args!("the enumerated value `{:.40}`", self.next))),
            Some(first) if first.is_alphabetic() || first == '?' => Ok(self.take().into()),
            _ => Err(self.expected("a name")),
        }
    }

    /// A variable, or an object without the `@` or `$` that some dialects put before it.
    pub fn object(&mut self) -> Result<String> {
        match self.next.strip_prefix(['@', '$']) {
            Some(name) if !name.is_empty() => Ok(self.take()[1..].into()),
            _ => self.name(),
        }
    }

    /// A number, or a truth value as 0 or 1.
    pub fn literal(&mut self) -> Result<f64> {
        let sign = if self.skip("-") { -1.0 } else { 1.0 };
        let value = match self.next {
            "true" => Some(1.0),
            "false" => Some(0.0),
            word => crate::text::number(word),
        };
        let value = value.ok_or_else(|| self.expected("a number, `true` or `false`"))?;
        self.take();
        Ok(sign * value)
    }

    /// What `item` reads, separated by commas, up to `close`.
    pub fn list<T>(
        &mut self,
        close: &str,
        mut item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut items = Vec::new();
        while !self.skip(close) {
            if !items.is_empty() {
                self.expect(",")?;
            }
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// Names in round brackets, if any follow.
    pub fn arguments(&mut self) -> Result<Vec<String>> {
        if self.skip("(") { self.list(")", Self::object) } else { Ok(Vec::new()) }
    }

    /// A block in braces, whose statements `statement` reads up to their semicolons.
    pub fn block(&mut self, mut statement: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        self.expect("{")?;
        while !self.skip("}") {
            statement(self)?;
            self.expect(";")?;
        }
        Ok(())
    }
}

/// The bytes of the token that `text` starts with.
fn length(text: &str) -> usize {
    let Some(first) = text.chars().next() else { return 0 };
    let after = |from: usize, within: &dyn Fn(char) -> bool| {
        from + text[from..].find(|c| !within(c)).unwrap_or(text.len() - from)
    };
    if first.is_alphabetic() || matches!(first, '?' | '@' | '$') {
        let word = text
            [..after(first.len_utf8(), &|c| c.is_alphanumeric() || matches!(c, '-' | '_'))]
            .trim_end_matches('-');
        word.len() + usize::from(text[word.len()..].starts_with('\''))
    } else if first.is_ascii_digit() || first == '.' {
        let digits = after(0, &|c| c.is_ascii_digit() || c == '.');
        match text.as_bytes()[digits..] {
            [b'e' | b'E', b'-' | b'+' | b'0'..=b'9', ..] => {
                after(digits + 2, &|c| c.is_ascii_digit())
            }
            _ => digits,
        }
    } else {
        MARKS
            .iter()
            .find(|mark| text.starts_with(**mark))
            .map_or(first.len_utf8(), |mark| mark.len())
    }
}
