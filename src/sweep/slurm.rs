//! Runs as Slurm job arrays, on a file system that the nodes share.

use std::{
    env,
    ffi::OsStr,
    fmt, fs,
    process::{Command, Output},
};

use halflight_envs::{Error, Result};

use super::{Control, JOBS, State, Sweep, write};

/// Holds the arrays that were last submitted, one on a line.
const IDS: &str = "slurm.id";
/// Slurm's default `MaxArraySize`.
const DEFAULT_ARRAY_SIZE: usize = 1001;
/// What `sbatch` says of an array that is too long.
const TOO_LONG: &str = "Invalid job array specification";
/// Each of these asks for memory, and Slurm takes only one.
const MEMORY_OPTIONS: [(&str, &str); 3] = [
    ("--mem", "SBATCH_MEM_PER_NODE"),
    ("--mem-per-cpu", "SBATCH_MEM_PER_CPU"),
    ("--mem-per-gpu", "SBATCH_MEM_PER_GPU"),
];

/// A job array in a queue.
pub(crate) struct Array {
    pub(crate) id: String,
    /// Only where there are several.
    cluster: Option<String>,
}

impl Array {
    /// Reads `ID` or `ID;CLUSTER`, as `sbatch --parsable` prints them.
    fn parse(line: &str) -> Option<Self> {
        let mut parts = line.trim().splitn(2, ';').map(String::from);
        let id = parts.next().filter(|id| id.parse::<u64>().is_ok())?;
        Some(Self { id, cluster: parts.next().filter(|name| !name.is_empty()) })
    }

    fn cluster_flag(&self) -> Option<String> {
        self.cluster.as_ref().map(|name| format!("--clusters={name}"))
    }
}

impl fmt::Display for Array {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}", self.id)?;
        self.cluster.iter().try_for_each(|name| write!(out, ";{name}"))
    }
}

/// `word` as one literal word of a shell script.
fn quote(word: impl AsRef<OsStr>) -> Result<String> {
    let word = word.as_ref();
    let text = word.to_str().ok_or_else(|| Error::input(format!("{word:?} is not valid UTF-8")))?;
    Ok(format!("'{}'", text.replace('\'', r"'\''")))
}

fn quote_all(words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Result<String> {
    Ok(words.into_iter().map(quote).collect::<Result<Vec<_>>>()?.join(" "))
}

fn complaint(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).trim().into()
}

/// The cluster's `MaxArraySize`, if it tells.
fn max_array_size() -> Option<usize> {
    let config = Command::new("scontrol").args(["show", "config"]).output().ok()?.stdout;
    let config = String::from_utf8_lossy(&config);
    let line = config.lines().find_map(|line| line.strip_prefix("MaxArraySize"))?;
    line.trim_start_matches([' ', '=']).trim().parse().ok().filter(|&size| size > 0)
}

fn asks_for_memory(flags: &[String]) -> bool {
    MEMORY_OPTIONS.iter().any(|&(option, variable)| {
        env::var_os(variable).is_some()
            || flags.iter().any(|flag| flag.split('=').next() == Some(option))
    })
}

impl Sweep {
    /// Submits the waiting jobs with the user's `flags` for `sbatch`, in as few arrays as Slurm takes.
    pub(crate) fn submit_to_slurm(
        &mut self,
        flags: &[String],
        control: &Control,
    ) -> Result<Vec<Array>> {
        let (waiting, mut arrays) = (self.waiting(), Vec::<Array>::new());
        let mut size = match waiting.len() {
            few @ ..=DEFAULT_ARRAY_SIZE => few,
            _ => max_array_size().unwrap_or(DEFAULT_ARRAY_SIZE),
        };
        let mut with_memory = !asks_for_memory(flags);
        if with_memory && waiting.iter().any(|&index| self.jobs[index].megabytes.is_none()) {
            with_memory = false;
            self.notices.push(
                "no memory is requested, because this machine cannot tell what the runs need; \
                 you may add `--sbatch=--mem=SIZE`"
                    .into(),
            );
        }
        let (mut left, mut number) = (&waiting[..], 1);
        while !left.is_empty() {
            let (batch, rest) = left.split_at(size.min(left.len()));
            let mut flags = flags.to_vec();
            // Slurm's limit on running tasks holds within one array, so the arrays take turns.
            if let Some(last) = arrays.last().filter(|_| control.limit.is_some()) {
                flags.push(format!("--dependency=afterany:{}", last.id));
                flags.extend(last.cluster_flag());
            }
            let output = self.sbatch(number, &flags, &self.script(batch, control, with_memory)?)?;
            match complaint(&output) {
                _ if output.status.success() => {
                    self.record(&output, &mut arrays)?;
                    batch.iter().for_each(|&index| self.jobs[index].state = State::Submitted);
                    (left, number) = (rest, number + 1);
                }
                // Another cluster, or `max_array_tasks`, may have a lower limit.
                cause if cause.contains(TOO_LONG) && batch.len() > 1 => size = batch.len() / 2,
                // Some clusters do not hand out memory, and refuse any request for it.
                cause if with_memory && cause.to_lowercase().contains("mem") => {
                    with_memory = false;
                    self.notices.push(format!(
                        "no memory is requested, because `sbatch` refused the request: {cause}"
                    ));
                }
                cause if number == 1 => {
                    return Err(Error::run(format!("`sbatch` refused the array: {cause}")));
                }
                cause => {
                    return Err(Error::run(format!(
                        "`sbatch` took {} runs and refused the other {}: {cause}; repeat the \
                         command when those have ended",
                        waiting.len() - left.len(),
                        left.len()
                    )));
                }
            }
        }
        Ok(arrays)
    }

