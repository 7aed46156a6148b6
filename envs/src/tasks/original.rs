//! Test support: the Python original of a task, running in a child process beside ours.

use std::{
    io::{BufRead, BufReader, Write},
    process::{Child, ChildStdout, Command, Stdio},
};

use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};

use crate::{Env, Space, Step};

const SERVER: &str = include_str!("../../tests/original.py");
const ADVICE: &str = "these tests need Python with gymnasium, minigrid and popgym: run \
                      `scripts/test`, or set HALFLIGHT_PYTHON";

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
            .args(["-W", "ignore", "-c", SERVER])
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
        self.call("make", json!([id]))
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
        let theirs: Outcome = self.call("step", json!([action]));
        let mut observation = vec![f32::NAN; theirs.observation.len()];
        let step = ours.step(&[action], &mut observation).unwrap();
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
}

impl Drop for Original {
    fn drop(&mut self) {
        // Waiting closes the child's input, which ends it.
        let _ = self.child.wait();
    }
}
