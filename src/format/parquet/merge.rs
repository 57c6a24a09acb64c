//! Joins small files of one schema into one file with large row groups.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use parquet::arrow::parquet_to_arrow_schema;
use parquet::basic::{LogicalType, Type};
use parquet::file::writer::SerializedFileWriter;

use super::fields::{chunk, column, footer, row_group};
use super::file::{ParquetFile, write_footer};
use super::survey::Survey;
use super::thrift::Struct;
use super::values::{Digest, nan_test, pass};
use crate::codec::Codec;
use crate::format::{Blob, Result, Spool, ensure_same, unsupported};

const ROW_GROUP_ROWS: u64 = 1 << 20;
const ROW_GROUP_RAW_BYTES: u64 = 128 << 20;
/// The footers of one row group's sources are in memory together.
const ROW_GROUP_SOURCE_COLUMNS: usize = 20_000;

/// Files may be merged when they have the same key. A file that must not be merged has none.
pub(crate) fn merge_key(file: &ParquetFile) -> Result<String> {
    check_unsorted(file)?;
    sort_key(file)
}

/// The same for sorting, which may replace an order that a file declares.
pub(crate) fn sort_key(file: &ParquetFile) -> Result<String> {
    check_movable(file)?;
    let schema = file.metadata.file_metadata().schema_descr();
    let mut digest = Digest::default();
    for chunk in 0..file.chunks.len() {
        if nan_test(&schema.column(chunk % file.columns())).is_some() {
            pass(file, chunk, &mut digest, None)?;
        }
    }
    check_no_nan(digest.has_nan)?;
    Ok(Blob::from_bytes(shared_footer(file).to_bytes()).digest()?)
}

/// About how many row groups a merge of that many rows and uncompressed bytes has.
pub(crate) fn merged_row_groups(rows: u64, raw_bytes: u64) -> u64 {
    let by_rows = rows.div_ceil(ROW_GROUP_ROWS);
    by_rows.max(raw_bytes.div_ceil(ROW_GROUP_RAW_BYTES)).max(1)
}

fn check_unsorted(file: &ParquetFile) -> Result<()> {
    let mut groups = file.metadata.row_groups().iter();
    if groups.any(|group| group.sorting_columns().is_some_and(|by| !by.is_empty())) {
        return unsupported("it declares a sort order");
    }
    Ok(())
}

/// Whether its rows can go into other row groups without any reader seeing other values.
pub(super) fn check_movable(file: &ParquetFile) -> Result<()> {
    // Some readers believe the one count and some the other.
    if u64::try_from(file.metadata.file_metadata().num_rows()) != Ok(file.rows()) {
        return unsupported("its footer and its row groups disagree on the number of rows");
    }
    let schema = file.metadata.file_metadata().schema_descr();
    let lacks_statistics = schema.columns().iter().any(|column| {
        matches!(
            column.logical_type_ref(),
            Some(
                LogicalType::Geometry { .. }
                    | LogicalType::Geography { .. }
                    | LogicalType::_Unknown { .. }
            )
        )
    });
    if lacks_statistics {
        return unsupported("it has a geospatial or unknown type");
    }
    if has_fixed_categories(file)? {
        return unsupported(
            "it has a categorical column, whose order or index width a merge could break",
        );
    }
    let entries = file.footer.children(footer::ROW_GROUPS);
    let mut columns = entries
        .flat_map(|group| group.children(row_group::COLUMNS))
        .filter_map(|entry| entry.child(chunk::META_DATA));
    if columns.any(|column| column.children(column::KEY_VALUE_METADATA).next().is_some()) {
        return unsupported("its column chunks carry metadata of their own");
    }
    Ok(())
}

/// Readers take the categories of such a column from each row group's dictionary, and a merge
/// joins dictionaries.
fn has_fixed_categories(file: &ParquetFile) -> Result<bool> {
    let metadata = file.metadata.file_metadata();
    let schema = parquet_to_arrow_schema(metadata.schema_descr(), metadata.key_value_metadata())?;
    let is_fixed = |field: &&Field| match field.data_type() {
        DataType::Dictionary(key, _) => {
            field.dict_is_ordered() == Some(true) || key.primitive_width() < Some(4)
        }
        _ => false,
    };
    let pandas = schema.metadata().get("pandas");
    Ok(schema.flattened_fields().iter().any(is_fixed)
        || pandas.is_some_and(|text| text.contains("\"categorical\"")))
}

/// Statistics leave NaN out, so whether a filter returns it depends on the values beside it.
pub(super) fn check_no_nan(has_nan: bool) -> Result<()> {
    if has_nan {
        return unsupported("it holds NaN, and merging could change what a filter returns");
    }
    Ok(())
}

