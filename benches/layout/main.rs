//! What tuning and sorting achieve, and what logging and planning cost.
//!
//! `cargo bench --bench layout -- PART…` runs the named parts. `SHOW_PLANS=1` prints the plans.
//! `TPCH_DIR` names a folder that keeps the generated tables, for later runs and for the scripts.
//! `uniform`, `recent` and `public` need `PYTHON`, or `python3`, to have DuckDB.

mod headline;
mod lake;

use std::path::{Path, PathBuf};
use std::time::Instant;

use chrono::{Months, NaiveDate};
use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use datafusion_scope::internal::{generate_tpch, tpch_queries};
use futures::TryStreamExt;
use tempfile::TempDir;

use headline::headline;
use lake::{Lake, entries, name, plain, race, run, seconds, stored_bytes};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const PARTS: [&str; 12] = [
    "logging", "delta", "cold", "tables", "slowdown", "cluster", "events", "reorder", "uniform",
    "recent", "public", "planning",
];
const ROUNDS: usize = 9;
const MB: f64 = 1e6;

#[tokio::main]
async fn main() -> Result<()> {
    let named = Vec::from_iter(std::env::args().skip(1).filter(|part| part != "--bench"));
    if let Some(unknown) = named.iter().find(|part| !PARTS.contains(&part.as_str())) {
        return datafusion::common::exec_err!("{unknown} is not one of {PARTS:?}");
    }
    for part in PARTS
        .into_iter()
        .filter(|part| named.is_empty() || named.iter().any(|name| name == part))
    {
        match part {
            "logging" => logging().await?,
            "delta" => delta_logging().await?,
            "cold" => cold("TPC-H", &Tpch::new(1.0, KEY_ORDER)?.folder).await?,
            "tables" => cold("public tables", public_tables()?.path()).await?,
            "slowdown" => slowdown().await?,
            "cluster" => {
                let tpch = Tpch::new(1.0, KEY_ORDER)?;
                with_opt_in("cluster", "TPC-H", &tpch.folder, &tpch.queries).await?;
            }
            "events" => events().await?,
            "reorder" => trips().await?,
            "uniform" => {
                let tpch = Tpch::new(1.0, KEY_ORDER)?;
                headline("22 queries a week", &tpch.folder, &tpch.queries, 7).await?;
            }
            "recent" => {
                let tpch = Tpch::new(1.0, MONTHLY)?;
                headline("recent months", &tpch.folder, &recent_queries(), 30).await?;
            }
            "public" => {
                headline(
                    "public tables",
                    public_tables()?.path(),
                    &public_queries(),
                    7,
                )
                .await?
            }
            _ => planning().await?,
        }
    }
    Ok(())
}

const KEY_ORDER: bool = true;
const MONTHLY: bool = false;

struct Tpch {
    folder: PathBuf,
    queries: Vec<String>,
    _scratch: TempDir,
}

impl Tpch {
    fn new(scale: f64, key_order: bool) -> Result<Self> {
        let _scratch = tempfile::tempdir()?;
        let home = std::env::var_os("TPCH_DIR").map_or(_scratch.path().into(), PathBuf::from);
        let folder = home.join(format!(
            "{}-{scale}",
            if key_order { "keyed" } else { "monthly" }
        ));
        if !folder.exists() {
            let unfinished = home.join("unfinished");
            generate_tpch(&unfinished, scale, key_order)?;
            std::fs::rename(unfinished, &folder)?;
        }
        Ok(Self {
            folder,
            queries: tpch_queries(scale)?,
            _scratch,
        })
    }
}

fn public_tables() -> Result<TempDir> {
    let data =
        PathBuf::from(std::env::var_os("SCOPE_TEST_DATA").expect("SCOPE_TEST_DATA is not set"));
    let folder = tempfile::tempdir()?;
    for file in entries(&data.join("tables"))? {
        if let Some(table) = name(&file).strip_suffix(".parquet") {
            std::fs::create_dir(folder.path().join(table))?;
            std::fs::copy(&file, folder.path().join(table).join("0.parquet"))?;
        }
    }
    Ok(folder)
}

