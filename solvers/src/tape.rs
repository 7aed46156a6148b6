//! Reverse-mode differentiation of small `f64` matrices.

use std::{
    cell::RefCell,
    ops::{Add, Mul, Sub},
    rc::Rc,
};

pub(crate) type Mat = nalgebra::DMatrix<f64>;

/// Turns the gradient of a result into that of one of its inputs.
type Pull = Box<dyn Fn(&Mat) -> Mat>;
/// For each result, the inputs that depend on the parameters.
type Tape = Rc<RefCell<Vec<Vec<(usize, Pull)>>>>;

/// A matrix that remembers how it came from the parameters, if it did.
///
/// `*` is the matrix product. `+`, `-` and [`times`](Self::times) repeat a single row or column.
#[derive(Clone)]
pub(crate) struct Var {
    value: Rc<Mat>,
    node: Option<(Tape, usize)>,
}

/// The number that `function` makes of the column `parameters`, and its gradient.
pub(crate) fn differentiate(
    parameters: &[f64],
    function: impl FnOnce(Var) -> Var,
) -> (f64, Vec<f64>) {
    let tape = Tape::new(RefCell::new(vec![Vec::new()]));
    let result = function(Var { node: Some((tape.clone(), 0)), ..Var::column(parameters) });
    let mut nodes = tape.take();
    let mut gradients: Vec<Option<Mat>> = vec![None; nodes.len()];
    gradients[0] = Some(Mat::zeros(parameters.len(), 1));
    if let Some((_, last)) = result.node {
        gradients[last] = Some(Mat::repeat(1, 1, 1.0));
    }
    while let (2.., Some(inputs)) = (nodes.len(), nodes.pop()) {
        let Some(gradient) = gradients.pop().flatten() else { continue };
        for (input, pull) in inputs {
            match &mut gradients[input] {
                Some(sum) => *sum += pull(&gradient),
                none => *none = Some(pull(&gradient)),
            }
        }
    }
    (result.number(), gradients.swap_remove(0).map_or_else(Vec::new, |of| of.data.into()))
}

impl From<Mat> for Var {
    fn from(value: Mat) -> Self {
        Self { value: Rc::new(value), node: None }
    }
}

impl From<f64> for Var {
    fn from(number: f64) -> Self {
        Mat::repeat(1, 1, number).into()
    }
}

/// `combine` of each pair of elements, repeating a single row or column.
fn spread(left: &Mat, right: &Mat, combine: impl Fn(f64, f64) -> f64) -> Mat {
    if left.shape() == right.shape() {
        return left.zip_map(right, combine);
    }
    let at = |of: &Mat, row: usize, column: usize| {
        of[(row.min(of.nrows() - 1), column.min(of.ncols() - 1))]
    };
    let (rows, columns) = (left.nrows().max(right.nrows()), left.ncols().max(right.ncols()));
    Mat::from_fn(rows, columns, |row, column| {
        combine(at(left, row, column), at(right, row, column))
    })
}

/// Sums over what [`spread`] repeated.
fn gather(mut gradient: Mat, (rows, columns): (usize, usize)) -> Mat {
    if rows < gradient.nrows() {
        gradient = Mat::from_fn(1, gradient.ncols(), |_, column| gradient.column(column).sum());
    }
    if columns < gradient.ncols() {
        gradient = Mat::from_vec(rows, 1, gradient.column_sum().data.into());
    }
    gradient
}

/// A singular matrix gives NaN, which an optimiser takes as a step too far.
pub(crate) fn inverse(matrix: &Mat) -> Mat {
    matrix.clone().lu().try_inverse().unwrap_or_else(|| matrix * f64::NAN)
}

/// ln |det|.
pub(crate) fn log_det(matrix: &Mat) -> f64 {
    matrix.clone().lu().u().diagonal().iter().map(|pivot| pivot.abs().ln()).sum()
}

impl Var {
    pub fn column(values: &[f64]) -> Self {
        Mat::from_column_slice(values.len(), 1, values).into()
    }

    pub fn identity(size: usize) -> Self {
        Mat::identity(size, size).into()
    }

    pub fn zeros(rows: usize, columns: usize) -> Self {
        Mat::zeros(rows, columns).into()
    }

    pub fn value(&self) -> &Mat {
        &self.value
    }

    /// The one element.
    pub fn number(&self) -> f64 {
        self.value[0]
    }

    pub fn rows(&self) -> usize {
        self.value.nrows()
    }

    /// Whether it depends on the parameters.
    pub fn is_traced(&self) -> bool {
        self.node.is_some()
    }

