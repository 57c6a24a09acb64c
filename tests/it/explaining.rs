//! Help, progress, and the check of a plan's savings against the bill.

use std::sync::Arc;

use datafusion::prelude::SessionContext;
use datafusion_scope::{Progress, Scope, Work};
use parking_lot::Mutex;
use tracing::span;

use crate::support::*;

#[tokio::test]
async fn every_example_in_the_help_runs() {
    let world = World::with_files(2, 100).await;
    world.define("events STORED AS PARQUET LOCATION '$/t/'");
    world
        .put("history.csv", "file,date,reads\n00.parquet,2025-01-15,3\n")
        .await;
    let session = world.session().await;
    session.run_all(&[
        "DROP TABLE t",
        "CREATE TABLE datasets (id INT, size_gb DOUBLE, accesses DOUBLE) AS VALUES (1, 2, 3)",
        "CREATE TABLE families (family INT, file INT, span INT, accesses INT) AS VALUES (1, 1, 5, 1)",
        "CREATE TABLE months AS SELECT 'a' AS dataset, value AS month, 1.0 AS reads FROM range(1, 13)",
        "SET scope.force = true",
        "SET scope.codecs = 'zstd(3)'",
    ]).await;
    let examples = session.run("SELECT example FROM scope_help()").await;
    assert!(examples.len() > 20);
    for example in examples {
        session
            .run(&example.replace("history.csv", &format!("{}/history.csv", world.url())))
            .await;
    }
    let vacuum = "SELECT arguments FROM scope_help() WHERE function = 'scope_vacuum'";
    assert_eq!(
        session.one(vacuum).await,
        "[table], retain_hours => 24, dry_run => true"
    );
    assert_eq!(
        session
            .run("SELECT * FROM scope_help('Vacuum')")
            .await
            .len(),
        4
    );
    session
        .fails("SELECT * FROM scope_help('vacum')", "no function 'vacum'")
        .await;
}

#[tokio::test]
async fn progress_runs_from_nothing_to_everything() {
    let world = World::with_files(3, 1000).await;
    let reports = Arc::new(Mutex::new(Vec::<Progress>::new()));
    let (sink, lake) = (Arc::clone(&reports), world.path("lake"));
    let builder = Scope::builder(lake.to_str().unwrap()).allow_changes(true);
    let scope = builder.with_progress(move |progress| sink.lock().push(progress.clone()));
    let (ctx, folder) = (SessionContext::new(), world.path("t"));
    scope.open().await.unwrap().install(&ctx).unwrap();
    ctx.register_parquet("t", folder.to_str().unwrap(), Default::default())
        .await
        .unwrap();
    let bytes: usize = world.files("t").await.values().map(|file| file.len()).sum();
    for sql in [PLAN, APPLY, PUBLISH, VACUUM] {
        ctx.sql(sql).await.unwrap().collect().await.unwrap();
    }

    let reports = reports.lock();
    let mut kinds = Vec::new();
    for run in reports.chunk_by(|a, b| a.id == b.id) {
        let last = run.last().unwrap();
        assert_eq!((run[0].done_bytes, last.done_bytes), (0, last.total_bytes));
        assert!(run.is_sorted_by_key(|report| report.done_bytes));
        assert_eq!(
            run.iter().position(|report| report.is_over),
            Some(run.len() - 1)
        );
        assert!(
            last.location.trim_end_matches('/').ends_with("/t"),
            "{}",
            last.location
        );
        assert!(last.work != Work::Rewrite || (last.total_bytes, run.len()) == (bytes as u64, 5));
        kinds.push(last.work);
    }
    kinds.dedup();
    assert_eq!(
        kinds,
        [Work::Inspect, Work::Rewrite, Work::Publish, Work::Vacuum]
    );
}

/// Notes each span of the crate, behind the name of the one that it began in.
#[derive(Default)]
struct Spans {
    names: Mutex<Vec<String>>,
    entered: Mutex<Vec<usize>>,
}

impl tracing::Subscriber for Spans {
    fn enabled(&self, metadata: &tracing::Metadata) -> bool {
        metadata.target().starts_with("datafusion_scope")
    }

    fn new_span(&self, span: &span::Attributes) -> span::Id {
        let mut names = self.names.lock();
        let parent = self
            .entered
            .lock()
            .last()
            .map(|index| format!("{} > ", names[*index]));
        names.push(format!(
            "{}{}{}",
            parent.unwrap_or_default(),
            span.metadata().name(),
            span.values()
        ));
        span::Id::from_u64(names.len() as u64)
    }

