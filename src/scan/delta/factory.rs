//! `CREATE EXTERNAL TABLE … STORED AS DELTA`.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::common::plan_err;
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::CreateExternalTable;
use deltalake_core::delta_datafusion::DeltaScanConfig;

use crate::scan::Tracker;
use crate::storage::Location;
use crate::table::delta::provider::DeltaProvider;

/// Adds the factory, unless the app has one of its own.
pub(crate) fn add_factory(session_state: &mut SessionState, tracker: &Arc<Tracker>) {
    let entry = session_state.table_factories_mut().entry("DELTA".into());
    entry.or_insert_with(|| Arc::new(Factory(Arc::clone(tracker))));
}

#[derive(Debug)]
struct Factory(Arc<Tracker>);

#[async_trait]
impl TableProviderFactory for Factory {
    async fn create(
        &self,
        session: &dyn Session,
        command: &CreateExternalTable,
    ) -> Result<Arc<dyn TableProvider>> {
        let name = &command.name;
        let url = match command.locations.as_slice() {
            [location] => Some(ListingTableUrl::parse(location)?),
            _ => None,
        };
        let Some(url) = url.filter(|url| url.get_glob().is_none()) else {
            return plan_err!(
                "the Delta table '{name}' needs one folder as its LOCATION; write a path with *, ? or [ as a file:// URL"
            );
        };
        let is_bare = command.schema.fields().is_empty()
            && command.table_partition_cols.is_empty()
            && command.order_exprs.is_empty()
            && !command.options.keys().any(|key| key.starts_with("format."));
        if !is_bare {
            return plan_err!(
                "the log of the Delta table '{name}' describes it; leave out the columns, \
                 PARTITIONED BY, WITH ORDER and any option that is not for the store"
            );
        }
        let root = Location::from_url(&url);
        let storage = self.0.storage_at(&root, session.runtime_env())?;
        let config = DeltaScanConfig::new_from_session(session);
        Ok(Arc::new(
            DeltaProvider::open(&storage, &root, config).await?,
        ))
    }
}
