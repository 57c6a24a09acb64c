//! Plans the statements that read tables in a way that Ballista can cut into stages.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_plan::ExecutionPlan;

use super::Dispatcher;
use super::ship::Ship;
use crate::scan::is_tracked_scan;

/// DataFusion takes a planner only in a new state, which has no prepared statements.
pub(crate) fn install(state: &mut SessionState, dispatcher: &Arc<Dispatcher>) {
    let planner = Planner {
        inner: Arc::clone(state.query_planner()),
        dispatcher: Arc::clone(dispatcher),
    };
    *state = rebuilt(state).with_query_planner(Arc::new(planner)).build();
}

fn rebuilt(state: &SessionState) -> SessionStateBuilder {
    SessionStateBuilder::new_from_existing(state.clone())
        .with_session_id(state.session_id().to_string())
}

#[derive(Debug)]
struct Planner {
    inner: Arc<dyn QueryPlanner + Send + Sync>,
    dispatcher: Arc<Dispatcher>,
}

#[async_trait]
impl QueryPlanner for Planner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let state = session.as_any().downcast_ref::<SessionState>();
        let Some(state) = state.filter(|_| is_for_cluster(plan)) else {
            return self.inner.create_physical_plan(plan, session).await;
        };
        let mut config = state.config().clone();
        restrict(config.options_mut(), self.dispatcher.cores().await?);
        let ship = Ship::new(&self.dispatcher.client);
        let state = rebuilt(state)
            .with_config(config)
            .with_physical_optimizer_rule(Arc::new(ship))
            .build();
        // Again, since scalar subqueries now have to become joins.
        let plan = state
            .optimizer()
            .optimize(plan.clone(), &state, |_, _| {})?;
        self.inner.create_physical_plan(&plan, &state).await
    }
}

fn is_for_cluster(plan: &LogicalPlan) -> bool {
    let (mut reads_table, mut needs_check) = (false, false);
    // As a join, a subquery of several rows would multiply rows where it has to fail.
    let may_fail = |expr: &Expr| {
        Ok(
            matches!(expr, Expr::ScalarSubquery(query) if query.subquery.max_rows().is_none_or(|rows| rows > 1)),
        )
    };
    let visited = plan.apply_with_subqueries(|node| {
        reads_table |= is_tracked_scan(node);
        node.apply_expressions(|expr| {
            needs_check |= expr.exists(may_fail)?;
            Ok(TreeNodeRecursion::Continue)
        })
    });
    if reads_table && needs_check {
        log::warn!(
            "this statement runs here, not on the cluster, since a scalar subquery may have several rows; add LIMIT 1"
        );
    }
    visited.is_ok() && reads_table && !needs_check
}

/// Turns off what shares state between partitions, as Ballista's own sessions do.
fn restrict(options: &mut ConfigOptions, cores: usize) {
    let (execution, optimizer) = (&mut options.execution, &mut options.optimizer);
    if execution.target_partitions == ConfigOptions::default().execution.target_partitions {
        execution.target_partitions = execution.target_partitions.max(cores);
    }
    optimizer.prefer_existing_sort = false;
    optimizer.enable_round_robin_repartition = false;
    optimizer.enable_physical_uncorrelated_scalar_subquery = false;
    optimizer.enable_dynamic_filter_pushdown = false;
    optimizer.enable_join_dynamic_filter_pushdown = false;
    optimizer.enable_topk_dynamic_filter_pushdown = false;
    optimizer.enable_aggregate_dynamic_filter_pushdown = false;
}
