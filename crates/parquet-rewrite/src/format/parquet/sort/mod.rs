//! Sorts the rows of several files into a given number of files, or lays out one file anew.
//!
//! Rows are gathered up to a memory budget, sorted, and spilled as a run, column by column. The
//! runs' keys are then merged to find which run each row of a row group comes from, and each
//! column is written in turn by that schedule. Only physical values and levels move.

mod column_size;
mod gains;
mod key;
mod layout;
mod merge_order;
mod ranges;
mod runs;
mod scan;
mod search;
mod table;
#[cfg(test)]
mod tests;
mod verify;
mod verify_statistics;
mod write;

use std::io;

use serde::{Deserialize, Serialize};

use super::file::ParquetFile;
use super::merge::{check_sortable, restore_footer};
use super::sources::Sources;
use crate::codec::Codec;
use crate::format::{Blob, FormatError, Result, Spool, guarded, unsupported};
use key::{Key, Keys};
use merge_order::KeyMerge;
use runs::Runs;
use table::Table;
use write::{Schedule, Writer};

pub use gains::{Gains, gains};
pub use layout::{Layout, lay_out, lay_out_some, verify_layout};
pub use search::{Effort, Found, search};
pub use verify::verify_sorted;

const MEMORY_BYTES: usize = 256 << 20;

/// The names of the top-level columns to sort by: ascending, with nulls last.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Order {
    /// The key that the footer declares.
    pub first: String,
    /// The keys that order its ties, for the sake of size.
    pub further: Vec<String>,
}

#[derive(Debug, Clone, Copy)]
pub struct SortOptions {
    pub files: usize,
    /// The rows of each row group but a file's last.
    pub group_rows: usize,
    pub codec: Codec,
    /// The memory budget for rows. A page and a dictionary of each column come on top.
    pub memory_bytes: usize,
    /// For a trial, about the share of the rows to keep, in a few ranges of the order.
    pub sampled_share: Option<f64>,
}

impl SortOptions {
    pub fn new(files: usize, group_rows: usize, codec: Codec) -> Self {
        Self {
            files,
            group_rows,
            codec,
            memory_bytes: MEMORY_BYTES,
            sampled_share: None,
        }
    }
}

pub struct Sorted {
    pub blob: Blob,
    /// The least and the greatest value of the first key, as in [`ParquetFile::ranges`].
    pub bounds: Option<(f64, f64)>,
}

