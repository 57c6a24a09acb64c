//! An object store, with the reads that hold a version still and errors that name the object.

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{
    Error as StoreError, GetOptions, GetResult, GetResultPayload, ObjectStore, ObjectStoreExt,
};
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::location::{Location, Object};
use crate::error::{Error, Result};
use crate::format::{Blob, Flaw, ReadAt, Spool, guarded};
use crate::tasks::blocking;

/// Sampling a remote file fetches at least this much at a time.
const BLOCK_BYTES: u64 = 1 << 20;

#[derive(Debug, Clone)]
pub(crate) struct Volume {
    origin: Location,
    pub store: Arc<dyn ObjectStore>,
}

impl Volume {
    pub(crate) fn new(location: &Location, store: Arc<dyn ObjectStore>) -> Self {
        let origin = location.at(Path::default());
        Self { origin, store }
    }

    /// The store that the app has registered for `location`.
    pub(crate) fn registered(location: &Location, runtime: &RuntimeEnv) -> Result<Self> {
        let store = runtime.object_store(ObjectStoreUrl::parse(&location.store)?)?;
        Ok(Self::new(location, store))
    }

    pub(crate) fn locate(&self, key: &Path) -> Location {
        self.origin.at(key.clone())
    }

    pub(crate) fn is_local(&self) -> bool {
        self.origin.scheme() == "file"
    }

    pub(crate) fn failed(&self, action: &'static str, key: &Path, cause: impl ToString) -> Error {
        Error::storage(action, self.locate(key), cause)
    }

    /// Everything under `folder`, by key.
    pub(crate) async fn list(&self, folder: &Path) -> Result<Vec<Object>> {
        let listing = self.store.list(Some(folder)).map_ok(Object::from);
        let listed: Result<Vec<Object>, _> = listing.try_collect().await;
        let mut objects = listed.map_err(|cause| self.failed("list", folder, cause))?;
        objects.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        Ok(objects)
    }

    /// Some objects under a folder that the user may have no right to list.
    pub(crate) async fn peek(&self, folder: &Path, count: usize) -> Result<Vec<Object>> {
        let listing = self.store.list(Some(folder)).take(count);
        match listing.map_ok(Object::from).try_collect().await {
            Err(StoreError::PermissionDenied { .. }) => Ok(Vec::new()),
            other => other.map_err(|cause| self.failed("list", folder, cause)),
        }
    }

    pub(crate) async fn folder_names(&self, folder: &Path) -> Result<Vec<String>> {
        let listing = self.store.list_with_delimiter(Some(folder)).await;
        let listing = listing.map_err(|cause| self.failed("list", folder, cause))?;
        let names = listing.common_prefixes.iter().filter_map(Path::filename);
        Ok(names.map(str::to_string).collect())
    }

    pub(crate) async fn head(&self, key: &Path) -> Result<Option<Object>> {
        match self.store.head(key).await {
            Ok(meta) => Ok(Some(meta.into())),
            Err(StoreError::NotFound { .. }) => Ok(None),
            Err(cause) => Err(self.failed("look up", key, cause)),
        }
    }

    pub(crate) async fn holds(&self, object: &Object) -> Result<bool> {
        Ok(self.head(&object.key).await?.as_ref() == Some(object))
    }

    /// Reads from exactly this version, or fails with [`Error::Changed`].
    pub(crate) async fn get(
        &self,
        object: &Object,
        range: Option<Range<u64>>,
    ) -> Result<GetResult> {
        let options = GetOptions::new()
            .with_if_match(object.e_tag.clone())
            .with_range(range);
        match self.store.get_opts(&object.key, options).await {
            Ok(result) if result.meta.size == object.size => Ok(result),
            Ok(_) | Err(StoreError::NotFound { .. } | StoreError::Precondition { .. }) => {
                let url = self.locate(&object.key).to_string();
                Err(Error::Changed { url })
            }
            Err(cause) => Err(self.failed("read", &object.key, cause)),
        }
    }

    /// The whole object, on this machine.
    pub(crate) async fn fetch(&self, object: &Object) -> Result<Blob> {
        let failed = |cause: String| self.failed("read", &object.key, cause);
        let mut chunks = match self.get(object, None).await?.payload {
            GetResultPayload::File(file, _) => return Ok(Blob::from_file(file, object.size)),
            GetResultPayload::Stream(chunks) => chunks,
        };
        let runtime = Handle::current();
        let download = move || {
            let mut spool = Spool::default();
            while let Some(chunk) = runtime.block_on(chunks.next()) {
                io::Write::write_all(&mut spool, &chunk?)?;
            }
            spool.finish()
        };
        blocking(download).await?.map_err(|e| failed(e.to_string()))
    }

    /// The object, with only the parts that are read being fetched. Reads block.
    async fn open(&self, object: &Object) -> Result<Blob> {
        if self.is_local() || object.size <= BLOCK_BYTES {
            return self.fetch(object).await;
        }
        let ranged = Ranged {
            volume: self.clone(),
            object: object.clone(),
            runtime: Handle::current(),
            block: Mutex::default(),
        };
        Ok(Blob::new(ranged, object.size))
    }

    /// Runs `work` on the object, off the async threads. The outer error is the storage's, and
    /// the inner one the file's.
    pub(crate) async fn inspect<T: Send + 'static>(
        &self,
        object: &Object,
        work: impl FnOnce(Blob) -> Result<T, Flaw> + Send + 'static,
    ) -> Result<Result<T, Flaw>> {
        let blob = self.open(object).await?;
        let lent = blob.clone();
        let outcome = blocking(move || guarded(|| work(lent))).await?;
        match blob.failure() {
            Some(cause) => Err(self.failed("read", &object.key, cause)),
            None => Ok(outcome),
        }
    }

    pub(crate) async fn digest(&self, object: &Object) -> Result<String> {
        let blob = self.fetch(object).await?;
        let digest = blocking(move || blob.digest()).await?;
        digest.map_err(|cause| self.failed("read", &object.key, cause))
    }

    /// The file behind `key`, if the store is this machine's disk. The store is asked, since an
    /// app may have rooted it anywhere.
    pub(crate) async fn file_path(&self, key: &Path) -> Result<Option<PathBuf>> {
        if !self.is_local() {
            return Ok(None);
        }
        match self.store.get(key).await.map(|result| result.payload) {
            Ok(GetResultPayload::File(_, path)) => Ok(Some(path)),
            Ok(GetResultPayload::Stream(_)) | Err(StoreError::NotFound { .. }) => Ok(None),
            Err(cause) => Err(self.failed("open", key, cause)),
        }
    }
}

struct Ranged {
    volume: Volume,
    object: Object,
    runtime: Handle,
    /// The last block fetched, and where it starts.
    block: Mutex<(u64, Bytes)>,
}

impl ReadAt for Ranged {
    fn read_at(&self, range: Range<u64>) -> io::Result<Bytes> {
        let mut block = self.block.lock();
        if range.start < block.0 || range.end > block.0 + block.1.len() as u64 {
            let end = range
                .end
                .max(range.start + BLOCK_BYTES)
                .min(self.object.size);
            // Near the end this reaches back, so one request holds the footer and its length.
            let start = range.start.min(end.saturating_sub(BLOCK_BYTES));
            let bytes = self.runtime.block_on(async {
                let result = self.volume.get(&self.object, Some(start..end)).await;
                io::Result::Ok(result.map_err(io::Error::other)?.bytes().await?)
            })?;
            if bytes.len() as u64 != end - start {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            *block = (start, bytes);
        }
        block.1.read_at(range.start - block.0..range.end - block.0)
    }
}
