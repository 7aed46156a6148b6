//! Minari's folders, to and from the real package.

use std::fs;

use halflight_envs::{
    BoxSpace, EnvSpec, Space,
    dataset::{Dataset, Format, Trajectory},
};
use tempfile::TempDir;

use crate::{
    assert_all_refused, assert_cuts_refused, assert_refused, flip_bits, made_by, nested_spec,
    python_in, random_episodes, read, trajectories,
};

/// `create` has Minari write random episodes. `show` prints what Minari reads, as `Trajectory`s.
const PEER: &str = r#"
import json, os, shutil, h5py, minari, numpy as np
from gymnasium.spaces import *
from minari.data_collector import EpisodeBuffer

def draw(space, count):
    if isinstance(space, Dict):
        return {key: draw(part, count) for key, part in space.items()}
    if isinstance(space, Tuple):
        return tuple(draw(part, count) for part in space)
    return [space.sample() for _ in range(count)]

def create(name, observations, actions, lengths=(1, 2, 3), draw=draw, infos=lambda rows: {}, **more):
    observations.seed(0), actions.seed(1)
    buffers = [
        EpisodeBuffer(
            observations=draw(observations, steps + 1), actions=draw(actions, steps),
            rewards=[time / 3 for time in range(steps)], infos=infos(steps + 1),
            terminations=[False] * (steps - 1) + [steps % 3 != 1],
            truncations=[False] * (steps - 1) + [steps % 3 != 2],
        )
        for steps in lengths
    ]
    minari.create_dataset_from_buffers(
        name, buffers, observation_space=observations, action_space=actions, **more)

def rows(space, values):
    if isinstance(space, Dict):
        keys = [key for key in sorted(space) if not isinstance(space[key], Text)]
        return np.hstack([rows(space[key], values[key]) for key in keys])
    if isinstance(space, Tuple):
        return np.hstack([rows(*pair) for pair in zip(space, values, strict=True)])
    assert all(value in space for value in values), (space, values)
    return (values - getattr(space, "start", 0)).reshape(len(values), -1).astype("f4")

def show(name):
    dataset = minari.load_dataset(name)
    assert dataset.total_steps == sum(len(episode) for episode in dataset)
    for episode in dataset:
        ends = episode.terminations | episode.truncations
        assert ends.tolist() == [False] * (len(episode) - 1) + [True] and ends.dtype == bool
    print(json.dumps([
        dict(
            observations=rows(dataset.observation_space, episode.observations).ravel().tolist(),
            actions=rows(dataset.action_space, episode.actions).ravel().tolist(),
            masks=np.array((episode.infos or {}).get("action_mask", []), bool).ravel().tolist(),
            rewards=episode.rewards.tolist(), terminated=bool(episode.terminations[-1]),
        )
        for episode in dataset
    ]))
"#;

