//! Writes rows anew in larger row groups and pages, and if asked, in another order.
//!
//! Rows are taken in their present order, one new row group at a time, and sorted only within it.
//! So a trial of one row group predicts the others, and no order is declared.

use serde::{Deserialize, Serialize};

use super::key::Keys;
use super::runs::Runs;
use super::table::Table;
use super::verify::verify_rows;
use super::write::{Schedule, Writer};
use super::{MEMORY_BYTES, Outcome, open_first, reading, spooled, with_footer};
use crate::codec::Codec;
use crate::format::parquet::merge::{check_index_goes_on, verify_merge};
use crate::format::parquet::row_order::{check_joinable, check_reorderable};
use crate::format::parquet::sources::Sources;
use crate::format::{Blob, Result, guarded, unsupported};

/// The limits for a page. Larger ones gain little, since zstd looks back only a few megabytes.
const PAGE_ROWS: usize = 256 << 10;
const PAGE_BYTES: usize = 4 << 20;

/// The row groups and the row order of a file. Plans store it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    /// The top-level columns to sort each row group by. With none, rows keep their order.
    pub keys: Vec<String>,
    /// About how many rows each row group has. Long rows make for fewer.
    pub group_rows: u64,
}

/// Writes the rows of `sources` as one file in `layout`.
pub fn lay_out(sources: &[Blob], layout: &Layout, codec: Codec) -> Outcome<Blob> {
    lay_out_some(sources, layout, codec, 1)
}

/// Like [`lay_out`], but it writes only one in `step` of the row groups, for a trial.
pub fn lay_out_some(sources: &[Blob], layout: &Layout, codec: Codec, step: usize) -> Outcome<Blob> {
    let (first, keys, properties) = guarded(|| {
        let first = open_first(sources)?;
        let keys = Keys::new(&first, None, &layout.keys)?;
        let checked = Sources::new(sources, &first, |file| {
            check_joinable(file)?;
            if !layout.keys.is_empty() {
                check_reorderable(file)?;
            }
            file.check_pages()
        })?;
        check_index_goes_on(sources)?;
        if checked.rows == 0 || layout.group_rows == 0 {
            return unsupported("it has no rows to put in a row group");
        }
        let properties = (checked.properties(&first, codec, layout.group_rows)?)
            .set_data_page_row_count_limit(PAGE_ROWS)
            .set_data_page_size_limit(PAGE_BYTES);
        Ok((first, keys, properties.build()))
    })?;
    let (runs, spill) = spooled(|spill| {
        let (mut runs, mut groups) = (Runs::default(), 0usize);
        let limits = (layout.group_rows as usize, MEMORY_BYTES);
        Table::new(&first, &keys).fill_from(sources, limits, |table| {
            if groups.is_multiple_of(step) {
                runs.add(table, &table.sorted_rows(), spill)?;
            }
            groups += 1;
            Ok(true)
        })?;
        Ok(runs)
    })?;
    let rows = runs.0.iter().map(|run| run.rows).sum();
    let mut writer = reading(&spill, || {
        let schedule = Schedule::run_by_run(&runs);
        Ok(Writer::new(
            &first,
            properties,
            (&runs, &spill),
            schedule,
            0,
        ))
    })?;
    with_footer(&first, &spill, |out| writer.write_file(rows, out))
}

/// Checks that `output` has the rows of `sources`, in their order unless `layout` has keys.
pub fn verify_layout(sources: &[Blob], output: &Blob, layout: &Layout) -> Result<()> {
    guarded(|| {
        if layout.keys.is_empty() {
            verify_merge(sources, output.clone())?;
        }
        verify_rows(sources, std::slice::from_ref(output), None)
    })
}
