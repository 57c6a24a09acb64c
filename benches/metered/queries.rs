//! Runs the queries of `benches/metered.py` on a table in S3, with or without the extension.
//!
//! Usage: `queries plain|plain-uncached|scope|scope-ttl TABLE_URL LAKE_URL`. It prints `ready`, and
//! then the seconds that each line of standard input takes as a query on the table `t`.

use std::time::Instant;

use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::prelude::SessionContext;
use datafusion_scope::{Cloud, Scope};

#[tokio::main]
async fn main() -> Result<()> {
    let [_, mode, table, lake] = &Vec::from_iter(std::env::args())[..] else {
        return plan_err!("give a mode, the table's URL and the lake's URL");
    };
    let (has_scope, setting) = match mode.as_str() {
        "plain" => (false, None),
        "plain-uncached" => (
            false,
            Some("datafusion.runtime.list_files_cache_limit = '0K'"),
        ),
        "scope" => (true, None),
        "scope-ttl" => (true, Some("scope.listing_ttl_s = 600")),
        _ => return plan_err!("{mode} is not a mode"),
    };
    let (context, cloud, mut scope) = (SessionContext::new(), Cloud::from_env(table)?, None);
    let bucket = ObjectStoreUrl::parse(Vec::from_iter(table.split('/').take(3)).join("/"))?;
    context.register_object_store(bucket.as_ref(), cloud.store());
    if has_scope {
        scope
            .insert(Scope::builder(lake).with_cloud(cloud).open().await?)
            .install(&context)?;
    }
    if let Some(setting) = setting {
        context.sql(&format!("SET {setting}")).await?;
    }
    let location = table.replace('\'', "''");
    context
        .sql(&format!(
            "CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{location}'"
        ))
        .await?;
    println!("ready");
    for sql in std::io::stdin().lines() {
        let (sql, start) = (sql?, Instant::now());
        context.sql(&sql).await?.collect().await?;
        println!("{}", start.elapsed().as_secs_f64());
    }
    match scope {
        Some(scope) => scope.flush().await,
        None => Ok(()),
    }
}
