//! The result of `scope optimize` in words.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};

use super::summary::{Outcome, Summary};
use crate::cli::flag_names::with_flags;
use crate::cli::totals::{Totals, is_change};
use crate::cli::units::{TB, change, counted, dollars, period, printable, size};
use crate::ops::changes::VACUUM_RETAIN_HOURS;
use crate::ops::plan::Plan;
use crate::plan::explain::reason::Reason;
use crate::plan::explain::rows::{Action, PlanRow};
use crate::plan::explain::warning::Warning;

/// The most lines of each list.
const SHOWN: usize = 8;
/// Under this many bytes, dollars are also given for a terabyte.
const SMALL_BYTES: f64 = TB / 10.0;
/// The least share of the bill for which a simulated saving gets a line.
const NOTABLE_SHARE: f64 = 0.01;

pub(super) fn of(summary: &Summary, plan: &Plan) -> String {
    let titled = |title: &str, lines: Vec<String>| {
        let title = (!lines.is_empty()).then(|| title.to_string());
        Vec::from_iter(
            title
                .into_iter()
                .chain(lines.iter().map(|line| format!("  {line}"))),
        )
    };
    let parts = [
        figures(summary),
        changes(plan, summary.details.disk.is_some()),
        titled("Left out:", left_out(summary)),
        titled("These would save more:", summary.opt_ins.clone()),
        summary.notes.clone(),
        done(summary),
    ];
    let text =
        |lines: &Vec<String>| Vec::from_iter(lines.iter().map(|line| printable(line))).join("\n");
    Vec::from_iter(parts.iter().filter(|lines| !lines.is_empty()).map(text)).join("\n\n")
}

fn figures(summary: &Summary) -> Vec<String> {
    let (totals, disk) = (summary.totals, summary.details.disk);
    let [before, after] = [totals.bytes_before, totals.bytes_after].map(|bytes| bytes as f64);
    // An amount for this data, and for a terabyte like it where that says more.
    let both = |text: &dyn Fn(f64) -> String, amount: f64| match (
        before < SMALL_BYTES && before > 0.0,
        amount.abs() < 0.01,
    ) {
        (false, _) => text(1.0),
        (true, true) => format!("{} for each TB like this", text(TB / before)),
        (true, false) => format!(
            "{}, or {} for each TB like this",
            text(1.0),
            text(TB / before)
        ),
    };
    let yearly = |monthly: f64| {
        both(
            &|scale| format!("{} a year", dollars(12.0 * monthly * scale)),
            12.0 * monthly,
        )
    };
    // Until they are published, staged files have changed nothing in the folder.
    let stored = before + summary.details.bytes_pending as f64;
    let mut lines = vec![(
        if disk.is_some() { "On disk" } else { "Size" },
        match stored == after {
            true => size(stored),
            false => format!(
                "{} -> {}, {}",
                size(stored),
                size(after),
                change(stored, after)
            ),
        },
    )];
    let (bill, saving) = (
        totals.monthly_before,
        totals.monthly_before - totals.monthly_after,
    );
    let of_bill = |saving: f64| {
        format!(
            "{} on the bill: {}",
            change(bill, bill - saving),
            yearly(saving)
        )
    };
    match disk {
        _ if totals.files_changed == 0 => {
            lines.extend(disk.is_none().then(|| ("Bill", yearly(bill))))
        }
        None => lines.push(("Saves", of_bill(saving))),
        Some(disk) => {
            lines.extend((disk.by_bytes > 0.0).then(|| ("Worth", yearly(disk.by_bytes))));
            let simulated = saving - disk.by_bytes;
            let text = format!(
                "tiers and requests, which a disk does not have: {}",
                of_bill(simulated)
            );
            lines.extend(
                (disk.is_simulating && simulated > NOTABLE_SHARE * bill)
                    .then_some(("Simulated", text)),
            );
        }
    }
    if totals.files_changed > 0 {
        let cost = both(&|scale| dollars(totals.one_off * scale), totals.one_off);
        let payback = totals
            .payback_months
            .map(|months| format!("paid back in {}", period(months)));
        lines.push((
            "One-off",
            format!(
                "{cost}, {}",
                payback.as_deref().unwrap_or("never paid back")
            ),
        ));
    }
    let mut names = Vec::from_iter(
        summary
            .tables
            .iter()
            .take(SHOWN)
            .map(|table| table.name.as_str()),
    );
    let rest = format!("and {} more", summary.tables.len() - names.len());
    names.extend((summary.tables.len() > names.len()).then_some(rest.as_str()));
    lines.push((
        "Tables",
        format!("{} ({})", names.join(", "), counted(totals.files, "file")),
    ));
    lines.extend(reads(summary).map(|text| ("Reads", text)));
    lines
        .iter()
        .map(|(label, text)| format!("{label:<11}{text}"))
        .collect()
}

