//! An episode as a GIF: the true state beside what the agent sees.

use font8x8::legacy::BASIC_LEGACY;
use halflight_envs::{BoxSpace, Error, Picture, Result, Space};

use crate::evaluate::Snapshot;

type Rgb = [u8; 3];

const PAPER: Rgb = [250, 250, 248];
const INK: Rgb = [40, 40, 48];
const TRACK: Rgb = [222, 222, 226];
const BAR: Rgb = [0, 114, 178];
/// The side of each of the two panels.
const PANEL: usize = 288;
const MARGIN: usize = 12;
/// The height of a line of text, with its spacing.
const LINE: usize = 28;
const WIDTH: usize = 2 * PANEL + 3 * MARGIN;
const HEIGHT: usize = PANEL + 2 * LINE + MARGIN;
/// The most elements that are drawn as bars.
const MAX_BARS: usize = PANEL / 3;
/// Hundredths of a second for which an episode's end is held.
const PAUSE: u16 = 80;

pub(crate) struct Animation {
    encoder: gif::Encoder<Vec<u8>>,
    delay: u16,
}

fn failed(cause: impl std::fmt::Display) -> Error {
    Error::run(format!("cannot encode the GIF: {cause}"))
}

impl Animation {
    pub(crate) fn new(frames_per_second: u16) -> Result<Self> {
        let mut encoder =
            gif::Encoder::new(Vec::new(), WIDTH as u16, HEIGHT as u16, &[]).map_err(failed)?;
        encoder.set_repeat(gif::Repeat::Infinite).map_err(failed)?;
        Ok(Self { encoder, delay: 100 / frames_per_second })
    }

    pub(crate) fn add(&mut self, snapshot: Snapshot) -> Result<()> {
        let mut canvas =
            Picture { width: WIDTH, height: HEIGHT, rgb: PAPER.repeat(WIDTH * HEIGHT) };
        let view =
            snapshot.view.unwrap_or_else(|| draw_observation(snapshot.space, snapshot.observation));
        for (left, title, picture) in
            [(MARGIN, "true state", &snapshot.state), (2 * MARGIN + PANEL, "the agent sees", &view)]
        {
            write(&mut canvas, [left, MARGIN / 2], title);
            fit(&mut canvas, [left, LINE], picture);
        }
        let caption = format!("step {}  return {:.2}", snapshot.step, snapshot.total_return);
        write(&mut canvas, [MARGIN, LINE + PANEL + MARGIN], &caption);
        let mut frame = gif::Frame::from_rgb_speed(WIDTH as u16, HEIGHT as u16, &canvas.rgb, 10);
        frame.delay = if snapshot.ends { PAUSE.max(self.delay) } else { self.delay };
        self.encoder.write_frame(&frame).map_err(failed)
    }

    pub(crate) fn finish(self) -> Result<Vec<u8>> {
        self.encoder.into_inner().map_err(failed)
    }
}

/// Colours the part of a rectangle that lies on `canvas`, by the place within the rectangle.
fn paint(
    canvas: &mut Picture,
    [left, top]: [usize; 2],
    [width, height]: [usize; 2],
    colour_at: impl Fn(usize, usize) -> Rgb,
) {
    for y in top..canvas.height.min(top + height) {
        for x in left..canvas.width.min(left + width) {
            let colour = colour_at(x - left, y - top);
            canvas.rgb[3 * (y * canvas.width + x)..][..3].copy_from_slice(&colour);
        }
    }
}

fn write(canvas: &mut Picture, corner: [usize; 2], text: &str) {
    paint(canvas, corner, [16 * text.len(), 16], |x, y| {
        let glyph = BASIC_LEGACY[usize::from(text.as_bytes()[x / 16] & 0x7f)];
        if glyph[y / 2] >> (x / 2 % 8) & 1 == 1 { INK } else { PAPER }
    });
}

/// Scales `picture` to the middle of the panel at `corner`.
fn fit(canvas: &mut Picture, [left, top]: [usize; 2], picture: &Picture) {
    let longer = picture.width.max(picture.height).max(1);
    let size = [picture.width, picture.height].map(|side| side * PANEL / longer);
    paint(canvas, [left + (PANEL - size[0]) / 2, top + (PANEL - size[1]) / 2], size, |x, y| {
        // The mean of the pixels that shrink to this one, or a thin line would vanish.
        let span = |at: usize| {
            let start = at * longer / PANEL;
            start..((at + 1) * longer / PANEL).max(start + 1)
        };
        let places = span(y).flat_map(|y| span(x).map(move |x| 3 * (y * picture.width + x)));
        let (mut sums, mut count) = ([0; 3], 0);
        for rgb in places.filter_map(|at| picture.rgb.get(at..at + 3)) {
            sums = [0, 1, 2].map(|colour| sums[colour] + usize::from(rgb[colour]));
            count += 1;
        }
        if count == 0 { PAPER } else { sums.map(|sum| (sum / count) as u8) }
    });
}

/// The first image in `observation`, or else a bar for each element.
fn draw_observation(space: &Space, mut observation: &[f32]) -> Picture {
    let mut shares = Vec::new();
    for leaf in space.leaves() {
        let values;
        (values, observation) = observation.split_at(leaf.width());
        let among = |value: f32, count: usize| (0.0, value / (count.max(2) - 1) as f32);
        match leaf {
            Space::Box(array) if array.is_image() => return draw_image(array, values),
            Space::Box(array) => shares.extend(values.iter().enumerate().map(|(at, &value)| {
                let (low, high) = (array.low[at], array.high[at]);
                let share = |value: f32| match high - low {
                    range if range > 0.0 && range < 1e30 => (value - low) / range,
                    _ => 0.5 + 0.5 * (value / 2.0).tanh(),
                };
                (share(0.0), share(value))
            })),
            Space::Discrete(count) => shares.push(among(values[0], *count)),
            Space::MultiDiscrete(counts) => {
                shares.extend(values.iter().zip(counts).map(|(&value, &count)| among(value, count)))
            }
            _ => shares.extend(values.iter().map(|&value| (0.0, value))),
        }
    }
    draw_bars(&shares[..shares.len().min(MAX_BARS)])
}

/// Each bar runs between two shares of the width.
fn draw_bars(bars: &[(f32, f32)]) -> Picture {
    let pitch = (PANEL / bars.len().max(1)).min(36);
    let size @ [width, height] = [PANEL, pitch * bars.len()];
    let mut picture = Picture { width, height, rgb: vec![0; 3 * width * height] };
    paint(&mut picture, [0, 0], size, |x, y| {
        let (from, to) = bars[y / pitch];
        let [from, to] =
            [from, to].map(|share| (share.clamp(0.0, 1.0) * (PANEL - 1) as f32) as usize);
        match (3 * (y % pitch) < 2 * pitch, (from.min(to)..=from.max(to)).contains(&x)) {
            (false, _) => PAPER,
            (true, true) => BAR,
            (true, false) => TRACK,
        }
    });
    picture
}

/// The newest frame.
fn draw_image(array: &BoxSpace, values: &[f32]) -> Picture {
    let (layout, (low, high)) =
        array.image_layout().zip(array.shared_bounds()).expect("an image has both");
    let size @ [width, height] = [layout.width, layout.height];
    let mut picture = Picture { width, height, rgb: vec![0; 3 * width * height] };
    paint(&mut picture, [0, 0], size, |x, y| {
        [0, 1, 2].map(|colour| {
            let channel = if layout.channels == 3 { colour } else { layout.channels - 1 };
            (255.0 * (values[layout.index(layout.frames - 1, y, x, channel)] - low) / (high - low))
                as u8
        })
    });
    picture
}
