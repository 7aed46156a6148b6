//! The `agent.memory` table, and the cores that it can name.

use halflight_envs::{Error, Result, near_miss};
use serde::{Deserialize, Serialize};
use toml::{Table, Value};

use super::{
    Core, MemoryCore,
    frame_stack::FrameStack,
    gated::{Gru, Lstm},
    gated_lru::GatedLru,
    linear::{Lru, MinGru},
    transformer::Transformer,
};
use crate::{
    agent::{
        Setup,
        settings::{MAX_WIDTH, from_part, in_range, optional, overlay, positive, to_table, typed},
    },
    nn::Init,
};

const KEY: &str = "agent.memory";
const REWARD_UNIT: &str = "agent.memory.reward_unit";
const NONE: &str = "none";
const SHARED_KEYS: [&str; 6] =
    ["kind", "size", "layers", "previous_action", "previous_reward", "reward_unit"];
const BUILT_IN: [CoreKind; 7] = [
    CoreKind::of::<Lstm>("lstm"),
    CoreKind::of::<Gru>("gru"),
    CoreKind::of::<MinGru>("min-gru"),
    CoreKind::of::<Lru>("lru"),
    CoreKind::of::<Transformer>("transformer"),
    CoreKind::of::<FrameStack>("frame-stack"),
    CoreKind::of::<GatedLru>("gated-lru"),
];

/// A core that a config can name.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CoreKind {
    name: &'static str,
    defaults: fn() -> Table,
    /// From its own keys and the size to those keys in full.
    resolve: fn(&Table, usize) -> Result<Table>,
    /// From those keys, the inputs and size, and the layers.
    build: fn(&Table, [usize; 2], usize, &mut Init) -> Vec<Core>,
}

impl CoreKind {
    pub(crate) const fn of<C: MemoryCore>(name: &'static str) -> Self {
        // TOML has no form for `()`.
        fn defaults<C: MemoryCore>() -> Table {
            to_table(&C::Config::default()).unwrap_or_default()
        }
        fn parse<C: MemoryCore>(given: &Table) -> Result<C::Config> {
            if size_of::<C::Config>() == 0 {
                #[derive(Deserialize)]
                #[serde(deny_unknown_fields)]
                struct NoKeys {}
                return from_part(KEY, given.clone(), &SHARED_KEYS)
                    .map(|NoKeys {}| Default::default());
            }
            let mut table = defaults::<C>();
            overlay(&mut table, given);
            from_part(KEY, table, &SHARED_KEYS)
        }
        Self {
            name,
            defaults: defaults::<C>,
            resolve: |given, size| {
                let config = parse::<C>(given)?;
                C::validate(&config, size).map_err(typed)?;
                if size_of::<C::Config>() == 0 { Ok(Table::new()) } else { to_table(&config) }
            },
            build: |given, widths, layers, init| {
                let config = parse::<C>(given).expect("the keys were resolved");
                C::stack(&config, widths, layers, init).into_iter().map(Core::new).collect()
            },
        }
    }
}

/// The `agent.memory` table. Once it is resolved, exactly the keys that its kind uses are set.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemoryConfig {
    /// The name of a core, or `none`.
    pub kind: String,
    /// The width of the output.
    pub size: Option<usize>,
    /// How many cores are stacked.
    pub layers: Option<usize>,
    /// The core's own keys.
    #[serde(flatten)]
    pub options: Table,
    /// Whether the previous action is an input.
    pub previous_action: Option<bool>,
    /// Whether the previous reward is an input.
    pub previous_reward: Option<bool>,
    /// What the previous reward is divided by.
    pub reward_unit: Option<f64>,
    #[serde(skip)]
    core: Option<CoreKind>,
}

impl MemoryConfig {
    /// The core called `kind`, with its defaults.
    pub fn of(kind: &str) -> Self {
        let (size, layers, options, previous_action, previous_reward, reward_unit, core) =
            Default::default();
        Self {
            kind: kind.into(),
            size,
            layers,
            options,
            previous_action,
            previous_reward,
            reward_unit,
            core,
        }
    }

