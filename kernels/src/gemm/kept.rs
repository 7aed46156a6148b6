//! Packed weights, kept from one op to the next until the weights change.
//!
//! Each thread keeps its own, which then lie in its own cache.

use std::{
    any::Any,
    cell::RefCell,
    sync::{Arc, Weak},
};

use super::right::Line;

/// The most bytes that a thread keeps. A product with more weights is long enough to hide its packing.
const MOST_BYTES: usize = 2 << 20;

/// The address and the length of a slice.
type Place = [usize; 2];
pub(super) type Strips = Arc<Vec<Line>>;

/// How a matrix is packed.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Form {
    pub(super) columns: usize,
    pub(super) transposed: bool,
    pub(super) paired: bool,
}

#[derive(Default)]
struct Kept {
    weights: Vec<(Place, Weak<dyn Any>)>,
    /// Each is made of some of those.
    packed: Vec<(Vec<Place>, Form, Strips)>,
}

thread_local! {
    static KEPT: RefCell<Kept> = RefCell::default();
}

fn place(values: &[f32]) -> Place {
    [values.as_ptr().addr(), values.len()]
}

impl Kept {
    fn is_unchanged(&self, place: Place) -> bool {
        self.weights.iter().any(|(of, owner)| *of == place && owner.strong_count() > 0)
    }
}

/// Lets the ops on this thread reuse what they pack of `weights`, which must not change while their
/// `owner` lives. That holds for what an `Arc` owns, since [`Arc::make_mut`] ends its weak references.
pub fn keep_packed(weights: &[f32], owner: impl FnOnce() -> Weak<dyn Any>) {
    KEPT.with_borrow_mut(|kept| {
        if kept.is_unchanged(place(weights)) {
            return;
        }
        for (changed, _) in kept.weights.extract_if(.., |(_, owner)| owner.strong_count() == 0) {
            kept.packed.retain(|(parts, ..)| !parts.contains(&changed));
        }
        kept.weights.push((place(weights), owner()));
    });
}

/// What `pack` makes of `parts`, or made of them before.
pub(super) fn packed(parts: &[&[f32]], form: Form, pack: impl FnOnce() -> Vec<Line>) -> Strips {
    let places = || parts.iter().map(|part| place(part));
    KEPT.with_borrow_mut(|kept| {
        if !places().all(|place| kept.is_unchanged(place)) {
            return Arc::new(pack());
        }
        let is_same = |of: &&(Vec<_>, _, _)| of.1 == form && places().eq(of.0.iter().copied());
        if let Some((.., strips)) = kept.packed.iter().find(is_same) {
            return strips.clone();
        }
        let strips = Arc::new(pack());
        let lines = strips.len() + kept.packed.iter().map(|of| of.2.len()).sum::<usize>();
        if lines * size_of::<Line>() <= MOST_BYTES {
            kept.packed.push((places().collect(), form, strips.clone()));
        }
        strips
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn weights_are_packed_again_only_after_they_change_or_in_another_form() {
        let form = Form { columns: 1, transposed: false, paired: false };
        let packings = std::cell::Cell::new(0);
        let first = |weights: &Arc<Vec<f32>>, form| {
            keep_packed(weights, || Arc::downgrade(weights) as _);
            let pack = || {
                packings.update(|count| count + 1);
                vec![Line([weights[0]; 16])]
            };
            (packed(&[weights], form, pack)[0].0[0], packings.get())
        };
        let mut weights = Arc::new(vec![1.0]);
        assert_eq!([first(&weights, form), first(&weights, form)], [(1.0, 1); 2]);
        assert_eq!(first(&weights, Form { transposed: true, ..form }), (1.0, 2));

        let address = weights.as_ptr();
        Arc::make_mut(&mut weights)[0] = 5.0;
        assert_eq!(weights.as_ptr(), address, "they changed in place");
        assert_eq!(packed(&[&weights], form, || vec![Line([7.0; 16])])[0].0[0], 7.0);
        assert_eq!([first(&weights, form), first(&weights, form)], [(5.0, 3); 2]);
        assert_eq!(KEPT.with_borrow(|kept| (kept.weights.len(), kept.packed.len())), (1, 1));
    }
}
