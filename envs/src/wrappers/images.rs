//! Resizes images, or makes them grey.

use super::{
    Place,
    transform::{Cause, Transform},
};
use crate::{BoxSpace, ImageLayout, Result, Space};

const MAX_SIDE: usize = 1024;
/// The most floats in a resized image.
const MAX_WIDTH: usize = 1 << 22;
/// The luma of red, green and blue in ITU-R BT.601.
const LUMA: [f32; 3] = [0.299, 0.587, 0.114];

#[derive(Clone, Copy)]
pub(super) enum Change {
    Resize { height: usize, width: usize },
    Grey,
}

/// One image of the observation, and what becomes of it.
struct Image {
    from: ImageLayout,
    to: ImageLayout,
    /// For each new row and each new column, the old ones that it covers and their shares of it.
    covered: [Vec<Vec<(usize, f32)>>; 2],
    bounds: (f32, f32),
    integer: bool,
}

pub(super) struct Images {
    change: Change,
    space: Space,
    /// The floats of each leaf of the input, and of the output.
    leaves: Vec<([usize; 2], Option<Image>)>,
}

impl Images {
    pub(super) fn new(input: &Space, change: Change, place: Place) -> Result<Self> {
        if let Change::Resize { height, width } = change {
            for (key, side) in [("height", height), ("width", width)] {
                if !(1..=MAX_SIDE).contains(&side) {
                    return Err(
                        place.refuse(key, format!("must be from 1 to {MAX_SIDE}, not {side}"))
                    );
                }
            }
        }
        let mut leaves = Vec::new();
        let space = change_leaves(input, &mut |leaf| {
            let Some((image, shape)) = Image::new(leaf, change) else {
                leaves.push(([leaf.width(); 2], None));
                return Ok(leaf.clone());
            };
            let count = shape.iter().product();
            let (low, high) = match count <= MAX_WIDTH {
                true => (vec![image.bounds.0; count], vec![image.bounds.1; count]),
                false => {
                    return Err(place.refuse("kind", format!("{shape:?} is too large an image")));
                }
            };
            let array = BoxSpace { shape, low, high, integer: image.integer };
            if array.shape.len() > 2
                && array.image_layout() != Some(image.to)
                && image.from.channels == image.to.channels
            {
                let cause =
                    format!("in {:?}, the channels could not be told from a side", array.shape);
                return Err(place.refuse("kind", cause));
            }
            leaves.push(([leaf.width(), count], Some(image)));
            Ok(Space::Box(array))
        })?;
        if leaves.iter().all(|leaf| leaf.1.is_none()) {
            let needed = match change {
                Change::Resize { .. } => "a box of 2 to 4 axes",
                Change::Grey => "an image with three channels",
            };
            return Err(place.refuse("kind", format!("needs {needed}, and {input} has none")));
        }
        Ok(Self { change, space, leaves })
    }
}

fn change_leaves(space: &Space, change: &mut impl FnMut(&Space) -> Result<Space>) -> Result<Space> {
    let mut changed = space.clone();
    let parts: Vec<_> = match &mut changed {
        Space::Tuple(parts) => parts.iter_mut().collect(),
        Space::Dict(parts) => parts.values_mut().collect(),
        leaf => return change(leaf),
    };
    for part in parts {
        *part = change_leaves(part, change)?;
    }
    Ok(changed)
}

/// For each of `new` equal parts of a line of `old` pixels, those that it covers and their shares.
fn covered(old: usize, new: usize) -> Vec<Vec<(usize, f32)>> {
    let part = |index: usize| {
        // In units of which an old pixel has `new`, and a new one `old`.
        let (start, end) = (index * old, (index + 1) * old);
        let share = |pixel: usize| end.min((pixel + 1) * new) - start.max(pixel * new);
        (start / new..end.div_ceil(new)).map(|at| (at, share(at) as f32 / old as f32)).collect()
    };
    (0..new).map(part).collect()
}

impl Image {
    /// Also gives the new shape. `None` if `change` does not apply to `leaf`.
    fn new(leaf: &Space, change: Change) -> Option<(Self, Vec<usize>)> {
        let Space::Box(array) = leaf else { return None };
        let (from, mut shape) = (array.image_layout()?, array.shape.clone());
        let rows_axis = shape.len().saturating_sub(if from.channels_first { 2 } else { 3 });
        let to = match change {
            Change::Resize { height, width } => {
                shape[rows_axis..rows_axis + 2].copy_from_slice(&[height, width]);
                ImageLayout { height, width, ..from }
            }
            Change::Grey if from.channels == LUMA.len() => {
                shape.remove(if from.channels_first { rows_axis - 1 } else { rows_axis + 2 });
                ImageLayout { channels: 1, ..from }
            }
            Change::Grey => return None,
        };
        let covered = [covered(from.height, to.height), covered(from.width, to.width)];
        let low = array.low.iter().copied().fold(f32::INFINITY, f32::min);
        let high = array.high.iter().copied().fold(f32::NEG_INFINITY, f32::max);
        Some((Self { from, to, covered, bounds: (low, high), integer: array.integer }, shape))
    }

