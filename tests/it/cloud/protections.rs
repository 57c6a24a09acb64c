//! Locks, owners, ACLs and annotations: a change keeps them, or leaves the object alone.

use super::*;
use crate::support::mock::{BUCKET_OWNER, Encryption};

const SECOND: &str = "t/01.parquet";
const EVENTS: &str = "SELECT action, detail FROM scope_publish(retain_hours => 0)";
const FAR_OFF: &str = "2999-01-01T00:00:00Z";

impl Mocked {
    /// The keys and bytes of the table's folder.
    fn folder(&self) -> Vec<(String, bytes::Bytes)> {
        let keys = self
            .mock
            .keys(B)
            .into_iter()
            .filter(|key| key.starts_with("t/"));
        keys.map(|key| (key.clone(), self.object(&key).bytes))
            .collect()
    }

    /// Asserts that a rewrite, and if `or_moved` a move, leave the first file alone for `cause`.
    async fn assert_left_alone(&self, cause: &str, or_moved: bool) {
        let before = self.object(FIRST);
        for rewrite in [true, false].into_iter().take(1 + usize::from(or_moved)) {
            let session = self.planned(rewrite).await;
            let rows = session.run(DETAILS).await;
            assert!(rows[0].starts_with("skipped"), "{rows:?}");
            assert_has(&rows[0], cause);
            session.run(PUBLISH).await;
            assert_eq!(self.object(FIRST), before);
        }
        assert!(self.mock.keys(B).iter().all(|key| !key.contains("probe")));
    }

