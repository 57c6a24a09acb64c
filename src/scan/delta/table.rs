//! The per-query wrapper around a Delta table.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use deltalake_core::delta_datafusion::DeltaScanNext;
use futures::future::OptionFuture;
use tokio::sync::Mutex;

use super::store::ReadLog;
use crate::access::scan::ScanId;
use crate::clock::Millis;
use crate::config::Settings;
use crate::scan::Tracker;
use crate::scan::session::ScanSession;
use crate::storage::Location;
use crate::storage::meter::metered;
use crate::table::delta::provider::{DeltaProvider, root_of};

/// The version of each table that one query reads, so that its scans agree.
#[derive(Debug, Default)]
pub(crate) struct QueryVersions(Mutex<HashMap<usize, Arc<DeltaScanNext>>>);

#[derive(Debug)]
pub(crate) struct TrackedDelta {
    table: Arc<dyn TableProvider>,
    root: Location,
    tracker: Arc<Tracker>,
    id: Arc<ScanId>,
    versions: Arc<QueryVersions>,
}

impl TrackedDelta {
    /// Wraps `provider` if it is a Delta table, which an earlier run may have wrapped already.
    pub(crate) fn wrap(
        provider: &Arc<dyn TableProvider>,
        tracker: &Arc<Tracker>,
        versions: &Arc<QueryVersions>,
        id: impl FnOnce(&Location) -> ScanId,
    ) -> Option<Self> {
        let table = provider
            .downcast_ref::<Self>()
            .map_or(provider, |tracked| &tracked.table);
        let root = root_of(table)?;
        Some(Self {
            table: Arc::clone(table),
            tracker: Arc::clone(tracker),
            id: Arc::new(id(&root)),
            versions: Arc::clone(versions),
            root,
        })
    }

    async fn version(
        &self,
        table: &DeltaProvider,
        session: &dyn Session,
    ) -> Result<Arc<DeltaScanNext>> {
        let (mut versions, address) = (
            self.versions.0.lock().await,
            std::ptr::from_ref(table).addr(),
        );
        if let Some(version) = versions.get(&address) {
            return Ok(Arc::clone(version));
        }
        let ttl_s = Settings::listing_ttl_s(session.config_options()).unwrap_or(0.0);
        let is_due = table.is_due(self.id.at, (ttl_s * 1000.0) as Millis);
        let (refreshed, requests) =
            metered(OptionFuture::from(is_due.then(|| table.refresh()))).await;
        (self.tracker.log).record_overhead(Some(self.root.clone()), Some(self.id.at), requests);
        refreshed.transpose()?;
        let version = table.loaded().await?;
        Ok(Arc::clone(versions.entry(address).or_insert(version)))
    }
}

#[async_trait]
impl TableProvider for TrackedDelta {
    fn schema(&self) -> SchemaRef {
        self.table.schema()
    }

    fn table_type(&self) -> TableType {
        self.table.table_type()
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        self.table.supports_filters_pushdown(filters)
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let log = ReadLog::new(&self.tracker, &self.id, &self.root, session.runtime_env());
        let session = ScanSession::new(session, log.runtime(session.runtime_env()));
        let plan = match self.table.downcast_ref::<DeltaProvider>() {
            Some(own) => {
                let version = self.version(own, &session).await?;
                own.scan_at(&version, &session, (projection, filters, limit))
                    .await?
            }
            None => {
                self.table
                    .scan(&session, projection, filters, limit)
                    .await?
            }
        };
        log.learn_sizes(&plan);
        Ok(plan)
    }

    async fn insert_into(
        &self,
        session: &dyn Session,
        input: Arc<dyn ExecutionPlan>,
        operation: InsertOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.table.insert_into(session, input, operation).await
    }
}
