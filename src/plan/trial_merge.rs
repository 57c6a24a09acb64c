//! Measures what merging does to the size of pages, by merging a few of the files in memory.
//! Values are encoded anew and share one dictionary, so the sum of the files' sizes is far off.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Profiles;
use crate::codec::Codec;
use crate::error::Result;
use crate::format::parquet::{ParquetFile, merge};
use crate::format::{Blob, Flaw, Spool, guarded};
use crate::lake::live::LiveFile;
use crate::lake::{Usage, Volume};
use crate::tasks::blocking;

const TRIAL_RAW_BYTES: u64 = 6 << 20;
const TRIAL_FILES: usize = 256;
/// Files that are larger than this gain little from sharing a dictionary.
const LARGEST_PAIR_BYTES: u64 = 32 << 20;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct TrialMerge {
    files: usize,
    /// The merged pages' size, as a share of the pages' size in their own files.
    shares: BTreeMap<Codec, f64>,
}

impl TrialMerge {
    /// The share for a merge of `files`. What one file of n does not repeat, 1 − 1/n of them save.
    pub(super) fn share(&self, codec: Codec, files: usize) -> f64 {
        let gain = 1.0 - self.shares.get(&codec).unwrap_or(&1.0);
        let repeats = |files: usize| 1.0 - 1.0 / files.max(2) as f64;
        let scaled = 1.0 - gain * repeats(files) / repeats(self.files);
        scaled.max((1.0 - gain) * self.files as f64 / files.max(self.files) as f64)
    }
}

impl Profiles {
    /// A trial for each merge key among `files`. It is cached with the first file of its run.
    pub(super) async fn trial_merges(
        &mut self,
        volume: &Volume,
        files: &[&LiveFile],
        codecs: &[Codec],
    ) -> Result<BTreeMap<String, TrialMerge>> {
        let mut by_key: BTreeMap<String, Vec<&LiveFile>> = BTreeMap::new();
        for file in files {
            if let Some(Ok(key)) = &self.of(file).merge_key {
                by_key.entry(key.clone()).or_default().push(file);
            }
        }
        let mut trials = BTreeMap::new();
        for (key, files) in by_key.into_iter().filter(|(_, files)| files.len() > 1) {
            let covers = |trial: &TrialMerge| codecs.iter().all(|c| trial.shares.contains_key(c));
            let mut known = files
                .iter()
                .filter_map(|file| self.of(file).trial_merge.clone());
            let trial = match known.find(covers) {
                Some(trial) => Some(trial),
                None => {
                    self.trial_merge(volume, self.middle_run(&files), codecs)
                        .await?
                }
            };
            trials.extend(trial.map(|trial| (key, trial)));
        }
        Ok(trials)
    }

    fn middle_run<'a, 'f>(&self, files: &'a [&'f LiveFile]) -> &'a [&'f LiveFile] {
        let total: u64 = files.iter().map(|file| self.of(file).raw_bytes).sum();
        let fitting = TRIAL_RAW_BYTES * files.len() as u64 / total.max(1);
        let count = (fitting as usize).clamp(2, TRIAL_FILES).min(files.len());
        &files[(files.len() - count) / 2..][..count]
    }

    async fn trial_merge(
        &mut self,
        volume: &Volume,
        run: &[&LiveFile],
        codecs: &[Codec],
    ) -> Result<Option<TrialMerge>> {
        if run.iter().map(|file| self.of(file).raw_bytes).sum::<u64>() > LARGEST_PAIR_BYTES {
            return Ok(None);
        }
        let mut sources = Vec::new();
        for file in run {
            sources.push(volume.fetch(&file.object).await?);
            self.count_fetch(
                file,
                Usage {
                    bytes: file.object.size,
                    requests: 1,
                },
            );
        }
        let wanted = codecs.to_vec();
        // The apply will report whatever makes this fail.
        let Ok(merged) = blocking(move || guarded(|| page_bytes(&sources, &wanted))).await? else {
            return Ok(None);
        };
        let share = |(codec, merged): (&Codec, f64)| {
            let pages = |file: &&LiveFile| {
                let profile = self.of(file);
                Some(profile.estimates.get(codec)?.bytes - profile.metadata_bytes as f64)
            };
            let apart: f64 = run.iter().map(pages).sum::<Option<f64>>()?;
            Some((*codec, merged / apart.max(1.0)))
        };
        let shares = codecs.iter().zip(merged).filter_map(share).collect();
        let trial = TrialMerge {
            files: run.len(),
            shares,
        };
        self.edit(&run[0].facts.content).trial_merge = Some(trial.clone());
        Ok(Some(trial))
    }
}

/// For each codec, the size of the pages of the merged `sources`.
fn page_bytes(sources: &[Blob], codecs: &[Codec]) -> Result<Vec<f64>, Flaw> {
    let mut spool = Spool::default();
    merge(sources, Codec::Uncompressed, &mut spool)?;
    let merged = ParquetFile::open(spool.finish()?)?;
    let sample = merged.sample()?;
    let pages = |codec: &Codec| Ok(sample.trial(*codec)?.bytes - merged.metadata_bytes() as f64);
    codecs.iter().map(pages).collect()
}
