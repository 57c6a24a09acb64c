//! The state of a Delta table at one version, as `deltalake-core` replays it from the log.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::error::ArrowError;
use arrow::json::WriterBuilder;
use arrow::json::writer::LineDelimited;
use deltalake_core::DeltaTableError;
use deltalake_core::kernel::{EagerSnapshot, Snapshot};
use deltalake_core::logstore::{LogStoreRef, StorageConfig, default_logstore};
use deltalake_core::table::config::TablePropertiesExt;
use futures::TryStreamExt;
use object_store::prefix::PrefixStore;
use percent_encoding::percent_decode_str;
use serde::Deserialize;

use super::LOG_FOLDER;
use super::actions::{DeletionVector, FileAction};
use super::features::Protocol;
use super::log::Log;
use super::retention::RetentionRange;
use crate::concurrency::blocking;
use crate::error::{Error, Result};

const SECONDS_PER_DAY: f64 = 86_400.0;

/// A table at one version.
pub(super) struct Replayed {
    pub version: u64,
    pub protocol: Protocol,
    pub properties: HashMap<String, String>,
    pub retention: RetentionRange,
    pub files: Vec<FileAction>,
}

/// Whether to load the statistics of files, which are most of a log and which only a commit needs.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stats {
    Load,
    Skip,
}

/// A live file as the crate's batches have it. Its `Add` type would decode the path.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Row {
    path: String,
    size: Option<u64>,
    modification_time: Option<i64>,
    stats: Option<String>,
    deletion_vector: Option<DeletionVector>,
    file_constant_values: Option<FileAction>,
}

pub(super) fn log_store(log: &Log) -> LogStoreRef {
    let store = Arc::clone(&log.storage.store);
    let inside = Arc::new(PrefixStore::new(Arc::clone(&store), log.root.key.clone()));
    default_logstore(inside, store, &log.url, &StorageConfig::default())
}

/// The error for a log that the crate could not replay.
pub(super) fn unreadable(log: &Log, cause: DeltaTableError) -> Error {
    if let DeltaTableError::NotATable(_) = cause {
        let root = &log.root;
        return Error::Refused(format!(
            "{root} is not a Delta table, since it has no commit in {LOG_FOLDER}/; name the \
             folder that holds {LOG_FOLDER}/"
        ));
    }
    // With RUST_BACKTRACE set, the crate's errors end in a backtrace.
    let text = cause.to_string();
    let cause = text.lines().next().unwrap_or_default();
    log.storage
        .failed("read the Delta log", &log.folder(), cause)
}

/// The table at `version`, or as it is now.
pub(super) async fn replay(log: &Log, version: Option<u64>, stats: Stats) -> Result<Replayed> {
    let (store, failed) = (log_store(log), |cause| unreadable(log, cause));
    let snapshot = Snapshot::try_new(store.as_ref(), version).await;
    let snapshot = snapshot.map_err(failed)?;
    let (mut batches, mut files) = (snapshot.files(store.as_ref(), None), Vec::new());
    while let Some(batch) = batches.try_next().await.map_err(failed)? {
        let actions = blocking(move || actions(&batch, stats)).await?;
        files.extend(actions.map_err(|cause| failed(cause.into()))?);
    }
    if stats == Stats::Load && files.iter().any(|file| file.stats.is_none()) {
        // A checkpoint may have statistics only as structs, which only this kind of snapshot reads.
        let eager = EagerSnapshot::try_new(store.as_ref(), Some(snapshot.version())).await;
        let eager = eager.map_err(failed)?;
        files = blocking(move || with_stats_of(&eager, files)).await?;
    }
    let protocol = serde_json::to_value(snapshot.protocol()).and_then(Protocol::deserialize);
    let retention = snapshot
        .table_properties()
        .deleted_file_retention_duration();
    let properties = snapshot.metadata().configuration().clone();
    Ok(Replayed {
        version: snapshot.version(),
        protocol: protocol.map_err(|cause| failed(cause.into()))?,
        retention: RetentionRange::new(&properties, retention.as_secs_f64() / SECONDS_PER_DAY),
        properties,
        files,
    })
}

fn with_stats_of(snapshot: &EagerSnapshot, mut files: Vec<FileAction>) -> Vec<FileAction> {
    let views = snapshot.try_log_data().into_iter().flatten();
    let mut known =
        HashMap::<_, _>::from_iter(views.map(|view| (view.path().into_owned(), view.stats())));
    for file in files.iter_mut().filter(|file| file.stats.is_none()) {
        let stats = known.remove(percent_decode_str(&file.path).decode_utf8_lossy().as_ref());
        file.stats = stats.flatten().filter(|stats| stats.contains("numRecords"));
    }
    files
}

fn actions(batch: &RecordBatch, stats: Stats) -> Result<Vec<FileAction>, ArrowError> {
    let schema = batch.schema();
    let is_wanted = |index: &usize| match schema.field(*index).name().as_str() {
        "stats" => stats == Stats::Load,
        name => !name.ends_with("_parsed"),
    };
    let columns = Vec::from_iter((0..batch.num_columns()).filter(is_wanted));
    // A null partition value must stay in its map.
    let writer = WriterBuilder::new().with_explicit_nulls(true);
    let mut writer = writer.build::<_, LineDelimited>(Vec::new());
    writer.write(&batch.project(&columns)?)?;
    let text = writer.into_inner();
    let action = |row: serde_json::Result<Row>| {
        let row = row.map_err(|cause| ArrowError::JsonError(cause.to_string()))?;
        let constants = row.file_constant_values.unwrap_or_default();
        Ok(FileAction {
            path: row.path,
            partition_values: Some(constants.partition_values.clone().unwrap_or_default()),
            size: row.size,
            modification_time: row.modification_time,
            stats: row.stats,
            deletion_vector: row.deletion_vector,
            ..constants
        })
    };
    let rows = serde_json::Deserializer::from_slice(&text).into_iter();
    rows.map(action).collect()
}
