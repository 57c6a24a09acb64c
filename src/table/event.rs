//! What a publish, a vacuum and a rollback report, and the retention that they keep to.

use std::time::SystemTime;

use crate::clock::{MILLIS_PER_HOUR, Millis};
use crate::named_enum::named_enum;
use crate::state::snapshot::SnapshotAction;

named_enum! {
    /// What happened, or in a dry run would happen, to an object.
    EventKind {
        /// A staged file took the place of its source, under the same name.
        Replaced = "replaced",
        /// A staged file went into the table under a new name.
        Added = "added",
        /// A source that was merged, sorted or moved, or a staged file, was deleted.
        Deleted = "deleted",
        /// The retention period is not over.
        Waiting = "waiting",
        /// A staged file will never be published. The table keeps its source.
        Dropped = "dropped",
        /// Another program's write needs the user's decision.
        Conflict = "conflict",
        /// The store did not put the object in the class that was asked for.
        ClassIgnored = "class_ignored",
        /// This lake took the table over from another.
        Adopted = "adopted",
        /// [`Self::Replaced`], in a dry run.
        WouldReplace = "would_replace",
        /// [`Self::Added`], in a dry run.
        WouldAdd = "would_add",
        /// [`Self::Deleted`], in a dry run.
        WouldDelete = "would_delete",
        /// [`Self::Adopted`], in a dry run.
        WouldAdopt = "would_adopt",
    }
}

/// One object's part in a publish or a vacuum.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Event {
    /// The name of the table.
    pub table: String,
    /// The URL of the object.
    pub url: String,
    /// What happened to it.
    pub kind: EventKind,
    /// Its size.
    pub bytes: u64,
    /// The cause and the next step, where there is one.
    pub detail: Option<String>,
}

/// One snapshot in the history of a table.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct HistoryEntry {
    /// The name of the table.
    pub table: String,
    /// The number of the snapshot, from 1.
    pub snapshot: u64,
    /// When it was committed.
    pub at: SystemTime,
    /// The command that committed it.
    pub action: SnapshotAction,
    /// The plan that an apply carried out.
    pub plan_id: Option<String>,
    /// The number of files that await a publish, and of further copies.
    pub staged_files: usize,
    /// Their size.
    pub staged_bytes: u64,
    /// The snapshot that a rollback from here returns to.
    pub rolls_back_to: Option<u64>,
    /// What a rollback could not undo.
    pub detail: Option<String>,
    /// The last version that it added to the table's own log, as a Delta table has.
    pub table_version: Option<u64>,
}

/// The grace period for running queries, and whether this is a dry run.
#[derive(Clone, Copy)]
pub(crate) struct Retention {
    pub retain_hours: f64,
    pub dry_run: bool,
}

impl Retention {
    /// When the grace period that began at `since` ends.
    pub(crate) fn due(self, since: Millis) -> Millis {
        since.saturating_add((self.retain_hours * MILLIS_PER_HOUR) as Millis)
    }

    pub(crate) fn is_due(self, since: Millis, now: Millis) -> bool {
        // Zero retention is always due, even if another machine's clock is ahead.
        self.retain_hours == 0.0 || self.due(since) <= now
    }

    pub(crate) fn waiting(self, since: Millis) -> String {
        let due = crate::clock::display(self.due(since));
        format!("running queries get until {due}; see retain_hours")
    }
}
