//! Reading `.dpomdp` files, in the dialects of MADP and of sdms.
//!
//! Such a file is a `.pomdp` file whose actions and observations have a word for each player. It is
//! rewritten with joint numbers in their place, line for line, and read as one.

use std::{collections::HashSet, fmt::Write};

use super::Team;
use crate::{
    Error, Result, did_you_mean,
    model::{Notices, Token, Tokens, doubts_about_names, parse_pomdp},
};

const MAX_JOINT: usize = 1 << 16;
/// Wildcards for single players make the rewritten text longer.
const MAX_GROWTH: usize = 1 << 24;

/// One player's actions or observations: a count, and any names.
type Choices<'a> = (usize, Vec<&'a str>);

#[derive(Default)]
struct Rewriter<'a> {
    players: usize,
    /// The actions, then the observations.
    sets: [Vec<Choices<'a>>; 2],
    text: String,
    /// The line that `text` has reached.
    line: usize,
    notices: Notices,
}

/// The team that the text of a `.dpomdp` file describes.
pub fn parse_dpomdp(text: &str) -> Result<Team> {
    let tokens: Vec<Token> = Tokens::new(text).collect();
    let opens = |index: usize| {
        let follows = |offset: usize, words: &[&str]| {
            tokens.get(index + offset).is_some_and(|of| words.contains(&of.text))
        };
        let is_first = index == 0 || tokens[index - 1].line < tokens[index].line;
        index == 0
            || is_first
                && (follows(1, &[":"])
                    || follows(0, &["start"]) && follows(1, &["include", "exclude"]))
    };
    let starts: Vec<_> =
        (0..tokens.len()).filter(|&index| opens(index)).chain([tokens.len()]).collect();
    let mut rewriter = Rewriter { line: 1, ..Rewriter::default() };
    for span in starts.windows(2) {
        rewriter.statement(
            tokens[span[0]],
            &tokens[span[0] + 1..span[1]],
            text.len() + MAX_GROWTH,
        )?;
    }
    let [actions, observations] = rewriter.sets.map(|sets| sets.iter().map(|set| set.0).collect());
    let mut joint = parse_pomdp(&rewriter.text)?;
    joint.notices.extend(rewriter.notices);
    Team::new(joint, actions, observations)
}