    /// The first file after it has been rewritten and published, or moved.
    async fn changed(&self, rewrite: bool) -> Stored {
        let before = self.object(FIRST).generation;
        self.planned(rewrite).await.run_all(&[APPLY, PUBLISH]).await;
        assert_ne!(self.object(FIRST).generation, before);
        self.object(FIRST)
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_merge_adds_nothing_if_a_source_cannot_be_deleted() {
    type Guard = fn(&Mocked);
    let tag_second: Guard = |m| {
        m.mock.update(B, SECOND, |o| {
            drop(o.tags.insert("secret".into(), "yes".into()))
        })
    };
    let cases: [(Provider, &str, Guard); 13] = [
        (Provider::S3, "set of tags", tag_second),
        (Provider::Azure, "set of tags", tag_second),
        (Provider::S3, "object lock", |m| {
            m.set_header(SECOND, "x-amz-object-lock-legal-hold", "ON")
        }),
        (Provider::S3, "cannot be deleted", |m| {
            m.deny("DeleteObject", "t/")
        }),
        (Provider::S3, "another owner, ACL", |m| {
            m.mock.update(B, FIRST, |o| {
                o.grants.push(("READ".into(), "id=abc".into()))
            })
        }),
        (Provider::S3, "encryption key", |m| {
            m.mock
                .update(B, SECOND, |o| o.encryption = Some(Encryption::kms("k")))
        }),
        (Provider::Gcs, "under a hold", |m| {
            m.set_header(SECOND, "eventBasedHold", "true")
        }),
        (Provider::Gcs, "object retention", |m| {
            m.set_header(SECOND, "retainUntilTime", FAR_OFF)
        }),
        (Provider::Gcs, "cannot be deleted", |m| {
            m.deny("objects.delete", "t/")
        }),
        (Provider::Azure, "has snapshots", |m| {
            m.mock.update(B, SECOND, |o| o.snapshots = true)
        }),
        (Provider::Azure, "leased", |m| {
            m.set_header(SECOND, "x-ms-lease-status", "locked")
        }),
        (Provider::Azure, "legal hold", |m| {
            m.set_header(SECOND, "x-ms-legal-hold", "true")
        }),
        (Provider::Azure, "cannot be deleted", |m| {
            m.deny("blobs/delete", "t/")
        }),
    ];
    let check = async |(provider, cause, guard): (Provider, &str, Guard), is_late: bool| {
        let mocked = Mocked::with_files(provider, 3).await;
        let (before, session) = (mocked.folder(), mocked.world.session().await);
        session.run(COMPACT).await;
        if is_late {
            session.run(APPLY).await;
        }
        guard(&mocked);
        assert_has(
            &session.one(if is_late { EVENTS } else { DETAILS }).await,
            cause,
        );
        assert!(
            !mocked.mock.requests().iter().any(Request::is_copy),
            "{cause}"
        );
        assert_eq!(mocked.folder(), before, "{cause}");
        assert_eq!(session.ids("t").await, range(0..30));
    };
    let runs = cases
        .into_iter()
        .flat_map(|case| [check(case, false), check(case, true)]);
    futures::future::join_all(runs).await;
}

/// A table of two folders that each become one file, on which deleting any of `keys` is refused.
async fn with_refusals(provider: Provider, keys: &'static [&str]) -> (Mocked, Session) {
    let mocked = Mocked::empty(provider);
    for file in 0..6 {
        let bytes = Stored::new(data::parquet(10 * file..10 * file + 10));
        mocked
            .mock
            .put(B, &format!("t/p={}/{file}.parquet", file / 3), bytes);
    }
    mocked.world.define("t STORED AS PARQUET LOCATION '$/t/'");
    let session = mocked.world.session().await;
    session.run_all(&[COMPACT, APPLY]).await;
    mocked.mock.intercept(refusing(keys));
    (mocked, session)
}

fn refusing(
    keys: &'static [&str],
) -> impl FnMut(&Request, &mut crate::support::mock::State) -> Option<Response> + Send {
    |request, _| {
        let is_refused =
            request.method == "DELETE" && keys.iter().any(|key| request.key.ends_with(key));
        is_refused.then(|| Response::error(403, "AccessDenied", "A policy denies it."))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_merge_is_taken_back_if_a_delete_is_refused_all_the_same() {
    let all: &[&str] = &["/0.parquet", "/1.parquet", "/2.parquet"];
    for (provider, keys) in PROVIDERS
        .into_iter()
        .flat_map(|p| [(p, all), (p, &all[1..2])])
    {
        let (mocked, session) = with_refusals(provider, keys).await;
        let before = mocked.folder();
        assert_has(
            &session.run(EVENTS).await.concat(),
            "cannot be deleted: the store answered",
        );
        let after = mocked.folder();
        assert_eq!(
            (&after[..3], after.len()),
            (&before[..3], 4),
            "{provider:?}"
        );
        assert_eq!(mocked.world.plain().await.ids("t").await, range(0..60));
        assert_eq!(session.ids("t").await, range(0..60));

        mocked.mock.intercept(|_, _| None);
        session.run_all(&[VACUUM, COMPACT, APPLY]).await;
        assert!(!session.run(EVENTS).await.concat().contains("CONFLICT"));
        assert_eq!(
            (mocked.folder().len(), session.ids("t").await),
            (2, range(0..60))
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_resumed_merge_keeps_its_file_if_a_source_has_gone_and_the_rest_are_refused() {
    for provider in PROVIDERS {
        let (mocked, session) = with_refusals(provider, &[]).await;
        mocked.mock.intercept(|request, _| {
            (request.method == "DELETE" && request.key.ends_with("/2.parquet"))
                .then(|| Response::error(401, "Stopped", "No."))
        });
        assert!(session.try_run(PUBLISH).await.is_err());
        mocked.mock.remove(B, "t/p=0/0.parquet");
        mocked
            .mock
            .intercept(refusing(&["/0.parquet", "/1.parquet", "/2.parquet"]));
        assert_has(&session.run(EVENTS).await.concat(), "read its rows twice");
        assert_eq!(session.ids("t").await, range(0..60), "{provider:?}");
        mocked.mock.intercept(|_, _| None);
        session.run(PUBLISH).await;
        assert_eq!(mocked.world.plain().await.ids("t").await, range(0..60));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_source_is_put_back_although_the_answer_to_its_deletion_was_lost() {
    for provider in PROVIDERS {
        let (mocked, session) = with_refusals(provider, &[]).await;
        let mut refuse = refusing(&["/1.parquet"]);
        mocked.mock.intercept(move |request, state| {
            let is_first = request.method == "DELETE" && request.key.ends_with("/0.parquet");
            match is_first && state.remove(B, &request.key).is_some() {
                true => Some(Response::error(500, "InternalError", "Lost.")),
                false => refuse(request, state),
            }
        });
        session.run(PUBLISH).await;
        assert_eq!(
            mocked.world.plain().await.ids("t").await,
            range(0..60),
            "{provider:?}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn sources_that_were_put_back_stay_if_the_merged_file_is_deleted_meanwhile() {
    let (mocked, session) = with_refusals(Provider::S3, &[]).await;
    let is_merged = |key: &str| key.starts_with("t/p=0/") && key.len() > "t/p=0/0.parquet".len();
    let mut refuse = refusing(&["/1.parquet"]);
    mocked.mock.intercept(move |request, state| {
        let is_second = request.is_copy() && request.key.ends_with("/2.parquet");
        refuse(request, state).or(is_second.then(|| Response::error(401, "Stopped", "No.")))
    });
    assert!(session.try_run(PUBLISH).await.is_err());
    let merged = mocked.mock.keys(B).into_iter().find(|key| is_merged(key));
    mocked.mock.remove(B, &merged.unwrap());
    mocked.mock.intercept(refusing(&["/1.parquet"]));
    assert_has(&session.run(EVENTS).await.concat(), "CONFLICT");
    assert!(mocked.mock.get(B, "t/p=0/0.parquet").is_some());
}

#[tokio::test(flavor = "multi_thread")]
async fn putting_sources_back_survives_a_failure_at_each_write() {
    let run = async |failing: usize| {
        let (mocked, session) = with_refusals(Provider::S3, &["/1.parquet"]).await;
        let (mut refuse, mut writes) = (refusing(&["/1.parquet"]), None);
        mocked.mock.intercept(move |request, state| {
            let refusal = refuse(request, state);
            writes = writes.or(refusal.as_ref().map(|_| 0));
            let is_write =
                matches!(&*request.method, "PUT" | "DELETE") && !request.key.contains("/locks/");
            writes = writes.map(|count| count + usize::from(is_write && refusal.is_none()));
            refusal.or((is_write && writes == Some(failing))
                .then(|| Response::error(401, "Stopped", "No.")))
        });
        let has_failed = session.try_run(PUBLISH).await.is_err();
        assert_eq!(
            mocked.world.session().await.ids("t").await,
            range(0..60),
            "{failing}"
        );
        mocked.mock.intercept(refusing(&["/1.parquet"]));
        let events = session.run(EVENTS).await.concat();
        assert_eq!(session.ids("t").await, range(0..60), "{failing}");
        // The deleted sources are held only until their way back is committed.
        if mocked.world.plain().await.ids("t").await != range(0..60) {
            assert_has(&events, "Other engines read its rows twice");
            mocked.mock.intercept(|_, _| None);
            session.run(PUBLISH).await;
            assert_eq!(
                mocked.world.plain().await.ids("t").await,
                range(0..60),
                "{failing}"
            );
        }
        has_failed
    };
    let failures = futures::future::join_all((1..=28).map(run)).await;
    assert_eq!((failures[5], failures.last()), (true, Some(&false)));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_s3_copy_never_changes_the_owner() {
    for (ownership, is_kept) in [
        ("", false),
        ("ObjectWriter", false),
        ("BucketOwnerPreferred", true),
        ("BucketOwnerEnforced", true),
    ] {
        for rewrite in [false, true] {
            let mocked = Mocked::with_files(Provider::S3, 1).await;
            mocked.mock.settings().ownership = ownership.into();
            mocked.mock.settings().caller = "another-account".into();
            match is_kept {
                true => assert_eq!(
                    mocked
                        .changed(rewrite)
                        .await
                        .owner
                        .as_deref()
                        .unwrap_or(BUCKET_OWNER),
                    BUCKET_OWNER
                ),
                false => {
                    mocked
                        .assert_left_alone("belongs to another account", true)
                        .await
                }
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_cannot_be_read_is_left_alone_unless_the_bucket_has_no_such_thing() {
    type Setting = fn(&mut crate::support::mock::Settings);
    let cases: [(Provider, &str, Setting, Setting); 4] = [
        (
            Provider::S3,
            "GetObjectAcl",
            |_| {},
            |s| s.ownership = "BucketOwnerEnforced".into(),
        ),
        (
            Provider::S3,
            "GetObjectLegalHold",
            |s| s.object_lock = true,
            |s| s.object_lock = false,
        ),
        (
            Provider::S3,
            "GetBucketObjectLockConfiguration",
            |s| s.object_lock = true,
            |s| s.object_lock = false,
        ),
        (
            Provider::Gcs,
            "objects.getIamPolicy",
            |_| {},
            |s| s.uniform_access = true,
        ),
    ];
    for (provider, permission, with, without) in cases {
        let mocked = Mocked::with_files(provider, 1).await;
        mocked.deny(permission, "");
        with(&mut mocked.mock.settings());
        mocked.assert_left_alone(permission, true).await;
        without(&mut mocked.mock.settings());
        mocked.changed(true).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn s3_annotations_survive_a_move_and_forbid_a_rewrite() {
    let mocked = Mocked::with_files(Provider::S3, 1).await;
    mocked.mock.update(B, FIRST, |object| {
        drop(object.annotations.insert("a".into(), "b".into()))
    });
    mocked.assert_left_alone("it has annotations", false).await;
    mocked.deny("PutObjectAnnotation", "");
    mocked.assert_left_alone("annotations", true).await;
    mocked.mock.settings().denied.clear();
    assert_eq!(mocked.changed(false).await.annotations["a"], "b");

    let mocked = Mocked::with_files(Provider::S3, 1).await;
    mocked.deny("ListObjectAnnotations", "");
    mocked
        .assert_left_alone("s3:ListObjectAnnotations", false)
        .await;

    let (mocked, session) = ten_gb(Provider::S3, "STANDARD", 100).await;
    mocked.mock.update(B, "t/a.csv", |object| {
        drop(object.annotations.insert("a".into(), "b".into()))
    });
    planned(&session, "move_cost", "tiers => 'GLACIER_IR'").await;
    assert_has(&session.one(DETAILS).await, "skipped it has annotations");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bucket_that_locks_new_objects_is_left_alone_by_plans_and_applies() {
    for (provider, cause) in
        PROVIDERS
            .into_iter()
            .zip(["default retention", "is immutable", "retention policy"])
    {
        // Such a bucket can hold no lake.
        let (mocked, lake) = (
            Mocked::with_files(provider, 2).await,
            tempfile::tempdir().unwrap(),
        );
        let session = mocked.world.session_with_lake_in(lake.path()).await;
        session.run(PLAN).await;
        mocked.mock.settings().default_retention_days = Some(30);
        mocked.mock.clear_requests();
        for row in session.run(DETAILS).await {
            assert_has(&row, cause);
        }
        assert_eq!(mocked.take_counts()[2], 0, "{provider:?}");
        let row = session
            .one(&format!("SELECT action, reason FROM scope_plan({FORCE})"))
            .await;
        assert!(row.starts_with("keep") && row.contains(cause), "{row}");
        assert_eq!(mocked.mock.keys(B).len(), 2, "{provider:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_gcs_refusal_for_one_object_stops_no_other() {
    for (reason, message) in [
        ("retentionPolicyNotMet", "No."),
        ("forbidden", "Object 'b/o' is under active Temporary hold"),
    ] {
        let mocked = Mocked::with_files(Provider::Gcs, 2).await;
        let session = mocked.planned(false).await;
        mocked.mock.intercept(move |request, _| {
            (is_write(request) && request.key == FIRST)
                .then(|| Response::error(403, reason, message))
        });
        assert_eq!(session.run(APPLY).await, ["skipped", "move"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_conflict_at_the_end_of_an_s3_copy_by_parts_starts_a_new_upload() {
    let (mocked, session) = ten_gb(Provider::S3, "STANDARD", 100).await;
    planned(&session, "move_cost", "tiers => 'GLACIER_IR'").await;
    let mut spoilt = None;
    mocked.mock.intercept(move |request, _| {
        let id = request
            .param("uploadId")
            .filter(|_| request.method == "POST")?;
        (*spoilt.get_or_insert(id.to_string()) == id)
            .then(|| Response::error(409, "ConditionalRequestConflict", "Again."))
    });
    assert_eq!(session.run(APPLY).await, ["move"]);
    assert_eq!(mocked.mock.open_uploads(), 0);
}

const SPARK: &str = "spark-principal";
const ACL: &str = "user::rw-,user:analyst:r--,group::---,mask::r--,other::---";

async fn written_by_spark() -> Mocked {
    let mocked = Mocked::with_files(Provider::Azure, 1).await;
    mocked.mock.settings().hierarchical = true;
    mocked.mock.update(B, FIRST, |object| {
        (object.data_lake, object.owner, object.acl) = (true, Some(SPARK.into()), Some(ACL.into()));
        object.metadata.insert("origin".into(), "spark".into());
    });
    mocked.set_header(FIRST, "content-type", "text/x-mine");
    mocked
}

#[track_caller]
fn assert_as_spark_left_it(object: &Stored) {
    assert_eq!(
        (object.owner.as_deref(), object.acl.as_deref()),
        (Some(SPARK), Some(ACL))
    );
    assert_eq!(
        (
            &*object.metadata["origin"],
            &*object.headers["content-type"]
        ),
        ("spark", "text/x-mine")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_data_lake_file_is_published_with_its_owner_and_acl() {
    for firewall in [false, true] {
        let mocked = written_by_spark().await;
        mocked.mock.settings().firewall = firewall;
        assert_as_spark_left_it(&mocked.changed(true).await);
        assert!(mocked.is_cool(FIRST));
        assert_eq!(mocked.world.plain().await.ids("t").await, range(0..10));
    }
    let mocked = written_by_spark().await;
    mocked.deny("manageOwnership", "");
    mocked
        .assert_left_alone("it belongs to spark-principal", false)
        .await;
    mocked.mock.settings().caller = SPARK.into();
    assert_as_spark_left_it(&mocked.changed(true).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_publish_that_dies_before_it_has_set_the_acl_is_finished_by_the_next() {
    for next in [PUBLISH, VACUUM] {
        let mocked = written_by_spark().await;
        let session = mocked.planned(true).await;
        session.run(APPLY).await;
        mocked.mock.intercept(|request, _| {
            (request.method == "PATCH" && request.key == FIRST)
                .then(|| Response::error(400, "Stopped", "No."))
        });
        session
            .fails(PUBLISH, "Path Set Access Control with 400")
            .await;
        mocked.mock.intercept(|_, _| None);
        session.run(next).await;
        assert_as_spark_left_it(&mocked.object(FIRST));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn azure_deletes_need_no_right_on_the_container() {
    let mocked = Mocked::with_files(Provider::Azure, 4).await;
    mocked.deny("containers/write", "");
    let session = mocked.world.session().await;
    session.run_all(&[COMPACT, APPLY, PUBLISH]).await;
    assert_eq!(session.run(VACUUM).await, ["deleted"]);
    assert!(
        mocked
            .mock
            .keys(B)
            .iter()
            .all(|key| !key.ends_with(".staged") && !key.ends_with(".owner"))
    );
}
