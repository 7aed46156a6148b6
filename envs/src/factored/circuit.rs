//! Arithmetic on named inputs, with constants folded and equal parts shared.

use std::collections::HashMap;

/// How steep a soft comparison is, for operands that are whole numbers on average.
const SOFTNESS: f64 = 10.0;

/// A value in a [`Circuit`] or a [`Formula`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Expr(u32);

impl Expr {
    /// Its place among the nodes.
    #[inline(always)]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// One operation. Its operands come before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Node {
    /// The bits of an `f64`.
    Constant(u64),
    /// The input of this number.
    Input(u32),
    /// A sum.
    Add(Expr, Expr),
    /// A difference.
    Sub(Expr, Expr),
    /// A product.
    Mul(Expr, Expr),
    /// A quotient.
    Div(Expr, Expr),
    /// 1 if the first is less than the second, else 0.
    Less(Expr, Expr),
    /// The logistic function.
    Sigmoid(Expr),
    /// The exponential function.
    Exp(Expr),
}

impl Node {
    /// Its value, given those of the nodes before it and of the inputs.
    #[inline(always)]
    pub fn value(self, of: impl Fn(Expr) -> f64, input: impl Fn(usize) -> f64) -> f64 {
        match self {
            Self::Constant(bits) => f64::from_bits(bits),
            Self::Input(number) => input(number as usize),
            Self::Add(a, b) => of(a) + of(b),
            Self::Sub(a, b) => of(a) - of(b),
            Self::Mul(a, b) => of(a) * of(b),
            Self::Div(a, b) => of(a) / of(b),
            Self::Less(a, b) => f64::from(of(a) < of(b)),
            Self::Sigmoid(a) => 1.0 / (1.0 + (-of(a)).exp()),
            Self::Exp(a) => of(a).exp(),
        }
    }

    /// The same operation on other operands.
    fn with(self, mut change: impl FnMut(Expr) -> Expr) -> Self {
        match self {
            Self::Constant(_) | Self::Input(_) => self,
            Self::Add(a, b) => Self::Add(change(a), change(b)),
            Self::Sub(a, b) => Self::Sub(change(a), change(b)),
            Self::Mul(a, b) => Self::Mul(change(a), change(b)),
            Self::Div(a, b) => Self::Div(change(a), change(b)),
            Self::Less(a, b) => Self::Less(change(a), change(b)),
            Self::Sigmoid(a) => Self::Sigmoid(change(a)),
            Self::Exp(a) => Self::Exp(change(a)),
        }
    }
}

/// Expressions under construction. A truth value is its probability, and the logical operations
/// take their operands to be independent.
#[derive(Clone, Debug, Default)]
pub struct Circuit {
    nodes: Vec<Node>,
    places: HashMap<Node, Expr>,
}

impl Circuit {
    /// The number of distinct nodes so far.
    pub fn size(&self) -> usize {
        self.nodes.len()
    }

    /// The value of `expr`, if it depends on no input.
    pub fn known(&self, expr: Expr) -> Option<f64> {
        match self.nodes[expr.index()] {
            Node::Constant(bits) => Some(f64::from_bits(bits)),
            _ => None,
        }
    }

    /// The expression for `node`, in its simplest form.
    pub fn push(&mut self, node: Node) -> Expr {
        let is = |expr, value| self.known(expr) == Some(value);
        let mut is_constant = !matches!(node, Node::Input(_));
        node.with(|operand| {
            is_constant &= self.known(operand).is_some();
            operand
        });
        let node = match node {
            _ if is_constant => {
                let value = node.value(|operand| self.known(operand).unwrap_or(0.0), |_| 0.0);
                Node::Constant((value + 0.0).to_bits())
            }
            Node::Add(a, b) | Node::Add(b, a) | Node::Sub(a, b) if is(b, 0.0) => return a,
            Node::Mul(a, b) | Node::Mul(b, a) | Node::Div(a, b) if is(b, 1.0) || is(a, 0.0) => {
                return a;
            }
            Node::Sub(a, b) if a == b => Node::Constant(0),
            Node::Add(a, b) => Node::Add(a.min(b), a.max(b)),
            Node::Mul(a, b) => Node::Mul(a.min(b), a.max(b)),
            Node::Sub(a, b) => match self.nodes[b.index()] {
                Node::Sub(same, inner) if same == a => return inner,
                _ => node,
            },
            _ => node,
        };
        *self.places.entry(node).or_insert_with(|| {
            self.nodes.push(node);
            Expr(self.nodes.len() as u32 - 1)
        })
    }

    /// A number.
    pub fn constant(&mut self, value: f64) -> Expr {
        self.push(Node::Constant(value.to_bits()))
    }

    /// The input `number`.
    pub fn input(&mut self, number: usize) -> Expr {
        self.push(Node::Input(number as u32))
    }

    /// `a + b`.
    pub fn add(&mut self, a: Expr, b: Expr) -> Expr {
        self.push(Node::Add(a, b))
    }

    /// `a - b`.
    pub fn sub(&mut self, a: Expr, b: Expr) -> Expr {
        self.push(Node::Sub(a, b))
    }

    /// `a b`, which is also "and".
    pub fn mul(&mut self, a: Expr, b: Expr) -> Expr {
        self.push(Node::Mul(a, b))
    }

    /// `factor a`.
    pub fn scale(&mut self, factor: f64, a: Expr) -> Expr {
        let factor = self.constant(factor);
        self.mul(factor, a)
    }