    /// One of our cores, resolved, for a method that has no `memory` table for it.
    pub(crate) fn fixed(kind: &str, size: usize, layers: usize, options: &[(&str, usize)]) -> Self {
        let option = |&(key, value): &(&str, usize)| (key.into(), Value::from(value as i64));
        Self {
            size: Some(size),
            layers: Some(layers),
            options: options.iter().map(option).collect(),
            core: BUILT_IN.into_iter().find(|core| core.name == kind),
            ..Self::of(kind)
        }
    }

    pub(crate) fn remembers(&self) -> bool {
        self.kind != NONE
    }

    /// Fills in the defaults, and refuses keys that this kind would ignore.
    pub(crate) fn resolve(&mut self, setup: &Setup) -> Result<()> {
        let own = setup.catalog.cores.iter().filter_map(|core| core.downcast_ref().copied());
        let kinds: Vec<CoreKind> = own.chain(BUILT_IN).collect();
        let (remembers, user) = (self.remembers(), "this kind of memory");
        self.core = kinds.iter().copied().find(|core| core.name == self.kind && remembers);
        if remembers && self.core.is_none() {
            let names: Vec<_> = [NONE].into_iter().chain(kinds.iter().map(|of| of.name)).collect();
            let (valid, hint) = (names.join("`, `"), near_miss(&self.kind, &names));
            let hint = hint
                .as_deref()
                .unwrap_or("; a core of your own needs the program that registers it");
            let cause = format!("unknown name `{}` (valid: `{valid}`){hint}", self.kind);
            return Err(Error::setting("agent.memory.kind", cause));
        }
        for (key, value, default, most) in
            [("size", &mut self.size, 64, MAX_WIDTH), ("layers", &mut self.layers, 1, 16)]
        {
            let key = format!("{KEY}.{key}");
            optional(&key, value, remembers.then_some(default), user)?;
            value.map_or(Ok(()), |value| in_range(&key, value, 1..=most))?;
        }
        let (action, reward) = ("agent.memory.previous_action", "agent.memory.previous_reward");
        optional(action, &mut self.previous_action, remembers.then_some(true), user)?;
        // A model's reward can reveal its state, and the agent would then beat the model's optimum.
        let is_safe = setup.spec.model.is_none();
        optional(reward, &mut self.previous_reward, remembers.then_some(is_safe), user)?;
        optional(REWARD_UNIT, &mut self.reward_unit, None, "this agent")?;

        let takes = |core: &CoreKind, key: &str| (core.defaults)().contains_key(key);
        for key in self.options.keys() {
            if !self.core.is_some_and(|core| takes(&core, key))
                && BUILT_IN.iter().any(|core| takes(core, key))
            {
                return optional(&format!("{KEY}.{key}"), &mut Some(()), None, user);
            }
        }
        // Without a core there are no further keys, as for the first of ours.
        self.options =
            (self.core.unwrap_or(BUILT_IN[0]).resolve)(&self.options, self.size.unwrap_or(1))?;
        Ok(())
    }

    /// The same for a memory that reads [`Inputs`](crate::nn::Inputs), whose rewards have a unit.
    pub(in crate::nn) fn resolve_with_unit(&mut self, setup: &Setup) -> Result<()> {
        let mut unit = self.reward_unit.take();
        self.resolve(setup)?;
        let default = || unit.unwrap_or_else(|| setup.default_reward_unit());
        let default = (self.previous_reward == Some(true)).then(default);
        optional(REWARD_UNIT, &mut unit, default, "an agent that reads no rewards")?;
        self.reward_unit = unit;
        unit.map_or(Ok(()), |unit| positive(REWARD_UNIT, unit))
    }

    /// The cores of a resolved config, for rows of `inputs` floats.
    pub(in crate::nn) fn build(&self, inputs: usize, init: &mut Init) -> Vec<Core> {
        match (self.core, self.size, self.layers) {
            (Some(core), Some(size), Some(layers)) => {
                (core.build)(&self.options, [inputs, size], layers, init)
            }
            _ => {
                assert!(
                    !self.remembers(),
                    "call `EncoderConfig::resolve` before making an encoder"
                );
                Vec::new()
            }
        }
    }
}
