//! OptAssign: the cheapest tier and codec for every partition.

mod frontier;
mod knapsack;

pub(crate) use frontier::non_dominated;
pub use knapsack::Solver;
pub(crate) use knapsack::{Capacity, Knapsack, Selection, Unsolved};
