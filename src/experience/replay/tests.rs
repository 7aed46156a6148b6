use std::collections::{BTreeMap, BTreeSet};

use halflight_envs::{Env, EnvBatch, EnvSpec, Space, dataset::Recorder, rng};

use super::*;
use crate::experience::Recorded;

/// Shows a name for its episode, the episode's length, and the time. Even lengths terminate, and
/// odd ones are truncated.
struct Clock {
    longest: u64,
    shown: [f32; 3],
}

impl Env for Clock {
    fn spec(&self) -> EnvSpec {
        EnvSpec::new(Space::unbounded(3), Space::Discrete(1))
    }

    fn reset(&mut self, seed: u64, observation: &mut [f32]) -> Result<()> {
        self.shown = [(seed >> 40) as f32, (1 + seed % self.longest) as f32, 0.0];
        observation.copy_from_slice(&self.shown);
        Ok(())
    }

    fn step(&mut self, _: &[f32], observation: &mut [f32]) -> Result<Step> {
        self.shown[2] += 1.0;
        observation.copy_from_slice(&self.shown);
        let (ended, even) = (self.shown[2] == self.shown[1], self.shown[1] % 2.0 == 0.0);
        Ok(Step {
            reward: self.shown[2].into(),
            terminated: ended && even,
            truncated: ended && !even,
        })
    }
}

/// Checks one window against the clock.
fn inspect(source: &dyn Windows, id: u64, [sequence, burn_in, look_ahead]: [usize; 3]) -> Found {
    let (span, mut rows) = (source.span(id), Vec::new());
    let own = span.burn_in + span.learned + span.ahead;
    let terminal = source.read(id, 0..1000, &mut |row| {
        rows.push((row.observation.to_vec(), row.previous.map(|previous| previous.1)));
    });
    let (name, length, start) = (rows[0].0[0], rows[0].0[1] as usize, rows[0].0[2] as usize);
    for (time, (shown, reward)) in (start..).zip(&rows) {
        assert_eq!(shown, &[name, length as f32, time as f32]);
        assert_eq!(*reward, (time > 0).then_some(time as f32));
    }
    let terminates_after = |rows: usize| start + rows == length + 1 && length % 2 == 0;
    assert!(rows.len() >= own && terminal == terminates_after(rows.len()));
    assert_eq!(source.read(id, 0..own, &mut |_| ()), terminates_after(own));
    let first = start + span.burn_in;
    assert_eq!(first % sequence, 0);
    assert_eq!(span.burn_in, first.min(burn_in));
    assert_eq!(span.learned, sequence.min(length - first));
    assert_eq!(span.ahead, look_ahead.min(length + 1 - first - span.learned));
    let steps = (first..first + span.learned).map(|time| (name as u64, time)).collect();
    Found { steps, start, reaches_the_end: start + rows.len() == length + 1 }
}

struct Found {
    /// The episode's name and the time of each learned step.
    steps: Vec<(u64, usize)>,
    /// The time of the first row.
    start: usize,
    /// Whether reading on gave the rest of the episode.
    reaches_the_end: bool,
}

fn clocks(longest: u64) -> EnvBatch {
    let clock = |_| Box::new(Clock { longest, shown: [0.0; 3] }) as Box<dyn Env>;
    EnvBatch::from_envs((0..3).map(clock).collect(), 5).unwrap()
}

const SHAPES: [[usize; 3]; 4] = [[1, 0, 1], [4, 6, 3], [5, 0, 7], [10, 10, 5]];

#[test]
fn the_second_buffer_keeps_rewarded_episodes_after_the_first_forgets_them() {
    for shape @ [sequence_length, burn_in, look_ahead] in SHAPES {
        let rewarded = RewardedConfig { capacity: 5000, share: Schedule::Constant(0.75) };
        let uniform = ReplayConfig::uniform(200, sequence_length, burn_in);
        let config = ReplayConfig { rewarded: Switch(Some(rewarded)), ..uniform };
        let mut envs = clocks(30);
        let (mut replay, memory) =
            (Replay::of(&config, look_ahead, 3, envs.spec()), Memory::new(3, 1));
        let mut expected = BTreeSet::new();
        for _ in 0..700 {
            let step = envs.step(&[0.0; 3]).unwrap();
            let mut steps = step.steps.clone();
            for (slot, step_of_slot) in steps.iter_mut().enumerate() {
                // Only a twentieth step pays.
                step_of_slot.reward = f64::from(step_of_slot.reward == 20.0);
                let shown = step.after.observation(slot);
                if step_of_slot.ended() && shown[1] >= 20.0 {
                    expected.extend((0..shown[1] as usize).map(|time| (shown[0] as u64, time)));
                }
            }
            replay.push([&step.before, &step.after], &steps, &memory);
        }
        let ids = replay.rewarded.as_ref().unwrap().ids();
        let kept = ids.flat_map(|id| inspect(&replay, id | REWARDED, shape).steps);
        assert!(expected.len() > 1000 && kept.collect::<BTreeSet<_>>() == expected);
        let drawn = replay.draw(8, &config, 0.0, &mut rng::seeded(0));
        assert_eq!(drawn.iter().filter(|of| of.id >= REWARDED).count(), 6);
    }
}

