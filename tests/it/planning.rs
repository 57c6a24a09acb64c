//! What plans and bills say, and that they hold.

use crate::support::*;

const TOTALS: &str = "SELECT sum(cost_after) / sum(cost_before) FROM scope_plan";

/// Request prices are zero, so that changes pay for small files.
const BOOK: &str = r#"
    [[tier]]
    name = "Fast"
    storage_per_gb_month = 100
    ttfb_s = 0.01
    [[tier]]
    name = "Slow"
    storage_per_gb_month = 10
    read_per_gb = 40
    ttfb_s = 1
    [[tier]]
    name = "Tape"
    storage_per_gb_month = 1
    read_per_gb = 80
    ttfb_s = 3600
    offline = true
"#;

/// Four files, of which the first is read often and the second once.
async fn skewed() -> (World, Session) {
    let world = World::with_files(4, 2000).await;
    world.put("book.toml", BOOK).await;
    let session = world.session().await;
    session.run("SET scope.prices = '$/book.toml'").await;
    session
        .run_all(&["SELECT * FROM t WHERE id < 2000"; 9])
        .await;
    session.run("SELECT * FROM t WHERE id < 4000").await;
    (world, session)
}

async fn tiers(session: &Session, arguments: &str) -> String {
    session
        .run(&format!(
            "SELECT tier FROM scope_plan({arguments}) ORDER BY first_file"
        ))
        .await
        .join(" ")
}

#[tokio::test]
async fn cold_tiers_need_evidence() {
    let (world, session) = skewed().await;
    let reason = async |arguments| {
        session
            .one(&format!(
                "SELECT reason FROM scope_plan({arguments}) WHERE partition_id = 'unread'"
            ))
            .await
    };
    assert_eq!(
        tiers(&session, "complete_log => true").await,
        "Fast Fast Fast"
    );
    assert!(reason("").await.ends_with(
        "colder tiers need 30 observed days (now 0) and scope_import of access logs or complete_log => true, or log_days"
    ));
    world.skip_hours(31.0 * 24.0);
    assert!(
        reason("")
            .await
            .ends_with("not read in 31 days; colder tiers need scope_import of access logs or complete_log => true, or log_days")
    );
    assert_eq!(
        tiers(&session, "complete_log => true").await,
        "Fast Slow Slow"
    );
    assert_eq!(tiers(&session, "log_days => 1").await, "Fast Fast Slow");

    assert_eq!(
        tiers(&session, "log_days => 1, tiers => 'fast, TAPE'").await,
        "Fast Fast Tape"
    );
    assert_eq!(
        tiers(
            &session,
            "log_days => 1, tiers => 'fast, slow, tape', latency_s => 2"
        )
        .await,
        "Fast Fast Slow"
    );
}

#[tokio::test]
async fn a_young_file_in_an_old_table_is_not_cold() {
    let (world, session) = skewed().await;
    session.run("SELECT * FROM scope_files()").await;
    world.skip_hours(40.0 * 24.0);
    world
        .put("t/new.parquet", data::parquet(8000..10_000))
        .await;
    let file = std::fs::File::options()
        .write(true)
        .open(world.path("t/new.parquet"))
        .unwrap();
    file.set_modified(std::time::SystemTime::now() + std::time::Duration::from_secs(40 * 86_400))
        .unwrap();
    assert_eq!(
        tiers(&session, "complete_log => true").await,
        "Fast Slow Slow Fast"
    );
}

#[tokio::test]
async fn limits_on_latency_and_capacity_hold_or_are_named() {
    let (_world, session) = skewed().await;
    session.run("SET scope.log_days = 30").await;
    assert_eq!(tiers(&session, "latency_s => 0.5").await, "Fast Fast Fast");
    for rewrite in [true, false] {
        let plan = format!("SELECT * FROM scope_plan(latency_s => 0.001, rewrite => {rewrite})");
        session.fails(&plan, "the least is 0.010").await;
    }
    let relaxed = session.run("SELECT latency_s < 0.0125, reason LIKE '%relaxed%' FROM scope_plan(latency_s => 0.001, relax => true)").await;
    assert_eq!(relaxed, ["true true"; 3]);

    let file_gb = session.number("SELECT max(bytes) FROM scope_files()").await / 2f64.powi(30);
    let capacity = format!("rewrite => false, capacity_gb => 'Slow={}'", 2.5 * file_gb);
    assert_eq!(tiers(&session, &capacity).await, "Fast Fast Slow");
    session
        .fails(
            "SELECT * FROM scope_plan(capacity_gb => 'Fast=0, Slow=0')",
            "cannot fit within the 0 GB of",
        )
        .await;
    session.run("SET scope.t.capacity_gb = 'Slow=0'").await;
    assert_eq!(tiers(&session, "").await, "Fast Fast Fast");
    session
        .run_all(&[
            "SET scope.t.capacity_gb = ''",
            "SET scope.t.latency_s = 0.5",
        ])
        .await;
    assert_eq!(tiers(&session, "").await, "Fast Fast Fast");
}

