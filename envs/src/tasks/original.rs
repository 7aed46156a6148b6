//! Test support: the Python original of a task, running in a child process beside ours.

use std::{
    io::{BufRead, BufReader, Write},
    process::{Child, ChildStdout, Command, Stdio},
};

use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};

use crate::{Env, Space, Step};

const SERVER: &str = include_str!("../../tests/original.py");
const ADVICE: &str = "these tests need Python with gymnasium, minigrid, popgym and mazelib: \
                      run `scripts/test`, or set HALFLIGHT_PYTHON";

pub(super) struct Original {
    child: Child,
    replies: BufReader<ChildStdout>,
    id: String,
}

/// What the original answered to an action.
#[derive(Deserialize)]
struct Outcome {
    observation: Vec<f32>,
    reward: f64,
    terminated: bool,
    truncated: bool,
}

impl Original {
    pub(super) fn start() -> Self {
        let python = std::env::var_os("HALFLIGHT_PYTHON").unwrap_or("python3".into());
        let mut child = Command::new(python)
            .args(["-c", SERVER])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .expect(ADVICE);
        let replies = BufReader::new(child.stdout.take().unwrap());
        Self { child, replies, id: String::new() }
    }

    /// Calls a method of the class `Original` in `original.py`.
    pub(super) fn call<T: DeserializeOwned>(&mut self, method: &str, arguments: Value) -> T {
        let request = format!("{}\n", json!([method, arguments]));
        self.child.stdin.as_mut().unwrap().write_all(request.as_bytes()).expect(ADVICE);
        let mut reply = String::new();
        assert!(self.replies.read_line(&mut reply).unwrap() > 0, "Python stopped; {ADVICE}");
        serde_json::from_str(&reply).unwrap()
    }

    /// Switches to the Gymnasium task `id`, and describes its observations and actions.
    pub(super) fn make(&mut self, id: &str) -> [Space; 2] {
        self.id = id.into();
        // Only by way of a `Value` does a bound too large for `f32` become infinite.
        serde_json::from_value(self.call("make", json!([id]))).unwrap()
    }

    /// Switches to the POPGym task `name`, and asserts that it has the spaces of `ours`.
    pub(super) fn make_like(&mut self, name: &str, ours: &impl Env) {
        let (spaces, spec) = (self.make(&format!("popgym:popgym-{name}-v0")), ours.spec());
        assert_eq!([spec.observations, spec.actions], spaces, "{name}");
    }

    /// Starts an episode and returns its first observation.
    pub(super) fn reset(&mut self, seed: u64) -> Vec<f32> {
        self.call("reset", json!([seed]))
    }

    /// The hidden state, in the form that `original.py` gives it for this family.
    pub(super) fn state<T: DeserializeOwned>(&mut self) -> T {
        self.call("state", json!([]))
    }

    /// Takes `action` in both tasks and asserts the same ending, and rewards within `tolerance`.
    /// Returns the step, our observation and the original's.
    pub(super) fn step_beside(
        &mut self,
        ours: &mut impl Env,
        action: f32,
        tolerance: f64,
    ) -> (Step, Vec<f32>, Vec<f32>) {
        self.step_both(ours, &[action], tolerance)
    }

    fn step_both(
        &mut self,
        ours: &mut impl Env,
        action: &[f32],
        tolerance: f64,
    ) -> (Step, Vec<f32>, Vec<f32>) {
        let theirs: Outcome = self.call("step", json!([action]));
        let mut observation = vec![f32::NAN; ours.spec().observations.width()];
        let step = ours.step(action, &mut observation).unwrap();
        let id = &self.id;
        assert_eq!(
            (step.terminated, step.truncated),
            (theirs.terminated, theirs.truncated),
            "{id}"
        );
        let (reward, expected) = (step.reward, theirs.reward);
        assert!((reward - expected).abs() <= tolerance, "{id} paid {expected}, not {reward}");
        (step, observation, theirs.observation)
    }

