//! Element-wise functions without branches or library calls, so that loops over them vectorise.

/// The minimax polynomial for e^r on |r| ≤ ln √2 that is exact at 0, highest power first.
const EXP_SERIES: [f32; 6] =
    [0.008_290_283, 0.041_898_098, 0.166_676_37, 0.499_991_48, 0.999_999_7, 1.0];

/// Arithmetic for one instruction set. Its field is a constant wherever it is inlined.
#[derive(Clone, Copy)]
pub(crate) struct Math {
    /// Without a hardware instruction `mul_add` is a slow library call.
    pub(crate) fused: bool,
}

impl Math {
    pub(crate) const BASELINE: Self = Self { fused: cfg!(target_arch = "aarch64") };

    /// `a * b + c`.
    #[inline(always)]
    pub(crate) fn mul_add(self, a: f32, b: f32, c: f32) -> f32 {
        if self.fused { a.mul_add(b, c) } else { a * b + c }
    }

    /// Two factors whose product is e^x.
    #[inline(always)]
    fn exp_factors(self, x: f32) -> (f32, f32) {
        // Adding 1.5 * 2^23 rounds to a whole number and leaves it in the low bits. 127 is the
        // exponent's bias.
        const ROUNDER: f32 = 12_582_912.0 + 127.0;
        const LN_2_HIGH: f32 = 355.0 / 512.0;
        const LN_2_LOW: f32 = (std::f64::consts::LN_2 - 355.0 / 512.0) as f32;
        let x = x.clamp(-80.0, 80.0);
        let rounded = self.mul_add(x, std::f32::consts::LOG2_E, ROUNDER);
        let power = rounded - ROUNDER;
        let r = self.mul_add(power, -LN_2_LOW, self.mul_add(power, -LN_2_HIGH, x));
        let mut series = EXP_SERIES[0];
        for term in &EXP_SERIES[1..] {
            series = self.mul_add(series, r, *term);
        }
        (series, f32::from_bits(rounded.to_bits() << 23))
    }

    /// e^x to a relative error of 3e-7, saturating near the ends of the `f32` range. NaN stays NaN.
    #[inline(always)]
    pub(crate) fn exp(self, x: f32) -> f32 {
        let (series, power) = self.exp_factors(x);
        series * power
    }

    #[inline(always)]
    pub(crate) fn sigmoid(self, x: f32) -> f32 {
        let (series, power) = self.exp_factors(-x);
        1.0 / self.mul_add(series, power, 1.0)
    }

    /// ln(1 + e^x).
    #[inline(always)]
    pub(crate) fn softplus(self, x: f32) -> f32 {
        // ln(1 + e) = 2 atanh(u) with u = e / (2 + e), which is at most 1/3.
        let small = self.exp(-x.abs());
        let u = small / (2.0 + small);
        let s = u * u;
        let tail = 1.0 / 7.0 + s * (1.0 / 9.0 + s * (1.0 / 11.0 + s * (1.0 / 13.0)));
        x.max(0.0) + 2.0 * u * (1.0 + s * (1.0 / 3.0 + s * (0.2 + s * tail)))
    }

    #[inline(always)]
    pub(crate) fn tanh(self, x: f32) -> f32 {
        let (series, power) = self.exp_factors(2.0 * x);
        1.0 - 2.0 / self.mul_add(series, power, 1.0)
    }
}

/// Replaces each of `values` by what `f` makes of it.
#[inline(always)]
pub(crate) fn map(values: &mut [f32], f: impl Fn(f32) -> f32) {
    // Blocks of a known length are unrolled, so that several long chains of arithmetic overlap.
    let (blocks, rest) = values.as_chunks_mut::<64>();
    for block in blocks {
        for value in block {
            *value = f(*value);
        }
    }
    for value in rest {
        *value = f(*value);
    }
}

#[inline(always)]
pub(crate) fn dot(a: &[f32], b: &[f32]) -> f32 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<8>(), b.as_chunks::<8>());
    let mut sums = [0.0; 8];
    for (a, b) in a.iter().zip(b) {
        for lane in 0..8 {
            sums[lane] += a[lane] * b[lane];
        }
    }
    let half: [f32; 4] = std::array::from_fn(|lane| sums[lane] + sums[lane + 4]);
    let rest: f32 = a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum();
    (half[0] + half[2]) + (half[1] + half[3]) + rest
}

/// `sum += scale * term`.
#[inline(always)]
pub(crate) fn add_scaled(sum: &mut [f32], scale: f32, term: &[f32]) {
    for (sum, term) in sum.iter_mut().zip(term) {
        *sum += scale * term;
    }
}

/// Adds every row of `rows` to `sum`.
#[inline(always)]
pub(crate) fn add_rows(sum: &mut [f32], rows: &[f32]) {
    for row in rows.chunks_exact(sum.len()) {
        add_scaled(sum, 1.0, row);
    }
}

/// Splits a row into `N` parts of `width` floats.
#[inline(always)]
pub(crate) fn parts<const N: usize>(row: &mut [f32], width: usize) -> [&mut [f32]; N] {
    let mut rest = row;
    std::array::from_fn(|_| rest.split_off_mut(..width).expect("the row holds N parts"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn approximations_match_the_standard_library() {
        let points = (-7900..7900).map(|step| step as f32 * 0.01);
        for (x, math) in points.flat_map(|x| [false, true].map(|fused| (x, Math { fused }))) {
            let exact = f64::from(x);
            assert!((f64::from(math.exp(x)) / exact.exp() - 1.0).abs() < 3e-7, "exp({x})");
            assert!((f64::from(math.tanh(x)) - exact.tanh()).abs() < 3e-7, "tanh({x})");
            let ratio = f64::from(math.softplus(x)) / exact.exp().ln_1p();
            assert!((ratio - 1.0).abs() < 6e-7, "softplus({x})");
        }
    }

    #[test]
    fn extremes_saturate_and_nan_is_kept() {
        let math = Math::BASELINE;
        assert_eq!(
            [math.tanh(f32::INFINITY), math.tanh(-1e30), math.sigmoid(1e30)],
            [1.0, -1.0, 1.0]
        );
        assert!(math.exp(f32::NAN).is_nan() && math.tanh(f32::NAN).is_nan());
    }
}
