//! Taking gradients, and Adam with clipping of the global norm.

use std::{
    collections::HashMap,
    sync::{Mutex, MutexGuard, PoisonError},
};

use burn::{
    module::{Module, ModuleMapper, ModuleVisitor, Param, ParamId},
    tensor::Tensor,
};
use halflight_envs::{Error, Result};
use halflight_kernels::adam::{AdamStep, BETA_1, BETA_2, squared_norm};

use super::{Matrix, ops, scalar, values};
use crate::agent::Archive;

/// Burn's graph is shared by the process, and concurrent backward passes can lose gradients.
pub(super) fn exclusive_autodiff() -> MutexGuard<'static, ()> {
    static AUTODIFF: Mutex<()> = Mutex::new(());
    AUTODIFF.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The same tensor under another type. Every parameter here is a matrix, but burn's visitors are
/// generic in the rank.
fn same_rank<const FROM: usize, const TO: usize>(tensor: Tensor<FROM>) -> Tensor<TO> {
    Tensor::from_dispatch(tensor.into_dispatch())
}

/// Every parameter of `module` with its id, in a fixed order.
fn parameters(module: &impl Module) -> Vec<(ParamId, Matrix)> {
    struct Collect(Vec<(ParamId, Matrix)>);
    impl ModuleVisitor for Collect {
        fn visit_float<const D: usize>(&mut self, parameter: &Param<Tensor<D>>) {
            self.0.push((parameter.id, same_rank(parameter.val())));
        }
    }
    let mut collect = Collect(Vec::new());
    module.visit(&mut collect);
    collect.0
}

/// Gives the parameters of `module` new values, in the order of [`parameters`].
fn assign<M: Module>(module: &mut M, values: Vec<Matrix>) {
    struct Assign(std::vec::IntoIter<Matrix>);
    impl ModuleMapper for Assign {
        fn map_float<const D: usize>(&mut self, parameter: Param<Tensor<D>>) -> Param<Tensor<D>> {
            parameter.map(|_| same_rank(self.0.next().expect("a value for each parameter")))
        }
    }
    *module = module.clone().map(&mut Assign(values.into_iter()));
}

/// Moves each parameter of `target` the share `rate` of the way to that of `source`.
pub(crate) fn follow<M: Module>(target: &mut M, source: &M, rate: f64) {
    let pairs = parameters(target).into_iter().zip(parameters(source));
    let mixed = pairs.map(|((_, old), (_, new))| old * (1.0 - rate) + new * rate).collect();
    assign(target, mixed);
}

/// The gradient of one loss for each parameter that it depends on.
pub(crate) struct Gradients(HashMap<ParamId, Matrix>);

impl Gradients {
    /// Differentiates the first value that `loss` returns, which it computes from a tracked copy of
    /// `module`. Any other module that it uses is a constant.
    pub(crate) fn of<M: Module, T>(
        module: &M,
        loss: impl FnOnce(&M) -> (Tensor<1>, T),
    ) -> (Self, T) {
        let _alone = exclusive_autodiff();
        let tracked = module.clone().train();
        let (loss, extra) = loss(&tracked);
        let mut found = loss.backward();
        let gradient = |(id, value): (_, Matrix)| Some((id, value.grad_remove(&mut found)?));
        (Self(parameters(&tracked).into_iter().filter_map(gradient).collect()), extra)
    }

    #[cfg(test)]
    pub(crate) fn get(&self, parameter: &burn::module::Param<Matrix>) -> &Matrix {
        &self.0[&parameter.id]
    }

    /// The Euclidean norm over all parameters of `module`.
    pub(crate) fn norm(&self, module: &impl Module) -> f64 {
        let squared = |gradient: &Matrix| match ops::on_cpu(gradient) {
            true => ops::read(gradient, squared_norm),
            false => scalar(&gradient.clone().square().sum()),
        };
        parameters(module)
            .iter()
            .filter_map(|(id, _)| self.0.get(id))
            .map(squared)
            .sum::<f64>()
            .sqrt()
    }
}

/// Adam for the parameters of one module.
pub(crate) struct Adam {
    /// What it trains, for messages and checkpoints.
    name: &'static str,
    max_norm: f64,
    pub(crate) weight_decay: f32,
    pub(crate) epsilon: f32,
    steps: u64,
    moments: Vec<[Matrix; 2]>,
}

impl Adam {
    /// Gradients are scaled down together when their norm exceeds `max_norm`.
    pub(crate) fn new(name: &'static str, module: &impl Module, max_norm: f64) -> Self {
        let zeros = |(_, value): &(_, Matrix)| [value.zeros_like(), value.zeros_like()];
        let moments = parameters(module).iter().map(zeros).collect();
        Self { name, max_norm, weight_decay: 0.0, epsilon: 1e-8, steps: 0, moments }
    }

