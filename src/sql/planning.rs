//! The functions that show costs: plans, bills, baselines and the price book.

use super::context::Context;
use super::function::{BILLING, Function, PRICES, Planning};
use super::rows::Kind::{Count, Flag, Number, Text};
use super::rows::{Rows, row};
use crate::cost::Cost;
use crate::error::Result;
use crate::ops::{self, Purpose};
use crate::plan::explain::rows::Action;
use crate::plan::report::compare::{self, PolicyCost};
use crate::storage::Location;

pub(super) const FUNCTIONS: &[Function] = &[
    Function {
        name: "scope_tiers",
        about: "The price book",
        example: "prices => 'azure'",
        positional: &[],
        planning: PRICES,
        columns: &[
            ("tier", Text),
            ("storage_per_gb_month", Number),
            ("read_per_gb", Number),
            ("write_per_gb", Number),
            ("ttfb_s", Number),
            ("capacity_gb", Number),
            ("get_per_1000", Number),
            ("put_per_1000", Number),
            ("min_days", Number),
            ("min_bytes", Count),
            ("offline", Flag),
            ("automatic", Flag),
            ("prices", Text),
            ("date", Text),
            ("region", Text),
            ("url", Text),
        ],
        run: |context, rows| Box::pin(tiers(context, rows)),
        ..Function::OF_TABLE
    },
    Function {
        name: "scope_plan",
        about: "The cheapest tier and codec for each group of files",
        example: "'events', horizon_months => 12",
        planning: Planning::All,
        columns: &[
            ("plan_id", Text),
            ("table_name", Text),
            ("partition_id", Text),
            ("files", Count),
            ("action", Text),
            ("tier", Text),
            ("codec", Text),
            ("bytes_before", Count),
            ("bytes_after", Count),
            ("cost_before", Number),
            ("cost_after", Number),
            ("move_cost", Number),
            ("latency_s", Number),
            ("reason", Text),
            ("first_file", Text),
            ("copies", Text),
            ("solver", Text),
            ("gap", Number),
            ("payback_months", Number),
            ("sampling_cost", Number),
            ("tier_before", Text),
            ("overhead_cost", Number),
            ("planning_cost", Number),
        ],
        run: |context, rows| Box::pin(plan(context, rows)),
        ..Function::OF_TABLE
    },
    Function {
        name: "scope_bill",
        about: "What the files and their logged reads cost as they are",
        example: "horizon_months => 1",
        planning: BILLING,
        columns: &[
            ("table_name", Text),
            ("tier", Text),
            ("storage_cost", Number),
            ("read_cost", Number),
            ("decompress_cost", Number),
            ("total_cost", Number),
            ("files", Count),
            ("bytes", Count),
            ("staged_bytes", Count),
            ("bytes_read", Count),
            ("requests", Count),
            ("listing_cost", Number),
            ("state_cost", Number),
            ("dead_bytes", Count),
            ("dead_cost", Number),
        ],
        run: |context, rows| Box::pin(bill(context, rows)),
        ..Function::OF_TABLE
    },
    Function {
        name: "scope_compare",
        about: "The plan beside simpler policies",
        planning: Planning::All,
        columns: &[
            ("policy", Text),
            ("storage_cost", Number),
            ("read_cost", Number),
            ("decompress_cost", Number),
            ("move_cost", Number),
            ("total_cost", Number),
            ("ttfb_s", Number),
            ("decompress_s", Number),
            ("tiers", Text),
            ("simulated", Flag),
            ("note", Text),
        ],
        run: |context, rows| Box::pin(compare(context, rows)),
        ..Function::OF_TABLE
    },
    Function {
        name: "scope_frontier",
        about: "What less waiting would cost",
        planning: Planning::All,
        columns: &[
            ("alpha", Number),
            ("beta", Number),
            ("total_cost", Number),
            ("latency_s", Number),
        ],
        run: |context, rows| Box::pin(frontier(context, rows)),
        ..Function::OF_TABLE
    },
];

