//! The agents that infer a hidden task.

use halflight::envs::{EnvConfig, Lineup, Starts, dataset::Recorder, rng};

use crate::common::{Sandbox, number, weights};

/// `halflight train` with each of the space-separated `settings` set.
fn train(what: &str, settings: &str, out: &str) -> String {
    let settings: Vec<_> = settings.split_whitespace().collect();
    format!(
        "train {what} --threads 1 --out {out} --set eval.every=0 --set {}",
        settings.join(" --set ")
    )
}

#[test]
fn each_agent_learns_to_search_the_python_example_and_its_control_does_not() {
    let sandbox = Sandbox::new();
    sandbox.write("hidden_arm.py", include_str!("../../examples/hidden_arm.py"));
    let online = "steps=40000 agent.belief_every=100";
    let offline = "steps=1500 env.count=4 agent.collector_steps=1000 agent.belief_updates=400 \
                   agent.mixed_episodes=3 agent.mixed_share=0.9";
    let runs = [
        ("varibad", online, true),
        ("sdvt", "steps=60000 agent.belief_every=100 agent.base.entropy_weight=[0.15,0]", true),
        ("rl2", "steps=40000", true),
        ("borel", offline, true),
        ("varibad", "steps=40000 agent.belief.hide=[\"latent\"] agent.horizon=0", false),
    ];
    for (out, (agent, settings, learns)) in runs.into_iter().enumerate() {
        let what = format!("--agent {agent} --env gym:hidden_arm:HiddenArm-v0 --set env.workers=1");
        sandbox.json(&train(&what, settings, &out.to_string()));
        let score = number(&sandbox.json(&format!("eval {out} --episodes 32")), "mean_return");
        // The best search earns 2.5, and a policy without memory 1.
        assert!(
            if learns { score > 2.0 && score <= 2.5 } else { score <= 1.0 },
            "{agent}: {score}"
        );
    }
}

#[test]
fn the_mujoco_presets_run_through_the_bridge() {
    let sandbox = Sandbox::new();
    sandbox.write("meta_mujoco.py", include_str!("../../examples/meta_mujoco.py"));
    let short = "steps=2 env.count=2 env.workers=1 env.args.training_tasks=2 agent.collector_steps=400 \
                 agent.trials_per_task=2 agent.belief_updates=2 agent.base.batch_size=8";
    for task in ["half-cheetah-vel", "ant-semi-circle"] {
        sandbox.json(&train(&format!("borel/{task}"), short, task));
        let score = sandbox.json(&format!("eval {task} --episodes 1"));
        assert_eq!(number(&score, "mean_length"), 400.0, "{task}");
    }
}

#[test]
fn an_agent_says_what_the_task_lacks() {
    let sandbox = Sandbox::new();
    for agent in ["varibad", "rl2", "borel", "sdvt"] {
        let lacks = [agent, "needs a distribution of hidden tasks"];
        sandbox.fails(&format!("train --agent {agent} --env cartpole"), 2, &lacks);
    }
    for (agent, task, setting, cause) in [
        ("borel", "wind", "agent.mixing=relabel", "needs a reward query"),
        ("borel", "sliders", "agent.starts=uniform", "only its `fixed` start"),
        ("borel", "gridworld", "agent.mixed_episodes=5", "from 1 to 4"),
        ("borel", "gridworld", "agent.base.kind=ppo", "one of `dqn`, `r2d2`, `sac`"),
        ("borel", "gridworld", "agent.logs=[\"one\"]", "each of the 21 training tasks"),
        ("borel", "gridworld", "agent.reuse=belief", "without `agent.from`"),
        ("borel", "gridworld", "agent.from=nowhere", "nowhere"),
        ("varibad", "sliders", "agent.belief.decoder.kind=map", "a map of cells"),
        ("varibad", "sliders", "agent.virtual_share=0.5", "no use for this key"),
        ("rl2", "gridworld", "agent.base.kind=dqn", "needs a memory"),
        ("sdvt", "sliders", "agent.variant=sdlw", "did you mean `sd-lw`?"),
    ] {
        let key = setting.split('=').next().unwrap();
        sandbox.fails(
            &format!("train --agent {agent} --env {task} --set {setting}"),
            2,
            &[key, cause],
        );
    }
    assert!(!sandbox.path("checkpoints").exists());
}