    /// `amount + a`.
    pub fn shift(&mut self, amount: f64, a: Expr) -> Expr {
        let amount = self.constant(amount);
        self.add(amount, a)
    }

    /// The sum of `terms`.
    pub fn sum(&mut self, terms: &[Expr]) -> Expr {
        let zero = self.constant(0.0);
        terms.iter().fold(zero, |sum, &term| self.add(sum, term))
    }

    /// `1 - a`.
    pub fn not(&mut self, a: Expr) -> Expr {
        let one = self.constant(1.0);
        self.sub(one, a)
    }

    /// `1 - (1 - a)(1 - b)`.
    pub fn or(&mut self, a: Expr, b: Expr) -> Expr {
        let [a, b] = [a, b].map(|operand| self.not(operand));
        let neither = self.mul(a, b);
        self.not(neither)
    }

    /// `condition then + (1 - condition) otherwise`.
    pub fn choose(&mut self, condition: Expr, then: Expr, otherwise: Expr) -> Expr {
        if then == otherwise {
            return then;
        }
        let opposite = self.not(condition);
        let (then, otherwise) = (self.mul(condition, then), self.mul(opposite, otherwise));
        self.add(then, otherwise)
    }

    /// The outputs of `formula` on the expressions that `input` gives. Comparisons become sigmoids,
    /// since those inputs may be probabilities.
    pub fn apply(&mut self, formula: &Formula, input: impl Fn(usize) -> Expr) -> Vec<Expr> {
        let mut copies: Vec<Expr> = Vec::with_capacity(formula.nodes.len());
        for node in &formula.nodes {
            copies.push(match node.with(|operand| copies[operand.index()]) {
                Node::Input(number) => input(number as usize),
                Node::Less(a, b) => {
                    let lead = self.sub(b, a);
                    let lead = self.shift(-0.5, lead);
                    let steep = self.scale(SOFTNESS, lead);
                    self.push(Node::Sigmoid(steep))
                }
                other => self.push(other),
            });
        }
        formula.outputs.iter().map(|output| copies[output.index()]).collect()
    }

    /// `outputs`, with only the nodes that they need.
    #[doc(hidden)]
    pub fn formula(&self, outputs: &[Expr]) -> Formula {
        let (mut needed, mut open) = (std::collections::HashSet::new(), outputs.to_vec());
        while let Some(expr) = open.pop() {
            if needed.insert(expr) {
                self.nodes[expr.index()].with(|operand| {
                    open.push(operand);
                    operand
                });
            }
        }
        let mut kept: Vec<_> = needed.into_iter().collect();
        kept.sort_unstable();
        let place = |expr| Expr(kept.partition_point(|&other| other < expr) as u32);
        let nodes = kept.iter().map(|expr| self.nodes[expr.index()].with(place)).collect();
        Formula { nodes, outputs: outputs.iter().copied().map(place).collect() }
    }
}

/// Finished expressions.
#[derive(Clone, Debug, PartialEq)]
pub struct Formula {
    nodes: Vec<Node>,
    outputs: Vec<Expr>,
}

impl Formula {
    /// The operations in order.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// The results.
    pub fn outputs(&self) -> &[Expr] {
        &self.outputs
    }

    /// The numbers of the inputs that it reads.
    pub fn inputs(&self) -> impl Iterator<Item = usize> {
        self.nodes.iter().filter_map(|node| {
            if let Node::Input(number) = node { Some(*number as usize) } else { None }
        })
    }

    /// Fills `values` with that of every node.
    pub fn evaluate(&self, inputs: &[f64], values: &mut Vec<f64>) {
        values.clear();
        for node in &self.nodes {
            let value = node.value(|operand| values[operand.index()], |number| inputs[number]);
            values.push(value);
        }
    }

    /// Bounds on each output, for inputs from 0 to 1.
    pub(super) fn ranges(&self) -> Vec<(f64, f64)> {
        let mut ranges: Vec<[f64; 2]> = Vec::new();
        for &node in &self.nodes {
            let range = match node {
                Node::Constant(bits) => [f64::from_bits(bits); 2],
                Node::Input(_) | Node::Less(..) | Node::Sigmoid(_) => [0.0, 1.0],
                Node::Exp(a) => ranges[a.index()].map(f64::exp),
                Node::Div(_, b) if ranges[b.index()][0] <= 0.0 && ranges[b.index()][1] >= 0.0 => {
                    [f64::NEG_INFINITY, f64::INFINITY]
                }
                Node::Add(a, b) | Node::Sub(a, b) | Node::Mul(a, b) | Node::Div(a, b) => {
                    let corner = |i: usize| {
                        node.value(
                            |of| {
                                if of == a {
                                    ranges[a.index()][i / 2]
                                } else {
                                    ranges[b.index()][i % 2]
                                }
                            },
                            |_| 0.0,
                        )
                    };
                    // A square is least at zero, which is no corner.
                    let corners = (0..4).map(corner).chain((a == b).then_some(0.0));
                    // Infinities can cancel to anything.
                    let unbounded = [f64::NEG_INFINITY, f64::INFINITY];
                    let corners = corners.flat_map(|x| if x.is_nan() { unbounded } else { [x; 2] });
                    corners.fold([f64::INFINITY, f64::NEG_INFINITY], |[low, high], x| {
                        [low.min(x), high.max(x)]
                    })
                }
            };
            ranges.push(range);
        }
        self.outputs.iter().map(|output| ranges[output.index()].into()).collect()
    }
}
