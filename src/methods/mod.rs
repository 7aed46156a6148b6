//! The methods, and their registry.

mod active_inference;
mod bcq;
mod cloning;
mod demo_marl;
mod grid_search;
mod hmm_q;
mod in_context;
mod measuring;
mod meta;
mod pgif;
mod pilco;
mod planners;
mod ppo;
mod q_learning;
mod q_table;
mod recipe;
mod rem_dyna;
mod sac;
mod solver;
mod spectral;
#[cfg(test)]
mod testing;

pub(crate) use self::solver::{SOLVER, Solver};
use crate::agent::AgentKind;

/// The registry: one line for each built-in method.
pub(crate) const BUILT_IN: &[AgentKind] = &[
    q_learning::RQL_AIS,
    q_learning::R2D2,
    q_learning::DQN,
    ppo::PPO,
    sac::SAC,
    pgif::PGIF,
    active_inference::ACTIVE_INFERENCE,
    cloning::BC,
    sac::BRAC,
    bcq::BCQ,
    meta::VARIBAD,
    meta::RL2,
    meta::BOREL,
    meta::SDVT,
    demo_marl::DEMO_MARL,
    in_context::IN_CONTEXT,
    in_context::DPT,
    q_table::Q_TABLE,
    hmm_q::HMM_Q,
    spectral::SPECTRAL,
    measuring::BAM_QMDP,
    measuring::AMRL_Q,
    rem_dyna::REM_DYNA,
    pilco::PILCO,
    planners::SNAP,
    planners::AI_FSSS,
    SOLVER,
    grid_search::GRID_SEARCH,
];
