//! SAC's actor and twin critics, for discrete and real actions alike. They read any summary `z`, so
//! a method that gives them an extra input can reuse them.

use burn::{module::Module, tensor::Tensor};
use halflight_envs::rng::Rng;

use crate::nn::{ActionLayout, Distribution, Init, Matrix, Mlp, matrix, pick_columns};

/// The range of the log of the actor's deviation.
const LOG_STD: (f32, f32) = (-5.0, 1.0);

#[derive(Module, Debug)]
pub(super) struct Actor {
    head: Mlp,
}

impl Actor {
    pub(super) fn new(
        summary: usize,
        hidden: &[usize],
        layout: &ActionLayout,
        init: &mut Init,
    ) -> Self {
        Self { head: init.head(summary, hidden, layout.width() + layout.reals(), 0.01) }
    }

    /// Over real actions this is the Gaussian before its tanh.
    pub(super) fn distribution<'a>(
        &self,
        z: Matrix,
        layout: &'a ActionLayout,
        masks: &[bool],
    ) -> Distribution<'a> {
        let (outputs, reals) = (self.head.forward(z), layout.reals());
        let log_std = (reals > 0)
            .then(|| outputs.clone().narrow(1, reals, reals).clamp(LOG_STD.0, LOG_STD.1));
        Distribution::new(layout, outputs, log_std, masks)
    }
}

/// Two critics. Each has an output for every discrete action, or takes real ones as inputs.
#[derive(Module, Debug)]
pub(super) struct Critics {
    twins: Vec<Mlp>,
    discrete: bool,
}

impl Critics {
    pub(super) fn new(
        summary: usize,
        hidden: &[usize],
        layout: &ActionLayout,
        init: &mut Init,
    ) -> Self {
        let twin = |_| init.head(summary + layout.reals(), hidden, layout.options().max(1), 1.0);
        Self { twins: (0..2).map(twin).collect(), discrete: layout.reals() == 0 }
    }

    fn both(&self, input: Matrix) -> [Matrix; 2] {
        [0, 1].map(|twin| self.twins[twin].forward(input.clone()))
    }

    /// Each critic's `Q(z, a)` for coded `actions`, as a column.
    pub(super) fn of_actions(&self, z: Matrix, actions: &[f32]) -> [Matrix; 2] {
        if self.discrete {
            return self.both(z).map(|all| pick_columns(all, actions));
        }
        let actions = matrix(actions.to_vec(), actions.len() / z.dims()[0], &z.device());
        self.both(Tensor::cat(vec![z, actions], 1))
    }

    /// `E[min Q(z, a) - temperature log π(a)]` and the entropy of `policy`, as columns. The mean is
    /// exact over discrete actions, and one reparameterised draw over real ones.
    pub(super) fn soft_value(
        &self,
        z: Matrix,
        policy: &Distribution,
        temperature: f64,
        rng: &mut Rng,
    ) -> [Matrix; 2] {
        let least = |[a, b]: [Matrix; 2]| a.min_pair(b);
        let (value, entropy) = match (policy.log_probabilities.clone(), policy.squashed(rng)) {
            (_, Some((action, log_density))) => {
                (least(self.both(Tensor::cat(vec![z, action], 1))), log_density.neg())
            }
            (Some(log_probabilities), None) => {
                ((log_probabilities.exp() * least(self.both(z))).sum_dim(1), policy.entropy())
            }
            (None, None) => unreachable!("an action has a choice or a real"),
        };
        [value + entropy.clone() * temperature, entropy]
    }
}
