//! Readers for access logs, inventories and plain histories.

mod options;
mod record;

use std::ops::ControlFlow;

pub(crate) use options::{Kind, Options};
pub(crate) use record::{Access, Listed, Place, Record, Report, Span};

use crate::format::Blob;

pub(crate) fn read(
    _kind: Kind,
    _blob: Blob,
    _options: &Options,
    _sink: &mut dyn FnMut(Record) -> ControlFlow<()>,
) -> Result<Report, String> {
    Ok(Report::default())
}

/// The description of an inventory.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Manifest {
    pub kind: Kind,
    /// For `Options::file_schema`. Only an S3 inventory in CSV has it.
    pub file_schema: Option<String>,
    /// The data files, as keys from the root of the bucket or container that holds the manifest.
    pub files: Vec<String>,
    /// When the inventory was taken.
    pub taken_at: Option<i64>,
}

pub(crate) fn parse_manifest(_bytes: &[u8]) -> Result<Manifest, String> {
    Err(String::new())
}

pub(crate) fn decode_text(_bytes: &[u8]) -> Result<String, String> {
    Err(String::new())
}
