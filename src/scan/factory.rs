//! Lets `CREATE EXTERNAL TABLE` take files that DataFusion alone cannot: compressed text, files
//! under a tier's own URL, archived files, and files whose schemas do not merge.

use std::collections::HashSet;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::CreateExternalTable;
use futures::{StreamExt, stream};

use super::store::TableStore;
use super::{Tracker, infer};
use crate::codec::Codec;
use crate::error::Error;
use crate::format::Format;
use crate::format::parquet::ParquetFile;
use crate::storage::meter::metered;
use crate::storage::names::logical_name;
use crate::storage::{CONCURRENT_REQUESTS, Location, ObjectVersion, Storage, ranged};
use crate::table::folder::file_rules;
use crate::table::folder::list::{Extent, list_for_query, list_plain};

const FILE_TYPES: [(&str, Format); 4] = [
    ("CSV", Format::Text),
    ("JSON", Format::Text),
    ("NDJSON", Format::Text),
    ("PARQUET", Format::Parquet),
];

pub(super) fn wrap_factories(session_state: &mut SessionState, tracker: &Arc<Tracker>) {
    for (file_type, format) in FILE_TYPES {
        if let Some(factory) = session_state.table_factories_mut().get_mut(file_type) {
            *factory = Arc::new(Factory {
                inner: Arc::clone(factory),
                tracker: Arc::clone(tracker),
                format,
            });
        }
    }
}

/// A session extension under which a table is created although some of its files are damaged.
pub(crate) struct SkipDamaged;

#[derive(Debug)]
struct Factory {
    inner: Arc<dyn TableProviderFactory>,
    tracker: Arc<Tracker>,
    format: Format,
}

impl Factory {
    /// A session state that shows the files as a scan sees them, if the plain folder will not do.
    async fn scanning_state(
        &self,
        session: &dyn Session,
        command: &CreateExternalTable,
    ) -> Option<Result<SessionState>> {
        let session_state = session.as_any().downcast_ref::<SessionState>()?;
        let state = &self.tracker.state;
        let mut is_needed = false;
        let roots = command
            .locations
            .iter()
            .map(|text| Some(Location::from_url(&ListingTableUrl::parse(text).ok()?)));
        let roots = roots.collect::<Option<Vec<_>>>()?;
        for root in &roots {
            let storage = self.tracker.storage_at(root, session.runtime_env()).ok()?;
            let extent = Extent::FileOrFolder(self.format);
            let objects =
                match list_for_query(state, &storage, (&root.key, &root.key), extent).await {
                    Ok(listing) => listing.objects,
                    Err(refusal @ (Error::Refused(_) | Error::Failed(..))) => {
                        return Some(Err(refusal.into()));
                    }
                    Err(_) => list_plain(&storage, &root.key, extent).await.ok()?,
                };
            let is_hidden = |o: &ObjectVersion| {
                o.is_offline()
                    || logical_name(&o.key, self.format) != (o.key.clone(), Codec::Uncompressed)
            };
            is_needed |= objects.iter().any(is_hidden);
        }
        let root = roots.first().filter(|_| is_needed)?;
        let store = TableStore::new(
            &self.tracker,
            session.runtime_env(),
            root,
            self.format,
            None,
            None,
        )
        .ok()?
        .expecting(
            infer::file_format(session, command)
                .ok()?
                .compression_type(),
        );
        let builder = SessionStateBuilder::new_from_existing(session_state.clone());
        Some(Ok(builder
            .with_runtime_env(store.runtime(session).ok()?)
            .build()))
    }

