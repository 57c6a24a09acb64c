//! The metered bill for six months, against the best that a user could do without the extension.

use std::path::Path;
use std::process::Command;

use datafusion::common::exec_err;
use datafusion::error::Result;

use crate::lake::{Lake, stored_bytes};

const AUTOMATIC: &str = "tiers => 'INTELLIGENT_TIERING', force => true";
const OPT_INS: &str = "encodings => 'all', compact => true, reorder => true, cluster => true";
/// The list price of a hot byte for six months, and the default price of a CPU second.
const DOLLARS_PER_BYTE: f64 = 6.0 * 0.023 / (1u64 << 30) as f64;
const DOLLARS_PER_S: f64 = 0.00001;

/// Prints the bill of each policy if `queries` run every so many `days`.
pub async fn headline(label: &str, tables: &Path, queries: &[String], days: u32) -> Result<()> {
    let terms = format!("prices => 'aws', horizon_months => 6, log_days => {days}");
    let moves = format!("rewrite => false, {AUTOMATIC}");
    let policies = [
        ("zstd(3)", None, format!("codecs => 'zstd(3)', {AUTOMATIC}")),
        ("DuckDB v1", Some("v1"), moves.clone()),
        ("DuckDB v2", Some("v2"), moves),
        ("defaults", None, "encodings => 'default'".to_string()),
        ("all opt-ins", None, OPT_INS.to_string()),
    ];
    let mut baseline = None;
    for (name, duckdb, arguments) in policies {
        let lake = Lake::copy_of(tables).await?;
        let cpu_s = duckdb.map_or(Ok(0.0), |version| rewrite_by_duckdb(&lake.tables, version))?;
        lake.meter(queries, &terms).await?;
        let plan = lake.optimise(&format!("{terms}, {arguments}")).await?;
        let bill = lake.meter(queries, &terms).await?.dollars + plan.one_off;
        let (total, bytes) = (bill + cpu_s * DOLLARS_PER_S, stored_bytes(&lake.tables)?);
        println!(
            "headline, {label}, {name}: ${total:.5} with ${:.5} one-off, {:.3} of zstd(3); from the plan, {:+.1}% in dollars and {:+.1}% in bytes",
            plan.one_off + cpu_s * DOLLARS_PER_S,
            total / *baseline.get_or_insert(total),
            100.0 * (bill / plan.dollars - 1.0),
            100.0 * (bytes / plan.bytes - 1.0),
        );
    }
    Ok(())
}

/// Rewrites `tables` in place, and gives the CPU seconds.
fn rewrite_by_duckdb(tables: &Path, version: &str) -> Result<f64> {
    let python = std::env::var_os("PYTHON").unwrap_or("python3".into());
    let output = Command::new(python)
        .args(["-c", include_str!("rewrite.py")])
        .arg(tables)
        .args([version, &DOLLARS_PER_BYTE.to_string()])
        .output()?;
    match String::from_utf8_lossy(&output.stdout).trim().parse() {
        Ok(seconds) => Ok(seconds),
        Err(_) => exec_err!(
            "DuckDB's rewrite failed; set PYTHON to a Python that has duckdb: {}",
            String::from_utf8_lossy(&output.stderr)
        ),
    }
}
