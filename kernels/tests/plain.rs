//! The kernels against plain loops in f64, without burn, so that this also runs under an emulator.
//! Gradients are held to finite differences of those loops.

use halflight_kernels::{
    Isa, Sequences,
    adam::squared_norm,
    convolution::{Convolution, Images, Patches, Pixels},
    dense::{self, Activation, Dense},
    recurrent::{Cell, Recurrent},
    rowwise, scan, set_threads,
};

fn random(count: usize, salt: usize, scale: f32) -> Vec<f32> {
    let mix = |at: usize| {
        let bits = (at as u64 + 1 + ((salt as u64) << 32)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        (bits ^ bits >> 31).wrapping_mul(0xBF58_476D_1CE4_E5B9) >> 40
    };
    (0..count).map(|at| scale * (mix(at) as f32 / (1 << 23) as f32 - 1.0)).collect()
}

/// Real inputs, or rows of `width` with two values each.
fn inputs(rows: usize, width: usize, sparse: bool) -> Vec<f32> {
    let kept = |at: usize| !sparse || at % width == at / width * 7 % width || at % width == 3;
    let all = random(rows * width, 0, 1.0).into_iter().enumerate();
    all.map(|(at, value)| if kept(at) { value } else { 0.0 }).collect()
}

fn wide(values: &[f32]) -> Vec<f64> {
    values.iter().map(|&value| value.into()).collect()
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn affine(x: &[f64], weight: &[f64], bias: &[f64]) -> Vec<f64> {
    let mut y = bias.to_vec();
    for (x, row) in x.iter().zip(weight.chunks(bias.len())) {
        y.iter_mut().zip(row).for_each(|(y, weight)| *y += x * weight);
    }
    y
}

fn sigmoid(x: f64) -> f64 {
    1.0 / (1.0 + (-x).exp())
}

/// `kernel` gives the output without a tape, then with one, and then the gradient of each argument
/// for the output's gradient `dy`. All must have the same bits on any number of threads.
fn compare<const N: usize>(
    arguments: [Vec<f32>; N],
    plain: impl Fn(&[Vec<f64>; N]) -> Vec<f64>,
    kernel: impl Fn(&[Vec<f32>; N], &[f32]) -> Vec<Vec<f32>>,
) {
    let exact = arguments.each_ref().map(|of| wide(of));
    let y = plain(&exact);
    let dy = random(y.len(), 99, 1.0);
    let slopes: [_; N] = std::array::from_fn(|index| {
        let (direction, mut moved) = (wide(&random(exact[index].len(), 98, 1.0)), exact.clone());
        moved[index].iter_mut().zip(&direction).for_each(|(value, by)| *value += 1e-8 * by);
        (direction, (dot(&plain(&moved), &wide(&dy)) - dot(&y, &wide(&dy))) / 1e-8)
    });
    for isa in Isa::available().into_iter().flat_map(|isa| [isa, isa.with_bf16(true)]) {
        isa.choose();
        let [found, others @ ..] = [1, 2, 3, 8].map(|threads| {
            set_threads(threads);
            kernel(&arguments, &dy)
        });
        assert!(others.iter().all(|other| *other == found), "the threads matter on {isa:?}");
        let tolerance = if isa == isa.with_bf16(true) { 5e-2 } else { 1e-4 };
        assert_eq!(found.len(), 2 + N);
        for output in &found[..2] {
            let is_close = |(found, y): (&f64, &f64)| (found - y).abs() < tolerance;
            assert!(
                output.len() == y.len() && wide(output).iter().zip(&y).all(is_close),
                "{isa:?}"
            );
        }
        for (index, (gradient, (direction, slope))) in found[2..].iter().zip(&slopes).enumerate() {
            let (found, size) = (dot(&wide(gradient), direction), squared_norm(&[gradient]).sqrt());
            assert!(
                (found - slope).abs() < tolerance * size,
                "{isa:?} {index}: {found} != {slope}"
            );
        }
    }
}

#[test]
fn dense_layers_match_plain_loops() {
    for (rows, width, sparse) in [(1, 5, false), (530, 47, false), (530, 47, true)] {
        let [hidden, outputs] = [131, 3];
        let parameters = [(width * hidden, 1), (hidden, 2), (hidden * outputs, 3), (outputs, 4)];
        let [a, b, c, d] = parameters.map(|(count, salt)| random(count, salt, 0.2));
        compare(
            [inputs(rows, width, sparse), a, b, c, d],
            |[x, a, b, c, d]| {
                let first = |x| affine(x, a, b).into_iter().map(f64::tanh).collect::<Vec<_>>();
                x.chunks(width).flat_map(|x| affine(&first(x), c, d)).collect()
            },
            |[x, a, b, c, d], dy| {
                let layers = [(a, b, Activation::Tanh), (c, d, Activation::Identity)]
                    .map(|(weight, bias, activation)| Dense { weight, bias, activation });
                let (y, tape) = dense::forward(&layers, x, true);
                let gradients = dense::backward(&layers, tape, [x, &y, dy], &[true; 5]);
                [vec![dense::forward(&layers, x, false).0, y], gradients].concat()
            },
        );
    }
}

/// Sequences of one to thirteen steps, with some resets.
fn ragged(count: usize) -> Sequences {
    let lengths: Vec<_> = (0..count).map(|index| 1 + index * 5 % 13).collect();
    let resets = (0..lengths.iter().sum()).map(|row: usize| row % 11 == 4).collect();
    Sequences::with_resets(lengths, resets)
}

/// The first `size` floats of the state after each `step`.
fn unroll(
    sequences: &Sequences,
    (initial, size): (&[f32], usize),
    step: impl Fn(usize, &[f64]) -> Vec<f64>,
) -> Vec<f64> {
    let (mut rows, mut y) = (sequences.resets().iter().enumerate(), Vec::new());
    let states = initial.chunks(initial.len() / sequences.lengths().len());
    for (&length, mut state) in sequences.lengths().iter().zip(states.map(wide)) {
        for (row, &reset) in rows.by_ref().take(length) {
            if reset {
                state.fill(0.0);
            }
            state = step(row, &state);
            y.extend_from_slice(&state[..size]);
        }
    }
    y
}

#[test]
fn the_lstm_and_the_gru_match_plain_loops() {
    let (sequences, width, size) = (ragged(50), 25, 37);
    let cells = [(Cell::Lstm, 4, 1, 2), (Cell::Gru, 3, 2, 1)];
    for ((cell, gates, biases, states), sparse) in
        cells.into_iter().flat_map(|cell| [(cell, false), (cell, true)])
    {
        let (gates, initial) = (gates * size, random(50 * states * size, 5, 1.0));
        let [a, b, c] = [width, size, biases].map(|rows| random(rows * gates, rows, 0.2));
        compare(
            [inputs(sequences.rows(), width, sparse), a, b, c],
            |[x, input_weight, state_weight, bias]| {
                unroll(&sequences, (&initial, size), |row, state| {
                    let sums = affine(&x[row * width..][..width], input_weight, &bias[..gates]);
                    if cell == Cell::Gru {
                        let own = affine(state, state_weight, &bias[gates..]);
                        let unit = |k: usize| {
                            let [r, z] = [k, size + k].map(|at| sigmoid(sums[at] + own[at]));
                            let n = (sums[2 * size + k] + r * own[2 * size + k]).tanh();
                            (1.0 - z) * n + z * state[k]
                        };
                        return (0..size).map(unit).collect();
                    }
                    let sums = affine(&state[..size], state_weight, &sums);
                    let unit = |k: usize| {
                        let [i, f, g, o] = [0, 1, 2, 3].map(|gate| sums[gate * size + k]);
                        let c = sigmoid(f) * state[size + k] + sigmoid(i) * g.tanh();
                        (sigmoid(o) * c.tanh(), c)
                    };
                    let (h, c): (Vec<_>, Vec<_>) = (0..size).map(unit).unzip();
                    [h, c].concat()
                })
            },
            |[x, input_weight, state_weight, bias], dy| {
                let layer = Recurrent { cell, size, input_weight, state_weight, bias };
                let [untaped, run] =
                    [false, true].map(|of| layer.forward(x, &sequences, &initial, of));
                [vec![untaped.output, run.output], layer.backward(run.tape, dy, true).into()]
                    .concat()
            },
        );
    }
}

#[test]
fn the_linear_recurrent_unit_matches_a_plain_loop() {
    let (sequences, size) = (ragged(50), 67);
    let initial = random(50 * 2 * size, 5, 1.0);
    compare(
        [inputs(sequences.rows(), 2 * size, false), random(2 * size, 1, 0.6)],
        |[x, lambda]| {
            unroll(&sequences, (&initial, 2 * size), |row, h| {
                let (x, (a, b)) = (&x[row * 2 * size..], lambda.split_at(size));
                let real = (0..size).map(|k| a[k] * h[k] - b[k] * h[size + k] + x[k]);
                real.chain((0..size).map(|k| a[k] * h[size + k] + b[k] * h[k] + x[size + k]))
                    .collect()
            })
        },
        |[x, lambda], dy| {
            let run = scan::lru(x, lambda, &sequences, &initial);
            let gradients = scan::lru_backward(run.tape, x, lambda, &run.output, dy);
            [vec![run.output; 2], gradients.into()].concat()
        },
    );
}

#[test]
fn convolutions_match_plain_loops() {
    // The first reads its image where it lies, and the second hangs over the edges.
    for (image @ [height, width, channels], outputs) in [([9, 37, 6], 16), ([12, 14, 3], 19)] {
        let (patches, kernel, stride) = (Patches { image, kernel: 5, stride: 2 }, 5, 2);
        let parameters = [patches.size() * outputs, outputs].map(|count| random(count, 1, 0.1));
        let [weight, bias] = parameters;
        compare(
            [inputs(16, patches.image_size(), false), weight, bias],
            |[x, weight, bias]| {
                let place = |image: &[f64], at: usize| {
                    let [top, left] = [at / patches.grid()[1], at % patches.grid()[1]];
                    let pixel = |at: usize| {
                        let y = top * stride + at / channels / kernel;
                        let x = left * stride + at / channels % kernel;
                        let inside = y < height && x < width;
                        if inside { image[(y * width + x) * channels + at % channels] } else { 0.0 }
                    };
                    affine(&(0..patches.size()).map(pixel).collect::<Vec<_>>(), weight, bias)
                };
                let images = x.chunks(patches.image_size());
                let sums =
                    images.flat_map(|of| (0..patches.count()).flat_map(move |at| place(of, at)));
                sums.map(f64::tanh).collect()
            },
            |[x, weight, bias], dy| {
                let activation = Activation::Tanh;
                let layer = Convolution { patches, transposed: false, weight, bias, activation };
                let y = layer.forward(Images::Floats(x));
                let gradients = layer.backward(Images::Floats(x), &y, dy, true);
                [vec![y; 2], gradients.into()].concat()
            },
        );
    }
}

#[test]
fn a_convolution_of_bytes_equals_that_of_their_values_bit_for_bit() {
    // Patches that fit, and that hang over the right edge, the bottom one and both.
    let sides = [[9, 37], [7, 10], [8, 7], [2, 3]];
    for ([height, width], run) in sides.into_iter().flat_map(|of| [1, 3, 6].map(|run| (of, run))) {
        let patches = Patches { image: [height, width, 6], kernel: 5, stride: 2 };
        let (size, pixels) =
            (patches.image_size(), Pixels { run, mean: 99.5, scale: 0.03, clip: 4.0 });
        let bytes: Vec<_> = (0..23 * size).map(|at| (at * at % 251 + at % 6) as u8).collect();
        let value = |at: usize| {
            let (image, pixel, channel) = (at / size, at % size / 6, at % 6);
            let plane = image * size + channel / run * height * width * run;
            let byte = bytes[plane + pixel * run + channel % run];
            ((f32::from(byte) - 99.5) * 0.03).clamp(-4.0, 4.0)
        };
        let floats: Vec<_> = (0..bytes.len()).map(value).collect();
        let waves = |count: usize| Vec::from_iter((0..count).map(|at| (at as f32).sin() / 9.0));
        let (weight, bias) = (&waves(patches.size() * 51), &waves(51));
        let activation = Activation::Elu;
        let layer = Convolution { patches, transposed: false, weight, bias, activation };
        for isa in Isa::available() {
            isa.choose();
            let [of_bytes, of_floats] = [Images::Bytes(&bytes, pixels), Images::Floats(&floats)]
                .map(|x| {
                    let y = layer.forward(x);
                    (layer.backward(x, &y, &waves(y.len()), false), y)
                });
            assert!(of_bytes == of_floats, "{patches:?} {pixels:?} {isa:?}");
        }
    }
}

#[test]
fn the_entropy_of_a_softmax_matches_a_plain_loop() {
    let entropy = |logits: &[f64]| {
        let total: f64 = logits.iter().map(|logit| logit.exp()).sum();
        logits.iter().map(|logit| logit.exp() / total).map(|p| -p * p.ln()).sum::<f64>()
    };
    compare(
        [random(31 * 7, 0, 4.0)],
        |[x]| x.chunks(7).map(|row| entropy(&row[..2]) + entropy(&row[2..])).collect(),
        |[x], dy| {
            let logs = rowwise::log_softmax(x, &[2, 5]);
            let (y, dlogs) = (rowwise::entropy(&logs, 7), rowwise::entropy_backward(&logs, dy));
            vec![y.clone(), y, rowwise::log_softmax_backward(&logs, &dlogs, &[2, 5])]
        },
    );
}
