//! A value in a graph, and the operations on it.

use std::ops::{Add, Div, Mul, Range, Sub};

use burn::tensor::Tensor;
use halflight_kernels::{dense::Activation, rowwise::RMS_EPSILON};

use super::{
    Attribute::{List, One},
    Graph,
    proto::Type,
};

/// A `[batch, width]` value in the ONNX graph of one step. It has `+`, `-`, `*` and `/`, with
/// another or with a number.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    pub(crate) graph: &'a Graph,
    pub(super) id: usize,
    pub(crate) width: usize,
}

/// What to make of one column.
#[derive(Clone, Copy)]
pub(crate) enum Column {
    /// 1 if it holds this index, else 0.
    Is(usize),
    /// `(x - centre) * scale`, clipped to ± `clip`.
    Scaled { centre: f32, scale: f32, clip: f32 },
}

macro_rules! arithmetic {
    ($($operator:ident $method:ident),*) => {$(
        impl $operator for Node<'_> {
            type Output = Self;
            fn $method(self, other: Self) -> Self {
                self.with(stringify!($operator), other)
            }
        }

        impl $operator<f32> for Node<'_> {
            type Output = Self;
            fn $method(self, other: f32) -> Self {
                self.with(stringify!($operator), self.graph.row([other]))
            }
        }
    )*};
}

arithmetic!(Add add, Sub sub, Mul mul, Div div);

impl Node<'_> {
    /// The elementwise ONNX operator `op`, such as `"Sigmoid"`.
    pub fn map(self, op: &str) -> Self {
        self.graph.apply(op, &[self], &[], self.width)
    }

    /// The elementwise operator `op` of two tensors, which are broadcast.
    pub fn with(self, op: &str, other: Self) -> Self {
        let width = if self.width == 1 { other.width } else { self.width };
        self.graph.apply(op, &[self, other], &[], width)
    }

    /// `values` as a constant in the same graph.
    pub fn constant(self, values: &Tensor<2>) -> Self {
        self.graph.matrix(values)
    }

    pub(crate) fn activate(self, activation: Activation) -> Self {
        match activation {
            Activation::Identity => self,
            Activation::Relu => self.map("Relu"),
            Activation::Elu => self.map("Elu"),
            Activation::Tanh => self.map("Tanh"),
        }
    }

    /// The matrix product.
    pub fn matmul(self, other: Self) -> Self {
        self.graph.apply("MatMul", &[self, other], &[], other.width)
    }

    pub(crate) fn float(self) -> Self {
        self.graph.apply("Cast", &[self], &[One("to", Type::Float as i64)], self.width)
    }

    /// For booleans: `then` where true, else `otherwise`.
    pub(crate) fn choose(self, then: Self, otherwise: Self) -> Self {
        let widths = [self, then, otherwise].map(|of| of.width);
        let width = widths.into_iter().find(|&width| width != 1).unwrap_or(1);
        self.graph.apply("Where", &[self, then, otherwise], &[], width)
    }

    /// Zeros where `condition` holds.
    pub(crate) fn unless(self, condition: Self) -> Self {
        condition.choose(self.graph.row([0.0]), self)
    }

    pub(crate) fn clamp(self, low: Self, high: Self) -> Self {
        self.with("Max", low).with("Min", high)
    }

    /// Those columns.
    pub fn columns(self, range: Range<usize>) -> Self {
        let [start, end, axis] =
            [range.start, range.end, 1].map(|of| self.graph.wholes([of as i64]));
        self.graph.apply("Slice", &[self, start, end, axis], &[], range.len())
    }

    /// The columns at `places`, in that order.
    pub(crate) fn gather(self, places: impl IntoIterator<Item = usize>) -> Self {
        let places = self.graph.wholes(places.into_iter().map(|place| place as i64));
        self.graph.apply("Gather", &[self, places], &[One("axis", 1)], places.width)
    }

    /// `N` equal blocks of columns.
    pub fn blocks<const N: usize>(self) -> [Self; N] {
        let width = self.width / N;
        std::array::from_fn(|block| self.columns(block * width..(block + 1) * width))
    }

    /// Side by side. There must be one or more.
    pub fn cat(parts: &[Self]) -> Self {
        let width = parts.iter().map(|part| part.width).sum();
        parts[0].graph.apply("Concat", parts, &[One("axis", 1)], width)
    }

    /// With these axes after the first, which takes up the rest.
    pub(crate) fn reshape(self, axes: &[usize]) -> Self {
        let shape = self.graph.wholes([-1].into_iter().chain(axes.iter().map(|&of| of as i64)));
        self.graph.apply("Reshape", &[self, shape], &[], axes[axes.len() - 1])
    }

    /// The width is not kept up, so a [`reshape`](Self::reshape) must end such a stretch.
    pub(crate) fn permute(self, order: &[usize]) -> Self {
        self.graph.apply("Transpose", &[self], &[List("perm", order)], self.width)
    }

    /// The sum over `axis`, which stays with length 1.
    pub(crate) fn sum(self, axis: i64) -> Self {
        self.graph.apply("ReduceSum", &[self, self.graph.wholes([axis])], &[], 1)
    }

    /// The place of the first greatest value in each row.
    pub(crate) fn argmax(self) -> Self {
        self.graph.apply("ArgMax", &[self], &[One("axis", 1)], 1).float()
    }

    pub(crate) fn softmax(self, axis: i64) -> Self {
        self.graph.apply("Softmax", &[self], &[One("axis", axis)], self.width)
    }

    pub(crate) fn rms_norm(self) -> Self {
        self / ((self * self).sum(1) / self.width as f32 + RMS_EPSILON).map("Sqrt")
    }

    /// One column for each pair of a place in `self` and what to make of it.
    pub(crate) fn recode(self, columns: &[(usize, Column)]) -> Self {
        // A comparison with NaN is never true, and a clip of 0 leaves nothing.
        let numbers = |column: Column| match column {
            Column::Is(index) => [index as f32, 0.0, 0.0, 0.0],
            Column::Scaled { centre, scale, clip } => [f32::NAN, centre, scale, clip],
        };
        let [index, centre, scale, clip] =
            [0, 1, 2, 3].map(|at| self.graph.row(columns.iter().map(|of| numbers(of.1)[at])));
        let x = self.gather(columns.iter().map(|of| of.0));
        x.with("Equal", index).float() + ((x - centre) * scale).clamp(clip.map("Neg"), clip)
    }

    /// One step of a sliding window: the last rows side by side, and the
    /// next state.
    pub(crate) fn windows(self, state: Self) -> (Self, Self) {
        let cached = state.width - 1;
        let frames = Self::cat(&[state.columns(0..cached), self]);
        let most = self.graph.row([(cached / self.width) as f32]);
        let count = (state.columns(cached..state.width) + 1.0).with("Min", most);
        (frames, Self::cat(&[frames.columns(self.width..frames.width), count]))
    }
}
