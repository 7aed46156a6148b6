//! Why a finished run may not have learned, and which key to try.

use halflight_envs::EnvSpec;
use toml::Value;

use super::state::Tally;
use crate::{
    config::{Registry, RunPlan},
    evaluate::probe_task,
};

/// A shorter run is a trial of the settings, from which nobody expects learning.
const LEAST_STEPS: u64 = 5_000;
/// Episodes this many times as long as the gradients reach are too long for them.
const FAR: f64 = 8.0;

/// The notices for a run that has ended.
pub(super) fn notices(
    registry: &Registry,
    plan: &RunPlan,
    spec: &EnvSpec,
    tally: &Tally,
) -> Vec<String> {
    if tally.steps < LEAST_STEPS || plan.data.is_some() {
        return Vec::new();
    }
    // The setting at `path`, of the agent or else of its base agent, with its full key.
    let setting = |path: &str| {
        ["", "base."].into_iter().find_map(|within| {
            let key = format!("{within}{path}");
            let (first, rest) = key.split_once('.').unwrap_or((&key, ""));
            let value = rest
                .split_terminator('.')
                .try_fold(plan.agent.get(first)?, |of, part| of.get(part))?;
            Some((format!("agent.{key}"), value.clone()))
        })
    };
    let known = |paths: &[&str]| paths.iter().find_map(|path| setting(path));
    let mut notices = Vec::new();
    let remembers = setting("memory.size").is_some();
    let reach = known(&["rollout_length", "replay.sequence_length"]).filter(|_| remembers);
    if tally.unrewarded_steps == tally.steps {
        let key = known(&["exploration_bonus", "entropy_weight", "epsilon"]);
        let advice = key.map_or(String::new(), |(key, _)| format!("a higher `{key}`, or "));
        notices.push(format!("no step of this run had a reward, so there was nothing to learn from; try {advice}more `steps`"));
    } else if let Some((found, random)) = against_random_play(registry, plan, tally) {
        let advice = match (&reach, setting("memory.kind")) {
            (Some((key, _)), _) => format!(", a larger `agent.memory.size`, or a longer `{key}`"),
            (None, Some((key, _))) => format!(", or a memory with `{key}`"),
            (None, None) => String::new(),
        };
        notices.push(format!("this run ended with a return of {found:.3}, not clearly better than random play at {random:.3}; try more `steps`{advice}"));
    }
    let length = (tally.steps as f64 / tally.episodes.max(plan.slots() as u64) as f64)
        .min(spec.discount.map_or(f64::INFINITY, |discount| (1.0 - discount).recip()));
    if let Some((key, Value::Integer(reach))) = reach
        && length >= FAR * reach as f64
    {
        notices.push(format!("episodes last about {length:.0} steps and gradients reach back {reach}; if the task needs a longer memory, raise `{key}`"));
    }
    notices
}

/// The run's last return and that of random play, if the first is not clearly the higher.
fn against_random_play(registry: &Registry, plan: &RunPlan, tally: &Tally) -> Option<(f64, f64)> {
    let (trained, error) = tally.recent_mean_and_error()?;
    let probe = probe_task(registry, &plan.env, plan.steps).filter(|probe| probe.episodes > 1)?;
    // Exploring costs reward, so an evaluation can show what training does not.
    let (found, error) =
        tally.last_evaluation.filter(|of| of.0 > trained).unwrap_or((trained, error));
    (found <= probe.mean_return + 2.0 * probe.return_error.hypot(error))
        .then_some((found, probe.mean_return))
}