/// The episodes of each data set that `script` shows.
#[track_caller]
fn shown(folder: &TempDir, script: &str) -> Vec<Vec<Trajectory>> {
    let printed = python_in(folder.path(), &format!("{PEER}{script}"));
    printed.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn we_read_what_minari_reads_from_its_own_data_sets() {
    let folder = tempfile::tempdir().unwrap();
    let script = r#"
inner = Tuple([Discrete(3, start=-1), Dict(bits=MultiBinary([2, 2]), at=Box(-np.inf, np.inf, (2,), "f8"))])
nested = Dict([("z", inner), ("mission", Text(5)), ("grid", Box(0, 9, (2, 3, 1), "u1"))])
create("nested-v0", nested, MultiDiscrete([2, 3], start=[5, 0]), range(1, 13))
masks = lambda rows: dict(action_mask=list(1 - np.eye(4, dtype="i1")[:rows]), other=[0.5] * rows)
create("masked-v0", Box(-1, 1, ()), Discrete(4), infos=masks)
import gymnasium
task = gymnasium.make("Pendulum-v1")
create("group/pendulum-v3", task.observation_space, task.action_space, [700], env=task)
for name in ["nested-v0", "masked-v0", "group/pendulum-v3"]:
    show(name)
"#;
    let theirs = shown(&folder, script);
    let ours = ["nested-v0", "masked-v0/data", "group/pendulum-v3"].map(|name| read(&folder, name));
    assert_eq!(ours.iter().map(trajectories).collect::<Vec<_>>(), theirs);
    let [nested, masked, pendulum] = ours;
    assert_eq!(
        nested.spec().observations.to_string(),
        "Dict(grid: Box(2, 3, 1), z: Tuple(Discrete(3), Dict(at: Box(2), bits: MultiBinary(4))))"
    );
    assert_eq!(nested.notices(), ["`observations/mission` is text, and is left out"]);
    assert_eq!((nested.summary().terminated, nested.summary().truncated), (8, 4));
    assert!(masked.spec().masked);
    assert_eq!(pendulum.task(), Some("gym:Pendulum-v1"));
    assert_eq!(pendulum.spec().actions, Space::vector(&[-2.0], &[2.0]));
    let other = EnvSpec::new(Space::unbounded(3), Space::Discrete(2));
    assert_refused(pendulum.fitted_to(&other), "actions Box(1), and the task has Discrete(2)");
}

#[test]
fn jpeg_pictures_decode_as_in_minari_but_for_rounding() {
    let folder = tempfile::tempdir().unwrap();
    let script = r#"
def smooth(space, count):
    if isinstance(space, Discrete):
        return draw(space, count)
    ramp = np.indices(space.shape).T @ [2, 1, 20][:len(space.shape)]
    return [(ramp.T * (1 + time / 4)).astype("u1") for time in range(count)]
def blank(space, count):
    return [np.full(space.shape, 1, space.dtype)] * count
colour, grey = Box(0, 255, (32, 40, 3), "u1"), Box(0, 255, (32, 32), "u1")
create("colour-v0", colour, Discrete(2), draw=smooth)
create("grey-v0", grey, Discrete(2), draw=smooth)
create("blank-v0", grey, Discrete(2), draw=blank)
create("raw-v0", colour, Discrete(2), jpeg_encoding=False)
for name in ["colour", "grey", "blank", "raw"]:
    show(name + "-v0")
"#;
    let cases = [("colour-v0", 3.0), ("grey-v0", 1.0), ("blank-v0", 0.0), ("raw-v0", 0.0)];
    for (theirs, (name, tolerance)) in shown(&folder, script).into_iter().zip(cases) {
        let pixels = |episodes: Vec<Trajectory>| -> Vec<f32> {
            episodes.into_iter().flat_map(|episode| episode.observations).collect()
        };
        let (ours, theirs) = (pixels(trajectories(&read(&folder, name))), pixels(theirs));
        assert_eq!(ours.len(), theirs.len());
        let worst = ours.iter().zip(theirs).fold(0f32, |worst, (a, b)| worst.max((a - b).abs()));
        assert!(worst <= tolerance, "{name}: {worst}");
    }
}

#[test]
fn minari_reads_what_we_write_and_so_do_we() {
    let (low, high) = (vec![0.0; 1024], vec![255.0; 1024]);
    let picture = Space::Box(BoxSpace { shape: vec![32, 32], low, high, integer: true });
    let mixed = Space::Tuple(vec![Space::vector(&[-1.0], &[1.0]), Space::Discrete(2)]);
    let datasets = [
        ("nested-v0", random_episodes(&nested_spec(), 40)),
        ("pictures-v2", random_episodes(&EnvSpec::new(picture, mixed), 3)),
    ];
    let folder = tempfile::tempdir().unwrap();
    for (name, dataset) in &datasets {
        dataset.write_minari(&folder.path().join(name)).unwrap();
        assert_eq!(Format::of(&folder.path().join(name)), Some(Format::Minari));
        assert_eq!(&read(&folder, name), dataset);
    }
    let script = r#"
show("nested-v0"), show("pictures-v2")
assert sorted(minari.list_local_datasets()) == ["nested-v0", "pictures-v2"]
dataset = minari.load_dataset("nested-v0")
assert dataset.observation_space["parts"] == Tuple([Discrete(4), MultiDiscrete([2, 5]), MultiBinary(2)])
assert not any((episode.terminations & episode.truncations).any() for episode in dataset)
minari.combine_datasets([dataset, dataset], "twice-v0")
"#;
    let ours = datasets.each_ref().map(|(_, dataset)| trajectories(dataset));
    assert_eq!(shown(&folder, script), ours);
    assert_eq!(trajectories(&read(&folder, "twice-v0")), [&ours[0][..], &ours[0]].concat());
}

#[test]
fn a_faulty_folder_is_refused_with_the_cause() {
    let script = r#"
create("good-v0", Box(-1, 1, (2,)), Discrete(2))
def metadata(name, **changes):
    shutil.copytree("good-v0", name)
    path = name + "/data/metadata.json"
    entries = json.load(open(path)) | changes
    json.dump({key: value for key, value in entries.items() if value is not None}, open(path, "w"))
def array(name, key, values):
    metadata(name)
    with h5py.File(name + "/data/main_data.hdf5", "a") as file:
        del file["episode_2"][key]
        if values is not None:
            file["episode_2"][key] = values
array("no-rewards", "rewards", None)
array("unequal", "observations", np.zeros((3, 2)))
array("wide", "observations", np.zeros((4, 5)))
array("range", "actions", [0, 2, 0])
array("early-end", "truncations", [True, False, False])
metadata("no-space", action_space=None)
with h5py.File("no-space/data/main_data.hdf5", "a") as file:
    del file["episode_0/actions"]
metadata("graph", action_space='{"type": "Graph"}')
metadata("arrow", data_format="arrow")
metadata("more-steps", total_steps=7)
metadata("fewer-steps", total_steps=5)
metadata("vast-steps", total_steps=10**9)
metadata("vast-episodes", total_episodes=10**9)
metadata("vast-space", observation_space='{"type": "MultiBinary", "n": [100000, 100000]}')
outside = os.path.abspath("good-v0/data/main_data.hdf5")
array("external", "rewards", h5py.ExternalLink(outside, "episode_2/rewards"))
for name, file in [("linked-data", "main_data.hdf5"), ("linked-metadata", "metadata.json")]:
    metadata(name)
    os.remove(f"{name}/data/{file}")
    os.symlink(f"../../good-v0/data/{file}", f"{name}/data/{file}")
os.mkdir("linked-folder"), os.symlink("../good-v0/data", "linked-folder/data")
"#;
    let folder = made_by(&format!("{PEER}{script}"));
    let cases = [
        ("no-rewards", "episode_2: the array `rewards` is missing"),
        ("unequal", "`observations` has 3 rows, and 3 rewards need 4"),
        ("wide", "`observations` has 5 numbers in a row, not 2"),
        ("range", "episode 2: step 1"),
        ("early-end", "it ends at step 0, yet has 3 steps"),
        ("no-space", "metadata.json has no space for the actions, and none can be inferred"),
        ("graph", "the space of the actions: unknown variant `Graph`"),
        ("arrow", "the storage is \"arrow\""),
        ("more-steps", "declares 7 steps, and the episodes have 6"),
        ("fewer-steps", "goes past the 5 steps"),
        ("vast-steps", "more than main_data.hdf5 can hold"),
        ("vast-episodes", "`episode_3` is missing"),
        ("vast-space", "more than 16777216 elements"),
        ("external", "the array `rewards` is missing"),
        ("linked-data", "leads out of its folder"),
        ("linked-metadata", "leads out of its folder"),
        ("linked-folder", "leads out of its folder"),
        ("good-v0/data/main_data.hdf5", "name its folder instead"),
    ];
    let used = allocation_counter::measure(|| assert_all_refused(&folder, &cases));
    assert!(used.bytes_max < 1 << 20, "{used:?}");
}

#[test]
fn a_cut_file_is_refused_and_a_flipped_bit_never_panics() {
    let script = r#"create("set-v0", Dict(a=Box(0, 255, (32, 32), "u1")), Discrete(2), [2])"#;
    let folder = made_by(&format!("{PEER}{script}"));
    let root = folder.path().join("set-v0");
    let (data, metadata) = (root.join("data/main_data.hdf5"), root.join("data/metadata.json"));
    assert_cuts_refused(&root, &data, 500);
    let used = allocation_counter::measure(|| {
        flip_bits(&root, &data, 11, |_, read| {
            if read.is_err() {
                assert_refused(read, "set-v0");
            }
        });
    });
    assert!(used.bytes_max < 1 << 25, "{used:?}");
    fs::write(&metadata, &fs::read(&metadata).unwrap()[..100]).unwrap();
    assert_refused(Dataset::read(&root), "metadata.json: the file is truncated or damaged");
}
