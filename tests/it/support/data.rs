//! Files to test with.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::{WriterProperties, WriterPropertiesBuilder};

const WORDS: [&str; 8] = [
    "amber", "basalt", "cobalt", "dune", "ember", "fjord", "gneiss", "heath",
];

fn note(id: i64) -> String {
    let bits = (id as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    let words = (0..12).map(|index| WORDS[(bits >> (20 + 3 * index)) as usize % 8]);
    words.collect::<Vec<_>>().join(" ")
}

/// The columns `id` and `note`.
pub fn rows(ids: Range<i64>) -> RecordBatch {
    let notes: ArrayRef = Arc::new(StringArray::from_iter_values(ids.clone().map(note)));
    let ids: ArrayRef = Arc::new(Int64Array::from_iter_values(ids));
    RecordBatch::try_from_iter([("id", ids), ("note", notes)]).unwrap()
}

pub fn snappy() -> WriterPropertiesBuilder {
    WriterProperties::builder().set_compression(Compression::SNAPPY)
}

pub fn encode(batch: &RecordBatch, properties: WriterPropertiesBuilder) -> Vec<u8> {
    let mut writer =
        ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties.build())).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}

pub fn parquet(ids: Range<i64>) -> Vec<u8> {
    encode(&rows(ids), snappy())
}

pub fn csv(ids: Range<i64>) -> Vec<u8> {
    let lines: String = ids.map(|id| format!("{id},{}\r\n", note(id))).collect();
    format!("id,note\r\n{lines}").into()
}

pub fn json(ids: Range<i64>) -> Vec<u8> {
    let line = |id| format!("{{\"id\":  {id}, \"note\": \"{}\"}}\n", note(id));
    ids.map(line).collect::<String>().into()
}

/// A folder of the public test data, which is not part of the repository.
pub fn shared(folder: &str) -> Option<PathBuf> {
    let root = std::env::var_os("SCOPE_TEST_DATA");
    if root.is_none() {
        eprintln!("skipped: SCOPE_TEST_DATA is not set");
    }
    Some(PathBuf::from(root?).join(folder))
}

/// Every `step`-th id below `end`, from `first`. Such files all span the same range.
pub fn strided(first: i64, step: usize, end: i64) -> Vec<u8> {
    let picks = Int64Array::from_iter_values((first..end).step_by(step));
    let batch = arrow::compute::take_record_batch(&rows(0..end), &picks).unwrap();
    encode(&batch, snappy())
}
