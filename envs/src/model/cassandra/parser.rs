//! From the statements of a `.pomdp` file to rules.

use std::collections::HashMap;

use super::{
    rules::{ANY, RewardRules, RowRules, Whole},
    tokens::{Token, Tokens, doubts_about_names},
};
use crate::{
    Error, Result, did_you_mean,
    model::{Names, Notices, builder},
};

const KEYWORDS: [&str; 11] = [
    "discount",
    "values",
    "states",
    "actions",
    "observations",
    "start",
    "T",
    "O",
    "R",
    "OO",
    "agents",
];

/// The three sets that a file declares, as indices into [`Parser::sets`].
const STATE: usize = 0;
const ACTION: usize = 1;
const OBSERVATION: usize = 2;
const NOUNS: [&str; 3] = ["state", "action", "observation"];

/// All that a file says.
pub struct Description {
    /// States, actions and observations.
    pub names: [Names; 3],
    pub discount: f64,
    pub costs: bool,
    pub body: Body,
    pub notices: Notices,
}

#[derive(Default)]
pub struct Body {
    /// The start distribution and its line.
    pub start: Option<(Vec<(usize, f64)>, usize)>,
    pub transitions: RowRules,
    pub observations: RowRules,
    pub rewards: RewardRules,
}

struct Set<'a> {
    names: Names,
    indices: HashMap<&'a str, usize>,
}

struct Parser<'a> {
    tokens: Tokens<'a>,
    sets: [Option<Set<'a>>; 3],
    discount: Option<f64>,
    costs: bool,
    /// In the dialect of sdms, which opens with `agents:`, a colon follows every index.
    colon_before_values: bool,
    body: Body,
    /// The keywords so far.
    met: Vec<&'a str>,
    notices: Notices,
}

pub fn parse(text: &str) -> Result<Description> {
    let mut parser = Parser {
        tokens: Tokens::new(text),
        sets: [None, None, None],
        discount: None,
        costs: false,
        colon_before_values: false,
        body: Body::default(),
        met: Vec::new(),
        notices: Notices::default(),
    };
    while let Some(keyword) = parser.tokens.next() {
        parser.statement(keyword)?;
    }
    if !parser.met.contains(&"R") {
        parser.notices.add("the file has no `R:` line, so every reward is 0");
    }
    let missing = |key: &str| Error::input(format!("the file has no `{key}:` line"));
    let mut names = |kind: usize| {
        let set = parser.sets[kind].take();
        set.map(|set| set.names).ok_or_else(|| missing(&format!("{}s", NOUNS[kind])))
    };
    Ok(Description {
        names: [names(STATE)?, names(ACTION)?, names(OBSERVATION)?],
        discount: parser.discount.ok_or_else(|| missing("discount"))?,
        costs: parser.costs,
        body: parser.body,
        notices: parser.notices,
    })
}

impl<'a> Parser<'a> {
    fn statement(&mut self, keyword: Token<'a>) -> Result<()> {
        if !KEYWORDS.contains(&keyword.text) {
            let hint = did_you_mean(&keyword.quoted().replace('`', ""), KEYWORDS);
            return Err(keyword.error(format!("unknown keyword {}{hint}", keyword.quoted())));
        }
        let listing = ["include", "exclude"]
            .into_iter()
            .find(|word| keyword.text == "start" && self.tokens.eat(word));
        if !self.tokens.eat(":") {
            return Err(keyword.error(format!("expected `:` after {}", keyword.quoted())));
        }
        if !self.met.contains(&keyword.text) {
            self.met.push(keyword.text);
        } else if matches!(keyword.text, "discount" | "values" | "start") {
            let key = keyword.text;
            self.notices.add(keyword.says(format!("this `{key}:` replaces an earlier one")));
        }
        match keyword.text {
            "states" => self.declare(keyword, STATE),
            "actions" => self.declare(keyword, ACTION),
            "observations" => self.declare(keyword, OBSERVATION),
            "start" => self.start(keyword, listing),
            "T" => self.probabilities(keyword, &[ACTION, STATE, STATE]),
            "O" => self.probabilities(keyword, &[ACTION, STATE, OBSERVATION]),
            "OO" => self.probabilities(keyword, &[ACTION, STATE, STATE, OBSERVATION]),
            "R" => self.rewards(keyword),
            _ => self.setting(keyword),
        }
    }

