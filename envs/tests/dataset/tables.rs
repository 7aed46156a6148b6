//! Files with one row for each transition, written by `h5py` and `numpy`.

use halflight_envs::{
    EnvSpec, Space,
    dataset::{Dataset, EpisodeView, Format, Trajectory},
};
use tempfile::TempDir;

use crate::{
    assert_all_refused, assert_cuts_refused, assert_refused, flip_bits, made_by, read, trajectories,
};

/// Three episodes of two steps: terminated, timed out, and cut by the end of the file. `both`
/// writes them with changes as NAME.npz and NAME.hdf5; `None` removes an array.
const TABLE: &str = r#"
import os, h5py, numpy as np
seen = np.array([[0, 1], [2, 3], [10, 11], [12, 13], [20, 21], [22, 23]], "f4")
table = dict(
    observations=seen, next_observations=seen + 2, actions=np.array([0, 1, 2, 0, 1, 2]),
    rewards=np.arange(6) / 2, terminals=np.arange(6) == 1, timeouts=np.arange(6) == 3,
)
def hdf5(name, arrays, options={}, **more):
    with h5py.File(name, "w", **options) as file:
        for key, array in arrays.items():
            file.create_dataset(key, data=array, **more)
        file.require_dataset("infos/qpos", (1,), "f8")
def both(name, **changes):
    arrays = {key: array for key, array in (table | changes).items() if array is not None}
    np.savez(name + ".npz", **arrays, **{"infos/qpos": [0.0]})
    hdf5(name + ".hdf5", arrays)
"#;

fn tables(script: &str) -> TempDir {
    made_by(&format!("{TABLE}{script}"))
}

fn expected() -> Vec<Trajectory> {
    let episode = |first: f32, actions: [f32; 2], reward: f32, terminated| Trajectory {
        observations: (0..6).map(|at| first + at as f32).collect(),
        masks: Vec::new(),
        actions: actions.into(),
        rewards: vec![reward, reward + 0.5],
        terminated,
    };
    vec![
        episode(0.0, [0.0, 1.0], 0.0, true),
        episode(10.0, [2.0, 0.0], 1.0, false),
        episode(20.0, [1.0, 2.0], 2.0, false),
    ]
}

/// The data set that both files called `name` hold.
#[track_caller]
fn both(folder: &TempDir, name: &str) -> Dataset {
    let dataset = read(folder, &format!("{name}.npz"));
    assert_eq!(read(folder, &format!("{name}.hdf5")), dataset);
    dataset
}

#[test]
fn every_way_of_storing_a_table_gives_the_same_episodes() {
    let folder = tables(
        r#"
both("plain")
for kind in ["f2", ">f4", "f8", "i1", ">i2", "i4", "i8", "u1", "u2", "u4", ">u8"]:
    both("as " + kind[-2:], observations=seen.astype(kind), terminals=table["terminals"].astype(kind))
both("column-major", observations=np.asfortranarray(seen))
both("columns", rewards=table["rewards"][:, None], actions=table["actions"][:, None])
both("renamed", obs=seen, observations=None, terminals=None, dones=np.isin(np.arange(6), [1, 3]))
np.savez_compressed("deflated.npz", **table, **{"infos/qpos": np.array([{}], object)})
hdf5("gzip.hdf5", table, compression="gzip", shuffle=True, fletcher32=True)
hdf5("lzf.hdf5", table, compression="lzf")
hdf5("latest.hdf5", table, dict(libver="latest"), chunks=True)
hdf5("user block.hdf5", table, dict(userblock_size=512))
"#,
    );
    let files: Vec<_> =
        folder.path().read_dir().unwrap().map(|file| file.unwrap().path()).collect();
    assert_eq!(files.len(), 35);
    for path in files {
        let dataset = Dataset::read(&path).unwrap();
        assert_eq!(trajectories(&dataset), expected(), "{path:?}");
        assert_eq!(dataset.spec().actions, Space::Discrete(3));
        assert_eq!(dataset.notices(), ["these arrays are not read: `infos/qpos`"]);
        assert_eq!(Format::of(&path).unwrap().name(), path.extension().unwrap());
    }
}

#[test]
fn arrays_of_many_blocks_and_chunks_keep_their_order() {
    let folder = tables(
        r#"
rows = 50_000
seen = np.arange((rows + 1) * 6, dtype="f4").reshape(-1, 2, 3)
both("long", observations=np.asfortranarray(seen[:-1]), next_observations=seen[1:], timeouts=None,
     actions=-seen[:-1, 0], rewards=np.arange(rows), terminals=np.zeros(rows))
hdf5("chunked.hdf5", np.load("long.npz"), compression="gzip", compression_opts=1)
"#,
    );
    let dataset = both(&folder, "long");
    assert_eq!(read(&folder, "chunked.hdf5"), dataset);
    assert_eq!(dataset.spec().observations.to_string(), "Box(2, 3)");
    let episode = dataset.episode(0);
    assert!(episode.observations().into_iter().eq((0..300_006).map(|value| value as f32)));
    assert_eq!(episode.action(49_999), [-299_994.0, -299_995.0, -299_996.0]);
}

