//! An actor and twin critics, for discrete and real actions alike. They read any summary `z`, so
//! a method that gives them an extra input can reuse them.

use burn::{module::Module, tensor::Tensor};
use halflight_envs::{Error, Result, Space, rng::Rng};
use rand::RngExt;

use super::Batch;
use crate::{
    nn::{
        ActionLayout, Distribution, Init, Matrix, Mlp, column, matrix, ops, pick_columns, values,
        weighted_sum,
    },
    onnx::Node,
};

/// The range of the log of the actor's deviation.
const LOG_STD: (f32, f32) = (-5.0, 1.0);
/// The real actions that stand in for all others in the conservative penalty.
const PENALTY_DRAWS: usize = 10;

#[derive(Module, Debug)]
pub(crate) struct Actor {
    head: Mlp,
    least_log_std: f32,
}

impl Actor {
    pub(crate) fn new(
        summary: usize,
        hidden: &[usize],
        layout: &ActionLayout,
        init: &mut Init,
    ) -> Self {
        let head = init.head(summary, hidden, layout.width() + layout.reals(), 0.01);
        Self { head, least_log_std: LOG_STD.0 }
    }

    pub(crate) fn with_least_log_std(self, least_log_std: f32) -> Self {
        Self { least_log_std, ..self }
    }

    /// Over real actions this is the Gaussian before any tanh.
    pub(crate) fn distribution<'a>(
        &self,
        z: Matrix,
        layout: &'a ActionLayout,
        masks: &[bool],
    ) -> Distribution<'a> {
        let (outputs, reals) = (self.head.forward(z), layout.reals());
        let log_std = (reals > 0).then(|| {
            outputs.clone().narrow(1, layout.width(), reals).clamp(self.least_log_std, LOG_STD.1)
        });
        Distribution::new(layout, outputs, log_std, masks)
    }

    /// The logits, the means and the log-deviations.
    pub(crate) fn trace<'a>(&self, z: Node<'a>) -> Node<'a> {
        self.head.trace(z)
    }
}

/// What a policy is expected to get at each row. Means are exact over discrete actions, and one
/// reparameterised draw over real ones.
pub(crate) struct Prospect {
    /// `E[min Q(z, a)]`.
    pub(crate) value: Matrix,
    pub(crate) entropy: Matrix,
    /// `KL(policy ‖ anchor)`.
    pub(crate) divergence: Option<Matrix>,
    /// `min Q` of every discrete action.
    pub(crate) action_values: Option<Matrix>,
}

/// Two critics. Each has an output for every discrete action, or takes real ones as inputs.
#[derive(Module, Debug)]
pub(crate) struct Critics {
    twins: Vec<Mlp>,
    discrete: bool,
}

impl Critics {
    /// Refuses the actions that `agent` cannot have critics for.
    pub(crate) fn require_suitable(agent: &str, actions: &Space) -> Result<()> {
        let layout = ActionLayout::new(actions)?;
        if matches!(actions, Space::Discrete(_)) || layout.options() == 0 && layout.is_bounded() {
            return Ok(());
        }
        Err(Error::input(format!(
            "agent.kind: `{agent}` needs Discrete actions or a Box with finite bounds, and this task has {actions}; `ppo` and `bc` take any"
        )))
    }

    pub(crate) fn new(
        summary: usize,
        hidden: &[usize],
        layout: &ActionLayout,
        init: &mut Init,
    ) -> Self {
        let twin = |_| init.head(summary + layout.reals(), hidden, layout.options().max(1), 1.0);
        Self { twins: (0..2).map(twin).collect(), discrete: layout.reals() == 0 }
    }

    /// The first critic's outputs for `z`, which holds the action too if that is real.
    pub(crate) fn first(&self, input: Matrix) -> Matrix {
        self.twins[0].forward(input)
    }

    fn both(&self, input: Matrix) -> [Matrix; 2] {
        [0, 1].map(|twin| self.twins[twin].forward(input.clone()))
    }

