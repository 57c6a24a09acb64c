//! The per-query wrapper around a listing table, and the rule that puts it in place.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{ScanArgs, ScanResult, Session, TableProvider};
use datafusion::common::Constraints;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::physical_plan::{FileScanConfig, FileScanConfigBuilder};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, TableProviderFilterPushDown, TableType};
use datafusion::optimizer::AnalyzerRule;
use datafusion::physical_plan::ExecutionPlan;
use parking_lot::Mutex;

#[cfg(feature = "delta")]
use super::delta::{QueryVersions, TrackedDelta};
use super::factory::{is_of_parquet, name_damage};
use super::listings::{Listings, Reuse};
use super::session::ScanSession;
use super::store::TableStore;
use super::{Tracker, archived, filters, parquet, text};
use crate::access::scan::ScanId;
use crate::clock::Millis;
use crate::config::Settings;
use crate::format::Format;
use crate::ids::new_id;
use crate::storage::Location;
use crate::table::folder::provider::FolderProvider;
use crate::table::folder::selection::{Selection, format_of};

/// Wraps the tables of files in a plan. Only an analyzer rule can be added to a live session without
/// rebuilding it, and runs once for each execution of a statement, prepared or not.
#[derive(Debug)]
pub(crate) struct TrackScans(pub(super) Arc<Tracker>);

impl TrackScans {
    pub(crate) const NAME: &str = "scope_track_scans";
}

impl AnalyzerRule for TrackScans {
    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let (query, at) = (new_id(), self.0.state.now());
        let listings = Arc::default();
        #[cfg(feature = "delta")]
        let versions = Arc::<QueryVersions>::default();
        let writes =
            plan.exists(|node| Ok(matches!(node, LogicalPlan::Dml(_) | LogicalPlan::Copy(_))))?;
        if writes {
            self.0.listings.clear();
        }
        let wrap = |node| {
            let LogicalPlan::TableScan(mut scan) = node else {
                return Ok(Transformed::no(node));
            };
            let id = |root: &Location| ScanId {
                at,
                query: query.clone(),
                table: scan.table_name.to_string(),
                store: root.store.clone(),
                filters: Vec::new(),
            };
            let tracked = |provider| -> Option<Arc<dyn TableProvider>> {
                #[cfg(feature = "delta")]
                if let Some(table) = TrackedDelta::wrap(&provider, &self.0, &versions, id) {
                    return Some(Arc::new(table));
                }
                let (table, root) = listing_table(provider)?;
                Some(Arc::new(TrackedTable {
                    table,
                    tracker: Arc::clone(&self.0),
                    id: Arc::new(id(&root)),
                    listings: Mutex::new(Arc::clone(&listings)),
                    writes,
                }))
            };
            let Some(tracked) = source_as_provider(&scan.source).ok().and_then(tracked) else {
                return Ok(Transformed::no(LogicalPlan::TableScan(scan)));
            };
            scan.source = provider_as_source(tracked);
            Ok(Transformed::yes(LogicalPlan::TableScan(scan)))
        };
        Ok(plan.transform_down_with_subqueries(wrap)?.data)
    }

    fn name(&self) -> &str {
        Self::NAME
    }
}

#[cfg(any(feature = "cluster", feature = "shell"))]
pub(crate) fn is_folder_scan(node: &LogicalPlan) -> bool {
    is_scan_of::<TrackedTable>(node)
}

#[cfg(any(feature = "cluster", feature = "shell"))]
pub(crate) fn is_delta_scan(_node: &LogicalPlan) -> bool {
    cfg_select! {
        feature = "delta" => is_scan_of::<TrackedDelta>(_node),
        _ => false,
    }
}

#[cfg(any(feature = "cluster", feature = "shell"))]
fn is_scan_of<T: TableProvider>(node: &LogicalPlan) -> bool {
    matches!(node, LogicalPlan::TableScan(scan)
        if source_as_provider(&scan.source).is_ok_and(|table| table.is::<T>()))
}

/// The listing table behind `provider`, which an earlier run may have wrapped already.
fn listing_table(provider: Arc<dyn TableProvider>) -> Option<(FolderProvider, Location)> {
    let table = match provider.downcast_ref::<TrackedTable>() {
        Some(tracked) => tracked.table.clone(),
        None => FolderProvider::of(&provider)?,
    };
    format_of(table.listing.options())?;
    let root = Location::from_url(table.listing.table_paths().first()?);
    Some((table, root))
}

#[derive(Debug)]
struct TrackedTable {
    table: FolderProvider,
    tracker: Arc<Tracker>,
    id: Arc<ScanId>,
    /// The query's listings. The first scan takes them, so a plan that is run again lists again.
    listings: Mutex<Arc<Listings>>,
    /// Whether the statement writes files, which a listing that it left behind would hide.
    writes: bool,
}

