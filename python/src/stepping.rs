//! A task and a policy, one step at a time.

use std::{path::PathBuf, sync::Mutex};

use halflight::{
    Registry, Trained,
    envs::{
        ActionChoice, EnvBatch, EnvConfig, EnvSpec, Memory, Observations, Picture,
        rng::{self, Rng},
    },
};
use pyo3::{exceptions::PyValueError, prelude::*};
use serde_json::json;

use super::{choice, from_json, raise, to_json};

pub(super) fn describe(spec: &EnvSpec) -> PyResult<String> {
    let tasks = spec.trials.as_ref().map(|trials| trials.training_tasks);
    to_json(&json!({
        "observations": spec.observations,
        "actions": spec.actions,
        "masked": spec.masked,
        "training_tasks": tasks,
    }))
}

fn bytes(row: &[f32]) -> Vec<u8> {
    row.iter().flat_map(|value| value.to_ne_bytes()).collect()
}

pub(super) fn floats(bytes: &[u8]) -> Vec<f32> {
    bytes.as_chunks().0.iter().map(|&value| f32::from_ne_bytes(value)).collect()
}

/// An observation, its mask, and the last observation of the episode before it in a trial.
pub(super) type Seen = (Vec<u8>, Vec<bool>, Option<Vec<u8>>);

pub(super) fn seen(of: &Observations) -> Seen {
    let follows = of.clock(0).step == 0 && of.clock(0).episode > 0;
    (bytes(of.observation(0)), of.masks.clone(), follows.then(|| bytes(of.arrival(0))))
}

#[pyclass]
pub(super) struct Task {
    /// A Python object must be `Sync`. Every method has it to itself, so this is never locked.
    batch: Mutex<EnvBatch>,
    draws: bool,
    picture: Option<Picture>,
}

impl Task {
    fn batch(&mut self) -> &mut EnvBatch {
        self.batch.get_mut().unwrap_or_else(|poisoned| poisoned.into_inner())
    }
}

#[pymethods]
impl Task {
    #[new]
    fn new(config: &str, draws: bool) -> PyResult<Self> {
        let batch = from_json::<EnvConfig>("env", config)?.build(1, 0).map_err(raise)?;
        Ok(Self { batch: batch.into(), draws, picture: None })
    }

    fn describe(&mut self) -> PyResult<String> {
        describe(self.batch().spec())
    }

    #[pyo3(signature = (seed, task))]
    fn reset(&mut self, seed: u64, task: Option<usize>) -> PyResult<Seen> {
        let batch = self.batch();
        let outcome = match task {
            Some(task) => batch.spec().require_trials("`task`").map(|of| of.training()).and_then(
                |mut lineup| {
                    lineup.tasks = vec![task];
                    batch.line_up(lineup, seed)
                },
            ),
            None => batch.restart(seed),
        };
        outcome.map_err(raise)?;
        if self.draws {
            self.batch().take_pictures();
            self.picture = self.batch().env(0).and_then(|task| task.render());
        }
        Ok(seen(self.batch().observations()))
    }

    fn step(&mut self, action: &[u8]) -> PyResult<(Seen, f64, bool, bool)> {
        let step = self.batch().step(&floats(action)).map_err(raise)?;
        let (after, outcome) = (seen(&step.after), step.steps[0]);
        if self.draws {
            self.picture = self.batch().take_pictures().pop();
        }
        Ok((after, outcome.reward, outcome.terminated, outcome.truncated))
    }

    fn has_picture(&mut self) -> bool {
        self.batch().env(0).and_then(|task| task.render()).is_some()
    }

    fn picture(&self) -> Option<(usize, usize, Vec<u8>)> {
        self.picture.clone().map(|picture| (picture.height, picture.width, picture.rgb))
    }
}

#[pyclass(unsendable)]
pub(super) struct Player {
    trained: Trained,
    choice: ActionChoice,
    seen: Observations,
    memory: Memory,
    /// `None` before an episode's first step.
    action: Option<Vec<f32>>,
    rng: Rng,
}

#[pymethods]
impl Player {
    #[new]
    #[pyo3(signature = (run, best, sample, seed))]
    fn new(run: PathBuf, best: bool, sample: Option<bool>, seed: u64) -> PyResult<Self> {
        let trained = Trained::load(&Registry::default(), &run, best).map_err(raise)?;
        Ok(Self {
            choice: sample.map_or(trained.choice(), choice),
            seen: Observations::new(trained.spec(), 1),
            memory: Memory::new(1, trained.policy().memory_width()),
            action: None,
            rng: rng::stream(seed, "actions"),
            trained,
        })
    }

    fn describe(&self) -> PyResult<String> {
        describe(self.trained.spec())
    }

    fn reset(&mut self) {
        self.action = None;
    }

    fn memory(&self) -> Vec<u8> {
        bytes(self.memory.values())
    }

    #[pyo3(signature = (observation, reward, mask, arrival))]
    fn act(
        &mut self,
        observation: &[u8],
        reward: Option<f32>,
        mask: Option<Vec<bool>>,
        arrival: Option<&[u8]>,
    ) -> PyResult<Vec<u8>> {
        let (policy, spec) = (self.trained.policy(), self.trained.spec());
        let mask = mask.filter(|_| spec.masked).unwrap_or(vec![true; spec.mask_width()]);
        let (observation, arrival) = (floats(observation), arrival.map(floats));
        let (counts, mut rest) = (spec.actions.option_counts(), &mask[..]);
        let mut parts = counts.iter().map_while(|&count| rest.split_off(..count));
        let faults = [
            (mask.len() != spec.mask_width(), "the action mask needs one entry for each action"),
            (parts.any(|part| !part.contains(&true)), "the action mask allows no action"),
            (reward.is_some_and(|reward| !reward.is_finite()), "the reward is not finite"),
            (
                reward.is_none() && self.action.is_some() && policy.reads_rewards(),
                "this policy reads rewards: pass the last one, or call `reset` for a new episode",
            ),
            (
                arrival
                    .iter()
                    .chain([&observation])
                    .any(|row| row.len() != spec.observations.width()),
                "the observation does not fit the policy's space",
            ),
        ];
        if let Some((_, cause)) = faults.into_iter().find(|fault| fault.0) {
            return Err(PyValueError::new_err(cause));
        }
        match &self.action {
            Some(action) => self.seen.follow(
                0,
                (action, reward.unwrap_or(0.0)),
                &observation,
                arrival.as_deref(),
            ),
            None => self.seen.begin(0, &observation),
        }
        self.seen.masks = mask;
        self.memory.forget(&self.seen.first);
        let action = self.action.insert(vec![0.0; spec.actions.width()]);
        policy
            .act(&self.seen, &mut self.memory, self.choice, &mut self.rng, action)
            .map_err(raise)?;
        Ok(bytes(action))
    }
}
