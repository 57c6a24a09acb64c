//! The Rust API. These functions never run: the check is that they compile.
#![allow(dead_code, clippy::type_complexity)]

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::str::FromStr;
use std::sync::Arc;
use std::time::SystemTime;

use arrow::array::{Array, ArrayRef};
use arrow::error::ArrowError;
use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use datafusion_scope::{Clock, Cloud, Progress, Scope, ScopeBuilder, Work};
use object_store::ObjectStore;
use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;

/// Compiles only if each type has the traits, and can be shared between threads.
macro_rules! implement {
    ($($type:ty),+ => $($traits:tt)+) => {{
        fn check<T: Send + Sync + $($traits)+>() {}
        $(check::<$type>();)+
    }};
}

fn sendable<T>(future: impl Future<Output = T> + Send) -> impl Future<Output = T> {
    future
}

async fn scope(ctx: &SessionContext, store: Arc<dyn ObjectStore>, at: Progress) -> Result<()> {
    #[derive(Debug)]
    struct Stopped;
    impl Clock for Stopped {
        fn now(&self) -> SystemTime {
            SystemTime::UNIX_EPOCH
        }
    }
    implement!(Scope, Cloud, Progress, Work => Debug + Clone);
    implement!(ScopeBuilder => Debug);
    implement!(Progress, Work => Eq);
    implement!(Work => Copy + Hash);

    let clouds: [Cloud; 4] = [
        Cloud::from_env("")?,
        Cloud::s3("", AmazonS3Builder::new())?,
        Cloud::azure("", MicrosoftAzureBuilder::new())?,
        Cloud::gcs("", GoogleCloudStorageBuilder::new())?,
    ];
    let _: Arc<dyn ObjectStore> = clouds[0].store();
    let builder: ScopeBuilder = Scope::builder("")
        .allow_changes(true)
        .with_store(store)
        .with_cloud(clouds[0].clone())
        .with_progress(|_: &Progress| {})
        .with_clock(Arc::new(Stopped));
    let _: Scope = sendable(builder.open()).await?;
    let scope: Scope = sendable(Scope::open(String::new())).await?;
    scope.install(ctx)?;

    let _: (u64, Work, String) = (at.id, at.work, at.location);
    let _: (u64, u64, bool) = (at.done_bytes, at.total_bytes, at.is_over);
    use Work::*;
    let _ = [Inspect, Rewrite, Move, Publish, Vacuum, Import];
    sendable(scope.flush()).await
}

