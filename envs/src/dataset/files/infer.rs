//! Spaces for arrays that come without them.

use super::array::{Kind, Layout};
use crate::{BoxSpace, Space, dataset::Values};

pub(super) fn observations(layout: &Layout, values: &Values) -> Space {
    let range = || range((0..values.len()).map(|index| values.get(index)));
    match layout.number.kind {
        Kind::Float => array(layout, vec![(f32::NEG_INFINITY, f32::INFINITY); layout.width()]),
        Kind::Bool if layout.row_shape.len() < 2 => Space::MultiBinary(layout.width()),
        _ => match range() {
            (0.0.., most) if layout.width() == 1 && most < MOST_CHOICES => {
                Space::Discrete(most as usize + 1)
            }
            bounds => array(layout, vec![bounds; layout.width()]),
        },
    }
}

/// `choices` is the width of the action masks, if there are any.
pub(super) fn actions(layout: &Layout, values: &[f32], choices: Option<usize>) -> Space {
    let width = layout.width();
    let column = |index| range(values.iter().copied().skip(index).step_by(width));
    let ranges: Vec<_> = (0..width).map(column).collect();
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
