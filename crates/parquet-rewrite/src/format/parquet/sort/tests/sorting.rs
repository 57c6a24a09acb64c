//! Tests the row order, file boundaries and metadata of sorted files.

use arrow::array::{
    BinaryArray, BooleanArray, Date32Array, Decimal128Array, Float32Array, Float64Array, Int8Array,
    TimestampMicrosecondArray, UInt32Array, UInt64Array,
};
use arrow::compute::{SortColumn, lexsort_to_indices, take_record_batch};
use parquet::data_type::{Int32Type as Int32, Int96, Int96Type};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use super::*;
use crate::format::parquet::{merge_key, sort_key, tune};

/// Arrow's sort, with `id` breaking ties.
fn expected(rows: &RecordBatch, names: &[&str]) -> RecordBatch {
    let columns = names.iter().chain(&["id"]).map(|name| SortColumn {
        values: rows[*name].clone(),
        options: Some(arrow::compute::SortOptions::new(false, false)),
    });
    let indices = lexsort_to_indices(&columns.collect::<Vec<_>>(), None).unwrap();
    take_record_batch(rows, &indices).unwrap()
}

#[test]
fn nested_rows_are_sorted_stably_and_spilling_changes_no_byte() {
    let rows = events(3000);
    let small_groups = || WriterProperties::builder().set_max_row_group_row_count(Some(300));
    let parts = [rows.slice(0, 0), rows.slice(0, 1), rows.slice(1, 2999)];
    let sources = parts.map(|part| write_with(&part, small_groups()));
    for names in [&["day"][..], &["name", "day"], &["day", "name"]] {
        let digests = [256 << 20, 50_000, 0].map(|memory_bytes| {
            let options = SortOptions {
                memory_bytes,
                ..options(3)
            };
            let files = blobs(&sorted(&sources, &order(names), options).unwrap());
            assert_eq!(read(&files), expected(&rows, names));
            Vec::from_iter(files.iter().map(|file| file.digest().unwrap()))
        });
        assert!(digests.iter().all(|files| *files == digests[0]));
    }
}

#[test]
fn values_larger_than_a_block_survive_spilling() {
    let texts = (0..60).map(|row| format!("{}{row}", "x".repeat(row * 7919 % 50_000)));
    let rows = with_ids(Arc::new(StringArray::from_iter_values(texts)));
    let options = SortOptions {
        memory_bytes: 1 << 20,
        ..SortOptions::new(2, 7, Codec::Snappy)
    };
    let files = sorted(&[write(&rows)], &order(&["key"]), options).unwrap();
    assert_eq!(read(&blobs(&files)), expected(&rows, &["key"]));
}

#[test]
fn each_type_of_key_has_its_own_order_and_positions() {
    let check = |key: ArrayRef, bounds| {
        let rows = with_ids(key);
        let files = sorted(&[write(&rows)], &order(&["key", "id"]), options(1)).unwrap();
        assert_eq!(read(&blobs(&files)), expected(&rows, &["key"]));
        assert_eq!(files[0].bounds, bounds, "{}", rows["key"].data_type());
    };
    let spanning = |least, greatest| Some((least, greatest));
    check(
        Arc::new(Int8Array::from(vec![Some(1), None, Some(-128)])),
        spanning(-128.0, 1.0),
    );
    check(Arc::new(Int8Array::from(vec![None, None])), None);
    check(
        Arc::new(UInt32Array::from(vec![u32::MAX, 7, 256])),
        spanning(7.0, u32::MAX.into()),
    );
    check(
        Arc::new(UInt64Array::from(vec![u64::MAX, 0, 1])),
        spanning(0.0, u64::MAX as f64),
    );
    check(
        Arc::new(Date32Array::from(vec![9000, -1, 0])),
        spanning(-1.0, 9000.0),
    );
    check(
        Arc::new(TimestampMicrosecondArray::from(vec![5, -300, 0])),
        spanning(-300.0, 5.0),
    );
    check(
        Arc::new(Float32Array::from(vec![0.0, -0.0, -1.5, -2.5, 1.0])),
        spanning(-2.5, 1.0),
    );
    let infinite = Float64Array::from(vec![f64::INFINITY, -1e300, -1e-300]);
    check(Arc::new(infinite), spanning(-1e300, f64::INFINITY));
    for precision in [9, 18, 38] {
        let cents = Decimal128Array::from(vec![25_650, -1, -100_025, 0]);
        let cents = cents.with_precision_and_scale(precision, 2).unwrap();
        check(Arc::new(cents), spanning(-1000.25, 256.5));
    }
    check(
        Arc::new(BooleanArray::from(vec![None, Some(true), Some(false)])),
        None,
    );
    check(
        Arc::new(StringArray::from(vec!["é", "z", "", "a\0", "a", "a\u{1}"])),
        None,
    );
    let bytes: Vec<&[u8]> = vec![&[255], &[0, 1], &[0, 0], &[0], &[], &[0, 0, 0]];
    check(Arc::new(BinaryArray::from(bytes)), None);
}

