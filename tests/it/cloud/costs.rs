//! Plans and bills on the three clouds, against sums worked out from the price lists.

use super::*;

/// Asserts a cost that has the look-ups, parts and commands of a move besides. `overhead` counts those.
#[track_caller]
fn assert_with_requests(actual: f64, expected: f64) {
    assert!(
        (1e-4..6e-4).contains(&(actual - expected)),
        "{actual} is not {expected}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn bills_and_moves_equal_the_price_lists() {
    // 12 days into a stay of 30: retrieval (but not on Azure), 18 days left, and one write.
    for (provider, from, to, before, moving, after) in [
        (
            Provider::S3,
            "STANDARD_IA",
            "GLACIER_IR",
            0.75,
            0.1 + 0.075 + 2e-5,
            0.24,
        ),
        (Provider::Azure, "Cool", "Cold", 0.6, 0.06 + 1.8e-5, 0.216),
        (
            Provider::Gcs,
            "NEARLINE",
            "COLDLINE",
            0.6,
            0.1 + 0.06 + 2e-5,
            0.24,
        ),
    ] {
        let (_mocked, session) = ten_gb(provider, from, 12).await;
        let bill = "SELECT total_cost FROM scope_bill()";
        assert_dollars(session.number(bill).await, before);
        let tiers = format!("tiers => '{to}'");
        assert_dollars(planned(&session, "cost_before", &tiers).await, before);
        assert_with_requests(planned(&session, "move_cost", &tiers).await, moving);
        assert_with_requests(
            planned(&session, "cost_after", &tiers).await,
            after + moving,
        );
        assert_dollars(
            planned(&session, "payback_months", &tiers).await,
            planned(&session, "move_cost", &tiers).await / ((before - after) / 6.0),
        );
        assert_eq!(session.run(APPLY).await, ["move"]);
        assert_dollars(session.number(bill).await, after);
        assert_eq!(session.one("SELECT tier FROM scope_bill()").await, to);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_stay_counts_from_when_the_store_says_that_the_class_changed() {
    for (provider, from, to, retrieval) in [
        (Provider::Azure, "Cool", "Cold", 1.8e-5),
        (Provider::Gcs, "NEARLINE", "COLDLINE", 0.1 + 2e-5),
    ] {
        let (mocked, session) = ten_gb(provider, from, 400).await;
        mocked.mock.update(B, "t/a.csv", |object| {
            object.class_time = Some(Utc::now() - TimeDelta::days(15))
        });
        assert_with_requests(
            planned(&session, "move_cost", &format!("tiers => '{to}'")).await,
            retrieval + 0.05,
        );
    }
    // S3 tells only the rule that moved it: on day 30 of its 45.
    let (mocked, session) = ten_gb(Provider::S3, "STANDARD_IA", 45).await;
    mocked.mock.intercept(|request, _| {
        let rules = "<LifecycleConfiguration><Rule><Status>Enabled</Status><Filter/><Transition><Days>30</Days>\
                     <StorageClass>STANDARD_IA</StorageClass></Transition></Rule></LifecycleConfiguration>";
        request.param("lifecycle").map(|_| Response::new(200).body(rules))
    });
    assert_with_requests(
        planned(&session, "move_cost", "tiers => 'GLACIER_IR'").await,
        0.1 + 0.0625 + 2e-5,
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn old_versions_make_a_copy_too_dear_until_they_expire() {
    for (provider, hot, action) in [
        (Provider::S3, "STANDARD", "keep"),
        (Provider::Gcs, "STANDARD", "keep"),
        (Provider::Azure, "Hot", "move"),
    ] {
        let (mocked, session) = ten_gb(provider, hot, 100).await;
        mocked.mock.settings().versioning = true;
        let row = session
            .one(&format!(
                "SELECT action, reason FROM scope_plan({CAUTIOUS})"
            ))
            .await;
        assert!(
            row.starts_with(action) && row.contains("keeps old versions"),
            "{row}"
        );
    }
    let (mocked, session) = ten_gb(Provider::S3, "STANDARD", 100).await;
    mocked.mock.settings().versioning = true;
    assert_with_requests(
        planned(&session, "move_cost", "noncurrent_days => 30").await,
        0.23 + 2e-5,
    );

    let (mocked, session) = ten_gb(Provider::Gcs, "STANDARD", 100).await;
    mocked.mock.settings().soft_delete_seconds = 7 * 86_400;
    assert_with_requests(
        planned(&session, "move_cost", "tiers => 'COLDLINE'").await,
        0.2 * 7.0 / 30.0 + 2e-5,
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn automatic_tiering_is_a_candidate_on_s3_and_only_a_baseline_elsewhere() {
    for (provider, hot, tier) in [
        (Provider::S3, "STANDARD", "INTELLIGENT_TIERING"),
        (Provider::Azure, "Hot", "Hot"),
        (Provider::Gcs, "STANDARD", "STANDARD"),
    ] {
        let (_mocked, session) = ten_gb(provider, hot, 100).await;
        // It has no retrieval fee, so it needs no evidence.
        assert_eq!(
            session
                .one("SELECT tier FROM scope_plan(rewrite => false)")
                .await,
            tier
        );
        session.run(APPLY).await;
        assert_eq!(session.one("SELECT tier FROM scope_files()").await, tier);
    }
    let (mocked, session) = ten_gb(Provider::Gcs, "NEARLINE", 100).await;
    let row = session
        .one(&format!(
            "SELECT action, reason FROM scope_plan({CAUTIOUS}, force => true, tiers => 'AUTOCLASS')"
        ))
        .await;
    assert!(
        row.starts_with("keep") && row.contains("neither a class"),
        "{row}"
    );
    mocked.mock.settings().ignore_class = true;
    let row = session
        .one(&format!(
            "SELECT action, tier, reason FROM scope_plan({CAUTIOUS})"
        ))
        .await;
    assert!(
        row.starts_with("keep AUTOCLASS") && row.contains("picks its own classes"),
        "{row}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn sampling_shows_its_cost_and_spares_archived_and_idle_files() {
    let mocked = Mocked::empty(Provider::S3);
    let bytes = data::parquet(0..10_000);
    for class in ["GLACIER_IR", "GLACIER", "INTELLIGENT_TIERING", "ONEZONE_IA"] {
        mocked.mock.put(
            B,
            &format!("t/{class}.parquet"),
            aged(Stored::new(bytes.clone()).in_class(class), 100),
        );
    }
    mocked
        .world
        .prepare("SET datafusion.execution.collect_statistics = false");
    mocked
        .world
        .define("t (id BIGINT) STORED AS PARQUET LOCATION '$/t/'");
    let session = mocked.world.session().await;
    let reads_of = |class: &str| {
        let requests = mocked.mock.requests().into_iter();
        requests
            .filter(|r| r.method == "GET" && r.key == format!("t/{class}.parquet"))
            .count() as f64
    };
    let plan = "SELECT sampling_cost FROM scope_plan() WHERE tier = 'GLACIER_IR'";
    let gb = bytes.len() as f64 / GB as f64;
    assert_dollars(
        session.number(plan).await,
        reads_of("GLACIER_IR") * (gb * 0.03 + 0.01 / 1000.0),
    );
    assert_eq!(session.number(plan).await, 0.0);
    let reasons = session
        .run("SELECT reason FROM scope_plan()")
        .await
        .concat();
    for cause in [
        "archived; scope_restore",
        "sample_idle",
        "has no class ONEZONE_IA",
    ] {
        assert!(reasons.contains(cause), "{reasons}");
    }
    session.run("SELECT * FROM scope_files()").await;
    assert_eq!(
        (reads_of("GLACIER"), reads_of("INTELLIGENT_TIERING")),
        (0.0, 0.0)
    );

    // A month at the frequent rate and two at the infrequent one, where it had the lowest.
    let waking =
        "SELECT sampling_cost FROM scope_plan(sample_idle => true) WHERE first_file LIKE 'INT%'";
    let cost = session.number(waking).await;
    assert_dollars(
        cost,
        gb * (0.019 + 2.0 * 0.0085) + reads_of("INTELLIGENT_TIERING") * 4e-7,
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn tiny_files_stay_hot_and_the_plan_says_what_merging_would_save() {
    for provider in PROVIDERS {
        let mocked = Mocked::with_files(provider, 40).await;
        let session = mocked.world.session().await;
        let plan =
            format!("SELECT DISTINCT action FROM scope_plan({CAUTIOUS}, horizon_months => 12)");
        assert_eq!(session.one(&plan).await, "keep");
    }
    let mocked = Mocked::empty(Provider::S3);
    mocked.world.fill(100, 400).await;
    let session = mocked.world.session().await;
    let arguments =
        "log_days => 30, horizon_months => 60, codecs => 'snappy', tiers => 'STANDARD,GLACIER_IR'";
    let row = session
        .one(&format!(
            "SELECT action, reason FROM scope_plan({arguments})"
        ))
        .await;
    let (_, promised) = row.split_once("would save about $").unwrap();
    let promised: f64 = promised.split(' ').next().unwrap().parse().unwrap();
    let merged = format!(
        "SELECT sum(cost_before - cost_after) FROM scope_plan({arguments}, compact => true)"
    );
    let saved = session.number(&merged).await;
    assert!(
        row.starts_with("keep") && (0.8..1.1).contains(&(promised / saved)),
        "{row} {saved}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restore_takes_chosen_files_at_a_chosen_speed() {
    let mocked = Mocked::empty(Provider::S3);
    for (key, class) in [
        ("y=1/a", "GLACIER"),
        ("y=1/b", "DEEP_ARCHIVE"),
        ("y=10/c", "GLACIER"),
        ("y=2/d", "INTELLIGENT_TIERING"),
    ] {
        mocked.mock.put(
            B,
            &format!("t/{key}.csv"),
            aged(Stored::sparse(10 * GB).in_class(class), 200),
        );
    }
    let status = (
        "x-amz-archive-status".to_string(),
        "ARCHIVE_ACCESS".to_string(),
    );
    mocked
        .mock
        .update(B, "t/y=2/d.csv", |object| object.headers.extend([status]));
    mocked.mock.put(B, "t/y=3/e.csv", Stored::new("id\n7\n"));
    mocked
        .world
        .define("t (id BIGINT, y INT) STORED AS CSV PARTITIONED BY (y) LOCATION '$/t/'");
    let session = mocked.world.session().await;
    assert_eq!(session.ids("t WHERE y = 3").await, [7]);
    session
        .fails(
            "SELECT id FROM t WHERE y = 1",
            "y=1/a.csv, s3://bucket/t/y=1/b.csv.",
        )
        .await;
    session
        .fails("SELECT id FROM t WHERE y = 2", "y=2/d.csv. Filter them out")
        .await;

    session
        .fails(
            "SELECT * FROM scope_restore('t', speed => 'expedited')",
            "DEEP_ARCHIVE has no expedited",
        )
        .await;
    session
        .fails(
            "SELECT * FROM scope_restore('t', files => 'y=9')",
            "no file",
        )
        .await;
    let reader = mocked.world.session_on("lake", false).await;
    reader
        .fails("SELECT * FROM scope_restore('t')", "allow_changes")
        .await;
    let chosen = "scope_restore('t', files => 'y=1, */d.csv', speed => 'bulk', days => 3)";
    let rows = session
        .run(&format!(
            "SELECT file, state, round(cost, 6), wait_s / 3600 FROM {chosen}"
        ))
        .await;
    assert_eq!(
        rows,
        [
            "y=1/a.csv restoring 0.023 12.0",
            "y=1/b.csv restoring 0.048025 48.0",
            "y=2/d.csv restoring 0.0 12.0"
        ]
    );
    mocked.mock.finish_restores();
    let rows = reader
        .run("SELECT file, state, expires_at > now() FROM scope_restore('t', dry_run => true)")
        .await;
    assert_eq!(
        rows,
        [
            "y=1/a.csv restored true",
            "y=1/b.csv restored true",
            "y=10/c.csv archived NULL"
        ]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn files_that_a_lifecycle_rule_archived_are_named_and_never_skipped() {
    for (provider, class) in [(Provider::S3, "DEEP_ARCHIVE"), (Provider::Azure, "Archive")] {
        let mocked = Mocked::empty(provider);
        for (y, start) in [(1, 0), (2, 10), (3, 20)] {
            let object = Stored::new(data::parquet(start..start + 10));
            mocked.mock.put(
                B,
                &format!("t/y={y}/a.parquet"),
                if y < 3 {
                    object.in_class(class)
                } else {
                    object
                },
            );
        }
        mocked.world.define("t STORED AS PARQUET LOCATION '$/t/'");
        let session = mocked.world.session().await;
        assert_eq!(session.ids("t WHERE y = '3'").await, range(20..30));
        for sql in ["SELECT count(*) FROM t", "SELECT id FROM t WHERE id > 25"] {
            session.fails(sql, "y=1/a.parquet").await;
            session.fails(sql, "y=2/a.parquet").await;
        }
    }
}
