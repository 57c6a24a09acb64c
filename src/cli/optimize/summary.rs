//! The result of `scope optimize`, as its JSON has it.

use std::collections::{BTreeMap, HashSet};
use std::io::Write;
use std::time::{Duration, SystemTime};

use serde::Serialize;

use super::text;
use super::workload::Replay;
use crate::cli::discover::{LeftOut, Table};
use crate::cli::flag_names::with_flags;
use crate::cli::plan_notes;
use crate::cli::totals::{DiskSavings, Totals};
use crate::cli::units::printable;
use crate::ops::Analysis;
use crate::ops::plan::Plan;
use crate::rewrite::outcome::{AppliedStep, ApplyAction};
use crate::state::snapshot::SnapshotAction;
use crate::table::event::{Event, EventKind, HistoryEntry};

/// The most warnings that are printed as text.
const SHOWN_WARNINGS: usize = 50;

#[derive(Clone, Copy, Default, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Outcome {
    #[default]
    NothingToChange,
    BelowMinimum,
    Planned,
    Applied,
}

/// The result of a run. Its fields are the keys of the JSON output, which programs rely on.
#[derive(Default, Serialize)]
pub(crate) struct Summary {
    pub outcome: Outcome,
    pub horizon_months: f64,
    #[serde(flatten)]
    pub totals: Totals,
    pub tables: Vec<TableSummary>,
    pub queries: u64,
    /// The days that the workload stands for. `None` if it is only part of the reads priced.
    pub workload_days: Option<f64>,
    pub imported_records: u64,
    pub files_applied: u64,
    pub files_published: u64,
    pub files_to_publish: u64,
    pub bytes_vacuumed: u64,
    pub bytes_to_vacuum: u64,
    /// What Delta tables stored for old versions before this run's apply.
    pub dead_bytes: u64,
    pub left_out: Vec<LeftOut>,
    pub opt_ins: Vec<String>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
    #[serde(skip)]
    pub details: Details,
}

/// What only the text tells.
#[derive(Default)]
pub(crate) struct Details {
    /// `None` unless the files are on a disk.
    pub disk: Option<DiskSavings>,
    pub skipped_statements: u64,
    pub unmatched_records: u64,
    /// Those of `files_applied` whose bytes are as they were.
    pub files_moved: u64,
    /// The last version that this run added to the log of each table that has one.
    pub commits: BTreeMap<String, u64>,
    /// When the last of the staged files may be published.
    pub due: Option<SystemTime>,
    /// The size of the originals of the staged files less that of those, before this run's apply.
    pub bytes_pending: i64,
    /// Whether an apply of this plan needs `--exclusive` added too.
    pub needs_exclusive: bool,
    /// The warnings, to give each once.
    pub seen: HashSet<String>,
}

#[derive(Serialize)]
pub(crate) struct TableSummary {
    pub name: String,
    pub location: String,
    pub plan_id: Option<String>,
    #[serde(flatten)]
    pub totals: Totals,
}

impl Summary {
    pub(crate) fn add_plan(&mut self, tables: &[Table], analysis: &Analysis, plan: &Plan) {
        self.horizon_months = plan.horizon_months;
        self.totals = Totals::new(&plan.rows, plan.horizon_months);
        for Table { name, url, .. } in tables {
            let rows = plan.rows.iter().filter(|row| row.table == *name);
            let totals = Totals::new(rows, plan.horizon_months);
            self.tables.push(TableSummary {
                name: name.clone(),
                location: url.clone(),
                plan_id: (totals.files > 0).then(|| plan.id.clone()),
                totals,
            });
        }
        let versioned = analysis
            .inputs
            .iter()
            .filter_map(|input| input.current.version.versioning());
        self.dead_bytes = versioned
            .flat_map(|table| &table.dead)
            .map(|dead| dead.object.size)
            .sum();
        self.details.disk = DiskSavings::new(analysis, plan);
        self.details.bytes_pending = bytes_pending(analysis);
        self.notes.extend(plan_notes::cautions(analysis, plan));
        if self.queries > 0 {
            self.notes.extend(plan_notes::of_dead_files(analysis));
        }
        for warning in plan_notes::warnings(analysis, plan) {
            self.warn(warning);
        }
    }

