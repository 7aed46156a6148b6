//! The EM start: a model fitted to the first steps.

use halflight_envs::Result;

use super::{Ending, Experience, HmmQConfig, parameters::Layout};
use crate::hmm::{Family, FitConfig, Hmm, Sequence, fit};

/// The fitted transitions are moved this far towards uniform. A short fit drives some to 0, where
/// their logits get too little gradient to return.
const SOFTENING: f64 = 0.15;

/// Fits an action-conditioned model to `steps`, each of which comes with its stream.
///
/// The paper's mode starts from one too, since a single matrix's likelihood cannot rank restarts.
pub(super) fn fit_model(
    steps: &[(usize, Experience)],
    layout: Layout,
    config: &HmmQConfig,
    seed: u64,
) -> Result<Hmm> {
    let mut by_stream: Vec<&(usize, Experience)> = steps.iter().collect();
    by_stream.sort_by_key(|(stream, _)| stream);
    let episodes = by_stream.chunk_by(|a, b| a.0 == b.0 && a.1.ending == Ending::Continues);
    let sequence = |episode: &[&(usize, Experience)]| {
        let values = episode.iter().flat_map(|(_, step)| [step.observation as f64, step.reward]);
        Sequence::new(2, values.collect())?
            .with_actions(episode.iter().map(|(_, step)| step.action).collect())
    };
    let sequences = episodes.map(sequence).collect::<Result<Vec<_>>>()?;
    let families = [
        Family::Categorical { symbols: layout.observations },
        Family::Reward { actions: layout.actions },
    ];
    let settings = FitConfig {
        restarts: config.em_restarts,
        trial_iterations: config.em_iterations,
        iterations: config.em_iterations,
        // Rewards are often free of noise, and a spike on them would drown all other evidence.
        variance_floor: 1e-3,
        seed,
        ..FitConfig::default()
    };
    let mut model = fit(&sequences, &families, layout.states, &settings)?.model;
    // One imagined episode keeps a few starts from ruling out all others.
    let (episodes, uniform) = (sequences.len() as f64, 1.0 / layout.states as f64);
    model.start.iter_mut().for_each(|p| *p = (episodes * *p + uniform) / (episodes + 1.0));
    model.transitions.iter_mut().flatten().flatten().for_each(|p| *p += SOFTENING * (uniform - *p));
    Ok(model)
}
