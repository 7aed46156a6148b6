//! The variables that a `.pomdpx` file declares.

use std::collections::HashMap;

use roxmltree::Node;

use super::xml;
use crate::{
    Result, did_you_mean,
    model::{Names, builder},
};

const MAX_VARIABLES: usize = 512;
/// Larger joint sets are numbered, as their labels would outweigh their tables.
const MAX_LABELS: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Action,
    State,
    NextState,
    Observation,
}

pub struct Variable<'a> {
    pub name: &'a str,
    pub role: Role,
    pub size: usize,
    pub visible: bool,
    labels: Vec<&'a str>,
    indices: HashMap<&'a str, usize>,
}

impl<'a> Variable<'a> {
    fn new(node: Node<'a, 'a>, attribute: &str, role: Role) -> Result<Self> {
        xml::children(node, &["ValueEnum", "NumValues"])?;
        let (size, labels) = match xml::optional(node, "NumValues") {
            Some(count) => match xml::numbers(count, 1)?[0] {
                size if size.fract() == 0.0 => (size as usize, Vec::new()),
                size => return Err(xml::error(count, format!("{size} is not a count"))),
            },
            None => {
                let labels = xml::words(xml::child(node, "ValueEnum")?);
                (labels.len(), labels)
            }
        };
        builder::check_count(size, "values of a variable").map_err(|e| xml::error(node, e))?;
        let visible = match node.attribute("fullyObs").map(str::trim) {
            Some("true" | "1") => true,
            Some("false" | "0") | None => false,
            Some(other) => {
                return Err(xml::error(
                    node,
                    format!("`fullyObs` is true or false, not `{other}`"),
                ));
            }
        };
        let indices = labels.iter().copied().zip(0..).collect();
        Ok(Self { name: xml::attribute(node, attribute)?, role, size, visible, labels, indices })
    }

    /// Values without labels are called `s0`, `a0` or `o0` and so on.
    fn prefix(&self) -> char {
        match self.role {
            Role::Action => 'a',
            Role::State | Role::NextState => 's',
            Role::Observation => 'o',
        }
    }

    pub fn label(&self, value: usize) -> String {
        self.labels.get(value).map_or_else(|| format!("{}{value}", self.prefix()), |&l| l.into())
    }

    pub fn value(&self, word: &str, node: Node) -> Result<usize> {
        let numbered = || word.strip_prefix(self.prefix())?.parse().ok();
        let value =
            if self.labels.is_empty() { numbered() } else { self.indices.get(word).copied() };
        value.filter(|&value| value < self.size).ok_or_else(|| {
            let labels = (0..self.size.min(MAX_LABELS)).map(|value| self.label(value));
            let hint = did_you_mean(word, labels);
            xml::error(node, format!("`{}` has no value `{word}`{hint}", self.name))
        })
    }
}

/// Every variable but the rewards. A state variable appears twice, before and after a step.
pub fn declare<'a>(section: Node<'a, 'a>) -> Result<Vec<Variable<'a>>> {
    let mut variables: Vec<Variable> = Vec::new();
    for node in xml::children(section, &["StateVar", "ObsVar", "ActionVar", "RewardVar"])? {
        let parts: &[_] = match node.tag_name().name() {
            "StateVar" => &[("vnamePrev", Role::State), ("vnameCurr", Role::NextState)],
            "ObsVar" => &[("vname", Role::Observation)],
            "ActionVar" => &[("vname", Role::Action)],
            _ => &[],
        };
        for &(attribute, role) in parts {
            let variable = Variable::new(node, attribute, role)?;
            if variables.iter().any(|other| other.name == variable.name) {
                return Err(xml::error(node, format!("`{}` is declared twice", variable.name)));
            }
            if variables.len() == MAX_VARIABLES {
                return Err(xml::error(node, format!("the limit is {MAX_VARIABLES} variables")));
            }
            variables.push(variable);
        }
    }
    Ok(variables)
}

/// Several variables as one number, of which the first variable is the most significant digit.
pub struct Joint {
    /// Each variable's position in an assignment, and its size.
    pub digits: Vec<(usize, usize)>,
}

impl Joint {
    pub fn new(variables: &[Variable], members: impl IntoIterator<Item = usize>) -> Self {
        Self { digits: members.into_iter().map(|at| (at, variables[at].size)).collect() }
    }

    pub fn select(variables: &[Variable], keep: impl Fn(&Variable) -> bool) -> Self {
        Self::new(variables, (0..variables.len()).filter(|&at| keep(&variables[at])))
    }

    pub fn size(&self) -> usize {
        self.digits.iter().fold(1, |product, digit| product.saturating_mul(digit.1))
    }

    #[inline]
    pub fn encode(&self, assignment: &[usize]) -> usize {
        self.digits.iter().fold(0, |index, &(at, size)| index * size + assignment[at])
    }

    #[inline]
    pub fn decode(&self, mut index: usize, assignment: &mut [usize]) {
        if let [(first, _), rest @ ..] = &self.digits[..] {
            for &(at, size) in rest.iter().rev() {
                assignment[at] = index % size;
                index /= size;
            }
            assignment[*first] = index;
        }
    }

    /// Each variable with the label of its value in `index`.
    pub fn parts<'a>(&self, variables: &[Variable<'a>], index: usize) -> Vec<(&'a str, String)> {
        let mut assignment = vec![0; variables.len()];
        self.decode(index, &mut assignment);
        let part = |at: usize| (variables[at].name, variables[at].label(assignment[at]));
        self.digits.iter().map(|digit| part(digit.0)).collect()
    }

    pub fn label(&self, variables: &[Variable], index: usize) -> String {
        let labels: Vec<_> = self.parts(variables, index).into_iter().map(|part| part.1).collect();
        if labels.is_empty() { "none".into() } else { labels.join("-") }
    }
}

pub fn names(count: usize, label: impl Fn(usize) -> String) -> Names {
    if count > MAX_LABELS { count.into() } else { (0..count).map(label).collect() }
}
