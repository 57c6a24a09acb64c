//! The traits that a table format implements, and the types that they exchange.
//!
//! Planning, staging and verifying are the same for every format. A [`TableFormat`] says which
//! files there are and what may be done to each, and takes new files in. [`folder`](super::folder)
//! is the one for plain folders, and `delta` the one for Delta Lake.

// Only a format with a log of versions uses all of this.
#![cfg_attr(not(feature = "delta"), allow(dead_code))]

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::TableProvider;
use object_store::path::Path;
use serde::{Deserialize, Serialize};

use super::data_file::DataFile;
use super::event::{Event, HistoryEntry, Retention};
use super::versioning::Versioning;
use crate::clock::Millis;
use crate::error::Result;
use crate::format::Format;
use crate::state::TableLock;
use crate::state::plan_file::{PlanFile, Step, TableKind, TablePlan};
use crate::state::snapshot::{MergeRecord, Replica};
use crate::storage::{Location, ObjectVersion, Storage, names};

/// One location of one of the app's tables.
#[derive(Clone)]
pub(crate) struct Table {
    pub name: String,
    pub root: Location,
    pub storage: Storage,
    pub format: Format,
    pub table_format: Arc<dyn TableFormat>,
    /// Whether its definition declares an order or a partitioning of its files.
    pub declares_order: bool,
    /// The codec that DataFusion itself decompresses the files with, as for a table of `.csv.bz2`.
    pub fixed_codec: Option<String>,
    /// The table as the app registered it.
    pub provider: Arc<dyn TableProvider>,
}

impl Table {
    pub(crate) fn relative<'a>(&self, key: &'a Path) -> &'a str {
        names::relative(&self.root, key)
    }
}

/// The record of which files are in a table, and the commands that change that record.
#[async_trait]
pub(crate) trait TableFormat: Send + Sync {
    /// The name by which a stored plan finds this format again.
    fn kind(&self) -> TableKind;

    /// Whether a file with this key in the table's store would be one of the table's.
    fn selects(&self, key: &Path) -> bool;

    /// The present version of the table, and its live files in the order in which they may be merged.
    async fn files(&self) -> Result<(Box<dyn TableVersion>, Vec<DataFile>)>;

    /// Shows committed files to other engines, in a format whose commit does not do that itself.
    async fn publish(&self, request: PublishRequest<'_>) -> Result<Vec<Event>>;

    /// Deletes the files that the extension wrote and that no version needs.
    async fn expire(&self, retention: Retention) -> Result<Vec<Event>>;

    /// The extension's commits, the oldest first.
    async fn history(&self) -> Result<Vec<HistoryEntry>>;

    /// The ids and times of up to `limit` applies that still stand, the latest first.
    async fn applied_plans(&self, limit: usize) -> Result<Vec<(String, Millis)>>;

    /// Returns to the version `to`, or undoes the last apply. `None` if there is nothing to undo.
    async fn rollback(&self, to: Option<u64>) -> Result<Option<HistoryEntry>>;
}

/// A table at one moment. The `files` that its methods take are among those that came with it.
#[async_trait]
pub(crate) trait TableVersion: Send + Sync {
    /// The partition of `file`. Rows never move from one partition to another.
    fn partition<'a>(&'a self, file: &'a DataFile) -> &'a str;

    /// Whether two files of a partition hold the same kind of rows, as far as their names tell.
    fn are_one_data_set(&self, a: &DataFile, b: &DataFile) -> bool;

    /// The rewrites that gave rows a new name, by which read history follows them.
    fn renames(&self) -> Vec<&MergeRecord>;

    /// The object that was written last, which shows how the bucket treats new objects.
    fn newest_object(&self) -> Option<&ObjectVersion>;

    /// The terms on which it keeps old versions, if it does.
    fn versioning(&self) -> Option<&Versioning> {
        None
    }

    /// For each of `files`, what may not be done to it.
    async fn restrictions(
        &self,
        files: &[DataFile],
        is_unmanaged: bool,
    ) -> Result<Vec<Restrictions>>;

    /// The rules for merging and sorting `files`. `tables` are all those of the session.
    async fn merge_rules(
        &self,
        files: &[DataFile],
        tables: &[Table],
    ) -> Result<Box<dyn MergeRules>>;

    /// The objects that are billed beside the live `files`.
    async fn retained(&self, files: &[DataFile]) -> Result<Vec<Retained>>;

    /// The version in which `plan` was applied, unless it has been rolled back since.
    async fn applied_as(&self, plan: &PlanFile) -> Result<Option<u64>>;

    /// Refuses steps that could not be committed, before any file is written for them.
    async fn check(
        &self,
        plan_id: &str,
        plan: &TablePlan,
        files: &HashMap<Path, DataFile>,
    ) -> Result<()>;

    /// Why `step` could not be committed, after what others have done since its plan was made.
    async fn obstacle(&self, _step: &Step) -> Option<String> {
        None
    }

