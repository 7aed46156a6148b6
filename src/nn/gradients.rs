//! Taking gradients.

use std::{
    collections::HashMap,
    sync::{Mutex, MutexGuard, PoisonError},
};

use burn::{
    module::{Module, ModuleMapper, ModuleVisitor, Param, ParamId},
    tensor::Tensor,
};
use halflight_kernels::adam::squared_norm;

use super::{ops, scalar};

/// Burn's graph is shared by the process, and concurrent backward passes can lose gradients.
pub(super) fn exclusive_autodiff() -> MutexGuard<'static, ()> {
    static AUTODIFF: Mutex<()> = Mutex::new(());
    AUTODIFF.lock().unwrap_or_else(PoisonError::into_inner)
}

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
        let _alone = exclusive_autodiff();
        let tracked = module.clone().train();
        let (loss, extra) = loss(&tracked);
        (Self(each(&tracked, Take(loss.backward())).into_iter().collect()), extra)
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
        let squared = |gradient: &Tensor<2>| match ops::on_cpu(gradient) {
            true => ops::read(gradient, squared_norm),
            false => scalar(&gradient.clone().square().sum()),
        };
        parameters.iter().filter_map(|(id, _)| self.0.get(id)).map(squared).sum::<f64>().sqrt()
    }
}
