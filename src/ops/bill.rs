//! What the files cost as they are, and what past applies have saved.

use std::collections::HashSet;
use std::sync::Arc;

use serde::Serialize;

use super::analysis::Analysis;
use crate::clock::Millis;
use crate::error::Result;
use crate::plan::input::PlanInput;
use crate::plan::report;
use crate::plan::report::bill::BillLine;
use crate::plan::report::savings::Savings;
use crate::state::StateStore;
use crate::state::plan_file::{PlanFile, TablePlan};
use crate::table::format::Role;
use crate::table::versioning::Versioning;

/// The number of applies whose savings are shown. The whole plan of each is read.
const LATEST_APPLIES: usize = 12;

const NOTABLE_CHANGE: f64 = 0.25;

pub(crate) async fn bill(analysis: &Arc<Analysis>) -> Result<Vec<BillLine>> {
    // Tables on one folder share a staging area, so each object that is not live is billed once.
    let live = analysis
        .inputs
        .iter()
        .flat_map(|input| &input.current.files);
    let objects = live.flat_map(|file| {
        let copies = file.meta.copies.iter().map(|copy| &copy.object);
        copies.chain([&file.object])
    });
    let mut billed: HashSet<_> = objects.map(|object| object.key.clone()).collect();
    let mut lines = Vec::new();
    for (index, PlanInput { current, .. }) in analysis.inputs.iter().enumerate() {
        let mut retained = current.version.retained(&current.files).await?;
        retained
            .retain(|r| matches!(r.role, Role::Replaced(_)) || billed.insert(r.object.key.clone()));
        let bill = move |all: &Analysis| {
            Ok(report::bill::bill(
                &all.inputs[index],
                &retained,
                &all.log.scans,
            ))
        };
        lines.extend(analysis.compute(bill).await?);
    }
    Ok(lines)
}

/// What one apply saves on one table, in dollars a month. No figures if none of its files remain.
#[derive(Serialize)]
pub(crate) struct ApplySavings {
    pub table: String,
    pub at: Millis,
    pub plan_id: String,
    pub files: usize,
    pub monthly_before: Option<f64>,
    pub predicted_saving: Option<f64>,
    pub metered_saving: Option<f64>,
    pub move_cost: Option<f64>,
    pub note: Option<String>,
    /// The replaced files that the table still stores. `None` if it keeps no old versions.
    pub dead_bytes: Option<u64>,
}

/// The savings of each table's latest applies that have not been rolled back, the latest first.
pub(crate) async fn savings(
    state: &StateStore,
    analysis: &Arc<Analysis>,
) -> Result<Vec<ApplySavings>> {
    let mut rows = Vec::new();
    for (index, input) in analysis.inputs.iter().enumerate() {
        let (table, mut ids, mut applies) = (&input.current.table, Vec::new(), Vec::new());
        for (id, at) in table.table_format.applied_plans(LATEST_APPLIES).await? {
            let mut plans = PlanFile::find(state, &id)
                .await?
                .into_iter()
                .flat_map(|plan| plan.tables);
            if let Some(plan) = plans.find(|plan| plan.root == table.root && !plan.steps.is_empty())
            {
                ids.push(id);
                applies.push((at, plan));
            }
        }
        let meter = move |all: &Analysis| {
            Ok((
                report::savings::savings(&all.inputs[index], &applies),
                applies,
            ))
        };
        let (metered, applies) = analysis.compute(meter).await?;
        let versioning = input.current.version.versioning();
        for ((plan_id, (at, plan)), savings) in ids.into_iter().zip(applies).zip(metered) {
            let is_comparable = plan.prices.as_ref() == Some(&input.pricing.book.name);
            let figure = |dollars| (savings.files > 0).then_some(dollars);
            rows.push(ApplySavings {
                table: table.name.clone(),
                at,
                plan_id,
                files: savings.files,
                monthly_before: figure(savings.before),
                predicted_saving: figure(savings.predicted),
                metered_saving: figure(savings.metered).filter(|_| is_comparable),
                move_cost: figure(savings.one_off),
                note: note(&savings, &plan, is_comparable, versioning),
                dead_bytes: versioning.map(|_| savings.dead_bytes),
            });
        }
    }
    Ok(rows)
}

fn note(
    savings: &Savings,
    plan: &TablePlan,
    is_comparable: bool,
    versioning: Option<&Versioning>,
) -> Option<String> {
    let Some(prices) = &plan.prices else {
        return Some("its plan holds no forecast".to_string());
    };
    let (planned, now) = (savings.queries_planned, savings.queries_now);
    let notes = [
        ((now - planned).abs() > NOTABLE_CHANGE * planned).then(|| {
            format!("its files have {now:.1} reads a month, and were planned for {planned:.1}")
        }),
        (!is_comparable)
            .then(|| format!("it was planned with the price book '{prices}'; pass that as prices")),
        (savings.files_staged > 0)
            .then(|| "the originals are billed too until scope_publish".to_string()),
        versioning.and_then(|versioning| of_cleanup(savings, versioning)),
        (savings.files_gone > 0).then(|| {
            format!(
                "changed or deleted since, and left out: {} of its files",
                savings.files_gone
            )
        }),
    ];
    Some(Vec::from_iter(notes.into_iter().flatten()).join("; ")).filter(|note| !note.is_empty())
}

/// Whether the table's own cleanup has deleted the files that an apply replaced.
fn of_cleanup(savings: &Savings, Versioning { cleanup, .. }: &Versioning) -> Option<String> {
    let when = if savings.are_dead_due {
        "now"
    } else {
        "once their retention is over"
    };
    match savings.dead_bytes {
        _ if savings.files_replaced == 0 => None,
        0 => Some(format!("a {cleanup} has deleted the old files")),
        _ => Some(format!(
            "the old files are billed too until a {cleanup}, which can delete them {when}"
        )),
    }
}
