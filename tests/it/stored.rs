//! The lake's files: old ones open, and damaged or newer ones are refused by name.

use std::collections::BTreeMap;
use std::path::PathBuf;

use futures::TryStreamExt;

use crate::delta::{COMMIT, Delta};
use crate::external_tiers::{EXCLUSIVE, plan_far};
use crate::layouts::{streamed, trips};
use crate::support::*;
use crate::tuning::COLD;

const TABLES: [&str; 3] = [
    "t (id BIGINT, note VARCHAR) STORED AS PARQUET LOCATION '$/t/'",
    "u (id BIGINT, note VARCHAR) STORED AS PARQUET LOCATION '$/u/'",
    "c (id BIGINT, note VARCHAR) STORED AS CSV LOCATION '$/c/' OPTIONS ('format.has_header' 'true')",
];

fn fixture(version: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/lake-v{version}"))
}

fn memory_world() -> World {
    let world = World::new(Backend::Memory);
    TABLES.iter().for_each(|table| world.define(table));
    world
}

/// The in-memory store numbers its writes to make tags, so the same order gives the same versions.
pub async fn load_fixture(version: &str) -> World {
    let index = std::fs::read(fixture(version).join("objects.json")).unwrap();
    let objects: BTreeMap<u64, String> = serde_json::from_slice(&index).unwrap();
    let world = memory_world();
    for tag in 0..=*objects.keys().last().unwrap() {
        match objects.get(&tag) {
            Some(key) => {
                world
                    .put(
                        key,
                        std::fs::read(fixture(version).join(format!("{tag}.bin"))).unwrap(),
                    )
                    .await
            }
            None => world.put("padding", "").await,
        }
    }
    world
}

/// Never change the fixture or weaken this test. A new format version gets a fixture of its own.
#[tokio::test]
async fn the_lake_of_format_1_opens_whole() {
    let world = load_fixture("1").await;
    let session = world.session().await;
    assert_eq!(
        session
            .one("SELECT count(DISTINCT query_id), count(*) FROM scope_scans()")
            .await,
        "2 3"
    );
    assert_eq!(
        session
            .run("SELECT table_name, rows, codec, tier, state, writes, reads FROM scope_files()")
            .await,
        [
            "c NULL zstd(3) STANDARD published 1 0",
            "t 10 gzip(6) STANDARD_IA staged 1 2",
            "t 10 gzip(6) STANDARD_IA staged 1 1",
            "u 20 zstd(3) STANDARD staged 2 0",
        ]
    );
    let history = session.run("SELECT action FROM scope_history('t')").await;
    assert_eq!(history, ["apply", "publish", "apply"]);
    assert_eq!(
        world.plain().await.ids("u").await.len(),
        40,
        "the publish of u was interrupted"
    );
    for table in ["t", "u", "c"] {
        assert_eq!(session.ids(table).await, range(0..20));
    }
    for plan in world.names("lake/plans").await {
        let apply = format!(
            "SELECT DISTINCT action FROM scope_apply('{}')",
            plan.trim_end_matches(".json")
        );
        assert_eq!(session.run(&apply).await, ["already_applied"]);
    }

    session.run("SELECT * FROM scope_rollback('t')").await;
    assert_eq!(
        session.run("SELECT codec FROM scope_files('t')").await,
        ["zstd(3)"; 2]
    );
    session
        .run_all(&["SELECT * FROM scope_plan()", PUBLISH, VACUUM])
        .await;
    assert_eq!(world.plain().await.ids("u").await, range(0..20));
    assert_eq!(world.names("lake/staged").await, [""; 0]);
}

/// Never change the fixture or weaken this test.
#[tokio::test]
async fn the_lake_of_format_2_opens_whole() {
    let world = load_fixture("2").await;
    let session = world.session().await;
    let files = "SELECT table_name, tier, state, reads FROM scope_files(prices => '$/book.toml')";
    assert_eq!(
        session.run(files).await,
        ["c Near original 7", "t Far published 3", "u Far staged 64"]
    );
    assert_eq!(
        session.one("SELECT count(*) FROM scope_scans()").await,
        "64"
    );
    let again = "SELECT accepted, duplicates FROM scope_import('$/history.csv', decimal => '.')";
    assert_eq!(session.one(again).await, "0 1");
    session.run_all(&[EXCLUSIVE, VACUUM]).await;
    for table in ["t", "u", "c"] {
        assert_eq!(session.ids(table).await, range(0..20));
    }
}

#[tokio::test]
#[ignore = "writes a fixture, which is done once for each format version"]
async fn write_fixture() {
    let world = memory_world();
    world.put("t/a.parquet", data::parquet(0..20)).await;
    world.put("u/a.parquet", data::parquet(0..20)).await;
    world.put("c/a.csv", data::csv(0..20)).await;
    world
        .put("history.csv", "file,month,reads\na.csv,2026-01,7\n")
        .await;
    world.skip_hours(-2400.0);
    let session = world.session().await;
    let flush = async || session.scope.as_ref().unwrap().flush().await.unwrap();
    session.run_all(&["SELECT note FROM t"; 3]).await;
    flush().await;
    world.skip_hours(2398.0);
    for _ in 0..64 {
        session.run("SELECT note FROM u").await;
        flush().await;
    }
    world.skip_hours(2.0);
    let (t, u) = (plan_far(&world, "t").await, plan_far(&world, "u").await);
    session
        .run_all(&[
            "SELECT * FROM scope_import('$/history.csv')",
            &t,
            APPLY,
            EXCLUSIVE,
            VACUUM,
            &u,
            APPLY,
        ])
        .await;
    assert_eq!(world.names("lake/packs").await.len(), 1);
    save(&world, "2").await;
}

