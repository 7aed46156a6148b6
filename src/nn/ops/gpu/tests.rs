//! Every kernel against its plain version on the CPU, in values and gradients.

use std::{
    cell::Cell as Counter,
    sync::{Arc, Once},
};

use burn::{
    module::Param,
    tensor::{Device, Tensor},
};
use cubecl::logging::{LaunchObservation, LaunchObserver};
use halflight_envs::rng;
use halflight_kernels::{
    Sequences, convolution::Patches, dense::Activation, ppo::Objective, recurrent::Cell,
};

use crate::{
    device::Traffic,
    nn::{
        Adam, Gradients, Init, MemoryConfig, matrix,
        ops::{
            self, Form, Unrolled, plain, policy,
            tests::{SIZES, assert_close, ragged, random},
        },
        polyak_update, values,
    },
};

/// `wgpu`, unless `HALFLIGHT_TEST_DEVICE` names `cuda`.
fn gpu() -> Device {
    let wanted = std::env::var("HALFLIGHT_TEST_DEVICE").unwrap_or("wgpu".into());
    match wanted.as_str() {
        #[cfg(feature = "wgpu")]
        "wgpu" => Device::wgpu(burn::tensor::DeviceKind::DefaultDevice),
        #[cfg(feature = "cuda")]
        "cuda" => Device::cuda(0),
        _ => panic!("this build has no `{wanted}`"),
    }
}

type Op<'a, const N: usize> = &'a dyn Fn([Tensor<2>; N]) -> Unrolled;

fn compare_both<const N: usize>(shapes: [[usize; 2]; N], fused: Op<N>, plain: Op<N>) {
    let results = |op: Op<N>, device: &Device| {
        let rng = &mut rng::seeded(1);
        let inputs = shapes.map(|[rows, width]| {
            matrix(random(rows * width, 0.6, rng), width, device).autodiff().require_grad()
        });
        let (y, state) = op(inputs.clone());
        let weights = matrix(random(y.shape().num_elements(), 1.0, rng), y.dims()[1], device);
        let gradients = (y.clone() * weights).sum().backward();
        let gradients = inputs.iter().map(|input| input.grad(&gradients).unwrap());
        [y, state].into_iter().chain(gradients).map(|of| values(&of)).collect::<Vec<_>>()
    };
    let (found, expected) = (results(fused, &gpu()), results(plain, &Device::flex()));
    for (part, (found, expected)) in found.iter().zip(&expected).enumerate() {
        assert_close(found, expected, &format!("{shapes:?}, result {part}"));
    }
}

fn compare<const N: usize>(
    shapes: [[usize; 2]; N],
    fused: impl Fn([Tensor<2>; N]) -> Tensor<2>,
    plain: impl Fn([Tensor<2>; N]) -> Tensor<2>,
) {
    let twice = |y: Tensor<2>| (y.clone(), y);
    compare_both(shapes, &|x| twice(fused(x)), &|x| twice(plain(x)));
}

/// Random constants on the device of `beside`.
fn constant([rows, width]: [usize; 2], seed: u64, beside: &Tensor<2>) -> Tensor<2> {
    matrix(random(rows * width, 0.8, &mut rng::seeded(seed)), width, &beside.device())
}

#[test]
fn dense_matches_plain() {
    use Activation::*;
    // The last two have each size of large tile in all three products, and a batch in several parts.
    let sizes = [[1, 1, 1], [5, 3, 7], [401, 19, 33], [2100, 130, 150], [8300, 130, 133]];
    for (activation, [rows, inputs, outputs]) in
        [Identity, Relu, Tanh, Elu, Identity].into_iter().zip(sizes)
    {
        compare(
            [[rows, inputs], [inputs, outputs], [1, outputs]],
            |x| ops::dense(x, &[activation]),
            |x| plain::dense(x, &[activation]),
        );
    }
}

#[test]
fn convolutions_and_their_transposes_match_plain() {
    for (rows, image, kernel, stride, depth) in
        [(2, [8, 11, 3], 4, 3, 7), (3, [2, 3, 2], 5, 1, 19), (2, [9, 7, 1], 2, 3, 2)]
    {
        let patches = Patches { image, kernel, stride };
        let forward = [[rows, patches.image_size()], [patches.size(), depth], [1, depth]];
        let back = [[rows, patches.count() * depth], [depth, patches.size()], [1, image[2]]];
        for (shapes, transposed) in [(forward, false), (back, true)] {
            let form = Form { patches, transposed, activation: Activation::Elu };
            compare(shapes, |x| ops::convolution(x, form), |x| plain::convolution(x, form));
        }
    }
}

