//! Runs statements and prints their results.

use std::collections::BTreeMap;
use std::io::IsTerminal;
use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use datafusion::catalog::{DynamicFileCatalog, TableProvider, UrlTableFactory};
use datafusion::common::plan_datafusion_err;
use datafusion::config::{ConfigOptions, ExtensionOptions};
use datafusion::datasource::dynamic_file::DynamicListTableFactory;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::dialect::{Dialect, dialect_from_str};
use datafusion_cli::catalog::DynamicObjectStoreCatalog;
use datafusion_cli::exec::exec_from_commands;
use datafusion_cli::functions::ParquetMetadataFunc;
use datafusion_cli::object_storage::instrumented::InstrumentedObjectStoreRegistry;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::{MaxRows, PrintOptions};

use super::clouds::Clouds;
use super::definitions::Remembered;
use super::exit;
use super::{output, script};
use crate::config::Settings;
use crate::ops::ScopeSession;
use crate::scope::Scope;
use crate::table::folder::file_rules;

const TERMINAL_ROWS: usize = 40;

pub(crate) struct Shell {
    pub ctx: SessionContext,
    pub print: PrintOptions,
    pub scope: Scope,
    pub clouds: Arc<Clouds>,
    remembered: Remembered,
}

impl Shell {
    pub(crate) async fn open(
        lake: &str,
        cluster: Option<&str>,
        format: PrintFormat,
        quiet: bool,
        maxrows: Option<MaxRows>,
    ) -> Result<Self> {
        let mut options = ConfigOptions::from_env()?;
        if std::env::var_os("DATAFUSION_FORMAT_NULL").is_none() {
            options.format.null = "NULL".to_string();
        }
        let config = SessionConfig::from(options).with_information_schema(true);
        let clouds = Arc::new(Clouds::default());
        let runtime = RuntimeEnvBuilder::new().with_object_store_registry(clouds.clone());
        let ctx = SessionContext::new_with_config_rt(config, runtime.build_arc()?);
        let paths = DynamicListTableFactory::default();
        paths.session_store().with_state(ctx.state_weak_ref());
        let catalogs = Arc::clone(ctx.state().catalog_list());
        let catalogs = Arc::new(DynamicFileCatalog::new(
            catalogs,
            Arc::new(OnlyPaths(paths)),
        ));
        ctx.register_catalog_list(Arc::new(DynamicObjectStoreCatalog::new(
            catalogs,
            ctx.state_weak_ref(),
        )));
        ctx.register_udtf("parquet_metadata", Arc::new(ParquetMetadataFunc {}));
        let scope = clouds.open_lake(lake, cluster).await?;
        scope.install(&ctx)?;
        #[cfg(unix)]
        exit::save_log_when_terminated(scope.clone());

        // A limit would silently cut short the output that a script reads.
        let is_for_eyes = std::io::stdout().is_terminal()
            && matches!(format, PrintFormat::Automatic | PrintFormat::Table);
        let default_rows = if is_for_eyes {
            MaxRows::Limited(TERMINAL_ROWS)
        } else {
            MaxRows::Unlimited
        };
        let print = PrintOptions {
            format,
            quiet,
            maxrows: maxrows.unwrap_or(default_rows),
            color: false,
            instrumented_registry: Arc::new(InstrumentedObjectStoreRegistry::new()),
        };
        let remembered = Remembered::load(&scope, &clouds).await?;
        Ok(Self {
            ctx,
            print,
            scope,
            clouds,
            remembered,
        })
    }

    /// Runs the statements of `script`, and stops at the first that fails.
    pub(crate) async fn run(&mut self, script: &str) -> Result<()> {
        let statements = script::statements(script, self.dialect()?.as_ref());
        for statement in statements {
            let parsed = self.parse(&statement.text)?;
            let effect = self
                .remembered
                .prepare(&self.ctx, &self.print, &parsed, &statement.words)
                .await?;
            if !effect.is_done {
                self.execute(parsed, statement).await?;
            }
            self.remembered.record(effect).await?;
        }
        Ok(())
    }

    /// Runs one statement, and makes the lake remember nothing of it.
    pub(crate) async fn run_for_session(&self, sql: &str) -> Result<()> {
        let parsed = self.parse(sql)?;
        execute(
            &self.ctx,
            &self.clouds,
            parsed,
            sql.into(),
            false,
            &self.print,
        )
        .await
    }

