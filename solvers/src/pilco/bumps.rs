//! Sums of Gaussian bumps, and their exact moments under a Gaussian input (Appendices C to E).

use super::gaussian::{Belief, Moments};
use crate::{
    dense::exp,
    tape::{Mat, Var, inverse, log_det},
};

/// Functions with common centres: `f(x) = Σ weights[i] exp(-½ (x - centre[i])ᵀ P (x - centre[i]))`.
pub(super) struct Bumps {
    /// `[bump, input]`.
    pub centres: Var,
    pub outputs: Vec<Output>,
}

pub(super) struct Output {
    /// P, which is diagonal and may be singular.
    pub precision: Var,
    pub weights: Var,
    /// For a Gaussian process, whose variance is `s² - k(x)ᵀ B k(x)`: s² and B.
    pub doubt: Option<(Var, Var)>,
}

/// The bump of each row of `centres` at each row of `points`, for the column `roots` = √diag(P).
pub(super) fn gram(points: &Var, centres: &Var, roots: &Var) -> Var {
    let [points, centres] = [points, centres].map(|of| of.times(&roots.t()));
    let [left, right] = [&points, &centres].map(|of| of.squared().row_sums().scaled(0.5));
    (points * centres.t() - left - right.t()).exp()
}

/// A bump averaged over N(x, `covariance`) is a wider and lower one: its precision, and its height.
fn widened(precision: &Var, covariance: &Var) -> (Var, Var) {
    let factor = precision * covariance + Var::identity(covariance.rows());
    ((factor.inverse() * precision).symmetrised(), factor.log_det().scaled(-0.5).exp())
}

impl Bumps {
    /// Equations 21 to 23 and 26 to 32, without the linear mean.
    pub fn moments(&self, input: &Belief) -> Moments {
        let offsets = &self.centres - input.mean.t();
        let (mut means, mut slopes) = (Vec::new(), Vec::new());
        for Output { precision, weights, .. } in &self.outputs {
            let (precision, height) = widened(precision, &input.total);
            let pulls = &offsets * precision;
            let terms =
                pulls.times(&offsets).row_sums().scaled(-0.5).exp().times(&weights.times(&height));
            slopes.push(pulls.t() * &terms);
            means.push(terms.sum());
        }
        let mean = Var::join(1, &means);
        let covariance =
            |outputs: &[Output], of: &Var| second_moments(&offsets, outputs, of) - &mean * mean.t();
        let spread = input.spread.as_ref().map(|spread| {
            let (variance, outputs) = (input.variance(), self.outputs.iter());
            let given_mean = outputs.map(|output| {
                let (precision, height) = widened(&output.precision, &variance);
                Output { precision, weights: output.weights.times(&height), doubt: None }
            });
            covariance(&given_mean.collect::<Vec<_>>(), spread)
        });
        let total = covariance(&self.outputs, &input.total);
        Moments { slope: Var::join(slopes.len(), &slopes), output: Belief { mean, total, spread } }
    }
}

/// E[f fᵀ] for an input of this `covariance`, whose mean lies at minus the `offsets` from the centres.
fn second_moments(offsets: &Var, outputs: &[Output], covariance: &Var) -> Var {
    let (count, mut entries) = (outputs.len(), Vec::<Var>::new());
    for (a, b) in (0..count).flat_map(|a| (0..count).map(move |b| (a, b))) {
        let doubt = outputs[a].doubt.as_ref().filter(|_| a == b);
        let product =
            || product_mean(offsets, [&outputs[a], &outputs[b]], doubt.map(|of| &of.1), covariance);
        entries.push(match doubt {
            _ if b < a => entries[b * count + a].clone(),
            Some((signal, _)) => product() + signal,
            None => product(),
        });
    }
    Var::join(count, &entries)
}

