//! A store with a table folder and a lake in it, and sessions that stand for separate processes.

pub mod bucket;
#[cfg(feature = "cluster")]
pub mod cluster;
pub mod data;
pub mod faults;
pub mod mock;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use arrow::array::RecordBatch;
use arrow::util::display::array_value_to_string;
use bytes::Bytes;
use chrono::{DateTime, TimeDelta, Utc};
use datafusion::error::Result;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_scope::{Clock, Cloud, Scope, ScopeBuilder};
use futures::TryStreamExt;
use object_store::local::LocalFileSystem;
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use parking_lot::Mutex;
use tempfile::TempDir;

use bucket::Bucket;
use faults::FaultyStore;

/// Test files are too small for a rewrite to pay.
pub const FORCE: &str = "force => true, codecs => 'zstd(3)'";
pub const PLAN: &str = "SELECT * FROM scope_plan(force => true, codecs => 'zstd(3)')";
pub const COMPACT: &str =
    "SELECT * FROM scope_plan(force => true, codecs => 'zstd(3)', compact => true)";
pub const APPLY: &str = "SELECT action FROM scope_apply()";
pub const PUBLISH: &str = "SELECT action FROM scope_publish(retain_hours => 0)";
pub const VACUUM: &str = "SELECT action FROM scope_vacuum(retain_hours => 0, dry_run => false)";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Backend {
    Disk,
    /// Has conditional puts and no file locks, as a cloud store does.
    Memory,
    /// See [`World::on`].
    Cloud,
}

/// The system's time plus an offset, so that it agrees with the times of files.
#[derive(Debug, Default)]
pub struct SkippingClock(Mutex<TimeDelta>);

impl Clock for SkippingClock {
    fn now(&self) -> SystemTime {
        (Utc::now() + *self.0.lock()).into()
    }
}

#[derive(Clone)]
pub struct World {
    pub backend: Backend,
    pub store: Arc<dyn ObjectStore>,
    pub bucket: Option<Bucket>,
    /// Whether sessions are given the bucket as a cloud, besides its store.
    pub gives_cloud: bool,
    /// The cluster that sessions use.
    #[cfg(feature = "cluster")]
    pub scheduler: Option<String>,
    /// Whether the versions of files on a disk outlast a copy.
    hides_inodes: bool,
    cloud: Option<Cloud>,
    memory: Arc<InMemory>,
    folder: Arc<TempDir>,
    clock: Arc<SkippingClock>,
    /// Run at the start of each session, with `$` standing for the world's URL.
    tables: Arc<Mutex<Vec<String>>>,
}

pub struct Session {
    pub ctx: SessionContext,
    pub faults: FaultyStore,
    pub scope: Option<Scope>,
    url: String,
}

impl World {
    pub fn new(backend: Backend) -> Self {
        let memory = Arc::new(InMemory::new());
        Self {
            backend,
            store: match backend {
                Backend::Disk => Arc::new(LocalFileSystem::new()),
                Backend::Memory | Backend::Cloud => memory.clone(),
            },
            bucket: None,
            gives_cloud: true,
            #[cfg(feature = "cluster")]
            scheduler: None,
            hides_inodes: false,
            cloud: None,
            memory,
            folder: Arc::new(TempDir::new().unwrap()),
            clock: Arc::default(),
            tables: Arc::default(),
        }
    }

    /// A world whose plans and staged files are still current after [`Self::rewound`].
    pub fn rewindable(backend: Backend) -> Self {
        Self {
            hides_inodes: backend == Backend::Disk,
            ..Self::new(backend)
        }
    }

    pub fn on(bucket: Bucket) -> Self {
        let cloud = bucket.cloud();
        Self {
            store: cloud.store(),
            bucket: Some(bucket),
            cloud: Some(cloud),
            ..Self::new(Backend::Cloud)
        }
    }

    /// The table `t` on a disk, with `files` Parquet files of `rows` rows.
    pub async fn with_files(files: i64, rows: i64) -> Self {
        let world = Self::new(Backend::Disk);
        world.fill(files, rows).await;
        world
    }

    pub async fn fill(&self, files: i64, rows: i64) {
        for file in 0..files {
            self.put(
                &format!("t/{file:02}.parquet"),
                data::parquet(file * rows..(file + 1) * rows),
            )
            .await;
        }
        self.define("t (id BIGINT, note VARCHAR) STORED AS PARQUET LOCATION '$/t/'");
    }

