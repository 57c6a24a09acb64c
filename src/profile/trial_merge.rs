//! Measures what merging or sorting does to the size of pages, by doing it to a few of the files.
//! Values are encoded anew, so the sum of the files' sizes is far off.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::cache::Profiles;
use super::estimate::CodecEstimate;
use super::trial_job::{Arrangement, Writable, rebuild};
use super::trial_sizes::{TrialFile, TrialMerge};
use crate::codec::Codec;
use crate::error::Result;
use crate::format::parquet::tune::Allowed;
use crate::format::spread;
use crate::storage::Storage;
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