#[test]
fn recurrences_match_plain_on_ragged_sequences_with_resets() {
    for (count, (inputs, size)) in [1, 3, 11, 110].into_iter().zip(SIZES) {
        let steps = &ragged(count, &mut rng::seeded(3));
        let initial = |width, beside: &Tensor<2>| constant([count, width], 5, beside);
        for (cell, gates, biases, states) in [(Cell::Lstm, 4, 1, 2), (Cell::Gru, 3, 2, 1)] {
            let width = gates * size;
            compare_both(
                [[steps.rows(), inputs], [inputs, width], [size, width], [biases, width]],
                &|x| ops::recurrent(x.clone(), cell, steps, initial(states * size, &x[0])),
                &|x| plain::recurrent(x.clone(), cell, steps, initial(states * size, &x[0])),
            );
        }
        compare_both(
            [[steps.rows(), 2 * size]],
            &|[x]| ops::min_gru(x.clone(), steps, initial(size, &x)),
            &|[x]| plain::min_gru(x.clone(), steps, initial(size, &x)),
        );
        compare_both(
            [[steps.rows(), 2 * size], [1, 2 * size]],
            &|x| ops::lru(x.clone(), steps, initial(2 * size, &x[0])),
            &|x| plain::lru(x.clone(), steps, initial(2 * size, &x[0])),
        );
        compare(
            [[1, size]; 2],
            |x| Tensor::cat(ops::lru_factors(x).into(), 0),
            |x| Tensor::cat(plain::lru_factors(x).into(), 0),
        );
    }
}

#[test]
fn ops_on_rows_match_plain() {
    for (rows, width) in SIZES.into_iter().chain([(1100, 2)]) {
        let groups = [width, 2, 5];
        compare([[rows, width], [rows, 5]], ops::join, |x| Tensor::cat(x.into(), 1));
        compare([[rows, width + 1]], |[x]| ops::rms_norm(x), |[x]| plain::rms_norm(x));
        compare([[rows, width]; 2], ops::row_dots, |[a, b]| (a * b).sum_dim(1));
        compare([[rows, width]], |[x]| ops::entropy(x), |[x]| policy::plain_entropy(x));
        compare(
            [[rows, width + 7]],
            |[x]| ops::log_softmax(x * 9.0, &groups),
            |[x]| plain::log_softmax(x * 9.0, &groups),
        );
        let constants =
            |x: &Tensor<2>| (constant([rows, width], 6, x), constant([rows, 1], 7, x).abs());
        compare(
            [[rows, width]],
            |[x]| ops::squared_error(x.clone(), constants(&x).0, constants(&x).1).unsqueeze(),
            |[x]| plain::squared_error(x.clone(), constants(&x).0, constants(&x).1).sum_dim(0),
        );
    }
}

#[test]
fn the_loss_of_ppo_matches_plain() {
    let objective = Objective { clip: 0.2, value_weight: 0.7, entropy_weight: 0.3 };
    for (rows, entropies) in [(1, 1), (1300, 1300), (130, 1)] {
        let with = |op: fn(_, _, _) -> (Tensor<1>, Tensor<1>)| {
            move |outputs: [Tensor<2>; 3]| {
                let stored = [6, 7, 8].map(|seed| constant([rows, 1], seed, &outputs[0]));
                let (loss, terms) = op(outputs, stored, objective);
                (loss.unsqueeze(), terms.unsqueeze())
            }
        };
        let shapes = [[rows, 1], [rows, 1], [entropies, 1]];
        compare_both(shapes, &with(ops::ppo_loss), &with(policy::plain_ppo_loss));
    }
}

type Parameters = Vec<Param<Tensor<2>>>;

fn parameters(device: &Device) -> Parameters {
    let mut init = Init::new(0, crate::nn::Activation::Relu, device);
    vec![init.uniform([3, 5], 1.0), init.uniform([70, 130], 1.0)]
}

fn cubes(of: &Parameters, scale: f32) -> Gradients {
    let sum = |of: &Param<Tensor<2>>| (of.val().square() * of.val()).sum();
    Gradients::of(of, |of| ((sum(&of[0]) + sum(&of[1])) * scale, ())).0
}

