//! Every fused op against its plain version, in values and gradients.

use crate::nn::column;
use burn::tensor::Device;
use halflight_envs::rng::{self, Rng};
use halflight_kernels::{Isa, set_threads};
use rand::RngExt;

use super::*;
use crate::nn::{matrix, values};

/// Odd sizes around every vector width. The largest is worth splitting between threads.
pub(super) const SIZES: [(usize, usize); 4] = [(1, 1), (3, 7), (19, 33), (37, 67)];

pub(super) fn random(count: usize, scale: f32, rng: &mut Rng) -> Vec<f32> {
    (0..count).map(|_| scale * rng.random_range(-1.0..1.0)).collect()
}

/// Ragged sequences, some of them empty, with resets inside. 110 is more than a thread's group.
pub(super) fn ragged(count: usize, rng: &mut Rng) -> Sequences {
    let mut lengths: Vec<usize> = (0..count).map(|_| rng.random_range(0..9)).collect();
    lengths[0] = 9;
    let resets = (0..lengths.iter().sum()).map(|_| rng.random_bool(0.15)).collect();
    Sequences::with_resets(lengths, resets)
}

#[track_caller]
pub(crate) fn assert_close(found: &[f32], expected: &[f32], what: &str) {
    assert_eq!(found.len(), expected.len(), "{what}");
    let tolerance = 3e-5 * expected.iter().fold(0.1, |most, value| value.abs().max(most));
    for (index, (found, expected)) in found.iter().zip(expected).enumerate() {
        assert!((found - expected).abs() <= tolerance, "{what}[{index}]: {found} != {expected}");
    }
}

/// Compares outputs, last states and the gradients of all inputs, or of all but the first, on
/// every instruction set. One thread and three must give the same bits.
fn compare<const N: usize>(
    shapes: [[usize; 2]; N],
    fused: impl Fn([Tensor<2>; N]) -> (Tensor<2>, Vec<f32>),
    plain: impl Fn([Tensor<2>; N]) -> (Tensor<2>, Vec<f32>),
) {
    let (device, mut rng) = (Device::flex(), rng::seeded(1));
    let inputs =
        shapes.map(|[rows, width]| matrix(random(rows * width, 0.6, &mut rng), width, &device));
    let run = |op: &dyn Fn([Tensor<2>; N]) -> (Tensor<2>, Vec<f32>), constants: usize| {
        let mut inputs = inputs.clone();
        for input in &mut inputs[constants..] {
            *input = input.clone().autodiff().require_grad();
        }
        let (y, state) = op(inputs.clone());
        let mut results = vec![values(&y), state];
        if constants < N {
            let weights = random(results[0].len(), 1.0, &mut rng::seeded(2));
            let gradients = (y.clone() * matrix(weights, y.dims()[1], &device)).sum().backward();
            let gradient = |input: &Tensor<2>| values(&input.grad(&gradients).unwrap());
            results.extend(inputs[constants..].iter().map(gradient));
        }
        results
    };
    for constants in [0, 1, N] {
        let expected = run(&plain, constants);
        for isa in Isa::available() {
            isa.choose();
            let [found, threaded] = [1, 3].map(|threads| {
                set_threads(threads);
                run(&fused, constants)
            });
            assert!(found == threaded, "the threads matter to {shapes:?} on {}", isa.name());
            for (part, (found, expected)) in found.iter().zip(&expected).enumerate() {
                let what = format!("{shapes:?} on {}, result {part}", isa.name());
                assert_close(found, expected, &what);
            }
        }
    }
}

#[test]
fn dense_matches_plain() {
    use Activation::*;
    for activation in [Identity, Relu, Elu, Tanh] {
        for (rows, (inputs, outputs)) in [1, 5, 31, 401].into_iter().zip(SIZES) {
            compare(
                [[rows, inputs], [inputs, outputs], [1, outputs]],
                |x| (dense(x, &[activation]), vec![]),
                |x| (plain::dense(x, &[activation]), vec![]),
            );
        }
    }
}

#[test]
fn a_stack_of_dense_layers_matches_plain_on_dense_and_on_one_hot_inputs() {
    let activations = [Activation::Elu, Activation::Tanh, Activation::Identity];
    for (rows, inputs, every) in [(1, 7, 1), (401, 33, 1), (1, 70, 70), (301, 130, 47)] {
        let kept = (0..rows * inputs).map(|at| f32::from(at % every == 0)).collect();
        let kept = matrix(kept, inputs, &Device::flex());
        let thinned = |mut all: [Tensor<2>; 7]| {
            all[0] = all[0].clone() * kept.clone();
            all
        };
        compare(
            [[rows, inputs], [inputs, 19], [1, 19], [19, 131], [1, 131], [131, 3], [1, 3]],
            |x| (dense(thinned(x), &activations), vec![]),
            |x| (plain::dense(thinned(x), &activations), vec![]),
        );
    }
}

