//! The scan log: which query read how much of which file. No SQL text, and values only on request.
//!
//! Reads are gathered in memory and written from time to time as a segment with a name of its
//! own, so that any number of processes can share one log and no query waits for it.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak, mpsc};
use std::time::Duration;

use object_store::path::Path;
use parking_lot::{Mutex, MutexGuard};

use super::compaction::{self, AccessLog};
use super::scan::{FOLDER, FileRead, QueryOverhead, Scan, ScanId, Segment};
use crate::clock::Millis;
use crate::cost::Requests;
use crate::error::Result;
use crate::state::StateStore;
use crate::storage::Location;

const FLUSH_EVERY: Duration = Duration::from_secs(2);
/// A cloud bills a write as a dozen reads. So there the log is saved at the end of a minute in
/// which it has come to hold many requests, or else after half an hour.
const CLOUD_CHECK_EVERY: Duration = Duration::from_secs(60);
const CLOUD_FLUSH_REQUESTS: u64 = 1000;
const CLOUD_MAX_CHECKS: u32 = 30;
const FLUSH_ON_DROP_TIMEOUT: Duration = Duration::from_secs(10);
/// While the lake cannot be written, the oldest reads beyond this many are dropped.
const MAX_UNSAVED_READS: usize = 1_000_000;

#[derive(Default)]
struct Buffer {
    open: HashMap<Arc<ScanId>, BTreeMap<Path, FileRead>>,
    overhead: Vec<QueryOverhead>,
    /// Requests that prepared for queries on one table, or on any. They count once such a query runs.
    setup: HashMap<Option<Location>, Requests>,
    /// Named before they are written, so that a write that is repeated counts nothing twice.
    sealed: VecDeque<(Path, Arc<Segment>)>,
    flush_is_scheduled: bool,
}

/// Buffers this process's reads and writes them to the lake.
pub(crate) struct ScanLog {
    state: Arc<StateStore>,
    buffer: Mutex<Buffer>,
    /// Whether this is an executor task's log, which is written once, and only on success.
    never_saves: bool,
    is_trial: AtomicBool,
}

impl ScanLog {
    pub(crate) fn new(state: Arc<StateStore>) -> Self {
        let buffer = Mutex::default();
        Self {
            state,
            buffer,
            never_saves: false,
            is_trial: AtomicBool::new(false),
        }
    }

    #[cfg(feature = "cluster")]
    pub(crate) fn unsaved(state: Arc<StateStore>) -> Self {
        let buffer = Mutex::default();
        Self {
            state,
            buffer,
            never_saves: true,
            is_trial: AtomicBool::new(false),
        }
    }

    /// Writes the reads under `name`, unless an earlier run of the same task has.
    #[cfg(feature = "cluster")]
    pub(crate) async fn save_as(&self, name: &str) -> Result<()> {
        let key = self.state.key(&[FOLDER, name]);
        if let Some((_, segment)) = self.seal().pop() {
            self.state.create(&key, segment.as_ref()).await?;
        }
        Ok(())
    }

    /// Keeps all reads from now on in memory, where only this process's plans see them.
    #[cfg(feature = "shell")]
    pub(crate) fn start_trial(&self) {
        self.is_trial.store(true, Ordering::Relaxed);
    }

    pub(crate) fn is_trial(&self) -> bool {
        self.is_trial.load(Ordering::Relaxed)
    }

    pub(crate) fn record(self: &Arc<Self>, scan: &Arc<ScanId>, read: FileRead) {
        let mut buffer = self.buffer.lock();
        add(buffer.open.entry(Arc::clone(scan)).or_default(), read);
        self.schedule_flush(buffer);
    }