#[test]
fn windows_cover_each_step_once_and_never_span_a_reset() {
    // Episodes of one step, of mixed lengths, and longer than the buffer.
    for longest in [1, 30, 400] {
        for shape @ [sequence_length, burn_in, look_ahead] in SHAPES {
            let prioritized = Switch(Some(PriorityConfig::default()));
            let config =
                ReplayConfig { prioritized, ..ReplayConfig::uniform(40, sequence_length, burn_in) };
            let mut envs = clocks(longest);
            let (mut replay, mut memory) =
                (Replay::of(&config, look_ahead, 3, envs.spec()), Memory::new(3, 1));
            let (mut learned, mut finished, mut checked) = (BTreeSet::new(), Vec::new(), 0);
            for _ in 0..700 {
                memory.forget(&envs.observations().first);
                memory.values_mut().iter_mut().for_each(|steps| *steps += 1.0);
                let step = envs.step(&[0.0; 3]).unwrap();
                replay.push([&step.before, &step.after], &step.steps, &memory);
                let ended = (0..3).filter(|&slot| step.steps[slot].ended());
                finished.extend(ended.map(|slot| step.after.observation(slot).to_vec()));
                let running: Vec<_> = (0..3)
                    .filter(|&slot| !step.steps[slot].ended())
                    .map(|slot| step.after.observation(slot)[0] as u64)
                    .collect();
                for id in replay.recent.ids() {
                    let Found { steps, start, reaches_the_end } = inspect(&replay, id, shape);
                    let state = if start > 0 { vec![start as f32] } else { Vec::new() };
                    assert_eq!(replay.span(id).state, state);
                    assert_eq!(reaches_the_end, !running.contains(&steps[0].0));
                    if id >= checked {
                        assert!(steps.into_iter().all(|step| learned.insert(step)));
                        checked = id + 1;
                    }
                }
                if !replay.is_empty() {
                    let drawn = replay.draw(4, &config, 0.0, &mut rng::seeded(checked));
                    assert!(
                        drawn
                            .iter()
                            .all(|of| (replay.recent.ids().start..checked).contains(&of.id))
                    );
                }
            }
            assert!(replay.recent.ids().start > 0 && !finished.is_empty());
            for shown in finished {
                assert!(
                    (0..shown[1] as usize).all(|time| learned.contains(&(shown[0] as u64, time)))
                );
            }
        }
    }
}

#[test]
fn the_windows_of_a_data_set_cover_each_step_once_and_are_drawn_alike() {
    let mut envs = clocks(30);
    let mut recorder = Recorder::new(envs.spec(), 3).unwrap();
    (0..60).for_each(|_| recorder.record(envs.step(&[0.0; 3]).unwrap()).unwrap());
    let data = recorder.dataset();
    for shape @ [sequence_length, burn_in, look_ahead] in SHAPES {
        let config = ReplayConfig { sequence_length, burn_in, ..ReplayConfig::offline() };
        let (source, mut counts) =
            (Recorded { data, config: &config, look_ahead }, BTreeMap::new());
        for drawn in source.draw(100_000, &mut rng::seeded(0)) {
            *counts.entry(drawn.id).or_insert(0.0) += 1.0;
        }
        let (mut learned, even) = (BTreeSet::new(), 100_000.0 / counts.len() as f64);
        for (id, count) in counts {
            let found = inspect(&source, id, shape);
            assert!(found.reaches_the_end && found.steps.iter().all(|&step| learned.insert(step)));
            assert!((count - even).abs() < 5.0 * even.sqrt(), "{count} against {even}");
        }
        assert_eq!(learned.len(), data.step_count());
    }
}

#[test]
fn observations_stored_as_bytes_survive_the_first_value_that_is_not_one() {
    let spec = EnvSpec::new(Space::unbounded(1), Space::Discrete(1));
    let (mut rows, values) = (Rows::new(8, &spec), [3.0, 255.0, -0.5, 256.0]);
    for (count, value) in values.into_iter().enumerate() {
        rows.push(
            Row {
                observation: &[value],
                mask: &[],
                previous: None,
                privileged: &[],
                is_new: false,
            },
            0,
        );
        let stored =
            (0..=count as u32).map(|index| rows.get(index, &mut Vec::new()).observation[0]);
        assert_eq!(stored.collect::<Vec<_>>(), values[..=count]);
    }
}
