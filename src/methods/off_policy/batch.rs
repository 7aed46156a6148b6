//! Replayed windows as tensors, with everything that their n-step targets need.

use burn::tensor::Tensor;
use halflight_envs::{Result, dataset::Dataset, rng::Rng};
use halflight_kernels::Sequences;

use crate::{
    agent::{settings::positive, within},
    experience::{Drawn, Recorded, Replay, ReplayConfig, Windows, n_step_return},
    methods::{
        ais::Outcomes,
        foresight::{Futures, Reach, Stretch},
    },
    nn::{ActionLayout, Distribution, Encoder, Inputs, Matrix, select_rows, weighted_sum},
};

/// How targets are formed.
#[derive(Clone, Copy)]
pub(crate) struct Targets {
    pub(crate) n_step: usize,
    pub(crate) discount: f64,
    pub(crate) reward_scale: f64,
    /// Whether a loss predicts the next observation. Copying it is costly for images.
    pub(crate) predicts: bool,
    /// Set if the rest of each episode is needed too.
    pub(crate) future: Option<Reach>,
}

impl Targets {
    /// For a loss that reads no rewards.
    pub(crate) const UNUSED: Self =
        Self { n_step: 1, discount: 0.0, reward_scale: 1.0, predicts: false, future: None };

    pub(crate) fn validate(self) -> Result<()> {
        within("agent.discount", self.discount, 0.0..=1.0)?;
        within("agent.n_step", self.n_step, 1..=1024)?;
        positive("agent.reward_scale", self.reward_scale)
    }
}

/// One part of every window.
struct Part {
    /// `None` if every window's part is empty.
    inputs: Option<Matrix>,
    sequences: Sequences,
}

/// The public fields have one row for each learned step. There is no padding.
pub(crate) struct Batch {
    pub(crate) outcomes: Outcomes,
    /// Each step's share of the mean, times its window's importance weight.
    pub(crate) weights: Vec<f32>,
    /// The allowed actions at the step, and at the step that its target bootstraps from.
    pub(crate) masks: Vec<bool>,
    pub(crate) later_masks: Vec<bool>,
    pub(crate) futures: Option<Futures>,
    /// The rewards in the step's target, and the factor on the value after them.
    returns: Vec<(f32, f32)>,
    /// The bootstrap step, among the learned rows followed by the rows ahead.
    pub(crate) later_rows: Vec<usize>,
    drawn: Vec<Drawn>,
    /// For each window; empty means zeros.
    states: Vec<Vec<f32>>,
    burn_in: Part,
    learned: Part,
    ahead: Part,
}

impl Batch {
    /// `size` windows of a data set, drawn uniformly.
    pub(crate) fn recorded(
        data: &Dataset,
        size: usize,
        config: &ReplayConfig,
        inputs: &Inputs,
        targets: Targets,
        rng: &mut Rng,
    ) -> Self {
        let source = Recorded { data, config, look_ahead: targets.n_step };
        Self::gather(&source, source.draw(size, rng), inputs, targets)
    }

    pub(crate) fn gather(
        source: &dyn Windows,
        drawn: Vec<Drawn>,
        inputs: &Inputs,
        targets: Targets,
    ) -> Self {
        let windows: Vec<_> = drawn.iter().map(|drawn| source.span(drawn.id)).collect();
        let spans: Vec<_> = windows.iter().map(|of| [of.burn_in, of.learned, of.ahead]).collect();
        let totals = [0, 1, 2].map(|part| spans.iter().map(|span| span[part]).sum::<usize>());
        let mut rows = totals.map(|total| Vec::with_capacity(total * inputs.width()));
        let (mut outcomes, mut weights, mut masks, mut later_masks) =
            <(Outcomes, Vec<_>, Vec<_>, Vec<_>)>::default();
        let (mut returns, mut later_rows) = (Vec::new(), Vec::new());
        let (mut rewards, mut window_masks) = (Vec::new(), Vec::new());
        for (span, drawn) in spans.iter().zip(&drawn) {
            let ([burn_in, learned, ahead], first_ahead) =
                (*span, totals[1] + rows[2].len() / inputs.width());
            let first_learned = weights.len();
            rewards.clear();
            window_masks.clear();
            let mut visited = 0;
            let terminal = source.read(drawn.id, 0..burn_in + learned + ahead, &mut |row| {
                let position = visited;
                visited += 1;
                let part = &mut rows
                    [usize::from(position >= burn_in) + usize::from(position >= burn_in + learned)];
                inputs.push(row.observation, row.previous, part);
                if position >= burn_in {
                    window_masks.extend_from_slice(row.mask);
                }
                // A row holds the action and reward of the step before it.
                let Some((action, reward)) = row.previous.filter(|_| position > burn_in) else {
                    return;
                };
                rewards.push(reward * targets.reward_scale as f32);
                if position <= burn_in + learned {
                    inputs.actions.push(action, &mut outcomes.actions);
                    if targets.predicts {
                        let row = &part[part.len() - inputs.width()..];
                        outcomes.next.extend_from_slice(&row[..inputs.features.width()]);
                    }
                }
            });
            let (last, mask_width) = (rewards.len(), window_masks.len() / (learned + ahead));
            for step in 0..learned {
                let later = last.min(step + targets.n_step);
                let terminated = terminal && later == last;
                returns.push(n_step_return(
                    &rewards[step..later],
                    targets.discount as f32,
                    terminated,
                ));
                later_rows.push(if later < learned {
                    first_learned + later
                } else {
                    first_ahead + later - learned
                });
                later_masks.extend_from_slice(&window_masks[later * mask_width..][..mask_width]);
                outcomes.terminated.push(terminal && step + 1 == last);
                weights.push(drawn.weight / totals[1] as f32);
            }
            outcomes.rewards.extend_from_slice(&rewards[..learned]);
            masks.extend_from_slice(&window_masks[..learned * mask_width]);
        }
        let [burn_in, learned, ahead] = [0, 1, 2].map(|part| Part {
            inputs: (totals[part] > 0).then(|| inputs.matrix(std::mem::take(&mut rows[part]))),
            sequences: Sequences::new(spans.iter().map(|span| span[part]).collect()),
        });
        let states = windows.iter().map(|window| window.state.to_vec()).collect();
        Self {
            outcomes,
            weights,
            masks,
            later_masks,
            futures: targets.future.map(|reach| futures(source, &drawn, inputs, targets, reach)),
            returns,
            later_rows,
            drawn,
            states,
            burn_in,
            learned,
            ahead,
        }
    }

