//! Delta Lake as a table format: its log says which files are in the table.
//!
//! `deltalake-core` replays the log and plans scans. Commits are written here, since its own
//! writer refuses several features that a rewrite does not touch, and re-encodes paths, which
//! doubles rows. Class changes never reach the log: the lake records them as for a folder.

mod actions;
mod commit;
mod features;
pub(crate) mod format;
mod log;
mod log_summary;
mod merge_rules;
mod orphans;
mod own_files;
pub(crate) mod provider;
mod replay;
mod retention;
mod rewrite;
mod rollback;
mod stats;
mod version;

/// The folder of a table that holds its log.
pub(crate) const LOG_FOLDER: &str = "_delta_log";
