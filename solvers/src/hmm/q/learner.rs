//! The online learner (Algorithm 1).

use halflight_envs::{
    EnvSpec, Error, Observations, Result, Transitions,
    rng::{self, Rng},
};
use serde::{Deserialize, Serialize};

use super::{
    BeliefPolicy, Ending, Experience, HmmQConfig, Start, Variant,
    parameters::{Layout, Limits, Parameters},
    tracker::Tracker,
    warm_up,
};
use crate::{
    dense::{Matrix, dot, normalise},
    hmm::{Family, Hmm},
    on_threads,
    tabular::spaces::{self, MAX_ENTRIES, Symbols, best_action, draw_action, is_allowed, masked},
};

/// Learns a model and a Q table from steps taken by its behaviour policy.
///
/// Several copies of a task may feed it, each as its own stream.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HmmQ {
    config: HmmQConfig,
    symbols: Symbols,
    discount: f64,
    reward_unit: Option<f64>,
    seed: u64,
    parameters: Parameters,
    /// Q, `[states][actions]`.
    values: Matrix,
    /// The running means of both, if they are kept and the model has started.
    averages: Option<(Parameters, Matrix)>,
    /// Running means of the pair weights, `[actions][from][to]`. Only the paper's mode has them.
    pairs: Vec<Matrix>,
    /// Each stream's episode; `None` between episodes.
    streams: Vec<Option<Episode>>,
    /// The steps that wait for the EM start, each with its stream.
    waiting: Option<Vec<(usize, Experience)>>,
    steps: u64,
    log_likelihood: f64,
    /// 0 for one on each core.
    #[serde(skip)]
    threads: usize,
}

/// An episode in progress, and its last step, which waits for the next state to be seen.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Episode {
    tracker: Tracker,
    last: Departure,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Departure {
    posterior: Vec<f64>,
    action: usize,
    reward: f64,
}

/// A twentieth of the greatest reward, as in the paper's example, unless that is useless.
fn unit_for(greatest_reward: f64) -> Option<f64> {
    Some(greatest_reward / 20.0).filter(|unit| (1e-30..1e30).contains(unit))
}

fn limits(config: &HmmQConfig, unit: Option<f64>) -> Limits {
    let &HmmQConfig { logit_limit: logit, reward_limit: reward, std_range: sigma, .. } = config;
    Limits { logit, unit: unit.unwrap_or(1.0), reward, sigma }
}

impl HmmQ {
    /// A learner for `streams` copies of a task with finitely many observations and Discrete actions.
    pub fn new(config: &HmmQConfig, spec: &EnvSpec, streams: usize, seed: u64) -> Result<Self> {
        let (symbols, actions) = (Symbols::new(&spec.observations)?, spaces::action_count(spec)?);
        let (states, observations) = (config.states, symbols.count());
        config.validate(observations, actions)?;
        Family::Categorical { symbols: observations }.validate()?;
        Family::Reward { actions }.validate()?;
        let matrices = if config.variant == Variant::Paper { 1 } else { actions };
        let layout = Layout { states, observations, actions, matrices };
        let derivatives = streams.saturating_mul(states * layout.len());
        if derivatives.max(actions * states * states) > MAX_ENTRIES {
            let cause = format!("HMM-Q would need tables of more than {MAX_ENTRIES} numbers");
            return Err(Error::input(format!(
                "{cause}; lower `states` or use fewer copies of the task"
            )));
        }
        let declared =
            spec.reward_range.and_then(|(low, high)| unit_for(low.abs().max(high.abs())));
        let reward_unit = config.reward_unit.or(declared);
        let rng = &mut rng::stream(seed, "hmm-q start");
        let even = vec![vec![1.0 / (states * states) as f64; states]; states];
        Ok(Self {
            config: config.clone(),
            symbols,
            discount: spaces::discount(config.discount, spec)?,
            reward_unit,
            seed,
            parameters: Parameters::random(layout, limits(config, reward_unit), rng),
            values: vec![vec![0.0; actions]; states],
            averages: None,
            pairs: if config.variant == Variant::Paper { vec![even; actions] } else { Vec::new() },
            streams: vec![None; streams],
            waiting: (config.start == Start::Em).then(Vec::new),
            steps: 0,
            log_likelihood: 0.0,
            threads: 0,
        })
    }

    /// Starts from `model`, which emits a symbol and a reward, in place of the configured start.
    pub fn starting_from(mut self, model: &Hmm) -> Result<Self> {
        let (layout, limits) = (self.parameters.layout, limits(&self.config, self.reward_unit));
        self.parameters =
            Parameters::from_model(layout, model, &vec![1.0; layout.actions], limits)?;
        self.waiting = None;
        Ok(self)
    }

    /// The learnt model, with a transition matrix for each action.
    pub fn model(&self) -> Hmm {
        let parameters = self.averages.as_ref().map_or(&self.parameters, |means| &means.0);
        let Layout { states, actions, .. } = parameters.layout;
        let row = |action: usize, from: usize| {
            // Equation 18 as printed drives every entry to 1; this normalises a running mean.
            let mut law = self.pairs.get(action).map_or_else(Vec::new, |pairs| pairs[from].clone());
            let visited = normalise(&mut law) > 1e-200;
            if visited { law } else { parameters.transition(action, from).to_vec() }
        };
        let matrix = |action| (0..states).map(|from| row(action, from)).collect();
        parameters.model((0..actions).map(matrix).collect())
    }

