//! [`StateStore`]: opens the lake, and reads and writes its documents.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use chrono::{DateTime, Utc};
use datafusion::execution::runtime_env::RuntimeEnv;
use futures::FutureExt;
use object_store::path::Path;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::document::{self, Document};
use super::snapshot::Snapshot;
use crate::clock::{self, Clock, Millis};
use crate::concurrency::{blocking, drop_later, run_all};
use crate::error::{Error, Result};
use crate::ids::{new_id, stamped_name};
use crate::progress::Reporter;
use crate::storage::external_tier::ExternalTier;
use crate::storage::job_runner::JobRunner;
use crate::storage::registry::{Clouds, Connection, Stores};
use crate::storage::{CONCURRENT_REQUESTS, Location, ObjectVersion, Storage, write};

/// A handle on the lake, with its caches and the means to reach the tables' stores.
pub(crate) struct StateStore {
    pub root: Location,
    pub storage: Storage,
    /// The lake's id. It survives a move, and differs for a new lake in the same place.
    pub id: String,
    pub clouds: Clouds,
    pub reporter: Reporter,
    /// The job runner, if jobs do not run in this process.
    pub runner: Option<Arc<dyn JobRunner>>,
    clock: Arc<dyn Clock>,
    pub snapshots: SnapshotCache,
    pub markers: MarkerCache,
    /// What queries know of the snapshots of each table.
    pub known_heads: Mutex<HashMap<Location, KnownHeads>>,
    /// Rises whenever the listings that sessions keep must not be used again.
    listing_epoch: AtomicU64,
}

/// The lake's file of its last commit, as it was read. It is only ever compared, so damage to it does no harm. The time
/// tells a write that was repeated after another's from its first try.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct LastCommit(pub Option<(Bytes, DateTime<Utc>)>);

/// The snapshots in and around a table, and the last commit that was made before they were read.
#[derive(Clone)]
pub(crate) struct KnownHeads {
    pub heads: Vec<Arc<Snapshot>>,
    pub last_commit: LastCommit,
    pub read_at: Millis,
    /// Whether the table's last listing was too slow to be checked while it ran.
    pub lists_slowly: bool,
}

/// The latest snapshot read of each location, by the location's id.
pub(crate) type SnapshotCache = Mutex<HashMap<String, (ObjectVersion, Arc<Snapshot>)>>;

#[derive(Clone)]
pub(crate) struct MarkerSummary {
    pub root: Location,
    pub external_tiers: Vec<ExternalTier>,
    pub is_mid_publish: bool,
}

/// What this process has seen of markers.
#[derive(Default)]
pub(crate) struct MarkerCache {
    /// What each version of a marker says.
    pub read: Mutex<HashMap<String, MarkerSummary>>,
    pub above: Mutex<HashMap<Location, (Millis, Vec<ObjectVersion>)>>,
    /// Hashes of the keys that each folder had when it was last listed, in their order.
    pub keys: Mutex<HashMap<Location, Vec<u64>>>,
}

#[derive(Serialize, Deserialize)]
struct Identity {
    id: String,
}

impl Document for Identity {
    const KIND: &'static str = "lake";
}

pub(crate) const IDENTITY: [&str; 2] = ["meta", "lake.json"];
const SLOW_TO_FREE_BYTES: usize = 16 << 20;
pub(crate) const SCRATCH: &str = "scratch";

impl StateStore {
    /// A lake that has yet to be [opened](Self::open).
    pub(crate) fn at(
        root: Location,
        connection: Connection,
        clouds: Clouds,
        clock: Arc<dyn Clock>,
        reporter: Reporter,
    ) -> Self {
        Self {
            storage: Storage::new(&root, connection, None),
            clouds,
            reporter,
            runner: None,
            root,
            id: new_id(),
            clock,
            snapshots: SnapshotCache::default(),
            markers: MarkerCache::default(),
            known_heads: Mutex::default(),
            listing_epoch: AtomicU64::new(0),
        }
    }

    /// Reads the lake's id, and creates the lake if there is none.
    pub(crate) async fn open(mut self) -> Result<Self> {
        let (key, mut id) = (self.key(&IDENTITY), self.stored_id().await?);
        if id.is_none() {
            self.create(&key, &Identity { id: new_id() }).await?;
            id = self.stored_id().await?;
        }
        self.id = id.ok_or_else(|| self.missing(&key))?;
        Ok(self)
    }

