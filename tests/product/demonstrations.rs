//! The agents that learn from a solver's demonstrations, through the binary.

use std::fs;

use halflight::envs::rng;
use rand::RngExt;
use safetensors::{Dtype, tensor::TensorView};
use serde_json::json;

use crate::common::{Sandbox, assert_exit, number};

#[test]
fn demonstrations_teach_a_team_what_it_does_not_find_alone() {
    let sandbox = Sandbox::new();
    let [taught, alone] = [10_000, 0].map(|count| {
        let flags = format!("--steps 320000 --set agent.demonstrations={count} --out run{count}");
        sandbox.json(&format!("train demo-marl/box-pushing {flags}"));
        let score = sandbox.json(&format!("eval run{count} --episodes 2000"));
        let exact = number(&score, "exact_return");
        let error = 4.0 * number(&score, "std_error") + 1e-6;
        assert!((exact - number(&score, "mean_return")).abs() < error && exact < 98.6, "{score}");
        exact
    });
    assert!(taught > 90.0 && alone < 50.0, "{taught} against {alone}");
    assert_eq!(sandbox.json("check box-pushing")["time_limit"], 10);
    let teacher = "--set data.teacher={steps=2000,episodes=4,agent={kind='demo-marl'}}";
    sandbox.json(&format!("train --agent bc --env dec-tiger --steps 2 {teacher} --out student"));
    sandbox.refuses("train --agent demo-marl --env tiger", &["several players"]);
}

/// Writes a GPT-2 of one small block with random weights, whose tokens are bytes or ` 0` to ` 9`.
pub fn write_tiny_model(sandbox: &Sandbox, folder: &str, seed: u64) {
    let mut spare = '\u{100}'..;
    let bytes = (0..=255).map(|byte| match byte {
        b'!'..=b'~' | 0xa1..=0xac | 0xae.. => char::from(byte).to_string(),
        _ => spare.next().unwrap().into(),
    });
    let pieces = bytes.chain((0..10).map(|digit| format!("Ġ{digit}")));
    let vocab: serde_json::Map<_, _> = pieces.zip((0..).map(|token| json!(token))).collect();
    let merges: Vec<_> = (0..10).map(|digit| format!("Ġ {digit}")).collect();
    let config = json!({"model_type": "gpt2", "n_layer": 1, "n_embd": 16, "n_head": 2,
        "n_positions": 128, "vocab_size": 266, "layer_norm_epsilon": 1e-5});

    let mut shapes =
        vec![("wte.weight".into(), vec![266, 16]), ("wpe.weight".into(), vec![128, 16])];
    for (name, sides) in [
        ("ln_f", &[16][..]),
        ("h.0.ln_1", &[16]),
        ("h.0.ln_2", &[16]),
        ("h.0.attn.c_attn", &[16, 48]),
        ("h.0.attn.c_proj", &[16, 16]),
        ("h.0.mlp.c_fc", &[16, 64]),
        ("h.0.mlp.c_proj", &[64, 16]),
    ] {
        shapes.push((format!("{name}.weight"), sides.to_vec()));
        shapes.push((format!("{name}.bias"), sides[sides.len() - 1..].to_vec()));
    }
    let rng = &mut rng::seeded(seed);
    let numbers: Vec<u8> =
        (0..266 * 16).flat_map(|_| rng.random_range(-0.5f32..0.5).to_le_bytes()).collect();
    let tensors = shapes.into_iter().map(|(name, sides)| {
        let bytes = &numbers[..4 * sides.iter().product::<usize>()];
        (name, TensorView::new(Dtype::F32, sides, bytes).unwrap())
    });
    fs::create_dir_all(sandbox.path(folder)).unwrap();
    let write = |file, bytes: &[u8]| sandbox.write(&format!("{folder}/{file}"), bytes);
    write("model.safetensors", &safetensors::serialize(tensors, None).unwrap());
    write("config.json", config.to_string().as_bytes());
    write(
        "tokenizer.json",
        json!({"model": {"vocab": vocab, "merges": merges}}).to_string().as_bytes(),
    );
}

#[test]
fn tuning_narrows_the_gap_and_saves_only_adapters() {
    let sandbox = Sandbox::new();
    write_tiny_model(&sandbox, "tiny", 0);
    let weights = sandbox.read("tiny/model.safetensors");
    let [tuned, untuned] = [true, false].map(|tune| {
        let flags = "--set agent.model=tiny --set agent.rank=4 --set agent.learning_rate=0.02";
        sandbox
            .json(&format!("train in-context/energy {flags} --set agent.tune={tune} --out {tune}"));
        number(&sandbox.json(&format!("eval {tune} --episodes 200")), "optimality_gap")
    });
    assert!(tuned < 0.15 && untuned > 0.3, "{tuned} against {untuned}");
    assert_eq!(sandbox.read("tiny/model.safetensors"), weights);
    assert!(sandbox.read("true/latest/policy.safetensors").len() < weights.len() / 3);
    write_tiny_model(&sandbox, "tiny", 1);
    sandbox.fails("eval true", 2, &["other weights"]);
}

#[test]
fn without_weights_the_error_says_how_to_supply_them() {
    let sandbox = Sandbox::new();
    let offline = |line| {
        let mut command = sandbox.command(line);
        command.env("HF_HUB_OFFLINE", "1");
        command
    };
    assert_exit(offline("check in-context/energy"), 0, &["will download"]);
    let printed = offline("check in-context/energy").output().unwrap().stdout;
    assert!(String::from_utf8(printed).unwrap().contains("rank = 16"));
    let train = offline("train in-context/energy --out run");
    assert_exit(train, 2, &["agent.model", "a folder with", "model.safetensors"]);
    assert!(!sandbox.path("run").exists());
}
