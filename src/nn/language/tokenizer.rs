//! GPT-2's byte-pair encoding, from a `tokenizer.json`.

use std::{collections::HashMap, path::Path};

use halflight_envs::{Error, Result, text};
use serde::Deserialize;

const CONTRACTIONS: [&str; 7] = ["'s", "'t", "'re", "'ve", "'m", "'ll", "'d"];

pub(crate) struct Tokenizer {
    /// The token of each byte.
    bytes: Vec<u32>,
    /// The rank of each pair that merges, and the token that it becomes.
    merges: HashMap<(u32, u32), (usize, u32)>,
}

#[derive(Deserialize)]
struct File {
    model: Tables,
}

#[derive(Deserialize)]
struct Tables {
    vocab: HashMap<String, u32>,
    merges: Vec<Merge>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Merge {
    Joined(String),
    Pair(String, String),
}

/// The visible letter that stands for each byte in the tables.
fn byte_letters() -> impl Iterator<Item = char> {
    let mut spare = '\u{100}'..;
    (0..=255).map(move |byte| match byte {
        b'!'..=b'~' | 0xa1..=0xac | 0xae.. => byte.into(),
        _ => spare.next().expect("there are more letters than bytes"),
    })
}

/// The bytes of the word that `text` starts with. Merges never cross a word's end.
fn word_length(text: &str) -> usize {
    if let Some(contraction) =
        CONTRACTIONS.iter().find(|contraction| text.starts_with(**contraction))
    {
        return contraction.len();
    }
    let class =
        |letter: char| [letter.is_whitespace(), letter.is_alphabetic(), letter.is_numeric()];
    let body = text
        .strip_prefix(' ')
        .filter(|rest| rest.starts_with(|next: char| !next.is_whitespace()))
        .unwrap_or(text);
    let first = body.chars().next().map(class);
    let run = &body[..body.find(|letter| Some(class(letter)) != first).unwrap_or(body.len())];
    match run.char_indices().last() {
        // The last of several spaces goes with the word after them.
        Some((last @ 1.., letter)) if letter.is_whitespace() && run.len() < body.len() => last,
        _ => text.len() - body.len() + run.len(),
    }
}

impl Tokenizer {
    /// Its tokens must be below `vocabulary`.
    pub(crate) fn read(folder: &Path, vocabulary: usize) -> Result<Self> {
        let path = folder.join("tokenizer.json");
        let Tables { vocab, merges } = serde_json::from_str::<File>(&text::read(&path)?)
            .map_err(|cause| Error::reading(&path, cause))?
            .model;
        let token =
            |piece: &str| vocab.get(piece).copied().filter(|&token| (token as usize) < vocabulary);
        let merge = |(rank, merge): (usize, &Merge)| {
            let (left, right) = match merge {
                Merge::Joined(both) => both.split_once(' ')?,
                Merge::Pair(left, right) => (&left[..], &right[..]),
            };
            Some(((token(left)?, token(right)?), (rank, token(&format!("{left}{right}"))?)))
        };
        let bytes = byte_letters().map(|letter| token(&letter.to_string())).collect::<Option<_>>();
        let tables = bytes.zip(merges.iter().enumerate().map(merge).collect::<Option<_>>());
        tables.map(|(bytes, merges)| Self { bytes, merges }).ok_or_else(|| {
            Error::reading(&path, "it is not a byte-pair encoding of the model's tokens")
        })
    }

    /// Appends the tokens of `text`.
    pub(crate) fn encode(&self, mut text: &str, tokens: &mut Vec<u32>) {
        while !text.is_empty() {
            let (word, rest) = text.split_at(word_length(text));
            let mut parts: Vec<u32> = word.bytes().map(|byte| self.bytes[byte as usize]).collect();
            while let Some((&(_, merged), at)) = parts
                .windows(2)
                .zip(0..)
                .filter_map(|(pair, at)| Some((self.merges.get(&(pair[0], pair[1]))?, at)))
                .min()
            {
                parts.splice(at..at + 2, [merged]);
            }
            tokens.extend(parts);
            text = rest;
        }
    }
}
