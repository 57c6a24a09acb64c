//! The functions that change data, and the history of those changes.

use super::context::Context;
use super::function::{Function, PRICES, TABLE};
use super::rows::Kind::{self, Count, Number, Text, Time};
use super::rows::{Rows, row};
use crate::config::parse::{amount, flag, list, one_of};
use crate::error::{Result, refuse};
use crate::ops;
use crate::ops::options::{PublishOptions, VacuumOptions};
use crate::plan::input::Tiering;
use crate::rewrite::restore::{self, RestoreOptions};
use crate::state::plan_file::PlanFile;
use crate::storage::class_api::{Restore, Speed};
use crate::table::event::{Event, HistoryEntry};

/// The longest that S3 keeps a restored copy.
const MAX_RESTORE_DAYS: u32 = 30_000;

const EVENT_COLUMNS: &[(&str, Kind)] = &[
    ("table_name", Text),
    ("url", Text),
    ("action", Text),
    ("bytes", Count),
    ("detail", Text),
];

const SNAPSHOT_COLUMNS: &[(&str, Kind)] = &[
    ("table_name", Text),
    ("snapshot", Count),
    ("at", Time),
    ("action", Text),
    ("plan_id", Text),
    ("staged_files", Count),
    ("staged_bytes", Count),
    ("rolls_back_to", Count),
    ("detail", Text),
    ("table_version", Count),
];

pub(super) const FUNCTIONS: &[Function] = &[
    Function {
        name: "scope_apply",
        about: "Stages and verifies a plan's files, and switches readers over",
        example: "",
        positional: &[(
            "plan_id",
            None,
            "The plan to apply; without it, the session's last",
        )],
        columns: &[
            ("table_name", Text),
            ("snapshot", Count),
            ("action", Text),
            ("bytes_before", Count),
            ("bytes_after", Count),
            ("file", Text),
            ("files", Count),
            ("detail", Text),
            ("table_version", Count),
        ],
        changes_data: true,
        run: |context, rows| Box::pin(apply(context, rows)),
        ..Function::OF_TABLE
    },
    Function {
        name: "scope_publish",
        about: "Puts staged files in the table's folder",
        example: "'events', dry_run => true",
        named: &[
            (
                "retain_hours",
                Some("1"),
                "The time since the apply that running queries get",
            ),
            ("dry_run", Some("false"), "Only list what would be done"),
            (
                "exclusive",
                Some("false"),
                "No other program reads or appends to the files",
            ),
            (
                "adopt",
                Some("false"),
                "Take the folder over from a lake that is lost",
            ),
        ],
        columns: EVENT_COLUMNS,
        changes_data: true,
        run: |context, rows| Box::pin(publish(context, rows)),
        ..Function::OF_TABLE
    },
    Function {
        name: "scope_vacuum",
        about: "Deletes staged files that nothing needs",
        example: "dry_run => false",
        named: &[
            (
                "retain_hours",
                Some("24"),
                "The time since a file was last needed",
            ),
            ("dry_run", Some("true"), "Only list what would be deleted"),
        ],
        columns: EVENT_COLUMNS,
        changes_data: true,
        run: |context, rows| Box::pin(vacuum(context, rows)),
        ..Function::OF_TABLE
    },
    Function {
        name: "scope_history",
        about: "The snapshots of a table",
        columns: SNAPSHOT_COLUMNS,
        run: |context, rows| Box::pin(history(context, rows)),
        ..Function::OF_TABLE
    },
    Function {
        name: "scope_rollback",
        about: "Undoes an apply that is not yet published",
        positional: &[
            TABLE,
            (
                "snapshot",
                None,
                "The snapshot to return to; 0 is the plain folder",
            ),
        ],
        required: 1,
        columns: SNAPSHOT_COLUMNS,
        changes_data: true,
        run: |context, rows| Box::pin(rollback(context, rows)),
        ..Function::OF_TABLE
    },
    Function {
        name: "scope_restore",
        about: "Brings archived files back",
        example: "'events', speed => 'bulk', dry_run => true",
        required: 1,
        named: &[
            (
                "files",
                None,
                "Names, folders or globs, comma-separated; without it, all",
            ),
            ("speed", Some("standard"), "standard, bulk or expedited"),
            ("days", Some("7"), "How long a restored copy lasts"),
            ("dry_run", Some("false"), "Only list what would be done"),
        ],
        planning: PRICES,
        columns: &[
            ("table_name", Text),
            ("file", Text),
            ("tier", Text),
            ("bytes", Count),
            ("state", Text),
            ("cost", Number),
            ("wait_s", Number),
            ("expires_at", Time),
            ("note", Text),
        ],
        changes_data: true,
        run: |context, rows| Box::pin(restore(context, rows)),
        ..Function::OF_TABLE
    },
];

