//! Writes sorted runs to one spill file and reads them back. Each column is a chain of blocks.

use std::io::Write;
use std::ops::Range;

use super::table::Table;
use crate::format::parquet::byte_strings::{Cells, append, array};
use crate::format::{Blob, Result, Spool, damaged};

/// A block ends with the cell that takes it past this size.
pub(super) const BLOCK_BYTES: usize = 32 << 10;
/// The size of a cell with a level and a 64-bit value.
const NUMBER_CELL_BYTES: usize = 9;
const GATHER_ROWS: usize = 64;
/// A block's header: its stored length, and its decompressed length or 0 if it is not compressed.
const HEADER_BYTES: u64 = 16;

#[derive(Default)]
pub(super) struct Runs(pub Vec<Run>);

pub(super) struct Run {
    pub rows: u64,
    /// The byte range of the keys in the spill file. Each key is prefixed by its length.
    pub keys: Range<u64>,
    pub leaves: Vec<Range<u64>>,
}

impl Runs {
    /// Spills these rows of `table`, in this order.
    pub(super) fn add(&mut self, table: &Table, rows: &[u32], spill: &mut Spool) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        let keys = write_chain(&table.keys, rows, spill, |key, block| {
            block.extend((key.len() as u32).to_le_bytes());
            append(block, key);
        })?;
        let leaves = table.leaves.iter();
        let leaves =
            leaves.map(|cells| write_chain(cells, rows, spill, |cell, to| append(to, cell)));
        self.0.push(Run {
            rows: rows.len() as u64,
            keys,
            leaves: leaves.collect::<Result<_>>()?,
        });
        Ok(())
    }
}

fn write_chain(
    cells: &Cells,
    rows: &[u32],
    spill: &mut Spool,
    add: impl Fn(&[u8], &mut Vec<u8>),
) -> Result<Range<u64>> {
    let start = spill.position();
    // Strings can be far larger than in their dictionary. Numbers are not worth compressing.
    let is_compressed = cells.bytes.len() > NUMBER_CELL_BYTES * cells.len();
    let mut block = Vec::with_capacity(2 * BLOCK_BYTES);
    let mut gathered = Vec::with_capacity(GATHER_ROWS);
    for rows in rows.chunks(GATHER_ROWS) {
        gathered.extend(rows.iter().map(|row| cells.get(*row as usize)));
        // Touching all of them first lets their cache misses overlap.
        let first_bytes = gathered.iter().filter_map(|cell| cell.first());
        std::hint::black_box(first_bytes.fold(0, |all, byte| all ^ byte));
        for cell in gathered.drain(..) {
            if block.len() >= BLOCK_BYTES {
                write_block(&block, is_compressed, spill)?;
                block.clear();
            }
            add(cell, &mut block);
        }
    }
    write_block(&block, is_compressed, spill)?;
    Ok(start..spill.position())
}

fn write_block(block: &[u8], is_compressed: bool, spill: &mut Spool) -> Result<()> {
    let compressed = is_compressed.then(|| lz4_flex::block::compress(block));
    let stored = compressed.as_deref().unwrap_or(block);
    let raw_bytes = if is_compressed { block.len() } else { 0 };
    spill.write_all(&(stored.len() as u64).to_le_bytes())?;
    spill.write_all(&(raw_bytes as u64).to_le_bytes())?;
    Ok(spill.write_all(stored)?)
}

/// A read position in one column of one run.
pub(super) struct Cursor {
    /// From the start of the present block to the end of the chain.
    chain: Range<u64>,
    next_block: u64,
    block: Vec<u8>,
    position: usize,
}

impl Cursor {
    pub(super) fn new(chain: &Range<u64>) -> Self {
        Self {
            chain: chain.clone(),
            next_block: chain.start,
            block: Vec::new(),
            position: 0,
        }
    }

    /// Makes sure that the next cell is in memory.
    #[inline]
    pub(super) fn start_cell(&mut self, spill: &Blob) -> Result<()> {
        if self.position < self.block.len() {
            return Ok(());
        }
        self.release();
        self.load(spill)
    }

    fn load(&mut self, spill: &Blob) -> Result<()> {
        let chain = spill.slice(self.chain.clone())?;
        let header = chain.read(0..HEADER_BYTES)?;
        let [stored, decompressed] = [0, 8].map(|at| u64::from_le_bytes(array(&header[at..])));
        let body = chain.read(HEADER_BYTES..HEADER_BYTES + stored)?;
        self.block = match decompressed {
            0 => body.into(),
            _ => lz4_flex::block::decompress(&body, decompressed as usize)
                .or_else(|_| damaged("its spilled rows cannot be unpacked"))?,
        };
        self.next_block = self.chain.start + HEADER_BYTES + stored;
        Ok(())
    }

    pub(super) fn is_spent(&self) -> bool {
        !self.block.is_empty() && self.position == self.block.len()
    }

    /// Frees the block, which is read again if it has cells left.
    pub(super) fn release(&mut self) {
        if self.is_spent() {
            (self.chain.start, self.position) = (self.next_block, 0);
        }
        self.block = Vec::new();
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.block.len()
    }

    /// Takes the next `width` bytes of the cell, or a length-prefixed value if `width` is `None`.
    #[inline]
    pub(super) fn take(&mut self, width: Option<usize>) -> &[u8] {
        let length = width.unwrap_or_else(|| {
            self.position += size_of::<u32>();
            u32::from_le_bytes(array(&self.block[self.position - size_of::<u32>()..])) as usize
        });
        self.position += length;
        &self.block[self.position - length..self.position]
    }
}
