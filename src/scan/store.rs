//! The object store of one scan: the table's live files by name, pinned at the listed versions.

use std::collections::{BTreeSet, HashMap};
use std::fmt;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use bytes::Bytes;
use datafusion::catalog::Session;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::execution::cache::cache_manager::{
    CacheManager, CacheManagerConfig, FileMetadataCache,
};
use datafusion::execution::object_store::{
    DefaultObjectStoreRegistry, ObjectStoreRegistry, ObjectStoreUrl,
};
use datafusion::execution::runtime_env::RuntimeEnv;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryFutureExt};
use object_store::path::Path;
use object_store::{
    CopyOptions, Error as StoreError, GetOptions, GetResult, GetResultPayload, ListResult,
    MultipartUpload, OBJECT_STORE_COALESCE_DEFAULT, ObjectMeta, ObjectStore, ObjectStoreExt,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, coalesce_ranges,
};
use parking_lot::Mutex;

use super::archived::Archive;
use super::listings::Reuse;
use super::pinned::Pinned;
use super::{Tracker, text};
use crate::access::scan::{FileRead, Filter, ScanId};
use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::format::Format;
use crate::storage::{Location, Storage};
use crate::table::DataFile;
use crate::table::folder::list::Extent;
use crate::table::folder::selection::Selection;

type StoreResult<T> = object_store::Result<T>;

#[derive(Clone)]
pub(super) struct TableStore {
    pub shared: Arc<Shared>,
    /// The columns to log for a text file, where byte ranges do not identify them.
    pub columns: BTreeSet<String>,
    /// Whether the table's definition makes DataFusion decompress gzip itself.
    pub serves_gzip: bool,
    reuse: Reuse,
}

pub(super) struct Shared {
    pub tracker: Arc<Tracker>,
    pub storage: Storage,
    pub footers: Arc<FileMetadataCache>,
    pub format: Format,
    /// Which files belong to the table. `None`, for schema inference, shows all readable files.
    selections: Option<Vec<Selection>>,
    /// The id that reads are logged under. `None` logs nothing.
    pub id: Option<Arc<ScanId>>,
    /// `id` with the scan's filters, set once the scan is planned.
    filtered: OnceLock<Arc<ScanId>>,
    pub files: Mutex<HashMap<Path, Arc<Pinned>>>,
    pub archive: Archive,
}

impl TableStore {
    pub(super) fn new(
        tracker: &Arc<Tracker>,
        runtime: &RuntimeEnv,
        root: &Location,
        format: Format,
        selections: Option<Vec<Selection>>,
        id: Option<Arc<ScanId>>,
    ) -> Result<Self> {
        let shared = Arc::new(Shared {
            tracker: Arc::clone(tracker),
            storage: tracker.storage_at(root, runtime)?,
            footers: runtime.cache_manager.get_file_metadata_cache(),
            format,
            selections,
            id,
            files: Mutex::default(),
            archive: Archive::default(),
            filtered: OnceLock::new(),
        });
        let columns = BTreeSet::new();
        Ok(Self {
            shared,
            columns,
            serves_gzip: false,
            reuse: Reuse::default(),
        })
    }

    /// This store, with listings that it shares with other scans.
    pub(super) fn reusing(self, reuse: Reuse) -> Self {
        Self { reuse, ..self }
    }

    /// This store for a table whose definition names `compression`.
    pub(super) fn expecting(self, compression: Option<FileCompressionType>) -> Self {
        Self {
            serves_gzip: compression == Some(FileCompressionType::GZIP),
            ..self
        }
    }

    /// The app's runtime with this as its store, and without the listing cache, which knows nothing
    /// of snapshots.
    pub(super) fn runtime(&self, session: &dyn Session) -> Result<Arc<RuntimeEnv>> {
        let mut runtime = RuntimeEnv::clone(session.runtime_env());
        let caches = &runtime.cache_manager;
        let config = CacheManagerConfig::default()
            .with_list_files_cache_limit(0)
            .with_file_statistics_cache(caches.get_file_statistic_cache())
            .with_file_statistics_cache_limit(caches.get_file_statistic_cache_limit())
            .with_file_metadata_cache(Some(caches.get_file_metadata_cache()))
            .with_metadata_cache_limit(caches.get_metadata_cache_limit());
        runtime.cache_manager = CacheManager::try_new(&config)?;
        let registry = DefaultObjectStoreRegistry::new();
        let url = ObjectStoreUrl::parse(self.shared.storage.locate(&Path::default()).store)?;
        registry.register_store(url.as_ref(), Arc::new(self.clone()));
        runtime.object_store_registry = Arc::new(registry);
        Ok(Arc::new(runtime))
    }

    pub(super) fn has_compressed_files(&self) -> bool {
        let files = self.shared.files.lock();
        files
            .values()
            .any(|file| file.compression != Codec::Uncompressed)
    }