    /// Q, `[states][actions]`.
    pub fn values(&self) -> &Matrix {
        self.averages.as_ref().map_or(&self.values, |means| &means.1)
    }

    /// The mean log density of the steps so far, each under the model of its time (Equation 5).
    /// `None` until the model has started.
    pub fn log_likelihood(&self) -> Option<f64> {
        (self.steps > 0).then_some(self.log_likelihood)
    }

    /// The policy of the present model and values.
    pub fn policy(&self) -> BeliefPolicy {
        BeliefPolicy::unchecked(&self.model(), self.values().clone(), self.symbols.clone())
    }

    /// Limits the threads of the EM start, whose result does not depend on them.
    #[must_use]
    pub fn with_threads(self, threads: usize) -> Self {
        Self { threads, ..self }
    }

    /// Continues from a `saved` learner, which must have the same settings, task and streams.
    pub fn restore(&mut self, saved: Self) -> Result<()> {
        let layout = self.parameters.layout;
        let shape = |rows: &Matrix| rows.iter().map(Vec::len).collect::<Vec<_>>();
        let tables_fit = |parameters: &Parameters, values: &Matrix| {
            parameters.fits(layout) && shape(values) == shape(&self.values)
        };
        let episode_fits = |Episode { tracker, last }: &Episode| {
            tracker.fits(layout)
                && last.posterior.len() == layout.states
                && last.action < layout.actions
        };
        let fits = (&saved.config, &saved.symbols) == (&self.config, &self.symbols)
            && tables_fit(&saved.parameters, &saved.values)
            && saved.averages.iter().all(|(parameters, values)| tables_fit(parameters, values))
            && saved.pairs.iter().map(shape).eq(self.pairs.iter().map(shape))
            && saved.streams.len() == self.streams.len()
            && saved.streams.iter().flatten().all(episode_fits)
            && saved.waiting.iter().flatten().all(|(at, step)| self.check(*at, step).is_ok());
        if !fits {
            return Err(Error::input("the saved learner has other settings or another task"));
        }
        *self = saved.with_threads(self.threads);
        Ok(())
    }

    /// Writes the behaviour policy's action for each slot.
    pub fn explore(&self, seen: &Observations, rng: &mut Rng, actions: &mut [f32]) -> Result<()> {
        for (slot, action) in actions.iter_mut().enumerate() {
            let observation = self.symbols.index(seen.observation(slot))?;
            *action = draw_action(&self.behaviour(observation, seen.mask(slot)), rng)? as f32;
        }
        Ok(())
    }

    fn behaviour(&self, observation: usize, mask: &[bool]) -> Vec<f64> {
        let weight =
            |action| self.config.behaviour.as_ref().map_or(1.0, |rows| rows[observation][action]);
        masked(self.parameters.layout.actions, mask, weight)
    }

    /// Learns from one step of every slot, each of which is a stream.
    pub fn learn(&mut self, transitions: &Transitions) -> Result<()> {
        let Transitions { before, after, steps, .. } = transitions;
        for (slot, step) in steps.iter().enumerate() {
            let ending = if step.terminated {
                Ending::Terminated
            } else if step.truncated {
                let observation = self.symbols.index(after.observation(slot))?;
                Ending::Truncated { observation, mask: after.mask(slot).to_vec() }
            } else {
                Ending::Continues
            };
            let experience = Experience {
                observation: self.symbols.index(before.observation(slot))?,
                mask: before.mask(slot).to_vec(),
                action: after.previous_action(slot)[0] as usize,
                reward: step.reward,
                ending,
            };
            self.observe(slot, experience)?;
        }
        Ok(())
    }

    /// Learns from the next step of one stream.
    pub fn observe(&mut self, stream: usize, step: Experience) -> Result<()> {
        self.check(stream, &step)?;
        let Some(waiting) = &mut self.waiting else { return self.absorb(stream, &step, true) };
        waiting.push((stream, step));
        if waiting.len() < self.config.em_steps {
            return Ok(());
        }
        let (steps, layout) = (self.waiting.take().unwrap_or_default(), self.parameters.layout);
        let greatest = steps.iter().fold(0.0, |most: f64, (_, step)| most.max(step.reward.abs()));
        self.reward_unit = self.reward_unit.or(unit_for(greatest));
        let mut taken = vec![1.0; layout.actions];
        steps.iter().for_each(|(_, step)| taken[step.action] += 1.0);
        let model = on_threads(self.threads, || {
            warm_up::fit_model(&steps, layout, &self.config, self.seed)
        })?;
        let limits = limits(&self.config, self.reward_unit);
        self.parameters = Parameters::from_model(layout, &model, &taken, limits)?;
        // The model has learnt from these steps already, but Q and the filters have not.
        steps.iter().try_for_each(|(stream, step)| self.absorb(*stream, step, false))
    }

