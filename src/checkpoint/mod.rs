//! A checkpoint folder: a manifest with the format version and checksums, and the files it lists.

mod folder;
pub(crate) mod history;
mod saver;

use std::{
    collections::BTreeMap,
    fmt::Display,
    fs::{self, File},
    io::{self, BufReader, Write},
    path::{Path, PathBuf},
    slice,
};

use halflight_envs::{
    EnvSpec, Error, Result, Space, Trials, files,
    model::{is_model_path, self_contained},
    state,
};
use serde::{Deserialize, Serialize};

use crate::agent::{Agent, Archive};

pub(crate) use self::{
    folder::{
        BEST, LATEST, PREVIOUS, RunFolder, find_checkpoint, is_occupied, is_run, reserve_run,
    },
    saver::Saver,
};

const FORMAT: &str = "halflight-checkpoint";
const VERSION: u32 = 2;

pub(crate) const MANIFEST: &str = "manifest.json";
pub(crate) const CONFIG: &str = "config.toml";
const POLICY: &str = "policy.safetensors";
const SPACES: &str = "spaces.bin";
/// Only in a checkpoint that can be resumed.
const TRAINING: &str = "training.safetensors";

#[derive(Deserialize)]
struct Header {
    format: String,
    version: u32,
}

#[derive(Serialize, Deserialize)]
struct Manifest {
    format: String,
    version: u32,
    #[serde(flatten)]
    reached: Reached,
    files: BTreeMap<String, Checksum>,
    /// Of `reached` and `files`, in every version as format 1 encodes them.
    crc32c: u32,
}

impl Manifest {
    fn checksum(&self) -> Result<u32> {
        Ok(crc32c::crc32c(&state::format1::encode(&(self.reached, &self.files))?))
    }
}

/// How far a run had come.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Reached {
    pub(crate) step: u64,
    /// Whether the checkpoint's config asks for no more.
    pub(crate) finished: bool,
}

#[derive(PartialEq, Serialize, Deserialize)]
struct Checksum {
    bytes: usize,
    crc32c: u32,
}

impl Checksum {
    fn of(pieces: &[Vec<u8>]) -> Self {
        let crc32c = pieces.iter().fold(0, |sum, piece| crc32c::crc32c_append(sum, piece));
        Self { bytes: pieces.iter().map(Vec::len).sum(), crc32c }
    }
}

/// The spaces that a policy was trained on, and what else its task declared.
#[derive(Serialize, Deserialize)]
pub(crate) struct Spaces {
    pub(crate) base_observations: Space,
    pub(crate) observations: Space,
    pub(crate) actions: Space,
    pub(crate) masked: bool,
    discount: Option<f64>,
    time_limit: Option<u32>,
    reward_range: Option<(f64, f64)>,
    trials: Option<Trials>,
    #[serde(default)]
    pub(crate) privileged: Option<Space>,
}

impl Spaces {
    /// The task, without its model.
    pub(crate) fn spec(self) -> EnvSpec {
        let mut spec = EnvSpec::new(self.observations, self.actions);
        (spec.masked, spec.discount, spec.time_limit) =
            (self.masked, self.discount, self.time_limit);
        (spec.reward_range, spec.trials) = (self.reward_range, self.trials);
        spec.privileged = self.privileged;
        spec
    }
}

/// The name of the copy of a task's model file.
fn model_name(id: &str) -> Option<String> {
    let extension = Path::new(id).extension().filter(|_| is_model_path(id))?;
    Some(format!("model.{}", extension.to_string_lossy().to_lowercase()))
}

/// The copy of the model file `id` in the run or the checkpoint whose config is at `config`.
pub(crate) fn model_beside(config: &Path, id: &str) -> Option<PathBuf> {
    let name = model_name(id).filter(|_| config.ends_with(CONFIG))?;
    let folders = ["", LATEST, PREVIOUS, BEST].map(|name| config.with_file_name(name));
    let mut checkpoints = folders.into_iter().filter(|folder| folder.join(MANIFEST).exists());
    checkpoints.find_map(|folder| files::inside(&folder, &folder.join(&name)).ok())
}

/// A text with the other line ending, since git may change a file's to either.
fn with_other_endings(bytes: &[u8]) -> Option<Vec<u8>> {
    if bytes.contains(&0) {
        return None;
    }
    let ending: &[u8] = if bytes.windows(2).any(|of| of == b"\r\n") { b"\n" } else { b"\r\n" };
    let lines = bytes.split(|&byte| byte == b'\n').map(|of| of.strip_suffix(b"\r").unwrap_or(of));
    Some(lines.collect::<Vec<_>>().join(ending))
}

/// Writes the checkpoints of one run.
pub(crate) struct Writer {
    /// The files that training does not change, the config first.
    fixed: Vec<(String, Vec<u8>)>,
}

impl Writer {
    /// Gives the checkpoints from now on this resolved `config`.
    pub(crate) fn set_config(&mut self, config: &str) {
        self.fixed[0] = (CONFIG.into(), config.into());
    }