#[test]
fn convolutions_and_their_transposes_match_plain() {
    // Patches that fit exactly, that hang over, that exceed the image, and enough for three threads.
    for (rows, image, kernel, stride, depth) in [
        (1, [5, 7, 1], 3, 2, 1),
        (2, [8, 11, 3], 4, 3, 7),
        (3, [2, 3, 2], 5, 1, 19),
        (5, [21, 18, 6], 5, 2, 33),
        // Wide enough to be read in place.
        (3, [9, 37, 5], 5, 2, 17),
    ] {
        let patches = Patches { image, kernel, stride };
        let forward = [[rows, patches.image_size()], [patches.size(), depth], [1, depth]];
        let back = [[rows, patches.count() * depth], [depth, patches.size()], [1, image[2]]];
        for (shapes, transposed) in [(forward, false), (back, true)] {
            let form = Form { patches, transposed, activation: Activation::Elu };
            compare(
                shapes,
                |x| (convolution(x, form), vec![]),
                |x| (plain::convolution(x, form), vec![]),
            );
        }
    }
}

#[test]
fn joined_columns_match_plain() {
    for (rows, width) in SIZES {
        let shapes = [[rows, width], [rows, 5]];
        compare(shapes, |x| (join(x), vec![]), |x| (Tensor::cat(x.into(), 1), vec![]));
    }
}

#[test]
fn pair_sums_match_plain() {
    let mut rng = rng::seeded(4);
    for activation in [Activation::Relu, Activation::Tanh] {
        for (rows, width) in SIZES {
            let pair = |_| [rng.random_range(0..rows), rng.random_range(0..5)];
            let pairs: Vec<_> = (0..3 * rows).map(pair).collect();
            compare(
                [[rows, width], [5, width]],
                |x| (pair_sums(x, &pairs, activation), vec![]),
                |x| (plain::pair_sums(x, &pairs, activation), vec![]),
            );
        }
    }
}

#[test]
fn logistic_loss_matches_plain() {
    for (rows, width) in SIZES {
        let counts: Vec<_> = (0..rows * width).map(|at| (3 - at % 4) as f32).collect();
        let hits: Vec<_> = counts.iter().map(|count| 0.3 * count).collect();
        compare(
            [[rows, width]],
            |[x]| (logistic_loss(x * 9.0, hits.clone(), counts.clone()), vec![]),
            |[x]| (plain::logistic_loss(x * 9.0, hits.clone(), counts.clone()), vec![]),
        );
    }
}

fn state(sequences: &Sequences, rows: &[f32]) -> Tensor<2> {
    matrix(rows.into(), rows.len() / sequences.lengths().len(), &Device::flex())
}

fn read_back((y, state): Unrolled) -> (Tensor<2>, Vec<f32>) {
    (y, values(&state))
}

/// Calls `check` with sequences, a width of input, a size, and initial states of `state_width`.
fn for_each_batch(
    state_width: impl Fn(usize) -> usize,
    check: impl Fn(&Sequences, usize, usize, &[f32]),
) {
    let mut rng = rng::seeded(3);
    for (count, (inputs, size)) in [1, 3, 11, 110].into_iter().zip(SIZES) {
        let initial = random(count * state_width(size), 0.8, &mut rng);
        check(&ragged(count, &mut rng), inputs, size, &initial);
    }
}

#[test]
fn lstm_and_gru_match_plain() {
    for (cell, gates, biases, states) in [(Cell::Lstm, 4, 1, 2), (Cell::Gru, 3, 2, 1)] {
        for_each_batch(
            |size| states * size,
            |steps, inputs, size, initial| {
                let width = gates * size;
                compare(
                    [[steps.rows(), inputs], [inputs, width], [size, width], [biases, width]],
                    |x| read_back(recurrent(x, cell, steps, state(steps, initial))),
                    |x| read_back(plain::recurrent(x, cell, steps, state(steps, initial))),
                );
            },
        );
    }
}

#[test]
fn min_gru_matches_plain() {
    for_each_batch(
        |size| size,
        |steps, _, size, initial| {
            compare(
                [[steps.rows(), 2 * size]],
                |[x]| read_back(min_gru(x, steps, state(steps, initial))),
                |[x]| read_back(plain::min_gru(x, steps, state(steps, initial))),
            );
        },
    );
}

#[test]
fn lru_matches_plain() {
    for_each_batch(
        |size| 2 * size,
        |steps, _, size, initial| {
            compare(
                [[steps.rows(), 2 * size], [1, 2 * size]],
                |x| read_back(lru(x, steps, state(steps, initial))),
                |x| read_back(plain::lru(x, steps, state(steps, initial))),
            );
        },
    );
}

#[test]
fn attention_matches_plain() {
    for (heads, window) in [(1, 2), (3, 5)] {
        let cache = |span| 2 * heads * span * (window - 1);
        for_each_batch(
            |span| cache(span) + 1,
            |steps, _, span, initial| {
                let mut initial = initial.to_vec();
                for (index, state) in initial.chunks_mut(cache(span) + 1).enumerate() {
                    let filled = index % window;
                    state[..2 * heads * span * (window - 1 - filled)].fill(0.0);
                    state[cache(span)] = filled as f32;
                }
                compare(
                    [[steps.rows(), 3 * heads * span], [heads, window]],
                    |x| read_back(attention(x, steps, state(steps, &initial))),
                    |x| read_back(plain::attention(x, steps, state(steps, &initial))),
                );
            },
        );
    }
}

