//! Imported history, the ageing of the log, and plans that rest on a forecast.

use std::io::Write;

use chrono::{DateTime, Utc};

use crate::cloud::{B, Mocked};
use crate::support::faults::Fault;
use crate::support::mock::Provider;
use crate::support::*;

const NOW: &str = "2025-07-10T12:00:00Z";
const READS: &str = "SELECT reads FROM scope_files('t')";
/// Requests are free, so that changes pay for small files. Slow pays below 2.25 reads a month.
const BOOK: &str = "[[tier]]\nname = 'Fast'\nstorage_per_gb_month = 100\n\
                    [[tier]]\nname = 'Slow'\nstorage_per_gb_month = 10\nread_per_gb = 40\n";

fn written_at(world: &World, name: &str, time: &str) {
    let file = std::fs::File::options()
        .write(true)
        .open(world.path(name))
        .unwrap();
    file.set_modified(time.parse::<DateTime<Utc>>().unwrap().into())
        .unwrap();
}

/// A table whose files are from early 2023, at the time `NOW`.
async fn old_table(files: i64) -> (World, Session) {
    let world = World::with_files(files, 50).await;
    for file in 0..files {
        written_at(
            &world,
            &format!("t/{file:02}.parquet"),
            "2023-01-01T00:00:00Z",
        );
    }
    world.put("book.toml", BOOK).await;
    world.prepare("SET scope.prices = '$/book.toml'");
    world.set_time(NOW);
    let session = world.session().await;
    (world, session)
}

fn import(name: &str, arguments: &str) -> String {
    format!("SELECT accepted, skipped, duplicates, bad FROM scope_import('$/{name}'{arguments})")
}

fn s3_line(id: usize, time: &str, key: &str, bytes: usize, agent: &str) -> String {
    format!(
        "owner bucket [{time} +0000] 192.0.2.1 - REQ{id} REST.GET.OBJECT {key} \"GET /bucket/{key} HTTP/1.1\" \
         200 - {bytes} - 7 6 \"-\" \"{agent}\" - host SigV4 - AuthHeader bucket.s3 - - -\n"
    )
}

fn gzip(text: &str) -> Vec<u8> {
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    packed.write_all(text.as_bytes()).unwrap();
    packed.finish().unwrap()
}

#[tokio::test]
async fn a_log_counts_once_however_it_comes_again() {
    let (world, session) = old_table(2).await;
    let size = world.files("t").await["00.parquet"].len();
    let line = |id, day| {
        s3_line(
            id,
            &format!("{day:02}/Mar/2025:10:00:00"),
            "data/t/00.parquet",
            size,
            "spark",
        )
    };
    let log = [
        line(1, 1),
        line(2, 2),
        line(2, 2),
        "garbage\n".into(),
        line(3, 3),
    ]
    .concat();
    world.put("logs/a", log.clone()).await;
    let s3 = ", format => 's3'";
    assert_eq!(session.one(&import("logs/a", s3)).await, "3 2 1 1");
    assert!(
        session
            .one("SELECT detail FROM scope_import('$/logs/a', 's3')")
            .await
            .starts_with("line 4: ")
    );
    assert_eq!(session.run(READS).await, ["3", "0"]);

    // Packed and renamed, grown, and through another process.
    world
        .put("logs/b.gz", gzip(&[line(3, 3), line(4, 4)].concat()))
        .await;
    let other = world.session().await;
    assert_eq!(
        other.run(&import("logs/", s3)).await,
        ["0 5 4 1", "1 1 1 0"]
    );
    assert_eq!(other.run(&import("logs/*.gz", s3)).await, ["0 2 2 0"]);
    assert_eq!(session.run(READS).await, ["4", "0"]);
    let bill = session
        .one("SELECT bytes_read, requests FROM scope_bill()")
        .await;
    assert_eq!(bill, format!("{} 4", 4 * size));
}

