//! Picks the format of a table: from its provider in a session, or from its location alone.

use std::sync::Arc;

use datafusion::catalog::{Session, TableProvider};

#[cfg(feature = "delta")]
use super::delta::{format::Delta, provider::root_of};
use super::folder::format::Folder;
use super::folder::provider::FolderProvider;
use super::folder::selection::{Selection, format_of};
use super::format::{Table, TableFormat};
use super::location::TableLocation;
use crate::error::Result;
use crate::format::Format;
use crate::state::StateStore;
use crate::state::plan_file::TableKind;
use crate::storage::Location;

/// One table for each location of `provider`, and none if it is of no format that is handled.
pub(crate) fn from_provider(
    name: &str,
    provider: &Arc<dyn TableProvider>,
    session: &dyn Session,
    state: &Arc<StateStore>,
) -> Result<Vec<Table>> {
    #[cfg(feature = "delta")]
    if let Some(root) = root_of(provider) {
        let location = TableLocation::new(state, name, &root, session.runtime_env())?;
        return Ok(vec![Table {
            name: name.to_string(),
            root,
            storage: location.storage.clone(),
            format: Format::Parquet,
            table_format: Arc::new(Delta::for_reading(location)),
            declares_order: false,
            fixed_codec: None,
            provider: Arc::clone(provider),
        }]);
    }
    let with_format = |folder: FolderProvider| Some((format_of(folder.listing.options())?, folder));
    let Some((format, folder)) = FolderProvider::of(provider).and_then(with_format) else {
        return Ok(Vec::new());
    };
    let options = folder.listing.options();
    let has_order = options
        .file_sort_order
        .iter()
        .any(|order| !order.is_empty());
    let declares_order = has_order || options.output_partitioning.is_some();
    let compression = options
        .format
        .compression_type()
        .filter(|kind| kind.is_compressed());
    let fixed_codec = compression.map(|kind| kind.get_variant().to_string().to_lowercase());
    let table = |selection: Selection| {
        let root = Location::from_url(&selection.url);
        let location = TableLocation::new(state, name, &root, session.runtime_env())?;
        Ok(Table {
            name: name.to_string(),
            root,
            storage: location.storage.clone(),
            format,
            table_format: Arc::new(Folder {
                location,
                format,
                selection: Some(selection),
            }),
            declares_order,
            fixed_codec: fixed_codec.clone(),
            provider: Arc::clone(provider),
        })
    };
    Selection::of_table(&folder, session)
        .into_iter()
        .map(table)
        .collect()
}

/// The table at `location`, for a stored plan or a vacuum, which need no table in the session.
pub(crate) fn from_location(
    location: &TableLocation,
    kind: TableKind,
    format: Format,
) -> Result<Arc<dyn TableFormat>> {
    let location = location.clone();
    Ok(match kind {
        TableKind::Folder => Arc::new(Folder {
            location,
            format,
            selection: None,
        }),
        #[cfg(feature = "delta")]
        TableKind::Delta => Arc::new(Delta::for_commits(location)),
        #[cfg(not(feature = "delta"))]
        TableKind::Delta => crate::error::refuse!(
            "{} is a Delta table; build datafusion-scope with its feature `delta`",
            location.root
        ),
    })
}
