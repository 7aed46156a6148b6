//! Actions as network inputs and outputs.

use halflight_envs::{Error, Result, Space, rng::Rng};
use rand::{RngExt, seq::IteratorRandom};

use crate::{
    agent::settings::MAX_WIDTH,
    onnx::{Column, Node, Ports, Traced},
};

/// An action space as choices and reals. A *coded* action is every choice one-hot, and then every
/// real, moved from its bounds to `[-1, 1]` if it has them.
#[derive(Clone)]
pub struct ActionLayout {
    /// The number of options of each choice.
    pub(crate) groups: Vec<usize>,
    /// The place of each choice in an action.
    choices: Vec<usize>,
    reals: Vec<Real>,
}

#[derive(Clone, Copy)]
struct Real {
    place: usize,
    low: f32,
    high: f32,
    integer: bool,
}

impl Real {
    fn is_bounded(self) -> bool {
        // Some tasks spell "unbounded" as the largest float.
        self.high - self.low < 1e30
    }

    fn centre_and_radius(self) -> (f32, f32) {
        let radius = (self.high - self.low) / 2.0;
        if self.is_bounded() && radius > 0.0 { (self.low + radius, radius) } else { (0.0, 1.0) }
    }
}

impl ActionLayout {
    pub(crate) fn new(space: &Space) -> Result<Self> {
        let (mut groups, mut choices, mut reals) = (Vec::new(), Vec::new(), Vec::new());
        for leaf in space.leaves() {
            let first = choices.len() + reals.len();
            match leaf {
                Space::Discrete(count) => groups.push(*count),
                Space::MultiDiscrete(counts) => groups.extend(counts),
                Space::Box(array) => reals.extend((0..leaf.width()).map(|at| Real {
                    place: first + at,
                    low: array.low[at],
                    high: array.high[at],
                    integer: array.integer,
                })),
                _ => groups.extend(std::iter::repeat_n(2, leaf.width())),
            }
            choices.extend(first..first + groups.len() - choices.len());
        }
        let layout = Self { groups, choices, reals };
        if !(1..=16 * MAX_WIDTH).contains(&layout.width()) {
            let most = 16 * MAX_WIDTH;
            let cause = format!("the actions {space} do not fit a network's 1 to {most} outputs");
            return Err(Error::Unsuitable { key: "env.id".into(), cause });
        }
        Ok(layout)
    }

    /// The options of all choices, or an error if `agent` is given real actions.
    pub(crate) fn options_for(agent: &str, space: &Space) -> Result<usize> {
        let layout = Self::new(space)?;
        if layout.reals() == 0 {
            return Ok(layout.options());
        }
        Err(Error::unsuitable(format!(
            "`{agent}` needs Discrete actions, or MultiDiscrete or MultiBinary ones, and this task has {space}; try `ppo`"
        )))
    }

    /// The floats of a coded action that belong to choices.
    pub fn options(&self) -> usize {
        self.groups.iter().sum()
    }

    /// The number of reals.
    pub fn reals(&self) -> usize {
        self.reals.len()
    }

    /// The floats in a coded action.
    pub fn width(&self) -> usize {
        self.options() + self.reals()
    }

    /// Whether every real has both bounds.
    pub(crate) fn is_bounded(&self) -> bool {
        self.reals.iter().all(|real| real.is_bounded())
    }

    /// Codes the task's `action` into `coded`, which holds zeros.
    pub(crate) fn encode(&self, action: &[f32], coded: &mut [f32]) {
        let mut offset = 0;
        for (place, count) in self.choices.iter().zip(&self.groups) {
            coded[offset + action[*place] as usize] = 1.0;
            offset += count;
        }
        for (real, coded) in self.reals.iter().zip(&mut coded[offset..]) {
            let (centre, radius) = real.centre_and_radius();
            *coded = (action[real.place] - centre) / radius;
        }
    }

    /// Appends the coded form of the task's `action`.
    pub(crate) fn push(&self, action: &[f32], rows: &mut Vec<f32>) {
        let start = rows.len();
        rows.resize(start + self.width(), 0.0);
        self.encode(action, &mut rows[start..]);
    }

