//! Joins small files of one schema into one file with large row groups.

use std::io::Write;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use parquet::arrow::parquet_to_arrow_schema;
use parquet::basic::{LogicalType, Type};
use parquet::file::writer::SerializedFileWriter;

use super::fields::{chunk, column, footer, row_group};
use super::file::{ParquetFile, write_footer};
use super::pandas::{index_goes_on, range_index, set_range};
use super::sources::{Sources, has_plain_values};
use super::thrift::Struct;
use super::values::{Digest, nan_test, pass};
use crate::codec::Codec;
use crate::format::{Blob, Result, Spool, ensure_same, unsupported};

const ROW_GROUP_ROWS: u64 = 1 << 20;
const ROW_GROUP_RAW_BYTES: u64 = 128 << 20;
/// The limit for source chunks per merged row group, since their footers are in memory together.
const ROW_GROUP_SOURCE_COLUMNS: usize = 20_000;

/// A hash that files must share to be merged. Fails for a file that must not be merged.
pub fn merge_key(file: &ParquetFile) -> Result<String> {
    check_mergeable(file)?;
    shared_key(file)
}

/// Like [`merge_key`], for a sort, which may replace an order that a file declares.
pub fn sort_key(file: &ParquetFile) -> Result<String> {
    check_sortable(file)?;
    shared_key(file)
}

/// The label of the first row, if pandas keeps its index in the footer, and otherwise zero.
pub fn index_start(file: &ParquetFile) -> Result<i64> {
    Ok(range_index(&file.footer)?.map_or(0, |index| index.start))
}

/// Whether a merge or a sort would write a list of strings or other bytes without a dictionary.
/// The writer never gives one to values of a fixed size.
pub fn merges_to_plain_lists(file: &ParquetFile) -> bool {
    (0..file.chunks.len()).any(|index| {
        let column = file.column(index % file.columns());
        column.max_rep_level() > 0
            && match column.physical_type() {
                Type::FIXED_LEN_BYTE_ARRAY => true,
                Type::BYTE_ARRAY => has_plain_values(file, index),
                _ => false,
            }
    })
}

/// Whether a list that is all in dictionaries would lose them if the file were written anew.
pub fn loses_list_dictionary(file: &ParquetFile) -> bool {
    (0..file.columns()).any(|leaf| {
        let column = file.column(leaf);
        let mut chunks = (leaf..file.chunks.len()).step_by(file.columns());
        column.max_rep_level() > 0
            && column.physical_type() == Type::FIXED_LEN_BYTE_ARRAY
            && !chunks.any(|chunk| has_plain_values(file, chunk))
    })
}

