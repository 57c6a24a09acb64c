//! Logs the bytes and columns that a Delta scan reads, from the ranges that its store is asked for.
//!
//! A scan with deletion vectors refuses any other Parquet reader than its own, so the ranges are
//! matched with each file's footer here. The log and the vectors are read past this store.

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::physical_plan::parquet::metadata::CachedParquetMetaData;
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::cache::cache_manager::FileMetadataCache;
use datafusion::execution::object_store::ObjectStoreRegistry;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::physical_plan::ExecutionPlan;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, future};
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload,
    OBJECT_STORE_COALESCE_DEFAULT, ObjectMeta, ObjectStore, PutMultipartOptions, PutOptions,
    PutPayload, PutResult, Result, coalesce_ranges,
};
use parking_lot::Mutex;
use parquet::file::metadata::ParquetMetaDataReader;
use url::Url;

use crate::access::scan::{FileRead, ScanId};
use crate::error::Error;
use crate::scan::Tracker;
use crate::scan::parquet::ChunkMap;
use crate::scan::store::requests;
use crate::storage::Location;
use crate::storage::client::{Upkeep, says_archived};

/// The end of a Parquet file: the length of its footer, and these four letters.
const END_BYTES: usize = 8;
const MAGIC: &[u8] = b"PAR1";

/// The reads of one scan.
pub(super) struct ReadLog {
    tracker: Arc<Tracker>,
    id: Arc<ScanId>,
    root: Location,
    footers: Arc<FileMetadataCache>,
    files: Mutex<HashMap<Path, Arc<Mutex<File>>>>,
}

/// What the scan has shown of one file.
#[derive(Default)]
struct File {
    size: Option<u64>,
    /// Its footer, in case the session's cache does not get it.
    footer: Option<Bytes>,
    chunks: Option<ChunkMap>,
}

impl ReadLog {
    pub(super) fn new(
        tracker: &Arc<Tracker>,
        id: &Arc<ScanId>,
        root: &Location,
        runtime: &RuntimeEnv,
    ) -> Arc<Self> {
        Arc::new(Self {
            tracker: Arc::clone(tracker),
            id: Arc::clone(id),
            root: root.clone(),
            footers: runtime.cache_manager.get_file_metadata_cache(),
            files: Mutex::default(),
        })
    }

    /// `runtime`, with the reads of the table's store logged here.
    pub(super) fn runtime(self: &Arc<Self>, runtime: &RuntimeEnv) -> Arc<RuntimeEnv> {
        let mut runtime = runtime.clone();
        runtime.object_store_registry = Arc::new(Logged {
            inner: runtime.object_store_registry,
            log: Arc::clone(self),
        });
        Arc::new(runtime)
    }

    pub(super) fn learn_sizes(&self, plan: &Arc<dyn ExecutionPlan>) {
        let exec = plan.downcast_ref::<DataSourceExec>();
        let config = exec.and_then(|exec| exec.data_source().downcast_ref::<FileScanConfig>());
        let groups = config.iter().flat_map(|config| &config.file_groups);
        for ObjectMeta { location, size, .. } in
            groups.flat_map(|g| g.iter()).map(|f| &f.object_meta)
        {
            self.file(location).lock().size = Some(*size);
        }
        plan.children()
            .into_iter()
            .for_each(|child| self.learn_sizes(child));
    }

    fn file(&self, name: &Path) -> Arc<Mutex<File>> {
        Arc::clone(self.files.lock().entry(name.clone()).or_default())
    }

    /// Ranges that lie closer than this are fetched in one request.
    fn gap(&self) -> u64 {
        match self.root.scheme() {
            "file" => 0,
            _ => OBJECT_STORE_COALESCE_DEFAULT,
        }
    }

    fn record(&self, name: &Path, ranges: &[Range<u64>], fetched: &[Bytes]) {
        let file = self.file(name);
        let mut file = file.lock();
        let mut read = match (ranges, fetched) {
            ([range], [tail])
                if tail.ends_with(MAGIC) && file.size.is_none_or(|s| s == range.end) =>
            {
                (file.size, file.footer) = (Some(range.end), footer_in(tail));
                FileRead {
                    footers: 1,
                    ..FileRead::default()
                }
            }
            // A footer that is longer than the tail is fetched by itself.
            ([range], [footer]) if Some(range.end + END_BYTES as u64) == file.size => {
                file.footer = Some(footer.clone());
                FileRead::default()
            }
            _ => {
                if file.chunks.is_none() {
                    file.chunks = self.chunks(name, file.footer.take());
                }
                let chunks = file.chunks.as_ref();
                (chunks.and_then(|chunks| chunks.read_of(ranges, self.gap()))).unwrap_or_default()
            }
        };
        read.requests = requests(ranges, self.gap()).len() as u64;
        if let Some(size) = file.size {
            let file = name.clone();
            (self.tracker.log).record(&self.id, FileRead { file, size, ..read });
        }
    }

