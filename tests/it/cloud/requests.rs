//! What no emulator shows: the requests themselves, races, outages and objects of many gigabytes.

use std::time::Duration;

use datafusion::prelude::SessionContext;
use datafusion_scope::{Cloud, Scope};

use super::*;
use crate::support::bucket::{AZURE_KEY, Bucket, KEY_ID, SECRET, TOKEN};
use crate::support::mock::Encryption;

#[tokio::test(flavor = "multi_thread")]
async fn moves_download_nothing_and_run_a_bounded_number_at_once() {
    for provider in PROVIDERS {
        let mocked = Mocked::with_files(provider, 50).await;
        mocked.mock.settings().page_size = 7;
        let session = mocked.planned(false).await;
        mocked.mock.settings().latency = Duration::from_millis(20);
        assert_eq!(session.run(APPLY).await, ["move"; 50], "{provider:?}");
        assert!((0..50).all(|file| mocked.is_cool(&format!("t/{file:02}.parquet"))));
        assert_eq!(
            (mocked.transferred(), mocked.writes_to(FIRST)),
            (0, 1),
            "{provider:?}"
        );
        // One more for the renewal of the lock.
        assert!(
            (2..=17).contains(&mocked.mock.peak_concurrency()),
            "{provider:?}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_publish_copies_on_the_server_and_keeps_the_settings() {
    for (provider, rewrite) in PROVIDERS.into_iter().flat_map(|p| [(p, false), (p, true)]) {
        let mocked = Mocked::with_files(provider, 1).await;
        mocked
            .mock
            .update(B, FIRST, |object| decorate(provider, object));
        let (before, session) = (mocked.object(FIRST), mocked.planned(rewrite).await);
        session.run(APPLY).await;
        mocked.mock.clear_requests();
        session.run(PUBLISH).await;
        assert_eq!(mocked.transferred(), 0, "{provider:?}");
        let after = mocked.object(FIRST);
        assert_eq!(after.bytes != before.bytes, rewrite);
        assert!(mocked.is_cool(FIRST));
        assert_same_settings(&before, &after);
        assert_eq!(session.ids("t").await, range(0..10));
    }
}

fn decorate(provider: Provider, object: &mut Stored) {
    let pairs = |pairs: &[(&str, &str)]| {
        pairs
            .iter()
            .map(|(k, v)| (k.to_string(), v.to_string()))
            .collect()
    };
    object.headers = pairs(&[
        ("content-type", "text/x-mine"),
        ("cache-control", "max-age=60"),
    ]);
    object.metadata = pairs(&[("owner", "data team")]);
    if provider != Provider::Gcs {
        object.tags = pairs(&[("cost centre", "a+b=c")]);
    }
    let (encryption, grant) = match provider {
        Provider::S3 => (
            Encryption {
                bucket_key: true,
                ..Encryption::kms("arn:aws:kms:key/1")
            },
            Some(("READ", "id=abc")),
        ),
        Provider::Azure => (
            Encryption {
                key: "scope1".into(),
                ..Encryption::default()
            },
            None,
        ),
        Provider::Gcs => (
            Encryption::kms("projects/p/cryptoKeys/k"),
            Some(("READER", "allUsers")),
        ),
    };
    object.encryption = Some(encryption);
    object.grants = Vec::from_iter(grant.map(|(right, who)| (right.to_string(), who.to_string())));
}

fn assert_same_settings(before: &Stored, after: &Stored) {
    let settings = |o: &Stored| format!("{:?}", (&o.headers, &o.metadata, &o.tags, &o.encryption));
    assert_eq!(settings(after), settings(before));
    assert!(
        before
            .grants
            .iter()
            .all(|grant| after.grants.contains(grant)),
        "{:?}",
        after.grants
    );
}

async fn huge(provider: Provider) -> (Mocked, Stored) {
    let mocked = Mocked::empty(provider);
    let mut object = Stored::sparse((6 << 30) + 1);
    decorate(provider, &mut object);
    mocked.mock.put(B, "t/big.csv", object.clone());
    mocked
        .world
        .define("t (id BIGINT) STORED AS CSV LOCATION '$/t/'");
    (mocked, object)
}

#[tokio::test(flavor = "multi_thread")]
async fn objects_over_five_gigabytes_move_by_parts() {
    for (provider, writes) in PROVIDERS.into_iter().zip([9, 1, 7]) {
        let (mocked, before) = huge(provider).await;
        assert_eq!(
            mocked.planned(false).await.run(APPLY).await,
            ["move"],
            "{provider:?}"
        );
        let after = mocked.object("t/big.csv");
        assert_eq!(
            (after.size(), mocked.is_cool("t/big.csv")),
            (before.size(), true)
        );
        assert_same_settings(&before, &after);
        assert_eq!(
            (mocked.transferred(), mocked.writes_to("t/big.csv")),
            (0, writes),
            "{provider:?}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_during_a_copy_by_parts_wins_and_no_parts_are_left() {
    for last in [false, true] {
        let (mocked, _) = huge(Provider::S3).await;
        let session = mocked.planned(false).await;
        mocked.mock.intercept(move |request, state| {
            let is_completion = request.method == "POST" && request.param("uploadId").is_some();
            if last && is_completion || !last && request.param("partNumber") == Some("3") {
                state.put(B, "t/big.csv", Stored::new("1\n"));
            }
            None
        });
        assert_eq!(session.run(APPLY).await, ["skipped"]);
        assert_eq!(
            (mocked.object("t/big.csv").bytes, mocked.mock.open_uploads()),
            ("1\n".into(), 0)
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_at_the_last_moment_wins_over_a_move_a_publish_and_a_deletion() {
    let newer = data::parquet(100..120);
    for provider in PROVIDERS {
        for statement in ["move", "publish", "delete"] {
            let mocked = Mocked::with_files(provider, 2).await;
            let session = mocked.planned(statement != "move").await;
            if statement == "delete" {
                session.run(COMPACT).await;
            }
            let mut pending = Some(newer.clone());
            mocked.mock.intercept(move |request, state| {
                let is_last =
                    request.key == FIRST && (is_write(request) || request.method == "DELETE");
                if let Some(bytes) = pending.take_if(|_| is_last) {
                    state.put(B, FIRST, Stored::new(bytes));
                }
                None
            });
            session.run_all(&[APPLY, PUBLISH, VACUUM]).await;
            assert_eq!(
                mocked.object(FIRST).bytes,
                newer,
                "{provider:?} {statement}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn throttling_and_errors_in_a_body_are_retried_and_lost_answers_are_not_paid_twice() {
    for (provider, rewrite) in PROVIDERS.into_iter().flat_map(|p| [(p, false), (p, true)]) {
        let mocked = Mocked::with_files(provider, 1).await;
        // Such an object gets a new tag with each copy.
        mocked
            .mock
            .update(B, FIRST, |object| decorate(provider, object));
        let session = mocked.planned(rewrite).await;
        let mut troubles = vec![
            Response::lost(),
            Response::error(
                if provider == Provider::S3 { 200 } else { 500 },
                "InternalError",
                "Try again.",
            ),
            Response::error(503, "SlowDown", "Reduce your request rate."),
        ];
        mocked.mock.intercept(move |request, _| {
            (is_write(request) && request.key == FIRST).then(|| troubles.pop())?
        });
        assert_eq!(
            session.run(APPLY).await,
            [if rewrite { "rewrite" } else { "move" }],
            "{provider:?}"
        );
        assert_eq!(
            session.run(PUBLISH).await,
            &["replaced"][..rewrite.into()],
            "{provider:?}"
        );
        assert_eq!(
            (mocked.is_cool(FIRST), mocked.writes_to(FIRST)),
            (true, 3),
            "{provider:?}"
        );
        assert_eq!(session.ids("t").await, range(0..10));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_apply_that_fails_halfway_is_finished_by_the_next_and_rolls_back_whole() {
    for (provider, call) in
        PROVIDERS
            .into_iter()
            .zip(["CopyObject", "Set Blob Tier", "objects.rewrite"])
    {
        let mocked = Mocked::with_files(provider, 4).await;
        let session = mocked.planned(false).await;
        mocked.mock.intercept(|request, _| {
            (is_write(request) && request.key == "t/02.parquet")
                .then(|| Response::error(403, "AccessDenied", "No."))
        });
        session
            .fails(
                APPLY,
                &format!("t/02.parquet: the store answered {call} with 403"),
            )
            .await;
        assert!(mocked.is_cool(FIRST) && !mocked.is_cool("t/02.parquet"));
        mocked.mock.intercept(|_, _| None);
        assert_eq!(session.run(APPLY).await, ["move"; 4]);
        assert_eq!(mocked.writes_to(FIRST), 1);
        session.run("SELECT * FROM scope_rollback('t')").await;
        assert!(mocked.mock.keys(B).iter().all(|key| !mocked.is_cool(key)));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_class_that_the_store_ignores_is_reported_and_asked_for_once() {
    for provider in PROVIDERS {
        let mocked = Mocked::with_files(provider, 3).await;
        let session = mocked.planned(false).await;
        mocked.mock.settings().ignore_class = true;
        let rows = session.run(DETAILS).await;
        let expected = format!(
            "skipped the store was asked for {} and reports",
            mocked.cool
        );
        assert!(
            rows.len() == 3 && rows.iter().all(|row| row.starts_with(&expected)),
            "{rows:?}"
        );
        assert_eq!(
            mocked
                .mock
                .requests()
                .iter()
                .filter(|r| is_write(r))
                .count(),
            1
        );

        mocked.mock.settings().ignore_class = false;
        let session = mocked.planned(true).await;
        session.run(APPLY).await;
        mocked.mock.settings().ignore_class = true;
        assert_eq!(
            session.run(PUBLISH).await,
            [["replaced"; 3], ["class_ignored"; 3]].concat()
        );
        assert_ne!(
            session.one("SELECT DISTINCT tier FROM scope_files()").await,
            mocked.cool
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_source_that_a_lifecycle_rule_has_moved_is_not_replaced() {
    let mocked = Mocked::with_files(Provider::S3, 2).await;
    let session = mocked.planned(true).await;
    session.run(APPLY).await;
    mocked.mock.update(B, FIRST, |object| {
        object.class = Some("DEEP_ARCHIVE".into())
    });
    assert_eq!(session.run(PUBLISH).await, ["dropped", "replaced"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn azure_metadata_that_a_key_would_sign_wrongly_goes_under_a_signature() {
    let mocked = Mocked::with_files(Provider::Azure, 1).await;
    let metadata = ["part_id", "part1"].map(|name| (name.to_string(), "x".to_string()));
    mocked
        .mock
        .update(B, FIRST, |object| object.metadata.extend(metadata.clone()));
    mocked.planned(true).await.run_all(&[APPLY, PUBLISH]).await;
    let copy = mocked
        .mock
        .requests()
        .into_iter()
        .find(|r| r.is_copy())
        .unwrap();
    assert!(copy.param("sig").is_some() && copy.header("authorization").is_none());
    assert_eq!(
        (mocked.is_cool(FIRST), mocked.object(FIRST).metadata),
        (true, metadata.into())
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_locked_object_is_skipped_and_the_others_move() {
    let mocked = Mocked::with_files(Provider::S3, 2).await;
    let hold = ("x-amz-object-lock-legal-hold".to_string(), "ON".to_string());
    mocked
        .mock
        .update(B, FIRST, |object| object.headers.extend([hold]));
    let rows = mocked.planned(false).await.run(DETAILS).await;
    assert_eq!(rows, ["skipped it is under an object lock", "move NULL"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn azure_publishes_by_blocks_when_its_server_cannot_fetch_the_source() {
    for relays in [false, true] {
        let mocked = Mocked::with_files(Provider::Azure, 1).await;
        mocked
            .mock
            .update(B, FIRST, |object| decorate(Provider::Azure, object));
        let (before, session) = (mocked.object(FIRST), mocked.planned(true).await);
        session.run(APPLY).await;
        mocked.mock.clear_requests();
        mocked.mock.intercept(move |request, _| {
            let is_refused = request.is_copy() && (relays || request.param("comp").is_none());
            is_refused.then(|| Response::error(403, "CannotVerifyCopySource", "Firewall."))
        });
        assert_eq!(session.run(PUBLISH).await, ["replaced"]);
        assert_eq!(
            (mocked.transferred() > 0, mocked.is_cool(FIRST)),
            (relays, true)
        );
        assert_same_settings(&before, &mocked.object(FIRST));
        assert_eq!(mocked.world.plain().await.ids("t").await, range(0..10));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn two_containers_of_one_account_stay_apart_under_a_signature_or_a_token() {
    let bucket = Bucket::mocked(Provider::Azure);
    let (mock, lake) = (bucket.mock.clone().unwrap(), tempfile::tempdir().unwrap());
    let mut builder = Scope::builder(lake.path().to_str().unwrap()).allow_changes(true);
    let signature = vec![
        ("sv".into(), "2023-11-03".into()),
        ("sig".into(), "c2ln+/=".into()),
    ];
    let url = |container| format!("abfss://{container}@acct.dfs.core.windows.net");
    for (container, ids, settings) in [
        (
            "one",
            0..10,
            bucket.azure().with_sas_authorization(signature),
        ),
        (
            "two",
            10..30,
            bucket.azure().with_bearer_token_authorization(TOKEN),
        ),
    ] {
        mock.put(container, FIRST, Stored::new(data::parquet(ids)));
        builder = builder.with_cloud(Cloud::azure(&url(container), settings).unwrap());
    }
    let ctx = SessionContext::new();
    builder.open().await.unwrap().install(&ctx).unwrap();
    let run = async |sql: String| cells(&ctx.sql(&sql).await.unwrap().collect().await.unwrap());
    for (container, sum) in [("one", "45"), ("two", "390")] {
        let url = url(container);
        run(format!(
            "CREATE EXTERNAL TABLE {container} (id BIGINT) STORED AS PARQUET LOCATION '{url}/t/'"
        ))
        .await;
        run(format!(
            "SELECT * FROM scope_plan('{container}', {FORCE}, staging => '{url}/staging')"
        ))
        .await;
        run(APPLY.into()).await;
        assert_eq!(run(PUBLISH.into()).await, [["replaced"]]);
        assert_eq!(
            run(format!("SELECT sum(id) FROM {container}")).await,
            [[sum]]
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn credentials_reach_neither_the_lake_nor_an_error() {
    for provider in PROVIDERS {
        let mocked = Mocked::with_files(provider, 2).await;
        let session = mocked.planned(true).await;
        session
            .run_all(&[APPLY, PUBLISH, "SELECT * FROM t", PLAN])
            .await;
        let scope = session.scope.as_ref().unwrap();
        scope.flush().await.unwrap();
        let mut texts = vec![format!("{scope:?}")];
        let stored = mocked.world.files("lake").await.into_values();
        texts.extend(stored.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()));

        mocked.mock.clear_requests();
        mocked.mock.settings().reject_credentials = true;
        for sql in ["SELECT * FROM t", PLAN, APPLY, PUBLISH, VACUUM] {
            texts.push(format!("{:?}", session.try_run(sql).await.unwrap_err()));
        }
        let requests = mocked.mock.requests();
        let signatures = requests
            .iter()
            .filter_map(|r| r.header("authorization")?.rsplit([' ', ':']).next());
        let signatures = signatures.map(|text| text.trim_start_matches("Signature="));
        for secret in signatures.chain([KEY_ID, SECRET, TOKEN, AZURE_KEY]) {
            let leak = texts.iter().find(|text| text.contains(secret));
            assert_eq!(leak, None, "{provider:?}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_that_is_only_registered_changes_no_class_and_says_why() {
    let mocked = Mocked::with_files(Provider::S3, 1).await;
    let with_cloud = mocked.planned(true).await;
    let mut world = mocked.world.clone();
    world.gives_cloud = false;
    let session = world.session().await;
    let plan = "SELECT action, reason FROM scope_plan(force => true, log_days => 30, tiers => 'STANDARD_IA')";
    let row = session.one(plan).await;
    assert!(
        row.starts_with("keep") && row.contains("with_cloud"),
        "{row}"
    );
    session
        .fails("SELECT * FROM scope_restore('t')", "with_cloud")
        .await;
    with_cloud.run(APPLY).await;
    session.fails(PUBLISH, "with_cloud").await;
}
