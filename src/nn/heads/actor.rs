//! A policy head, for discrete and real actions alike.

use burn::{module::Module, tensor::Tensor};

use crate::{
    nn::{ActionLayout, Distribution, Init, Mask, Mlp},
    onnx::Node,
};

/// The range of the log of the actor's deviation.
const LOG_STD: (f32, f32) = (-5.0, 1.0);

/// A policy whose deviations depend on the summary.
#[derive(Module, Debug)]
pub struct Actor {
    head: Mlp,
    least_log_std: f32,
}

impl Actor {
    /// From a summary of `summary` floats, through `hidden` layers. It starts nearly uniform.
    pub fn new(summary: usize, hidden: &[usize], layout: &ActionLayout, init: &mut Init) -> Self {
        let head = init.head(summary, hidden, layout.width() + layout.reals(), 0.01);
        Self { head, least_log_std: LOG_STD.0 }
    }

    pub(crate) fn with_least_log_std(self, least_log_std: f32) -> Self {
        Self { least_log_std, ..self }
    }

    /// Over real actions this is the Gaussian before any tanh.
    pub fn distribution<'a>(
        &self,
        z: Tensor<2>,
        layout: &'a ActionLayout,
        mask: &Mask,
    ) -> Distribution<'a> {
        let (outputs, reals) = (self.head.forward(z), layout.reals());
        let log_std = (reals > 0).then(|| {
            outputs.clone().narrow(1, layout.width(), reals).clamp(self.least_log_std, LOG_STD.1)
        });
        Distribution::new(layout, outputs, log_std, mask)
    }

    /// The logits, the means and the log-deviations.
    pub(crate) fn trace<'a>(&self, z: Node<'a>) -> Node<'a> {
        self.head.trace(z)
    }
}
