//! Spaces for arrays that come without them.

use super::array::{Kind, Layout};
use crate::{BoxSpace, Space, dataset::Values};

/// The spaces of observations whose rows in `values` have these `layouts` side by side.
pub(super) fn parts(layouts: &[Layout], values: &Values) -> Vec<Space> {
    let value = |index| values.get(index);
    side_by_side(layouts, values.len(), |layout, places| observations(layout, places.map(value)))
}

/// As [`parts`], for actions.
pub(super) fn action_parts(layouts: &[Layout], values: &[f32]) -> Vec<Space> {
    let value = |index| values[index];
    side_by_side(layouts, values.len(), |layout, places| actions(layout, places.map(value), None))
}

/// Calls `infer` with each of `layouts`, and the places of its values among `length` in all.
fn side_by_side(
    layouts: &[Layout],
    length: usize,
    infer: impl Fn(&Layout, &mut dyn Iterator<Item = usize>) -> Space,
) -> Vec<Space> {
    let (width, mut end) = (layouts.iter().map(Layout::width).sum(), 0);
    let part = |layout: &Layout| {
        let start = end;
        end += layout.width();
        infer(layout, &mut (0..length).step_by(width).flat_map(|row| row + start..row + end))
    };
    layouts.iter().map(part).collect()
}

pub(super) fn observations(layout: &Layout, values: impl Iterator<Item = f32>) -> Space {
    match layout.number.kind {
        Kind::Float => array(layout, vec![(f32::NEG_INFINITY, f32::INFINITY); layout.width()]),
        Kind::Bool if layout.row_shape.len() < 2 => Space::MultiBinary(layout.width()),
        _ => match range(values) {
            (0.0.., most) if layout.width() == 1 && most < MOST_CHOICES => {
                Space::Discrete(most as usize + 1)
            }
            bounds => array(layout, vec![bounds; layout.width()]),
        },
    }
}

/// `choices` is the width of the action masks, if there are any.
pub(super) fn actions(
    layout: &Layout,
    values: impl Iterator<Item = f32>,
    choices: Option<usize>,
) -> Space {
    let width = layout.width();
    let mut ranges = vec![(0_f32, 0_f32); width];
    for (value, column) in values.zip((0..width).cycle()) {
        ranges[column] = (ranges[column].0.min(value), ranges[column].1.max(value));
    }
    let indices = ranges.iter().all(|&(least, most)| least >= 0.0 && most < MOST_CHOICES);
    let counts = ranges.iter().map(|range| range.1 as usize + 1);
    match (choices, width) {
        (Some(count), 1) => Space::Discrete(count),
        _ if layout.number.kind == Kind::Float || !indices => {
            let reach = ranges.iter().map(|&(least, most)| most.max(-least).max(1.0));
            array(layout, reach.map(|reach| (-reach, reach)).collect())
        }
        (_, 1) => Space::Discrete(counts.sum()),
        _ => Space::MultiDiscrete(counts.collect()),
    }
}

/// Whole numbers as large as this are taken for quantities, not for indices.
const MOST_CHOICES: f32 = 65_536.0;

/// The least and the greatest, or zeros if there are no values.
fn range(values: impl Iterator<Item = f32>) -> (f32, f32) {
    let widen = |a: (f32, f32), b: (f32, f32)| (a.0.min(b.0), a.1.max(b.1));
    values.map(|value| (value, value)).reduce(widen).unwrap_or_default()
}

fn array(layout: &Layout, bounds: Vec<(f32, f32)>) -> Space {
    let shape = if layout.row_shape.is_empty() { vec![1] } else { layout.row_shape.clone() };
    let (low, high) = bounds.into_iter().unzip();
    Space::Box(BoxSpace { shape, low, high, integer: layout.number.kind != Kind::Float })
}
