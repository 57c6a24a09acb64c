//! External tables that outlive the shell. Each is stored as the statement that creates it, and
//! is created again when a statement first needs it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::common::{TableReference, exec_err, plan_err};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use datafusion::sql::parser::{CreateExternalTable, Statement};
use datafusion::sql::sqlparser::ast::{self, ObjectName, ObjectType};
use datafusion_cli::print_options::PrintOptions;

use super::clouds::{Clouds, cloud_url};
use super::shell::{execute, identifier, literal, message};
use crate::format::text::compressed_names;
use crate::scan::SkipDamaged;
use crate::scope::Scope;
use crate::state::definitions;
use crate::storage::Location;
use crate::storage::meter::metered;
use crate::table::folder::file_rules;
use crate::table::location::check_apart;

/// The options of a store that hold no secret. Credentials come from the environment next time.
const PUBLIC_STORE_OPTIONS: [&str; 11] = [
    "aws.region",
    "aws.endpoint",
    "aws.allow_http",
    "aws.skip_signature",
    "aws.request_payer",
    "azure.account_name",
    "azure.endpoint",
    "azure.allow_http",
    "azure.use_azure_cli",
    "azure.skip_signature",
    "gcp.endpoint",
];

pub(crate) struct Remembered {
    scope: Scope,
    clouds: Arc<Clouds>,
    /// The definitions that this session has not yet run, by table.
    dormant: BTreeMap<TableReference, String>,
    warnings: BTreeSet<String>,
}

/// What a statement means for the remembered tables.
#[derive(Default)]
pub(crate) struct Effect {
    /// Whether the statement has nothing left to do.
    pub is_done: bool,
    define: Option<(TableReference, String)>,
    forget: Vec<TableReference>,
}

impl Remembered {
    pub(crate) async fn load(scope: &Scope, clouds: &Arc<Clouds>) -> Result<Self> {
        let (definitions, requests) = metered(definitions::all(&scope.state)).await;
        scope.log.record_overhead(None, None, requests);
        let definitions = definitions?.into_iter();
        Ok(Self {
            scope: scope.clone(),
            clouds: Arc::clone(clouds),
            warnings: BTreeSet::new(),
            dormant: definitions
                .map(|(name, sql)| (TableReference::parse_str(&name), sql))
                .collect(),
        })
    }

    /// What `statement` means for the remembered tables. Those that it needs are created first.
    pub(crate) async fn prepare(
        &mut self,
        ctx: &SessionContext,
        print: &PrintOptions,
        statement: &Statement,
        words: &[String],
    ) -> Result<Effect> {
        let mut effect = Effect::default();
        match statement {
            Statement::CreateExternalTable(create) => return self.prepare_create(ctx, create),
            Statement::Statement(statement) => match statement.as_ref() {
                ast::Statement::Drop {
                    object_type: ObjectType::Table,
                    names,
                    ..
                } => {
                    effect.forget = names.iter().map(|name| reference(ctx, name)).collect();
                    // Dropping must work even when the folder is gone.
                    effect.is_done = effect
                        .forget
                        .iter()
                        .all(|name| self.dormant.contains_key(name));
                    return Ok(effect);
                }
                ast::Statement::CreateTable(create) if create.or_replace => {
                    effect.forget.push(reference(ctx, &create.name))
                }
                ast::Statement::CreateView(create) if create.or_replace => {
                    effect.forget.push(reference(ctx, &create.name))
                }
                _ => {}
            },
            _ => {}
        }

        self.open_for_statement(ctx, print, words).await?;
        Ok(effect)
    }

    /// Creates the remembered tables that a statement with these `words` may need.
    pub(crate) async fn open_for_statement(
        &mut self,
        ctx: &SessionContext,
        print: &PrintOptions,
        words: &[String],
    ) -> Result<()> {
        let needs_all = words.iter().any(|word| {
            word.starts_with("scope_") && word != "scope_apply"
                || word == "show"
                || word == "information_schema"
        });
        self.open(ctx, print, words, needs_all).await
    }

