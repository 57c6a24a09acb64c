//! Creates Delta tables, and logs the reads of their scans.

mod factory;
mod store;
mod table;

pub(super) use factory::add_factory;
pub(super) use table::{QueryVersions, TrackedDelta};
