//! Tests reading S3 server access logs.

use super::*;
use crate::import::parse::{Place, Span};

pub(super) fn line(operation: &str, key: &str, request: &str, status: u16) -> String {
    format!(
        "0a1b lake [04/Mar/2024:13:05:00 +0000] 192.0.2.3 arn:aws:iam::1:user/etl R1 {operation} \
         {key} {request} {status} - 120 4096 9 8 \"-\" \"Trino/440\" - aG9zdA== SigV4 \
         TLS_AES_128_GCM_SHA256 AuthHeader lake.s3.amazonaws.com TLSv1.3 - - eu-west-1\n"
    )
}

pub(super) fn get(key: &str, path: &str) -> String {
    line(
        "REST.GET.OBJECT",
        key,
        &format!("\"GET {path} HTTP/1.1\""),
        206,
    )
}

#[test]
fn a_read_has_every_field() {
    let expected = Access {
        at: AFTERNOON,
        span: Span::Instant,
        place: Place {
            bucket: Some("lake".into()),
            key: "t/a.parquet".into(),
            ..Place::default()
        },
        count: 1.0,
        bytes: Some(120),
        object_size: Some(4096),
        id: Some("R1:REST.GET.OBJECT".into()),
        user_agent: Some("Trino/440".into()),
        ..Access::default()
    };
    assert_eq!(
        import(Kind::S3AccessLog, get("t/a.parquet", "/t/a.parquet")).accesses,
        [expected]
    );
}

#[test]
fn only_successful_transfers_count_and_an_upload_counts_once() {
    let log = [
        ("REST.HEAD.OBJECT", "a", 200),
        ("REST.GET.BUCKET", "-", 200),
        ("REST.GET.OBJECT", "a", 304),
        ("REST.GET.OBJECT", "a", 404),
        ("REST.PUT.OBJECT", "folder/", 200),
        ("REST.POST.UPLOADS", "a", 200),
        ("REST.PUT.PART", "a", 200),
        ("REST.POST.UPLOAD", "a", 200),
        ("REST.COPY.OBJECT_GET", "a", 200),
        ("REST.COPY.OBJECT", "b", 200),
    ];
    let log = log
        .map(|(operation, key, status)| line(operation, key, "-", status))
        .concat();
    let import = import(Kind::S3AccessLog, log.replace(" 120 ", " - "));
    assert_eq!(import.counts(), (3, 7, 0));
    assert_eq!(
        import.each(|access| (access.is_write, access.is_copy, access.bytes)),
        [
            (true, false, Some(4096)),
            (false, true, Some(4096)),
            (true, true, Some(4096))
        ]
    );
    assert_ne!(import.accesses[1].id, import.accesses[2].id);
}

#[test]
fn the_request_settles_how_often_a_key_was_encoded() {
    let hive_path = "/lake/year%3D2024/city%3DNew%2520York/a.parquet?versionId=1";
    for (logged, path, expected) in [
        (
            "year%253D2024/city%253DNew%252520York/a.parquet",
            hive_path,
            &[HIVE_KEY][..],
        ),
        (
            "year%3D2024/city%3DNew%2520York/a.parquet",
            hive_path,
            &[HIVE_KEY],
        ),
        ("year%3D2024/a", "/year=2024/a", &["year=2024/a"]),
        ("caf%25C3%25A9%2520x", "/caf%C3%A9%20x", &["café x"]),
        ("a%252Bb", "/a%2Bb", &["a+b"]),
        ("a%2Bb", "/a%2Bb", &["a+b"]),
        ("a%2Bb", "/a+b", &["a b", "a+b"]),
        ("a%2520b", "/elsewhere", &["a b", "a%20b"]),
    ] {
        let place = import(Kind::S3AccessLog, get(logged, path))
            .accesses
            .remove(0)
            .place;
        assert_eq!(
            [vec![place.key], place.other_keys].concat(),
            expected,
            "{logged}"
        );
    }
}

#[test]
fn bare_quotes_and_old_short_lines_are_read() {
    let start = "o lake [04/Mar/2024:14:05:00 +0100] - - R REST.GET.OBJECT a";
    let log = format!(
        "{start} \"GET /a?q=\"x\" y HTTP/1.1\" 200 - 5 9 1 1 \"http://r/\"\" \"my \"odd\" agent\" \"-\"\n\
         {start} \"-\" 200 \"-\" \"-\" 9 1 1 - -\n"
    );
    assert_eq!(
        import(Kind::S3AccessLog, log).each(|access| (
            access.at,
            access.bytes,
            access.user_agent.clone()
        )),
        [
            (AFTERNOON, Some(5), Some("my \"odd\" agent".into())),
            (AFTERNOON, Some(0), None)
        ]
    );
}

#[test]
fn seconds_within_a_minute_differ() {
    let log = ["05:07", "05:59", "06:01"].map(|time| get("a", "/a").replace("05:00", time));
    let seconds =
        import(Kind::S3AccessLog, log.concat()).each(|access| (access.at - AFTERNOON) / 1000);
    assert_eq!(seconds, [7, 59, 61]);
}

#[test]
fn bad_lines_have_a_position_and_keep_their_secrets() {
    let signed = get("a", "/a?X-Amz-Signature=SECRET");
    let cut = &signed[..signed.find(" HTTP").unwrap()];
    let shifted = signed.replace(" 120 ", " sig=SECRET ");
    let log = format!(
        "{signed}\n{cut}\n{shifted}{}{signed}",
        signed.replace("04/Mar", "31/Feb")
    );
    let import = import(Kind::S3AccessLog, log);
    assert_eq!(import.counts(), (2, 0, 3));
    let bad = import.bad_lines();
    assert_eq!(bad[0], (3, "the request URI or the status is missing"));
    assert_eq!(
        bad[1],
        (
            4,
            "the bytes sent is a text of 10 characters, which is not a number"
        )
    );
    assert!(
        bad[2]
            .1
            .starts_with("the time is '31/Feb/2024:13:05:00 +0000'")
    );
}

#[test]
fn a_requester_may_have_spaces() {
    let requester = "arn:aws:iam::cloudfront:user/CloudFront Origin Access Identity E2EXAMPLEID";
    let plain = get("t/a.parquet", "/t/a.parquet");
    let spaced = plain.replace("arn:aws:iam::1:user/etl", requester);
    let [plain, spaced] = [plain, spaced].map(|line| import(Kind::S3AccessLog, line).accesses);
    assert_eq!((spaced.len(), spaced), (1, plain));
}