    pub fn define(&self, table: &str) {
        self.prepare(&format!("CREATE EXTERNAL TABLE {table}"));
    }

    pub fn prepare(&self, sql: &str) {
        self.tables.lock().push(sql.to_string());
    }

    pub fn path(&self, name: &str) -> std::path::PathBuf {
        self.folder.path().join("world").join(name)
    }

    pub fn url(&self) -> String {
        match self.backend {
            Backend::Disk => self
                .path("")
                .to_str()
                .unwrap()
                .trim_end_matches('/')
                .to_string(),
            Backend::Memory => "memory://bucket".to_string(),
            Backend::Cloud => self.bucket.as_ref().unwrap().url(),
        }
    }

    fn key(&self, name: &str) -> Path {
        match self.backend {
            Backend::Disk => Path::from_absolute_path(self.path(name)).unwrap(),
            Backend::Memory | Backend::Cloud => Path::parse(name).unwrap(),
        }
    }

    pub fn skip_hours(&self, hours: f64) {
        *self.clock.0.lock() += TimeDelta::milliseconds((hours * 3.6e6) as i64);
    }

    pub fn set_time(&self, time: &str) {
        *self.clock.0.lock() = time.parse::<DateTime<Utc>>().unwrap() - Utc::now();
    }

    pub async fn put(&self, name: &str, bytes: impl Into<Bytes>) {
        self.store
            .put(&self.key(name), bytes.into().into())
            .await
            .unwrap();
    }

    pub async fn delete(&self, name: &str) {
        self.store.delete(&self.key(name)).await.unwrap();
    }

    /// The objects under `folder` and their bytes, by their names within it.
    pub async fn files(&self, folder: &str) -> BTreeMap<String, Bytes> {
        let root = self.key(folder);
        let objects: Vec<_> = self.store.list(Some(&root)).try_collect().await.unwrap();
        let mut files = BTreeMap::new();
        for object in objects {
            let name = Path::from_iter(object.location.prefix_match(&root).unwrap());
            let bytes = self
                .store
                .get(&object.location)
                .await
                .unwrap()
                .bytes()
                .await;
            files.insert(name.to_string(), bytes.unwrap());
        }
        files
    }

    pub async fn names(&self, folder: &str) -> Vec<String> {
        self.files(folder).await.into_keys().collect()
    }

    /// This world as it was when this was first called.
    pub fn rewound(&self) -> Self {
        if self.backend == Backend::Memory {
            let memory = Arc::new(self.memory.fork());
            return Self {
                store: memory.clone(),
                memory,
                ..self.clone()
            };
        }
        let (live, saved) = (self.path(""), self.folder.path().join("saved"));
        if saved.exists() {
            std::fs::remove_dir_all(&live).unwrap();
            copy_tree(&saved, &live);
        } else {
            copy_tree(&live, &saved);
        }
        self.clone()
    }

    pub async fn session(&self) -> Session {
        self.session_on("lake", true).await
    }

    pub async fn session_on(&self, lake: &str, allow_changes: bool) -> Session {
        let session = self.bare();
        let scope = Scope::builder(format!("{}/{lake}", self.url()))
            .with_store(Arc::new(session.faults.clone()));
        self.install(session, scope.allow_changes(allow_changes))
            .await
    }

    pub async fn session_with_lake_in(&self, folder: &std::path::Path) -> Session {
        self.install(
            self.bare(),
            Scope::builder(folder.to_str().unwrap()).allow_changes(true),
        )
        .await
    }

    async fn install(&self, mut session: Session, scope: ScopeBuilder) -> Session {
        let scope = scope.with_clock(self.clock.clone());
        let clouds = self.cloud.clone().filter(|_| self.gives_cloud).into_iter();
        let scope = clouds.fold(scope, ScopeBuilder::with_cloud);
        #[cfg(feature = "cluster")]
        let scope = self
            .scheduler
            .iter()
            .fold(scope, ScopeBuilder::with_cluster);
        let scope = scope.open().await.unwrap();
        scope.install(&session.ctx).unwrap();
        session.scope = Some(scope);
        self.register(session).await
    }

    /// DataFusion without the extension.
    pub async fn plain(&self) -> Session {
        self.register(self.bare()).await
    }

