//! Decodes the values of pages with the `parquet` crate: to physical bytes for a rewrite, and to
//! Arrow to time a query. Levels are left out, as no column spec alters them.

use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};

use arrow::datatypes::{DataType as ArrowType, Field, Fields};
use parquet::arrow::arrow_reader::ParquetRecordBatchReader;
use parquet::arrow::{ProjectionMask, parquet_to_arrow_field_levels};
use parquet::basic::{ConvertedType, Repetition, Type};
use parquet::column::page::Page;
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::{
    AsBytes, BoolType, ByteArrayType, DataType, DoubleType, FixedLenByteArrayType, FloatType,
    Int32Type, Int64Type, Int96Type,
};
use parquet::errors::ParquetError;
use parquet::file::metadata::ParquetMetaData;
use parquet::schema::types::{ColumnDescriptor, SchemaDescriptor, Type as Node};

use super::page::Encoded;
use super::page_reader::{Feed, LoneChunk, data_page, dictionary_page};
use crate::format::parquet::byte_strings::Cells;
use crate::format::sample::timed;
use crate::format::{Result, damaged, guarded};

/// The values decoded at once: few, since each may be a copy of a long prefix.
const BATCH_VALUES: usize = 256;
/// DataFusion's default.
const ARROW_BATCH_ROWS: usize = 8192;

type ReadValues = Box<dyn FnMut(usize, usize) -> Result<Cells>>;

/// Decodes pages of one chunk, one at a time.
pub(super) struct Decoder {
    pages: Sender<Page>,
    read: ReadValues,
}

impl Decoder {
    pub(super) fn new(column: &ColumnDescriptor) -> Self {
        let (pages, feed) = channel();
        let (reader, width): (fn(_, _, _) -> _, _) = match column.physical_type() {
            Type::BOOLEAN => (reader::<BoolType>, Some(1)),
            Type::INT32 => (reader::<Int32Type>, Some(4)),
            Type::INT64 => (reader::<Int64Type>, Some(8)),
            Type::INT96 => (reader::<Int96Type>, Some(12)),
            Type::FLOAT => (reader::<FloatType>, Some(4)),
            Type::DOUBLE => (reader::<DoubleType>, Some(8)),
            Type::BYTE_ARRAY => (reader::<ByteArrayType>, None),
            Type::FIXED_LEN_BYTE_ARRAY => (
                reader::<FixedLenByteArrayType>,
                Some(column.type_length().max(1) as usize),
            ),
        };
        let flat = ColumnDescriptor::new(column.self_type_ptr(), 0, 0, column.path().clone());
        Self {
            pages,
            read: reader(flat, Feed(feed), width),
        }
    }

    pub(super) fn set_dictionary(&mut self, entries: &Encoded) {
        self.pages.send(dictionary_page(entries)).ok();
    }

    /// The values of a page, or only its first ones if they take more than `max_bytes`.
    pub(super) fn decode(&mut self, values: &Encoded, max_bytes: usize) -> Result<Cells> {
        if let Some(page) = data_page(values) {
            self.pages.send(page).ok();
        }
        guarded(|| (self.read)(values.count, max_bytes))
    }
}

fn reader<T: DataType>(column: ColumnDescriptor, feed: Feed, width: Option<usize>) -> ReadValues {
    let mut reader = ColumnReaderImpl::<T>::new(Arc::new(column), Box::new(feed));
    let mut batch = Vec::new();
    Box::new(move |count, max_bytes| {
        let mut values = Cells::new(width);
        let mut left = count;
        while left > 0 && values.plain_bytes() < max_bytes {
            let wanted = left.min(BATCH_VALUES);
            batch.clear();
            if reader.read_records(wanted, None, None, &mut batch)?.1 != wanted {
                return damaged("a page holds fewer values than it states");
            }
            for value in batch.iter().map(AsBytes::as_bytes) {
                if width.is_some_and(|width| width != value.len()) {
                    return damaged("a value does not have the length of its type");
                }
                if values.plain_bytes() >= max_bytes {
                    break;
                }
                values.push(value);
            }
            left -= wanted;
        }
        reader.skip_records(left)?;
        Ok(values)
    })
}

/// The seconds that decoding `pages` to Arrow takes, with strings as views as in DataFusion.
pub(super) fn arrow_seconds(
    metadata: &ParquetMetaData,
    leaf: usize,
    dictionary: Option<&Encoded>,
    pages: &[&Encoded],
) -> Result<f64> {
    let column = metadata.file_metadata().schema_descr().column(leaf);
    let view = match column.converted_type() {
        _ if column.physical_type() != Type::BYTE_ARRAY => None,
        ConvertedType::DECIMAL => None,
        ConvertedType::UTF8 | ConvertedType::JSON => Some(ArrowType::Utf8View),
        _ => Some(ArrowType::BinaryView),
    };
    let hint = view.map(|view| Fields::from(vec![Field::new(column.name(), view, false)]));
    let schema = flat_schema(&column)?;
    let fields = parquet_to_arrow_field_levels(&schema, ProjectionMask::all(), hint.as_ref())?;
    let chunk = LoneChunk {
        metadata,
        dictionary,
        pages,
    };
    let read = || {
        ParquetRecordBatchReader::try_new_with_row_groups(&fields, &chunk, ARROW_BATCH_ROWS, None)?
            .try_for_each(|batch| batch.map(drop).map_err(ParquetError::from))
    };
    // The faster of two runs, since the first pays for cold caches.
    guarded(|| Ok(timed(read)?.1.min(timed(read)?.1)))
}

fn flat_schema(column: &ColumnDescriptor) -> Result<SchemaDescriptor> {
    let leaf = Node::primitive_type_builder(column.name(), column.physical_type())
        .with_repetition(Repetition::REQUIRED)
        .with_logical_type(column.logical_type_ref().cloned())
        .with_converted_type(column.converted_type())
        .with_length(column.type_length())
        .with_precision(column.type_precision())
        .with_scale(column.type_scale());
    let root = Node::group_type_builder("sample").with_fields(vec![Arc::new(leaf.build()?)]);
    Ok(SchemaDescriptor::new(Arc::new(root.build()?)))
}
