//! Tests through the public API, SQL and the built binary.

mod api;
#[cfg(target_os = "linux")]
mod attributes;
mod cloud;
#[cfg(feature = "cluster")]
mod cluster;
mod compaction;
mod conformance;
mod crashes;
mod delta;
mod explaining;
mod external_tiers;
mod fidelity;
mod first_use;
mod folders;
mod guards;
mod history;
mod layouts;
mod logging;
mod model;
mod neighbours;
mod optimize;
mod owners;
mod planning;
mod races;
mod readers;
mod shell;
mod slt;
mod sorting;
mod stored;
mod support;
mod surface;
mod text;
mod tuning;
