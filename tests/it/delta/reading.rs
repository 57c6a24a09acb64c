//! Queries on Delta tables, and the log of their reads.

use deltalake_core::DeltaTableBuilder;

use super::*;

const SCANS: &str = "SELECT file, columns FROM scope_scans() ORDER BY at, file";

#[tokio::test]
async fn queries_read_the_latest_version_and_are_logged_by_file_and_column() {
    for backend in [Backend::Disk, Backend::Memory] {
        let table = Delta::create(World::new(backend), &["a", "b"], 10).await;
        let session = table.0.session().await;
        session.run("SELECT note FROM t WHERE p = 'b'").await;
        assert_eq!(session.run(SCANS).await, ["p=b/0001.parquet note"]);

        let added = table.write("p=a/new.parquet", 20..30).await;
        table
            .commit(&[remove("p=a/0000.parquet", true), added])
            .await;
        assert_eq!(session.ids("t").await, range(10..30));
        assert_eq!(
            session.run("SELECT file, reads FROM scope_files()").await,
            ["p=a/new.parquet 1", "p=b/0001.parquet 2"]
        );
    }
}

#[tokio::test]
async fn the_logged_bytes_are_those_of_the_same_files_in_a_folder() {
    let table = Delta::create(World::new(Backend::Disk), &["a", "a"], 5000).await;
    table.0.define("f STORED AS PARQUET LOCATION '$/t/p=a/'");
    let session = table.0.session().await;
    session
        .run_all(&["SELECT sum(id) FROM t", "SELECT sum(id) FROM f"])
        .await;
    let sums = session
        .run("SELECT sum(bytes) FROM scope_scans() GROUP BY query_id")
        .await;
    assert_eq!((sums.len(), &sums[0]), (2, &sums[1]));
}

#[tokio::test]
async fn under_a_ttl_queries_keep_their_version() {
    let table = Delta::create(World::new(Backend::Memory), &["a"], 10).await;
    let session = table.0.session().await;
    session
        .run_all(&["SET scope.listing_ttl_s = 600", "SELECT id FROM t"])
        .await;
    table
        .commit(&[table.write("p=a/new.parquet", 10..20).await])
        .await;
    assert_eq!(session.ids("t").await, range(0..10));
    table.0.skip_hours(1.0);
    assert_eq!(session.ids("t").await, range(0..20));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_provider_of_the_apps_own_is_logged_planned_and_rewritten() {
    let table = Delta::create(World::new(Backend::Disk), &["a"], 10).await;
    let session = table.0.session().await;
    let url = url::Url::from_directory_path(table.0.path("t")).unwrap();
    let own = DeltaTableBuilder::from_url(url)
        .unwrap()
        .load()
        .await
        .unwrap();
    session.run("DROP TABLE t").await;
    let provider = own.table_provider().await.unwrap();
    session.ctx.register_table("own", provider).unwrap();
    assert_eq!(session.ids("own").await, range(0..10));
    assert_eq!(session.run(SCANS).await, ["p=a/0000.parquet id"]);
    session.run(COMMIT).await;
    assert_eq!(session.run(APPLY).await, ["rewrite"]);
    assert_eq!(session.ids("own").await, range(0..10));
    assert_eq!(table.ids().await, range(0..10));
}

#[tokio::test]
async fn read_history_follows_the_rows_through_any_optimize() {
    let table = Delta::create(World::new(Backend::Disk), &["a", "a", "b"], 10).await;
    let session = table.0.session().await;
    session
        .run_all(&["SELECT note FROM t WHERE p = 'a'"; 3])
        .await;
    let [a, b] = [("p=a/x.parquet", 0..20), ("p=b/y.parquet", 20..30)];
    let mut actions = Vec::from_iter(
        table
            .live_paths()
            .await
            .iter()
            .map(|path| remove(path, false)),
    );
    for (path, ids) in [a, b] {
        actions.push(same_rows(table.write(path, ids).await));
    }
    table.commit(&actions).await;
    let reads = "SELECT left(file, 3), reads FROM scope_files()";
    assert_eq!(session.run(reads).await, ["p=a 3", "p=b 0"]);

    session.run_all(&[COMMIT, APPLY]).await;
    table.vacuum().await;
    assert_eq!(session.run(reads).await, ["p=a 3", "p=b 0"]);
}

#[tokio::test]
async fn what_is_no_delta_table_or_no_longer_the_same_is_named() {
    let table = Delta::create(World::new(Backend::Disk), &["a"], 10).await;
    let session = table.0.session().await;
    let create = |rest: &str| format!("CREATE EXTERNAL TABLE u {rest}");
    // The crate would take this folder for `t`.
    std::fs::create_dir(table.0.path("%74")).unwrap();
    session
        .fails(
            &create("STORED AS DELTA LOCATION '$/%74/'"),
            "rename the folder",
        )
        .await;
    session
        .fails(
            &create("STORED AS DELTA LOCATION '$/t/p=a/'"),
            "name the folder that holds _delta_log/",
        )
        .await;
    session
        .fails(
            &create("(id INT) STORED AS DELTA LOCATION '$/t/'"),
            "leave out the columns",
        )
        .await;

    table
        .commit(&[metadata_with(&[("more", "long")], json!({}))])
        .await;
    assert_eq!(session.ids("t").await, range(0..10));
    let mut retyped = metadata(json!({}));
    let schema = retyped["metaData"]["schemaString"]
        .as_str()
        .unwrap()
        .replace("note", "text");
    retyped["metaData"]["schemaString"] = schema.into();
    table.commit(&[retyped]).await;
    session
        .fails("SELECT id FROM t", "CREATE OR REPLACE the table")
        .await;

    table
        .0
        .put("t/_delta_log/00000000000000000003.json", "{\"add\": [")
        .await;
    session
        .fails("SELECT * FROM scope_plan()", "t/_delta_log")
        .await;
}