#[tokio::test]
async fn the_plan_starts_from_the_bill_ends_at_the_next_one_and_is_then_stable() {
    let (world, session) = skewed().await;
    session
        .run_all(&[
            "SET scope.log_days = 30",
            "CREATE TABLE plan AS SELECT * FROM scope_plan()",
        ])
        .await;
    let close = |a: f64, b: f64, tolerance: f64| {
        assert!((a / b - 1.0).abs() < tolerance, "{a} against {b}")
    };
    let bill = async |arguments: &str| {
        session
            .number(&format!(
                "SELECT sum(total_cost) FROM scope_bill({arguments})"
            ))
            .await
    };
    let before = bill("").await;
    close(
        session.number("SELECT sum(cost_before) FROM plan").await,
        before,
        1e-9,
    );
    assert!(session.number(&format!("{TOTALS}()")).await < 0.5);

    session.run(APPLY).await;
    assert!(
        bill("").await > before,
        "staged files are billed beside their sources"
    );
    assert_eq!(
        session
            .run("SELECT DISTINCT action FROM scope_plan()")
            .await,
        ["keep"]
    );
    session.run_all(&[PUBLISH, VACUUM]).await;
    assert_eq!(
        session
            .run("SELECT DISTINCT action FROM scope_plan()")
            .await,
        ["keep"]
    );

    close(
        bill("").await,
        session
            .number("SELECT sum(cost_after) FROM scope_plan()")
            .await,
        1e-9,
    );

    let last = session
        .one("SELECT max(at) + INTERVAL '1 second' FROM scope_scans()")
        .await;
    world.skip_hours(1.0);
    session
        .run_all(&["SELECT * FROM t WHERE id < 2000"; 9])
        .await;
    session.run("SELECT * FROM t WHERE id < 4000").await;
    let forecast = session
        .number("SELECT sum(cost_after - move_cost) FROM plan")
        .await;
    close(bill(&format!("since => '{last}'")).await, forecast, 0.02);
}

#[tokio::test]
async fn a_plan_never_costs_more_than_doing_nothing_and_spares_tiny_files() {
    let world = World::with_files(2, 40_000).await;
    world.put("t/tiny.parquet", data::parquet(0..5)).await;
    let session = world.session().await;
    for prices in ["aws", "azure", "gcs", "paper"] {
        for months in [0.1, 6.0, 60.0] {
            let arguments =
                format!("(prices => '{prices}', horizon_months => {months}, log_days => 60)");
            assert_eq!(
                session
                    .run(&format!(
                        "SELECT * FROM scope_plan{arguments} WHERE cost_after > cost_before"
                    ))
                    .await,
                [""; 0]
            );
        }
    }
    let rows = session
        .run("SELECT sum(files), action <> 'keep', tier FROM scope_plan(log_days => 60) GROUP BY 2, 3 ORDER BY 3")
        .await;
    assert_eq!(rows, ["2 true GLACIER_IR", "1 false STANDARD"]);
}

/// Files this large are also rewritten on several threads.
#[tokio::test]
async fn large_twins_borrow_their_estimates_and_a_stranger_is_sampled() {
    const ROWS: i64 = 150_000;
    let (world, ids) = (World::new(Backend::Disk), |file| {
        file * ROWS..(file + 1) * ROWS
    });
    for (table, files) in [("t", 1..5), ("u", 0..3)] {
        for file in files {
            world
                .put(
                    &format!("{table}/{file:02}.parquet"),
                    data::parquet(ids(file)),
                )
                .await;
        }
        world.define(&format!("{table} STORED AS PARQUET LOCATION '$/{table}/'"));
    }
    let unindexed = data::snappy()
        .set_dictionary_enabled(false)
        .set_max_row_group_row_count(Some(500));
    world
        .put(
            "t/odd.parquet",
            data::encode(&data::rows(ids(5)), unindexed),
        )
        .await;
    let session = world.session().await;
    // The small ids of the first file show under zstd, though not in its footer.
    let unlike = "SELECT predictor FROM scope_compression('u', codecs => 'zstd(3)')";
    assert_eq!(session.run(unlike).await, ["sample"; 3]);
    session.run("DROP TABLE u").await;
    session
        .run("CREATE TABLE predicted AS SELECT * FROM scope_compression('t', codecs => 'zstd(3)')")
        .await;
    assert_eq!(
        session
            .run("SELECT predictor FROM predicted ORDER BY file")
            .await,
        ["sample", "twin", "twin", "sample", "sample"]
    );
    session.faults.reset();
    session.run(PLAN).await;
    let is_twin = |key: &String| key.ends_with("02.parquet") || key.ends_with("03.parquet");
    assert!(!session.faults.fetched().iter().any(is_twin));
    session.run(APPLY).await;
    let worst = "SELECT max(abs(1.0 * p.bytes / f.bytes - 1)) FROM predicted p JOIN scope_files() f USING (file)";
    assert!(session.number(worst).await < 0.01);
    assert_eq!(
        session.one("SELECT count(DISTINCT id) FROM t").await,
        (5 * ROWS).to_string()
    );
}

