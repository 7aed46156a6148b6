//! The slips of a typist and the faults of a disk.

use halflight_envs::rng::Rng;
use rand::RngExt;

const WORDS: [&str; 16] = [
    "0",
    "-1",
    "1e308",
    "nan",
    "inf",
    "4294967296",
    "99999999999999999999",
    "*",
    ":",
    ",",
    "\"",
    "[",
    "<",
    "\n",
    "é",
    "",
];

/// `sample` with up to three changes.
pub fn mutate(sample: &[u8], rng: &mut Rng) -> Vec<u8> {
    let mut bytes = sample.to_vec();
    for _ in 0..rng.random_range(1..=3) {
        let at = rng.random_range(0..=bytes.len());
        let end = bytes.len().min(at + rng.random_range(0..12));
        let word = WORDS[rng.random_range(0..WORDS.len())].bytes();
        match rng.random_range(0..8) {
            0 => bytes.truncate(at),
            1 => _ = bytes.drain(at..end),
            2 => _ = bytes.splice(at..at, bytes[at..end].to_vec()),
            3 if at < bytes.len() => bytes[at] ^= 1 << rng.random_range(0..8),
            4 => _ = bytes.splice(at..at, word),
            _ => {
                let start = at + bytes[at..].iter().take_while(|of| !of.is_ascii_digit()).count();
                let in_number = |byte: &&u8| byte.is_ascii_digit() || b"._".contains(byte);
                let length = bytes[start..].iter().take_while(in_number).count();
                bytes.splice(start..start + length, word);
            }
        }
    }
    bytes
}