/// The footer fields that all sources must share and that the merged file takes over.
fn shared_fields(file: &ParquetFile) -> Vec<i16> {
    let mut fields = vec![footer::SCHEMA, footer::KEY_VALUE_METADATA];
    let schema = file.metadata.file_metadata().schema_descr();
    let mut columns = schema.columns().iter();
    // Hive and Spark pick the time zone of INT96 values by the writer's name.
    if columns.any(|column| column.physical_type() == Type::INT96) {
        fields.push(footer::CREATED_BY);
    }
    fields
}

pub(super) fn shared_footer(file: &ParquetFile) -> Struct {
    let mut shared = Struct::default();
    for id in shared_fields(file) {
        shared.put(id, file.footer.get(id).cloned());
    }
    shared
}

/// Writes the rows of `sources`, in order, to `scratch`.
pub(crate) fn merge(sources: &[Blob], codec: Codec, scratch: &mut Spool) -> Result<Merged> {
    let Some(first) = sources.first() else {
        return unsupported("there is nothing to merge");
    };
    let first = ParquetFile::open(first.clone())?;
    let survey = Survey::of(sources, &first, |file| {
        check_unsorted(file)?;
        file.check_pages()
    })?;
    let properties = Arc::new(survey.properties(&first, codec, ROW_GROUP_ROWS)?.build());
    let schema = first.metadata.file_metadata().schema_descr();
    let mut writer = SerializedFileWriter::new(scratch, schema.root_schema_ptr(), properties)?;

    let mut pending: Vec<(Arc<ParquetFile>, usize)> = Vec::new();
    let (mut rows, mut raw_bytes) = (0, 0);
    for source in sources {
        let file = Arc::new(ParquetFile::open(source.clone())?);
        for (index, group) in file.metadata.row_groups().iter().enumerate() {
            pending.push((Arc::clone(&file), index));
            rows += group.num_rows() as u64;
            raw_bytes += file.raw_bytes() / file.metadata.num_row_groups() as u64;
            if rows >= ROW_GROUP_ROWS
                || raw_bytes >= ROW_GROUP_RAW_BYTES
                || pending.len() * file.columns() >= ROW_GROUP_SOURCE_COLUMNS
            {
                write_row_group(&mut writer, &std::mem::take(&mut pending))?;
                (rows, raw_bytes) = (0, 0);
            }
        }
    }
    if !pending.is_empty() {
        write_row_group(&mut writer, &pending)?;
    }
    writer.close()?;
    Ok(Merged(first))
}

/// A merge whose footer still has to be put right.
pub(crate) struct Merged(ParquetFile);

impl Merged {
    pub(crate) fn finish(self, written: Blob, out: &mut Spool) -> Result<()> {
        restore_footer(&self.0, written, out)
    }
}

/// Copies `written` to `out` with the schema and metadata of `source`, since the writer
/// normalises annotations.
pub(super) fn restore_footer(source: &ParquetFile, written: Blob, out: &mut Spool) -> Result<()> {
    let mut written = ParquetFile::open(written)?;
    let body = written.blob.slice(0..written.footer_start)?;
    std::io::copy(&mut body.reader(), out)?;
    for id in shared_fields(source) {
        written.footer.put(id, source.footer.get(id).cloned());
    }
    write_footer(&written.footer, out)
}

fn write_row_group(
    writer: &mut SerializedFileWriter<&mut Spool>,
    parts: &[(Arc<ParquetFile>, usize)],
) -> Result<()> {
    let mut group = writer.next_row_group()?;
    let mut column = 0;
    while let Some(mut column_writer) = group.next_column()? {
        let mut digest = Digest::default();
        for (file, row_group) in parts {
            let chunk = row_group * file.columns() + column;
            pass(file, chunk, &mut digest, Some(&mut column_writer))?;
        }
        check_no_nan(digest.has_nan)?;
        column_writer.close()?;
        column += 1;
    }
    group.close()?;
    Ok(())
}

/// Checks that `merged` has the schema, the metadata and, in order, the rows of `sources`.
pub(crate) fn verify_merge(sources: &[Blob], merged: Blob) -> Result<()> {
    let merged = ParquetFile::open(merged)?;
    let shared = shared_footer(&merged);
    let digests = |blobs: &[Blob]| -> Result<Vec<[u64; 3]>> {
        let mut columns: Vec<Digest> = (0..merged.columns()).map(|_| Digest::default()).collect();
        for blob in blobs {
            let file = ParquetFile::open(blob.clone())?;
            ensure_same(shared_footer(&file) == shared, "the schemas or metadata")?;
            for chunk in 0..file.chunks.len() {
                pass(&file, chunk, &mut columns[chunk % file.columns()], None)?;
            }
        }
        Ok(columns.iter().map(Digest::finish).collect())
    };
    ensure_same(
        digests(sources)? == digests(std::slice::from_ref(&merged.blob))?,
        "the values",
    )
}
