//! Estimates the compressed size of one column under any order of its rows, from a few stretches.

use parquet::schema::types::ColumnDescriptor;

use super::key::Key;
use super::table::value_of;
use crate::codec::Codec;
use crate::format::Result;
use crate::format::compress::Blocks;
use crate::format::parquet::byte_strings::{Cells, value_width};
use crate::format::parquet::tune::dictionary::{Dictionary, MAX_DICTIONARY_BYTES, ranks};
use crate::format::parquet::tune::encode::{IndexEncoder, encode};
use crate::format::parquet::tune::{Allowed, ValueEncoding};

/// The weakest level that finds the short matches by which stronger ones gain from an order.
const CODEC: Codec = Codec::Zstd(3);
const STRETCHES: usize = 16;
/// The fewest rows in a stretch. Long values match mostly with those of nearby rows.
const STRETCH_ROWS: usize = 64;
/// The bytes of a sample for each of its rows, beyond which it takes fewer rows.
const BYTES_PER_ROW: usize = 8;

/// A leaf column as a list of distinct values, and the index of each row's value.
pub(super) struct CodedColumn {
    /// For a column that can be a key, indexes compare as their values do.
    pub indexes: Vec<u32>,
    /// The distinct values. A null is stored as zeros, and the row of a list as its cell.
    pub entries: Cells,
    /// The factor by which its samples may be larger, since it takes much of the file.
    pub weight: f64,
    /// The bits of information in each entry, by how rare it is.
    bits: Vec<f32>,
    all_bits: f64,
    all_bytes: f64,
    dictionary_bytes: f64,
    value_encodings: Vec<ValueEncoding>,
}

impl CodedColumn {
    pub(super) fn new(
        cells: &Cells,
        (column, key): (&ColumnDescriptor, Option<Key>),
        allowed: &Allowed,
        blocks: &mut Blocks,
    ) -> Result<Self> {
        let mut dictionary = Dictionary::new(cells.width());
        let mut indexes = Vec::from_iter(cells.iter().map(|cell| dictionary.index(cell)));
        let distinct = dictionary.entries;
        let is_flat = column.max_rep_level() == 0;
        let mut order = Vec::from_iter(0..distinct.len() as u32);
        if let Some(key) = key {
            let mut keys = Cells::new(None);
            for cell in distinct.iter() {
                key.encode(value_of(cell, column), &mut keys.bytes);
                keys.end_cell();
            }
            order.sort_unstable_by_key(|index| keys.get(*index as usize));
        }
        let width = value_width(column).filter(|_| is_flat);
        let (mut entries, null) = (Cells::new(width), vec![0; width.unwrap_or(0)]);
        for cell in order.iter().map(|index| distinct.get(*index as usize)) {
            entries.push(match is_flat {
                true => value_of(cell, column).unwrap_or(&null),
                false => cell,
            });
        }
        let (ranks, mut uses) = (ranks(&order), vec![0u32; order.len()]);
        for index in &mut indexes {
            *index = ranks[*index as usize];
            uses[*index as usize] += 1;
        }
        let rows = indexes.len() as f32;
        let mut coded = Self {
            indexes,
            entries,
            bits: uses
                .iter()
                .map(|uses| (rows / *uses as f32).log2())
                .collect(),
            weight: 1.0,
            all_bits: 0.0,
            all_bytes: 0.0,
            dictionary_bytes: 0.0,
            value_encodings: vec![
                ValueEncoding::AlignedDictionary,
                ValueEncoding::Dictionary,
                ValueEncoding::Plain,
            ],
        };
        coded.all_bits = coded.bits_of(&coded.indexes);
        coded.all_bytes = (coded.entries.iter().zip(uses))
            .map(|(entry, uses)| {
                (entry.len() + 4 * usize::from(width.is_none())) as f64 * f64::from(uses)
            })
            .sum();
        let some = coded
            .entries
            .take(&stretches(&Vec::from_iter(0..order.len() as u32), 4096));
        coded.dictionary_bytes = compressed(ValueEncoding::Plain, &some, blocks)?
            * coded.entries.plain_bytes() as f64
            / some.plain_bytes().max(1) as f64;
        if coded.entries.plain_bytes() > MAX_DICTIONARY_BYTES {
            coded
                .value_encodings
                .retain(|value_encoding| !value_encoding.has_dictionary());
        }
        if is_flat {
            coded
                .value_encodings
                .extend(allowed.newer_encodings(column));
        }
        Ok(coded)
    }

