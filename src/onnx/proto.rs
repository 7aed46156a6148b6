//! The few messages of `onnx.proto` that a model needs. The numbers are its fields'.

const IR_VERSION: i64 = 8;
const OPSET: i64 = 17;

/// `TensorProto.DataType`.
#[derive(Clone, Copy)]
pub(super) enum Type {
    Float = 1,
    Whole = 7,
    Bool = 9,
}

/// An attribute of an operator.
#[derive(Clone, Copy)]
pub(crate) enum Attribute<'a> {
    One(&'a str, i64),
    List(&'a str, &'a [usize]),
}

/// An encoded message.
#[derive(Default)]
pub(super) struct Message(Vec<u8>);

impl Message {
    fn varint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.0.push(value as u8);
    }

    fn whole(mut self, field: u64, value: i64) -> Self {
        self.varint(field << 3);
        self.varint(value as u64);
        self
    }

    fn bytes(mut self, field: u64, bytes: impl AsRef<[u8]>) -> Self {
        self.varint(field << 3 | 2);
        self.varint(bytes.as_ref().len() as u64);
        self.0.extend_from_slice(bytes.as_ref());
        self
    }

    fn each(self, field: u64, items: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        items.into_iter().fold(self, |message, item| message.bytes(field, item))
    }

    fn wholes(self, field: u64, values: &[usize]) -> Self {
        values.iter().fold(self, |message, &value| message.whole(field, value as i64))
    }
}

impl AsRef<[u8]> for Message {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

fn new() -> Message {
    Message::default()
}

pub(super) fn tensor(name: &str, kind: Type, shape: &[usize], raw: Vec<u8>) -> Message {
    new().wholes(1, shape).whole(2, kind as i64).bytes(8, name).bytes(9, raw)
}

pub(super) fn node(op: &str, inputs: &[&str], output: &str, attributes: &[Attribute]) -> Message {
    let attributes = attributes.iter().map(|attribute| match *attribute {
        Attribute::One(name, value) => new().bytes(1, name).whole(3, value).whole(20, 2),
        Attribute::List(name, values) => new().bytes(1, name).wholes(8, values).whole(20, 7),
    });
    new().each(1, inputs).bytes(2, output).bytes(4, op).each(5, attributes)
}

/// An input or output of the shape `[batch, width]`.
pub(super) fn port(name: &str, kind: Type, width: usize) -> Message {
    let shape = new().each(1, [new().bytes(2, "batch"), new().whole(1, width as i64)]);
    let tensor = new().whole(1, kind as i64).bytes(2, shape);
    new().bytes(1, name).bytes(2, new().bytes(1, tensor))
}

#[derive(Default)]
pub(super) struct Model {
    pub(super) nodes: Vec<Message>,
    pub(super) constants: Vec<Message>,
    pub(super) inputs: Vec<Message>,
    pub(super) outputs: Vec<Message>,
}

impl Model {
    pub(super) fn encode(&self, metadata: &[(&str, String)]) -> Vec<u8> {
        let graph = new().each(1, &self.nodes).bytes(2, "policy").each(5, &self.constants);
        let graph = graph.each(11, &self.inputs).each(12, &self.outputs);
        let metadata = metadata.iter().map(|(key, value)| new().bytes(1, key).bytes(2, value));
        let model =
            new().whole(1, IR_VERSION).bytes(2, "halflight").bytes(3, env!("CARGO_PKG_VERSION"));
        model.bytes(7, graph).bytes(8, new().whole(2, OPSET)).each(14, metadata).0
    }
}
