//! The envelope of every stored file: a header line with kind, version and checksum, then JSON.

use bytes::Bytes;
use object_store::path::Path;
use object_store::{Error as StoreError, ObjectStoreExt};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::concurrency::blocking;
use crate::error::{Error, Result, refuse};
use crate::format::Blob;
use crate::storage::{Storage, write};

const MAX_DOCUMENT_BYTES: u64 = 512 << 20;
const MAX_HEADER_BYTES: usize = 1 << 10;

/// A type that is stored as a file. Raise `VERSION` whenever an older release would misread it.
pub(crate) trait Document: Serialize + DeserializeOwned + Send + Sync + 'static {
    const KIND: &'static str;
    const VERSION: u64 = 1;

    /// The oldest format version that can hold this value, so older releases read what they can.
    fn version(&self) -> u64 {
        Self::VERSION
    }
}

#[derive(Serialize, Deserialize)]
struct Header {
    scope: String,
    version: u64,
    #[serde(default)]
    xxh3: String,
}

fn checksum(body: &[u8]) -> String {
    format!("{:016x}", XxHash3_64::oneshot(body))
}

pub(crate) fn encode<D: Document>(document: &D) -> Result<Bytes> {
    let unwritable = |cause| Error::Refused(format!("cannot store a {}: {cause}", D::KIND));
    let body = serde_json::to_vec(document).map_err(unwritable)?;
    let header = Header {
        scope: D::KIND.to_string(),
        version: document.version(),
        xxh3: checksum(&body),
    };
    let header = serde_json::to_vec(&header).map_err(unwritable)?;
    let bytes = [&header[..], b"\n", &body, b"\n"].concat();
    if bytes.len() as u64 > MAX_DOCUMENT_BYTES {
        let limit = MAX_DOCUMENT_BYTES >> 20;
        refuse!(
            "the {} would exceed {limit} MiB; work on fewer files at a time",
            D::KIND
        );
    }
    Ok(bytes.into())
}

fn decode<D: Document>(bytes: &[u8], url: &str) -> Result<D> {
    let damaged = |cause: String| Error::Damaged {
        url: url.to_string(),
        cause,
    };
    let line_end = bytes
        .iter()
        .take(MAX_HEADER_BYTES)
        .position(|byte| *byte == b'\n');
    let (header, body) = bytes.split_at(line_end.unwrap_or(0));
    let header: Header =
        serde_json::from_slice(header).map_err(|_| damaged("it has no header line".into()))?;
    if header.scope != D::KIND {
        return Err(damaged(format!("it is not a {}", D::KIND)));
    }
    if header.version > D::VERSION {
        return Err(Error::Newer {
            url: url.to_string(),
            found: header.version,
            known: D::VERSION,
        });
    }
    let body = body.trim_ascii();
    if header.xxh3 != checksum(body) {
        return Err(damaged("its checksum does not match".into()));
    }
    serde_json::from_slice(body).map_err(|cause| damaged(cause.to_string()))
}

pub(crate) async fn read<D: Document>(storage: &Storage, key: &Path) -> Result<Option<D>> {
    let Some(bytes) = read_bytes(storage, key, MAX_DOCUMENT_BYTES).await? else {
        return Ok(None);
    };
    let url = storage.locate(key).to_string();
    blocking(move || decode(&bytes, &url)).await?.map(Some)
}

/// Reads a small file, or `None` if it is missing. One over `limit` is refused unread.
pub(crate) async fn read_bytes(storage: &Storage, key: &Path, limit: u64) -> Result<Option<Bytes>> {
    let failed = |cause| storage.failed("read", key, cause);
    let result = match storage.store.get(key).await {
        Err(StoreError::NotFound { .. }) => return Ok(None),
        other => other.map_err(failed)?,
    };
    if result.meta.size > limit {
        refuse!(
            "{} is over the limit of {} MiB",
            storage.locate(key),
            limit >> 20
        );
    }
    result.bytes().await.map(Some).map_err(failed)
}

pub(crate) async fn write<D: Document>(storage: &Storage, key: &Path, document: &D) -> Result<()> {
    write::upload(storage, key, Blob::from_bytes(encode(document)?)).await
}
