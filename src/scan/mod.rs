//! The hooks into DataFusion that log reads and read tables through their snapshots.
//!
//! The app's tables and store registry are left alone. For each query an analyzer rule wraps the
//! listing tables and Delta tables in its plan, and the wrapper scans them with a store of its own.

mod archived;
#[cfg(feature = "cluster")]
pub(crate) mod cluster_codec;
#[cfg(feature = "delta")]
mod delta;
mod factory;
mod filters;
mod infer;
mod listings;
mod parquet;
mod pinned;
mod provider;
mod session;
mod store;
mod text;
mod widen;

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::execution::SessionState;
use datafusion::execution::runtime_env::RuntimeEnv;
use object_store::path::Path;
use parking_lot::Mutex;
use twox_hash::XxHash3_64;

use crate::access::scan_log::ScanLog;
use crate::error::Result;
use crate::state::store::StateStore;
use crate::storage::{Location, Storage};
#[cfg(feature = "shell")]
pub(crate) use factory::SkipDamaged;
use listings::Listings;
pub(crate) use provider::{TrackScans, scan_unlogged};
#[cfg(any(feature = "cluster", feature = "shell"))]
pub(crate) use provider::{is_delta_scan, is_folder_scan};

/// What the hooks of one session share.
#[derive(Debug)]
pub(crate) struct Tracker {
    pub state: Arc<StateStore>,
    pub log: Arc<ScanLog>,
    /// The files that have been warned about, so that each query does not repeat it.
    warned: Mutex<HashSet<Path>>,
    /// Hashes of the names that queries have listed.
    listed: Mutex<HashSet<u64>>,
    /// The locations that were last found to be folders, and so need no look-up as files.
    folders: Mutex<HashSet<Location>>,
    /// The listings that queries share under a TTL.
    listings: Arc<Listings>,
}

impl Tracker {
    pub(crate) fn new(state: &Arc<StateStore>, log: &Arc<ScanLog>) -> Self {
        Self {
            state: Arc::clone(state),
            log: Arc::clone(log),
            warned: Mutex::default(),
            listed: Mutex::default(),
            folders: Mutex::default(),
            listings: Arc::default(),
        }
    }

    fn storage_at(&self, root: &Location, runtime: &RuntimeEnv) -> Result<Storage> {
        let storage = self.state.storage_at(root, runtime)?;
        Ok(storage.for_queries(self.log.is_trial()))
    }

    fn is_first_listing(&self, name: &Path) -> bool {
        let hash = XxHash3_64::oneshot(name.as_ref().as_bytes());
        self.listed.lock().insert(hash)
    }

    pub(crate) fn install(self: &Arc<Self>, session_state: &mut SessionState) {
        session_state.add_analyzer_rule(Arc::new(TrackScans(Arc::clone(self))));
        factory::wrap_factories(session_state, self);
        #[cfg(feature = "delta")]
        delta::add_factory(session_state, self);
    }
}
