//! One step of a policy as an ONNX graph. Each part of a network has a `trace` beside its `forward`.

mod node;
mod proto;

use std::cell::RefCell;

use burn::tensor::Tensor;
use halflight_envs::EnvSpec;

use self::proto::{Model, Type};

pub use self::node::Node;
pub(crate) use self::{node::Column, proto::Attribute};

/// A graph under construction.
#[derive(Default)]
pub(crate) struct Graph {
    model: RefCell<Model>,
    names: RefCell<Vec<String>>,
}

/// The inputs of a graph. The last three are zeros at an episode's first step, whatever was fed.
#[derive(Clone, Copy)]
pub struct Ports<'a> {
    pub(crate) observation: Node<'a>,
    pub(crate) mask: Option<Node<'a>>,
    pub(crate) first: Node<'a>,
    pub(crate) previous_action: Node<'a>,
    pub(crate) previous_reward: Node<'a>,
    pub(crate) memory: Node<'a>,
}

/// The outputs of a graph.
pub struct Traced<'a> {
    pub(crate) action: Node<'a>,
    /// The logits or values of the options of every choice.
    pub(crate) scores: Option<Node<'a>>,
    pub(crate) memory: Node<'a>,
}

impl Graph {
    /// The model of the step that `trace` describes, if it describes one.
    pub(crate) fn model(
        spec: &EnvSpec,
        memory_width: usize,
        metadata: &[(&str, String)],
        trace: impl for<'a> FnOnce(Ports<'a>) -> Option<Traced<'a>>,
    ) -> Option<Vec<u8>> {
        let graph = Self::default();
        let observation = graph.input("observation", Type::Float, spec.observations.width());
        let first = graph.input("first", Type::Bool, 1);
        let cleared = |name, width| graph.input(name, Type::Float, width).unless(first);
        let Traced { action, scores, memory } = trace(Ports {
            observation,
            first,
            previous_action: cleared("previous_action", spec.actions.width()),
            previous_reward: cleared("previous_reward", 1),
            memory: cleared("memory", memory_width),
            mask: spec.masked.then(|| graph.input("action_mask", Type::Bool, spec.mask_width())),
        })?;
        graph.output("action", action);
        graph.output("next_memory", memory);
        scores.into_iter().for_each(|scores| graph.output("scores", scores));
        Some(graph.model.borrow().encode(metadata))
    }

    fn named(&self, name: Option<&str>, width: usize) -> (Node<'_>, String) {
        let mut names = self.names.borrow_mut();
        let id = names.len();
        names.push(name.map_or(format!("v{id}"), String::from));
        (Node { graph: self, id, width }, names[id].clone())
    }

    fn input(&self, name: &str, kind: Type, width: usize) -> Node<'_> {
        self.model.borrow_mut().inputs.push(proto::port(name, kind, width));
        self.named(Some(name), width).0
    }

    fn output(&self, name: &str, node: Node) {
        let mut model = self.model.borrow_mut();
        model.nodes.push(proto::node("Identity", &[&self.names.borrow()[node.id]], name, &[]));
        model.outputs.push(proto::port(name, Type::Float, node.width));
    }

    fn constant(&self, kind: Type, shape: &[usize], raw: Vec<u8>) -> Node<'_> {
        let (node, name) = self.named(None, shape.last().copied().unwrap_or(1));
        self.model.borrow_mut().constants.push(proto::tensor(&name, kind, shape, raw));
        node
    }

    /// One row of constants.
    pub(crate) fn row(&self, values: impl IntoIterator<Item = f32>) -> Node<'_> {
        let raw: Vec<_> = values.into_iter().flat_map(f32::to_le_bytes).collect();
        self.constant(Type::Float, &[1, raw.len() / 4], raw)
    }

    pub(crate) fn matrix(&self, matrix: &Tensor<2>) -> Node<'_> {
        let raw = matrix.to_data().iter::<f32>().flat_map(f32::to_le_bytes).collect();
        self.constant(Type::Float, &matrix.dims(), raw)
    }

    fn wholes(&self, values: impl IntoIterator<Item = i64>) -> Node<'_> {
        let raw: Vec<_> = values.into_iter().flat_map(i64::to_le_bytes).collect();
        self.constant(Type::Whole, &[raw.len() / 8], raw)
    }

    /// The ONNX operator `op`, whose result has `width` columns.
    pub(crate) fn apply(
        &self,
        op: &str,
        inputs: &[Node],
        attributes: &[Attribute],
        width: usize,
    ) -> Node<'_> {
        let (node, name) = self.named(None, width);
        let names = self.names.borrow();
        let inputs: Vec<_> = inputs.iter().map(|input| names[input.id].as_str()).collect();
        self.model.borrow_mut().nodes.push(proto::node(op, &inputs, &name, attributes));
        node
    }
}