    fn bare(&self) -> Session {
        let config = SessionConfig::new()
            .with_target_partitions(2)
            .with_information_schema(true);
        let (ctx, faults) = (
            SessionContext::new_with_config(config),
            FaultyStore::new(self.store.clone()).hiding_inodes(self.hides_inodes),
        );
        let url = match self.backend {
            Backend::Disk => ObjectStoreUrl::local_filesystem(),
            Backend::Memory | Backend::Cloud => ObjectStoreUrl::parse(self.url()).unwrap(),
        };
        ctx.register_object_store(url.as_ref(), Arc::new(faults.clone()));
        Session {
            ctx,
            faults,
            scope: None,
            url: self.url(),
        }
    }

    async fn register(&self, session: Session) -> Session {
        let tables = self.tables.lock().clone();
        for table in tables {
            session.run(&table).await;
        }
        session.faults.reset();
        session
    }
}

fn copy_tree(from: &std::path::Path, to: &std::path::Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        match entry.file_type().unwrap().is_dir() {
            true => copy_tree(&entry.path(), &to.join(entry.file_name())),
            false => copy_file(&entry.path(), &to.join(entry.file_name())),
        }
    }
}

/// Copies a file with its time.
pub fn copy_file(from: &std::path::Path, to: &std::path::Path) {
    std::fs::copy(from, to).unwrap();
    let time = from.metadata().unwrap().modified().unwrap();
    std::fs::File::open(to).unwrap().set_modified(time).unwrap();
}

pub fn cells(batches: &[RecordBatch]) -> Vec<Vec<String>> {
    let cell = |column: &arrow::array::ArrayRef, row| match column.is_null(row) {
        true => "NULL".to_string(),
        false => array_value_to_string(column, row).unwrap(),
    };
    let row = |batch: &RecordBatch, row| {
        batch
            .columns()
            .iter()
            .map(|column| cell(column, row))
            .collect()
    };
    batches
        .iter()
        .flat_map(|batch| (0..batch.num_rows()).map(move |index| row(batch, index)))
        .collect()
}

impl Session {
    pub async fn batches(&self, sql: &str) -> Result<Vec<RecordBatch>> {
        self.ctx
            .sql(&sql.replace("'$/", &format!("'{}/", self.url)))
            .await?
            .collect()
            .await
    }

    /// Each row as its values with spaces between.
    pub async fn try_run(&self, sql: &str) -> Result<Vec<String>> {
        Ok(cells(&self.batches(sql).await?)
            .iter()
            .map(|row| row.join(" "))
            .collect())
    }

    pub async fn run(&self, sql: &str) -> Vec<String> {
        self.try_run(sql)
            .await
            .unwrap_or_else(|error| panic!("{sql}: {error}"))
    }

    pub async fn run_all(&self, statements: &[&str]) {
        for sql in statements {
            self.run(sql).await;
        }
    }

    pub async fn one(&self, sql: &str) -> String {
        let rows = self.run(sql).await;
        assert_eq!(rows.len(), 1, "{sql}: {rows:?}");
        rows[0].clone()
    }

    pub async fn number(&self, sql: &str) -> f64 {
        self.one(sql).await.parse().unwrap()
    }

    pub async fn fails(&self, sql: &str, cause: &str) {
        match self.try_run(sql).await {
            Ok(rows) => panic!("{sql} gave {rows:?}, not an error with '{cause}'"),
            Err(error) => assert!(
                error.to_string().contains(cause),
                "{sql}: '{error}' lacks '{cause}'"
            ),
        }
    }

    /// The sorted `id` of every row of `table`.
    pub async fn try_ids(&self, table: &str) -> Result<Vec<i64>> {
        let rows = self.try_run(&format!("SELECT id FROM {table}")).await?;
        let mut ids: Vec<i64> = rows.iter().map(|id| id.parse().unwrap()).collect();
        ids.sort_unstable();
        Ok(ids)
    }

    pub async fn ids(&self, table: &str) -> Vec<i64> {
        self.try_ids(table).await.unwrap()
    }

    pub async fn plan_id(&self, sql: &str) -> String {
        self.one(&sql.replace('*', "DISTINCT plan_id")).await
    }
}

pub fn range(ids: std::ops::Range<i64>) -> Vec<i64> {
    ids.collect()
}