impl<'a> Rewriter<'a> {
    fn statement(&mut self, keyword: Token<'a>, rest: &[Token<'a>], most: usize) -> Result<()> {
        self.text.extend((self.line..keyword.line).map(|_| '\n'));
        self.line = keyword.line;
        let body = rest.split_first().filter(|(first, _)| first.text == ":").map(|(_, body)| body);
        match (keyword.text, body) {
            ("agents", Some(body)) if self.players == 0 => self.players = choices(keyword, body)?.0,
            ("agents", Some(_)) => return Err(keyword.error("`agents:` is given twice")),
            ("actions", Some(body)) => self.declare(keyword, body, 0)?,
            ("observations", Some(body)) => self.declare(keyword, body, 1)?,
            ("T" | "O" | "R", Some(body)) => self.table(keyword, body, most)?,
            _ => _ = write!(self.text, "{} {} ", keyword.text, joined(rest)),
        }
        Ok(())
    }

    fn declare(&mut self, keyword: Token, body: &[Token<'a>], kind: usize) -> Result<()> {
        let lines = body.chunk_by(|left, right| left.line == right.line);
        for words in lines.clone() {
            let mut names = HashSet::new();
            if let Some(word) = words.iter().find(|word| !names.insert(word.text)) {
                let notice = format!("{} is listed twice; the name means the first", word.quoted());
                self.notices.add(word.says(notice));
            }
            self.notices.extend(doubts_about_names(words));
        }
        self.sets[kind] = lines.map(|words| choices(keyword, words)).collect::<Result<_>>()?;
        let (found, joint) = (
            self.sets[kind].len(),
            self.sets[kind].iter().fold(1usize, |joint, set| joint.saturating_mul(set.0)),
        );
        if self.players == 0 || found != self.players {
            return Err(keyword.error(format!(
                "`{}:` needs a line for each of the `agents:` before it, and has {found} for {}",
                keyword.text, self.players
            )));
        }
        if joint > MAX_JOINT {
            return Err(keyword
                .error(format!("the players have more than {MAX_JOINT} joint {}", keyword.text)));
        }
        _ = write!(self.text, "{}: {joint} ", keyword.text);
        Ok(())
    }

    fn table(&mut self, keyword: Token, body: &[Token], most: usize) -> Result<()> {
        let mut fields: Vec<_> = body.split(|token| token.text == ":").collect();
        // The last index may go without its colon, before numbers on the next line.
        let mut values = fields.pop().unwrap_or_default();
        if values.first().is_some_and(|first| first.line == keyword.line)
            && values.last().is_some_and(|last| last.line > keyword.line)
        {
            fields.extend(
                values.split_off(..values.partition_point(|token| token.line == keyword.line)),
            );
        }
        let sight = if keyword.text == "O" { 2 } else { 3 };
        let mut lines = vec![format!("{}:", keyword.text)];
        for (place, field) in fields.iter().enumerate() {
            let options = match (place, field) {
                (0, _) => self.joint(0, keyword, field)?,
                _ if place == sight && keyword.text != "T" => self.joint(1, keyword, field)?,
                (_, [state]) => vec![state.text.into()],
                _ => {
                    return Err(keyword.error(format!(
                        "expected one state between two colons, not {} words",
                        field.len()
                    )));
                }
            };
            if self.text.len() + lines.len() * options.len() * (16 + 2 * values.len()) > most {
                return Err(keyword.error("the wildcards up to here stand for too many lines"));
            }
            let colon = if place == 0 { "" } else { " :" };
            lines = lines
                .iter()
                .flat_map(|line| {
                    options.iter().map(move |option| format!("{line}{colon} {option}"))
                })
                .collect();
        }
        let values = joined(values);
        lines.iter().for_each(|line| _ = write!(self.text, "{line} {values} "));
        Ok(())
    }

    /// The joint numbers that a field stands for. One word is a joint number already, or all of them.
    fn joint(&self, kind: usize, keyword: Token, words: &[Token]) -> Result<Vec<String>> {
        let (sets, noun) = (&self.sets[kind], ["action", "observation"][kind]);
        match words {
            _ if sets.is_empty() => {
                return Err(keyword.error(format!("`{noun}s:` must come before this line")));
            }
            [word] if sets.len() > 1 || word.text == "*" => return Ok(vec![word.text.into()]),
            _ if words.len() != sets.len() => {
                return Err(
                    keyword.error(format!("expected an {noun} for each of {} agents", sets.len()))
                );
            }
            _ => {}
        }
        let mut numbers = vec![0];
        for ((word, (count, names)), player) in words.iter().zip(sets).zip(1..) {
            let own = names
                .iter()
                .position(|name| *name == word.text)
                .or(word.text.parse().ok())
                .filter(|own| own < count);
            let own = own
                .map(|own| own..own + 1)
                .or((word.text == "*").then_some(0..*count))
                .ok_or_else(|| unknown(*word, noun, player, names))?;
            numbers = numbers
                .iter()
                .flat_map(|joint| own.clone().map(move |own| joint * count + own))
                .collect();
        }
        Ok(numbers.iter().map(usize::to_string).collect())
    }
}

fn unknown(word: Token, noun: &str, player: usize, names: &[&str]) -> Error {
    word.error(format!(
        "agent {player} has no {noun} {}{}",
        word.quoted(),
        did_you_mean(&word.quoted().replace('`', ""), names)
    ))
}

fn joined(tokens: &[Token]) -> String {
    tokens.iter().map(|token| token.text).collect::<Vec<_>>().join(" ")
}

fn choices<'a>(keyword: Token, words: &[Token<'a>]) -> Result<Choices<'a>> {
    let found = match words {
        [word] if let Ok(count) = word.text.parse() => (count, Vec::new()),
        _ => (words.len(), words.iter().map(|word| word.text).collect()),
    };
    if found.0 == 0 {
        Err(keyword.error(format!("`{}:` needs at least one", keyword.text)))
    } else {
        Ok(found)
    }
}
