//! What the summary and the report say of a plan besides its figures.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use super::flag_names::with_flags;
use super::totals::{DiskSavings, Totals, is_change};
use super::units::{TB, counted, dollars, size};
use crate::config::options::DiskPricing;
use crate::cost::{PriceBook, Tier, gb};
use crate::ops::Analysis;
use crate::ops::plan::Plan;
use crate::plan::explain::reason::Reason;
use crate::plan::explain::rows::{Action, PlanRow};
use crate::plan::explain::version_warnings::of_stored_files;
use crate::plan::explain::warning::{REPAIR_LABEL, Warning};
use crate::plan::input::PlanInput;
use crate::plan::workload::demand_model::EVIDENCE_DAYS;
use crate::table::TableFiles;

/// The number of tables that one kind of caution is given for.
const MAX_TABLES: usize = 8;

/// Notes on the assumptions behind the plan's costs, and on its side effects.
pub(crate) fn cautions(analysis: &Analysis, plan: &Plan) -> Vec<String> {
    let (mut cautions, rows) = (of_prices(analysis, plan), &plan.rows);
    let is_on_disk = DiskSavings::new(analysis, plan).is_some_and(|disk| !disk.is_simulating);
    if !is_on_disk && rows.iter().any(|row| row.evidence.reads.is_none()) {
        cautions.push("A table without logged reads is priced as if nobody read it.".into());
    }
    let all = || rows.iter().flat_map(|row| &row.warnings);
    if all().any(|w| {
        matches!(
            w,
            Warning::TextNeedsExclusive | Warning::ExternalTierNeedsExclusive
        )
    }) {
        cautions.push("Some files get a new name or place, where other programs do not look for them. Only a run with --exclusive publishes those.".into());
    }
    cautions.extend(of_short_logs(plan));
    let overhead: f64 = rows.iter().map(|row| row.overhead_cost).sum();
    if analysis
        .inputs
        .iter()
        .any(|input| input.overhead.running().read > 0.0)
    {
        let yearly = dollars(overhead * 12.0 / plan.horizon_months);
        cautions.push(format!(
            "Both bills include {yearly} a year for the listings of queries and for the lake."
        ));
    }
    let seen_again =
        all().find(|w| matches!(w, Warning::SeenAgainByName | Warning::SeenAgainByTime));
    cautions.extend(seen_again.map(|warning| format!("Note that {warning}.")));

    let general = all().filter(|w| {
        matches!(
            w,
            Warning::SettingUnread { .. }
                | Warning::SettingPartlyPriced(_)
                | Warning::SavesAfterCleanup { .. }
                | Warning::UnconditionalWriters
                | Warning::ArchivesOldVersions
        )
    });
    cautions.extend(BTreeSet::from_iter(general.map(|warning| {
        format!("Note that {}.", with_flags(&warning.to_string()))
    })));

    let kinds: [fn(&PlanRow) -> Option<String>; 8] = [
        |row| text_of(row, |w| matches!(w, Warning::CostsMoreThanItSaves { .. })),
        |row| text_of(row, |w| matches!(w, Warning::Expires { .. })),
        |row| text_of(row, |w| matches!(w, Warning::BreaksReaders { .. })),
        |row| match row.reason {
            // Writers' names for files are long, and tell little.
            Reason::LeftAlone {
                ref cause,
                others: 1..,
                ..
            } => Some(format!(
                "{} and {} more left alone: {cause}",
                row.first_file,
                row.files - 1
            )),
            Reason::LeftAlone { .. } => Some(row.reason.to_string()),
            _ => text_of(row, |w| matches!(w, Warning::NotRewritten(_))),
        },
        |row| text_of(row, |w| matches!(w, Warning::NotMerged(_))),
        |row| text_of(row, |w| matches!(w, Warning::NotSorted(_))),
        |row| text_of(row, |w| matches!(w, Warning::NotJoined(_))),
        |row| text_of(row, |w| matches!(w, Warning::NotReordered(_))),
    ];
    // These are warnings.
    let skips = analysis
        .inputs
        .iter()
        .flat_map(|input| &input.restrictions)
        .flat_map(|r| &r.skip);
    let faults =
        HashSet::<_>::from_iter(skips.filter(|skip| skip.is_fault).map(|skip| &skip.reason));
    let is_no_fault = |row: &&PlanRow| !matches!(&row.reason, Reason::LeftAlone { cause, .. } if faults.contains(cause));
    for text in kinds {
        let found = rows
            .iter()
            .filter(is_no_fault)
            .filter_map(|row| Some((&row.table, text(row)?)));
        let by_table = BTreeMap::from_iter(found).into_iter().take(MAX_TABLES);
        cautions.extend(by_table.map(|(table, why)| format!("In {table}, {}.", with_flags(&why))));
    }
    cautions.extend(of_dead_bytes(plan));
    // A commit shows a change to all readers at once, and old versions keep the old files.
    let is_committed = |w: &Warning| matches!(w, Warning::SavesAfterCleanup { .. });
    let published = || {
        rows.iter()
            .filter(|row| !row.warnings.iter().any(is_committed))
    };
    if published().any(|row| matches!(row.action, Action::Merge | Action::Sort)) {
        cautions.push("A merge or sort mixes the files of a folder for good, under new names. Other engines see their rows twice during the publish.".into());
    }
    if rows.iter().any(|row| matches!(&row.reason, Reason::Changed { reorder, sort: None, .. } if !reorder.is_empty())) {
        cautions.push("Once reordered files are published, the old order of their rows is gone. Queries without ORDER BY return rows in the new one.".into());
    }
    if rows.iter().any(|row| {
        matches!(
            row.reason,
            Reason::Changed {
                group_rows: Some(_),
                ..
            }
        )
    }) {
        cautions.push("Filters can skip fewer rows of the new row groups and pages. The plan prices that only for the queries in its log.".into());
    }
    cautions
}

