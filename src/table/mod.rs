//! Tables as sets of files, and the formats that say which files those are.

pub(crate) mod class_change;
pub(crate) mod data_file;
#[cfg(feature = "delta")]
pub(crate) mod delta;
pub(crate) mod event;
pub(crate) mod files;
pub(crate) mod folder;
pub(crate) mod format;
pub(crate) mod location;
pub(crate) mod open;
pub(crate) mod versioning;
pub(crate) mod write_log;

pub(crate) use data_file::DataFile;
pub(crate) use files::TableFiles;
pub(crate) use format::Table;
pub(crate) use location::TableLocation;
