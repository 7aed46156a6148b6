//! RDDL's operators and functions, as arithmetic in a circuit.

use crate::factored::{Circuit, Expr, Node};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Operator {
    Same,
    Implies,
    Or,
    And,
    Equal,
    Unequal,
    Less,
    AtMost,
    Greater,
    AtLeast,
    Add,
    Sub,
    Mul,
    Div,
}

/// How tightly a comparison binds. Logic binds more loosely, and arithmetic more tightly.
pub(super) const COMPARISON: u8 = 5;
/// How tightly `~` and a leading sign bind, in rddlsim and in pyRDDLGym alike.
pub(super) const PREFIX: u8 = 8;

/// An infix operator, and how tightly it binds. All of them group from the left.
pub(super) fn infix(token: &str) -> Option<(Operator, u8)> {
    Some(match token {
        "<=>" => (Operator::Same, 1),
        "=>" => (Operator::Implies, 2),
        "|" | "||" => (Operator::Or, 3),
        "^" | "&" | "&&" => (Operator::And, 4),
        "==" => (Operator::Equal, COMPARISON),
        "~=" => (Operator::Unequal, COMPARISON),
        "<" => (Operator::Less, COMPARISON),
        "<=" => (Operator::AtMost, COMPARISON),
        ">" => (Operator::Greater, COMPARISON),
        ">=" => (Operator::AtLeast, COMPARISON),
        "+" => (Operator::Add, 6),
        "-" => (Operator::Sub, 6),
        "*" => (Operator::Mul, 7),
        "/" => (Operator::Div, 7),
        _ => return None,
    })
}

pub(super) fn combine(circuit: &mut Circuit, operator: Operator, a: Expr, b: Expr) -> Expr {
    let opposite = |circuit: &mut Circuit, operator| {
        let result = combine(circuit, operator, a, b);
        circuit.not(result)
    };
    match operator {
        Operator::Same => {
            let not_b = circuit.not(b);
            circuit.choose(a, b, not_b)
        }
        Operator::Implies => {
            let not_a = circuit.not(a);
            circuit.or(not_a, b)
        }
        Operator::Or => circuit.or(a, b),
        Operator::And | Operator::Mul => circuit.mul(a, b),
        Operator::Unequal => {
            let (below, above) = (circuit.push(Node::Less(a, b)), circuit.push(Node::Less(b, a)));
            circuit.add(below, above)
        }
        Operator::Equal => opposite(circuit, Operator::Unequal),
        Operator::Less => circuit.push(Node::Less(a, b)),
        Operator::Greater => circuit.push(Node::Less(b, a)),
        Operator::AtMost => opposite(circuit, Operator::Greater),
        Operator::AtLeast => opposite(circuit, Operator::Less),
        Operator::Add => circuit.add(a, b),
        Operator::Sub => circuit.sub(a, b),
        Operator::Div => circuit.push(Node::Div(a, b)),
    }
}

/// A function whose arguments stand in square brackets.
#[derive(Debug)]
pub(super) struct Function {
    pub name: &'static str,
    pub arity: usize,
    on_numbers: fn(&[f64]) -> f64,
}

static FUNCTIONS: [Function; 12] = [
    Function { name: "exp", arity: 1, on_numbers: |x| x[0].exp() },
    Function { name: "abs", arity: 1, on_numbers: |x| x[0].abs() },
    Function {
        name: "sgn",
        arity: 1,
        on_numbers: |x| f64::from(x[0] > 0.0) - f64::from(x[0] < 0.0),
    },
    Function { name: "min", arity: 2, on_numbers: |x| x[0].min(x[1]) },
    Function { name: "max", arity: 2, on_numbers: |x| x[0].max(x[1]) },
    Function { name: "ln", arity: 1, on_numbers: |x| x[0].ln() },
    Function { name: "sqrt", arity: 1, on_numbers: |x| x[0].sqrt() },
    Function { name: "pow", arity: 2, on_numbers: |x| x[0].powf(x[1]) },
    Function { name: "floor", arity: 1, on_numbers: |x| x[0].floor() },
    Function { name: "ceil", arity: 1, on_numbers: |x| x[0].ceil() },
    Function { name: "cos", arity: 1, on_numbers: |x| x[0].cos() },
    Function { name: "sin", arity: 1, on_numbers: |x| x[0].sin() },
];

impl Function {
    pub fn named(name: &str) -> Option<&'static Self> {
        FUNCTIONS.iter().find(|function| function.name == name)
    }

    /// Its value, unless it takes only constants and `arguments` are not.
    pub fn apply(&self, circuit: &mut Circuit, arguments: &[Expr]) -> Option<Expr> {
        let numbers: Option<Vec<f64>> = arguments.iter().map(|&of| circuit.known(of)).collect();
        if let Some(numbers) = numbers {
            return Some(circuit.constant((self.on_numbers)(&numbers)));
        }
        let mut pick = |less: [Expr; 2], then, otherwise| {
            let is_less = circuit.push(Node::Less(less[0], less[1]));
            circuit.choose(is_less, then, otherwise)
        };
        Some(match (self.name, arguments) {
            ("min", &[a, b]) => pick([a, b], a, b),
            ("max", &[a, b]) => pick([a, b], b, a),
            ("exp", &[x]) => circuit.push(Node::Exp(x)),
            ("sgn", &[x]) => sign(circuit, x),
            ("abs", &[x]) => {
                let sign = sign(circuit, x);
                circuit.mul(sign, x)
            }
            _ => return None,
        })
    }
}

fn sign(circuit: &mut Circuit, x: Expr) -> Expr {
    let zero = circuit.constant(0.0);
    let (above, below) = (circuit.push(Node::Less(zero, x)), circuit.push(Node::Less(x, zero)));
    circuit.sub(above, below)
}