#[tokio::test]
async fn an_import_that_fails_at_any_call_counts_once_when_it_is_run_again() {
    let start = World::new(Backend::Memory);
    start.fill(1, 10).await;
    start
        .put(
            "h.csv",
            "file,at\n00.parquet,2025-01-01\n00.parquet,2025-01-01\n00.parquet,2025-02-01\n",
        )
        .await;
    let sql = import("h.csv", "");
    let session = start.rewound().session().await;
    session.run(&sql).await;
    for call in 0..session.faults.reset().len() {
        for fault in [Fault::Crash, Fault::LostAnswer] {
            let world = start.rewound();
            let victim = world.session().await;
            victim.faults.fail_at(call, fault);
            let _ = victim.try_run(&sql).await;
            let survivor = world.session().await;
            survivor.run(&sql).await;
            assert_eq!(survivor.run(READS).await, ["3"], "{fault:?} at {call}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_extensions_own_requests_in_a_stores_log_add_nothing() {
    let mocked = Mocked::with_files(Provider::S3, 2).await;
    let session = mocked.world.session().await;
    session
        .run_all(&[
            "SELECT note FROM t WHERE id < 10",
            "SELECT id FROM t WHERE id < 10",
            PLAN,
            APPLY,
        ])
        .await;
    let bill =
        "SELECT sum(read_cost), sum(bytes_read), sum(requests) FROM scope_bill(log_days => 1)";
    let before = session.one(bill).await;

    let now = Utc::now().format("%d/%b/%Y:%H:%M:%S").to_string();
    let requests = mocked.mock.requests().into_iter().enumerate();
    let gets = requests
        .filter(|(_, r)| r.method == "GET" && r.key.starts_with("t/") && r.query.is_empty());
    let line = |(id, r): (usize, crate::support::mock::Request)| {
        s3_line(
            id,
            &now,
            &r.key,
            r.response_body.len(),
            r.header("user-agent").unwrap(),
        )
    };
    mocked
        .world
        .put("log", gets.map(line).collect::<String>())
        .await;
    assert_ne!(
        session
            .number("SELECT accepted FROM scope_import('$/log', 's3')")
            .await,
        0.0
    );
    assert_eq!(
        (session.run(READS).await, session.one(bill).await),
        (vec!["2".into(), "0".into()], before)
    );

    let size = mocked.mock.get(B, "t/00.parquet").unwrap().bytes.len();
    mocked
        .world
        .put("log", s3_line(9999, &now, "t/00.parquet", size, "Trino"))
        .await;
    session.run(&import("log", ", 's3'")).await;
    assert_eq!(session.run(READS).await, ["3", "0"]);
}

#[tokio::test]
async fn the_scans_of_this_lake_import_as_nothing_and_those_of_another_in_full() {
    let (world, session) = old_table(2).await;
    session
        .run_all(&["SELECT * FROM t", "SELECT * FROM t WHERE id < 50"])
        .await;
    session
        .run("COPY (SELECT * FROM scope_scans()) TO '$/scans.parquet'")
        .await;
    for session in [session, world.session_on("another", true).await] {
        assert_eq!(session.one(&import("scans.parquet", "")).await, "3 0 0 0");
        assert_eq!(session.run(READS).await, ["2", "1"]);
    }
}

#[tokio::test]
async fn a_history_that_is_exported_again_adds_only_what_is_new() {
    let (world, session) = old_table(1).await;
    world
        .put(
            "h.csv",
            "file,month,reads\n00.parquet,2025-06,10\n00.parquet,2025-07,2\n",
        )
        .await;
    assert_eq!(session.one(&import("h.csv", "")).await, "2 0 0 0");
    let saved = "\u{feff}Reads by month;;\r\nFile;Month;Reads\r\n00.parquet;Jun 2025;10\r\n00.parquet;Jul 2025;5,0\r\n";
    world
        .put(
            "h.csv",
            Vec::from_iter(saved.encode_utf16().flat_map(u16::to_le_bytes)),
        )
        .await;
    assert_eq!(session.one(&import("h.csv", "")).await, "1 1 1 0");
    assert_eq!(session.run(READS).await, ["15"]);
}

#[tokio::test]
async fn what_cannot_be_placed_is_counted_and_explained() {
    let (world, session) = old_table(1).await;
    world.put("u/00.parquet", data::parquet(0..10)).await;
    session
        .run("CREATE EXTERNAL TABLE u STORED AS PARQUET LOCATION '$/u/'")
        .await;
    let detail = async |rows: &str, arguments: &str| {
        world.put("h.csv", format!("file,at\n{rows}\n")).await;
        session
            .one(&format!(
                "SELECT accepted, bad, unmatched, detail FROM scope_import('$/h.csv'{arguments})"
            ))
            .await
    };
    assert!(
        detail("00.parquet,2025-01-01", "")
            .await
            .starts_with("0 1 0 tables 't' and 'u' both have")
    );
    assert_eq!(
        detail("00.parquet,2025-01-01", ", table => 't'").await,
        "1 0 0 NULL"
    );
    assert!(
        detail("nothing.parquet,2025-01-01", "")
            .await
            .starts_with("0 1 0 no table here")
    );
    assert!(
        detail("t/00.parquet,2052-01-01", "")
            .await
            .ends_with("lies in the future")
    );
    assert_eq!(
        detail(
            "s3://elsewhere/x.parquet?X-Amz-Signature=hush,2025-01-01",
            ""
        )
        .await,
        "1 0 1 no record is about a file of these tables, such as s3://elsewhere/x.parquet; \
         check the bucket and the folder"
    );
    assert!(
        world
            .files("lake")
            .await
            .values()
            .all(|bytes| !String::from_utf8_lossy(bytes).contains("hush"))
    );

    world
        .put("h.csv", "file,at\nt/00.parquet,03/04/2025\n")
        .await;
    session.fails(&import("h.csv", ""), "date_order").await;
    session
        .fails(&import("nothing/", ", 's3'"), "nothing to import")
        .await;
    session
        .fails(&import("book.toml", ""), "pass format =>")
        .await;
    world
        .session_on("lake", false)
        .await
        .fails(&import("h.csv", ""), "allow_changes")
        .await;
}

#[tokio::test]
async fn an_inventory_gives_classes_where_the_store_does_not() {
    let (world, session) = old_table(2).await;
    let size = world.files("t").await["00.parquet"].len();
    let rows = format!(
        "\"bucket\",\"t/00.parquet\",\"{size}\",\"STANDARD_IA\"\n\"bucket\",\"t/01.parquet\",\"1\",\"GLACIER\"\n"
    );
    world.put("inventory/data/1.csv.gz", gzip(&rows)).await;
    let manifest = r#"{"sourceBucket": "bucket", "fileFormat": "CSV", "fileSchema": "Bucket, Key, Size, StorageClass",
                       "files": [{"key": "prefix/bucket/inventory/data/1.csv.gz"}]}"#;
    world
        .put("inventory/2025-07-01T01-00Z/manifest.json", manifest)
        .await;
    assert_eq!(session.one(&import("inventory/", "")).await, "2 0 0 0");
    assert_eq!(session.one(&import("inventory/", "")).await, "0 2 2 0");
    // The second has been replaced since.
    let tiers = session
        .run("SELECT tier FROM scope_files(prices => 'aws')")
        .await;
    assert_eq!(tiers, ["STANDARD_IA", "STANDARD"]);
}

#[tokio::test]
async fn imported_logs_are_evidence_for_the_days_that_they_cover() {
    let (world, session) = old_table(2).await;
    let plan = "SELECT tier, reason FROM scope_plan(rewrite => false) ORDER BY first_file";
    world
        .put(
            "h.csv",
            "file,date,reads\n00.parquet,2025-06-25,40\n00.parquet,2025-07-04,40\n",
        )
        .await;
    session.run(&import("h.csv", "")).await;
    let rows = session.run(plan).await;
    assert!(
        rows[1].starts_with("Fast") && rows[1].contains("30 days of imported logs (now 10)"),
        "{rows:?}"
    );

    world
        .put(
            "h.csv",
            "file,date,reads\n00.parquet,2025-05-26,40\n00.parquet,2025-06-24,40\n",
        )
        .await;
    session.run(&import("h.csv", "")).await;
    let rows = session.run(plan).await;
    assert!(
        rows[0].starts_with("Fast")
            && rows[0].contains("160 reads in 40 days, with logs imported up to 2025-07-04"),
        "{rows:?}"
    );
    assert!(
        rows[1].starts_with("Slow") && rows[1].contains("not read in 40 days"),
        "{rows:?}"
    );
    let gb = world.files("t").await["00.parquet"].len() as f64 / f64::from(1 << 30);
    let forced = "SELECT sum(read_cost) FROM scope_bill(price_overrides => 'Fast.read_per_gb=1')";
    assert!((session.number(forced).await / (gb * 160.0 / 40.0 * 180.0) - 1.0).abs() < 1e-6);
}

#[tokio::test]
async fn the_log_rolls_up_and_the_bill_stays() {
    let (world, session) = old_table(3).await;
    let flush = async || session.scope.as_ref().unwrap().flush().await.unwrap();
    for (time, query, count) in [
        ("2025-03-01T00:00:00Z", "id < 100", 3),
        ("2025-07-09T00:00:00Z", "id < 50", 70),
    ] {
        world.set_time(time);
        for _ in 0..count {
            session.run(&format!("SELECT * FROM t WHERE {query}")).await;
            flush().await;
        }
    }
    world.set_time(NOW);
    let bill = "SELECT sum(read_cost) FROM scope_bill(price_overrides => 'Fast.read_per_gb=1')";
    let (before, segments) = (session.number(bill).await, world.files("lake/log").await);
    assert_eq!(
        (segments.len(), session.run(READS).await),
        (73, ["73", "3", "0"].map(String::from).to_vec())
    );

    let plan = "SELECT partition_id FROM scope_plan(rewrite => false) ORDER BY first_file";
    assert_eq!(session.run(plan).await, ["p1", "earlier", "unread"]);
    assert_eq!(
        (
            world.names("lake/log").await.len(),
            world.names("lake/packs").await.len()
        ),
        (0, 1)
    );
    assert_eq!(
        session.one("SELECT count(*) FROM scope_scans()").await,
        "70"
    );
    assert!((session.number(bill).await / before - 1.0).abs() < 1e-4);

    // As if the roll-up had been killed before it deleted anything.
    for (name, bytes) in segments {
        world.put(&format!("lake/log/{name}"), bytes).await;
    }
    assert_eq!(session.run(READS).await, ["73", "3", "0"]);
    world.set_time("2025-10-01T00:00:00Z");
    session.run(plan).await;
    assert_eq!(
        (
            world.names("lake/log").await.len(),
            world.names("lake/packs").await.len()
        ),
        (0, 0)
    );
    assert_eq!(session.run(READS).await, ["73", "3", "0"]);
}

#[tokio::test]
async fn many_imports_are_summed_up_and_still_count_once() {
    let (world, session) = old_table(1).await;
    for round in 0..2 {
        for hour in 0..40 {
            world
                .put(
                    "h.csv",
                    format!(
                        "file,at\n00.parquet,2025-01-{:02} {:02}:00\n",
                        1 + hour / 24,
                        hour % 24
                    ),
                )
                .await;
            assert_eq!(
                session.one(&import("h.csv", "")).await,
                ["1 0 0 0", "0 1 1 0"][round]
            );
        }
    }
    world
        .put("lake/history/0000000001.json", "never read again")
        .await;
    assert_eq!(session.run(READS).await, ["40"]);
}

/// One file arrives each month, is read 30 times in each of its first three, and then never.
async fn ageing() -> (World, Session) {
    let (world, session) = old_table(24).await;
    let month = |index: i64| format!("{}-{:02}", 2023 + (index + 7) / 12, (index + 7) % 12 + 1);
    let mut history = "file,month,reads\n".to_string();
    for file in 0..24 {
        written_at(
            &world,
            &format!("t/{file:02}.parquet"),
            &format!("{}-01T00:00:00Z", month(file)),
        );
        for at in file..23 {
            history += &format!(
                "{file:02}.parquet,{},{}\n",
                month(at),
                if at - file < 3 { 30 } else { 0 }
            );
        }
    }
    world.put("h.csv", history).await;
    session.run(&import("h.csv", "")).await;
    (world, session)
}

#[tokio::test]
async fn a_plan_follows_the_forecast_and_says_so() {
    let (_world, session) = ageing().await;
    let slow = "SELECT coalesce(sum(files), 0) FROM scope_plan(rewrite => false, forecast => $) WHERE tier = 'Slow'";
    // By their past rate, all files are still read more than three times a month.
    assert_eq!(session.number(&slow.replace('$', "false")).await, 0.0);
    assert!((17.0..=21.0).contains(&session.number(&slow.replace('$', "true")).await));
    let reasons = session
        .run("SELECT reason FROM scope_plan(rewrite => false) ORDER BY first_file")
        .await;
    assert!(
        reasons.iter().all(|reason| reason.contains("; forecast: ")),
        "{reasons:?}"
    );
    assert!(
        reasons
            .last()
            .unwrap()
            .contains("by older files at the same age"),
        "{reasons:?}"
    );
    session.run(APPLY).await;
    assert_eq!(
        session
            .run("SELECT DISTINCT action FROM scope_plan(rewrite => false)")
            .await,
        ["keep"]
    );
}

#[tokio::test]
async fn a_file_that_has_just_woken_up_is_not_sent_cold() {
    let (_world, session) = ageing().await;
    session
        .run_all(&["SELECT * FROM t WHERE id < 50"; 12])
        .await;
    let row = session
        .one(
            "SELECT tier, reason FROM scope_plan(rewrite => false) WHERE first_file = '00.parquet'",
        )
        .await;
    assert!(
        row.starts_with("Fast") && row.contains("read more of late"),
        "{row}"
    );
}
