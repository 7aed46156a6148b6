//! The native half of the Python package. Settings and results cross as JSON, and observations as
//! flat rows; `python/halflight` gives both their Python shapes.

mod outside;
mod stepping;

use std::{
    cell::RefCell,
    ffi::OsString,
    path::PathBuf,
    sync::atomic::{AtomicBool, Ordering},
};

use halflight::{
    Config, Error, EvalOptions, Event, Outside, Registry, SolveOptions, TrainOptions,
    envs::ActionChoice,
};
use pyo3::{
    exceptions::{PyRuntimeError, PyValueError},
    prelude::*,
};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn raise(error: Error) -> PyErr {
    match error {
        Error::Run(_) => PyRuntimeError::new_err(error.to_string()),
        _ => PyValueError::new_err(error.to_string()),
    }
}

fn to_json(value: &impl serde::Serialize) -> PyResult<String> {
    serde_json::to_string(value).map_err(|cause| PyRuntimeError::new_err(cause.to_string()))
}

fn from_json<T: serde::de::DeserializeOwned>(what: &str, json: &str) -> PyResult<T> {
    serde_json::from_str(json).map_err(|cause| PyValueError::new_err(format!("{what}: {cause}")))
}

/// Dotted keys, and their values as JSON.
type Settings = Vec<(String, String)>;

fn config(source: Option<PathBuf>, env: Option<String>, settings: Settings) -> PyResult<Config> {
    let mut config = source.map_or(Ok(Config::default()), Config::load).map_err(raise)?;
    env.map_or(Ok(()), |id| config.set_task(&id)).map_err(raise)?;
    for (key, json) in settings {
        config.set_value(&key, from_json::<toml::Value>(&key, &json)?).map_err(raise)?;
    }
    Ok(config)
}

/// The exception of a signal handler or a callback, which stops the work and is raised once that
/// has saved.
#[derive(Default)]
struct Interruption(RefCell<Option<PyErr>>);

impl Interruption {
    fn poll(&self, stop: &AtomicBool, also: impl FnOnce(Python) -> PyResult<()>) {
        if let Err(error) = Python::attach(|py| py.check_signals().and_then(|()| also(py))) {
            self.0.borrow_mut().get_or_insert(error);
            stop.store(true, Ordering::Relaxed);
        }
    }

    fn or(&self, outcome: halflight::Result<impl serde::Serialize>) -> PyResult<String> {
        self.0.take().map_or_else(|| to_json(&outcome.map_err(raise)?), Err)
    }
}

#[pymodule]
mod _native {
    #[pymodule_export]
    use super::stepping::{Player, Task};
    use super::*;

    #[pyfunction]
    fn version() -> &'static str {
        env!("CARGO_PKG_VERSION")
    }

    #[pyfunction]
    fn tasks() -> Vec<String> {
        halflight::envs::built_in_tasks().into_iter().map(|task| task.id).collect()
    }

    #[pyfunction]
    fn command_line(py: Python, program: Vec<OsString>, arguments: Vec<OsString>) -> u8 {
        py.detach(|| halflight::command_line(program, arguments))
    }

    #[pyfunction]
    #[pyo3(signature = (source, env, settings, out, resume, hooks))]
    fn train(
        py: Python,
        source: Option<PathBuf>,
        env: Option<String>,
        settings: Settings,
        out: PathBuf,
        resume: bool,
        hooks: (Py<PyAny>, Option<Py<PyAny>>),
    ) -> PyResult<String> {
        let (notify, callback) = hooks;
        let config = config(source, env, settings)?;
        py.detach(|| {
            let interruption = Interruption::default();
            let mut options = TrainOptions::new(out);
            let (stop, interruption) = (options.stop.clone(), &interruption);
            options.resume = resume;
            options.observer = Box::new(move |event| {
                interruption.poll(&stop, |py| match event {
                    Event::Notice(notice) => notify.call1(py, (notice,)).map(drop),
                    Event::Logged { step, scalars } => {
                        if let Some(callback) = &callback
                            && !stop.load(Ordering::Relaxed)
                            && !callback.call1(py, (step, scalars))?.is_truthy(py)?
                        {
                            stop.store(true, Ordering::Relaxed);
                        }
                        Ok(())
                    }
                    _ => Ok(()),
                })
            });
            interruption.or(halflight::train(&Registry::default(), &config, options))
        })
    }

    #[pyfunction]
    #[pyo3(signature = (env, settings, out))]
    fn solve(
        py: Python,
        env: String,
        settings: Settings,
        out: Option<PathBuf>,
    ) -> PyResult<String> {
        let config = config(None, Some(env), settings)?;
        py.detach(|| {
            let interruption = Interruption::default();
            let mut options = SolveOptions::default();
            let (stop, interruption) = (options.stop.clone(), &interruption);
            options.out = out;
            options.observer = Box::new(move |_| interruption.poll(&stop, |_| Ok(())));
            interruption.or(halflight::solve(&Registry::default(), &config, options))
        })
    }

    #[pyfunction]
    #[pyo3(signature = (run, play, env, settings, sample))]
    fn evaluate(
        py: Python,
        run: PathBuf,
        play: (u64, u64, bool, bool),
        env: Option<String>,
        settings: Settings,
        sample: Option<bool>,
    ) -> PyResult<String> {
        let mut options = eval_options(env, settings)?;
        (options.episodes, options.seed, options.best, options.probe) = play;
        options.choice = sample.map(choice);
        py.detach(|| {
            to_json(&halflight::evaluate(&Registry::default(), &run, &options).map_err(raise)?)
        })
    }

    #[pyfunction]
    #[pyo3(signature = (start, reads_rewards, play, env, settings, record))]
    fn evaluate_policy(
        start: &Bound<PyAny>,
        reads_rewards: bool,
        play: (u64, u64),
        env: String,
        settings: Settings,
        record: Option<(PathBuf, String)>,
    ) -> PyResult<String> {
        let mut options = eval_options(Some(env), settings)?;
        (options.episodes, options.seed) = play;
        let record = record.as_ref().map(|(out, name)| Outside { out, name });
        outside::evaluate(start, reads_rewards, &options, record)
    }
}

fn eval_options(env: Option<String>, settings: Settings) -> PyResult<EvalOptions> {
    let mut options = EvalOptions::default();
    options.env = env;
    for (key, json) in settings {
        options.set.push(format!("{key}={}", from_json::<toml::Value>(&key, &json)?));
    }
    Ok(options)
}

fn choice(sample: bool) -> ActionChoice {
    if sample { ActionChoice::Sample } else { ActionChoice::Greedy }
}