#[test]
fn what_a_file_leaves_out_is_never_invented() {
    let folder = tables(
        r#"
both("no next", next_observations=None)
both("no timeouts", timeouts=None)
both("both flags", timeouts=np.isin(np.arange(6), [1, 3]))
"#,
    );
    let dataset = both(&folder, "no next");
    let ends = |episode: EpisodeView| {
        (episode.steps(), episode.terminated(), episode.has_last_observation())
    };
    let found: Vec<_> = dataset.episodes().map(ends).collect();
    assert_eq!(found, [(2, true, false), (1, false, true), (1, false, true)]);
    assert_eq!(dataset.episode(1).observations(), [10.0, 11.0, 12.0, 13.0]);
    assert!(dataset.notices()[0].contains("2 truncated episodes"));
    dataset.write(&folder.path().join("ours")).unwrap();
    assert_eq!(read(&folder, "ours"), dataset);

    // The jump in the observations shows the reset, so no transition spans it.
    let dataset = both(&folder, "no timeouts");
    assert_eq!(trajectories(&dataset), expected());
    assert!(dataset.notices()[1].contains("in 1 rows with no flag"));
    assert_eq!(trajectories(&both(&folder, "both flags")), expected());
}

#[test]
fn inferred_spaces_give_way_only_to_a_task_that_the_numbers_suit() {
    let folder = tables(r#"both("masked", action_masks=np.arange(24).reshape(6, 4) % 5 < 4)"#);
    let dataset = both(&folder, "masked");
    assert_eq!(dataset.spec().actions, Space::Discrete(4));
    assert_eq!(dataset.episode(0).mask(1), [false, true, true, true]);
    let fit =
        |observations, actions| dataset.clone().fitted_to(&EnvSpec::new(observations, actions));
    let pair = || Space::MultiDiscrete(vec![30, 30]);
    assert_eq!(trajectories(&fit(pair(), Space::Discrete(5)).unwrap()), expected());
    assert_refused(fit(Space::unbounded(3), Space::Discrete(4)), "Box(2), and the task has Box(3)");
    assert_refused(fit(pair(), Space::Discrete(2)), "actions Discrete(2): episode 1: step 0");
    let mut masked = EnvSpec::new(pair(), Space::Discrete(5));
    masked.masked = true;
    assert_refused(dataset.fitted_to(&masked), "Discrete(4), and the task has Discrete(5)");
}

#[test]
fn a_faulty_table_is_refused_with_the_cause() {
    let folder = tables(
        r#"
both("no rewards", rewards=None)
both("no flags", terminals=None)
both("unequal", actions=np.arange(5))
both("wide", next_observations=np.zeros((6, 3)))
both("nan", rewards=np.array([0, 0, 0, np.nan, 0, 0]))
both("overflow", rewards=np.full(6, 1e300))
both("flag", terminals=np.array([0, 1, 2, 0, 0, 0]))
both("text", actions=np.array([b"left"] * 6))
both("scalar", rewards=np.float32(1))
both("empty", **{key: array[:0] for key, array in table.items()})
np.savez("pickle.npz", **table | dict(observations=np.array([{}] * 6, object)))
hdf5("new.hdf5", table, dict(libver="latest"), compression="gzip")
hdf5("zstd.hdf5", table, compression=32015, allow_unknown_filter=True)
"#,
    );
    for (name, cause) in [
        ("no rewards", "the array `rewards` (or"),
        ("no flags", "the array `terminals` (or"),
        ("unequal", "`observations` has 6 rows, and `actions` has 5"),
        ("wide", "`next_observations` has 3 numbers in a row, not 2"),
        ("nan", "`rewards` has NaN in row 3"),
        ("overflow", "`rewards` has inf in row 0"),
        ("flag", "`terminals` has 2 in row 2, not 0 or 1"),
        ("text", "must hold booleans, integers or floats"),
        ("scalar", "`rewards` is a single number"),
        ("empty", "`observations` has no rows"),
    ] {
        let [npz, hdf5] = ["npz", "hdf5"].map(|suffix| format!("{name}.{suffix}"));
        assert_all_refused(&folder, &[(&npz, cause), (&hdf5, cause)]);
    }
    let cases = [
        ("pickle.npz", "`observations` holds pickled objects"),
        ("new.hdf5", "`observations` is stored in HDF5 2.0's layout"),
        ("zstd.hdf5", "`observations` is stored through the filter 32015"),
    ];
    assert_all_refused(&folder, &cases);
}

#[test]
fn a_declared_size_is_checked_before_it_is_allocated() {
    let folder = tables(
        r#"
import zipfile
for name, method in [("stored", zipfile.ZIP_STORED), ("deflated", zipfile.ZIP_DEFLATED)]:
    with zipfile.ZipFile(name + ".npz", "w", method) as archive:
        for key in table:
            with archive.open(key + ".npy", "w") as file:
                header = dict(descr="<f4", fortran_order=False, shape=(10**8,))
                np.lib.format.write_array_header_1_0(file, header)
for name, options in [("plain", {}), ("gzip", dict(compression="gzip"))]:
    with h5py.File(name + ".hdf5", "w") as file:
        for key in table:
            file.create_dataset(key, (10**8,), "f4", **options)
with h5py.File("chunks.hdf5", "w") as file:
    for key in table:
        file.create_dataset(key, (6,), "f4", maxshape=(None,), chunks=(10**8,))
"#,
    );
    let names = ["stored.npz", "deflated.npz", "plain.hdf5", "gzip.hdf5", "chunks.hdf5"];
    let used = allocation_counter::measure(|| {
        assert_all_refused(&folder, &names.map(|name| (name, "more than the file can hold")));
    });
    assert!(used.bytes_max < 1 << 20, "{used:?}");
}

#[test]
fn an_hdf5_file_makes_us_read_no_other_file() {
    let folder = tables(
        r#"
both("other")
table["rewards"].tofile("raw")
def without_rewards(name):
    both(name, rewards=None)
    return h5py.File(name + ".hdf5", "a")
with without_rewards("link") as file:
    file["rewards"] = h5py.ExternalLink(os.path.abspath("other.hdf5"), "rewards")
with without_rewards("external") as file:
    file.create_dataset("rewards", (6,), "f8", external=os.path.abspath("raw"))
with without_rewards("virtual") as file:
    layout = h5py.VirtualLayout((6,), "f8")
    layout[:] = h5py.VirtualSource("other.hdf5", "rewards", (6,))
    file.create_virtual_dataset("rewards", layout)
for name in ["link", "external", "virtual"]:
    assert h5py.File(name + ".hdf5")["rewards"][5] == 2.5
"#,
    );
    let cases = [
        ("link.hdf5", "`rewards` (or"),
        ("external.hdf5", "`rewards` lies in another file"),
        ("virtual.hdf5", "`rewards` lies in another file"),
    ];
    assert_all_refused(&folder, &cases);
}

#[test]
fn damage_is_refused_wherever_the_format_can_show_it_and_never_panics() {
    let folder = tables(
        r#"
both("plain", action_masks=np.ones((6, 3), bool))
np.savez_compressed("deflated.npz", **table)
hdf5("summed.hdf5", table, dict(libver=("v110", "v110")), fletcher32=True)
hdf5("gzip.hdf5", table, compression="gzip")
"#,
    );
    for (name, stride, has_checksums) in [
        ("plain.npz", 1, true),
        ("deflated.npz", 1, true),
        ("summed.hdf5", 3, true),
        ("plain.hdf5", 3, false),
        ("gzip.hdf5", 7, false),
    ] {
        let (path, whole) = (folder.path().join(name), read(&folder, name));
        assert_cuts_refused(&path, &path, 50);
        let used = allocation_counter::measure(|| {
            flip_bits(&path, &path, stride, |at, read| match read {
                // Damage to the group that is not read can change only how the notice names it.
                Ok(read) if read.notices() == ["these arrays are not read: `infos/`"] => {
                    let same = read.content_hash() == whole.content_hash();
                    assert!(!has_checksums || same, "{name}, byte {at}");
                }
                Ok(read) => assert!(!has_checksums || read == whole, "{name}, byte {at}"),
                refused => assert_refused(refused, name),
            });
        });
        assert!(used.bytes_max < 1 << 25, "{name}: {used:?}");
    }
}

#[test]
fn reading_takes_little_more_memory_than_the_numbers() {
    let folder = tables(
        r#"
rows = 200_000
seen = np.random.default_rng(0).random((rows + 1, 16), "f4")
both("large", observations=seen[:-1], next_observations=seen[1:], actions=seen[1:, :3],
     rewards=seen[1:, 0], terminals=np.arange(rows) % 500 == 499, timeouts=None)
"#,
    );
    let dataset = read(&folder, "large.npz");
    dataset.write(&folder.path().join("ours")).unwrap();
    dataset.write_minari(&folder.path().join("minari")).unwrap();
    let raw = 200_000 * (16 + 3 + 1) * 4;
    for name in ["large.npz", "large.hdf5", "ours", "minari"] {
        let used = allocation_counter::measure(|| drop(read(&folder, name)));
        assert!((raw..raw * 3 / 2).contains(&used.bytes_max), "{name}: {used:?}");
    }
}
