//! Estimates what a sort does to the size of each column, from a sample.
//!
//! The sample is written twice by the same writer, as it lies and sorted. Both are cut into as
//! many row groups as the whole would be, up to a limit, since a sort costs most where it parts
//! values that shared a dictionary.

use super::key::Keys;
use super::runs::Runs;
use super::scan::Scan;
use super::table::Table;
use super::write::Writer;
use super::{Order, Outcome, SortOptions, blame, open_first, reading, spooled};
use crate::format::parquet::ParquetFile;
use crate::format::parquet::survey::Survey;
use crate::format::{Blob, Result, guarded, spread, unsupported};

const SAMPLE_ROWS: usize = 128 << 10;
const SAMPLE_BYTES: usize = 48 << 20;
/// The sample is the first rows of this many row groups.
const SLICES: usize = 8;
/// A sample spans fewer values than the whole, so it shows only a part of any growth.
const GROWTH_MARGIN: f64 = 1.5;
const MARGIN: f64 = 1.02;

/// For each top-level column, its bytes after sorting as a share of its bytes in the present
/// order, both in the codec of `options`. It leans to the large side.
pub(crate) fn trial_sort(
    sources: &[Blob],
    order: &Order,
    options: SortOptions,
) -> Outcome<Vec<(String, f64)>> {
    let chosen = spread(sources.len(), SLICES).map(|index| sources[index].clone());
    let chosen: Vec<Blob> = chosen.collect();
    let first = guarded(|| open_first(&chosen))?;
    let keys = Keys::of(&first, order)?;
    let survey = guarded(|| Survey::of(&chosen, &first, |_| Ok(())))?;
    let table = guarded(|| sample(&chosen, &first, &keys))?;

    let all_rows = survey.rows as f64 * sources.len() as f64 / chosen.len() as f64;
    let groups = (all_rows / options.group_rows as f64).max(options.files as f64);
    let group_rows = table
        .rows()
        .div_ceil((groups.ceil() as usize).clamp(1, SLICES));
    let options = SortOptions {
        group_rows,
        ..options
    };
    let column_bytes = |rows: &[u32]| -> Outcome<_> {
        let mut runs = Runs::default();
        let ((), spill) = spooled(|spill| runs.add(&table, rows, spill))?;
        let written = spooled(|out| {
            let properties = survey.properties(&first, options.codec, group_rows as u64)?;
            Writer::new(&first, properties.build(), runs, &spill, options)?
                .write_file(rows.len() as u64, out)
        });
        let ((), written) = blame(&spill, written)?;
        Ok(reading(&written, || ParquetFile::open(written.clone()))?.column_bytes())
    };
    let before = column_bytes(&Vec::from_iter(0..table.rows() as u32))?;
    let after = column_bytes(&table.sorted_rows())?;
    let is_whole = table.rows() as f64 >= all_rows;
    let shares = before.into_iter().zip(after);
    let shares = shares.map(|((name, [before, _]), (_, [after, _]))| {
        let share = after.max(1.0) / before.max(1.0);
        let grown = 1.0 + (share - 1.0) * if is_whole { 1.0 } else { GROWTH_MARGIN };
        (name, share.max(grown) * MARGIN)
    });
    Ok(shares.collect())
}

fn sample<'a>(sources: &[Blob], first: &ParquetFile, keys: &'a Keys) -> Result<Table<'a>> {
    let mut slices = Vec::new();
    for source in sources {
        let file = ParquetFile::open(source.clone())?;
        let groups = spread(file.metadata.num_row_groups(), SLICES / sources.len());
        slices.push((file, Vec::from_iter(groups)));
    }
    let count: usize = slices.iter().map(|(_, groups)| groups.len()).sum();
    let mut table = Table::new(first, keys);
    let mut begun = 0;
    for (file, groups) in slices {
        for group in groups {
            begun += 1;
            let (rows, bytes) = (SAMPLE_ROWS / count * begun, SAMPLE_BYTES / count * begun);
            let mut scan = Scan::new(&file, group)?;
            while table.rows() < rows
                && !table.is_full(bytes)
                && let Some(batch) = scan.next_batch()?
            {
                table.append(batch)?;
            }
        }
    }
    if table.rows() == 0 {
        return unsupported("its sample has no rows");
    }
    Ok(table)
}