    fn apply(&self, change: Change, input: &[f32], output: &mut [f32]) {
        let Self { from, to, covered: [rows, columns], bounds, .. } = self;
        let value = |frame, y: usize, x: usize, channel| match change {
            Change::Grey => (0..3).map(|at| LUMA[at] * input[from.index(frame, y, x, at)]).sum(),
            Change::Resize { .. } => {
                let line = |y| {
                    let pixel =
                        |&(x, share): &(_, f32)| share * input[from.index(frame, y, x, channel)];
                    columns[x].iter().map(pixel).sum::<f32>()
                };
                rows[y].iter().map(|&(y, share)| share * line(y)).sum::<f32>()
            }
        };
        for (frame, y) in (0..to.frames).flat_map(|frame| (0..to.height).map(move |y| (frame, y))) {
            for x in 0..to.width {
                for channel in 0..to.channels {
                    let value: f32 = value(frame, y, x, channel);
                    // Rounding errors must not leave the bounds, and NaN must stay to be reported.
                    let value = if self.integer { value.round() } else { value };
                    output[to.index(frame, y, x, channel)] =
                        value.clamp(bounds.0, bounds.1.max(bounds.0));
                }
            }
        }
    }
}

impl Transform for Images {
    type State = ();

    fn space(&self, _: &Space) -> Space {
        self.space.clone()
    }

    fn blank(&self) {}

    fn apply(&self, _: &mut (), _: Cause, mut input: &[f32], mut output: &mut [f32]) {
        for ([read, written], image) in &self.leaves {
            match image {
                Some(image) => image.apply(self.change, input, output),
                None => output[..*written].copy_from_slice(&input[..*read]),
            }
            (input, output) = (&input[*read..], &mut output[*written..]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn changed(space: Space, change: Change, input: &[f32]) -> (String, Vec<f32>) {
        let images = Images::new(&space, change, Place(0)).unwrap();
        let mut output = vec![f32::NAN; images.space.width()];
        images.apply(&mut (), Cause::Reset { seed: 0 }, input, &mut output);
        (images.space.to_string(), output)
    }

    #[test]
    fn resizing_averages_by_area_and_leaves_other_parts_alone() {
        let space =
            Space::Tuple(vec![Space::Discrete(9), Space::image(&[2, 3]), Space::unbounded(1)]);
        let input = [7., 0., 30., 60., 90., 120., 240., -0.5];
        let (space, output) = changed(space, Change::Resize { height: 1, width: 2 }, &input);
        assert_eq!(space, "Tuple(Discrete(9), Box(1, 2), Box(1))");
        assert_eq!(output, [7., 55., 125., -0.5]);
    }

    #[test]
    fn both_orders_of_channels_give_the_same_image() {
        let last: Vec<_> = (0..2 * 8 * 12 * 3).map(|at| (at * 37 % 256) as f32).collect();
        let to_first = |values: &[f32], pixels: usize| -> Vec<f32> {
            let plane =
                |at: usize| values[at / 3 * pixels * 3 + at % 3..].iter().step_by(3).take(pixels);
            (0..6).flat_map(plane).copied().collect()
        };
        let both = |change| {
            let first = changed(Space::image(&[2, 3, 8, 12]), change, &to_first(&last, 96));
            (changed(Space::image(&[2, 8, 12, 3]), change, &last), first)
        };
        let (a, b) = both(Change::Resize { height: 5, width: 16 });
        assert_eq!((&a.0[..], &b.0[..]), ("Box(2, 5, 16, 3)", "Box(2, 3, 5, 16)"));
        assert_eq!(to_first(&a.1, 80), b.1);
        let (a, b) = both(Change::Grey);
        assert_eq!((&a.0[..], a.1[0], &a), ("Box(2, 8, 12)", 30.0, &b));
    }

    #[test]
    fn what_is_no_image_is_refused() {
        let refusal =
            |space, change| Images::new(&space, change, Place(0)).err().unwrap().to_string();
        let resize = |height| Change::Resize { height, width: 9 };
        assert!(refusal(Space::image(&[20, 20]), Change::Grey).contains("three channels"));
        assert!(refusal(Space::unbounded(4), resize(9)).contains("Box(4) has none"));
        assert!(refusal(Space::image(&[20, 20]), resize(0)).contains("[0].height"));
        assert!(refusal(Space::image(&[20, 20, 3]), resize(2)).contains("could not be told"));
    }
}
