//! Finding runs that repeat another: a copy of its folder, or its seed trained again.

use std::collections::BTreeMap;

use halflight_envs::files;

use super::runs::{Run, State};

const POLICY: &str = "latest/policy.safetensors";
/// Settings that change the log, and not what is learned.
const CADENCE: [&str; 3] = ["log.every", "eval.every", "eval.final_episodes"];

fn is_identical(ours: &Run, theirs: &Run) -> bool {
    if CADENCE.iter().all(|&key| ours.settings.get(key) == theirs.settings.get(key)) {
        return ours.untimed().eq(theirs.untimed());
    }
    let policy = |run: &Run| files::read_inside(&run.folder, POLICY).ok();
    policy(ours).is_some_and(|ours| Some(ours) == policy(theirs))
}

/// Leaves out each finished run that is identical to an earlier one. Returns notices of runs that
/// share only their seed.
pub(super) fn leave_out(runs: &mut [Run]) -> Vec<String> {
    let (mut originals, mut notices) = (BTreeMap::<_, Vec<&Run>>::new(), Vec::new());
    for run in runs.iter_mut().filter(|run| run.state.counts()) {
        let peers = originals.entry((run.task.clone(), run.method.clone(), run.seed)).or_default();
        if let Some(original) = peers.iter().find(|peer| is_identical(run, peer)) {
            (run.state, run.note) = (State::Duplicate, format!("it repeats {}", original.run));
            continue;
        }
        notices.extend(peers.first().map(|peer| {
            format!(
                "{} has the settings and the seed of {}, but other results; both are counted, \
                 though they may not be independent",
                run.run, peer.run
            )
        }));
        peers.push(run);
    }
    notices
}