    fn check(&self, stream: usize, step: &Experience) -> Result<()> {
        let Layout { observations, actions, .. } = self.parameters.layout;
        let fits = |observation: usize, mask: &[bool]| {
            observation < observations
                && (mask.is_empty() || mask.len() == actions && mask.contains(&true))
        };
        let ends_well = match &step.ending {
            Ending::Truncated { observation, mask } => fits(*observation, mask),
            _ => true,
        };
        let allowed = step.action < actions && is_allowed(&step.mask, step.action);
        let valid = fits(step.observation, &step.mask)
            && ends_well
            && allowed
            && (step.reward as f32).is_finite();
        if valid && stream < self.streams.len() {
            return Ok(());
        }
        Err(Error::input(format!("stream {stream} with {step:?} does not fit the task")))
    }

    fn absorb(&mut self, stream: usize, step: &Experience, move_model: bool) -> Result<()> {
        self.steps += 1;
        let step_size = (self.steps as f64).powf(-self.config.learning_rate_power);
        let (mut tracker, previous) = match self.streams[stream].take() {
            Some(Episode { tracker, last }) => (tracker, Some(last)),
            None => (Tracker::new(&self.parameters), None),
        };
        let evidence = tracker.update(&self.parameters, step);
        if let Some(previous) = previous {
            let pairs = self.pair_weights(&previous, &evidence.posterior, &evidence.ratio);
            self.update_values(&previous, &pairs, &self.worth(&step.mask)?, step_size);
            let running = self.pairs.get_mut(previous.action).into_iter().flatten().flatten();
            running.zip(pairs).for_each(|(mean, pair)| *mean += step_size * (pair - *mean));
        }
        let last =
            Departure { posterior: evidence.posterior, action: step.action, reward: step.reward };
        match &step.ending {
            Ending::Continues => self.streams[stream] = Some(Episode { tracker, last }),
            Ending::Terminated => self.update_values(&last, &last.posterior, &[0.0], step_size),
            Ending::Truncated { observation, mask } => {
                let seen = |state| self.parameters.observation(state)[*observation];
                let ratio: Vec<f64> = (0..self.config.states).map(seen).collect();
                let next: Vec<f64> =
                    ratio.iter().zip(&tracker.prediction).map(|(b, u)| b * u).collect();
                let pairs = self.pair_weights(&last, &next, &ratio);
                self.update_values(&last, &pairs, &self.worth(mask)?, step_size);
            }
        }
        if move_model {
            self.parameters.ascend(
                &evidence.score,
                step_size,
                limits(&self.config, self.reward_unit),
            );
        }
        if self.config.average.unwrap_or(self.config.variant != Variant::Paper) {
            self.average();
        }
        let mut behaviour = self.behaviour(step.observation, &step.mask);
        normalise(&mut behaviour);
        let log_density = evidence.log_density + behaviour[step.action].ln();
        self.log_likelihood += (log_density - self.log_likelihood) / self.steps as f64;
        Ok(())
    }

    /// Step `n` gets a weight near `n³`, so that the first half of a run counts for a sixteenth.
    fn average(&mut self) {
        let rate = 4.0 / (self.steps as f64 + 3.0);
        let (parameters, values) =
            self.averages.get_or_insert_with(|| (self.parameters.clone(), self.values.clone()));
        let means = parameters.values.iter_mut().chain(values.iter_mut().flatten());
        for (mean, latest) in
            means.zip(self.parameters.values.iter().chain(self.values.iter().flatten()))
        {
            *mean += rate * (latest - *mean);
        }
    }

    /// h, `[from, to]`: the joint law of the states before and after `last` (Equation 14).
    fn pair_weights(&self, last: &Departure, posterior: &[f64], ratio: &[f64]) -> Vec<f64> {
        let mut pairs = Vec::with_capacity(posterior.len() * posterior.len());
        for (from, mass) in last.posterior.iter().enumerate() {
            let law = self.parameters.transition(last.action, from);
            match self.config.variant {
                Variant::Paper => pairs.extend(posterior.iter().map(|p| mass * p)),
                Variant::ActionConditioned => {
                    pairs.extend(law.iter().zip(ratio).map(|(t, r)| mass * t * r))
                }
            }
        }
        normalise(&mut pairs);
        pairs
    }

    /// The value of each state's best allowed action.
    fn worth(&self, mask: &[bool]) -> Result<Vec<f64>> {
        self.values.iter().map(|row| Ok(row[best_action(row, mask)?])).collect()
    }

    /// Equation 16. `pairs` has a row for each state and a column for each entry of `worth`.
    fn update_values(&mut self, last: &Departure, pairs: &[f64], worth: &[f64], step_size: f64) {
        for (row, pairs) in self.values.iter_mut().zip(pairs.chunks(worth.len())) {
            let (value, mass) = (&mut row[last.action], pairs.iter().sum::<f64>());
            *value +=
                step_size * (mass * (last.reward - *value) + self.discount * dot(pairs, worth));
        }
    }
}
