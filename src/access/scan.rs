//! One query's reads of one table, as the log stores them.

use std::collections::BTreeSet;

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
        match sorted.bounds.zip(self.range()) {
            Some((file, wanted)) => f64::from(wanted.0 <= file.1 && file.0 <= wanted.1),
            // The rows that it wants begin and end within a row group.
            None => (self.share() + 1.0 / sorted.groups.max(1) as f64).min(1.0),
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
}

impl FileRead {
    pub(crate) fn absorb(&mut self, other: Self) {
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.requests = self.requests.saturating_add(other.requests);
        self.footers = self.footers.saturating_add(other.footers);
        self.columns.extend(other.columns);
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
