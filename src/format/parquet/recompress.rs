//! Changes the codec of a file page by page, without decoding a value.

use std::io::Write;
use std::ops::Range;

use super::fields::{chunk, column, footer, offset_index, page, page_location, page_v2, row_group};
use super::file::{Chunk, MAGIC, ParquetFile, write_footer};
use super::pages::{PageCodec, checksum};
use super::thrift::{Struct, Value};
use crate::codec::Codec;
use crate::format::compress::Blocks;
use crate::format::{Result, Spool, damaged};

/// Where the parts of one chunk went.
#[derive(Default)]
struct Moved {
    /// The old start and the new extent of each page, header included.
    pages: Vec<(u64, Range<u64>)>,
    extent: Range<u64>,
    raw_bytes: u64,
    bloom_filter: Option<u64>,
    column_index: Option<u64>,
    offset_index: Option<Range<u64>>,
}

pub(crate) fn recompress(file: &ParquetFile, codec: Codec, out: &mut Spool) -> Result<()> {
    file.check_layout()?;
    out.write_all(MAGIC)?;
    let mut blocks = Blocks::default();
    let mut moved = file
        .chunks
        .iter()
        .map(|chunk| write_pages(file, chunk, codec, &mut blocks, out))
        .collect::<Result<Vec<_>>>()?;

    // Each kind stays together, so that readers fetch all page indexes in one request.
    for (chunk, moved) in file.chunks.iter().zip(&mut moved) {
        moved.bloom_filter = copy(file, file.bloom_filter(chunk)?, out)?;
    }
    for (chunk, moved) in file.chunks.iter().zip(&mut moved) {
        moved.column_index = copy(file, chunk.column_index.clone(), out)?;
    }
    for (chunk, moved) in file.chunks.iter().zip(&mut moved) {
        if let Some(range) = chunk.offset_index.clone() {
            let start = out.position();
            let index = Struct::parse(&file.blob.read(range)?)?;
            out.write_all(&moved.patch_offset_index(index)?.to_bytes())?;
            moved.offset_index = Some(start..out.position());
        }
    }
    write_footer(&patch_footer(file, &moved, codec)?, out)
}

fn write_pages(
    file: &ParquetFile,
    chunk: &Chunk,
    codec: Codec,
    blocks: &mut Blocks,
    out: &mut Spool,
) -> Result<Moved> {
    let mut moved = Moved::default();
    moved.extent.start = out.position();
    for source in file.pages(chunk) {
        let source = source?;
        let unpacked = source.unpack(&file.blob, chunk.codec, blocks)?;
        let (levels, packed) = (&unpacked.levels, blocks.compress(codec, &unpacked.values)?);

        let mut header = source.header;
        header.update(page::COMPRESSED_SIZE, (levels.len() + packed.len()) as i64);
        if header.get(page::CRC).is_some() {
            header.update(page::CRC, checksum(&[levels, &packed]));
        }
        if let Some(v2) = header.child_mut(page::DATA_HEADER_V2) {
            let is_compressed = Value::Bool(codec != Codec::Uncompressed);
            v2.put(page_v2::IS_COMPRESSED, Some(is_compressed));
        }
        let header = header.to_bytes();

        let start = out.position();
        for part in [&header[..], levels, &packed] {
            out.write_all(part)?;
        }
        moved.raw_bytes += header.len() as u64 + source.raw_bytes;
        moved.pages.push((source.start, start..out.position()));
    }
    moved.extent.end = out.position();
    Ok(moved)
}

fn copy(file: &ParquetFile, part: Option<Range<u64>>, out: &mut Spool) -> Result<Option<u64>> {
    let Some(part) = part else { return Ok(None) };
    let start = out.position();
    std::io::copy(&mut file.blob.slice(part)?.reader(), out)?;
    Ok(Some(start))
}

fn patch_footer(file: &ParquetFile, moved: &[Moved], codec: Codec) -> Result<Struct> {
    let mut patched = file.footer.clone();
    let mut chunks = file.chunks.iter().zip(moved);
    for group in patched.children_mut(footer::ROW_GROUPS) {
        let (mut start, mut raw_bytes, mut stored_bytes) = (None, 0, 0);
        for (entry, (chunk, moved)) in group.children_mut(row_group::COLUMNS).zip(&mut chunks) {
            moved.patch_chunk(entry, chunk, codec)?;
            start.get_or_insert(moved.extent.start);
            raw_bytes += moved.raw_bytes;
            stored_bytes += length(&moved.extent);
        }
        group.update(row_group::FILE_OFFSET, start.unwrap_or(0) as i64);
        group.update(row_group::TOTAL_BYTE_SIZE, raw_bytes as i64);
        group.update(row_group::TOTAL_COMPRESSED_SIZE, stored_bytes);
    }
    Ok(patched)
}

impl Moved {
    fn page(&self, old_start: u64) -> Result<&Range<u64>> {
        match self.pages.binary_search_by_key(&old_start, |(old, _)| *old) {
            Ok(index) => Ok(&self.pages[index].1),
            Err(_) => damaged(format!("its metadata expects a page at byte {old_start}")),
        }
    }

    fn patch_offset_index(&self, mut index: Struct) -> Result<Struct> {
        for location in index.children_mut(offset_index::PAGE_LOCATIONS) {
            let page = self.page(location.size(page_location::OFFSET)?)?;
            location.update(page_location::OFFSET, page.start as i64);
            location.update(page_location::COMPRESSED_SIZE, length(page));
        }
        Ok(index)
    }

    fn patch_chunk(&self, entry: &mut Struct, old: &Chunk, codec: Codec) -> Result<()> {
        // Deprecated, and writers disagree on what it points at.
        if entry.int(chunk::FILE_OFFSET) != Some(0) {
            entry.update(chunk::FILE_OFFSET, self.extent.start as i64);
        }
        if let Some(start) = self.column_index {
            entry.update(chunk::COLUMN_INDEX_OFFSET, start as i64);
        }
        if let Some(index) = &self.offset_index {
            entry.update(chunk::OFFSET_INDEX_OFFSET, index.start as i64);
            entry.update(chunk::OFFSET_INDEX_LENGTH, length(index));
        }
        let Some(metadata) = entry.child_mut(chunk::META_DATA) else {
            return damaged("a column chunk has no metadata");
        };
        metadata.update(column::CODEC, PageCodec::id(codec));
        metadata.update(column::TOTAL_UNCOMPRESSED_SIZE, self.raw_bytes as i64);
        metadata.update(column::TOTAL_COMPRESSED_SIZE, length(&self.extent));
        if let Some(start) = self.bloom_filter {
            metadata.update(column::BLOOM_FILTER_OFFSET, start as i64);
        }
        for id in column::PAGE_OFFSETS {
            let start = match metadata.size(id).unwrap_or(0) {
                0 => continue,
                // A chunk with no data page.
                start if start == old.pages.end => self.extent.end,
                start => self.page(start)?.start,
            };
            metadata.update(id, start as i64);
        }
        Ok(())
    }
}

fn length(range: &Range<u64>) -> i64 {
    (range.end - range.start) as i64
}
