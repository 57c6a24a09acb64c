//! Encodes the values of one column chunk anew, page by page.

use super::decode::Decoder;
use super::dictionary::Dictionary;
use super::encode::{IndexEncoder, QUICK_CODEC, encode};
use super::page::{Encoded, Parts, dictionary_header, set_encoding};
use super::spec::ColumnSpec;
use crate::codec::Codec;
use crate::format::compress::Blocks;
use crate::format::parquet::ParquetFile;
use crate::format::parquet::byte_strings::{Cells, value_width};
use crate::format::parquet::fields::{column, dictionary, encoding_stats, page, page_v1, page_v2};
use crate::format::parquet::pages::{DecompressedPage, Page};
use crate::format::parquet::recompress::{CompressedPage, Moved, PageFields, write_pages};
use crate::format::parquet::thrift::{Struct, Value};
use crate::format::{Result, Spool, unsupported};
use parquet::basic::Encoding;
use std::collections::{BTreeMap, BTreeSet};

/// The limit for the values of one page once they are decoded.
const MAX_PLAIN_PAGE_BYTES: usize = 64 << 20;
/// The limit for the values of a chunk that gets a dictionary, since all its indexes are held.
const MAX_INDEXES: usize = 32 << 20;
/// Of this many old pages, one is compressed to compare the encodings.
pub(super) const COMPARED_ONE_IN: usize = 4;
/// The ratio of new to old size above which the encodings are compared in the real codec too.
pub(super) const CLEAR_WIN: f64 = 0.97;

/// The new pages of a chunk.
pub(super) struct Reencoded {
    pub pages: Vec<CompressedPage>,
    /// Whether it is so much smaller in the quick codec that the real one need not be compared.
    pub is_clear_win: bool,
}

impl Reencoded {
    pub(super) fn write(self, codec: Codec, out: &mut Spool) -> Result<Moved> {
        let headers: Vec<Struct> = self.pages.iter().map(|page| page.header.clone()).collect();
        let mut moved = write_pages(self.pages.into_iter().map(Ok), Some(codec), out)?;
        let starts = moved.pages.iter().map(|(_, extent)| extent.start);
        moved.page_fields = Some(page_fields(starts.zip(&headers)));
        Ok(moved)
    }
}

pub(super) fn is_slow(codec: Codec) -> bool {
    matches!(codec, Codec::Zstd(4..) | Codec::Gzip(_) | Codec::Brotli(_))
}

/// Encodes the chunk at `index` anew, and gives up once it is larger than `limit`.
pub(super) fn reencode(
    file: &ParquetFile,
    index: usize,
    ColumnSpec(value_encoding, codec): ColumnSpec,
    limit: u64,
    blocks: &mut Blocks,
) -> Result<Reencoded> {
    let (chunk, column) = (&file.chunks[index], &file.column(index % file.columns()));
    let Some(first) = file
        .pages(chunk)
        .flatten()
        .find(|page| !page.is_dictionary())
    else {
        return unsupported("the chunk has no data page");
    };
    let mut decoder = Decoder::new(column);
    let quick_codec = if is_slow(codec) { QUICK_CODEC } else { codec };
    // The new page, and its size in the quick codec.
    let pack = |start, header, decompressed: DecompressedPage, blocks: &mut Blocks| -> Result<_> {
        let compressed = CompressedPage::new(start, header, &decompressed, codec, blocks)?;
        let quick_bytes = match is_slow(codec) {
            true => blocks.compress(quick_codec, &decompressed.values)?.len(),
            false => compressed.body.len() - decompressed.levels.len(),
        };
        Ok((compressed, quick_bytes + decompressed.levels.len()))
    };
    let mut pages = Vec::new();
    let (mut old_size, mut new_bytes) = (OldSize::default(), 0);
    let mut add = |start, mut header, parts: &Parts, encoded: Encoded, blocks: &mut Blocks| {
        set_encoding(&mut header, encoded.encoding);
        let (compressed, bytes) = pack(start, header, parts.with_values(&encoded.bytes), blocks)?;
        pages.push(compressed);
        new_bytes += bytes;
        match new_bytes as u64 > limit {
            true => unsupported("the new encoding is larger"),
            false => Ok(()),
        }
    };
    // With a dictionary, pages wait until all its entries are known and put in order.
    let mut dictionary = Dictionary::new(value_width(column));
    let (mut waiting, mut all_indexes, mut held) = (Vec::new(), Vec::new(), 0);
    let mut new_index = Vec::new();
    for source in file.pages(chunk) {
        let source = source?;
        let decompressed = source.decompress_page(&file.blob, chunk.codec, blocks)?;
        old_size.add(&source, &decompressed, quick_codec, blocks)?;
        let parts = Parts::new(&source, decompressed, column)?;
        if source.is_dictionary() {
            decoder.set_dictionary(&parts.values);
            if value_encoding.has_dictionary() {
                let entries = decode_all(&mut Decoder::new(column), &parts.values.as_plain())?;
                new_index = dictionary.indexes(&entries)?;
            }
            continue;
        }
        if !value_encoding.has_dictionary() {
            let encoded = encode(value_encoding, &decode_all(&mut decoder, &parts.values)?)?;
            add(source.start, source.header, &parts, encoded, blocks)?;
            continue;
        }
        held += parts.values.count;
        if held > MAX_INDEXES {
            return unsupported("the chunk has too many values for a new dictionary");
        }
        all_indexes.push(if source.is_indexed() {
            let old = parts.values.indexes(new_index.len())?.into_iter();
            old.map(|index| new_index[index as usize]).collect()
        } else {
            dictionary.indexes(&decode_all(&mut decoder, &parts.values)?)?
        });
        waiting.push((source, parts));
    }
    if value_encoding.has_dictionary() {
        if dictionary.entries.len() == 0 {
            return unsupported("the chunk has no value to put in a dictionary");
        }
        let encoder = IndexEncoder {
            value_encoding,
            is_v1: first.header.get(page::DATA_HEADER).is_some(),
        };
        let entries = encoder.finish(&dictionary, (&mut all_indexes, 1.0), blocks)?;
        for ((source, parts), indexes) in waiting.into_iter().zip(all_indexes) {
            let encoded = encoder.encode(&indexes, 0);
            add(source.start, source.header, &parts, encoded, blocks)?;
        }
        let header = dictionary_header(&entries, first.header.get(page::CRC).is_some());
        let decompressed = DecompressedPage {
            levels: Default::default(),
            values: entries.bytes.into(),
        };
        let (compressed, bytes) = pack(0, header, decompressed, blocks)?;
        new_bytes += bytes + compressed.header.to_bytes().len();
        pages.insert(0, compressed);
    }
    let is_clear_win = (new_bytes as f64) < CLEAR_WIN * old_size.bytes();
    Ok(Reencoded {
        pages,
        is_clear_win,
    })
}

