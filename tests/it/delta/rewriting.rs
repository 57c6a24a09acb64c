//! Commits, refusals and rollbacks.

use super::*;
use crate::layouts::trips;

async fn two_partitions() -> Delta {
    Delta::create(World::new(Backend::Disk), &["a", "a", "b"], 10).await
}

#[tokio::test]
async fn rewrites_enter_under_new_names_through_one_commit_that_changes_no_data() {
    let table = two_partitions().await;
    let (session, before, old) = (
        table.0.session().await,
        table.0.files("t").await,
        table.live().await,
    );
    session.run(COMMIT).await;
    let applied = session
        .run("SELECT action, table_version, file FROM scope_apply()")
        .await;
    let paths = table.live_paths().await;
    assert!(
        paths
            .iter()
            .all(|path| applied.contains(&format!("rewrite 1 {path}"))),
        "{applied:?}"
    );

    let (log, after) = (table.log().await, table.0.files("t").await);
    assert_eq!(
        (log.len(), log[1].len(), after.len()),
        (2, 7, before.len() + 4)
    );
    assert!(before.iter().all(|(name, bytes)| after[name] == bytes));
    assert!(
        log[1][1..]
            .iter()
            .all(|action| action.to_string().contains("\"dataChange\":false"))
    );
    for (old, new) in old.iter().zip(table.live().await) {
        assert_eq!(new["size"], after[new["path"].as_str().unwrap()].len());
        assert!(
            ["stats", "partitionValues"]
                .iter()
                .all(|key| old[key] == new[key]),
            "{new}"
        );
    }
    assert_eq!(session.ids("t").await, range(0..30));
    assert_eq!(table.0.names("lake/staged").await, [""; 0]);
    assert_eq!(session.run(APPLY).await, ["already_applied"]);
    assert_eq!(
        session.run(&COMMIT.replace('*', "DISTINCT action")).await,
        ["keep"]
    );
    assert_eq!(
        session
            .run("SELECT action, table_version FROM scope_history()")
            .await,
        ["apply 1"]
    );
    assert!(session.run(PUBLISH).await.is_empty() && session.run(VACUUM).await.is_empty());
}

/// `VACUUM` deletes a file that no commit names yet if it looks old, and time travel goes by the times of commits.
#[cfg(unix)]
#[tokio::test]
async fn new_files_and_commits_have_the_present_time_and_the_permissions_of_the_old() {
    use std::os::unix::fs::PermissionsExt;
    let table = Delta::create(World::new(Backend::Disk), &["a"], 10).await;
    let old = table.0.names("t").await;
    for path in old.iter().map(|name| table.0.path("t").join(name)) {
        std::fs::File::open(&path)
            .unwrap()
            .set_modified(std::time::UNIX_EPOCH)
            .unwrap();
        std::fs::set_permissions(path, std::fs::Permissions::from_mode(0o640)).unwrap();
    }
    table.0.session().await.run_all(&[COMMIT, APPLY]).await;
    let new = Vec::from_iter(
        table
            .0
            .names("t")
            .await
            .into_iter()
            .filter(|name| !old.contains(name)),
    );
    assert_eq!(new.len(), 2);
    for metadata in new
        .iter()
        .map(|name| table.0.path("t").join(name).metadata().unwrap())
    {
        assert_eq!(metadata.permissions().mode() & 0o777, 0o640);
        assert!(metadata.modified().unwrap().elapsed().unwrap().as_secs() < 86_400);
    }
}

