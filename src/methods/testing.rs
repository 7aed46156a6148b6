//! Driving an agent in a unit test.

use halflight_envs::{
    ActionChoice, EnvBatch, EnvConfig, EnvSpec, Memory, Policy, Result, dataset::Dataset, rng,
};

use crate::agent::{Agent, MemoryBudget, Metrics, Phase, Settings, Setup};

/// Copies of a task, with an agent's memory of them.
pub(super) struct Run<A> {
    pub(super) agent: A,
    pub(super) envs: EnvBatch,
    pub(super) memory: Memory,
}

impl<A: Agent> Run<A> {
    pub(super) fn new(
        (task, slots, steps): (&str, usize, u64),
        settings: &str,
        build: impl FnOnce(&mut Settings, &Setup) -> Result<A>,
    ) -> Self {
        Self::on(EnvConfig::new(task).build(slots, 0).unwrap(), steps, settings, build)
    }

    pub(super) fn on(
        envs: EnvBatch,
        steps: u64,
        settings: &str,
        build: impl FnOnce(&mut Settings, &Setup) -> Result<A>,
    ) -> Self {
        let budget = &MemoryBudget::unlimited();
        let setup = setup(envs.spec(), budget, envs.slots(), steps);
        let agent = build(&mut Settings::new(settings.parse().unwrap()), &setup).unwrap();
        Self { memory: Memory::new(envs.slots(), agent.policy().memory_width()), agent, envs }
    }

    /// Does all the work that comes before the first step.
    pub(super) fn prepare(&mut self) {
        let data = Dataset::new(self.envs.spec()).unwrap();
        while matches!(self.agent.phase(), Phase::Prepare { .. }) {
            self.agent.prepare(&mut self.envs, &data, &mut Metrics::default()).unwrap();
        }
    }

    /// Explores and learns for `rounds` steps. Returns the first slot's memory after each.
    pub(super) fn play(&mut self, rounds: usize) -> Vec<Vec<f32>> {
        let mut actions = vec![0.0; self.envs.slots() * self.envs.spec().actions.width()];
        let round = |_| {
            self.memory.forget(&self.envs.observations().first);
            self.agent.explore(self.envs.observations(), &mut self.memory, &mut actions).unwrap();
            let step = self.envs.step(&actions).unwrap();
            self.agent.learn(step, &self.memory, &mut Metrics::default()).unwrap();
            self.memory.row(0).to_vec()
        };
        (0..rounds).map(round).collect()
    }
}

/// The bits of a policy's actions over 50 steps of `task`, with fixed seeds.
pub(super) fn actions_of(policy: &dyn Policy, task: &str, choice: ActionChoice) -> Vec<u32> {
    let (mut envs, mut rng) = (EnvConfig::new(task).build(2, 7).unwrap(), rng::seeded(7));
    let mut memory = Memory::new(2, policy.memory_width());
    let (mut actions, mut taken) = (vec![0.0; 2 * envs.spec().actions.width()], Vec::new());
    for _ in 0..50 {
        memory.forget(&envs.observations().first);
        policy.act(envs.observations(), &mut memory, choice, &mut rng, &mut actions).unwrap();
        taken.extend(actions.iter().map(|action| action.to_bits()));
        envs.step(&actions).unwrap();
    }
    taken
}

/// [`Setup::plain`], with our agents in its catalog.
pub(super) fn setup<'a>(
    spec: &'a EnvSpec,
    budget: &'a MemoryBudget,
    slots: usize,
    steps: u64,
) -> Setup<'a> {
    let mut setup = Setup::plain(spec, budget, slots, steps);
    setup.catalog.agents = super::BUILT_IN.to_vec();
    setup
}
