//! Observations as network inputs: discrete values one-hot, reals standardised.

use std::ops::Range;

use halflight_envs::{Error, ImageLayout, Result, Space, dataset::Dataset};
use halflight_kernels::convolution::Pixels;

use super::{Convolutions, vision::folded};
use crate::{
    agent::Archive,
    onnx::{Column, Node},
};

/// A standardised value is clipped to this many deviations.
const CLIP: f32 = 10.0;
const MAX_FEATURES: usize = 1 << 20;

#[derive(Clone, Copy)]
enum Part {
    OneHot(usize),
    /// This many values that pass unchanged.
    Raw(usize),
    /// This many values that are standardised.
    Standardised(usize),
    /// An image, written with its frames and channels last. Its values share one scaling: this
    /// `(least, 1 / range)`, or else a running one.
    Image(ImageLayout, Option<(f32, f32)>),
}

impl Part {
    fn width(self) -> usize {
        match self {
            Self::OneHot(count) | Self::Raw(count) | Self::Standardised(count) => count,
            Self::Image(of, _) => of.frames * of.height * of.width * of.channels,
        }
    }
}

/// The columns of an image among the features, and its height, width and channels.
pub(crate) type ImageColumns = (Range<usize>, [usize; 3]);

/// The encoding of one space, with the running statistics of its reals.
pub(crate) struct Features {
    parts: Vec<Part>,
    width: usize,
    images: Vec<ImageColumns>,
    /// What is to read those.
    pub(super) convolutions: Convolutions,
    /// The values of an observation behind each statistic, and the least spread assumed for them.
    tracked: Vec<(Range<usize>, f64)>,
    count: [f64; 1],
    mean: Vec<f64>,
    variance: Vec<f64>,
    /// `(mean, 1 / spread)` in the precision of the network.
    scaling: Vec<(f32, f32)>,
}

impl Features {
    /// With any images flattened.
    pub(crate) fn new(space: &Space, standardise: bool) -> Result<Self> {
        Self::seeing(space, standardise, &Convolutions::default())
    }

    /// With the images that `convolutions` read laid out for them.
    pub(crate) fn seeing(
        space: &Space,
        standardise: bool,
        convolutions: &Convolutions,
    ) -> Result<Self> {
        let (mut parts, mut tracked, mut offset) = (Vec::<Part>::new(), Vec::new(), 0);
        let (mut images, total) = (Vec::new(), |parts: &[Part]| {
            parts.iter().fold(0usize, |width, part| width.saturating_add(part.width()))
        });
        for leaf in space.leaves() {
            match leaf {
                Space::Discrete(count) => parts.push(Part::OneHot(*count)),
                Space::MultiDiscrete(counts) => {
                    parts.extend(counts.iter().copied().map(Part::OneHot))
                }
                Space::Box(array) if convolutions.read(array, space) => {
                    let (low, high) = array.shared_bounds().unwrap_or((0.0, 1.0));
                    let (start, fixed) = (total(&parts), (low, (high - low).recip()));
                    let floor = f64::from(high - low) / 255.0;
                    tracked.extend(standardise.then_some((offset..offset + leaf.width(), floor)));
                    images.extend(
                        folded(array).map(|of| (start..start.saturating_add(leaf.width()), of)),
                    );
                    let fixed = (!standardise).then_some(fixed);
                    parts.extend(array.image_layout().map(|layout| Part::Image(layout, fixed)));
                }
                Space::Box(array) if standardise => {
                    // A whole number that seldom changes must not look like a huge outlier.
                    let floor = if array.integer { 1.0 } else { 1e-8 };
                    tracked.extend((offset..offset + leaf.width()).map(|at| (at..at + 1, floor)));
                    parts.push(Part::Standardised(leaf.width()));
                }
                _ => parts.push(Part::Raw(leaf.width())),
            }
            offset += leaf.width();
        }
        let width = total(&parts);
        if !(1..=MAX_FEATURES).contains(&width) {
            let cause = format!(
                "the observations {space} make {width} inputs, and a network takes 1 to {MAX_FEATURES}"
            );
            return Err(Error::Unsuitable { key: "env.id".into(), cause });
        }
        let (mean, variance) = (vec![0.0; tracked.len()], vec![1.0; tracked.len()]);
        let scaling = vec![(0.0, 1.0); tracked.len()];
        let convolutions = convolutions.clone();
        Ok(Self {
            parts,
            width,
            images,
            convolutions,
            tracked,
            count: [0.0],
            mean,
            variance,
            scaling,
        })
    }

    /// The floats in one encoded observation.
    pub(crate) fn width(&self) -> usize {
        self.width
    }

    /// The images that convolutions are to read.
    pub(crate) fn images(&self) -> &[ImageColumns] {
        &self.images
    }

    /// How convolutions are to read an observation's bytes, if it is a single image.
    pub(crate) fn pixels(&self) -> Option<Pixels> {
        let [Part::Image(layout, fixed)] = self.parts[..] else { return None };
        let (mean, scale) = fixed.unwrap_or_else(|| self.scaling[0]);
        Some(Pixels { run: adjacent_channels(layout), mean, scale, clip: CLIP })
    }

