//! Reading a box as an image, in either order of channels.

use crate::BoxSpace;

/// Smaller boxes, such as MiniGrid's 7 × 7 view, are not taken for images unasked.
const LEAST_SIDE: usize = 16;

/// What the axes of a box mean, if it is an image or a stack of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ImageLayout {
    /// The length of the first of four axes, or else 1.
    pub frames: usize,
    /// Rows.
    pub height: usize,
    /// Pixels in a row.
    pub width: usize,
    /// Values in a pixel. A stack of grey frames has one for each frame.
    pub channels: usize,
    /// Whether the channels come before the rows.
    pub channels_first: bool,
}

impl ImageLayout {
    /// The place of one value in the box.
    #[inline]
    pub fn index(&self, frame: usize, y: usize, x: usize, channel: usize) -> usize {
        let (pixels, pixel) = (self.height * self.width, y * self.width + x);
        match self.channels_first {
            true => (frame * self.channels + channel) * pixels + pixel,
            false => (frame * pixels + pixel) * self.channels + channel,
        }
    }
}

impl BoxSpace {
    /// The box as an image, if it has 2 to 4 axes. Of the last three, the channels are the first
    /// if that is shorter than the last.
    pub fn image_layout(&self) -> Option<ImageLayout> {
        let (frames, axes) = match self.shape[..] {
            [height, width] => (1, [height, width, 1]),
            [first, middle, last] => (1, [first, middle, last]),
            [frames, first, middle, last] => (frames, [first, middle, last]),
            _ => return None,
        };
        let channels_first = axes[0] < axes[2];
        let [height, width, channels] =
            if channels_first { [axes[1], axes[2], axes[0]] } else { axes };
        (!self.low.is_empty()).then_some(ImageLayout {
            frames,
            height,
            width,
            channels,
            channels_first,
        })
    }

    /// The least and greatest value, if they are finite, differ, and are the same for all elements.
    pub fn shared_bounds(&self) -> Option<(f32, f32)> {
        let shared = |bounds: &[f32]| {
            bounds.first().copied().filter(|first| bounds.iter().all(|bound| bound == first))
        };
        let (low, high) = shared(&self.low).zip(shared(&self.high))?;
        (low < high && (high - low).is_finite()).then_some((low, high))
    }

    /// Whether agents take the box for an image: both sides are 16 or more, and all values share
    /// their bounds. With only two axes, those must be 0 and 1 or 255.
    pub fn is_image(&self) -> bool {
        let (Some(layout), Some((low, high))) = (self.image_layout(), self.shared_bounds()) else {
            return false;
        };
        layout.height.min(layout.width) >= LEAST_SIDE
            && (self.shape.len() > 2 || low == 0.0 && [1.0, 255.0].contains(&high))
    }
}

impl crate::Space {
    /// An image of bytes with this `shape`.
    pub fn image(shape: &[usize]) -> Self {
        let count = shape.iter().product();
        let (low, high) = (vec![0.0; count], vec![255.0; count]);
        Self::Box(BoxSpace { shape: shape.to_vec(), low, high, integer: true })
    }
}

#[cfg(test)]
mod tests {
    use crate::Space;

    #[test]
    fn images_are_told_from_their_shape_in_either_order() {
        for (shape, expected) in [
            (&[84, 96, 3][..], Some([1, 84, 96, 3])),
            (&[3, 37, 85], Some([1, 37, 85, 3])),
            (&[4, 84, 84], Some([1, 84, 84, 4])),
            (&[4, 20, 30, 3], Some([4, 20, 30, 3])),
            (&[4, 3, 20, 30], Some([4, 20, 30, 3])),
            (&[16, 40], Some([1, 16, 40, 1])),
            (&[7, 7, 3], None),
            (&[4, 128], None),
            (&[4096], None),
        ] {
            let Space::Box(array) = Space::image(shape) else { unreachable!() };
            let layout = array.image_layout().filter(|_| array.is_image());
            assert_eq!(layout.map(|of| [of.frames, of.height, of.width, of.channels]), expected);
        }
    }
}
