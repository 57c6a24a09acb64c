//! Builds a table from files that DataFusion's own factory refuses: those picked by `scope.files`,
//! with types that have drifted, with partitions of mixed depth, or that repeat a partition column.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{plan_datafusion_err, plan_err};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::csv::CsvFormat;
use datafusion::datasource::listing::{
    ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl,
};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::CreateExternalTable;
use futures::{StreamExt, stream};
use object_store::{ObjectMeta, ObjectStore};

use super::store::TableStore;
use super::{Tracker, widen};
use crate::format::{Format, spread};
use crate::storage::names::within;
use crate::storage::{CONCURRENT_REQUESTS, Location};
use crate::table::folder::file_rules::{FileRules, OPTION};
use crate::table::folder::list::Extent;
use crate::table::folder::provider::FolderProvider;
use crate::table::folder::selection::Selection;

/// The most text files that a schema is inferred from.
const TEXT_SAMPLES: usize = 16;

/// Whether `command` leaves all to inference, but for the names of partition columns.
pub(super) fn applies_to(command: &CreateExternalTable) -> bool {
    command.locations.len() == 1
        && command.schema.fields().is_empty()
        && command.order_exprs.is_empty()
}

pub(super) fn file_format(
    session: &dyn Session,
    command: &CreateExternalTable,
) -> Result<Arc<dyn FileFormat>> {
    let (file_type, mut options) = (&command.file_type, command.options.clone());
    options.remove(OPTION);
    let session_state = session.as_any().downcast_ref::<SessionState>();
    match session_state.and_then(|state| state.get_file_format_factory(file_type)) {
        Some(factory) => factory.create(session, &options),
        None => plan_err!("this session has no file format {file_type}"),
    }
}

/// The table of `command`. With `skips_damaged`, one readable file is enough.
pub(super) async fn table(
    tracker: &Arc<Tracker>,
    session: &dyn Session,
    command: &CreateExternalTable,
    format: Format,
    skips_damaged: bool,
) -> Result<Arc<dyn TableProvider>> {
    if command.locations.len() > 1 || !command.order_exprs.is_empty() {
        return plan_err!("{OPTION} takes one location, and no order");
    }
    let rules = command
        .options
        .get(OPTION)
        .map(|text| text.parse::<FileRules>());
    let rules = rules
        .transpose()
        .map_err(|cause| plan_datafusion_err!("{cause}"))?
        .map(Arc::new);
    let file_format = file_format(session, command)?;
    let mut url =
        ListingTableUrl::parse(&command.locations[0])?.with_table_ref(command.name.clone());
    if rules.is_none() && url.is_folder() && url.get_glob().is_none() {
        let compression = file_format.compression_type();
        let ending = compression.and_then(|kind| file_format.get_ext_with_compression(&kind).ok());
        url = url.with_glob(&format!("*.{}", ending.unwrap_or(file_format.get_ext())))?;
    }
    let (root, selection) = (
        Location::from_url(&url),
        Selection::new(&url, rules.clone(), session),
    );
    let runtime = session.runtime_env();
    let store = TableStore::new(tracker, runtime, &root, format, Some(vec![selection]), None)?
        .expecting(file_format.compression_type());
    let (fields, names) = match command.schema.fields() {
        given if given.is_empty() => {
            let files = (&url, &file_format, store);
            columns(session, files, &command.table_partition_cols, skips_damaged).await?
        }
        given => (given.clone(), command.table_partition_cols.clone()),
    };
    let partitions = Vec::from_iter(names.iter().map(|name| partition(name, &fields)));
    let fields: Fields = fields
        .iter()
        .filter(|f| !names.contains(f.name()))
        .cloned()
        .collect();

    let options = ListingOptions::new(file_format)
        .with_file_extension("")
        .with_table_partition_cols(partitions);
    let config = ListingTableConfig::new(url)
        .with_listing_options(options)
        .with_schema(Arc::new(Schema::new(fields)));
    let listing = ListingTable::try_new(config)?
        .with_cache(runtime.cache_manager.get_file_statistic_cache())
        .with_definition(command.definition.clone());
    let listing = Arc::new(listing);
    Ok(match rules {
        Some(_) => Arc::new(FolderProvider { listing, rules }),
        None => listing,
    })
}

