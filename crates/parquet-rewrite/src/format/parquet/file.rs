//! A Parquet file's footer, and a map of where its bytes lie.

use std::io::Write;
use std::ops::Range;

use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};
use parquet::schema::types::ColumnDescPtr;

use super::fields::{bloom_header, chunk, column, footer, row_group, schema_element};
use super::pages::{PageCodec, Pages};
use super::thrift::{Struct, Value};
use crate::format::compress::Blocks;
use crate::format::{Blob, Result, Spool, damaged, unsupported};

pub(super) const MAGIC: &[u8; 4] = b"PAR1";
const ENCRYPTED_MAGIC: &[u8; 4] = b"PARE";
const TAIL_BYTES: u64 = 8;
/// The limit for a footer, a page header, a page index and the gap between two parts.
const MAX_METADATA_BYTES: u64 = 32 << 20;
/// The limit for nesting, since the `parquet` crate builds schemas by recursion.
const MAX_SCHEMA_DEPTH: usize = 100;

pub struct ParquetFile {
    pub(super) blob: Blob,
    pub(super) footer: Struct,
    pub(super) footer_start: u64,
    /// The same footer as the `parquet` crate reads it.
    pub(super) metadata: ParquetMetaData,
    /// The column chunks, ordered by row group and then by leaf column.
    pub(super) chunks: Vec<Chunk>,
}

pub(super) struct Chunk {
    pub pages: Range<u64>,
    pub raw_bytes: u64,
    pub codec: PageCodec,
    /// Whether the footer says that the first page is a dictionary.
    pub has_dictionary_offset: bool,
    bloom_filter: Option<(u64, Option<u64>)>,
    pub column_index: Option<Range<u64>>,
    pub offset_index: Option<Range<u64>>,
}

impl ParquetFile {
    pub fn open(blob: Blob) -> Result<Self> {
        let footer_range = footer_range(&blob)?;
        let footer_bytes = blob.read(footer_range.clone())?;
        let footer = Struct::parse(&footer_bytes)?;
        if footer.get(footer::ENCRYPTION_ALGORITHM).is_some() {
            return unsupported("encrypted");
        }
        check_schema_shape(&footer)?;
        let chunks = footer
            .children(footer::ROW_GROUPS)
            .flat_map(|group| group.children(row_group::COLUMNS))
            .map(|entry| Chunk::locate(entry, footer_range.start))
            .collect::<Result<Vec<_>>>()?;
        let metadata = ParquetMetaDataReader::decode_metadata(&footer_bytes)?;
        let columns = metadata.file_metadata().schema_descr().num_columns();
        if chunks.len() != columns * metadata.num_row_groups() {
            return damaged("its row groups do not match its schema");
        }
        if metadata.row_groups().iter().any(|g| g.num_rows() < 0) {
            return damaged("a row group has a negative number of rows");
        }
        Ok(Self {
            blob,
            footer,
            footer_start: footer_range.start,
            metadata,
            chunks,
        })
    }

    /// The footer, with the page indexes that readers fetch along with it.
    pub fn tail(&self) -> Result<bytes::Bytes> {
        let indexes = self
            .chunks
            .iter()
            .flat_map(|c| [&c.column_index, &c.offset_index]);
        let start = indexes
            .flatten()
            .fold(self.footer_start, |start, index| start.min(index.start));
        if self.blob.size() - start > MAX_METADATA_BYTES {
            return unsupported("its page indexes lie too far from its footer");
        }
        Ok(self.blob.read(start..self.blob.size())?)
    }

    pub fn rows(&self) -> u64 {
        let groups = self.metadata.row_groups().iter();
        groups.fold(0, |rows, g| rows.saturating_add(g.num_rows() as u64))
    }

    pub fn row_groups(&self) -> u64 {
        self.metadata.num_row_groups() as u64
    }

    /// The number of leaf columns.
    pub fn columns(&self) -> usize {
        self.metadata.file_metadata().schema_descr().num_columns()
    }

    pub(super) fn column(&self, leaf: usize) -> ColumnDescPtr {
        self.metadata.file_metadata().schema_descr().column(leaf)
    }

    pub(super) fn root_column(&self, leaf: usize) -> usize {
        self.metadata
            .file_metadata()
            .schema_descr()
            .get_column_root_idx(leaf)
    }

    /// The name, and the stored and uncompressed bytes, of each top-level column.
    pub fn column_bytes(&self) -> Vec<(String, [f64; 2])> {
        let fields = self.metadata.file_metadata().schema().get_fields().iter();
        let mut columns: Vec<_> = fields
            .map(|field| (field.name().to_string(), [0.0; 2]))
            .collect();
        for (index, chunk) in self.chunks.iter().enumerate() {
            let (_, [stored, raw]) = &mut columns[self.root_column(index % self.columns())];
            *stored += chunk.stored_bytes() as f64;
            *raw += chunk.raw_bytes as f64;
        }
        columns
    }

