//! Runs as a Slurm job array, on a file system that the nodes share.

use std::{env, ffi::OsStr, fs, process::Command};

use halflight_envs::{Error, Result};

use super::{Control, JOBS, State, Sweep, write};

const SCRIPT: &str = "slurm.sh";
/// Holds the id of the last array that was submitted.
const ID: &str = "slurm.id";

/// `word` as one literal word of a shell script.
fn quote(word: impl AsRef<OsStr>) -> Result<String> {
    let word = word.as_ref();
    let text = word.to_str().ok_or_else(|| Error::input(format!("{word:?} is not valid UTF-8")))?;
    Ok(format!("'{}'", text.replace('\'', r"'\''")))
}

fn quote_all(words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Result<String> {
    Ok(words.into_iter().map(quote).collect::<Result<Vec<_>>>()?.join(" "))
}

impl Sweep {
    /// Submits the waiting jobs with the user's `flags` for `sbatch`, and returns the array's id.
    pub(crate) fn submit_to_slurm(
        &mut self,
        flags: &[String],
        control: &Control,
    ) -> Result<Option<String>> {
        let (waiting, jobs) = (self.waiting(), self.folder.join(JOBS));
        let Some(last) = waiting.len().checked_sub(1) else { return Ok(None) };
        let here = env::current_dir()
            .map_err(|cause| Error::run(format!("no current folder: {cause}")))?;
        let threads = waiting.iter().map(|&index| self.jobs[index].threads).fold(1, usize::max);
        let limit = control.limit.map_or(String::new(), |limit| format!("%{limit}"));
        let script = format!(
            "#!/bin/bash\n#SBATCH --job-name=halflight --array=0-{last}{limit} --cpus-per-task={threads}\n\
             #SBATCH --requeue --signal=B:USR1@60 --open-mode=append --output=slurm-%A_%a.out\n\
             here={}\nsweep={}\nprogram=({})\nnames=({})\n{}",
            quote(here)?,
            quote(&self.folder)?,
            quote_all(&self.program)?,
            quote_all(waiting.iter().map(|&index| &self.jobs[index].name))?,
            include_str!("slurm_task.sh"),
        );
        write(&jobs.join(SCRIPT), script)?;
        let mut sbatch = Command::new("sbatch");
        let output = sbatch.arg("--parsable").args(flags).arg(SCRIPT).current_dir(&jobs).output();
        let output = output.map_err(|cause| {
            let script = jobs.join(SCRIPT);
            Error::Missing(format!(
                "cannot run `sbatch`: {cause}; the script is {}",
                script.display()
            ))
        })?;
        if !output.status.success() {
            let cause = String::from_utf8_lossy(&output.stderr);
            return Err(Error::run(format!("`sbatch` refused the array: {}", cause.trim())));
        }
        let id: String = String::from_utf8_lossy(&output.stdout)
            .chars()
            .take_while(char::is_ascii_digit)
            .collect();
        write(&jobs.join(ID), &id)?;
        waiting.into_iter().for_each(|index| self.jobs[index].state = State::Submitted);
        Ok(Some(id))
    }

    /// A queued array reads the jobs' configs, and holds no lock until it starts.
    pub(super) fn refuse_if_queued(&self) -> Result<()> {
        let id = fs::read_to_string(self.folder.join(JOBS).join(ID));
        let Some(id) = id.ok().and_then(|id| id.parse::<u64>().ok()) else { return Ok(()) };
        let queue = Command::new("squeue").args(["--noheader", &format!("--jobs={id}")]).output();
        match queue
            .is_ok_and(|queue| queue.status.success() && !queue.stdout.trim_ascii().is_empty())
        {
            true => Err(Error::input(format!(
                "Slurm job {id} is still working on {}; wait for it, or `scancel {id}`",
                self.folder.display()
            ))),
            false => Ok(()),
        }
    }
}
