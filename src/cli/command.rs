//! The command line: its flags, its subcommands and its exit code.

use std::io::{IsTerminal, Read};
use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, Subcommand};
use datafusion::common::{exec_datafusion_err, plan_err};
use datafusion::error::Result;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::MaxRows;
use futures::TryFutureExt;

use super::exit::{Exit, until_interrupted};
use super::flag_names::with_flags;
use super::shell::{self, Shell};
use super::{check, cluster, lake_path, optimize, repl, report, script, tpch};

/// How long to wait after Ctrl-C for the requests that cancel a cluster's jobs.
const CANCEL_JOBS: Duration = Duration::from_millis(300);

/// A SQL shell that logs what queries read, and plans and applies a cheaper layout.
///
/// Start with `scope demo` or `scope optimize FOLDER`. In the shell, type `help`.
#[derive(Parser)]
#[command(name = "scope", version)]
struct Cli {
    #[command(subcommand)]
    subcommand: Option<Command>,
    /// Where the log, plans and staged files are kept: a folder, or an s3://, az:// or gs:// URL
    /// [default: ./scope-lake]
    #[arg(long, value_name = "URL", global = true)]
    lake: Option<String>,
    /// Run queries, profiling and rewriting on the cluster whose scheduler is at df://HOST:PORT
    #[arg(long, value_name = "URL", global = true)]
    cluster: Option<String>,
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
    /// Show what a folder could save, and with --apply, save it
    Optimize(optimize::Arguments),
    /// Try what an apply needs of a bucket, and print the least policy that would do
    Check(check::Arguments),
    /// Write a plan for the lake's tables as one HTML page
    Report(report::Arguments),
    /// Run the paper's TPC-H evaluation
    Tpch(tpch::Arguments),
    /// Start the scheduler of a cluster
    Scheduler(cluster::SchedulerArguments),
    /// Start an executor, which joins a scheduler
    Executor(cluster::ExecutorArguments),
}

/// Runs the command line of this process, and exits.
#[tokio::main]
pub async fn main() {
    let warnings = env_logger::Env::default().default_filter_or("datafusion_scope=warn");
    env_logger::Builder::from_env(warnings)
        .format_timestamp(None)
        .format_target(false)
        .init();
    let cli = Cli::parse();
    let has_flags = matches!(
        cli.subcommand,
        Some(Command::Optimize(_) | Command::Report(_))
    );
    let exit = run(cli).await.unwrap_or_else(|error| {
        match has_flags {
            true => eprintln!("Error: {}", with_flags(&shell::message(&error))),
            false => shell::report(&error),
        }
        Exit::Failed
    });
    // Returning would wait for the rewrite that Ctrl-C has just abandoned.
    std::process::exit(exit as i32);
}

async fn run(mut cli: Cli) -> Result<Exit> {
    let done = |()| Exit::Done;
    let data = match &cli.subcommand {
        Some(Command::Optimize(arguments)) => Some(arguments.location.as_str()),
        _ => None,
    };
    let lake = cli.lake.take().unwrap_or_else(|| lake_path::default(data));
    let open_quietly = Shell::open(&lake, cli.cluster.as_deref(), cli.format, true, None);
    let (shell, outcome) = match cli.subcommand.take() {
        Some(Command::Demo | Command::Tpch(_)) if cli.cluster.is_some() => {
            return plan_err!("demo and tpch run on this machine alone; leave out --cluster");
        }
        Some(Command::Scheduler(arguments)) => {
            return cluster::scheduler(arguments).await.map(done);
        }
        Some(Command::Executor(arguments)) => return cluster::executor(arguments).await.map(done),
        Some(Command::Check(arguments)) => {
            (None, until_interrupted(check::run(arguments, &lake)).await)
        }
        Some(Command::Demo) => (None, until_interrupted(tpch::demo().map_ok(done)).await),
        Some(Command::Tpch(arguments)) => (
            None,
            until_interrupted(tpch::evaluate(arguments).map_ok(done)).await,
        ),
        Some(Command::Optimize(arguments)) => {
            let mut shell = open_quietly.await?;
            let outcome = until_interrupted(optimize::run(&mut shell, arguments)).await;
            (Some(shell), outcome)
        }
        Some(Command::Report(arguments)) => {
            let mut shell = open_quietly.await?;
            let outcome = until_interrupted(report::run(&mut shell, arguments)).await;
            (Some(shell), outcome)
        }
        None => {
            let script = scripts(&cli)?;
            let mut shell = Shell::open(
                &lake,
                cli.cluster.as_deref(),
                cli.format,
                cli.quiet,
                cli.maxrows,
            )
            .await?;
            let outcome = match script {
                None => Some(repl::run(&mut shell).await),
                Some(scripts) => {
                    until_interrupted(async {
                        for script in scripts {
                            match repl::Word::parse(&script) {
                                Some(repl::Word::Help) => println!("{}", repl::HELP),
                                Some(repl::Word::Exit) => break,
                                None => shell.run(&script).await?,
                            }
                        }
                        Ok(())
                    })
                    .await
                }
            };
            (Some(shell), outcome.map(|outcome| outcome.map(done)))
        }
    };
    if let Some(shell) = shell {
        shell.close().await;
    }
    if outcome.is_none() && cli.cluster.is_some() {
        tokio::time::sleep(CANCEL_JOBS).await;
    }
    outcome.unwrap_or(Ok(Exit::Interrupted))
}

/// The scripts from `-f` and `-c`, or else from a pipe. `None` for an interactive session.
fn scripts(cli: &Cli) -> Result<Option<Vec<String>>> {
    let mut scripts = cli
        .file
        .iter()
        .map(|path| script::read(path))
        .collect::<Result<Vec<_>>>()?;
    scripts.extend(cli.command.clone());
    let is_interactive = scripts.is_empty() && std::io::stdin().is_terminal();
    if scripts.is_empty() && !is_interactive {
        let mut piped = String::new();
        let read = std::io::stdin().read_to_string(&mut piped);
        read.map_err(|cause| exec_datafusion_err!("cannot read standard input: {cause}"))?;
        match piped.lines().all(|line| repl::Word::parse(line).is_some()) {
            true => scripts.extend(piped.lines().map(str::to_string)),
            false => scripts.push(piped),
        }
    }
    Ok((!is_interactive).then_some(scripts))
}
