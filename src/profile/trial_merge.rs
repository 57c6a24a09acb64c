//! Measures what merging or sorting does to the size of pages, by doing it to a few of the files.
//! Values are encoded anew, so the sum of the files' sizes is far off.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::cache::Profiles;
use super::estimate::CodecEstimate;
use super::trial_sizes::{LayoutChoice, TrialFile, TrialMerge};
use crate::codec::Codec;
use crate::concurrency::blocking;
use crate::error::Result;
use crate::format::parquet::sort::{
    Effort, Layout, Order, SortOptions, lay_out_some, search, sort,
};
use crate::format::parquet::tune::Allowed;
use crate::format::parquet::{ParquetFile, merge};
use crate::format::{Blob, FormatError, Spool, guarded, spread};
use crate::storage::jobs::{self, Job};
use crate::storage::ranged::Usage;
use crate::storage::{ObjectVersion, Storage};
use crate::table::DataFile;

const TRIAL_RAW_BYTES: u64 = 6 << 20;
const TRIAL_FILES: usize = 256;
/// Files that are larger than this gain little from sharing a dictionary.
const LARGEST_PAIR_BYTES: u64 = 32 << 20;
/// A trial sort reads whole files: about this many bytes, and at most `LARGEST_SORTED_BYTES`.
/// With fewer files, neighbouring rows would differ more than after the real sort.
const SORTED_RAW_BYTES: u64 = 1 << 30;
const SORTED_FILES: usize = 1024;
const LARGEST_SORTED_BYTES: u64 = 2 << 30;
/// It writes three row groups, and no more rows than this.
const SORTED_ROWS: u64 = 3 << 19;
/// A trial layout takes row groups from all over its source, up to about these rows and bytes.
const LAID_OUT_ROWS: u64 = 2 << 20;
const LAID_OUT_RAW_BYTES: u64 = 128 << 20;
/// Its samples are larger by this factor, since its pages are.
const LAID_OUT_SAMPLE_SCALE: f64 = 4.0;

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
        let reorders = choices.iter().any(|choice| choice.reorders);
        let found = reorders.then(|| search(sources, None, &self.allowed, Effort::THOROUGH).ok());
        let keys = found.flatten().map(|found| found.keys).unwrap_or_default();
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
        let result = |choice: &LayoutChoice| {
            let layout = Layout {
                keys: if choice.reorders {
                    keys.clone()
                } else {
                    Vec::new()
                },
                group_rows: choice.even_rows(rows),
            };
            if choice.reorders && keys.is_empty() {
                return None;
            } else if let Some((_, file)) = done.iter().find(|(known, _)| *known == layout) {
                return file.clone();
            }
            let file = self.sample(LAID_OUT_SAMPLE_SCALE, || {
                let blob = lay_out_some(sources, &layout, Codec::Uncompressed, step);
                Ok((blob.map_err(|_| unwritten())?, layout.keys.clone()))
            });
            done.push((layout, file.clone()));
            file
        };
        choices.iter().map(result).collect()
    }
}

/// A trial for each merge key among `files`. It is cached with the first file of its run.
pub(crate) async fn trial_merges(
    profiles: &mut Profiles,
    storage: &Storage,
    files: &[&DataFile],
    codecs: &[Codec],
    allowed: &Allowed,
) -> Result<BTreeMap<String, TrialMerge>> {
    let mut by_key: BTreeMap<String, Vec<&DataFile>> = BTreeMap::new();
    for file in files {
        if let Some(Ok(key)) = profiles.get(file).merge_key.as_deref() {
            by_key.entry(key.clone()).or_default().push(file);
        }
    }
    let mut trials = BTreeMap::new();
    for (key, files) in by_key.into_iter().filter(|(_, files)| files.len() > 1) {
        let covers = |trial: &&TrialMerge| {
            trial
                .rebuilt
                .as_ref()
                .is_some_and(|file| file.covers(codecs, allowed))
        };
        let mut known = files
            .iter()
            .filter_map(|file| profiles.get(file).trial_merge.as_deref());
        let trial = match known.find(covers) {
            Some(trial) => Some(trial.clone()),
            None => {
                trial_merge(
                    profiles,
                    storage,
                    middle_run(profiles, &files),
                    codecs,
                    allowed,
                )
                .await?
            }
        };
        trials.extend(trial.map(|trial| (key, trial)));
    }
    Ok(trials)
}

