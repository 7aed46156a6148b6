//! The few vector operations that the matrix product needs, for each instruction set.
#![allow(unsafe_code, unsafe_op_in_unsafe_fn)] // SIMD intrinsics on raw pointers.

use crate::math::Math;

/// A vector register of `f32`.
///
/// # Safety
/// Every method needs the type's instruction set, and pointers that are valid for `WIDTH` floats,
/// or for `count` floats where there is one.
pub(crate) trait Lanes: Copy {
    const WIDTH: usize;
    /// How many vectors wide a six-row tile can be and still fit in the registers.
    const TILE_VECTORS: usize;

    unsafe fn splat(value: f32) -> Self;
    unsafe fn load(from: *const f32) -> Self;
    unsafe fn load_first(from: *const f32, count: usize) -> Self;
    unsafe fn store(self, to: *mut f32);
    unsafe fn store_first(self, to: *mut f32, count: usize);
}

/// If `PAIRED`, each lane of the factors holds two bf16 numbers, and both products are added.
pub(crate) trait Product<const PAIRED: bool>: Lanes {
    /// `self + a * b`.
    unsafe fn add_product(self, a: Self, b: Self) -> Self;
}

/// The compiler turns these four-element loops into SSE2, or whatever else the target has.
impl Lanes for [f32; 4] {
    const WIDTH: usize = 4;
    const TILE_VECTORS: usize = if cfg!(target_arch = "aarch64") { 4 } else { 2 };

    #[inline(always)]
    unsafe fn splat(value: f32) -> Self {
        [value; 4]
    }
    #[inline(always)]
    unsafe fn load(from: *const f32) -> Self {
        from.cast::<Self>().read()
    }
    #[inline(always)]
    unsafe fn load_first(from: *const f32, count: usize) -> Self {
        std::array::from_fn(|lane| if lane < count { *from.add(lane) } else { 0.0 })
    }
    #[inline(always)]
    unsafe fn store(self, to: *mut f32) {
        to.cast::<Self>().write(self);
    }
    #[inline(always)]
    unsafe fn store_first(self, to: *mut f32, count: usize) {
        to.copy_from_nonoverlapping(self.as_ptr(), count);
    }
}

impl<const PAIRED: bool> Product<PAIRED> for [f32; 4] {
    #[inline(always)]
    unsafe fn add_product(self, a: Self, b: Self) -> Self {
        let high = |pair: f32| f32::from_bits(pair.to_bits() & 0xffff_0000);
        let low = |pair: f32| f32::from_bits(pair.to_bits() << 16);
        std::array::from_fn(|lane| {
            let (a, b, sum, math) = (a[lane], b[lane], self[lane], Math::BASELINE);
            match PAIRED {
                true => math.mul_add(low(a), low(b), math.mul_add(high(a), high(b), sum)),
                false => math.mul_add(a, b, sum),
            }
        })
    }
}

/// Every 64-bit ARM processor has NEON, with 32 registers and a fused multiply-add.
#[cfg(target_arch = "aarch64")]
mod neon {
    use std::arch::aarch64::*;

    use super::{Lanes, Product};

    impl Lanes for float32x4_t {
        const WIDTH: usize = 4;
        const TILE_VECTORS: usize = 4;

        #[inline(always)]
        unsafe fn splat(value: f32) -> Self {
            vdupq_n_f32(value)
        }
        #[inline(always)]
        unsafe fn load(from: *const f32) -> Self {
            vld1q_f32(from)
        }
        #[inline(always)]
        unsafe fn load_first(from: *const f32, count: usize) -> Self {
            match count {
                1 => vld1q_lane_f32::<0>(from, vdupq_n_f32(0.0)),
                2 => vcombine_f32(vld1_f32(from), vdup_n_f32(0.0)),
                3 => vcombine_f32(vld1_f32(from), vld1_lane_f32::<0>(from.add(2), vdup_n_f32(0.0))),
                _ => vld1q_f32(from),
            }
        }
        #[inline(always)]
        unsafe fn store(self, to: *mut f32) {
            vst1q_f32(to, self);
        }
        #[inline(always)]
        unsafe fn store_first(self, to: *mut f32, count: usize) {
            match count {
                1 => vst1q_lane_f32::<0>(to, self),
                2 => vst1_f32(to, vget_low_f32(self)),
                3 => {
                    vst1_f32(to, vget_low_f32(self));
                    vst1q_lane_f32::<2>(to.add(2), self);
                }
                _ => vst1q_f32(to, self),
            }
        }
    }

