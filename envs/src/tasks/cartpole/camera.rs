//! CartPole as van der Himst and Lanillos show it: Gym's classic 600 × 400 drawing, cropped around
//! the cart and shrunk four times. Lengths here are pixels of that drawing, with y upwards.

/// Colours, rows and columns.
pub(super) const SHAPE: [usize; 3] = [3, HEIGHT, WIDTH];
const HEIGHT: usize = 37;
const WIDTH: usize = 85;

/// The side of one of our pixels.
const CELL: f64 = 4.0;
const PIXELS_PER_METRE: f64 = 125.0;
/// The crop's top edge, less two dropped rows.
const TOP: f64 = 240.0 - 2.0 * CELL;
const TRACK: f64 = 100.0;
const PIVOT: f64 = TRACK + 7.5;
const BLACK: [f64; 3] = [0.0; 3];
const POLE: [f64; 3] = [0.8, 0.6, 0.4];
const AXLE: [f64; 3] = [0.5, 0.5, 0.8];

/// Where the first column starts, from the cart's centre. The crop stops at the screen's edges.
fn left_edge(position: f64) -> f64 {
    let cart = 300.0 + PIXELS_PER_METRE * position;
    (cart.floor() - 180.0).clamp(0.0, 240.0) + 3.0 * CELL - cart
}

/// The share of a cell around `centre` that lies between `low` and `high`.
fn overlap(centre: f64, low: f64, high: f64) -> f64 {
    ((centre + CELL / 2.0).min(high) - (centre - CELL / 2.0).max(low)).max(0.0) / CELL
}

/// Each shape colours a cell by the share that it covers, since a small angle moves the pole by
/// less than a cell.
pub(super) fn draw(position: f64, angle: f64, image: &mut [f32]) {
    let (left, (sin, cos)) = (left_edge(position), angle.sin_cos());
    for row in 0..HEIGHT {
        let y = TOP - (row as f64 + 0.5) * CELL;
        let (cart_rows, track) =
            (overlap(y, TRACK - 15.0, TRACK + 15.0), overlap(y, TRACK - 0.5, TRACK + 0.5));
        let empty = (255.0 * (1.0 - track)).round() as f32;
        for column in 0..WIDTH {
            let (x, y) = (left + (column as f64 + 0.5) * CELL, y - PIVOT);
            let (across, along) = (x * cos - y * sin, x * sin + y * cos);
            let mut colour = [empty; 3];
            if across.abs() < 5.0 + CELL || cart_rows > 0.0 && x.abs() < 25.0 + CELL {
                let cart_columns = overlap(x, -25.0, 25.0);
                let layers = [
                    (BLACK, track.max(cart_rows) * cart_columns + track * (1.0 - cart_columns)),
                    (POLE, overlap(across, -5.0, 5.0) * overlap(along, -5.0, 120.0)),
                    (AXLE, overlap((x * x + y * y).sqrt(), -5.0, 5.0)),
                ];
                colour = std::array::from_fn(|channel| {
                    let mix = |below: f64, (paint, share): &([f64; 3], f64)| {
                        below + share * (paint[channel] - below)
                    };
                    (255.0 * layers.iter().fold(1.0, mix)).round() as f32
                });
            }
            for (channel, value) in colour.into_iter().enumerate() {
                image[(channel * HEIGHT + row) * WIDTH + column] = value;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The colour at a point of the full screen, from its bottom left corner.
    fn screen(position: f64, angle: f64, x: f64, y: f64) -> [f64; 3] {
        let (x, above) = (x - 300.0 - 125.0 * position, y - 107.5);
        let (across, along) =
            (x * angle.cos() - above * angle.sin(), x * angle.sin() + above * angle.cos());
        if x.hypot(above) < 5.0 {
            AXLE
        } else if across.abs() < 5.0 && (-5.0..120.0).contains(&along) {
            POLE
        } else if (y - 100.0).abs() < 0.5 || x.abs() < 25.0 && (y - 100.0).abs() < 15.0 {
            BLACK
        } else {
            [1.0; 3]
        }
    }

    #[test]
    fn the_picture_is_the_cropped_screen_averaged_over_each_cell() {
        for (position, angle, crop) in
            [(0.0, 0.0, 120.), (0.31, 0.2, 158.), (-2.0, -0.013, 0.), (2.1, 0.1, 240.)]
        {
            let mut image = vec![f32::NAN; SHAPE.iter().product()];
            draw(position, angle, &mut image);
            let errors = image.iter().enumerate().map(|(at, &value)| {
                let (channel, row, column) = (at / (37 * 85), at / 85 % 37, at % 85);
                let sample = |point: usize| {
                    let x = crop + 4.0 * (column + 3) as f64 + (point % 16) as f64 / 4.0 + 0.125;
                    let down = 160.0 + 4.0 * (row + 2) as f64 + (point / 16) as f64 / 4.0 + 0.125;
                    screen(position, angle, x, 400.0 - down)[channel]
                };
                (f64::from(value) / 255.0 - (0..256).map(sample).sum::<f64>() / 256.0).abs()
            });
            let (sum, most) =
                errors.fold((0.0, 0.0f64), |(sum, most), of| (sum + of, most.max(of)));
            // Moving the picture by a quarter of a cell would make the sum 30 or more.
            assert!(sum < 6.0 && most < 0.2, "at {position}, {angle}: {sum}, {most}");
        }
    }
}
