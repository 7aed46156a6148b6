//! Adam with clipping of the global norm, and target networks.

use burn::{
    module::{Module, ParamId},
    tensor::{Device, Tensor},
};
use halflight_envs::{Error, Result};
use halflight_kernels::{
    adam::{AdamStep, BETA_1, BETA_2},
    parallel::{Sum, add_up},
};

#[cfg(feature = "gpu")]
use super::ops::gpu;
use super::{
    Gradients,
    gradients::{assign, parameters, take_parameters},
    ops::{self, Host},
};
use crate::{
    agent::{Archive, parameter_paths},
    device::{is_cpu, read_together},
};

/// The steps after which the norms on a GPU are read, to see that they are finite.
#[cfg(feature = "gpu")]
const CHECK_EVERY: usize = 64;

/// Moves each parameter of `target` the share `rate` of the way to that of `source`.
pub fn polyak_update<M: Module>(target: &mut M, source: &M, rate: f64) {
    let source = parameters(source);
    let mix = |((_, old), (_, new)): ((_, Tensor<2>), (_, Tensor<2>))| {
        #[cfg(feature = "gpu")]
        if gpu::holds(&old.device()) {
            return gpu::mix(&old, &new, rate as f32);
        }
        if !ops::on_cpu(&old) {
            return old * (1.0 - rate) + new * rate;
        }
        let (mut old, new) = (Host::new(old), Host::new(new));
        let (scale, terms) = ((1.0 - rate) as f32, vec![(rate as f32, new.values())]);
        add_up(&mut [Sum { total: old.values_mut(), scale, terms }]);
        old.into_tensor()
    };
    let mixed = take_parameters(target).into_iter().zip(source).map(mix).collect();
    assign(target, mixed);
}

/// Adam for the parameters of one module.
pub struct Adam {
    /// What it trains, for messages and checkpoints.
    name: &'static str,
    /// Each parameter's name in a checkpoint.
    paths: Vec<String>,
    max_norm: f64,
    /// The weight of an L2 penalty. The default is 0.
    pub weight_decay: f32,
    /// Added to the root of the second moment. The default is 1e-8.
    pub epsilon: f32,
    steps: u64,
    moments: Vec<[Tensor<2>; 2]>,
    /// The norms of the last steps, while they are on a GPU.
    unchecked: Vec<Tensor<1>>,
}

impl Adam {
    /// Gradients are scaled down together when their norm exceeds `max_norm`. `name` says what it
    /// trains, in messages and checkpoints.
    pub fn new(name: &'static str, module: &impl Module, max_norm: f64) -> Self {
        let zeros = |(_, value): &(_, Tensor<2>)| [value.zeros_like(), value.zeros_like()];
        let moments = parameters(module).iter().map(zeros).collect();
        let paths = parameter_paths(&format!("adam.{name}"), module);
        Self {
            name,
            paths,
            max_norm,
            weight_decay: 0.0,
            epsilon: 1e-8,
            steps: 0,
            moments,
            unchecked: Vec::new(),
        }
    }

    /// Takes one step at the learning `rate`, and returns the gradient's norm before clipping. A
    /// gradient that is not finite changes no weight, and is an error. On a GPU that error comes from
    /// one of the next 64 steps, or from [`keep`](Self::keep).
    pub fn step(
        &mut self,
        module: &mut impl Module,
        gradients: &Gradients,
        rate: f64,
    ) -> Result<Tensor<1>> {
        let parameters = take_parameters(module);
        let device = parameters.first().map_or_else(Device::flex, |(_, of)| of.device());
        #[cfg(feature = "gpu")]
        if gpu::holds(&device) {
            let found: Vec<_> =
                parameters.iter().filter_map(|(id, _)| gradients.0.get(id)).collect();
            let norm =
                if found.is_empty() { Tensor::zeros([1, 1], &device) } else { gpu::norm(&found) };
            let (step, limit) = (self.advance(rate, 1.0), (&norm, self.max_norm as f32));
            self.apply(module, parameters, gradients, |entries| {
                each(entries, |state, gradient| gpu::adam_step(step, limit, state, gradient))
            });
            self.unchecked.push(norm.clone().reshape([1]));
            if self.unchecked.len() >= CHECK_EVERY {
                self.check()?;
            }
            return Ok(norm.reshape([1]));
        }
        let norm = gradients.norm_of(&parameters);
        if !norm.is_finite() {
            assign(module, parameters.into_iter().map(|(_, value)| value).collect());
            return Err(self.diverged(norm, self.steps + 1));
        }
        let step = self.advance(rate, (self.max_norm / norm).min(1.0) as f32);
        self.apply(module, parameters, gradients, |entries| match is_cpu(&device) {
            true => fused(step, entries),
            false => each(entries, |state, gradient| plain(step, state, gradient)),
        });
        Ok(Tensor::from_floats([norm as f32], &device))
    }

    /// Counts a step, and returns its factors.
    fn advance(&mut self, rate: f64, gradient_scale: f32) -> AdamStep {
        self.steps += 1;
        let corrected = |beta: f32| 1.0 - f64::from(beta).powf(self.steps as f64);
        AdamStep {
            gradient_scale,
            weight_decay: self.weight_decay,
            step_size: (rate / corrected(BETA_1)) as f32,
            variance_scale: corrected(BETA_2).recip() as f32,
            epsilon: self.epsilon,
        }
    }

