//! PPO's loss.

use burn::tensor::Tensor;
use cubecl::prelude::*;
use halflight_kernels::ppo::Objective;

use super::{
    graph::{Pass, attach},
    launch::{launch, run, unit, units},
    sums::column_sums,
};

/// The loss, and then the terms of [`ppo_loss`](crate::nn::ops::ppo_loss).
const COLUMNS: usize = 6;

pub(in crate::nn::ops) fn ppo_loss(
    outputs: [Tensor<2>; 3],
    [old, advantages, returns]: [Tensor<2>; 3],
    Objective { clip, value_weight, entropy_weight }: Objective,
) -> (Tensor<1>, Tensor<1>) {
    let ([logs, values, entropies], rows) = (&outputs, old.dims()[0]);
    let spreads = entropies.dims()[0];
    let [means, dlogs, dvalues] = run(
        [logs, values, entropies, &old, &advantages, &returns],
        [[1, COLUMNS], [rows, 1], [rows, 1]],
        move |gpu, [logs, values, entropies, old, advantages, returns], [means, dlogs, dvalues]| {
            let each = gpu.empty([rows, COLUMNS]);
            #[rustfmt::skip]
            launch!(
                gpu, terms, units(rows), [logs, values, entropies, old, advantages, returns, each, dlogs, dvalues],
                rows, spreads, clip, value_weight, entropy_weight,
            );
            column_sums(gpu, &each, [rows, COLUMNS], &means);
        },
    );
    let loss = attach(outputs, means.clone().narrow(1, 0, 1), move |Pass { dy, .. }| {
        let dentropies = (dy.clone() * (-entropy_weight / spreads as f32)).expand([spreads, 1]);
        [dlogs * dy.clone(), dvalues * dy, dentropies].map(Some)
    });
    (loss.reshape([1]), means.narrow(1, 1, COLUMNS - 1).reshape([COLUMNS - 1]))
}

#[cube(launch)]
fn terms(
    logs: &[f32],
    values: &[f32],
    entropies: &[f32],
    old: &[f32],
    advantages: &[f32],
    returns: &[f32],
    each: &mut [f32],
    dlogs: &mut [f32],
    dvalues: &mut [f32],
    rows: usize,
    spreads: usize,
    clip: f32,
    value_weight: f32,
    entropy_weight: f32,
) {
    let row = unit();
    if row < rows {
        let (share, log_ratio) = (1.0 / rows as f32, logs[row] - old[row]);
        let ratio = log_ratio.exp();
        let free = ratio * advantages[row];
        let held = ratio.max(1.0 - clip).min(1.0 + clip) * advantages[row];
        let policy = -select(held < free, held, free);
        let (error, entropy, at) =
            (values[row] - returns[row], entropies[row % spreads], row * COLUMNS);
        each[at] = share * (policy + value_weight * error * error - entropy_weight * entropy);
        each[at + 1] = share * policy;
        each[at + 2] = share * error * error;
        each[at + 3] = share * entropy;
        each[at + 4] = select((ratio - 1.0).abs() > clip, share, 0.0);
        each[at + 5] = share * (ratio - 1.0 - log_ratio);
        dlogs[row] = select(held < free, 0.0, -share * free);
        dvalues[row] = 2.0 * value_weight * share * error;
    }
}
