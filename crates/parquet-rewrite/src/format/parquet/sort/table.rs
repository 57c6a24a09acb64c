//! The rows of one run, in memory.
//!
//! A cell holds all that one row has in one leaf. For each entry that is: the definition level if
//! the leaf has those, the value unless it is null (after its length, if lengths vary), and in a
//! repeated leaf the repetition level of the next entry, so that a zero ends the cell. The limit on
//! the depth of a schema lets a level fit a byte.

use crate::format::parquet::byte_strings::{Cells, append, value_width};
use parquet::schema::types::ColumnDescriptor;

use super::key::Keys;
use super::scan::{Batch, Leaf, Scan};
use crate::format::parquet::ParquetFile;
use crate::format::parquet::merge::check_no_nan;
use crate::format::parquet::values::nan_test;
use crate::format::{Blob, Result};

/// The length of the key prefix that shares a `u128` with the row number, which sorts quickly.
const PREFIX_BYTES: usize = 12;
const SAMPLED_RANGES: usize = 3;
const MAX_ROWS: usize = 1 << 31;
const SORT_BYTES_PER_ROW: usize = size_of::<u128>() + size_of::<u32>();

pub(super) struct Table<'a> {
    order: &'a Keys,
    pub keys: Cells,
    pub leaves: Vec<Cells>,
}

impl<'a> Table<'a> {
    pub(super) fn new(file: &ParquetFile, order: &'a Keys) -> Self {
        let columns = file.metadata.file_metadata().schema_descr().columns();
        let leaves = columns
            .iter()
            .map(|column| Cells::new(value_width(column).filter(|_| column.max_def_level() == 0)));
        Self {
            order,
            keys: Cells::new(None),
            leaves: leaves.collect(),
        }
    }

    pub(super) fn rows(&self) -> usize {
        self.keys.len()
    }

    /// Reads `sources`, and hands the table to `take` each time that it reaches one of the limits on
    /// rows and bytes, and at the end. Stops early if `take` returns false.
    pub(super) fn fill_from(
        mut self,
        sources: &[Blob],
        (max_rows, memory_bytes): (usize, usize),
        mut take: impl FnMut(&Self) -> Result<bool>,
    ) -> Result<()> {
        for source in sources {
            let file = ParquetFile::open(source.clone())?;
            for group in 0..file.metadata.num_row_groups() {
                let mut scan = Scan::new(&file, group)?;
                while let Some(batch) = scan.next_batch()? {
                    self.append(batch)?;
                    if self.rows() >= max_rows.min(MAX_ROWS) || self.memory_bytes() >= memory_bytes
                    {
                        if !take(&self)? {
                            return Ok(());
                        }
                        self.clear();
                    }
                }
            }
        }
        if self.rows() > 0 {
            take(&self)?;
        }
        Ok(())
    }

    fn memory_bytes(&self) -> usize {
        let cells = self.leaves.iter().chain([&self.keys]);
        cells.map(Cells::memory_bytes).sum::<usize>() + self.rows() * SORT_BYTES_PER_ROW
    }

    /// Removes all rows and frees the buffers, since the next run may be large in other columns.
    fn clear(&mut self) {
        for cells in self.leaves.iter_mut().chain([&mut self.keys]) {
            *cells = Cells::new(cells.width());
        }
    }

    fn append(&mut self, batch: &Batch) -> Result<()> {
        for (leaf, cells) in batch.leaves.iter().zip(&mut self.leaves) {
            if let Some(is_nan) = nan_test(&leaf.column) {
                check_no_nan(leaf.entries().filter_map(|entry| entry.value).any(is_nan))?;
            }
            match cells.width() {
                Some(_) => cells.bytes.extend_from_slice(&leaf.values.bytes),
                None => append_entries(leaf, cells),
            }
        }
        self.order.encode(batch, &mut self.keys);
        Ok(())
    }

    /// The first and last keys of a few evenly spaced ranges that hold `share` of the `sorted` rows.
    pub(super) fn key_ranges(&self, sorted: &[u32], share: f64) -> Vec<(Vec<u8>, Vec<u8>)> {
        let ends = |part: &[u32]| {
            let length = ((part.len() as f64 * share).ceil() as usize).clamp(1, part.len());
            let start = (part.len() - length) / 2;
            let key = |at: usize| self.keys.get(part[at] as usize).to_vec();
            (key(start), key(start + length - 1))
        };
        sorted
            .chunks(sorted.len().div_ceil(SAMPLED_RANGES))
            .map(ends)
            .collect()
    }

    /// The numbers of the rows, in stable order of their keys.
    pub(super) fn sorted_rows(&self) -> Vec<u32> {
        let numbered_prefix = |row: usize| {
            let key = self.keys.get(row);
            let length = key.len().min(PREFIX_BYTES);
            let mut prefix = [0; 16];
            prefix[..length].copy_from_slice(&key[..length]);
            u128::from_be_bytes(prefix) | row as u128
        };
        let mut rows: Vec<u128> = (0..self.rows()).map(numbered_prefix).collect();
        rows.sort_unstable();
        let key = |row: u128| self.keys.get(row as u32 as usize);
        for tied in rows.chunk_by_mut(|a, b| a >> u32::BITS == b >> u32::BITS) {
            if tied.len() > 1 && key(tied[0]).len() > PREFIX_BYTES {
                tied.sort_unstable_by_key(|row| (key(*row), *row as u32));
            }
        }
        rows.iter().map(|row| *row as u32).collect()
    }
}

/// The value in a cell of a leaf that is not repeated, or `None` for a null.
pub(super) fn value_of<'a>(cell: &'a [u8], column: &ColumnDescriptor) -> Option<&'a [u8]> {
    let stored = match column.max_def_level() {
        0 => cell,
        defined => cell.strip_prefix(&[defined as u8])?,
    };
    stored.get(value_width(column).map_or(size_of::<u32>(), |_| 0)..)
}

fn append_entries(leaf: &Leaf, cells: &mut Cells) {
    let is_optional = leaf.column.max_def_level() > 0;
    let is_repeated = leaf.column.max_rep_level() > 0;
    for (index, entry) in leaf.entries().enumerate() {
        if is_optional {
            cells.bytes.push(entry.definition as u8);
        }
        if let Some(value) = entry.value {
            if leaf.values.width().is_none() {
                cells.bytes.extend((value.len() as u32).to_le_bytes());
            }
            append(&mut cells.bytes, value);
        }
        let next_repetition = leaf.repetitions.get(index + 1).copied().unwrap_or(0);
        if is_repeated {
            cells.bytes.push(next_repetition as u8);
        }
        if next_repetition == 0 {
            cells.end_cell();
        }
    }
}
