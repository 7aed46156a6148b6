//! State that critics read in training, and that policies never need.

use halflight::{
    Config, Registry, TrainOptions,
    envs::{Env, EnvSpec, Result, Space, Step},
    train,
};

use crate::common::{Sandbox, assert_same_run, metrics, number, weights};

const TASK: &str = "--env gym:lucky:Lucky-v0 --threads 1 --set env.workers=1 --set eval.every=0 \
    --set agent.memory={kind='gru',size=16} --set agent.embedding=[16] --set agent.hidden=[16]";
const HIDDEN: &str = "--set env.privileged=['cue','luck']";
const PPO: &str = "--agent ppo --set env.count=16 --set agent.rollout_length=8 \
    --set agent.learning_rate=1e-2 --set agent.normalize_rewards=false";
const SAC: &str = "--agent sac --set agent.learning_starts=200 --set agent.batch_size=16 \
    --set agent.learning_rate=1e-2 --set agent.n_step=1 --set agent.target_rate=0.1";

fn with_task() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("lucky.py", include_str!("privileged.py"));
    sandbox
}

fn last_loss(lines: &[serde_json::Value], name: &str) -> f64 {
    let losses: Vec<_> = lines.iter().filter_map(|line| line[name].as_f64()).collect();
    losses[losses.len() - 3..].iter().sum::<f64>() / 3.0
}

#[test]
fn actions_are_the_same_when_the_privileged_fields_are_nan_or_absent() {
    for (agent, steps) in [(PPO, 4000), (SAC, 2000)] {
        let sandbox = with_task();
        sandbox.json(&format!("train {agent} {TASK} {HIDDEN} --steps {steps} --out run"));
        let played = |change: &str| {
            let line = format!("collect run --sample --episodes 50 {change} --out played");
            sandbox.json(&line);
            let hash = sandbox.json("check played")["content_hash"].clone();
            std::fs::remove_file(sandbox.path("played")).unwrap();
            hash
        };
        let plain = played("");
        assert_eq!(played("--set env.args.spoiled=true"), plain, "{agent}");
        assert_eq!(played("--set env.args.place=2"), plain, "{agent}");
        assert_ne!(played("--seed 1"), plain);
        sandbox.json("export run --onnx policy.onnx");

        // The cue has to be remembered, and the luck cannot be known.
        let score = sandbox.json("eval run --probe --episodes 400");
        let r2 = |field: &str, from: &str| number(&score["privileged_probes"][field], from);
        assert!(r2("cue", "memory_r2") > 0.9 && r2("cue", "observation_r2") < 0.5, "{score}");
        assert!(r2("luck", "memory_r2") < 0.1, "{score}");
        assert!((number(&score["probe"], "memory_r2") - 0.5).abs() < 0.15, "{score}");
        sandbox.fails("eval run --probe --set env.args.spoiled=true", 1, &["`cue` has NaN"]);
    }
}

#[test]
fn keys_of_info_train_as_fields_do_and_resume_exactly() {
    for agent in [PPO, SAC] {
        let sandbox = with_task();
        let train = format!("train {agent} {TASK} {HIDDEN} --resume --set log.every=100");
        sandbox.json(&format!("{train} --steps 600 --out fields"));
        let train = format!("{train} --set env.args.place=1 --set checkpoint.every=350");
        sandbox.json(&format!("{train} --steps 600 --out whole"));
        assert!(weights(&sandbox.path("whole")) == weights(&sandbox.path("fields")), "{agent}");

        // Its checkpoint before the last lies within an episode, and within a rollout.
        sandbox.json(&format!("{train} --steps 600 --out broken"));
        std::fs::remove_dir_all(sandbox.path("broken/latest")).unwrap();
        assert_eq!(sandbox.json("train --resume --out broken")["resumed_from"], 352);
        assert_same_run(&sandbox.path("broken"), &sandbox.path("whole"), agent);
        sandbox.json("eval whole --episodes 4 --set env.args.place=2");
    }
}

/// Pays its hidden sign, which changes at every step, and is cut after three.
struct Alternating {
    sign: f32,
    time: u32,
}