async fn logging() -> Result<()> {
    for (layout, label) in [(KEY_ORDER, "key order"), (MONTHLY, "monthly")] {
        let tpch = Tpch::new(1.0, layout)?;
        let lake = Lake::over(&tpch.folder).await?;
        let sessions = [&plain(&lake.tables).await?, &lake.session().await?];
        let [without, with] = race(sessions, &tpch.queries, ROUNDS).await?;
        println!(
            "logging, {label}: {with:.3} s against {without:.3} s, {:.3}×",
            with / without
        );
    }
    Ok(())
}

/// The same on Delta tables, against the provider of `deltalake-core` without the extension.
async fn delta_logging() -> Result<()> {
    for (layout, label) in [(KEY_ORDER, "key order"), (MONTHLY, "monthly")] {
        let tpch = Tpch::new(1.0, layout)?;
        let lake = Lake::copy_of(&tpch.folder).await?;
        let [plain, logged] = lake.as_delta_tables().await?;
        let [without, with] = race([&plain, &logged], &tpch.queries, ROUNDS).await?;
        println!(
            "logging on Delta, {label}: {with:.3} s against {without:.3} s, {:.3}×",
            with / without
        );
    }
    Ok(())
}

/// Nothing is read, and the files stay where they are for three years.
async fn cold(label: &str, tables: &Path) -> Result<()> {
    for encodings in ["default", "all"] {
        let (lake, start) = (Lake::copy_of(tables).await?, Instant::now());
        let terms =
            "log_days => 30, complete_log => true, tiers => 'STANDARD', horizon_months => 36";
        lake.optimise(&format!("{terms}, encodings => '{encodings}'"))
            .await?;
        let share = stored_bytes(&lake.tables)? / stored_bytes(tables)?;
        println!(
            "cold {label}, {encodings} encodings: {share:.3} of the size, in {:.0?}",
            start.elapsed()
        );
    }
    Ok(())
}

async fn slowdown() -> Result<()> {
    let tpch = Tpch::new(1.0, KEY_ORDER)?;
    let source = &tpch.folder;
    for encodings in ["default", "all"] {
        let lake = Lake::copy_of(source).await?;
        lake.meter(&tpch.queries, "log_days => 1").await?;
        lake.optimise(&format!(
            "log_days => 1, max_slowdown => 1.1, encodings => '{encodings}'"
        ))
        .await?;
        let sessions = [&plain(source).await?, &plain(&lake.tables).await?];
        let [before, after] = race(sessions, &tpch.queries, ROUNDS).await?;
        println!(
            "max_slowdown 1.1, {encodings} encodings: {:.3} of the size, {after:.3} s against {before:.3} s, {:.3}×",
            stored_bytes(&lake.tables)? / stored_bytes(source)?,
            after / before
        );
    }
    Ok(())
}

/// The reads and the bill before and after a plan that may use `opt_in`, if `queries` run daily.
async fn with_opt_in(opt_in: &str, label: &str, tables: &Path, queries: &[String]) -> Result<()> {
    let (lake, terms) = (Lake::copy_of(tables).await?, "log_days => 1");
    let before = lake.meter(queries, terms).await?;
    let plan = lake.optimise(&format!("{terms}, {opt_in} => true")).await?;
    let after = lake.meter(queries, terms).await?;
    println!(
        "{opt_in}, {label}: {:.1} MB read against {:.1} MB; bill {:.3} of the old one, {:+.1}% from the plan",
        after.bytes / MB,
        before.bytes / MB,
        (after.dollars + plan.one_off) / before.dollars,
        100.0 * ((after.dollars + plan.one_off) / plan.dollars - 1.0)
    );
    Ok(())
}

