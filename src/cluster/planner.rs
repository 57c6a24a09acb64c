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

use super::dispatcher::Dispatcher;
use super::remote::Ship;
use crate::scan::{is_delta_scan, is_folder_scan};

/// Installs the planner. DataFusion 55.2 needs a new state for that, without prepared statements.
pub(crate) fn install(session_state: &mut SessionState, dispatcher: &Arc<Dispatcher>) {
    let planner = Planner {
        inner: Arc::clone(session_state.query_planner()),
        dispatcher: Arc::clone(dispatcher),
    };
    *session_state = rebuilt(session_state)
        .with_query_planner(Arc::new(planner))
        .build();
}

fn rebuilt(session_state: &SessionState) -> SessionStateBuilder {
    SessionStateBuilder::new_from_existing(session_state.clone())
        .with_session_id(session_state.session_id().to_string())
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
        let session_state = session.as_any().downcast_ref::<SessionState>();
        // A Delta scan has no codec, and applies deletion vectors by the order in which rows come.
        let may_ship = any_node(plan, is_folder_scan) && !any_node(plan, is_delta_scan);
        let Some(session_state) = session_state.filter(|_| may_ship) else {
            return self.inner.create_physical_plan(plan, session).await;
        };
        let mut config = session_state.config().clone();
        restrict(config.options_mut(), self.dispatcher.cores().await?);
        let ship = Ship::new(&self.dispatcher.client, session_state);
        let session_state = rebuilt(session_state)
            .with_config(config)
            .with_physical_optimizer_rule(Arc::new(ship))
            .build();
        // Optimise again, since Ballista 55.0 needs scalar subqueries as joins.
        let joined = session_state
            .optimizer()
            .optimize(plan.clone(), &session_state, |_, _| {})?;
        // As a join, a subquery of several rows would multiply rows where it has to fail.
        let may_fail = |query: &LogicalPlan| query.max_rows().is_none_or(|rows| rows > 1);
        if has_scalar_subquery(plan, may_fail) || has_scalar_subquery(&joined, |_| true) {
            log::warn!(
                "this statement runs here, not on the cluster, because of a scalar subquery"
            );
            return self.inner.create_physical_plan(plan, session).await;
        }
        self.inner
            .create_physical_plan(&joined, &session_state)
            .await
    }
}

fn any_node(plan: &LogicalPlan, test: impl Fn(&LogicalPlan) -> bool) -> bool {
    let visit = |node: &LogicalPlan| {
        Ok(if test(node) {
            TreeNodeRecursion::Stop
        } else {
            TreeNodeRecursion::Continue
        })
    };
    matches!(
        plan.apply_with_subqueries(visit),
        Ok(TreeNodeRecursion::Stop)
    )
}

fn has_scalar_subquery(plan: &LogicalPlan, test: impl Fn(&LogicalPlan) -> bool) -> bool {
    let is_one =
        |expr: &Expr| Ok(matches!(expr, Expr::ScalarSubquery(query) if test(&query.subquery)));
    any_node(plan, |node| {
        node.expressions()
            .iter()
            .any(|expr| matches!(expr.exists(is_one), Ok(true)))
    })
}

/// Sizes partitions to `cores`, and turns off what Ballista 55.0 cannot share between tasks.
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
