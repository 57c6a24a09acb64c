//! Explains a solved plan: its rows, with their reasons and warnings.

pub(crate) mod find_warnings;
mod layout_warnings;
pub(crate) mod reason;
pub(crate) mod rows;
pub(crate) mod version_warnings;
pub(crate) mod warning;