    /// Commits `replacements` in one step. With [`Self::versioning`] it may be called again.
    async fn commit(
        &self,
        plan_id: &str,
        plan: &TablePlan,
        replacements: Vec<Replacement<'_>>,
        lock: &TableLock,
    ) -> Result<Committed>;
}

/// Which files may have their rows mixed in a merge or a sort, and under which new names.
pub(crate) trait MergeRules: Send + Sync {
    /// Why the rows of `file` must stay in a file of their own.
    fn obstacle(&self, file: &DataFile) -> Option<&'static str>;

    /// Why no files of the table may be sorted together.
    fn sort_obstacle(&self) -> Option<&'static str> {
        None
    }

    /// A number that the `file`th file shares with all those whose rows it may be mixed with.
    fn group(&self, file: usize) -> usize;

    /// Why the `file`th of `files` cannot be joined with the next, as a phrase about that one.
    fn separation(&self, files: &[DataFile], file: usize) -> Option<&'static str>;

    /// A name for a new file with rows of `sources`. `suffix` tells several such files apart.
    fn new_name(&self, sources: &[&DataFile], suffix: &str) -> Path;

    /// Whether `name` is free and in the same tables as `sources`, and with `keeps_order`, is read
    /// where they are.
    fn accepts_name(&self, name: &Path, sources: &[&DataFile], keeps_order: bool) -> bool;
}

/// What may not be done to one file.
#[derive(Default)]
pub(crate) struct Restrictions {
    pub skip: Option<SkipReason>,
    /// Why it must keep its name, even where it may be rewritten.
    pub keeps_name: Option<String>,
    /// Why its rows must keep their order and their row groups.
    pub keeps_rows: Option<String>,
    /// Whether a table of the session that has the file declares an order or a partitioning.
    pub keeps_order: bool,
    /// Whether `skip` is only for the lack of `commit => true`.
    pub lacks_commit: bool,
}

/// Why a file is not rewritten.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SkipReason {
    pub reason: String,
    /// Whether its class may still change in place.
    pub allows_moves: bool,
    /// Whether the cause is damage or a limit of the extension, and not a rule that protects it.
    pub is_fault: bool,
}

impl SkipReason {
    pub(crate) fn no_rewrite(reason: impl Into<String>) -> Self {
        Self {
            reason: reason.into(),
            allows_moves: true,
            is_fault: false,
        }
    }

    pub(crate) fn fault(self) -> Self {
        Self {
            is_fault: true,
            ..self
        }
    }

    pub(crate) fn no_change(reason: impl Into<String>) -> Self {
        Self {
            reason: reason.into(),
            allows_moves: false,
            is_fault: false,
        }
    }
}

/// An object that is stored and billed, and that no query reads.
pub(crate) struct Retained {
    pub object: ObjectVersion,
    /// The tier that is recorded for it.
    pub tier: Option<String>,
    pub role: Role,
}

/// Why a [`Retained`] object is still stored.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    /// It awaits a publish, and the live file at this position has taken its place.
    Replaced(usize),
    /// It awaits the extension's vacuum.
    Staged,
    /// It awaits the cleanup of the table's format.
    Dead,
    /// It is part of the format's own record.
    Metadata,
}

/// What a commit has done.
pub(crate) struct Committed {
    /// The snapshot of the lake that records it.
    pub snapshot: u64,
    /// The version that it added to the format's own log.
    pub table_version: Option<u64>,
    /// For each replacement, in order.
    pub outcomes: Vec<StepOutcome>,
}

/// What a commit did with one [`Replacement`].
#[derive(Clone)]
pub(crate) enum StepOutcome {
    AsPlanned,
    /// The new file is in the table under this key, and not under the step's name.
    Added(Path),
    /// The table keeps the old files, for this reason.
    Dropped(String),
}

/// One step of a plan, with the files that it takes out of the table and those that it has made.
pub(crate) struct Replacement<'a> {
    pub step: &'a Step,
    pub removed: &'a [&'a DataFile],
    /// The new files. Empty if only the tier or the further copies change.
    pub added: Vec<NewFile>,
    pub copies: Vec<Replica>,
    /// The file itself, if its store has put it in another class.
    pub moved: Option<ObjectVersion>,
}

/// A verified file in the staging area.
#[derive(Serialize, Deserialize)]
pub(crate) struct NewFile {
    pub object: ObjectVersion,
    pub digest: String,
    /// The least and greatest value of the column that it is sorted by.
    pub bounds: Option<(f64, f64)>,
}

/// The arguments of a publish.
#[derive(Clone, Copy)]
pub(crate) struct PublishRequest<'a> {
    /// All tables of the session, which may be more than when the plan was made.
    pub tables: &'a [Table],
    pub retention: Retention,
    /// Only this extension reads the table.
    pub exclusive: bool,
    /// Take the table over from a lake that is lost.
    pub adopt: bool,
}