    fn derived<'a>(
        value: impl Into<Rc<Mat>>,
        inputs: impl IntoIterator<Item = (&'a Self, Pull)>,
    ) -> Self {
        let (mut tape, mut traced) = (None, Vec::new());
        for (input, pull) in inputs {
            if let Some((of, index)) = &input.node {
                tape = Some(of);
                traced.push((*index, pull));
            }
        }
        let node = tape.map(|tape| {
            tape.borrow_mut().push(traced);
            (tape.clone(), tape.borrow().len() - 1)
        });
        Self { value: value.into(), node }
    }

    fn unary(&self, value: impl Into<Rc<Mat>>, pull: impl Fn(&Mat) -> Mat + 'static) -> Self {
        Self::derived(value, [(self, Box::new(pull) as Pull)])
    }

    fn binary(
        &self,
        other: &Self,
        value: Mat,
        left: impl Fn(&Mat) -> Mat + 'static,
        right: impl Fn(&Mat) -> Mat + 'static,
    ) -> Self {
        Self::derived(value, [(self, Box::new(left) as Pull), (other, Box::new(right))])
    }

    /// A number whose gradient with respect to each input is known.
    pub fn with_gradients<'a>(
        number: f64,
        inputs: impl IntoIterator<Item = (&'a Self, Mat)>,
    ) -> Self {
        let pull = |gradient: Mat| Box::new(move |weight: &Mat| &gradient * weight[0]) as Pull;
        Self::derived(Mat::repeat(1, 1, number), inputs.into_iter().map(|(of, by)| (of, pull(by))))
    }

    pub fn t(&self) -> Self {
        self.unary(self.value.transpose(), Mat::transpose)
    }

    pub fn scaled(&self, factor: f64) -> Self {
        self.unary(&*self.value * factor, move |gradient| gradient * factor)
    }

    /// The product of elements.
    pub fn times(&self, other: &Self) -> Self {
        let pull = |own: &Self, factor: &Self| {
            let (shape, factor) = (own.value.shape(), factor.value.clone());
            move |gradient: &Mat| gather(spread(gradient, &factor, f64::mul), shape)
        };
        let product = spread(&self.value, &other.value, f64::mul);
        self.binary(other, product, pull(self, other), pull(other, self))
    }

    /// `function` of each element. `slope` is its derivative, given the input and the output.
    pub fn map(
        &self,
        function: impl Fn(f64) -> f64,
        slope: impl Fn(f64, f64) -> f64 + 'static,
    ) -> Self {
        let (input, output) = (self.value.clone(), Rc::new(self.value.map(function)));
        self.unary(output.clone(), move |gradient| {
            gradient.zip_zip_map(&input, &output, |weight, x, y| weight * slope(x, y))
        })
    }

    pub fn exp(&self) -> Self {
        self.map(f64::exp, |_, y| y)
    }

    pub fn ln(&self) -> Self {
        self.map(f64::ln, |x, _| x.recip())
    }

    pub fn sin(&self) -> Self {
        self.map(f64::sin, |x, _| x.cos())
    }

    pub fn cos(&self) -> Self {
        self.map(f64::cos, |x, _| -x.sin())
    }

    pub fn squared(&self) -> Self {
        self.map(|x| x * x, |x, _| 2.0 * x)
    }

    fn summed(&self, shape: (usize, usize)) -> Self {
        let (rows, columns) = self.value.shape();
        let repeat = move |gradient: &Mat| spread(&Mat::zeros(rows, columns), gradient, f64::add);
        self.unary(gather((*self.value).clone(), shape), repeat)
    }

    pub fn sum(&self) -> Self {
        self.summed((1, 1))
    }

    /// The sum of each row, as a column.
    pub fn row_sums(&self) -> Self {
        self.summed((self.rows(), 1))
    }

    /// The diagonal of a square matrix, as a column.
    pub fn diagonal(&self) -> Self {
        self.times(&Self::identity(self.rows())).row_sums()
    }

    /// A column as a diagonal matrix.
    pub fn to_diagonal(&self) -> Self {
        self.times(&Self::identity(self.rows()))
    }

    pub fn symmetrised(&self) -> Self {
        let average = |matrix: &Mat| (matrix + matrix.transpose()) / 2.0;
        self.unary(average(&self.value), average)
    }

    pub fn inverse(&self) -> Self {
        let result = Rc::new(inverse(&self.value));
        self.unary(result.clone(), move |gradient| {
            let transposed = result.transpose();
            -(&transposed * gradient * &transposed)
        })
    }

    /// ln |det|.
    pub fn log_det(&self) -> Self {
        let input = self.value.clone();
        let pull = move |weight: &Mat| inverse(&input).transpose() * weight[0];
        self.unary(Mat::repeat(1, 1, log_det(&self.value)), pull)
    }