/// The columns of a table's files, and the names of its partition columns, unless they are `given`.
async fn columns(
    session: &dyn Session,
    (url, file_format, store): (&ListingTableUrl, &Arc<dyn FileFormat>, TableStore),
    given: &[String],
    skips_damaged: bool,
) -> Result<(Fields, Vec<String>)> {
    let (root, format) = (Location::from_url(url), store.shared.format);
    let extent = match url.is_collection() {
        true => Extent::Folder,
        false => Extent::FileOrFolder(format),
    };
    let mut files = store.resolve(&root.key, extent).await?;
    files.retain(|file| file.size > 0);
    let sampled = match format {
        Format::Parquet => files.clone(),
        Format::Text => Vec::from_iter(spread(files.len(), TEXT_SAMPLES).map(|i| files[i].clone())),
    };
    let schemas = schemas(session, file_format, store, sampled, skips_damaged).await?;
    let Some(first) = schemas.first() else {
        return plan_err!("no file of the table is at {root}");
    };
    let is_by_position = file_format.is::<CsvFormat>();
    let widen = if is_by_position {
        widen::by_position
    } else {
        widen::by_name
    };
    let fields = (schemas.iter()).fold(first.fields().clone(), |all, next| {
        widen(&all, next.fields())
    });

    let mut names = match given {
        [] => shared_partitions(&root, &files),
        given => given.to_vec(),
    };
    // The files' own values are the safer source: a folder's name may stand for NULL.
    let is_in_files = |name: &mut String| schemas.iter().all(|s| s.field_with_name(name).is_ok());
    while names.pop_if(is_in_files).is_some() {}
    if is_by_position && let Some(at) = names.iter().position(|name| fields.find(name).is_some()) {
        names.truncate(at);
    }
    Ok((fields, names))
}

/// The distinct schemas of `files`, in their order.
async fn schemas(
    session: &dyn Session,
    file_format: &Arc<dyn FileFormat>,
    store: TableStore,
    files: Vec<ObjectMeta>,
    skips_damaged: bool,
) -> Result<Vec<SchemaRef>> {
    let store: &Arc<dyn ObjectStore> = &(Arc::new(store) as _);
    let of_file = |file| async move { file_format.infer_schema(session, store, &[file]).await };
    let mut outcomes = stream::iter(files)
        .map(of_file)
        .buffered(CONCURRENT_REQUESTS)
        .boxed();
    let (mut schemas, mut failure) = (Vec::new(), None);
    while let Some(outcome) = outcomes.next().await {
        match outcome {
            Ok(schema) if !schemas.contains(&schema) => schemas.push(schema),
            Ok(_) => {}
            Err(error) if skips_damaged => drop(failure.get_or_insert(error)),
            Err(error) => return Err(error),
        }
    }
    failure
        .filter(|_| schemas.is_empty())
        .map_or(Ok(schemas), Err)
}

/// The names of the Hive partitions that the paths of all `files` start with.
fn shared_partitions(root: &Location, files: &[ObjectMeta]) -> Vec<String> {
    let names_of = |file: &ObjectMeta| {
        let folders = within(&root.key, &file.location)
            .rsplit_once('/')
            .unwrap_or_default()
            .0;
        let pairs = folders
            .split('/')
            .map_while(|folder| folder.split_once('='));
        Vec::from_iter(pairs.map(|(name, _)| name.to_string()))
    };
    let shared = files.iter().map(names_of).reduce(|mut shared, names| {
        shared.truncate(
            shared
                .iter()
                .zip(&names)
                .take_while(|(a, b)| a == b)
                .count(),
        );
        shared
    });
    shared.unwrap_or_default()
}

/// A partition column, in the type that files give it, or else as DataFusion would make it.
fn partition(name: &str, fields: &Fields) -> (String, DataType) {
    let of_files = fields
        .find(name)
        .map(|(_, field)| Field::data_type(field).clone());
    let text = DataType::Dictionary(Box::new(DataType::UInt16), Box::new(DataType::Utf8));
    (name.to_string(), of_files.unwrap_or(text))
}
