//! GPT-2 against the `transformers` package and finite differences.

use halflight_envs::rng::seeded;

use super::*;
use crate::nn::{Activation, Gradients, scalar};

const TEXT: &str = "The robot didn't charge:  level 7, déjà vu!\n\n <O_1> 3, <A_1> 1, <R_1> 0.33,";
// From `transformers` 5.27.1, for `distilbert/distilgpt2`.
const TOKENS: [u32; 40] = [
    464, 9379, 1422, 470, 3877, 25, 220, 1241, 767, 11, 39073, 73, 24247, 410, 84, 0, 628, 1279,
    46, 62, 16, 29, 513, 11, 1279, 32, 62, 16, 29, 352, 11, 1279, 49, 62, 16, 29, 657, 13, 2091,
    11,
];
const SCORED: [u32; 5] = [0, 352, 657, 30000, 50256];
const LOGITS: [(usize, [f32; 5]); 4] = [
    (0, [-31.6921, -31.4611, -31.8825, -39.9455, -31.2937]),
    (5, [-67.3548, -63.1324, -63.6695, -70.096, -62.4886]),
    (20, [-34.0218, -36.4056, -36.3105, -45.6356, -35.1596]),
    (39, [1.982, 7.3555, 7.9648, -4.2023, 2.9706]),
];

fn fresh(model: &Gpt2) -> Adapters {
    Adapters::new(&model.shape, 2, 0.5, &mut Init::new(0, Activation::Relu, &model.device))
}

#[test]
fn tokens_and_logits_match_transformers_with_and_without_the_cache() {
    let folder = model_folder("distilbert/distilgpt2", true).unwrap();
    let model = Gpt2::read(&folder, &Device::flex()).unwrap();
    let mut tokens = Vec::new();
    Tokenizer::read(&folder, model.shape.vocabulary).unwrap().encode(TEXT, &mut tokens);
    assert_eq!(tokens, TOKENS);

    // The reference has no adapters, so this also shows that fresh ones change nothing.
    let (adapters, readout) = (fresh(&model), model.readout(&SCORED));
    let whole = values(&readout.forward(model.unroll(&adapters, &[&TOKENS], None)));
    let mut caches = [Cache::default()];
    // The last prompt is shorter than the cache.
    for (position, expected) in LOGITS.into_iter().chain([LOGITS[1]]) {
        let last = model.last(&adapters, &[TOKENS[..=position].into()], &mut caches);
        for ours in [&values(&readout.forward(last))[..], &whole[position * SCORED.len()..]] {
            for (ours, expected) in ours.iter().zip(expected) {
                assert!((ours - expected).abs() < 1e-3, "{ours} against {expected} at {position}");
            }
        }
    }
}

fn tiny() -> Gpt2 {
    let shape: Shape = serde_json::from_value(serde_json::json!({
        "model_type": "gpt2", "n_layer": 2, "n_embd": 8, "n_head": 2, "n_positions": 6,
        "vocab_size": 5, "layer_norm_epsilon": 1e-5,
    }))
    .unwrap();
    let (device, rng) = (Device::flex(), &mut seeded(1));
    let mut draw = |count| (0..count).map(|_| rng.random_range(-0.5..0.5)).collect::<Vec<f32>>();
    let gain = draw(8).iter().map(|gain| 1.0 + gain).collect();
    let norm = Arc::new(LayerNorm { gain, bias: draw(8), epsilon: 1e-5 });
    let mut block = |_| Block {
        norms: [norm.clone(), norm.clone()],
        projections: shape.projections().map(|[inputs, outputs]| {
            Projection::new(draw(inputs * outputs), draw(outputs), &device)
        }),
    };
    let blocks = (0..2).map(&mut block).collect();
    Gpt2 { shape, checksum: 0, embeddings: [draw(40), draw(48)], blocks, last_norm: norm, device }
}

#[test]
fn adapter_gradients_match_finite_differences_and_leave_the_model_alone() {
    let model = tiny();
    let readout = model.readout(&[0, 3]);
    let loss = |adapters: &Adapters| {
        readout.forward(model.unroll(adapters, &[&[1, 4, 0, 2], &[3, 3]], None)).sin().sum()
    };
    let untuned = scalar(&loss(&fresh(&model)));
    let (mut adapters, init) = (fresh(&model), &mut Init::new(2, Activation::Relu, &model.device));
    adapters.up = adapters.up.iter().map(|up| init.uniform(up.dims(), 0.5)).collect();
    let (gradients, ()) = Gradients::of(&adapters, |adapters| (loss(adapters), ()));
    let mut squares = 0.0;
    for index in 0..2 * adapters.up.len() {
        let moved = |place: usize, by: f32| {
            let mut moved = adapters.clone();
            let part = moved.up.iter_mut().chain(&mut moved.down).nth(index).unwrap();
            let mut weights = values(&part.val());
            *weights.get_mut(place)? += by;
            *part = Param::from_tensor(matrix(weights, part.dims()[1], &model.device));
            Some(scalar(&loss(&moved)))
        };
        let slopes =
            (0..).map_while(|place| Some((moved(place, 0.01)? - moved(place, -0.01)?) / 0.02));
        let part = adapters.up.iter().chain(&adapters.down).nth(index).unwrap();
        for (slope, gradient) in slopes.zip(values(gradients.get(part))) {
            assert!((slope - f64::from(gradient)).abs() < 2e-3, "{slope} against {gradient}");
            squares += slope * slope;
        }
    }
    assert!(squares > 0.1, "{squares}");
    assert_ne!(scalar(&loss(&adapters)), untuned);
    assert_eq!(scalar(&loss(&fresh(&model))), untuned);
}