#[tokio::test]
async fn models_train_themselves_and_features_are_cached() {
    let world = World::with_files(40, 1000).await;
    let session = world.session().await;
    let sizes = |predictor| {
        format!("scope_compression('t', codecs => 'zstd(3), gzip(6)', predictor => '{predictor}')")
    };
    session
        .run(&format!(
            "CREATE TABLE predicted AS SELECT * FROM {}",
            sizes("gbdt")
        ))
        .await;
    assert_eq!(
        session
            .run("SELECT predictor, count(*) FROM predicted GROUP BY 1 ORDER BY 1")
            .await,
        ["gbdt 48", "sample 32"]
    );
    session.faults.reset();
    session
        .run(&format!("SELECT * FROM {}", sizes("gbdt")))
        .await;
    assert!(
        session.faults.reset().len() < 20,
        "a cached estimate needs no read of its file"
    );
    let error = format!(
        "SELECT max(abs(1.0 * p.bytes / m.bytes - 1)) FROM predicted p JOIN {} m USING (file, codec)",
        sizes("sample")
    );
    assert!(session.number(&error).await < 0.03);
}

#[tokio::test]
async fn overlapping_partitions_can_store_copies() {
    let (world, session) = skewed().await;
    session
        .run_all(&[
            "SET scope.log_days = 30",
            "SET scope.overlap = 'copy'",
            "SET scope.codecs = 'zstd(3)'",
        ])
        .await;
    let shared = "SELECT tier, copies FROM scope_plan() WHERE partition_id = 'p1+p2'";
    assert_eq!(session.one(shared).await, "Fast zstd(3) on Slow");
    session.run_all(&[APPLY, PUBLISH, VACUUM]).await;
    assert_eq!(world.names("lake/staged").await.len(), 1);
    assert_eq!(
        session
            .run("SELECT tier, files FROM scope_bill() ORDER BY 1")
            .await,
        ["Fast 1", "Slow 4"]
    );
    assert_eq!(
        session
            .run("SELECT DISTINCT action FROM scope_plan()")
            .await,
        ["keep"]
    );
    assert_eq!(session.ids("t").await, range(0..8000));

    session
        .run_all(&[
            "SELECT * FROM scope_plan(overlap => 'share')",
            APPLY,
            VACUUM,
        ])
        .await;
    assert_eq!(
        session.one("SELECT max(copies) FROM scope_files()").await,
        "1"
    );
}

#[tokio::test]
async fn queries_read_the_cheapest_copy() {
    let (world, session) = skewed().await;
    // Now the first tier, which the folder gets, is the dear one to read.
    let sections: Vec<&str> = BOOK.split("[[tier]]").collect();
    world
        .put(
            "book.toml",
            format!(
                "hot = 'Fast'\n[[tier]]{}[[tier]]{}",
                sections[2], sections[1]
            ),
        )
        .await;
    session
        .run_all(&[
            "SELECT * FROM scope_plan(log_days => 30, overlap => 'copy', codecs => 'zstd(3)')",
            APPLY,
            PUBLISH,
            VACUUM,
        ])
        .await;
    let copy = format!("lake/staged/{}", world.names("lake/staged").await[0]);
    let bytes = world.files("lake/staged").await.pop_first().unwrap().1;
    world.put(&copy, vec![0; bytes.len()]).await;
    world
        .session()
        .await
        .fails("SELECT * FROM t WHERE id < 5", "Corrupt footer")
        .await;

    // A copy goes with its file.
    world.put("t/00.parquet", data::parquet(0..2000)).await;
    assert_eq!(session.ids("t").await, range(0..8000));
    session.run(VACUUM).await;
    assert_eq!(world.names("lake/staged").await, [""; 0]);
}

