//! The observations of a replay buffer: as bytes where they fit, and each frame of a stack once.

use std::fmt;

use halflight_envs::Space;
use serde::{
    Deserialize, Deserializer, Serialize,
    de::{SeqAccess, Visitor},
};

/// Grids, pixels and symbols take a quarter of the room as bytes. They are stored so until a value
/// does not fit one.
#[derive(Serialize, Deserialize)]
enum Store {
    Bytes(#[serde(with = "serde_bytes")] Vec<u8>),
    Floats(#[serde(deserialize_with = "floats")] Vec<f32>),
}

/// Reads a list into the room that it needs. Serde would double its way there.
fn floats<'a, D: Deserializer<'a>>(reader: D) -> Result<Vec<f32>, D::Error> {
    struct Floats;
    impl<'a> Visitor<'a> for Floats {
        type Value = Vec<f32>;

        fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
            out.write_str("a list of floats")
        }

        fn visit_seq<A: SeqAccess<'a>>(self, mut items: A) -> Result<Vec<f32>, A::Error> {
            let mut values = Vec::new();
            _ = values.try_reserve_exact(items.size_hint().unwrap_or(0));
            while let Some(value) = items.next_element()? {
                values.push(value);
            }
            Ok(values)
        }
    }
    reader.deserialize_seq(Floats)
}

/// Makes room in `ring` for row `place` of `width` values, and at once for all the `rows` that are
/// expected. A ring that doubled would hold its old and its new self together.
fn make_room<T>(ring: &mut Vec<T>, [place, rows]: [usize; 2], width: usize) {
    if ring.capacity() < (place + 1) * width {
        let rows = rows.max(place + 1 + place / 4);
        _ = ring.try_reserve_exact(rows * width - ring.len());
    }
}

/// Writes row `index` of `ring`, which may be one past its end.
pub(super) fn put<T>(ring: &mut Vec<T>, index: usize, row: impl ExactSizeIterator<Item = T>) {
    let start = index * row.len();
    if start == ring.len() {
        ring.extend(row);
    } else {
        ring[start..].iter_mut().zip(row).for_each(|(slot, value)| *slot = value);
    }
}

impl Store {
    /// `places` are expected in all.
    fn put(&mut self, [place, places]: [usize; 2], values: &[f32]) {
        if let Self::Bytes(bytes) = self
            && !values.iter().fold(true, |fits, &value| fits & (f32::from(value as u8) == value))
        {
            *self = Self::Floats(bytes.iter().map(|&byte| byte.into()).collect());
        }
        match self {
            Self::Bytes(ring) => {
                make_room(ring, [place, places], values.len());
                put(ring, place, values.iter().map(|&value| value as u8));
            }
            Self::Floats(ring) => {
                make_room(ring, [place, places], values.len());
                put(ring, place, values.iter().copied());
            }
        }
    }

    fn holds(&self, place: usize, values: &[f32]) -> bool {
        let start = place * values.len();
        match self {
            Self::Bytes(ring) => ring[start..].iter().zip(values).all(|(&a, &b)| f32::from(a) == b),
            Self::Floats(ring) => ring[start..][..values.len()] == *values,
        }
    }

    fn append_to(&self, place: usize, width: usize, values: &mut Vec<f32>) {
        let start = place * width;
        match self {
            Self::Bytes(ring) => {
                values.extend(ring[start..][..width].iter().map(|&of| f32::from(of)))
            }
            Self::Floats(ring) => values.extend_from_slice(&ring[start..][..width]),
        }
    }
}

/// The floats in one frame, if the observations may be stacks of images.
pub(super) fn frame_width(observations: &Space) -> Option<usize> {
    let Space::Box(array) = observations else { return None };
    let stacked = array.image_layout()?.channels_first || array.shape.len() == 4;
    stacked.then(|| array.low.len() / array.shape[0])
}

/// Three planes are the colours of one image, and share nothing with the next.
const COLOURS: usize = 3;

/// The bytes that an observation is expected to take: those of one frame, if it is a stack.
pub(super) fn bytes_each(observations: &Space) -> usize {
    let fits_bytes = |leaf: &&Space| match leaf {
        Space::Box(array) => {
            array.integer && array.low.iter().chain(&array.high).all(|of| (0.0..256.0).contains(of))
        }
        Space::Discrete(count) => *count <= 256,
        Space::MultiDiscrete(counts) => counts.iter().all(|&count| count <= 256),
        _ => true,
    };
    let each = if observations.leaves().iter().all(fits_bytes) { 1 } else { 4 };
    let is_coloured =
        matches!(observations, Space::Box(array) if matches!(array.shape[..], [COLOURS, _, _]));
    each * frame_width(observations).filter(|_| !is_coloured).unwrap_or(observations.width())
}

