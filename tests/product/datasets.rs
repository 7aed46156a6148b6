//! Data sets from and for other programs, through the real binary.

use std::fs;

use serde_json::json;

use crate::common::{Sandbox, number};

/// Has Minari store 400 episodes of a teacher that recalls the cue, and prints their mean return.
const TEACH: &str = r#"
import json, os, gymnasium, minari, numpy as np, cue_recall
from minari.data_collector import EpisodeBuffer
os.environ["MINARI_DATASETS_PATH"] = os.getcwd()
task, rng, buffers = gymnasium.make("CueRecall-v0"), np.random.default_rng(0), []
for seed in range(400):
    seen, info = task.reset(seed=seed)
    side = int(seen["sensors"][0][0] > 0)
    rows, masks, actions, rewards = [seen], [info["action_mask"]], [], []
    for time in range(5):
        actions.append(side if time == 4 else rng.choice(np.flatnonzero(masks[-1])))
        seen, reward, _, _, info = task.step(actions[-1])
        rows.append(seen), masks.append(info["action_mask"]), rewards.append(reward)
    sensors = tuple([row["sensors"][at] for row in rows] for at in range(2))
    buffers.append(EpisodeBuffer(
        observations=dict(clock=[row["clock"] for row in rows], sensors=sensors), actions=actions,
        rewards=rewards, terminations=[False] * 4 + [True], truncations=[False] * 5,
        infos=dict(action_mask=masks),
    ))
dataset = minari.create_dataset_from_buffers("recall-v0", buffers, env=task)
print(json.dumps(np.mean([episode.rewards.sum() for episode in dataset])))
"#;

#[test]
fn a_data_set_that_minari_wrote_trains_bc_to_its_teachers_return() {
    let sandbox = Sandbox::new();
    sandbox.write("cue_recall.py", include_str!("../../examples/cue_recall.py"));
    assert_eq!(sandbox.python(TEACH), 1.0);
    let score = |run: &str, settings: &str| {
        sandbox.json(&format!(
            "train --agent bc --data recall-v0 --steps 600 --threads 1 {settings} --out {run}"
        ));
        let task = "--env gym:cue_recall:CueRecall-v0 --set env.workers=1";
        number(&sandbox.json(&format!("eval {run} {task} --episodes 200")), "mean_return")
    };
    assert_eq!(score("clone", ""), 1.0);
    let forgetful = score("control", "--set agent.memory={kind=\"none\"}");
    assert!(forgetful < 0.65, "{forgetful}");
}

#[test]
fn minari_opens_what_we_collect_and_gymnasium_agrees_with_each_step() {
    let sandbox = Sandbox::new();
    let report = sandbox.json(
        "collect --random --env cartpole --set env.time_limit=20 --format minari --out mine/poles-v0",
    );
    let found = sandbox.python(
        r#"
import json, os, gymnasium, minari, numpy as np
os.environ["MINARI_DATASETS_PATH"] = "mine"
dataset, task = minari.load_dataset("poles-v0"), gymnasium.make("CartPole-v1").unwrapped
assert (dataset.observation_space, dataset.action_space) == (task.observation_space, task.action_space)
for episode in dataset:
    task.reset()
    for time, action in enumerate(episode.actions):
        task.state = episode.observations[time]
        seen, reward, terminated, _, _ = task.step(action)
        assert np.allclose(seen, episode.observations[time + 1], atol=1e-5)
        assert (reward, terminated) == (episode.rewards[time], episode.terminations[time])
print(json.dumps(dict(
    episodes=dataset.total_episodes, steps=dataset.total_steps,
    truncated=sum(int(episode.truncations.sum()) for episode in dataset),
)))"#,
    );
    for key in ["episodes", "steps", "truncated"] {
        assert_eq!(found[key], report[key], "{key}");
    }
    assert!((10.0..90.0).contains(&number(&report, "truncated")), "{report}");
}

/// Writes two episodes as `good`, and faulty variants, each as .npz and as .hdf5.
const TABLES: &str = r#"
import h5py, numpy as np
seen = np.arange(24, dtype="f4").reshape(6, 4)
good = dict(observations=seen[:-1], next_observations=seen[1:], actions=[0, 1, 1, 0, 1],
            rewards=[1, 2, 3, 4, 5], terminals=[0, 1, 0, 0, 0], timeouts=[0, 0, 0, 0, 1])
missing = {key: array for key, array in good.items() if key != "rewards"}
for name, arrays in dict(good=good, missing=missing, unequal=good | dict(actions=[0, 1])).items():
    np.savez(name + ".npz", **arrays)
    with h5py.File(name + ".hdf5", "w") as file:
        file.update(arrays)
print(0)
"#;

#[test]
fn check_describes_a_data_set_and_tries_it_on_a_task() {
    let sandbox = Sandbox::new();
    sandbox.python(TABLES);
    let checked = sandbox.json("check good.npz");
    let expected = json!({
        "kind": "data set", "format": "npz", "observation_space": "Box(4)",
        "action_space": "Discrete(2)", "episodes": 2, "steps": 5, "terminated": 1, "truncated": 1,
        "mean_return": 7.5, "min_return": 3.0, "max_return": 12.0, "max_length": 3,
    });
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&checked[key], value, "{key}");
    }
    let fitted = sandbox.json("check good.hdf5 --set env.id=cartpole");
    assert_eq!([&fitted["fits"], &fitted["format"]], ["cartpole", "hdf5"]);
    assert_eq!(fitted["content_hash"], checked["content_hash"]);
    sandbox.fails("check good.npz --set agent.kind=bc", 2, &["only `env.` keys"]);
}

#[test]
fn a_cut_file_a_missing_field_unequal_arrays_and_a_misfit_are_each_named() {
    let sandbox = Sandbox::new();
    sandbox.python(TABLES);
    sandbox.json("collect --random --env cartpole --episodes 3 --out ours");
    sandbox.json("collect --random --env cartpole --episodes 3 --out folder --format minari");
    let refused = |name: &str, task: &str, cause: &str| {
        sandbox.fails(&format!("check {name} --set env.id={task}"), 2, &[name, cause]);
        let train = format!("train --agent bc --data {name} --env {task} --out run");
        sandbox.fails(&train, 2, &[cause]);
        assert!(!sandbox.path("run").exists());
    };
    for suffix in ["npz", "hdf5"] {
        refused(&format!("missing.{suffix}"), "cartpole", "the array `rewards` (or");
        refused(&format!("unequal.{suffix}"), "cartpole", "has 5 rows, and `actions` has 2");
    }
    for (name, file) in [
        ("ours", "ours"),
        ("folder", "folder/data/main_data.hdf5"),
        ("good.npz", "good.npz"),
        ("good.hdf5", "good.hdf5"),
    ] {
        refused(name, "pendulum", "observations Box(4), and the task has Box(3)");
        let whole = sandbox.read(file);
        fs::write(sandbox.path(file), &whole[..whole.len() * 2 / 3]).unwrap();
        refused(name, "cartpole", "truncated");
    }
}
