//! Applies plans by writing, verifying and committing new files, and restores archived files.

pub(crate) mod apply;
pub(crate) mod encode;
mod freshness;
pub(crate) mod outcome;
pub(crate) mod restore;
pub(crate) mod stage;
