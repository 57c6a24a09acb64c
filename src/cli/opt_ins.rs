//! What each choice that is left to the user would save beyond a plan.

use std::sync::Arc;

use super::units::{change, size};
use crate::config::Options;
use crate::config::options::DiskPricing;
use crate::error::Result;
use crate::format::Format;
use crate::ops::Analysis;
use crate::ops::plan::Plan;
use crate::plan::explain::warning::Warning;
use crate::plan::input::PlanInput;
use crate::plan::solve::solve;
use crate::table::folder::ownership::UNMANAGED_HINT;

/// The least share of the bytes or of the bill that is worth a line.
const NOTABLE_SHARE: f64 = 0.005;

/// A line for each flag that would save more, with its saving and its condition.
pub(crate) async fn find(analysis: &Arc<Analysis>, plan: &Plan) -> Result<Vec<String>> {
    let bytes: f64 = plan.rows.iter().map(|row| row.bytes_after as f64).sum();
    let cost: f64 = plan.rows.iter().map(|row| row.cost_after).sum();
    let of_bytes = |saved: f64| {
        (saved > NOTABLE_SHARE * bytes)
            .then(|| format!("{} ({})", size(saved), change(bytes, bytes - saved)))
    };
    let of_bill = |saved: f64| {
        (saved > NOTABLE_SHARE * cost)
            .then(|| format!("{} on the bill", change(cost, cost - saved)))
    };
    let (mut by_readers, mut by_merges, mut lacks_evidence) = (0.0, 0.0, false);
    let (mut by_order, mut by_joins, mut by_commits) = (0.0, 0.0, 0.0);
    for warning in plan.rows.iter().flat_map(|row| &row.warnings) {
        match warning {
            Warning::WiderEncodingsWouldSave { bytes, .. } => by_readers += bytes,
            Warning::CommitWouldSave { bytes, .. } => by_commits += bytes,
            Warning::MergeWouldSave(dollars) => by_merges += dollars,
            Warning::LayoutWouldSave {
                argument: "reorder",
                bytes,
                ..
            } => by_order += bytes,
            Warning::LayoutWouldSave { bytes, .. } => by_joins += bytes,
            Warning::ThinEvidence { .. } => lacks_evidence = true,
            _ => {}
        }
    }
    let solve_others = move |analysis: &Analysis| {
        let (inputs, options) = (&analysis.inputs, &analysis.options);
        let has_text = options.keeps_text_names
            && inputs
                .iter()
                .any(|input| input.current.table.format == Format::Text);
        let exclusive = Options {
            keeps_text_names: false,
            ..options.clone()
        };
        let informed = Options {
            assumes_evidence: true,
            ..options.clone()
        };
        Ok((
            has_text.then(|| totals(inputs, &exclusive)).flatten(),
            lacks_evidence.then(|| totals(inputs, &informed)).flatten(),
            inputs.iter().map(saved_if_unmanaged).sum(),
        ))
    };
    let (exclusive, informed, unmanaged) = analysis.compute(solve_others).await?;
    // Merges save requests, which a disk does not charge for.
    let is_disk = analysis.options.disk_pricing == DiskPricing::BytesOnly
        && analysis
            .inputs
            .iter()
            .all(|input| input.pricing.rewrites_without_fees);
    let lines = [
        (
            "--set commit=true",
            of_bytes(by_commits).map(|saving| format!("about {saving}")),
            "through commits to the Delta tables, once a VACUUM has deleted their old files",
        ),
        (
            "--exclusive",
            exclusive.and_then(|(after, _)| of_bytes(bytes - after)),
            "if no other program reads the CSV and JSON files, whose names get a suffix",
        ),
        (
            "--set 'readers=duckdb, spark>=4.3'",
            of_bytes(by_readers)
                .filter(|_| analysis.options.readers.is_none())
                .map(|saving| format!("up to {saving}")),
            "if you name all the engines that read these tables",
        ),
        (
            "--set unmanaged=true",
            of_bytes(unmanaged).map(|saving| format!("about {saving}")),
            "if no other program keeps a record of the files",
        ),
        (
            "--set reorder=true",
            of_bytes(by_order).map(|saving| format!("about {saving}")),
            "if nothing relies on the order of the rows within a file",
        ),
        (
            "--set compact=true",
            of_bytes(by_joins).map(|saving| format!("about {saving}")),
            "by joining small row groups and pages, if nothing needs them or small files apart",
        ),
        (
            "--set compact=true",
            of_bill(by_merges)
                .filter(|_| !is_disk)
                .map(|saving| format!("about {saving}")),
            "if nothing needs the small files apart",
        ),
        (
            "--import LOGS or --workload-days N",
            informed
                .and_then(|(_, after)| of_bill(cost - after))
                .map(|saving| format!("up to {saving}")),
            "if that shows no further reads, from tiers with a retrieval fee",
        ),
    ];
    let line = |(flag, saving, condition): (&str, Option<String>, &str)| {
        Some(format!("{flag}: {}, {condition}.", saving?))
    };
    Ok(lines.into_iter().filter_map(line).collect())
}

/// The bytes and the cost of the plan under `options`, if there is one.
fn totals(inputs: &[PlanInput], options: &Options) -> Option<(f64, f64)> {
    let solution = solve(inputs, options).ok()?;
    let estimates = || {
        solution
            .tables
            .iter()
            .flatten()
            .map(|(_, chosen)| &chosen.estimate)
    };
    Some((
        estimates().map(|e| e.bytes()).sum(),
        estimates().map(|e| e.cost.total()).sum(),
    ))
}

/// The bytes that the best plain codec would save on the files that may have an unknown owner.
fn saved_if_unmanaged(input: &PlanInput) -> f64 {
    let is_suspected = |file: &usize| {
        input
            .skip_reason(*file)
            .is_some_and(|skip| skip.reason.contains(UNMANAGED_HINT))
    };
    let saved = |file: usize| {
        let size = input.current.files[file].object.size as f64;
        let estimates = input.profile(file).estimates.0.iter();
        size - estimates
            .map(|(_, estimate)| estimate.bytes)
            .fold(size, f64::min)
    };
    (0..input.current.files.len())
        .filter(is_suspected)
        .map(saved)
        .sum()
}
