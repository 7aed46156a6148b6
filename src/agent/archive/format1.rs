//! The names that format 1 gave to tensors. Its values are read by [`halflight_envs::state`].

use super::{Archive, Entry, Mode};

/// Parts of today's names, and what they were.
const NETWORKS: [(&str, &str); 2] =
    [("network.critic.", "network.judge."), ("network.actor.", "network.player.")];
const CORES: [&str; 5] = ["gated", "mingru", "lru", "transformer", "framestack"];

impl Archive {
    /// The entry that is called `name` today, if format 1 called it something else.
    pub(super) fn take_renamed(&mut self, name: &str) -> Option<Entry> {
        if self.mode != Mode::ReadingFormat1 {
            return None;
        }
        let networks = NETWORKS.map(|(now, then)| name.replacen(now, then, 1));
        let with_cores =
            |name: String| CORES.map(|core| name.replace(".cores.0.", &format!(".core.{core}.")));
        let mut names = [name.into()].into_iter().chain(networks).flat_map(with_cores);
        names.find_map(|name| self.entries.remove(&name))
    }

    /// Format 1 stored an optimiser's moments flat, by their `place` in its list. This gives one its
    /// `name` and `shape`.
    pub(crate) fn name_moment(
        &mut self,
        optimizer: &str,
        place: usize,
        name: &str,
        shape: &[usize],
    ) {
        if self.mode == Mode::ReadingFormat1
            && let Some(mut entry) = self.entries.remove(&format!("adam.{optimizer}.{place}"))
        {
            if entry.shape == [shape.iter().product::<usize>()] {
                entry.shape = shape.into();
            }
            self.entries.insert(name.into(), entry);
        }
    }
}
