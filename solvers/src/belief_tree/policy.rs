//! Tracking a particle belief, and planning from it at each step.

use std::sync::{Arc, Mutex, PoisonError};

use halflight_envs::{
    ActionChoice, DensityModel, EnvSpec, Error, Memory, Observations, Policy, Result, Space, View,
    rng::Rng,
};
use rand::RngExt;

use super::{BeliefConfig, BeliefPlanner, Decision, particles::World, search::Search};
use crate::{
    dense::resample,
    threads::each_slot,
    uct::{Allowance, Simulator, Stride, Uct, Widening},
};

/// An online planner for a task with densities. Its memory is the filter's particles.
pub struct BeliefTreePolicy {
    config: BeliefConfig,
    model: Arc<dyn DensityModel>,
    actions: usize,
    observation_width: usize,
    /// The decisions so far, and their evaluations, refinements and certificates.
    totals: Mutex<[u64; 4]>,
}

impl BeliefTreePolicy {
    /// A planner for the task of `spec`.
    pub fn new(config: &BeliefConfig, spec: &EnvSpec) -> Result<Self> {
        let (Some(model), &Space::Discrete(actions), View::Exact, false) =
            (&spec.densities, &spec.actions, spec.view, spec.masked)
        else {
            return Err(Error::input(
                "this planner needs a model with densities, Discrete actions without masks, and no \
                 wrappers; `light-dark` has one, and a task in Rust can declare a `DensityModel`",
            ));
        };
        let mut config = config.clone();
        config.settle()?;
        let observation_width = spec.observations.width();
        Ok(Self {
            config,
            model: Arc::clone(model),
            actions,
            observation_width,
            totals: Mutex::default(),
        })
    }

    fn world(&self) -> World<'_> {
        World { model: &*self.model, observation_width: self.observation_width }
    }

    /// Plans from equally weighted `particles`, whose states follow one another.
    pub fn decide(&self, particles: Vec<f64>, rng: &mut Rng) -> Decision {
        let BeliefConfig { iterations, seconds, depth, exploration, widening, .. } = self.config;
        let allowance = Allowance::new(iterations, seconds);
        match self.config.planner {
            BeliefPlanner::AiFsss | BeliefPlanner::Fsss => {
                Search::new(self.world(), &self.config, self.actions)
                    .decide(particles, allowance, rng)
            }
            BeliefPlanner::PftDpw => {
                let outcome_widening = widening.map(|[factor, power]| Widening { factor, power });
                let (tree, mut steps) = (
                    Uct { outcome_widening, ..Uct::plain(depth, exploration.unwrap_or(0.0)) },
                    Steps(self, 0),
                );
                let action = tree.choose(&mut steps, |_| particles.clone(), allowance, rng);
                Decision { action, entropy_evaluations: steps.1, ..Decision::default() }
            }
            BeliefPlanner::Random => {
                Decision { action: rng.random_range(0..self.actions), ..Decision::default() }
            }
        }
    }

    /// Folds one slot's step into `kept`, and draws the particles of the tree's root.
    fn track(&self, seen: &Observations, slot: usize, kept: &mut [f32], rng: &mut Rng) -> Vec<f64> {
        let (world, count, width) = (self.world(), self.config.particles, self.model.state_width());
        let [observation, before] = [seen.observation(slot), &*kept]
            .map(|of| of.iter().map(|&x| x.into()).collect::<Vec<f64>>());
        let belief = if seen.first[slot] {
            world.start(&observation, count, rng)
        } else {
            let mut prediction =
                world.predict(&before, seen.previous_action(slot)[0] as usize, rng);
            world.weigh(&mut prediction, &observation);
            world.posterior(&prediction, 0, rng)
        };
        kept.iter_mut().zip(&belief).for_each(|(kept, &number)| *kept = number as f32);
        let even = vec![1.0 / count as f64; count];
        resample(&even, self.config.tree_particles, rng)
            .flat_map(|parent| &belief[parent * width..][..width])
            .copied()
            .collect()
    }
}

/// Steps between beliefs for PFT-DPW, with their count.
struct Steps<'a>(&'a BeliefTreePolicy, u64);

impl Simulator for Steps<'_> {
    type State = Vec<f64>;

    fn discount(&self) -> f64 {
        self.0.config.discount
    }

    fn actions(&mut self, _: &Vec<f64>) -> usize {
        self.0.actions
    }

    fn step(&mut self, belief: &mut Vec<f64>, action: usize, rng: &mut Rng) -> Stride {
        let world = self.0.world();
        let prediction = world.imagine(belief, action, 1, rng);
        let reward = world.state_reward(&prediction)
            - self.0.config.entropy_weight * world.entropy(belief, &prediction, 1, false);
        (*belief, self.1) = (world.posterior(&prediction, 0, rng), self.1 + 1);
        Stride { reward, observation: self.1, ended: false }
    }
}

impl Policy for BeliefTreePolicy {
    fn memory_width(&self) -> usize {
        self.config.particles * self.model.state_width()
    }

    fn act(
        &self,
        seen: &Observations,
        memory: &mut Memory,
        _: ActionChoice,
        rng: &mut Rng,
        actions: &mut [f32],
    ) -> Result<()> {
        each_slot(memory, actions, rng, |slot, kept, rng| {
            let Decision { action, entropy_evaluations, refinements, certified, .. } =
                self.decide(self.track(seen, slot, kept, rng), rng);
            let mut totals = self.totals.lock().unwrap_or_else(PoisonError::into_inner);
            totals
                .iter_mut()
                .zip([1, entropy_evaluations, refinements, certified.into()])
                .for_each(|(total, more)| *total += more);
            action
        });
        Ok(())
    }

    fn effort(&self) -> Vec<(&'static str, f64)> {
        let [decisions, totals @ ..] = *self.totals.lock().unwrap_or_else(PoisonError::into_inner);
        ["entropy_evaluations", "refinements", "certified"]
            .into_iter()
            .zip(totals.map(|total| total as f64 / decisions.max(1) as f64))
            .collect()
    }
}