async fn operations(scope: &Scope, ctx: &SessionContext) -> Result<()> {
    use datafusion_scope::*;
    implement!(PlanOptions, PublishOptions, VacuumOptions => Debug + Clone + Default);
    implement!(Plan, PlanRow, BillLine, AppliedStep, Event, HistoryEntry => Debug + Clone + PartialEq);
    implement!(Reason, Evidence, Warning => Debug + Clone + PartialEq + Display);
    implement!(ErrorKind, Action, ApplyAction, EventKind, SnapshotAction => Debug + Copy + Eq);

    let options = PlanOptions::new()
        .with_table("")
        .with_horizon_months(1.0)
        .with_prices("")
        .with_tiers(&[""])
        .with_codecs(&[""])
        .with_latency_s(1.0)
        .with_log_days(1.0)
        .with_setting("", true);
    let plan: Plan = sendable(scope.plan(ctx, &options)).await?;
    let _: (&String, f64, f64) = (&plan.id, plan.horizon_months, plan.gap);
    let _: optassign::Solver = plan.solver;
    for r in plan.rows {
        let _: [String; 4] = [r.explanation(), r.table, r.partition, r.first_file];
        let _: [String; 3] = [r.tier_before, r.tier, r.codec];
        let _: (usize, [u64; 2]) = (r.files, [r.bytes_before, r.bytes_after]);
        let _: [f64; 4] = [r.cost_before, r.cost_after, r.move_cost, r.sampling_cost];
        let _: [f64; 2] = [r.overhead_cost, r.planning_cost];
        let _: (Option<f64>, f64) = (r.payback_months, r.latency_s);
        let _: (Action, Vec<(String, String)>) = (r.action, r.copies);
        let _: (Reason, Evidence, Vec<Warning>) = (r.reason, r.evidence, r.warnings);
    }
    for l in sendable(scope.bill(ctx, &options)).await? {
        let _: ([String; 2], usize) = ([l.table, l.tier], l.files);
        let _: [f64; 4] = [l.storage_cost, l.read_cost, l.decompress_cost, l.total_cost];
        let _: [u64; 4] = [l.bytes, l.staged_bytes, l.bytes_read, l.requests];
    }
    for s in sendable(scope.apply(ctx, &plan.id)).await? {
        let _: (String, Option<u64>, ApplyAction) = (s.table, s.snapshot, s.action);
        let _: (usize, [u64; 2]) = (s.files, [s.bytes_before, s.bytes_after]);
        let _: [Option<String>; 2] = [s.file, s.detail];
    }
    let publish = PublishOptions::new()
        .with_table("")
        .with_retain_hours(1.0)
        .with_dry_run(true)
        .with_exclusive(true)
        .with_adopt(true);
    let _: Vec<Event> = sendable(scope.publish(ctx, &publish)).await?;
    let vacuum = VacuumOptions::new()
        .with_table("")
        .with_retain_hours(1.0)
        .with_dry_run(true);
    for e in sendable(scope.vacuum(ctx, &vacuum)).await? {
        let _: ([String; 2], EventKind) = ([e.table, e.url], e.kind);
        let _: (u64, Option<String>) = (e.bytes, e.detail);
    }
    for h in sendable(scope.rollback(ctx, "", Some(1))).await? {
        let _: (String, SystemTime, SnapshotAction) = (h.table, h.at, h.action);
        let _: (usize, [u64; 2]) = (h.staged_files, [h.snapshot, h.staged_bytes]);
        let _: (Option<u64>, [Option<String>; 2]) = (h.rolls_back_to, [h.plan_id, h.detail]);
    }

    use ErrorKind::*;
    let _ = [Retry, PlanAgain, FixRequest, Repair];
    let _: fn(&datafusion::error::DataFusionError) -> Option<ErrorKind> = ErrorKind::of;
    Ok(())
}

#[cfg(feature = "cluster")]
async fn cluster(ctx: &SessionContext, cloud: Cloud, address: std::net::IpAddr) -> Result<()> {
    use datafusion_scope::cluster::{Executor, Node, Scheduler};
    implement!(Executor, Node, Scheduler => Debug);
    implement!(Scheduler => Default);

    let scheduler = Scheduler::new()
        .with_bind(address)
        .with_port(0_u16)
        .with_host("")
        .with_session(ctx);
    let scheduler: Node = scheduler.start().await?;
    let url: &str = scheduler.url();
    let _: ScopeBuilder = Scope::builder("").with_cluster(url);
    let executor = Executor::new(url)
        .with_bind(address)
        .with_port(0_u16)
        .with_host("")
        .with_cores(std::num::NonZeroUsize::MIN)
        .with_session(ctx)
        .with_cloud(cloud);
    executor.start().await?.wait().await
}

fn optassign(x: f64) {
    use datafusion_scope::optassign::*;
    implement!(Tier, Codec, Partition, Problem, Assignment, Solution => Debug + Clone + PartialEq);
    implement!(Solver => Debug + Copy + Eq + Hash);
    implement!(Error => std::error::Error + Clone + PartialEq);

    let tier = Tier::new("", x)
        .with_read_per_gb(x)
        .with_write_per_gb(x)
        .with_ttfb_s(x)
        .with_capacity_gb(x);
    let partition = Partition::new("", x, x)
        .with_codec(Codec::new("", x, x))
        .with_latency_s(x)
        .with_pushdown(x)
        .with_current_tier("")
        .with_current_codec("")
        .with_customer("");
    let problem = Problem::new([tier], [partition])
        .with_total_capacity_gb(x)
        .with_customer_capacity_gb("", "", x)
        .with_alpha(x)
        .with_beta(x)
        .with_gamma(x)
        .with_compute_per_s(x)
        .with_horizon_months(x)
        .with_recompress(true)
        .with_relax(true);
    let _: Vec<String> = match problem.solve() {
        Ok(solution) => {
            let _: [f64; 3] = [solution.total_cost, solution.gap, solution.relaxed_s];
            let _: &'static str = solution.solver.name();
            let a: Assignment = solution.assignments[0].clone();
            let _: [f64; 4] = [a.stored_gb, a.total_cost, a.latency_s, a.relaxed_s];
            vec![a.tier, a.codec]
        }
        Err(Error::Invalid { object, cause, .. }) => vec![object, cause],
        Err(Error::Infeasible { limits, .. } | Error::WorkLimit { limits, .. }) => limits,
        Err(_) => Vec::new(),
    };
    use Solver::*;
    let _ = [Greedy, Matching, Ilp, Lagrangian];
}

