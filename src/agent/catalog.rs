//! The methods and memory cores that a config can name.

use std::{any::Any, sync::Arc};

use halflight_envs::{Error, Result, did_you_mean};

use super::AgentKind;

#[derive(Clone, Default)]
pub(crate) struct Catalog {
    pub(crate) agents: Vec<AgentKind>,
    /// The user's own cores, the newest first. Only `nn` knows their type.
    pub(crate) cores: Vec<Arc<dyn Any + Send + Sync>>,
}

impl Catalog {
    pub(crate) fn agent(&self, name: &str) -> Result<AgentKind> {
        self.agents.iter().find(|kind| kind.name == name).copied().ok_or_else(|| {
            let hint = did_you_mean(name, self.agents.iter().map(|kind| kind.name));
            let hint =
                if hint.is_empty() { "; `halflight list agents` shows them all" } else { &hint };
            Error::setting("agent.kind", format!("unknown agent `{name}`{hint}"))
        })
    }
}