    pub(crate) async fn stored_id(&self) -> Result<Option<String>> {
        let identity: Option<Identity> =
            document::read(&self.storage, &self.key(&IDENTITY)).await?;
        Ok(identity.map(|identity| identity.id))
    }

    /// The store of `location` in a session.
    pub(crate) fn storage_at(&self, location: &Location, runtime: &RuntimeEnv) -> Result<Storage> {
        let stores = Stores {
            clouds: self.clouds.clone(),
            registry: Arc::clone(&runtime.object_store_registry),
            runner: self.runner.clone(),
        };
        let storage = Storage::new(location, stores.connect(location)?, Some(stores));
        Ok(match location.store == self.root.store {
            true => storage.with_scratch(self.key(&[SCRATCH])),
            false => storage,
        })
    }

    pub(crate) fn listing_epoch(&self) -> u64 {
        self.listing_epoch.load(Ordering::Acquire)
    }

    /// Makes the next query of each session list its tables and their snapshots afresh.
    pub(crate) fn expire_listings(&self) {
        self.known_heads.lock().clear();
        self.listing_epoch.fetch_add(1, Ordering::AcqRel);
    }

    pub(crate) fn now(&self) -> Millis {
        clock::millis(self.clock.as_ref())
    }

    pub(crate) fn key(&self, parts: &[&str]) -> Path {
        let root = self.root.key.clone();
        parts.iter().fold(root, |key, part| key.join(*part))
    }

    /// A name that no other writer picks, and that sorts by time.
    pub(crate) fn stamped_name(&self, extension: &str) -> String {
        stamped_name(self.now(), &new_id(), extension)
    }

    /// Writes a document unless its key exists, and tells whether it did.
    pub(crate) async fn create<D: Document>(&self, key: &Path, document: &D) -> Result<bool> {
        self.create_encoded(key, document::encode(document)?).await
    }

    /// Writes a large document unless its key exists, encoding it off the async threads.
    pub(crate) async fn create_large<D: Document>(&self, key: &Path, document: D) -> Result<bool> {
        let bytes = blocking(move || {
            let bytes = document::encode(&document);
            if bytes
                .as_ref()
                .is_ok_and(|bytes| bytes.len() > SLOW_TO_FREE_BYTES)
            {
                drop_later(document);
            }
            bytes
        })
        .await??;
        self.create_encoded(key, bytes).await
    }

    async fn create_encoded(&self, key: &Path, bytes: Bytes) -> Result<bool> {
        let scratch = self.key(&[SCRATCH, &self.stamped_name("tmp")]);
        write::create(&self.storage, key, bytes, &scratch).await
    }

    /// Adds a document to a folder that many processes add to.
    pub(crate) async fn append<D: Document>(&self, folder: &[&str], document: D) -> Result<()> {
        let key = self.key(folder).join(self.stamped_name("json"));
        self.create_large(&key, document).await.map(drop)
    }

    /// The documents in a folder by key, less those that were deleted meanwhile.
    pub(crate) async fn read_all<D: Document>(&self, folder: &[&str]) -> Result<Vec<(Path, D)>> {
        let objects = self.storage.list(&self.key(folder)).await?.into_iter();
        let keys: Vec<Path> = objects
            .map(|object| object.key)
            .filter(is_document)
            .collect();
        let read = |index: usize| document::read::<D>(&self.storage, &keys[index]).boxed();
        let documents = run_all(keys.len(), CONCURRENT_REQUESTS, read).await?;
        let found = keys.into_iter().zip(documents);
        Ok(found
            .filter_map(|(key, document)| Some((key, document?)))
            .collect())
    }

    pub(crate) fn missing(&self, key: &Path) -> Error {
        Error::Damaged {
            url: self.root.at(key.clone()).to_string(),
            cause: "it is missing".into(),
        }
    }
}

impl std::fmt::Debug for StateStore {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Lake({})", self.root)
    }
}

/// Whether `key` names a document, and not something that a file manager left in the folder.
pub(crate) fn is_document(key: &Path) -> bool {
    key.filename()
        .is_some_and(|name| name.ends_with(".json") && !name.starts_with('.'))
}
