//! The plain folder as a table format: every file in it is a file of the table.
//!
//! A folder has no commit of its own. So an apply stages files and commits a snapshot that lays
//! them over the folder, and a publish moves them in later. Each command can stop at any point and
//! be run again. `docs/guarantees.md` has the reasoning.

pub(crate) mod adopt;
pub(crate) mod commit;
mod expiry;
pub(crate) mod file_names;
pub(crate) mod file_rules;
pub(crate) mod format;
pub(crate) mod history;
pub(crate) mod list;
pub(crate) mod listing;
pub(crate) mod marker;
pub(crate) mod merge_rules;
pub(crate) mod ownership;
pub(crate) mod provider;
pub(crate) mod publish;
pub(crate) mod reconcile;
pub(crate) mod rename;
pub(crate) mod restrictions;
pub(crate) mod selection;
pub(crate) mod storage_class;
mod undo;
pub(crate) mod vacuum;
pub(crate) mod verify;
