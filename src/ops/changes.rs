//! The operations that change tables (apply, publish, vacuum, rollback), and their history.

use std::collections::HashSet;

use super::options::{PublishOptions, VacuumOptions};
use super::session::ScopeSession;
use crate::config::parse::{amount, bad_value};
use crate::error::{Error, ErrorKind, Result, refuse};
use crate::format::Format;
use crate::rewrite;
use crate::rewrite::outcome::AppliedStep;
use crate::state::plan_file::{PlanFile, TableKind};
use crate::state::snapshot_log;
use crate::table::event::{Event, HistoryEntry, Retention};
use crate::table::format::PublishRequest;
use crate::table::{Table, TableLocation, open};

pub(crate) const PUBLISH_RETAIN_HOURS: f64 = 1.0;
pub(crate) const VACUUM_RETAIN_HOURS: f64 = 24.0;

pub(crate) async fn apply(session: &ScopeSession, plan_id: &str) -> Result<Vec<AppliedStep>> {
    let plan = PlanFile::load(&session.state, plan_id.trim()).await?;
    rewrite::apply::apply(&session.state, session.runtime(), &plan).await
}

/// The tables `names`, or all, with each location once.
async fn distinct_tables(session: &ScopeSession, names: &[String]) -> Result<Vec<Table>> {
    let (mut tables, mut seen) = (session.tables(names).await?, HashSet::new());
    tables.retain(|table| seen.insert(table.root.clone()));
    Ok(tables)
}

fn retention(hours: f64, dry_run: bool) -> Result<Retention> {
    let text = hours.to_string();
    let checked = amount(&text).map_err(|expected| bad_value("retain_hours", &text, &expected));
    Ok(Retention {
        retain_hours: checked.map_err(Error::Refused)?,
        dry_run,
    })
}

pub(crate) async fn publish(
    session: &ScopeSession,
    options: &PublishOptions,
) -> Result<Vec<Event>> {
    let hours = options.retain_hours.unwrap_or(PUBLISH_RETAIN_HOURS);
    let request = PublishRequest {
        retention: retention(hours, options.dry_run)?,
        tables: &session.all_tables().await?,
        exclusive: options.exclusive,
        adopt: options.adopt,
    };
    let mut outcomes = Vec::new();
    for table in distinct_tables(session, &options.tables).await? {
        outcomes.push((table.table_format.publish(request).await, table.name));
    }
    joined(outcomes)
}

pub(crate) async fn vacuum(session: &ScopeSession, options: &VacuumOptions) -> Result<Vec<Event>> {
    let hours = options.retain_hours.unwrap_or(VACUUM_RETAIN_HOURS);
    let (retention, mut outcomes) = (retention(hours, !options.deletes)?, Vec::new());
    let tables = distinct_tables(session, &options.tables).await?;
    // Tables that have been dropped may still have staged files.
    let mut dropped = Vec::new();
    if options.tables.is_empty() {
        dropped = snapshot_log::roots(&session.state).await?;
        dropped.retain(|root| tables.iter().all(|table| table.root != *root));
    }
    for table in tables {
        outcomes.push((table.table_format.expire(retention).await, table.name));
    }
    for root in dropped {
        if let Ok(location) =
            TableLocation::new(&session.state, &root.to_string(), &root, session.runtime())
        {
            let format = open::from_location(&location, TableKind::Folder, Format::Parquet)?;
            outcomes.push((format.expire(retention).await, location.name));
        }
    }
    joined(outcomes)
}

/// The events of all tables, or one error that names each failure and the tables that did finish.
fn joined(outcomes: Vec<(Result<Vec<Event>>, String)>) -> Result<Vec<Event>> {
    let (mut events, mut failures, mut finished) = (Vec::new(), Vec::new(), Vec::new());
    for (outcome, table) in outcomes {
        match outcome {
            Ok(own) => {
                events.extend(own);
                finished.push(table);
            }
            Err(error) => failures.push(error),
        }
    }
    let Some(first) = failures.first() else {
        return Ok(events);
    };
    let mut lines = Vec::from_iter(failures.iter().map(Error::to_string));
    if !finished.is_empty() {
        lines.push(format!("It did finish for: {}", finished.join(", ")));
    }
    Err(Error::Failed(
        first.kind().unwrap_or(ErrorKind::Retry),
        lines.join("\n"),
    ))
}

pub(crate) async fn history(session: &ScopeSession, names: &[String]) -> Result<Vec<HistoryEntry>> {
    let mut entries = Vec::new();
    for table in distinct_tables(session, names).await? {
        entries.extend(table.table_format.history().await?);
    }
    Ok(entries)
}

/// Returns each location of the table `name` to the snapshot `to`, or undoes its last apply.
pub(crate) async fn rollback(
    session: &ScopeSession,
    name: &str,
    to: Option<u64>,
) -> Result<Vec<HistoryEntry>> {
    let tables = distinct_tables(session, &[name.to_string()]).await?;
    if to.is_some_and(|to| to > 0) && tables.len() > 1 {
        refuse!("each location of this table numbers its own snapshots; leave the snapshot out");
    }
    let mut entries = Vec::new();
    for table in &tables {
        entries.extend(table.table_format.rollback(to).await?);
    }
    if let Some(Table { name, .. }) = tables.first().filter(|_| entries.is_empty()) {
        refuse!(
            "table '{name}' has nothing to roll back: a rollback undoes a scope_apply, and \
             reaches back only as far as the last publish"
        );
    }
    Ok(entries)
}
