//! Flat shapes on a [`Picture`], enough to draw the built-in tasks.

use crate::Picture;

pub(super) type Rgb = [u8; 3];

pub(super) const PAPER: Rgb = [250, 250, 248];
pub(super) const INK: Rgb = [40, 40, 48];
pub(super) const WOOD: Rgb = [200, 130, 70];
pub(super) const MARK: Rgb = [176, 204, 228];
pub(super) const GREEN: Rgb = [60, 160, 90];

/// A picture in which `colour_at(x, y)` colours the pixel with that centre, counted from the top left.
pub(super) fn paint(width: usize, height: usize, colour_at: impl Fn(f64, f64) -> Rgb) -> Picture {
    let pixels = (0..height).flat_map(|y| (0..width).map(move |x| (x, y)));
    let rgb = pixels.flat_map(|(x, y)| colour_at(x as f64 + 0.5, y as f64 + 0.5)).collect();
    Picture { width, height, rgb }
}

/// A board of `side` by `side` squares, which `colour_of` colours by their index, row by row.
pub(super) fn board(side: usize, colour_of: impl Fn(usize) -> Rgb) -> Picture {
    let square = 240 / side;
    paint(side * square, side * square, |x, y| {
        colour_of(y as usize / square * side + x as usize / square)
    })
}

/// Whether a point lies on a rod that starts at the origin and leans `angle` clockwise from `+y`.
pub(super) fn on_rod(x: f64, y: f64, angle: f64, length: f64, radius: f64) -> bool {
    let (sin, cos) = angle.sin_cos();
    let along = (x * sin + y * cos).clamp(0.0, length);
    (x - along * sin).hypot(y - along * cos) < radius
}
