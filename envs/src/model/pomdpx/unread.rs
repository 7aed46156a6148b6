//! Finding the parts of a `.pomdpx` file that have no effect on the model.

use std::collections::HashSet;

use roxmltree::Node;

use super::{SECTIONS, xml};
use crate::model::Notices;

/// The children of which an element may have any number.
const REPEATED: [&str; 7] =
    ["StateVar", "ObsVar", "ActionVar", "RewardVar", "CondProb", "Func", "Entry"];

/// The attributes and the children that are read in `node`. One without children holds words.
fn read_parts(node: Node) -> (&'static [&'static str], &'static [&'static str]) {
    let values: &[&str] =
        if xml::optional(node, "NumValues").is_some() { &["NumValues"] } else { &["ValueEnum"] };
    let is_reward = || node.ancestors().any(|outer| outer.has_tag_name("Func"));
    match node.tag_name().name() {
        "Variable" => (&[], &["StateVar", "ObsVar", "ActionVar", "RewardVar"]),
        "StateVar" => (&["vnamePrev", "vnameCurr", "fullyObs"], values),
        "ObsVar" | "ActionVar" => (&["vname"], values),
        "RewardVar" => (&["vname"], &[]),
        "InitialStateBelief" | "StateTransitionFunction" | "ObsFunction" => (&[], &["CondProb"]),
        "RewardFunction" => (&[], &["Func"]),
        "CondProb" | "Func" => (&[], &["Var", "Parent", "Parameter"]),
        "Parameter" => (&["type"], &["Entry"]),
        "Entry" if is_reward() => (&[], &["Instance", "ValueTable"]),
        "Entry" => (&[], &["Instance", "ProbTable"]),
        _ => (&[], &[]),
    }
}

/// Names each element, attribute and word under `root` that the reader passes over.
pub fn report(root: Node, notices: &mut Notices) {
    report_children(root, &SECTIONS, notices);
}

fn report_children(node: Node, read: &[&str], notices: &mut Notices) {
    let (parent, mut met) = (node.tag_name().name(), Vec::new());
    for child in node.children() {
        let name = child.tag_name().name();
        if !child.is_element() {
            let text = child.text().filter(|_| child.is_text() && !read.is_empty());
            if let Some(word) = text.and_then(|text| text.split_whitespace().next()) {
                xml::notice(
                    child,
                    format!("the text `{word:.40}` in `{parent}` is not read"),
                    notices,
                );
            }
        } else if !read.contains(&name) {
            xml::notice(child, format!("`{name:.40}` in `{parent}` is not read"), notices);
        } else if met.contains(&name) {
            xml::notice(child, format!("only the first `{name}` in `{parent}` is read"), notices);
        } else if name != "Description" {
            met.extend((!REPEATED.contains(&name)).then_some(name));
            report_element(child, notices);
        }
    }
}

fn report_element(node: Node, notices: &mut Notices) {
    let (name, (attributes, children)) = (node.tag_name().name(), read_parts(node));
    for unread in node.attributes().map(|it| it.name()).filter(|it| !attributes.contains(it)) {
        let notice = format!("the attribute `{unread:.40}` of `{name}` is not read");
        xml::notice(node, notice, notices);
    }
    if name == "ValueEnum" {
        let mut labels = HashSet::new();
        if let Some(label) = xml::words(node).into_iter().find(|label| !labels.insert(*label)) {
            let notice = format!("two values are called `{label:.40}`; the name means the last");
            xml::notice(node, notice, notices);
        }
    }
    report_children(node, children, notices);
}
