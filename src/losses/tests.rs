//! Each loss against a value that was worked out by hand.

use burn::{module::Param, tensor::Device};
use halflight_envs::rng;

use super::*;
use crate::nn::{Gaussian, Gradients, Mask, matrix, ops::tests::assert_close, scalar, values};

fn rows<const N: usize>(rows: &[[f32; N]]) -> Tensor<2> {
    matrix(rows.concat(), N, &Device::flex())
}

fn column<const N: usize>(values: [f32; N]) -> Tensor<2> {
    matrix(values.into(), 1, &Device::flex())
}

#[test]
fn the_surrogate_has_no_slope_where_the_clipped_term_is_the_smaller() {
    let ratio = Param::from_tensor(column([1.5, 1.5, 0.5, 0.5, 1.0]));
    let (gradients, loss) = Gradients::of(&ratio, |ratio| {
        let advantages = column([1.0, -1.0, 2.0, -2.0, 3.0]);
        let loss = clipped_surrogate(ratio.val(), advantages, 0.2, column([1.0; 5]));
        (loss.clone(), values(&loss))
    });
    assert_close(&loss, &[-(1.2 - 1.5 + 1.0 - 1.6 + 3.0)], "the loss");
    assert_eq!(values(gradients.get(&ratio)), [0.0, 1.0, -2.0, 0.0, -3.0]);
    assert_close(&values(&standardised(column([1.0, 5.0]))), &[-1.0, 1.0], "standardised");
}

#[test]
fn bootstrap_values_respect_the_mask() {
    let (online, target) = (rows(&[[1.0, 5.0, 3.0]; 2]), rows(&[[10.0, 20.0, 30.0]; 2]));
    let mask = Mask::new(&[true, true, true, true, false, true], 3, &Device::flex());
    assert_eq!(values(&greedy_value(online.clone(), &mask)), [5.0, 3.0]);
    assert_eq!(values(&double_q_value(online.clone(), target, &mask)), [20.0, 30.0]);
    assert_eq!(values(&shortfall(online, rows(&[[1.0, 0.0, 0.0]; 2]), &mask)), [4.0, 2.0]);
}

#[test]
fn the_conservative_penalty_is_the_log_sum_less_the_value_of_the_data() {
    let (q, one) = (rows(&[[0.0, 3f32.ln()]]), || column([1.0]));
    let exact = cql_discrete(q.clone(), rows(&[[1.0, 0.0]]), &Mask::default(), one());
    let sampled = cql_sampled(q, rows(&[[0.5f32.ln(); 2]]), column([0.0]), one());
    assert_close(&[values(&exact), values(&sampled)].concat(), &[4f32.ln(); 2], "the penalty");
}

#[test]
fn the_improved_policy_loss_is_a_cross_entropy_times_the_temperature() {
    let (policy, scores) = (rows(&[[0.5f32.ln(); 2]]), rows(&[[0.0, 7.0]]));
    let loss =
        improved_policy_loss(policy, (scores, &Mask::default()), &column([2.0]), column([1.0]));
    assert_close(&values(&loss), &[2.0 * 2f32.ln()], "the loss");
}

#[test]
fn the_discrete_terms_have_their_closed_forms() {
    let kl = categorical_kl(rows(&[[0.5, 0.5]]).log(), rows(&[[0.25, 0.75]]).log());
    assert_close(&values(&kl), &[0.5 * (4.0f32 / 3.0).ln()], "the divergence");
    let coin = bernoulli_cross_entropy(column([3f32.ln()]), column([1.0]), column([2.0]));
    assert_close(&values(&coin), &[-(0.75f32 * 0.25).ln()], "the cross-entropy");
}

#[test]
fn the_gaussian_divergence_is_the_mean_log_ratio_of_draws() {
    let of = |row: [f32; 4]| Gaussian::new(matrix(row.repeat(100_000), 4, &Device::flex()));
    let (q, p) = (of([0.5, -1.0, -1.0, 0.3]), of([0.0, 0.4, 0.6, -0.2]));
    let x = q.sample(&mut rng::seeded(0));
    let sampled = scalar(&(p.surprise(x.clone()) - q.surprise(x)).mean());
    let exact = scalar(&gaussian_kl(&q, &p).mean());
    assert!((sampled - exact).abs() < 0.03 && exact > 1.0, "{sampled} and {exact}");
}
