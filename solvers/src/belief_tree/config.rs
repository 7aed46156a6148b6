//! The settings of a [`BeliefTreePolicy`](super::BeliefTreePolicy).

use halflight_envs::Result;
use serde::{Deserialize, Serialize};

use crate::{
    dense::{require, settle},
    uct::Allowance,
};

/// How an action is chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum BeliefPlanner {
    /// Sparse sampling with one entropy for each cluster of observations, refined where it matters.
    AiFsss,
    /// The same with every entropy exact.
    Fsss,
    /// Monte-Carlo tree search over beliefs, with progressive widening.
    PftDpw,
    /// Any action.
    Random,
}

/// The settings of planning over beliefs. An option that is not set gets its planner's default.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct BeliefConfig {
    /// How an action is chosen.
    pub planner: BeliefPlanner,
    /// The descents of each decision.
    pub iterations: usize,
    /// A time for each decision, in place of the iterations. Results then vary from run to run.
    pub seconds: Option<f64>,
    /// The steps that it looks ahead.
    pub depth: usize,
    /// γ.
    pub discount: f64,
    /// -ω₂: what one nat of entropy costs.
    pub entropy_weight: f64,
    /// N: the particles of a belief in the tree.
    pub tree_particles: usize,
    /// The particles of the belief between real steps.
    pub particles: usize,
    /// Whether an action's observations share the sum over the parent's particles in Equation 14.
    pub cache: bool,
    /// M: the observations after each action.
    pub samples: Option<usize>,
    /// K: how many of them share an entropy.
    pub cluster: Option<usize>,
    /// Whether a new belief first tries a random action, as in Section 4.4, or the first one.
    pub rollouts: Option<bool>,
    /// PFT-DPW's UCB constant.
    pub exploration: Option<f64>,
    /// Its k and α: an action that has had N visits may have k N^α observations.
    pub widening: Option<[f64; 2]>,
}

impl Default for BeliefConfig {
    fn default() -> Self {
        Self {
            planner: BeliefPlanner::AiFsss,
            iterations: 200,
            seconds: None,
            depth: 10,
            discount: 0.99,
            entropy_weight: 1.0,
            tree_particles: 20,
            particles: 200,
            cache: true,
            samples: None,
            cluster: None,
            rollouts: None,
            exploration: None,
            widening: None,
        }
    }
}

impl BeliefConfig {
    /// Fills in the defaults, and refuses what is out of range or of no use to the planner.
    pub fn settle(&mut self) -> Result<()> {
        Allowance::validate(self.iterations, self.seconds)?;
        let (sparse, widens) = (
            matches!(self.planner, BeliefPlanner::AiFsss | BeliefPlanner::Fsss),
            self.planner == BeliefPlanner::PftDpw,
        );
        let samples = settle("samples", &mut self.samples, sparse.then_some(4))?.unwrap_or(1);
        let cluster = (self.planner == BeliefPlanner::AiFsss).then_some(samples);
        for (key, count, most) in [
            ("depth", self.depth, 200),
            ("tree_particles", self.tree_particles, 10_000),
            ("particles", self.particles, 100_000),
            ("samples", samples, 1000),
            ("cluster", settle("cluster", &mut self.cluster, cluster)?.unwrap_or(1), samples),
        ] {
            require((1..=most).contains(&count), key, format!("from 1 to {most}"))?;
        }
        settle("rollouts", &mut self.rollouts, sparse.then_some(true))?;
        let [factor, power] =
            settle("widening", &mut self.widening, widens.then_some([4.0, 0.014]))?
                .unwrap_or([1.0; 2]);
        require(
            (0.0..=1e6).contains(&factor) && (0.0..=1.0).contains(&power),
            "widening",
            "a factor up to 1e6 and a power up to 1",
        )?;
        let exploration =
            settle("exploration", &mut self.exploration, widens.then_some(1.0))?.unwrap_or(0.0);
        require((0.0..=1e30).contains(&exploration), "exploration", "from 0 to 1e30")?;
        require((0.0..=1.0).contains(&self.discount), "discount", "from 0 to 1")?;
        require(self.entropy_weight.abs() <= 1e30, "entropy_weight", "from -1e30 to 1e30")
    }
}
