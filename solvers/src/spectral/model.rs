//! What spectral learning found.

use halflight_envs::{Error, Result, rng::Rng};
use serde::{Deserialize, Serialize};

use super::{
    Hankel, ModelKind, Operators, Record, SpectralConfig, em, operators::project, recover::recover,
};
use crate::dense::{Matrix, argmax};

/// A model, and the spectrum that its number of states was read from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LearnedModel {
    /// The Hankel matrix's leading singular values, as shares of the largest.
    pub singular_values: Vec<f64>,
    /// The model. Inside a group its numbers need not be probabilities.
    pub operators: Operators,
    /// The states, in groups that cannot be told apart. A PSR has none.
    pub groups: Vec<Vec<usize>>,
}

impl LearnedModel {
    /// Learns from random play.
    pub fn learn(record: &Record, config: &SpectralConfig, rng: &mut Rng) -> Result<Self> {
        let hankel = Hankel::count(record, config)?;
        if config.model != ModelKind::Em {
            return Self::from_hankel(&hankel, config, rng);
        }
        let (singular_values, psr) = hankel.factorise(config)?;
        Ok(Self { singular_values, ..Self::known(em::fit(record, psr.states(), rng)) })
    }

    /// The PSR in `hankel`, and its states if the config asks for a POMDP.
    pub fn from_hankel(hankel: &Hankel, config: &SpectralConfig, rng: &mut Rng) -> Result<Self> {
        let (singular_values, psr) = hankel.factorise(config)?;
        let with_spectrum = |error: Error| {
            let shown: Vec<_> = singular_values.iter().take(8).map(|s| format!("{s:.3}")).collect();
            Error::input(format!("{error} (singular values: {})", shown.join(", ")))
        };
        let (operators, groups) = match config.model {
            ModelKind::Pomdp => recover(&psr, config, rng).map_err(with_spectrum)?,
            ModelKind::Psr | ModelKind::Em => (psr, Vec::new()),
        };
        Ok(Self { singular_values, operators, groups })
    }

    /// A POMDP that was not learned, for planning on the truth.
    pub fn known(operators: Operators) -> Self {
        let groups = (0..operators.states()).map(|state| vec![state]).collect();
        Self { singular_values: Vec::new(), operators, groups }
    }

    /// Whether every state is a group of its own.
    pub fn separates(&self) -> bool {
        self.groups.len() == self.operators.states()
    }

    /// The law of the symbol on leaving each group by `action`: `[group][symbol]`.
    pub fn emissions(&self, action: usize) -> Matrix {
        let steps = &self.operators.steps[action];
        self.by_group(steps.len(), |state, symbol| steps[symbol].row(state).sum())
    }

    /// The law of the next group: `[group][next]`.
    pub fn transitions(&self, action: usize) -> Matrix {
        let moves = self.operators.transition(action);
        let reach =
            |state, next: usize| self.groups[next].iter().map(|&to| moves[(state, to)]).sum();
        self.by_group(self.groups.len(), reach)
    }

    /// For each group, the nearest law to the mean of `chance(state, _)` under the stationary belief.
    fn by_group(&self, width: usize, chance: impl Fn(usize, usize) -> f64) -> Matrix {
        let start = &self.operators.start;
        let law = |group: &Vec<usize>| {
            let total: f64 = group.iter().map(|&state| start[state]).sum();
            let share =
                |state| if total > 1e-12 { start[state] / total } else { 1.0 / group.len() as f64 };
            let mean = |index| group.iter().map(|&state| share(state) * chance(state, index)).sum();
            let mut law: Vec<f64> = (0..width).map(mean).collect();
            project(&mut law);
            law
        };
        self.groups.iter().map(law).collect()
    }

    /// The group whose symbols have the greatest entropy, summed over the actions.
    pub fn most_ambiguous(&self) -> usize {
        let mut entropies = vec![0.0; self.groups.len()];
        for action in 0..self.operators.actions() {
            for (entropy, law) in entropies.iter_mut().zip(self.emissions(action)) {
                *entropy -= law.iter().filter(|&&p| p > 0.0).map(|p| p * p.ln()).sum::<f64>();
            }
        }
        argmax(&entropies)
    }

    /// All of the above, for people and scripts.
    pub fn summary(&self) -> serde_json::Value {
        let by_action = |table: fn(&Self, usize) -> Matrix| -> Vec<_> {
            (0..self.operators.actions()).map(|action| table(self, action)).collect()
        };
        serde_json::json!({
            "format": "halflight-spectral-model",
            "version": 1,
            "singular_values": self.singular_values,
            "states": self.operators.states(),
            "groups": self.groups,
            "symbols": self.operators.symbols,
            "emissions": by_action(Self::emissions),
            "transitions": by_action(Self::transitions),
        })
    }

    /// What planning aims for: the reward of `[action][symbol]`, and that of a step from each state.
    pub(super) fn rewards(&self, config: &SpectralConfig) -> Result<(Matrix, Vec<f64>)> {
        let (operators, states) = (&self.operators, self.operators.states());
        let of_symbol = |action: usize, symbol: &super::Symbol| match &config.observation_rewards {
            Some(rewards) => rewards[action][symbol.observation],
            None if config.attaches_rewards() => 0.0,
            None => symbol.reward.into(),
        };
        let of_action = |action| operators.symbols.iter().map(|y| of_symbol(action, y)).collect();
        let mut of_states = config.state_rewards.clone().unwrap_or_else(|| vec![0.0; states]);
        let is_even =
            |group: &Vec<usize>| group.iter().all(|&s| of_states[s] == of_states[group[0]]);
        if of_states.len() != states || !self.groups.iter().all(is_even) {
            return Err(Error::input(format!(
                "`state_rewards`: needs one for each of the {states} learned states, and the same \
                 within each of the groups {:?}",
                self.groups
            )));
        }
        if let Some(reward) = config.ambiguity_reward {
            let group = self.groups.get(self.most_ambiguous()).into_iter().flatten();
            group.for_each(|&state| of_states[state] += reward);
        }
        Ok(((0..operators.actions()).map(of_action).collect(), of_states))
    }
}