#[tokio::test]
async fn tuned_and_sorted_files_of_format_2_open_whole() {
    let world = load_fixture("2-sorted").await;
    let session = world.session().await;
    let files = "SELECT table_name, codec, state, count(*), sum(reads) FROM scope_files() GROUP BY 1, 2, 3 ORDER BY 1";
    assert_eq!(
        session.run(files).await,
        ["t tuned published 3 1", "u tuned staged 3 1"]
    );
    let applies = "SELECT files, predicted_saving > 0 FROM scope_savings(prices => 'paper')";
    assert_eq!(session.run(applies).await, ["3 true"; 2]);
    session.run_all(&[PUBLISH, VACUUM]).await;
    for table in ["t", "u"] {
        assert_eq!(world.plain().await.ids(table).await, range(0..300));
    }
}

const TRIPS: [&str; 2] = [
    "done STORED AS PARQUET LOCATION '$/done/'",
    "due STORED AS PARQUET LOCATION '$/due/'",
];

fn reorder(table: &str) -> String {
    format!("SELECT * FROM scope_plan('{table}', {COLD}, reorder => true)")
}

#[tokio::test]
async fn reordered_files_and_plans_of_format_3_open_whole() {
    let world = load_fixture("3").await;
    TRIPS.iter().for_each(|table| world.define(table));
    let session = world.session().await;
    let plans = world.files("lake/plans").await;
    let is_due = |bytes: &bytes::Bytes| String::from_utf8_lossy(bytes).contains(r#""name":"due""#);
    let (name, _) = plans.iter().find(|(_, bytes)| is_due(bytes)).unwrap();
    let apply = format!(
        "SELECT action FROM scope_apply('{}')",
        name.trim_end_matches(".json")
    );
    assert_eq!(session.one(&apply).await, "rewrite");
    session.run_all(&[PUBLISH, VACUUM]).await;

    let (plain, mut expected) = (world.plain().await, cells(&[trips(0)]));
    let in_arrival_order = expected.clone();
    expected.sort();
    for table in ["done", "due"] {
        let mut rows = cells(
            &plain
                .batches(&format!("SELECT * FROM {table}"))
                .await
                .unwrap(),
        );
        assert_ne!(rows, in_arrival_order);
        rows.sort();
        assert_eq!(rows, expected);
    }
    assert_eq!(
        session.one(&reorder("done").replace('*', "action")).await,
        "keep"
    );
}

#[tokio::test]
#[ignore = "writes a fixture, which is done once for each format version"]
async fn write_reordered_fixture() {
    let world = World::new(Backend::Memory);
    for (name, table) in ["done", "due"].into_iter().zip(TRIPS) {
        let bytes = data::encode(&trips(0), streamed());
        world.put(&format!("{name}/0.parquet"), bytes).await;
        world.define(table);
    }
    let session = world.session().await;
    session
        .run_all(&[&reorder("done"), APPLY, PUBLISH, VACUUM, &reorder("due")])
        .await;
    session.scope.as_ref().unwrap().flush().await.unwrap();
    save(&world, "3").await;
}

#[tokio::test]
#[ignore = "writes a fixture, which is done once for each format version"]
async fn write_sorted_fixture() {
    let world = memory_world();
    let session = world.session().await;
    session.run("SET scope.log_filter_values = true").await;
    for table in ["t", "u"] {
        for file in 0..2 {
            world
                .put(
                    &format!("{table}/{file}.parquet"),
                    data::strided(file, 2, 300),
                )
                .await;
        }
        session
            .run(&format!("SELECT note FROM {table} WHERE id = 150"))
            .await;
        let bytes = session
            .number(&format!("SELECT sum(bytes) FROM scope_files('{table}')"))
            .await;
        let plan = format!(
            "SELECT * FROM scope_plan('{table}', prices => 'paper', log_days => 0.001, codecs => 'tuned', \
             compute_per_s => 0, cluster => true, target_file_mb => {})",
            bytes / 2.5 / 1048576.0
        );
        session.run_all(&[PUBLISH, &plan, APPLY]).await;
    }
    session.scope.as_ref().unwrap().flush().await.unwrap();
    save(&world, "2-sorted").await;
}

#[tokio::test]
async fn the_commits_and_plans_of_a_delta_table_of_format_3_open_whole() {
    let world = load_fixture("3-delta").await;
    world.define("d STORED AS DELTA LOCATION '$/t/'");
    let session = world.session().await;
    let files = "SELECT codec, reads FROM scope_files('d')";
    assert_eq!(session.run(files).await, ["zstd(3) 1", "zstd(3) 0"]);
    assert_eq!(
        session
            .one("SELECT table_version FROM scope_history('d')")
            .await,
        "1"
    );
    assert_eq!(
        session
            .one("SELECT files, dead_bytes > 0 FROM scope_savings('d')")
            .await,
        "2 true"
    );
    let plans = world.files("lake/plans").await;
    let is_due = |bytes: &bytes::Bytes| String::from_utf8_lossy(bytes).contains("gzip(6)");
    let (name, _) = plans.iter().find(|(_, bytes)| is_due(bytes)).unwrap();
    let apply = format!(
        "SELECT table_version FROM scope_apply('{}')",
        name.trim_end_matches(".json")
    );
    assert_eq!(session.run(&apply).await, ["2"; 2]);
    assert_eq!(session.run(files).await, ["gzip(6) 1", "gzip(6) 0"]);
    assert_eq!(session.ids("d").await, range(0..20));
}

#[tokio::test]
#[ignore = "writes a fixture, which is done once for each format version"]
async fn write_delta_fixture() {
    let Delta(world) = Delta::create(World::new(Backend::Memory), &["a", "b"], 10).await;
    let (session, next) = (world.session().await, COMMIT.replace("zstd(3)", "gzip(6)"));
    session
        .run_all(&["SELECT note FROM t WHERE p = 'a'", COMMIT, APPLY, &next])
        .await;
    session.scope.as_ref().unwrap().flush().await.unwrap();
    save(&world, "3-delta").await;
}

async fn save(world: &World, version: &str) {
    assert!(!fixture(version).exists());
    std::fs::create_dir_all(fixture(version)).unwrap();
    let (files, mut index) = (world.files("").await, BTreeMap::<u64, String>::new());
    for object in world
        .store
        .list(None)
        .try_collect::<Vec<_>>()
        .await
        .unwrap()
    {
        let (tag, key) = (object.e_tag.unwrap(), object.location.to_string());
        std::fs::write(fixture(version).join(format!("{tag}.bin")), &files[&key]).unwrap();
        index.insert(tag.parse().unwrap(), key);
    }
    std::fs::write(
        fixture(version).join("objects.json"),
        serde_json::to_vec_pretty(&index).unwrap(),
    )
    .unwrap();
}

#[tokio::test]
async fn damaged_and_newer_files_are_refused_by_name() {
    let start = World::new(Backend::Memory);
    start.fill(1, 10).await;
    let session = start.session().await;
    session.run("SELECT * FROM t").await;
    let apply = format!(
        "SELECT * FROM scope_apply('{}')",
        session.plan_id(PLAN).await
    );
    session.run(&apply).await;
    for (folder, sql) in [
        ("snapshots", "SELECT * FROM t"),
        ("log", PLAN),
        ("profiles", PLAN),
        ("writes", PLAN),
        ("plans", &apply),
    ] {
        let (name, bytes) = start
            .files(&format!("lake/{folder}"))
            .await
            .pop_last()
            .unwrap();
        let (name, text) = (
            format!("lake/{folder}/{name}"),
            String::from_utf8(bytes.to_vec()).unwrap(),
        );
        for (replacement, cause) in [
            (
                text.replacen("\"version\":1", "\"version\":99", 1),
                "has format version 99",
            ),
            (
                text[..text.len() - 9].to_string(),
                "is damaged: its checksum",
            ),
            ("[".repeat(1 << 20), "is damaged: it has no header"),
            (String::new(), "is damaged"),
        ] {
            let world = start.rewound();
            world.put(&name, replacement).await;
            world
                .session()
                .await
                .fails(sql, &format!("{name} {cause}"))
                .await;
        }
    }
}

#[tokio::test]
async fn an_oversized_or_newer_lake_is_refused_unread() {
    let world = World::with_files(1, 10).await;
    let open = async || {
        datafusion_scope::Scope::open(format!("{}/lake", world.url()))
            .await
            .unwrap_err()
            .to_string()
    };
    world
        .put(
            "lake/meta/lake.json",
            "{\"scope\":\"lake\",\"version\":7}\n?",
        )
        .await;
    assert!(open().await.contains("lake.json has format version 7"));
    std::fs::File::create(world.path("lake/meta/lake.json"))
        .unwrap()
        .set_len(1 << 33)
        .unwrap();
    assert!(
        open()
            .await
            .contains("lake.json is over the limit of 512 MiB")
    );
}

#[tokio::test]
async fn a_lake_can_be_moved_or_lost_with_files_staged() {
    let world = World::with_files(2, 10).await;
    world.session().await.run_all(&[PLAN, APPLY]).await;
    std::fs::rename(world.path("lake"), world.path("moved")).unwrap();
    assert_eq!(world.session().await.ids("t").await, range(0..20));
    let session = world.session_on("moved", true).await;
    assert_eq!(session.ids("t").await, range(0..20));
    assert_eq!(session.run(PUBLISH).await, ["replaced"; 2]);
    assert_eq!(session.run(VACUUM).await, ["deleted"; 2]);
}
