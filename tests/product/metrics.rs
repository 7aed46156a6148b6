//! The user's own metrics, kept policies, tables of episodes, and the evaluation that ends a run.

use std::{collections::BTreeMap, fs};

use halflight::{
    Config, EvalOptions, Registry, Result, TrainOptions,
    envs::{Env, EnvSpec, Space, Step},
    evaluate, train,
};
use serde_json::{Value, json};

use crate::common::{Sandbox, assert_same_run, metrics, number};

const TRAIN: &str = "train --agent q-table --env gym:guess:Guess-v0 --threads 1 \
    --set env.workers=1 --set env.count=2 --set log.every=100";

fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("guess.py", include_str!("metrics.py"));
    sandbox
}

fn rows(sandbox: &Sandbox, file: &str) -> Vec<BTreeMap<String, String>> {
    let script = format!("import csv, json; print(json.dumps([*csv.DictReader(open({file:?}))]))");
    serde_json::from_value(sandbox.python(&script)).unwrap()
}

fn column(rows: &[BTreeMap<String, String>], name: &str) -> Vec<f64> {
    rows.iter().map(|row| row[name].parse().unwrap()).collect()
}

#[track_caller]
fn assert_summarises(mean: &Value, error: &Value, values: &[f64]) {
    let count = values.len() as f64;
    let [first, second] =
        [1, 2].map(|power| values.iter().map(|of| of.powi(power)).sum::<f64>() / count);
    assert!((mean.as_f64().unwrap() - first).abs() < 1e-9, "{mean} against {first}");
    let expected = ((second - first * first).max(0.0) / (count - 1.0)).sqrt();
    assert!((error.as_f64().unwrap() - expected).abs() < 1e-6, "{error} against {expected}");
}

#[test]
fn a_python_task_s_metrics_are_logged_scored_and_listed() {
    let sandbox = sandbox();
    sandbox.json(&format!("{TRAIN} --steps 600 --out run"));
    let last = metrics(&sandbox.path("run")).pop().unwrap();
    for phase in ["train", "eval"] {
        let of = |name| last[format!("{phase}/info/{name}")].as_f64();
        let found = ["cost/time", "<script>", "=cmd", "words"].map(of);
        assert_eq!(found, [Some(3.0), Some(2.0), Some(3.0), None]);
    }

    let score = sandbox.json("eval run --episodes 45 --threads 2 --episodes-out e.csv");
    assert_eq!(score["notices"], json!([]));
    let rows = rows(&sandbox, "e.csv");
    assert_eq!(column(&rows, "episode"), (0..45).map(f64::from).collect::<Vec<_>>());
    for (index, seed) in column(&rows, "seed").into_iter().enumerate() {
        let of = |name| column(&rows, name)[index];
        assert_eq!([of("return"), of("odd")], [of("ones") + seed % 10.0, seed % 2.0]);
        assert_eq!(["length", "info/length", "'=cmd"].map(of), [3.0, 7.5, 3.0]);
    }
    assert_summarises(
        &score["info"]["odd"],
        &score["info_std_error"]["odd"],
        &column(&rows, "odd"),
    );

    // The worker does not know that this limit ends an episode.
    let cut = sandbox.json("eval run --episodes 5 --set env.time_limit=2");
    assert_eq!(cut["info"]["cost/time"], 2.0);
    sandbox.fails("eval run --episodes-out e.txt", 2, &["must end in .csv"]);
    sandbox.fails("eval run --all", 2, &["checkpoint.keep"]);
}

