//! The requests that a store needs for a change, besides one read and one write of each object.

use super::Requests;

/// How a large object is split over several requests.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Parts {
    /// The largest object that is not split.
    pub above: u64,
    pub bytes: u64,
    /// The writes that start and end the whole.
    pub further_puts: f64,
}

/// Counts of requests. The default, with none, is that of a store whose bill is only simulated.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Protocol {
    /// 1 if a look-up of an object's version is billed, and 0 if not.
    pub head: f64,
    /// Look-ups of an object: before its class changes, to check that it can be replaced, before a
    /// copy replaces it or takes its settings, and before it is deleted.
    pub move_gets: f64,
    pub check_gets: f64,
    pub copy_gets: f64,
    pub delete_gets: f64,
    /// Look-ups of a staged file as it is copied, and of an object that has been written.
    pub staged_gets: f64,
    pub written_gets: f64,
    /// How much of the end of a file a query fetches to get its footer.
    pub footer_bytes: f64,
    pub download: Option<Parts>,
    pub upload: Option<Parts>,
    pub copy: Option<Parts>,
    /// The objects in a page of a listing, and the requests that a page takes.
    pub page_objects: f64,
    pub lists_per_page: f64,
    /// The listings that show whether the sources of a merge can be deleted.
    pub lists_per_deletion_check: f64,
    /// What an apply and a publish each ask about the bucket.
    pub per_command: Requests,
    /// Whether every rewrite gives its file a new name, as with text.
    pub renames: bool,
    /// The fee for replicating each GB that is written.
    pub replication_per_gb: f64,
    /// The renewals of a lock for each second of computing.
    pub puts_per_compute_s: f64,
}

impl Protocol {
    /// What the clouds have in common.
    pub fn of_cloud() -> Self {
        Self {
            head: 1.0,
            // DataFusion's default.
            footer_bytes: f64::from(512 << 10),
            page_objects: 1000.0,
            lists_per_page: 1.0,
            ..Self::default()
        }
    }
}

/// The requests that carry an object of `bytes`, if it is split into `parts`.
pub(super) fn requests(parts: Option<Parts>, bytes: f64) -> f64 {
    match parts.filter(|parts| bytes > parts.above as f64) {
        Some(parts) => (bytes / parts.bytes as f64).ceil() + parts.further_puts,
        None => 1.0,
    }
}
