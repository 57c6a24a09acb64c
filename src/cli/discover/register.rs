//! Finds the tables that the lake has under a location, and defines tables for the other files.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use datafusion::common::{TableReference, exec_err};
use datafusion::error::Result;

use super::content::{Content, Format};
use super::delta;
use super::group::{self, Draft, name_of};
use super::listing::{Entry, Listing};
use super::survey::{self, LeftOut};
use super::table_names::{Names, name_for};
use crate::cli::shell::{Shell, identifier, literal, message};
use crate::format::Format as Stored;
use crate::state::definitions;
use crate::storage::Location;
use crate::storage::names::{logical_name, within};
use crate::table::Table as Known;
use crate::table::folder::file_rules::OPTION;

/// The column of a table whose files DataFusion cannot read. They can still be rewritten.
const PLACEHOLDER: &str = "(unreadable VARCHAR)";

pub(crate) struct Table {
    /// The name as the `scope_*` functions take and return it.
    pub name: String,
    pub url: String,
    /// The name that a workload may have for it, where the lake knows it by another.
    pub alias: Option<String>,
}

#[derive(Default)]
pub(crate) struct Found {
    pub tables: Vec<Table>,
    pub left_out: Vec<LeftOut>,
    /// Why a group of files could not be made a table.
    pub failures: Vec<String>,
    pub notes: Vec<String>,
}

/// The tables at `location`, in the format `only` or in any. The files under `inputs` are no data.
pub(crate) async fn tables(
    shell: &mut Shell,
    location: &str,
    only: Option<Format>,
    inputs: &[Location],
) -> Result<Found> {
    let listing = Listing::of(shell, location).await?;
    let mut known = shell.session(&[]).await?.all_tables().await?;
    let outside = known.iter().filter(|table| !listing.top.holds(&table.root));
    let stored = definitions::all(&shell.scope.state).await?.into_keys();
    let mut names = Names {
        taken: stored
            .map(|name| TableReference::parse_str(&name).table().into())
            .collect(),
        elsewhere: HashSet::from_iter(outside.map(|table| table.name.clone())),
    };
    let mut notes = Vec::new();
    if only.is_none_or(|only| only == Format::Parquet) {
        notes = delta::define_all(shell, &listing, &known, &mut names).await?;
        known = shell.session(&[]).await?.all_tables().await?;
    }
    known.retain(|table| !names.elsewhere.contains(&table.name));
    let (data, left_out) = new_data(&listing, &known, only, inputs).await?;
    known.retain(|table| {
        only.is_none_or(|only| (only == Format::Parquet) == (table.format == Stored::Parquet))
    });
    let by_name = BTreeMap::from_iter(known.iter().map(|table| (&table.name, table)));
    let mut found = Found {
        tables: Vec::from_iter(
            by_name
                .values()
                .map(|table| of_known(table, &listing, &names)),
        ),
        left_out,
        notes,
        ..Found::default()
    };
    let paths = Vec::from_iter(listing.entries.iter().map(|entry| entry.path.as_str()));
    for draft in group::tables(&data, &paths) {
        add(shell, &listing, &draft, &mut names, &mut found).await?;
    }

    found.tables.sort_by(|a, b| a.url.cmp(&b.url));
    let all = found
        .tables
        .iter()
        .flat_map(|table| table.alias.iter().chain([&table.name]));
    let all = Vec::from_iter(all.cloned());
    for table in &mut found.tables {
        (table.alias).take_if(|alias| all.iter().filter(|name| *name == alias).count() > 1);
    }
    match (found.tables.len(), found.failures.len()) {
        (1.., _) => Ok(found),
        (_, 1..) => exec_err!("{}", found.failures.join("\n")),
        _ => {
            let kinds = only.map(|only| format!(".{only:?}").to_lowercase());
            let kinds = kinds
                .as_deref()
                .unwrap_or("Parquet, CSV, TSV or JSON Lines");
            let others = found
                .left_out
                .iter()
                .take(3)
                .map(|left| format!("; {} is {}", left.first_file, left.reason));
            exec_err!(
                "{} holds no {kinds} files{}",
                listing.top,
                String::from_iter(others)
            )
        }
    }
}