    fn setting(&mut self, keyword: Token) -> Result<()> {
        let values = self.tokens.values();
        let [value] = values[..] else {
            let (key, found) = (keyword.text, values.len());
            return Err(keyword.error(format!("`{key}:` takes one value, not {found}")));
        };
        match (keyword.text, value.text.to_lowercase().as_str()) {
            ("discount", _) => {
                let discount = value.number()?;
                builder::check_discount(discount).map_err(|error| value.error(error))?;
                self.discount = Some(discount);
            }
            ("values", "reward" | "rewards") => self.costs = false,
            ("values", "cost" | "costs") => self.costs = true,
            ("values", other) => {
                let hint = did_you_mean(other, ["reward", "cost"]);
                return Err(value.error(format!("`values:` cannot be {}{hint}", value.quoted())));
            }
            (_, "1") => self.colon_before_values = true,
            _ => return Err(value.error("a POMDP has one agent")),
        }
        Ok(())
    }

    fn declare(&mut self, keyword: Token, kind: usize) -> Result<()> {
        if self.sets[kind].is_some() {
            return Err(keyword.error(format!("`{}:` is given twice", keyword.text)));
        }
        let words = self.tokens.values();
        self.notices.extend(doubts_about_names(&words));
        let mut indices = HashMap::new();
        let names: Names = match words[..] {
            [word] if let Ok(count) = word.number() => {
                if count < 0.0 || count.fract() != 0.0 {
                    return Err(word.error(format!("{} is not a count", word.quoted())));
                }
                Names::from(count as usize)
            }
            _ => {
                for (index, word) in words.iter().enumerate() {
                    if word.text == "*" || indices.insert(word.text, index).is_some() {
                        let (name, noun) = (word.quoted(), NOUNS[kind]);
                        return Err(word.error(format!("the {noun} name {name} is already taken")));
                    }
                }
                words.iter().map(|word| word.text).collect()
            }
        };
        self.sets[kind] = Some(Set { names, indices });
        let count = |kind: usize| self.sets[kind].as_ref().map_or(1, |set| set.names.count());
        builder::check_sizes(count(STATE), count(ACTION), count(OBSERVATION))
            .map_err(|error| keyword.error(error))
    }