    pub(super) fn add_replay(&mut self, Replay { ran, failures }: Replay) {
        (self.queries, self.details.skipped_statements) = (ran, failures.len() as u64);
        if !failures.is_empty() {
            self.notes.push(
                "The workload ran only in part, so it is no evidence that any file is cold.".into(),
            );
        }
        failures.into_iter().for_each(|failure| self.warn(failure));
    }

    /// Takes in what awaits a publish, which gives running queries `hours`.
    pub(super) fn add_staged(&mut self, history: &[HistoryEntry], hours: f64, is_counted: bool) {
        let latest = BTreeMap::from_iter(history.iter().map(|entry| (&entry.table, entry)));
        if !is_counted {
            // Tables in one folder share their snapshots.
            let distinct = BTreeMap::from_iter(
                latest
                    .values()
                    .map(|e| ((e.at, &e.plan_id, e.snapshot, e.staged_bytes), e)),
            );
            self.files_to_publish = distinct
                .values()
                .map(|entry| entry.staged_files as u64)
                .sum();
        }
        let is_pending = |entry: &&HistoryEntry| {
            entry.action == SnapshotAction::Apply && latest[&entry.table].staged_files > 0
        };
        let applied = history
            .iter()
            .filter(is_pending)
            .map(|entry| entry.at)
            .max();
        let wait = Duration::try_from_secs_f64(hours * 3600.0).ok();
        self.details.due = applied
            .zip(wait)
            .and_then(|(at, wait)| at.checked_add(wait));
    }

    pub(crate) fn add_applied(&mut self, steps: Vec<AppliedStep>) {
        for step in steps {
            if let Some(version) = step.table_version {
                self.details.commits.insert(step.table.clone(), version);
            }
            match step.action {
                ApplyAction::Rewrite => self.files_applied += step.files as u64,
                ApplyAction::Move => {
                    self.files_applied += step.files as u64;
                    self.details.files_moved += step.files as u64;
                }
                action => {
                    let [file, detail] = [step.file, step.detail].map(Option::unwrap_or_default);
                    self.warn(format!("{action} {file}: {detail}"));
                }
            }
        }
    }

    pub(crate) fn add_published(&mut self, events: Vec<Event>) {
        self.files_to_publish = 0;
        for event in events {
            match event.kind {
                EventKind::Replaced | EventKind::Added => self.files_published += 1,
                EventKind::Waiting => self.files_to_publish += 1,
                EventKind::Deleted => {}
                _ => self.warn_of(event),
            }
        }
    }

    pub(crate) fn add_vacuumed(&mut self, events: Vec<Event>) {
        self.bytes_to_vacuum = 0;
        for event in events {
            match event.kind {
                EventKind::Deleted => self.bytes_vacuumed += event.bytes,
                EventKind::Waiting => self.bytes_to_vacuum += event.bytes,
                _ => self.warn_of(event),
            }
        }
    }

    fn warn_of(
        &mut self,
        Event {
            kind, url, detail, ..
        }: Event,
    ) {
        self.warn(format!("{kind} {url}: {}", detail.unwrap_or_default()));
    }

    pub(crate) fn warn(&mut self, warning: String) {
        if self.details.seen.insert(warning.clone()) {
            self.warnings.push(with_flags(&warning));
        }
    }

    pub(crate) fn print(&self, plan: &Plan, as_json: bool) -> std::io::Result<()> {
        let mut out = std::io::stdout().lock();
        if as_json {
            return writeln!(out, "{}", serde_json::to_string_pretty(self)?);
        }
        writeln!(out, "{}", text::of(self, plan))?;
        for warning in self.warnings.iter().take(SHOWN_WARNINGS) {
            eprintln!("Warning: {}", printable(warning));
        }
        if let more @ 1.. = self.warnings.len().saturating_sub(SHOWN_WARNINGS) {
            eprintln!("Warning: and {more} more, which --json lists");
        }
        Ok(())
    }
}

fn bytes_pending(analysis: &Analysis) -> i64 {
    let files = analysis
        .inputs
        .iter()
        .flat_map(|input| &input.current.files);
    let (mut bytes, mut seen) = (0, HashSet::new());
    for file in files.filter(|file| file.is_staged()) {
        let sources = file
            .sources()
            .iter()
            .filter(|source| seen.insert(&source.key));
        bytes += sources.map(|source| source.size as i64).sum::<i64>() - file.object.size as i64;
    }
    bytes
}
