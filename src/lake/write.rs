//! The writes of a [`Volume`]: durable, and conditional as far as the store allows.

use std::io;

use bytes::Bytes;
use object_store::path::Path;
use object_store::{
    Error as StoreError, GetOptions, ObjectStoreExt, PutMode, PutOptions, UpdateVersion,
};

use super::location::Object;
use super::{Volume, local};
use crate::error::{Error, Result};
use crate::format::Blob;
use crate::tasks::blocking;

/// A larger object is uploaded in parts of at least this size.
const PART_BYTES: u64 = 16 << 20;
const MAX_PARTS: u64 = 9_000;
/// `object_store` has a conditional put but no conditional copy, and a put is held in memory.
pub(crate) const CONDITIONAL_PUT_BYTES: u64 = 256 << 20;

impl Volume {
    /// Writes `blob` under a key that nobody else writes.
    pub(crate) async fn upload(&self, key: &Path, blob: Blob) -> Result<()> {
        let failed = |cause: StoreError| self.failed("write", key, cause);
        let size = blob.size();
        if size <= PART_BYTES {
            let bytes = self.read_part(key, &blob, 0..size).await?;
            self.store.put(key, bytes.into()).await.map_err(failed)?;
            return self.sync(key).await;
        }
        let mut upload = self.store.put_multipart(key).await.map_err(failed)?;
        let step = PART_BYTES.max(size.div_ceil(MAX_PARTS));
        let sent = async {
            for start in (0..size).step_by(step as usize) {
                let part = self
                    .read_part(key, &blob, start..size.min(start + step))
                    .await?;
                upload.put_part(part.into()).await.map_err(failed)?;
            }
            upload.complete().await.map_err(failed)
        };
        if let Err(error) = sent.await {
            // Unfinished parts are billed. The first error is the one worth reporting.
            let _ = upload.abort().await;
            return Err(error);
        }
        self.sync(key).await
    }

    /// Writes `key` unless it exists, and tells whether it did. On a local disk the bytes are
    /// synced under `scratch` first, so that a power cut cannot leave the key half written.
    pub(crate) async fn create(&self, key: &Path, bytes: Bytes, scratch: &Path) -> Result<bool> {
        let outcome = if self.is_local() {
            self.upload(scratch, Blob::from_bytes(bytes)).await?;
            let linked = self.store.copy_if_not_exists(scratch, key).await;
            // Vacuum removes it otherwise.
            let _ = self.store.delete(scratch).await;
            linked
        } else {
            let put = self
                .store
                .put_opts(key, bytes.into(), PutMode::Create.into());
            put.await.map(drop)
        };
        let created = self.held(key, outcome)?;
        self.sync(key).await?;
        Ok(created)
    }

    /// Puts the bytes of `staged` under the key of `original` in one step, unless that has changed.
    pub(crate) async fn replace(&self, original: &Object, staged: &Object) -> Result<bool> {
        let key = &original.key;
        if let Some((from, to)) = self.file_paths(&staged.key, key).await? {
            let seen = self.on_disk("look up", key, &to, local::stamp).await?;
            if !self.holds(original).await? {
                return Ok(false);
            }
            let swap = move |to: &_| local::replace(&from, to, seen);
            return self.on_disk("replace", key, &to, swap).await;
        }
        let Some(options) = self.replacing(original).await? else {
            return Ok(false);
        };
        match self.put_from(staged, key, options).await? {
            Some(held) => Ok(held),
            None => self.held(key, self.store.copy(&staged.key, key).await),
        }
    }

    /// Puts the bytes of `staged` under the new key `key`, beside `sibling` and with its
    /// permissions, unless the key exists.
    pub(crate) async fn add(&self, key: &Path, staged: &Object, sibling: &Path) -> Result<bool> {
        if let Some((from, sibling)) = self.file_paths(&staged.key, sibling).await? {
            let to = sibling.with_file_name(key.filename().unwrap_or_default());
            let link = move |to: &_| local::add(&from, to, &sibling);
            return self.on_disk("write", key, &to, link).await;
        }
        match self.put_from(staged, key, PutMode::Create.into()).await? {
            Some(held) => Ok(held),
            None if self.head(key).await?.is_some() => Ok(false),
            None => self.held(key, self.store.copy(&staged.key, key).await),
        }
    }

