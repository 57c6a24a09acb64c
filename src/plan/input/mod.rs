//! Everything that a plan needs to know of a table. All of the planner's I/O is here.

pub(crate) mod gather;
pub(crate) mod layouts;
mod lifecycles;
pub(crate) mod mixable_files;
pub(crate) mod overhead;
pub(crate) mod plan_input;
pub(crate) mod prices;
pub(crate) mod sort_trials;
pub(crate) mod tiering;

pub(crate) use plan_input::PlanInput;
pub(crate) use tiering::Tiering;