/// A note for each table whose format has files to delete.
fn of_dead_bytes(plan: &Plan) -> Vec<String> {
    let note = |table: &str, warning: &Warning| {
        let Warning::DeadFiles {
            command,
            bytes,
            due_bytes,
            dollars: cost,
        } = *warning
        else {
            return None;
        };
        let yearly = Some(cost * 12.0 / plan.horizon_months).filter(|yearly| *yearly >= 0.01);
        let yearly = yearly.map(|yearly| format!(", for {} a year", dollars(yearly)));
        let due = match due_bytes {
            0 => "once their retention is over".to_string(),
            _ if due_bytes == bytes => "now".to_string(),
            _ => format!("in part, {} now", size(due_bytes as f64)),
        };
        Some(format!(
            "{table} also stores {} of dead files{}, which these figures leave out. A {command} deletes them {due}.",
            size(bytes as f64),
            yearly.unwrap_or_default()
        ))
    };
    let of_row = |row: &PlanRow| {
        row.warnings
            .iter()
            .find_map(|warning| note(&row.table, warning))
    };
    let notes = BTreeSet::from_iter(plan.rows.iter().filter_map(of_row));
    notes.into_iter().take(MAX_TABLES).collect()
}

/// Warnings about files that need repair, are damaged, or are beyond a limit.
pub(crate) fn warnings(analysis: &Analysis, plan: &Plan) -> BTreeSet<String> {
    let warning = |row: &PlanRow| {
        let text = text_of(row, |warning| {
            matches!(warning, Warning::NeedsRepair { .. })
        })?;
        let text = with_flags(text.trim_start_matches(REPAIR_LABEL));
        Some(format!("in {}, {text}", row.table))
    };
    let mut warnings = BTreeSet::from_iter(plan.rows.iter().filter_map(warning));
    for input in &analysis.inputs {
        let TableFiles { table, files, .. } = &input.current;
        let missing = of_stored_files(input)
            .into_iter()
            .filter(|w| matches!(w, Warning::MissingFiles { .. }));
        warnings.extend(missing.map(|warning| format!("in {}, {warning}", table.name)));
        for (index, file) in files.iter().enumerate() {
            if let Some(skip) = input.skip_reason(index).filter(|skip| skip.is_fault) {
                warnings.insert(format!(
                    "{} is left alone: {}",
                    table.storage.locate(&file.name),
                    skip.reason
                ));
            }
        }
    }
    warnings
}

/// A note for each table whose folder also holds the files of a table format's old versions.
pub(crate) fn of_dead_files(analysis: &Analysis) -> impl Iterator<Item = String> {
    const VERSIONED: [&str; 5] = ["Delta", "Iceberg", "Hudi", "Paimon", "DuckLake"];
    let plain = analysis
        .inputs
        .iter()
        .filter(|input| input.current.version.versioning().is_none());
    plain.filter_map(|input| {
        let reason = &input.restrictions.first()?.skip.as_ref()?.reason;
        let format = VERSIONED.iter().find(|format| reason.contains(**format))?;
        let table = &input.current.table.name;
        Some(format!(
            "Queries read {table} as plain Parquet, with the files that {format} no longer lists."
        ))
    })
}