#[derive(Debug, thiserror::Error)]
pub enum SortError {
    #[error(transparent)]
    FormatError(#[from] FormatError),
    /// A temporary file failed, which says nothing about the sources.
    #[error("{0}")]
    Disk(io::Error),
}

type Outcome<T> = std::result::Result<T, SortError>;

/// Reads all of `sources`, and sorts their rows stably. Each file is written when it is asked for.
pub fn sort(sources: &[Blob], order: &Order, options: SortOptions) -> Outcome<SortedFiles> {
    let (first, keys, properties) = guarded(|| {
        let first = open_first(sources)?;
        let keys = Keys::new(&first, Some(&order.first), &order.further)?;
        let checked = Sources::new(sources, &first, |file| {
            check_sortable(file)?;
            file.check_pages()
        })?;
        if options.group_rows == 0 || !(1..=checked.rows).contains(&(options.files as u64)) {
            return unsupported(format!(
                "{} rows cannot fill {} files with row groups of {}",
                checked.rows, options.files, options.group_rows
            ));
        }
        let properties = checked.properties(&first, options.codec, options.group_rows as u64)?;
        let declared = Key::named(&first, &order.first)?.declaration();
        let properties = properties.set_sorting_columns(Some(vec![declared]));
        Ok((first, keys, properties.build()))
    })?;
    // A growing buffer can take twice what it holds.
    let run_bytes = options.memory_bytes / 2;
    let (runs, spill) = spooled(|spill| {
        let (mut runs, mut ranges) = (Runs::default(), None);
        Table::new(&first, &keys).fill_from(sources, (usize::MAX, run_bytes), |table| {
            let mut rows = table.sorted_rows();
            if let Some(share) = options.sampled_share {
                let ranges = ranges.get_or_insert_with(|| table.key_ranges(&rows, share));
                let key = |row: &u32| table.keys.get(*row as usize);
                rows.retain(|row| {
                    ranges
                        .iter()
                        .any(|(first, last)| (&first[..]..=&last[..]).contains(&key(row)))
                });
            }
            runs.add(table, &rows, spill).map(|()| true)
        })?;
        Ok(runs)
    })?;
    let (file_rows, writer) = reading(&spill, || {
        let file_rows = merge_order::file_rows(&runs, &spill, &keys, options.files)?;
        let schedule = Schedule::Merged(KeyMerge::new(&runs, &spill)?, options.group_rows as u64);
        let writer = Writer::new(&first, properties, (&runs, &spill), schedule, run_bytes);
        Ok((file_rows, writer))
    })?;
    Ok(SortedFiles {
        first,
        first_key: order.first.clone(),
        spill,
        writer,
        file_rows: file_rows.into_iter(),
    })
}

fn open_first(sources: &[Blob]) -> Result<ParquetFile> {
    match sources.first() {
        Some(first) => ParquetFile::open(first.clone()),
        None => unsupported("there is nothing to sort"),
    }
}

/// The file that `write` makes of the rows in `spill`, with the schema and metadata of `model`.
fn with_footer(
    model: &ParquetFile,
    spill: &Blob,
    write: impl FnOnce(&mut Spool) -> Result<()>,
) -> Outcome<Blob> {
    let ((), written) = prefer_disk_error(spill, spooled(write))?;
    let restored = spooled(|out| restore_footer(model, written.clone(), out));
    Ok(prefer_disk_error(&written, restored)?.1)
}

/// Writes and yields the sorted files in order. Holds one spill file, and ends at its first error.
pub struct SortedFiles {
    first: ParquetFile,
    first_key: String,
    spill: Blob,
    writer: Writer,
    file_rows: std::vec::IntoIter<u64>,
}

impl SortedFiles {
    fn write(&mut self, rows: u64) -> Outcome<Sorted> {
        let blob = with_footer(&self.first, &self.spill, |out| {
            self.writer.write_file(rows, out)
        })?;
        let file = reading(&blob, || ParquetFile::open(blob.clone()))?;
        let groups = file.ranges(&self.first_key).into_iter();
        let bounds = groups
            .filter_map(|(_, bounds)| bounds)
            .reduce(|(least, _), (_, greatest)| (least, greatest));
        Ok(Sorted { blob, bounds })
    }
}

impl Iterator for SortedFiles {
    type Item = Outcome<Sorted>;

    fn next(&mut self) -> Option<Self::Item> {
        let rows = self.file_rows.next()?;
        let sorted = self.write(rows);
        if sorted.is_err() {
            self.file_rows = Default::default();
        }
        Some(sorted)
    }
}

/// Runs `work` on a new spool. A disk error takes precedence over the format error that it caused.
fn spooled<T>(work: impl FnOnce(&mut Spool) -> Result<T>) -> Outcome<(T, Blob)> {
    let mut spool = Spool::default();
    let outcome = guarded(|| work(&mut spool));
    let blob = spool.finish().map_err(SortError::Disk)?;
    Ok((outcome?, blob))
}

fn reading<T>(temporary: &Blob, work: impl FnOnce() -> Result<T>) -> Outcome<T> {
    prefer_disk_error(temporary, guarded(work).map_err(SortError::from))
}

/// Returns `outcome`, or a disk error if reading `temporary` has failed.
fn prefer_disk_error<T>(temporary: &Blob, outcome: Outcome<T>) -> Outcome<T> {
    match temporary.failure() {
        Some(cause) => Err(SortError::Disk(io::Error::other(cause.clone()))),
        None => outcome,
    }
}
