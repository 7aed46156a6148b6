//! Training each registered agent in this process.

use halflight::AgentKind;
use halflight::{
    Config, Error, EvalOptions, Evaluation, Learns, Registry, TrainOptions, check_config, evaluate,
    train,
};
use tempfile::TempDir;

use crate::toys::as_distribution;

/// Settings that make a run on a toy task short. An agent takes those that it has.
const SMALL: [&str; 11] = [
    "agent.learning_starts=200",
    "agent.batch_size=16",
    "agent.target_every=20",
    "agent.target_rate=0.05",
    "agent.epsilon.decay=2000",
    "agent.rollout_length=8",
    "agent.embedding=[16]",
    "agent.hidden=[32]",
    "agent.memory.size=16",
    "agent.behaviour.updates=200",
    "agent.belief_updates=20",
];

/// It learns from long stretches of a stationary process, and refuses the toys: their runs are too
/// short, or no action has full rank.
const STATIONARY: &str = "spectral";

/// Where a config can hold the settings of an agent.
const AGENT_TABLES: [&str; 5] =
    ["agent", "agent.base", "agent.belief", "agent.collector", "data.teacher.agent"];

/// One agent on one task.
#[derive(Clone)]
pub struct Trial<'a> {
    pub kind: &'static str,
    pub config: Config,
    registry: &'a Registry,
    defaults: toml::Value,
}

/// The agents that have a memory of their own by default, and learn from a task or its teacher.
pub const RECURRENT: &[&str] = &["rql-ais", "r2d2", "ppo", "sac", "bc", "brac", "bcq"];
/// The other networks that take discrete actions on an ordinary task.
pub const FEED_FORWARD: &[&str] = &["dqn", "pgif", "active-inference"];
/// The agents for task distributions. They are given a toy as one.
pub const META: &[&str] = &["varibad", "rl2", "borel", "sdvt"];
pub const TABULAR: &[&str] = &["q-table", "hmm-q"];
pub const NEURAL: &[&[&str]] = &[RECURRENT, FEED_FORWARD, META];
/// All that take a toy whose observations are symbols.
pub const SYMBOLIC: &[&[&str]] = &[RECURRENT, FEED_FORWARD, META, TABULAR];
/// All that learn a toy from a data set.
pub const OFFLINE: &[&[&str]] = &[&["rql-ais", "r2d2", "dqn", "sac", "pgif", "bc", "brac", "bcq"]];

/// A trial of `steps` steps for every registered agent that accepts `task`, which all that `covers`
/// names must. One that needs a data set gets it from a `ppo` teacher, which takes those steps.
#[track_caller]
pub fn trials<'a>(
    registry: &'a Registry,
    task: &str,
    steps: u64,
    covers: &[&[&str]],
) -> Vec<Trial<'a>> {
    let kinds = registry.agents().iter().filter(|kind| kind.name != STATIONARY);
    let trial = |kind: &AgentKind| {
        Trial::new(registry, kind.name, task, steps, kind.learns == Learns::Offline)
    };
    covering(kinds.filter_map(trial).collect(), covers)
}

/// The same for every agent that can learn from a data set, each with such a teacher.
#[track_caller]
pub fn offline_trials<'a>(
    registry: &'a Registry,
    task: &str,
    steps: u64,
    covers: &[&[&str]],
) -> Vec<Trial<'a>> {
    let kinds = registry
        .agents()
        .iter()
        .filter(|kind| kind.learns != Learns::Online && kind.name != STATIONARY);
    covering(
        kinds.filter_map(|kind| Trial::new(registry, kind.name, task, steps, true)).collect(),
        covers,
    )
}

#[track_caller]
fn covering<'a>(trials: Vec<Trial<'a>>, covers: &[&[&str]]) -> Vec<Trial<'a>> {
    let kinds: Vec<_> = trials.iter().map(|trial| trial.kind).collect();
    let missing: Vec<_> =
        covers.concat().into_iter().filter(|kind| !kinds.contains(kind)).collect();
    assert!(missing.is_empty(), "{missing:?} refused the task, which only {kinds:?} took");
    trials
}