fn reads(summary: &Summary) -> impl Iterator<Item = String> {
    let mut ran = format!("{} run", counted(summary.queries, "statement"));
    if let skipped @ 1.. = summary.details.skipped_statements {
        ran += &format!(", {skipped} with a warning");
    }
    ran += &match summary.workload_days {
        Some(1.0) => ", priced as daily".to_string(),
        Some(days) => format!(", priced as repeating every {days} days"),
        None => String::new(),
    };
    let mut imported = format!("{} imported", counted(summary.imported_records, "record"));
    if let unmatched @ 1.. = summary.details.unmatched_records {
        imported += &format!(", {unmatched} of them about other files");
    }
    let lines = [(summary.queries, ran), (summary.imported_records, imported)];
    lines
        .into_iter()
        .filter(|(count, _)| *count > 0)
        .map(|(_, line)| line)
}

/// Lines on the changes that save most, and on the largest files that stay as they are.
fn changes(plan: &Plan, is_on_disk: bool) -> Vec<String> {
    let has_changes = plan.rows.iter().any(is_change);
    let later = |row: &PlanRow| {
        let found = row
            .warnings
            .iter()
            .find(|w| matches!(w, Warning::PaysBackLater { .. }));
        found.map(|warning| with_flags(&warning.to_string()))
    };
    let mut kinds: BTreeMap<_, Vec<&PlanRow>> = BTreeMap::new();
    for row in plan
        .rows
        .iter()
        .filter(|row| is_change(row) || !has_changes || later(row).is_some())
    {
        let key = (
            &row.table,
            row.action.to_string(),
            &row.codec,
            &row.tier,
            later(row).is_some(),
            layout(row),
        );
        kinds.entry(key).or_default().push(row);
    }
    let summed = |rows: Vec<&'_ PlanRow>| {
        let largest = rows
            .iter()
            .copied()
            .max_by_key(|row| row.bytes_before)
            .cloned();
        Some((Totals::new(rows, plan.horizon_months), largest?))
    };
    let mut kinds = Vec::from_iter(kinds.into_values().filter_map(summed));
    let rank = |totals: &Totals| {
        (
            totals.monthly_before - totals.monthly_after,
            totals.bytes_before,
        )
    };
    kinds.sort_by(|a, b| {
        rank(&b.0)
            .partial_cmp(&rank(&a.0))
            .unwrap_or(std::cmp::Ordering::Equal)
    });
    let line = |(totals, row): &(Totals, PlanRow)| {
        let [before, after] = [totals.bytes_before, totals.bytes_after].map(|bytes| bytes as f64);
        let (table, files, codec) = (&row.table, counted(totals.files, "file"), &row.codec);
        let mut text = match row.action {
            Action::Keep => {
                let why = later(row).unwrap_or_else(|| match row.reason {
                    Reason::LeftAlone { .. } => "left alone, for the reason below".to_string(),
                    _ => with_flags(&row.reason.to_string()),
                });
                return format!("{table}: keep {files} as {codec}, {}: {why}", size(before));
            }
            Action::Move => format!("{table}: move {files}, {}", size(before)),
            action => format!(
                "{table}: {action} {files} as {codec}{}, {} -> {}, {}",
                layout(row),
                size(before),
                size(after),
                change(before, after)
            ),
        };
        if row.tier != row.tier_before {
            text += &format!(
                ", to {}{}",
                row.tier,
                if is_on_disk { " (simulated)" } else { "" }
            );
        }
        if !is_on_disk {
            text += &format!(
                ": its bill is {}",
                change(totals.monthly_before, totals.monthly_after)
            );
        }
        text
    };
    let rest = (kinds.len() > SHOWN)
        .then(|| format!("and {} more, which --report shows", kinds.len() - SHOWN));
    kinds.iter().take(SHOWN).map(line).chain(rest).collect()
}