    fn set(&self, kind: usize, user: Token) -> Result<&Set<'a>> {
        let early = || user.error(format!("`{}s:` must come before this line", NOUNS[kind]));
        self.sets[kind].as_ref().ok_or_else(early)
    }

    fn count(&self, kind: usize, user: Token) -> Result<usize> {
        Ok(self.set(kind, user)?.names.count())
    }

    fn index(&self, kind: usize, word: Token) -> Result<usize> {
        let Set { names, indices } = self.set(kind, word)?;
        let number = word.text.parse::<usize>().ok();
        let index = indices.get(word.text).copied().or(number);
        index.filter(|&index| index < names.count()).ok_or_else(|| {
            let hint = if number.is_some() || indices.is_empty() {
                format!("; they are numbered from 0 to {}", names.count() - 1)
            } else {
                did_you_mean(&word.quoted().replace('`', ""), names.labels())
            };
            word.error(format!("unknown {} {}{hint}", NOUNS[kind], word.quoted()))
        })
    }

    /// The leading indices of a table line, each of the matching kind.
    fn indices(&mut self, keyword: Token, kinds: &[usize]) -> Result<Vec<usize>> {
        let mut indices = Vec::new();
        for &kind in kinds {
            let absent = || keyword.error(format!("the file ends before the {}", NOUNS[kind]));
            let word = self.tokens.next().ok_or_else(absent)?;
            indices.push(if word.text == "*" { ANY } else { self.index(kind, word)? });
            if !self.tokens.eat(":") || (self.colon_before_values && !self.tokens.at_field()) {
                break;
            }
        }
        Ok(indices)
    }

    fn start(&mut self, keyword: Token, listing: Option<&str>) -> Result<()> {
        let states = self.count(STATE, keyword)?;
        let words = self.tokens.values();
        let labels = &self.set(STATE, keyword)?.indices;
        let uniform = matches!(words[..], [word] if word.text == "uniform");
        // Whole numbers are probabilities only if there is one for each state, and one is 1.
        let whole = words.iter().all(|word| word.text.parse::<usize>().is_ok());
        let one_hot = words.len() == states
            && words.iter().filter(|word| word.text != "0").map(|word| word.text).eq(["1"]);
        let names_states = match words.first() {
            _ if listing.is_some() => true,
            _ if whole => !one_hot,
            first => first.is_some_and(|at| labels.contains_key(at.text) || at.number().is_err()),
        };
        let entries = if uniform || names_states {
            let mut listed = vec![uniform; states];
            for &word in words.iter().filter(|_| !uniform) {
                listed[self.index(STATE, word)?] = true;
            }
            let chosen = (0..states).filter(|&state| listed[state] != (listing == Some("exclude")));
            let share = 1.0 / chosen.clone().count() as f64;
            chosen.map(|state| (state, share)).collect()
        } else {
            expect_count(keyword, &words, states)?;
            sparse(&words)?
        };
        self.body.start = Some((entries, keyword.line));
        Ok(())
    }

    /// A `T`, `O` or `OO` line. The last of `kinds` is the column, and the others select rows.
    fn probabilities(&mut self, keyword: Token, kinds: &[usize]) -> Result<()> {
        let mut given = self.indices(keyword, kinds)?;
        let (states, column) = (self.count(STATE, keyword)?, kinds[kinds.len() - 1]);
        let width = self.count(column, keyword)?;
        let words = self.tokens.values();
        let open = kinds.len() - given.len();
        given.resize(kinds.len(), ANY);
        let mut key = match given[..] {
            [action, previous, state, _] => [action, previous, state],
            _ => [given[0], ANY, given[1]],
        };
        let rules = match column {
            STATE => &mut self.body.transitions,
            _ => &mut self.body.observations,
        };
        let special = match words[..] {
            [word] if open > 0 && word.text.starts_with(char::is_alphabetic) => Some(word),
            _ => None,
        };
        if let Some(word) = special {
            let whole = match word.text {
                "uniform" => Whole::Constant(1.0 / width as f64),
                "identity" if width == states => Whole::Identity,
                "reset" if column == STATE => Whole::Start,
                "identity" => return Err(word.error("`identity` needs a square table")),
                "reset" => return Err(word.error("`reset` is only for transitions")),
                other => {
                    let hint = did_you_mean(other, ["uniform", "identity", "reset"]);
                    return Err(word.error(format!("unknown word {}{hint}", word.quoted())));
                }
            };
            rules.set_row(key, whole, word.line);
            return Ok(());
        }
        if open == 0 {
            expect_count(keyword, &words, 1)?;
            rules.set_cell(key, given[kinds.len() - 1], words[0].probability()?, keyword.line);
            return Ok(());
        }
        let rows = states.saturating_pow(open as u32 - 1);
        expect_count(keyword, &words, rows.saturating_mul(width))?;
        for (index, row) in words.chunks(width).enumerate() {
            if open > 1 {
                key[2] = index % states;
            }
            if open > 2 {
                key[1] = index / states;
            }
            rules.set_row(key, Whole::Listed(sparse(row)?), row[0].line);
        }
        Ok(())
    }

    fn rewards(&mut self, keyword: Token) -> Result<()> {
        let given = self.indices(keyword, &[ACTION, STATE, STATE, OBSERVATION])?;
        let words = self.tokens.values();
        let mut key = [ANY; 4];
        key[..given.len()].copy_from_slice(&given);
        // One number after fewer than four indices holds for all that was left out.
        if let [word] = words[..] {
            self.body.rewards.set(key, word.number()?);
            return Ok(());
        }
        let (states, sights) = (self.count(STATE, keyword)?, self.count(OBSERVATION, keyword)?);
        let sizes = [1, states, states, sights];
        let cells = sizes[given.len()..].iter().fold(1, |cells, &size| size.saturating_mul(cells));
        expect_count(keyword, &words, cells)?;
        for (mut cell, word) in words.iter().enumerate() {
            for position in (given.len()..4).rev() {
                key[position] = cell % sizes[position];
                cell /= sizes[position];
            }
            self.body.rewards.set(key, word.number()?);
        }
        Ok(())
    }
}

fn expect_count(keyword: Token, words: &[Token], expected: usize) -> Result<()> {
    if words.len() == expected {
        return Ok(());
    }
    // A stray word is the likelier cause, and the better place to point at.
    words.iter().try_for_each(|word| word.number().map(drop))?;
    let (key, found, plural) = (keyword.text, words.len(), if expected == 1 { "" } else { "s" });
    Err(keyword.error(format!("this `{key}:` needs {expected} number{plural}, but has {found}")))
}

fn sparse(words: &[Token]) -> Result<Vec<(usize, f64)>> {
    let cells = words.iter().enumerate().map(|(index, word)| Ok((index, word.probability()?)));
    cells.filter(|cell| !matches!(cell, Ok((_, 0.0)))).collect()
}
