//! Writes one new file to the staging area, checked against its sources and then read back.

use object_store::path::Path;

use super::Site;
use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::format::parquet::{self, ParquetFile};
use crate::format::{Blob, Flaw, Format, Spool, guarded, text};
use crate::lake::Object;
use crate::lake::live::LiveFile;
use crate::tasks::blocking;

pub(super) struct Staged {
    pub object: Object,
    pub digest: String,
}

/// Why a file was not written. Only the first is the files' own fault.
enum Failure {
    Flaw(Flaw),
    Disk(String),
}

impl From<Flaw> for Failure {
    fn from(flaw: Flaw) -> Self {
        Self::Flaw(flaw)
    }
}

impl Site {
    /// Without a `codec` the bytes stay as they are. The outer error is the storage's, and the
    /// inner one the files'.
    pub(super) async fn stage(
        &self,
        key: Path,
        format: Format,
        inputs: &[&LiveFile],
        codec: Option<Codec>,
    ) -> Result<Result<Staged, Flaw>> {
        let first = inputs[0];
        let sources = self.fetch_all(inputs).await?;
        let (lent, packing) = (sources.clone(), first.packing);
        let written = blocking(move || match codec {
            Some(codec) => write(format, &lent, packing, codec),
            None => Ok((lent[0].clone(), lent[0].digest().map_err(Flaw::from)?)),
        })
        .await?;
        if let Some(cause) = sources.iter().find_map(Blob::failure) {
            return Err(self.volume.failed("read", &first.object.key, cause));
        }
        let (blob, digest) = match written {
            Ok(written) => written,
            Err(Failure::Flaw(flaw)) => return Ok(Err(flaw)),
            Err(Failure::Disk(cause)) => return Err(self.no_room(&first.name, cause)),
        };

        self.volume.upload(&key, blob).await?;
        self.volume
            .copy_permissions(&first.object.key, &key)
            .await?;
        let object = self.volume.head(&key).await?;
        match object {
            Some(object) if self.volume.digest(&object).await? == digest => {
                Ok(Ok(Staged { object, digest }))
            }
            _ => Err(self
                .volume
                .failed("write", &key, "it reads back differently")),
        }
    }

    /// The sources of a merge share one temporary file, however many they are.
    async fn fetch_all(&self, inputs: &[&LiveFile]) -> Result<Vec<Blob>> {
        if let [only] = inputs {
            return Ok(vec![self.volume.fetch(&only.object).await?]);
        }
        let mut spool = Spool::default();
        let mut extents = Vec::new();
        for input in inputs {
            let blob = self.volume.fetch(&input.object).await?;
            extents.push(spool.position()..spool.position() + blob.size());
            let append = move || std::io::copy(&mut blob.reader(), &mut spool).map(|_| spool);
            let appended = blocking(append).await?;
            spool = appended.map_err(|cause| self.no_room(&input.name, cause))?;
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
            .map_err(|cause| self.no_room(&inputs[0].name, cause))
    }

    fn no_room(&self, name: &Path, cause: impl std::fmt::Display) -> Error {
        let folder = std::env::temp_dir();
        let cause = format!(
            "{cause} (temporary files go to {}; TMPDIR changes that)",
            folder.display()
        );
        self.volume.failed("make a temporary copy of", name, cause)
    }
}

/// The verified new file, and its digest.
fn write(
    format: Format,
    sources: &[Blob],
    packing: Codec,
    codec: Codec,
) -> Result<(Blob, String), Failure> {
    let (blob, verdict) = match (format, sources) {
        (Format::Text, [source]) => {
            let ((), blob) = spooled(|out| text::repack(source, packing, codec, out))?;
            let verdict = guarded(|| text::verify(source, packing, &blob, codec));
            (blob, verdict)
        }
        (Format::Parquet, [source]) => {
            let file = guarded(|| ParquetFile::open(source.clone()))?;
            let ((), blob) = spooled(|out| parquet::recompress(&file, codec, out))?;
            let verdict = guarded(|| parquet::verify(&file, blob.clone()));
            (blob, verdict)
        }
        _ => {
            let (merged, draft) = spooled(|out| parquet::merge(sources, codec, out))?;
            let ((), blob) = spooled(|out| merged.finish(draft, out))?;
            let verdict = guarded(|| parquet::verify_merge(sources, blob.clone()));
            (blob, verdict)
        }
    };
    let digest = blob.digest();
    if let Some(cause) = blob.failure() {
        return Err(Failure::Disk(cause.clone()));
    }
    verdict?;
    Ok((blob, digest.map_err(Flaw::from)?))
}

fn spooled<T>(work: impl FnOnce(&mut Spool) -> Result<T, Flaw>) -> Result<(T, Blob), Failure> {
    let mut spool = Spool::default();
    let outcome = guarded(|| work(&mut spool));
    let blob = spool
        .finish()
        .map_err(|cause| Failure::Disk(cause.to_string()))?;
    Ok((outcome?, blob))
}
