//! The eight tables, and how a session finds them.

use std::path::Path;

use datafusion::common::{exec_datafusion_err, exec_err};
use datafusion::error::Result;
use datafusion::prelude::{ParquetReadOptions, SessionContext};
use url::Url;

/// The names of the tables, which are also the names of their folders.
pub(crate) const TABLES: [&str; 8] = [
    "region", "nation", "supplier", "customer", "part", "partsupp", "orders", "lineitem",
];

/// Registers each `<dir>/<table>/` under the table's name.
pub(crate) async fn register(ctx: &SessionContext, dir: &Path) -> Result<()> {
    for table in TABLES {
        let folder = std::path::absolute(dir.join(table))?;
        // DataFusion would take a folder without files for a table without columns.
        if !holds_parquet(&folder) {
            return exec_err!(
                "{} holds no Parquet files; generate the TPC-H data first",
                folder.display()
            );
        }
        // As a URL, because DataFusion reads `*`, `?` and `[` in a path as a glob.
        let url = Url::from_directory_path(folder.canonicalize()?)
            .map_err(|()| exec_datafusion_err!("{} has no file URL", folder.display()))?;
        ctx.register_parquet(table, url, ParquetReadOptions::default())
            .await?;
    }
    Ok(())
}

fn holds_parquet(folder: &Path) -> bool {
    let mut entries = folder.read_dir().into_iter().flatten().flatten();
    entries.any(|entry| entry.path().extension().is_some_and(|end| end == "parquet"))
}