    /// Whether an encoded observation is a single one-hot symbol.
    pub(crate) fn is_symbol(&self) -> bool {
        matches!(self.parts[..], [Part::OneHot(_)])
    }

    /// Encodes `observation` into `features`, which holds zeros.
    pub(crate) fn write(&self, mut observation: &[f32], mut features: &mut [f32]) {
        let mut scaling = self.scaling.iter();
        for &part in &self.parts {
            let (read, written) = match part {
                Part::OneHot(count) => {
                    features[(observation[0] as usize).min(count - 1)] = 1.0;
                    (1, count)
                }
                Part::Raw(count) => {
                    features[..count].copy_from_slice(&observation[..count]);
                    (count, count)
                }
                Part::Standardised(count) => {
                    let scaled = observation[..count].iter().zip(&scaling.as_slice()[..count]);
                    for (feature, (value, (mean, scale))) in features.iter_mut().zip(scaled) {
                        *feature = ((value - mean) * scale).clamp(-CLIP, CLIP);
                    }
                    scaling = scaling.as_slice()[count..].iter();
                    (count, count)
                }
                Part::Image(layout, fixed) => {
                    let (mean, scale) =
                        fixed.unwrap_or_else(|| *scaling.next().expect("it is tracked"));
                    let (count, scaled) =
                        (part.width(), |value: f32| ((value - mean) * scale).clamp(-CLIP, CLIP));
                    interleave(layout, &observation[..count], &mut features[..count], scaled);
                    (count, count)
                }
            };
            (observation, features) = (&observation[read..], &mut features[written..]);
        }
    }

    pub(crate) fn trace<'a>(&self, observation: Node<'a>) -> Node<'a> {
        let (mut columns, mut scaling, mut start) = (Vec::new(), self.scaling.iter(), 0);
        let scaled = |(centre, scale), clip| Column::Scaled { centre, scale, clip };
        let mut tracked = || *scaling.next().expect("it is tracked");
        for &part in &self.parts {
            let places = start..start + part.width();
            match part {
                Part::OneHot(count) => columns.extend((0..count).map(|of| (start, Column::Is(of)))),
                Part::Raw(_) => columns.extend(places.map(|at| (at, scaled((0.0, 1.0), f32::MAX)))),
                Part::Standardised(_) => {
                    columns.extend(places.map(|at| (at, scaled(tracked(), CLIP))))
                }
                Part::Image(layout, fixed) => {
                    let column = scaled(fixed.unwrap_or_else(&mut tracked), CLIP);
                    let places: Vec<_> = places.map(|at| at as f32).collect();
                    let mut order = places.clone();
                    interleave(layout, &places, &mut order, |at| at);
                    columns.extend(order.into_iter().map(|at| (at as usize, column)));
                }
            }
            start += if matches!(part, Part::OneHot(_)) { 1 } else { part.width() };
        }
        observation.recode(&columns)
    }

    /// Appends the encoding of `observation`.
    pub(crate) fn push(&self, observation: &[f32], rows: &mut Vec<f32>) {
        let start = rows.len();
        rows.resize(start + self.width, 0.0);
        self.write(observation, &mut rows[start..]);
    }

    /// Takes the statistics of a whole data set, unless there are some already.
    pub(crate) fn fit_once(&mut self, data: &Dataset) {
        if self.count == [0.0] && !self.tracked.is_empty() {
            data.episodes().for_each(|of| self.observe(&of.observations(), of.steps() + 1));
        }
    }

    /// Adds `rows` observations to the running statistics. Only training calls this.
    pub(crate) fn observe(&mut self, observations: &[f32], rows: usize) {
        if self.tracked.is_empty() {
            return;
        }
        for observation in observations.chunks(observations.len() / rows) {
            self.count[0] += 1.0;
            let share = self.count[0].recip();
            let moments = self.mean.iter_mut().zip(&mut self.variance);
            for ((mean, variance), (places, _)) in moments.zip(&self.tracked) {
                let (own_mean, own_variance) = moments_of(&observation[places.clone()]);
                let change = own_mean - *mean;
                *mean += share * change;
                *variance =
                    (1.0 - share) * (*variance + share * change * change) + share * own_variance;
            }
        }
        self.rescale();
    }

    fn rescale(&mut self) {
        for (index, (_, floor)) in self.tracked.iter().enumerate() {
            let spread = self.variance[index].sqrt().max(*floor);
            self.scaling[index] = (self.mean[index] as f32, spread.recip() as f32);
        }
    }

    pub(crate) fn keep(&mut self, archive: &mut Archive) -> Result<()> {
        if !self.tracked.is_empty() {
            archive.doubles("normalizer.count", &mut self.count)?;
            archive.doubles("normalizer.mean", &mut self.mean)?;
            archive.doubles("normalizer.variance", &mut self.variance)?;
            self.rescale();
        }
        Ok(())
    }
}

