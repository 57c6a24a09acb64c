//! The requests that queries send, with and without a TTL on listings.

use super::*;

const SUM: &str = "SELECT sum(id) FROM t";
const TTL: &str = "SET scope.listing_ttl_s = 600";

/// A session that has read the table, with the requests so far forgotten.
async fn warm(mocked: &Mocked, settings: &[&str]) -> Session {
    let session = mocked.world.session().await;
    session.run_all(settings).await;
    session.run(SUM).await;
    mocked.mock.clear_requests();
    session
}

#[tokio::test(flavor = "multi_thread")]
async fn a_query_lists_once_reads_the_lake_once_and_sees_new_files() {
    for (provider, location) in PROVIDERS.into_iter().flat_map(|p| [(p, "t/"), (p, "t")]) {
        let mocked = Mocked::empty(provider);
        mocked.world.put(FIRST, data::parquet(0..10)).await;
        mocked
            .world
            .define(&format!("t STORED AS PARQUET LOCATION '$/{location}'"));
        let session = warm(&mocked, &[]).await;
        for is_changed in [false, true] {
            if is_changed {
                mocked.world.session().await.run_all(&[PLAN, APPLY]).await;
                session.run(SUM).await;
            }
            mocked.world.skip_hours(1.0);
            mocked.mock.clear_requests();
            assert_eq!(session.one(SUM).await, "45");
            assert_eq!(mocked.take_counts(), [1, 2, 0], "{provider:?} {location}");
            session
                .run("SELECT a.id FROM t a JOIN t b ON a.id = b.id + 1")
                .await;
            assert_eq!(mocked.take_counts(), [1, 3, 0], "{provider:?} {location}");
        }
        mocked
            .mock
            .put(B, "t/new.parquet", Stored::new(data::parquet(10..11)));
        assert_eq!(session.one(SUM).await, "55");
        let of_lake = |request: &&Request| request.key.starts_with("lake/meta");
        assert_eq!(mocked.mock.requests().iter().filter(of_lake).count(), 1);
        assert_eq!(mocked.take_counts()[0], 1);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_merge_that_is_published_during_a_listing_is_seen() {
    let mocked = Mocked::with_files(Provider::S3, 3).await;
    let (reader, writer) = (warm(&mocked, &[]).await, mocked.world.session().await);
    // The reader's check of the lake is answered at once, and its listing only in mid-publish.
    let (mut is_added, mut readers_turn) = (false, true);
    let (started, has_started) = std::sync::mpsc::channel();
    mocked.mock.intercept(move |request, _| {
        if request.key == "lake/meta/last-commit.json" && std::mem::take(&mut readers_turn) {
            started.send(()).unwrap();
        }
        is_added |= request.is_copy();
        let is_stopped =
            is_added && request.method == "PUT" && request.key.starts_with("lake/snapshots");
        is_stopped.then(|| Response::error(400, "Stopped", "The publish ends here."))
    });
    let (release, held) = tokio::sync::oneshot::channel();
    mocked
        .mock
        .hold_next(|request| request.param("prefix") == Some("t/"), held);
    let publish = async {
        tokio::task::spawn_blocking(move || has_started.recv())
            .await
            .unwrap()
            .unwrap();
        writer.run_all(&[COMPACT, APPLY]).await;
        writer.fails(PUBLISH, "Stopped").await;
        release.send(()).unwrap();
    };
    let (ids, ()) = tokio::join!(reader.ids("t"), publish);
    assert_eq!(ids, range(0..30));
    assert_eq!(mocked.world.plain().await.ids("t").await.len(), 60);
}

#[tokio::test(flavor = "multi_thread")]
async fn under_a_ttl_a_query_sends_only_its_reads() {
    for setting in [TTL, "SET datafusion.runtime.list_files_cache_ttl = '10m'"] {
        let mocked = Mocked::with_files(Provider::S3, 1).await;
        let session = warm(&mocked, &[setting]).await;
        mocked
            .mock
            .put(B, "t/new.parquet", Stored::new(data::parquet(10..11)));
        assert_eq!(session.one(SUM).await, "45");
        assert_eq!(mocked.take_counts(), [0, 1, 0]);
        mocked.world.skip_hours(0.17);
        assert_eq!(session.one(SUM).await, "55");
        session
            .run("INSERT INTO t SELECT * FROM t WHERE id = 10")
            .await;
        assert_eq!(session.one(SUM).await, "65");
        mocked
            .mock
            .put(B, "t/newer.parquet", Stored::new(data::parquet(1..2)));
        session.run("SET scope.listing_ttl_s = 0").await;
        assert_eq!(session.one(SUM).await, "66");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn one_listing_under_a_ttl_serves_every_partition() {
    let mocked = Mocked::empty(Provider::S3);
    for (folder, ids) in [
        ("y=1", 0..2),
        ("y=1-a", 2..4),
        ("y=10", 4..6),
        ("y=2", 6..8),
    ] {
        mocked
            .world
            .put(&format!("t/{folder}/a.parquet"), data::parquet(ids))
            .await;
    }
    mocked.world.define("t STORED AS PARQUET LOCATION '$/t/'");
    let session = mocked.world.session().await;
    session.run(TTL).await;
    assert_eq!(session.ids("t WHERE y = '2'").await, [6, 7]);
    mocked.mock.clear_requests();
    assert_eq!(session.ids("t WHERE y = '1'").await, [0, 1]);
    assert_eq!(mocked.take_counts()[0], 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn answers_under_a_ttl_stay_right_across_an_apply_and_a_publish() {
    for plan in [PLAN, COMPACT] {
        // In another process, with the default retention, and a query between any two steps.
        let mocked = Mocked::with_files(Provider::S3, 3).await;
        let (reader, writer) = (warm(&mocked, &[TTL]).await, mocked.world.session().await);
        writer.run_all(&[plan, APPLY]).await;
        for step in [
            "SELECT * FROM scope_publish()",
            "SELECT * FROM scope_vacuum(dry_run => false)",
        ] {
            assert_eq!(reader.ids("t").await, range(0..30));
            mocked.world.skip_hours(25.0);
            assert_eq!(reader.ids("t").await, range(0..30));
            assert!(!writer.run(step).await.concat().contains("waiting"));
        }
        assert_eq!(reader.ids("t").await, range(0..30));

        // With no retention, the process that publishes is right at once, and another fails once.
        let mocked = Mocked::with_files(Provider::S3, 3).await;
        let (reader, writer) = (warm(&mocked, &[TTL]).await, warm(&mocked, &[TTL]).await);
        for step in [plan, APPLY, PUBLISH, VACUUM] {
            writer.run(step).await;
            assert_eq!(writer.ids("t").await, range(0..30));
        }
        reader.fails(SUM, "run the statement again").await;
        assert_eq!(reader.ids("t").await, range(0..30));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_log_goes_to_a_cloud_on_exit_and_not_every_few_seconds() {
    let mocked = Mocked::with_files(Provider::S3, 1).await;
    let session = warm(&mocked, &[]).await;
    tokio::time::sleep(std::time::Duration::from_secs(3)).await;
    assert_eq!(mocked.take_counts(), [0; 3]);
    drop(session);
    let scans = "SELECT count(*) FROM scope_scans()";
    assert_eq!(mocked.world.session().await.one(scans).await, "1");
}
