//! The other burn back ends. `scripts/test-devices` builds them in.

#[cfg(any(feature = "wgpu", not(any(feature = "gpu", feature = "ndarray"))))]
use crate::common::Sandbox;

#[cfg(not(any(feature = "gpu", feature = "ndarray")))]
#[test]
fn a_device_that_was_not_built_in_says_how_to_get_it() {
    let sandbox = Sandbox::new();
    sandbox.json("train --agent ppo --env tiger --steps 100 --set eval.every=0 --out run");
    for device in ["wgpu", "cuda", "ndarray"] {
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

#[cfg(any(feature = "gpu", feature = "ndarray"))]
mod built_in {
    use std::{collections::BTreeMap, fs, path::Path};

    use halflight::Registry;
    use safetensors::{Dtype, SafeTensors};

    use crate::{
        common::{Sandbox, number},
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
            if name.ends_with(".m") {
                let (scope, path) = name.split_once("adam.").unwrap();
                let optimiser = format!("{scope}{}", path.split('.').next().unwrap());
                let values =
                    array.data().as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes));
                found.entry(optimiser).or_default().extend(values);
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
        // Several threads gather a batch of this size.
        let large =
            neural(&registry, "minigrid/Empty-5x5", 64).find(|trial| trial.kind == "rql-ais");
        let large =
            large.unwrap().with("agent.batch_size=512").with("threads=3").with("env.time_limit=7");
        assert_one_update_matches(&large.with("agent.autoencoder=false"), device);
        for core in ["gru", "min-gru", "lru", "gated-lru", "transformer", "frame-stack"] {
            assert_one_update_matches(
                &ppo.with(&format!("agent.memory={{kind={core:?}, size=16}}")),
                device,
            );
        }
    }

    /// Also holds the reads of each update to two.
    fn learns_the_t_maze_with_no_config(agent: &str, device: &str) {
        let sandbox = Sandbox::new();
        let task = "--env t-maze --set env.args.length=3 --steps 30000";
        let report =
            sandbox.json(&format!("train --agent {agent} {task} --device {device} --out run"));
        assert!(number(&report, "reads_per_update") <= 2.0, "{report}");
        for device in [device, "cpu"] {
            let score = sandbox.json(&format!("eval run --device {device}"));
            assert_eq!(number(&score, "mean_return"), 4.0, "{agent} on {device}");
        }
    }

    #[cfg(feature = "gpu")]
    mod gpu {
        use super::*;

        fn gpu() -> String {
            std::env::var("HALFLIGHT_TEST_DEVICE").unwrap_or("wgpu".into())
        }

        #[test]
        fn updates_as_the_cpu_does() {
            one_update_matches_the_cpu(&gpu());
        }

        #[test]
        fn ppo_learns() {
            learns_the_t_maze_with_no_config("ppo", &gpu());
        }

        #[test]
        fn rql_ais_learns() {
            learns_the_t_maze_with_no_config("rql-ais", &gpu());
        }

        #[test]
        fn a_run_names_its_adapter_seldom_reads_from_it_and_resumes_on_the_cpu() {
            for (agent, settings) in [
                (
                    "ppo",
                    "--set agent.epochs=1 --set agent.minibatches=1 --set agent.shared_memory=false",
                ),
                ("rql-ais", "--set agent.learning_starts=100 --set agent.replay.prioritized=true"),
                ("sac", "--set agent.learning_starts=100 --set agent.replay.prioritized=true"),
            ] {
                let (sandbox, device) = (Sandbox::new(), gpu());
                let task = "--env t-maze --set env.count=8 --steps 600 --set eval.every=0";
                let line = format!(
                    "train --agent {agent} {task} {settings} --device {device} --out run --json"
                );
                let output = sandbox.run(&line);
                let said = String::from_utf8_lossy(&output.stderr);
                let report: serde_json::Value =
                    serde_json::from_slice(&output.stdout).expect(&said);
                let adapter = report["adapter"].as_str().unwrap();
                assert!(said.contains(&format!("the adapter is {adapter}")), "{said}");
                assert_eq!(said.contains("`--device cpu` is faster"), adapter.contains("llvmpipe"));
                // Each of these has something to read in every update.
                assert!(
                    (1.0..=2.0).contains(&number(&report, "reads_per_update")),
                    "{agent}: {report}"
                );
                let report = sandbox.json("train --resume --steps 900 --device cpu --out run");
                assert!(
                    report.get("adapter").is_none() && report.get("reads_per_update").is_none()
                );
            }
        }

        #[test]
        fn a_buffer_beyond_the_adapters_limit_is_refused_by_its_key() {
            let sandbox = Sandbox::new();
            // No adapter's limit is above 8.6 GB. The critic's pass would have 10.
            let sizes =
                "--set env.count=512 --set agent.minibatches=512 --set agent.rollout_length=1200";
            let line = format!(
                "train --env tiger {sizes} --set agent.hidden=[4096] --device {} --out run",
                gpu()
            );
            sandbox.fails(&line, 2, &["agent.rollout_length", "this adapter allows"]);
            assert!(!sandbox.path("run").exists());
        }
    }

    #[cfg(feature = "ndarray")]
    #[test]
    fn ndarray_updates_as_the_cpu_does() {
        one_update_matches_the_cpu("ndarray");
    }

    #[cfg(feature = "ndarray")]
    #[test]
    fn ndarray_learns() {
        learns_the_t_maze_with_no_config("ppo", "ndarray");
    }
}
