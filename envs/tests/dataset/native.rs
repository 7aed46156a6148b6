//! Our own format, and what all writers promise.

use std::{fs, path::PathBuf};

use halflight_envs::{
    EnvSpec, Space,
    dataset::{Dataset, Format},
};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    assert_cuts_refused, assert_refused, flip_bits, nested_spec, python_in, random_episodes,
};

fn written(dataset: &Dataset) -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("episodes");
    dataset.write(&path).unwrap();
    (folder, path)
}

#[test]
fn a_data_set_comes_back_exactly_and_always_gives_the_same_bytes() {
    let bytes = EnvSpec::new(Space::Discrete(200), Space::vector(&[-1.0, 0.0], &[1.0, 0.7]));
    // 300 episodes have more numbers than one block.
    for dataset in [random_episodes(&nested_spec(), 5), random_episodes(&bytes, 300)] {
        let ((_first, path), (_second, again)) = (written(&dataset), written(&dataset));
        assert_eq!(Format::of(&path), Some(Format::Halflight));
        assert_eq!(Dataset::read(&path).unwrap(), dataset);
        assert_eq!(fs::read(path).unwrap(), fs::read(again).unwrap());
    }
}

#[test]
fn numpy_reads_the_layout_that_the_manual_gives() {
    let dataset = random_episodes(&nested_spec(), 4);
    let (folder, _) = written(&dataset);
    let script = r#"
import json, numpy as np
raw = open("episodes", "rb").read()
start = 8 + int.from_bytes(raw[:8], "little")
index = json.loads(raw[8:start])
assert index.pop("__metadata__")["version"] == "1"
types = {"U64": "<u8", "F32": "<f4", "U8": "u1", "BOOL": "?"}
print(json.dumps({
    name: np.frombuffer(raw[start:][slice(*info["data_offsets"])], types[info["dtype"]])
        .reshape(info["shape"]).tolist()
    for name, info in index.items()
}))"#;
    let found: Value = serde_json::from_str(&python_in(folder.path(), script)).unwrap();
    assert_eq!((&found["ends"], &found["endings"]), (&json!([1, 3, 6, 10]), &json!([0, 1, 1, 0])));
    // Episode 2 starts at step 3, and so at row 3 + 2 of the observations and masks.
    let episode = dataset.episode(2);
    assert_eq!(found["observations"][5], json!(episode.observations()[..11]));
    assert_eq!(found["masks"][5], json!(episode.mask(0)));
    assert_eq!(found["actions"][3], json!(episode.action(0)));
    assert_eq!(found["rewards"][3], json!(episode.rewards()[0]));
}

#[test]
fn every_cut_and_every_flipped_bit_is_refused() {
    let (_folder, path) = written(&random_episodes(&nested_spec(), 3));
    assert_cuts_refused(&path, &path, 1);
    let tensors =
        8 + usize::from(u16::from_le_bytes(*fs::read(&path).unwrap().first_chunk().unwrap()));
    flip_bits(&path, &path, 1, |at, read| {
        assert_refused(read, if at < tensors { "episodes" } else { "does not match its checksum" });
    });
}

#[test]
fn a_newer_version_a_missing_tensor_and_other_files_are_named() {
    let (folder, path) = written(&random_episodes(&nested_spec(), 3));
    let whole = fs::read(&path).unwrap();
    for (from, to, cause) in [
        (r#""version":"1""#, r#""version":"2""#, "version is 2, and this halflight reads 1"),
        (r#""rewards":{"#, r#""returns":{"#, "the tensor `rewards` of F32 is missing"),
        ("halflight-dataset", "halflight-weights", "not a data set of halflight"),
    ] {
        let at = whole.windows(from.len()).position(|part| part == from.as_bytes()).unwrap();
        fs::write(&path, [&whole[..at], to.as_bytes(), &whole[at + to.len()..]].concat()).unwrap();
        assert_refused(Dataset::read(&path), cause);
    }
    fs::write(&path, [&u64::from(u32::MAX).to_le_bytes(), &whole[8..]].concat()).unwrap();
    assert_refused(Dataset::read(&path), "a header of 4294967295");
    fs::write(&path, "").unwrap();
    assert_refused(Dataset::read(&path), "its 0 bytes are not a data set");
    assert_refused(Dataset::read(folder.path()), "no data/metadata.json");
    assert_refused(Dataset::read(&folder.path().join("absent")), "No such file");
}

#[test]
fn writers_overwrite_nothing_and_leave_nothing_else_behind() {
    let dataset = random_episodes(&nested_spec(), 2);
    for write in [Dataset::write, Dataset::write_minari] {
        let folder = tempfile::tempdir().unwrap();
        let path = |name| folder.path().join(name);
        fs::write(path("notes"), "mine").unwrap();
        assert_refused(write(&dataset, &path("notes")), "never overwritten");
        assert_refused(write(&dataset, &path("notes/inner")), "inside a file");
        assert_refused(write(&Dataset::new(&nested_spec()).unwrap(), &path("none")), "no episodes");
        write(&dataset, &path("new/folder/set")).unwrap();
        assert_refused(write(&dataset, &path("new/folder/set")), "never overwritten");
        assert_eq!(fs::read(path("notes")).unwrap(), b"mine");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
        assert_eq!(fs::read_dir(path("new/folder")).unwrap().count(), 1);
    }
}