/// A frame is shared when it equals the one that a stack would repeat, so stacks need not be declared.
#[derive(Serialize, Deserialize)]
pub(super) struct Frames {
    frame_width: Option<usize>,
    /// The floats in an observation.
    width: usize,
    store: Store,
    /// For each row of stacks, the place of each of its frames.
    places: Vec<u32>,
    /// For each place, how often `places` has it.
    uses: Vec<u32>,
    free: Vec<u32>,
    /// Each slot's newest row.
    newest: Vec<Option<u32>>,
}

impl Frames {
    pub(super) fn new(frame_width: Option<usize>) -> Self {
        let (places, uses, free, newest) = Default::default();
        Self { frame_width, width: 0, store: Store::Bytes(Vec::new()), places, uses, free, newest }
    }

    /// The floats in a frame and the frames in an observation, if that is a stack.
    fn stack(&self) -> Option<(usize, usize)> {
        let frame =
            self.frame_width.filter(|&of| of < self.width && self.width.is_multiple_of(of))?;
        Some((frame, self.width / frame))
    }

    /// Writes `row` of `rows`, which may be one past the last, with the next observation of `slot`.
    pub(super) fn put(&mut self, [row, rows]: [usize; 2], slot: usize, observation: &[f32]) {
        self.width = observation.len();
        let Some((width, count)) = self.stack() else {
            return self.store.put([row, rows], observation);
        };
        // The oldest stack of each slot keeps some frames more.
        let expected = if count == COLOURS { rows * count } else { rows } + rows / 16;
        self.newest.resize(self.newest.len().max(slot + 1), None);
        let (before, mut places) = (self.newest[slot].replace(row as u32), Vec::new());
        for (index, frame) in observation.chunks(width).enumerate() {
            let shifted = before.filter(|_| index + 1 < count);
            let shifted = shifted.map(|row| self.places[row as usize * count + index + 1]);
            let mut candidates = shifted.into_iter().chain(places.last().copied());
            let place = candidates.find(|&place| self.store.holds(place as usize, frame));
            let place = place.unwrap_or_else(|| {
                let place = self.free.pop().unwrap_or(self.uses.len() as u32);
                put(&mut self.uses, place as usize, [0].into_iter());
                self.store.put([place as usize, expected], frame);
                place
            });
            self.uses[place as usize] += 1;
            places.push(place);
        }
        for &old in self.places.iter().skip(row * count).take(count) {
            self.uses[old as usize] -= 1;
            self.free.extend((self.uses[old as usize] == 0).then_some(old));
        }
        put(&mut self.places, row, places.into_iter());
    }

    pub(super) fn holds_bytes(&self) -> bool {
        matches!(self.store, Store::Bytes(_))
    }

    /// Appends the observation in `row` to `bytes`, if it [is held so](Self::holds_bytes).
    pub(super) fn append_bytes(&self, row: usize, bytes: &mut Vec<u8>) {
        let Store::Bytes(ring) = &self.store else { unreachable!("the caller has asked") };
        let mut append = |place, width| bytes.extend_from_slice(&ring[place * width..][..width]);
        match self.stack() {
            None => append(row, self.width),
            Some((width, count)) => (self.places[row * count..][..count].iter())
                .for_each(|&place| append(place as usize, width)),
        }
    }

    /// The observation in `row`, which may be unpacked into `scratch`.
    pub(super) fn get<'a>(&'a self, row: usize, scratch: &'a mut Vec<f32>) -> &'a [f32] {
        scratch.clear();
        match (self.stack(), &self.store) {
            (None, Store::Floats(ring)) => return &ring[row * self.width..][..self.width],
            (None, store) => store.append_to(row, self.width, scratch),
            (Some((width, count)), store) => (self.places[row * count..][..count].iter())
                .for_each(|&place| store.append_to(place as usize, width, scratch)),
        }
        scratch
    }
}

#[cfg(test)]
mod tests {
    use halflight_envs::EnvConfig;

    use super::*;

    #[test]
    fn stacked_frames_are_stored_once_as_bytes_and_read_back_whole() {
        let mut config = EnvConfig::new("cartpole-pixels");
        config.wrappers.push(halflight_envs::wrappers::Wrapper::FrameStack { frames: 4 });
        let (mut envs, capacity) = (config.build(3, 0).unwrap(), 90);
        let mut frames = Frames::new(frame_width(&envs.spec().observations));
        let mut kept = vec![Vec::new(); capacity];
        for written in 0..5 * capacity {
            let (row, slot) = (written % capacity, written % 3);
            kept[row] = envs.observations().observation(slot).to_vec();
            frames.put([row, capacity], slot, &kept[row]);
            if slot == 2 {
                envs.step(&[0.0, 1.0, (written % 2) as f32]).unwrap();
            }
        }
        assert!((0..capacity).all(|row| frames.get(row, &mut Vec::new()) == kept[row]));
        let Store::Bytes(bytes) = &frames.store else { panic!("the frames became floats") };
        // The oldest stack of each slot holds three more.
        assert!(bytes.len() <= (capacity + 3 * 3 + 1) * 3 * 37 * 85, "{}", bytes.len());
    }
}
