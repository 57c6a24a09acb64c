//! One query's reads of one table, as the log stores them.

use std::collections::BTreeSet;
use std::ops::Range;

use object_store::path::Path;
use serde::{Deserialize, Serialize};

use crate::clock::Millis;
use crate::cost::Requests;
use crate::state::Document;
use crate::state::snapshot::Sorted;
use crate::storage::Location;
use crate::storage::location::key;

pub(crate) const FOLDER: &str = "log";

/// One query's use of one table.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct ScanId {
    pub at: Millis,
    pub query: String,
    pub table: String,
    pub store: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub filters: Vec<Filter>,
}

/// A scan's predicate on one column.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Filter {
    pub column: String,
    /// It lets through at most about 2^−halvings of the rows.
    pub halvings: u8,
    /// Whether it has only a lower or only an upper bound.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_one_sided: bool,
    /// The ends of its numeric range, if `log_filter_values` was set.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub least: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub greatest: Option<String>,
}

impl Filter {
    pub(crate) fn share(&self) -> f64 {
        0.5f64.powi(self.halvings.into())
    }

    /// The logged range, of which one end may be infinite. `None` if neither end was logged.
    pub(crate) fn range(&self) -> Option<(f64, f64)> {
        let [least, greatest] = [&self.least, &self.greatest].map(|end| end.as_ref()?.parse().ok());
        least.or(greatest)?;
        Some((
            least.unwrap_or(f64::NEG_INFINITY),
            greatest.unwrap_or(f64::INFINITY),
        ))
    }

    /// How likely a query with this filter is to read a file that is `sorted` by its column.
    pub(crate) fn chance_to_read(&self, sorted: &Sorted) -> f64 {
        let groups = sorted.groups.max(1) as f64;
        match sorted.bounds.zip(self.range()) {
            Some((file, wanted)) => f64::from(wanted.0 <= file.1 && file.0 <= wanted.1),
            None if self.is_one_sided => (self.share() * groups).ceil() / groups,
            // The rows that it wants begin and end within a row group.
            None => (self.share() + 1.0 / groups).min(1.0),
        }
    }
}

/// One query's reads of one table's files.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Scan {
    #[serde(flatten)]
    pub id: ScanId,
    pub reads: Vec<FileRead>,
}

/// What one scan read of one file.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct FileRead {
    #[serde(with = "key")]
    pub file: Path,
    /// The size of the object that was read, by which `bytes` scales to a rewritten file.
    pub size: u64,

    /// Zero when only the footer, an index or a bloom filter was read.
    pub bytes: u64,
    pub requests: u64,
    /// How many of the requests fetched the end of a Parquet file, for its footer.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub footers: u32,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub columns: BTreeSet<String>,
    #[serde(default, skip_serializing_if = "RowSlices::is_whole")]
    pub slices: RowSlices,
}

/// Which 64ths of a file's rows lie in the row groups that were read, from the lowest bit up.
/// No bits stand for all rows: in an older log, and where all were read.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RowSlices(pub u64);

impl RowSlices {
    /// The slices that overlap `part` of `rows` rows.
    pub(crate) fn covering(part: Range<u64>, rows: u64) -> Self {
        let slice = |row: u64| (u128::from(row) * 64 / u128::from(rows.max(1))).min(63) as u32;
        let last = slice(part.end.saturating_sub(1).max(part.start));
        Self(u64::MAX << slice(part.start) & u64::MAX >> (63 - last))
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.0 == 0 || self.0 == u64::MAX
    }

    /// How many of `groups` equal row groups overlap these slices.
    pub(crate) fn groups_of(self, groups: u64) -> u64 {
        // With 64 rows to a group, each slice has whole rows.
        let of_group = |group: u64| Self::covering(64 * group..64 * (group + 1), 64 * groups);
        (0..groups)
            .filter(|group| self.is_whole() || self.0 & of_group(*group).0 != 0)
            .count() as u64
    }
}

impl FileRead {
    pub(crate) fn absorb(&mut self, other: Self) {
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.requests = self.requests.saturating_add(other.requests);
        self.footers = self.footers.saturating_add(other.footers);
        self.columns.extend(other.columns);
        self.slices.0 |= other.slices.0;
    }
}

fn is_zero(count: &u32) -> bool {
    *count == 0
}

/// One file of the scan log.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Segment {
    pub scans: Vec<Scan>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub overhead: Vec<QueryOverhead>,
}

/// The requests that one query sent to clouds for the table at `root`, besides those for its files:
/// to list it, to check the lake, and to save the log.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct QueryOverhead {
    pub at: Millis,
    pub root: Location,
    #[serde(flatten)]
    pub requests: Requests,
}

impl Segment {
    pub(crate) fn reads(&self) -> usize {
        self.scans.iter().map(|scan| scan.reads.len()).sum()
    }
}

impl Document for Segment {
    const KIND: &'static str = "log segment";
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slices_tell_which_new_row_groups_a_read_would_need() {
        let of_rows = |part| RowSlices::covering(part, 6400);
        assert_eq!(of_rows(0..100).0, 1);
        assert_eq!(of_rows(150..301).0, 0b1110);
        assert_eq!(of_rows(6399..6400).0, 1 << 63);
        assert!(of_rows(0..6400).is_whole());
        assert_eq!(of_rows(1500..1700).groups_of(4), 2);
        assert_eq!(of_rows(1600..3200).groups_of(4), 1);
        let scattered = RowSlices(of_rows(0..10).0 | of_rows(3300..3310).0 | of_rows(6000..6010).0);
        assert_eq!(
            [1, 4, 128].map(|groups| scattered.groups_of(groups)),
            [1, 3, 6]
        );
        assert_eq!(RowSlices::default().groups_of(5), 5);
    }
}
