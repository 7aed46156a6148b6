//! Aggregate simulation: SNAP's belief update, and its estimate of Q as one formula (Sections 3 and 4).

use halflight_envs::{
    factored::{Circuit, Expr, Factored, Formula, Node},
    rng::Rng,
};
use rand::RngExt;

/// How sharply a sampling network turns a chance into a bit.
pub(super) const STEEPNESS: f64 = 10.0;
/// Makes an impossible observation leave the belief as it was.
const TRACE: f64 = 1e-30;

/// The marginals before and after one step, and its action: what a model's formulas read.
pub(super) struct Aggregate<'a> {
    model: &'a Factored,
    pub circuit: Circuit,
    /// For each bit of the state, the sensors that read it after a step.
    readers: Vec<Vec<usize>>,
}

impl<'a> Aggregate<'a> {
    pub fn new(model: &'a Factored) -> Self {
        let (states, mut readers) = (model.start().len(), vec![Vec::new(); model.start().len()]);
        for (sensor, formula) in model.sensors().iter().enumerate() {
            let bits = formula
                .inputs()
                .filter_map(|input| input.checked_sub(states + model.action_bits()));
            bits.for_each(|bit| readers[bit].push(sensor));
        }
        Self { model, circuit: Circuit::default(), readers }
    }

    pub fn constants(&mut self, values: impl IntoIterator<Item = f64>) -> Vec<Expr> {
        values.into_iter().map(|value| self.circuit.constant(value)).collect()
    }

    /// The inputs of the sensors after a step, which end with the next marginals, and its reward.
    pub fn step(&mut self, belief: &[Expr], action: &[Expr]) -> (Vec<Expr>, Expr) {
        let mut inputs = [belief, action].concat();
        let outputs = self.circuit.apply(self.model.dynamics(), |input| inputs[input]);
        inputs.extend(&outputs[..belief.len()]);
        (inputs, outputs[belief.len()])
    }

    /// p̂(z_k) for each observed bit.
    fn sights(&mut self, step: &[Expr]) -> Vec<Expr> {
        self.model
            .sensors()
            .iter()
            .map(|sensor| self.circuit.apply(sensor, |input| step[input])[0])
            .collect()
    }

    /// ẑ x + (1 - ẑ)(1 - x).
    fn agreement(&mut self, observed: Expr, chance: Expr) -> Expr {
        let opposite = self.circuit.not(chance);
        self.circuit.choose(observed, chance, opposite)
    }

    /// Equation 6, normalised over the two values of each bit.
    pub fn posterior(&mut self, step: &[Expr], observed: &[Expr]) -> Vec<Expr> {
        let first = step.len() - self.readers.len();
        let marginal = |bit: usize| {
            let prior = step[first + bit];
            if self.readers[bit].is_empty() || matches!(self.circuit.known(prior), Some(0.0 | 1.0))
            {
                return prior;
            }
            let [with, without] =
                [(1.0, prior), (0.0, self.circuit.not(prior))].map(|(value, mass)| {
                    let (value, mut likelihood) =
                        (self.circuit.constant(value), self.circuit.constant(1.0));
                    for sensor in self.readers[bit].clone() {
                        let input = |input| if input == first + bit { value } else { step[input] };
                        let chance = self.circuit.apply(&self.model.sensors()[sensor], input)[0];
                        let agreement = self.agreement(observed[sensor], chance);
                        likelihood = self.circuit.mul(likelihood, agreement);
                    }
                    let likelihood = self.circuit.shift(TRACE, likelihood);
                    self.circuit.mul(mass, likelihood)
                });
            let total = self.circuit.add(with, without);
            self.circuit.push(Node::Div(with, total))
        };
        (0..step.len() - first).map(marginal).collect()
    }

    /// The observations to branch on, with their weights: all of them if `samples` are enough
    /// (Equation 7), and otherwise that many sampling networks (Equation 8).
    fn branches(
        &mut self,
        step: &[Expr],
        samples: usize,
        steepness: f64,
        rng: &mut Rng,
    ) -> Vec<(Vec<Expr>, Expr)> {
        let chances = self.sights(step);
        let is_open =
            |&sensor: &usize| !matches!(self.circuit.known(chances[sensor]), Some(0.0 | 1.0));
        let open: Vec<_> = (0..chances.len()).filter(is_open).collect();
        let count = 2usize.saturating_pow(open.len() as u32);
        let branch = |number: usize| {
            let (mut observed, mut weight) = (
                chances.clone(),
                self.circuit.constant(if count > samples { 1.0 / samples as f64 } else { 1.0 }),
            );
            for (place, &sensor) in open.iter().enumerate() {
                if count > samples {
                    let lead = self.circuit.shift(-rng.random::<f64>(), chances[sensor]);
                    let lead = self.circuit.scale(steepness, lead);
                    observed[sensor] = self.circuit.push(Node::Sigmoid(lead));
                } else {
                    observed[sensor] = self.circuit.constant((number >> place & 1) as f64);
                    let agreement = self.agreement(observed[sensor], chances[sensor]);
                    weight = self.circuit.mul(weight, agreement);
                }
            }
            (observed, weight)
        };
        (0..count.min(samples)).map(branch).collect()
    }

    /// Q̂ over `depth` steps, and its number of inputs. Those are the bits of the first action, then
    /// of each branch's own plan.
    pub fn estimate(
        mut self,
        belief: &[f64],
        (depth, samples): (usize, usize),
        steepness: f64,
        rng: &mut Rng,
    ) -> (Formula, usize) {
        let (bits, mut inputs) = (self.model.action_bits(), 0);
        let mut fresh_action = |circuit: &mut Circuit| -> Vec<Expr> {
            inputs += bits;
            (inputs - bits..inputs).map(|input| circuit.input(input)).collect()
        };
        let (belief, action) =
            (self.constants(belief.iter().copied()), fresh_action(&mut self.circuit));
        let (first, mut total) = self.step(&belief, &action);
        for (observed, weight) in
            if depth > 1 { self.branches(&first, samples, steepness, rng) } else { Vec::new() }
        {
            let (mut marginals, mut rewards) = (self.posterior(&first, &observed), Vec::new());
            for time in 1..depth {
                let action = fresh_action(&mut self.circuit);
                let (mut step, reward) = self.step(&marginals, &action);
                marginals = step.split_off(belief.len() + bits);
                rewards.push(self.circuit.scale(self.model.discount().powi(time as i32), reward));
            }
            let value = self.circuit.sum(&rewards);
            let share = self.circuit.mul(weight, value);
            total = self.circuit.add(total, share);
        }
        (self.circuit.formula(&[total]), inputs)
    }
}

/// The marginals after a real step by the Discrete `action`.
pub(super) fn update(
    model: &Factored,
    belief: &[f64],
    action: usize,
    observation: &[f32],
) -> Vec<f64> {
    let mut aggregate = Aggregate::new(model);
    let belief = aggregate.constants(belief.iter().copied());
    let action = aggregate.constants(
        (0..model.action_bits()).map(|bit| model.actions()[action].contains(&bit).into()),
    );
    let observed = aggregate.constants(observation.iter().map(|&bit| bit.into()));
    let (step, _) = aggregate.step(&belief, &action);
    let marginals = aggregate.posterior(&step, &observed).into_iter();
    marginals
        .map(|marginal| aggregate.circuit.known(marginal).unwrap_or(0.5).clamp(0.0, 1.0))
        .collect()
}
