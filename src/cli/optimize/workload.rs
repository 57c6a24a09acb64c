//! Runs a file of queries, only to see what they read.

use std::path::{Path, PathBuf};

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{SchemaError, TableReference, exec_datafusion_err, exec_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{DataFrame, SQLOptions};
use futures::TryStreamExt;

use crate::cli::discover::Table;
use crate::cli::script::{self, Statement};
use crate::cli::shell::{Shell, message};
use crate::import::parse::decode_text;
use crate::ops::session::find_named;
use crate::scan::{is_delta_scan, is_folder_scan};

/// The most tables and failures that a message lists.
const LISTED: usize = 20;
const MAX_CAUSE_CHARACTERS: usize = 300;

pub(super) struct Workload {
    path: PathBuf,
    text: String,
    /// Whether the file is in no Unicode encoding, and was taken for Windows-1252.
    is_guessed: bool,
}

#[derive(Default)]
pub(super) struct Replay {
    /// The number of statements that ran.
    pub ran: u64,
    /// For each one that did not, or not surely as it was meant, its line and the cause.
    pub failures: Vec<String>,
}

impl Workload {
    pub(super) fn read(path: &Path) -> Result<Self> {
        let failed = |cause: &dyn std::fmt::Display| {
            exec_datafusion_err!("cannot read {}: {cause}", path.display())
        };
        let bytes = std::fs::read(path).map_err(|cause| failed(&cause))?;
        let (text, is_guessed) = match decode_text(&bytes) {
            Ok(text) => (text, false),
            Err(cause) => {
                let (text, _, _) = encoding_rs::WINDOWS_1252.decode(&bytes);
                let is_text = !text.contains(|c: char| c.is_control() && !c.is_whitespace());
                let text = decode_text(text.as_bytes()).ok().filter(|_| is_text);
                (text.ok_or_else(|| failed(&cause))?, true)
            }
        };
        // SQL Server's and Oracle's tools end a statement with such a line.
        let ends = |line: &str| {
            ["go", "/"]
                .iter()
                .any(|end| line.trim().eq_ignore_ascii_case(end))
        };
        let lines = text.lines().map(|line| if ends(line) { ";" } else { line });
        Ok(Self {
            path: path.into(),
            text: Vec::from_iter(lines).join("\n"),
            is_guessed,
        })
    }

    /// Runs the statements on the command's `tables`. Fails if none of them has read a table.
    pub(super) async fn replay(&self, shell: &Shell, tables: &[Table]) -> Result<Replay> {
        // A statement may drop or replace a table, and an alias may hide one.
        let (session, mut saved) = (shell.scope.session(&shell.ctx), Vec::new());
        for table in session.all_tables().await? {
            saved.extend(find_named(&session.datafusion, &table.name).await?);
        }
        for Table { name, alias, .. } in tables {
            if let Some(alias) = alias.as_deref().map(TableReference::bare)
                && let Some((_, provider)) = find_named(&session.datafusion, name).await?
            {
                shell.ctx.deregister_table(alias.clone())?;
                shell.ctx.register_table(alias, provider)?;
            }
        }
        let (mut replay, mut has_read) = (Replay::default(), false);
        let statements = script::statements(&self.text, shell.dialect()?.as_ref());
        for statement in &statements {
            let place = format!("{}, line {}", self.path.display(), statement.line);
            match run(shell, statement).await {
                Ok(reads) => (replay.ran, has_read) = (replay.ran + 1, has_read || reads),
                Err(error) => {
                    replay
                        .failures
                        .push(format!("{place}: skipped: {}", cause(&error, tables)));
                    continue;
                }
            }
            if self.is_guessed && !statement.words.iter().all(|word| word.is_ascii()) {
                replay.failures.push(format!(
                    "{place}: read as Windows-1252, which is a guess; save the file as UTF-8"
                ));
            }
        }
        for alias in tables.iter().flat_map(|table| table.alias.as_deref()) {
            shell.ctx.deregister_table(TableReference::bare(alias))?;
        }
        for (name, provider) in saved {
            shell.ctx.deregister_table(name.clone())?;
            shell.ctx.register_table(name, provider)?;
        }
        if !has_read {
            let failures = replay
                .failures
                .iter()
                .take(LISTED)
                .map(|failure| format!("\n  {failure}"));
            return exec_err!(
                "no query of {} has read a table, so it tells nothing of what is read; mend it, or leave out --workload{}",
                self.path.display(),
                String::from_iter(failures)
            );
        }
        Ok(replay)
    }
}

/// Runs `statement`, and tells whether it scans a table of files.
async fn run(shell: &Shell, statement: &Statement) -> Result<bool> {
    if let Some(name) = statement
        .words
        .iter()
        .find(|word| crate::sql::changes_data(word))
    {
        return exec_err!("a workload may only read, and {name} changes data");
    }
    let frame = plan(shell, &statement.text).await?;
    let mut reads = false;
    let is_only_explained = matches!(frame.logical_plan(), LogicalPlan::Explain(_));
    frame
        .clone()
        .into_optimized_plan()?
        .apply_with_subqueries(|node| {
            reads |= (is_folder_scan(node) || is_delta_scan(node)) && !is_only_explained;
            Ok(TreeNodeRecursion::Continue)
        })?;
    frame
        .execute_stream()
        .await?
        .try_for_each(async |_| Ok(()))
        .await?;
    Ok(reads)
}

/// Plans `sql`, which may write no file. As in most engines, a column matches in any letter case.
async fn plan(shell: &Shell, sql: &str) -> Result<DataFrame> {
    let mut sql = sql.to_string();
    loop {
        let error = match shell
            .ctx
            .sql_with_options(&sql, SQLOptions::new().with_allow_dml(false))
            .await
        {
            Ok(frame) => return Ok(frame),
            Err(error) => error,
        };
        let dialect = shell.dialect()?;
        let quoted =
            real_name(&error).and_then(|name| script::with_quoted(&sql, name, dialect.as_ref()));
        sql = quoted.ok_or(error)?;
    }
}

/// The column that `error` did not find, if it is there in other letter case.
fn real_name(error: &DataFusionError) -> Option<&str> {
    let DataFusionError::SchemaError(cause, _) = error.find_root() else {
        return None;
    };
    let SchemaError::FieldNotFound {
        field,
        valid_fields,
    } = cause.as_ref()
    else {
        return None;
    };
    let mut names = valid_fields.iter().map(|column| column.name());
    names.find(|name| *name != field.name() && name.to_lowercase() == field.name())
}

/// The cause of a failure in one short line.
fn cause(error: &DataFusionError, tables: &[Table]) -> String {
    let text = Vec::from_iter(message(error).split_whitespace().map(str::to_string)).join(" ");
    let mut text: String = text.chars().take(MAX_CAUSE_CHARACTERS).collect();
    if text.starts_with("table '") && text.ends_with("not found") {
        let names = tables
            .iter()
            .take(LISTED)
            .map(|table| table.alias.as_deref().unwrap_or(&table.name));
        text += &format!("; the tables are {}", Vec::from_iter(names).join(", "));
    }
    text
}
