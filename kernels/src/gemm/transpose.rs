//! Turning sixteen rows into a strip of lines.
#![allow(unsafe_code)] // SIMD intrinsics.

use std::array::from_fn;

use super::right::{LINE, Line};
use crate::Isa;

/// Appends a line for each column of `rows`, which are equally long.
pub(super) fn append_columns(isa: Isa, rows: &[&[f32]; LINE], lines: &mut Vec<Line>) {
    let done = match isa.level {
        // SAFETY: these levels exist only where the CPU has AVX2.
        #[cfg(target_arch = "x86_64")]
        crate::isa::Level::Avx512 | crate::isa::Level::Avx2 => unsafe { by_eights(rows, lines) },
        _ => 0,
    };
    lines.extend((done..rows[0].len()).map(|column| Line(from_fn(|row| rows[row][column]))));
}

/// Appends as many columns as come in whole eights, and returns their number.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn by_eights(rows: &[&[f32]; LINE], lines: &mut Vec<Line>) -> usize {
    use std::{arch::x86_64::*, mem::transmute};

    let done = rows[0].len() / 8 * 8;
    for start in (0..done).step_by(8) {
        let mut columns = [[_mm256_setzero_ps(); 2]; 8];
        for half in 0..2 {
            let mut v = [_mm256_setzero_ps(); 8];
            for (vector, row) in v.iter_mut().zip(&rows[8 * half..]) {
                // SAFETY: the slice holds eight floats.
                *vector = unsafe { _mm256_loadu_ps(row[start..start + 8].as_ptr()) };
            }
            // Two rounds of interleaving transpose each 4 by 4 quarter, and the last swaps two of those.
            for _ in 0..2 {
                for at in [0, 4] {
                    let [a, b, c, d] = [v[at], v[at + 1], v[at + 2], v[at + 3]];
                    (v[at], v[at + 1]) = (_mm256_unpacklo_ps(a, c), _mm256_unpackhi_ps(a, c));
                    (v[at + 2], v[at + 3]) = (_mm256_unpacklo_ps(b, d), _mm256_unpackhi_ps(b, d));
                }
            }
            for at in 0..4 {
                columns[at][half] = _mm256_permute2f128_ps::<0x20>(v[at], v[at + 4]);
                columns[at + 4][half] = _mm256_permute2f128_ps::<0x31>(v[at], v[at + 4]);
            }
        }
        // SAFETY: both types are 128 floats in a row.
        lines.extend_from_slice(&unsafe { transmute::<[[__m256; 2]; 8], [Line; 8]>(columns) });
    }
    done
}