    fn script(&self, batch: &[usize], control: &Control, with_memory: bool) -> Result<String> {
        let here = env::current_dir()
            .map_err(|cause| Error::run(format!("no current folder: {cause}")))?;
        let jobs = || batch.iter().map(|&index| &self.jobs[index]);
        let (last, threads) = (batch.len() - 1, jobs().map(|job| job.threads).fold(1, usize::max));
        let limit = control.limit.map_or(String::new(), |limit| format!("%{limit}"));
        let memory = jobs().filter_map(|job| job.megabytes).max().filter(|_| with_memory);
        let memory = memory.map_or(String::new(), |megabytes| format!(" --mem={megabytes}M"));
        Ok(format!(
            "#!/bin/bash\n\
             #SBATCH --job-name=halflight --array=0-{last}{limit} --cpus-per-task={threads}{memory}\n\
             #SBATCH --requeue --signal=B:USR1@60 --open-mode=append --output=slurm-%A_%a.out\n\
             here={}\nsweep={}\nprogram=({})\nnames=({})\n{}",
            quote(here)?,
            quote(&self.folder)?,
            quote_all(&self.program)?,
            quote_all(jobs().map(|job| &job.name))?,
            include_str!("slurm_task.sh"),
        ))
    }

    /// Writes the `script` of the array of this `number`, and hands it to `sbatch`.
    fn sbatch(&self, number: usize, flags: &[String], script: &str) -> Result<Output> {
        let name = if number == 1 { "slurm.sh".into() } else { format!("slurm-{number}.sh") };
        let jobs = self.folder.join(JOBS);
        let path = jobs.join(&name);
        write(&path, script)?;
        let mut sbatch = Command::new("sbatch");
        sbatch.arg("--parsable").args(flags).arg(name).current_dir(jobs).output().map_err(|cause| {
            Error::Missing(format!(
                "cannot run `sbatch`: {cause}; the script is {}",
                path.display()
            ))
        })
    }

    /// Adds the array that `sbatch` named in its `reply` to `arrays`, and stores them all.
    fn record(&mut self, reply: &Output, arrays: &mut Vec<Array>) -> Result<()> {
        // A site's wrapper may print lines of its own.
        match String::from_utf8_lossy(&reply.stdout).lines().rev().find_map(Array::parse) {
            Some(array) => arrays.push(array),
            None => self.notices.push(
                "`sbatch` named no job, so a second sweep cannot tell if this one is queued".into(),
            ),
        }
        let lines: Vec<_> = arrays.iter().map(Array::to_string).collect();
        write(&self.folder.join(JOBS).join(IDS), lines.join("\n"))
    }

    /// A queued array reads the jobs' configs, and holds no lock until it starts.
    pub(super) fn refuse_if_queued(&mut self) -> Result<()> {
        let ids = fs::read_to_string(self.folder.join(JOBS).join(IDS)).unwrap_or_default();
        let mut queued = ids.lines().filter_map(Array::parse).collect::<Vec<_>>();
        queued.retain(|array| self.is_queued(array));
        if queued.is_empty() {
            return Ok(());
        }
        let cancel = |same: &[Array]| {
            let words =
                same[0].cluster_flag().into_iter().chain(same.iter().map(|of| of.id.clone()));
            format!("`scancel {}`", words.collect::<Vec<_>>().join(" "))
        };
        let commands: Vec<_> = queued.chunk_by(|a, b| a.cluster == b.cluster).map(cancel).collect();
        Err(Error::input(format!(
            "Slurm is still working on {}; wait for it, or {}",
            self.folder.display(),
            commands.join(" and ")
        )))
    }

    fn is_queued(&mut self, array: &Array) -> bool {
        let mut squeue = Command::new("squeue");
        squeue.args(["--noheader", &format!("--jobs={}", array.id)]).args(array.cluster_flag());
        // The folder may have been copied to a machine without Slurm.
        let Ok(queue) = squeue.output() else { return false };
        if !queue.status.success() && !complaint(&queue).contains("Invalid job id") {
            let (id, cause) = (&array.id, complaint(&queue));
            self.notices.push(format!(
                "Slurm job {id} is taken to have ended, as `squeue` failed: {cause}"
            ));
        }
        let is_task = |line: &str| !line.trim().is_empty() && !line.starts_with("CLUSTER:");
        queue.status.success() && String::from_utf8_lossy(&queue.stdout).lines().any(is_task)
    }
}