#[test]
fn int96_field_ids_and_the_writers_name_survive() {
    let write_rows = |keys: &[i32]| {
        let schema = "message m { required int32 key = 7; required int96 at = 9; }";
        let schema = Arc::new(parse_message_type(schema).unwrap());
        let properties = WriterProperties::builder().set_created_by("parquet-mr".into());
        let mut file =
            SerializedFileWriter::new(Vec::new(), schema, properties.build().into()).unwrap();
        let mut group = file.next_row_group().unwrap();
        let mut column = group.next_column().unwrap().unwrap();
        column
            .typed::<Int32>()
            .write_batch(keys, None, None)
            .unwrap();
        column.close().unwrap();
        let far_future = |key: &i32| Int96::from(vec![*key as u32, u32::MAX, 5_373_484]);
        let times: Vec<_> = keys.iter().map(far_future).collect();
        let mut column = group.next_column().unwrap().unwrap();
        column
            .typed::<Int96Type>()
            .write_batch(&times, None, None)
            .unwrap();
        column.close().unwrap();
        group.close().unwrap();
        [Blob::from_bytes(file.into_inner().unwrap())]
    };
    let sources = write_rows(&[3, 1, 2]);
    let files = blobs(&sorted(&sources, &order(&["key"]), options(1)).unwrap());
    crate::format::parquet::verify_merge(&write_rows(&[1, 2, 3]), files[0].clone()).unwrap();
    let error = sorted(&sources, &order(&["at"]), options(1)).err().unwrap();
    assert!(error.to_string().contains("no statistics"), "{error}");
}

#[test]
fn files_end_where_the_first_key_changes_if_that_is_near() {
    let cut = |counts: &[usize], files| -> Vec<u64> {
        let keys = counts.iter().enumerate().rev();
        let keys = keys.flat_map(|(key, count)| vec![format!("{key}\0"); *count]);
        let source = write(&with_ids(Arc::new(StringArray::from(Vec::from_iter(keys)))));
        let files = sorted(&[source], &order(&["key", "id"]), options(files)).unwrap();
        files.iter().map(|file| open(&file.blob).rows()).collect()
    };
    assert_eq!(cut(&[80, 15, 15, 100, 90], 3), [95, 115, 90]);
    assert_eq!(cut(&[10, 290], 3), [100, 100, 100]);
    assert_eq!(cut(&[2, 1], 3), [1, 1, 1]);
}

#[test]
fn the_output_has_indexes_and_filters_and_can_be_sorted_anew() {
    let filtered = WriterProperties::builder()
        .set_column_bloom_filter_enabled("name".into(), true)
        .set_column_bloom_filter_max_ndv("name".into(), 100);
    let source = write_with(&events(1200), filtered);
    let key = merge_key(&open(&source)).unwrap();
    let files = blobs(&sorted(&[source], &order(&["day"]), options(1)).unwrap());
    let file = open(&files[0]);
    let rows = Vec::from_iter(file.ranges("day").iter().map(|(rows, _)| *rows));
    assert_eq!(rows, [500, 500, 200]);
    let group = file.metadata.row_group(0);
    assert_eq!(group.sorting_columns().unwrap()[0].column_idx, 3);
    assert!(group.column(3).column_index_offset().is_some());
    assert!(group.column(3).bloom_filter_offset().is_none());
    assert!(group.column(4).bloom_filter_offset().is_some());

    assert!(merge_key(&file).is_err());
    assert_eq!(sort_key(&file).unwrap(), key);
    let again = sorted(&files, &order(&["id"]), options(2)).unwrap();
    assert_eq!(read(&blobs(&again)), events(1200));
}

#[test]
fn a_page_with_as_many_nulls_as_rows_is_not_called_empty() {
    let lists = ListArray::from_iter_primitive::<Int32Type, _, _>([Some([Some(1), None])]);
    sorted(
        &[write(&with_ids(Arc::new(lists)))],
        &order(&["id"]),
        options(1),
    )
    .unwrap();
}

#[test]
fn a_sorted_file_can_be_retuned_and_stays_sorted() {
    let (sources, order) = ([write(&events(1200))], order(&["day"]));
    let file = open(&sorted(&sources, &order, options(1)).unwrap()[0].blob);
    let smallest = tune::Prices {
        stored_byte: 1.0,
        ..Default::default()
    };
    let all = tune::Allowed::new(tune::Encodings::All, None);
    let trials = tune::trial(&file, &all).unwrap();
    let write_spec = trials.choose(&smallest, &[]).write_spec;
    let ((), copy) = spooled(|out| tune::retune(&file, &write_spec, &all, out)).unwrap();
    assert!(copy.size() < file.blob.size());
    tune::verify_retuned(&file, copy.clone()).unwrap();
    verify_sorted(&sources, &[copy], &order).unwrap();
}

#[test]
fn a_sampled_sort_keeps_whole_ranges_of_the_order() {
    let keys = Int32Array::from_iter_values((0..3000).map(|row| row * 7 % 3000));
    let options = SortOptions {
        sampled_share: Some(0.1),
        memory_bytes: 100_000,
        ..options(1)
    };
    let mut files = sort(
        &[write(&with_ids(Arc::new(keys)))],
        &order(&["key"]),
        options,
    )
    .unwrap();
    let rows = read(&[files.next().unwrap().unwrap().blob]);
    let keys = rows["key"]
        .as_any()
        .downcast_ref::<Int32Array>()
        .unwrap()
        .values();
    assert_eq!(keys.chunk_by(|a, b| a + 1 == *b).count(), 3);
    assert!((200..400).contains(&keys.len()), "{}", keys.len());
}
