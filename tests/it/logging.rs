//! What the log records, and what installing leaves alone.

use datafusion::prelude::{col, lit};
use datafusion_scope::Scope;
use futures::StreamExt;
use parquet::file::reader::{FileReader, SerializedFileReader};

use crate::support::faults::Fault;
use crate::support::*;

const READS: &str = "SELECT file, columns FROM scope_scans() ORDER BY file";

#[tokio::test]
async fn bytes_are_those_of_the_columns_read_and_pruned_files_are_absent() {
    let world = World::with_files(3, 1000).await;
    let session = world.session().await;
    session
        .run("SELECT sum(id) FROM t WHERE id BETWEEN 1100 AND 1200")
        .await;
    let footer = SerializedFileReader::new(world.files("t").await["01.parquet"].clone()).unwrap();
    let bytes = footer.metadata().row_group(0).column(0).compressed_size();
    let logged = session
        .run("SELECT table_name, file, bytes, columns, requests > 0 FROM scope_scans()")
        .await;
    assert_eq!(logged, [format!("t 01.parquet {bytes} id true")]);
}

#[tokio::test]
async fn a_file_that_only_its_bloom_filter_rules_out_is_absent() {
    let world = World::with_files(0, 0).await;
    for (name, ids) in [("a", 0..500), ("b", 500..1000)] {
        let bytes = data::encode(
            &data::rows(ids),
            data::snappy().set_bloom_filter_enabled(true),
        );
        world.put(&format!("t/{name}.parquet"), bytes).await;
    }
    let session = world.session().await;
    let note = world
        .plain()
        .await
        .one("SELECT note FROM t WHERE id = 700")
        .await;
    assert_eq!(
        session
            .run(&format!("SELECT id FROM t WHERE note = '{note}'"))
            .await,
        ["700"]
    );
    assert_eq!(session.run(READS).await, ["b.parquet id,note"]);
}

#[tokio::test]
async fn footers_cost_requests_and_make_no_family() {
    let world = World::with_files(2, 10).await;
    let session = world.session().await;
    assert_eq!(session.one("SELECT count(*) FROM t").await, "20");
    assert_eq!(session.run("SELECT * FROM scope_families()").await, [""; 0]);
    assert_eq!(
        session.one("SELECT bytes_read FROM scope_bill()").await,
        "0"
    );
    world.put("t/new.parquet", data::parquet(20..30)).await;
    assert_eq!(session.one("SELECT count(*) FROM t").await, "30");
    assert_eq!(
        session
            .one("SELECT bytes_read, requests FROM scope_bill()")
            .await,
        "0 3"
    );
}

