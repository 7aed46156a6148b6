//! Taking gradients.

use std::collections::HashMap;

use burn::{
    module::{Module, ModuleMapper, ModuleVisitor, Param, ParamId},
    tensor::Tensor,
};
use halflight_kernels::{
    adam::squared_norm,
    parallel::{Sum, add_up},
};

use super::{
    ops::{self, Host},
    scalar,
};
use crate::device;

/// `tensor` itself if it is a matrix, and otherwise its elements as one row.
fn as_matrix<const D: usize>(tensor: Tensor<D>) -> Tensor<2> {
    match D {
        2 => Tensor::from_dispatch(tensor.into_dispatch()),
        _ => tensor.reshape([1, -1]),
    }
}

/// What `read` makes of each parameter of `module`, in a fixed order.
fn each<T>(module: &impl Module, read: impl ReadParameter<T>) -> Vec<T> {
    struct Collect<R, T>(R, Vec<T>);
    impl<R: ReadParameter<T>, T> ModuleVisitor for Collect<R, T> {
        fn visit_float<const D: usize>(&mut self, parameter: &Param<Tensor<D>>) {
            self.1.extend(self.0.read(parameter));
        }
    }
    let mut collect = Collect(read, Vec::new());
    module.visit(&mut collect);
    collect.1
}

/// A closure cannot be generic in the rank.
trait ReadParameter<T> {
    fn read<const D: usize>(&mut self, parameter: &Param<Tensor<D>>) -> Option<T>;
}

/// Every parameter of `module` as a matrix, with its id, in a fixed order.
pub(super) fn parameters(module: &impl Module) -> Vec<(ParamId, Tensor<2>)> {
    struct Value;
    impl ReadParameter<(ParamId, Tensor<2>)> for Value {
        fn read<const D: usize>(&mut self, of: &Param<Tensor<D>>) -> Option<(ParamId, Tensor<2>)> {
            Some((of.id, as_matrix(of.val())))
        }
    }
    each(module, Value)
}

/// Gives the parameters of `module` new values, in the order of [`parameters`].
pub(super) fn assign<M: Module>(module: &mut M, values: Vec<Tensor<2>>) {
    struct Assign(std::vec::IntoIter<Tensor<2>>);
    impl ModuleMapper for Assign {
        fn map_float<const D: usize>(&mut self, parameter: Param<Tensor<D>>) -> Param<Tensor<D>> {
            let value = self.0.next().expect("a value for each parameter");
            parameter.map(|old| match D {
                2 => Tensor::from_dispatch(value.into_dispatch()),
                _ => value.reshape(old.dims()),
            })
        }
    }
    *module = module.clone().map(&mut Assign(values.into_iter()));
}

/// Takes the [`parameters`] out of `module`, so that they can change without a copy. It is of no use
/// until they are [assigned](assign) again.
pub(super) fn take_parameters<M: Module>(module: &mut M) -> Vec<(ParamId, Tensor<2>)> {
    struct Hollow(Option<Tensor<2>>);
    impl ModuleMapper for Hollow {
        fn map_float<const D: usize>(&mut self, parameter: Param<Tensor<D>>) -> Param<Tensor<D>> {
            // Other ranks stay, as their shapes are needed.
            if D != 2 {
                return parameter;
            }
            parameter.map(|old| {
                let stand_in = self.0.get_or_insert_with(|| Tensor::zeros([1, 1], &old.device()));
                Tensor::from_dispatch(stand_in.clone().into_dispatch())
            })
        }
    }
    let taken = parameters(module);
    *module = module.clone().map(&mut Hollow(None));
    taken
}

/// The gradient of one loss for each parameter that it depends on.
pub struct Gradients(pub(super) HashMap<ParamId, Tensor<2>>);

impl Gradients {
    /// Differentiates the first value that `loss` returns, which it computes from a tracked copy of
    /// `module`. Any other module that it uses is a constant.
    pub fn of<M: Module, T>(module: &M, loss: impl FnOnce(&M) -> (Tensor<1>, T)) -> (Self, T) {
        struct Take(burn::tensor::Gradients);
        impl ReadParameter<(ParamId, Tensor<2>)> for Take {
            fn read<const D: usize>(
                &mut self,
                of: &Param<Tensor<D>>,
            ) -> Option<(ParamId, Tensor<2>)> {
                Some((of.id, as_matrix(of.val().grad_remove(&mut self.0)?)))
            }
        }
        let tracked = module.clone().train();
        let (loss, extra) = loss(&tracked);
        if !ops::on_cpu(&loss) {
            device::count_update();
        }
        (Self(each(&tracked, Take(loss.backward())).into_iter().collect()), extra)
    }

    /// `scale` times these, plus each of `terms` times its factor. All are on the CPU.
    pub(super) fn mix(mut self, scale: f32, terms: Vec<(f32, Self)>) -> Self {
        for (id, gradient) in terms.iter().flat_map(|(_, term)| &term.0) {
            self.0.entry(*id).or_insert_with(|| gradient.zeros_like());
        }
        let with_terms = |(id, total)| {
            let term =
                |(factor, of): &(f32, Self)| Some((*factor, Host::new(of.0.get(&id)?.clone())));
            (id, Host::new(total), terms.iter().filter_map(term).collect::<Vec<_>>())
        };
        let mut arrays: Vec<_> = self.0.into_iter().map(with_terms).collect();
        let sums = arrays.iter_mut().map(|(_, total, terms)| {
            let terms = terms.iter().map(|(factor, term)| (*factor, term.values())).collect();
            Sum { total: total.values_mut(), scale, terms }
        });
        add_up(&mut sums.collect::<Vec<_>>());
        Self(arrays.into_iter().map(|(id, total, _)| (id, total.into_tensor())).collect())
    }

    #[cfg(test)]
    pub(crate) fn get(&self, parameter: &Param<Tensor<2>>) -> &Tensor<2> {
        &self.0[&parameter.id]
    }

    /// The Euclidean norm over all parameters of `module`.
    #[cfg(test)]
    pub(crate) fn norm(&self, module: &impl Module) -> f64 {
        self.norm_of(&parameters(module))
    }

    pub(super) fn norm_of(&self, parameters: &[(ParamId, Tensor<2>)]) -> f64 {
        let gradients = || parameters.iter().filter_map(|(id, _)| self.0.get(id)).cloned();
        if !gradients().all(|gradient| ops::on_cpu(&gradient)) {
            return scalar(
                &Tensor::cat(gradients().map(|of| of.square().sum()).collect(), 0).sum(),
            )
            .sqrt();
        }
        let arrays: Vec<_> = gradients().map(Host::new).collect();
        squared_norm(&arrays.iter().map(Host::values).collect::<Vec<_>>()).sqrt()
    }
}
