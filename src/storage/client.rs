//! [`Storage`]: an object store with reads pinned to one version, and errors that name the object.

use std::collections::{BTreeMap, BTreeSet};
use std::future::ready;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::{fmt, io};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{
    Error as StoreError, GetOptions, GetResult, GetResultPayload, ObjectStore, ObjectStoreExt,
};
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::class_api::{Classes, Context, StorageClassApi, WriteRules};
use super::external_tier::{self, ExternalTier};
use super::job_runner::JobRunner;
use super::location::Location;
use super::meter::OfData;
use super::object::ObjectVersion;
use super::registry::{Connection, Stores};
use crate::concurrency::blocking;
use crate::error::{DENIALS, Error, Result, fail, refuse};
use crate::format::{Blob, Spool};

/// The size of one download request, since a client's timeout covers a whole response.
pub(crate) const DOWNLOAD_BYTES: u64 = 64 << 20;
/// How S3 and Azure say that an object is archived. `object_store` has no variant for that.
const ARCHIVED_CODES: [&str; 3] = ["InvalidObjectState", "BlobArchived", "BlobBeingRehydrated"];

pub(crate) const CONCURRENT_REQUESTS: usize = 16;

/// The folder at the top of a bucket that stages for a lake elsewhere. Engines skip such names.
pub(crate) const STAGING_IN_BUCKET: &str = "_scope-staging";

/// The user agent that tells samples and rewrites from queries in an access log.
pub(crate) const UPKEEP: &str = "datafusion-scope-upkeep";

/// Marks a request that serves no query.
#[derive(Clone)]
pub(crate) struct Upkeep;

/// An object store. Methods that take an object or key also reach mounted external tiers.
#[derive(Clone)]
pub(crate) struct Storage {
    origin: Location,
    pub(crate) store: Arc<dyn ObjectStore>,
    class_api: Option<Arc<dyn StorageClassApi>>,
    stores: Option<Stores>,
    is_for_queries: bool,
    write_rules: Arc<WriteRules>,
    scratch: Path,
    /// Whether the store has refused an upload for naming a class, as a premium account does.
    pub(super) is_classless: Arc<AtomicBool>,
    /// Each mounted external tier with its storage, by id.
    external_tiers: Arc<Mutex<BTreeMap<String, (ExternalTier, Storage)>>>,
}

impl Storage {
    pub(crate) fn new(location: &Location, connection: Connection, stores: Option<Stores>) -> Self {
        Self {
            origin: location.at(Path::default()),
            store: connection.store,
            class_api: connection.class_api,
            stores,
            is_for_queries: false,
            write_rules: Arc::default(),
            scratch: Path::from(STAGING_IN_BUCKET),
            is_classless: Arc::default(),
            external_tiers: Arc::default(),
        }
    }

    /// This storage for queries. Without offline classes it drops the class API, to save requests.
    /// The reads of a trial are marked as upkeep, so that an import of the store's log skips them.
    pub(crate) fn for_queries(mut self, is_trial: bool) -> Self {
        self.is_for_queries = !is_trial;
        if !self.has_offline_classes() {
            self.class_api = None;
        }
        self
    }

    /// This storage with another folder for the empty objects that test the bucket's rules.
    pub(crate) fn with_scratch(self, scratch: Path) -> Self {
        Self { scratch, ..self }
    }

    pub(crate) fn scratch(&self) -> &Path {
        &self.scratch
    }

    pub(crate) fn context<'a>(&'a self, scratch: &'a Path) -> Context<'a> {
        let rules = &self.write_rules;
        Context { rules, scratch }
    }

    pub(crate) fn class_api(&self) -> Option<&Arc<dyn StorageClassApi>> {
        self.class_api.as_ref()
    }

    /// Makes the keys of `external_tier` usable, and gives its store.
    pub(crate) fn mount(&self, external_tier: &ExternalTier) -> Result<Self> {
        let Some(stores) = &self.stores else {
            refuse!("{} cannot be reached from here", external_tier.url);
        };
        let storage = Self::new(
            &external_tier.url,
            stores.connect(&external_tier.url)?,
            None,
        )
        .with_scratch(external_tier.url.key.clone());
        let entry = (external_tier.clone(), storage.clone());
        self.external_tiers.lock().insert(external_tier.id(), entry);
        Ok(storage)
    }

    pub(crate) fn mounted(&self) -> Vec<ExternalTier> {
        let external_tiers = self.external_tiers.lock();
        external_tiers
            .values()
            .map(|(external_tier, _)| external_tier.clone())
            .collect()
    }

    pub(crate) fn runner(&self) -> Option<&Arc<dyn JobRunner>> {
        self.stores.as_ref()?.runner.as_ref()
    }

