//! The job that merges, sorts or lays out some files as a trial, and samples the result.

use super::cache::Profiles;
use super::trial_sizes::{LayoutChoice, TrialFile};
use crate::codec::Codec;
use crate::concurrency::blocking;
use crate::error::Result;
use crate::format::parquet::sort::{
    Effort, Layout, Order, SortOptions, lay_out_some, search, sort,
};
use crate::format::parquet::tune::Allowed;
use crate::format::parquet::{ParquetFile, merge};
use crate::format::{Blob, FormatError, Spool, guarded};
use crate::storage::jobs::{self, Job};
use crate::storage::ranged::Usage;
use crate::storage::{ObjectVersion, Storage};
use crate::table::DataFile;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// A trial layout takes row groups from all over its source, up to about these rows and bytes.
const LAID_OUT_ROWS: u64 = 2 << 20;
const LAID_OUT_RAW_BYTES: u64 = 128 << 20;
/// Its samples are larger by this factor, since its pages are.
const LAID_OUT_SAMPLE_SCALE: f64 = 4.0;

/// The share of its size in the old order that a reordered file may have at most.
const MAX_REORDERED_SHARE: f64 = 0.97;
/// A search that estimates a share below this needs no trial in the old order to confirm it.
const SURE_SHARE: f64 = 0.8;

/// The codecs and the encodings that a plan may write.
pub(crate) type Writable<'a> = (&'a [Codec], &'a Allowed);

/// What a trial does to its files.
#[derive(Serialize, Deserialize)]
pub(super) enum Arrangement {
    Merge,
    Sort {
        column: String,
        group_rows: u64,
        /// The share of the rows to write.
        share: f64,
    },
    Layouts(Vec<LayoutChoice>),
}

/// Merges, sorts or lays out some files, and samples each result.
#[derive(Serialize, Deserialize)]
pub(crate) struct TrialJob {
    sources: Vec<ObjectVersion>,
    arrangement: Arrangement,
    codecs: Vec<Codec>,
    allowed: Allowed,
}

impl Job for TrialJob {
    const KIND: &'static str = "rebuild";
    type Output = Vec<Option<Arc<TrialFile>>>;

    fn sources(&self) -> &[ObjectVersion] {
        &self.sources
    }

    async fn run(self, storage: &Storage) -> Result<Self::Output> {
        let mut sources = Vec::new();
        for source in &self.sources {
            sources.push(storage.fetch(source).await?);
        }
        blocking(move || match &self.arrangement {
            Arrangement::Merge => vec![self.sample(1.0, || merged(&sources))],
            Arrangement::Sort {
                column,
                group_rows,
                share,
            } => vec![self.sample(1.0, || self.sorted(&sources, column, *group_rows, *share))],
            Arrangement::Layouts(choices) => self.layouts(&sources, choices),
        })
        .await
    }
}

/// An uncompressed file, and the keys that a search found for it.
type Written = Result<(Blob, Vec<String>), FormatError>;

fn merged(sources: &[Blob]) -> Written {
    let mut spool = Spool::default();
    merge(sources, Codec::Uncompressed, &mut spool)?;
    Ok((spool.finish()?, Vec::new()))
}

fn unwritten() -> FormatError {
    FormatError::Unsupported("it cannot be written".into())
}

impl TrialJob {
    fn sample(&self, scale: f64, write: impl FnOnce() -> Written) -> Option<Arc<TrialFile>> {
        guarded(|| TrialFile::new(write()?, &self.codecs, (&self.allowed, scale)))
            .ok()
            .map(Arc::new)
    }

    fn sorted(&self, sources: &[Blob], first: &str, group_rows: u64, share: f64) -> Written {
        let write = |sources: &[Blob], further: &[String], sampled_share| {
            let order = Order {
                first: first.to_string(),
                further: further.to_vec(),
            };
            let options = SortOptions {
                sampled_share,
                ..SortOptions::new(1, group_rows as usize, Codec::Uncompressed)
            };
            let file =
                sort(sources, &order, options).and_then(|mut files| files.next().transpose());
            Ok::<_, FormatError>([file.ok().flatten().ok_or_else(unwritten)?.blob])
        };
        let sample = write(sources, &[], Some(share).filter(|share| *share < 1.0))?;
        let further = search(&sample, Some(first), &self.allowed, Effort::THOROUGH)?.keys;
        let [blob] = if further.is_empty() {
            sample
        } else {
            write(&sample, &further, None)?
        };
        Ok((blob, further))
    }

    fn layouts(&self, sources: &[Blob], choices: &[LayoutChoice]) -> Vec<Option<Arc<TrialFile>>> {
        let files = sources
            .iter()
            .filter_map(|source| guarded(|| ParquetFile::open(source.clone())).ok());
        let (rows, raw_bytes) = files.fold((0, 1), |(rows, bytes), file| {
            (rows + file.rows(), bytes + file.raw_bytes())
        });
        let step = rows
            .div_ceil(LAID_OUT_ROWS)
            .max(raw_bytes.div_ceil(LAID_OUT_RAW_BYTES)) as usize;
        // Row groups of any size make the same layout of a file that fits in one.
        let mut done: Vec<(Layout, Option<Arc<TrialFile>>)> = Vec::new();
        let mut write = |choice: &LayoutChoice, keys: &[String]| {
            let layout = Layout {
                keys: keys.to_vec(),
                group_rows: choice.even_rows(rows),
            };
            if let Some((_, file)) = done.iter().find(|(known, _)| *known == layout) {
                return file.clone();
            }
            let file = self.sample(LAID_OUT_SAMPLE_SCALE, || {
                let blob = lay_out_some(sources, &layout, Codec::Uncompressed, step);
                Ok((blob.map_err(|_| unwritten())?, layout.keys.clone()))
            });
            done.push((layout, file.clone()));
            file
        };
        let mut keys = Vec::new();
        if let Some(choice) = choices.iter().find(|choice| choice.reorders)
            && let Ok(found) = search(sources, None, &self.allowed, Effort::THOROUGH)
            && !found.keys.is_empty()
        {
            // The gain must come from the order, and not from the larger pages alone.
            let mut size =
                |keys| write(choice, keys).map_or(f64::NAN, |file| file.least_row_bytes());
            if found.share < SURE_SHARE || size(&found.keys) < MAX_REORDERED_SHARE * size(&[]) {
                keys = found.keys;
            }
        }
        let result = |choice: &LayoutChoice| match choice.reorders {
            true if keys.is_empty() => None,
            true => write(choice, &keys),
            false => write(choice, &[]),
        };
        choices.iter().map(result).collect()
    }
}

/// Rewrites `files` as a trial. A result is `None` on a format error, which the apply would report.
pub(super) async fn rebuild(
    profiles: &mut Profiles,
    storage: &Storage,
    files: &[&DataFile],
    (codecs, allowed): Writable<'_>,
    arrangement: Arrangement,
) -> Result<Vec<Option<Arc<TrialFile>>>> {
    for file in files {
        let (bytes, requests) = (file.object.size, 1);
        profiles.count_fetch(file, Usage { bytes, requests });
    }
    let job = TrialJob {
        sources: files.iter().map(|file| file.object.clone()).collect(),
        arrangement,
        codecs: codecs.to_vec(),
        allowed: allowed.clone(),
    };
    jobs::perform(storage, job).await
}
