//! Finds the tables in a folder, and makes the lake remember them.

use std::collections::{BTreeSet, HashSet};

use clap::ValueEnum;
use datafusion::common::{TableReference, exec_datafusion_err, exec_err};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::error::Result;
use datafusion_scope::internal;
use futures::TryStreamExt;
use url::Url;

use crate::clouds::cloud_url;
use crate::shell::{Shell, identifier, literal};

/// More than this is one table in folders by date, or the wrong folder.
const MAX_TABLES: usize = 200;

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Format {
    Parquet,
    Csv,
    Json,
}

impl Format {
    fn has(self, file: &str) -> bool {
        let endings: &[&str] = match self {
            Self::Parquet => &["parquet", "parq", "pq"],
            Self::Csv => &["csv"],
            Self::Json => &["json", "jsonl", "ndjson"],
        };
        let plain = file.rsplit_once(".scope.").map_or(file, |(plain, _)| plain);
        plain
            .rsplit_once('.')
            .is_some_and(|(_, ending)| endings.contains(&ending.to_lowercase().as_str()))
    }
}

pub struct Table {
    /// As the `scope_*` functions take it and give it.
    pub name: String,
    pub url: String,
}

/// Each folder with files is a table, along with its Hive partitions. A definition that the lake
/// has for the folder goes first.
pub async fn register(shell: &mut Shell, location: &str, format: Format) -> Result<Vec<Table>> {
    let top = url_of(location, format)?;
    internal::check_location(&shell.scope, &ListingTableUrl::parse(&top)?)?;
    let definitions = internal::definitions(&shell.scope).await?;
    let known = |url: &Url| {
        let ending = format!(" LOCATION {}", literal(url.as_str()));
        let (name, _) = definitions.iter().find(|(_, sql)| sql.ends_with(&ending))?;
        let name = TableReference::parse_str(name);
        Some(match (name.catalog(), name.schema()) {
            (Some("datafusion"), Some("public")) => name.table().to_string(),
            (Some("datafusion"), Some(schema)) => format!("{schema}.{}", name.table()),
            _ => name.to_string(),
        })
    };
    let folders = match known(&top).is_some() || !top.path().ends_with('/') {
        true => BTreeSet::from([Vec::new()]),
        false => folders(shell, &top, format).await?,
    };
    let (mut tables, mut names) = (Vec::new(), HashSet::new());
    for folder in folders {
        let mut url = top.clone();
        if let (false, Ok(mut path)) = (folder.is_empty(), url.path_segments_mut()) {
            path.pop_if_empty().extend(&folder).push("");
        }
        let name = match known(&url) {
            Some(name) => name,
            None => {
                let base = name_for(&top, &folder)?;
                let numbered = (2..).map(|number| format!("{base}_{number}"));
                let name = [base.clone()]
                    .into_iter()
                    .chain(numbered)
                    .find(|name| names.insert(name.clone()))
                    .unwrap_or_default();
                let create = format!(
                    "CREATE EXTERNAL TABLE {} STORED AS {format:?} LOCATION {}",
                    identifier(&name),
                    literal(url.as_str())
                );
                let created = shell.run(&create).await;
                created.map_err(|cause| {
                    exec_datafusion_err!(
                        "cannot make the table '{name}' of {url}: {}",
                        cause.message()
                    )
                })?;
                name
            }
        };
        tables.push(Table {
            name,
            url: url.into(),
        });
    }
    Ok(tables)
}

/// As a URL, because DataFusion reads `*`, `?` and `[` in a path as a glob.
fn url_of(location: &str, format: Format) -> Result<Url> {
    if let Some(mut url) = cloud_url(location)? {
        if let (false, Ok(mut path)) = (format.has(location), url.path_segments_mut()) {
            path.pop_if_empty().push("");
        }
        return Ok(url);
    }
    let path = Url::parse(location)
        .ok()
        .filter(|url| url.scheme() == "file")
        .and_then(|url| url.to_file_path().ok());
    let path = std::path::absolute(path.unwrap_or(location.into()))?;
    let found = path
        .metadata()
        .map_err(|cause| exec_datafusion_err!("cannot open {}: {cause}", path.display()))?;
    let url = if found.is_dir() {
        Url::from_directory_path(&path)
    } else {
        Url::from_file_path(&path)
    };
    // Parsing resolves `..`.
    let url = url.ok().and_then(|url| Url::parse(url.as_str()).ok());
    url.ok_or_else(|| exec_datafusion_err!("{} has no URL", path.display()))
}

async fn folders(shell: &Shell, top: &Url, format: Format) -> Result<BTreeSet<Vec<String>>> {
    shell.clouds.reach(top).await?;
    let url = ListingTableUrl::parse(top)?;
    let store = shell.ctx.runtime_env().object_store(&url)?;
    let (mut objects, mut folders) = (store.list(Some(url.prefix())), BTreeSet::new());
    while let Some(object) = objects.try_next().await? {
        let parts = object
            .location
            .prefix_match(url.prefix())
            .into_iter()
            .flatten();
        let mut parts = Vec::from_iter(parts.map(|part| part.as_ref().to_string()));
        let is_hidden = parts
            .iter()
            .any(|part| part.starts_with(['_', '.']) && !part.contains('='));
        if !is_hidden && parts.pop().is_some_and(|file| format.has(&file)) {
            folders.insert(Vec::from_iter(
                parts.into_iter().take_while(|part| !part.contains('=')),
            ));
        }
    }
    match folders.len() {
        0 => exec_err!("{top} holds no {format:?} files; --stored-as names another format"),
        1..=MAX_TABLES => Ok(folders),
        count => exec_err!(
            "{top} holds {count} folders of files, and each would be a table; name one that holds at most {MAX_TABLES}"
        ),
    }
}

/// A name that SQL takes without quotes.
fn name_for(top: &Url, folder: &[String]) -> Result<String> {
    let own = ListingTableUrl::parse(top)?
        .prefix()
        .filename()
        .or(top.host_str())
        .unwrap_or_default()
        .to_string();
    let own = own
        .split_once('.')
        .filter(|_| !top.path().ends_with('/'))
        .map_or(own.as_str(), |(stem, _)| stem);
    let words = if folder.is_empty() {
        own.to_string()
    } else {
        folder.join("_")
    };
    let name = words
        .to_lowercase()
        .replace(|c: char| !c.is_alphanumeric(), "_");
    Ok(if name.starts_with(char::is_alphabetic) {
        name
    } else {
        format!("t_{name}")
    })
}