    /// Keeps only the encodings that are the smallest in one of `orders`, to make estimates faster.
    pub(super) fn narrow(
        &mut self,
        orders: &[&[u32]],
        rows: usize,
        blocks: &mut Blocks,
    ) -> Result<()> {
        // These two gain most from the orders of other columns, which are yet to be tried.
        let mut kept = vec![match self.entries.len() <= self.indexes.len() / 2 {
            true => ValueEncoding::AlignedDictionary,
            false => ValueEncoding::Plain,
        }];
        for order in orders {
            kept.push(self.smallest(&self.sample(order, rows), blocks)?.1);
        }
        self.value_encodings
            .retain(|value_encoding| kept.contains(value_encoding));
        Ok(())
    }

    /// The size in bytes if the rows were in `order`, judged by about `rows` of them.
    pub(super) fn size(&self, order: &[u32], rows: usize, blocks: &mut Blocks) -> Result<f64> {
        Ok(self.smallest(&self.sample(order, rows), blocks)?.0)
    }

    /// The work of [`Self::size`], in values of a usual size.
    pub(super) fn work(&self, rows: usize) -> usize {
        self.sample_rows(rows) * self.row_bytes() / BYTES_PER_ROW * self.value_encodings.len()
    }

    fn row_bytes(&self) -> usize {
        match self.value_encodings.iter().all(|e| e.has_dictionary()) {
            true => BYTES_PER_ROW,
            false => (self.all_bytes as usize / self.indexes.len()).max(BYTES_PER_ROW),
        }
    }

    fn sample_rows(&self, rows: usize) -> usize {
        let fitting = (rows * BYTES_PER_ROW) as f64 * self.weight / self.row_bytes() as f64;
        (fitting as usize)
            .clamp(1, rows.max(1))
            .min(self.indexes.len())
    }

    fn sample(&self, order: &[u32], rows: usize) -> Vec<u32> {
        let mut sample = stretches(order, self.sample_rows(rows));
        sample
            .iter_mut()
            .for_each(|row| *row = self.indexes[*row as usize]);
        sample
    }

    /// Scales by information or by length, since a stretch of sorted rows is not a fair sample.
    fn smallest(&self, sample: &[u32], blocks: &mut Blocks) -> Result<(f64, ValueEncoding)> {
        let (mut best, mut values) = ((f64::INFINITY, ValueEncoding::Plain), None);
        for value_encoding in self.value_encodings.iter().copied() {
            let bytes = if value_encoding.has_dictionary() {
                let encoder = IndexEncoder {
                    value_encoding,
                    is_v1: true,
                };
                let page = encoder.encode(sample, self.entries.len() as u32 - 1);
                let scale = (self.all_bits + self.indexes.len() as f64)
                    / (self.bits_of(sample) + sample.len() as f64);
                self.dictionary_bytes + blocks.compress(CODEC, &page.bytes)?.len() as f64 * scale
            } else {
                let values = values.get_or_insert_with(|| self.entries.take(sample));
                compressed(value_encoding, values, blocks)? * self.all_bytes
                    / values.plain_bytes().max(1) as f64
            };
            if bytes < best.0 {
                best = (bytes, value_encoding);
            }
        }
        Ok(best)
    }

    fn bits_of(&self, indexes: &[u32]) -> f64 {
        indexes
            .iter()
            .map(|index| f64::from(self.bits[*index as usize]))
            .sum()
    }
}

fn compressed(value_encoding: ValueEncoding, values: &Cells, blocks: &mut Blocks) -> Result<f64> {
    Ok(blocks
        .compress(CODEC, &encode(value_encoding, values)?.bytes)?
        .len() as f64)
}

/// About `count` of `all`, in evenly spaced stretches.
fn stretches(all: &[u32], count: usize) -> Vec<u32> {
    let stretches = (count / STRETCH_ROWS).clamp(1, STRETCHES);
    let length = count.div_ceil(stretches);
    if length * stretches >= all.len() {
        return all.to_vec();
    }
    let parts = all.chunks_exact(all.len() / stretches).take(stretches);
    parts
        .flat_map(|part| &part[(part.len() - length) / 2..][..length])
        .copied()
        .collect()
}