    /// For a run with the resolved `config`, on the task `id`.
    pub(crate) fn new(config: &str, id: &str, spec: &EnvSpec) -> Result<Self> {
        let spaces = Spaces {
            base_observations: spec.base_observations().clone(),
            observations: spec.observations.clone(),
            actions: spec.actions.clone(),
            masked: spec.masked,
            discount: spec.discount,
            time_limit: spec.time_limit,
            reward_range: spec.reward_range,
            trials: spec.trials.clone(),
            privileged: spec.privileged.clone(),
        };
        let mut fixed =
            vec![(CONFIG.into(), config.into()), (SPACES.into(), state::encode(&spaces)?)];
        if let Some(name) = model_name(id) {
            fixed.push((name, self_contained(Path::new(id))?));
        }
        Ok(Self { fixed })
    }

    /// Fills the new folder `path` with `contents`, and syncs it to disk.
    pub(crate) fn write(&self, path: &Path, contents: &Contents) -> Result<()> {
        let Contents { reached, policy, training, files: reported } = contents;
        let fixed = self
            .fixed
            .iter()
            .chain(reported)
            .map(|(name, bytes)| (name.as_str(), slice::from_ref(bytes)));
        let training = training.as_deref().map(|pieces| (TRAINING, pieces));
        let (format, reached, files) = (FORMAT.into(), *reached, BTreeMap::new());
        let mut manifest = Manifest { format, version: VERSION, reached, files, crc32c: 0 };
        fs::create_dir(path).map_err(|cause| Error::writing(path, cause))?;
        for (name, pieces) in fixed.chain([(POLICY, slice::from_ref(policy))]).chain(training) {
            write_synced(&path.join(name), pieces)?;
            manifest.files.insert(name.into(), Checksum::of(pieces));
        }
        manifest.crc32c = manifest.checksum()?;
        let manifest =
            serde_json::to_vec_pretty(&manifest).map_err(|cause| Error::writing(path, cause))?;
        write_synced(&path.join(MANIFEST), &[manifest])?;
        files::sync_folder(path).map_err(|cause| Error::writing(path, cause))
    }
}

/// What differs between the checkpoints of one run.
pub(crate) struct Contents {
    reached: Reached,
    policy: Vec<u8>,
    /// In pieces. Without it the checkpoint can only be evaluated.
    training: Option<Vec<Vec<u8>>>,
    /// From the agent's report.
    files: Vec<(String, Vec<u8>)>,
}

impl Contents {
    pub(crate) fn new(
        reached: Reached,
        agent: &mut dyn Agent,
        training: Option<Vec<Vec<u8>>>,
    ) -> Result<Self> {
        let policy = Archive::write(|archive| agent.keep_policy(archive))?;
        let files = agent.report()?.files;
        let is_plain = |name: &str| Path::new(name).file_name().is_some_and(|of| of == name);
        let is_ours = |name: &str| {
            [MANIFEST, CONFIG, POLICY, SPACES, TRAINING].contains(&name)
                || name.starts_with("model.")
        };
        if let Some((name, _)) = files.iter().find(|(name, _)| !is_plain(name) || is_ours(name)) {
            return Err(Error::run(format!(
                "the agent's report cannot have a file called `{name}`"
            )));
        }
        Ok(Self { reached, policy, training, files })
    }
}

fn write_synced(path: &Path, pieces: &[Vec<u8>]) -> Result<()> {
    let written = File::create_new(path).and_then(|mut file| {
        pieces.iter().try_for_each(|piece| file.write_all(piece)).and_then(|()| file.sync_all())
    });
    written.map_err(|cause| Error::writing(path, cause))
}

/// A checkpoint whose manifest has been read. Each file is checked when it is read.
pub(crate) struct Checkpoint {
    pub(crate) path: PathBuf,
    manifest: Manifest,
}

impl Checkpoint {
    /// The checkpoint `name` of a run.
    pub(crate) fn of_run(run: &Path, name: &str) -> Result<Self> {
        let path = run.join(name);
        files::inside(run, &path).map_err(|cause| Error::reading(&path, cause))?;
        Self::open(&path)
    }

    pub(crate) fn open(path: &Path) -> Result<Self> {
        let (file, bytes) = (path.join(MANIFEST), files::read_inside(path, MANIFEST)?);
        let damaged =
            |cause: &dyn Display| Error::input(format!("{} is damaged: {cause}", file.display()));
        let Header { format, version } =
            serde_json::from_slice(&bytes).map_err(|cause| damaged(&cause))?;
        if format != FORMAT || version == 0 {
            return Err(damaged(&format_args!("it is not of the format `{FORMAT}`")));
        }
        if version > VERSION {
            // Not `Input`: a checkpoint from a newer halflight is sound, and must not be passed over.
            return Err(Error::Missing(format!(
                "{} is `{FORMAT}` version {version}, and this halflight reads up to version {VERSION}; upgrade halflight",
                file.display()
            )));
        }
        let manifest: Manifest = serde_json::from_slice(&bytes).map_err(|cause| damaged(&cause))?;
        if manifest.checksum()? != manifest.crc32c {
            return Err(damaged(&"its checksum is wrong"));
        }
        Ok(Self { path: path.into(), manifest })
    }

