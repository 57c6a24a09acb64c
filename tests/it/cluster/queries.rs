//! Statements whose answers a careless split into tasks would change.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use arrow::datatypes::DataType;
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::physical_plan::collect;
use datafusion_scope::cluster::{Executor, Scheduler};

use crate::support::cluster::Cluster;
use crate::support::*;

const LOGGED: &str = "SELECT file, count(*), sum(bytes) FROM scope_scans() GROUP BY 1 ORDER BY 1";

async fn answer(session: &Session, sql: &str) -> Vec<String> {
    let (mut rows, ending) = (session.run(sql).await, sql.rsplit(')').next().unwrap());
    if !ending.contains("ORDER BY") {
        rows.sort();
    }
    rows
}

async fn is_sent(session: &Session, sql: &str) -> bool {
    let plan = session.run(&format!("EXPLAIN {sql}")).await;
    plan.concat().contains("ScopeClusterExec")
}

#[tokio::test(flavor = "multi_thread")]
async fn joins_subqueries_and_limits_agree_with_one_machine() {
    let (cluster, world) = (Cluster::start(2), World::with_files(4, 25).await);
    for (file, ids) in [("k=a/0", 0..3), ("k=b/0", 95..110)] {
        world
            .put(&format!("u/{file}.parquet"), data::parquet(ids))
            .await;
    }
    world.define("u STORED AS PARQUET LOCATION '$/u/'");
    world.define(
        "sorted (id BIGINT, note VARCHAR) STORED AS PARQUET WITH ORDER (id) LOCATION '$/t/'",
    );
    let (plain, session) = (world.plain().await, cluster.serving(&world).session().await);
    for sql in [
        "SELECT u.id, t.id FROM u LEFT JOIN t ON t.id > u.id + 96",
        "SELECT u.id, t.id FROM u FULL JOIN t ON t.id > u.id + 96",
        "SELECT id FROM u WHERE NOT EXISTS (SELECT 1 FROM t WHERE t.id > u.id)",
        "SELECT id FROM u WHERE EXISTS (SELECT 1 FROM t WHERE t.id > u.id) OR id = 109",
        "SELECT u.id, t.note, k FROM u FULL JOIN t USING (id)",
        "SELECT id FROM sorted INTERSECT SELECT id FROM u",
        "SELECT id, (SELECT count(*) FROM sorted WHERE sorted.id = u.id) FROM u",
        "SELECT count(*) FROM (SELECT id FROM u WHERE EXISTS (SELECT 1 FROM t WHERE t.id > u.id)) GROUP BY id % 2",
        "SELECT count(*) FROM u WHERE nullif(id, 7) NOT IN (SELECT id FROM t) GROUP BY id % 2",
        "SELECT note FROM t UNION ALL SELECT note FROM u ORDER BY note LIMIT 7",
        "SELECT count(*) OVER (ORDER BY x) FROM (SELECT id % 9 AS x FROM t UNION ALL VALUES (1), (96))",
        "SELECT count(*), sum(t.id * u.id) FROM t, u",
        "SELECT id FROM u WHERE id NOT IN (SELECT id FROM t)",
        "SELECT id FROM u WHERE id NOT IN (SELECT nullif(id, 7) FROM t)",
        "SELECT id, (SELECT max(note) FROM t) FROM u WHERE id > (SELECT avg(id) FROM t)",
        "SELECT id FROM t UNION ALL SELECT max(id + 1) FROM u UNION ALL SELECT 7",
        "SELECT id, rank() OVER (PARTITION BY id % 3 ORDER BY note, id), sum(id) OVER (ORDER BY id) FROM t",
        "SELECT count(note) FROM (SELECT note FROM t LIMIT 30)",
        "SELECT id FROM t ORDER BY note, id LIMIT 5 OFFSET 3",
        "SELECT k, count(DISTINCT note) FROM u WHERE k = 'b' GROUP BY ROLLUP (k)",
        "SELECT id FROM t JOIN (VALUES (1), (99)) v(x) ON id = x",
        "SELECT s.x FROM (SELECT id % 5 AS k, id FROM t) b JOIN (SELECT id % 5 AS k, id AS x FROM t WHERE id % 9 = 1 ORDER BY x DESC LIMIT 500) s ON b.k = s.k WHERE b.id % 4 < 2 AND b.id < 40 ORDER BY s.x DESC LIMIT 12",
    ] {
        assert_eq!(
            answer(&session, sql).await,
            answer(&plain, sql).await,
            "{sql}"
        );
        assert!(is_sent(&session, sql).await, "{sql}");
    }
    // These stay here, in whole or in part.
    for sql in [
        "SELECT id FROM t JOIN range(5) ON id = value ORDER BY id",
        "SELECT id, sum(b) OVER (PARTITION BY b ORDER BY id DESC) FROM (SELECT id, id AS b FROM t WHERE id < 12)",
        "SELECT id, sum(id) FILTER (WHERE id % 2 = 0) OVER (ORDER BY id) FROM u",
        "SELECT id, lag(nullif(id % 3, 0)) IGNORE NULLS OVER (ORDER BY id) FROM u",
        "SELECT id, lag(id) OVER (ORDER BY id), lag(id) OVER (ORDER BY id DESC) FROM u",
        "SELECT array_agg(id ORDER BY id DESC), array_agg(k ORDER BY id) FROM u",
        "SELECT sum(id - (SELECT min(id) FROM t)) FROM u",
        "SELECT count(*) FROM (SELECT note FROM t WHERE id % 1 = 0 LIMIT 4294967297)",
        "SELECT id FROM t ORDER BY id LIMIT 2 OFFSET 4294967297",
    ] {
        assert_eq!(
            answer(&session, sql).await,
            answer(&plain, sql).await,
            "{sql}"
        );
    }
    let ordered = "SELECT id FROM t ORDER BY note, id";
    assert_eq!(session.run(ordered).await, plain.run(ordered).await);
    session
        .fails(
            "SELECT id FROM u WHERE id = (SELECT id FROM t)",
            "more than one row",
        )
        .await;

    let entropy = "SELECT round(weighted_entropy(note), 6) FROM t";
    assert_eq!(
        session.one(entropy).await,
        world.session().await.one(entropy).await
    );
    for write in [
        "COPY (SELECT * FROM t) TO '$/copy.parquet'",
        "INSERT INTO t SELECT id, note FROM u",
    ] {
        assert!(is_sent(&session, write).await);
        session.run(write).await;
    }
    assert_eq!(
        session
            .one("SELECT count(note) FROM t WHERE id % 1 = 0")
            .await,
        "118"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn two_scans_of_one_table_are_both_logged() {
    let (cluster, world) = (Cluster::start(1), World::with_files(2, 10).await);
    let (local, remote) = (
        world.session_on("local", false).await,
        cluster.serving(&world).session().await,
    );
    for session in [&local, &remote] {
        // The last branch makes each of the others a job of its own.
        session.run("SELECT max(id + 1) FROM t UNION ALL SELECT max(length(note)) FROM t UNION ALL SELECT value FROM range(1)").await;
    }
    assert_eq!(remote.run(LOGGED).await, local.run(LOGGED).await);
    assert_eq!(cluster.executors[0].jobs(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn text_keeps_its_options_and_its_packing() {
    let (cluster, world) = (Cluster::start(2), World::new(Backend::Disk));
    let mut gzipped = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    std::io::Write::write_all(&mut gzipped, &data::csv(0..500)).unwrap();
    world
        .put("gzipped/a.csv.gz", gzipped.finish().unwrap())
        .await;
    world.put("csv/a.csv", data::csv(0..500)).await;
    world.put("json/a.json", data::json(0..500)).await;
    let lines = String::from_iter((0..500).map(|id| format!("{id};")));
    world.put("odd/a.csv", format!("id;{lines}")).await;
    world.define(
        "gzipped STORED AS CSV LOCATION '$/gzipped/' OPTIONS ('format.compression' 'gzip')",
    );
    world.define("csv STORED AS CSV LOCATION '$/csv/'");
    world.define("json STORED AS JSON LOCATION '$/json/'");
    world.define(
        "odd (id BIGINT) STORED AS CSV LOCATION '$/odd/' OPTIONS ('format.terminator' ';')",
    );
    let session = cluster.serving(&world).session().await;
    session
        .run("SET datafusion.optimizer.repartition_file_min_size = 1")
        .await;
    for steps in [&[][..], &[PLAN, APPLY]] {
        session.run_all(steps).await;
        for table in ["gzipped", "csv", "json", "odd"] {
            let sql = format!("SELECT count(id), sum(id) FROM {table}");
            assert_eq!(session.one(&sql).await, "500 124750", "{table}");
            assert_eq!(is_sent(&session, &sql).await, table != "odd");
        }
    }
    assert_eq!(
        session.one("SELECT codec FROM scope_files('json')").await,
        "zstd(3)"
    );
    assert_eq!(
        session
            .one("SELECT DISTINCT columns FROM scope_scans('csv')")
            .await,
        "id"
    );
}

/// A cluster in this process, as an app with its own store would start one, and with the app's
/// function `watched`, which calls `on_call` with the number of earlier calls.
async fn embedded(
    world: &World,
    on_call: impl Fn(usize) -> std::io::Result<()> + Send + Sync + 'static,
) -> (Session, Arc<AtomicUsize>) {
    let calls = Arc::new(AtomicUsize::new(0));
    let counted = Arc::clone(&calls);
    let function = Arc::new(move |values: &[ColumnarValue]| {
        on_call(counted.fetch_add(1, Ordering::Relaxed))?;
        Ok(values[0].clone())
    });
    let function = create_udf(
        "watched",
        vec![DataType::Int64],
        DataType::Int64,
        Volatility::Volatile,
        function,
    );
    let (app, mut world) = (world.plain().await.ctx, world.clone());
    app.register_udf(function.clone());
    let scheduler = Scheduler::new()
        .with_port(0)
        .with_session(&app)
        .start()
        .await
        .unwrap();
    let executor = Executor::new(scheduler.url()).with_cores(NonZeroUsize::MIN);
    executor.with_session(&app).start().await.unwrap();
    world.scheduler = Some(scheduler.url().to_string());
    let session = world.session().await;
    session.ctx.register_udf(function);
    (session, calls)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dropped_statement_starts_no_more_tasks() {
    let world = World::with_files(40, 1).await;
    let slow = |_| {
        std::thread::sleep(Duration::from_millis(200));
        Ok(())
    };
    let (session, calls) = embedded(&world, slow).await;
    session
        .run("SET datafusion.execution.target_partitions = 40")
        .await;
    let started = async {
        while calls.load(Ordering::Relaxed) == 0 {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::select! {
        _ = session.run("SELECT watched(id) FROM t") => panic!("it ended too soon"),
        () = started => {}
    }
    let mut before = 0;
    while calls.load(Ordering::Relaxed) > before {
        before = calls.load(Ordering::Relaxed);
        tokio::time::sleep(Duration::from_secs(2)).await;
    }
    assert!(before < 40, "{before}");
    assert_eq!(session.ids("t").await, range(0..40));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_task_that_runs_twice_is_logged_once() {
    let world = World::new(Backend::Memory);
    world.fill(4, 100).await;
    let local = world.session_on("local", false).await;
    local.run("SELECT sum(id) FROM t").await;

    let hiccup = |call| {
        if call == 1 {
            Err(std::io::Error::other("a hiccup"))
        } else {
            Ok(())
        }
    };
    let (session, calls) = embedded(&world, hiccup).await;

    // First a task fails midway. Then all run again, as they do when their results are lost.
    let frame = session
        .ctx
        .sql("SELECT sum(watched(id)) FROM t")
        .await
        .unwrap();
    let plan = frame.create_physical_plan().await.unwrap();
    for round in 1..=2 {
        let batches = collect(Arc::clone(&plan), session.ctx.task_ctx())
            .await
            .unwrap();
        assert_eq!(cells(&batches), [["79800"]]);
        assert!(calls.load(Ordering::Relaxed) > 4 * round);
        assert_eq!(session.run(LOGGED).await, local.run(LOGGED).await);
    }
}