    /// Creates the remembered tables that `words` name, or all. Only a named one must open.
    pub(crate) async fn open(
        &mut self,
        ctx: &SessionContext,
        print: &PrintOptions,
        words: &[String],
        needs_all: bool,
    ) -> Result<()> {
        for (name, sql) in self.dormant.clone() {
            let table = name.table().to_lowercase();
            let is_named = words.iter().any(|word| {
                word.rsplit('.').next().map(|w| w.trim_matches('"')) == Some(&table)
                    || *word == table
            });
            // An apply needs no table, only the store connections that remote tables set up.
            let has_store = sql.contains("://") && !sql.contains("'file://");
            let is_needed =
                needs_all || has_store && words.iter().any(|word| word == "scope_apply");
            if !is_named && !is_needed {
                continue;
            }
            let quiet = PrintOptions {
                quiet: true,
                ..print.clone()
            };
            match restore(ctx, &self.clouds, &quiet, &name, &sql).await {
                Ok(()) => drop(self.dormant.remove(&name)),
                Err(cause) => {
                    let (name, cause) = (name.table(), message(&cause));
                    let problem = format!(
                        "cannot open the remembered table '{name}': {cause}. If it is gone, DROP TABLE {name}"
                    );
                    if is_named {
                        return exec_err!("{problem}");
                    }
                    if self.warnings.insert(problem.clone()) {
                        eprintln!("Warning: {problem}");
                    }
                }
            }
        }
        Ok(())
    }

    fn prepare_create(&self, ctx: &SessionContext, create: &CreateExternalTable) -> Result<Effect> {
        let name = reference(ctx, &create.name);
        if create.if_not_exists
            && (self.dormant.contains_key(&name) || ctx.table_exist(name.clone())?)
        {
            return Ok(Effect {
                is_done: true,
                ..Effect::default()
            });
        }
        for location in &create.locations {
            cloud_url(location)?;
            let url = ListingTableUrl::parse(location)?;
            check_apart(&self.scope.state, &Location::from_url(&url))?;
            // With its columns given, a table may be created in order to insert into it.
            if create.columns.is_empty() {
                check_exists(&url)?;
            }
        }
        let sql = definition(create, &name)?;
        // Running the same script twice is no error.
        if self.dormant.get(&name).is_some_and(|known| *known != sql) && !create.or_replace {
            return plan_err!(
                "table '{}' already exists in this lake with another definition; write CREATE OR \
                 REPLACE EXTERNAL TABLE, or DROP TABLE it first",
                name.table()
            );
        }
        let is_lasting = !create.temporary && !create.unbounded;
        Ok(Effect {
            define: is_lasting.then_some((name, sql)),
            ..Effect::default()
        })
    }

    /// Stores the effect of a statement that has succeeded.
    pub(crate) async fn record(&mut self, effect: Effect) -> Result<()> {
        let forgotten = effect.forget.into_iter().map(|name| (name, None));
        for (name, sql) in forgotten.chain(effect.define.map(|(name, sql)| (name, Some(sql)))) {
            let (state, key) = (&self.scope.state, name.to_quoted_string());
            match sql {
                Some(sql) => definitions::define(state, &key, &sql).await?,
                None => definitions::undefine(state, &key).await?,
            }
            self.dormant.remove(&name);
        }
        Ok(())
    }
}

async fn restore(
    ctx: &SessionContext,
    clouds: &Clouds,
    print: &PrintOptions,
    name: &TableReference,
    sql: &str,
) -> Result<()> {
    let [catalog, schema] =
        [name.catalog(), name.schema()].map(|part| identifier(part.unwrap_or_default()));
    ctx.sql(&format!("CREATE DATABASE IF NOT EXISTS {catalog}"))
        .await?;
    ctx.sql(&format!("CREATE SCHEMA IF NOT EXISTS {catalog}.{schema}"))
        .await?;
    // A file that was damaged since then must not lock the user out of the table.
    let mut state = ctx.state();
    state.config_mut().set_extension(Arc::new(SkipDamaged));
    let statement = state.sql_to_statement(sql, &state.config_options().sql_parser.dialect)?;
    let ctx = SessionContext::new_with_state(state);
    execute(&ctx, clouds, statement, sql.to_string(), true, print).await
}

/// The compressed file that stands for `path` if that is missing, or else `path`.
pub(crate) fn existing(path: &Path) -> PathBuf {
    let compressed = path
        .to_str()
        .into_iter()
        .flat_map(compressed_names)
        .map(PathBuf::from);
    let mut paths = [path.to_path_buf()].into_iter().chain(compressed);
    paths
        .find(|path| path.exists())
        .unwrap_or(path.to_path_buf())
}

