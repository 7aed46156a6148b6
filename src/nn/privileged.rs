//! What a critic reads of the state that only training may see.

use burn::{module::Module, tensor::Tensor};

use super::{Init, Inputs, Mlp};

const HIDDEN: usize = 64;

/// Embeds the privileged state and adds it to the summary of the history. A critic needs both: from
/// the state alone its values would be biased, as the policy acts on the history.
#[derive(Module, Debug)]
pub(crate) struct Privileged {
    layers: Mlp,
}

impl Privileged {
    /// For summaries of `summary` floats, if the run has privileged state.
    pub(crate) fn new(inputs: &Inputs, summary: usize, init: &mut Init) -> Option<Self> {
        let width = inputs.privileged.as_ref()?.width();
        Some(Self { layers: init.head(width, &[HIDDEN], summary, 1.0) })
    }

    /// What a critic reads, given the summaries `z` and the coded `state` at the same steps.
    pub(crate) fn inform(own: Option<&Self>, z: Tensor<2>, state: Option<Tensor<2>>) -> Tensor<2> {
        match own.zip(state) {
            Some((own, state)) => z + own.layers.forward(state),
            None => z,
        }
    }
}
