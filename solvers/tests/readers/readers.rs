//! What each reader must do with any bytes: refuse them, or give something sound. The fuzz targets
//! run these too. Each returns whether it accepted the input.

use std::{fs, io::Write, path::Path, sync::LazyLock};

use flate2::{Compression, write::GzEncoder};
use halflight_envs::{
    EnvConfig, EnvSpec, Error, Result, Space,
    dataset::{Dataset, Trajectory},
    factored::parse_rddl,
    model::{Pomdp, parse_pomdp, parse_pomdpx},
    rng,
    team::parse_dpomdp,
};
use halflight_solvers::{
    hmm::{ModelFile, Series, SeriesOptions},
    table::{Table, TableOptions},
};

pub type Reader = fn(&[u8]) -> bool;

/// Each name is also that of a folder of samples.
pub const READERS: [(&str, Reader); 8] = [
    ("pomdp", |bytes| judge(parse_pomdp(&text(bytes)), |model| sound_model(&model))),
    ("pomdpx", |bytes| judge(parse_pomdpx(&text(bytes)), |model| sound_model(&model))),
    ("dpomdp", |bytes| judge(parse_dpomdp(&text(bytes)), |team| sound_model(team.joint()))),
    ("rddl", rddl),
    ("model-file", model_file),
    ("csv", csv),
    ("hmm", hmm),
    ("dataset", dataset),
];

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).replace(['\r', '\0'], "\n")
}

fn judge<T>(read: Result<T>, sound: impl FnOnce(T)) -> bool {
    match read {
        Ok(found) => sound(found),
        Err(Error::Input(message)) if !message.is_empty() => return false,
        Err(other) => panic!("bad input must be blamed on the input: {other:?}"),
    }
    true
}

fn sound_model(model: &Pomdp) {
    let is_one = |total: f64| (total - 1.0).abs() < 1e-6;
    assert!(is_one(model.start().iter().map(|(_, mass)| mass).sum()));
    for action in 0..model.actions().min(8) {
        for state in 0..model.states().min(8) {
            assert!(is_one(model.transition(action, state).iter().map(|(_, mass)| mass).sum()));
            assert!(is_one(model.observation(action, state).iter().map(|(_, mass)| mass).sum()));
            assert!(model.rewards(action)[state].is_finite());
        }
    }
}

fn rddl(bytes: &[u8]) -> bool {
    judge(parse_rddl(&text(bytes)), |model| {
        let (mut state, mut space) = (vec![false; model.start().len()], model.workspace());
        let reward = model.sample_step(
            &mut state,
            model.actions().len() - 1,
            &mut space,
            &mut rng::seeded(0),
        );
        let (least, most) = model.reward_range();
        assert!(
            !reward.is_finite() || !(most - least).is_finite() || (least..=most).contains(&reward)
        );
        assert!(model.sights(&mut space).count() > 0);
    })
}

/// Any file as a task: unpacking it, decoding it and telling its format. A checksum would stop nearly
/// every change to a gzipped file, so a plain one is gzipped here, and must then be the same task.
fn model_file(bytes: &[u8]) -> bool {
    // A new file for each read: making a folder, or overwriting, waits for the disk.
    let read = |bytes: &[u8]| {
        let mut file = tempfile::NamedTempFile::with_suffix(".txt").unwrap();
        file.write_all(bytes).unwrap();
        EnvConfig::new(file.path().to_str().unwrap()).spec()
    };
    judge(read(bytes), |spec| {
        if !bytes.starts_with(&[0x1f, 0x8b]) {
            let mut packed = GzEncoder::new(Vec::new(), Compression::fast());
            packed.write_all(bytes).unwrap();
            let again = read(&packed.finish().unwrap()).unwrap();
            assert!(again.model == spec.model && again.team == spec.team);
            assert!(again.factored == spec.factored && again.notices.len() == spec.notices.len());
        }
    })
}

