//! Picks and decodes a few pages of a column that stand for all of it.

use std::ops::Range;

use parquet::basic::Encoding;
use parquet::schema::types::ColumnDescPtr;

use super::decode::Decoder;
use super::dictionary::MAX_DICTIONARY_BYTES;
use super::page::{Encoded, Parts};
use crate::codec::Codec;
use crate::format::compress::Blocks;
use crate::format::parquet::ParquetFile;
use crate::format::parquet::byte_strings::Cells;
use crate::format::parquet::fields::{offset_index, page_location};
use crate::format::parquet::file::Chunk;
use crate::format::parquet::pages::{Page, PageCodec, Pages};
use crate::format::parquet::thrift::Struct;
use crate::format::sample::{timed, timed_warm};
use crate::format::{Blob, Result, damaged, spread, unsupported};

/// The decoded bytes to aim for in a file. Columns share them by their stored size.
const SAMPLE_BYTES: f64 = (6 << 20) as f64;
/// The bounds for how much of one page is decoded. Within them, the column's share decides.
const PAGE_BYTES: (usize, usize) = (192 << 10, 6 << 20);
/// The total that the lower bounds of all columns may take. In a wide file, each shrinks to fit.
const WIDE_FILE_BYTES: usize = 8 << 20;
const ROW_GROUPS: (usize, usize) = (3, 32);
const MAX_PAGES: usize = 64;
/// The factor within which the bytes per row of pages count as alike.
const ALIKE: f64 = 1.25;

pub(super) struct ChunkSample {
    /// How many chunks like this one the column has.
    pub weight: f64,
    pub dictionary: Option<SampledPage>,
    pub pages: Vec<SampledPage>,
}

pub(super) struct SampledPage {
    pub parts: Parts,
    /// The first values or all of them, or `None` if they cannot be decoded.
    pub values: Option<Cells>,
    pub is_indexed: bool,
    pub header_bytes: f64,
    /// How many pages like this one the chunk has, by their stored size and by their content.
    pub stored_weight: f64,
    pub content_weight: f64,
    pub decompress_s: f64,
    pub decode_s: f64,
}

impl SampledPage {
    pub(super) fn decoded(&self) -> Result<&Cells> {
        self.values
            .as_ref()
            .map_or_else(|| unsupported("a page cannot be decoded"), Ok)
    }

    /// The share of the page that `values` holds.
    pub(super) fn share(&self) -> f64 {
        match (&self.values, self.parts.values.count) {
            (Some(values), count @ 1..) => values.len() as f64 / count as f64,
            _ => 1.0,
        }
    }
}

/// Where a data page lies, and its rows or values.
struct PagePosition {
    extent: Range<u64>,
    rows: f64,
}

impl PagePosition {
    fn bytes(&self) -> f64 {
        (self.extent.end - self.extent.start) as f64
    }
}

/// The row groups that all columns are sampled from, so that they share what is fetched.
pub(super) fn row_groups(file: &ParquetFile) -> Vec<usize> {
    let groups = file.metadata.row_groups();
    let rows: Vec<f64> = groups.iter().map(|group| group.num_rows() as f64).collect();
    let fitting = groups.len() as f64 * SAMPLE_BYTES / file.raw_bytes() as f64;
    pick(&rows, (fitting as usize).clamp(ROW_GROUPS.0, ROW_GROUPS.1))
}

/// Up to `count` indexes, evenly spaced by `sizes`, so that a small last part is seldom one.
fn pick(sizes: &[f64], count: usize) -> Vec<usize> {
    if count >= sizes.len() {
        return (0..sizes.len())
            .filter(|index| sizes[*index] > 0.0)
            .collect();
    }
    let step = sizes.iter().sum::<f64>() / count as f64;
    let mut reached = 0.0;
    let marks_below = |position: f64| (position / step).round() as usize;
    let holds_mark = |index: &usize| {
        let before = marks_below(reached);
        reached += sizes[*index];
        marks_below(reached) > before
    };
    (0..sizes.len()).filter(holds_mark).collect()
}