    /// The store that really holds `key`, and its key there.
    pub(crate) fn route(&self, key: &Path) -> Result<(Self, Path)> {
        let Some(id) = external_tier::id_of(key).filter(|_| self.stores.is_some()) else {
            return Ok((self.clone(), key.clone()));
        };
        let Some((external_tier, storage)) = self.external_tiers.lock().get(id).cloned() else {
            fail!(
                Repair,
                "{} names a tier that is not known",
                self.origin.at(key.clone())
            );
        };
        let (base, at_home) = (
            external_tier.base(&self.origin),
            external_tier::key_in(None, key),
        );
        Ok((storage, base.parts().chain(at_home.parts()).collect()))
    }

    pub(crate) fn locate(&self, key: &Path) -> Location {
        match external_tier::id_of(key).and_then(|_| self.route(key).ok()) {
            Some((storage, key)) => storage.origin.at(key),
            None => self.origin.at(key.clone()),
        }
    }

    pub(crate) fn is_local(&self, key: &Path) -> bool {
        match external_tier::id_of(key) {
            None => self.origin.scheme() == "file",
            Some(_) => self.locate(key).scheme() == "file",
        }
    }

    pub(crate) fn failed(&self, action: &'static str, key: &Path, cause: impl ToString) -> Error {
        Error::storage(action, self.locate(key), cause)
    }

    /// Everything under `folder`, by key.
    pub(crate) async fn list(&self, folder: &Path) -> Result<Vec<ObjectVersion>> {
        let listing = self.store.list(Some(folder)).map_ok(ObjectVersion::from);
        let listed: Result<Vec<ObjectVersion>, _> = listing.try_collect().await;
        let mut objects = listed.map_err(|cause| self.failed("list", folder, cause))?;
        objects.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        Ok(objects)
    }

    /// Up to `count` objects under `folder`, leaving out what the user may not list.
    pub(crate) async fn peek(&self, folder: &Path, count: usize) -> Result<Vec<ObjectVersion>> {
        let listing = self.store.list(Some(folder)).take(count);
        let reached = listing.filter(|found| ready(!found.as_ref().is_err_and(is_out_of_reach)));
        let objects = reached.map_ok(ObjectVersion::from).try_collect().await;
        objects.map_err(|cause| self.failed("list", folder, cause))
    }

    /// The names of the files and of the folders in `folder`, unless the user may not list it.
    pub(crate) async fn entries(
        &self,
        folder: &Path,
    ) -> Result<Option<(BTreeSet<String>, BTreeSet<String>)>> {
        let listing = match self.store.list_with_delimiter(Some(folder)).await {
            Err(cause) if is_out_of_reach(&cause) => return Ok(None),
            other => other.map_err(|cause| self.failed("list", folder, cause))?,
        };
        let name = |key: &Path| key.filename().map(str::to_string);
        let files = listing.objects.iter().filter_map(|o| name(&o.location));
        let folders = listing.common_prefixes.iter().filter_map(name);
        Ok(Some((files.collect(), folders.collect())))
    }

    /// Up to `limit` bytes from the start of `key`. `None` if it is missing, archived or forbidden.
    pub(crate) async fn read_start(&self, key: &Path, limit: u64) -> Result<Option<Bytes>> {
        let (storage, there) = self.route(key)?;
        let read = async {
            let size = storage.store.head(&there).await?.size;
            if size == 0 {
                return Ok(Bytes::new());
            }
            let mut options = GetOptions::new().with_range(Some(0..size.min(limit)));
            options.extensions.insert(Upkeep);
            storage.store.get_opts(&there, options).await?.bytes().await
        };
        match read.await {
            Err(StoreError::NotFound { .. }) => Ok(None),
            Err(cause) if is_out_of_reach(&cause) || says_archived(&cause) => Ok(None),
            other => (other.map(Some)).map_err(|cause| self.failed("read", key, cause)),
        }
    }

    pub(crate) async fn folder_names(&self, folder: &Path) -> Result<Vec<String>> {
        let listing = self.store.list_with_delimiter(Some(folder)).await;
        let listing = listing.map_err(|cause| self.failed("list", folder, cause))?;
        let names = listing.common_prefixes.iter().filter_map(Path::filename);
        Ok(names.map(str::to_string).collect())
    }

    pub(crate) async fn head(&self, key: &Path) -> Result<Option<ObjectVersion>> {
        let (storage, there) = self.route(key)?;
        match storage.store.head(&there).await {
            Ok(meta) => Ok(Some(ObjectVersion {
                key: key.clone(),
                ..meta.into()
            })),
            Err(StoreError::NotFound { .. }) => Ok(None),
            Err(cause) => Err(self.failed("look up", key, cause)),
        }
    }

    pub(crate) async fn holds(&self, object: &ObjectVersion) -> Result<bool> {
        Ok(self.head(&object.key).await?.as_ref() == Some(object))
    }

