//! What plans need from the history of a Delta log, kept in the lake.
//!
//! Each commit is read once, and read history follows the rows after the log has been cleaned.

use std::collections::{BTreeMap, HashSet};

use futures::StreamExt;
use serde::{Deserialize, Serialize};

use super::actions::{Commit, FileAction, OwnCommit, key_of};
use super::log::{CommitFile, Log};
use crate::clock::Millis;
use crate::error::{Error, ErrorKind, Result};
use crate::state::snapshot::MergeRecord;
use crate::state::{Document, StateStore, document};
use crate::storage::ObjectVersion;

const FOLDER: &str = "delta";
/// The most pairs of an old and a new file that one partition of another engine's commit gives.
const MAX_PAIRS: usize = 1 << 20;
/// Three years, which is more than a forecast looks back.
const RENAMES_KEPT: Millis = 3 * 366 * 86_400_000;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct LogSummary {
    /// The last commit that was read, and the version of its file.
    last: Option<(u64, String)>,
    pub renames: Vec<MergeRecord>,
    /// When each removed file that is still stored left the table, by its key.
    pub removed_at: BTreeMap<String, Millis>,
    /// The commits of all lakes, by version.
    pub own: BTreeMap<u64, OwnCommit>,
}

impl Document for LogSummary {
    const KIND: &'static str = "delta log summary";
}

impl LogSummary {
    /// The summary up to the latest commit. `stored` are the table's objects, if they are at hand.
    pub(super) async fn updated(
        state: &StateStore,
        log: &Log,
        stored: Option<&[ObjectVersion]>,
    ) -> Result<Self> {
        let key = state.key(&[FOLDER, &log.root.id(), "summary.json"]);
        let mut summary: Self = match document::read(&state.storage, &key).await {
            Err(Error::Damaged { .. }) => Self::default(),
            read => read?.unwrap_or_default(),
        };
        let files = summary.unread(log).await?;
        if files.is_empty() {
            return Ok(summary);
        }
        let mut commits = log.read_each(files);
        while let Some((file, commit)) = commits.next().await {
            match commit {
                Ok(commit) => summary.add(log, &file, commit),
                // The log was cleaned meanwhile, or has damage that a checkpoint hides.
                Err(Error::Changed { .. }) => {}
                Err(error) if error.kind() == Some(ErrorKind::Repair) => ::log::warn!("{error}"),
                Err(error) => return Err(error),
            }
            summary.last = Some((file.version, file.object.version()));
        }
        let oldest = state.now() - RENAMES_KEPT;
        summary.renames.retain(|rename| rename.at >= oldest);
        if let Some(stored) = stored {
            let keys = HashSet::<&str>::from_iter(stored.iter().map(|o| o.key.as_ref()));
            (summary.removed_at).retain(|key, _| keys.contains(key.as_str()));
        }
        if let Err(error) = document::write(&state.storage, &key, &summary).await {
            ::log::warn!("{error}");
        }
        Ok(summary)
    }

    /// The commits that it lacks. It starts afresh if the log is not the one that it was made of.
    async fn unread(&mut self, log: &Log) -> Result<Vec<CommitFile>> {
        if let Some((version, known)) = &self.last {
            let mut files = log.list_from(*version).await?;
            match files.first() {
                Some(first) if first.version > *version => return Ok(files),
                Some(first) if first.object.version() == *known => return Ok(files.split_off(1)),
                _ => *self = Self::default(),
            }
        }
        log.list_from(0).await
    }

    fn add(&mut self, log: &Log, file: &CommitFile, commit: Commit) {
        let latest = self.renames.last().map_or(0, |rename| rename.at);
        let at = file.object.modified.timestamp_millis().max(latest);
        let key = |file: &FileAction| key_of(&log.url, &file.path).map(String::from);
        // Another engine does not say which files of a partition went into which.
        let mut groups: BTreeMap<String, [Vec<String>; 2]> = BTreeMap::new();
        for (index, swap) in commit.swaps.iter().enumerate() {
            for removed in &swap.removed {
                let since = removed.deletion_timestamp.unwrap_or(at);
                self.removed_at.extend(key(removed).zip(Some(since)));
            }
            for (side, files) in [&swap.removed, &swap.added].into_iter().enumerate() {
                for file in files.iter().filter(|file| !file.data_change) {
                    let group = match commit.own {
                        Some(_) => index.to_string(),
                        None => file.partition(),
                    };
                    groups.entry(group).or_default()[side].extend(key(file));
                }
            }
        }
        for [mut sources, mut targets] in groups.into_values() {
            // A file on both sides only got new statistics or tags.
            let old = HashSet::<String>::from_iter(sources.iter().cloned());
            let kept = HashSet::<String>::from_iter(targets.extract_if(.., |t| old.contains(t)));
            sources.retain(|source| !kept.contains(source));
            self.renames.extend(renames(&sources, &targets, at));
        }
        self.own.extend(Some(file.version).zip(commit.own));
    }
}

/// Records that lead from each of `sources` to each of `targets`. Too many pairs are cut into runs
/// in the order of the log, in which engines list the files of each merge together.
fn renames(sources: &[String], targets: &[String], at: Millis) -> Vec<MergeRecord> {
    let record = |sources: &[String], target: &str| MergeRecord {
        sources: sources.to_vec(),
        target: target.to_string(),
        at,
        published: true,
    };
    let runs = (sources.len() * targets.len()).div_ceil(MAX_PAIRS);
    let runs = runs.min(sources.len()).min(targets.len());
    let mut records = Vec::new();
    for run in 0..runs {
        let [sources, targets] = [sources, targets]
            .map(|all| &all[run * all.len() / runs..(run + 1) * all.len() / runs]);
        if let [target] = targets {
            records.push(record(sources, target));
            continue;
        }
        // Through a name that no file has, so that the sources are stored once.
        let between = [format!("{}/", targets[0])];
        records.push(record(sources, &between[0]));
        records.extend(targets.iter().map(|target| record(&between, target)));
    }
    records
}
