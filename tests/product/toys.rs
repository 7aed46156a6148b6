//! Tiny tasks, each written as one function, that an agent solves only if one mechanism works.

use halflight::{
    Error, Registry, Result,
    envs::{Env, EnvSpec, Space, Starts, Step, Trials, rng},
};

/// What a toy's rule may read.
pub struct Play {
    seed: u64,
    /// The episode's actions so far; empty at its first observation.
    pub actions: Vec<usize>,
}

impl Play {
    /// The episode's `index`-th random number below `bound`.
    pub fn draw(&self, index: usize, bound: usize) -> usize {
        (rng::nth(self.seed, index as u64) % bound as u64) as usize
    }
}

/// What a rule gives for the play so far.
#[derive(Default)]
pub struct Outcome {
    observation: Vec<f32>,
    step: Step,
    allowed: Option<Vec<usize>>,
}

pub fn show(symbol: usize) -> Outcome {
    show_all(vec![symbol as f32])
}

pub fn show_all(observation: Vec<f32>) -> Outcome {
    Outcome { observation, ..Outcome::default() }
}

impl Outcome {
    pub fn pay(self, reward: f64) -> Self {
        Self { step: Step { reward, ..self.step }, ..self }
    }

    pub fn end_if(self, terminated: bool) -> Self {
        Self { step: Step { terminated, ..self.step }, ..self }
    }

    pub fn end(self) -> Self {
        self.end_if(true)
    }

    pub fn cut_if(self, truncated: bool) -> Self {
        Self { step: Step { truncated, ..self.step }, ..self }
    }

    pub fn allow(self, actions: impl Into<Vec<usize>>) -> Self {
        Self { allowed: Some(actions.into()), ..self }
    }
}

struct Toy<Rule> {
    spec: EnvSpec,
    rule: Rule,
    play: Play,
    allowed: Option<Vec<usize>>,
}

impl<Rule: Fn(&Play) -> Outcome> Toy<Rule> {
    fn apply(&mut self, observation: &mut [f32]) -> Step {
        let outcome = (self.rule)(&self.play);
        observation.copy_from_slice(&outcome.observation);
        self.allowed = outcome.allowed;
        outcome.step
    }
}

impl<Rule: Fn(&Play) -> Outcome + Send> Env for Toy<Rule> {
    fn spec(&self) -> EnvSpec {
        self.spec.clone()
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        self.play = Play { seed, actions: Vec::new() };
        self.apply(observation);
        Ok(())
    }

    fn step(&mut self, action: &[f32], observation: &mut [f32]) -> Result<Step> {
        let action = action[0] as usize;
        if self.allowed.as_ref().is_some_and(|allowed| !allowed.contains(&action)) {
            return Err(Error::run(format!("the agent took the forbidden action {action}")));
        }
        self.play.actions.push(action);
        Ok(self.apply(observation))
    }

    fn set_task(&mut self, _: usize, _: Starts) -> Result<()> {
        Ok(())
    }

    fn action_mask(&self, mask: &mut [bool]) {
        mask.fill(self.allowed.is_none());
        self.allowed.iter().flatten().for_each(|&action| mask[action] = true);
    }
}

/// Discrete observations and actions.
pub fn symbols(observations: usize, actions: usize) -> EnvSpec {
    EnvSpec::new(Space::Discrete(observations), Space::Discrete(actions))
}

pub fn masked(mut spec: EnvSpec) -> EnvSpec {
    spec.masked = true;
    spec
}

pub trait WithToy {
    fn with_toy(
        self,
        id: &str,
        spec: EnvSpec,
        rule: impl Fn(&Play) -> Outcome + Clone + Send + 'static,
    ) -> Self;
}

impl WithToy for Registry {
    fn with_toy(
        self,
        id: &str,
        spec: EnvSpec,
        rule: impl Fn(&Play) -> Outcome + Clone + Send + 'static,
    ) -> Self {
        let play = || Play { seed: 0, actions: Vec::new() };
        let maker = |spec: EnvSpec| {
            let rule = rule.clone();
            move || Toy { spec: spec.clone(), rule: rule.clone(), play: play(), allowed: None }
        };
        let mut distribution = spec.clone();
        distribution.trials = Some(Trials::new(1, 1, 0));
        self.with_task(id, maker(spec)).with_task(&as_distribution(id), maker(distribution))
    }
}

/// The id of a toy as a distribution of one task, for the agents that need one.
pub fn as_distribution(id: &str) -> String {
    format!("{id} distribution")
}

/// The built-in agents, and `rule` as the task `toy`.
pub fn toy(spec: EnvSpec, rule: impl Fn(&Play) -> Outcome + Clone + Send + 'static) -> Registry {
    Registry::default().with_toy("toy", spec, rule)
}
