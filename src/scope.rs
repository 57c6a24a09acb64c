//! The handle that an app opens and installs.

use std::sync::Arc;

use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use object_store::ObjectStore;
use object_store::local::LocalFileSystem;

use crate::access::scan_log::ScanLog;
use crate::clock::{Clock, SystemClock};
#[cfg(feature = "cluster")]
use crate::cluster::{Address, Dispatcher};
use crate::ops::options::{PlanOptions, PublishOptions, VacuumOptions};
use crate::ops::plan::Plan;
use crate::ops::{self, Analysis, Purpose, ScopeSession};
use crate::plan::report::bill::BillLine;
use crate::progress::{Progress, Reporter};
use crate::rewrite::outcome::AppliedStep;
use crate::scan::{TrackScans, Tracker};
use crate::state::StateStore;
use crate::storage::Location;
use crate::storage::meter::metered;
use crate::storage::registry::{Clouds, Connection};
use crate::table::event::{Event, HistoryEntry};

/// An open lake: the extension's log, plans and snapshots under one URL.
///
/// Clones share the lake, and one `Scope` can be installed in any number of sessions.
#[derive(Debug, Clone)]
pub struct Scope {
    pub(crate) state: Arc<StateStore>,
    pub(crate) log: Arc<ScanLog>,
    allows_changes: bool,
    #[cfg(feature = "cluster")]
    cluster: Option<Arc<Dispatcher>>,
}

/// Options for opening a [`Scope`].
#[must_use]
pub struct ScopeBuilder {
    url: String,
    store: Option<Arc<dyn ObjectStore>>,
    clouds: Clouds,
    clock: Arc<dyn Clock>,
    reporter: Reporter,
    allows_changes: bool,
    #[cfg(feature = "cluster")]
    cluster: Option<String>,
}

impl Scope {
    /// Opens the lake at a local path or a URL, and creates it if there is none. A cloud's
    /// settings come from the environment. Its sessions log and plan, and cannot change data.
    pub async fn open(url: impl Into<String>) -> Result<Self> {
        Self::builder(url).open().await
    }

    /// Starts to open the lake at `url`, with options.
    pub fn builder(url: impl Into<String>) -> ScopeBuilder {
        ScopeBuilder {
            url: url.into(),
            store: None,
            clouds: Clouds::default(),
            clock: Arc::new(SystemClock),
            reporter: Reporter::default(),
            allows_changes: false,
            #[cfg(feature = "cluster")]
            cluster: None,
        }
    }

    /// Adds the `scope_*` functions, the `scope.*` settings and read logging to a session.
    /// Its tables, stores, rules and other settings stay as they are. It gains the store of each
    /// of the scope's clouds that it has none for.
    ///
    /// A session can have one `Scope`, so a second install is an error.
    pub fn install(&self, context: &SessionContext) -> Result<()> {
        let session_state = context.state_ref();
        let mut session_state = session_state.write();
        if session_state
            .analyzer()
            .rules
            .iter()
            .any(|rule| rule.name() == TrackScans::NAME)
        {
            return plan_err!("a Scope is already installed in this session");
        }
        let registry = &session_state.runtime_env().object_store_registry;
        self.state.clouds.register(registry.as_ref())?;
        let tracker = Arc::new(Tracker::new(&self.state, &self.log));
        crate::sql::install(&mut session_state, &tracker, self.allows_changes)?;
        tracker.install(&mut session_state);
        #[cfg(feature = "cluster")]
        if let Some(dispatcher) = &self.cluster {
            crate::cluster::install(&mut session_state, dispatcher);
        }
        Ok(())
    }

    /// Writes the reads logged so far to the lake.
    ///
    /// That also happens when the scope and its sessions have all been dropped, and every two
    /// seconds, or for a lake on a cloud, every 1 to 30 minutes. Call this before `std::process::exit`, or to learn whether the log can be written.
    pub async fn flush(&self) -> Result<()> {
        Ok(self.log.flush().await?)
    }

    /// Finds the cheapest tier and codec for the files of tables in `context`. It changes no file.
    ///
    /// This and the methods below are what the SQL functions of the same names run.
    /// [`ErrorKind::of`](crate::ErrorKind::of) tells what to do about their errors.
    pub async fn plan(&self, context: &SessionContext, options: &PlanOptions) -> Result<Plan> {
        let analysis = Analysis::gather(&self.session(context), options, Purpose::Plan).await?;
        Ok(ops::plan::plan(&self.state, &analysis).await?)
    }

    /// What the files and their logged reads cost as they are, by table and tier.
    pub async fn bill(
        &self,
        context: &SessionContext,
        options: &PlanOptions,
    ) -> Result<Vec<BillLine>> {
        let analysis = Analysis::gather(&self.session(context), options, Purpose::Bill).await?;
        Ok(ops::bill::bill(&analysis).await?)
    }

    /// Stages and verifies the files of a [`Plan`], changes classes, and switches the sessions that
    /// have this scope over. The original files stay until [`Self::publish`].
    ///
    /// Calling it is the app's own choice, so it needs no [`ScopeBuilder::allow_changes`].
    pub async fn apply(&self, context: &SessionContext, plan_id: &str) -> Result<Vec<AppliedStep>> {
        Ok(ops::changes::apply(&self.session(context), plan_id).await?)
    }