/// The channels that lie side by side in an observation.
fn adjacent_channels(layout: ImageLayout) -> usize {
    if layout.channels_first { 1 } else { layout.channels }
}

/// Writes `image` through `scaled` as `[height, width, frames and channels]`.
fn interleave(
    layout: ImageLayout,
    image: &[f32],
    features: &mut [f32],
    scaled: impl Fn(f32) -> f32,
) {
    let (pixels, depth) = (layout.height * layout.width, layout.frames * layout.channels);
    let run = adjacent_channels(layout);
    if run == depth {
        return features.iter_mut().zip(image).for_each(|(to, &from)| *to = scaled(from));
    }
    // Four planes at a time make one vector for each pixel.
    let fours = if run == 1 { depth / 4 } else { 0 };
    for (index, planes) in image.chunks_exact(4 * pixels).take(fours).enumerate() {
        let [a, b, c, d] = [0, 1, 2, 3].map(|plane| &planes[plane * pixels..][..pixels]);
        for (pixel, to) in (0..pixels).zip(features.chunks_exact_mut(depth)) {
            let values = [a[pixel], b[pixel], c[pixel], d[pixel]];
            to[4 * index..][..4].copy_from_slice(&values.map(&scaled));
        }
    }
    // Scaling a whole plane first lets that loop use vectors.
    let mut plane = vec![0.0; pixels * run];
    for (index, values) in image.chunks_exact(plane.len()).enumerate().skip(4 * fours) {
        plane.iter_mut().zip(values).for_each(|(to, &from)| *to = scaled(from));
        for channel in 0..run {
            let targets = features[index * run + channel..].chunks_mut(depth);
            targets.zip(plane[channel..].chunks(run)).for_each(|(to, from)| to[0] = from[0]);
        }
    }
}

fn moments_of(values: &[f32]) -> (f64, f64) {
    if let [only] = *values {
        return (only.into(), 0.0);
    }
    // Several sums side by side, since one would wait on itself.
    let mut sums = [[0.0; 8]; 2];
    for chunk in values.chunks(8) {
        for (lane, &value) in chunk.iter().enumerate() {
            sums[0][lane] += f64::from(value);
            sums[1][lane] += f64::from(value).powi(2);
        }
    }
    let [mean, square] = sums.map(|sums| sums.iter().sum::<f64>() / values.len() as f64);
    (mean, (square - mean * mean).max(0.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nested_spaces_encode_in_key_order_with_reals_standardised() {
        let tuple = Space::Tuple(vec![Space::MultiDiscrete(vec![2, 3]), Space::MultiBinary(2)]);
        let fields = [("z", Space::Discrete(3)), ("m", Space::unbounded(2)), ("a", tuple)];
        let space = Space::Dict(fields.map(|(name, part)| (name.to_string(), part)).into());
        let mut features = Features::new(&space, true).unwrap();
        let low = [0.0, 0.0, 0.0, 0.0, -0.25e-3, 1e4, 0.0];
        let high = [1.0, 2.0, 0.0, 1.0, 0.25e-3, 3e4, 1.0];
        features.observe(&[low, high].concat(), 2);
        let mut encoded = vec![0.0; features.width()];
        features.write(&high, &mut encoded);
        let expected = [0., 1., 0., 0., 1., 0., 1., 1., 1., 0., 1., 0.];
        crate::nn::ops::tests::assert_close(&encoded, &expected, "features");
    }

    #[test]
    fn an_image_is_encoded_alike_in_either_order_with_one_scaling() {
        // Two frames of three channels, in which a value spells its channel and its column.
        let encoded = |shape: [usize; 4], standardise| {
            let space = Space::image(&shape);
            let Space::Box(array) = &space else { unreachable!() };
            let (layout, mut image) = (array.image_layout().unwrap(), vec![0.0; space.width()]);
            for at in 0..image.len() {
                let (y, x, depth) = (at / 120, at / 6 % 20, at % 6);
                image[layout.index(depth / 3, y, x, depth % 3)] = (40 * depth + x) as f32;
            }
            let mut features =
                Features::seeing(&space, standardise, &Convolutions::suiting(&space)).unwrap();
            assert_eq!(features.images(), [(0..1920, [16, 20, 6])]);
            features.observe(&image, 1);
            let mut row = Vec::new();
            features.push(&image, &mut row);
            row
        };
        let values = || (0..1920).map(|at| (40 * (at % 6) + at / 6 % 20) as f32);
        let spread = (1600.0 * 35.0 / 12.0 + 399.0f32 / 12.0).sqrt();
        for shape in [[2, 16, 20, 3], [2, 3, 16, 20]] {
            for (standardise, mean, spread) in [(false, 0.0, 255.0), (true, 109.5, spread)] {
                let expected: Vec<_> = values().map(|value| (value - mean) / spread).collect();
                crate::nn::ops::tests::assert_close(
                    &encoded(shape, standardise),
                    &expected,
                    "image",
                );
            }
        }
    }
}