    /// The part of this `shape` that begins at `corner`.
    pub fn block(&self, corner: (usize, usize), shape: (usize, usize)) -> Self {
        let (rows, columns) = self.value.shape();
        self.unary(self.value.view(corner, shape).into_owned(), move |gradient| {
            let mut whole = Mat::zeros(rows, columns);
            whole.view_mut(corner, shape).copy_from(gradient);
            whole
        })
    }

    pub fn column_at(&self, index: usize) -> Self {
        self.block((0, index), (self.rows(), 1))
    }

    /// Cuts a column into matrices of these shapes, each filled by columns.
    pub fn unpack<const N: usize>(&self, shapes: [(usize, usize); N]) -> [Self; N] {
        let mut start = 0;
        shapes.map(|(rows, columns)| {
            let part = self.block((start, 0), (rows * columns, 1));
            start += rows * columns;
            let flat =
                |gradient: &Mat| Mat::from_column_slice(gradient.len(), 1, gradient.as_slice());
            part.unary(Mat::from_column_slice(rows, columns, part.value.as_slice()), flat)
        })
    }

    /// One matrix of the blocks in `parts`, which are listed by rows of `across` blocks.
    pub fn join(across: usize, parts: &[Self]) -> Self {
        let rows = parts.iter().step_by(across).map(Self::rows).sum();
        let columns = parts[..across].iter().map(|part| part.value.ncols()).sum();
        let (mut whole, mut inputs, mut corner) = (Mat::zeros(rows, columns), Vec::new(), (0, 0));
        for line in parts.chunks(across) {
            for part in line {
                let shape = part.value.shape();
                whole.view_mut(corner, shape).copy_from(&part.value);
                inputs.push((
                    part,
                    Box::new(move |of: &Mat| of.view(corner, shape).into_owned()) as Pull,
                ));
                corner.1 += shape.1;
            }
            corner = (corner.0 + line[0].rows(), 0);
        }
        Self::derived(whole, inputs)
    }
}

/// Implements an operator for owned and borrowed operands alike.
macro_rules! operator {
    ($name:ident $method:ident |$left:ident, $right:ident| $body:expr) => {
        impl<Other: std::borrow::Borrow<Var>> $name<Other> for &Var {
            type Output = Var;

            fn $method(self, other: Other) -> Var {
                let ($left, $right): (&Var, &Var) = (self, other.borrow());
                $body
            }
        }

        impl<Other: std::borrow::Borrow<Var>> $name<Other> for Var {
            type Output = Var;

            fn $method(self, other: Other) -> Var {
                (&self).$method(other)
            }
        }
    };
}

/// The gradient of one term of a sum, which enters with `sign`.
fn term(of: &Var, sign: f64) -> impl Fn(&Mat) -> Mat + 'static {
    let shape = of.value.shape();
    move |gradient| gather(gradient * sign, shape)
}

operator!(Add add |a, b| a.binary(b, spread(&a.value, &b.value, f64::add), term(a, 1.0), term(b, 1.0)));
operator!(Sub sub |a, b| a.binary(b, spread(&a.value, &b.value, f64::sub), term(a, 1.0), term(b, -1.0)));
operator!(Mul mul |a, b| {
    let (left, right) = (a.value.clone(), b.value.clone());
    a.binary(b, &*left * &*right, move |of| of * right.transpose(), move |of| left.transpose() * of)
});

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    /// The largest error of `gradient` along each of `axes`, relative to its size, by central differences.
    pub fn gradient_error(
        function: impl Fn(&[f64]) -> (f64, Vec<f64>),
        point: &[f64],
        axes: impl Iterator<Item = usize>,
    ) -> f64 {
        let gradient = function(point).1;
        let at = |axis: usize, shift: f64| {
            let mut moved = point.to_vec();
            moved[axis] += shift;
            function(&moved).0
        };
        let error = |axis| ((at(axis, 1e-5) - at(axis, -1e-5)) / 2e-5 - gradient[axis]).abs();
        let size = gradient.iter().fold(0.0, |size, slope| slope.abs().max(size));
        axes.map(error).max_by(f64::total_cmp).unwrap() / size
    }

    #[test]
    fn every_operation_has_the_gradient_of_central_differences() {
        let function = |parameters: Var| {
            let [square, column, row] = parameters.unpack([(3, 3), (3, 1), (1, 3)]);
            let mixed = (&square + &column).times(&row).sin() - row.exp() + column.to_diagonal();
            let solved = (mixed.symmetrised() * square.t()).inverse() * square.diagonal().cos();
            let joined = Var::join(2, &[solved, square.clone(), Var::from(1.0), row]);
            joined.column_at(0).squared().sum().ln()
                + square.log_det()
                + joined.row_sums().scaled(0.3).sum()
        };
        let point: Vec<f64> = (1..=15).map(|index| f64::from(index * index).sin()).collect();
        assert!(gradient_error(|at| differentiate(at, function), &point, 0..15) < 1e-7);
    }
}