    /// Puts staged files in their tables' folders, in place of the originals. That cannot be undone.
    pub async fn publish(
        &self,
        context: &SessionContext,
        options: &PublishOptions,
    ) -> Result<Vec<Event>> {
        Ok(ops::changes::publish(&self.session(context), options).await?)
    }

    /// Deletes the staged files that nothing needs any more.
    pub async fn vacuum(
        &self,
        context: &SessionContext,
        options: &VacuumOptions,
    ) -> Result<Vec<Event>> {
        Ok(ops::changes::vacuum(&self.session(context), options).await?)
    }

    /// Undoes the last apply to `table`, or returns it to `snapshot`, as far back as the last
    /// publish. Gives the new snapshot of each of the table's locations that changed.
    pub async fn rollback(
        &self,
        context: &SessionContext,
        table: &str,
        snapshot: Option<u64>,
    ) -> Result<Vec<HistoryEntry>> {
        Ok(ops::changes::rollback(&self.session(context), table, snapshot).await?)
    }

    pub(crate) fn session(&self, context: &SessionContext) -> ScopeSession {
        ScopeSession {
            state: Arc::clone(&self.state),
            log: Arc::clone(&self.log),
            datafusion: context.state(),
        }
    }
}

impl ScopeBuilder {
    /// Lets SQL run `scope_apply`, `scope_publish`, `scope_rollback`, `scope_vacuum`,
    /// `scope_restore` and `scope_import`. No `SET` can do that.
    pub fn allow_changes(mut self, allow: bool) -> Self {
        self.allows_changes = allow;
        self
    }

    /// The store that the lake's URL is in, if that is neither the local disk nor a cloud.
    pub fn with_store(mut self, store: Arc<dyn ObjectStore>) -> Self {
        self.store = Some(store);
        self
    }

    /// Adds a bucket or container that holds tables, a tier or the lake itself.
    #[cfg(feature = "cloud")]
    pub fn with_cloud(self, cloud: crate::Cloud) -> Self {
        cloud.add_to(&self.clouds);
        self
    }

    /// Runs queries on tables, profiling and rewriting on the [cluster](crate::cluster) whose scheduler
    /// is at `df://HOST:PORT`. [`Scope::install`] then drops a session's prepared statements.
    #[cfg(feature = "cluster")]
    pub fn with_cluster(mut self, url: impl Into<String>) -> Self {
        self.cluster = Some(url.into());
        self
    }

    /// Calls `callback` when a run over files starts, after each file, and when it is over. It is
    /// called on the async threads, so it should return quickly. Each run is also a `tracing` span
    /// named `scope_work`, within the `scope_function` span of the SQL function.
    ///
    /// ```
    /// # async fn open(lake: &str) -> datafusion::error::Result<()> {
    /// let scope = datafusion_scope::Scope::builder(lake)
    ///     .with_progress(|at| eprintln!("{:?}: {} of {}", at.work, at.done_bytes, at.total_bytes))
    ///     .open()
    ///     .await?;
    /// # scope.flush().await
    /// # }
    /// ```
    pub fn with_progress(mut self, callback: impl Fn(&Progress) + Send + Sync + 'static) -> Self {
        self.reporter = Reporter(Some(Arc::new(callback)));
        self
    }

    /// Replaces the system clock.
    pub fn with_clock(mut self, clock: Arc<dyn Clock>) -> Self {
        self.clock = clock;
        self
    }

    /// Opens the lake, and creates it if there is none.
    pub async fn open(self) -> Result<Scope> {
        let root = Location::parse(&self.url)?;
        #[cfg(feature = "cluster")]
        let scheduler = self.cluster.as_deref().map(Address::parse).transpose()?;
        #[cfg(feature = "cloud")]
        if self.store.is_none() && self.clouds.get(&root).is_none() && root.is_on_cloud() {
            crate::Cloud::from_env(&root.store)?.add_to(&self.clouds);
        }
        let connection = match self.store.map(Connection::plain).or(self.clouds.get(&root)) {
            Some(connection) => connection,
            None if root.scheme() == "file" => Connection::plain(Arc::new(LocalFileSystem::new())),
            None => {
                return plan_err!(
                    "the lake {root} is not local, so it needs its store; pass that to \
                     ScopeBuilder::with_store, or use a local path"
                );
            }
        };
        let state = StateStore::at(root, connection, self.clouds, self.clock, self.reporter);
        let (state, requests) = metered(state.open()).await;
        let state = state?;
        #[cfg(feature = "cluster")]
        let (state, cluster) = crate::cluster::join(state, scheduler)?;
        let state = Arc::new(state);
        let log = Arc::new(ScanLog::new(Arc::clone(&state)));
        log.record_overhead(None, None, requests);
        Ok(Scope {
            log,
            state,
            allows_changes: self.allows_changes,
            #[cfg(feature = "cluster")]
            cluster,
        })
    }
}

/// Leaves out the URL and the store, either of which may hold credentials.
impl std::fmt::Debug for ScopeBuilder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut builder = f.debug_struct("ScopeBuilder");
        builder
            .field("allows_changes", &self.allows_changes)
            .finish_non_exhaustive()
    }
}
