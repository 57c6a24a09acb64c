//! From the log to a plan: workload → partitions → compression → assignment.
//!
//! [`Study`] gathers all that needs I/O. [`decide`] is then pure, and so are the bill and the
//! baselines.

mod arrivals;
mod bill;
mod compact;
pub(crate) mod compare;
mod copies;
mod decide;
mod demand;
mod describe;
mod groups;
mod inventory;
mod mix;
pub(crate) mod options;
mod outlook;
mod partitions;
mod past;
mod predict;
mod profile;
mod quote;
pub(crate) mod stored;
mod study;
mod tiering;
mod trial_merge;
mod workload;

pub(crate) use bill::bill;
pub(crate) use decide::decide;
pub(crate) use describe::describe;
pub(crate) use inventory::Inventory;
pub(crate) use options::Options;
pub(crate) use partitions::Partitions;
pub(crate) use profile::Profiles;
pub(crate) use study::Study;
pub(crate) use tiering::{Tiering, allowed_tiers, price_book};
pub(crate) use workload::Workload;
