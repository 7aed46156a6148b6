//! Fused ops for the losses of a policy. Each replaces several of burn's, whose fixed cost is more
//! than the arithmetic on a column.

use burn::tensor::{Device, Tensor};
use halflight_kernels::{
    ppo::{Objective, Terms},
    rowwise,
};

use super::{
    fused::{Call, Host},
    on_cpu,
};

/// `Σ a b` over each row, as a column.
pub(crate) fn row_dots([a, b]: [Tensor<2>; 2]) -> Tensor<2> {
    if a.dims() != b.dims() || a.dims().contains(&0) {
        return (a * b).sum_dim(1);
    }
    on_gpu!(a, row_dots([a, b]));
    if !on_cpu(&a) {
        return (a * b).sum_dim(1);
    }
    let width = a.dims()[1];
    let call = Call::new([a, b]);
    let y = rowwise::row_dots(call.inputs()[0], call.inputs()[1], width);
    call.finish(y, |pass| {
        [0, 1].map(|side| match pass.wanted[side] {
            true => rowwise::scale_rows(pass.inputs[1 - side].to_vec(), pass.dy),
            false => Vec::new(),
        })
    })
}

/// `-Σ p ln p` for each row of log-probabilities, as a column.
pub(crate) fn entropy(logs: Tensor<2>) -> Tensor<2> {
    on_gpu!(logs, entropy(logs));
    if !on_cpu(&logs) {
        return plain_entropy(logs);
    }
    let width = logs.dims()[1];
    let call = Call::new([logs]);
    let y = rowwise::entropy(call.inputs()[0], width);
    call.finish(y, |pass| [rowwise::entropy_backward(pass.inputs[0], pass.dy)])
}

pub(super) fn plain_entropy(logs: Tensor<2>) -> Tensor<2> {
    (logs.clone().exp() * logs).sum_dim(1).neg()
}

/// PPO's loss as a mean over steps, from the network's `[log-probabilities, values, entropies]` and
/// the `stored` `[log-probabilities, advantages, returns]`. All are columns. It also returns the
/// [`Terms`], in their order.
pub(crate) fn ppo_loss(
    outputs: [Tensor<2>; 3],
    stored: [Tensor<2>; 3],
    objective: Objective,
) -> (Tensor<1>, Tensor<1>) {
    on_gpu!(outputs[0], ppo_loss(outputs, stored, objective));
    if !on_cpu(&outputs[0]) {
        return plain_ppo_loss(outputs, stored, objective);
    }
    let (call, stored) = (Call::new(outputs), stored.map(Host::new));
    let (terms, gradients) = objective.evaluate(call.inputs(), stored.each_ref().map(Host::values));
    let loss = call.finish_rows(1, vec![objective.total(terms)], |pass| {
        gradients.map(|gradient| rowwise::scale_rows(gradient, pass.dy))
    });
    let Terms { policy, value, entropy, clip_fraction, kl } = terms;
    (
        loss.reshape([1]),
        Tensor::from_floats([policy, value, entropy, clip_fraction, kl], &Device::flex()),
    )
}

pub(super) fn plain_ppo_loss(
    [log_probabilities, values, entropies]: [Tensor<2>; 3],
    [old_log_probabilities, advantages, returns]: [Tensor<2>; 3],
    Objective { clip, value_weight, entropy_weight }: Objective,
) -> (Tensor<1>, Tensor<1>) {
    let log_ratio = log_probabilities - old_log_probabilities;
    let ratio = log_ratio.clone().exp();
    let clipped = ratio.clone().clamp(1.0 - clip, 1.0 + clip) * advantages.clone();
    let policy = (ratio.clone() * advantages).min_pair(clipped).mean().neg();
    let (value, entropy) = ((values - returns).square().mean(), entropies.mean());
    let change = ratio.without_autodiff() - 1.0;
    let clip_fraction = change.clone().abs().greater_elem(clip).float().mean();
    let terms = [&policy, &value, &entropy, &clip_fraction, &(change - log_ratio).mean()];
    let terms = Tensor::cat(terms.map(|term| term.clone().without_autodiff()).into(), 0);
    (policy + value * value_weight - entropy * entropy_weight, terms)
}
