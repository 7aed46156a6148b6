//! Corrupts the observation at random.

use rand::RngExt;
use rand_distr::StandardNormal;

use super::{
    Place,
    transform::{Cause, Transform},
};
use crate::{
    Result, Space,
    elements::Element,
    rng::{self, Rng},
};

pub(super) struct Noise {
    std: f32,
    /// The elements that get Gaussian noise, in ascending order.
    reals: Vec<usize>,
    probability: f64,
    /// The elements that may be drawn afresh, each with its count.
    choices: Vec<(usize, usize)>,
    /// Keeps the draws of two noise wrappers apart.
    position: u64,
}

impl Noise {
    pub(super) fn new(
        space: &Space,
        std: Option<f64>,
        probability: Option<f64>,
        elements: Option<&[usize]>,
        place: Place,
    ) -> Result<Self> {
        let chosen = match elements {
            Some(elements) => place.chosen(space, elements)?,
            None => vec![true; space.width()],
        };
        let (mut reals, mut choices) = (Vec::new(), Vec::new());
        for (index, element) in space.elements().into_iter().enumerate() {
            match element {
                _ if !chosen[index] => {}
                Element::Real { .. } if std.is_some() => reals.push(index),
                Element::Choice(count) if probability.is_some() => choices.push((index, count)),
                _ => {}
            }
        }
        let usage = "`std` is for elements of a Box, and `probability` for discrete ones";
        let unused = |key| Err(place.refuse(key, format!("changes nothing in {space}; {usage}")));
        match (std, probability) {
            (None, None) => {
                Err(place.refuse("std", format!("this or `probability` is needed; {usage}")))
            }
            (Some(std), _) if !(0.0..f32::INFINITY).contains(&(std as f32)) => {
                Err(place.refuse("std", format!("must be finite and at least 0, not {std}")))
            }
            (_, Some(chance)) if !(0.0..=1.0).contains(&chance) => {
                Err(place.refuse("probability", format!("must be from 0 to 1, not {chance}")))
            }
            (Some(_), _) if reals.is_empty() => unused("std"),
            (_, Some(_)) if choices.is_empty() => unused("probability"),
            _ => {
                let (std, probability) = (std.unwrap_or(0.0) as f32, probability.unwrap_or(0.0));
                Ok(Self { std, reals, probability, choices, position: place.0 as u64 })
            }
        }
    }
}

impl Transform for Noise {
    type State = Rng;

    /// Gaussian noise is not clipped, so the elements that get it lose their bounds.
    fn space(&self, input: &Space) -> Space {
        let (mut space, mut offset) = (input.clone(), 0);
        let mut reals = self.reals.iter().peekable();
        for leaf in space.leaves_mut() {
            let end = offset + leaf.width();
            if let Space::Box(array) = leaf {
                while let Some(index) = reals.next_if(|&&index| index < end) {
                    array.low[index - offset] = f32::NEG_INFINITY;
                    array.high[index - offset] = f32::INFINITY;
                    array.integer = false;
                }
            }
            offset = end;
        }
        space
    }

    fn blank(&self) -> Rng {
        rng::seeded(0)
    }

    fn apply(&self, rng: &mut Rng, cause: Cause, input: &[f32], output: &mut [f32]) {
        if let Cause::Reset { seed } = cause {
            *rng = rng::stream(rng::nth(seed, self.position), "observation noise");
        }
        output.copy_from_slice(input);
        for &index in &self.reals {
            output[index] += self.std * rng.sample::<f32, _>(StandardNormal);
        }
        for &(index, count) in &self.choices {
            if rng.random_bool(self.probability) {
                output[index] = rng.random_range(0..count) as f32;
            }
        }
    }
}