fn shared_key(file: &ParquetFile) -> Result<String> {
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
pub fn merged_row_groups(rows: u64, raw_bytes: u64) -> u64 {
    let by_rows = rows.div_ceil(ROW_GROUP_ROWS);
    by_rows.max(raw_bytes.div_ceil(ROW_GROUP_RAW_BYTES)).max(1)
}

pub(super) fn check_mergeable(file: &ParquetFile) -> Result<()> {
    check_undeclared(file)?;
    if range_index(&file.footer)?.is_some_and(|index| !index.is_counter) {
        return unsupported("its footer holds a pandas index with a name or a step");
    }
    Ok(())
}

pub(super) fn check_undeclared(file: &ParquetFile) -> Result<()> {
    let mut groups = file.metadata.row_groups().iter();
    if groups.any(|group| group.sorting_columns().is_some_and(|by| !by.is_empty())) {
        return unsupported("it declares a sort order");
    }
    Ok(())
}

pub(super) fn check_sortable(file: &ParquetFile) -> Result<()> {
    if range_index(&file.footer)?.is_some() {
        return unsupported(
            "its pandas index is a range in the footer, so each row would get another label \
             (index=True or index=False in to_parquet avoids that)",
        );
    }
    Ok(())
}

/// Checks that the pandas index of each of `sources`, if any, goes on from that of the one before.
pub(super) fn check_index_goes_on(sources: &[Blob]) -> Result<()> {
    let mut last = None;
    for source in sources {
        let file = ParquetFile::open(source.clone())?;
        let start = index_start(&file)?;
        if (last.replace((start, file.rows()))).is_some_and(|last| !index_goes_on(last, start)) {
            return unsupported("the pandas indexes of the files do not join up");
        }
    }
    Ok(())
}

/// Checks that the rows can move to other row groups without any reader seeing other values.
pub(super) fn check_movable(file: &ParquetFile) -> Result<()> {
    // Some readers use the footer's count, and some the row groups'.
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
    let writer = file.metadata.file_metadata().created_by();
    if shared_fields(file).contains(&footer::CREATED_BY)
        && writer.is_some_and(|name| name.contains("fastparquet"))
    {
        return unsupported(
            "its INT96 times need the name of its writer, under which fastparquet misreads new pages",
        );
    }
    if has_fixed_categories(file)? {
        return unsupported(
            "it has a categorical column, whose order or index width could break if its rows moved",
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

/// Whether a categorical column is ordered, has narrow indexes or is from pandas. Readers take its
/// categories from each row group's dictionary, and a merge joins dictionaries.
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

/// Refuses NaN. Statistics omit it, so whether a filter returns it depends on the values near it.
pub(super) fn check_no_nan(has_nan: bool) -> Result<()> {
    if has_nan {
        return unsupported("it holds NaN, and moving its rows could change what a filter returns");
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

/// The [`shared_fields`] of the footer, without the pandas index bounds, which differ by file.
pub(super) fn shared_footer(file: &ParquetFile) -> Struct {
    let mut shared = Struct::default();
    for id in shared_fields(file) {
        shared.put(id, file.footer.get(id).cloned());
    }
    set_range(&mut shared, 0, 0);
    shared
}

/// Writes the rows of `sources`, in order, to `scratch`.
pub fn merge(sources: &[Blob], codec: Codec, scratch: &mut Spool) -> Result<Merged> {
    let Some(first) = sources.first() else {
        return unsupported("there is nothing to merge");
    };
    let first = ParquetFile::open(first.clone())?;
    let checked = Sources::new(sources, &first, |file| {
        check_mergeable(file)?;
        file.check_pages()
    })?;
    check_index_goes_on(sources)?;
    let properties = Arc::new(checked.properties(&first, codec, ROW_GROUP_ROWS)?.build());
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

/// A written merge that still needs the schema and metadata of its first source.
pub struct Merged(ParquetFile);

impl Merged {
    pub fn finish(self, written: Blob, out: &mut Spool) -> Result<()> {
        restore_footer(&self.0, written, out)
    }
}

/// Copies `written` to `out` with the schema and metadata of `source`, which the writer normalises.
pub(super) fn restore_footer(source: &ParquetFile, written: Blob, out: &mut Spool) -> Result<()> {
    let mut written = ParquetFile::open(written)?;
    let mut position = 0;
    for index in written
        .chunks
        .iter()
        .flat_map(|chunk| chunk.column_index.clone())
    {
        std::io::copy(
            &mut written.blob.slice(position..index.start)?.reader(),
            out,
        )?;
        position = index.end;
        let mut bytes = written.blob.read(index)?.to_vec();
        mark_flags_as_true(&mut bytes);
        out.write_all(&bytes)?;
    }
    std::io::copy(
        &mut written.blob.slice(position..written.footer_start)?.reader(),
        out,
    )?;
    for id in shared_fields(source) {
        written.footer.put(id, source.footer.get(id).cloned());
    }
    let rows = written.rows();
    set_range(&mut written.footer, index_start(source)?, rows);
    write_footer(&written.footer, out)
}

/// Sets the element type of a column index's `null_pages` list to "true", as other writers do.
/// Thrift also allows "false", which the `parquet` crate writes and DataFusion 43 rejects.
fn mark_flags_as_true(column_index: &mut [u8]) {
    const FIRST_FIELD_IS_LIST: u8 = 0x19;
    if let [FIRST_FIELD_IS_LIST, size_and_type, ..] = column_index
        && *size_and_type & 0x0f == 2
    {
        *size_and_type -= 1;
    }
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
pub fn verify_merge(sources: &[Blob], merged: Blob) -> Result<()> {
    let merged = ParquetFile::open(merged)?;
    let shared = shared_footer(&merged);
    if let Some(first) = sources.first() {
        let mut expected = ParquetFile::open(first.clone())?;
        let start = index_start(&expected)?;
        set_range(&mut expected.footer, start, merged.rows());
        let [expected, found] =
            [&expected, &merged].map(|file| file.footer.get(footer::KEY_VALUE_METADATA));
        ensure_same(expected == found, "the metadata or the pandas indexes")?;
    }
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
