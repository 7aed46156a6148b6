//! The one random generator, and seeds split by purpose.

use std::convert::Infallible;

use rand::{Rng as _, SeedableRng, TryRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use serde::{Deserialize, Deserializer, Serialize, de::Error};

/// The generator behind all of halflight's randomness. It can be saved with serde.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Rng(Xoshiro256PlusPlus);

impl<'de> Deserialize<'de> for Rng {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        let saved = Xoshiro256PlusPlus::deserialize(source)?;
        let mut next = saved.clone();
        next.next_u64();
        // A state of zeros never moves, so a sampler that rejects its draw would never return.
        if next == saved { Err(D::Error::custom("a generator is stuck")) } else { Ok(Self(saved)) }
    }
}

impl TryRng for Rng {
    type Error = Infallible;

    #[inline]
    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        self.0.try_next_u32()
    }

    #[inline]
    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        self.0.try_next_u64()
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        self.0.try_fill_bytes(bytes)
    }
}

/// A generator that depends on `seed` alone.
pub fn seeded(seed: u64) -> Rng {
    Rng(Xoshiro256PlusPlus::seed_from_u64(seed))
}

/// The generator for one `purpose` of a run, independent of those for other purposes.
pub fn stream(seed: u64, purpose: &str) -> Rng {
    seeded(split(seed, purpose))
}

/// The seed for one `purpose` of a run.
pub fn split(seed: u64, purpose: &str) -> u64 {
    purpose.bytes().fold(seed, |seed, byte| nth(seed, byte.into()))
}

/// The `index`-th of a family of unrelated seeds.
pub fn nth(seed: u64, index: u64) -> u64 {
    mix(mix(seed).wrapping_add(index))
}

/// SplitMix64's output function.
fn mix(value: u64) -> u64 {
    let value = value.wrapping_add(0x9E37_79B9_7F4A_7C15);
    let value = (value ^ (value >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    value ^ (value >> 31)
}