    /// Reads from exactly this version, or fails with [`Error::Changed`].
    pub(crate) async fn get(
        &self,
        object: &ObjectVersion,
        range: Option<Range<u64>>,
    ) -> Result<GetResult> {
        let mut options = GetOptions::new()
            .with_if_match(object.e_tag.clone())
            .with_range(range);
        options.extensions.insert(OfData);
        if !self.is_for_queries {
            options.extensions.insert(Upkeep);
        }
        let (storage, there) = self.route(&object.key)?;
        let url = || self.locate(&object.key).to_string();
        match storage.store.get_opts(&there, options).await {
            Ok(result) if result.meta.size == object.size => Ok(result),
            Ok(_) | Err(StoreError::NotFound { .. } | StoreError::Precondition { .. }) => {
                Err(Error::Changed { url: url() })
            }
            Err(cause) if says_archived(&cause) => Err(Error::Archived { url: url() }),
            Err(cause) => Err(self.failed("read", &object.key, cause)),
        }
    }

    /// Downloads the whole object, or opens it if it is local.
    pub(crate) async fn fetch(&self, object: &ObjectVersion) -> Result<Blob> {
        let failed = |cause: io::Error| self.failed("read", &object.key, cause);
        let mut parts = vec![None];
        if object.size > DOWNLOAD_BYTES && !self.is_local(&object.key) {
            let starts = (0..object.size).step_by(DOWNLOAD_BYTES as usize);
            parts = Vec::from_iter(starts.map(|at| Some(at..object.size.min(at + DOWNLOAD_BYTES))));
        }
        let mut spool = Spool::default();
        for part in parts {
            let mut chunks = match self.get(object, part).await?.payload {
                GetResultPayload::File(file, _) => return Ok(Blob::from_file(file, object.size)),
                GetResultPayload::Stream(chunks) => chunks,
            };
            let runtime = Handle::current();
            let download = move || {
                while let Some(chunk) = runtime.block_on(chunks.next()) {
                    io::Write::write_all(&mut spool, &chunk?)?;
                }
                Ok(spool)
            };
            spool = blocking(download).await?.map_err(failed)?;
        }
        blocking(move || spool.finish()).await?.map_err(failed)
    }

    /// The file behind `key`, if the store is this machine's disk. The store is asked, since an
    /// app may have rooted it anywhere.
    pub(crate) async fn file_path(&self, key: &Path) -> Result<Option<PathBuf>> {
        if !self.is_local(key) {
            return Ok(None);
        }
        let (storage, there) = self.route(key)?;
        match storage.store.get(&there).await.map(|result| result.payload) {
            Ok(GetResultPayload::File(_, path)) => Ok(Some(path)),
            Ok(GetResultPayload::Stream(_)) | Err(StoreError::NotFound { .. }) => Ok(None),
            Err(cause) => Err(self.failed("open", key, cause)),
        }
    }

    /// The store's classes. `None` without a class API, where a tier is only recorded.
    pub(crate) fn classes(&self) -> Option<&'static Classes> {
        self.class_api().map(|class_api| class_api.classes())
    }

    /// Whether the store is a cloud with storage classes, but has no class API.
    pub(crate) fn hides_classes(&self) -> bool {
        self.class_api().is_none() && self.origin.is_on_cloud()
    }

    pub(crate) fn has_offline_classes(&self) -> bool {
        self.classes()
            .is_some_and(|classes| !classes.offline.is_empty())
    }

    /// Whether an object of any size under `key` can be replaced only if it is unchanged.
    pub(crate) fn copies_safely(&self, key: &Path) -> bool {
        self.is_local(key)
            || self
                .route(key)
                .is_ok_and(|(storage, _)| storage.class_api().is_some())
    }

    pub(crate) fn require_class_api(&self, key: &Path) -> Result<&Arc<dyn StorageClassApi>> {
        match self.class_api() {
            Some(class_api) => Ok(class_api),
            None => refuse!(
                "the class of {} cannot be read or changed, since its store was not given to \
                 ScopeBuilder::with_cloud",
                self.locate(key)
            ),
        }
    }
}

/// Whether the user may not see an object, or `object_store` cannot name or reach it. Asking again
/// does not help with those. Its listings and its local store say so only in words.
fn is_out_of_reach(error: &StoreError) -> bool {
    let text = error.to_string();
    let signs = ["Unable to walk dir", "Filenames containing"];
    matches!(
        error,
        StoreError::PermissionDenied { .. } | StoreError::InvalidPath { .. }
    ) || signs
        .iter()
        .chain(&DENIALS)
        .any(|words| text.contains(words))
}

pub(crate) fn says_archived(error: &StoreError) -> bool {
    let text = error.to_string();
    let says = |code: &&str| text.contains(&format!("<Code>{code}</Code>"));
    ARCHIVED_CODES.iter().any(says)
}

/// Prints only the URL, since a store's own `Debug` may print its credentials.
impl fmt::Debug for Storage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Storage({})", self.origin)
    }
}
