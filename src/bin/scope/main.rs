//! `scope`: a SQL shell with the extension installed, and its subcommands.

mod aws;
mod clouds;
mod remembered;
mod repl;
mod script;
mod shell;
mod tpch;

use std::io::{IsTerminal, Read};
use std::path::PathBuf;

use clap::{Parser, Subcommand};
use datafusion::common::exec_datafusion_err;
use datafusion::error::Result;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::MaxRows;

use shell::Shell;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A SQL shell that logs what queries read, and plans and applies a cheaper layout.
///
/// Start with `scope demo`, or register a folder with CREATE EXTERNAL TABLE, run your queries,
/// and then SELECT * FROM scope_plan().
#[derive(Parser)]
#[command(name = "scope", version)]
struct Cli {
    #[command(subcommand)]
    subcommand: Option<Command>,
    /// Where the log, plans and staged files are kept: a folder, or an s3://, az:// or gs:// URL
    #[arg(long, value_name = "URL", default_value = "./scope-lake")]
    lake: String,
    /// Run these statements, then exit
    #[arg(short, long, value_name = "SQL", num_args = 1..)]
    command: Vec<String>,
    /// Run the statements in these files (before any -c), then exit
    #[arg(short, long, value_name = "FILE", num_args = 1..)]
    file: Vec<PathBuf>,
    /// How results are printed
    #[arg(long, value_enum, default_value_t = PrintFormat::Automatic)]
    format: PrintFormat,
    /// Print only results
    #[arg(short, long)]
    quiet: bool,
    /// The most rows of a table to show, or `inf` [default: 40 on a terminal]
    #[arg(long, value_name = "N")]
    maxrows: Option<MaxRows>,
}

#[derive(Subcommand)]
enum Command {
    /// Show the whole loop on a small generated lake
    Demo,
    /// Run the paper's TPC-H evaluation
    Tpch(tpch::Arguments),
}

#[tokio::main]
async fn main() {
    let warnings = env_logger::Env::default().default_filter_or("datafusion_scope=warn");
    env_logger::Builder::from_env(warnings)
        .format_timestamp(None)
        .format_target(false)
        .init();
    if let Err(error) = run(Cli::parse()).await {
        shell::report(&error);
        // Returning would wait for the rewrite that Ctrl-C has just abandoned.
        std::process::exit(1);
    }
}

async fn run(cli: Cli) -> Result<()> {
    match cli.subcommand {
        Some(Command::Demo) => return tpch::demo().await,
        Some(Command::Tpch(arguments)) => return tpch::evaluate(arguments).await,
        None => {}
    }
    let mut scripts = cli
        .file
        .iter()
        .map(|path| script::read(path))
        .collect::<Result<Vec<_>>>()?;
    scripts.extend(cli.command);
    let is_interactive = scripts.is_empty() && std::io::stdin().is_terminal();
    if scripts.is_empty() && !is_interactive {
        let mut piped = String::new();
        let read = std::io::stdin().read_to_string(&mut piped);
        read.map_err(|cause| exec_datafusion_err!("cannot read standard input: {cause}"))?;
        scripts.push(piped);
    }

    let mut shell = Shell::open(&cli.lake, cli.format, cli.quiet, cli.maxrows).await?;
    let outcome = match is_interactive {
        true => repl::run(&mut shell).await,
        false => shell.run_scripts(&scripts).await,
    };
    shell.close().await;
    outcome
}