    /// The summary `z` at each learned step, from `learner`, and at each step ahead. `frozen` has the
    /// same weights without autodiff, and runs the burn-in and the steps ahead.
    pub(crate) fn summaries(&self, learner: &Encoder, frozen: &Encoder) -> [Matrix; 2] {
        let width = frozen.state_width();
        let mut state = vec![0.0; self.states.len() * width];
        for (index, stored) in self.states.iter().enumerate() {
            state[index * width..][..stored.len()].copy_from_slice(stored);
        }
        if let Some(inputs) = self.burn_in.inputs.clone().filter(|_| width > 0) {
            state = frozen.unroll(inputs, &self.burn_in.sequences, &state).1;
        }
        let unroll = |encoder: &Encoder, part: &Part, state: &[f32]| {
            let inputs =
                part.inputs.clone().expect("a window learns from a step and has one ahead");
            encoder.unroll(inputs, &part.sequences, state)
        };
        let (z, state) = unroll(learner, &self.learned, &state);
        [z, unroll(frozen, &self.ahead, &state).0]
    }

    /// The first of those, and the summary at the step that each one's target bootstraps from.
    pub(crate) fn unroll(&self, learner: &Encoder, frozen: &Encoder) -> (Matrix, Matrix) {
        let [z, ahead] = self.summaries(learner, frozen);
        let both = Tensor::cat(vec![z.clone().without_autodiff(), ahead], 0);
        (z, select_rows(both, &self.later_rows))
    }

    /// The summaries of the steps ahead, if they need no others and no target reads any others.
    pub(crate) fn ahead_alone(&self, encoder: &Encoder) -> Option<Matrix> {
        let apart = self.later_rows.iter().all(|&row| row >= self.weights.len());
        let inputs = self.ahead.inputs.clone().filter(|_| apart && encoder.state_width() == 0)?;
        Some(encoder.unroll(inputs, &self.ahead.sequences, &[]).0)
    }

    /// The n-step targets, given the value of each bootstrap step.
    pub(crate) fn targets(&self, later_values: impl IntoIterator<Item = f32>) -> Vec<f32> {
        self.returns
            .iter()
            .zip(later_values)
            .map(|((sum, factor), value)| sum + factor * value)
            .collect()
    }

    /// CQL's penalty for the values `q` of all discrete actions: `log Σ exp Q - Q(a_data)`.
    pub(crate) fn conservatism(&self, q: Matrix, layout: &ActionLayout) -> Tensor<1> {
        let softmax = Distribution::new(layout, q, None, &self.masks);
        weighted_sum(softmax.log_probability(&self.outcomes.actions), &self.weights).neg()
    }

    /// Gives each window the mean absolute error of its steps as its priority.
    pub(crate) fn prioritize(&self, replay: &mut Replay, estimates: &[f32], targets: &[f32]) {
        let mut errors =
            estimates.iter().zip(targets).map(|(estimate, target)| (estimate - target).abs());
        for (drawn, &steps) in self.drawn.iter().zip(self.learned.sequences.lengths()) {
            replay.prioritize(
                drawn.id,
                f64::from(errors.by_ref().take(steps).sum::<f32>()) / steps as f64,
            );
        }
    }
}

/// The learned steps of each window, and the rest of its episode as far as that is known.
fn futures(
    source: &dyn Windows,
    drawn: &[Drawn],
    inputs: &Inputs,
    targets: Targets,
    reach: Reach,
) -> Futures {
    let mut seen = Outcomes::default();
    let stretch = |drawn: &Drawn| {
        let (span, before) = (source.span(drawn.id), seen.rewards.len());
        let positions = span.burn_in + 1..span.burn_in + span.learned + reach.look_ahead;
        let terminal = source.read(drawn.id, positions, &mut |row| {
            let (action, reward) = row.previous.expect("only an episode's first row has none");
            inputs.actions.push(action, &mut seen.actions);
            inputs.features.push(row.observation, &mut seen.next);
            seen.rewards.push(reward * targets.reward_scale as f32);
        });
        seen.terminated.resize(seen.rewards.len() - 1, false);
        seen.terminated.push(terminal);
        Stretch { learned: span.learned, steps: seen.rewards.len() - before }
    };
    let stretches: Vec<_> = drawn.iter().map(stretch).collect();
    Futures::new(&seen, &stretches, reach.depth, targets.discount, &inputs.device)
}
