//! Finding elements, with errors that name their line.

use std::{fmt::Display, ops::Range};

use roxmltree::{Document, Node};

use crate::{Error, Result, did_you_mean, model::Notices};

const MAX_DEPTH: usize = 64;

/// The document in `text` or, if only its opening is at fault, in a `mended` copy.
pub fn parse<'a>(
    text: &'a str,
    mended: &'a mut String,
    notices: &mut Notices,
) -> Result<Document<'a>> {
    // The parser recurses once for each open element.
    let mut depth = 0_usize;
    for tag in text.split('<').skip(1) {
        let empty = tag.split('>').next().is_some_and(|inside| inside.ends_with('/'));
        if tag.starts_with('/') {
            depth = depth.saturating_sub(1);
        } else if !empty && !tag.starts_with(['!', '?']) {
            depth += 1;
        }
        if depth > MAX_DEPTH {
            return Err(Error::input(format!("elements nest more than {MAX_DEPTH} deep")));
        }
    }
    let invalid = |cause: roxmltree::Error| {
        Error::input(format!("line {}: not valid XML: {cause}", cause.pos().row))
    };
    let fault = match Document::parse(text.trim_start_matches([' ', '\t'])) {
        Ok(document) => return Ok(document),
        Err(fault) => fault,
    };
    *mended = with_plain_opening(text);
    let document = Document::parse(mended).map_err(invalid)?;
    notices.add(format_args!(
        "line {}: the XML declaration and the attributes of `pomdpx` are not read, and one is not \
         valid: {fault}",
        fault.pos().row
    ));
    Ok(document)
}

/// `text` with the same lines, but no declaration and no attributes on its root. They say nothing
/// about the model, and APPL does not check them: POMDPXFiles.jl, for one, writes `xmlns:=`.
fn with_plain_opening(text: &str) -> String {
    let span = |from: &str, to: &str| {
        let start = text.find(from)?;
        Some(start..start + text[start..].find(to)? + to.len())
    };
    let mut mended = text.to_owned();
    let mut put = |span: Option<Range<usize>>, tag: &str| {
        if let Some(span) = span {
            let breaks = "\n".repeat(text[span.clone()].matches('\n').count());
            mended.replace_range(span, &format!("{tag}{breaks}"));
        }
    };
    let root = span("<pomdpx", ">");
    let is_first = |own: &Range<usize>| root.as_ref().is_none_or(|root| own.end <= root.start);
    put(root.clone(), "<pomdpx>");
    put(span("<?xml", "?>").filter(is_first), "");
    mended
}

fn at_line(node: Node, message: impl Display) -> String {
    format!("line {}: {message}", node.document().text_pos_at(node.range().start).row)
}

pub fn error(node: Node, message: impl Display) -> Error {
    Error::input(at_line(node, message))
}

pub fn notice(node: Node, message: impl Display, notices: &mut Notices) {
    // Finding the line reads the text up to it.
    if !notices.is_full() {
        notices.add(at_line(node, message));
    }
}

/// The child elements, which must all have one of the `allowed` names.
pub fn children<'a>(node: Node<'a, 'a>, allowed: &[&str]) -> Result<Vec<Node<'a, 'a>>> {
    let check = |child: Node<'a, 'a>| {
        let name = child.tag_name().name();
        if allowed.contains(&name) {
            return Ok(child);
        }
        Err(error(child, format!("unknown element `{name}`{}", did_you_mean(name, allowed))))
    };
    node.children().filter(Node::is_element).map(check).collect()
}

pub fn optional<'a>(node: Node<'a, 'a>, name: &str) -> Option<Node<'a, 'a>> {
    node.children().find(|child| child.has_tag_name(name))
}

pub fn child<'a>(node: Node<'a, 'a>, name: &str) -> Result<Node<'a, 'a>> {
    let missing = || error(node, format!("`{}` has no `{name}`", node.tag_name().name()));
    optional(node, name).ok_or_else(missing)
}

pub fn attribute<'a>(node: Node<'a, 'a>, name: &str) -> Result<&'a str> {
    let missing = || error(node, format!("`{}` has no attribute `{name}`", node.tag_name().name()));
    node.attribute(name).map(str::trim).ok_or_else(missing)
}

pub fn words<'a>(node: Node<'a, 'a>) -> Vec<&'a str> {
    let texts = node.children().filter(Node::is_text).filter_map(|child| child.text());
    texts.flat_map(str::split_whitespace).collect()
}

/// Exactly `count` finite numbers.
pub fn numbers(node: Node, count: usize) -> Result<Vec<f64>> {
    let number = |word: &str| {
        crate::text::number(word)
            .ok_or_else(|| error(node, format!("expected a number, found `{word}`")))
    };
    let numbers: Vec<f64> = words(node).into_iter().map(number).collect::<Result<_>>()?;
    if numbers.len() != count {
        let (name, found) = (node.tag_name().name(), numbers.len());
        return Err(error(node, format!("`{name}` has {found} numbers and needs {count}")));
    }
    Ok(numbers)
}