    /// Ranges that lie closer than this are fetched in one request, gap and all.
    pub(super) fn coalescing_gap(&self, name: &Path) -> u64 {
        let file = self.shared.files.lock().get(name).cloned();
        if self
            .shared
            .storage
            .is_local(file.as_ref().map_or(name, |file| &file.object.key))
        {
            0
        } else {
            OBJECT_STORE_COALESCE_DEFAULT
        }
    }

    pub(super) fn log_filters(&self, filters: Vec<Filter>) {
        if let Some(id) = &self.shared.id {
            self.shared.filtered.get_or_init(|| {
                Arc::new(ScanId {
                    filters,
                    ..ScanId::clone(id)
                })
            });
        }
    }

    pub(super) fn scan_id(&self) -> Option<&Arc<ScanId>> {
        self.shared.filtered.get().or(self.shared.id.as_ref())
    }

    pub(super) fn log(&self, name: &Path, bytes: u64, requests: u64, columns: BTreeSet<String>) {
        self.record(
            name,
            FileRead {
                bytes,
                requests,
                columns,
                ..FileRead::default()
            },
        );
    }

    fn log_request(&self, name: &Path, is_for_footer: bool) {
        self.record(
            name,
            FileRead {
                requests: 1,
                footers: is_for_footer.into(),
                ..FileRead::default()
            },
        );
    }

    pub(super) fn record(&self, name: &Path, read: FileRead) {
        let size = self
            .shared
            .files
            .lock()
            .get(name)
            .map(|file| file.object.size);
        if let (Some(id), Some(size)) = (self.scan_id(), size) {
            let file = name.clone();
            self.shared
                .tracker
                .log
                .record(id, FileRead { file, size, ..read });
        }
    }

    /// Lists and pins the files at `key`.
    pub(super) async fn resolve(&self, key: &Path, extent: Extent) -> Result<Vec<ObjectMeta>> {
        let Shared {
            tracker,
            storage,
            format,
            selections,
            ..
        } = self.shared.as_ref();
        let mut roots = selections.iter().flatten().map(Selection::root);
        let root = roots.find(|root| key.prefix_matches(root)).unwrap_or(key);
        let listing = self
            .reuse
            .get(tracker, storage, (root, key), extent)
            .await?;
        if extent == Extent::Folder && key == root {
            let (mut folders, location) = (tracker.folders.lock(), storage.locate(key));
            match listing.objects.iter().any(|object| object.key != *key) {
                true => folders.insert(location),
                false => folders.remove(&location),
            };
        }
        for (key, warning) in listing.conflicts(*format) {
            if tracker.warned.lock().insert(key.clone()) {
                log::warn!("{warning}");
            }
        }
        let delta_log = root.clone().join("_delta_log");
        let first = listing
            .objects
            .partition_point(|object| object.key < delta_log);
        if (listing.objects.get(first)).is_some_and(|object| object.key.prefix_matches(&delta_log))
            && self.shared.id.is_some()
            && tracker.warned.lock().insert(delta_log)
        {
            let table = storage.locate(root);
            log::warn!(
                "{table} is a Delta table, and is read as plain Parquet: rows that it has deleted or replaced are read too"
            );
        }
        let selects = |name: &Path| {
            let selections = selections.as_ref();
            selections.is_none_or(|all| all.iter().any(|one| one.selects(name)))
        };
        let mut live = listing.live_files(*format, &selects);
        if selections.is_none() {
            self.leave_out_unreadable(&mut live).await?;
        }
        let mut files = self.shared.files.lock();
        let pin = |file: DataFile| {
            let pinned = files.entry(file.name.clone());
            let pinned = pinned.or_insert_with(|| Arc::new(Pinned::new(file, *format, storage)));
            pinned.evict_stale_footer(self.shared.footers.as_ref());
            pinned.meta()
        };
        let listed: Vec<ObjectMeta> = live.into_iter().map(pin).collect();
        drop(files);
        self.log_earlier_footer_reads(&listed);
        Ok(listed)
    }

    /// `prefix` up to the first partition whose value writers encode in different ways. DataFusion
    /// 55 lists one spelling for a filter such as `k = 'a:b'`, and would miss the rows of another.
    fn surely_spelt(&self, prefix: &Path) -> Path {
        let roots = self.shared.selections.iter().flatten().map(Selection::root);
        let roots = roots.filter(|root| prefix.prefix_matches(root));
        let depth = roots
            .map(|root| root.parts().count())
            .max()
            .unwrap_or(usize::MAX);
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"=_-.".contains(&byte);
        let parts = prefix.parts().enumerate();
        let sure =
            parts.take_while(|(at, part)| *at < depth || part.as_ref().bytes().all(is_plain));
        sure.map(|(_, part)| part).collect()
    }

    async fn pinned(&self, name: &Path) -> StoreResult<Arc<Pinned>> {
        let known = || self.shared.files.lock().get(name).cloned();
        let is_folder = || {
            let folders = self.shared.tracker.folders.lock();
            folders.contains(&self.shared.storage.locate(name))
        };
        // DataFusion asks whether a location without a slash is a file before it lists it.
        if known().is_none() && is_folder() {
            self.resolve(name, Extent::Folder).await?;
        }
        if known().is_none() && !is_folder() {
            self.resolve(name, Extent::File(self.shared.format)).await?;
        }
        known().ok_or_else(|| StoreError::NotFound {
            path: name.to_string(),
            source: "no such file".into(),
        })
    }

