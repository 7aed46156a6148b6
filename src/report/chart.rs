//! Plots as inline SVG. The style sheet colours the class `cN` for method `N`.

use std::fmt::Write;

use super::{
    page::escape,
    statistics::Estimate,
    study::{Method, SHOWN},
};

const WIDTH: f64 = 440.0;
const LEFT: f64 = 68.0;
const RIGHT: f64 = WIDTH - 16.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = 230.0;
/// The room under a plot for its axis.
const FOOT: f64 = 38.0;
/// The letters that fit along an axis.
const TITLE_LETTERS: usize = 30;

/// A range of values, spread over a range of pixels.
struct Axis {
    values: [f64; 2],
    pixels: [f64; 2],
}

impl Axis {
    fn around(values: impl Iterator<Item = f64>, margin: f64, pixels: [f64; 2]) -> Self {
        let [low, high] = values
            .filter(|value| value.abs() < 1e300)
            .fold([f64::MAX, f64::MIN], |[low, high], value| [low.min(value), high.max(value)]);
        let [low, high] = if low <= high { [low, high] } else { [0.0, 1.0] };
        let is_flat = high - low <= 1e-9 * high.abs().max(1e-9);
        let margin = if is_flat { 0.1 * high.abs().max(1.0) } else { margin * (high - low) };
        Self { values: [low - margin, high + margin], pixels }
    }

    fn at(&self, value: f64) -> f64 {
        let ([low, high], [start, end]) = (self.values, self.pixels);
        start + (end - start) * ((value - low) / (high - low)).clamp(0.0, 1.0)
    }

    /// The places and labels of a few round values.
    fn ticks(&self) -> impl Iterator<Item = (f64, String)> {
        let [low, high] = self.values;
        let least = (high - low) / 6.0;
        let power = 10f64.powf(least.log10().floor());
        let step =
            [1.0, 2.0, 5.0].into_iter().find(|of| of * power >= least).unwrap_or(10.0) * power;
        let (unit, suffix) = [(1e9, "G"), (1e6, "M"), (1e3, "k")]
            .into_iter()
            .find(|(unit, _)| step >= unit / 10.0 && high.abs().max(low.abs()) >= *unit)
            .unwrap_or((1.0, ""));
        let decimals = (-(step / unit).log10().floor()).max(0.0) as usize;
        ((low / step).ceil() as i64..=(high / step).floor() as i64).map(move |index| {
            let value = index as f64 * step;
            let label = if index == 0 {
                "0".into()
            } else {
                format!("{:.decimals$}{suffix}", value / unit)
            };
            (self.at(value), label)
        })
    }
}

struct Svg(String);

impl Svg {
    /// An empty plot that ends at the pixel `bottom`, over the axis `x`, with the titles of both axes.
    fn new([title, upright]: [&str; 2], bottom: f64, x: &Axis) -> Self {
        let (height, label) = (bottom + FOOT, escape(&format!("{upright} by {title}")));
        let mut svg = Self(format!(
            r#"<svg viewBox="0 0 {WIDTH} {height}" role="img" aria-label="{label}">"#
        ));
        for (at, label) in x.ticks() {
            svg.line("grid", [at, TOP], [at, bottom]);
            svg.text("middle", [at, bottom + 15.0], &label);
        }
        svg.text("middle", [(LEFT + RIGHT) / 2.0, bottom + 32.0], title);
        svg.0 += r#"<g transform="rotate(-90)">"#;
        svg.text("middle", [-(TOP + bottom).max(50.0) / 2.0, 13.0], &shortened(upright));
        svg.0 += "</g>";
        svg
    }

    /// Adds the upright axis `y`.
    fn rule(&mut self, y: &Axis) {
        for (at, label) in y.ticks() {
            self.line("grid", [LEFT, at], [RIGHT, at]);
            self.text("end", [LEFT - 6.0, at + 4.0], &label);
        }
    }

    fn line(&mut self, class: &str, from: [f64; 2], to: [f64; 2]) {
        self.path(class, [from, to].into_iter());
    }

