//! DataPart: groups the files that queries read together into partitions.
//!
//! A [`Family`] is the set of files that some queries read. Merging families that overlap stores
//! their common files once, but makes each query read more. A [`Merger`] strikes that balance.
//!
//! ```
//! use datafusion_scope::datapart::{Family, Merger};
//!
//! let spans = [100, 100, 100, 100];
//! let families = [
//!     Family::new([0, 1], 10.0),
//!     Family::new([0, 1, 2], 12.0),
//!     Family::new([2, 3], 500.0), // overlaps too, but is read far more often
//! ];
//! let merged = Merger::new().with_access_ratio(2.0).merge(&spans, &families)?;
//!
//! assert_eq!(merged.partitions[0].families, [0, 1]);
//! assert_eq!(merged.partitions[1].families, [2]);
//! assert_eq!(merged.duplication, 0.2);
//! assert_eq!(merged.read_cost, 300.0 * 22.0 + 200.0 * 500.0);
//! # Ok::<(), datafusion_scope::datapart::Error>(())
//! ```

mod access;
mod error;
mod exact;
mod gpart;
mod merger;
mod method;
mod ordered;
mod partition;
mod path;
#[cfg(test)]
mod tests;

pub use error::Error;
pub use merger::Merger;
pub use method::Method;
pub use partition::{Family, Partition, Partitioning};