/// Samples a column within `share` of the usual budget, all of which is scaled by `scale`.
pub(super) fn sample_column(
    file: &ParquetFile,
    leaf: usize,
    groups: &[usize],
    (share, scale): (f64, f64),
    blocks: &mut Blocks,
) -> Result<Vec<ChunkSample>> {
    let of_column = || file.chunks.iter().skip(leaf).step_by(file.columns());
    let mut chunks: Vec<usize> = groups
        .iter()
        .map(|group| group * file.columns() + leaf)
        .collect();
    chunks.retain(|chunk| file.chunks[*chunk].stored_bytes() > 0);
    let Some(&middle) = chunks.get(chunks.len() / 2) else {
        return Ok(Vec::new());
    };
    let budget = SAMPLE_BYTES * share;
    let (probe, middle) = (page_positions(file, middle)?, &file.chunks[middle]);
    let rows: f64 = probe.iter().map(|page_position| page_position.rows).sum();
    let chunk_bytes = (middle.raw_bytes as f64).max(rows * size_of::<u64>() as f64);
    let page_bytes = (chunk_bytes / probe.len().max(1) as f64).min(PAGE_BYTES.1 as f64);
    let first = page_at(file, middle.pages.clone())?;
    let dictionary_bytes = if first.is_dictionary() {
        first.raw_bytes
    } else {
        0
    };
    let chunk_count = (budget / (page_bytes + dictionary_bytes as f64)) as usize;
    let chosen: Vec<usize> = spread(chunks.len(), chunk_count.max(1))
        .map(|i| chunks[i])
        .collect();

    let stored = |chunk: &Chunk| chunk.stored_bytes() as f64;
    let weight = of_column().map(stored).sum::<f64>()
        / chosen.iter().map(|c| stored(&file.chunks[*c])).sum::<f64>();
    let pages = (budget / page_bytes).round().min(MAX_PAGES as f64) / chosen.len() as f64;
    let least = PAGE_BYTES.0.min(WIDE_FILE_BYTES.div_ceil(file.columns()));
    let least = (least as f64 * scale.min(1.0)) as usize;
    let max_bytes = (budget as usize).clamp(least, PAGE_BYTES.1);
    let sample = |chunk| {
        let mut sampler = Sampler {
            file,
            chunk,
            max_bytes,
            blocks,
        };
        sampler.sample(weight, pages)
    };
    chosen.into_iter().map(sample).collect()
}

/// Locates a chunk's data pages, by the offset index if any: reading headers fetches the chunk.
fn page_positions(file: &ParquetFile, chunk: usize) -> Result<Vec<PagePosition>> {
    let (group, chunk) = (
        file.metadata.row_group(chunk / file.columns()),
        &file.chunks[chunk],
    );
    let mut page_positions = Vec::new();
    if let Some(range) = chunk.offset_index.clone() {
        let index = Struct::parse(&file.blob.read(range)?)?;
        let mut first_rows = Vec::new();
        for location in index.children(offset_index::PAGE_LOCATIONS) {
            let start = location.size(page_location::OFFSET)?;
            let end = start + location.size(page_location::COMPRESSED_SIZE)?;
            first_rows.push(location.size(page_location::FIRST_ROW_INDEX)? as f64);
            page_positions.push(PagePosition {
                extent: start..end,
                rows: 0.0,
            });
        }
        let mut end_row = group.num_rows() as f64;
        for (page_position, first_row) in page_positions.iter_mut().zip(first_rows).rev() {
            page_position.rows = (end_row - first_row).max(0.0);
            end_row = first_row;
        }
        return Ok(page_positions);
    }
    for page in file.pages(chunk) {
        let page = page?;
        page_positions.extend(page.slots().map(|slots| PagePosition {
            extent: page.start..page.body.end,
            rows: slots as f64,
        }));
    }
    Ok(page_positions)
}

fn page_at(file: &ParquetFile, extent: Range<u64>) -> Result<Page> {
    let page = Pages::new(&file.blob, extent).next();
    page.unwrap_or_else(|| damaged("its offset index lists an empty page"))
}

struct Sampler<'a> {
    file: &'a ParquetFile,
    chunk: usize,
    max_bytes: usize,
    blocks: &'a mut Blocks,
}