    fn path(&mut self, class: &str, points: impl Iterator<Item = [f64; 2]>) {
        let points: Vec<_> = points.map(|[x, y]| format!("{x:.1},{y:.1}")).collect();
        _ = write!(self.0, r#"<polyline class="{class}" points="{}"/>"#, points.join(" "));
    }

    fn dot(&mut self, place: usize, [x, y]: [f64; 2], radius: u8) {
        _ = write!(self.0, r#"<circle class="c{place}" cx="{x:.1}" cy="{y:.1}" r="{radius}"/>"#);
    }

    fn text(&mut self, anchor: &str, [x, y]: [f64; 2], text: &str) {
        let text = escape(text);
        _ = write!(self.0, r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{text}</text>"#);
    }

    fn finish(self) -> String {
        self.0 + "</svg>"
    }
}

/// The end of `title`, which is the telling part of a logged name.
fn shortened(title: &str) -> String {
    match title.chars().count().saturating_sub(TITLE_LETTERS) {
        0 => title.into(),
        excess => ['…'].into_iter().chain(title.chars().skip(excess + 1)).collect(),
    }
}

fn ends(estimate: &Estimate) -> [f64; 2] {
    estimate.interval().unwrap_or([estimate.value; 2])
}

/// The curves number `which` of the best `methods`, with their intervals, over named `levels`.
pub(super) fn curves(
    methods: &[Method],
    which: usize,
    titles: [&str; 2],
    levels: &[(&'static str, f64)],
) -> String {
    let points = || methods.iter().flat_map(|method| &method.curves[which]);
    let heights = points().flat_map(|point| ends(&point.1));
    let x = Axis::around(points().map(|point| point.0).chain([0.0]), 0.0, [LEFT, RIGHT]);
    let y = Axis::around(heights.chain(levels.iter().map(|of| of.1)), 0.06, [BOTTOM, TOP]);
    let mut svg = Svg::new(titles, BOTTOM, &x);
    svg.rule(&y);
    for (place, method) in methods.iter().enumerate().take(SHOWN).rev() {
        let edge = |of: fn(&Estimate) -> f64| {
            let (x, y) = (&x, &y);
            method.curves[which].iter().map(move |point| [x.at(point.0), y.at(of(&point.1))])
        };
        if method.iqm.interval().is_some() {
            let outline = edge(|of| ends(of)[0]).chain(edge(|of| ends(of)[1]).rev());
            svg.path(&format!("band c{place}"), outline);
        }
        svg.path(&format!("curve c{place}"), edge(|of| of.value));
        edge(|of| of.value).next_back().into_iter().for_each(|last| svg.dot(place, last, 3));
    }
    for &(_, level) in levels {
        svg.line("level", [LEFT, y.at(level)], [RIGHT, y.at(level)]);
    }
    for &(name, level) in levels {
        let at = y.at(level);
        // Each name has its own place, as two levels may coincide.
        let (along, offset) = match name {
            "blind" => (4.0, 12.0),
            "random" => (80.0, 12.0),
            "published" => (156.0, -3.0),
            _ => (4.0, -3.0),
        };
        svg.text("start", [LEFT + along, at + offset], name);
    }
    svg.finish()
}

/// The interquartile means of the best `methods`, with their intervals.
pub(super) fn intervals(methods: &[Method], metric: &str) -> String {
    const PITCH: f64 = 24.0;
    let shown = &methods[..methods.len().min(SHOWN)];
    let x = Axis::around(shown.iter().flat_map(|method| ends(&method.iqm)), 0.08, [LEFT, RIGHT]);
    let title = format!("IQM of {}", shortened(metric));
    let mut svg = Svg::new([&title, "method"], TOP + PITCH * shown.len() as f64, &x);
    for (place, Method { iqm, .. }) in shown.iter().enumerate() {
        let y = TOP + PITCH * (place as f64 + 0.5);
        svg.text("end", [LEFT - 6.0, y + 4.0], &(place + 1).to_string());
        if let Some([low, high]) = iqm.interval() {
            svg.line(&format!("curve c{place}"), [x.at(low), y], [x.at(high), y]);
        }
        svg.dot(place, [x.at(iqm.value), y], 5);
    }
    svg.finish()
}

/// Costs over levels of uncertainty.
pub(super) fn front(points: &[[f64; 2]]) -> String {
    let x = Axis::around(points.iter().map(|point| point[0]), 0.02, [LEFT, RIGHT]);
    let y = Axis::around(points.iter().map(|point| point[1]).chain([0.0]), 0.06, [BOTTOM, TOP]);
    let (mut svg, places) = (
        Svg::new(["uncertainty", "expected cost"], BOTTOM, &x),
        points.iter().map(|of| [x.at(of[0]), y.at(of[1])]),
    );
    svg.rule(&y);
    svg.path("curve c0", places.clone());
    places.for_each(|place| svg.dot(0, place, 3));
    svg.finish()
}
