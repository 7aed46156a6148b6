//! The tree of fields as bytes.
//!
//! After the magic, each node in turn has its parent's place, its name, a bit for each role that it
//! has a column for, and those columns. A column is a byte with its element and flags and then,
//! unless it is stored apart, its length and bytes. Numbers are LEB128.

use super::{
    Array, Element, Fault, MAX_DEPTH,
    column::{Column, Node, Role, path},
    fitted, take_bytes, take_varint,
};

pub(super) const MAGIC: &[u8] = b"\xffstate2";
const RUNS: u8 = 8;
const APART: u8 = 16;
/// A larger column is not packed into runs, which would take a third copy of a buffer.
const MOST_PACKED: usize = 1 << 24;

fn put_varint(out: &mut Vec<u8>, mut value: usize) {
    while value >= 128 {
        out.push(value as u8 | 128);
        value >>= 7;
    }
    out.push(value as u8);
}

fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_varint(out, bytes.len());
    out.extend_from_slice(bytes);
}

/// The name of an array that is stored apart. A field's values have its path alone, unless it has
/// several kinds of them.
fn array_name(nodes: &[Node], at: usize, (role, roles): (Role, u8), runs: bool) -> String {
    let alone = (roles >> Role::Wholes as u8).count_ones() == 1;
    let role = match role {
        Role::Shape => ":shape",
        Role::Absent => ":absent",
        Role::F32 if !alone => ":f32",
        Role::F64 if !alone => ":f64",
        _ => "",
    };
    let dot = if at == 0 { ":values" } else { "." };
    format!("{dot}{}{role}{}", path(nodes, at), if runs { ":runs" } else { "" })
}

pub(super) fn write(mut nodes: Vec<Node>, least_bytes: usize) -> (Vec<u8>, Vec<(String, Array)>) {
    let (mut out, mut apart) = (MAGIC.to_vec(), Vec::new());
    for at in 0..nodes.len() {
        put_varint(&mut out, nodes[at].parent);
        put_bytes(&mut out, nodes[at].name.as_bytes());
        let columns = Role::ALL.into_iter().zip(std::mem::take(&mut nodes[at].columns));
        let used: Vec<_> = columns.filter(|(_, column)| !column.array.bytes.is_empty()).collect();
        let roles = used.iter().map(|(role, _)| 1 << *role as u8).sum();
        out.push(roles);
        for (role, Column { mut array, .. }) in used {
            let mut runs = None;
            match role {
                Role::F32 => array.element = Element::F32,
                Role::F64 => array.element = Element::F64,
                _ if array.bytes.len() > MOST_PACKED => {}
                _ => runs = array.as_runs(),
            }
            let (runs, array) = (runs.is_some(), runs.unwrap_or(array));
            let flags = array.element as u8 | if runs { RUNS } else { 0 };
            if array.bytes.len() >= least_bytes {
                out.push(flags | APART);
                apart.push((array_name(&nodes, at, (role, roles), runs), array));
            } else {
                out.push(flags);
                put_bytes(&mut out, &array.bytes);
            }
        }
    }
    (out, apart)
}

pub(super) fn read(
    mut bytes: &[u8],
    mut apart: impl FnMut(&str) -> Option<Array>,
) -> Result<Vec<Node>, Fault> {
    let (mut nodes, mut depths) = (Vec::<Node>::new(), Vec::new());
    let take_byte = |bytes: &mut &[u8]| bytes.split_off_first().copied().ok_or_else(Fault::ended);
    while nodes.is_empty() || !bytes.is_empty() {
        let (at, parent): (_, usize) = (nodes.len(), fitted(take_varint(&mut bytes)?)?);
        let name = str::from_utf8(take_bytes(&mut bytes)?).map_err(Fault::new)?;
        match depths.get(parent) {
            None if at == 0 && parent == 0 => depths.push(0),
            Some(&depth) if depth < MAX_DEPTH => {
                depths.push(depth + 1);
                nodes[parent].children.push(at);
            }
            _ => return Err(Fault::new("its fields are out of order, or nested too deeply")),
        }
        nodes.push(Node { name: name.to_string().into(), parent, ..Node::default() });
        let roles = take_byte(&mut bytes)?;
        for role in Role::ALL.into_iter().filter(|&role| roles & 1 << role as u8 != 0) {
            let flags = take_byte(&mut bytes)?;
            let (element, runs) = (Element::ALL.get(usize::from(flags % RUNS)), flags & RUNS != 0);
            let fits = |element: &Element| match role {
                Role::F32 => *element == Element::F32,
                Role::F64 => *element == Element::F64,
                _ => ![Element::F32, Element::F64].contains(element),
            };
            let element = element.copied().filter(fits);
            let element = element.ok_or_else(|| Fault::new("a column has the wrong type"))?;
            let array = if flags & APART == 0 {
                Array { element, bytes: take_bytes(&mut bytes)?.into() }
            } else {
                let name = array_name(&nodes, at, (role, roles), runs);
                let array = apart(&name).filter(|array| array.element == element);
                array.ok_or_else(|| Fault::new(format_args!("`{name}` is missing")))?
            };
            nodes[at].columns[role as usize] = Column::new(array, runs);
        }
    }
    Ok(nodes)
}
