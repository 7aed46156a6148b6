//! Data sets in the layouts of other libraries.

use serde_json::{Value, json};

use crate::common::{Sandbox, assert_exit};

/// Each file holds three episodes of four steps. Step t pays t + 1.
const TABLES: &str = r#"
import h5py, numpy as np
seen, acted = np.tile(np.arange(4, dtype="f"), 3)[:, None], np.zeros((12, 1), "f")
paid, last, never = seen[:, 0] + 1, np.arange(12) % 4 == 3, np.zeros(12, "f")
table = dict(observations=seen, actions=acted, rewards=paid)
with h5py.File("d3rlpy_1.h5", "w") as file:
    file.update(table, terminals=never, episode_terminals=last.astype("f"), version="1.0")
    file["infos/qpos"] = seen
for name, terminated, parts in ("d3rlpy_2", False, [""]), ("d3rlpy_tuple", True, ["_0", "_1"]):
    with h5py.File(name + ".h5", "w") as file:
        file.update(columns=[*table, "terminated"], num_episodes=3, version="2.1")
        for n in range(3):
            file.update({f"observations_{n}{part}": seen[:4] for part in parts})
            file.update({f"actions_{n}": acted[:4], f"rewards_{n}": paid[:4, None]})
            file[f"terminated_{n}"] = terminated
np.savez("baselines", obs=seen, actions=acted, rewards=paid, episode_starts=np.roll(last, 1),
         episode_returns=[10, 10, 10])
imitation = dict(obs=np.tile(np.arange(5.0), 3)[:, None], acts=acted, rews=paid,
                 terminal=[False, True, False], infos=np.array([{}] * 12))
np.savez("imitation", **imitation, indices=[4, 8])
np.savez("uneven", **imitation, indices=[4, 13])
whole = dict(table, next_observations=seen + 1, terminals=never)
np.savez("ends", **whole, episode_ends=[4, 8, 12])
np.savez("lengths", **table, episode_lengths=[4, 4, 4], timeouts=[1, 0, 1])
# As 32-bit floats these would all be the same.
np.savez("ids", **table, terminals=never, episode_id=np.repeat([2**40, 2**40 + 1, 2**40 + 2], 4))
print(0)
"#;

fn notices(checked: &Value) -> String {
    checked["notices"].to_string()
}

#[test]
fn each_way_to_mark_episodes_is_read_and_every_other_array_is_named() {
    let sandbox = Sandbox::new();
    sandbox.python(TABLES);
    // A truncated episode whose last observation was not recorded loses its last step.
    for (file, steps, terminated, most, unread) in [
        ("d3rlpy_1.h5", 9, 0, 6.0, "`infos/qpos`, `version`"),
        ("d3rlpy_2.h5", 9, 0, 6.0, ""),
        ("d3rlpy_tuple.h5", 12, 3, 10.0, ""),
        ("baselines.npz", 12, 3, 10.0, "`episode_returns`"),
        ("imitation.npz", 12, 1, 10.0, "`infos`"),
        ("ends.npz", 12, 0, 10.0, ""),
        ("lengths.npz", 10, 1, 10.0, ""),
        ("ids.npz", 9, 0, 6.0, ""),
    ] {
        let checked = sandbox.json(&format!("check {file}"));
        let found = ["episodes", "steps", "terminated", "max_return"].map(|key| &checked[key]);
        assert_eq!(json!(found), json!([3, steps, terminated, most]), "{file}");
        let notices = notices(&checked);
        let named = notices.split_once("not read: ").map(|(_, rest)| rest.split('"').next());
        assert_eq!(named.flatten().unwrap_or_default(), unread, "{file}");
        assert_eq!(notices.contains("lose their last action"), steps < 12, "{file}: {notices}");
        assert_eq!(notices.contains("counts as a termination"), file == "baselines.npz", "{file}");
    }
    sandbox.fails("check uneven.npz", 2, &["`indices` does not divide 12 rows into episodes"]);
}

#[test]
fn minari_lists_what_we_collect_into_a_namespace() {
    let sandbox = Sandbox::new();
    let collect =
        |out| format!("collect --random --env tiger --episodes 1 --format minari --out {out}");
    for out in ["root/me/poles-v0", "root/me/more/poles-v1", "root/poles-v2"] {
        let mut command = sandbox.command(&collect(out));
        command.env("MINARI_DATASETS_PATH", sandbox.path("root"));
        assert_exit(command, 0, &[]);
    }
    assert_eq!(notices(&sandbox.json(&collect(".minari/datasets/me/poles-v3"))), "[]");
    let listed = sandbox.python(
        r#"
import json, os, minari
def listed(root):
    os.environ["MINARI_DATASETS_PATH"] = root
    return sorted(minari.list_local_datasets())
print(json.dumps(listed("root") + listed(".minari/datasets")))"#,
    );
    assert_eq!(listed, json!(["me/more/poles-v1", "me/poles-v0", "poles-v2", "me/poles-v3"]));
    let unplaced = notices(&sandbox.json(&collect("elsewhere/me/poles-v0")));
    assert!(unplaced.contains("only if MINARI_DATASETS_PATH is elsewhere/me"), "{unplaced}");
}

/// Has Minari store an episode with text in a Tuple, and a copy that has only an `env_spec`.
const WORDY: &str = r#"
import json, os, shutil, minari, numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec
from minari.data_collector import EpisodeBuffer
os.environ["MINARI_DATASETS_PATH"] = os.getcwd()
seen = (np.arange(6, dtype="f").reshape(3, 2), ["go", "on", "stop"], [0, 1, 2])
episode = EpisodeBuffer(observations=seen, actions=[1, 0], rewards=[1.0, 2.0],
    terminations=[False, True], truncations=[False, False], infos=dict(lives=[3, 3, 2]))
parts = spaces.Box(-np.inf, np.inf, (2,)), spaces.Text(9), spaces.Discrete(3)
minari.create_dataset_from_buffers("wordy-v0", [episode],
    observation_space=spaces.Tuple(parts), action_space=spaces.Discrete(2))
shutil.copytree("wordy-v0", "bare-v0")
metadata = json.load(open("bare-v0/data/metadata.json"))
del metadata["observation_space"], metadata["action_space"]
metadata["env_spec"] = EnvSpec("Wordy-v0", "nowhere:Wordy").to_json()
json.dump(metadata, open("bare-v0/data/metadata.json", "w"))
print(0)
"#;

#[test]
fn a_minari_set_is_read_without_its_text_and_without_stored_spaces() {
    let sandbox = Sandbox::new();
    sandbox.python(WORDY);
    let [wordy, bare] = ["wordy-v0", "bare-v0"].map(|name| sandbox.json(&format!("check {name}")));
    for checked in [&wordy, &bare] {
        let found = ["observation_space", "action_space", "mean_return"].map(|key| &checked[key]);
        assert_eq!(json!(found), json!(["Tuple(Box(2), Discrete(3))", "Discrete(2)", 3.0]));
        for notice in ["`observations/_index_1` is text", "not read: `infos/lives`"] {
            assert!(notices(checked).contains(notice), "{checked}");
        }
    }
    assert_eq!(bare["content_hash"], wordy["content_hash"]);
    assert!(notices(&bare).contains("inferred") && !notices(&wordy).contains("inferred"));
}
