//! The hooks into DataFusion that log reads and read tables through their snapshots.
//!
//! The app's tables and store registry are left alone. For each query an analyzer rule wraps the
//! listing tables in its plan, and the wrapper scans them with a store of its own.

mod factory;
mod parquet;
mod provider;
mod session;
mod store;
mod text;

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::execution::SessionState;
use object_store::path::Path;
use parking_lot::Mutex;

use crate::lake::Lake;
use crate::lake::log::ScanLog;
pub(crate) use provider::{TrackScans, scan_unlogged};

/// What the hooks of all sessions of one lake share.
#[derive(Debug)]
pub(crate) struct Tracker {
    pub lake: Arc<Lake>,
    pub log: Arc<ScanLog>,
    /// The files that have been warned about, so that each query does not repeat it.
    warned: Mutex<HashSet<Path>>,
}

impl Tracker {
    pub(crate) fn new(lake: Arc<Lake>) -> Self {
        Self {
            log: Arc::new(ScanLog::new(Arc::clone(&lake))),
            lake,
            warned: Mutex::default(),
        }
    }

    pub(crate) fn install(self: &Arc<Self>, state: &mut SessionState) {
        state.add_analyzer_rule(Arc::new(TrackScans(Arc::clone(self))));
        factory::wrap_text_factories(state, self);
    }
}
