//! `reorder => true`, and what `compact => true` does within a file.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, StringArray};
use parquet::file::metadata::{KeyValue, SortingColumn};
use parquet::file::properties::WriterPropertiesBuilder;
use parquet::file::reader::{FileReader, SerializedFileReader};

use crate::folders::same_answers;
use crate::support::*;
use crate::tuning::COLD;

const ROWS: i64 = 12_000;
const TABLE: &str = "t STORED AS PARQUET LOCATION '$/t/'";
const ALL: &str = "SELECT * FROM t";

/// Trips in order of `day`. A route fixes the other columns.
pub fn trips(file: i64) -> RecordBatch {
    let ids = file * ROWS..(file + 1) * ROWS;
    let routes = || ids.clone().map(|id| id * id % 1_000_003 % 300);
    let numbers = |values: Vec<i64>| -> ArrayRef { Arc::new(Int64Array::from(values)) };
    let names = routes().map(|route| format!("stop {}", route * 7 % 151));
    let fares = routes().map(|route| (route * 13 % 211) as f64 / 4.0);
    RecordBatch::try_from_iter([
        ("day", numbers(ids.clone().map(|id| id / 500).collect())),
        (
            "miles",
            numbers(routes().map(|route| route * 977 % 4001).collect()),
        ),
        ("stop", Arc::new(StringArray::from_iter_values(names))),
        ("fare", Arc::new(Float64Array::from_iter_values(fares))),
    ])
    .unwrap()
}

/// As a streaming writer leaves a file: one day in each row group.
pub fn streamed() -> WriterPropertiesBuilder {
    data::snappy().set_max_row_group_row_count(Some(500))
}

pub async fn with_trips(world: World, files: i64) -> World {
    for file in 0..files {
        world
            .put(
                &format!("t/{file}.parquet"),
                data::encode(&trips(file), streamed()),
            )
            .await;
    }
    world.define(TABLE);
    world
}

fn plan(arguments: &str) -> String {
    format!("SELECT reason FROM scope_plan({COLD}, {arguments})")
}

async fn planned_bytes(session: &Session, arguments: &str) -> f64 {
    session
        .number(&plan(arguments).replace("reason", "sum(bytes_after)"))
        .await
}

/// The bytes and the row groups of all files.
async fn stored(world: &World) -> (f64, usize) {
    let files = world.files("t").await;
    let groups = |bytes: &bytes::Bytes| {
        SerializedFileReader::new(bytes.clone())
            .unwrap()
            .num_row_groups()
    };
    (
        files.values().map(|bytes| bytes.len() as f64).sum(),
        files.values().map(groups).sum(),
    )
}

async fn assert_settled(world: &World, arguments: &str) {
    let actions = plan(arguments).replace("reason", "DISTINCT action");
    assert_eq!(world.session().await.one(&actions).await, "keep");
}

async fn rows_of_first_file(world: &World) -> Vec<Vec<String>> {
    let bytes = world.files("t").await.pop_first().unwrap().1;
    let batches = parquet::arrow::arrow_reader::ParquetRecordBatchReader::try_new(bytes, 1000);
    cells(&Vec::from_iter(batches.unwrap().map(Result::unwrap)))
}

#[tokio::test]
async fn rows_are_reordered_under_the_same_names_as_predicted_and_only_once() {
    let world = with_trips(World::new(Backend::Disk), 3).await;
    let (session, names) = (world.session().await, world.names("t").await);
    for reason in session.run(&plan("reorder => true")).await {
        assert!(reason.starts_with("reorders rows by ("), "{reason}");
    }
    let predicted = planned_bytes(&session, "reorder => true").await;
    assert!(predicted < 0.5 * planned_bytes(&session, "reorder => false").await);

    // Each file keeps its own rows.
    let of_first_file = "SELECT * FROM t WHERE day < 24";
    same_answers(&world, &plan("reorder => true"), &[ALL, of_first_file]).await;
    let (mut rows, mut expected) = (rows_of_first_file(&world).await, cells(&[trips(0)]));
    assert_ne!(rows, expected);
    rows.sort();
    expected.sort();
    assert_eq!(rows, expected);
    assert_eq!(world.names("t").await, names);
    let (bytes, _) = stored(&world).await;
    assert!(
        (bytes / predicted - 1.0).abs() < 0.05,
        "{bytes} for {predicted}"
    );
    assert_settled(&world, "reorder => true").await;
}