    fn chunks(&self, name: &Path, footer: Option<Bytes>) -> Option<ChunkMap> {
        let cached = self.footers.get(name).and_then(|entry| {
            let cached = entry
                .file_metadata
                .as_any()
                .downcast_ref::<CachedParquetMetaData>()?;
            Some(ChunkMap::new(cached.parquet_metadata()))
        });
        cached.or_else(|| {
            Some(ChunkMap::new(
                &ParquetMetaDataReader::decode_metadata(&footer?).ok()?,
            ))
        })
    }
}

/// A copy of the footer, if `tail` has all of it.
fn footer_in(tail: &[u8]) -> Option<Bytes> {
    let (rest, end) = tail.split_last_chunk::<END_BYTES>()?;
    let length = u32::from_le_bytes(*end.first_chunk()?) as usize;
    Some(Bytes::copy_from_slice(
        &rest[rest.len().checked_sub(length)?..],
    ))
}

/// A registry of stores, or one store, whose reads go to a [`ReadLog`].
struct Logged<T: ?Sized> {
    inner: Arc<T>,
    log: Arc<ReadLog>,
}

impl ObjectStoreRegistry for Logged<dyn ObjectStoreRegistry> {
    fn register_store(
        &self,
        url: &Url,
        store: Arc<dyn ObjectStore>,
    ) -> Option<Arc<dyn ObjectStore>> {
        self.inner.register_store(url, store)
    }

    fn get_store(&self, url: &Url) -> datafusion::error::Result<Arc<dyn ObjectStore>> {
        let (inner, log) = (self.inner.get_store(url)?, Arc::clone(&self.log));
        let is_own = |own: Url| (own.scheme(), own.host()) == (url.scheme(), url.host());
        Ok(match log.root.url().is_some_and(is_own) {
            true => Arc::new(Logged { inner, log }),
            false => inner,
        })
    }
}

impl Logged<dyn ObjectStore> {
    async fn get(&self, name: &Path, mut options: GetOptions) -> Result<GetResult> {
        if self.log.tracker.log.is_trial() {
            options.extensions.insert(Upkeep);
        }
        match self.inner.get_opts(name, options).await {
            Err(cause) if says_archived(&cause) => {
                let url = self.log.root.at(name.clone()).to_string();
                Err(Error::Archived { url }.into())
            }
            outcome => outcome,
        }
    }
}

#[async_trait]
impl ObjectStore for Logged<dyn ObjectStore> {
    async fn get_opts(&self, name: &Path, options: GetOptions) -> Result<GetResult> {
        let is_ranged = options.range.is_some() && !options.head;
        let result = self.get(name, options).await?;
        if !is_ranged {
            return Ok(result);
        }
        let (meta, range) = (result.meta.clone(), result.range.clone());
        let (attributes, bytes) = (result.attributes.clone(), result.bytes().await?);
        (self.log).record(
            name,
            std::slice::from_ref(&range),
            std::slice::from_ref(&bytes),
        );
        Ok(GetResult {
            payload: GetResultPayload::Stream(stream::once(future::ok(bytes)).boxed()),
            meta,
            range,
            attributes,
        })
    }

    async fn get_ranges(&self, name: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let get = |range| async {
            let options = GetOptions::new().with_range(Some(range));
            self.get(name, options).await?.bytes().await
        };
        let fetched = match self.log.gap() {
            0 => self.inner.get_ranges(name, ranges).await?,
            gap => coalesce_ranges(ranges, get, gap).await?,
        };
        self.log.record(name, ranges, &fetched);
        Ok(fetched)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.inner.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.inner.list_with_delimiter(prefix).await
    }

    async fn put_opts(
        &self,
        key: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        self.inner.put_opts(key, payload, options).await
    }

    async fn put_multipart_opts(
        &self,
        key: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.inner.put_multipart_opts(key, options).await
    }

    fn delete_stream(
        &self,
        keys: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.inner.delete_stream(keys)
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.inner.copy_opts(from, to, options).await
    }
}

impl<T: ?Sized> fmt::Debug for Logged<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl<T: ?Sized> fmt::Display for Logged<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Logged({})", self.log.root)
    }
}
