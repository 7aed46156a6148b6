//! The other burn back ends. `scripts/test-devices` builds them in.

use crate::common::Sandbox;

#[cfg(not(any(feature = "wgpu", feature = "ndarray")))]
#[test]
fn a_device_that_was_not_built_in_says_how_to_get_it() {
    let sandbox = Sandbox::new();
    sandbox.json("train --agent ppo --env tiger --steps 100 --set eval.every=0 --out run");
    for device in ["wgpu", "ndarray"] {
        let advice = format!("--features {device}");
        sandbox.fails(&format!("train --agent ppo --env tiger --device {device}"), 2, &[&advice]);
        sandbox.fails(&format!("eval run --device {device}"), 2, &[&advice]);
    }
    assert!(!sandbox.path("checkpoints").exists());
}

#[cfg(all(feature = "wgpu", target_os = "linux"))]
#[test]
fn a_missing_adapter_says_what_to_install() {
    let sandbox = Sandbox::new();
    let mut command = sandbox.command("train --agent ppo --env tiger --steps 1 --device wgpu");
    // Without Vulkan, wgpu falls back to OpenGL.
    let drivers = ["VK_ICD_FILENAMES", "VK_DRIVER_FILES", "__EGL_VENDOR_LIBRARY_FILENAMES"];
    let output = command.envs(drivers.map(|list| (list, "none"))).output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(2) && message.contains("no graphics adapter"),
        "{message}"
    );
}

#[cfg(any(feature = "wgpu", feature = "ndarray"))]
mod built_in {
    use std::{collections::BTreeMap, fs, path::Path};

    use halflight::{EvalOptions, Registry, evaluate};
    use safetensors::{Dtype, SafeTensors};

    use crate::{
        images::spot,
        trials::{Trial, trials},
    };

    /// The first moments of each of a run's optimisers, which after one step are its gradient.
    fn gradients(run: &Path) -> BTreeMap<String, Vec<f32>> {
        let file = fs::read(run.join("latest/training.safetensors")).unwrap();
        let mut arrays = SafeTensors::deserialize(&file).unwrap().tensors();
        arrays.sort_by(|a, b| a.0.cmp(&b.0));
        let mut found = BTreeMap::<_, Vec<_>>::new();
        for (name, array) in
            arrays.iter().filter(|(name, of)| name.contains("adam.") && of.dtype() == Dtype::F32)
        {
            let (optimiser, index) = name.rsplit_once('.').unwrap();
            if index.parse::<usize>().unwrap() % 2 == 0 {
                let values =
                    array.data().as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes));
                found.entry(optimiser.to_string()).or_default().extend(values);
            }
        }
        found
    }

    fn assert_one_update_matches(trial: &Trial, device: &str) {
        let settings = [
            "env.count=4",
            "agent.learning_starts=32",
            "agent.update_every=32",
            "agent.rollout_length=16",
            "agent.epochs=1",
            "agent.minibatches=1",
            "agent.belief_every=64",
            "agent.belief_updates=1",
            "agent.collector_steps=64",
            "agent.trials_per_task=8",
            "agent.behaviour.updates=1",
            "data.teacher.episodes=8",
        ];
        let mut trial = settings.iter().fold(trial.clone(), |trial, setting| trial.with(setting));
        if trial.default("data").is_some() || trial.kind == "borel" {
            trial = trial.with("steps=1");
        }
        let [expected, found] = ["cpu", device]
            .map(|device| gradients(trial.with(&format!("device={device}")).train().path()));
        assert!(
            expected.values().flatten().any(|&value| value != 0.0),
            "{} made no update",
            trial.kind
        );
        for (name, expected) in expected {
            let size: f32 = expected.iter().map(|value| value * value).sum();
            let error: f32 = expected.iter().zip(&found[&name]).map(|(a, b)| (a - b).powi(2)).sum();
            assert!(error <= 1e-6 * size, "{} {name}: {}", trial.kind, (error / size).sqrt());
        }
    }

    fn neural<'a>(
        registry: &'a Registry,
        task: &str,
        steps: u64,
    ) -> impl Iterator<Item = Trial<'a>> + use<'a> {
        let has_network = |trial: &Trial| {
            ["agent.hidden", "agent.base.hidden"].iter().any(|key| trial.default(key).is_some())
        };
        trials(registry, task, steps, &[&["ppo", "sac", "pgif", "bc", "brac", "bcq"]])
            .into_iter()
            .filter(has_network)
    }

    fn one_update_matches_the_cpu(device: &str) {
        let registry = spot(false);
        for trial in neural(&registry, "toy", 64) {
            let vae = "agent.vae={hidden=[8], latent=2, pretraining={steps=32, updates=1}}";
            assert_one_update_matches(&trial.with(vae), device);
        }
        let registry = Registry::default();
        for trial in neural(&registry, "pendulum", 64) {
            assert_one_update_matches(&trial.with("env.time_limit=7"), device);
        }
        let ppo = neural(&registry, "t-maze", 64).find(|trial| trial.kind == "ppo").unwrap();
        for core in ["gru", "min-gru", "lru", "gated-lru", "transformer", "frame-stack"] {
            assert_one_update_matches(
                &ppo.with(&format!("agent.memory={{kind={core:?}, size=16}}")),
                device,
            );
        }
    }

    fn a_short_run_learns_the_t_maze_and_evaluates_anywhere(device: &str) {
        let registry = Registry::default();
        let ppo = neural(&registry, "t-maze", 16_000).find(|trial| trial.kind == "ppo").unwrap();
        let settings =
            ["env.args.length=3", "env.time_limit=30", "agent.discount=0.9", "agent.minibatches=2"];
        let ppo = settings.iter().fold(ppo, |trial, setting| trial.with(setting));
        for (trained_on, scored_on) in [(device, [device, "cpu"]), ("cpu", ["cpu", device])] {
            let run = ppo.with(&format!("device={trained_on}")).train();
            for device in scored_on {
                let mut options = EvalOptions::default();
                options.device = device.into();
                assert_eq!(
                    evaluate(&registry, run.path(), &options).unwrap().mean_return,
                    4.0,
                    "{trained_on}, {device}"
                );
            }
        }
    }

    #[cfg(feature = "wgpu")]
    #[test]
    fn wgpu_updates_as_the_cpu_does() {
        one_update_matches_the_cpu("wgpu");
    }

    #[cfg(feature = "wgpu")]
    #[test]
    fn wgpu_learns() {
        a_short_run_learns_the_t_maze_and_evaluates_anywhere("wgpu");
    }

    #[cfg(feature = "ndarray")]
    #[test]
    fn ndarray_updates_as_the_cpu_does() {
        one_update_matches_the_cpu("ndarray");
    }

    #[cfg(feature = "ndarray")]
    #[test]
    fn ndarray_learns() {
        a_short_run_learns_the_t_maze_and_evaluates_anywhere("ndarray");
    }
}
