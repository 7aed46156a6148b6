//! The one random generator, and seeds split by purpose.

use rand::SeedableRng;

/// The generator behind all of halflight's randomness. It can be saved with serde.
pub type Rng = rand_xoshiro::Xoshiro256PlusPlus;

/// A generator that depends on `seed` alone.
pub fn seeded(seed: u64) -> Rng {
    Rng::seed_from_u64(seed)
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
