//! Values of any space as vectors of bounded length.

use halflight_envs::{Space, rng};

use super::MAX_INPUTS;

/// A vector of `length` numbers from its non-zero `entries`. If it would be longer than `most`, each
/// entry goes to a hashed place with a hashed sign, which keeps squared distances on average.
pub(super) fn sketch(
    entries: impl Iterator<Item = (usize, f32)>,
    length: usize,
    most: usize,
) -> Vec<f32> {
    let mut vector = vec![0.0; length.min(most)];
    for (index, value) in entries {
        if length <= most {
            vector[index] = value;
        } else {
            let hash = rng::nth(0, index as u64);
            vector[(hash >> 1) as usize % most] += if hash & 1 == 0 { value } else { -value };
        }
    }
    vector
}

/// Codes discrete elements as one-hot vectors, and leaves the others as they are.
pub(super) struct Coder {
    /// Where each element's code starts, and whether it is one-hot.
    elements: Vec<(usize, bool)>,
    length: usize,
}

impl Coder {
    pub(super) fn new(space: &Space) -> Self {
        let (mut elements, mut length) = (Vec::new(), 0);
        for leaf in space.leaves() {
            let (counts, one_hot) = match leaf {
                Space::Discrete(count) => (vec![*count], true),
                Space::MultiDiscrete(counts) => (counts.clone(), true),
                reals => (vec![1; reals.width()], false),
            };
            for count in counts {
                elements.push((length, one_hot));
                length += count;
            }
        }
        Self { elements, length }
    }

    pub(super) fn code(&self, values: &[f32]) -> Vec<f32> {
        let entries = self.elements.iter().zip(values).map(|(&(start, one_hot), &value)| {
            if one_hot { (start + value as usize, 1.0) } else { (start, value) }
        });
        sketch(entries.filter(|entry| entry.1 != 0.0), self.length, MAX_INPUTS)
    }
}
