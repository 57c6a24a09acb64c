//! Writes physical values in each encoding. They are only ever bytes here, so every bit survives.

use parquet::basic::Encoding;

use super::bits::{width_of, write_deltas, write_hybrid};
use super::dictionary::{Dictionary, ranks};
use super::page::Encoded;
use super::spec::ValueEncoding;
use crate::codec::Codec;
use crate::format::compress::Blocks;
use crate::format::parquet::byte_strings::{Cells, append};
use crate::format::{Result, spread, unsupported};

/// Stands in for a slow codec when encodings are compared.
pub(super) const QUICK_CODEC: Codec = Codec::Zstd(1);
/// A dictionary's orders are compared on this many of its entries, and as many indexes.
const COMPARED_VALUES: usize = 32 << 10;
const COMPARED_PAGES: usize = 4;
/// Up to this many entries, the order of a dictionary makes no difference.
const FEW_ENTRIES: usize = 16;

/// Encodes `values` in an encoding that has no dictionary.
pub(in crate::format::parquet) fn encode(
    value_encoding: ValueEncoding,
    values: &Cells,
) -> Result<Encoded> {
    let mut out = Vec::new();
    let encoding = match (value_encoding, values.width()) {
        (ValueEncoding::Plain, Some(_)) => {
            out.extend_from_slice(&values.bytes);
            Encoding::PLAIN
        }
        (ValueEncoding::Plain, None) => {
            out.reserve(values.plain_bytes());
            for value in values.iter() {
                out.extend((value.len() as u32).to_le_bytes());
                append(&mut out, value);
            }
            Encoding::PLAIN
        }
        (ValueEncoding::Delta, Some(4)) => {
            let numbers = values.bytes.as_chunks().0.iter();
            let numbers: Vec<i64> = numbers.map(|n| i32::from_le_bytes(*n).into()).collect();
            write_deltas(&numbers, i32::BITS, &mut out);
            Encoding::DELTA_BINARY_PACKED
        }
        (ValueEncoding::Delta, Some(8)) => {
            let numbers = values.bytes.as_chunks().0.iter();
            let numbers: Vec<i64> = numbers.map(|n| i64::from_le_bytes(*n)).collect();
            write_deltas(&numbers, i64::BITS, &mut out);
            Encoding::DELTA_BINARY_PACKED
        }
        (ValueEncoding::DeltaLength, None) => {
            write_lengths(values.iter().map(<[u8]>::len), &mut out);
            out.extend_from_slice(&values.bytes);
            Encoding::DELTA_LENGTH_BYTE_ARRAY
        }
        (ValueEncoding::DeltaPrefix, _) => {
            write_prefixed(values, &mut out);
            Encoding::DELTA_BYTE_ARRAY
        }
        (ValueEncoding::ByteStreamSplit, Some(width)) => {
            for stream in 0..width {
                out.extend(values.bytes.chunks_exact(width).map(|value| value[stream]));
            }
            Encoding::BYTE_STREAM_SPLIT
        }
        _ => return unsupported("the encoding does not fit the type"),
    };
    Ok(Encoded {
        encoding,
        count: values.len(),
        bytes: out.into(),
    })
}

fn write_lengths(lengths: impl Iterator<Item = usize>, out: &mut Vec<u8>) {
    let lengths: Vec<i64> = lengths.map(|length| length as i64).collect();
    write_deltas(&lengths, i32::BITS, out);
}

/// Writes `DELTA_BYTE_ARRAY`: the length of each shared prefix, and then the suffixes.
fn write_prefixed(values: &Cells, out: &mut Vec<u8>) {
    let previous = std::iter::once(&[][..]).chain(values.iter());
    let shared = |(a, b): (&[u8], &[u8])| a.iter().zip(b).take_while(|(a, b)| a == b).count();
    let prefixes: Vec<usize> = previous.zip(values.iter()).map(shared).collect();
    let suffixes = || {
        values
            .iter()
            .zip(&prefixes)
            .map(|(value, prefix)| &value[*prefix..])
    };
    write_lengths(prefixes.iter().copied(), out);
    write_lengths(suffixes().map(<[u8]>::len), out);
    suffixes().for_each(|suffix| out.extend_from_slice(suffix));
}