impl TrackedTable {
    fn reuse(&self, session: &dyn Session) -> Reuse {
        let of_host = || {
            session
                .runtime_env()
                .cache_manager
                .get_list_files_cache()?
                .cache_ttl()
        };
        let seconds = Settings::listing_ttl_s(session.config_options())
            .or_else(|| Some(of_host()?.as_secs_f64()));
        let ttl = seconds
            .map(|seconds| (seconds * 1000.0) as Millis)
            .filter(|ttl| *ttl > 0 && !self.writes);
        Reuse {
            listings: match ttl {
                Some(_) => Arc::clone(&self.tracker.listings),
                None => std::mem::take(&mut self.listings.lock()),
            },
            ttl,
            logged_at: Some(self.id.at),
        }
    }
}

#[async_trait]
impl TableProvider for TrackedTable {
    fn schema(&self) -> SchemaRef {
        self.table.listing.schema()
    }

    fn constraints(&self) -> Option<&Constraints> {
        self.table.listing.constraints()
    }

    fn table_type(&self) -> TableType {
        self.table.listing.table_type()
    }

    fn get_table_definition(&self) -> Option<&str> {
        self.table.listing.get_table_definition()
    }

    fn get_column_default(&self, column: &str) -> Option<&Expr> {
        self.table.listing.get_column_default(column)
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        self.table.listing.supports_filters_pushdown(filters)
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let args = ScanArgs::default()
            .with_projection(projection.map(Vec::as_slice))
            .with_filters(Some(filters))
            .with_limit(limit);
        Ok(self.scan_with_args(session, args).await?.into_inner())
    }

    async fn scan_with_args<'a>(
        &self,
        session: &dyn Session,
        args: ScanArgs<'a>,
    ) -> Result<ScanResult> {
        let (id, reuse) = (Some(Arc::clone(&self.id)), self.reuse(session));
        let plan = scan(&self.tracker, &self.table, session, args, id, reuse).await?;
        Ok(ScanResult::new(plan))
    }
}

/// Scans `table` through its snapshots without logging, for the extension's own reads.
pub(crate) async fn scan_unlogged(
    tracker: &Arc<Tracker>,
    table: ListingTable,
    session: &dyn Session,
) -> Result<Arc<dyn ExecutionPlan>> {
    let folder = FolderProvider {
        listing: Arc::new(table),
        rules: None,
    };
    scan(
        tracker,
        &folder,
        session,
        ScanArgs::default(),
        None,
        Reuse::default(),
    )
    .await
}

async fn scan(
    tracker: &Arc<Tracker>,
    folder: &FolderProvider,
    session: &dyn Session,
    args: ScanArgs<'_>,
    id: Option<Arc<ScanId>>,
    reuse: Reuse,
) -> Result<Arc<dyn ExecutionPlan>> {
    let table = folder.listing.as_ref();
    let (Some(format), Some(url)) = (format_of(table.options()), table.table_paths().first())
    else {
        return Ok(table.scan_with_args(session, args).await?.into_inner());
    };
    let selections = Some(Selection::of_table(folder, session));
    let store = TableStore::new(
        tracker,
        session.runtime_env(),
        &Location::from_url(url),
        format,
        selections,
        id,
    )?
    .expecting(table.options().format.compression_type())
    .reusing(reuse);
    let app = session;
    let mut session = ScanSession::new(session, store.runtime(session)?);
    if folder.rules.is_some() {
        session = session.with_subfolders();
    }
    let plan = match table.scan_with_args(&session, args.clone()).await {
        // Without statistics the scan can still be planned, so the error can name all needed files.
        Err(_) if store.met_archived() => {
            table
                .scan_with_args(&session.without_statistics(), args.clone())
                .await?
        }
        Err(error) if is_of_parquet(&error) => {
            let files = store.shared.files.lock().clone();
            let objects = files.into_values().map(|file| file.object.clone());
            return Err(name_damage(error, &store.shared.storage, objects.collect()).await);
        }
        outcome => outcome?,
    };
    let plan = plan.into_inner();

    let exec = plan.downcast_ref::<DataSourceExec>();
    let Some(config) = exec.and_then(|exec| exec.data_source().downcast_ref::<FileScanConfig>())
    else {
        // No file is left after pruning.
        return Ok(plan);
    };
    let wanted = args.filters().unwrap_or_default();
    archived::check(&store, config, wanted, app).await?;
    if format == Format::Parquet && !wanted.is_empty() {
        let with_values = Settings::logs_filter_values(app.config_options());
        store.log_filters(filters::describe(
            wanted,
            config.file_schema(),
            &config.statistics(),
            with_values,
        ));
    }
    let builder = FileScanConfigBuilder::from(config.clone());
    #[cfg(feature = "cluster")]
    let builder = super::cluster_codec::offer(builder, config, table, &store);
    let source = match format {
        Format::Parquet => parquet::metered(config.file_source(), store)?,
        Format::Text => text::through(config.file_source(), store),
    };
    Ok(DataSourceExec::from_data_source(
        builder.with_source(source).build(),
    ))
}