const SHORT_BOREL: &str =
    "steps=20 agent.collector_steps=90 agent.trials_per_task=3 agent.belief_updates=10";

#[test]
fn borel_starts_from_an_earlier_runs_logs_or_belief() {
    let sandbox = Sandbox::new();
    let run = |settings: &str, out| {
        train("--agent borel --env gridworld", &format!("{SHORT_BOREL} {settings}"), out)
    };
    sandbox.json(&run("", "first"));
    // Were the earlier phases run again, these settings would change them.
    sandbox.json(&run("agent.from=first agent.collector_steps=30", "logs"));
    sandbox.json(&run("agent.from=first agent.reuse=belief agent.belief_updates=3", "belief"));
    sandbox.json(&run("agent.from=first agent.belief_updates=3", "other"));
    let same = |out| weights(&sandbox.path(out)) == weights(&sandbox.path("first"));
    assert_eq!(["logs", "belief", "other"].map(same), [true, true, false]);

    let refused = |settings, cause| sandbox.fails(&run(settings, "bad"), 2, &["agent.from", cause]);
    refused("agent.from=first agent.mixing=replay", "no policy was replayed");
    refused(
        "agent.from=first agent.reuse=belief agent.belief.latent=3",
        "`agent.belief` is not as in",
    );
    std::fs::remove_dir_all(sandbox.path("first")).unwrap();
    sandbox.json("eval belief --episodes 1");
}

#[test]
fn borel_learns_from_a_users_own_logs_with_cql() {
    let (sandbox, mut rng) = (Sandbox::new(), rng::seeded(0));
    let mut envs = EnvConfig::new("sliders").build(1, 0).unwrap();
    for task in 0..5 {
        envs.line_up(Lineup { tasks: vec![task], episodes: 1, starts: Starts::Fixed }, 0).unwrap();
        let (mut recorder, mut action) = (Recorder::new(envs.spec(), 1).unwrap(), [0.0; 5]);
        while recorder.dataset().episode_count() < 200 {
            envs.spec().actions.sample(&mut rng, &mut action);
            recorder.record(envs.step(&action).unwrap()).unwrap();
        }
        recorder.dataset().write(&sandbox.path(&format!("{task}.log"))).unwrap();
    }
    let settings = "steps=600 agent.belief_updates=1000 agent.base.discount=0.5 agent.base.batch_size=64 \
                    agent.belief={decoder={reward_weight=100,reads=['arrival']},learning_rate=[1e-2,1e-3]} \
                    agent.base.conservative=0.1 agent.logs=['0.log','1.log','2.log','3.log','4.log']";
    sandbox.json(&train("--agent borel --env sliders", settings, "run"));
    let score = number(&sandbox.json("eval run --episodes 5")["training_tasks"], "mean_return");
    assert!(score > 250.0, "{score}, where the logs and any blind policy earn 200");
}

#[test]
fn tensorboard_shows_the_belief_map() {
    let sandbox = Sandbox::new();
    sandbox.json(&train("--agent varibad --env gridworld", "steps=4000 env.count=4", "run"));
    let images = sandbox.python(
        r#"
import json
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
images = EventAccumulator("run", size_guidance={"images": 0}).Reload().Images("belief/map")
print(json.dumps([[i.step, i.width, i.height, i.encoded_image_string[:6].decode()] for i in images]))
"#,
    );
    // Five panels of 120 pixels. The first trials end at step 240.
    assert_eq!(images[0], serde_json::json!([400, 624, 120, "GIF89a"]));
    assert_eq!(images.as_array().unwrap().len(), 19);
}

#[test]
fn the_score_lists_each_tasks_subtasks() {
    let sandbox = Sandbox::new();
    sandbox.json(&train(
        "--agent sdvt --env sliders",
        "steps=3000 agent.belief.mixture.subtasks=3",
        "run",
    ));
    let rows = sandbox.json("eval run --episodes 7")["held_out_tasks"]["subtask_weights"].clone();
    let rows: Vec<[f64; 3]> = serde_json::from_value(rows).unwrap();
    assert!(rows.len() == 5 && rows.iter().all(|row| (row.iter().sum::<f64>() - 1.0).abs() < 1e-5));
}
