//! Delta tables on the mocks of the three clouds.

use super::*;
use crate::cloud::overhead::{KINDS, counting, in_reads};
use crate::cloud::{Mocked, PROVIDERS};
use crate::support::mock::{Provider, Request, Response};

async fn on_mock(provider: Provider) -> (Mocked, Delta, Session) {
    let mocked = Mocked::empty(provider);
    let table = Delta::create(mocked.world.clone(), &["a", "b"], 10).await;
    let session = table.0.session().await;
    (mocked, table, session)
}

fn to_tier(tier: &str, commit: bool) -> String {
    format!(
        "SELECT reason FROM scope_plan({FORCE}, log_days => 30, tiers => '{tier}', commit => {commit})"
    )
}

/// The class of each object of the table that is not in the hot one, by its key.
fn classes(table: &Delta) -> Vec<String> {
    let bucket = table.0.bucket.as_ref().unwrap();
    let cold = bucket
        .describe("t/")
        .into_iter()
        .filter(|seen| seen.class != bucket.classes().0[0]);
    cold.map(|seen| format!("{} {}", seen.key, seen.class))
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_class_change_touches_neither_the_log_nor_dead_files() {
    for provider in PROVIDERS {
        let (mocked, table, session) = on_mock(provider).await;
        table.commit(&[remove("p=a/0000.parquet", true)]).await;
        session.run(&to_tier(mocked.cool, false)).await;
        mocked.mock.clear_requests();
        assert_eq!(session.run(APPLY).await, ["move"]);
        let writes_log =
            |r: &Request| r.key.contains("_delta_log") && !matches!(&*r.method, "GET" | "HEAD");
        assert!(!mocked.mock.requests().iter().any(writes_log));
        assert_eq!(
            classes(&table),
            [format!("t/p=b/0001.parquet {}", mocked.cool)]
        );
        assert_eq!(session.ids("t").await, range(10..20));
        session.run(ROLLBACK).await;
        assert_eq!((classes(&table).len(), table.log().await.len()), (0, 2));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn new_files_enter_in_their_class_and_only_s3_has_a_warning_of_other_writers() {
    for provider in PROVIDERS {
        let (mocked, table, session) = on_mock(provider).await;
        let reason = session.one(&to_tier(mocked.cool, true)).await;
        assert_eq!(
            reason.contains("without a condition"),
            provider == Provider::S3,
            "{reason}"
        );
        assert_eq!(session.run(APPLY).await, ["rewrite"; 2]);
        let live = table.live_paths().await;
        assert_eq!(
            classes(&table),
            Vec::from_iter(live.iter().map(|path| format!("t/{path} {}", mocked.cool)))
        );
        assert_eq!(session.ids("t").await, range(0..20));
        assert_eq!(
            session
                .one(&to_tier(mocked.cool, true).replace("reason", "action"))
                .await,
            "keep"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn archiving_says_that_time_travel_needs_the_files() {
    let (mocked, table, session) = on_mock(Provider::S3).await;
    assert_has(
        &session.one(&to_tier("GLACIER", false)).await,
        "time travel to the versions",
    );
    assert_has(
        &session.one(&to_tier("GLACIER", true)).await,
        "time travel to the versions",
    );
    session.run(APPLY).await;
    assert_eq!(classes(&table).len(), 2);
    session.fails("SELECT id FROM t", "scope_restore").await;
    session.run("SELECT * FROM scope_restore('t')").await;
    mocked.mock.finish_restores();
    assert_eq!(session.ids("t").await, range(0..20));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_that_ignores_conditions_gets_no_commit() {
    let (mocked, table, session) = on_mock(Provider::S3).await;
    session.run(COMMIT).await;
    let is_probe = |request: &Request| request.method == "PUT" && request.key.ends_with(".tmp");
    mocked.mock.intercept(move |request, _| {
        is_probe(request).then(|| Response::new(200).header("etag", "\"1\""))
    });
    session.fails(APPLY, "ignores If-None-Match").await;
    assert_eq!(table.0.names("t").await.len(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tier_with_its_own_url_is_not_used() {
    let table = Delta::create(World::new(Backend::Memory), &["a"], 10).await;
    let plan = crate::external_tiers::plan_far(&table.0, "t")
        .await
        .replace('*', "action, reason");
    let session = table.0.session().await;
    session.run("SET scope.commit = true").await;
    assert_has(
        &session.one(&plan).await,
        "the table's log needs its files in its folder",
    );
    session.run(APPLY).await;
    assert_eq!(table.0.names("far").await, [""; 0]);
    assert_eq!(table.ids().await, range(0..10));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_one_off_cost_is_that_of_the_requests_that_are_sent() {
    let mut misses = Vec::new();
    let cases = |p| {
        [
            (p, false, false),
            (p, true, false),
            (p, false, true),
            (p, true, true),
        ]
    };
    for (provider, compact, has_local_lake) in PROVIDERS.into_iter().flat_map(cases) {
        let (mocked, lake) = (Mocked::empty(provider), tempfile::tempdir().unwrap());
        let table = Delta::create(mocked.world.clone(), &["a"; 20], 10).await;
        let session = match has_local_lake {
            true => table.0.session_with_lake_in(lake.path()).await,
            false => table.0.session().await,
        };
        let hot = table.0.bucket.as_ref().unwrap().classes().0[0];
        let mut predicted = [0.0; 3];
        for (count, kind) in predicted.iter_mut().zip(KINDS) {
            let terms = format!(
                "{FORCE}, tiers => '{hot}', commit => true, compact => {compact}, horizon_months => 1000, gamma => 0"
            );
            *count = session
                .number(&format!(
                    "SELECT sum(move_cost) FROM scope_plan({terms}, {})",
                    counting(provider, kind)
                ))
                .await;
        }
        mocked.mock.clear_requests();
        assert_eq!(session.run(APPLY).await.len(), if compact { 1 } else { 20 });
        session.run_all(&[PUBLISH, VACUUM]).await;
        let sent = mocked.take_counts().map(|count| count as f64);
        let off = in_reads(predicted) / in_reads(sent) - 1.0;
        misses.extend((off.abs() > 0.03).then(|| {
            format!("{provider:?} {compact} {has_local_lake}: {predicted:?} for {sent:?}")
        }));
    }
    assert!(misses.is_empty(), "{misses:#?}");
}
