//! A column's sample in one encoding, and its sizes and times under each codec.

use parquet::file::metadata::ParquetMetaData;

use super::decode::arrow_seconds;
use super::dictionary::{Dictionary, MAX_DICTIONARY_BYTES};
use super::encode::{IndexEncoder, QUICK_CODEC, encode};
use super::page::Encoded;
use super::sample::{ChunkSample, SampledPage};
use super::spec::ValueEncoding;
use crate::codec::Codec;
use crate::format::compress::Blocks;
use crate::format::sample::{timed, timed_warm};
use crate::format::{Result, spread, unsupported};

/// The slices in an excerpt. Encodings put different data at the front and the back of a page.
const STRIPES: usize = 8;
const MIN_EXCERPT_BYTES: usize = 16 << 10;
const DICTIONARY_HEADER_BYTES: f64 = 16.0;

/// The kind of a page. Pages of one kind gain alike from a stronger codec.
#[derive(Clone, Copy, PartialEq)]
enum PageKind {
    Dictionary,
    Indexes,
    Values,
}

/// The uncompressed bytes of one sampled page.
struct Piece {
    raw: Vec<u8>,
    /// How many pieces like this one the column has.
    weight: f64,
    kind: PageKind,
}

pub(super) struct EncodedSample {
    pub value_encoding: ValueEncoding,
    pieces: Vec<Piece>,
    /// The bytes that no codec changes.
    pub fixed_bytes: f64,
    pub encode_s: f64,
    /// For each chunk: its dictionary, and its pages, each with its weight.
    chunks: Vec<(Option<Weighted>, Vec<Weighted>)>,
}

type Weighted = (Encoded, f64);

/// The size and times of one piece under a codec, or their weighted sum for a whole column.
#[derive(Clone, Copy, Default)]
pub(super) struct Compressed {
    pub bytes: f64,
    pub compress_s: f64,
    pub decompress_s: f64,
}

impl Compressed {
    fn add(&mut self, other: Self, weight: f64) {
        self.bytes += other.bytes * weight;
        self.compress_s += other.compress_s * weight;
        self.decompress_s += other.decompress_s * weight;
    }
}

impl EncodedSample {
    fn empty(value_encoding: ValueEncoding) -> Self {
        Self {
            value_encoding,
            pieces: Vec::new(),
            fixed_bytes: 0.0,
            encode_s: 0.0,
            chunks: Vec::new(),
        }
    }

    pub(super) fn kept(sample: &[ChunkSample]) -> Self {
        let mut form = Self::empty(ValueEncoding::Keep);
        for chunk in sample {
            let mut add = |page: &SampledPage, kind| {
                let (values, share) = (&page.parts.values, page.share());
                let weight = chunk.weight * page.stored_weight;
                let part = excerpt(&values.bytes, (values.bytes.len() as f64 * share) as usize);
                form.add_page(page, &part, weight, kind);
                let count = page.values.as_ref().map_or(0, |values| values.len());
                (
                    Encoded {
                        count,
                        ..values.clone()
                    },
                    chunk.weight * page.content_weight / share,
                )
            };
            let dictionary = chunk.dictionary.as_ref().map(|page| {
                add(page, PageKind::Dictionary);
                (page.parts.values.clone(), chunk.weight)
            });
            let kind = |page: &SampledPage| {
                if page.is_indexed {
                    PageKind::Indexes
                } else {
                    PageKind::Values
                }
            };
            let pages = chunk
                .pages
                .iter()
                .map(|page| add(page, kind(page)))
                .collect();
            form.chunks.push((dictionary, pages));
        }
        form
    }

    pub(super) fn encoded(
        sample: &[ChunkSample],
        value_encoding: ValueEncoding,
        blocks: &mut Blocks,
    ) -> Result<Self> {
        let mut form = Self::empty(value_encoding);
        for chunk in sample {
            if value_encoding.has_dictionary() {
                form.add_indexed(chunk, blocks)?;
                continue;
            }
            let mut pages = Vec::new();
            for page in &chunk.pages {
                let (encoded, seconds) = timed(|| encode(value_encoding, page.decoded()?))?;
                let weight = chunk.weight * page.content_weight;
                form.add_page(page, &encoded.bytes, weight, PageKind::Values);
                form.encode_s += seconds * weight / page.share();
                pages.push((encoded, weight / page.share()));
            }
            form.chunks.push((None, pages));
        }
        Ok(form)
    }