    impl Product<false> for float32x4_t {
        #[inline(always)]
        unsafe fn add_product(self, a: Self, b: Self) -> Self {
            vfmaq_f32(self, a, b)
        }
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use super::{Lanes, Product};

    impl Lanes for __m512 {
        const WIDTH: usize = 16;
        const TILE_VECTORS: usize = 4;

        #[inline(always)]
        unsafe fn splat(value: f32) -> Self {
            _mm512_set1_ps(value)
        }
        #[inline(always)]
        unsafe fn load(from: *const f32) -> Self {
            _mm512_loadu_ps(from)
        }
        #[inline(always)]
        unsafe fn load_first(from: *const f32, count: usize) -> Self {
            _mm512_maskz_loadu_ps(((1u32 << count) - 1) as u16, from)
        }
        #[inline(always)]
        unsafe fn store(self, to: *mut f32) {
            _mm512_storeu_ps(to, self);
        }
        #[inline(always)]
        unsafe fn store_first(self, to: *mut f32, count: usize) {
            _mm512_mask_storeu_ps(to, ((1u32 << count) - 1) as u16, self);
        }
    }

    impl Product<false> for __m512 {
        #[inline(always)]
        unsafe fn add_product(self, a: Self, b: Self) -> Self {
            _mm512_fmadd_ps(a, b, self)
        }
    }

    /// This one needs AVX-512 BF16.
    impl Product<true> for __m512 {
        #[inline(always)]
        unsafe fn add_product(self, a: Self, b: Self) -> Self {
            use std::mem::transmute;
            _mm512_dpbf16_ps(self, transmute::<Self, __m512bh>(a), transmute::<Self, __m512bh>(b))
        }
    }

    #[inline(always)]
    unsafe fn first_lanes(count: usize) -> __m256i {
        let lanes = _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7);
        _mm256_cmpgt_epi32(_mm256_set1_epi32(count as i32), lanes)
    }

    impl Lanes for __m256 {
        const WIDTH: usize = 8;
        const TILE_VECTORS: usize = 2;

        #[inline(always)]
        unsafe fn splat(value: f32) -> Self {
            _mm256_set1_ps(value)
        }
        #[inline(always)]
        unsafe fn load(from: *const f32) -> Self {
            _mm256_loadu_ps(from)
        }
        #[inline(always)]
        unsafe fn load_first(from: *const f32, count: usize) -> Self {
            _mm256_maskload_ps(from, first_lanes(count))
        }
        #[inline(always)]
        unsafe fn store(self, to: *mut f32) {
            _mm256_storeu_ps(to, self);
        }
        #[inline(always)]
        unsafe fn store_first(self, mut to: *mut f32, count: usize) {
            // In pieces, because a masked store is slow on AMD.
            if count == 8 {
                return self.store(to);
            }
            let mut rest = _mm256_castps256_ps128(self);
            if count & 4 != 0 {
                _mm_storeu_ps(to, rest);
                (to, rest) = (to.add(4), _mm256_extractf128_ps::<1>(self));
            }
            if count & 2 != 0 {
                _mm_storeu_si64(to.cast(), _mm_castps_si128(rest));
                (to, rest) = (to.add(2), _mm_movehl_ps(rest, rest));
            }
            if count & 1 != 0 {
                _mm_store_ss(to, rest);
            }
        }
    }

    #[inline(always)]
    unsafe fn halves(pairs: __m256) -> [__m256; 2] {
        let high = _mm256_and_ps(pairs, _mm256_castsi256_ps(_mm256_set1_epi32(-1 << 16)));
        [high, _mm256_castsi256_ps(_mm256_slli_epi32::<16>(_mm256_castps_si256(pairs)))]
    }

    impl<const PAIRED: bool> Product<PAIRED> for __m256 {
        #[inline(always)]
        unsafe fn add_product(self, a: Self, b: Self) -> Self {
            if !PAIRED {
                return _mm256_fmadd_ps(a, b, self);
            }
            let ([a_high, a_low], [b_high, b_low]) = (halves(a), halves(b));
            _mm256_fmadd_ps(a_low, b_low, _mm256_fmadd_ps(a_high, b_high, self))
        }
    }
}
