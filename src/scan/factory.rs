//! Lets `CREATE EXTERNAL TABLE` infer a schema from text files that have been published packed.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::error::Result;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::CreateExternalTable;

use super::Tracker;
use super::store::TableStore;
use crate::codec::Codec;
use crate::format::Format;
use crate::lake::live::{Extent, list_plain, unpacked};
use crate::lake::{Location, Volume};

pub(super) fn wrap_text_factories(state: &mut SessionState, tracker: &Arc<Tracker>) {
    for file_type in ["CSV", "JSON", "NDJSON"] {
        if let Some(factory) = state.table_factories_mut().get_mut(file_type) {
            *factory = Arc::new(TextFactory {
                inner: Arc::clone(factory),
                tracker: Arc::clone(tracker),
            });
        }
    }
}

#[derive(Debug)]
struct TextFactory {
    inner: Arc<dyn TableProviderFactory>,
    tracker: Arc<Tracker>,
}

impl TextFactory {
    /// A state that shows packed files under their own names, if the table has any.
    async fn unpacking_state(
        &self,
        session: &dyn Session,
        command: &CreateExternalTable,
    ) -> Option<SessionState> {
        let state = session.as_any().downcast_ref::<SessionState>()?;
        let root = Location::of(&ListingTableUrl::parse(command.locations.first()?).ok()?);
        let volume = Volume::registered(&root, session.runtime_env()).ok()?;
        let objects = list_plain(&volume, &root.key, Extent::FileOrFolder(Format::Text))
            .await
            .ok()?;
        objects
            .iter()
            .find(|object| unpacked(&object.key, Format::Text).1 != Codec::Uncompressed)?;
        let store =
            TableStore::new(&self.tracker, session, &root, Format::Text, None, None).ok()?;
        let builder = SessionStateBuilder::new_from_existing(state.clone());
        Some(
            builder
                .with_runtime_env(store.runtime(session).ok()?)
                .build(),
        )
    }
}

#[async_trait]
impl TableProviderFactory for TextFactory {
    async fn create(
        &self,
        session: &dyn Session,
        command: &CreateExternalTable,
    ) -> Result<Arc<dyn TableProvider>> {
        // Whatever is wrong with the location, the app's own factory reports it.
        match self.unpacking_state(session, command).await {
            Some(state) => self.inner.create(&state, command).await,
            None => self.inner.create(session, command).await,
        }
    }
}