#[tokio::test]
async fn baselines_and_the_front_agree_with_the_plan() {
    let (_world, session) = skewed().await;
    session
        .run_all(&[
            "SET scope.log_days = 30",
            "CREATE TABLE policies AS SELECT * FROM scope_compare()",
        ])
        .await;
    let cost = async |policy: &str| {
        session
            .number(&format!(
                "SELECT total_cost FROM policies WHERE policy = '{policy}'"
            ))
            .await
    };
    assert_eq!(
        session
            .one("SELECT count(*), sum(simulated::INT) FROM policies")
            .await,
        "14 7"
    );
    let (planned, as_is) = (cost("scope_total_cost").await, cost("as_is").await);
    assert!((planned / as_is / session.number(&format!("{TOTALS}()")).await - 1.0).abs() < 1e-9);
    assert!(
        planned < cost("zstd(3)").await
            && cost("zstd(3)").await < as_is
            && as_is < cost("default").await
    );
    assert!(cost("ares").await < cost("default").await);

    let fastest =
        "SELECT ttfb_s + decompress_s < 0.011 FROM policies WHERE policy = 'scope_latency'";
    assert_eq!(session.one(fastest).await, "true");

    let front = cells(
        &session
            .batches("SELECT total_cost, latency_s FROM scope_frontier()")
            .await
            .unwrap(),
    );
    let front: Vec<[f64; 2]> = front
        .iter()
        .map(|row| [0, 1].map(|column| row[column].parse().unwrap()))
        .collect();
    assert!(
        front.len() > 1 && front.is_sorted_by(|a, b| a[0] < b[0] && a[1] > b[1]),
        "{front:?}"
    );
    assert!((front[0][0] / planned - 1.0).abs() < 1e-9);
}

#[tokio::test]
async fn many_tiny_files_do_not_hide_the_saving_on_a_large_one() {
    let world = World::with_files(30, 5).await;
    world.put("t/large.parquet", data::parquet(0..40_000)).await;
    let rows = world
        .session()
        .await
        .run("SELECT files, action FROM scope_plan()")
        .await;
    assert_eq!(rows, ["30 keep", "1 rewrite"]);
}

#[tokio::test]
async fn a_capacity_splits_a_unit_and_the_next_plan_keeps_it() {
    let world = World::with_files(4, 2000).await;
    world.put("book.toml", BOOK).await;
    let session = world.session().await;
    let room = 2.5 * session.number("SELECT max(bytes) FROM scope_files()").await / 2f64.powi(30);
    let plan = format!(
        "scope_plan(prices => '$/book.toml', log_days => 30, rewrite => false, capacity_gb => 'Fast={room}, Slow={room}')"
    );
    assert_eq!(
        session
            .run(&format!("SELECT files, tier FROM {plan} ORDER BY 2"))
            .await,
        ["2 Fast", "2 Slow"]
    );
    session.run(APPLY).await;
    assert_eq!(
        session
            .run(&format!("SELECT DISTINCT action FROM {plan}"))
            .await,
        ["keep"]
    );
}

#[tokio::test]
async fn footers_that_each_process_reads_keep_small_files_off_cold_tiers() {
    let world = World::new(Backend::Disk);
    world.put("t/a.parquet", data::parquet(0..10)).await;
    world.put("t/b.parquet", data::parquet(10..40_000)).await;
    world.define("t STORED AS PARQUET LOCATION '$/t/'");
    for _ in 0..3 {
        world
            .session()
            .await
            .run("SELECT note FROM t WHERE id < 5")
            .await;
    }
    let tier = "SELECT tier FROM scope_plan(log_days => 1) WHERE partition_id = 'unread'";
    assert_eq!(world.session().await.one(tier).await, "STANDARD");
}

#[tokio::test]
async fn reads_of_one_column_are_forecast_at_that_columns_ratio() {
    let world = World::with_files(1, 60_000).await;
    world
        .put(
            "book.toml",
            "[[tier]]\nname = 'Only'\nstorage_per_gb_month = 0\nread_per_gb = 1",
        )
        .await;
    let session = world.session().await;
    let query = "SELECT sum(id) FROM t";
    session
        .run_all(&[
            "SET scope.prices = '$/book.toml'",
            "SET scope.compute_per_s = 0",
            query,
        ])
        .await;
    let forecast = session
        .number("SELECT cost_after - move_cost FROM scope_plan(codecs => 'zstd(3)')")
        .await;
    session.run(APPLY).await;
    let carried_on = session.number("SELECT total_cost FROM scope_bill()").await;
    session.run(query).await;
    let metered =
        180.0 * session.number("SELECT min(bytes) FROM scope_scans()").await / 2f64.powi(30);
    for cost in [forecast, carried_on] {
        assert!(
            (cost / metered - 1.0).abs() < 0.01,
            "{cost} against {metered}"
        );
    }
}
