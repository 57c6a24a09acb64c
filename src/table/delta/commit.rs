//! Commits swaps of files to a Delta log that other writers commit to at the same time.
//!
//! A commit is one create-if-absent write of the next version. Before each try, the commits of
//! others are read, and a swap is dropped if one of them names any of its files. The outcome of a
//! write is always taken from the log, so a lost answer changes nothing.

use std::collections::HashSet;

use futures::StreamExt;
use object_store::path::Path;

use super::actions::{OwnCommit, Swap, encode, key_of};
use super::log::{CommitFile, Log, are_all_from};
use super::version::Version;
use crate::clock::Millis;
use crate::error::{Error, ErrorKind, Result, fail, refuse};
use crate::ids::new_id;
use crate::state::{StateStore, TableLock};
use crate::storage::write;

/// How often a commit may lose its version to another writer, and how often its write may fail.
const TRIES: usize = 100;
const FAILURES: usize = 3;

/// The end of a log, and what has been committed since the table was read.
pub(super) struct Committer {
    log: Log,
    /// The commit that the table was read at. A log without this very file is another table's.
    base: Option<CommitFile>,
    stamps_commits: bool,
    /// The last commit that was read, and its in-commit timestamp.
    last: Option<(CommitFile, Option<Millis>)>,
    touched: HashSet<Path>,
    is_altered: bool,
    /// Whether the last call of [`Self::commit`] has sent a write.
    pub has_written: bool,
}

/// What became of some swaps.
pub(super) struct Outcome {
    /// The version that has the swaps that were not dropped, if there are any.
    pub version: Option<u64>,
    /// For each swap, why it was dropped. No write that is still under way can commit those.
    pub dropped: Vec<Option<&'static str>>,
}

impl Committer {
    pub(super) fn new(version: &Version) -> Self {
        Self {
            log: version.log.clone(),
            base: version.commit.clone(),
            stamps_commits: version.stamps_commits,
            last: None,
            touched: HashSet::new(),
            is_altered: false,
            has_written: false,
        }
    }

    /// The last version that is known to exist.
    pub(super) fn version(&self) -> u64 {
        self.known().map_or(0, |file| file.version)
    }

    fn known(&self) -> Option<&CommitFile> {
        let last = self.last.as_ref().map(|(file, _)| file);
        last.or(self.base.as_ref())
    }

    /// Why the files `keys` can no longer be swapped, as far as the log has been read.
    pub(super) fn conflict(&self, mut keys: impl Iterator<Item = Path>) -> Option<&'static str> {
        if self.is_altered {
            return Some("another writer changed the table's schema or properties; plan again");
        }
        keys.any(|key| self.touched.contains(&key))
            .then_some("another writer deleted, updated or compacted its rows meanwhile")
    }

    /// Commits the `swaps` that nothing conflicts with, as part of the lake's `snapshot`. After an
    /// error, any of them may be in the table.
    pub(super) async fn commit(
        &mut self,
        state: &StateStore,
        swaps: &[Swap],
        (snapshot, undoes): (u64, Option<u64>),
        lock: &TableLock,
    ) -> Result<Outcome> {
        let own = OwnCommit {
            id: new_id(),
            lake: state.id.clone(),
            snapshot,
            undoes,
        };
        self.has_written = false;
        self.read_on(&own).await?;
        let mut failures = 0;
        for _ in 0..TRIES {
            let key = |path: &str| key_of(&self.log.url, path);
            let conflict = |swap: &Swap| self.conflict(swap.files().filter_map(|f| key(&f.path)));
            let dropped = Vec::from_iter(swaps.iter().map(conflict));
            let kept = swaps.iter().zip(&dropped).filter(|(_, why)| why.is_none());
            let kept = Vec::from_iter(kept.map(|(swap, _)| swap));
            let Some((last, stamp)) = self.last.as_ref().filter(|_| !kept.is_empty()) else {
                let version = None;
                return Ok(Outcome { version, dropped });
            };
            let now = state.now();
            let stamp = self
                .stamps_commits
                .then(|| now.max(stamp.unwrap_or(0).saturating_add(1)));
            lock.check()?;
            let text = encode(&kept, &own, last.version, (now, stamp));
            self.has_written = true;
            let written = self.log.put_after(last, text).await;
            if let version @ Some(_) = self.read_on(&own).await.map_err(|e| self.unsure(e))? {
                return Ok(Outcome { version, dropped });
            }
            failures += usize::from(written.is_err());
            if failures == FAILURES {
                written?;
            }
        }
        fail!(
            Retry,
            "other writers took the next version of {} {TRIES} times; run the command again",
            self.log.root
        )
    }

    /// Reads the commits that are new, and gives the version of `own` if it is among them.
    async fn read_on(&mut self, own: &OwnCommit) -> Result<Option<u64>> {
        let first = self.version();
        let mut files = self.log.list_from(first).await?;
        if files.is_empty() || files.first() != self.known() || !are_all_from(first, &files) {
            fail!(
                Retry,
                "the log of {} was cleaned or overwritten from version {first} on; run the command again",
                self.log.root
            );
        }
        files.drain(..usize::from(self.last.is_some()));
        let (mut commits, mut found) = (self.log.read_each(files), None);
        while let Some((file, commit)) = commits.next().await {
            let commit = commit?;
            if commit.own.as_ref().is_some_and(|made| made.id == own.id) {
                found = Some(file.version);
            } else if Some(&file) != self.base.as_ref() {
                self.is_altered |= commit.alters_table;
                let keys = commit
                    .files()
                    .filter_map(|f| key_of(&self.log.url, &f.path));
                self.touched.extend(keys);
            }
            self.last = Some((file, commit.in_commit_timestamp));
        }
        Ok(found)
    }

    fn unsure(&self, error: Error) -> Error {
        let message = format!(
            "a commit to {} may or may not have landed ({error}); the table has the same rows \
             either way, and running the command again does what is left",
            self.log.root
        );
        Error::Failed(ErrorKind::Retry, message)
    }
}

/// Refuses a store that overwrites on a conditional write, where a commit could replace another's.
pub(super) async fn check_conditional_writes(state: &StateStore, log: &Log) -> Result<()> {
    let storage = &log.storage;
    if storage.is_local(&log.root.key) {
        return Ok(());
    }
    let key = storage.scratch().clone().join(state.stamped_name("tmp"));
    let create = || write::create(storage, &key, bytes::Bytes::new(), &key);
    create().await?;
    let overwrites = create().await;
    write::delete(storage, &key).await?;
    if overwrites? {
        refuse!(
            "the store of {} ignores If-None-Match, so a commit could overwrite another writer's; \
             use the table's own OPTIMIZE",
            log.root
        );
    }
    Ok(())
}
