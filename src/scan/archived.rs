//! Queries over archived files: pruned by their stored footers, or else refused by name.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use datafusion::catalog::Session;
use datafusion::common::pruning::PrunableStatistics;
use datafusion::common::stats::Precision;
use datafusion::common::{DFSchema, Statistics};
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::utils::conjunction;
use datafusion::physical_optimizer::pruning::{PruningPredicate, PruningPredicateBuilder};
use futures::{FutureExt, StreamExt, stream};
use object_store::path::Path;
use object_store::{GetResult, GetResultPayload};
use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};

use super::pinned::Pinned;
use super::store::TableStore;
use crate::concurrency::run_all;
use crate::error::{Error, ErrorKind, Result};
use crate::format::Format;
use crate::state::footers;
use crate::storage::{CONCURRENT_REQUESTS, ObjectVersion, classes};
use crate::table::DataFile;

const NAMED_FILES: usize = 10;
/// The files checked in one batch. After a batch with a needed file, the rest are only counted.
const CHECKED_AT_ONCE: usize = 64;

#[derive(Default)]
pub(super) struct Archive {
    /// The error for the scan's first read, set during planning if it needs archived files.
    pub refusal: OnceLock<String>,
    was_met: AtomicBool,
}

/// Makes the scan fail as soon as it runs if it needs an archived file. Planning goes on, since
/// `EXPLAIN` and a `count(*)` that statistics answer read nothing.
pub(super) async fn check(
    store: &TableStore,
    config: &FileScanConfig,
    filters: &[Expr],
    session: &dyn Session,
) -> Result<()> {
    let schema = config.file_schema();
    let mut suspects = Vec::new();
    for file in config.file_groups.iter().flat_map(|group| group.iter()) {
        let pinned = store
            .shared
            .files
            .lock()
            .get(&file.object_meta.location)
            .cloned();
        suspects.extend(
            pinned
                .filter(|p| p.object.is_offline())
                .map(|p| (p, file.statistics.clone())),
        );
    }
    if suspects.is_empty() {
        return Ok(());
    }
    let pruner = Pruner::new(filters, schema, session);
    suspects.retain(|(_, statistics)| {
        statistics
            .as_deref()
            .is_none_or(|s| pruner.may_match([s.clone()]))
    });
    suspects.sort_by(|a, b| a.0.name.cmp(&b.0.name));
    suspects.dedup_by(|a, b| a.0.name == b.0.name);

    let mut unchecked = suspects.len();
    for chunk in suspects.chunks(CHECKED_AT_ONCE) {
        let is_needed = |index: usize| store.is_needed(&chunk[index].0, &pruner).boxed();
        let verdicts = run_all(chunk.len(), CONCURRENT_REQUESTS, is_needed).await?;
        let needed = chunk
            .iter()
            .zip(verdicts)
            .filter(|(_, is_needed)| *is_needed);
        let needed: Vec<&Path> = needed.map(|((file, _), _)| &file.name).collect();
        unchecked -= chunk.len();
        if !needed.is_empty() {
            let refusal = store.refusal(&needed, unchecked);
            store.shared.archive.refusal.get_or_init(|| refusal);
            break;
        }
    }
    Ok(())
}

struct Pruner {
    predicate: Option<Arc<PruningPredicate>>,
    schema: SchemaRef,
}

impl Pruner {
    fn new(filters: &[Expr], schema: &SchemaRef, session: &dyn Session) -> Self {
        let is_on_file = |filter: &&Expr| {
            filter
                .column_refs()
                .iter()
                .all(|c| schema.index_of(&c.name).is_ok())
        };
        let filter = conjunction(
            filters
                .iter()
                .filter(is_on_file)
                .cloned()
                .map(unnormalize_col),
        );
        let predicate = filter.and_then(|filter| {
            let columns = DFSchema::try_from(Arc::clone(schema)).ok()?;
            let filter = session.create_physical_expr(filter, &columns).ok()?;
            PruningPredicateBuilder::new()
                .with_file_schema(Arc::clone(schema))
                .build(filter)
        });
        let schema = Arc::clone(schema);
        Self { predicate, schema }
    }

    /// Whether any of `parts` may match. A wrong "no" only delays the error until the read.
    fn may_match(&self, parts: impl IntoIterator<Item = Statistics>) -> bool {
        let as_bounds = |mut part: Statistics| {
            for column in &mut part.column_statistics {
                for bound in [&mut column.min_value, &mut column.max_value] {
                    if let Precision::Inexact(value) = bound {
                        *bound = Precision::Exact(value.clone());
                    }
                }
            }
            Arc::new(part)
        };
        let parts = Vec::from_iter(parts.into_iter().map(as_bounds));
        self.predicate.as_ref().is_none_or(|predicate| {
            let kept = predicate.prune(&PrunableStatistics::new(parts, Arc::clone(&self.schema)));
            !kept.is_ok_and(|kept| !kept.contains(&true))
        })
    }