    /// The keys of the footer's metadata, and the names of the top-level columns.
    pub fn keys_and_columns(&self) -> impl Iterator<Item = &str> {
        let metadata = self.metadata.file_metadata();
        let pairs = metadata.key_value_metadata().into_iter().flatten();
        let columns = metadata.schema().get_fields().iter();
        (pairs.map(|pair| pair.key.as_str())).chain(columns.map(|column| column.name()))
    }

    /// Whether every top-level column has a field id, by which table formats track columns.
    pub fn has_field_ids(&self) -> bool {
        let columns = self.metadata.file_metadata().schema().get_fields();
        let mut infos = columns.iter().map(|column| column.get_basic_info());
        !columns.is_empty() && infos.all(|info| info.has_id() && info.id() >= 0)
    }

    /// The codec of all pages, or `mixed`.
    pub fn codec_label(&self) -> &'static str {
        let mut labels = self.chunks.iter().map(|chunk| chunk.codec.label());
        match labels.next() {
            None => "uncompressed",
            Some(first) if labels.all(|label| label == first) => first,
            Some(_) => "mixed",
        }
    }

    /// The bytes outside the column chunks: the footer, indexes and bloom filters.
    pub fn metadata_bytes(&self) -> u64 {
        let pages: u64 = self.chunks.iter().map(Chunk::stored_bytes).sum();
        self.blob.size().saturating_sub(pages)
    }

    /// The size that the file would have with no compression.
    pub fn raw_bytes(&self) -> u64 {
        let raw = self.chunks.iter().map(|chunk| chunk.raw_bytes);
        raw.fold(self.metadata_bytes(), u64::saturating_add)
    }

    pub(super) fn pages<'a>(&'a self, chunk: &Chunk) -> Pages<'a> {
        Pages::new(&self.blob, chunk.pages.clone())
    }

    pub(super) fn bloom_filter(&self, chunk: &Chunk) -> Result<Option<Range<u64>>> {
        let Some((start, length)) = chunk.bloom_filter else {
            return Ok(None);
        };
        let length = match length {
            Some(length) => length,
            None => {
                let (header, length) = read_struct(&self.blob, start..self.footer_start)?;
                length + header.size(bloom_header::NUM_BYTES)?
            }
        };
        within(start, length, self.footer_start).map(Some)
    }

    /// Refuses a file with bytes that its footer does not account for. They may be an index that
    /// its writer finds by offset, and a rewrite would drop them.
    pub fn check_layout(&self) -> Result<()> {
        let mut parts = Vec::new();
        for chunk in &self.chunks {
            parts.push(chunk.pages.clone());
            parts.extend(self.bloom_filter(chunk)?);
            parts.extend(chunk.column_index.clone());
            parts.extend(chunk.offset_index.clone());
        }
        parts.push(self.footer_start..self.blob.size());
        parts.retain(|part| !part.is_empty());
        parts.sort_by_key(|part| part.start);
        let mut position = MAGIC.len() as u64;
        for part in parts {
            if part.start < position {
                return damaged(format!("two of its parts overlap at byte {}", part.start));
            }
            if !self.is_filler(position..part.start)? {
                return unsupported(format!(
                    "it holds bytes {position}..{} that its footer does not describe",
                    part.start
                ));
            }
            position = part.end;
        }
        Ok(())
    }

    /// Decompresses every page, which checks its sizes and its checksum.
    pub fn check_pages(&self) -> Result<()> {
        let mut blocks = Blocks::default();
        for chunk in &self.chunks {
            for page in self.pages(chunk) {
                page?.decompress_page(&self.blob, chunk.codec, &mut blocks)?;
            }
        }
        Ok(())
    }

    /// Checks the header of a chunk's dictionary page, if any, before the `parquet` crate uses it.
    pub(super) fn check_dictionary(&self, chunk: usize) -> Result<()> {
        self.pages(&self.chunks[chunk]).next().transpose().map(drop)
    }

    /// Whether `gap` holds only zeros, or the copy of a chunk's metadata that old writers append.
    fn is_filler(&self, gap: Range<u64>) -> Result<bool> {
        if gap.end - gap.start > MAX_METADATA_BYTES {
            return Ok(false);
        }
        let bytes = self.blob.read(gap)?;
        let copy = Struct::parse_prefix(&bytes).ok().flatten();
        let padding_from = copy.map_or(0, |(copy, length)| {
            let metadata = copy.child(chunk::META_DATA).unwrap_or(&copy);
            let is_column = metadata.int(column::DATA_PAGE_OFFSET).is_some();
            if is_column { length } else { 0 }
        });
        Ok(bytes[padding_from..].iter().all(|byte| *byte == 0))
    }
}

