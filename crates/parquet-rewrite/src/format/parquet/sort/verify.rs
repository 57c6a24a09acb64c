//! Checks that sorted files hold the rows of their sources, and that their metadata is true.
//!
//! It shares the reading of values with the sorter, and none of its tables, encoded keys or runs.

use parquet::file::metadata::{PageIndexPolicy, ParquetMetaDataReader};
use twox_hash::XxHash3_128;

use super::key::Key;
use super::scan::{Batch, Scan};
use super::verify_statistics::{Claims, Comparable};
use super::{Order, open_first};
use crate::format::parquet::ParquetFile;
use crate::format::parquet::byte_strings::append;
use crate::format::parquet::merge::shared_footer;
use crate::format::{Blob, Result, ensure_same, guarded};

/// Checks `outputs`, which are all the files of one sort in their order, against `sources`.
pub fn verify_sorted(sources: &[Blob], outputs: &[Blob], order: &Order) -> Result<()> {
    guarded(|| verify_rows(sources, outputs, Some(&order.first)))
}

/// Checks the rows and the statistics of `outputs`, and that they declare and are in order of `key`.
pub(super) fn verify_rows(sources: &[Blob], outputs: &[Blob], key: Option<&str>) -> Result<()> {
    let first = open_first(sources)?;
    let shared = shared_footer(&first);
    let open = |blob: &Blob| -> Result<ParquetFile> {
        let file = ParquetFile::open(blob.clone())?;
        ensure_same(shared_footer(&file) == shared, "the schemas or metadata")?;
        Ok(file)
    };
    let key = key.map(|name| Key::named(&first, name)).transpose()?;
    let mut ascent = key.map(|key| OrderCheck { key, last: None });
    let (mut old, mut new) = (Multiset::default(), Multiset::default());
    for source in sources {
        let file = open(source)?;
        for group in 0..file.metadata.num_row_groups() {
            let mut scan = Scan::new(&file, group)?;
            while let Some(batch) = scan.next_batch()? {
                old.add(batch);
            }
        }
    }
    for output in outputs {
        check_output(&open(output)?, &mut ascent, &mut new)?;
    }
    ensure_same((old.rows, old.sum) == (new.rows, new.sum), "the rows")
}

fn check_output(
    file: &ParquetFile,
    ascent: &mut Option<OrderCheck>,
    rows: &mut Multiset,
) -> Result<()> {
    file.check_layout()?;
    let stated_rows = u64::try_from(file.metadata.file_metadata().num_rows());
    ensure_same(stated_rows == Ok(file.rows()), "the counts of rows")?;
    let indexed = ParquetMetaDataReader::new()
        .with_page_index_policy(PageIndexPolicy::Optional)
        .parse_and_finish(&file.blob)?;
    for (group, metadata) in indexed.row_groups().iter().enumerate() {
        let wanted = ascent.as_ref().map(|ascent| vec![ascent.key.declaration()]);
        let is_declared = metadata.sorting_columns() == wanted.as_ref();
        ensure_same(is_declared, "the declared and the wanted order")?;
        let mut claims = (0..file.columns())
            .map(|leaf| Claims::new(&file.blob, &indexed, group, leaf))
            .collect::<Result<Vec<_>>>()?;
        let mut scan = Scan::new(file, group)?;
        while let Some(batch) = scan.next_batch()? {
            rows.add(batch);
            ascent
                .iter_mut()
                .try_for_each(|ascent| ascent.check(batch))?;
            for (claims, leaf) in claims.iter_mut().zip(&batch.leaves) {
                claims.check(leaf)?;
            }
        }
        claims.iter().try_for_each(Claims::finish)?;
    }
    Ok(())
}

/// A sum of the hashes of whole rows, which does not depend on their order.
#[derive(Default)]
struct Multiset {
    rows: u64,
    sum: u128,
}

impl Multiset {
    /// Adds the hash of each row, serialised leaf by leaf. Each entry starts with its repetition
    /// level, which is zero only at the start of a leaf, so different rows never serialise alike.
    fn add(&mut self, batch: &Batch) {
        let mut rows = vec![Vec::new(); batch.rows];
        let bytes = batch.leaves.iter().map(|leaf| leaf.values.memory_bytes());
        let usual_bytes = bytes.sum::<usize>() / batch.rows + 8 * batch.leaves.len();
        rows.iter_mut().for_each(|row| row.reserve(usual_bytes));
        for leaf in &batch.leaves {
            let mut rows_begun = 0;
            for entry in leaf.entries() {
                rows_begun += usize::from(entry.repetition == 0);
                let value = entry.value.unwrap_or_default();
                let header = entry.repetition as u64
                    | (entry.definition as u64) << 16
                    | (value.len() as u64) << 32;
                let row = &mut rows[rows_begun - 1];
                row.extend_from_slice(&header.to_le_bytes());
                append(row, value);
            }
        }
        self.rows += batch.rows as u64;
        let hashes = rows.iter().map(|row| XxHash3_128::oneshot(row));
        self.sum = hashes.fold(self.sum, u128::wrapping_add);
    }
}

/// Checks that a key ascends through all row groups and files.
struct OrderCheck {
    key: Key,
    /// Its value in the last row so far, which may be null.
    last: Option<Option<Vec<u8>>>,
}

impl OrderCheck {
    fn check(&mut self, batch: &Batch) -> Result<()> {
        let values = || {
            batch.leaves[self.key.leaf]
                .entries()
                .map(|entry| entry.value)
        };
        let before = self.last.iter().map(Option::as_deref);
        let is_sorted = (before.chain(values()))
            .is_sorted_by_key(|value| Comparable::new(self.key.kind, value));
        self.last = values().last().map(|value| value.map(Vec::from));
        ensure_same(is_sorted, "the declared order and that of the rows")
    }
}
