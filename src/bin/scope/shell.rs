//! Runs statements and prints their results.

use std::io::IsTerminal;
use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use datafusion::catalog::{DynamicFileCatalog, TableProvider, UrlTableFactory};
use datafusion::common::{exec_err, plan_datafusion_err};
use datafusion::config::ConfigOptions;
use datafusion::datasource::dynamic_file::DynamicListTableFactory;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::dialect::dialect_from_str;
use datafusion_cli::catalog::DynamicObjectStoreCatalog;
use datafusion_cli::exec::exec_from_commands;
use datafusion_cli::functions::ParquetMetadataFunc;
use datafusion_cli::object_storage::instrumented::InstrumentedObjectStoreRegistry;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::{MaxRows, PrintOptions};
use datafusion_scope::Scope;

use crate::clouds::Clouds;
use crate::remembered::Remembered;
use crate::script;

const TERMINAL_ROWS: usize = 40;

pub struct Shell {
    pub ctx: SessionContext,
    pub print: PrintOptions,
    scope: Scope,
    clouds: Arc<Clouds>,
    remembered: Remembered,
}

impl Shell {
    pub async fn open(
        lake: &str,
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
        let scope = clouds.open_lake(lake).await?;
        scope.install(&ctx)?;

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

    /// Stops at the first statement that fails, or at Ctrl-C, which every command is safe against.
    pub async fn run_scripts(&mut self, scripts: &[String]) -> Result<()> {
        let run_all = async {
            for script in scripts {
                self.run(script).await?;
            }
            Ok(())
        };
        tokio::select! {
            outcome = run_all => outcome,
            Ok(()) = tokio::signal::ctrl_c() => exec_err!("interrupted"),
        }
    }

    async fn run(&mut self, script: &str) -> Result<()> {
        let name = self.ctx.state().config_options().sql_parser.dialect;
        let dialect =
            dialect_from_str(name).ok_or_else(|| plan_datafusion_err!("unknown dialect {name}"))?;
        for statement in script::statements(script, dialect.as_ref()) {
            let parsed = self.ctx.state().sql_to_statement(&statement.text, &name)?;
            let effect = self
                .remembered
                .prepare(&self.ctx, &self.print, &parsed, &statement.words)
                .await?;
            if !effect.is_done {
                execute(
                    &self.ctx,
                    &self.clouds,
                    parsed,
                    statement.text,
                    false,
                    &self.print,
                )
                .await?;
            }
            self.remembered.record(effect).await?;
        }
        Ok(())
    }

    pub async fn close(self) {
        if let Err(error) = self.scope.flush().await {
            eprintln!(
                "Warning: the last reads were not logged: {}",
                error.strip_backtrace()
            );
        }
    }
}

/// `datafusion-cli` would build a store of its own for a statement on a cloud, and knows no Azure.
pub async fn execute(
    ctx: &SessionContext,
    clouds: &Clouds,
    mut statement: Statement,
    text: String,
    remembered: bool,
    print: &PrintOptions,
) -> Result<()> {
    let start = Instant::now();
    if !clouds.configure(&mut statement, remembered).await? {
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

pub fn report(error: &DataFusionError) {
    let mut cause = error;
    while let DataFusionError::Shared(inner) = cause {
        cause = inner;
    }
    match cause {
        DataFusionError::Execution(text) | DataFusionError::Plan(text) => {
            eprintln!("Error: {text}")
        }
        other => eprintln!("Error: {}", other.strip_backtrace()),
    }
}