    /// The task's actions for rows of coded ones, with their reals clipped to the bounds.
    pub fn decode(&self, coded: &[f32], actions: &mut [f32]) {
        let actions = actions.chunks_mut(self.choices.len() + self.reals.len());
        for (coded, action) in coded.chunks(self.width()).zip(actions) {
            let mut offset = 0;
            for (place, count) in self.choices.iter().zip(&self.groups) {
                action[*place] = best_allowed(&coded[offset..offset + count], &[]) as f32;
                offset += count;
            }
            for (real, coded) in self.reals.iter().zip(&coded[offset..]) {
                let (centre, radius) = real.centre_and_radius();
                let value = (centre + radius * coded).max(real.low).min(real.high);
                action[real.place] = if real.integer { value.round() } else { value };
            }
        }
    }

    /// As [`encode`](Self::encode).
    pub(super) fn trace_encoding<'a>(&self, action: Node<'a>) -> Node<'a> {
        let choices = self.choices.iter().zip(&self.groups);
        let choices =
            choices.flat_map(|(&at, &count)| (0..count).map(move |of| (at, Column::Is(of))));
        let reals = self.reals.iter().map(|real| {
            let (centre, radius) = real.centre_and_radius();
            (real.place, Column::Scaled { centre, scale: radius.recip(), clip: f32::MAX })
        });
        action.recode(&choices.chain(reals).collect::<Vec<_>>())
    }

    /// The end of a graph: the likeliest action under `outputs`, which begin with the scores of the
    /// options and then the coded reals.
    pub(crate) fn trace<'a>(
        &self,
        outputs: Node<'a>,
        ports: Ports<'a>,
        memory: Node<'a>,
    ) -> Traced<'a> {
        let (graph, mut scores) = (outputs.graph, outputs.columns(0..self.options()));
        if let Some(mask) = ports.mask {
            scores = mask.choose(scores, graph.row([f32::NEG_INFINITY]));
        }
        let (mut parts, mut offset) = (Vec::new(), 0);
        for count in &self.groups {
            parts.push(scores.columns(offset..offset + count).argmax());
            offset += count;
        }
        for (at, real) in (offset..).zip(&self.reals) {
            let (centre, radius) = real.centre_and_radius();
            let value = outputs.columns(at..at + 1) * radius + centre;
            let value = value.clamp(graph.row([real.low]), graph.row([real.high]));
            parts.push(if real.integer { value.map("Round") } else { value });
        }
        let places = self.choices.iter().copied().chain(self.reals.iter().map(|real| real.place));
        let mut placed: Vec<_> = places.zip(parts).collect();
        placed.sort_by_key(|part| part.0);
        let action = Node::cat(&placed.into_iter().map(|part| part.1).collect::<Vec<_>>());
        Traced { action, scores: (offset > 0).then_some(scores), memory }
    }
}

/// The options out of `count` that `mask` allows. An empty mask allows all.
fn allowed(count: usize, mask: &[bool]) -> impl Iterator<Item = usize> {
    (0..count).filter(|&option| mask.get(option).is_none_or(|&allowed| allowed))
}

/// The first allowed option with the highest score.
pub(crate) fn best_allowed(scores: &[f32], mask: &[bool]) -> usize {
    let better = |best: usize, next: usize| if scores[next] > scores[best] { next } else { best };
    allowed(scores.len(), mask).reduce(better).unwrap_or(0)
}

/// An allowed option, uniformly.
pub(crate) fn random_allowed(count: usize, mask: &[bool], rng: &mut Rng) -> usize {
    match mask {
        [] => rng.random_range(0..count),
        _ => allowed(count, mask).choose(rng).unwrap_or(0),
    }
}

/// Writes a random action of `space` that `mask` allows.
pub(crate) fn random_action(space: &Space, mask: &[bool], rng: &mut Rng, action: &mut [f32]) {
    if mask.is_empty() {
        return space.sample(rng, action);
    }
    let mut offset = 0;
    for (choice, count) in action.iter_mut().zip(space.option_counts()) {
        *choice = random_allowed(count, &mask[offset..][..count], rng) as f32;
        offset += count;
    }
}

/// A draw from a categorical distribution. Rounding never yields an option of probability zero.
pub(super) fn pick(log_probabilities: &[f32], rng: &mut Rng) -> usize {
    let mut left: f32 = rng.random();
    let reached = log_probabilities.iter().position(|log_probability| {
        left -= log_probability.exp();
        left < 0.0
    });
    reached.unwrap_or_else(|| best_allowed(log_probabilities, &[]))
}