    /// Adds `chunk` dictionary-encoded. For pages outside its own dictionary, new values are
    /// assumed to keep coming as they do at the end of the sample, which errs against a dictionary.
    fn add_indexed(&mut self, chunk: &ChunkSample, blocks: &mut Blocks) -> Result<()> {
        let encoder = IndexEncoder {
            value_encoding: self.value_encoding,
            is_v1: true,
        };
        let Some(first) = chunk.pages.first() else {
            return unsupported("the chunk has no data page");
        };
        let mut dictionary = Dictionary::new(first.decoded()?.width());
        if let Some(page) = &chunk.dictionary {
            dictionary.indexes(page.decoded()?)?;
        }
        let (mut all_indexes, mut is_new, mut unseen) = (Vec::new(), Vec::new(), 0.0);
        let (mut sampled, mut in_chunk) = (0.0, 0.0);
        for page in &chunk.pages {
            let mut next_new = dictionary.entries.len() as u32;
            let (indexes, seconds) = timed(|| dictionary.indexes(page.decoded()?))?;
            let scale = page.content_weight / page.share();
            sampled += indexes.len() as f64;
            in_chunk += indexes.len() as f64 * scale;
            // A rewrite only renumbers the indexes of a page that has them.
            if !page.is_indexed {
                self.encode_s += seconds * scale * chunk.weight;
                unseen += indexes.len() as f64 * (scale - 1.0);
                for index in &indexes {
                    is_new.push(*index == next_new);
                    next_new = next_new.max(index + 1);
                }
            }
            all_indexes.push(indexes);
        }
        let late = &is_new[is_new.len() / 2..];
        let rate = late.iter().filter(|is_new| **is_new).count() as f64 / late.len().max(1) as f64;
        let (seen, to_come) = (dictionary.entries.len() as f64, rate * unseen);
        let growth = 1.0 + to_come / seen;
        if seen == 0.0
            || dictionary.entries.plain_bytes() as f64 * growth > MAX_DICTIONARY_BYTES as f64
        {
            return unsupported("the column has no values, or too many, for a dictionary");
        }
        let weight = in_chunk / f64::max(sampled, 1.0) / growth;
        let (entries, seconds) =
            timed(|| encoder.finish(&dictionary, (&mut all_indexes, weight), blocks))?;
        self.encode_s += seconds * chunk.weight;

        let mut pages = Vec::new();
        for (page, indexes) in chunk.pages.iter().zip(&all_indexes) {
            let (room_for, weight) = match page.is_indexed {
                true => (0.0, page.stored_weight),
                false => (seen + to_come / 2.0 - 1.0, page.content_weight),
            };
            let (encoded, seconds) =
                timed(|| Result::<_>::Ok(encoder.encode(indexes, room_for as u32)))?;
            self.encode_s += seconds * chunk.weight * weight / page.share();
            self.add_page(
                page,
                &encoded.bytes,
                chunk.weight * weight,
                PageKind::Indexes,
            );
            pages.push((encoded, chunk.weight * page.content_weight / page.share()));
        }
        let weight = chunk.weight * growth;
        self.pieces.push(Piece {
            raw: entries.bytes.to_vec(),
            weight,
            kind: PageKind::Dictionary,
        });
        self.fixed_bytes += chunk.weight * DICTIONARY_HEADER_BYTES;
        self.chunks.push((Some((entries, weight)), pages));
        Ok(())
    }

    /// Adds a piece for `page`. `values` is its decoded part, in this sample's encoding.
    fn add_page(&mut self, page: &SampledPage, values: &[u8], weight: f64, kind: PageKind) {
        let (levels, share) = (&page.parts.levels, page.share());
        let levels = &levels[..(levels.len() as f64 * share) as usize];
        self.fixed_bytes += weight * (page.header_bytes + page.parts.bare_levels.len() as f64);
        self.pieces.push(Piece {
            raw: [levels, values].concat(),
            weight: weight / share,
            kind,
        });
    }

