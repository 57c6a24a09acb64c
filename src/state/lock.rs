//! Keeps apply, publish, rollback and vacuum of one table apart, across processes.
//!
//! A local lake uses the operating system's file lock, which dies with its process. Elsewhere
//! the lock is a lease that its holder renews, and a killed holder's lease runs out.

use std::collections::BTreeSet;
use std::fs::{self, File, TryLockError};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use object_store::path::Path;
use serde::{Deserialize, Serialize};
use tokio::task::JoinHandle;

use super::document::{self, Document};
use super::snapshot_log;
use super::store::{IDENTITY, StateStore};
use crate::clock::Millis;
use crate::error::{Error, ErrorKind, Result, fail};
use crate::ids::new_id;
use crate::storage::Location;

const FOLDER: &str = "locks";
const LEASE_MS: Millis = 30_000;
pub(crate) const RENEW_EVERY: Duration = Duration::from_secs(8);
const RETRY_EVERY: Duration = Duration::from_secs(1);
/// A holder stops this long before its lease ends, which allows for clocks that differ.
const MARGIN_MS: Millis = 10_000;
const POLL_EVERY: Duration = Duration::from_millis(250);

#[derive(Serialize, Deserialize, PartialEq)]
struct Lease {
    holder: String,
    expires: Millis,
}

impl Document for Lease {
    const KIND: &'static str = "lease";
}

/// An exclusive lock on a table location and on those that overlap it.
pub(crate) struct TableLock {
    state: Arc<StateStore>,
    root: Location,
    files: Vec<File>,
    leases: Vec<HeldLease>,
}

struct HeldLease {
    key: Path,
    expires: Arc<AtomicI64>,
    renewal: JoinHandle<()>,
}

impl TableLock {
    /// Runs `work` with `root` and overlapping tables locked. Fails if one of them is busy.
    pub(crate) async fn hold<T, F: Future<Output = Result<T>>>(
        state: &Arc<StateStore>,
        root: &Location,
        work: impl FnOnce(Arc<Self>) -> F,
    ) -> Result<T> {
        let mut lock = Self {
            state: Arc::clone(state),
            root: root.clone(),
            files: Vec::new(),
            leases: Vec::new(),
        };
        let acquired = lock.acquire().await;
        let lock = Arc::new(lock);
        let outcome = match acquired {
            Ok(()) => work(Arc::clone(&lock)).await,
            Err(error) => Err(error),
        };
        lock.release().await;
        outcome
    }

    /// Fails if a lease could not be renewed. Call it before each step that cannot be undone.
    pub(crate) fn check(&self) -> Result<()> {
        let deadline = self.state.now() + MARGIN_MS;
        let mut leases = self.leases.iter();
        if leases.any(|lease| lease.expires.load(Ordering::Acquire) < deadline) {
            fail!(
                Retry,
                "the lock on {} could not be renewed; run the command again",
                self.root
            );
        }
        Ok(())
    }

    async fn acquire(&mut self) -> Result<()> {
        let mut ids =
            BTreeSet::from_iter(snapshot_log::overlapping(&self.state, &self.root).await?);
        ids.insert(self.root.id());
        let identity = self
            .state
            .storage
            .file_path(&self.state.key(&IDENTITY))
            .await?;
        let folder = identity.and_then(|path| Some(path.parent()?.with_file_name(FOLDER)));
        for id in ids {
            match &folder {
                Some(folder) => self.lock_file(folder, &id)?,
                None => self.take_lease(&id).await?,
            }
        }
        Ok(())
    }

    fn lock_file(&mut self, folder: &std::path::Path, id: &str) -> Result<()> {
        let path = folder.join(id);
        let failed = |cause| Error::storage("lock", path.display(), cause);
        fs::create_dir_all(folder).map_err(failed)?;
        let file = File::options()
            .append(true)
            .create(true)
            .open(&path)
            .map_err(failed)?;
        match file.try_lock() {
            Ok(()) => self.files.push(file),
            Err(TryLockError::WouldBlock) => return Err(self.busy()),
            Err(TryLockError::Error(cause)) => return Err(failed(cause)),
        }
        Ok(())
    }

    /// Takes the lease by creating the next numbered file, so of two takers only one succeeds.
    async fn take_lease(&mut self, id: &str) -> Result<()> {
        let state = Arc::clone(&self.state);
        let earlier = state.storage.list(&state.key(&[FOLDER, id])).await?;
        let number_of = |key: &Path| key.filename()?.strip_suffix(".json")?.parse::<u64>().ok();
        let last = earlier
            .iter()
            .filter_map(|object| number_of(&object.key))
            .max();
        let key_of = |number: u64| state.key(&[FOLDER, id, &format!("{number:010}.json")]);
        if let Some(last) = last {
            self.outwait(&key_of(last)).await?;
        }

        let key = key_of(last.map_or(1, |last| last + 1));
        let lease = Lease {
            holder: new_id(),
            expires: state.now() + LEASE_MS,
        };
        let created = state.create(&key, &lease).await;
        if !matches!(created, Ok(true))
            && document::read(&state.storage, &key).await?.as_ref() != Some(&lease)
        {
            return created.and(Err(self.busy()));
        }
        let expires = Arc::new(AtomicI64::new(lease.expires));
        let renewal = tokio::spawn(renew(state, key.clone(), lease, Arc::clone(&expires)));
        self.leases.push(HeldLease {
            key,
            expires,
            renewal,
        });
        Ok(())
    }

    /// Waits for the lease to expire, and fails as soon as its holder renews it.
    async fn outwait(&self, key: &Path) -> Result<()> {
        let mut first_seen = None;
        for _ in 0..LEASE_MS as u128 / POLL_EVERY.as_millis() {
            match document::read::<Lease>(&self.state.storage, key).await? {
                Some(lease) if lease.expires > self.state.now() => {
                    if *first_seen.get_or_insert(lease.expires) != lease.expires {
                        return Err(self.busy());
                    }
                }
                _ => break,
            }
            tokio::time::sleep(POLL_EVERY).await;
        }
        Ok(())
    }

    async fn release(&self) {
        for lease in &self.leases {
            lease.renewal.abort();
            let ended = Lease {
                holder: String::new(),
                expires: 0,
            };
            if let Err(error) = document::write(&self.state.storage, &lease.key, &ended).await {
                ::log::warn!("{error}; the lock will run out by itself");
            }
        }
    }

    fn busy(&self) -> Error {
        Error::Failed(
            ErrorKind::Retry,
            format!(
                "another apply, publish, rollback or vacuum is running on {}; \
             this one changed nothing, so run it again when that has finished",
                self.root
            ),
        )
    }
}

async fn renew(state: Arc<StateStore>, key: Path, mut lease: Lease, expires: Arc<AtomicI64>) {
    let mut pause = RENEW_EVERY;
    loop {
        tokio::time::sleep(std::mem::replace(&mut pause, RETRY_EVERY)).await;
        // Another process may have taken over a lease that has lapsed.
        let is_held = || state.now() + MARGIN_MS <= expires.load(Ordering::Acquire);
        if !is_held() {
            return;
        }
        lease.expires = (lease.expires + 1).max(state.now() + LEASE_MS);
        if document::write(&state.storage, &key, &lease).await.is_ok() && is_held() {
            expires.store(lease.expires, Ordering::Release);
            pause = RENEW_EVERY;
        }
    }
}

impl Drop for TableLock {
    fn drop(&mut self) {
        self.leases.iter().for_each(|lease| lease.renewal.abort());
        // Closing is not enough while a child that the app is spawning shares the descriptor.
        self.files.iter().for_each(|file| drop(file.unlock()));
    }
}