/// A year of events in no order, and queries on each of the last one to seven days.
async fn events() -> Result<()> {
    let (folder, ctx) = (tempfile::tempdir()?, SessionContext::new());
    for file in 0..16 {
        let (first, path) = (
            file * 500_000,
            folder.path().join(format!("events/{file:02}.parquet")),
        );
        let copy = format!(
            "COPY (SELECT value AS id, to_timestamp_seconds(1735689600 + value * 2654435761 % 31536000) AS at, \
             value * 40503 % 99991 AS visitor, concat('/page/', value * 7919 % 5003) AS url, \
             value * 104729 % 10007 / 100.0 AS amount FROM range({first}, {})) \
             TO '{}' STORED AS PARQUET OPTIONS ('format.compression' 'snappy')",
            first + 500_000,
            path.display()
        );
        run(&ctx, &copy).await?;
    }
    let query = |days| {
        format!(
            "SELECT url, count(DISTINCT visitor), sum(amount) FROM events WHERE at >= TIMESTAMP '2025-12-{}' GROUP BY url",
            32 - days
        )
    };
    with_opt_in(
        "cluster",
        "shuffled events",
        folder.path(),
        &Vec::from_iter((1..=7).map(query)),
    )
    .await
}

/// Trips in order of time and in small row groups, and queries on single days, which skip most.
async fn trips() -> Result<()> {
    let (folder, ctx) = (tempfile::tempdir()?, SessionContext::new());
    for month in 0..6 {
        let (first, path) = (
            month * 600_000,
            folder.path().join(format!("trips/{month}.parquet")),
        );
        let copy = format!(
            "COPY (SELECT value / 20000 AS day, route % 97 AS origin, route % 101 AS destination, \
             route * 7919 % 2503 AS miles, concat('line ', route % 41) AS line, value * 104729 % 10007 % 30 AS delay \
             FROM (SELECT value, value * value % 1000003 % 3000 AS route FROM range({first}, {})) ORDER BY value) \
             TO '{}' STORED AS PARQUET OPTIONS ('format.compression' 'snappy', 'format.max_row_group_size' '20000')",
            first + 600_000,
            path.display()
        );
        run(&ctx, &copy).await?;
    }
    let query = |day| {
        format!(
            "SELECT line, avg(delay), sum(miles) FROM trips WHERE day = {} GROUP BY line",
            9 * day
        )
    };
    with_opt_in(
        "reorder",
        "trips",
        folder.path(),
        &Vec::from_iter((0..20).map(query)),
    )
    .await
}

/// The last month of `lineitem` and `orders` 32 times, and each earlier one half as often, down to once.
fn recent_queries() -> Vec<String> {
    let last = NaiveDate::from_ymd_opt(1998, 7, 1).expect("a date");
    let of_month = |back: u32| {
        let (from, to) = (
            last - Months::new(back),
            last + Months::new(1) - Months::new(back),
        );
        let lines = format!(
            "SELECT l_returnflag, sum(l_quantity), sum(l_extendedprice * (1 - l_discount)) FROM lineitem \
             WHERE l_shipdate >= DATE '{from}' AND l_shipdate < DATE '{to}' GROUP BY 1"
        );
        let orders = format!(
            "SELECT c_mktsegment, sum(o_totalprice) FROM orders JOIN customer ON o_custkey = c_custkey \
             WHERE o_orderdate >= DATE '{from}' AND o_orderdate < DATE '{to}' GROUP BY 1"
        );
        vec![[lines, orders]; 32 >> back]
    };
    (0..6).flat_map(of_month).flatten().collect()
}

/// A full scan of each of the three public tables that are series in time.
fn public_queries() -> Vec<String> {
    let series = ["kafka_logs", "merra2_weather", "wind_mast_sensors"];
    Vec::from(series.map(|table| format!("SELECT * FROM {table}")))
}

async fn planning() -> Result<()> {
    for scale in [1.0, 10.0] {
        let tpch = Tpch::new(scale, KEY_ORDER)?;
        let lake = Lake::over(&tpch.folder).await?;
        lake.meter(&tpch.queries, "log_days => 1").await?;

        let (ctx, start) = (plain(&lake.tables).await?, Instant::now());
        for table in entries(&lake.tables)? {
            let rows = ctx.table(name(&table)).await?.execute_stream().await?;
            rows.try_for_each(async |_| Ok(())).await?;
        }
        let scan = start.elapsed().as_secs_f64();
        let plan = ["SELECT * FROM scope_plan(log_days => 1)".to_string()];
        let plan = seconds(&lake.session().await?, &plan).await?;
        println!(
            "first plan, scale {scale}: {plan:.2} s against a scan in {scan:.2} s, {:.2}×",
            plan / scan
        );
    }
    Ok(())
}
