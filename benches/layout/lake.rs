//! A scratch copy of some tables, with a lake of its own.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};
use datafusion::error::Result;
use datafusion::prelude::{ParquetReadOptions, SessionContext};
use datafusion_scope::Scope;
use deltalake_core::operations::convert_to_delta::ConvertToDeltaBuilder;
use tempfile::TempDir;

pub struct Lake {
    /// Holds a folder for each table.
    pub tables: PathBuf,
    scope: Scope,
    _scratch: TempDir,
}

/// What one run of a workload read, and the bill if it repeats.
pub struct Meter {
    pub bytes: f64,
    pub dollars: f64,
}

/// What a plan predicts: the whole cost, the part of it that is paid once, and the size.
pub struct Planned {
    pub dollars: f64,
    pub one_off: f64,
    pub bytes: f64,
}

impl Lake {
    /// For work that changes no file.
    pub async fn over(tables: &Path) -> Result<Self> {
        Self::open(tables.into(), tempfile::tempdir()?).await
    }

    pub async fn copy_of(source: &Path) -> Result<Self> {
        let scratch = tempfile::tempdir()?;
        let tables = scratch.path().join("tables");
        for table in entries(source)? {
            let folder = tables.join(name(&table));
            std::fs::create_dir_all(&folder)?;
            for file in entries(&table)? {
                std::fs::copy(&file, folder.join(name(&file)))?;
            }
        }
        Self::open(tables, scratch).await
    }

    async fn open(tables: PathBuf, scratch: TempDir) -> Result<Self> {
        let lake = scratch.path().join("lake").to_string_lossy().into_owned();
        let scope = Scope::builder(lake).allow_changes(true).open().await?;
        Ok(Self {
            tables,
            scope,
            _scratch: scratch,
        })
    }

    /// Footers are read before the log starts, as in a service that has been up for a while.
    pub async fn session(&self) -> Result<SessionContext> {
        let ctx = plain(&self.tables).await?;
        self.scope.install(&ctx)?;
        Ok(ctx)
    }

    /// Gives each table a Delta log, and gives a session on them without and with the extension.
    pub async fn as_delta_tables(&self) -> Result<[SessionContext; 2]> {
        let (plain, logged) = (SessionContext::new(), SessionContext::new());
        self.scope.install(&logged)?;
        for folder in entries(&self.tables)? {
            let (name, location) = (name(&folder), folder.display().to_string());
            let table = ConvertToDeltaBuilder::new()
                .with_location(&location)
                .await?;
            let provider = table.table_provider().with_session(Arc::new(plain.state()));
            plain.register_table(&name, provider.await?)?;
            let create =
                format!("CREATE EXTERNAL TABLE {name} STORED AS DELTA LOCATION '{location}'");
            run(&logged, &create).await?;
        }
        Ok([plain, logged])
    }

    /// Runs `queries`, and bills them on the `terms` of `scope_bill`.
    pub async fn meter(&self, queries: &[String], terms: &str) -> Result<Meter> {
        let (ctx, since) = (self.session().await?, chrono::Utc::now().to_rfc3339());
        seconds(&ctx, queries).await?;
        let scans = format!("SELECT sum(bytes) FROM scope_scans() WHERE at >= '{since}'");
        let bill = format!("SELECT sum(total_cost) FROM scope_bill(since => '{since}', {terms})");
        Ok(Meter {
            bytes: number(&ctx, &scans).await?,
            dollars: number(&ctx, &bill).await?,
        })
    }

    /// Plans and carries it all out.
    pub async fn optimise(&self, arguments: &str) -> Result<Planned> {
        let ctx = self.session().await?;
        let plan = format!("CREATE TABLE plan AS SELECT * FROM scope_plan({arguments})");
        run(&ctx, &plan).await?;
        let skipped = "SELECT count(*) FROM scope_apply() WHERE action = 'skipped'";
        let start = cpu_time::ProcessTime::now();
        assert_eq!(number(&ctx, skipped).await?, 0.0);
        println!("  the apply took {:.0?} of CPU time", start.elapsed());
        run(&ctx, "SELECT * FROM scope_publish(retain_hours => 0)").await?;
        run(
            &ctx,
            "SELECT * FROM scope_vacuum(retain_hours => 0, dry_run => false)",
        )
        .await?;
        if std::env::var_os("SHOW_PLANS").is_some() {
            let summary = "SELECT table_name, action, tier, codec, sum(files), sum(bytes_before), \
                sum(bytes_after), sum(cost_after), min(reason) FROM plan GROUP BY 1, 2, 3, 4 ORDER BY 1";
            ctx.sql(summary).await?.show().await?;
        }
        Ok(Planned {
            dollars: number(&ctx, "SELECT sum(cost_after) FROM plan").await?,
            one_off: number(&ctx, "SELECT sum(move_cost) FROM plan").await?,
            bytes: number(&ctx, "SELECT sum(bytes_after) FROM plan").await?,
        })
    }
}

/// DataFusion without the extension.
pub async fn plain(tables: &Path) -> Result<SessionContext> {
    let ctx = SessionContext::new();
    for table in entries(tables)? {
        let (name, location) = (name(&table), format!("{}/", table.display()));
        ctx.register_parquet(&name, location, ParquetReadOptions::default())
            .await?;
        run(&ctx, &format!("SELECT count(*) FROM {name}")).await?;
    }
    Ok(ctx)
}

pub fn stored_bytes(tables: &Path) -> Result<f64> {
    let mut bytes = 0;
    for table in entries(tables)? {
        for file in entries(&table)?.into_iter().filter(|path| path.is_file()) {
            bytes += file.metadata()?.len();
        }
    }
    Ok(bytes as f64)
}

pub fn entries(folder: &Path) -> std::io::Result<Vec<PathBuf>> {
    folder.read_dir()?.map(|entry| Ok(entry?.path())).collect()
}

pub fn name(path: &Path) -> String {
    path.file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .into_owned()
}

pub async fn run(ctx: &SessionContext, sql: &str) -> Result<Vec<RecordBatch>> {
    ctx.sql(sql).await?.collect().await
}

pub async fn number(ctx: &SessionContext, sql: &str) -> Result<f64> {
    let column = cast(run(ctx, sql).await?[0].column(0), &DataType::Float64)?;
    Ok(column.as_primitive::<Float64Type>().value(0))
}

pub async fn seconds(ctx: &SessionContext, queries: &[String]) -> Result<f64> {
    let start = Instant::now();
    for query in queries {
        run(ctx, query).await?;
    }
    Ok(start.elapsed().as_secs_f64())
}

/// For each session, the sum of each query's median time. They take turns to go first.
pub async fn race(
    sessions: [&SessionContext; 2],
    queries: &[String],
    rounds: usize,
) -> Result<[f64; 2]> {
    let mut totals = [0.0; 2];
    for query in queries.chunks(1) {
        let mut times = [Vec::new(), Vec::new()];
        for round in 0..rounds {
            for side in [round % 2, 1 - round % 2] {
                times[side].push(seconds(sessions[side], query).await?);
            }
        }
        for (total, mut times) in totals.iter_mut().zip(times) {
            times.sort_by(f64::total_cmp);
            *total += times[rounds / 2];
        }
    }
    Ok(totals)
}
