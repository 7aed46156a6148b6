//! Trajectories as text, and as tokens.

use halflight_envs::{Error, Result};
use serde::{Deserialize, Serialize};

use super::expert_data::{Layout, Move};
use crate::nn::language::Tokenizer;

/// How a step is written.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Encoding {
    /// ` 1 3 1 33`: the step, the observation, the action and the reward's size in hundredths.
    Compact,
    /// ` <O_1> 3, <A_1> 1, <R_1> 0.33,`, as in the paper.
    Tagged,
}

/// Tokens, and the places of those that are actions.
#[derive(Clone, Default)]
pub(super) struct Text {
    pub(super) tokens: Vec<u32>,
    pub(super) actions: Vec<usize>,
}

pub(super) struct Writer {
    tokenizer: Tokenizer,
    encoding: Encoding,
    layout: Layout,
    /// The most tokens in a text.
    positions: usize,
    /// The token of each action.
    pub(super) actions: Vec<u32>,
}

impl Writer {
    pub(super) fn new(
        tokenizer: Tokenizer,
        encoding: Encoding,
        layout: Layout,
        positions: usize,
    ) -> Result<Self> {
        let token = |action| {
            let mut tokens = Vec::new();
            tokenizer.encode(&format!(" {action}"), &mut tokens);
            let several = || {
                Error::setting(
                    "agent.model",
                    format!("each action must be one token, and ` {action}` is {}", tokens.len()),
                )
            };
            tokens.first().copied().filter(|_| tokens.len() == 1).ok_or_else(several)
        };
        let actions = (0..layout.actions).map(token).collect::<Result<_>>()?;
        Ok(Self { tokenizer, encoding, layout, positions, actions })
    }

    /// Writes a step up to its action.
    fn ask(&self, number: usize, observation: f32, text: &mut Text) {
        let words = match self.encoding {
            Encoding::Compact => format!(" {number} {observation}"),
            Encoding::Tagged => format!(" <O_{number}> {observation}, <A_{number}>"),
        };
        self.tokenizer.encode(&words, &mut text.tokens);
    }

    /// Writes `moves`, of which the first follows `skipped` others.
    fn tell(&self, moves: &[Move], skipped: usize, text: &mut Text) {
        for (&[observation, action, reward], number) in moves.iter().zip(skipped + 1..) {
            self.ask(number, observation, text);
            text.actions.push(text.tokens.len());
            text.tokens.push(self.actions[(action as usize).min(self.actions.len() - 1)]);
            let words = match self.encoding {
                Encoding::Compact => format!(" {:.0}", 100.0 * reward.abs()),
                Encoding::Tagged => format!(", <R_{number}> {reward:.2},"),
            };
            self.tokenizer.encode(&words, &mut text.tokens);
        }
    }

    /// Each example on a line of its own.
    fn opening(&self, examples: &[Move]) -> Text {
        let mut text = Text::default();
        for example in examples.chunks(self.layout.example_steps) {
            self.tell(example, 0, &mut text);
            self.tokenizer.encode("\n", &mut text.tokens);
        }
        text
    }

    /// A text to learn from, cut to the model's positions.
    pub(super) fn lesson(&self, examples: &[Move], moves: &[Move]) -> Text {
        let mut text = self.opening(examples);
        self.tell(moves, 0, &mut text);
        text.tokens.truncate(self.positions);
        text.actions.retain(|&place| place < self.positions);
        text
    }

    /// The tokens that the next action follows. Where the history does not fit, its start is left
    /// out, eight steps at a time so that the cache mostly holds.
    pub(super) fn prompt(
        &self,
        examples: &[Move],
        history: &[Move],
        observation: f32,
    ) -> Result<Vec<u32>> {
        let opening = self.opening(examples);
        let prompts = (0..history.len()).step_by(8).chain([history.len()]).map(|skipped| {
            let mut text = opening.clone();
            self.tell(&history[skipped..], skipped, &mut text);
            self.ask(history.len() + 1, observation, &mut text);
            text.tokens
        });
        prompts.into_iter().find(|tokens| tokens.len() <= self.positions).ok_or_else(|| {
            Error::setting(
                "agent.encoding",
                format!(
                    "the examples take {} tokens, and the model reads {}; choose `compact`, \
                 or fewer or shorter examples",
                    opening.tokens.len(),
                    self.positions
                ),
            )
        })
    }
}