fn check_exists(url: &ListingTableUrl) -> Result<()> {
    match url.get_url().to_file_path() {
        Ok(path) if url.scheme() == "file" && !existing(&path).exists() => plan_err!(
            "{} does not exist; check the LOCATION (a relative one starts from the current folder)",
            path.display()
        ),
        _ => Ok(()),
    }
}

fn reference(ctx: &SessionContext, name: &ObjectName) -> TableReference {
    let state = ctx.state();
    let (options, name) = (state.config_options(), name.to_string());
    let name =
        TableReference::parse_str_normalized(&name, !options.sql_parser.enable_ident_normalization);
    name.resolve(
        &options.catalog.default_catalog,
        &options.catalog.default_schema,
    )
    .into()
}

/// The statement again, with absolute locations and without secrets. DataFusion's own text for
/// it leaves out the columns and options.
fn definition(create: &CreateExternalTable, name: &TableReference) -> Result<String> {
    let parts: Vec<String> = name.to_vec().iter().map(|part| identifier(part)).collect();
    let mut sql = format!("CREATE EXTERNAL TABLE {}", parts.join("."));
    let mut clause = |keyword: &str, items: Vec<String>| {
        if !items.is_empty() {
            sql += &format!("{keyword} ({})", items.join(", "));
        }
    };
    let columns = create.columns.iter().map(ToString::to_string);
    clause(
        "",
        columns
            .chain(create.constraints.iter().map(ToString::to_string))
            .collect(),
    );
    clause(" PARTITIONED BY", create.table_partition_cols.clone());
    for order in &create.order_exprs {
        clause(
            " WITH ORDER",
            order.iter().map(ToString::to_string).collect(),
        );
    }
    let options = create
        .options
        .iter()
        .filter(|(key, value)| !is_secret(&key.to_lowercase(), &value.to_string()));
    let option = |(key, value): &(String, ast::Value)| match value {
        ast::Value::SingleQuotedString(text) => format!("{} {}", literal(key), literal(text)),
        other => format!("{} {other}", literal(key)),
    };
    clause(
        " OPTIONS",
        options.map(option).chain(azure_account(create)).collect(),
    );
    let locations = create
        .locations
        .iter()
        .map(|location| Ok(literal(&absolute(location)?)));
    let locations = locations.collect::<Result<Vec<_>>>()?;
    let locations = match locations.as_slice() {
        [one] => one.clone(),
        many => format!("({})", many.join(", ")),
    };
    Ok(format!(
        "{sql} STORED AS {} LOCATION {locations}",
        create.file_type
    ))
}

/// The non-secret fields of a connection string as options, so the table keeps its account.
fn azure_account(create: &CreateExternalTable) -> Vec<String> {
    let mut options = create.options.iter();
    let given = options.find(|(key, _)| key.eq_ignore_ascii_case("azure.connection_string"));
    let text = given
        .and_then(|(_, value)| value.clone().into_string())
        .unwrap_or_default();
    let option = |(field, value): (&str, &str)| {
        let key = match field.trim().to_lowercase().as_str() {
            "accountname" => "azure.account_name",
            "blobendpoint" => "azure.endpoint",
            _ => return None,
        };
        let value = value.trim().trim_end_matches('/');
        (!is_secret(key, value)).then(|| format!("{} {}", literal(key), literal(value)))
    };
    text.split(';')
        .filter_map(|pair| option(pair.split_once('=')?))
        .collect()
}

fn is_secret(key: &str, value: &str) -> bool {
    if key.ends_with(".endpoint") && value.contains(['@', '?']) {
        return true;
    }
    let is_of_format =
        key.starts_with("format.") || key == file_rules::OPTION || !key.contains('.');
    key.contains("crypto") || !is_of_format && !PUBLIC_STORE_OPTIONS.contains(&key)
}

fn absolute(location: &str) -> Result<String> {
    let url = ListingTableUrl::parse(location)?;
    Ok(match url.get_glob() {
        // Only a path can hold a glob.
        Some(_) => std::path::absolute(location)?
            .to_string_lossy()
            .into_owned(),
        None => url.as_str().to_string(),
    })
}