    /// Gives `module` its `parameters` back, as `update` has changed them and their moments.
    fn apply(
        &mut self,
        module: &mut impl Module,
        parameters: Vec<(ParamId, Tensor<2>)>,
        gradients: &Gradients,
        update: impl FnOnce(Vec<Entry>) -> Vec<[Tensor<2>; 3]>,
    ) {
        let pairs = parameters.into_iter().zip(std::mem::take(&mut self.moments));
        let entry = |((id, value), [mean, square]): (_, [_; 2])| {
            ([value, mean, square], gradients.0.get(&id))
        };
        let states = update(pairs.map(entry).collect());
        let updated;
        (updated, self.moments) =
            states.into_iter().map(|[value, mean, square]| (value, [mean, square])).unzip();
        assign(module, updated);
    }

    fn check(&mut self) -> Result<()> {
        let norms = read_together(&std::mem::take(&mut self.unchecked)).concat();
        match norms.iter().position(|norm| !norm.is_finite()) {
            Some(at) => {
                Err(self.diverged(norms[at].into(), self.steps + 1 - (norms.len() - at) as u64))
            }
            None => Ok(()),
        }
    }

    fn diverged(&self, norm: f64, update: u64) -> Error {
        Error::run(format!(
            "the gradient of the {} is {norm} at its update {update}; try a lower \
             `agent.learning_rate` or smaller rewards",
            self.name,
        ))
    }

    /// Lists its moments, by the paths of their parameters.
    pub fn keep(&mut self, archive: &mut Archive) -> Result<()> {
        self.check()?;
        archive.value(&format!("adam.{}.steps", self.name), &mut self.steps)?;
        let names = self.paths.iter().flat_map(|path| ["m", "v"].map(|of| format!("{path}.{of}")));
        for (place, (name, moment)) in names.zip(self.moments.iter_mut().flatten()).enumerate() {
            archive.name_moment(self.name, place, &name, &moment.dims());
            archive.tensor(&name, moment)?;
        }
        Ok(())
    }
}

/// A parameter and its two moments, and its gradient if it has one.
type Entry<'a> = ([Tensor<2>; 3], Option<&'a Tensor<2>>);

/// Applies `step` to those that have a gradient.
fn each(
    entries: Vec<Entry>,
    step: impl Fn([Tensor<2>; 3], &Tensor<2>) -> [Tensor<2>; 3],
) -> Vec<[Tensor<2>; 3]> {
    entries.into_iter().map(|(state, gradient)| gradient.into_iter().fold(state, &step)).collect()
}

fn fused(step: AdamStep, entries: Vec<Entry>) -> Vec<[Tensor<2>; 3]> {
    let on_host =
        |(state, gradient): Entry| (state.map(Host::new), gradient.cloned().map(Host::new));
    let mut entries: Vec<_> = entries.into_iter().map(on_host).collect();
    let arrays = entries.iter_mut().filter_map(|(state, gradient)| {
        let gradient = gradient.as_ref()?.values();
        Some((state.each_mut().map(Host::values_mut), gradient))
    });
    step.apply_all(arrays.collect());
    entries.into_iter().map(|(state, _)| state.map(Host::into_tensor)).collect()
}

fn plain(
    step: AdamStep,
    [value, mean, square]: [Tensor<2>; 3],
    gradient: &Tensor<2>,
) -> [Tensor<2>; 3] {
    let gradient = gradient.clone() * step.gradient_scale + value.clone() * step.weight_decay;
    let mean = mean * BETA_1 + gradient.clone() * (1.0 - BETA_1);
    let square = square * BETA_2 + gradient.square() * (1.0 - BETA_2);
    let spread = (square.clone() * step.variance_scale).sqrt() + step.epsilon;
    [value - mean.clone() * step.step_size / spread, mean, square]
}

#[cfg(test)]
mod tests {
    use burn::module::Param;
    use halflight_kernels::Isa;

    use super::*;
    use crate::nn::{matrix, ops::tests::assert_close, values};

    fn row(values: &[f32]) -> Tensor<2> {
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
            let found = fused(step, vec![(state.clone(), Some(&wave(1.9)))]).remove(0);
            for (found, expected) in found.iter().zip(plain(step, state.clone(), &wave(1.9))) {
                assert_close(&values(found), &values(&expected), isa.name());
            }
        }
    }

    #[test]
    fn a_step_moves_the_weights_where_they_lie_and_leaves_a_copy_alone() {
        let mut module = vec![Param::from_tensor(row(&[1.0; 50]))];
        let (mut adam, copy) = (Adam::new("test", &module, 100.0), module.clone());
        let places = [(); 2].map(|()| {
            let (gradients, ()) = Gradients::of(&module, |of| (of[0].val().sum(), ()));
            adam.step(&mut module, &gradients, 0.25).unwrap();
            ops::read(&module[0].val(), |values| values.as_ptr())
        });
        assert_eq!(places[0], places[1]);
        assert_close(&values(&module[0].val()), &[0.5; 50], "two steps");
        assert_eq!(values(&copy[0].val()), [1.0; 50]);
    }

    #[test]
    fn clipping_uses_the_norm_of_all_parameters_together() {
        let mut module = vec![Param::from_tensor(row(&[0.0])), Param::from_tensor(row(&[0.0]))];
        let mut adam = Adam::new("test", &module, 1.0);
        // The first step is -rate g / (|g| + epsilon), so a large epsilon shows the clipped g.
        adam.epsilon = 1.0;
        let loss = |of: &Vec<Param<Tensor<2>>>| ((of[0].val() * 3.0 + of[1].val() * 4.0).sum(), ());
        let (gradients, ()) = Gradients::of(&module, loss);
        assert_eq!(values(&adam.step(&mut module, &gradients, 1.0).unwrap()), [5.0]);
        let found: Vec<_> = module.iter().flat_map(|of| values(&of.val())).collect();
        assert_close(&found, &[-0.6 / 1.6, -0.8 / 1.8], "the first step");
    }
}