    /// Each critic's `Q(z, a)` for coded `actions`, as a column.
    pub(crate) fn of_actions(&self, z: Matrix, actions: &[f32]) -> [Matrix; 2] {
        if self.discrete {
            return self.both(z).map(|all| pick_columns(all, actions));
        }
        let actions = matrix(actions.to_vec(), actions.len() / z.dims()[0], &z.device());
        self.both(ops::join([z, actions]))
    }

    /// The twins' mean squared distance from `targets`, and their estimates.
    pub(crate) fn error(
        &self,
        z: Matrix,
        batch: &Batch,
        targets: &[f32],
    ) -> (Tensor<1>, [Matrix; 2]) {
        let wanted = column(targets.iter().copied(), &z.device());
        let estimates = self.of_actions(z, &batch.outcomes.actions);
        let [first, second] =
            estimates.clone().map(|q| ops::squared_error(q, wanted.clone(), &batch.weights));
        ((first + second) * 0.5, estimates)
    }

    /// `anchor` is a policy to stay close to, whose reals are not squashed.
    pub(crate) fn prospect(
        &self,
        z: Matrix,
        policy: &Distribution,
        anchor: Option<&Distribution>,
        rng: &mut Rng,
    ) -> Prospect {
        let least = |[a, b]: [Matrix; 2]| a.min_pair(b);
        match (policy.log_probabilities.clone(), policy.squashed(rng)) {
            (_, Some((action, log_density))) => Prospect {
                divergence: anchor
                    .and_then(|anchor| anchor.log_density(action.clone()))
                    .map(|anchored| log_density.clone() - anchored),
                value: least(self.both(ops::join([z, action]))),
                entropy: log_density.neg(),
                action_values: None,
            },
            (Some(logs), None) => {
                let all = least(self.both(z));
                Prospect {
                    divergence: anchor.and_then(|anchor| anchor.log_probabilities.clone()).map(
                        |anchored| (logs.clone().exp() * (logs.clone() - anchored)).sum_dim(1),
                    ),
                    value: (logs.exp() * all.clone()).sum_dim(1),
                    entropy: policy.entropy(),
                    action_values: Some(all),
                }
            }
            (None, None) => unreachable!("an action has a choice or a real"),
        }
    }

    /// CQL's penalty, `log Σ_a exp Q(z, a) - Q(z, a_data)`, as the mean of the twins. Over real
    /// actions the sum is sampled, half from `policy` and half uniformly.
    pub(crate) fn conservatism(
        &self,
        z: Matrix,
        (batch, layout): (&Batch, &ActionLayout),
        (estimates, policy): ([Matrix; 2], &Distribution),
        rng: &mut Rng,
    ) -> Tensor<1> {
        let ([rows, reals], device) = ([z.dims()[0], layout.reals()], z.device());
        let gaps = if self.discrete {
            self.both(z).map(|all| batch.conservatism(all, layout))
        } else {
            let (mut actions, mut log_densities) = (Vec::new(), Vec::new());
            for draw in 0..PENALTY_DRAWS {
                if let Some(Some((action, density))) = (draw % 2 == 0).then(|| policy.squashed(rng))
                {
                    actions.extend(values(&action));
                    log_densities.extend(values(&density));
                } else {
                    actions.extend((0..rows * reals).map(|_| rng.random_range(-1.0f32..1.0)));
                    log_densities.extend(std::iter::repeat_n(reals as f32 * 0.5f32.ln(), rows));
                }
            }
            let drawn = self.of_actions(Tensor::cat(vec![z; PENALTY_DRAWS], 0), &actions);
            let log_densities = column(log_densities, &device) + (PENALTY_DRAWS as f32).ln();
            [0, 1].map(|twin| {
                let terms = drawn[twin].clone() - log_densities.clone();
                let terms = terms.reshape([PENALTY_DRAWS, rows]).transpose();
                let log_sum = terms.clone() - ops::log_softmax(terms, &[PENALTY_DRAWS]);
                weighted_sum(log_sum.narrow(1, 0, 1) - estimates[twin].clone(), &batch.weights)
            })
        };
        let [first, second] = gaps;
        (first + second) * 0.5
    }
}