impl Sampler<'_> {
    fn column(&self) -> ColumnDescPtr {
        let schema = self.file.metadata.file_metadata().schema_descr();
        schema.column(self.chunk % self.file.columns())
    }

    fn sample(&mut self, weight: f64, count: f64) -> Result<ChunkSample> {
        let file = self.file;
        let mut decoder = Decoder::new(&self.column());
        let mut sample = ChunkSample {
            weight,
            dictionary: None,
            pages: Vec::new(),
        };
        let page_positions = page_positions(file, self.chunk)?;
        let mut indexed = 0;
        let first = page_at(file, file.chunks[self.chunk].pages.clone())?;
        if first.is_dictionary() {
            sample.dictionary = Some(self.read(&first, &mut decoder)?);
            // A writer gives up its dictionary at some page and does not return to it.
            let uses_it = |page_position: &PagePosition| {
                page_at(file, page_position.extent.clone()).is_ok_and(|page| page.is_indexed())
            };
            indexed = page_positions.partition_point(uses_it);
        }
        let bytes = |page_positions: &[PagePosition]| {
            page_positions.iter().map(PagePosition::bytes).sum::<f64>()
        };
        for stratum in [&page_positions[..indexed], &page_positions[indexed..]] {
            let sizes: Vec<f64> = stratum.iter().map(PagePosition::bytes).collect();
            let count = (count * bytes(stratum) / bytes(&page_positions)).round() as usize;
            let chosen = pick(&sizes, count.max(1));
            let scale = |size: fn(&PagePosition) -> f64| {
                stratum.iter().map(size).sum::<f64>()
                    / chosen.iter().map(|i| size(&stratum[*i])).sum::<f64>()
            };
            let (by_bytes, by_rows) = (
                scale(PagePosition::bytes),
                scale(|page_position| page_position.rows),
            );
            for index in &chosen {
                let mut page = self.read(
                    &page_at(file, stratum[*index].extent.clone())?,
                    &mut decoder,
                )?;
                // Indexes widen as a dictionary grows, which says nothing about the values.
                let is_steady =
                    page.is_indexed && (1.0 / ALIKE..ALIKE).contains(&(by_rows / by_bytes));
                page.stored_weight = by_bytes;
                page.content_weight = if is_steady { by_rows } else { by_bytes };
                sample.pages.push(page);
            }
        }
        Ok(sample)
    }

    fn read(&mut self, page: &Page, decoder: &mut Decoder) -> Result<SampledPage> {
        let (column, codec) = (self.column(), self.file.chunks[self.chunk].codec);
        // From memory, so that the time is the codec's alone.
        let stored = Blob::from_bytes(self.file.blob.read(page.start..page.body.end)?);
        let Some(page) = Pages::new(&stored, 0..stored.size()).next().transpose()? else {
            return damaged("a page is empty");
        };
        let unpack = || page.decompress_page(&stored, codec, self.blocks);
        let (decompressed, decompress_s) = timed_warm(page.raw_bytes as usize, unpack)?;
        let (bare_levels, body) = (decompressed.levels.clone(), decompressed.values.clone());
        let parts = Parts::new(&page, decompressed, &column);
        let (values, decode_s) = timed(|| -> Result<_> {
            let Ok(Parts { values, .. }) = &parts else {
                return Ok(None);
            };
            if !page.is_dictionary() {
                return Ok(decoder.decode(values, self.max_bytes).ok());
            }
            decoder.set_dictionary(values);
            Ok(Decoder::new(&column)
                .decode(&values.as_plain(), MAX_DICTIONARY_BYTES)
                .ok())
        })?;
        // A page that cannot be taken apart can still be recompressed.
        let parts = parts.unwrap_or(Parts {
            bare_levels,
            levels: Default::default(),
            values: Encoded {
                encoding: Encoding::PLAIN,
                count: 0,
                bytes: body.into(),
            },
        });
        let is_compressed = codec != PageCodec::Standard(Codec::Uncompressed);
        Ok(SampledPage {
            parts,
            values,
            is_indexed: page.is_indexed(),
            header_bytes: page.body.start as f64,
            stored_weight: 1.0,
            content_weight: 1.0,
            decompress_s: if is_compressed { decompress_s } else { 0.0 },
            decode_s,
        })
    }
}
