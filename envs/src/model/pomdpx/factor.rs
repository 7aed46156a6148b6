//! The conditional tables and reward functions of a `.pomdpx` file.

use roxmltree::Node;

use super::{
    variables::{Joint, Role, Variable},
    xml,
};
use crate::{
    Result, did_you_mean,
    model::{Row, builder, sparse::Table},
};

/// The variables that an element lists, which must have one of `roles`.
fn listed(node: Node, variables: &[Variable], roles: &[Role]) -> Result<Vec<usize>> {
    let allowed = || (0..variables.len()).filter(|&at| roles.contains(&variables[at].role));
    let find = |name: &str| {
        allowed().find(|&at| variables[at].name == name).ok_or_else(|| {
            let hint = did_you_mean(name, allowed().map(|at| variables[at].name));
            xml::error(node, format!("`{name}` is not a variable that can stand here{hint}"))
        })
    };
    xml::words(node).into_iter().filter(|&name| name != "null").map(find).collect()
}

/// The dense table over `axes` that the entries of a `CondProb` or `Func` write.
/// `outcomes` is the joint size of a `CondProb`'s own variables, which are the last axes.
fn dense(node: Node, variables: &[Variable], axes: &[usize], outcomes: usize) -> Result<Vec<f64>> {
    let parameter = xml::child(node, "Parameter")?;
    if let Some(kind) = parameter.attribute("type").filter(|kind| kind.trim() != "TBL") {
        let message = format!("parameters of type `{kind}` are not read; write a `TBL` table");
        return Err(xml::error(parameter, message));
    }
    let size = Joint::new(variables, axes.iter().copied()).size();
    builder::check_entries(size, "factor's").map_err(|error| xml::error(node, error))?;
    let mut table = vec![0.0; size];
    let values_tag = if node.has_tag_name("Func") { "ValueTable" } else { "ProbTable" };
    for entry in xml::children(parameter, &["Entry"])? {
        let instance = xml::child(entry, "Instance")?;
        let words = xml::words(instance);
        if words.len() != axes.len() {
            let message = format!("`Instance` has {} values and needs {}", words.len(), axes.len());
            return Err(xml::error(instance, message));
        }
        // `*` repeats the same numbers along an axis, and `-` takes new ones.
        let (mut offset, mut stride, mut count, mut free) = (0, 1, 1, Vec::new());
        for (&word, &axis) in words.iter().zip(axes).rev() {
            let size = variables[axis].size;
            match word {
                "*" => free.push(Axis { size, stride, source_stride: 0 }),
                "-" => {
                    free.push(Axis { size, stride, source_stride: count });
                    count *= size;
                }
                _ => offset += stride * variables[axis].value(word, instance)?,
            }
            stride *= size;
        }
        let source = xml::child(entry, values_tag)?;
        let values = match xml::words(source)[..] {
            ["uniform"] => vec![1.0 / outcomes as f64; count],
            ["identity"] if count == outcomes * outcomes => {
                (0..count).map(|cell| f64::from(cell / outcomes == cell % outcomes)).collect()
            }
            _ => xml::numbers(source, count)?,
        };
        spread(&mut table[offset..], &values, &free);
    }
    Ok(table)
}

struct Axis {
    size: usize,
    stride: usize,
    source_stride: usize,
}

fn spread(table: &mut [f64], values: &[f64], axes: &[Axis]) {
    let Some((axis, inner)) = axes.split_last() else { return table[0] = values[0] };
    for at in 0..axis.size {
        spread(&mut table[at * axis.stride..], &values[at * axis.source_stride..], inner);
    }
}

/// A `CondProb`: the distribution of some variables given their parents.
pub struct Conditional {
    parents: Joint,
    own: Joint,
    table: Table,
}

impl Conditional {
    fn read(node: Node, variables: &[Variable], role: Role, given: &[Role]) -> Result<Self> {
        let parents = listed(xml::child(node, "Parent")?, variables, given)?;
        let own = listed(xml::child(node, "Var")?, variables, &[role])?;
        let axes = [&parents[..], &own].concat();
        let (parents, own) = (Joint::new(variables, parents), Joint::new(variables, own));
        let values = dense(node, variables, &axes, own.size())?;
        let (mut table, mut row) = (Table::new(), Row::default());
        for (index, values) in values.chunks(own.size()).enumerate() {
            row.add_all(values);
            // Parents that cannot occur together need no row. If they do, the joint row sums to 0.
            if row.entries.is_empty() {
                table.starts.push(table.indices.len() as u32);
            } else if let Err(fault) = table.push(&mut row, values.len()) {
                let names: Vec<_> = own.parts(variables, 0).iter().map(|part| part.0).collect();
                let given = parents.parts(variables, index);
                let given = given.iter().map(|(name, value)| format!(", `{name}` = `{value}`"));
                let given = given.collect::<String>().replacen(',', " given", 1);
                let names = names.join(" ");
                return Err(xml::error(
                    node,
                    format!("the probabilities of `{names}`{given} {fault}"),
                ));
            }
        }
        Ok(Self { parents, own, table })
    }
}