    fn row_groups(&self, tail: &[u8]) -> Option<Vec<Statistics>> {
        let (rest, end) = tail.split_last_chunk::<8>()?;
        let length = u32::from_le_bytes(*end.first_chunk()?) as usize;
        let whole =
            ParquetMetaDataReader::decode_metadata(rest.get(rest.len().checked_sub(length)?..)?)
                .ok()?;
        let of_group = |group: &parquet::file::metadata::RowGroupMetaData| {
            let alone = ParquetMetaData::new(whole.file_metadata().clone(), vec![group.clone()]);
            DFParquetMetadata::statistics_from_parquet_metadata(&alone, &self.schema).ok()
        };
        whole.row_groups().iter().map(of_group).collect()
    }
}

impl TableStore {
    pub(super) fn met_archived(&self) -> bool {
        self.shared.archive.was_met.load(Ordering::Relaxed)
    }

    pub(super) async fn fetch(
        &self,
        file: &Pinned,
        range: Option<Range<u64>>,
    ) -> Result<GetResult> {
        let archive = &self.shared.archive;
        if let Some(refusal) = archive.refusal.get() {
            return Err(Error::Failed(ErrorKind::Repair, refusal.clone()));
        }
        match file.fetch(&self.shared.storage, range).await {
            Err(Error::Archived { .. }) => {
                archive.was_met.store(true, Ordering::Relaxed);
                Err(Error::Failed(
                    ErrorKind::Repair,
                    self.refusal(&[&file.name], 0),
                ))
            }
            // The listing is out of date, and running the query again must not reuse it.
            Err(stale @ (Error::Changed { .. } | Error::Failed(..))) => {
                self.shared.tracker.state.expire_listings();
                Err(stale)
            }
            outcome => outcome,
        }
    }

    /// Serves a read of the end of an archived file from the lake.
    pub(super) async fn stored_footer(
        &self,
        file: &Pinned,
        range: Option<Range<u64>>,
    ) -> Result<Option<GetResult>> {
        let Some(range) = range.filter(|_| file.object.is_offline()) else {
            return Ok(None);
        };
        let Some(tail) = self.tail(&file.object).await? else {
            return Ok(None);
        };
        let start = file.object.size - tail.len() as u64;
        // A reader guesses the footer's length. What it fetches in excess, it never looks at.
        if range.start < start && range.end != file.object.size {
            return Ok(None);
        }
        let padding = vec![0; start.saturating_sub(range.start) as usize];
        let stored =
            &tail[range.start.saturating_sub(start) as usize..(range.end - start) as usize];
        let bytes = Bytes::from([&padding, stored].concat());
        Ok(Some(GetResult {
            payload: GetResultPayload::Stream(stream::iter([Ok(bytes)]).boxed()),
            meta: file.meta(),
            range,
            attributes: Default::default(),
        }))
    }

    /// Drops archived files without a stored footer, if another file is left to infer a schema.
    pub(super) async fn leave_out_unreadable(&self, files: &mut Vec<DataFile>) -> Result<()> {
        let is_readable = |index: usize| {
            let object = &files[index].object;
            async move { Ok(!object.is_offline() || self.tail(object).await?.is_some()) }.boxed()
        };
        let verdicts = run_all(files.len(), CONCURRENT_REQUESTS, is_readable).await?;
        if files
            .iter()
            .zip(&verdicts)
            .any(|(file, is_readable)| *is_readable && file.object.size > 0)
        {
            let mut verdicts = verdicts.into_iter();
            files.retain(|_| verdicts.next().unwrap_or(true));
        }
        Ok(())
    }

    async fn tail(&self, object: &ObjectVersion) -> Result<Option<Bytes>> {
        match self.shared.format {
            Format::Parquet => {
                footers::load(&self.shared.tracker.state, &self.shared.storage, object).await
            }
            Format::Text => Ok(None),
        }
    }

    async fn is_needed(&self, file: &Pinned, pruner: &Pruner) -> Result<bool> {
        let groups = self
            .tail(&file.object)
            .await?
            .and_then(|tail| pruner.row_groups(&tail));
        if groups.is_some_and(|groups| !pruner.may_match(groups)) {
            return Ok(false);
        }
        let mut object = file.object.clone();
        classes::refresh(&self.shared.storage, vec![&mut object]).await?;
        Ok(object.is_offline())
    }

    fn refusal(&self, needed: &[&Path], unchecked: usize) -> String {
        let named = needed.iter().take(NAMED_FILES);
        let named: Vec<String> = named
            .map(|name| self.shared.storage.locate(name).to_string())
            .collect();
        let others = match (needed.len() - named.len() + unchecked, unchecked) {
            (0, _) => String::new(),
            (count, 0) => format!(" and {count} more"),
            (count, _) => format!(" and up to {count} more"),
        };
        let table = self
            .shared
            .id
            .as_ref()
            .map_or("<table>".into(), |id| id.table.replace('\'', "''"));
        format!(
            "this needs archived files: {}{others}. Filter them out, or bring them back with SELECT * \
             FROM scope_restore('{table}'), which also tells how far a restore is; dry_run => true \
             shows only its cost and wait",
            named.join(", ")
        )
    }
}
