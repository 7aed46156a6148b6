//! Playing a checkpoint for a picture of each step.

use std::path::Path;

use halflight_envs::{Clock, EnvBatch, Error, Picture, Result, Space, rng};

use super::{EvalOptions, Loaded, evaluator::Episodes, load};
use crate::config::Registry;

/// One moment of an episode.
pub(crate) struct Snapshot<'a> {
    pub(crate) state: Picture,
    /// What the policy is given, after any wrappers.
    pub(crate) observation: &'a [f32],
    pub(crate) space: &'a Space,
    /// The task's own picture of that, if it has one.
    pub(crate) view: Option<Picture>,
    pub(crate) step: u64,
    pub(crate) total_return: f64,
    pub(crate) ends: bool,
}

/// Shows `episodes` episodes to `watch`, until that returns false.
pub(crate) fn play_frames(
    registry: &Registry,
    path: &Path,
    options: &EvalOptions,
    mut watch: impl FnMut(Snapshot) -> Result<bool>,
) -> Result<()> {
    let one_slot = EvalOptions { episodes: 1, drawn: true, ..options.clone() };
    let Loaded { plan, mut envs, agent, choice } = load(registry, path, &one_slot)?;
    // The episodes that `eval` plays with the same seed.
    envs.restart(rng::split(options.seed, "evaluation episodes"))?;
    envs.take_pictures();
    let no_picture = || {
        let others = "MiniGrid, CartPole, Pendulum, `gridworld` and the tasks on a plane have one";
        Error::input(format!("`{}` has no picture; {others}", plan.env.id))
    };
    let mut show = |envs: &EnvBatch, state, observation: &[f32], (step, total_return), ends| {
        let space = &envs.spec().observations;
        let task = envs.env(0).filter(|_| space == envs.spec().base_observations());
        let view = task.and_then(|task| task.render_observation(observation));
        watch(Snapshot { state, observation, space, view, step, total_return, ends })
    };
    let (mut playing, mut rng) = (Episodes::new(envs, agent.policy()), rng::seeded(options.seed));
    let (mut played, mut so_far, mut starts) = (0, (0, 0.0), true);
    while played < options.episodes {
        if starts {
            let state = playing.envs.picture(0)?.ok_or_else(no_picture)?;
            let envs = &playing.envs;
            if !show(envs, state, envs.observations().observation(0), so_far, false)? {
                break;
            }
        }
        playing.step(|seen, memory, actions| {
            agent.policy().act(seen, memory, choice, &mut rng, actions)
        })?;
        let state = playing.envs.take_pictures().pop().ok_or_else(no_picture)?;
        let step = playing.envs.transitions();
        let (ended, Clock { episode, step: time }) = (step.steps[0].ended(), step.after.clock(0));
        starts = ended || episode > 0 && time == 0;
        so_far = (so_far.0 + 1, so_far.1 + step.steps[0].reward);
        if !show(&playing.envs, state, step.after.arrival(0), so_far, starts)? {
            break;
        }
        if ended {
            (played, so_far) = (played + 1, (0, 0.0));
        }
    }
    Ok(())
}
