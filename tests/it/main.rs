//! Tests through the public API, SQL and the built binary.

mod compaction;
mod crashes;
mod fidelity;
mod folders;
mod guards;
mod logging;
mod model;
mod planning;
mod races;
mod shell;
mod slt;
mod stored;
mod support;
mod text;
