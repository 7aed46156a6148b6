use std::collections::BTreeSet;

use halflight_envs::{Env, EnvBatch, EnvSpec, Space, rng};

use super::*;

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

/// Checks one window against the clock, and returns the steps that it learns from.
fn learned_steps(replay: &Replay, window: &Window) -> Vec<(u64, usize)> {
    let shown = |at| replay.row(window, at, &mut Vec::new()).observation.to_vec();
    let (name, length, start) = (shown(0)[0], shown(0)[1] as usize, shown(0)[2] as usize);
    for at in 0..window.rows.len() {
        assert_eq!(shown(at), [name, length as f32, (start + at) as f32]);
        let reward = replay.row(window, at, &mut Vec::new()).previous.map(|previous| previous.1);
        assert_eq!(reward, (start + at > 0).then_some((start + at) as f32));
    }
    let first = start + window.burn_in;
    assert_eq!(first % replay.sequence_length, 0);
    assert_eq!(window.burn_in, first.min(replay.burn_in));
    assert_eq!(window.learned, replay.sequence_length.min(length - first));
    assert_eq!(window.ahead(), replay.look_ahead.min(length + 1 - first - window.learned));
    assert_eq!(window.terminal, start + window.rows.len() == length + 1 && length % 2 == 0);
    assert_eq!(window.state, if start == 0 { vec![] } else { vec![start as f32] });
    (first..first + window.learned).map(|time| (name as u64, time)).collect()
}

#[test]
fn windows_cover_each_step_once_and_never_span_a_reset() {
    // Episodes of one step, of mixed lengths, and longer than the buffer.
    for longest in [1, 30, 400] {
        for (sequence_length, burn_in, look_ahead) in [(1, 0, 1), (4, 6, 3), (5, 0, 7), (10, 10, 5)]
        {
            let prioritized = Switch(Some(PriorityConfig::default()));
            let config = ReplayConfig { capacity: 40, sequence_length, burn_in, prioritized };
            let clock = |_| Box::new(Clock { longest, shown: [0.0; 3] }) as Box<dyn Env>;
            let mut envs = EnvBatch::from_envs((0..3).map(clock).collect(), 5).unwrap();
            let (mut replay, mut memory) = (Replay::new(&config, look_ahead, 3), Memory::new(3, 1));
            let (mut learned, mut finished, mut checked) = (BTreeSet::new(), Vec::new(), 0);
            for _ in 0..700 {
                memory.forget(&envs.observations().first);
                memory.values_mut().iter_mut().for_each(|steps| *steps += 1.0);
                let step = envs.step(&[0.0; 3]).unwrap();
                replay.push([&step.before, &step.after], &step.steps, &memory);
                let ended = (0..3).filter(|&slot| step.steps[slot].ended());
                finished.extend(ended.map(|slot| step.after.observation(slot).to_vec()));
                for (id, window) in (replay.oldest..).zip(&replay.windows) {
                    let steps = learned_steps(&replay, window);
                    if id >= checked {
                        assert!(steps.into_iter().all(|step| learned.insert(step)));
                        checked = id + 1;
                    }
                }
                if !replay.is_empty() {
                    let drawn = replay.draw(4, &config, 0.0, &mut rng::seeded(checked));
                    assert!(drawn.iter().all(|of| (replay.oldest..checked).contains(&of.id)));
                }
            }
            assert!(replay.oldest > 0 && !finished.is_empty());
            for shown in finished {
                assert!(
                    (0..shown[1] as usize).all(|time| learned.contains(&(shown[0] as u64, time)))
                );
            }
        }
    }
}

#[test]
fn observations_stored_as_bytes_survive_the_first_value_that_is_not_one() {
    let mut seen = Observations::new(&EnvSpec::new(Space::unbounded(1), Space::Discrete(1)), 1);
    let (mut rows, values) = (Rows::new(8), [3.0, 255.0, -0.5, 256.0]);
    for (count, value) in values.into_iter().enumerate() {
        seen.values[0] = value;
        rows.push(&seen, 0);
        let stored =
            (0..=count as u32).map(|index| rows.get(index, &mut Vec::new()).observation[0]);
        assert_eq!(stored.collect::<Vec<_>>(), values[..=count]);
    }
}