#[test]
fn unruly_metrics_get_notices_and_the_run_resumes_exactly() {
    let sandbox = sandbox();
    let line = format!(
        "{TRAIN} --steps 1200 --set env.args.quirk=1 --set checkpoint.every=700 --resume \
         --set checkpoint.keep=4 --set eval.every=400 --set eval.metric=fickle --out"
    );
    let output = sandbox.run(&format!("{line} whole"));
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{said}");
    for notice in [
        "\"fickle\"] changed its type",
        "\"wild\"] is not finite",
        "\"huge\"] is not finite",
        "\"rare\"] is missing",
        "more than 32 metrics",
    ] {
        assert!(said.contains(notice), "{notice}: {said}");
    }
    let lines = metrics(&sandbox.path("whole"));
    let mut names: Vec<_> =
        lines.iter().flat_map(|line| line.as_object().unwrap().keys()).collect();
    names.retain(|name| name.starts_with("train/info/"));
    names.sort();
    names.dedup();
    assert_eq!(names.len(), 32);
    let found = ["fickle", "wild", "rare"].map(|of| number(&lines[3], &format!("train/info/{of}")));
    assert_eq!(found, [4.0, 5.0, 6.0]);

    // This leaves the logs and the history ahead of the newest checkpoint, as a kill does.
    sandbox.json(&format!("{line} cut"));
    fs::remove_dir_all(sandbox.path("cut/latest")).unwrap();
    assert_eq!(sandbox.json(&format!("{line} cut"))["resumed_from"], 700);
    assert_same_run(&sandbox.path("cut"), &sandbox.path("whole"), "with metrics");
    for step in [300, 600, 900, 1200] {
        let of = |run| sandbox.read(&format!("{run}/history/step-{step:012}/policy.safetensors"));
        assert!(of("cut") == of("whole"), "{step}");
    }
}

/// Pays for action 1, and reports how often the other was taken.
struct Lever(f64);

impl Env for Lever {
    fn spec(&self) -> EnvSpec {
        let mut spec = EnvSpec::new(Space::Discrete(1), Space::Discrete(2));
        spec.time_limit = Some(1);
        spec
    }

    fn reset(&mut self, _: u64, observation: &mut [f32]) -> Result<()> {
        (self.0, observation[0]) = (f64::NAN, 0.0);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        (self.0, observation[0]) = (f64::from(action[0]), 0.0);
        Ok(Step { reward: self.0, terminated: true, truncated: false })
    }

    fn info(&self) -> Vec<(&str, f64)> {
        vec![("idle", 1.0 - self.0)]
    }
}

#[test]
fn a_rust_task_s_metric_chooses_the_best_policy() {
    let (sandbox, registry) =
        (Sandbox::new(), Registry::default().with_task("lever", || Lever(0.0)));
    let text = "steps = 3000\nthreads = 1\nenv.id = 'lever'\neval = { every = 100, sample = true }\n\
        env.wrappers = [{ kind = 'frame-stack', frames = 2 }]\n\
        agent = { kind = 'ppo', memory.kind = 'none', rollout_length = 16, learning_rate = 0.003 }";
    let run = |out: &str, settings: &[&str]| {
        let (mut config, mut said) = (Config::parse("", text).unwrap(), String::new());
        settings.iter().for_each(|setting| config.set(setting).unwrap());
        let mut options = TrainOptions::new(sandbox.path(out));
        options.resume = true;
        options.observer = Box::new(|event| said += &format!("{event:?}"));
        train(&registry, &config, options).unwrap();
        said
    };
    let best_step = |out: &str| {
        let manifest = sandbox.read(&format!("{out}/best/manifest.json"));
        number(&serde_json::from_slice(&manifest).unwrap(), "step")
    };
    for (out, sign) in [("most", 1.0), ("least", -1.0)] {
        let minimize = format!("eval.minimize={}", sign < 0.0);
        run(out, &["eval.metric=eval/info/idle", "eval.episodes=20", &minimize]);
        let lines = metrics(&sandbox.path(out));
        let scored =
            lines.iter().filter_map(|line| Some((sign * line["eval/info/idle"].as_f64()?, line)));
        let best = scored.max_by(|a, b| a.0.total_cmp(&b.0)).unwrap().1;
        assert_eq!(best_step(out), number(best, "step"));
    }
    assert!(best_step("most") < best_step("least"));
    let score = evaluate(&registry, &sandbox.path("most"), &EvalOptions::default()).unwrap();
    assert!((score.info["idle"] + score.mean_return - 1.0).abs() < 1e-12);

    // No score by the return reaches the old best, which was of another metric.
    run("most", &["eval.metric=return", "eval.minimize=true", "steps=3100"]);
    assert!(best_step("most") > 3000.0);
    let said = run("typo", &["eval.metric=idel", "steps=200"]);
    assert!(said.contains("no `idel`") && said.contains("`idle`"), "{said}");
    assert!(!sandbox.path("typo/best").exists());
}

