//! Downloads several objects into one temporary file.

use futures::{StreamExt, stream};
use object_store::path::Path;

use super::client::Storage;
use super::object::ObjectVersion;
use crate::concurrency::blocking;
use crate::error::{Error, Result};
use crate::format::{Blob, Spool};

const AT_ONCE: usize = 4;

/// Fetches `sources`. Several share one temporary file, however many they are.
pub(crate) async fn fetch_all(storage: &Storage, sources: &[ObjectVersion]) -> Result<Vec<Blob>> {
    if let [only] = sources {
        return Ok(vec![storage.fetch(only).await?]);
    }
    let mut spool = Spool::default();
    let mut extents = Vec::new();
    let fetches = Vec::from_iter(sources.iter().map(|source| storage.fetch(source)));
    let mut blobs = stream::iter(fetches)
        .buffered(AT_ONCE)
        .zip(stream::iter(sources));
    while let Some((blob, source)) = blobs.next().await {
        let blob = blob?;
        extents.push(spool.position()..spool.position() + blob.size());
        let append = move || std::io::copy(&mut blob.reader(), &mut spool).map(|_| spool);
        let appended = blocking(append).await?;
        spool = appended.map_err(|cause| no_room(storage, &source.key, cause))?;
    }
    let slices = blocking(move || {
        let all = spool.finish()?;
        extents
            .into_iter()
            .map(|extent| all.slice(extent))
            .collect::<std::io::Result<_>>()
    });
    slices
        .await?
        .map_err(|cause| no_room(storage, &sources[0].key, cause))
}

pub(crate) fn no_room(storage: &Storage, source: &Path, cause: impl std::fmt::Display) -> Error {
    let folder = std::env::temp_dir();
    let cause = format!(
        "{cause} (temporary files go to {}; TMPDIR changes that)",
        folder.display()
    );
    storage.failed("make a temporary copy of", source, cause)
}
