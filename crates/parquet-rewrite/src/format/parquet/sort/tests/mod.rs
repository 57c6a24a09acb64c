//! Shared fixtures for the sorting tests.

mod checking;
mod estimates;
mod layouts;
mod refusals;
mod sorting;

use std::sync::Arc;

use arrow::array::{
    ArrayRef, Int32Array, Int64Array, ListArray, RecordBatch, StringArray, StructArray,
};
use arrow::compute::concat_batches;
use arrow::datatypes::Int32Type;
use parquet::arrow::ArrowWriter;
use parquet::file::properties::{WriterProperties, WriterPropertiesBuilder};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

fn order(names: &[&str]) -> Order {
    Order {
        first: names[0].to_string(),
        further: names[1..].iter().map(ToString::to_string).collect(),
    }
}

fn options(files: usize) -> SortOptions {
    SortOptions::new(files, 500, Codec::Snappy)
}

fn table(columns: Vec<(&str, ArrayRef)>) -> RecordBatch {
    RecordBatch::try_from_iter(columns).unwrap()
}

fn with_ids(key: ArrayRef) -> RecordBatch {
    let ids = Int64Array::from_iter_values(0..key.len() as i64);
    table(vec![("key", key), ("id", Arc::new(ids))])
}

fn write_with(rows: &RecordBatch, properties: WriterPropertiesBuilder) -> Blob {
    let mut writer =
        ArrowWriter::try_new(Vec::new(), rows.schema(), Some(properties.build())).unwrap();
    writer.write(rows).unwrap();
    Blob::from_bytes(writer.into_inner().unwrap())
}

fn write(rows: &RecordBatch) -> Blob {
    write_with(rows, WriterProperties::builder())
}

fn open(blob: &Blob) -> ParquetFile {
    ParquetFile::open(blob.clone()).unwrap()
}

fn read(files: &[Blob]) -> RecordBatch {
    let batches = files
        .iter()
        .flat_map(|blob| open(blob).batches(None).unwrap());
    let batches: Vec<_> = batches.map(Result::unwrap).collect();
    concat_batches(&batches[0].schema(), &batches).unwrap()
}

fn blobs(files: &[Sorted]) -> Vec<Blob> {
    files.iter().map(|file| file.blob.clone()).collect()
}

/// Sorts `sources` and verifies the result.
fn sorted(sources: &[Blob], order: &Order, options: SortOptions) -> Outcome<Vec<Sorted>> {
    let files = sort(sources, order, options)?.collect::<Outcome<Vec<_>>>()?;
    verify_sorted(sources, &blobs(&files), order).unwrap();
    Ok(files)
}

/// Rows in the order of `id`, with many nulls at every level.
fn events(rows: i32) -> RecordBatch {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let days = (0..rows).map(|_| {
        random
            .random_bool(0.9)
            .then(|| random.random_range(-20..20))
    });
    let days: ArrayRef = Arc::new(Int32Array::from_iter(days));
    let names = (0..rows).map(|row| (row % 3 == 0).then(|| format!("a long prefix {}", row % 41)));
    let names: ArrayRef = Arc::new(StringArray::from_iter(names));
    let lists = (0..rows).map(|row| {
        (row % 5 > 0).then(|| (0..row % 4).map(move |item| (item != 1).then_some(row + item)))
    });
    let lists: ArrayRef = Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(lists));
    let inner = table(vec![("name", names.clone()), ("parts", lists.clone())]);
    let (fields, children, _) = StructArray::from(inner).into_parts();
    let present = (0..rows).map(|row| row % 7 > 0).collect();
    table(vec![
        (
            "detail",
            Arc::new(StructArray::new(fields, children, Some(present))),
        ),
        ("id", Arc::new(Int64Array::from_iter_values(0..rows.into()))),
        ("day", days),
        ("name", names),
        ("parts", lists),
    ])
}