    /// `error`, with the file or the encoding that it is about.
    async fn explain(
        &self,
        error: DataFusionError,
        session: &dyn Session,
        command: &CreateExternalTable,
    ) -> DataFusionError {
        if error.to_string().to_lowercase().contains("invalid utf-8") {
            return error
                .context("a file is in another encoding, such as UTF-16; save it as UTF-8");
        }
        let listed = async {
            let url = ListingTableUrl::parse(command.locations.first()?).ok()?;
            let root = Location::from_url(&url);
            let storage = self.tracker.storage_at(&root, session.runtime_env()).ok()?;
            let objects = list_plain(&storage, &root.key, Extent::FileOrFolder(self.format));
            let mut objects = objects.await.ok()?;
            objects.retain(|object| object.key.extension() == Some("parquet"));
            Some((storage, objects))
        };
        if is_of_parquet(&error)
            && let Some((storage, objects)) = listed.await
        {
            return name_damage(error, &storage, objects).await;
        }
        error
    }
}

pub(super) fn is_of_parquet(error: &DataFusionError) -> bool {
    error.to_string().to_lowercase().contains("parquet error")
}

/// `error` with the first of `objects` whose footer cannot be read, since DataFusion names none.
pub(super) async fn name_damage(
    error: DataFusionError,
    storage: &Storage,
    mut objects: Vec<ObjectVersion>,
) -> DataFusionError {
    objects.retain(|object| object.size > 0);
    objects.sort_by(|a, b| a.key.cmp(&b.key));
    let check = |object: ObjectVersion| {
        let storage = storage.clone();
        async move {
            let opened =
                ranged::inspect(&storage, &object, |blob| ParquetFile::open(blob).map(drop)).await;
            let (url, fault) = (storage.locate(&object.key), opened.ok()?.err()?);
            Some(format!(
                "{url}: {fault}; replace it, or move it out of the table"
            ))
        }
    };
    let faults = stream::iter(objects)
        .map(check)
        .buffered(CONCURRENT_REQUESTS);
    match faults.filter_map(std::future::ready).next().await {
        Some(fault) => error.context(fault),
        None => error,
    }
}

fn repeats_a_column(table: &dyn TableProvider) -> bool {
    let (schema, mut names) = (table.schema(), HashSet::new());
    !schema
        .fields()
        .iter()
        .all(|field| names.insert(field.name()))
}

#[async_trait]
impl TableProviderFactory for Factory {
    async fn create(
        &self,
        session: &dyn Session,
        command: &CreateExternalTable,
    ) -> Result<Arc<dyn TableProvider>> {
        self.tracker.listings.clear();
        let (table, requests) = metered(self.table(session, command)).await;
        let url = command
            .locations
            .first()
            .and_then(|text| ListingTableUrl::parse(text).ok());
        let root = url.as_ref().map(Location::from_url);
        self.tracker.log.record_overhead(root, None, requests);
        table
    }
}

impl Factory {
    async fn table(
        &self,
        session: &dyn Session,
        command: &CreateExternalTable,
    ) -> Result<Arc<dyn TableProvider>> {
        let infer = |skips_damaged| {
            infer::table(&self.tracker, session, command, self.format, skips_damaged)
        };
        if command.options.contains_key(file_rules::OPTION) {
            return match infer(true).await {
                Err(error) => Err(self.explain(error, session, command).await),
                created => created,
            };
        }
        // Whatever is wrong with the location, the app's own factory reports it.
        let created = match self.scanning_state(session, command).await {
            Some(session_state) => self.inner.create(&session_state?, command).await,
            None => self.inner.create(session, command).await,
        };
        let is_usable = (created.as_ref()).is_ok_and(|table| !repeats_a_column(table.as_ref()));
        // Text that fails to parse would only fail again in each query.
        let may_be_mended = created.is_ok() || self.format == Format::Parquet;
        if !is_usable && may_be_mended && infer::applies_to(command) {
            let skips_damaged = session.config().get_extension::<SkipDamaged>().is_some();
            if let Ok(table) = infer(skips_damaged).await {
                return Ok(table);
            }
        }
        match created {
            Err(error) => Err(self.explain(error, session, command).await),
            created => created,
        }
    }
}
