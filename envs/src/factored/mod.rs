//! Models with many Boolean variables, each with a formula for its chance of being true.
//!
//! One set of formulas serves two uses. On zeros and ones they give the exact law of a step, and on
//! marginal probabilities they give the approximation that aggregate planners use.
//!
//! ```
//! use halflight_envs::factored::FactoredBuilder;
//!
//! // A lamp fails with a chance of 0.1 unless it is serviced, and is seen without error.
//! let mut model = FactoredBuilder::new(vec![1.0], 1);
//! let (works, serviced, works_next) = (model.state(0), model.action(0), model.next(0));
//! let circuit = &mut model.circuit;
//! let survives = circuit.scale(0.9, works);
//! let next = circuit.or(serviced, survives);
//! let price = circuit.scale(0.5, serviced);
//! let reward = circuit.sub(works, price);
//! assert_eq!(model.finish(&[next], &[works_next], reward, 40)?.actions().len(), 2);
//! # Ok::<(), halflight_envs::Error>(())
//! ```

mod built_in;
mod circuit;
mod model;
mod rddl;
mod simulator;

pub(crate) use built_in::tasks;
pub use circuit::{Circuit, Expr};
pub use model::{Factored, FactoredBuilder};
pub use rddl::parse_rddl;
pub(crate) use rddl::{load, opens_as_rddl, whole_text};
pub use simulator::FactoredEnv;
#[doc(hidden)]
pub use {
    circuit::{Formula, Node},
    model::Workspace,
};