    fn schedule_flush(self: &Arc<Self>, mut buffer: MutexGuard<Buffer>) {
        if !(self.never_saves || buffer.flush_is_scheduled)
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            buffer.flush_is_scheduled = true;
            drop(buffer);
            runtime.spawn(Scheduled(Arc::downgrade(self)).flush(self.state.root.is_on_cloud()));
        }
    }

    /// Logs the `requests` of a query at the time `at` on the table at `root`. Without a time they
    /// prepared for queries, as opening the lake or creating a table does.
    pub(crate) fn record_overhead(
        self: &Arc<Self>,
        root: Option<Location>,
        at: Option<Millis>,
        mut requests: Requests,
    ) {
        let mut buffer = self.buffer.lock();
        let (Some(at), Some(root)) = (at, root.clone()) else {
            *buffer.setup.entry(root).or_default() += requests;
            return;
        };
        for prepared in [None, Some(root.clone())] {
            requests += buffer.setup.remove(&prepared).unwrap_or_default();
        }
        // The first query of a segment pays for writing it.
        if buffer.overhead.is_empty() && self.state.root.is_on_cloud() && !self.is_trial() {
            requests.puts += 1.0;
        }
        if requests != Requests::default() {
            buffer.overhead.push(QueryOverhead { at, root, requests });
            self.schedule_flush(buffer);
        }
    }

    fn open_requests(&self) -> u64 {
        let buffer = self.buffer.lock();
        let reads = buffer.open.values().flat_map(BTreeMap::values);
        reads.map(|read| read.requests).sum()
    }

    /// Writes all reads so far to the lake. What cannot be written is kept for the next try.
    pub(crate) async fn flush(&self) -> Result<()> {
        if self.is_trial() {
            return Ok(());
        }
        for (key, segment) in self.seal() {
            self.state.create(&key, segment.as_ref()).await?;
            self.buffer
                .lock()
                .sealed
                .retain(|(unsaved, _)| *unsaved != key);
        }
        Ok(())
    }

    pub(crate) async fn flush_or_warn(&self) {
        if let Err(error) = self.flush().await {
            ::log::warn!("{error}");
        }
    }

    /// Loads the accesses of every process. With `rolls_up`, the log is also compacted.
    pub(crate) async fn load(&self, rolls_up: bool) -> Result<AccessLog> {
        self.flush_or_warn().await;
        let unsaved = self
            .seal()
            .into_iter()
            .map(|(key, s)| (key, Arc::unwrap_or_clone(s)));
        compaction::load(&self.state, unsaved.collect(), rolls_up).await
    }

    /// Turns the open reads into a segment, and gives all segments that are not yet written.
    fn seal(&self) -> Vec<(Path, Arc<Segment>)> {
        let mut buffer = self.buffer.lock();
        if !(buffer.open.is_empty() && buffer.overhead.is_empty()) {
            let overhead = std::mem::take(&mut buffer.overhead);
            let open = buffer.open.drain();
            let scans = open
                .map(|(id, reads)| scan(Arc::unwrap_or_clone(id), reads))
                .collect();
            let key = self.state.key(&[FOLDER, &self.state.stamped_name("json")]);
            buffer
                .sealed
                .push_back((key, Arc::new(Segment { scans, overhead })));
        }
        let mut unsaved: usize = buffer
            .sealed
            .iter()
            .map(|(_, segment)| segment.reads())
            .sum();
        while unsaved > MAX_UNSAVED_READS && buffer.sealed.len() > 1 {
            unsaved -= buffer
                .sealed
                .pop_front()
                .map_or(0, |(_, segment)| segment.reads());
            ::log::error!(
                "the lake {} cannot be written; logged reads are being lost",
                self.state.root
            );
        }
        buffer.sealed.iter().cloned().collect()
    }
}

fn add(reads: &mut BTreeMap<Path, FileRead>, read: FileRead) {
    match reads.get_mut(&read.file) {
        Some(known) => known.absorb(read),
        None => drop(reads.insert(read.file.clone(), read)),
    }
}

fn scan(id: ScanId, reads: BTreeMap<Path, FileRead>) -> Scan {
    let reads = reads.into_values().collect();
    Scan { id, reads }
}

/// A guard that clears `flush_is_scheduled` when dropped, even if its runtime shuts down.
struct Scheduled(Weak<ScanLog>);

impl Scheduled {
    async fn flush(self, is_on_cloud: bool) {
        if is_on_cloud {
            for _ in 0..CLOUD_MAX_CHECKS {
                tokio::time::sleep(CLOUD_CHECK_EVERY).await;
                if self
                    .0
                    .upgrade()
                    .is_none_or(|log| log.open_requests() >= CLOUD_FLUSH_REQUESTS)
                {
                    break;
                }
            }
        } else {
            tokio::time::sleep(FLUSH_EVERY).await;
        }
        let log = self.0.upgrade();
        drop(self);
        if let Some(log) = log
            && let Err(error) = log.flush().await
        {
            ::log::warn!("{error}; the reads stay in memory until the next try");
        }
    }
}

impl Drop for Scheduled {
    fn drop(&mut self) {
        if let Some(log) = self.0.upgrade() {
            log.buffer.lock().flush_is_scheduled = false;
        }
    }
}

/// Saves the last reads of an app that exits without flushing. It takes a thread and a runtime
/// of its own, since the app's may be shutting down.
impl Drop for ScanLog {
    fn drop(&mut self) {
        let (state, unsaved) = (Arc::clone(&self.state), self.seal());
        if unsaved.is_empty() || self.never_saves || self.is_trial() {
            return;
        }
        let (done, wait) = mpsc::channel::<()>();
        let save = move || {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build();
            for (key, segment) in unsaved {
                let saved = runtime
                    .as_ref()
                    .map(|r| r.block_on(state.create(&key, &*segment)));
                if let Ok(Err(error)) = saved {
                    ::log::warn!("{error}; the last logged reads are lost");
                }
            }
            drop(done);
        };
        if std::thread::Builder::new().spawn(save).is_ok() {
            let _ = wait.recv_timeout(FLUSH_ON_DROP_TIMEOUT);
        }
    }
}

impl std::fmt::Debug for ScanLog {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ScanLog").finish_non_exhaustive()
    }
}
