//! Imports that could mislead.

use super::*;

const READS: &str = "SELECT sum(full_reads) FROM scope_reads()";

async fn lake() -> World {
    let world = World::with_files(1, 100).await;
    world.set_time("2026-03-01T00:00:00Z");
    world
}

fn event(name: &str, key: &str, id: usize) -> String {
    format!(
        r#"{{"eventVersion":"1.09","eventTime":"2026-02-10T10:00:00Z","eventSource":"s3.amazonaws.com","eventName":"{name}","requestID":"{id}","requestParameters":{{"bucketName":"b","key":"{key}"}}}}"#
    )
}

#[tokio::test]
async fn cloudtrail_is_known_by_its_file_names_and_only_reads_count() {
    let world = lake().await;
    let names = [
        "GetObject",
        "PutObject",
        "HeadObject",
        "DeleteObject",
        "GetObjectTagging",
    ];
    let events = names
        .iter()
        .zip(0..)
        .map(|(name, id)| event(name, "t/00.parquet", id));
    let log = format!("{{\"Records\":[{}]}}", Vec::from_iter(events).join(","));
    world
        .put(
            "logs/CloudTrail/1_CloudTrail_r_1.json.gz",
            gzip(log.as_bytes()),
        )
        .await;
    world
        .put(
            "logs/CloudTrail-Digest/1_CloudTrail-Digest_r_1.json.gz",
            gzip(b"{}"),
        )
        .await;
    let session = world.session().await;
    let import = "SELECT accepted, skipped, bad FROM scope_import('$/logs/')";
    assert_eq!(
        [session.one(import).await, session.one(import).await],
        ["2 3 0", "0 5 0"]
    );
    assert_eq!(session.number(READS).await, 1.0);
}

#[tokio::test]
async fn a_write_or_a_head_is_never_a_read_whatever_its_column_is_called() {
    for (column, counts) in [("eventName", "2 0"), ("what", "1 3")] {
        let world = lake().await;
        let row = |name| format!("2026-02-10T10:00:00Z,{name},b,t/00.parquet\n");
        let rows = ["GetObject", "PutObject", "HeadObject", "DeleteObject"]
            .map(row)
            .concat();
        world
            .put(
                "h.csv",
                format!("eventTime,{column},bucketName,key\n{rows}"),
            )
            .await;
        world.define("h STORED AS CSV LOCATION '$/h.csv'");
        let session = world.session().await;
        let import = "SELECT accepted, bad FROM scope_import(relation => 'h', table => 't')";
        assert_eq!(session.one(import).await, counts);
        let again = session
            .one("SELECT accepted, bad FROM scope_import('$/h.csv', table => 't')")
            .await;
        assert_eq!(again[1..], counts[1..]);
        assert_eq!(session.number(&READS.replace("()", "('t')")).await, 1.0);
    }
}

#[tokio::test]
async fn a_view_is_imported_by_name_and_only_once() {
    let world = lake().await;
    let session = world.session().await;
    session
        .run("CREATE VIEW v AS SELECT '00.parquet' AS file, DATE '2026-02-01' AS day, 2.5 AS reads")
        .await;
    let import = "SELECT url, accepted, duplicates FROM scope_import('v')";
    assert_eq!(
        [session.one(import).await, session.one(import).await],
        ["v 1 0", "v 0 1"]
    );
    assert_eq!(session.number(READS).await, 2.5);
    session
        .fails("SELECT * FROM scope_import()", "a url or a relation")
        .await;
}

#[tokio::test]
async fn a_log_that_is_mostly_about_other_files_is_a_warning() {
    let world = lake().await;
    let keys = ["t/00.parquet", "other/a.parquet", "other/b.parquet"];
    let events = keys
        .iter()
        .zip(0..)
        .map(|(key, id)| event("GetObject", key, id));
    let today = chrono::Utc::now().format("%Y-%m-%dT00").to_string();
    world
        .put(
            "log.json",
            Vec::from_iter(events)
                .join("\n")
                .replace("2026-02-10T10", &today),
        )
        .await;
    optimize(&world, "t --import log.json")
        .gave(1, &["--import-format s3_access_log", "cloudtrail"]);
    world.put("empty.csv", "file,at\n").await;
    optimize(&world, "t --import empty.csv").gave(3, &["empty.csv has no records"]);
    let run = optimize(&world, "t --import log.json --import-format cloudtrail");
    run.gave(
        3,
        &["2 of 3 records are about no file", "s3://b/other/a.parquet"],
    );
}

