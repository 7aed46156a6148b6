//! What to solve with, and when to stop.

use std::str::FromStr;

use halflight_envs::{Error, Result, did_you_mean};
use serde::{Deserialize, Serialize};

use super::{PbviConfig, PomcpConfig};

/// How close the bounds of [`Solver::Exact`] come.
const EXACT_PRECISION: f64 = 1e-9;

/// A method of [`solve`](super::solve).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Solver {
    /// Heuristic search over beliefs, which narrows both bounds for as long as it runs.
    #[default]
    Search,
    /// Point-based value iteration, which raises the lower bound.
    Pbvi,
    /// Acts as if the state will be seen from the next step on.
    Qmdp,
    /// The fast informed bound: acts as if the state will be seen one step late.
    Fib,
    /// The optimum of a finite horizon: the search, run until its bounds meet.
    Exact,
    /// Monte-Carlo tree search at every step.
    Pomcp,
}

impl Solver {
    /// Every solver by name.
    pub const ALL: [(&str, Self); 6] = [
        ("search", Self::Search),
        ("pbvi", Self::Pbvi),
        ("qmdp", Self::Qmdp),
        ("fib", Self::Fib),
        ("exact", Self::Exact),
        ("pomcp", Self::Pomcp),
    ];

    /// Whether it goes on from the bounds that the relaxations give.
    pub(super) fn improves_bounds(self) -> bool {
        matches!(self, Self::Search | Self::Exact | Self::Pbvi)
    }
}

impl FromStr for Solver {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let found = Self::ALL.iter().find(|(other, _)| *other == name);
        found.map(|(_, solver)| *solver).ok_or_else(|| {
            let hint = did_you_mean(name, Self::ALL.map(|(name, _)| name));
            Error::input(format!("unknown solver `{name}`{hint}"))
        })
    }
}

/// The settings of [`solve`](super::solve).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SolveConfig {
    /// The method.
    pub solver: Solver,
    /// Stops when the bounds are this close.
    pub precision: f64,
    /// Stops after this many seconds. Without it the same config always gives the same result.
    pub timeout: Option<f64>,
    /// Stops after this many backups of a belief.
    pub backups: Option<u64>,
    /// Stops before the solve takes more megabytes than this, beside its model.
    pub memory_mb: usize,
    /// Counts the rewards of only this many steps.
    pub horizon: Option<usize>,
    /// Threads for the search. The result does not depend on it.
    pub threads: usize,
    /// The settings of [`Solver::Pbvi`].
    pub pbvi: PbviConfig,
    /// The settings of [`Solver::Pomcp`].
    pub pomcp: PomcpConfig,
}

impl Default for SolveConfig {
    fn default() -> Self {
        Self {
            solver: Solver::default(),
            precision: 1e-3,
            timeout: None,
            backups: None,
            memory_mb: 1000,
            horizon: None,
            threads: 1,
            pbvi: PbviConfig::default(),
            pomcp: PomcpConfig::default(),
        }
    }
}

impl SolveConfig {
    /// The gap at which the solve stops.
    pub(super) fn target_precision(&self) -> f64 {
        match self.solver {
            Solver::Exact => self.precision.min(EXACT_PRECISION),
            _ => self.precision,
        }
    }

    /// Refuses a value that is out of range, or a setting that the chosen solver would ignore.
    pub fn validate(&self) -> Result<()> {
        let at_least_zero = |value: f64| value.is_finite() && value >= 0.0;
        require(at_least_zero(self.precision), "`precision` must be a number from 0 up")?;
        require(self.timeout.is_none_or(at_least_zero), "`timeout` must be a number from 0 up")?;
        require(self.horizon != Some(0), "`horizon` must be at least 1")?;
        require((1..=1024).contains(&self.threads), "`threads` must be from 1 to 1024")?;
        require(
            self.solver != Solver::Exact || self.horizon.is_some(),
            "`horizon` is needed by the solver `exact`: pass `--horizon N`",
        )?;
        self.pbvi.validate()?;
        self.pomcp.validate()?;
        require(
            self.solver == Solver::Pbvi || self.pbvi == PbviConfig::default(),
            "`pbvi` settings apply only to the solver `pbvi`",
        )?;
        require(
            self.solver == Solver::Pomcp || self.pomcp == PomcpConfig::default(),
            "`pomcp` settings apply only to the solver `pomcp`",
        )
    }
}

pub(super) fn require(holds: bool, message: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::input(message)) }
}
