//! Makes a plan from an analysis, and stores it for an apply.

use std::collections::BTreeSet;
use std::sync::Arc;

use scope_algorithms::optassign::Solver;

use super::analysis::Analysis;
use crate::error::Result;
use crate::ids::new_id;
use crate::plan::candidates::{Candidate, CandidateBuilder, Group};
use crate::plan::explain::rows::{self, PlanRow};
use crate::plan::solve;
use crate::plan::steps::table_steps;
use crate::state::plan_file::{PlanFile, Step, TablePlan};
use crate::state::{StateStore, staging};
use crate::storage::Location;
use crate::table::Table;

/// The cheapest way found to store some tables. It is stored in the lake, for any process to apply.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Plan {
    /// The id that [`Scope::apply`](crate::Scope::apply) and `scope_apply` take.
    pub id: String,
    /// The months that the costs cover.
    pub horizon_months: f64,
    /// One row for each group of files. They cover every live file, changed or not.
    pub rows: Vec<PlanRow>,
    /// The algorithm that chose among the candidates.
    pub solver: Solver,
    /// The optimality gap: no plan is cheaper by more than this share of the cost.
    pub gap: f64,
}

pub(crate) async fn plan(state: &Arc<StateStore>, analysis: &Arc<Analysis>) -> Result<Plan> {
    let lent = Arc::clone(state);
    let solve = move |analysis: &Analysis| {
        let solution = solve::solve(&analysis.inputs, &analysis.options)?;
        let (mut rows, mut tables) = (Vec::new(), Vec::new());
        for (builder, chosen) in solution.builders.iter().zip(&solution.tables) {
            rows.extend(rows::rows(builder, chosen, solution.relaxed_by));
            tables.push(table_plan(&lent, analysis, builder, chosen)?);
        }
        let plan = Plan {
            id: new_id(),
            horizon_months: analysis.options.horizon_months,
            rows,
            solver: solution.solver,
            gap: solution.gap,
        };
        Ok((plan, tables))
    };
    let (plan, tables) = analysis.compute(solve).await?;
    let (id, at) = (plan.id.clone(), state.now());
    PlanFile { id, at, tables }.save(state).await?;
    Ok(plan)
}

/// The stored plan of one table. It is refused if its new files would lie within any table.
fn table_plan(
    state: &StateStore,
    analysis: &Analysis,
    builder: &CandidateBuilder,
    chosen: &[(Group, Candidate)],
) -> Result<TablePlan> {
    let (input, options) = (builder.input, &analysis.options);
    let Table {
        name, root, format, ..
    } = input.current.table.clone();
    let (steps, tunings) = table_steps(builder, chosen);
    // With tables in several stores, `staging` is for those that the lake cannot serve.
    let staging = options
        .staging
        .as_deref()
        .map(Location::parse)
        .transpose()?;
    let staging = staging.filter(|s| s.store == root.store || state.root.store != root.store);
    let is_free = |folder: &Location| analysis.all_tables.iter().all(|t| !t.root.holds(folder));
    let staging = staging.or_else(|| staging::default_folder(state, &root).filter(is_free));
    let external_tiers = BTreeSet::from_iter(steps.iter().flat_map(|step| &step.external_tier));
    // Without any folder the plan can still be looked at, and its apply is refused.
    let needs_staging = staging.is_some() && steps.iter().any(Step::needs_staging);
    for other in &analysis.all_tables {
        if needs_staging {
            staging::check(state, &root, staging.as_ref(), &other.root)?;
        }
        for tier in &external_tiers {
            tier.check_apart(&root, &other.root)?;
        }
    }
    Ok(TablePlan {
        name,
        root,
        kind: input.current.table.table_format.kind(),
        format,
        staging,
        prices: Some(input.pricing.book.name.clone()),
        steps,
        tunings,
        allowed: input.allowed.as_ref().clone(),
        is_unmanaged: options.unmanaged,
    })
}