    pub(crate) fn step(&self) -> u64 {
        self.manifest.reached.step
    }

    /// Whether its config asks for no more.
    pub(crate) fn is_finished(&self) -> bool {
        self.manifest.reached.finished
    }

    fn read(&self, name: &str) -> Result<Vec<u8>> {
        let file = self.path.join(name);
        let expected = self.manifest.files.get(name);
        let expected = expected
            .ok_or_else(|| Error::input(format!("{} has no {name}", self.path.display())))?;
        let bytes = files::read_inside(&self.path, name)?;
        let is_whole = |bytes: &Vec<u8>| Checksum::of(slice::from_ref(bytes)) == *expected;
        if !is_whole(&bytes) {
            if let Some(original) = with_other_endings(&bytes).filter(is_whole) {
                return Ok(original);
            }
            let cause = match bytes.len() == expected.bytes {
                true => "its checksum is wrong".into(),
                false => format!("it has {} bytes, not {}", bytes.len(), expected.bytes),
            };
            return Err(Error::input(format!("{} is damaged: {cause}", file.display())));
        }
        Ok(bytes)
    }

    /// Reads every file once, to find damage.
    pub(crate) fn verify(&self) -> Result<()> {
        let models = self.manifest.files.keys().filter(|name| name.starts_with("model."));
        // A run counts the memory that its process holds, so this is held only to name its damage.
        let training = (self.can_resume() && !self.streams_whole(TRAINING)).then_some(TRAINING);
        let files = [CONFIG, POLICY, SPACES].into_iter().chain(models.map(String::as_str));
        files.chain(training).try_for_each(|name| self.read(name).map(drop))
    }

    /// Whether the file `name` has its checksum, which is found a piece at a time.
    fn streams_whole(&self, name: &str) -> bool {
        let checksum = || {
            let path = files::inside(&self.path, &self.path.join(name)).ok()?;
            let mut file = File::open(path.is_file().then_some(path)?).ok()?;
            let mut sum = crc32c::Crc32cWriter::new(io::sink());
            let bytes =
                io::copy(&mut BufReader::with_capacity(1 << 20, &mut file), &mut sum).ok()?;
            Some(Checksum { bytes: bytes as usize, crc32c: sum.crc32c() })
        };
        checksum().is_some_and(|found| Some(&found) == self.manifest.files.get(name))
    }

    /// As [`verify`](Self::verify), but of the large training state it checks only the length.
    pub(crate) fn skim(&self) -> Result<Reached> {
        [CONFIG, POLICY, SPACES].into_iter().try_for_each(|name| self.read(name).map(drop))?;
        let length = fs::metadata(self.path.join(TRAINING)).ok().map(|of| of.len() as usize);
        if length != self.manifest.files.get(TRAINING).map(|of| of.bytes) {
            self.read(TRAINING)?;
        }
        Ok(self.manifest.reached)
    }

    /// The text of the run's config.
    pub(crate) fn config_text(&self) -> Result<String> {
        Ok(String::from_utf8_lossy(&self.read(CONFIG)?).into_owned())
    }

    /// The path of this folder's copy of the task `id`, if that is a model file.
    pub(crate) fn model_copy(&self, id: &str) -> Result<Option<PathBuf>> {
        model_name(id).map(|name| self.read(&name).map(|_| self.path.join(name))).transpose()
    }

    pub(crate) fn spaces(&self) -> Result<Spaces> {
        let valid = |of: Spaces| {
            [&of.base_observations, &of.observations, &of.actions]
                .into_iter()
                .chain(&of.privileged)
                .try_for_each(Space::validate)?;
            Ok(of)
        };
        (state::decode(&self.read(SPACES)?).and_then(valid))
            .map_err(|error| error.at(self.path.join(SPACES).display()))
    }

    /// Whether it holds what resuming needs.
    fn can_resume(&self) -> bool {
        self.manifest.files.contains_key(TRAINING)
    }

    pub(crate) fn saved_run(&self) -> Result<SavedRun> {
        Ok(SavedRun { policy: self.read(POLICY)?, training: self.read(TRAINING)? })
    }

    /// What [`Agent::keep_policy`] listed.
    pub(crate) fn policy(&self) -> Result<Vec<u8>> {
        self.read(POLICY)
    }

    pub(crate) fn restore_policy(&self, agent: &mut dyn Agent) -> Result<()> {
        self.restore(POLICY, |archive| agent.keep_policy(archive))
    }

    pub(crate) fn restore_training(
        &self,
        list: impl FnOnce(&mut Archive) -> Result<()>,
    ) -> Result<()> {
        self.restore(TRAINING, list)
    }

    fn restore(&self, name: &str, list: impl FnOnce(&mut Archive) -> Result<()>) -> Result<()> {
        Archive::read(self.read(name)?, list)
            .map_err(|error| error.at(self.path.join(name).display()))
    }
}

/// The two archives of another run's latest checkpoint, for [`Archive::read`].
pub(crate) struct SavedRun {
    /// What [`Agent::keep_policy`] listed.
    pub(crate) policy: Vec<u8>,
    /// What [`Agent::keep_training`] listed.
    pub(crate) training: Vec<u8>,
}