    /// Deletes a user's file unless it has changed, and tells whether it did.
    pub(crate) async fn delete_version(&self, object: &Object) -> Result<bool> {
        let key = &object.key;
        if let Some(path) = self.file_path(key).await? {
            let seen = self.on_disk("look up", key, &path, local::stamp).await?;
            let delete = move |path: &_| local::delete(path, seen);
            return Ok(
                self.holds(object).await? && self.on_disk("delete", key, &path, delete).await?
            );
        }
        let is_unchanged = self.holds(object).await?;
        if is_unchanged {
            self.delete(key).await?;
        }
        Ok(is_unchanged)
    }

    pub(crate) async fn delete(&self, key: &Path) -> Result<()> {
        match self.store.delete(key).await {
            Ok(()) | Err(StoreError::NotFound { .. }) => Ok(()),
            Err(cause) => Err(self.failed("delete", key, cause)),
        }
    }

    /// Forces a local file and its folder entry to disk.
    pub(crate) async fn sync(&self, key: &Path) -> Result<()> {
        match self.file_path(key).await? {
            Some(path) => self.on_disk("sync", key, &path, local::sync).await,
            None => Ok(()),
        }
    }

    /// Gives a local staged file its source's permissions, so that staging shows it to nobody new.
    pub(crate) async fn copy_permissions(&self, from: &Path, to: &Path) -> Result<()> {
        let Some((source, staged)) = self.file_paths(from, to).await? else {
            return Ok(());
        };
        // If the source has just been deleted, nothing will ever read the staged file.
        let copy =
            move |staged: &_| local::if_found(local::copy_permissions(&source, staged)).map(drop);
        self.on_disk("protect", to, &staged, copy).await
    }

    /// A conditional put of `staged`, and whether its condition held. `None` where it cannot be had.
    async fn put_from(
        &self,
        staged: &Object,
        key: &Path,
        options: PutOptions,
    ) -> Result<Option<bool>> {
        if staged.size > CONDITIONAL_PUT_BYTES {
            return Ok(None);
        }
        let bytes = self.get(staged, None).await?.bytes().await;
        let bytes = bytes.map_err(|cause| self.failed("read", &staged.key, cause))?;
        match self.store.put_opts(key, bytes.into(), options).await {
            Err(StoreError::NotImplemented { .. } | StoreError::NotSupported { .. }) => Ok(None),
            outcome => self.held(key, outcome.map(drop)).map(Some),
        }
    }

    /// The put that replaces `object` and keeps its content type and metadata, if it is still there.
    async fn replacing(&self, object: &Object) -> Result<Option<PutOptions>> {
        match self
            .store
            .get_opts(&object.key, GetOptions::new().with_head(true))
            .await
        {
            Ok(found) if Object::from(found.meta.clone()) == *object => Ok(Some(PutOptions {
                // GCS wants the generation, and the others the tag.
                mode: PutMode::Update(UpdateVersion {
                    e_tag: found.meta.e_tag,
                    version: found.meta.version,
                }),
                attributes: found.attributes,
                ..PutOptions::default()
            })),
            Ok(_) | Err(StoreError::NotFound { .. }) => Ok(None),
            Err(cause) => Err(self.failed("look up", &object.key, cause)),
        }
    }

    fn held(&self, key: &Path, outcome: Result<(), StoreError>) -> Result<bool> {
        match outcome {
            Ok(()) => Ok(true),
            Err(StoreError::AlreadyExists { .. } | StoreError::Precondition { .. }) => Ok(false),
            Err(cause) => Err(self.failed("write", key, cause)),
        }
    }

    async fn file_paths(
        &self,
        a: &Path,
        b: &Path,
    ) -> Result<Option<(std::path::PathBuf, std::path::PathBuf)>> {
        Ok(self.file_path(a).await?.zip(self.file_path(b).await?))
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        action: &'static str,
        key: &Path,
        path: &std::path::Path,
        work: impl FnOnce(&std::path::Path) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let path = path.to_path_buf();
        let outcome = blocking(move || work(&path)).await?;
        outcome.map_err(|cause| self.failed(action, key, cause))
    }

    async fn read_part(
        &self,
        key: &Path,
        blob: &Blob,
        part: std::ops::Range<u64>,
    ) -> Result<Bytes> {
        let blob = blob.clone();
        let bytes = blocking(move || blob.read(part)).await?;
        bytes.map_err(|cause| Error::storage("read the temporary copy of", self.locate(key), cause))
    }
}
