//! A core of any type, as one burn module.

use std::{any::Any, fmt};

use burn::{
    module::{
        Content, Devices, Module, ModuleDisplay, ModuleDisplayDefault, ModuleMapper, ModuleVisitor,
        Param,
    },
    tensor::{Device, Tensor},
};
use halflight_kernels::Sequences;

use super::MemoryCore;
use crate::onnx::Node;

pub(crate) struct Core(Box<dyn Erased>);

impl Core {
    pub(super) fn new(core: impl MemoryCore) -> Self {
        assert!(core.state_width() > 0, "a memory core needs a state");
        Self(Box::new(core))
    }

    pub(crate) fn state_width(&self) -> usize {
        self.0.width()
    }

    pub(crate) fn least_shard(&self) -> usize {
        self.0.least_shard()
    }

    pub(crate) fn unroll(
        &self,
        x: Tensor<2>,
        sequences: &Sequences,
        state: Tensor<2>,
    ) -> (Tensor<2>, Tensor<2>) {
        self.0.run(x, sequences, state)
    }

    pub(crate) fn trace<'a>(&self, x: Node<'a>, state: Node<'a>) -> Option<(Node<'a>, Node<'a>)> {
        self.0.traced(x, state)
    }
}

/// A step of a walk through a module. Burn's walkers are generic, so they cannot cross a `dyn`.
enum Event<'a> {
    Enter(&'a str, &'a str),
    Exit(&'a str, &'a str),
    /// A `Param<Tensor<D>>`.
    Visit(&'a dyn Any),
    /// An `Option<Param<Tensor<D>>>`, to replace.
    Map(&'a mut dyn Any),
}

/// Turns a walk into events.
struct Relay<'a>(&'a mut dyn FnMut(Event));

impl ModuleVisitor for Relay<'_> {
    fn enter_module(&mut self, name: &str, container: &str) {
        self.0(Event::Enter(name, container));
    }

    fn exit_module(&mut self, name: &str, container: &str) {
        self.0(Event::Exit(name, container));
    }

    fn visit_float<const D: usize>(&mut self, parameter: &Param<Tensor<D>>) {
        self.0(Event::Visit(parameter));
    }
}

impl ModuleMapper for Relay<'_> {
    fn enter_module(&mut self, name: &str, container: &str) {
        self.0(Event::Enter(name, container));
    }

    fn exit_module(&mut self, name: &str, container: &str) {
        self.0(Event::Exit(name, container));
    }

    fn map_float<const D: usize>(&mut self, parameter: Param<Tensor<D>>) -> Param<Tensor<D>> {
        let mut place = Some(parameter);
        self.0(Event::Map(&mut place));
        place.expect("a mapper returns a parameter")
    }
}

/// Evaluates `$handled`, with `$rank` as each rank in turn, until it is true.
macro_rules! by_rank {
    ($rank:ident => $handled:expr) => {
        by_rank!($rank => $handled, 2 1 3 4 5)
    };
    ($rank:ident => $handled:expr, $($each:literal)*) => {
        assert!(
            $({ const $rank: usize = $each; $handled })||*,
            "a memory core's parameters can have at most 5 axes"
        )
    };
}

/// What [`Module`] can do to a whole module.
enum Change<'a> {
    Train,
    Valid,
    Materialize,
    Fork(&'a Device),
    MoveTo(&'a Device),
    Map(Relay<'a>),
}

trait Erased: fmt::Debug + Send + Sync {
    fn width(&self) -> usize;
    fn least_shard(&self) -> usize;
    fn run(&self, x: Tensor<2>, sequences: &Sequences, state: Tensor<2>) -> (Tensor<2>, Tensor<2>);
    fn traced<'a>(&self, x: Node<'a>, state: Node<'a>) -> Option<(Node<'a>, Node<'a>)>;
    fn copy(&self) -> Core;
    fn add_devices(&self, devices: Devices) -> Devices;
    fn walk(&self, relay: Relay);
    fn change(self: Box<Self>, change: Change) -> Core;
}

impl<C: MemoryCore> Erased for C {
    fn width(&self) -> usize {
        self.state_width()
    }

    fn least_shard(&self) -> usize {
        C::LEAST_SHARD
    }

    fn run(&self, x: Tensor<2>, sequences: &Sequences, state: Tensor<2>) -> (Tensor<2>, Tensor<2>) {
        self.unroll(x, sequences, state)
    }

    fn traced<'a>(&self, x: Node<'a>, state: Node<'a>) -> Option<(Node<'a>, Node<'a>)> {
        self.trace(x, state)
    }

    fn copy(&self) -> Core {
        Core(Box::new(self.clone()))
    }

    fn add_devices(&self, devices: Devices) -> Devices {
        self.collect_devices(devices)
    }

    fn walk(&self, mut relay: Relay) {
        self.visit(&mut relay);
    }

    fn change(self: Box<Self>, change: Change) -> Core {
        Core(Box::new(match change {
            Change::Train => self.train(),
            Change::Valid => self.valid(),
            Change::Materialize => self.materialize(),
            Change::Fork(device) => self.fork(device),
            Change::MoveTo(device) => self.to_device(device),
            Change::Map(mut relay) => self.map(&mut relay),
        }))
    }
}

impl Module for Core {
    fn collect_devices(&self, devices: Devices) -> Devices {
        self.0.add_devices(devices)
    }

    fn fork(self, device: &Device) -> Self {
        self.0.change(Change::Fork(device))
    }

    fn to_device(self, device: &Device) -> Self {
        self.0.change(Change::MoveTo(device))
    }

    fn train(self) -> Self {
        self.0.change(Change::Train)
    }

    fn valid(&self) -> Self {
        self.0.copy().0.change(Change::Valid)
    }

    fn materialize(self) -> Self {
        self.0.change(Change::Materialize)
    }

    fn visit<V: ModuleVisitor>(&self, visitor: &mut V) {
        self.0.walk(Relay(&mut |event| match event {
            Event::Enter(name, container) => visitor.enter_module(name, container),
            Event::Exit(name, container) => visitor.exit_module(name, container),
            Event::Visit(any) => by_rank!(D => {
                any.downcast_ref().map(|of| visitor.visit_float::<D>(of)).is_some()
            }),
            Event::Map(_) => unreachable!("a visit maps nothing"),
        }));
    }

    fn map<M: ModuleMapper>(self, mapper: &mut M) -> Self {
        self.0.change(Change::Map(Relay(&mut |event| match event {
            Event::Enter(name, container) => mapper.enter_module(name, container),
            Event::Exit(name, container) => mapper.exit_module(name, container),
            Event::Map(any) => by_rank!(D => {
                let place = any.downcast_mut::<Option<Param<Tensor<D>>>>();
                place.map(|place| *place = place.take().map(|of| mapper.map_float(of))).is_some()
            }),
            Event::Visit(_) => unreachable!("a map visits nothing"),
        })))
    }
}

impl Clone for Core {
    fn clone(&self) -> Self {
        self.0.copy()
    }
}

impl fmt::Debug for Core {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl ModuleDisplayDefault for Core {
    fn content(&self, content: Content) -> Option<Content> {
        content.set_top_level_type("Core").optional()
    }
}

impl ModuleDisplay for Core {}
