//! The predictors as `scope_plan` uses them, and the cost of the plans that they lead to.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Instant;

use arrow::array::RecordBatch;
use arrow::util::display::array_value_to_string;
use datafusion::prelude::SessionContext;
use datafusion_scope::{Scope, internal};
use parquet::basic::Compression;

use crate::score::Score;
use crate::{Result, cut, encode};

/// Not Snappy, whose size is the file's own.
const CODECS: [&str; 3] = ["lz4_raw", "gzip(6)", "zstd(3)"];
const PREDICTORS: [&str; 5] = ["auto", "gbdt", "forest", "average", "sample"];

pub struct Lake {
    name: &'static str,
    pub folder: PathBuf,
    tables: Vec<String>,
    queries: Vec<String>,
}

impl Lake {
    pub fn tpch(name: &'static str, folder: PathBuf, scale: f64, key_order: bool) -> Result<Self> {
        let (tables, queries) = internal::generate_tpch(&folder, scale, key_order)?;
        let tables = tables.into_iter().map(str::to_string).collect();
        Ok(Self {
            name,
            folder,
            tables,
            queries,
        })
    }

    pub fn real(
        name: &'static str,
        folder: PathBuf,
        tables: &[(String, RecordBatch)],
        pieces: usize,
    ) -> Result<Self> {
        for (table, batch) in tables {
            std::fs::create_dir_all(folder.join(table))?;
            for (index, piece) in cut(batch, pieces).enumerate() {
                let file = folder.join(table).join(format!("{index:02}.parquet"));
                std::fs::write(file, encode(&piece, Compression::SNAPPY)?)?;
            }
        }
        let tables: Vec<String> = tables.iter().map(|(table, _)| table.clone()).collect();
        let queries = tables
            .iter()
            .step_by(2)
            .map(|table| format!("SELECT * FROM {table}"))
            .collect();
        Ok(Self {
            name,
            folder,
            tables,
            queries,
        })
    }

    /// A session on a fresh lake that has logged the workload. The paper's prices have no fee
    /// for requests, so every choice hangs on the predictions.
    pub async fn session(&self, lake: &str) -> Result<SessionContext> {
        let ctx = SessionContext::new();
        let path = |name: &str| self.folder.join(name).to_string_lossy().into_owned();
        for table in &self.tables {
            ctx.register_parquet(table, path(table), Default::default())
                .await?;
        }
        let scope = Scope::builder(path(&format!("lake-{lake}"))).allow_changes(true);
        scope.open().await?.install(&ctx)?;
        let codecs = format!("SET scope.codecs = '{}'", CODECS.join(","));
        let settings = [
            "SET scope.prices = 'paper'",
            "SET scope.log_days = 7",
            &codecs,
        ];
        for sql in settings
            .into_iter()
            .chain(self.queries.iter().map(String::as_str))
        {
            ctx.sql(sql).await?.collect().await?;
        }
        Ok(ctx)
    }

    /// The ratio of each file under each codec.
    async fn ratios(&self, ctx: &SessionContext) -> Result<BTreeMap<String, f64>> {
        let mut ratios = BTreeMap::new();
        for table in &self.tables {
            let sql = format!(
                "SELECT concat('{table}/', file, codec), ratio FROM scope_compression('{table}')"
            );
            for row in rows(ctx, &sql).await? {
                ratios.insert(row[0].clone(), row[1].parse()?);
            }
        }
        Ok(ratios)
    }

    /// A session whose estimates are all real sizes, since it has written every file in every codec.
    async fn truth(&self) -> Result<SessionContext> {
        let ctx = self.session("truth").await?;
        for codec in CODECS {
            rows(&ctx, &format!("SELECT * FROM scope_plan(force => true, codecs => '{codec}', predictor => 'average')")).await?;
            rows(&ctx, "SELECT * FROM scope_apply()").await?;
            for table in &self.tables {
                rows(&ctx, &format!("SELECT * FROM scope_rollback('{table}')")).await?;
            }
            rows(
                &ctx,
                "SELECT * FROM scope_vacuum(retain_hours => 0, dry_run => false)",
            )
            .await?;
        }
        Ok(ctx)
    }
}

async fn rows(ctx: &SessionContext, sql: &str) -> Result<Vec<Vec<String>>> {
    let mut rows = Vec::new();
    for batch in ctx.sql(sql).await?.collect().await? {
        for row in 0..batch.num_rows() {
            let cells = batch
                .columns()
                .iter()
                .map(|column| array_value_to_string(column, row));
            rows.push(cells.collect::<std::result::Result<_, _>>()?);
        }
    }
    Ok(rows)
}

/// Applies the session's plan, and prices the result at the sizes that were really written.
async fn cost_of_plan(ctx: &SessionContext) -> Result<f64> {
    let moving: f64 = rows(ctx, "SELECT sum(move_cost) FROM scope_plan()").await?[0][0].parse()?;
    rows(ctx, "SELECT * FROM scope_apply()").await?;
    let running: f64 =
        rows(ctx, "SELECT sum(cost_before) FROM scope_plan()").await?[0][0].parse()?;
    Ok(moving + running)
}

pub async fn report(lakes: &[Lake]) -> Result<()> {
    println!(
        "| Tables | `predictor` | Ratio: {} | From a model | Seconds | Plan cost over the true plan's |",
        Score::HEADER
    );
    println!("|{}", " --- |".repeat(8));
    for lake in lakes {
        let ctx = lake.truth().await?;
        let (truth, best) = (lake.ratios(&ctx).await?, cost_of_plan(&ctx).await?);
        for predictor in PREDICTORS {
            let ctx = lake.session(predictor).await?;
            rows(&ctx, &format!("SET scope.predictor = '{predictor}'")).await?;
            let start = Instant::now();
            let ratios = lake.ratios(&ctx).await?;
            let seconds = start.elapsed().as_secs_f64();
            let mut modelled = 0;
            for table in &lake.tables {
                modelled += rows(
                    &ctx,
                    &format!(
                        "SELECT 1 FROM scope_compression('{table}') WHERE predictor <> 'sample'"
                    ),
                )
                .await?
                .len();
            }
            let modelled = 100.0 * modelled as f64 / ratios.len() as f64;
            let score = Score(
                ratios
                    .iter()
                    .map(|(case, ratio)| (*ratio, truth[case]))
                    .collect(),
            );
            let excess = 100.0 * (cost_of_plan(&ctx).await? / best - 1.0);
            println!(
                "| {} | {predictor} | {score} | {modelled:.0}% | {seconds:.1} | {excess:+.2}% |",
                lake.name
            );
        }
    }
    Ok(())
}
