//! The settings of a bucket that undo a saving, against sums worked out from the price lists.

use super::*;

fn s3_rule(filter: &str, action: &str) -> Option<String> {
    Some(format!(
        "<LifecycleConfiguration><Rule><Status>Enabled</Status><Filter>{filter}</Filter>{action}</Rule></LifecycleConfiguration>"
    ))
}

fn expiry(days: u32) -> String {
    format!("<Expiration><Days>{days}</Days></Expiration>")
}

async fn decision(session: &Session, arguments: &str) -> String {
    session
        .one(&format!(
            "SELECT action, reason FROM scope_plan({CAUTIOUS}, {arguments})"
        ))
        .await
}

const TO_COLD: &str = "tiers => 'GLACIER_IR'";

#[tokio::test(flavor = "multi_thread")]
async fn a_file_that_expires_soon_is_billed_until_then_and_not_copied() {
    let (mocked, session) = ten_gb(Provider::S3, "STANDARD", 60).await;
    mocked.mock.settings().lifecycle = s3_rule("<Prefix>t/</Prefix>", &expiry(90));
    assert_dollars(
        session.number("SELECT total_cost FROM scope_bill()").await,
        0.23,
    );
    let automatic = "tiers => 'INTELLIGENT_TIERING'";
    let row = decision(&session, automatic).await;
    assert!(
        row.starts_with("keep") && row.contains("deletes these files in 30 days"),
        "{row}"
    );
    // A month at the frequent rate, and two at the infrequent one.
    let forced = format!("{automatic}, force => true");
    assert_dollars(
        planned(&session, "cost_after - move_cost", &forced).await,
        0.48,
    );
    assert_has(
        &decision(&session, &forced).await,
        "puts that off by up to 60 days",
    );

    let (mocked, session) = ten_gb(Provider::Gcs, "STANDARD", 80).await;
    let rule = r#"{"rule":[{"action":{"type":"Delete"},"condition":{"age":90,"matchesSuffix":[".csv"]}}]}"#;
    mocked.mock.settings().lifecycle = Some(rule.into());
    assert_dollars(
        planned(&session, "cost_after", "tiers => 'COLDLINE'").await,
        0.2 / 3.0,
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn putting_off_an_expiry_is_priced_although_it_lies_after_the_horizon() {
    let (mocked, session) = ten_gb(Provider::S3, "STANDARD", 300).await;
    let without = planned(&session, "move_cost", TO_COLD).await;
    mocked.mock.settings().lifecycle = s3_rule("", &expiry(1000));
    assert_dollars(
        planned(&session, "move_cost", TO_COLD).await,
        without + 10.0 * 0.04,
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_move_that_a_rule_is_about_to_make_saves_only_the_wait() {
    let transition =
        |when| format!("<Transition>{when}<StorageClass>GLACIER_IR</StorageClass></Transition>");
    let date = format!(
        "<Date>{}</Date>",
        (Utc::now() + TimeDelta::days(30)).to_rfc3339()
    );
    for when in ["<Days>90</Days>", &date] {
        let (mocked, session) = ten_gb(Provider::S3, "STANDARD", 60).await;
        mocked.mock.settings().lifecycle = s3_rule("", &transition(when));
        assert_dollars(
            planned(&session, "cost_before", TO_COLD).await,
            0.23 + 5.0 * 0.04 + 2e-5,
        );
        // A copy puts off a rule that goes by age, and not one that goes by date.
        let action = if when == date { "move" } else { "keep" };
        assert!(
            decision(&session, "tiers => 'STANDARD_IA'")
                .await
                .starts_with(action)
        );
    }
    let (mocked, session) = ten_gb(Provider::Gcs, "STANDARD", 0).await;
    let rule = r#"{"rule":[{"action":{"type":"SetStorageClass","storageClass":"COLDLINE"},"condition":{"age":30}}]}"#;
    mocked.mock.settings().lifecycle = Some(rule.into());
    assert_dollars(
        planned(&session, "cost_before", "tiers => 'NEARLINE'").await,
        0.2 + 5.0 * 0.04 + 2e-5,
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rule_counts_only_for_the_files_that_it_matches() {
    let tag = "<Tag><Key>temp</Key><Value>yes</Value></Tag>";
    for (filter, is_tagged, before) in [
        ("<Prefix>t/b</Prefix>", false, 1.38),
        ("<ObjectSizeLessThan>1000</ObjectSizeLessThan>", false, 1.38),
        (tag, false, 1.38),
        (&format!("<And><Prefix>t/a</Prefix>{tag}</And>"), true, 0.23),
    ] {
        let (mocked, session) = ten_gb(Provider::S3, "STANDARD", 60).await;
        let tags = is_tagged.then(|| ("temp".to_string(), "yes".to_string()));
        mocked
            .mock
            .update(B, "t/a.csv", |object| object.tags.extend(tags));
        mocked.mock.settings().lifecycle = s3_rule(filter, &expiry(90));
        assert_dollars(planned(&session, "cost_before", TO_COLD).await, before);
        assert_eq!(
            decision(&session, TO_COLD).await.contains("go by tags"),
            filter.contains(tag)
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_expiry_shows_on_a_file_although_the_rules_may_not_be_read() {
    let (mocked, session) = ten_gb(Provider::S3, "STANDARD", 60).await;
    mocked.deny("GetLifecycleConfiguration", "");
    let date = (Utc::now() + TimeDelta::hours(30 * 24 + 1)).to_rfc2822();
    mocked.set_header(
        "t/a.csv",
        "x-amz-expiration",
        &format!("expiry-date=\"{date}\", rule-id=\"r\""),
    );
    assert_dollars(planned(&session, "cost_before", TO_COLD).await, 0.23);
}

#[tokio::test(flavor = "multi_thread")]
async fn each_write_pays_for_its_replication() {
    let rules = "<ReplicationConfiguration><Role>r</Role><Rule><Status>Enabled</Status><Filter/>\
                 <Destination><Bucket>b</Bucket></Destination></Rule></ReplicationConfiguration>";
    for (provider, setting, hot, cold, fee) in [
        (Provider::S3, rules, "STANDARD", "GLACIER_IR", 0.2),
        (
            Provider::Gcs,
            "multi-region US",
            "STANDARD",
            "COLDLINE",
            0.2,
        ),
        (
            Provider::Gcs,
            "dual-region ASIA1",
            "STANDARD",
            "COLDLINE",
            0.8,
        ),
        (Provider::Azure, "Standard_RAGRS", "Hot", "Cold", 0.0),
    ] {
        let (mocked, session) = ten_gb(provider, hot, 100).await;
        let tiers = format!("tiers => '{cold}'");
        let without = planned(&session, "move_cost", &tiers).await;
        mocked.mock.settings().replication = Some(setting.into());
        assert_dollars(planned(&session, "move_cost", &tiers).await, without + fee);
        assert_has(
            &decision(&session, &tiers).await,
            "each write is priced with",
        );
    }
    // A rewrite is written twice.
    for (provider, setting) in [
        (Provider::Gcs, "multi-region EU"),
        (Provider::Azure, "Standard_GRS"),
    ] {
        let mocked = Mocked::empty(provider);
        mocked.world.fill(1, 100_000).await;
        let session = mocked.world.session().await;
        let sum = async |column| {
            session
                .number(&format!(
                    "SELECT {column} FROM scope_plan({FORCE}, compute_per_s => 0)"
                ))
                .await
        };
        let without = sum("move_cost").await;
        mocked.mock.settings().replication = Some(setting.into());
        assert_dollars(
            sum("move_cost").await - without,
            2.0 * 0.02 * sum("bytes_after").await / GB as f64,
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_setting_that_cannot_be_read_is_a_warning() {
    for (provider, permission, setting) in [
        (Provider::S3, "GetBucketVersioning", "versioning"),
        (Provider::S3, "GetLifecycleConfiguration", "lifecycle rules"),
        (
            Provider::S3,
            "GetReplicationConfiguration",
            "replication rules",
        ),
        (Provider::Azure, "blobServices/read", "soft delete"),
        (Provider::Azure, "getInfo", "geo-replication"),
        (Provider::Gcs, "buckets.get", "versioning, soft delete"),
    ] {
        let mocked = Mocked::with_files(provider, 1).await;
        let (session, warning) = (
            mocked.world.session().await,
            format!("cannot see the bucket's {setting}"),
        );
        assert!(
            !decision(&session, "force => false")
                .await
                .contains("cannot see")
        );
        mocked.deny(permission, "");
        let row = decision(&session, "force => false").await;
        assert!(row.contains(&warning) && row.contains(permission), "{row}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn azure_shows_its_versioning_on_a_new_blob_and_its_soft_delete() {
    let mocked = Mocked::with_files(Provider::Azure, 1).await;
    let session = mocked.world.session().await;
    mocked.mock.settings().soft_delete_seconds = 7 * 86_400;
    assert_has(
        &decision(&session, "force => false").await,
        "billed for 7 more days",
    );
    mocked.mock.settings().versioning = true;
    assert_has(
        &decision(&session, "force => false").await,
        "keeps old versions",
    );
    assert!(mocked.mock.keys(B).iter().all(|key| !key.contains("probe")));
    mocked.deny("blobs/write", "lake/staged");
    assert_has(
        &decision(&session, "force => false").await,
        "cannot see the bucket's versioning",
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn azure_warns_that_its_rules_may_undo_a_restore_or_a_move() {
    let (_mocked, session) = ten_gb(Provider::Azure, "Archive", 200).await;
    let advice = "daysAfterLastTierChangeGreaterThan";
    assert_has(
        &session
            .one("SELECT note FROM scope_restore('t', dry_run => true)")
            .await,
        advice,
    );
    assert_has(&decision(&session, "force => false").await, advice);
}

#[tokio::test(flavor = "multi_thread")]
async fn staged_files_are_hot_whatever_the_default_class() {
    for (provider, hot) in [(Provider::Azure, "Hot"), (Provider::Gcs, "STANDARD")] {
        let mocked = Mocked::with_files(provider, 1).await;
        mocked.mock.settings().default_class = Some(mocked.cool.into());
        mocked.planned(true).await.run(APPLY).await;
        let mut keys = mocked.mock.keys(B).into_iter();
        let staged = mocked.object(&keys.find(|key| key.ends_with(".staged")).unwrap());
        assert_eq!(staged.class.as_deref(), Some(hot));
    }
    let mocked = Mocked::with_files(Provider::Azure, 2).await;
    mocked.mock.settings().premium = true;
    let session = mocked.world.session().await;
    session.run_all(&[PLAN, APPLY]).await;
    assert_eq!(session.run(PUBLISH).await, ["replaced"; 2]);
}

#[tokio::test(flavor = "multi_thread")]
async fn no_plan_brings_a_file_under_a_rule_that_deletes_it_sooner() {
    let (mocked, session) = ten_gb(Provider::Gcs, "STANDARD", 100).await;
    assert!(
        decision(&session, "tiers => 'COLDLINE'")
            .await
            .starts_with("move")
    );
    let deletes =
        r#"{"action":{"type":"Delete"},"condition":{"age":400,"matchesStorageClass":["$"]}}"#;
    let archives = r#"{"action":{"type":"SetStorageClass","storageClass":"ARCHIVE"},"condition":{"age":200,"matchesStorageClass":["COLDLINE"]}}"#;
    for rules in [
        deletes.replace('$', "COLDLINE"),
        format!("{archives},{}", deletes.replace('$', "ARCHIVE")),
    ] {
        mocked.mock.settings().lifecycle = Some(format!(r#"{{"rule":[{rules}]}}"#));
        let row = decision(&session, "tiers => 'COLDLINE'").await;
        assert!(row.starts_with("keep"), "{row}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_publish_brings_rows_under_a_rule_that_deletes_them_sooner() {
    for by_size in [true, false] {
        let mocked = Mocked::with_files(Provider::S3, 3).await;
        let session = mocked.world.session().await;
        session.run_all(&[COMPACT, APPLY]).await;
        let keys = || {
            mocked
                .mock
                .keys(B)
                .into_iter()
                .filter(|key| key.starts_with("t/"))
        };
        let largest = keys()
            .map(|key| mocked.object(&key).bytes.len())
            .max()
            .unwrap();
        let filter = match by_size {
            true => format!("<ObjectSizeGreaterThan>{largest}</ObjectSizeGreaterThan>"),
            false => "<Prefix>t/</Prefix>".to_string(),
        };
        mocked.mock.settings().lifecycle = s3_rule(&filter, &expiry(7));
        let events = session
            .run("SELECT detail FROM scope_publish(retain_hours => 0)")
            .await;
        assert_eq!(events.concat().contains("would delete it sooner"), by_size);
        assert_eq!(keys().count(), if by_size { 3 } else { 1 });
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn files_under_different_rules_are_not_merged() {
    let mocked = Mocked::with_files(Provider::S3, 3).await;
    mocked.mock.settings().lifecycle = s3_rule("<Prefix>t/00</Prefix>", &expiry(900));
    mocked
        .world
        .session()
        .await
        .run_all(&[COMPACT, APPLY, PUBLISH])
        .await;
    let keys = mocked
        .mock
        .keys(B)
        .into_iter()
        .filter(|key| key.starts_with("t/"));
    let keys = Vec::from_iter(keys);
    assert!(
        keys.len() == 2 && keys.contains(&FIRST.to_string()),
        "{keys:?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rule_over_the_lake_or_the_staged_files_is_a_warning() {
    let (mocked, session) = ten_gb(Provider::S3, "STANDARD", 0).await;
    for (filter, days, expected) in [
        ("<Prefix>t/</Prefix>", 1, [false, false]),
        ("", 90, [true, false]),
        ("", 1, [true, true]),
    ] {
        mocked.mock.settings().lifecycle = s3_rule(filter, &expiry(days));
        let row = decision(&session, TO_COLD).await;
        let found = ["files of the lake", "the files staged in"].map(|text| row.contains(text));
        assert_eq!(found, expected, "{row}");
        assert!(
            !row.contains("pay back") && !row.contains("pays back"),
            "{row}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_odd_answer_about_a_setting_is_not_taken_for_off() {
    for setting in ["versioning", "lifecycle", "replication"] {
        let (mocked, session) = ten_gb(Provider::S3, "STANDARD", 100).await;
        mocked.mock.intercept(move |request, _| {
            request
                .param(setting)
                .map(|_| Response::error(400, "InvalidRequest", "No."))
        });
        assert_has(&decision(&session, TO_COLD).await, setting);
    }
}