async fn tiers(context: &Context, rows: &mut Rows) -> Result<()> {
    let book = context.price_book().await?;
    for tier in &book.tiers {
        row!(
            rows,
            &tier.name,
            tier.storage_per_gb_month,
            tier.read_per_gb,
            tier.write_per_gb,
            tier.ttfb_s,
            tier.capacity_gb,
            tier.get_per_1000,
            tier.put_per_1000,
            tier.min_days,
            tier.min_bytes,
            tier.offline,
            tier.is_automatic(),
            &book.name,
            book.date.as_ref(),
            book.region.as_ref(),
            tier.url
                .as_deref()
                .map(Location::parse)
                .transpose()?
                .map(|url| url.to_string()),
        );
    }
    Ok(())
}

async fn plan(context: &Context, rows: &mut Rows) -> Result<()> {
    let plan = ops::plan::plan(context.state(), &context.analysis(Purpose::Plan).await?).await?;
    *context.installed.last_plan.lock() = Some(plan.id.clone());
    for row in plan.rows {
        let action = match row.action {
            Action::Merge | Action::Sort => Action::Rewrite,
            other => other,
        };
        let copies = row
            .copies
            .iter()
            .map(|(codec, tier)| format!("{codec} on {tier}"));
        let (copies, reason) = (Vec::from_iter(copies).join(", "), row.explanation());
        row!(
            rows,
            &plan.id,
            row.table,
            row.partition,
            row.files,
            action.to_string(),
            row.tier,
            row.codec,
            row.bytes_before,
            row.bytes_after,
            row.cost_before,
            row.cost_after,
            row.move_cost,
            row.latency_s,
            reason,
            row.first_file,
            (!copies.is_empty()).then_some(copies),
            plan.solver.name(),
            plan.gap,
            row.payback_months,
            row.sampling_cost,
            row.tier_before,
            row.overhead_cost,
            row.planning_cost,
        );
    }
    Ok(())
}

async fn bill(context: &Context, rows: &mut Rows) -> Result<()> {
    for line in ops::bill::bill(&context.analysis(Purpose::Bill).await?).await? {
        row!(
            rows,
            line.table,
            line.tier,
            line.storage_cost,
            line.read_cost,
            line.decompress_cost,
            line.total_cost,
            line.files,
            line.bytes,
            line.staged_bytes,
            line.bytes_read,
            line.requests,
            line.listing_cost,
            line.state_cost,
            line.dead_bytes,
            line.dead_cost,
        );
    }
    Ok(())
}

async fn compare(context: &Context, rows: &mut Rows) -> Result<()> {
    let analysis = context.analysis(Purpose::Compare).await?;
    for policy in analysis
        .compute(|all| compare::compare(&all.inputs, &all.options))
        .await?
    {
        let outcome = policy.outcome.as_ref().ok();
        let (cost, per_read) = (
            outcome.map(PolicyCost::cost),
            outcome.and_then(PolicyCost::per_read),
        );
        let tiers = outcome.map(|outcome| {
            let counts = outcome
                .tiers
                .iter()
                .map(|(tier, files)| format!("{tier}: {files}"));
            counts.collect::<Vec<_>>().join(", ")
        });
        let note = policy.outcome.as_ref().err();
        row!(
            rows,
            policy.name,
            cost.map(|c| c.storage),
            cost.map(|c| c.read),
            cost.map(|c| c.decompress),
            cost.map(|c| c.moving),
            cost.map(Cost::total),
            per_read.map(|times| times.0),
            per_read.map(|times| times.1),
            tiers,
            policy.is_simulated,
            note.map(|cause| format!("under the paper's capacities, {cause}")),
        );
    }
    Ok(())
}

async fn frontier(context: &Context, rows: &mut Rows) -> Result<()> {
    let analysis = context.analysis(Purpose::Frontier).await?;
    for (weights, outcome) in analysis
        .compute(|all| compare::frontier(&all.inputs, &all.options))
        .await?
    {
        row!(
            rows,
            weights.alpha,
            weights.beta,
            outcome.cost().total(),
            outcome.latency_s()
        );
    }
    Ok(())
}