/// A note on imported logs that do not yet allow tiers with a retrieval fee.
fn of_short_logs(plan: &Plan) -> Option<String> {
    let days = |warning: &Warning| match warning {
        Warning::ThinEvidence { imported_days, .. } => *imported_days,
        _ => None,
    };
    let days = plan
        .rows
        .iter()
        .flat_map(|row| &row.warnings)
        .filter_map(days)
        .reduce(f64::min)?;
    Some(format!(
        "Tiers with a retrieval fee need {EVIDENCE_DAYS} days of logs from after a file was written. Some files have {}.",
        counted(days as u64, "day")
    ))
}

/// The reason and the evidence of `row`, with the warnings that no note or opt-in covers.
pub(crate) fn explanation(row: &PlanRow) -> String {
    let is_own = |warning: &&Warning| {
        !matches!(
            warning,
            Warning::ThinEvidence { .. }
                | Warning::MergeWouldSave(_)
                | Warning::LayoutWouldSave { .. }
                | Warning::CommitWouldSave { .. }
                | Warning::SavesAfterCleanup { .. }
                | Warning::UnconditionalWriters
                | Warning::ArchivesOldVersions
                | Warning::DeadFiles { .. }
                | Warning::MissingFiles { .. }
                | Warning::SettingUnread { .. }
                | Warning::SettingPartlyPriced(_)
                | Warning::CostsMoreThanItSaves { .. }
                | Warning::WiderEncodingsWouldSave { .. }
                | Warning::TextNeedsExclusive
                | Warning::ExternalTierNeedsExclusive
        )
    };
    let warnings = row
        .warnings
        .iter()
        .filter(is_own)
        .map(|warning| format!("; {warning}"));
    with_flags(&format!(
        "{}; {}{}",
        row.reason,
        row.evidence,
        String::from_iter(warnings)
    ))
}

fn text_of(row: &PlanRow, is_wanted: fn(&&Warning) -> bool) -> Option<String> {
    row.warnings.iter().find(is_wanted).map(Warning::to_string)
}

/// For each provider, the price book that was used and the terms of the tiers that files go to.
fn of_prices(analysis: &Analysis, plan: &Plan) -> Vec<String> {
    let mut providers: BTreeMap<_, (&PriceBook, HashSet<&String>)> = BTreeMap::new();
    for PlanInput {
        current, pricing, ..
    } in &analysis.inputs
    {
        let provider = providers.entry(PriceBook::of_cloud(current.table.root.scheme()));
        provider
            .or_insert((&pricing.book, HashSet::new()))
            .1
            .insert(&current.table.name);
    }
    let is_bytes_only = analysis.options.disk_pricing == DiskPricing::BytesOnly;
    let mut cautions = Vec::new();
    for (provider, (book, tables)) in providers {
        let date = book.date.as_ref().map(|date| format!(" of {date}"));
        let prices = format!("the '{}' prices{}", book.name, date.unwrap_or_default());
        cautions.push(
            match provider.is_some() || book.tiers.iter().any(|tier| tier.url.is_some()) {
                true => format!("Dollars are at {prices}, without discounts or egress."),
                false if is_bytes_only => format!(
                    "Dollars are simulated, at {prices}. For a cloud's tiers and fees too, add --set prices=aws."
                ),
                false => format!(
                    "Dollars are simulated, at {prices}: the files are not on a cloud, \
                 so a change of tier is only recorded."
                ),
            },
        );
        for tier in &book.tiers {
            let enters = |row: &&PlanRow| {
                is_change(row) && row.tier == tier.name && tables.contains(&row.table)
            };
            let entering = Totals::new(plan.rows.iter().filter(enters), plan.horizon_months);
            cautions.extend(of_tier(tier, &entering));
        }
    }
    cautions
}

fn of_tier(tier: &Tier, entering: &Totals) -> Option<String> {
    let bytes = entering.bytes_after as f64;
    let read_cost = dollars(tier.read_per_gb * gb(TB));
    let terms = [
        (tier.read_per_gb > 0.0).then(|| format!("unforeseen reads cost {read_cost} a TB")),
        (tier.min_days > 0.0)
            .then(|| format!("files are billed for at least {} days", tier.min_days)),
        tier.offline
            .then(|| "nothing can be read until it is restored".to_string()),
    ];
    let terms = Vec::from_iter(terms.into_iter().flatten()).join(", and ");
    let (bytes, files) = (size(bytes), counted(entering.files, "file"));
    (entering.files > 0 && !terms.is_empty())
        .then(|| format!("{} takes {bytes} in {files}: {terms}.", tier.name))
}
