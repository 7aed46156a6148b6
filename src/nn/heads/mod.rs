//! Heads: networks that read the summary `z`.

mod actor;
mod critics;
mod q;

pub use self::{
    actor::Actor,
    critics::{Critics, Expectation},
    q::{QHead, epsilon_greedy},
};