/// Whether the call is a dry run. Any other needs the app's permission.
fn dry_run(context: &Context) -> Result<bool> {
    let dry_run = context.value("dry_run", flag)?;
    if !dry_run {
        context.check_allowed()?;
    }
    Ok(dry_run)
}

async fn apply(context: &Context, rows: &mut Rows) -> Result<()> {
    context.check_allowed()?;
    let last_plan = context.installed.last_plan.lock().clone();
    let Some(id) = context.args.text("plan_id").or(last_plan.as_deref()) else {
        refuse!(
            "no plan has been made in this session; run scope_plan first, or pass a plan_id{}",
            PlanFile::hint(context.state()).await?
        );
    };
    for done in ops::changes::apply(&context.session, id).await? {
        row!(
            rows,
            done.table,
            done.snapshot,
            done.action.to_string(),
            done.bytes_before,
            done.bytes_after,
            done.file,
            done.files,
            done.detail,
            done.table_version,
        );
    }
    Ok(())
}

async fn publish(context: &Context, rows: &mut Rows) -> Result<()> {
    let options = PublishOptions {
        tables: context.request.tables.clone(),
        retain_hours: Some(context.value("retain_hours", amount)?),
        dry_run: dry_run(context)?,
        exclusive: context.value("exclusive", flag)?,
        adopt: context.value("adopt", flag)?,
    };
    event_rows(
        ops::changes::publish(&context.session, &options).await?,
        rows,
    )
}

async fn vacuum(context: &Context, rows: &mut Rows) -> Result<()> {
    let options = VacuumOptions {
        tables: context.request.tables.clone(),
        retain_hours: Some(context.value("retain_hours", amount)?),
        deletes: !dry_run(context)?,
    };
    event_rows(
        ops::changes::vacuum(&context.session, &options).await?,
        rows,
    )
}

fn event_rows(events: Vec<Event>, rows: &mut Rows) -> Result<()> {
    for Event {
        table,
        url,
        kind,
        bytes,
        detail,
    } in events
    {
        row!(rows, table, url, kind.to_string(), bytes, detail);
    }
    Ok(())
}

async fn history(context: &Context, rows: &mut Rows) -> Result<()> {
    snapshot_rows(
        ops::changes::history(&context.session, &context.request.tables).await?,
        rows,
    )
}

async fn rollback(context: &Context, rows: &mut Rows) -> Result<()> {
    context.check_allowed()?;
    let number = |text: &str| {
        text.parse()
            .map_err(|_| "expected a number from scope_history, or 0".to_string())
    };
    let table = context.args.text("table").unwrap_or_default();
    let to = context.args.get("snapshot", number)?;
    snapshot_rows(
        ops::changes::rollback(&context.session, table, to).await?,
        rows,
    )
}

fn snapshot_rows(entries: Vec<HistoryEntry>, rows: &mut Rows) -> Result<()> {
    for entry in entries {
        row!(
            rows,
            entry.table,
            entry.snapshot,
            entry.at,
            entry.action.to_string(),
            entry.plan_id,
            entry.staged_files,
            entry.staged_bytes,
            entry.rolls_back_to,
            entry.detail,
            entry.table_version,
        );
    }
    Ok(())
}

async fn restore(context: &Context, rows: &mut Rows) -> Result<()> {
    let args = &context.args;
    let pattern = |text: &str| {
        glob::Pattern::new(text)
            .or(glob::Pattern::new(&glob::Pattern::escape(text)))
            .map_err(|cause| cause.to_string())
    };
    let days = |text: &str| {
        let days = text
            .parse()
            .ok()
            .filter(|days| (1..=MAX_RESTORE_DAYS).contains(days));
        days.ok_or(format!(
            "expected a whole number from 1 to {MAX_RESTORE_DAYS}"
        ))
    };
    let options = RestoreOptions {
        files: args
            .get("files", |text| list(text, pattern))?
            .unwrap_or_default(),
        restore: Restore {
            speed: context.value("speed", |text| one_of(text, &Speed::NAMED))?,
            days: context.value("days", days)?,
        },
        dry_run: dry_run(context)?,
    };
    for current in context.table_files().await? {
        let (state, runtime) = (context.state(), context.session.runtime());
        let (tiering, pricing) = Tiering::new(
            state,
            runtime,
            &current,
            &Default::default(),
            &context.options,
            false,
        )
        .await?;
        for file in restore::restore(&current, &tiering, &pricing, &options).await? {
            row!(
                rows,
                &current.table.name,
                file.file,
                file.tier,
                file.bytes,
                file.state,
                file.cost,
                file.wait_s,
                file.expires_at,
                file.note
            );
        }
    }
    Ok(())
}
