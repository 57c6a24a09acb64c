//! The provider behind `STORED AS DELTA`, and the location of one that an app made with `deltalake-core`.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use arrow::datatypes::{FieldRef, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use deltalake_core::DeltaTable;
use deltalake_core::delta_datafusion::{DeltaScanConfig, DeltaScanNext};
use tokio::sync::Mutex;

use super::log::{CommitFile, Log};
use super::replay::{log_store, unreadable};
use crate::clock::Millis;
use crate::error::{Error, Result, refuse};
use crate::storage::{Location, Storage};

/// A Delta table whose queries read its latest version.
#[derive(Debug)]
pub(crate) struct DeltaProvider {
    log: Log,
    config: DeltaScanConfig,
    schema: SchemaRef,
    partition_columns: Vec<String>,
    /// The version that the table was created at, which says how filters are pushed down.
    first: Option<Arc<DeltaScanNext>>,
    latest: Mutex<Loaded>,
    listed_at: AtomicI64,
}

/// One version of the table.
#[derive(Debug)]
struct Loaded {
    table: DeltaTable,
    /// The last commit that was listed before it was loaded.
    commit: Option<CommitFile>,
    schema: SchemaRef,
    partition_columns: Vec<String>,
    /// Its provider, or why the crate cannot scan it. Such a table can still be planned.
    scan: Result<Arc<DeltaScanNext>, String>,
}

impl Loaded {
    async fn new(
        log: &Log,
        mut table: DeltaTable,
        commit: Option<CommitFile>,
        config: &DeltaScanConfig,
    ) -> Result<Self> {
        let failed = |cause| unreadable(log, cause);
        table.update_state().await.map_err(failed)?;
        let snapshot = table.snapshot().map_err(failed)?.snapshot();
        let scan = DeltaScanNext::new(snapshot.clone(), config.clone());
        Ok(Self {
            schema: (scan.as_ref()).map_or_else(|_| snapshot.arrow_schema(), |scan| scan.schema()),
            partition_columns: snapshot.metadata().partition_columns().to_vec(),
            scan: scan.map(Arc::new).map_err(|cause| cause.strip_backtrace()),
            table,
            commit,
        })
    }
}

impl DeltaProvider {
    pub(crate) async fn open(
        storage: &Storage,
        root: &Location,
        config: DeltaScanConfig,
    ) -> Result<Self> {
        let log = Log::new(storage, root)?;
        let mut table = DeltaTable::new(log_store(&log));
        table
            .load()
            .await
            .map_err(|cause| unreadable(&log, cause))?;
        let commit = log.list_from(table.version().unwrap_or(0)).await?.pop();
        let loaded = Loaded::new(&log, table, commit, &config).await?;
        Ok(Self {
            log,
            config,
            schema: Arc::clone(&loaded.schema),
            partition_columns: loaded.partition_columns.clone(),
            first: loaded.scan.clone().ok(),
            latest: Mutex::new(loaded),
            listed_at: AtomicI64::new(Millis::MIN),
        })
    }

    /// Loads the latest version. While nothing is committed, that takes one listing of the log's end.
    pub(crate) async fn refresh(&self) -> Result<()> {
        let mut loaded = self.latest.lock().await;
        let known = loaded.commit.as_ref();
        let mut files = self
            .log
            .list_from(known.map_or(0, |file| file.version))
            .await?;
        if files.last() != known {
            // A log that lacks the known commit has been cleaned, or is that of a new table.
            let table = match files.first() == known {
                true => loaded.table.clone(),
                false => DeltaTable::new(log_store(&self.log)),
            };
            *loaded = Loaded::new(&self.log, table, files.pop(), &self.config).await?;
        }
        Ok(())
    }

    /// Whether the log is to be listed `now`, if a listing may be reused for `ttl`.
    pub(crate) fn is_due(&self, now: Millis, ttl: Millis) -> bool {
        let is_recent = |at: Millis| (at..at.saturating_add(ttl)).contains(&now);
        let renew = |at| (!is_recent(at)).then_some(now);
        (self
            .listed_at
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, renew))
        .is_ok()
    }

    /// The version that was loaded last.
    pub(crate) async fn loaded(&self) -> Result<Arc<DeltaScanNext>> {
        let (loaded, root) = (self.latest.lock().await, &self.log.root);
        let has_column = |old: &FieldRef| {
            loaded
                .schema
                .fields()
                .iter()
                .any(|new| is_same_column(old, new))
        };
        if loaded.partition_columns != self.partition_columns
            || !self.schema.fields().iter().all(has_column)
        {
            refuse!(
                "the columns of the Delta table {root} have changed; CREATE OR REPLACE the table"
            );
        }
        loaded.scan.clone().map_err(|cause| {
            Error::Refused(format!(
                "deltalake-core cannot query {root}: {cause}; it can still be planned and rewritten"
            ))
        })
    }

    /// Scans `version`, which may have more columns than the table was created with.
    pub(crate) async fn scan_at(
        &self,
        version: &DeltaScanNext,
        session: &dyn Session,
        (projection, filters, limit): (Option<&Vec<usize>>, &[Expr], Option<usize>),
    ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        let (schema, all) = (
            version.schema(),
            Vec::from_iter(0..self.schema.fields().len()),
        );
        let position = |index: &usize| schema.index_of(self.schema.field(*index).name());
        let columns = projection.unwrap_or(&all).iter().map(position);
        let columns = columns.collect::<Result<Vec<_>, _>>()?;
        version.scan(session, Some(&columns), filters, limit).await
    }
}

fn is_same_column(a: &FieldRef, b: &FieldRef) -> bool {
    (a.name(), a.data_type(), a.is_nullable()) == (b.name(), b.data_type(), b.is_nullable())
}

#[async_trait]
impl TableProvider for DeltaProvider {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> DataFusionResult<Vec<TableProviderFilterPushDown>> {
        match &self.first {
            Some(scan) => scan.supports_filters_pushdown(filters),
            None => Ok(vec![
                TableProviderFilterPushDown::Unsupported;
                filters.len()
            ]),
        }
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        self.refresh().await?;
        let version = self.loaded().await?;
        self.scan_at(&version, session, (projection, filters, limit))
            .await
    }
}

/// The location of `provider`, if it is a Delta table of ours or of `deltalake-core`.
pub(crate) fn root_of(provider: &Arc<dyn TableProvider>) -> Option<Location> {
    if let Some(own) = provider.downcast_ref::<DeltaProvider>() {
        return Some(own.log.root.clone());
    }
    // The crate's provider has no accessor for its URL, but serialises it before its files.
    let mut finder = FirstUrl(None);
    let _ = serde_json::to_writer(&mut finder, provider.downcast_ref::<DeltaScanNext>()?);
    Location::parse(&finder.0?).ok()
}

/// A writer of JSON that fails once it has been given a URL. A string without escapes comes whole.
struct FirstUrl(Option<String>);

impl io::Write for FirstUrl {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let text = str::from_utf8(bytes).unwrap_or_default();
        if !text.contains("://") {
            return Ok(bytes.len());
        }
        self.0 = Some(text.to_string());
        Err(io::ErrorKind::WriteZero.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
