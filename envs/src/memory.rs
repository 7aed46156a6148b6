//! What a policy remembers from step to step.

use std::{
    any::Any,
    borrow::Cow,
    fmt,
    panic::RefUnwindSafe,
    sync::{Arc, OnceLock},
};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// What a policy remembers of each slot's episode: `[slots, width]`.
///
/// The runner, not the policy, sets a slot to zeros before its episode's first step.
#[derive(Clone)]
pub struct Memory {
    width: usize,
    /// Out of date while there is a `held` memory.
    values: Vec<f32>,
    held: Option<Held>,
}

/// The values of a [`Memory`] that a policy keeps elsewhere, as on a GPU.
pub trait HeldMemory: Any + Send + Sync + RefUnwindSafe {
    /// All slots, one after the other.
    fn read(&self) -> Vec<f32>;
}

#[derive(Clone)]
struct Held {
    source: Arc<dyn HeldMemory>,
    cleared: Vec<bool>,
    /// Read when someone first asks for it.
    copy: OnceLock<Vec<f32>>,
}

impl Held {
    fn values(&self, width: usize) -> &[f32] {
        self.copy.get_or_init(|| {
            let mut values = self.source.read();
            let slots = values.chunks_mut(width).zip(&self.cleared);
            slots.filter(|(_, cleared)| **cleared).for_each(|(row, _)| row.fill(0.0));
            values
        })
    }
}

impl Memory {
    /// Empty memories for `slots` episodes.
    pub fn new(slots: usize, width: usize) -> Self {
        Self { width, values: vec![0.0; slots * width], held: None }
    }

    /// One slot's memory.
    pub fn row(&self, slot: usize) -> &[f32] {
        &self.values()[slot * self.width..][..self.width]
    }

    /// One slot's memory, to update.
    pub fn row_mut(&mut self, slot: usize) -> &mut [f32] {
        let width = self.width;
        &mut self.values_mut()[slot * width..][..width]
    }

    /// All slots, one after the other.
    pub fn values(&self) -> &[f32] {
        self.held.as_ref().map_or(&self.values, |held| held.values(self.width))
    }

    /// All slots, to update.
    pub fn values_mut(&mut self) -> &mut [f32] {
        if let Some(held) = self.held.take() {
            self.values.copy_from_slice(held.values(self.width));
        }
        &mut self.values
    }

    /// Clears every slot that is at the first step of an episode.
    pub fn forget(&mut self, first: &[bool]) {
        for slot in (0..first.len()).filter(|&slot| first[slot]) {
            match &mut self.held {
                Some(held) => (held.cleared[slot], held.copy) = (true, OnceLock::new()),
                None => self.row_mut(slot).fill(0.0),
            }
        }
    }

    /// Takes its values from `source`, which is read only if someone asks for them.
    pub fn hold(&mut self, source: Arc<dyn HeldMemory>) {
        let held = |slots| Held { source, cleared: vec![false; slots], copy: OnceLock::new() };
        self.held = self.values.len().checked_div(self.width).map(held);
    }

    /// That source, and which slots have been cleared since. `None` after any other change.
    pub fn held(&self) -> Option<(&dyn HeldMemory, &[bool])> {
        self.held.as_ref().map(|held| (&*held.source, &*held.cleared))
    }

    fn stored(&self) -> Stored<'_> {
        Stored { width: self.width, values: self.values().into() }
    }
}

#[derive(PartialEq, Serialize, Deserialize)]
#[serde(rename = "Memory")]
struct Stored<'a> {
    width: usize,
    values: Cow<'a, [f32]>,
}

impl PartialEq for Memory {
    fn eq(&self, other: &Self) -> bool {
        self.stored() == other.stored()
    }
}

impl fmt::Debug for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Memory")
            .field("width", &self.width)
            .field("values", &self.values())
            .finish()
    }
}

impl Serialize for Memory {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.stored().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Memory {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Stored { width, values } = Stored::deserialize(deserializer)?;
        Ok(Self { width, values: values.into_owned(), held: None })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use super::*;

    #[test]
    fn a_held_memory_is_read_only_on_demand_and_then_shows_its_cleared_slots() {
        #[derive(Default)]
        struct Counted(AtomicUsize);
        impl HeldMemory for Counted {
            fn read(&self) -> Vec<f32> {
                self.0.fetch_add(1, Relaxed);
                vec![1.0, 2.0, 3.0, 4.0]
            }
        }
        let (mut memory, source) = (Memory::new(2, 2), Arc::new(Counted::default()));
        memory.hold(source.clone());
        memory.forget(&[true, false]);
        assert_eq!((memory.held().unwrap().1, source.0.load(Relaxed)), (&[true, false][..], 0));
        let text = serde_json::to_string(&memory).unwrap();
        assert_eq!(text, r#"{"width":2,"values":[0.0,0.0,3.0,4.0]}"#);
        memory.row_mut(0)[1] = 5.0;
        assert_eq!((memory.values(), source.0.load(Relaxed)), (&[0.0, 5.0, 3.0, 4.0][..], 1));
        assert!(memory.held().is_none());
    }
}