    /// The seconds to decode the whole column to Arrow, once it is decompressed.
    pub(super) fn decode_s(&self, metadata: &ParquetMetaData, leaf: usize) -> Result<f64> {
        let mut total = 0.0;
        for (dictionary, pages) in &self.chunks {
            let entries = dictionary.as_ref().map(|(entries, _)| entries);
            let setup_s = arrow_seconds(metadata, leaf, entries, &[])?;
            total += dictionary
                .as_ref()
                .map_or(0.0, |(_, weight)| setup_s * weight);
            for alike in pages.chunk_by(|a, b| a.1 == b.1) {
                let values: Vec<&Encoded> = alike.iter().map(|(values, _)| values).collect();
                let seconds = arrow_seconds(metadata, leaf, entries, &values)?;
                total += (seconds - setup_s).max(0.0) * alike[0].1;
            }
        }
        Ok(total)
    }

    /// Compresses every piece, and returns the size and times of each.
    pub(super) fn pack(&self, codec: Codec, blocks: &mut Blocks) -> Result<Vec<Compressed>> {
        self.pieces
            .iter()
            .map(|piece| pack(&piece.raw, codec, blocks))
            .collect()
    }

    pub(super) fn total(&self, compressed: &[Compressed]) -> Compressed {
        let mut total = Compressed {
            bytes: self.fixed_bytes,
            ..Compressed::default()
        };
        self.pieces
            .iter()
            .zip(compressed)
            .for_each(|(piece, compressed)| total.add(*compressed, piece.weight));
        total
    }

    /// Estimates each piece's size and times in `codec`, by comparing it with `base` on about
    /// `budget` bytes. `known` holds each piece's figures in `base`.
    pub(super) fn extrapolate(
        &self,
        (base, known): (Codec, &[Compressed]),
        codec: Codec,
        budget: f64,
        blocks: &mut Blocks,
    ) -> Result<Vec<Compressed>> {
        let all_bytes = self.total(known).bytes;
        let mut estimates = vec![Compressed::default(); known.len()];
        for kind in [PageKind::Dictionary, PageKind::Indexes, PageKind::Values] {
            let mut alike: Vec<usize> = (0..known.len()).collect();
            alike.retain(|index| self.pieces[*index].kind == kind);
            let bytes: f64 = alike
                .iter()
                .map(|i| self.pieces[*i].weight * known[*i].bytes)
                .sum();
            let raw_bytes: usize = alike.iter().map(|i| self.pieces[*i].raw.len()).sum();
            let budget = ((budget * bytes / all_bytes) as usize).max(MIN_EXCERPT_BYTES);
            // Whole pages if possible, since strong codecs gain from far matches.
            let count = (budget * alike.len() / raw_bytes.max(1)).max(1);
            let (mut tried, mut base_bytes) = (Compressed::default(), 0.0);
            for index in spread(alike.len(), count).map(|index| alike[index]) {
                let piece = &self.pieces[index];
                let part = excerpt(&piece.raw, budget);
                tried.add(pack(&part, codec, blocks)?, piece.weight);
                // Only the quick codec has been run on every piece.
                base_bytes += piece.weight
                    * match base == QUICK_CODEC && part.len() == piece.raw.len() {
                        true => known[index].bytes,
                        false => blocks.compress(base, &part)?.len() as f64,
                    };
            }
            for index in alike {
                estimates[index].add(tried, known[index].bytes / base_bytes.max(1.0));
            }
        }
        Ok(estimates)
    }
}

fn pack(raw: &[u8], codec: Codec, blocks: &mut Blocks) -> Result<Compressed> {
    if codec == Codec::Uncompressed {
        return Ok(Compressed {
            bytes: raw.len() as f64,
            ..Compressed::default()
        });
    }
    let (compressed, compress_s) = timed(|| blocks.compress(codec, raw))?;
    let (_, decompress_s) = timed_warm(raw.len(), || {
        blocks.decompress(codec, &compressed, raw.len())
    })?;
    Ok(Compressed {
        bytes: compressed.len() as f64,
        compress_s,
        decompress_s,
    })
}

/// About `size` bytes from all over `raw`.
fn excerpt(raw: &[u8], size: usize) -> Vec<u8> {
    if size >= raw.len() {
        return raw.to_vec();
    }
    // Whole multiples of the widest number, so that values stay aligned from stripe to stripe.
    let [step, length] = [raw.len(), size].map(|bytes| bytes / STRIPES / 8 * 8);
    (0..STRIPES)
        .map(|stripe| &raw[stripe * step..][..length])
        .collect::<Vec<_>>()
        .concat()
}
