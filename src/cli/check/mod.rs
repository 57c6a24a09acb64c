//! `scope check`: tries what an apply needs of a store, before it matters.

mod policy;
mod trial;

use datafusion::error::Result;
use object_store::local::LocalFileSystem;
use object_store::path::Path;

use super::clouds::{Clouds, cloud_url};
use super::exit::Exit;
use super::units::printable;
use crate::error::{Error, refuse};
use crate::storage::client::STAGING_IN_BUCKET;
use crate::storage::registry::Connection;
use crate::storage::{Location, Storage};
use trial::{Finding, Trial, Verdict};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The folder of a table, or one that holds several: a path, or an s3://, az:// or gs:// URL
    #[arg(value_name = "URL")]
    location: String,
    /// The folder for staged files, if you pass one to plans
    #[arg(long, value_name = "URL")]
    staging: Option<String>,
}

/// The folders of one store that an apply works in.
struct Folders {
    table: Location,
    /// Where files are staged: the lake, if that is in the store.
    staging: Path,
    /// The lake, if it is in the store and files are staged elsewhere.
    lake: Option<Path>,
    /// The lake, wherever it is.
    state: Location,
}

impl Folders {
    fn new(arguments: &Arguments, lake: &str) -> Result<Self, Error> {
        let table = Location::parse(&arguments.location)?;
        if table.is_on_cloud() && arguments.location.contains(['*', '?']) {
            refuse!("{table} is a pattern; name the folder that holds a table's files");
        }
        let state = Location::parse(lake)?;
        let is_beside = state.store == table.store && state.is_on_cloud();
        // A whole bucket holds several tables, and so may hold their lake.
        let is_inside = |folder: &Location| table.holds(folder) && !table.key.as_ref().is_empty();
        if is_beside && is_inside(&state) {
            refuse!("the lake {state} is inside {table}; give --lake a folder outside it");
        }
        let mut lake = is_beside.then(|| state.key.clone());
        let staging = match arguments
            .staging
            .as_deref()
            .map(Location::parse)
            .transpose()?
        {
            Some(staging) if staging.store != table.store => {
                refuse!(
                    "--staging {staging} must be in the store of the table, {}",
                    table.store
                )
            }
            Some(staging) if is_inside(&staging) => {
                refuse!("--staging {staging} is inside {table}; choose a folder outside it")
            }
            Some(staging) => staging.key,
            // A folder that was made for the trial would stay behind.
            None if !table.is_on_cloud() => table.key.clone(),
            None => lake.take().unwrap_or(Path::from(STAGING_IN_BUCKET)),
        };
        Ok(Self {
            table,
            staging,
            lake,
            state,
        })
    }
}

pub(crate) async fn run(arguments: Arguments, lake: &str) -> Result<Exit> {
    let folders = Folders::new(&arguments, lake)?;
    let connection = match cloud_url(&arguments.location)? {
        Some(url) => Clouds::default().connect(&url, &[]).await?.connection,
        None => local(&folders.table)?,
    };
    let storage =
        Storage::new(&folders.table, connection, None).with_scratch(folders.staging.clone());
    let (findings, bucket) = Trial::run(&storage, &folders).await;

    println!("Tried on empty objects in {}:\n", folders.table);
    for Finding {
        step,
        verdict,
        detail,
    } in &findings
    {
        let label = match verdict {
            Verdict::Works => "ok",
            Verdict::Note => "note",
            Verdict::Warning => "WARNING",
            Verdict::Missing => "MISSING",
        };
        let detail = detail.as_deref().map(|text| {
            format!(
                ": {}",
                printable(text.split(" (scope check").next().unwrap_or(text))
            )
        });
        println!("  {label:8} {step}{}", detail.unwrap_or_default());
    }
    let worst = findings.iter().map(|finding| finding.verdict).max();
    let (exit, summary) = match worst {
        Some(Verdict::Missing) => (
            Exit::Failed,
            "An apply would fail here, or leave files alone.",
        ),
        Some(Verdict::Warning) => (
            Exit::Warned,
            "An apply would work here, with the warnings above.",
        ),
        _ => (Exit::Done, "An apply would work here."),
    };
    println!("\n{summary}");
    if let Some(policy) = policy::least(&folders, &bucket) {
        println!("\n{policy}");
    }
    Ok(exit)
}

fn local(table: &Location) -> Result<Connection, Error> {
    match table.file_path() {
        Some(path) if path.is_dir() => Ok(Connection::plain(std::sync::Arc::new(
            LocalFileSystem::new(),
        ))),
        Some(path) => refuse!(
            "{} is not a folder; name the folder that holds a table's files",
            path.display()
        ),
        None => refuse!("{table} is neither a path nor an s3://, az://, abfss:// or gs:// URL"),
    }
}