#[tokio::test]
async fn a_merge_stays_within_a_partition_and_joins_the_statistics() {
    let table = two_partitions().await;
    table.0.session().await.run_all(&[MERGE, APPLY]).await;
    let live = table.live().await;
    let merged = live
        .iter()
        .find(|add| add["partitionValues"]["p"] == "a")
        .unwrap();
    let stats =
        r#"{"numRecords":20,"minValues":{"id":0},"maxValues":{"id":19},"nullCount":{"id":0}}"#;
    assert_eq!((live.len(), merged["stats"].as_str()), (2, Some(stats)));
    assert_eq!(table.ids().await, range(0..30));
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_are_reordered_unless_their_positions_or_their_order_count() {
    let world = World::new(Backend::Disk);
    let table = Delta::create(world, &[], 0).await;
    let (file, rows) = (
        || data::encode(&trips(0), data::snappy()),
        trips(0).num_rows(),
    );
    let mut adds = Vec::new();
    for name in ["p=a/free", "p=b/z-ordered", "p=c/with-vector"] {
        adds.push(table.store(name, file(), json!({"numRecords": rows})).await);
    }
    adds[1]["add"]["tags"] = json!({"ZCUBE_ID": "1"});
    adds[2]["add"]["deletionVector"] = json!({"storageType": "i", "sizeInBytes": 40, "cardinality": 6,
        "pathOrInlineDv": "wi5b=000010000siXQKl0rr91000f55c8Xg0@@D72lkbi5=-{L"});
    table.commit(&adds).await;
    let session = table.0.session().await;
    let plan = "SELECT first_file, reason FROM scope_plan(force => true, codecs => 'zstd(3)', \
        compute_per_s => 0, commit => true, reorder => true) ORDER BY 1";
    let reasons = session.run(plan).await.join("\n");
    assert_eq!(reasons.matches("reorders rows by").count(), 1, "{reasons}");
    assert!(
        reasons.lines().next().unwrap().contains("reorders rows by"),
        "{reasons}"
    );
    assert_has(&reasons, "not reordered: its rows are in Z-order");
    assert_eq!(session.run(APPLY).await, ["rewrite"; 3]);
    let commit = table.log().await.pop().unwrap();
    let vector = &adds[2]["add"]["deletionVector"];
    for kind in ["add", "remove"] {
        assert_eq!(
            commit
                .iter()
                .filter(|action| action[kind]["deletionVector"] == *vector)
                .count(),
            1
        );
    }
}

#[tokio::test]
async fn what_a_commit_would_break_is_refused_by_name() {
    let property = |name: &str, value: &str| metadata(json!({name: value}));
    for (action, cause) in [
        (protocol(&["domainMetadata", "rowTracking"]), "row tracking"),
        (protocol(&["icebergCompatV2"]), "UniForm"),
        (
            property("delta.universalFormat.enabledFormats", "hudi"),
            "UniForm",
        ),
        (
            property("delta.compatibility.symlinkFormatManifest.enabled", "true"),
            "symlink manifests",
        ),
        (
            protocol(&["coordinatedCommits-preview"]),
            "a catalog that must make its commits",
        ),
        (protocol(&["teleport"]), "the feature teleport"),
    ] {
        let table = Delta::create(World::new(Backend::Memory), &["a"], 10).await;
        let session = table.0.session().await;
        session.run(COMMIT).await;
        table.commit(&[action]).await;
        session.fails(APPLY, cause).await;
        let planned = session.one(&COMMIT.replace('*', "action, reason")).await;
        assert!(
            planned.starts_with("keep") && planned.contains(cause),
            "{planned}"
        );
        assert_eq!(table.0.names("t").await.len(), 3);
    }
}

#[tokio::test]
async fn a_catalog_managed_table_is_refused_by_name() {
    let table = Delta::create(World::new(Backend::Memory), &["a"], 10).await;
    let session = table.0.session().await;
    let managed = json!({"protocol": {"minReaderVersion": 3, "minWriterVersion": 7,
        "readerFeatures": ["catalogManaged"], "writerFeatures": ["catalogManaged", "inCommitTimestamp"]}});
    table.commit(&[managed]).await;
    let outcome = session.try_run(&COMMIT.replace('*', "reason")).await;
    assert_has(
        &outcome.map_or_else(|error| error.to_string(), |rows| rows.concat()),
        "catalog",
    );
}

#[tokio::test]
async fn a_clone_and_a_table_with_a_second_owner_are_left_alone() {
    let table = Delta::create(World::new(Backend::Memory), &["a"], 10).await;
    let (session, reason) = (table.0.session().await, COMMIT.replace('*', "reason"));
    table.0.put("t/metadata/v1.metadata.json", "{}").await;
    assert_has(&session.one(&reason).await, "belongs to an Iceberg table");
    let mut foreign = table.write("p=a/1.parquet", 10..20).await;
    foreign["add"]["path"] = "memory://bucket/other/p=a/1.parquet".into();
    table.commit(&[foreign]).await;
    assert_has(&session.one(&reason).await, "as a shallow clone has");
}

#[tokio::test]
async fn a_damaged_or_missing_file_stops_no_other() {
    let table = two_partitions().await;
    let size = table.0.files("t").await["p=a/0000.parquet"].len();
    table.0.put("t/p=a/0000.parquet", vec![7; size]).await;
    table.0.delete("t/p=a/0001.parquet").await;
    let session = table.0.session().await;
    let reasons = session.run(&COMMIT.replace('*', "reason")).await.concat();
    assert_has(&reasons, "p=a/0000.parquet left alone");
    assert_has(
        &reasons,
        "the store lacks 1 file of the log, or has another size, such as p=a/0001.parquet",
    );
    assert_eq!(session.run(APPLY).await, ["rewrite"]);
    assert_eq!(table.live().await.len(), 3);
}

#[tokio::test]
async fn in_commit_timestamps_keep_rising() {
    let table = Delta::create(World::new(Backend::Memory), &["a"], 10).await;
    let later = chrono::Utc::now().timestamp_millis() + 86_400_000;
    let properties = metadata(json!({"delta.enableInCommitTimestamps": "true"}));
    let info = json!({"commitInfo": {"inCommitTimestamp": later}});
    table
        .commit(&[info, protocol(&["inCommitTimestamp"]), properties])
        .await;
    table.0.session().await.run_all(&[COMMIT, APPLY]).await;
    assert_eq!(
        table.log().await[2][0]["commitInfo"]["inCommitTimestamp"],
        later + 1
    );
}

#[tokio::test]
async fn a_rollback_is_a_commit_that_brings_back_no_deleted_rows() {
    let table = two_partitions().await;
    let (session, before) = (table.0.session().await, table.live().await);
    session.run_all(&[MERGE, APPLY]).await;
    assert_eq!(
        session
            .one(&ROLLBACK.replace('*', "table_version, detail"))
            .await,
        "2 NULL"
    );
    let stats = |adds: Vec<Value>| {
        let each = adds
            .iter()
            .map(|add| format!("{} {}", add["path"], add["stats"]));
        std::collections::BTreeSet::from_iter(each)
    };
    assert_eq!(stats(table.live().await), stats(before));
    session.fails(ROLLBACK, "nothing to roll back").await;

    session.run(APPLY).await;
    table
        .commit(&[remove(&table.live_paths().await[1], true)])
        .await;
    assert_has(
        &session.one(&ROLLBACK.replace('*', "detail")).await,
        "another writer has changed the rows",
    );
    assert_eq!(
        table.live_paths().await,
        ["p=a/0000.parquet", "p=a/0001.parquet"]
    );
    assert_eq!(session.ids("t").await, range(0..20));
}

#[tokio::test]
async fn a_rollback_needs_files_that_no_vacuum_may_take() {
    let table = two_partitions().await;
    let session = table.0.session().await;
    session.run_all(&[COMMIT, APPLY]).await;
    table.0.skip_hours(7.0 * 24.0);
    session
        .fails(ROLLBACK, "so a VACUUM may be deleting it")
        .await;
    table.vacuum().await;
    session.fails(ROLLBACK, "has been vacuumed").await;
    assert_eq!(
        (table.log().await.len(), table.ids().await),
        (2, range(0..30))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_table_is_committed_in_batches_and_a_second_run_does_the_rest() {
    let table = Delta::create(World::new(Backend::Memory), &["a"; 1002], 1).await;
    let apply = format!(
        "SELECT action, count(*) FROM scope_apply('{}') GROUP BY 1 ORDER BY 1",
        table.0.session().await.plan_id(COMMIT).await
    );
    let trial = Delta(table.0.rewound());
    let session = trial.0.session().await;
    assert_eq!(session.run(&apply).await, ["rewrite 1002"]);
    let calls = session.faults.reset().len();
    assert_eq!(
        Vec::from_iter(trial.log().await[1..].iter().map(Vec::len)),
        [2001, 5]
    );
    session.run(ROLLBACK).await;
    assert_eq!(trial.live_paths().await, table.live_paths().await);

    // Each file of the last batch takes about ten calls.
    let victim = table.0.session().await;
    victim
        .faults
        .fail_at(calls - 20, crate::support::faults::Fault::Crash);
    victim.fails(&apply, "injected fault").await;
    table.0.skip_hours(0.02);
    let session = table.0.session().await;
    assert_eq!(
        session.run(&apply).await,
        ["already_applied 1000", "rewrite 2"]
    );
    assert_eq!(session.ids("t").await, range(0..1002));
}

#[tokio::test]
async fn a_rollback_passes_over_what_another_writer_has_restored() {
    let table = two_partitions().await;
    let (session, old) = (table.0.session().await, table.live().await);
    session.run_all(&[COMMIT, APPLY]).await;
    let removes = table
        .live_paths()
        .await
        .into_iter()
        .map(|path| remove(&path, true));
    table
        .commit(&Vec::from_iter(
            removes.chain(old.iter().map(|add| json!({"add": add}))),
        ))
        .await;
    assert_eq!(
        session
            .one(&ROLLBACK.replace('*', "table_version, detail"))
            .await,
        "NULL NULL"
    );
    assert_eq!(table.live().await, old);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_log_that_ends_in_a_checkpoint_is_refused_before_anything_is_written() {
    let table = two_partitions().await;
    let url = url::Url::from_directory_path(table.0.path("t")).unwrap();
    let opened = deltalake_core::open_table(url).await.unwrap();
    deltalake_core::checkpoints::create_checkpoint(&opened, None)
        .await
        .unwrap();
    table
        .0
        .delete("t/_delta_log/00000000000000000000.json")
        .await;
    let session = table.0.session().await;
    assert_has(
        &session.one(&COMMIT.replace('*', "reason")).await,
        "no commit file for its last version",
    );
    assert_eq!(session.ids("t").await, range(0..30));
}
