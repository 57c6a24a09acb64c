//! The extension's own costs, against the requests that a mock has really answered.

use super::*;

/// Prices of a dollar for one kind of request, beside which storage is nothing.
pub fn counting(provider: Provider, [lists, gets, puts]: [u32; 3]) -> String {
    let ([hot, cool, _], _) = Bucket::mocked(provider).classes();
    let of_tier = |tier| {
        format!(
            "{tier}.read_per_gb=0, {tier}.list_per_1000={lists}000, {tier}.get_per_1000={gets}000, {tier}.put_per_1000={puts}000"
        )
    };
    let overrides = [hot, cool].map(of_tier).join(", ");
    format!("price_overrides => '{overrides}', compute_per_s => 0, log_days => 30")
}

pub const KINDS: [[u32; 3]; 3] = [[1, 0, 0], [0, 1, 0], [0, 0, 1]];

/// The requests at AWS's prices, in reads.
pub fn in_reads([lists, gets, puts]: [f64; 3]) -> f64 {
    12.5 * (lists + puts) + gets
}

#[tokio::test(flavor = "multi_thread")]
async fn the_one_off_cost_is_that_of_the_requests_that_are_sent() {
    let merge = "codecs => 'zstd(3)', tiers => 'WARM', compact => true, horizon_months => 1000";
    let case = async |provider: Provider, change: &str, has_local_lake: bool| {
        let (mocked, lake) = (Mocked::empty(provider), tempfile::tempdir().unwrap());
        for file in 0..20 {
            mocked
                .world
                .put(&format!("a/b/t/{file:02}.parquet"), data::parquet(0..10))
                .await;
        }
        mocked
            .world
            .define("t STORED AS PARQUET LOCATION '$/a/b/t/'");
        let session = match has_local_lake {
            true => mocked.world.session_with_lake_in(lake.path()).await,
            false => mocked.world.session().await,
        };
        let hot = mocked.world.bucket.as_ref().unwrap().classes().0[0];
        let (steps, mut predicted) = (if change == merge { 1 } else { 20 }, [0.0; 3]);
        let change = change.replace("COOL", mocked.cool).replace("WARM", hot);
        for (count, kind) in predicted.iter_mut().zip(KINDS) {
            let prices = counting(provider, kind);
            let weights = "force => true, gamma => 0";
            *count = session
                .number(&format!(
                    "SELECT sum(move_cost) FROM scope_plan({change}, {weights}, {prices})"
                ))
                .await;
        }
        mocked.mock.clear_requests();
        assert_eq!(session.run(APPLY).await.len(), steps);
        session.run_all(&[PUBLISH, VACUUM]).await;
        let sent = mocked.take_counts().map(|count| count as f64);
        let off = in_reads(predicted) / in_reads(sent) - 1.0;
        (off.abs() > 0.03)
            .then(|| format!("{provider:?} {change} {has_local_lake}: {predicted:?} for {sent:?}"))
    };
    let mut misses = Vec::new();
    for (provider, has_local_lake) in PROVIDERS.into_iter().flat_map(|p| [(p, false), (p, true)]) {
        for change in [
            "rewrite => false, tiers => 'COOL'",
            "codecs => 'zstd(3)', tiers => 'WARM'",
            merge,
        ] {
            misses.extend(case(provider, change, has_local_lake).await);
        }
    }
    assert!(misses.is_empty(), "{misses:#?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_bill_has_every_request_of_a_process_that_runs_queries() {
    for provider in PROVIDERS {
        let mocked = Mocked::with_files(provider, 3).await;
        drop(mocked.world.session().await);
        mocked.mock.clear_requests();
        let session = mocked.world.session().await;
        session.run_all(&["SELECT sum(id) FROM t"; 5]).await;
        session.scope.as_ref().unwrap().flush().await.unwrap();
        for (sent, kind) in mocked.take_counts().into_iter().zip(KINDS) {
            let terms = format!("{}, horizon_months => 1", counting(provider, kind));
            let bill = session
                .number(&format!("SELECT total_cost FROM scope_bill({terms})"))
                .await;
            assert_dollars(bill, sent as f64);
            assert_dollars(
                session
                    .number(&format!("SELECT sum(cost_before) FROM scope_plan({terms})"))
                    .await,
                bill,
            );
            let as_is =
                format!("SELECT total_cost FROM scope_compare({terms}) WHERE policy = 'as_is'");
            assert_dollars(session.number(&as_is).await, bill);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_lake_is_billed_for_its_bytes() {
    let mocked = Mocked::with_files(Provider::S3, 3).await;
    let session = mocked.world.session().await;
    session
        .run_all(&[PLAN, APPLY, "SELECT * FROM scope_bill()"])
        .await;
    let cost = session
        .number("SELECT state_cost FROM scope_bill(horizon_months => 1)")
        .await;
    let files = mocked.world.files("lake").await.into_iter();
    let bytes: usize = files
        .filter(|(name, _)| !name.ends_with(".staged"))
        .map(|(_, bytes)| bytes.len())
        .sum();
    assert_dollars(cost, 0.023 * bytes as f64 / GB as f64);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dashboard_on_a_small_table_is_told_that_the_extension_does_not_pay() {
    let warning = "more than the";
    let (mocked, session) = ten_gb(Provider::S3, "STANDARD", 100).await;
    mocked
        .world
        .put("small/a.parquet", data::parquet(0..10))
        .await;
    session
        .run("CREATE EXTERNAL TABLE small STORED AS PARQUET LOCATION '$/small/'")
        .await;
    session
        .run_all(&["SELECT sum(id) FROM small", "EXPLAIN SELECT * FROM t"])
        .await;
    let reason = async |table| {
        session
            .one(&format!(
                "SELECT reason FROM scope_plan('{table}', {CAUTIOUS})"
            ))
            .await
    };
    assert_has(&reason("small").await, warning);
    assert!(!reason("t").await.contains(warning));
    // What an earlier plan saves still counts.
    session.run(APPLY).await;
    assert!(!reason("t").await.contains(warning));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_that_saves_less_than_its_commands_cost_is_not_made() {
    for (megabytes, action) in [(1, "keep"), (10, "move")] {
        let (mocked, session) = ten_gb(Provider::S3, "STANDARD", 100).await;
        mocked
            .mock
            .put(B, "t/a.csv", Stored::sparse(megabytes << 20));
        let plan = format!("SELECT action, cost_after <= cost_before FROM scope_plan({CAUTIOUS})");
        assert_eq!(session.one(&plan).await, format!("{action} true"));
    }
}