#[tokio::test]
async fn compact_joins_row_groups_and_keeps_the_order() {
    let world = with_trips(World::new(Backend::Memory), 1).await;
    let session = world.session().await;
    let reason = session.one(&plan("compact => true")).await;
    assert!(reason.starts_with("joins pages and row groups"), "{reason}");
    let predicted = planned_bytes(&session, "compact => true").await;
    same_answers(&world, &plan("compact => true"), &[ALL]).await;
    assert_eq!(rows_of_first_file(&world).await, cells(&[trips(0)]));
    let (bytes, groups) = stored(&world).await;
    assert_eq!((world.names("t").await.len(), groups), (1, 1));
    assert!(
        (bytes / predicted - 1.0).abs() < 0.02,
        "{bytes} for {predicted}"
    );
    assert_settled(&world, "compact => true").await;
}

#[tokio::test]
async fn small_files_are_merged_and_reordered_in_one_step() {
    let world = with_trips(World::new(Backend::Disk), 4).await;
    let both = "compact => true, reorder => true";
    let reason = world.session().await.one(&plan(both)).await;
    assert!(
        reason.starts_with("merges 4 files, reorders rows by ("),
        "{reason}"
    );
    same_answers(&world, &plan(both), &[ALL]).await;
    assert_eq!(stored(&world).await.1, 1);
    assert_settled(&world, both).await;
}

#[tokio::test]
async fn without_the_opt_ins_a_plan_keeps_the_layout_and_says_what_each_would_save() {
    let world = World::new(Backend::Memory);
    let rows = arrow::compute::concat_batches(&trips(0).schema(), &[0, 1, 2].map(trips)).unwrap();
    world
        .put("t/0.parquet", data::encode(&rows, streamed()))
        .await;
    world.define(TABLE);
    let session = world.session().await;
    let reason = session.one(&plan("rewrite => true")).await;
    let now = planned_bytes(&session, "rewrite => true").await;
    for argument in ["compact => true", "reorder => true"] {
        let (_, rest) = reason
            .split_once(&format!("{argument} would save about "))
            .expect(&reason);
        let said: f64 = rest.split(' ').next().unwrap().parse().unwrap();
        let saving = now - planned_bytes(&session, argument).await;
        assert!(
            (said / saving - 1.0).abs() < 0.2,
            "{argument}: {said} for {saving}"
        );
    }
    session
        .run_all(&[&plan("rewrite => true"), APPLY, PUBLISH])
        .await;
    assert_eq!(rows_of_first_file(&world).await, cells(&[rows]));
    assert_eq!(stored(&world).await.1, 72);
}

#[tokio::test]
async fn the_row_groups_that_filters_skip_are_priced() {
    const ONE_DAY: &str = "SELECT max(stop), sum(fare), sum(miles) FROM t WHERE day = 7";
    let world = with_trips(World::new(Backend::Disk), 1).await;
    let session = world.session().await;
    session.run(ONE_DAY).await;
    // Reads cost by the byte at these prices.
    let terms = |days| format!("prices => 'paper', compute_per_s => 0, log_days => {days}");
    let plan = |days, columns| {
        format!(
            "SELECT {columns} FROM scope_plan({}, tiers => 'Hot', reorder => true, compact => true)",
            terms(days)
        )
    };
    let often = session.one(&plan(0.001, "reason")).await;
    assert!(
        often.contains("rows that filters could no longer skip"),
        "{often}"
    );
    assert!(
        often.contains("row groups not joined: it does not pay"),
        "{often}"
    );

    let reason = session.one(&plan(3.0, "reason")).await;
    assert!(reason.starts_with("reorders rows"), "{reason}");
    let running = session.number(&plan(3.0, "cost_after - move_cost")).await;
    session.run_all(&[APPLY, PUBLISH, VACUUM]).await;
    // The old log, read in the light of the new layout, and then a new log.
    let bill = |since: &str| {
        format!(
            "SELECT sum(total_cost) FROM scope_bill({}{since})",
            terms(3.0)
        )
    };
    let by_old_log = session.number(&bill("")).await;
    world.set_time("2031-01-01T00:00:00Z");
    session.run(ONE_DAY).await;
    let metered = session.number(&bill(", since => '2030-12-31'")).await;
    for bill in [by_old_log, metered] {
        assert!((bill / running - 1.0).abs() < 0.1, "{bill} for {running}");
    }
}

