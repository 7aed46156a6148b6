//! The frames that halflight and a worker exchange. `worker.py` opens with their layout.

use std::ops::Range;

use serde::Deserialize;
use toml::Value;

use super::GymId;
use crate::{
    EnvConfig, EnvSpec, Error, Picture, Result, Space, Step, Trials,
    batch::{InfoValue, RawInfo},
    did_you_mean,
};

/// What a worker writes before its first frame.
pub(super) const GREETING: &[u8] = b"\0halflight\n";

/// The bytes before a frame's body: a tag and the body's length.
pub(super) const HEADER: usize = 5;

/// The tag of a reply to a request that succeeded.
const DONE: u8 = 0;

#[derive(Clone, Copy)]
pub(super) enum Request {
    Start,
    Reset,
    Step,
    StepOne,
    Rewards,
    Info,
    Picture,
}

/// Makes `buffer` the frame of `request`, with the body that `write` appends.
pub(super) fn frame(request: Request, buffer: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    buffer.clear();
    buffer.extend([request as u8, 0, 0, 0, 0]);
    write(buffer);
    let length = (buffer.len() - HEADER) as u32;
    buffer[1..HEADER].copy_from_slice(&length.to_ne_bytes());
}

pub(super) fn body_length([_tag, length @ ..]: [u8; HEADER]) -> usize {
    u32::from_ne_bytes(length) as usize
}

/// The body of a reply, or the failure that it reports.
pub(super) fn reply([tag, ..]: [u8; HEADER], body: &[u8]) -> Result<&[u8]> {
    #[derive(Deserialize)]
    struct Fault {
        kind: String,
        message: String,
        /// A misspelt name, and what it could have been.
        name: String,
        near: Vec<String>,
    }

    if tag == DONE {
        return Ok(body);
    }
    let Fault { kind, message, name, near } = serde_json::from_slice(body).map_err(malformed)?;
    let message = message + &did_you_mean(&name, near);
    Err(match kind.as_str() {
        "input" => Error::Input(message),
        "missing" => Error::Missing(message),
        _ => Error::Run(message),
    })
}

fn malformed(cause: impl std::fmt::Display) -> Error {
    Error::run(format!("a Python worker sent a malformed reply: {cause}"))
}