#[tokio::test]
async fn an_inventory_gives_ages_and_tells_what_it_cannot_place() {
    let world = World::with_files(2, 100).await;
    let inventory = "Bucket,Key,LastModifiedDate,StorageClass\n\
        b,t/00.parquet,2025-01-02T00:00:00Z,STANDARD_IA\nb,t/01.parquet,2025-01-02T00:00:00Z,TEPID\n";
    world.put("s3.csv", inventory).await;
    world
        .put("azure.csv", "Name,AccessTier\nc/other/a.parquet,Hot\n")
        .await;
    optimize(&world, "t --import s3.csv --import-format s3_inventory").gave(0, &["TEPID"]);
    let ages =
        "SELECT arrived_at::date, tier_since::date FROM scope_files() WHERE file = '00.parquet'";
    assert_eq!(rows(&world, ages), "2025-01-02,2025-01-02");
    assert_eq!(
        rows(
            &world,
            "SELECT bad, unmatched FROM scope_import('azure.csv', 'azure_inventory')"
        ),
        "0,1"
    );
}

/// The two lines that S3 logs for a copy of the table's file, or of a part of it: read and write.
fn copy_lines(id: usize, kind: &str, agent: &str, size: usize, part: usize) -> [String; 2] {
    let start = format!(
        "owner b [10/Feb/2026:10:00:00 +0000] 192.0.2.3 arn:aws:iam::1:user/u R{id} REST.COPY.{kind}"
    );
    [
        format!("{start}_GET t/00.parquet - 200 - - {size} - - - - -\n"),
        format!(
            "{start} copy \"PUT /copy HTTP/1.1\" 200 - 230 {part} 900 20 \"-\" \"{agent}\" -\n"
        ),
    ]
}

#[tokio::test]
async fn a_copy_reads_what_its_write_says_and_our_own_read_nothing() {
    let copies = |kind, agent, count| {
        Vec::from_iter((0..count).map(|id| copy_lines(id, kind, agent, 800, 800 / count)))
    };
    for (pairs, reads) in [
        (copies("OBJECT", "datafusion-scope-upkeep", 1), 0.0),
        (copies("PART", "datafusion-scope-upkeep", 8), 0.0),
        (copies("OBJECT", "aws-cli/2", 1), 1.0),
        (copies("PART", "aws-cli/2", 8), 1.0),
    ] {
        let [gets, puts] =
            [0, 1].map(|side| String::from_iter(pairs.iter().map(|pair| pair[side].as_str())));
        // Without its write, a copy is taken for someone else's.
        for (files, reads) in [
            ([gets.clone() + &puts, String::new()], reads),
            ([gets.clone(), puts.clone()], reads),
            ([puts, gets.clone()], reads),
            ([gets, String::new()], 1.0),
        ] {
            let world = lake().await;
            for (name, text) in ["logs/a", "logs/b"]
                .into_iter()
                .zip(files)
                .filter(|(_, text)| !text.is_empty())
            {
                world.put(name, text).await;
            }
            let session = world.session().await;
            assert_eq!(
                session
                    .number("SELECT sum(bad) FROM scope_import('$/logs/', 's3_access_log')")
                    .await,
                0.0
            );
            assert_eq!(
                session
                    .number("SELECT coalesce(sum(full_reads), 0) FROM scope_reads()")
                    .await,
                reads
            );
        }
    }
}

#[tokio::test]
async fn a_copy_without_its_write_is_no_read_if_it_wrote_the_file() {
    let world = World::with_files(1, 100).await;
    let now = chrono::Utc::now().format("%d/%b/%Y:%H:%M:%S").to_string();
    let [read, _] = copy_lines(0, "OBJECT", "-", 800, 800);
    world
        .put("logs/a", read.replace("10/Feb/2026:10:00:00", &now))
        .await;
    let session = world.session().await;
    session
        .run("SELECT * FROM scope_import('$/logs/', 's3_access_log')")
        .await;
    assert_eq!(
        session.number("SELECT count(*) FROM scope_reads()").await,
        0.0
    );
}