    /// Takes one step, and returns the gradient's norm before clipping.
    pub(crate) fn step(
        &mut self,
        module: &mut impl Module,
        gradients: &Gradients,
        rate: f64,
    ) -> Result<f64> {
        let norm = gradients.norm(module);
        if !norm.is_finite() {
            return Err(Error::run(format!(
                "the gradient of the {} is {norm} at its update {}; try a lower \
                 `agent.learning_rate` or smaller rewards",
                self.name,
                self.steps + 1
            )));
        }
        self.steps += 1;
        let corrected = |beta: f32| 1.0 - f64::from(beta).powf(self.steps as f64);
        let step = AdamStep {
            gradient_scale: (self.max_norm / norm).min(1.0) as f32,
            weight_decay: self.weight_decay,
            step_size: (rate / corrected(BETA_1)) as f32,
            variance_scale: corrected(BETA_2).recip() as f32,
            epsilon: self.epsilon,
        };
        let update = |((id, value), [mean, square]): ((_, Matrix), [Matrix; 2])| {
            let [value, mean, square] = match gradients.0.get(&id) {
                None => [value, mean, square],
                Some(gradient) if ops::on_cpu(gradient) => {
                    fused(step, [value, mean, square], gradient)
                }
                Some(gradient) => plain(step, [value, mean, square], gradient),
            };
            (value, [mean, square])
        };
        let pairs = parameters(module).into_iter().zip(std::mem::take(&mut self.moments));
        let updated;
        (updated, self.moments) = pairs.map(update).unzip();
        assign(module, updated);
        Ok(norm)
    }

    pub(crate) fn keep(&mut self, archive: &mut Archive) -> Result<()> {
        archive.value(&format!("adam.{}.steps", self.name), &mut self.steps)?;
        for (index, moment) in self.moments.iter_mut().flatten().enumerate() {
            let mut elements = values(moment);
            archive.floats(&format!("adam.{}.{index}", self.name), &mut elements)?;
            *moment = super::matrix(elements, moment.dims()[1], &moment.device());
        }
        Ok(())
    }
}

fn fused(step: AdamStep, state: [Matrix; 3], gradient: &Matrix) -> [Matrix; 3] {
    ops::in_place(state, |[value, mean, square]| {
        ops::read(gradient, |gradient| step.apply(value, gradient, mean, square));
    })
}

fn plain(step: AdamStep, [value, mean, square]: [Matrix; 3], gradient: &Matrix) -> [Matrix; 3] {
    let gradient = gradient.clone() * step.gradient_scale + value.clone() * step.weight_decay;
    let mean = mean * BETA_1 + gradient.clone() * (1.0 - BETA_1);
    let square = square * BETA_2 + gradient.square() * (1.0 - BETA_2);
    let spread = (square.clone() * step.variance_scale).sqrt() + step.epsilon;
    [value - mean.clone() * step.step_size / spread, mean, square]
}

#[cfg(test)]
mod tests {
    use burn::tensor::Device;
    use halflight_kernels::Isa;

    use super::*;
    use crate::nn::{matrix, ops::tests::assert_close};

    fn row(values: &[f32]) -> Matrix {
        matrix(values.to_vec(), values.len(), &Device::flex())
    }

    #[test]
    fn the_fused_step_matches_the_plain_one() {
        let wave = |rate: f32| row(&(0..67).map(|at| (at as f32 * rate).sin()).collect::<Vec<_>>());
        let state = [wave(0.3), wave(0.7), wave(1.1).square()];
        let step = AdamStep {
            gradient_scale: 0.4,
            weight_decay: 0.1,
            step_size: 0.03,
            variance_scale: 7.0,
            epsilon: 1e-3,
        };
        for isa in Isa::available() {
            isa.choose();
            let found = fused(step, state.clone(), &wave(1.9));
            for (found, expected) in found.iter().zip(plain(step, state.clone(), &wave(1.9))) {
                assert_close(&values(found), &values(&expected), isa.name());
            }
        }
    }

    #[test]
    fn clipping_uses_the_norm_of_all_parameters_together() {
        let mut module = vec![Param::from_tensor(row(&[0.0])), Param::from_tensor(row(&[0.0]))];
        let mut adam = Adam::new("test", &module, 1.0);
        // The first step is -rate g / (|g| + epsilon), so a large epsilon shows the clipped g.
        adam.epsilon = 1.0;
        let loss = |of: &Vec<Param<Matrix>>| ((of[0].val() * 3.0 + of[1].val() * 4.0).sum(), ());
        let (gradients, ()) = Gradients::of(&module, loss);
        assert_eq!(adam.step(&mut module, &gradients, 1.0).unwrap(), 5.0);
        let found: Vec<_> = module.iter().flat_map(|of| values(&of.val())).collect();
        assert_close(&found, &[-0.6 / 1.6, -0.8 / 1.8], "the first step");
    }
}
