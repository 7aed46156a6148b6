//! A Python policy, as one that the evaluator can play.

use halflight::{
    Error, EvalOptions, Outside, Result,
    envs::{ActionChoice, Memory, Observations, Policy, rng::Rng},
};
use pyo3::prelude::*;

use super::{
    Interruption,
    stepping::{describe, floats, seen},
    to_json,
};

struct PythonPolicy<'a, 'py> {
    /// Takes what is seen and the last reward, or `None` at a first step, and returns an action's row.
    act: Bound<'py, PyAny>,
    reads_rewards: bool,
    raised: &'a Interruption,
}

impl Interruption {
    /// Keeps an exception, to be raised once the evaluation has ended.
    fn keep<T>(&self, call: impl FnOnce() -> PyResult<T>) -> Result<T> {
        call().map_err(|error| {
            self.0.replace(Some(error));
            Error::run("the policy raised an exception")
        })
    }
}

impl Policy for PythonPolicy<'_, '_> {
    fn memory_width(&self) -> usize {
        0
    }

    fn reads_rewards(&self) -> bool {
        self.reads_rewards
    }

    fn act(
        &self,
        of: &Observations,
        _: &mut Memory,
        _: ActionChoice,
        _: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        let reward = (!of.first[0]).then_some(of.previous_rewards[0]);
        let row = self.raised.keep(|| self.act.call1((seen(of), reward))?.extract::<Vec<u8>>())?;
        if row.len() != size_of_val(actions) {
            return Err(Error::input("the action does not fit the task's space"));
        }
        actions.copy_from_slice(&floats(&row));
        Ok(())
    }
}

/// `start` is given the task's config and its spaces, and returns the function that acts.
pub(super) fn evaluate(
    start: &Bound<PyAny>,
    reads_rewards: bool,
    options: &EvalOptions,
    record: Option<Outside>,
) -> PyResult<String> {
    let raised = &Interruption::default();
    raised.or(halflight::evaluate_outside(options, record, |task, spec| {
        let act = raised.keep(|| start.call1((to_json(task)?, describe(spec)?)))?;
        Ok(PythonPolicy { act, reads_rewards, raised })
    }))
}