#[test]
fn row_normalisations_match_plain() {
    for (rows, width) in SIZES {
        let groups = [width, 2, 5];
        compare(
            [[rows, width + 7]],
            |[x]| (log_softmax(x, &groups), vec![]),
            |[x]| (plain::log_softmax(x, &groups), vec![]),
        );
        compare(
            [[rows, width + 1]],
            |[x]| (rms_norm(x), vec![]),
            |[x]| (plain::rms_norm(x), vec![]),
        );
        compare(
            [[rows, width + 4]],
            |[x]| (layer_norm(x), vec![]),
            |[x]| (plain::layer_norm(x), vec![]),
        );
    }
}

#[test]
fn squared_error_matches_plain() {
    let mut rng = rng::seeded(4);
    for (rows, width) in SIZES {
        let target = matrix(random(rows * width, 1.0, &mut rng), width, &Device::flex());
        let weights = random(rows, 1.0, &mut rng);
        compare(
            [[rows, width]],
            |[x]| {
                (
                    squared_error(x, target.clone(), column(weights.clone(), &Device::flex()))
                        .unsqueeze(),
                    vec![],
                )
            },
            |[x]| {
                (
                    plain::squared_error(
                        x,
                        target.clone(),
                        column(weights.clone(), &Device::flex()),
                    )
                    .sum_dim(0),
                    vec![],
                )
            },
        );
    }
}

#[test]
fn the_layers_of_a_language_model_match_their_plain_forms() {
    use halflight_kernels::language::{Causal, LayerNorm};

    use super::language::*;
    let (device, rng) = (Device::flex(), &mut rng::seeded(3));
    for (inputs, outputs) in SIZES {
        let (weight, bias, shape) =
            (random(inputs * outputs, 1.0, rng), random(outputs, 1.0, rng), [[300, inputs]]);
        let layers = [Projection::new, Projection::plain]
            .map(|make| make(weight.clone(), bias.clone(), &device));
        compare(shape, |[x]| (layers[0].forward(x), vec![]), |[x]| (layers[1].forward(x), vec![]));
        compare(shape, |[x]| (gelu(x * 20.0), vec![]), |[x]| (plain_gelu(x * 20.0), vec![]));
        let norm =
            std::sync::Arc::new(LayerNorm { gain: random(outputs, 1.0, rng), bias, epsilon: 1e-2 });
        compare(
            [[300, outputs]],
            |[x]| (layer_norm(x, &norm), vec![]),
            |[x]| (plain_layer_norm(x, &norm), vec![]),
        );
        let (layer, lengths, none) =
            (Causal { size: 3 * inputs, heads: 3 }, [1, 30, 7], [&[][..]; 3]);
        type Attention = fn(Tensor<2>, Causal, &[usize], &[&[f32]]) -> Tensor<2>;
        let attention =
            |op: Attention| move |[x]: [Tensor<2>; 1]| (op(x, layer, &lengths, &none), vec![]);
        compare([[38, 9 * inputs]], attention(causal_attention), attention(plain_causal_attention));
        let (x, past) = (
            matrix(random(38 * 9 * inputs, 1.0, rng), 9 * inputs, &device),
            random(5 * 6 * inputs, 1.0, rng),
        );
        let [found, expected] = [causal_attention, plain_causal_attention]
            .map(|op| values(&op(x.clone(), layer, &lengths, &[&past, &[], &past])));
        assert_close(&found, &expected, "attention after a past");
    }
}

#[test]
fn row_dots_and_entropy_match_plain() {
    for (rows, width) in SIZES {
        compare(
            [[rows, width]; 2],
            |x| (row_dots(x), vec![]),
            |[a, b]| ((a * b).sum_dim(1), vec![]),
        );
        let of_logits = |op: fn(Tensor<2>) -> Tensor<2>| {
            move |[x]: [Tensor<2>; 1]| (op(plain::log_softmax(x * 9.0, &[width])), vec![])
        };
        compare([[rows, width]], of_logits(entropy), of_logits(policy::plain_entropy));
    }
}

#[test]
fn the_loss_of_ppo_matches_plain() {
    use halflight_kernels::ppo::Objective;
    let objective = Objective { clip: 0.2, value_weight: 0.7, entropy_weight: 0.3 };
    // Gaussians of a fixed spread have one entropy for all steps.
    for (rows, entropies) in [(1, 1), (37, 37), (130, 1)] {
        let rng = &mut rng::seeded(4);
        let stored = [0.2, 2.0, 1.0].map(|scale| column(random(rows, scale, rng), &Device::flex()));
        let with = |op: fn(_, _, _) -> (Tensor<1>, Tensor<1>)| {
            let stored = stored.clone();
            move |outputs: [Tensor<2>; 3]| {
                let (loss, of) = op(outputs, stored.clone(), objective);
                (loss.unsqueeze(), values(&of))
            }
        };
        let shapes = [[rows, 1], [rows, 1], [entropies, 1]];
        compare(shapes, with(ppo_loss), with(policy::plain_ppo_loss));
    }
}