    /// Logs the footer reads that filled DataFusion's cache before any query ran, as when the
    /// table was created. They recur with each new process, and a cold tier charges for them.
    fn log_earlier_footer_reads(&self, files: &[ObjectMeta]) {
        let Shared {
            tracker,
            footers,
            id,
            ..
        } = self.shared.as_ref();
        for name in files
            .iter()
            .map(|file| &file.location)
            .filter(|_| id.is_some())
        {
            if tracker.is_first_listing(name) && footers.contains_key(name) {
                self.log_request(name, true);
            }
        }
    }
}

/// The requests that fetch `ranges`, merging those at most `gap` apart.
pub(super) fn requests(ranges: &[Range<u64>], gap: u64) -> Vec<Range<u64>> {
    let mut merged = ranges.to_vec();
    merged.sort_unstable_by_key(|range| range.start);
    merged.dedup_by(|next, open| {
        let joins = next.start <= open.end.saturating_add(gap);
        if joins {
            open.end = open.end.max(next.end);
        }
        joins
    });
    merged
}

#[async_trait]
impl ObjectStore for TableStore {
    async fn get_opts(&self, name: &Path, options: GetOptions) -> StoreResult<GetResult> {
        let file = self.pinned(name).await?;
        if options.head {
            return Ok(GetResult {
                payload: GetResultPayload::Stream(stream::empty().boxed()),
                meta: file.meta(),
                range: 0..0,
                attributes: Default::default(),
            });
        }
        let range = options.range.map(|range| range.as_range(file.object.size));
        let range = range
            .transpose()
            .map_err(|e| Error::Refused(format!("/{name}: {e}")))?;
        if range.is_some() && file.compression != Codec::Uncompressed {
            return Err(Error::Refused(format!(
                "/{name} is compressed and cannot be read in part"
            ))
            .into());
        }
        if let Some(result) = self.stored_footer(&file, range.clone()).await? {
            return Ok(result);
        }
        let is_tail = range
            .as_ref()
            .is_some_and(|range| range.end == file.object.size);
        self.log_request(name, is_tail && self.shared.format == Format::Parquet);
        let mut result = self.fetch(&file, range).await?;
        result.meta = file.meta();
        let is_plain = self.shared.id.is_none()
            && file.compression == Codec::Uncompressed
            && !self.serves_gzip;
        if self.shared.format == Format::Text && !is_plain {
            result = text::metered(result, file.compression, self.clone());
        }
        Ok(result)
    }

    async fn get_ranges(&self, name: &Path, ranges: &[Range<u64>]) -> StoreResult<Vec<Bytes>> {
        let (file, gap) = (self.pinned(name).await?, self.coalescing_gap(name));
        if self.shared.storage.is_local(&file.object.key)
            && let Some(read) = file.read_local(&self.shared.storage, ranges).await?
        {
            self.log(name, 0, requests(ranges, gap).len() as u64, BTreeSet::new());
            return Ok(read);
        }
        coalesce_ranges(ranges, |range| self.get_range(name, range), gap).await
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, StoreResult<ObjectMeta>> {
        let prefix = self.surely_spelt(&prefix.cloned().unwrap_or_default());
        let store = self.clone();
        let listing = async move {
            let files = store.resolve(&prefix, Extent::Folder).await?;
            Ok(stream::iter(files.into_iter().map(Ok)))
        };
        listing.try_flatten_stream().boxed()
    }

    async fn list_with_delimiter(&self, _: Option<&Path>) -> StoreResult<ListResult> {
        Err(unsupported("list_with_delimiter"))
    }

    async fn put_opts(&self, _: &Path, _: PutPayload, _: PutOptions) -> StoreResult<PutResult> {
        Err(unsupported("put"))
    }

    async fn put_multipart_opts(
        &self,
        _: &Path,
        _: PutMultipartOptions,
    ) -> StoreResult<Box<dyn MultipartUpload>> {
        Err(unsupported("put_multipart"))
    }

    fn delete_stream(
        &self,
        _: BoxStream<'static, StoreResult<Path>>,
    ) -> BoxStream<'static, StoreResult<Path>> {
        stream::iter([Err(unsupported("delete"))]).boxed()
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> StoreResult<()> {
        Err(unsupported("copy"))
    }
}

fn unsupported(operation: &str) -> StoreError {
    StoreError::NotImplemented {
        operation: operation.to_string(),
        implementer: "the read-only view of a table".to_string(),
    }
}

impl From<Error> for StoreError {
    fn from(error: Error) -> Self {
        Self::Generic {
            store: "scope",
            source: Box::new(error),
        }
    }
}

impl fmt::Debug for TableStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for TableStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "TableStore({:?})", self.shared.storage)
    }
}
