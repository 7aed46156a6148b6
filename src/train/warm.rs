//! Giving a new run the weights of the checkpoint that `init` names.

use std::collections::BTreeSet;

use halflight_envs::{EnvSpec, Error, Result};

use super::start::Start;
use crate::{
    agent::{Archive, Transfer},
    checkpoint::Checkpoint,
    config::Config,
    nn::ActionLayout,
};

/// The misfits that an error lists.
const MOST_LISTED: usize = 12;
/// Where other agents keep the encoder and the head of `bc`.
const CLONE_PARTS: [(&str, &str); 3] = [
    ("network.critic.representation.encoder.", "network.encoder."),
    ("network.actor.actor.head.", "network.head.head."),
    ("network.actor.", "network.head.head."),
];

/// Loads the source's weights into the agent of `start`, and says what that did.
pub(super) fn carry_over(config: &Config, start: &mut Start) -> Result<Vec<String>> {
    let Some(checkpoint) = config.source_checkpoint()? else { return Ok(Vec::new()) };
    load(&checkpoint, config, start).map_err(|error| error.at("init"))
}

fn load(checkpoint: &Checkpoint, config: &Config, start: &mut Start) -> Result<Vec<String>> {
    let (source, trained) = (Config::recorded(checkpoint)?, checkpoint.spaces()?.spec());
    let (agent, spec, path) = (&mut start.agent, start.envs.spec(), checkpoint.path.display());
    let [from, kind] = [&source, config].map(|of| of.text("agent.kind").unwrap_or_default());
    agent.warm_start().map_err(|error| error.at(format_args!("`{kind}`")))?;

    let (is_clone, reals) =
        (from == "bc" && kind != from, ActionLayout::new(&spec.actions)?.reals());
    let locate = |name: &str| {
        let renamed = CLONE_PARTS.iter().filter(|_| is_clone).find_map(|(here, there)| {
            // A clone's head also gives its deviations, which `ppo` keeps apart.
            let extra = if *here == "network.actor." { reals } else { 0 };
            Some((format!("{there}{}", name.strip_prefix(here)?), extra))
        });
        renamed.unwrap_or((name.into(), 0))
    };
    let Transfer { carried, new, unused, mut misfits } =
        Archive::transfer(&checkpoint.policy()?, locate, |archive| agent.keep_policy(archive))?;

    let [observations, actions] = changed_spaces(&trained, spec);
    if !misfits.is_empty() || actions.is_some() {
        let more = misfits.len().saturating_sub(MOST_LISTED);
        misfits.truncate(MOST_LISTED);
        misfits.extend((more > 0).then(|| format!("and {more} more")));
        let causes =
            [observations, actions].into_iter().flatten().chain(changed_keys(&source, config));
        let lines: String = causes.chain(misfits).map(|line| format!("\n  {line}")).collect();
        return Err(Error::input(format!("the weights of {path} do not fit:{lines}")));
    }
    agent.warm_start()?;

    let list = |parts: BTreeSet<String>| Vec::from_iter(parts).join(", ");
    let new = if new.is_empty() { String::new() } else { list(new) + ", " };
    let mut notices = vec![
        format!("carried over from {path}, at its step {}: {}", checkpoint.step(), list(carried)),
        format!(
            "starting afresh: {new}the optimiser, any buffer, schedules and the scale of rewards"
        ),
    ];
    notices.extend((!unused.is_empty()).then(|| format!("left behind: {}", list(unused))));
    let changes: Vec<_> = observations.into_iter().chain(changed_keys(&source, config)).collect();
    notices.extend(
        (!changes.is_empty()).then(|| format!("the weights fit, but {}", changes.join("; "))),
    );
    notices.extend((is_clone && reals > 0 && kind != "ppo").then(|| {
        format!("`{kind}` passes the clone's actions through tanh, so large ones start smaller")
    }));
    Ok(notices)
}

fn changed_spaces(trained: &EnvSpec, spec: &EnvSpec) -> [Option<String>; 2] {
    [
        ("observations", &trained.observations, &spec.observations),
        ("actions", &trained.actions, &spec.actions),
    ]
    .map(|(what, was, is)| {
        (was.to_string() != is.to_string())
            .then(|| format!("the {what} were {was} and are now {is}"))
    })
}

/// The settings that change what weights mean, and that `config` has otherwise than their `source`.
fn changed_keys<'a>(source: &'a Config, config: &'a Config) -> impl Iterator<Item = String> + 'a {
    let keys =
        ["env.wrappers", "agent.activation", "agent.normalize_observations", "agent.memory.kind"];
    keys.into_iter().filter_map(move |key| {
        let [was, is] = [source, config].map(|of| of.get(key));
        let show = |value: Option<&toml::Value>| value.map_or("unset".into(), ToString::to_string);
        let is_same = was == is || is.is_none() && key != "env.wrappers";
        (!is_same).then(|| format!("{key} was {} and is now {}", show(was), show(is)))
    })
}
