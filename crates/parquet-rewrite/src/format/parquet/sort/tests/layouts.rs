//! Tests new layouts, the search for their keys, and the estimates of what they gain.

use arrow::array::{DictionaryArray, Float64Array, UInt32Array};
use arrow::compute::{SortColumn, lexsort_to_indices, take_record_batch};
use parquet::file::metadata::{KeyValue, SortingColumn};
use rand::seq::SliceRandom;

use super::*;
use crate::format::parquet::tune::Allowed;

const SEARCH_ROWS: usize = 6000;

fn layout(keys: &[&str], group_rows: u64) -> Layout {
    Layout {
        keys: keys.iter().map(ToString::to_string).collect(),
        group_rows,
    }
}

fn small_groups(rows: usize) -> WriterPropertiesBuilder {
    WriterProperties::builder().set_max_row_group_row_count(Some(rows))
}

fn laid_out(sources: &[Blob], layout: &Layout) -> Blob {
    let output = lay_out(sources, layout, Codec::Zstd(3)).unwrap();
    verify_layout(sources, &output, layout).unwrap();
    output
}

fn shuffled(rows: &RecordBatch) -> RecordBatch {
    let mut order = Vec::from_iter(0..rows.num_rows() as u32);
    order.shuffle(&mut ChaCha8Rng::seed_from_u64(1));
    take_record_batch(rows, &UInt32Array::from(order)).unwrap()
}

/// Trips in no order. A route fixes three other columns, and `noise` goes with nothing.
fn trips() -> RecordBatch {
    let mut random = ChaCha8Rng::seed_from_u64(2);
    let routes = Vec::from_iter((0..SEARCH_ROWS).map(|_| random.random_range(0..200i64)));
    let of_route = |factor: i64, modulus: i64| -> ArrayRef {
        Arc::new(Int64Array::from_iter_values(
            routes.iter().map(|route| route * factor % modulus),
        ))
    };
    let noise = (0..SEARCH_ROWS).map(|_| random.random_range(0..4));
    table(vec![
        ("noise", Arc::new(Int32Array::from_iter_values(noise))),
        ("from", of_route(7, 23)),
        ("to", of_route(5, 61)),
        ("miles", of_route(977, 4001)),
    ])
}

fn found(rows: &RecordBatch, first: Option<&str>) -> Found {
    search(&[write(rows)], first, &Allowed::default(), Effort::THOROUGH).unwrap()
}

#[test]
fn joining_keeps_the_order_and_rebuilds_indexes_and_filters() {
    let rows = events(3000);
    let filtered = small_groups(100)
        .set_column_bloom_filter_enabled("name".into(), true)
        .set_column_bloom_filter_max_ndv("name".into(), 100);
    let sources = [write_with(&rows, filtered)];
    let output = laid_out(&sources, &layout(&[], 1500));
    assert_eq!(read(std::slice::from_ref(&output)), rows);
    let file = open(&output);
    assert_eq!(
        file.ranges("id"),
        [(1500, Some((0.0, 1499.0))), (1500, Some((1500.0, 2999.0)))]
    );
    let group = file.metadata.row_group(1);
    assert!(group.sorting_columns().is_none());
    assert!(group.column(3).column_index_offset().is_some());
    assert!(group.column(4).bloom_filter_offset().is_some());
    assert!(output.size() < sources[0].size() / 2);
}

#[test]
fn rows_are_reordered_stably_and_only_within_a_row_group() {
    let rows = events(3000);
    let output = laid_out(
        &[write_with(&rows, small_groups(500))],
        &layout(&["name", "day"], 1000),
    );
    let in_order = |start| {
        let part = rows.slice(start, 1000);
        let columns = ["name", "day", "id"].map(|name| SortColumn {
            values: part[name].clone(),
            options: Some(arrow::compute::SortOptions::new(false, false)),
        });
        take_record_batch(&part, &lexsort_to_indices(&columns, None).unwrap()).unwrap()
    };
    let expected = concat_batches(&rows.schema(), &[0, 1000, 2000].map(in_order)).unwrap();
    assert_eq!(read(std::slice::from_ref(&output)), expected);
    assert!(
        open(&output)
            .metadata
            .row_group(0)
            .sorting_columns()
            .is_none()
    );
}

#[test]
fn verification_catches_another_order_in_a_join_and_other_rows_in_a_reorder() {
    let (rows, keys) = (events(100), layout(&["day"], 100));
    let sources = [write(&rows)];
    let reordered = laid_out(&sources, &keys);
    let is_mismatch = |outcome| matches!(outcome, Err(FormatError::Mismatch(_)));
    assert!(is_mismatch(verify_layout(
        &sources,
        &reordered,
        &layout(&[], 100)
    )));
    assert!(is_mismatch(verify_layout(
        &[write(&rows.slice(0, 99))],
        &reordered,
        &keys
    )));
}

