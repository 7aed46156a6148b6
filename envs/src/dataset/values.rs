//! Numbers that take one byte each for as long as all of them fit in one.

use serde::{Deserialize, Serialize};

use crate::{Error, Result};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Values {
    Bytes(Vec<u8>),
    Floats(Vec<f32>),
}

impl Default for Values {
    fn default() -> Self {
        Self::Bytes(Vec::new())
    }
}

impl PartialEq for Values {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len() && (0..self.len()).all(|at| self.get(at) == other.get(at))
    }
}

impl Values {
    pub(super) fn len(&self) -> usize {
        match self {
            Self::Bytes(bytes) => bytes.len(),
            Self::Floats(floats) => floats.len(),
        }
    }

    pub(super) fn get(&self, index: usize) -> f32 {
        match self {
            Self::Bytes(bytes) => bytes[index].into(),
            Self::Floats(floats) => floats[index],
        }
    }

    /// Fills `out` with the values from `start` on.
    pub(super) fn copy_to(&self, start: usize, out: &mut [f32]) {
        let range = start..start + out.len();
        match self {
            Self::Bytes(bytes) => {
                out.iter_mut().zip(&bytes[range]).for_each(|(out, &byte)| *out = byte.into());
            }
            Self::Floats(floats) => out.copy_from_slice(&floats[range]),
        }
    }

    pub(super) fn extend(&mut self, values: &[f32]) -> Result<()> {
        // Bits are compared so that -0.0 survives.
        let is_byte = |value: f32| f32::from(value as u8).to_bits() == value.to_bits();
        match self {
            Self::Floats(floats) => floats.extend_from_slice(values),
            Self::Bytes(bytes) if values.iter().fold(true, |all, &value| all & is_byte(value)) => {
                bytes.extend(values.iter().map(|&value| value as u8));
            }
            Self::Bytes(bytes) => {
                let mut floats = with_room(bytes.capacity())?;
                floats.extend(bytes.iter().copied().map(f32::from));
                floats.extend_from_slice(values);
                *self = Self::Floats(floats);
            }
        }
        Ok(())
    }

    pub(super) fn truncate(&mut self, length: usize) {
        match self {
            Self::Bytes(bytes) => bytes.truncate(length),
            Self::Floats(floats) => floats.truncate(length),
        }
    }
}

/// An empty vector that will not have to grow, or an error if memory cannot hold it.
pub(super) fn with_room<T>(length: usize) -> Result<Vec<T>> {
    let mut vector = Vec::new();
    vector.try_reserve_exact(length).map_err(|_| {
        Error::input(format!("there is not enough memory for an array of {length} numbers"))
    })?;
    Ok(vector)
}