fn raw_bytes(profiles: &Profiles, files: &[&DataFile]) -> u64 {
    files.iter().map(|file| profiles.get(file).raw_bytes).sum()
}

fn middle_run<'a, 'f>(profiles: &Profiles, files: &'a [&'f DataFile]) -> &'a [&'f DataFile] {
    let fitting = TRIAL_RAW_BYTES * files.len() as u64 / raw_bytes(profiles, files).max(1);
    let count = (fitting as usize).clamp(2, TRIAL_FILES).min(files.len());
    &files[(files.len() - count) / 2..][..count]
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

async fn trial_merge(
    profiles: &mut Profiles,
    storage: &Storage,
    run: &[&DataFile],
    codecs: &[Codec],
    allowed: &Allowed,
) -> Result<Option<TrialMerge>> {
    if raw_bytes(profiles, run) > LARGEST_PAIR_BYTES {
        return Ok(None);
    }
    let mut written = rebuild(
        profiles,
        storage,
        run,
        (codecs, allowed),
        Arrangement::Merge,
    )
    .await?;
    let Some(merged) = written.pop().flatten() else {
        return Ok(None);
    };
    let share = |(codec, estimate): &(Codec, CodecEstimate)| {
        let pages = |file: &&DataFile| {
            let profile = profiles.get(file);
            Some(profile.estimates.get(codec)?.bytes - profile.metadata_bytes as f64)
        };
        let apart: f64 = run.iter().map(pages).sum::<Option<f64>>()?;
        Some((
            *codec,
            (estimate.bytes - merged.metadata_bytes as f64) / apart.max(1.0),
        ))
    };
    let trial = TrialMerge {
        files: run.len(),
        size_ratios: merged.estimates.0.iter().filter_map(share).collect(),
        rebuilt: Some(merged),
    };
    profiles.edit(&run[0].meta.content).trial_merge = Some(Box::new(trial.clone()));
    Ok(Some(trial))
}

/// Runs a trial sort of some of `files` by `column`. It is cached with the first of those.
pub(crate) async fn trial_sort(
    profiles: &mut Profiles,
    storage: &Storage,
    files: &[&DataFile],
    (column, group_rows): (&str, u64),
    (codecs, allowed): Writable<'_>,
) -> Result<Option<Arc<TrialFile>>> {
    let rows = |files: &[&DataFile]| {
        files
            .iter()
            .filter_map(|file| profiles.get(file).rows)
            .sum::<u64>()
            .max(1)
    };
    // Twice the rows compress differently, so they get a new trial.
    let key = format!("{column}/{}", rows(files).ilog2());
    let mut known = files
        .iter()
        .filter_map(|file| profiles.get(file).trial_sorts.get(&key));
    if let Some(trial) = known.find(|trial| trial.covers(codecs, allowed)) {
        return Ok(Some(Arc::clone(trial)));
    }
    let fitting =
        SORTED_RAW_BYTES.saturating_mul(files.len() as u64) / raw_bytes(profiles, files).max(1);
    let chosen = spread(files.len(), (fitting as usize).clamp(1, SORTED_FILES));
    let chosen: Vec<&DataFile> = chosen.map(|index| files[index]).collect();
    if raw_bytes(profiles, &chosen) > LARGEST_SORTED_BYTES {
        return Ok(None);
    }
    let share = (3 * group_rows).min(SORTED_ROWS) as f64 / rows(&chosen) as f64;
    let trial = rebuild(
        profiles,
        storage,
        &chosen,
        (codecs, allowed),
        Arrangement::Sort {
            column: column.to_string(),
            group_rows,
            share,
        },
    )
    .await?
    .pop()
    .flatten();
    if let Some(trial) = &trial {
        profiles
            .edit(&chosen[0].meta.content)
            .trial_sorts
            .insert(key, Arc::clone(trial));
    }
    Ok(trial)
}
