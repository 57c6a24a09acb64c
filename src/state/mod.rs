//! The extension's own stored state. `docs/formats.md` describes what is written where.

#[cfg(feature = "shell")]
pub(crate) mod definitions;
pub(crate) mod document;
pub(crate) mod external_tiers;
pub(crate) mod footers;
pub(crate) mod last_commit;
pub(crate) mod lock;
pub(crate) mod plan_file;
pub(crate) mod snapshot;
pub(crate) mod snapshot_log;
pub(crate) mod staging;
pub(crate) mod store;

pub(crate) use document::Document;
pub(crate) use lock::TableLock;
pub(crate) use store::StateStore;
