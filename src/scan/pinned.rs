//! The copy of a file that one scan reads, held at the version that was listed.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use datafusion::execution::cache::cache_manager::FileMetadataCache;
use object_store::path::Path;
use object_store::{GetResult, GetResultPayload, ObjectMeta};
use serde::{Deserialize, Serialize};

use crate::codec::Codec;
use crate::concurrency::blocking;
use crate::error::{Error, Result, fail};
use crate::format::{Blob, Format};
use crate::storage::location::key;
use crate::storage::{ObjectVersion, Storage, local};
use crate::table::DataFile;

#[derive(Serialize, Deserialize)]
pub(super) struct Pinned {
    #[serde(with = "key")]
    pub name: Path,
    pub object: ObjectVersion,
    pub compression: Codec,
    is_in_staging: bool,
    /// Where a staged file goes when it is published.
    target: Option<String>,
    /// Whether it is a rewrite on a disk. DataFusion caches footers by name, size and time, but
    /// such rewrites keep the original's modification time, and two of them can be of one size.
    keeps_original_time: bool,
}

impl Pinned {
    pub(super) fn new(file: DataFile, format: Format, storage: &Storage) -> Self {
        let preferred = file.meta.copies.iter().find(|copy| copy.preferred);
        let is_rewritten = preferred.is_some() || file.meta.codec.is_some();
        let keeps_original_time = is_rewritten && storage.is_local(&file.object.key);
        match preferred {
            Some(copy) => Self {
                object: copy.object.clone(),
                compression: if format == Format::Text {
                    copy.codec
                } else {
                    file.compression
                },
                is_in_staging: true,
                target: None,
                keeps_original_time,
                name: file.name,
            },
            None => Self {
                is_in_staging: file.is_staged(),
                target: file
                    .is_staged()
                    .then_some(file.pending)
                    .flatten()
                    .map(|p| p.target.into()),
                object: file.object,
                keeps_original_time,
                compression: file.compression,
                name: file.name,
            },
        }
    }

    pub(super) fn meta(&self) -> ObjectMeta {
        ObjectMeta {
            location: self.name.clone(),
            last_modified: self.object.modified,
            size: self.object.size,
            e_tag: self.object.e_tag.clone(),
            version: None,
        }
    }

    /// Drops a cached footer of another version that DataFusion would take for this one's.
    pub(super) fn evict_stale_footer(&self, footers: &FileMetadataCache) {
        let cached = self.keeps_original_time.then(|| footers.get(&self.name));
        if cached
            .flatten()
            .is_some_and(|old| old.meta.e_tag != self.object.e_tag)
        {
            footers.remove(&self.name);
        }
    }

    /// Reads `ranges` through one open file of the pinned version. `None` if the store has no files.
    pub(super) async fn read_local(
        &self,
        storage: &Storage,
        ranges: &[Range<u64>],
    ) -> Result<Option<Vec<Bytes>>> {
        let (size, ranges) = (self.object.size, ranges.to_vec());
        let read = move |file| -> io::Result<Vec<Bytes>> {
            let blob = Blob::from_file(file, size);
            ranges.into_iter().map(|range| blob.read(range)).collect()
        };
        // Opening it through the store takes a second change of threads, which small files notice.
        let (path, e_tag) = (
            storage.locate(&self.object.key).file_path(),
            self.object.e_tag.clone(),
        );
        let read_now = read.clone();
        let direct = blocking(move || local::open_version(&path?, &e_tag?).map(read_now));
        let outcome = match direct.await? {
            Some(outcome) => outcome,
            None => match self.fetch(storage, None).await?.payload {
                GetResultPayload::File(file, _) => blocking(move || read(file)).await?,
                GetResultPayload::Stream(_) => return Ok(None),
            },
        };
        outcome
            .map(Some)
            .map_err(|cause| storage.failed("read", &self.name, cause))
    }

    pub(super) async fn fetch(
        &self,
        storage: &Storage,
        range: Option<Range<u64>>,
    ) -> Result<GetResult> {
        if !self.is_in_staging {
            return storage.get(&self.object, range).await;
        }
        // Skip the ETag: a staged key is written once, and restoring the lake changes its ETag.
        let staged = ObjectVersion {
            e_tag: None,
            ..self.object.clone()
        };
        let url = match storage.get(&staged, range.clone()).await {
            Err(Error::Changed { url }) => url,
            outcome => return outcome,
        };
        // It may have been published and vacuumed since the scan began. Most stores keep the ETag.
        if let Some(Ok(key)) = self.target.as_ref().map(Path::parse)
            && self.object.e_tag.is_some()
            && let Ok(result) = storage
                .get(
                    &ObjectVersion {
                        key,
                        ..self.object.clone()
                    },
                    range,
                )
                .await
        {
            return Ok(result);
        }
        fail!(
            Repair,
            "{url}, the staged copy of {}, is gone; run the query again, and if that fails too, \
             return to the originals with scope_rollback",
            storage.locate(&self.name)
        )
    }
}