/// Σ (w_a w_bᵀ - B)ᵢⱼ Qᵢⱼ, which is nearly all of a forecast's work, with its gradients by hand.
///
/// With ν the offsets, zᵢⱼ = P_a νᵢ + P_b νⱼ, R = S (P_a + P_b) + I and T = R⁻¹ S,
/// 2 ln Qᵢⱼ = zᵢⱼᵀ T zᵢⱼ - νᵢᵀ P_a νᵢ - νⱼᵀ P_b νⱼ - ln |R|.
fn product_mean(
    offsets: &Var,
    [a, b]: [&Output; 2],
    explained: Option<&Var>,
    covariance: &Var,
) -> Var {
    let (nu, s) = (offsets.value(), covariance.value());
    let (bumps, width) = nu.shape();
    let both = a.precision.value() + b.precision.value();
    let r = s * &both + Mat::identity(width, width);
    let r_inverse = inverse(&r);
    let t = &r_inverse * s;
    let [left, right] = [a, b].map(|of| nu * of.precision.value());
    let [left_t, right_t] = [&left, &right].map(|of| of * &t);
    let own = |pulls: &Mat, turned: &Mat| pulls.component_mul(&(turned - nu)).column_sum() / 2.0;
    let (rows, columns) =
        (own(&left, &left_t).add_scalar(-log_det(&r) / 2.0), own(&right, &right_t));
    let mut q = &left_t * right.transpose();
    pulp::Arch::new().dispatch(
        #[inline(always)]
        || {
            for (entries, column) in q.as_mut_slice().chunks_mut(bumps).zip(&columns) {
                for (entry, row) in entries.iter_mut().zip(rows.as_slice()) {
                    *entry = exp((*entry + row + column).clamp(-300.0, 0.0));
                }
            }
        },
    );
    let (w_a, w_b) = (a.weights.value(), b.weights.value());
    let mut g = w_a * w_b.transpose();
    explained.iter().for_each(|explained| g -= explained.value());
    g.component_mul_assign(&q);
    let row_sums = &g * Mat::repeat(bumps, 1, 1.0);
    let value = row_sums.sum();
    if ![offsets, covariance, &a.weights, &a.precision].iter().any(|of| of.is_traced()) {
        return value.into();
    }
    let column_sums = g.tr_mul(&Mat::repeat(bumps, 1, 1.0));
    let weighted = |sums: &Mat, of: &Mat| {
        let mut scaled = of.clone();
        scaled
            .column_iter_mut()
            .for_each(|mut column| column.component_mul_assign(&sums.column(0)));
        scaled
    };
    // Σⱼ Gᵢⱼ zᵢⱼ and Σᵢ Gᵢⱼ zᵢⱼ, then Σ G z zᵀ / 2, which is the gradient of T.
    let by_row = weighted(&row_sums, &left) + &g * &right;
    let by_column = weighted(&column_sums, &right) + (left.transpose() * &g).transpose();
    let d_t = (left.tr_mul(&by_row) + right.tr_mul(&by_column)) / 2.0;
    let d_both = -(&t * &d_t * &t) - &t * (value / 2.0);
    let d_s = r_inverse.tr_mul(&d_t) * &r_inverse - both * &r_inverse * (value / 2.0);
    let side = |of: &Output, sums: &Mat, pulled: &Mat| {
        let (d_pulls, held) = (pulled * &t, weighted(sums, nu) / 2.0);
        let rest = d_pulls - &held;
        (nu.tr_mul(&rest) + &d_both, (rest - held) * of.precision.value())
    };
    let ((d_a, from_a), (d_b, from_b)) =
        (side(a, &row_sums, &by_row), side(b, &column_sums, &by_column));
    let symmetric = |of: Mat| (of.transpose() + of) / 2.0;
    let mut gradients = vec![
        (offsets, from_a + from_b),
        (covariance, symmetric(d_s)),
        (&a.precision, symmetric(d_a)),
        (&b.precision, symmetric(d_b)),
        (&a.weights, &q * w_b),
        (&b.weights, q.tr_mul(w_a)),
    ];
    gradients.extend(explained.filter(|of| of.is_traced()).map(|of| (of, -q)));
    Var::with_gradients(value, gradients)
}