#[test]
fn kept_policies_are_spread_over_the_run_and_compared_in_pairs() {
    let sandbox = Sandbox::new();
    let train = "train --agent q-table --env hallway --set env.count=1 --set eval.every=0 --resume";
    sandbox.json(&format!("{train} --steps 900 --set checkpoint.keep=3 --out run"));
    let all = sandbox.json("eval run --all --episodes 40 --episodes-out all.csv");
    let steps = |all: &Value| -> Vec<_> {
        all["checkpoints"].as_array().unwrap().iter().map(|of| number(of, "step")).collect()
    };
    assert_eq!(steps(&all), [300.0, 600.0, 900.0]);

    let first = all["checkpoints"][0]["checkpoint"].as_str().unwrap();
    let pair = sandbox.json(&format!("eval run --episodes 40 --against {first}"));
    assert_eq!(pair["mean_return"], all["checkpoints"][2]["mean_return"]);
    assert_eq!(pair["against"]["mean_return"], all["checkpoints"][0]["mean_return"]);
    let rows = rows(&sandbox, "all.csv");
    assert!(rows.len() == 120 && (0..40).all(|at| rows[at]["seed"] == rows[80 + at]["seed"]));
    let returns = column(&rows, "return");
    let gaps: Vec<_> = (0..40).map(|at| returns[80 + at] - returns[at]).collect();
    assert!(gaps.iter().any(|&gap| gap != 0.0));
    assert_summarises(&pair["difference"]["mean_return"], &pair["difference"]["std_error"], &gaps);
    assert!(!pair["notices"].to_string().contains("different tasks"));

    sandbox.json(&format!("{train} --steps 1800 --set checkpoint.keep=3 --out run"));
    assert_eq!(steps(&sandbox.json("eval run --all --episodes 1")), [600.0, 1200.0, 1800.0]);
    sandbox.json(&format!("{train} --steps 10 --set env.time_limit=5 --out short"));
    let unlike = sandbox.json("eval run --episodes 2 --against short");
    assert!(unlike["notices"].to_string().contains("different tasks"));
}

#[test]
fn a_run_ends_with_a_larger_evaluation_unless_its_size_is_set() {
    let sandbox = Sandbox::new();
    let train = "train --agent q-table --env tiger --set env.time_limit=10 --set env.count=1";
    for (out, settings, sizes) in [
        ("a", "--steps 2000", [20.0, 50.0]),
        ("b", "--steps 60000", [20.0, 1000.0]),
        ("c", "--steps 2000 --set eval.episodes=7", [7.0, 7.0]),
        ("d", "--steps 2000 --set eval.episodes=7 --set eval.final_episodes=3e2", [7.0, 300.0]),
    ] {
        sandbox.json(&format!("{train} {settings} --out {out}"));
        let lines = metrics(&sandbox.path(out));
        let found: Vec<_> = lines.iter().filter_map(|of| of["eval/episodes"].as_f64()).collect();
        assert_eq!([found[0], found[found.len() - 1]], sizes, "{settings}");
    }
    assert!(sandbox.read("c/best/policy.safetensors") == sandbox.read("d/best/policy.safetensors"));
    for (setting, cause) in [
        ("eval.final_episodes=many", "a count or \"auto\""),
        ("eval.final_episodes=0", "eval.final_episodes"),
        ("eval.metric=train/return", "of the evaluation"),
        ("eval.minimize=true", "needs `eval.metric`"),
        ("checkpoint.keep=-1", "checkpoint.keep"),
    ] {
        sandbox.fails(&format!("{train} --set {setting} --out bad"), 2, &[cause]);
    }
}