#[tokio::test]
async fn rows_whose_order_means_something_keep_it_and_the_plan_says_why() {
    let range = format!(
        r#"{{"index_columns": [{{"kind": "range", "name": null, "start": 0, "stop": {ROWS}, "step": 1}}]}}"#
    );
    let pandas =
        streamed().set_key_value_metadata(Some(vec![KeyValue::new("pandas".into(), range)]));
    let by_day = SortingColumn {
        column_idx: 0,
        descending: false,
        nulls_first: false,
    };
    let declared = streamed().set_sorting_columns(Some(vec![by_day]));
    let ordered = "t (day BIGINT, miles BIGINT, stop VARCHAR, fare DOUBLE) STORED AS PARQUET WITH ORDER (day) LOCATION '$/t/'";
    let bucket = "t/part-00000-0a1b2c3d-1111-2222-3333-444455556666_00003.c000.snappy.parquet";
    let cases = [
        ("t/0.parquet", pandas, TABLE, "it has a pandas index"),
        ("t/0.parquet", declared, TABLE, "it declares a sort order"),
        (
            "t/0.parquet",
            streamed(),
            ordered,
            "a table declares an order",
        ),
        (
            bucket,
            streamed(),
            TABLE,
            "its name carries a bucket number",
        ),
    ];
    for (name, properties, table, cause) in cases {
        let world = World::new(Backend::Memory);
        world.put(name, data::encode(&trips(0), properties)).await;
        world.define(table);
        let session = world.session().await;
        let reason = session.one(&plan("reorder => true")).await;
        assert!(
            reason.contains(&format!("not reordered: {cause}")),
            "{reason}"
        );
        session.run_all(&[APPLY, PUBLISH]).await;
        assert_eq!(
            rows_of_first_file(&world).await,
            cells(&[trips(0)]),
            "{cause}"
        );
    }
}

#[tokio::test]
async fn one_file_with_nan_keeps_its_layout_and_stops_no_other() {
    let world = with_trips(World::new(Backend::Memory), 2).await;
    let mut columns = trips(2).columns().to_vec();
    let fares = (0..ROWS).map(|row| if row == 9000 { f64::NAN } else { 1.0 });
    columns[3] = Arc::new(Float64Array::from_iter_values(fares));
    let with_nan = RecordBatch::try_new(trips(2).schema(), columns).unwrap();
    world
        .put("t/2.parquet", data::encode(&with_nan, streamed()))
        .await;
    let reasons = world
        .session()
        .await
        .run(&plan("reorder => true"))
        .await
        .join("\n");
    assert!(reasons.contains("not reordered: it holds NaN"), "{reasons}");
    same_answers(&world, &plan("reorder => true"), &[ALL]).await;
    assert_eq!(stored(&world).await.1, 1 + 1 + 24);
}

#[tokio::test]
async fn a_table_that_gains_nothing_is_not_reordered() {
    let world = World::new(Backend::Memory);
    let ids = Int64Array::from_iter_values((0..20_000).map(|id| id * 1_000_003));
    let series = RecordBatch::try_from_iter([("id", Arc::new(ids) as ArrayRef)]).unwrap();
    world
        .put("series/0.parquet", data::encode(&series, data::snappy()))
        .await;
    world.define("series STORED AS PARQUET LOCATION '$/series/'");
    let reason = world.session().await.one(&plan("reorder => true")).await;
    assert!(
        reason.contains("not reordered: no order was found"),
        "{reason}"
    );
}