fn datapart(x: f64, spans: &[u64], earlier: &datafusion_scope::datapart::Partitioning) {
    use datafusion_scope::datapart::*;
    implement!(Family, Merger, Partition, Partitioning => Debug + Clone + PartialEq);
    implement!(Merger, Method => Default);
    implement!(Method => Debug + Copy + Eq + Hash + Display + FromStr<Err = Error>);
    implement!(Error => std::error::Error + Clone + PartialEq);

    let families = [Family::new([0_u32], x)];
    let _: (&[u32], f64) = (families[0].files(), families[0].accesses());
    let _ = [Method::Ordered, Method::Exact, Method::None, Method::All];
    let merger = Merger::new()
        .with_method(Method::GPart)
        .with_access_ratio(x)
        .with_access_gap(x)
        .with_max_span(0_u64)
        .with_read_budget(x)
        .with_epsilon(x);
    let _: (u64, f64, f64) = (earlier.span, earlier.duplication, earlier.read_cost);
    let p: Partition = earlier.partitions[0].clone();
    let _: (Vec<usize>, Vec<u32>, u64, f64) = (p.families, p.files, p.span, p.accesses);
    let _: Result<Partitioning, Error> = merger.extend(spans, earlier, &families);
    let _: String = match merger.merge(spans, &families).unwrap_err() {
        Error::UnknownMethod { name, .. } => name,
        Error::InvalidThreshold {
            name,
            expected,
            value,
            ..
        } => format!("{name}{expected}{value}"),
        Error::InvalidAccesses {
            family, accesses, ..
        } => format!("{family}{accesses}"),
        Error::UnknownFile {
            family,
            file,
            known,
            ..
        } => format!("{family}{file}{known}"),
        Error::Overflow { what, .. } => what.to_string(),
        Error::BudgetTooSmall { budget, least, .. } => format!("{budget}{least}"),
        Error::TooLarge {
            method,
            families,
            advice,
            ..
        } => format!("{method}{families}{advice}"),
        _ => String::new(),
    };
}

fn compredict() {
    use datafusion_scope::compredict::*;
    implement!(WeightedEntropy => Debug + Default);
    implement!(Features, Learner => Debug + Clone + PartialEq);
    implement!(Learner => Copy + Eq);
    implement!(Model => Debug);

    let _: fn() -> WeightedEntropy = WeightedEntropy::new;
    let _: fn(&mut WeightedEntropy, &dyn Array) -> Result<(), ArrowError> = WeightedEntropy::update;
    let _: fn(&mut WeightedEntropy) -> Result<f64, ArrowError> = WeightedEntropy::finish;
    let _: fn(&[ArrayRef], u64, u64) -> Result<Features, ArrowError> = Features::of;
    let _: [fn(&Features) -> &[f32]; 4] = [
        Features::values,
        Features::sizes,
        Features::entropies,
        Features::bucketed_entropies,
    ];
    let _: fn(Learner, &[(&[f32], f64)]) -> Option<Model> = Model::train;
    let _: fn(&Model, &[f32]) -> f64 = Model::predict;
    let _ = [Learner::Gbdt, Learner::Forest, Learner::Average];
}
