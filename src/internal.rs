//! What the `scope` binary needs of the library. This is not part of the API, and may change in
//! any release.

use std::collections::BTreeMap;

use datafusion::datasource::listing::ListingTableUrl;
use datafusion::error::Result;

use crate::Scope;
use crate::lake::Location;
use crate::lake::table::check_apart;
pub use crate::tpch::run::Run as TpchRun;

/// The statement that creates each table that the shell remembers, by name.
pub async fn definitions(scope: &Scope) -> Result<BTreeMap<String, String>> {
    Ok(scope.tracker.lake.definitions().await?)
}

/// Remembers a table, or with `None`, forgets it.
pub async fn define(scope: &Scope, name: &str, sql: Option<&str>) -> Result<()> {
    let lake = &scope.tracker.lake;
    match sql {
        Some(sql) => Ok(lake.define(name, sql).await?),
        None => Ok(lake.undefine(name).await?),
    }
}

/// Refuses a table location that holds the lake.
pub fn check_location(scope: &Scope, url: &ListingTableUrl) -> Result<()> {
    Ok(check_apart(&scope.tracker.lake, &Location::of(url))?)
}
