//! The `scope` command: a SQL shell with the extension installed, and its subcommands.
//!
//! Only the binary calls this. It is not part of the API.

mod aws;
mod check;
mod clouds;
mod cluster;
mod command;
mod definitions;
mod discover;
mod exit;
mod flag_names;
mod lake_path;
mod opt_ins;
mod optimize;
mod output;
mod plan_notes;
mod progress_bars;
mod repl;
mod report;
mod script;
mod shell;
mod totals;
mod tpch;
mod units;

pub use command::main;
