//! Tells from a file's first rows about what a new layout would gain, without writing one.

use serde::{Deserialize, Serialize};

use super::search::{Effort, search};
use crate::format::Result;
use crate::format::parquet::ParquetFile;
use crate::format::parquet::row_order::{check_joinable, check_reorderable};
use crate::format::parquet::tune::Allowed;

/// A page with fewer values and bytes than these compresses clearly worse than a large one.
const SMALL_PAGE: (u64, u64) = (8 << 10, 128 << 10);

/// Rough estimates for a file in a new layout.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Gains {
    /// The bytes for each row in large pages, if its pages are small.
    pub joined_row_bytes: Option<f64>,
    /// Its size with its rows reordered, as a share of that in their present order.
    pub reordered_share: Option<f64>,
}

/// The gains of `file`. It fails if the file may take no new layout.
pub fn gains(file: &ParquetFile, allowed: &Allowed) -> Result<Gains> {
    check_joinable(file)?;
    let found = search(
        std::slice::from_ref(&file.blob),
        None,
        allowed,
        Effort::QUICK,
    )?;
    let is_small = |chunk| {
        let page = file
            .pages(chunk)
            .flatten()
            .find(|page| !page.is_dictionary());
        page.is_some_and(|page| {
            page.raw_bytes < SMALL_PAGE.1
                && page
                    .slots()
                    .is_some_and(|slots| slots < SMALL_PAGE.0.min(file.rows() / 2))
        })
    };
    let has_small_pages = file.chunks.iter().take(file.columns()).all(is_small);
    let may_reorder = !found.keys.is_empty() && check_reorderable(file).is_ok();
    Ok(Gains {
        joined_row_bytes: has_small_pages.then_some(found.row_bytes),
        reordered_share: may_reorder.then_some(found.share),
    })
}