/// A phrase on the new order of rows or the new row groups, if any.
fn layout(row: &PlanRow) -> String {
    match &row.reason {
        Reason::Changed {
            reorder,
            sort: None,
            ..
        } if !reorder.is_empty() => format!(" in order of ({})", reorder.join(", ")),
        Reason::Changed {
            group_rows: Some(_),
            ..
        } => " in larger row groups and pages".to_string(),
        _ => String::new(),
    }
}

fn left_out(summary: &Summary) -> Vec<String> {
    let lines = summary.left_out.iter().take(2 * SHOWN).map(|left| {
        let others = match left.files {
            1 => String::new(),
            files => format!(" and {}", counted(files - 1, "other file")),
        };
        format!(
            "{}{others}, {}: {}",
            left.first_file,
            size(left.bytes as f64),
            left.reason
        )
    });
    let rest =
        (summary.left_out.len() > 2 * SHOWN).then(|| "and more, which --json lists".to_string());
    lines.chain(rest).collect()
}

/// What the run has changed, and what is left to do.
fn done(summary: &Summary) -> Vec<String> {
    let (files, details) = (|count| counted(count, "file"), &summary.details);
    let is_staged = summary.files_to_publish > 0;
    let mut lines = vec![match summary.outcome {
        Outcome::NothingToChange if is_staged || summary.files_published > 0 => {
            "There is nothing more to change.".to_string()
        }
        Outcome::NothingToChange => "There is nothing to change.".to_string(),
        Outcome::BelowMinimum => {
            "The saving is below --min-saving, so the plan was not applied.".to_string()
        }
        Outcome::Planned => {
            let flags = if details.needs_exclusive {
                "--apply --exclusive"
            } else {
                "--apply"
            };
            format!("No file was changed. Add {flags} to the same command to carry this out.")
        }
        Outcome::Applied => {
            let moved = match details.disk {
                Some(_) => "only recorded on another tier, with no byte changed",
                None => "moved to another tier",
            };
            let parts = [
                (summary.files_applied - details.files_moved, "rewritten"),
                (details.files_moved, moved),
            ];
            let parts = parts
                .iter()
                .filter(|(count, _)| *count > 0)
                .map(|(count, what)| format!("{} {what}", files(*count)));
            match summary.files_applied {
                0 => "No file could be changed.".to_string(),
                _ => format!(
                    "Applied the plan: {}.",
                    Vec::from_iter(parts).join(", and ")
                ),
            }
        }
    }];
    for (table, version) in details.commits.iter().take(SHOWN) {
        lines.push(format!(
            "Committed version {version} of {table}. Within the table's retention, scope_rollback('{table}') in the shell undoes that."
        ));
    }
    if summary.files_published > 0 {
        lines.push(format!("Published {}.", files(summary.files_published)));
    }
    if is_staged {
        let now = (summary.totals.bytes_before as i64 + details.bytes_pending) as f64;
        let has_all = summary.files_published == 0;
        let folder = if has_all {
            format!(
                " The originals are untouched, and still take {}.",
                size(now)
            )
        } else {
            String::new()
        };
        lines.push(format!(
            "Staged, and not yet published: {}.{folder}",
            files(summary.files_to_publish)
        ));
        let due = details
            .due
            .map(DateTime::<Utc>::from)
            .filter(|due| *due > Utc::now());
        lines.push(match due.map(|due| due + chrono::Duration::seconds(59)) {
            Some(due) => format!(
                "A run with --apply publishes them from {} UTC on, and with --apply --retain-hours 0 at once.",
                due.format("%Y-%m-%d %H:%M")
            ),
            None => "They are due, and the next run with --apply publishes them.".to_string(),
        });
        lines
            .push("Until then, scope_rollback('TABLE') in the shell undoes the apply.".to_string());
    }
    if summary.bytes_vacuumed > 0 {
        lines.push(format!(
            "Vacuumed {} of staged copies.",
            size(summary.bytes_vacuumed as f64)
        ));
    }
    if summary.bytes_to_vacuum > 0 {
        lines.push(format!(
            "A run with --apply deletes {} of staged copies {VACUUM_RETAIN_HOURS} hours after their publish, and with --retain-hours 0 at once.",
            size(summary.bytes_to_vacuum as f64)
        ));
    }
    lines
}