impl Chunk {
    fn locate(entry: &Struct, end: u64) -> Result<Self> {
        if entry
            .get(chunk::FILE_PATH)
            .is_some_and(|path| *path != Value::Binary(Vec::new()))
        {
            return unsupported("its columns are stored in other files");
        }
        let Some(metadata) = entry.child(chunk::META_DATA) else {
            return damaged("a column chunk has no metadata");
        };
        // Writers use zero for "there is none".
        let offset = |holder: &Struct, id| holder.size(id).ok().filter(|offset| *offset > 0);
        let index = |offset_id, length_id| {
            let locate = |start| match entry.size(length_id)? {
                length @ ..=MAX_METADATA_BYTES => within(start, length, end),
                _ => too_much_metadata(),
            };
            offset(entry, offset_id).map(locate).transpose()
        };
        let starts = column::PAGE_OFFSETS.map(|id| offset(metadata, id));
        let start = starts.into_iter().flatten().min().unwrap_or(0);
        Ok(Self {
            pages: within(start, metadata.size(column::TOTAL_COMPRESSED_SIZE)?, end)?,
            raw_bytes: metadata.size(column::TOTAL_UNCOMPRESSED_SIZE)?,
            codec: PageCodec::from_id(metadata.int(column::CODEC))?,
            has_dictionary_offset: offset(metadata, column::DICTIONARY_PAGE_OFFSET) == Some(start),
            bloom_filter: offset(metadata, column::BLOOM_FILTER_OFFSET)
                .map(|start| (start, offset(metadata, column::BLOOM_FILTER_LENGTH))),
            column_index: index(chunk::COLUMN_INDEX_OFFSET, chunk::COLUMN_INDEX_LENGTH)?,
            offset_index: index(chunk::OFFSET_INDEX_OFFSET, chunk::OFFSET_INDEX_LENGTH)?,
        })
    }

    pub(super) fn stored_bytes(&self) -> u64 {
        self.pages.end - self.pages.start
    }
}

pub(super) fn within(start: u64, length: u64, end: u64) -> Result<Range<u64>> {
    match start.checked_add(length) {
        Some(stop) if stop <= end => Ok(start..stop),
        _ => damaged(format!("a part at byte {start} runs past its bounds")),
    }
}

fn too_much_metadata<T>() -> Result<T> {
    unsupported(format!(
        "it has a footer, header or index of more than {} MiB",
        MAX_METADATA_BYTES >> 20
    ))
}

fn footer_range(blob: &Blob) -> Result<Range<u64>> {
    let Some(end) = blob.size().checked_sub(TAIL_BYTES) else {
        return damaged("it is too short to be Parquet");
    };
    let tail = blob.read(end..blob.size())?;
    let (length, magic) = tail.split_at(4);
    if magic == ENCRYPTED_MAGIC {
        return unsupported("encrypted");
    }
    if magic != MAGIC {
        return damaged("it does not end as a Parquet file does");
    }
    let length = u64::from(u32::from_le_bytes([
        length[0], length[1], length[2], length[3],
    ]));
    match end.checked_sub(length) {
        None | Some(..4) => damaged("its footer is longer than the file"),
        Some(_) if length > MAX_METADATA_BYTES => too_much_metadata(),
        Some(start) => Ok(start..end),
    }
}

pub(super) fn write_footer(footer: &Struct, out: &mut Spool) -> Result<()> {
    let bytes = footer.to_bytes();
    out.write_all(&bytes)?;
    out.write_all(&(bytes.len() as u32).to_le_bytes())?;
    Ok(out.write_all(MAGIC)?)
}

/// Reads the Thrift struct at the start of `range`, and returns it with its length.
pub(super) fn read_struct(blob: &Blob, range: Range<u64>) -> Result<(Struct, u64)> {
    let mut window = 1 << 10;
    loop {
        let end = range.end.min(range.start.saturating_add(window));
        if let Some((parsed, length)) = Struct::parse_prefix(&blob.read(range.start..end)?)? {
            return Ok((parsed, length as u64));
        }
        if end == range.end {
            return damaged(format!("the header at byte {} is cut short", range.start));
        }
        if window >= MAX_METADATA_BYTES {
            return too_much_metadata();
        }
        window *= 8;
    }
}

/// Checks, without recursion, that the flattened schema is a tree and is not too deep.
fn check_schema_shape(footer: &Struct) -> Result<()> {
    let mut children_left: Vec<i64> = Vec::new();
    for element in footer.children(footer::SCHEMA) {
        while children_left.pop_if(|left| *left == 0).is_some() {}
        if let Some(left) = children_left.last_mut() {
            *left -= 1;
        }
        children_left.push(
            element
                .int(schema_element::NUM_CHILDREN)
                .unwrap_or(0)
                .max(-1),
        );
        if children_left.len() > MAX_SCHEMA_DEPTH {
            return unsupported(format!("its schema nests deeper than {MAX_SCHEMA_DEPTH}"));
        }
    }
    if children_left.iter().any(|left| *left != 0) {
        return damaged("its schema is not a tree");
    }
    Ok(())
}
