//! Twin critics, for discrete and real actions alike.

use burn::{module::Module, tensor::Tensor};
use halflight_envs::{Error, Result, Space, rng::Rng};

use crate::nn::{ActionLayout, Distribution, Init, Mlp, ops, pick_columns};

/// What a policy is expected to get at each row, as columns. Means are exact over discrete actions,
/// and one reparameterised draw over real ones.
#[non_exhaustive]
pub struct Expectation {
    /// `E[min Q(z, a)]`.
    pub value: Tensor<2>,
    /// `-E[log π(a | z)]`.
    pub entropy: Tensor<2>,
    /// `min Q` of every action, if they are discrete. With several choices, each option's mean `Q`.
    pub action_values: Option<Tensor<2>>,
    /// The action that was drawn, if it is real.
    pub action: Option<Tensor<2>>,
}

/// Two critics. Each has an output for every discrete action, or takes real ones as inputs.
#[derive(Module, Debug)]
pub struct Critics {
    twins: Vec<Mlp>,
    discrete: bool,
}

impl Critics {
    /// Refuses the actions that `agent` cannot have critics for.
    pub fn require_suitable(agent: &str, actions: &Space) -> Result<()> {
        let layout = ActionLayout::new(actions)?;
        if matches!(actions, Space::Discrete(_)) || layout.options() == 0 && layout.is_bounded() {
            return Ok(());
        }
        Err(Error::unsuitable(format!(
            "`{agent}` needs Discrete actions or a Box with finite bounds, and this task has {actions}; `ppo` and `bc` take any"
        )))
    }

    /// The same for an agent that also takes several choices at once.
    pub(crate) fn require_unmixed(agent: &str, actions: &Space) -> Result<()> {
        match ActionLayout::new(actions)?.reals() {
            0 => Ok(()),
            _ => Self::require_suitable(agent, actions),
        }
    }

    /// From a summary of `summary` floats, through `hidden` layers.
    pub fn new(summary: usize, hidden: &[usize], layout: &ActionLayout, init: &mut Init) -> Self {
        let twin = |_| init.head(summary + layout.reals(), hidden, layout.options().max(1), 1.0);
        Self { twins: (0..2).map(twin).collect(), discrete: layout.reals() == 0 }
    }

    /// The first critic's outputs for `z`, which holds the action too if that is real.
    pub(crate) fn first(&self, input: Tensor<2>) -> Tensor<2> {
        self.twins[0].forward(input)
    }

    /// Each critic's outputs, likewise.
    pub(crate) fn both(&self, input: Tensor<2>) -> [Tensor<2>; 2] {
        [0, 1].map(|twin| self.twins[twin].forward(input.clone()))
    }

    /// Each critic's `Q(z, a)` for coded `actions`, as a column.
    pub fn of_actions(&self, z: Tensor<2>, actions: Tensor<2>) -> [Tensor<2>; 2] {
        match self.discrete {
            true => self.both(z).map(|all| pick_columns(all, actions.clone())),
            false => self.both(ops::join([z, actions])),
        }
    }

    /// What `policy` is worth at `z`. Its real actions are squashed by tanh.
    pub fn expect(&self, z: Tensor<2>, policy: &Distribution, rng: &mut Rng) -> Expectation {
        let least = |[a, b]: [Tensor<2>; 2]| a.min_pair(b);
        match (policy.log_probabilities.clone(), policy.squashed(rng)) {
            (_, Some((action, log_density))) => Expectation {
                value: least(self.both(ops::join([z, action.clone()]))),
                entropy: log_density.neg(),
                action_values: None,
                action: Some(action),
            },
            // Each twin splits a value among the choices in its own way, so only their sums compare.
            (Some(logs), None) if policy.layout.groups.len() > 1 => {
                let ([first, second], chances) = (self.both(z), logs.exp());
                let expected = |all: &Tensor<2>| (chances.clone() * all.clone()).sum_dim(1);
                Expectation {
                    value: least([expected(&first), expected(&second)]),
                    entropy: policy.entropy(),
                    action_values: Some((first + second) * 0.5),
                    action: None,
                }
            }
            (Some(logs), None) => {
                let all = least(self.both(z));
                Expectation {
                    value: (logs.exp() * all.clone()).sum_dim(1),
                    entropy: policy.entropy(),
                    action_values: Some(all),
                    action: None,
                }
            }
            (None, None) => unreachable!("an action has a choice or a real"),
        }
    }
}