#[test]
fn a_python_task_is_drawn_to_its_last_step() {
    let sandbox = sandbox();
    sandbox.json(&format!("{TRAIN} --steps 10 --set eval.every=0 --out run"));
    let reds = "import json; from PIL import Image, ImageSequence; \
        frames = ImageSequence.Iterator(Image.open('a.gif')); \
        print(json.dumps([of.convert('RGB').getpixel((150, 170))[0] for of in frames]))";
    sandbox.json("render run --episodes 2 --out a.gif");
    assert_eq!(sandbox.python(reds), json!([0, 60, 120, 180, 0, 60, 120, 180]));
    sandbox.json("render run --episodes 2 --set env.time_limit=2 --out a.gif");
    assert_eq!(sandbox.python(reds), json!([0, 60, 120, 0, 60, 120]));
    sandbox.fails("render run --set env.args.quirk=2 --out a.gif", 2, &["no picture", "rgb_array"]);
    sandbox.fails("render run --set env.args.quirk=3 --out a.gif", 2, &["shape [40, 60]"]);
}

/// Shows a coin, and pays 2 for heads and 4 for tails, whatever is done. With `.1`, it hides the coin.
struct Coin(u64, bool);

impl Env for Coin {
    fn spec(&self) -> EnvSpec {
        EnvSpec::new(Space::Discrete(2), Space::Discrete(2))
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        self.0 = seed % 2;
        observation[0] = if self.1 { 0.0 } else { self.0 as f32 };
        Ok(())
    }

    fn step(&mut self, _: &[f32], observation: &mut [f32]) -> Result<Step> {
        observation[0] = 0.0;
        Ok(Step { reward: 2.0 + 2.0 * self.0 as f64, terminated: true, truncated: false })
    }
}

#[test]
fn deep_agents_log_how_learning_goes() {
    let registry = Registry::default()
        .with_task("shown", || Coin(0, false))
        .with_task("hidden", || Coin(0, true));
    let replay = "steps = 600\nenv.count = 1\nagent.learning_starts = 100\nagent.batch_size = 64\n\
        agent.reward_scale = 1\nagent.update_every = 1";
    let rollouts = "steps = 2000\nenv.count = 4\nagent.rollout_length = 25";
    for (kind, task, settings, name, expected, slack) in [
        ("ppo", "shown", rollouts, "train/explained_variance", 1.0, 0.05),
        ("ppo", "hidden", rollouts, "train/explained_variance", 0.0, 0.01),
        ("dqn", "shown", replay, "train/mean_q", 3.0, 0.25),
        ("sac", "shown", replay, "train/mean_q", 3.0, 0.25),
    ] {
        let text = format!(
            "{settings}\nthreads = 1\neval.every = 0\nenv.id = {task:?}\nagent.kind = {kind:?}\n\
             agent.memory.kind = 'none'\nagent.hidden = [16]\nagent.learning_rate = [0.01, 0.002]\n\
             agent.max_gradient_norm = 0.01"
        );
        let (sandbox, config) = (Sandbox::new(), Config::parse("", &text).unwrap());
        train(&registry, &config, TrainOptions::new(sandbox.path("run"))).unwrap();
        let mut lines = metrics(&sandbox.path("run"));
        lines.retain(|line| line.get(name).is_some());
        let (first, last) = (&lines[0], &lines[lines.len() - 1]);
        assert!((number(last, name) - expected).abs() < slack, "{kind}: {last}");
        assert!((0.002..0.003).contains(&number(last, "train/learning_rate")), "{kind}: {last}");
        assert!(number(first, "train/gradient_norm") > 0.02, "{kind}: it is the unclipped norm");
    }
}
