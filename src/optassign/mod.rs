//! OptAssign: the cheapest tier and codec for every partition, within limits on latency and space.
//!
//! A [`Problem`] is the paper's integer program. A partition of `size` GB, stored with a codec on
//! a tier, takes `stored = size / ratio` GB and costs
//!
//! ```text
//!   alpha × storage_per_gb_month × horizon_months × stored
//! + gamma × (read_per_gb of the old tier + write_per_gb of the new) × stored, if it moves
//! + beta  × accesses × (1 − pushdown) × (compute_per_s × decompress_s + read_per_gb × stored)
//! ```
//!
//! The solver is picked automatically, and the [`Solution`] names it and its proven gap.
//!
//! ```
//! use datafusion_scope::optassign::{Codec, Partition, Problem, Tier};
//!
//! let tiers = [
//!     Tier::new("hot", 0.02).with_capacity_gb(60.0),
//!     Tier::new("cool", 0.01).with_read_per_gb(0.01),
//!     Tier::new("archive", 0.001).with_read_per_gb(0.02).with_ttfb_s(3600.0),
//! ];
//! let partitions = [
//!     Partition::new("today", 100.0, 50.0).with_codec(Codec::new("zstd(3)", 2.0, 0.5)),
//!     Partition::new("last year", 40.0, 0.0).with_latency_s(1.0),
//!     Partition::new("backup", 900.0, 0.0),
//! ];
//! let solution = Problem::new(tiers, partitions).with_horizon_months(6.0).solve()?;
//!
//! let placed: Vec<_> = solution.assignments.iter().map(|a| (&*a.tier, &*a.codec)).collect();
//! assert_eq!(placed, [("hot", "zstd(3)"), ("cool", "uncompressed"), ("archive", "uncompressed")]);
//! assert_eq!(solution.gap, 0.0);
//! # Ok::<(), datafusion_scope::optassign::Error>(())
//! ```

mod check;
mod error;
mod frontier;
mod knapsack;
mod placement;
mod problem;
mod solution;
mod solve;
#[cfg(test)]
mod tests;

pub use error::Error;
pub(crate) use frontier::non_dominated;
pub use knapsack::Solver;
pub(crate) use knapsack::{Capacity, Knapsack, Selection, Unsolved};
pub use problem::{Codec, Partition, Problem, Tier};
pub use solution::{Assignment, Solution};
