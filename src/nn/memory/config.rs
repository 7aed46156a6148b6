//! The `agent.memory` table.

use halflight_envs::{EnvSpec, Error, Result};
use serde::{Deserialize, Serialize};

use crate::agent::{
    settings::{MAX_WIDTH, optional},
    within,
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum MemoryKind {
    None,
    #[default]
    Lstm,
    Gru,
    MinGru,
    Lru,
    Transformer,
    FrameStack,
}

/// After [`resolve`](Self::resolve), exactly the keys that the kind uses are set.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct MemoryConfig {
    pub(crate) kind: MemoryKind,
    /// The width of the output.
    pub(crate) size: Option<usize>,
    /// The steps in view, the current one included: `transformer` and `frame-stack`.
    pub(crate) window: Option<usize>,
    /// Attention heads: `transformer`.
    pub(crate) heads: Option<usize>,
    /// Attention blocks: `transformer`.
    pub(crate) layers: Option<usize>,
    /// Whether the previous action is an input.
    pub(crate) previous_action: Option<bool>,
    /// Whether the previous reward is an input.
    pub(crate) previous_reward: Option<bool>,
}

impl MemoryConfig {
    pub(crate) fn of(kind: MemoryKind) -> Self {
        Self { kind, ..Self::default() }
    }

    /// Fills in the defaults, and refuses keys that this kind would ignore.
    pub(crate) fn resolve(&mut self, spec: &EnvSpec) -> Result<()> {
        let remembers = self.kind != MemoryKind::None;
        let attends = self.kind == MemoryKind::Transformer;
        let window = match self.kind {
            MemoryKind::Transformer => Some(16),
            MemoryKind::FrameStack => Some(8),
            _ => None,
        };
        let user = "this kind of memory";
        for (key, value, default, range) in [
            ("size", &mut self.size, remembers.then_some(64), 1..=MAX_WIDTH),
            ("window", &mut self.window, window, 2..=1024),
            ("heads", &mut self.heads, attends.then_some(4), 1..=64),
            ("layers", &mut self.layers, attends.then_some(1), 1..=16),
        ] {
            let key = format!("agent.memory.{key}");
            optional(&key, value, default, user)?;
            value.map_or(Ok(()), |value| within(&key, value, range))?;
        }
        let (action, reward) = ("agent.memory.previous_action", "agent.memory.previous_reward");
        optional(action, &mut self.previous_action, remembers.then_some(true), user)?;
        // A model's reward can reveal its state, and the agent would then beat the model's optimum.
        optional(
            reward,
            &mut self.previous_reward,
            remembers.then_some(spec.model.is_none()),
            user,
        )?;
        match (self.size, self.heads) {
            (Some(size), Some(heads)) if size % heads != 0 => Err(Error::input(format!(
                "agent.memory.heads: {heads} heads do not divide a size of {size}"
            ))),
            _ => Ok(()),
        }
    }
}
