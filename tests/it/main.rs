//! Tests through the public API, SQL and the built binary.

mod annexes;
mod cloud_costs;
mod cloud_shell;
mod clouds;
#[cfg(feature = "cluster")]
mod cluster;
mod compaction;
mod conformance;
mod crashes;
mod explaining;
mod fidelity;
mod folders;
mod guards;
mod history;
mod logging;
mod model;
mod optimize;
mod planning;
mod races;
mod shell;
mod slt;
mod sorting;
mod stored;
mod support;
mod text;
mod tuning;