    async fn execute(&self, parsed: Statement, statement: script::Statement) -> Result<()> {
        let is_query = matches!(&parsed, Statement::Statement(inner) if matches!(**inner, ast::Statement::Query(_)));
        let is_table = matches!(
            self.print.format,
            PrintFormat::Automatic | PrintFormat::Table
        );
        let has_amounts = statement
            .words
            .iter()
            .any(|word| word.starts_with("scope_"));
        if !(is_query && is_table && (has_amounts || output::width().is_some())) {
            return execute(
                &self.ctx,
                &self.clouds,
                parsed,
                statement.text,
                false,
                &self.print,
            )
            .await;
        }
        let start = Instant::now();
        let plan = self.ctx.state().statement_to_plan(parsed).await?;
        let frame = self.ctx.execute_logical_plan(plan).await?;
        output::print(frame, &self.print, has_amounts, start).await
    }

    pub(crate) fn dialect(&self) -> Result<Box<dyn Dialect>> {
        let name = self.ctx.state().config_options().sql_parser.dialect;
        dialect_from_str(name).ok_or_else(|| plan_datafusion_err!("unknown dialect {name}"))
    }

    fn parse(&self, sql: &str) -> Result<Statement> {
        let state = self.ctx.state();
        state.sql_to_statement(sql, &state.config_options().sql_parser.dialect)
    }

    pub(crate) fn set(&self, name: &str, value: &str) -> Result<()> {
        let state = self.ctx.state_ref();
        state
            .write()
            .config_mut()
            .options_mut()
            .set(&format!("scope.{name}"), value)
    }

    /// The `scope.*` settings that have been given.
    pub(crate) fn settings(&self) -> BTreeMap<String, String> {
        Settings::from_config(self.ctx.state().config_options())
            .0
            .clone()
    }

    /// A session with the remembered tables open. Fails if one of `required` cannot be opened.
    pub(crate) async fn session(&mut self, required: &[String]) -> Result<ScopeSession> {
        let names = Vec::from_iter(required.iter().map(|name| name.to_lowercase()));
        self.remembered
            .open(&self.ctx, &self.print, &names, true)
            .await?;
        Ok(self.scope.session(&self.ctx))
    }

    pub(crate) async fn close(self) {
        exit::save_log(&self.scope).await;
    }
}

/// Runs and prints a statement. One on a cloud bypasses `datafusion-cli`, which would build a store
/// of its own and does not support Azure. So does one with `scope.files`, which that would refuse.
pub(crate) async fn execute(
    ctx: &SessionContext,
    clouds: &Clouds,
    mut statement: Statement,
    text: String,
    remembered: bool,
    print: &PrintOptions,
) -> Result<()> {
    let start = Instant::now();
    let has_rules = matches!(&statement, Statement::CreateExternalTable(create)
        if create.options.iter().any(|(key, _)| key.eq_ignore_ascii_case(file_rules::OPTION)));
    if !clouds.configure(&mut statement, remembered).await? && !has_rules {
        return exec_from_commands(ctx, vec![text], print).await;
    }
    let state = ctx.state();
    let frame = ctx
        .execute_logical_plan(state.statement_to_plan(statement).await?)
        .await?;
    let schema = Arc::clone(frame.schema().inner());
    let batches = frame.collect().await?;
    let rows = batches.iter().map(|batch| batch.num_rows()).sum();
    let mut print = print.clone();
    if print.format == PrintFormat::Automatic {
        print.format = PrintFormat::Table;
    }
    print.print_batches(
        schema,
        &batches,
        start,
        rows,
        &state.config_options().format,
    )
}

/// Opens `FROM 'data/a.parquet'` as a table, but never a plain name as the folder of that name.
#[derive(Debug)]
struct OnlyPaths(DynamicListTableFactory);

#[async_trait]
impl UrlTableFactory for OnlyPaths {
    async fn try_new(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        match name.contains(['/', '\\', '.']) {
            true => self.0.try_new(name).await,
            false => Ok(None),
        }
    }
}

pub(crate) fn report(error: &DataFusionError) {
    eprintln!("Error: {}", message(error));
}

/// The text of `error`, without the names of DataFusion's kinds where they add nothing.
pub(crate) fn message(error: &DataFusionError) -> String {
    match error {
        DataFusionError::Shared(inner) => message(inner),
        DataFusionError::Diagnostic(_, inner) => message(inner),
        DataFusionError::Context(context, inner) => format!("{context} ({})", message(inner)),
        DataFusionError::Execution(text) | DataFusionError::Plan(text) => text.clone(),
        DataFusionError::External(cause) => cause.to_string(),
        other => other.strip_backtrace(),
    }
}

pub(crate) fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

pub(crate) fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// Parses and checks the value of a `--set` flag. An empty value stands for the default.
pub(crate) fn setting(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.split_once('=').ok_or("write NAME=VALUE")?;
    match Settings::default().set(name.trim(), value) {
        Ok(()) => Ok((name.trim().to_string(), value.to_string())),
        Err(DataFusionError::Configuration(cause)) => Err(cause),
        Err(other) => Err(other.to_string()),
    }
}
