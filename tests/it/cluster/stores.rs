//! Clouds, archives and tiers with their own URL, as executors reach them.

use crate::cloud::Mocked;
use crate::external_tiers::{EXCLUSIVE, plan_far};
use crate::support::cluster::Cluster;
use crate::support::mock::{Provider, Request};
use crate::support::*;

const EXECUTOR_KEY: &str = "DUMMYEXECUTORKEY";

fn on_s3(mocked: &Mocked) -> (Cluster, World) {
    let mut environment = mocked.world.bucket.as_ref().unwrap().environment();
    environment.push(("AWS_ACCESS_KEY_ID", EXECUTOR_KEY.into()));
    let mut cluster = Cluster::start(0);
    cluster.add_executor(&environment);
    let world = cluster.serving(&mocked.world);
    (cluster, world)
}

#[tokio::test(flavor = "multi_thread")]
async fn executors_move_the_data_with_their_own_keys_and_commit_nothing() {
    let mocked = Mocked::with_files(Provider::S3, 3).await;
    let (_cluster, world) = on_s3(&mocked);
    let session = world.session().await;
    assert_eq!(session.ids("t").await, range(0..30));
    mocked.mock.clear_requests();
    session.run_all(&[PLAN, APPLY]).await;
    assert_eq!(session.run(PUBLISH).await, ["replaced"; 3]);

    let is_executors = |request: &Request| {
        request
            .header("authorization")
            .unwrap()
            .contains(EXECUTOR_KEY)
    };
    let (theirs, ours): (Vec<_>, Vec<_>) =
        mocked.mock.requests().into_iter().partition(is_executors);
    let has_data = |request: &Request| {
        [&request.body, &request.response_body]
            .iter()
            .any(|body| body.ends_with(b"PAR1"))
    };
    assert!(!ours.iter().any(has_data));
    let writes = Vec::from_iter(
        theirs
            .iter()
            .filter(|request| !matches!(&*request.method, "GET" | "HEAD")),
    );
    assert_eq!(writes.len(), 3);
    assert!(
        writes
            .iter()
            .all(|request| has_data(request) && request.key.ends_with(".staged"))
    );
    // An access log tells rewrites from queries by this.
    let reads = Vec::from_iter(
        theirs
            .iter()
            .filter(|request| request.method == "GET" && has_data(request)),
    );
    assert!(reads.len() >= 6);
    assert!(
        reads
            .into_iter()
            .all(|request| request.header("user-agent").unwrap().contains("upkeep"))
    );
    assert_eq!(session.ids("t").await, range(0..30));
}

#[tokio::test(flavor = "multi_thread")]
async fn archived_files_are_pruned_or_refused_by_name() {
    let mocked = Mocked::with_files(Provider::S3, 2).await;
    let (_cluster, world) = on_s3(&mocked);
    let session = world.session().await;
    let archive = format!(
        "SELECT * FROM scope_plan({FORCE}, log_days => 30, tiers => 'GLACIER', rewrite => false)"
    );
    session.run_all(&[&archive, APPLY]).await;
    world.put("t/new.parquet", data::parquet(20..30)).await;
    let session = world.session().await;
    assert_eq!(session.ids("t WHERE id >= 20").await, range(20..30));
    session
        .fails("SELECT id FROM t WHERE id >= 15", "t/01.parquet")
        .await;
    session.fails("SELECT id FROM t", "scope_restore").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn files_go_to_a_second_disk_and_are_read_there() {
    let cluster = Cluster::start(1);
    let world = cluster.serving(&World::with_files(2, 10).await);
    let (plan, session) = (plan_far(&world, "t").await, world.session().await);
    for steps in [[plan.as_str(), APPLY], [EXCLUSIVE, VACUUM]] {
        session.run_all(&steps).await;
        assert_eq!(session.ids("t").await, range(0..20));
    }
    assert!(
        world
            .names("t")
            .await
            .iter()
            .all(|name| !name.ends_with(".parquet"))
    );
}
