//! A run's scalars, written both for TensorBoard and as `metrics.jsonl`.

mod tensorboard;

use std::{
    collections::BTreeMap,
    fs::{self, File, OpenOptions},
    io::{self, Write},
    path::{Path, PathBuf},
};

use halflight_envs::{Error, Result, files};
use serde_json::{Map, Value};

use crate::agent::Metrics;

pub(crate) const METRICS: &str = "metrics.jsonl";
const EVENTS: &str = "events.out.tfevents.";
const WRITER: &str = ".halflight.";

/// The length of each log file at a checkpoint.
pub(crate) type Lengths = BTreeMap<String, u64>;

pub(crate) struct Log {
    folder: PathBuf,
    lengths: Lengths,
    /// The names and handles of `metrics.jsonl` and of this process's event file.
    files: [(String, File); 2],
}

impl Log {
    /// Cuts the logs back to `kept`, so that steps which a kill lost leave no trace, and starts a new
    /// event file: a running TensorBoard would not notice the old one shrink.
    pub(crate) fn open(folder: &Path, kept: &Lengths) -> Result<Self> {
        let open = || {
            let lengths = rewind(folder, kept)?;
            let mut first_step = 0;
            for name in lengths.keys().filter(|name| *name != METRICS) {
                first_step = first_step.max(tensorboard::next_step(&fs::read(folder.join(name))?));
            }
            let append = |name: String| {
                OpenOptions::new()
                    .create(true)
                    .append(true)
                    .open(folder.join(&name))
                    .map(|file| (name, file))
            };
            let files = [append(METRICS.into())?, append(next_event_file(folder)?)?];
            Ok((Self { folder: folder.into(), lengths, files }, first_step))
        };
        let (mut log, first_step) =
            open().map_err(|cause: io::Error| Error::writing(folder, cause))?;
        log.append([&[], &tensorboard::header(first_step)])?;
        Ok(log)
    }

    fn append(&mut self, parts: [&[u8]; 2]) -> Result<()> {
        for ((name, file), bytes) in self.files.iter_mut().zip(parts) {
            file.write_all(bytes)
                .map_err(|cause| Error::writing(&self.folder.join(&name), cause))?;
            *self.lengths.entry(name.clone()).or_default() += bytes.len() as u64;
        }
        Ok(())
    }

    /// Logs `scalars` at `step` or, in a phase without steps, at its `update`.
    pub(crate) fn scalars(
        &mut self,
        step: u64,
        update: Option<u64>,
        scalars: &[(String, f64)],
    ) -> Result<()> {
        if scalars.is_empty() {
            return Ok(());
        }
        let mut line: Map<_, _> =
            scalars.iter().map(|(name, value)| (name.clone(), Value::from(*value))).collect();
        line.insert("step".into(), step.into());
        line.extend(update.map(|update| ("update".into(), update.into())));
        let line = format!("{}\n", Value::Object(line));
        self.append([line.as_bytes(), &tensorboard::scalars(update.unwrap_or(step), scalars)])
    }

    /// Logs the pictures that `metrics` holds, for TensorBoard alone.
    pub(crate) fn pictures(&mut self, step: u64, metrics: &mut Metrics) -> Result<()> {
        metrics.take_pictures().iter().try_for_each(|(tag, picture)| {
            let event = tensorboard::image(step, tag, picture).ok_or_else(|| {
                Error::run(format!(
                    "the picture `{tag}` needs sides of 1 to 65,535 and 3 bytes a pixel"
                ))
            })?;
            self.append([&[], &event])
        })
    }

    pub(crate) fn text(&mut self, step: u64, tag: &str, text: &str) -> Result<()> {
        self.append([&[], &tensorboard::text(step, tag, text)])
    }

    /// Logs the run's `settings` for TensorBoard's HParams tab.
    pub(crate) fn hyperparameters(&mut self, settings: &toml::Table) -> Result<()> {
        self.append([&[], &tensorboard::hyperparameters(settings)])
    }

    /// Draws the scalars `tags` together, in TensorBoard's Custom Scalars tab.
    pub(crate) fn chart(&mut self, title: &str, tags: &[&str]) -> Result<()> {
        self.append([&[], &tensorboard::chart(title, tags)])
    }

    /// Makes all that was logged durable, and says how much that is.
    pub(crate) fn sync(&self) -> Result<Lengths> {
        for (name, file) in &self.files {
            file.sync_data().map_err(|cause| Error::writing(&self.folder.join(name), cause))?;
        }
        Ok(self.lengths.clone())
    }
}

pub(crate) fn is_log(name: &str) -> bool {
    name == METRICS || name.starts_with(EVENTS) && name.contains(WRITER)
}

/// A notice for each log that is shorter than at the checkpoint.
pub(crate) fn losses(folder: &Path, kept: &Lengths) -> Vec<String> {
    let loss = |(name, &length): (&String, &u64)| {
        let path = folder.join(name);
        let left = fs::metadata(&path).map_or(0, |of| of.len());
        (left < length).then(|| {
            format!(
                "{} has {left} of its {length} bytes, so its curves will have a gap",
                path.display()
            )
        })
    };
    kept.iter()
        .filter(|(name, _)| is_log(name) && !name.contains(['/', '\\']))
        .filter_map(loss)
        .collect()
}

/// A name that sorts after our other event files, whatever this machine's clock says. TensorBoard
/// reads them in that order, and never goes back.
fn next_event_file(folder: &Path) -> io::Result<String> {
    let (mut time, mut number) = (tensorboard::wall_time() as u64, 0);
    let parts = |name: &str| {
        let (time, number) = name.strip_prefix(EVENTS)?.split_once(WRITER)?;
        Some((time.parse::<u64>().ok()?, number.parse::<u32>().ok()?))
    };
    for entry in fs::read_dir(folder)? {
        if let Some((then, taken)) = parts(&entry?.file_name().to_string_lossy()) {
            (time, number) = (time.max(then), number.max(u64::from(taken) + 1));
        }
    }
    Ok(format!("{EVENTS}{time}{WRITER}{number:04}"))
}

/// A log's length counts the endings that it was written with, and git may have changed them.
fn restore_line_endings(path: &Path) -> io::Result<()> {
    let mut bytes = fs::read(path)?;
    if !bytes.contains(&b'\r') {
        return Ok(());
    }
    bytes.retain(|&byte| byte != b'\r');
    files::replace(path, |out| out.write_all(&bytes)).map_err(io::Error::other)
}

/// Truncates the log files in `kept` and empties our others. Returns the lengths that are left.
fn rewind(folder: &Path, kept: &Lengths) -> io::Result<Lengths> {
    let mut lengths = Lengths::new();
    for entry in fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()? {
        let name = entry.file_name().to_string_lossy().into_owned();
        if !is_log(&name) {
            continue;
        }
        match kept.get(&name) {
            // A running TensorBoard never gets past a file that has gone. It may be a link, so it is
            // made anew rather than cut.
            None => {
                fs::remove_file(entry.path())?;
                File::create_new(entry.path())?;
            }
            Some(&length) => {
                if name == METRICS {
                    restore_line_endings(&entry.path())?;
                }
                let length = match fs::metadata(entry.path())?.len() {
                    left if left >= length => length,
                    // New lines must not continue half of an old one.
                    _ if name == METRICS => {
                        let last = fs::read(entry.path())?.iter().rposition(|&byte| byte == b'\n');
                        last.map_or(0, |at| at as u64 + 1)
                    }
                    left => left,
                };
                OpenOptions::new().write(true).open(entry.path())?.set_len(length)?;
                lengths.insert(name, length);
            }
        }
    }
    Ok(lengths)
}