#[test]
fn adam_and_a_target_network_move_as_on_the_cpu_without_a_read() {
    let [found, expected] = [gpu(), Device::flex()].map(|device| {
        let (mut module, mut target) = (parameters(&device), parameters(&device));
        let (mut adam, mut traffic) = (Adam::new("test", &module, 2.0), Traffic::default());
        (adam.weight_decay, adam.epsilon) = (0.1, 1e-2);
        // The first is clipped.
        let norms = [1.0, 0.001, 0.003].map(|scale| {
            traffic.during(|| {
                let gradients = cubes(&module, scale);
                polyak_update(&mut target, &module, 0.3);
                adam.step(&mut module, &gradients, 0.05).unwrap()
            })
        });
        assert_eq!(traffic.reads, 0);
        let weights = module.iter().chain(&target).map(|of| values(&of.val()));
        weights.chain(norms.iter().map(values)).collect::<Vec<_>>()
    });
    found.iter().zip(expected).for_each(|(found, expected)| assert_close(found, &expected, "Adam"));
}

#[test]
fn a_gradient_that_is_not_finite_changes_nothing_and_is_reported_with_its_update() {
    let mut module = parameters(&gpu());
    let mut adam = Adam::new("test", &module, 2.0);
    let mut step = |module: &mut Parameters, scale| {
        let gradients = cubes(module, scale);
        adam.step(module, &gradients, 0.05).err()
    };
    assert!(step(&mut module, 1.0).is_none());
    let before = values(&module[1].val());
    let error = (0..100).find_map(|_| step(&mut module, f32::NAN)).unwrap().to_string();
    assert!(error.contains("the test is NaN at its update 2"), "{error}");
    assert_eq!(values(&module[1].val()), before);
}

thread_local! {
    static LAUNCHES: Counter<usize> = const { Counter::new(0) };
}

/// Every kernel that `work` launches, burn's too.
fn launches(work: impl FnOnce()) -> usize {
    struct Count;
    impl LaunchObserver for Count {
        fn launched(&self, _: &'static str) {
            LAUNCHES.set(LAUNCHES.get() + 1);
        }
    }
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| std::mem::forget(LaunchObservation::new(Arc::new(Count))));
    LAUNCHES.set(0);
    work();
    LAUNCHES.get()
}

fn encoder(kind: &str, device: &Device) -> crate::nn::Encoder {
    use halflight_envs::{EnvSpec, Space};

    use crate::{
        agent::{MemoryBudget, Setup},
        nn::{Activation, Encoder, Vision},
    };
    let (spec, budget) =
        (EnvSpec::new(Space::Discrete(1), Space::Discrete(1)), MemoryBudget::unlimited());
    let mut config = MemoryConfig::of(kind);
    config.resolve(&Setup::plain(&spec, &budget, 1, 1)).unwrap();
    Encoder::of(Vision::blind(5), &[8], &config, &mut Init::new(0, Activation::Elu, device))
}

#[test]
fn a_scans_launches_do_not_grow_with_its_length_and_a_gated_step_takes_two() {
    let device = gpu();
    for (kind, each_step) in [("gated-lru", 0), ("lru", 0), ("min-gru", 0), ("lstm", 2), ("gru", 2)]
    {
        let encoder = encoder(kind, &device);
        let [short, long] = [16, 128].map(|length| {
            let x = matrix(random(3 * length * 5, 1.0, &mut rng::seeded(0)), 5, &device);
            let sequences = Sequences::new(vec![length; 3]);
            let loss = |of: &crate::nn::Encoder| {
                (of.unroll(x, &sequences, None).0.narrow(0, 0, 2).sum(), ())
            };
            launches(|| drop(Gradients::of(&encoder, loss)))
        });
        assert!(short > 0 && long == short + each_step * (128 - 16), "{kind}: {short}, {long}");
    }
}

#[test]
fn an_acting_memory_stays_on_the_device_and_is_cleared_as_on_the_cpu() {
    for kind in ["gated-lru", "lstm", "transformer"] {
        let [found, expected] = [gpu(), Device::flex()].map(|device| {
            let (encoder, mut traffic) = (encoder(kind, &device), Traffic::default());
            let mut memory = halflight_envs::Memory::new(3, encoder.state_width());
            for time in 0..7 {
                let x = matrix(random(15, 1.0, &mut rng::seeded(time)), 5, &device);
                traffic.during(|| encoder.step(x, &mut memory));
                memory.forget(&[time == 2, time == 6, false]);
                if time == 4 {
                    memory.row_mut(2)[0] = 0.5;
                }
            }
            assert!(traffic.reads == 0 || kind == "transformer", "{kind}");
            memory.values().to_vec()
        });
        assert_close(&found, &expected, kind);
    }
}
