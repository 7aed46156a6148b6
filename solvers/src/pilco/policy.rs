//! Acting: the filter and the controller (Section 4.1).

use halflight_envs::{
    ActionChoice, EnvSpec, Error, Memory, Observations, Policy, Result, rng::Rng, state,
};
use rand::RngExt;

use super::{
    PilcoConfig,
    config::Problem,
    controller::{Controller, first_parameters},
    dynamics::Dynamics,
    gaussian::Belief,
};
use crate::tape::{Mat, Var};

/// A controller and the model that its filter uses. Until it has a model it acts at random.
///
/// Its memory is the mean of the filter's belief, then the covariance.
#[derive(Clone, Debug)]
pub struct PilcoPolicy {
    pub(super) problem: Problem,
    pub(super) filter: bool,
    pub(super) controller: Vec<f64>,
    pub(super) dynamics: Option<Dynamics>,
}

pub(super) fn widen(values: &[f32]) -> Vec<f64> {
    values.iter().copied().map(f64::from).collect()
}

impl PilcoPolicy {
    pub(super) fn new(config: &PilcoConfig, spec: &EnvSpec, rng: &mut Rng) -> Result<Self> {
        let problem = Problem::new(config, spec)?;
        let controller = first_parameters(&problem, config.basis_functions, rng);
        Ok(Self { problem, filter: config.filter, controller, dynamics: None })
    }

    /// The standard deviation of each sensor, as learnt.
    pub fn sensor_noise(&self) -> Option<Vec<f64>> {
        Some(self.dynamics.as_ref()?.parameters.log_sensor.iter().map(|log| log.exp()).collect())
    }

    /// The controller's parameters, to save or to restore.
    pub fn controller_mut(&mut self) -> &mut [f64] {
        &mut self.controller
    }

    /// The model as bytes.
    pub fn save_model(&self) -> Result<Vec<u8>> {
        state::encode(&self.dynamics)
    }

    /// Takes the model that [`save_model`](Self::save_model) described.
    pub fn restore_model(&mut self, saved: &[u8]) -> Result<()> {
        let dynamics: Option<Dynamics> = state::decode(saved)?;
        if dynamics.as_ref().is_some_and(|of| !of.fits(&self.problem)) {
            return Err(Error::input("the saved model is damaged, or belongs to another task"));
        }
        self.dynamics = dynamics;
        Ok(())
    }
}

impl Policy for PilcoPolicy {
    fn memory_width(&self) -> usize {
        self.problem.states * (self.problem.states + 1)
    }

    fn act(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        _: ActionChoice,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        let Problem { states, actions: ranges, angles, start, .. } = &self.problem;
        let Some(dynamics) = &self.dynamics else {
            for (action, (middle, half)) in actions.iter_mut().zip(ranges.iter().cycle()) {
                *action = (middle + half * rng.random_range(-1.0..1.0)) as f32;
            }
            return Ok(());
        };
        let model = dynamics.model(&dynamics.constants(), angles);
        let controller = Controller::new(&self.problem, &Var::column(&self.controller));
        for (slot, action) in actions.chunks_mut(ranges.len()).enumerate() {
            let (mut reading, kept) =
                (Var::column(&widen(seen.observation(slot))), memory.row_mut(slot));
            if self.filter {
                let prior = match seen.first[slot] {
                    true => Belief::of_start(start),
                    false => {
                        let covariance = Mat::from_vec(*states, *states, widen(&kept[*states..]));
                        let before =
                            Belief::known(Var::column(&widen(&kept[..*states])), covariance.into());
                        model.predict(
                            &before
                                .with_known_action(Var::column(&widen(seen.previous_action(slot)))),
                        )
                    }
                };
                let (Belief { mean, total, .. }, _) = prior.observed(&reading, &model.sensor);
                kept.iter_mut()
                    .zip(mean.value().iter().chain(total.value()))
                    .for_each(|(to, &value)| *to = value as f32);
                reading = mean;
            }
            let chosen = controller.moments(&Belief::at(reading)).output.mean;
            for ((action, chosen), (middle, half)) in
                action.iter_mut().zip(chosen.value()).zip(ranges)
            {
                *action = chosen.clamp(middle - half, middle + half) as f32;
            }
        }
        Ok(())
    }
}
