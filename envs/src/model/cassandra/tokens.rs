//! The words of a `.pomdp` file, and the statements that they form.

use crate::{Error, Result, model::Notices};

/// A word or a colon, with the line that it stands on.
#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub text: &'a str,
    pub line: usize,
}

impl Token<'_> {
    /// A notice about this word's line.
    pub fn says(self, message: impl std::fmt::Display) -> String {
        format!("line {}: {message}", self.line)
    }

    pub fn error(self, message: impl std::fmt::Display) -> Error {
        Error::input(self.says(message))
    }

    /// The word, cut short enough for a message.
    pub fn quoted(self) -> String {
        let cut = self.text.char_indices().nth(40);
        cut.map_or_else(|| format!("`{}`", self.text), |(at, _)| format!("`{}…`", &self.text[..at]))
    }

    pub fn number(self) -> Result<f64> {
        crate::text::number(self.text).ok_or_else(|| {
            let hint = if self.text.contains(',') {
                "; write decimals with a point and separate numbers with spaces"
            } else {
                ""
            };
            self.error(format!("expected a number, found {}{hint}", self.quoted()))
        })
    }

    pub fn probability(self) -> Result<f64> {
        let number = self.number()?;
        if number < 0.0 {
            return Err(self.error(format!("a probability cannot be {number}")));
        }
        Ok(number)
    }
}

/// Almost any word can be a name, so a slip in a list of names gives another valid model.
pub fn doubts_about_names(words: &[Token]) -> Notices {
    let mut notices = Notices::default();
    let is_comment =
        |word: &&Token| ["//", "/*", "%", ";", "--"].iter().any(|mark| word.text.starts_with(mark));
    if let Some(word) = words.iter().find(is_comment) {
        let quoted = word.quoted();
        notices.add(word.says(format!("{quoted} is read as a name; a comment starts with `#`")));
    }
    let is_elsewhere =
        |(at, word): &(usize, &Token)| word.text.parse().is_ok_and(|own: usize| own != *at);
    match words {
        [word] if word.text.contains([',', ';']) => {
            let quoted = word.quoted();
            notices.add(word.says(format!("{quoted} is read as one name; spaces separate names")));
        }
        [_, _, ..] if let Some((at, word)) = words.iter().enumerate().find(is_elsewhere) => {
            let quoted = word.quoted();
            notices.add(word.says(format!("{quoted} is read as a name, that of number {at}")));
        }
        _ => {}
    }
    notices
}

/// A cursor over a file's tokens. Line breaks are only white space in this format.
#[derive(Clone)]
pub struct Tokens<'a> {
    rest: &'a str,
    line: usize,
}

impl<'a> Iterator for Tokens<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        loop {
            let first = self.rest.chars().next()?;
            let length = match first {
                '#' => self.rest.find('\n'),
                ':' => Some(1),
                _ if first.is_whitespace() => Some(first.len_utf8()),
                _ => self.rest.find(|next: char| next.is_whitespace() || matches!(next, ':' | '#')),
            };
            let (text, rest) = self.rest.split_at(length.unwrap_or(self.rest.len()));
            self.rest = rest;
            self.line += usize::from(first == '\n');
            if first != '#' && !first.is_whitespace() {
                let unquoted = text.strip_prefix('"').and_then(|text| text.strip_suffix('"'));
                return Some(Token { text: unquoted.unwrap_or(text), line: self.line });
            }
        }
    }
}

impl<'a> Tokens<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { rest: text, line: 1 }
    }

    /// Consumes the next token if it is `text`.
    pub fn eat(&mut self, text: &str) -> bool {
        let mut ahead = self.clone();
        let found = ahead.next().is_some_and(|token| token.text == text);
        if found {
            *self = ahead;
        }
        found
    }

    /// Whether the next word has a colon after it.
    pub fn at_field(&self) -> bool {
        self.clone().nth(1).is_some_and(|token| token.text == ":")
    }

    /// The words up to the next statement.
    pub fn values(&mut self) -> Vec<Token<'a>> {
        let mut values = Vec::new();
        loop {
            let mut ahead = self.clone();
            let Some(word) = ahead.next() else { return values };
            let opens_statement = match ahead.clone().next().map(|token| token.text) {
                Some(":") => true,
                Some("include" | "exclude") => word.text == "start",
                _ => false,
            };
            if opens_statement {
                return values;
            }
            values.push(word);
            *self = ahead;
        }
    }
}
