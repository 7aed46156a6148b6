//! Flat shapes on a [`Picture`], enough to draw the built-in tasks.

use crate::Picture;

pub(super) type Rgb = [u8; 3];

/// A picture in which `colour_at(x, y)` colours the pixel with that centre, counted from the top left.
pub(super) fn paint(width: usize, height: usize, colour_at: impl Fn(f64, f64) -> Rgb) -> Picture {
    let pixels = (0..height).flat_map(|y| (0..width).map(move |x| (x, y)));
    let rgb = pixels.flat_map(|(x, y)| colour_at(x as f64 + 0.5, y as f64 + 0.5)).collect();
    Picture { width, height, rgb }
}
