//! The model of neural Dyna (Appendix D): a forward and a reverse network.

use std::collections::VecDeque;

use halflight_envs::rng::Rng;
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::{Outcome, Point, StepModel, Tiling};
use crate::{
    dense::{add_scaled, normal},
    tape::{Mat, Var, differentiate},
};

const HIDDEN: [usize; 2] = [40, 20];
const RECENT: usize = 1000;
const BATCH: usize = 32;
/// The learning rate is multiplied by the first every so many updates.
const DECAY: (f64, i32) = (0.8, 3000);
/// An action with a lower score cannot have led to a state.
const LEAST_SCORE: f64 = 0.1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Neural {
    tiling: Tiling,
    actions: usize,
    rate: f64,
    updates: i32,
    recent: VecDeque<(Point, usize, Outcome)>,
    /// For each action: the next state, the reward, and last the discount.
    forward: Network,
    /// For each action: the previous state, and last its score.
    reverse: Network,
}

/// Two ReLU layers, and a head for each action whose last output is a sigmoid.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Network {
    /// The inputs and outputs of each layer. Its weights are followed by its biases.
    layers: [(usize, usize); 3],
    head: usize,
    parameters: Vec<f64>,
    /// Adam's.
    moments: Vec<(f64, f64)>,
}

fn sigmoid(x: f64) -> f64 {
    1.0 / (1.0 + (-x).exp())
}

impl Network {
    fn new(inputs: usize, actions: usize, head: usize, rng: &mut Rng) -> Self {
        let layers = [(inputs, HIDDEN[0]), (HIDDEN[0], HIDDEN[1]), (HIDDEN[1], actions * head)];
        let mut parameters = Vec::new();
        for (inputs, outputs) in layers {
            parameters.extend(
                (0..(inputs + 1) * outputs).map(|_| normal(rng) / (inputs as f64 + 1.0).sqrt()),
            );
        }
        Self { layers, head, moments: vec![(0.0, 0.0); parameters.len()], parameters }
    }

    fn answer(&self, place: &[f64], action: usize) -> Vec<f64> {
        let (mut values, mut rest) = (place.to_vec(), &self.parameters[..]);
        for (inputs, outputs) in self.layers {
            let (weights, bias) = rest.split_at(inputs * outputs);
            let mut sums = bias[..outputs].to_vec();
            // The inputs of the first layer are not negative either.
            let active =
                values.iter().zip(weights.chunks(outputs)).filter(|(value, _)| **value > 0.0);
            active.for_each(|(&value, column)| add_scaled(&mut sums, value, column));
            (values, rest) = (sums, &bias[outputs..]);
        }
        let mut head = values[action * self.head..][..self.head].to_vec();
        head[self.head - 1] = sigmoid(head[self.head - 1]);
        head
    }

    /// The `update`-th step of Adam on the squared errors that `counted` marks. A sample is a column.
    fn train(&mut self, inputs: Mat, targets: Mat, counted: Mat, rate: f64, update: i32) {
        let is_last =
            Mat::from_fn(targets.nrows(), 1, |row, _| f64::from((row + 1) % self.head == 0));
        let (_, gradient) = differentiate(&self.parameters, |parameters| {
            let mut values = Var::from(inputs);
            for layer in
                parameters.unpack(self.layers.map(|(inputs, outputs)| (outputs, inputs + 1)))
            {
                let active = values.map(|x| x.max(0.0), |x, _| f64::from(x > 0.0));
                values = layer * Var::join(1, &[active, Mat::repeat(1, BATCH, 1.0).into()]);
            }
            let squashing =
                (values.map(sigmoid, |_, y| y * (1.0 - y)) - &values).times(&is_last.into());
            (values + squashing - Var::from(targets)).times(&counted.into()).squared().sum()
        });
        let corrections = (1.0 - 0.9f64.powi(update), 1.0 - 0.999f64.powi(update));
        for ((parameter, (mean, square)), slope) in
            self.parameters.iter_mut().zip(&mut self.moments).zip(gradient)
        {
            (*mean, *square) = (0.9 * *mean + 0.1 * slope, 0.999 * *square + 0.001 * slope * slope);
            // Sums that have decayed to denormals would slow every later update.
            (*mean, *square) =
                if mean.abs() < 1e-100 { (0.0, square.max(1e-100)) } else { (*mean, *square) };
            *parameter -= rate * *mean / corrections.0 / ((*square / corrections.1).sqrt() + 1e-8);
        }
    }
}

impl Neural {
    pub fn new(rate: f64, tiling: &Tiling, actions: usize, rng: &mut Rng) -> Self {
        let [forward, reverse] =
            [2, 1].map(|more| Network::new(tiling.axes(), actions, tiling.axes() + more, rng));
        Self {
            tiling: tiling.clone(),
            actions,
            rate,
            updates: 0,
            recent: VecDeque::new(),
            forward,
            reverse,
        }
    }
}

impl StepModel for Neural {
    fn update(&mut self, from: &Point, action: usize, outcome: &Outcome, rng: &mut Rng) {
        if self.recent.len() == RECENT {
            self.recent.pop_front();
        }
        self.recent.push_back((from.clone(), action, outcome.clone()));
        self.updates = self.updates.saturating_add(1);
        let batch: Vec<_> =
            (0..BATCH).map(|_| &self.recent[rng.random_range(0..self.recent.len())]).collect();
        let (axes, rate) = (self.tiling.axes(), self.rate * DECAY.0.powi(self.updates / DECAY.1));
        for (network, reversed) in [(&mut self.forward, false), (&mut self.reverse, true)] {
            let (head, mut inputs) = (network.head, Mat::zeros(axes, BATCH));
            let mut targets = Mat::zeros(self.actions * head, BATCH);
            // Every action's score is learnt from every sample.
            let mut counted =
                targets.map_with_location(|row, _, _| f64::from(reversed && row % head == axes));
            for (sample, (from, action, Outcome { next, reward, discount })) in
                batch.iter().copied().enumerate()
            {
                let (input, target) = match reversed {
                    true => (next, [from.place(), &[1.0]].concat()),
                    false => (from, [next.place(), &[*reward, *discount]].concat()),
                };
                inputs.column_mut(sample).copy_from_slice(input.place());
                targets.view_mut((action * head, sample), (head, 1)).copy_from_slice(&target);
                counted.view_mut((action * head, sample), (head, 1)).fill(1.0);
            }
            network.train(inputs, targets, counted, rate, self.updates);
        }
    }

    fn successor(&mut self, from: &Point, action: usize, _: &mut Rng) -> Option<Outcome> {
        let mut answer = self.forward.answer(from.place(), action);
        let (discount, reward) = (answer.pop()?, answer.pop()?);
        Some(Outcome { next: self.tiling.point_at(answer), reward, discount })
    }

    fn predecessor(&mut self, next: &Point, action: usize, _: &mut Rng) -> Option<Point> {
        let mut answer = self.reverse.answer(next.place(), action);
        (answer.pop()? >= LEAST_SCORE).then(|| self.tiling.point_at(answer))
    }
}