#[tokio::test]
async fn installing_keeps_the_session_and_sees_data_frames_views_and_subqueries() {
    let world = World::with_files(2, 10).await;
    let app = world.plain().await;
    app.run_all(&[
        "SET datafusion.execution.batch_size = 77",
        "CREATE VIEW v AS SELECT id FROM t WHERE id < 5",
        "PREPARE p(BIGINT) AS SELECT note FROM t WHERE id = $1",
    ])
    .await;
    let settings = "SELECT * FROM information_schema.df_settings WHERE name NOT LIKE 'scope.%'";
    let (before, id) = (app.run(settings).await, app.ctx.session_id());
    let scope = Scope::open(format!("{}/lake", world.url())).await.unwrap();
    scope.install(&app.ctx).unwrap();
    assert!(scope.install(&app.ctx).is_err());
    assert_eq!(
        (app.run(settings).await, app.ctx.session_id()),
        (before, id)
    );

    app.run_all(&["SELECT * FROM v", "EXECUTE p(15)", "EXECUTE p(16)"])
        .await;
    app.run("SELECT 1 WHERE 3 IN (SELECT id FROM t WHERE id < 9)")
        .await;
    let frame = app
        .ctx
        .table("t")
        .await
        .unwrap()
        .filter(col("id").gt(lit(12)))
        .unwrap();
    frame.collect().await.unwrap();
    let families = app
        .run("SELECT files, accesses FROM scope_families() ORDER BY accesses")
        .await;
    assert_eq!(families, ["1 2", "1 3"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_queries_of_several_processes_keep_their_own_reads() {
    let world = World::with_files(8, 100).await;
    let sessions = [world.session().await, world.session().await];
    let query = |file: usize| {
        let ctx = sessions[file % 2].ctx.clone();
        let sql = format!("SELECT note FROM t WHERE id = {}", file * 100 + 1);
        tokio::spawn(async move { ctx.sql(&sql).await.unwrap().collect().await.unwrap() })
    };
    futures::future::try_join_all((0..24).map(|run| query(run % 8)))
        .await
        .unwrap();
    // Nobody flushes: dropping must.
    drop(sessions);
    let session = world.session().await;
    assert_eq!(
        session
            .one("SELECT count(*), count(DISTINCT query_id) FROM scope_scans()")
            .await,
        "24 24"
    );
    assert_eq!(
        session
            .run("SELECT files, accesses FROM scope_families()")
            .await,
        ["1 3"; 8]
    );
}

#[tokio::test]
async fn limited_and_cancelled_queries_log_only_what_they_read() {
    let world = World::with_files(10, 100).await;
    let session = world.session().await;
    session
        .run_all(&[
            "SET datafusion.execution.target_partitions = 1",
            "SELECT * FROM t LIMIT 5",
        ])
        .await;
    assert_eq!(session.run(READS).await.len(), 1);

    let start = async || {
        session
            .ctx
            .sql("SELECT note FROM t")
            .await
            .unwrap()
            .execute_stream()
            .await
            .unwrap()
    };
    drop(start().await);
    let mut cancelled = start().await;
    cancelled.next().await.unwrap().unwrap();
    drop(cancelled);
    let per_query = session
        .run("SELECT count(*) FROM scope_scans() GROUP BY query_id")
        .await;
    assert_eq!(per_query, ["1", "1"]);
}

#[tokio::test]
async fn the_lake_holds_no_literal_and_none_of_its_own_reads() {
    let world = World::with_files(2, 100).await;
    let session = world.session().await;
    session
        .run("SELECT id FROM t WHERE note > 'classified' AND id <> 987654321")
        .await;
    let before = session.run("SELECT * FROM scope_scans()").await;
    assert_eq!(before.len(), 2);
    session
        .run_all(&[
            "SELECT * FROM scope_features('t')",
            "EXPLAIN SELECT * FROM t",
            PLAN,
            APPLY,
            PUBLISH,
            VACUUM,
        ])
        .await;
    assert_eq!(session.run("SELECT * FROM scope_scans()").await, before);
    for (name, bytes) in world.files("lake").await {
        let text = String::from_utf8_lossy(&bytes);
        assert!(
            ["classified", "987654321", "basalt"]
                .iter()
                .all(|secret| !text.contains(secret)),
            "{name}"
        );
    }
}

#[tokio::test]
async fn a_lake_that_fails_fails_no_query_and_loses_no_read() {
    let world = World::with_files(2, 10).await;
    let session = world.session().await;
    session.faults.fail_at(0, Fault::DiskFull);
    assert_eq!(session.ids("t").await, range(0..20));
    session.scope.as_ref().unwrap().flush().await.unwrap_err();
    assert_eq!(session.run(READS).await.len(), 2);

    session.faults.fail_at(0, Fault::Once);
    assert_eq!(session.ids("t").await, range(0..20));
    session.scope.as_ref().unwrap().flush().await.unwrap();
    assert_eq!(world.session().await.run(READS).await.len(), 4);
}

#[tokio::test]
async fn arrivals_are_writes_and_history_survives_a_rewrite() {
    let world = World::with_files(2, 10).await;
    let session = world.session().await;
    let history = "SELECT file, writes, reads FROM scope_files()";
    session.run("SELECT note FROM t WHERE id < 5").await;
    assert_eq!(
        session.run(history).await,
        ["00.parquet 1 1", "01.parquet 1 0"]
    );
    world.put("t/01.parquet", data::parquet(10..25)).await;
    let expected = ["00.parquet 1 1", "01.parquet 2 0"];
    assert_eq!(session.run(history).await, expected);
    let arrivals = session.run("SELECT arrived_at FROM scope_files()").await;
    world.skip_hours(5.0);
    session.run_all(&[PLAN, APPLY, PUBLISH, VACUUM]).await;
    assert_eq!(session.run(history).await, expected);
    assert_eq!(
        session.run("SELECT arrived_at FROM scope_files()").await,
        arrivals
    );
}
