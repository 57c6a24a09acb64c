//! Encodes new files and verifies them against their sources. Blocking, with no store access.

use serde::{Deserialize, Serialize};

use crate::codec::Codec;
use crate::format::parquet::sort::{
    Order, SortError, SortOptions, lay_out, sort, verify_layout, verify_sorted,
};
use crate::format::parquet::tune::{Allowed, WriteSpec, retune, verify_retuned};
use crate::format::parquet::{self, ParquetFile};
use crate::format::{Blob, Format, FormatError, Spool, guarded, text};
use crate::state::plan_file::{LayoutStep, Sorting};

const NO_GAIN: &str = "the new layout made it no smaller, so the next plan does without";

/// How to encode the new files of one step.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Task {
    pub format: Format,
    /// The compression of a text source.
    pub compression: Codec,
    /// The new codec. `None` leaves the bytes as they are.
    pub codec: Option<Codec>,
    pub write_spec: Option<(WriteSpec, Allowed)>,
    pub sorting: Option<Sorting>,
    pub layout: Option<LayoutStep>,
}

pub(crate) struct Written {
    pub blob: Blob,
    pub digest: String,
    /// The least and greatest value of the sort column.
    pub bounds: Option<(f64, f64)>,
}

/// Why a file was not written. Only a format error is the fault of the files.
pub(crate) enum Failure {
    FormatError(FormatError),
    Disk(String),
}

impl From<FormatError> for Failure {
    fn from(error: FormatError) -> Self {
        Self::FormatError(error)
    }
}

impl From<SortError> for Failure {
    fn from(error: SortError) -> Self {
        match error {
            SortError::FormatError(error) => Self::FormatError(error),
            SortError::Disk(cause) => Self::Disk(cause.to_string()),
        }
    }
}

impl Task {
    /// Writes the new files and verifies them against `sources`.
    pub(crate) fn write(&self, sources: &[Blob]) -> Result<Vec<Written>, Failure> {
        // A write spec that makes new pages was tried on uncompressed ones.
        let draft_codec = self
            .codec
            .filter(|codec| *codec != Codec::Tuned)
            .unwrap_or(Codec::Uncompressed);
        let (files, verdict) = match (&self.sorting, &self.layout, sources) {
            (Some(sorting), ..) => {
                let order = Order {
                    first: sorting.column.clone(),
                    further: sorting.further.clone(),
                };
                let options = SortOptions::new(
                    1 + sorting.more_names.len(),
                    sorting.group_rows as usize,
                    draft_codec,
                );
                let mut files = Vec::new();
                for sorted in sort(sources, &order, options)? {
                    let sorted = sorted?;
                    files.push((self.tuned(sorted.blob)?, sorted.bounds));
                }
                let blobs = Vec::from_iter(files.iter().map(|(blob, _)| blob.clone()));
                let verdict = verify_sorted(sources, &blobs, &order);
                (files, verdict)
            }
            (None, Some(step), _) => {
                let blob = self.tuned(lay_out(sources, &step.layout, draft_codec)?)?;
                if blob.size() > step.max_bytes
                    && blob.size() >= self.recompressed_bytes(sources)?
                {
                    return Err(FormatError::Unsupported(NO_GAIN.into()).into());
                }
                let verdict = verify_layout(sources, &blob, &step.layout);
                (vec![(blob, None)], verdict)
            }
            (None, None, [source]) => {
                let (blob, verdict) = self.rewrite(source)?;
                (vec![(blob, None)], verdict)
            }
            (None, None, _) => {
                let (merged, draft) = spooled(|out| parquet::merge(sources, draft_codec, out))?;
                let blob = self.tuned(spooled(|out| merged.finish(draft, out))?.1)?;
                let verdict = guarded(|| parquet::verify_merge(sources, blob.clone()));
                (vec![(blob, None)], verdict)
            }
        };
        let digests = Vec::from_iter(files.iter().map(|(blob, _)| blob.digest()));
        if let Some(cause) = files.iter().find_map(|(blob, _)| blob.failure()) {
            return Err(Failure::Disk(cause.clone()));
        }
        verdict?;
        let written = |((blob, bounds), digest): (_, std::io::Result<String>)| {
            Ok(Written {
                blob,
                bounds,
                digest: digest.map_err(FormatError::from)?,
            })
        };
        files.into_iter().zip(digests).map(written).collect()
    }

    /// Rewrites one file, and returns it with the result of its verification.
    fn rewrite(&self, source: &Blob) -> Result<(Blob, Result<(), FormatError>), Failure> {
        let Some(codec) = self.codec else {
            return Ok((source.clone(), Ok(())));
        };
        if self.format == Format::Text {
            let ((), blob) = spooled(|out| text::recompress(source, self.compression, codec, out))?;
            let verdict = guarded(|| text::verify(source, self.compression, &blob, codec));
            return Ok((blob, verdict));
        }
        let file = guarded(|| ParquetFile::open(source.clone()))?;
        let ((), blob) = spooled(|out| match &self.write_spec {
            Some((write_spec, allowed)) => retune(&file, write_spec, allowed, out),
            None => parquet::recompress(&file, codec, out),
        })?;
        let verdict = guarded(|| match self.write_spec {
            Some(_) => verify_retuned(&file, blob.clone()),
            None => parquet::verify(&file, blob.clone()),
        });
        Ok((blob, verdict))
    }

    /// The size of `sources` in their present layouts and a codec like the new one.
    fn recompressed_bytes(&self, sources: &[Blob]) -> Result<u64, Failure> {
        let codec = self
            .codec
            .filter(|codec| *codec != Codec::Tuned)
            .unwrap_or(Codec::Zstd(3));
        let size = |source: &Blob| {
            let write = |out: &mut Spool| {
                parquet::recompress(&ParquetFile::open(source.clone())?, codec, out)
            };
            Ok(spooled(write)?.1.size())
        };
        sources.iter().map(size).sum()
    }

    fn tuned(&self, draft: Blob) -> Result<Blob, Failure> {
        let Some((write_spec, allowed)) = &self.write_spec else {
            return Ok(draft);
        };
        let tuned =
            spooled(|out| retune(&ParquetFile::open(draft.clone())?, write_spec, allowed, out));
        match draft.failure() {
            Some(cause) => Err(Failure::Disk(cause.clone())),
            None => Ok(tuned?.1),
        }
    }
}

fn spooled<T>(
    work: impl FnOnce(&mut Spool) -> Result<T, FormatError>,
) -> Result<(T, Blob), Failure> {
    let mut spool = Spool::default();
    let outcome = guarded(|| work(&mut spool));
    let blob = spool
        .finish()
        .map_err(|cause| Failure::Disk(cause.to_string()))?;
    Ok((outcome?, blob))
}
