//! What earlier sweeps left in the folder: runs that are finished, longer than asked for, or damaged.

use std::{
    fs::{self, File, TryLockError},
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use halflight_envs::{Error, Result, text};
use toml::Table;

use super::{State, Sweep, write};
use crate::{checkpoint::reserve_run, train::History};

/// Where damaged runs and checkpoints are kept. Reports pass over hidden folders.
const DAMAGED: &str = ".damaged";
/// How long the runs of a sweep that was just killed may take to save.
const SAVING_TIME: Duration = Duration::from_secs(10);

impl Sweep {
    /// Of the jobs from `first` on, marks those that are finished, and makes the others ready to start.
    pub(super) fn take_stock(&mut self, first: usize) -> Result<()> {
        let (deadline, mut longer) = (Instant::now() + SAVING_TIME, 0);
        for index in first..self.jobs.len() {
            let run = self.run_folder(index);
            while is_training(&run) && Instant::now() < deadline {
                thread::sleep(Duration::from_millis(20));
            }
            let asked = self.jobs[index].steps;
            if !is_training(&run) {
                self.review(index)?;
            }
            let job = &self.jobs[index];
            longer += usize::from(job.steps != asked);
            if job.state == State::Waiting {
                write(&self.file(index, "toml"), &job.config)?;
                // A report then lists the run, even if it never starts.
                reserve_run(&run)?;
            }
        }
        self.notices.extend((longer > 0).then(|| {
            format!("{longer} of the runs are already longer than asked for, and stay so")
        }));
        Ok(())
    }

    fn review(&mut self, index: usize) -> Result<()> {
        let (run, marker) = (self.run_folder(index), self.file(index, "done"));
        // It is new, or the user has removed it to have it trained again.
        if is_empty(&run) {
            return remove(&marker);
        }
        let done = fs::read_to_string(&marker).ok().and_then(|text| text.parse::<Table>().ok());
        let mut history = History::default();
        let (read, saved) = (history.read(&run), History::verified_step(&run, "latest"));
        let finished_with = (history.ended_with.as_ref().or(done.as_ref()))
            .and_then(|then| steps(then).or(steps(&history.config)));
        let reached = saved.as_ref().ok().map(|&step| step as i64);
        // A run that was cut short needs a last step, at which it is evaluated and ends.
        let is_cut_short = read.is_ok() && history.ended_with.is_none();
        let shortest = finished_with.max(reached.filter(|_| is_cut_short).map(|step| step + 1));

        let job = &mut self.jobs[index];
        let mut config: Table = job.config.parse().unwrap_or_default();
        let is_unchanged = done.as_ref() == Some(&config);
        if let Some(longer) = shortest.filter(|&least| job.steps.is_some_and(|now| now < least)) {
            config.insert("steps".into(), longer.into());
            (job.config, job.steps) = (config.to_string(), Some(longer));
        }
        let has_steps = job.steps.map_or(is_unchanged, |now| Some(now) == finished_with);
        let has_ended =
            history.finished || reached.zip(job.steps).is_some_and(|(at, end)| at >= end);
        match read.and(saved).and_then(|_| verify_best(&run)) {
            Ok(()) if history.finished && has_steps => {
                if done.map(without_steps) == Some(without_steps(config)) {
                    job.state = State::Finished;
                }
                Ok(())
            }
            // A newer halflight wrote it, as the run will say.
            Err(Error::Missing(_)) => Ok(()),
            Err(damage) if done.is_some() || has_ended => {
                self.set_aside(index, &damage, &history).and_then(|()| remove(&marker))
            }
            // Resuming deals with a run that was cut short.
            _ => Ok(()),
        }
    }

    /// Moves what is damaged out of the way, so that resuming trains it again.
    fn set_aside(&mut self, index: usize, damage: &Error, history: &History) -> Result<()> {
        let (run, name) = (self.run_folder(index), &self.jobs[index].name);
        // Resuming keeps the log up to its checkpoint, and writes no earlier best policy again.
        let logged = history.lines.last().and_then(|line| line.get("step")).copied().unwrap_or(0.0);
        let restart = (History::verified_step(&run, "previous").ok())
            .filter(|&step| (step as f64) < logged && verify_best(&run).is_ok());
        let (moved, start) = match restart {
            Some(step) => (run.join("latest"), format!("step {step}")),
            None => (run, "the start".into()),
        };
        let mut notice = format!("{name} is trained again from {start}, because {damage}");
        if moved.exists() {
            let kept = free_name(&self.folder.join(DAMAGED), name);
            fs::create_dir_all(self.folder.join(DAMAGED))
                .and_then(|()| fs::rename(&moved, &kept))
                .map_err(|cause| Error::writing(&kept, cause))?;
            notice += &format!("; the old files are in {}", kept.display());
        }
        self.notices.push(notice);
        self.jobs[index].damage = Some(damage.to_string());
        Ok(())
    }
}

/// The steps that a config names.
pub(super) fn steps(config: &Table) -> Option<i64> {
    let steps = config.get("steps")?;
    steps.as_integer().or_else(|| text::whole(steps.as_float()?))
}

fn without_steps(mut config: Table) -> Table {
    config.remove("steps");
    config
}

fn verify_best(run: &Path) -> Result<()> {
    if run.join("best").exists() { History::verified_step(run, "best").map(drop) } else { Ok(()) }
}

fn is_training(run: &Path) -> bool {
    let lock = run.join(".lock");
    lock.is_file()
        && File::open(lock)
            .is_ok_and(|lock| matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

/// Whether `folder` is missing, or holds only hidden files.
fn is_empty(folder: &Path) -> bool {
    let mut entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.all(|entry| entry.file_name().as_encoded_bytes().starts_with(b"."))
}

fn free_name(folder: &Path, name: &str) -> PathBuf {
    let numbered = |number: usize| folder.join(format!("{name}-{number}"));
    numbered(1 + (1..).take_while(|&number| numbered(number).exists()).count())
}

fn remove(path: &Path) -> Result<()> {
    if path.exists() {
        fs::remove_file(path).map_err(|cause| Error::writing(path, cause))
    } else {
        Ok(())
    }
}