    /// Takes `action` in both tasks and asserts that they answer exactly alike.
    pub(super) fn step_alike(&mut self, ours: &mut impl Env, action: f32) -> (Step, Vec<f32>) {
        let (step, observation, expected) = self.step_beside(ours, action, 0.0);
        assert_eq!(observation, expected, "{} after action {action}", self.id);
        (step, observation)
    }

    /// As [`step_alike`](Self::step_alike), with the row and column of `square` as the action.
    pub(super) fn step_on_square(
        &mut self,
        ours: &mut impl Env,
        square: usize,
        side: usize,
    ) -> Step {
        let action = [square / side, square % side].map(|line| line as f32);
        let (step, observation, expected) = self.step_both(ours, &action, 0.0);
        assert_eq!(observation, expected, "{} after action {action:?}", self.id);
        step
    }

    /// Asserts that `count` boards from `start` and as many of the original's agree in the mean of
    /// each of their `features`, to 4.5 standard errors.
    pub(super) fn assert_same_boards(
        &mut self,
        count: u64,
        start: impl FnMut(u64) -> Vec<u8>,
        features: impl Fn(&[u8]) -> Vec<u8>,
    ) {
        let theirs: Vec<Vec<u8>> = self.call("first_states", json!([count]));
        let samples = [(0..count).map(start).collect(), theirs]
            .map(|boards| boards.iter().map(|board| features(board)).collect::<Vec<_>>());
        for feature in 0..samples[1][0].len() {
            let [(ours, our_variance), (theirs, their_variance)] = samples.each_ref().map(|rows| {
                let values = rows.iter().map(|row| f64::from(row[feature]));
                let mean = values.clone().sum::<f64>() / count as f64;
                (mean, values.map(|value| (value - mean).powi(2)).sum::<f64>() / count as f64)
            });
            let error = ((our_variance + their_variance) / count as f64).sqrt();
            assert!(
                (ours - theirs).abs() <= 4.5 * error,
                "feature {feature}: {ours}, not {theirs}"
            );
        }
    }

    /// Asserts that the state which `start` draws from a seed is distributed as the original's.
    pub(super) fn assert_same_starts<const N: usize>(
        &mut self,
        start: impl FnMut(u64) -> [f64; N],
    ) {
        let theirs: Vec<Vec<f64>> = self.call("first_states", json!([4000]));
        let theirs: Vec<[f64; N]> = theirs.into_iter().map(|row| row.try_into().unwrap()).collect();
        assert_same_distribution(&(0..4000).map(start).collect::<Vec<_>>(), &theirs);
    }
}

impl Drop for Original {
    fn drop(&mut self) {
        // Waiting closes the child's input, which ends it.
        let _ = self.child.wait();
    }
}

/// Asserts that two observations differ by no more than rounding to single precision.
pub(super) fn assert_close(ours: &[f32], theirs: &[f32]) {
    let is_close = ours.iter().zip(theirs).all(|(one, other)| (one - other).abs() <= 1e-6);
    assert!(is_close && ours.len() == theirs.len(), "{ours:?} should be {theirs:?}");
}

/// A Kolmogorov-Smirnov test, at the level 1e-4, on each column of two equally large samples.
pub(super) fn assert_same_distribution<const N: usize>(ours: &[[f64; N]], theirs: &[[f64; N]]) {
    assert!(ours.len() == theirs.len() && ours.len() > 1000);
    for column in 0..N {
        let signed = [(ours, 1), (theirs, -1)].into_iter();
        let mut merged: Vec<(f64, i32)> = signed
            .flat_map(|(sample, sign)| sample.iter().map(move |row| (row[column], sign)))
            .collect();
        merged.sort_by(|one, other| one.0.total_cmp(&other.0));
        let (mut lead, mut widest) = (0, 0);
        for (_, sign) in merged {
            lead += sign;
            widest = lead.abs().max(widest);
        }
        let statistic = f64::from(widest) / (2.0 * ours.len() as f64).sqrt();
        assert!(statistic < 2.23, "column {column} differs: statistic {statistic}");
    }
}