/// The size of a chunk in its old encoding and the quick codec, going by some of its pages.
#[derive(Default)]
struct OldSize {
    dictionary: usize,
    /// For pages of values and pages of indexes.
    kinds: [PagesSize; 2],
}

#[derive(Default)]
struct PagesSize {
    count: usize,
    stored: u64,
    /// The stored bytes of the pages that were compressed, and what that made of them.
    tried: (u64, usize),
}

impl OldSize {
    fn add(
        &mut self,
        page: &Page,
        decompressed: &DecompressedPage,
        codec: Codec,
        blocks: &mut Blocks,
    ) -> Result<()> {
        let mut size = || {
            Result::<_>::Ok(
                blocks.compress(codec, &decompressed.values)?.len() + decompressed.levels.len(),
            )
        };
        if page.is_dictionary() {
            self.dictionary += size()? + (page.body.start - page.start) as usize;
            return Ok(());
        }
        let (kind, stored) = (
            &mut self.kinds[usize::from(page.is_indexed())],
            page.body.end - page.body.start,
        );
        if kind.count.is_multiple_of(COMPARED_ONE_IN) {
            kind.tried = (kind.tried.0 + stored, kind.tried.1 + size()?);
        }
        (kind.count, kind.stored) = (kind.count + 1, kind.stored + stored);
        Ok(())
    }

    fn bytes(&self) -> f64 {
        let of_kind = |kind: &PagesSize| {
            kind.tried.1 as f64 * kind.stored as f64 / kind.tried.0.max(1) as f64
        };
        self.dictionary as f64 + self.kinds.iter().map(of_kind).sum::<f64>()
    }
}

fn decode_all(decoder: &mut Decoder, page: &Encoded) -> Result<Cells> {
    let values = decoder.decode(page, MAX_PLAIN_PAGE_BYTES)?;
    if values.len() < page.count || values.plain_bytes() > MAX_PLAIN_PAGE_BYTES {
        return unsupported("a page is too large once it is decoded");
    }
    Ok(values)
}

/// The chunk metadata for pages with these starts and headers. It must be exact: readers skip a row
/// group by its dictionary if these encodings say that all of its values are in it.
pub(super) fn page_fields<'a>(pages: impl Iterator<Item = (u64, &'a Struct)>) -> PageFields {
    let (mut dictionary_start, mut data_start) = (None, None);
    let mut counts: BTreeMap<(i64, i64), i64> = BTreeMap::new();
    for (start, header) in pages {
        let kinds = [
            (page::DICTIONARY_HEADER, dictionary::ENCODING),
            (page::DATA_HEADER, page_v1::ENCODING),
            (page::DATA_HEADER_V2, page_v2::ENCODING),
        ];
        let encoding = kinds
            .iter()
            .find_map(|(kind, id)| header.child(*kind)?.int(*id));
        *counts
            .entry(header.int(page::TYPE).zip(encoding).unwrap_or_default())
            .or_default() += 1;
        match header.get(page::DICTIONARY_HEADER) {
            Some(_) => dictionary_start.get_or_insert(start as i64),
            None => data_start.get_or_insert(start as i64),
        };
    }
    let of_values = counts.keys().map(|(_, encoding)| *encoding);
    let encodings: BTreeSet<i64> = of_values.chain([Encoding::RLE as i64]).collect();
    let encodings = encodings.into_iter().map(Value::int32).collect();
    let stats = counts.into_iter().map(|((page_type, encoding), count)| {
        Value::Struct(Struct::from([
            (encoding_stats::PAGE_TYPE, Value::int32(page_type)),
            (encoding_stats::ENCODING, Value::int32(encoding)),
            (encoding_stats::COUNT, Value::int32(count)),
        ]))
    });
    [
        (column::ENCODINGS, Some(Value::list(encodings))),
        (column::DATA_PAGE_OFFSET, data_start.map(Value::int64)),
        (column::INDEX_PAGE_OFFSET, None),
        (
            column::DICTIONARY_PAGE_OFFSET,
            dictionary_start.map(Value::int64),
        ),
        (column::ENCODING_STATS, Some(Value::list(stats.collect()))),
    ]
}