/// The body of [`Request::Start`].
pub(super) fn start(id: GymId, config: &EnvConfig, slots: &Range<usize>) -> String {
    let (task, module) = (serde_json::json!(id.task), serde_json::json!(id.module));
    let (args, Range { start, end }) = (json(&Value::Table(config.args.clone())), slots);
    let unmasked = config.trained_unmasked;
    let (names, reads) = (serde_json::json!(config.privileged), config.reads_privileged());
    let task = format!(r#""task":{task},"module":{module},"args":{args},"drawn":{}"#, config.drawn);
    let task = format!(r#"{task},"privileged":{names},"reads_privileged":{reads}"#);
    format!(r#"{{{task},"trained_unmasked":{unmasked},"start":{start},"end":{end}}}"#)
}

/// `value` in Python's dialect of JSON, which unlike the standard has infinities.
fn json(value: &Value) -> String {
    let quoted = |text: &str| serde_json::json!(text).to_string();
    match value {
        Value::String(text) => quoted(text),
        Value::Datetime(time) => quoted(&time.to_string()),
        Value::Float(number) => format!("{number:?}").replace("inf", "Infinity"),
        Value::Integer(_) | Value::Boolean(_) => value.to_string(),
        Value::Array(items) => {
            format!("[{}]", items.iter().map(json).collect::<Vec<_>>().join(","))
        }
        Value::Table(table) => {
            let fields = table.iter().map(|(key, item)| format!("{}:{}", quoted(key), json(item)));
            format!("{{{}}}", fields.collect::<Vec<_>>().join(","))
        }
    }
}

/// The reply to [`Request::Start`].
#[derive(Deserialize)]
pub(super) struct Started {
    pub(super) task: Described,
    notices: Vec<String>,
}

/// What all copies of a task must agree on.
#[derive(PartialEq, Deserialize)]
pub(super) struct Described {
    observations: Space,
    actions: Space,
    masked: bool,
    time_limit: Option<u32>,
    trials: Option<Trials>,
    reward_range: Option<(f64, f64)>,
    /// The privileged keys of `info`, which follow the observation in a view.
    privileged: Option<Space>,
}

impl Started {
    pub(super) fn read(body: &[u8]) -> Result<Self> {
        serde_json::from_slice(body).map_err(malformed)
    }

    pub(super) fn spec(self) -> EnvSpec {
        let Described {
            mut observations,
            mut actions,
            masked,
            time_limit,
            trials,
            reward_range,
            privileged,
        } = self.task;
        if let Some(hidden) = &privileged {
            observations = Space::Tuple(vec![observations, hidden.clone()]);
        }
        for leaf in observations.leaves_mut().into_iter().chain(actions.leaves_mut()) {
            if let Space::Box(array) = leaf {
                let bounds = array.low.iter_mut().chain(&mut array.high);
                bounds
                    .filter(|bound| bound.abs() == f32::MAX)
                    .for_each(|bound| *bound *= f32::INFINITY);
            }
        }
        let (notices, spaces) = (self.notices, EnvSpec::new(observations, actions));
        EnvSpec { masked, time_limit, notices, trials, reward_range, privileged, ..spaces }
    }
}

/// 31 bits of `seed`, which is as many as NumPy's old generator and C libraries all take.
pub(super) fn reset_seed(seed: u64) -> u32 {
    (seed >> 33) as u32
}

/// Appends the seed for `reset`, and then the half of `seed` that names a hidden task.
pub(super) fn put_seed(body: &mut Vec<u8>, seed: u64) {
    body.extend(reset_seed(seed).to_ne_bytes());
    body.extend((seed as u32).to_ne_bytes());
}

/// Appends the index of one of a worker's copies, or of a hidden task.
pub(super) fn put_copy(body: &mut Vec<u8>, copy: usize) {
    body.extend((copy as u32).to_ne_bytes());
}

pub(super) fn put_actions(body: &mut Vec<u8>, actions: &[f32]) {
    body.extend(actions.iter().flat_map(|action| action.to_ne_bytes()));
}

/// The unread part of a reply.
pub(super) struct Reader<'a>(pub(super) &'a [u8]);

impl Reader<'_> {
    /// A step, and whether it was a success.
    pub(super) fn outcome(&mut self) -> Result<(Step, bool)> {
        let (&[reward @ .., terminated, truncated, success], rest) =
            self.0.split_first_chunk::<11>().ok_or_else(|| malformed("it ends early"))?;
        self.0 = rest;
        let reward = f64::from_ne_bytes(reward);
        Ok((Step { reward, terminated: terminated != 0, truncated: truncated != 0 }, success != 0))
    }

    fn bytes(&mut self, count: usize) -> Result<&[u8]> {
        self.0.split_off(..count).ok_or_else(|| malformed("it ends early"))
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.bytes(N)?.try_into().map_err(malformed)
    }

    fn count(&mut self) -> Result<usize> {
        Ok(u32::from_ne_bytes(self.array()?) as usize)
    }

    pub(super) fn info(&mut self) -> Result<RawInfo> {
        let entries = (0..self.count()?).map(|_| {
            let value = match (f64::from_ne_bytes(self.array()?), self.array()?) {
                (number, [0]) => InfoValue::Number(number),
                (number, [1]) => InfoValue::Flag(number != 0.0),
                _ => InfoValue::Other,
            };
            let length = self.count()?;
            Ok((String::from_utf8_lossy(self.bytes(length)?).into_owned(), value))
        });
        entries.collect()
    }

    /// `None` from a task that was not started to draw.
    pub(super) fn picture(&mut self) -> Result<Option<Picture>> {
        if self.0.is_empty() {
            return Ok(None);
        }
        let (width, height) = (self.count()?, self.count()?);
        let rgb = self.bytes(width.saturating_mul(height).saturating_mul(3))?.to_vec();
        Ok(Some(Picture { width, height, rgb }))
    }

    pub(super) fn view(&mut self, observation: &mut [f32], mask: &mut [bool]) -> Result<()> {
        let view = self.0.split_off(..size_of_val(observation) + mask.len());
        let view = view.ok_or_else(|| malformed("it ends early"))?;
        let (floats, flags) = view.split_at(size_of_val(observation));
        for (value, bytes) in observation.iter_mut().zip(floats.as_chunks().0) {
            *value = f32::from_ne_bytes(*bytes);
        }
        for (allowed, flag) in mask.iter_mut().zip(flags) {
            *allowed = *flag != 0;
        }
        Ok(())
    }
}