fn csv(bytes: &[u8]) -> bool {
    let table = Table::parse(&text(bytes), "input", &TableOptions::default());
    let read = |table: Table| Ok((Series::new(&table, &SeriesOptions::default())?, table));
    judge(table.and_then(read), |(series, table)| {
        // In whatever order, each row is one step.
        let (table, sequence) = (table.row_as_column().unwrap_or(table), &series.sequences[0]);
        let mut lines: Vec<_> =
            (0..sequence.steps()).filter_map(|step| sequence.line(step)).collect();
        lines.sort_unstable();
        assert!(lines.into_iter().eq((0..table.rows()).map(|row| table.line(row))));
    })
}

fn hmm(bytes: &[u8]) -> bool {
    judge(ModelFile::from_json(&text(bytes)), |file| {
        let again = ModelFile::from_json(&file.to_json()).unwrap();
        assert_eq!(again.columns(), file.columns());
        if let Ok((_, sequence)) = file.model().sample(4, &mut rng::seeded(0)) {
            assert!(!file.model().log_likelihood(&sequence).is_ok_and(f64::is_nan));
        }
    })
}

/// One episode of two steps.
fn small_dataset() -> Dataset {
    let spec = EnvSpec::new(Space::vector(&[-1.0; 2], &[1.0; 2]), Space::Discrete(2));
    let (observations, actions, rewards) = (vec![0.5; 6], vec![0.0, 1.0], vec![0.0, 1.0]);
    let mut dataset = Dataset::new(&spec).unwrap();
    let episode =
        Trajectory { observations, masks: Vec::new(), actions, rewards, terminated: true };
    dataset.push(&episode).unwrap();
    dataset
}

/// A checksum would stop nearly every change short of our parsers, so JSON is read as Minari's
/// metadata, and NumPy's arrays are put in a sound archive, under the names in a first line that
/// starts with `#` if there is one. Anything else is a whole file.
fn dataset(bytes: &[u8]) -> bool {
    static MINARI_DATA: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let folder = tempfile::tempdir().unwrap();
        small_dataset().write_minari(&folder.path().join("set")).unwrap();
        fs::read(folder.path().join("set/data/main_data.hdf5")).unwrap()
    });
    let folder = tempfile::tempdir().unwrap();
    let mut path = folder.path().join("file");
    match bytes {
        [b'{', ..] => {
            fs::write(folder.path().join("main_data.hdf5"), &*MINARI_DATA).unwrap();
            fs::write(folder.path().join("metadata.json"), bytes).unwrap();
            path.pop();
        }
        [0x93, ..] => write_npz(&path, "observations actions rewards terminals timeouts", bytes),
        [b'#', rest @ ..] => {
            let mut parts = rest.splitn(2, |&byte| byte == b'\n');
            let names = text(parts.next().unwrap_or_default());
            write_npz(&path, &names, parts.next().unwrap_or_default());
        }
        _ => fs::write(&path, bytes).unwrap(),
    }
    judge(Dataset::read(&path), |dataset| {
        assert!(dataset.step_count() > 0 && dataset.summary().mean_return.is_finite());
    })
}

fn write_npz(path: &Path, names: &str, mut arrays: &[u8]) {
    const BETWEEN: &[u8] = b"\n----\n";
    let mut archive = rawzip::ZipArchiveWriter::new(Vec::new());
    for name in names.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_') {
        let end = arrays.windows(BETWEEN.len()).position(|bytes| bytes == BETWEEN);
        let (array, rest) = arrays.split_at(end.unwrap_or(arrays.len()));
        arrays = rest.get(BETWEEN.len()..).unwrap_or_default();
        let name = format!("{name}.npy");
        let (mut entry, config) = archive.new_file(name.as_str()).start().unwrap();
        let mut writer = config.wrap(&mut entry);
        writer.write_all(array).unwrap();
        let (_, descriptor) = writer.finish().unwrap();
        entry.finish(descriptor).unwrap();
    }
    fs::write(path, archive.finish().unwrap()).unwrap();
}