#[test]
fn rows_whose_position_means_something_are_not_reordered() {
    let rows = events(100);
    let with_pair = |key: &str, value: &str| {
        let pairs = vec![KeyValue::new(key.to_string(), value.to_string())];
        write_with(
            &rows,
            WriterProperties::builder().set_key_value_metadata(Some(pairs)),
        )
    };
    let declared = SortingColumn {
        column_idx: 2,
        descending: false,
        nulls_first: false,
    };
    let range = r#"{"index_columns": [{"kind": "range", "name": null, "start": 0, "stop": 100, "step": 1}]}"#;
    let nan = table(vec![(
        "day",
        Arc::new(Float64Array::from(vec![1.0, f64::NAN])),
    )]);
    let days = DictionaryArray::<Int32Type>::from_iter(["b", "a"]);
    let categorical = table(vec![("day", Arc::new(days))]);
    let cases = [
        (with_pair("pandas", range), "pandas index", true),
        (
            with_pair("pandas", r#"{"index_columns": ["id"]}"#),
            "pandas index",
            true,
        ),
        (with_pair("order_by", "id"), "may declare an order", true),
        (write(&categorical), "categorical", false),
        (with_pair("huggingface", "{}"), "Hugging Face", true),
        (
            with_pair("iox::Sort_Key", "id"),
            "may declare an order",
            true,
        ),
        (
            write_with(
                &rows,
                WriterProperties::builder().set_sorting_columns(Some(vec![declared])),
            ),
            "declares a sort order",
            false,
        ),
        (write(&nan), "NaN", false),
    ];
    for (source, cause, may_join) in cases {
        let sources = [source];
        let error = lay_out(&sources, &layout(&["day"], 100), Codec::Snappy)
            .err()
            .unwrap();
        assert!(error.to_string().contains(cause), "{error}");
        let joined = lay_out(&sources, &layout(&[], 100), Codec::Snappy);
        assert_eq!(joined.is_ok(), may_join, "{cause}");
    }
}

#[test]
fn the_search_finds_a_key_that_fixes_other_columns() {
    let rows = trips();
    let Found { keys, share, .. } = found(&rows, None);
    let size = |keys: &[String]| {
        let layout = Layout {
            keys: keys.to_vec(),
            group_rows: 1 << 20,
        };
        laid_out(&[write(&rows)], &layout).size() as f64
    };
    assert!(
        size(&keys) <= 1.05 * size(&["miles".into(), "noise".into()]),
        "{keys:?}"
    );
    assert!(share < 0.5 && size(&keys) < 0.5 * size(&[]), "{share}");
    assert_eq!(found(&rows, None).keys, keys);

    let further = found(&rows, Some("noise")).keys;
    assert!(
        !further.is_empty() && !further.contains(&"noise".to_string()),
        "{further:?}"
    );
}

#[test]
fn the_search_restores_a_shuffled_series_and_leaves_one_in_order_alone() {
    let mut random = ChaCha8Rng::seed_from_u64(3);
    let (mut level, each) = (0, || 0..SEARCH_ROWS as i64);
    // Each sensor's reading changes now and then.
    let readings = each().map(|_| {
        if random.random_bool(0.1) {
            level = random.random_range(0..1_000_000);
        }
        level
    });
    let rows = table(vec![
        ("reading", Arc::new(Int64Array::from_iter_values(readings))),
        (
            "at",
            Arc::new(Int64Array::from_iter_values(each().map(|row| row % 200))),
        ),
        (
            "sensor",
            Arc::new(StringArray::from_iter_values(
                each().map(|row| format!("s{:02}", row / 200)),
            )),
        ),
    ]);
    assert_eq!(found(&rows, None).keys, Vec::<String>::new());
    assert_eq!(found(&shuffled(&rows), None).keys, ["sensor", "at"]);
}

#[test]
fn the_search_copes_with_nested_constant_and_single_rows() {
    assert!(found(&events(1), None).keys.is_empty());
    assert!(
        found(&with_ids(Arc::new(Int32Array::new_null(50))), Some("key"))
            .keys
            .is_empty()
    );
    let keys = found(&shuffled(&events(2000)), None).keys;
    assert!(
        !keys.is_empty()
            && keys
                .iter()
                .all(|key| ["id", "day", "name"].contains(&key.as_str())),
        "{keys:?}"
    );
}

#[test]
fn gains_are_estimated_only_for_what_a_file_lacks() {
    let of = |blob: Blob| gains(&open(&blob), &Allowed::default()).unwrap();
    let streamed = of(write_with(&trips(), small_groups(100)));
    let joined = laid_out(&[write(&trips())], &layout(&[], 1 << 20)).size() as f64;
    let predicted = streamed.joined_row_bytes.unwrap() * SEARCH_ROWS as f64;
    assert!(
        (0.8..1.2).contains(&(predicted / joined)),
        "{predicted} for {joined}"
    );
    assert!(streamed.reordered_share.unwrap() < 0.5);
    let done = laid_out(&[write(&trips())], &layout(&["miles", "noise"], 1 << 20));
    assert_eq!(of(done).joined_row_bytes, None);
}
