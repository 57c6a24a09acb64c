//! Checks files whose rows are to be joined, and sets up the writer to match them.

use std::collections::BTreeSet;

use parquet::basic::{
    BrotliLevel, Compression, ConvertedType, Encoding, GzipLevel, SortOrder, Type, ZstdLevel,
};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::properties::{EnabledStatistics, WriterProperties, WriterPropertiesBuilder};
use parquet::schema::types::ColumnDescriptor;

use super::file::ParquetFile;
use super::merge::{check_movable, shared_footer};
use crate::codec::Codec;
use crate::format::{Blob, Result, unsupported};

/// The size limit for a dictionary that must be kept: a little below the page size limit.
const KEPT_DICTIONARY_BYTES: usize = 100 << 20;

#[derive(Default)]
pub(super) struct Sources {
    pub rows: u64,
    with_bloom_filter: BTreeSet<usize>,
    with_dictionary: BTreeSet<usize>,
    /// The columns of [`keeps_dictionary`] that have a page which uses no dictionary.
    partly_plain: BTreeSet<usize>,
}

impl Sources {
    /// Checks that each source has movable rows, is like `first` in its footer, and passes `check`.
    pub(super) fn new(
        sources: &[Blob],
        first: &ParquetFile,
        check: impl Fn(&ParquetFile) -> Result<()>,
    ) -> Result<Self> {
        let shared = shared_footer(first);
        let mut checked = Self::default();
        for source in sources {
            let file = ParquetFile::open(source.clone())?;
            file.check_layout()?;
            check(&file)?;
            check_movable(&file)?;
            if shared_footer(&file) != shared {
                return unsupported("the files differ in schema or footer metadata");
            }
            checked.rows = checked.rows.saturating_add(file.rows());
            for (index, chunk) in file.chunks.iter().enumerate() {
                let leaf = index % file.columns();
                if file.bloom_filter(chunk)?.is_some() {
                    checked.with_bloom_filter.insert(leaf);
                }
                let group = file.metadata.row_group(index / file.columns());
                if group.column(leaf).encodings().any(is_dictionary) {
                    checked.with_dictionary.insert(leaf);
                }
                if keeps_dictionary(&file.column(leaf)) && has_plain_values(&file, index) {
                    checked.partly_plain.insert(leaf);
                }
            }
        }
        Ok(checked)
    }

    /// The writer's properties, with the bloom filters of the sources. Values are plain or in a
    /// dictionary, since only a write spec knows which other encodings the readers support.
    pub(super) fn properties(
        &self,
        first: &ParquetFile,
        codec: Codec,
        group_rows: u64,
    ) -> Result<WriterPropertiesBuilder> {
        let mut builder = WriterProperties::builder().set_compression(match codec {
            Codec::Uncompressed | Codec::Tuned => Compression::UNCOMPRESSED,
            Codec::Snappy => Compression::SNAPPY,
            Codec::Lz4Raw => Compression::LZ4_RAW,
            Codec::Gzip(level) => Compression::GZIP(GzipLevel::try_new(level.into())?),
            Codec::Zstd(level) => Compression::ZSTD(ZstdLevel::try_new(level.into())?),
            Codec::Brotli(level) => Compression::BROTLI(BrotliLevel::try_new(level.into())?),
        });
        let schema = first.metadata.file_metadata().schema_descr();
        for (index, column) in schema.columns().iter().enumerate() {
            let path = || column.path().clone();
            if self.with_bloom_filter.contains(&index) {
                builder = builder
                    .set_column_bloom_filter_enabled(path(), true)
                    .set_column_bloom_filter_max_ndv(path(), self.rows.min(group_rows).max(1));
            }
            if keeps_dictionary(column) && !self.partly_plain.contains(&index) {
                builder =
                    builder.set_column_dictionary_page_size_limit(path(), KEPT_DICTIONARY_BYTES);
            }
            builder = builder
                .set_column_dictionary_enabled(path(), self.with_dictionary.contains(&index))
                .set_column_statistics_enabled(path(), true_statistics(column));
        }
        Ok(builder)
    }
}

/// The statistics that the `parquet` crate's writer gets right for a column.
pub(super) fn true_statistics(column: &ColumnDescriptor) -> EnabledStatistics {
    match (column.physical_type(), column.converted_type()) {
        // The writer compares decimals of unequal lengths without aligning them.
        (Type::INT96, _) | (Type::BYTE_ARRAY, ConvertedType::DECIMAL) => EnabledStatistics::None,
        _ if column.sort_order() == SortOrder::UNDEFINED => EnabledStatistics::None,
        // The writer marks a page with as many nulls as rows as all null, as for `[1, null]`.
        _ if column.max_rep_level() > 0 => EnabledStatistics::Chunk,
        _ => EnabledStatistics::Page,
    }
}

/// Whether a column that is all in dictionaries must stay so, however large the joined one gets.
/// fastparquet misreads plain values in a list, and plain strings beside those of a dictionary.
/// Iceberg rejects plain milliseconds.
fn keeps_dictionary(column: &ColumnDescriptor) -> bool {
    column.max_rep_level() > 0 || column.physical_type() == Type::BYTE_ARRAY || is_in_millis(column)
}

pub(super) fn is_in_millis(column: &ColumnDescriptor) -> bool {
    column.converted_type() == ConvertedType::TIMESTAMP_MILLIS
}

/// Whether the chunk at `index` has a data page that uses no dictionary, and is not all null.
pub(super) fn has_plain_values(file: &ParquetFile, index: usize) -> bool {
    let group = file.metadata.row_group(index / file.columns());
    let mut pages = file.pages(&file.chunks[index]).flatten();
    !is_all_null(group.column(index % file.columns()))
        && pages.any(|page| !page.is_dictionary() && !page.is_indexed())
}

pub(super) fn is_all_null(chunk: &ColumnChunkMetaData) -> bool {
    chunk.statistics().and_then(|s| s.null_count_opt()) == Some(chunk.num_values() as u64)
}

pub(super) fn is_dictionary(encoding: Encoding) -> bool {
    matches!(
        encoding,
        Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY
    )
}