/// The conditionals of one section, each after those that define its parents.
pub struct Network(Vec<Conditional>);

impl Network {
    /// Reads a section that defines every variable of `role`, from parents with `given` roles.
    pub fn read(section: Node, variables: &[Variable], role: Role, given: &[Role]) -> Result<Self> {
        let mut defined: Vec<bool> = variables.iter().map(|other| other.role != role).collect();
        let (mut waiting, mut ordered, mut rows) = (Vec::new(), Vec::new(), 0);
        for node in xml::children(section, &["CondProb"])? {
            let factor = Conditional::read(node, variables, role, given)?;
            rows += factor.table.rows() + factor.table.indices.len();
            builder::check_entries(rows, "factors'").map_err(|error| xml::error(node, error))?;
            if factor.own.digits.is_empty() {
                return Err(xml::error(node, "`Var` names no variable"));
            }
            waiting.push((node, factor));
        }
        while let Some(ready) = waiting
            .iter()
            .position(|(_, factor)| factor.parents.digits.iter().all(|digit| defined[digit.0]))
        {
            let (node, factor) = waiting.remove(ready);
            for &(at, _) in &factor.own.digits {
                if std::mem::replace(&mut defined[at], true) {
                    return Err(xml::error(
                        node,
                        format!("`{}` has two tables", variables[at].name),
                    ));
                }
            }
            ordered.push(factor);
        }
        if let Some(at) = defined.iter().position(|defined| !defined) {
            let name = variables[at].name;
            return Err(xml::error(
                section,
                format!("`{name}` has no table, or depends on itself"),
            ));
        }
        Ok(Self(ordered))
    }

    /// Calls `visit` with each way to complete `assignment`, and its probability.
    pub fn expand(&self, assignment: &mut [usize], visit: &mut impl FnMut(&[usize], f64)) {
        expand(&self.0, assignment, 1.0, visit);
    }

    /// No assignment has fewer completions than this, unless it has none.
    pub fn least_outcomes(&self) -> usize {
        let least = |Conditional { table, .. }: &Conditional| {
            let sizes = (0..table.rows()).map(|row| table.row(row).indices.len());
            sizes.filter(|&size| size > 0).min().unwrap_or(1)
        };
        self.0.iter().map(least).fold(1, usize::saturating_mul)
    }

    /// A network without variables.
    pub fn empty() -> Self {
        Self(Vec::new())
    }
}

fn expand(
    factors: &[Conditional],
    assignment: &mut [usize],
    mass: f64,
    visit: &mut impl FnMut(&[usize], f64),
) {
    let Some((factor, rest)) = factors.split_first() else { return visit(assignment, mass) };
    for (value, share) in factor.table.row(factor.parents.encode(assignment)).iter() {
        factor.own.decode(value, assignment);
        expand(rest, assignment, mass * share, visit);
    }
}

/// The `Func` elements of a file, whose sum is the reward.
pub struct Rewards(Vec<(Joint, Vec<f64>)>);

impl Rewards {
    pub fn read(section: Node, variables: &[Variable]) -> Result<Self> {
        let roles = [Role::Action, Role::State, Role::NextState, Role::Observation];
        let (mut terms, mut entries) = (Vec::new(), 0);
        for node in xml::children(section, &["Func"])? {
            let parents = listed(xml::child(node, "Parent")?, variables, &roles)?;
            let values = dense(node, variables, &parents, 1)?;
            entries += values.len();
            builder::check_entries(entries, "reward").map_err(|error| xml::error(node, error))?;
            terms.push((Joint::new(variables, parents), values));
        }
        Ok(Self(terms))
    }

    pub fn depend_on(&self, role: Role, variables: &[Variable]) -> bool {
        self.0.iter().flat_map(|term| &term.0.digits).any(|digit| variables[digit.0].role == role)
    }

    pub fn at(&self, assignment: &[usize]) -> f64 {
        self.0.iter().map(|(parents, values)| values[parents.encode(assignment)]).sum()
    }
}