impl<'a> Trial<'a> {
    /// `None` if the agent refuses the task.
    fn new(
        registry: &'a Registry,
        kind: &'static str,
        task: &str,
        steps: u64,
        has_teacher: bool,
    ) -> Option<Self> {
        let length = match has_teacher {
            true => format!(
                "steps = {}\ndata.teacher = {{ steps = {steps}, episodes = 500, agent = {{}} }}",
                steps / 16
            ),
            false if kind == "borel" => format!(
                "steps = {}\nenv.count = 1\nagent.collector_steps = {steps}\nagent.trials_per_task = 1000",
                steps / 4
            ),
            false => format!("steps = {steps}"),
        };
        let text = format!(
            "{length}\nthreads = 1\neval.every = 0\nenv.id = {task:?}\nagent.kind = {kind:?}"
        );
        let config = Config::parse("trial", &text).unwrap();
        let defaults = match registry.validate(&config) {
            Err(Error::Unsuitable { .. }) => {
                // A toy is also registered as a distribution of tasks.
                let (other, mut probe) = (as_distribution(task), Config::default());
                probe.set_value("agent.kind", "ppo").and(probe.set_task(&other)).unwrap();
                registry.validate(&probe).ok()?;
                return Self::new(registry, kind, &other, steps, has_teacher);
            }
            resolved => toml::from_str(&resolved.unwrap().to_toml()).unwrap(),
        };
        Some(
            SMALL
                .iter()
                .fold(Self { kind, config, registry, defaults }, |trial, key| trial.with(key)),
        )
    }

    /// The agent's default for `key`, if it has that key.
    pub fn default(&self, key: &str) -> Option<&toml::Value> {
        key.split('.').try_fold(&self.defaults, |value, part| value.get(part))
    }

    /// Whether the agent has a network.
    pub fn is_neural(&self) -> bool {
        self.default("agent.activation").or(self.default("agent.base.activation")).is_some()
    }

    /// Whether the agent has a neural memory.
    pub fn is_recurrent(&self) -> bool {
        self.default("agent.memory.size").or(self.default("agent.base.memory.size")).is_some()
    }

    /// The id under which this agent plays the toy `task`.
    pub fn task(&self, task: &str) -> String {
        let own = self.default("env.id").and_then(toml::Value::as_str).unwrap();
        if own.ends_with(&as_distribution("")) { as_distribution(task) } else { task.into() }
    }

    /// Applies `KEY=VALUE`. An `agent` key goes to each agent of the run that has it, and a `data`
    /// key to a run with a data set.
    pub fn with(&self, assignment: &str) -> Self {
        let mut trial = self.clone();
        let assignments = match assignment.strip_prefix("agent.") {
            // A teacher keeps its core, so that a student's control has good data too.
            Some(rest) if rest.starts_with("memory=") => {
                vec![assignment.into(), format!("agent.base.{rest}")]
            }
            Some(rest) => AGENT_TABLES.map(|table| format!("{table}.{rest}")).to_vec(),
            None => vec![assignment.into()],
        };
        for assignment in assignments {
            let (key, _) = assignment.split_once('=').unwrap();
            // A belief's `embedding` is a table, and only shares its name with a list of layers.
            if self.default(key).is_some_and(|_| key != "agent.belief.embedding")
                || !key.starts_with("agent.") && !key.starts_with("data.")
            {
                trial.config.set(&assignment).unwrap();
            }
        }
        trial
    }

    /// [`with`](Self::with), unless the agent refuses the value.
    pub fn with_if_valid(&self, assignment: &str) -> Self {
        let changed = self.with(assignment);
        if check_config(self.registry, &changed.config).is_ok() { changed } else { self.clone() }
    }

    /// Trains into a new folder.
    #[track_caller]
    pub fn train(&self) -> TempDir {
        let run = tempfile::tempdir().unwrap();
        let outcome = train(self.registry, &self.config, TrainOptions::new(run.path()));
        outcome.unwrap_or_else(|error| panic!("{}: {error}", self.kind));
        run
    }

    /// Trains, then scores 400 episodes of `task` or else of the training task.
    #[track_caller]
    pub fn score(&self, task: Option<&str>) -> Evaluation {
        let mut options = EvalOptions::default();
        (options.episodes, options.env) = (400, task.map(|task| self.task(task)));
        evaluate(self.registry, self.train().path(), &options)
            .unwrap_or_else(|error| panic!("{}: {error}", self.kind))
    }
}
