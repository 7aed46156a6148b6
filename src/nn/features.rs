//! Observations as network inputs: discrete values one-hot, reals standardised.

use halflight_envs::{Error, Result, Space, dataset::Dataset};

use crate::Archive;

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
}

/// The encoding of one space, with the running statistics of its reals.
pub(crate) struct Features {
    parts: Vec<Part>,
    width: usize,
    /// The place of each standardised value in an observation, and the least spread assumed for it.
    tracked: Vec<(usize, f64)>,
    count: [f64; 1],
    mean: Vec<f64>,
    variance: Vec<f64>,
    /// `(mean, 1 / spread)` in the precision of the network.
    scaling: Vec<(f32, f32)>,
}

impl Features {
    pub(crate) fn new(space: &Space, standardise: bool) -> Result<Self> {
        let (mut parts, mut tracked, mut offset) = (Vec::new(), Vec::new(), 0);
        for leaf in space.leaves() {
            match leaf {
                Space::Discrete(count) => parts.push(Part::OneHot(*count)),
                Space::MultiDiscrete(counts) => {
                    parts.extend(counts.iter().copied().map(Part::OneHot))
                }
                Space::Box(array) if standardise => {
                    // A whole number that seldom changes must not look like a huge outlier.
                    let floor = if array.integer { 1.0 } else { 1e-8 };
                    tracked.extend((offset..offset + leaf.width()).map(|place| (place, floor)));
                    parts.push(Part::Standardised(leaf.width()));
                }
                _ => parts.push(Part::Raw(leaf.width())),
            }
            offset += leaf.width();
        }
        let width = parts.iter().fold(0usize, |width, part| {
            let (Part::OneHot(count) | Part::Raw(count) | Part::Standardised(count)) = part;
            width.saturating_add(*count)
        });
        if !(1..=MAX_FEATURES).contains(&width) {
            return Err(Error::input(format!(
                "env.id: the observations {space} make {width} inputs, and a network takes 1 to {MAX_FEATURES}"
            )));
        }
        let (mean, variance) = (vec![0.0; tracked.len()], vec![1.0; tracked.len()]);
        let scaling = vec![(0.0, 1.0); tracked.len()];
        Ok(Self { parts, width, tracked, count: [0.0], mean, variance, scaling })
    }

    /// The floats in one encoded observation.
    pub(crate) fn width(&self) -> usize {
        self.width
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
            };
            (observation, features) = (&observation[read..], &mut features[written..]);
        }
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
            for ((mean, variance), (place, _)) in moments.zip(&self.tracked) {
                let change = f64::from(observation[*place]) - *mean;
                *mean += share * change;
                *variance = (1.0 - share) * (*variance + share * change * change);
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
}