#[tokio::test]
async fn a_staged_reorder_rolls_back_and_its_plan_is_closed_to_older_releases() {
    let world = with_trips(World::new(Backend::Disk), 1).await;
    let (session, files) = (world.session().await, world.files("t").await);
    session.run_all(&[&plan("reorder => true"), APPLY]).await;
    assert_ne!(
        cells(&session.batches(ALL).await.unwrap()),
        cells(&[trips(0)])
    );
    session.run("SELECT * FROM scope_rollback('t')").await;
    assert_eq!(
        cells(&session.batches(ALL).await.unwrap()),
        cells(&[trips(0)])
    );
    assert_eq!(world.files("t").await, files);
    let (_, stored) = world.files("lake/plans").await.pop_first().unwrap();
    assert!(stored.starts_with(br#"{"scope":"plan","version":3,"#));
}

#[tokio::test]
async fn a_sort_orders_its_ties_by_the_same_search() {
    let world = World::new(Backend::Disk);
    for file in 0..3 {
        // Each file has all days.
        let mut columns = trips(file).columns().to_vec();
        columns[0] = Arc::new(Int64Array::from_iter_values(
            (0..ROWS).map(|row| row * 7 % 10),
        ));
        let rows = RecordBatch::try_new(trips(0).schema(), columns).unwrap();
        world
            .put(
                &format!("t/{file}.parquet"),
                data::encode(&rows, data::snappy()),
            )
            .await;
    }
    world.define(TABLE);
    let session = world.session().await;
    session
        .run("SELECT max(stop), sum(fare), sum(miles) FROM t WHERE day >= 9")
        .await;
    let plan = crate::sorting::sort_plan(&session, 5).await;
    let reason = session.one(&plan.replace('*', "reason")).await;
    assert!(
        reason.starts_with("sorts 3 files by day into 5, orders ties by ("),
        "{reason}"
    );
    let (before, _) = stored(&world).await;
    same_answers(&world, &plan, &[ALL]).await;
    assert!(stored(&world).await.0 < 0.5 * before);
}

#[tokio::test]
async fn an_order_that_another_table_declares_is_kept() {
    let world = with_trips(World::new(Backend::Disk), 1).await;
    world.define("z STORED AS PARQUET WITH ORDER (day) LOCATION '$/t/'");
    let session = world.session().await;
    for table in ["", "'t', "] {
        let plan = format!("SELECT reason FROM scope_plan({table}{COLD}, reorder => true)");
        let reason = session.one(&plan).await;
        assert!(
            reason.contains("not reordered: a table declares an order"),
            "{reason}"
        );
    }
}

#[tokio::test]
async fn a_file_that_the_keys_of_its_neighbours_make_larger_keeps_its_order() {
    // The files are alike by their footers. In one, rows repeat, and in the others `a` fixes all.
    let file = |is_odd: bool| {
        let scatter = |n: i64| (n * n % 1_000_003 * 7919) % 4096;
        let column = |value: &dyn Fn(i64) -> i64| {
            Arc::new(Int64Array::from_iter_values((0..ROWS).map(value))) as ArrayRef
        };
        let a = column(&|row| scatter(row + 5000) % 256);
        let other = |seed: i64| match is_odd {
            true => column(&|row| scatter(row % 3000 + seed * 20_000) % 256),
            false => column(&|row| scatter(scatter(row + 5000) % 256 + seed * 2000)),
        };
        let rows = RecordBatch::try_from_iter([
            ("a", a),
            ("b", other(1)),
            ("c", other(2)),
            ("d", other(3)),
        ]);
        data::encode(
            &rows.unwrap(),
            parquet::file::properties::WriterProperties::builder(),
        )
    };
    let world = World::new(Backend::Memory);
    for number in 0..5 {
        world
            .put(&format!("t/{number}.parquet"), file(number == 0))
            .await;
    }
    world.define(TABLE);
    let (session, before) = (world.session().await, rows_of_first_file(&world).await);
    assert!(
        session
            .one(&plan("reorder => true"))
            .await
            .starts_with("reorders rows")
    );
    let skipped = session
        .one("SELECT file, detail FROM scope_apply() WHERE action = 'skipped'")
        .await;
    assert!(
        skipped.starts_with("0.parquet the new layout made it no smaller"),
        "{skipped}"
    );
    session
        .run_all(&[PUBLISH, &plan("reorder => true"), APPLY, PUBLISH])
        .await;
    assert_eq!(rows_of_first_file(&world).await, before);
    let untouched = "SELECT count(*) FROM scope_files() WHERE codec = 'uncompressed'";
    assert_eq!(session.one(untouched).await, "0");
}
