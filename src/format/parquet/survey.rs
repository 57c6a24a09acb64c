//! Checks files whose rows are to be joined, and sets up the writer to match them.

use std::collections::BTreeSet;

use parquet::basic::{
    BrotliLevel, Compression, ConvertedType, Encoding, GzipLevel, SortOrder, Type, ZstdLevel,
};
use parquet::file::properties::{EnabledStatistics, WriterProperties, WriterPropertiesBuilder};
use parquet::schema::types::ColumnDescriptor;

use super::file::ParquetFile;
use super::merge::{check_movable, shared_footer};
use crate::codec::Codec;
use crate::format::{Blob, Result, unsupported};

#[derive(Default)]
pub(super) struct Survey {
    pub rows: u64,
    with_bloom_filter: BTreeSet<usize>,
}

impl Survey {
    /// Each source must be like `first`, and pass `check`.
    pub(super) fn of(
        sources: &[Blob],
        first: &ParquetFile,
        check: impl Fn(&ParquetFile) -> Result<()>,
    ) -> Result<Self> {
        let shared = shared_footer(first);
        let mut survey = Self::default();
        for source in sources {
            let file = ParquetFile::open(source.clone())?;
            file.check_layout()?;
            check(&file)?;
            check_movable(&file)?;
            if shared_footer(&file) != shared {
                return unsupported("the files differ in schema or footer metadata");
            }
            survey.rows = survey.rows.saturating_add(file.rows());
            for (index, chunk) in file.chunks.iter().enumerate() {
                if file.bloom_filter(chunk)?.is_some() {
                    survey.with_bloom_filter.insert(index % file.columns());
                }
            }
        }
        Ok(survey)
    }

    /// Keeps the bloom filters and the special encodings that the sources use.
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
            builder = builder.set_column_statistics_enabled(path(), true_statistics(column));
        }
        let groups = first.metadata.row_groups().iter().take(1);
        for chunk in groups.flat_map(|group| group.columns()) {
            let path = || chunk.column_path().clone();
            if chunk.encodings().all(|encoding| !is_dictionary(encoding)) {
                builder = builder.set_column_dictionary_enabled(path(), false);
            }
            if let Some(encoding) = chunk.encodings().find(|encoding| is_special(*encoding)) {
                builder = builder.set_column_encoding(path(), encoding);
            }
        }
        Ok(builder)
    }
}

/// The statistics that the `parquet` crate's writer gets right for a column.
pub(super) fn true_statistics(column: &ColumnDescriptor) -> EnabledStatistics {
    match (column.physical_type(), column.converted_type()) {
        // It compares decimals of unequal lengths without aligning them.
        (Type::INT96, _) | (Type::BYTE_ARRAY, ConvertedType::DECIMAL) => EnabledStatistics::None,
        _ if column.sort_order() == SortOrder::UNDEFINED => EnabledStatistics::None,
        // It takes a page with as many nulls as rows for one without values, as in `[1, null]`.
        _ if column.max_rep_level() > 0 => EnabledStatistics::Chunk,
        _ => EnabledStatistics::Page,
    }
}

fn is_dictionary(encoding: Encoding) -> bool {
    matches!(
        encoding,
        Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY
    )
}

fn is_special(encoding: Encoding) -> bool {
    matches!(
        encoding,
        Encoding::DELTA_BINARY_PACKED
            | Encoding::DELTA_LENGTH_BYTE_ARRAY
            | Encoding::DELTA_BYTE_ARRAY
            | Encoding::BYTE_STREAM_SPLIT
    )
}
