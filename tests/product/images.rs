//! Observations that are images.

use crate::trials::{FEED_FORWARD, NEURAL};
use halflight::envs::{EnvSpec, Space};

use crate::{
    common::{Sandbox, metrics, number, weights},
    toys::*,
    trials::trials,
};

/// The task of naming the quarter of a noisy 16 × 20 image that has a bright square.
pub fn spot(channels_first: bool) -> halflight::Registry {
    let shape = if channels_first { [3, 16, 20] } else { [16, 20, 3] };
    toy(EnvSpec::new(Space::image(&shape), Space::Discrete(4)), move |play| {
        let (quarter, mut image) = (play.draw(0, 4), vec![0.0; 960]);
        let (top, left) = (quarter / 2 * 8 + play.draw(1, 5), quarter % 2 * 10 + play.draw(2, 7));
        for at in 0..960 {
            let (y, x, channel) = (at / 60, at / 3 % 20, at % 3);
            let lit = (top..top + 4).contains(&y) && (left..left + 4).contains(&x) && channel == 1;
            let place = if channels_first { channel * 320 + at / 3 } else { at };
            image[place] = (200 * usize::from(lit) + play.draw(3 + at, 40)) as f32;
        }
        show_all(image).pay((play.actions == [quarter]).into()).end_if(!play.actions.is_empty())
    })
}

/// The changes that keep a VAE's pre-training short.
pub const SHORT_VAE: &str = "agent.vae={hidden=[32], latent=4, frozen=true, kl_weight=0.1, \
                             pretraining={steps=500, updates=400, learning_rate=5e-3}}";

#[test]
fn every_neural_agent_reads_an_image_through_convolutions() {
    let registry = spot(true);
    for trial in trials(&registry, "toy", 6000, NEURAL).iter().filter(|trial| trial.is_neural()) {
        let every = if trial.kind == "active-inference" { 4 } else { 16 };
        let trial = trial.with(&format!("agent.update_every={every}"));
        let trial = trial.with(SHORT_VAE).with("agent.frames=1");
        let trial = trial.with("agent.precision=50").with("agent.belief_every=2000");
        let run = trial.train();
        let names = String::from_utf8_lossy(&weights(run.path())).into_owned();
        assert!(
            names.contains("towers.0.layers.1") || names.contains("tower.layers.1"),
            "{}",
            trial.kind
        );
        let score = halflight::evaluate(&registry, run.path(), &Default::default()).unwrap();
        assert!(score.mean_return > 0.9, "{}: {}", trial.kind, score.mean_return);
    }
}

#[test]
fn the_order_of_the_channels_changes_nothing() {
    let [first, last] = [true, false].map(|channels_first| {
        let registry = spot(channels_first);
        let dqn = trials(&registry, "toy", 400, &[FEED_FORWARD])
            .into_iter()
            .find(|trial| trial.kind == "dqn");
        weights(dqn.unwrap().train().path())
    });
    assert!(first == last);
}

#[test]
fn ppo_learns_a_python_image_task_with_no_config_and_not_once_it_is_unrecognisable() {
    let sandbox = Sandbox::new();
    sandbox.write("catch.py", include_str!("../../examples/catch.py"));
    let train =
        "train --agent ppo --env gym:catch:Catch-v0 --steps 30000 --threads 1 --set eval.every=0";
    sandbox.json(&format!("{train} --out seeing"));
    let blurred = "--set env.wrappers=[{kind='grey-scale'},{kind='resize',height=1,width=1}]";
    sandbox.json(&format!("{train} {blurred} --out blind"));
    let [seeing, blind] =
        ["seeing", "blind"].map(|run| number(&sandbox.json(&format!("eval {run}")), "mean_return"));
    assert!(seeing > 0.9 && blind < 0.5, "{seeing}, {blind}");
}

#[test]
fn active_inference_on_pixels_resumes_exactly_and_logs_its_terms_and_pictures() {
    let sandbox = Sandbox::new();
    let train = |out: &str, steps: u64| {
        let vae =
            "agent.vae={hidden=[8],latent=2,pretraining={steps=1500,updates=20,batch_size=2}}";
        let small = "--set agent.learning_starts=40 --set agent.batch_size=2 --set eval.every=0";
        let command = "train --agent active-inference --env cartpole-pixels --threads 1 --resume";
        format!(
            "{command} --set {vae} {small} --set checkpoint.every=5 --steps {steps} --out {out}"
        )
    };
    sandbox.json(&train("whole", 80));
    // Killed as soon as there is a checkpoint, which is early in pre-training.
    let mut killed =
        sandbox.command(&train("parts", 60)).stderr(std::process::Stdio::null()).spawn().unwrap();
    while !sandbox.path("parts/latest").exists() && killed.try_wait().unwrap().is_none() {
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    killed.kill().and(killed.wait()).unwrap();
    sandbox.json(&train("parts", 60));
    sandbox.json(&train("parts", 80));
    assert!(weights(&sandbox.path("whole")) == weights(&sandbox.path("parts")));

    let last = metrics(&sandbox.path("whole")).pop().unwrap();
    for term in ["vae", "prediction_error", "action_divergence"] {
        assert!(number(&last, &format!("free_energy/{term}")) > 0.0, "{term}");
    }
    let sizes = sandbox.python(
        r#"
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
images = EventAccumulator("whole").Reload().Images("vae/reconstructions")
print([images[-1].width, images[-1].height])
"#,
    );
    assert_eq!(sizes, serde_json::json!([4 * 85, 2 * 37]));
}

#[test]
fn layers_that_do_not_suit_the_task_are_refused() {
    let sandbox = Sandbox::new();
    let layer = |kernel: u32| format!("[{{channels=8,kernel={kernel},stride=2}}]");
    for (agent, task, setting, cause) in [
        ("ppo", "cartpole", format!("agent.convolutions={}", layer(3)), "hold no box"),
        ("dqn", "cartpole-pixels", format!("agent.convolutions={}", layer(1)), "[0].stride"),
        ("rql-ais", "cartpole-pixels", "agent.autoencoder=true".into(), "reads codes"),
        ("active-inference", "cartpole", "agent.vae=true".into(), "with one image"),
        ("active-inference", "pendulum", "agent.frames=2".into(), "needs Discrete actions"),
    ] {
        sandbox.fails(&format!("train --agent {agent} --env {task} --set {setting}"), 2, &[cause]);
    }
}