impl Env for Alternating {
    fn spec(&self) -> EnvSpec {
        let fields = [("blank", Space::Discrete(1)), ("sign", Space::unbounded(1))];
        let fields = fields.map(|(name, space)| (name.to_string(), space));
        EnvSpec::new(Space::Dict(fields.into()), Space::Discrete(2))
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        (self.sign, self.time) = (if seed.is_multiple_of(2) { 1.0 } else { -1.0 }, 0);
        observation.copy_from_slice(&[0.0, self.sign]);
        Ok(())
    }

    fn step(&mut self, _: &[f32], observation: &mut [f32]) -> Result<Step> {
        let reward = self.sign.into();
        (self.sign, self.time) = (-self.sign, self.time + 1);
        observation.copy_from_slice(&[0.0, self.sign]);
        Ok(Step { reward, terminated: false, truncated: self.time == 3 })
    }
}

/// Values are ±2/3, and exact only if each step and each bootstrap reads its own privileged state.
#[test]
fn a_critic_learns_the_values_that_only_the_privileged_state_explains() {
    let registry = Registry::default().with_task("signs", || Alternating { sign: 1.0, time: 0 });
    for (agent, loss) in [
        ("kind = 'ppo'\nrollout_length = 8\nnormalize_rewards = false", "loss/value"),
        ("kind = 'sac'\nlearning_starts = 100\nn_step = 2\ntarget_rate = 0.2", "loss/q"),
    ] {
        let [informed, blind] =
            ["privileged = ['sign']", "wrappers = [{ kind = 'fields', keep = ['blank'] }]"].map(|task| {
                let text = format!(
                    "steps = 2400\nthreads = 1\neval.every = 0\n[env]\nid = 'signs'\ncount = 8\n{task}\n\
                     [agent]\n{agent}\ndiscount = 0.5\nlearning_rate = 5e-3\nhidden = [16]\n\
                     embedding = [16]\nmemory.kind = 'none'"
                );
                let (config, out) = (Config::parse("signs", &text).unwrap(), Sandbox::new());
                train(&registry, &config, TrainOptions::new(out.path("run"))).unwrap();
                last_loss(&metrics(&out.path("run")), loss)
            });
        assert!(informed < 0.01 * blind && blind > 0.1, "{agent}: {informed} against {blind}");
    }
}

#[test]
fn the_ceiling_shows_the_state_to_any_agent() {
    let sandbox = Sandbox::new();
    let task = "--env tiger --set env.privileged=['state'] --set eval.every=0";
    let train = format!("train --agent dqn {task} --set agent.learning_starts=200");
    sandbox.json(&format!("{train} --steps 3000 --set env.reveal_privileged=true --out ceiling"));
    // It opens the right door at every step.
    let score = sandbox.json("eval ceiling --episodes 4");
    assert_eq!((number(&score, "mean_return"), &score["bounds_apply"]), (1800.0, &false.into()));

    sandbox.fails(&format!("{train} --steps 300 --out hidden"), 0, &["only hidden"]);
    let score = sandbox.json("eval hidden --probe --episodes 8");
    assert!(number(&score, "mean_return") < 900.0 && score["bounds_apply"] == true, "{score}");
    assert!(score["privileged_probes"]["state"].is_object() && score["probe"].is_object());
}

#[test]
fn a_name_that_the_task_cannot_give_is_refused() {
    let sandbox = with_task();
    let lucky = "--env gym:lucky:Lucky-v0 --set env.workers=1";
    for (task, names, cause) in [
        (lucky.to_string(), "['lucks']", "did you mean `luck`"),
        (lucky.to_string(), "['seen','cue','luck']", "leaves the policy nothing"),
        (format!("{lucky} --set env.args.place=1"), "['text']", "not an array of numbers"),
        ("--env tiger".into(), "['door']", "its true state is `state`"),
        ("--env cartpole".into(), "['state']", "no field `state`"),
        ("--env tiger --set env.reveal_privileged=true".into(), "[]", "needs `env.privileged`"),
    ] {
        let line = format!("train --agent ppo {task} --set env.privileged={names} --out run");
        sandbox.fails(&line, 2, &["privileged", cause]);
    }
    assert!(!sandbox.path("run").exists());
}