    fn enter(&self, id: &span::Id) {
        self.entered.lock().push(id.into_u64() as usize - 1);
    }

    fn exit(&self, _: &span::Id) {
        self.entered.lock().pop();
    }

    fn record(&self, _: &span::Id, _: &span::Record) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn event(&self, _: &tracing::Event) {}
}

#[tokio::test]
async fn a_run_over_files_is_a_span_within_that_of_its_function() {
    let (world, spans) = (World::with_files(2, 10).await, Arc::new(Spans::default()));
    // With only one, `tracing` lets another test's thread decide that nobody wants these spans.
    let _second = tracing::Dispatch::new(Spans::default());
    let _guard = tracing::subscriber::set_default(Arc::clone(&spans));
    world.session().await.run_all(&[PLAN, APPLY]).await;
    let names = spans.names.lock();
    let is_rewrite = |name: &String| {
        let (outer, inner) = name.split_once(" > ").unwrap_or_default();
        outer.contains("scope_apply")
            && inner.starts_with("scope_work")
            && inner.contains("Rewrite")
    };
    assert!(names.iter().any(is_rewrite), "{names:?}");
}

#[tokio::test]
async fn savings_are_metered_on_the_files_that_an_apply_left() {
    let world = World::with_files(4, 5000).await;
    let session = world.session().await;
    session
        .run_all(&[
            "SET scope.log_days = 30",
            "SET scope.compute_per_s = 0",
            "SET scope.tiers = 'STANDARD'",
            "SELECT sum(length(note)) FROM t",
        ])
        .await;
    let monthly_bill = "SELECT sum(total_cost) / 6 FROM scope_bill()";
    let before = session.number(monthly_bill).await;
    session.run_all(&[PLAN, APPLY]).await;
    assert!(
        session
            .one("SELECT note FROM scope_savings()")
            .await
            .contains("until scope_publish")
    );
    session.run("SELECT * FROM scope_rollback('t')").await;
    assert_eq!(
        session.one("SELECT count(*) FROM scope_savings()").await,
        "0"
    );

    session.run_all(&[PLAN, APPLY, PUBLISH, VACUUM]).await;
    let saved = before - session.number(monthly_bill).await;
    let ratio = async |column: &str| {
        session
            .number(&format!("SELECT {column} FROM scope_savings()"))
            .await
            / saved
    };
    assert!((ratio("metered_saving").await - 1.0).abs() < 1e-4);
    assert!((ratio("predicted_saving").await - 1.0).abs() < 0.05);

    // The old files would have had these reads too, at as many requests.
    session
        .run_all(&["SELECT sum(length(note)) FROM t"; 3])
        .await;
    let metered = ratio("metered_saving").await;
    assert!((0.9..1.1).contains(&metered), "{metered}");
    assert_eq!(
        session.one("SELECT note FROM scope_savings()").await,
        "its files have 16.0 reads a month, and were planned for 4.0"
    );
    session.run("SET scope.log_days = 120").await;
    world.skip_hours(1.0);
    world.put("t/new.parquet", data::parquet(-9..0)).await;
    world.delete("t/00.parquet").await;
    assert_eq!(
        session.one("SELECT files, note FROM scope_savings()").await,
        "3 changed or deleted since, and left out: 1 of its files"
    );
    let elsewhere = "SELECT metered_saving IS NULL FROM scope_savings(prices => 'gcs')";
    assert_eq!(session.one(elsewhere).await, "true");
}

#[tokio::test]
async fn reads_are_listed_by_month_and_a_plan_can_ignore_the_old_ones() {
    let world = World::with_files(2, 1000).await;
    let session = world.session().await;
    for (time, count) in [("2040-01-10T00:00:00Z", 3), ("2040-02-10T00:00:00Z", 1)] {
        world.set_time(time);
        session
            .run_all(&["SELECT max(note) FROM t WHERE id < 500"].repeat(count))
            .await;
    }
    assert_eq!(
        session
            .run("SELECT file, to_char(month, '%Y-%m'), CAST(reads AS INT) FROM scope_reads()")
            .await,
        ["00.parquet 2040-01 3", "00.parquet 2040-02 1"]
    );
    let reason = "SELECT reason FROM scope_plan(since => '2040-02-01', complete_log => true) WHERE first_file = '00.parquet'";
    let reason = session.one(reason).await;
    assert!(
        reason.contains("1 read in 9 days") && reason.contains("observed days (now 9)"),
        "{reason}"
    );
}
