use serde_json::{Value, json};

use super::*;

fn event(name: &str, request: Value) -> Value {
    json!({
        "eventVersion": "1.09",
        "eventTime": "2024-03-04T13:05:00Z",
        "eventSource": "s3.amazonaws.com",
        "eventName": name,
        "requestID": "R1",
        "userAgent": "[agent]",
        "requestParameters": request,
        "additionalEventData": {"bytesTransferredOut": 512.0},
    })
}

fn on_object(name: &str) -> Value {
    event(name, json!({"bucketName": "b", "key": HIVE_KEY}))
}

#[test]
fn a_read_is_the_same_in_every_wrapping() {
    let read = on_object("GetObject");
    for text in [
        json!({"Records": [read]}).to_string(),
        format!("{:#}", json!({"Records": [read]})),
        json!({"detail-type": "AWS API Call via CloudTrail", "detail": read}).to_string(),
        read.to_string(),
    ] {
        let seen = import(Kind::CloudTrail, text).each(|a| {
            (
                a.at,
                a.place.key.clone(),
                a.is_write,
                a.bytes,
                a.user_agent.clone(),
            )
        });
        assert_eq!(
            seen,
            [(
                AFTERNOON,
                HIVE_KEY.into(),
                false,
                Some(512),
                Some("[agent]".into())
            )]
        );
    }
}

#[test]
fn failures_and_other_services_are_ignored_and_a_nameless_read_is_bad() {
    let (mut denied, mut other) = (on_object("GetObject"), on_object("GetObject"));
    denied["errorCode"] = "AccessDenied".into();
    other["eventSource"] = "mediastore.amazonaws.com".into();
    let events = [
        denied,
        other,
        on_object("HeadObject"),
        on_object("UploadPart"),
        event("GetObject", Value::Null),
    ];
    assert_eq!(
        import(Kind::CloudTrail, json!({"Records": events}).to_string()).counts(),
        (0, 4, 1)
    );
    assert_refused(
        Kind::S3AccessLog,
        on_object("GetObject").to_string(),
        &["'cloudtrail'"],
    );
}

#[test]
fn a_copy_reads_its_source() {
    let request = json!({
        "bucketName": "b",
        "key": "new",
        "x-amz-copy-source": "/a/x%20y?versionId=1",
        "x-amz-copy-source-range": "bytes=100-199",
    });
    let seen = import(
        Kind::CloudTrail,
        event("UploadPartCopy", request).to_string(),
    )
    .each(|a| {
        (
            a.place.bucket.clone().unwrap(),
            a.place.key.clone(),
            a.is_write,
            a.bytes,
        )
    });
    assert_eq!(
        seen,
        [
            ("a".into(), "x y".into(), false, Some(100)),
            ("b".into(), "new".into(), true, None)
        ]
    );
}

#[test]
fn the_stores_own_read_of_a_copys_source_is_ignored() {
    let mut read = on_object("GetObject");
    read["userAgent"] = "AWS Internal".into();
    read["additionalEventData"]["bytesTransferredOut"] = 0.into();
    assert_eq!(
        import(Kind::CloudTrail, read.to_string()).counts(),
        (0, 1, 0)
    );
}
