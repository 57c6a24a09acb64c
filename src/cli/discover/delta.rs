//! Defines a table for each folder under the location that has a Delta log.

use std::collections::BTreeSet;

use datafusion::error::Result;

use super::listing::Listing;
use super::table_names::Names;
use crate::cli::shell::{Shell, identifier, literal, message};
use crate::table::Table;
use crate::table::delta::LOG_FOLDER;
use crate::table::folder::provider::FolderProvider;

/// Creates the Delta tables that are not `known`, and gives a note on each that stays plain Parquet.
pub(super) async fn define_all(
    shell: &mut Shell,
    listing: &Listing,
    known: &[Table],
    names: &mut Names,
) -> Result<Vec<String>> {
    let paths = listing.entries.iter().map(|entry| entry.path.as_str());
    let (mut notes, mut folders) = (
        Vec::new(),
        BTreeSet::from_iter(paths.filter_map(table_folder)),
    );
    // A table within another one's folder is only dead files to that one.
    let all = folders.clone();
    folders.retain(|inner| {
        !all.iter()
            .any(|outer| outer != inner && inner.starts_with(outer))
    });
    for folder in folders {
        let root = listing.at(folder)?;
        let inside = Vec::from_iter(known.iter().filter(|table| root.holds(&table.root)));
        if inside
            .iter()
            .any(|table| !table.table_format.kind().is_folder())
        {
            continue;
        }
        if let Some(Table { name, .. }) = inside.iter().find(|table| !was_found(table)) {
            notes.push(format!(
                "{root} is a Delta table, and is taken as plain Parquet since {name} is defined so. \
                 DROP TABLE {name} in the shell changes that."
            ));
            continue;
        }
        let former = inside.iter().find(|table| table.root == root);
        let name = former.map_or_else(
            || names.fresh(None, folder, &listing.base),
            |table| table.name.clone(),
        );
        let (table, url) = (identifier(&name), literal(&root.folder_url()));
        let create =
            format!("CREATE OR REPLACE EXTERNAL TABLE {table} STORED AS DELTA LOCATION {url}");
        if let Err(cause) = shell.run(&create).await {
            if former.is_none() {
                names.taken.remove(&name);
            }
            notes.push(format!(
                "{root} is taken as plain Parquet: {}.",
                message(&cause)
            ));
            continue;
        }
        for other in inside.iter().filter(|other| other.name != name) {
            shell
                .run(&format!("DROP TABLE {}", identifier(&other.name)))
                .await?;
        }
    }
    Ok(notes)
}

/// Whether an earlier search defined `table`, and not the user.
fn was_found(table: &Table) -> bool {
    FolderProvider::of(&table.provider).is_some_and(|folder| folder.rules.is_some())
}

/// The folder of the table whose log has the file at `path`, with its slash unless it is empty.
fn table_folder(path: &str) -> Option<&str> {
    let (folder, name) = path.rsplit_once('/')?;
    let table = folder.strip_suffix(LOG_FOLDER)?;
    let is_version = name.starts_with(|c: char| c.is_ascii_digit());
    (is_version && (table.is_empty() || table.ends_with('/'))).then_some(table)
}