/// Encodes the pages of a chunk that has a dictionary.
#[derive(Clone, Copy)]
pub(in crate::format::parquet) struct IndexEncoder {
    pub value_encoding: ValueEncoding,
    /// Whether pages are version 1, and so use `PLAIN_DICTIONARY`, which all readers know.
    pub is_v1: bool,
}

impl IndexEncoder {
    /// Encodes dictionary indexes, at a bit width that also fits the index `room_for`.
    pub(in crate::format::parquet) fn encode(self, indexes: &[u32], room_for: u32) -> Encoded {
        let used_bits = indexes.iter().fold(room_for | 1, |all, index| all | index);
        let width = match (self.value_encoding, width_of(used_bits.into())) {
            (ValueEncoding::AlignedDictionary, needed @ ..=8) => needed.next_power_of_two(),
            (ValueEncoding::AlignedDictionary, needed) => needed.next_multiple_of(8),
            (ValueEncoding::WideDictionary, _) => u32::BITS,
            (_, needed) => needed,
        };
        let mut out = vec![width as u8];
        write_hybrid(indexes, width, &mut out);
        Encoded {
            encoding: if self.is_v1 {
                Encoding::PLAIN_DICTIONARY
            } else {
                Encoding::RLE_DICTIONARY
            },
            count: indexes.len(),
            bytes: out.into(),
        }
    }

    /// Returns the dictionary page in the order that compresses best, and renumbers `pages` to
    /// match. Each of their indexes stands for `weight` of the chunk's.
    pub(super) fn finish(
        self,
        dictionary: &Dictionary,
        (pages, weight): (&mut [Vec<u32>], f64),
        blocks: &mut Blocks,
    ) -> Result<Encoded> {
        let mut best = None;
        if dictionary.entries.len() > FEW_ENTRIES {
            let mut least = f64::INFINITY;
            for order in dictionary.orders(pages) {
                let size = entry_bytes(&dictionary.entries, &order, blocks)?
                    + weight * self.index_bytes(pages, &ranks(&order), blocks)?;
                if size < least {
                    (least, best) = (size, Some(order));
                }
            }
        }
        let mut page = match best.filter(|order| !order.is_sorted()) {
            Some(order) => {
                let ranks = ranks(&order);
                for index in pages.iter_mut().flatten() {
                    *index = ranks[*index as usize];
                }
                encode(ValueEncoding::Plain, &dictionary.entries.take(&order))?
            }
            None => encode(ValueEncoding::Plain, &dictionary.entries)?,
        };
        if self.is_v1 {
            page.encoding = Encoding::PLAIN_DICTIONARY;
        }
        Ok(page)
    }

    /// About how large `pages` are once they are renumbered by `ranks` and compressed.
    fn index_bytes(self, pages: &[Vec<u32>], ranks: &[u32], blocks: &mut Blocks) -> Result<f64> {
        let length = COMPARED_VALUES / pages.len().clamp(1, COMPARED_PAGES);
        let (mut bytes, mut count) = (0, 0);
        for page in spread(pages.len(), COMPARED_PAGES).map(|page| &pages[page]) {
            let part = middle(page, length).iter();
            let part = Vec::from_iter(part.map(|index| ranks[*index as usize]));
            bytes += (blocks.compress(QUICK_CODEC, &self.encode(&part, 0).bytes)?).len();
            count += part.len();
        }
        let all: usize = pages.iter().map(Vec::len).sum();
        Ok(bytes as f64 * all as f64 / count.max(1) as f64)
    }
}

/// About how large `entries` are once they are put in `order` and compressed.
fn entry_bytes(entries: &Cells, order: &[u32], blocks: &mut Blocks) -> Result<f64> {
    let part = encode(
        ValueEncoding::Plain,
        &entries.take(middle(order, COMPARED_VALUES)),
    )?;
    let bytes = blocks.compress(QUICK_CODEC, &part.bytes)?.len();
    Ok(bytes as f64 * entries.plain_bytes() as f64 / part.bytes.len().max(1) as f64)
}

fn middle(all: &[u32], length: usize) -> &[u32] {
    let length = length.min(all.len());
    &all[(all.len() - length) / 2..][..length]
}