/// The data files that none of the `known` tables has, and what is left out.
async fn new_data<'a>(
    listing: &'a Listing,
    known: &[Known],
    only: Option<Format>,
    inputs: &[Location],
) -> Result<(Vec<(&'a str, Arc<Content>)>, Vec<LeftOut>)> {
    let is_new = |Entry { object, .. }: &&Entry| {
        let near = |table: &&Known| object.key.as_ref().starts_with(table.root.key.as_ref());
        let has = |table: &Known| {
            table
                .table_format
                .selects(&logical_name(&object.key, table.format).0)
        };
        !known.iter().filter(near).any(has)
    };
    let is_input = |entry: &&Entry| {
        let mut others = inputs.iter().filter(|input| **input != listing.top);
        others.any(|input| input.holds(&listing.top.at(entry.object.key.clone())))
    };
    let (given, unknown): (Vec<_>, Vec<_>) =
        listing.entries.iter().filter(is_new).partition(is_input);
    let outcomes = survey::survey(&listing.storage, &unknown).await?;
    let mut skipped = Vec::from_iter(given.into_iter().map(|entry| (entry, "named by --import")));
    let mut data = Vec::new();
    for (entry, outcome) in unknown.into_iter().zip(&outcomes) {
        match outcome {
            Ok(content) if only.is_none_or(|only| only == content.format) => {
                data.push((entry.path.as_str(), Arc::clone(content)));
            }
            Ok(_) => skipped.push((entry, "of another format than --stored-as names")),
            Err(reason) => skipped.push((entry, reason)),
        }
    }
    data.dedup_by_key(|(path, _)| *path);
    Ok((data, survey::left_out(skipped.into_iter())))
}

fn of_known(Known { name, root, .. }: &Known, listing: &Listing, names: &Names) -> Table {
    let path = match *root == listing.base {
        true => "",
        false => within(&listing.base.key, &root.key),
    };
    let is_folder = !listing.has_file(path);
    // It may have been named by a search from further up.
    let from_here = Some(name_for(None, path, &listing.base))
        .filter(|own| is_folder && !names.taken.contains(own));
    Table {
        name: name.clone(),
        url: url_text(root, is_folder),
        alias: names.alias(name, root.key.as_ref()).or(from_here),
    }
}

/// Names and creates the table of `draft`. Its location is its folder, or else its only file.
async fn add(
    shell: &mut Shell,
    listing: &Listing,
    draft: &Draft<'_>,
    names: &mut Names,
    found: &mut Found,
) -> Result<()> {
    let folder = listing.at(draft.folder)?;
    // The lake and the staging folder of a bucket must lie outside every table.
    let is_folder_barred = listing.top != listing.base
        || folder.holds(&shell.scope.state.root)
        || folder.key.as_ref().is_empty();
    let label_of = |file| name_of(file).split('.').next();
    let file = match draft.files[..] {
        [file] if file == [draft.folder, name_of(file)].concat() => Some(file),
        _ => None,
    };
    let file = file.filter(|file| is_folder_barred || draft.label == label_of(*file));
    let name = names.fresh(
        file.and_then(label_of).or(draft.label),
        draft.folder,
        &listing.base,
    );
    let url = url_text(
        &file.map_or(Ok(folder), |file| listing.at(file))?,
        file.is_none(),
    );
    match define(shell, &name, &url, draft, file.is_none()).await {
        Ok(note) => {
            found.notes.extend(note);
            let alias = names.alias(&name, &url);
            found.tables.push(Table { name, url, alias });
        }
        Err(cause) => {
            let cause = message(&cause);
            (found.failures).push(format!("cannot make the table '{name}' of {url}: {cause}"));
        }
    }
    Ok(())
}

/// Creates the table of `draft`, and returns a note if it cannot be queried.
async fn define(
    shell: &mut Shell,
    name: &str,
    url: &str,
    draft: &Draft<'_>,
    is_folder: bool,
) -> Result<Option<String>> {
    let content = &draft.content;
    let mut options = vec![(
        OPTION,
        if is_folder {
            draft.rules.clone()
        } else {
            "*".into()
        },
    )];
    if content.format == Format::Csv {
        let has_header = !draft.first_rows_differ && !content.starts_with_values();
        options.push(("format.has_header", has_header.to_string()));
        options.push(("format.delimiter", content.delimiter.to_string()));
        // A quoted value may span lines, so a file cannot be cut at any line.
        options.push(("format.newlines_in_values", "true".into()));
    }
    options.extend(
        content
            .is_unnamed_gzip
            .then(|| ("format.compression", "gzip".into())),
    );
    let options = options
        .iter()
        .map(|(key, value)| format!("{} {}", literal(key), literal(value)));
    let options = Vec::from_iter(options).join(", ");
    let create = |columns: &str| {
        let (name, format, url) = (identifier(name), content.format, literal(url));
        format!(
            "CREATE EXTERNAL TABLE {name} {columns} STORED AS {format:?} LOCATION {url} OPTIONS ({options})"
        )
    };
    let Err(cause) = shell.run(&create("")).await else {
        return Ok(None);
    };
    // It is not remembered, since the files may be mended.
    shell.run_for_session(&create(PLACEHOLDER)).await?;
    Ok(Some(format!(
        "Queries cannot read {name}: {}.",
        message(&cause)
    )))
}

fn url_text(location: &Location, is_folder: bool) -> String {
    match is_folder {
        true => location.folder_url(),
        false => location.to_string(),
    }
}
