//! Snapshots and their overlay: how a table differs from its plain folder.
//!
//! Every entry names the versions of the files that it is about, and counts only while the
//! folder holds exactly those. So no snapshot can hide a new file or bring back an old one.

use std::collections::BTreeSet;

use object_store::path::Path;
use serde::{Deserialize, Serialize};

use super::document::Document;
use crate::clock::Millis;
use crate::codec::Codec;
use crate::named_enum::named_enum;
use crate::storage::external_tier::{self, ExternalTier};
use crate::storage::location::key;
use crate::storage::names::logical_name;
use crate::storage::{Location, ObjectVersion};

/// One committed version of a table location.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub root: Location,
    /// Counts from 1. Number 0 is the plain folder, and is not stored.
    pub number: u64,
    /// Lets a writer recognise its own commit when the store's answer was lost.
    pub commit: String,
    pub at: Millis,
    pub action: SnapshotAction,
    pub plan_id: Option<String>,
    /// The snapshot that a rollback returns to.
    pub undo: Option<u64>,
    /// For a rollback, the snapshot that it returned to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub returns_to: Option<u64>,
    /// Where the lake was, so that staged files are found after it has moved.
    #[serde(rename = "lake")]
    pub state: Location,
    #[serde(rename = "layout")]
    pub overlay: Overlay,
}

impl Document for Snapshot {
    const KIND: &'static str = "snapshot";
    const VERSION: u64 = 2;

    fn version(&self) -> u64 {
        let Overlay {
            changes,
            placements,
            external_tiers,
            ..
        } = &self.overlay;
        let is_plain = changes.iter().all(Change::is_plain)
            && placements
                .iter()
                .all(|p| p.meta.codec != Some(Codec::Tuned));
        if is_plain && external_tiers.is_empty() {
            1
        } else {
            2
        }
    }
}

named_enum! {
    /// The command that committed a snapshot.
    #[derive(Serialize, Deserialize)]
    #[serde(rename_all = "snake_case")]
    SnapshotAction {
        /// A plan was applied.
        Apply = "apply",
        /// A publish took one of its steps.
        Publish = "publish",
        /// An apply was undone.
        Rollback = "rollback",
        /// A vacuum dropped the staged files of sources that had changed.
        Vacuum = "vacuum",
    }
}

/// The staged changes, file metadata and merge records that a snapshot lays over the folder.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Overlay {
    pub changes: Vec<Change>,
    pub placements: Vec<Placement>,
    pub merges: Vec<MergeRecord>,
    /// The tiers with a URL of their own that hold files of the table.
    #[serde(
        rename = "annexes",
        default,
        skip_serializing_if = "BTreeSet::is_empty"
    )]
    pub external_tiers: BTreeSet<ExternalTier>,
}

/// A staged file that stands in for files of the folder.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Change {
    pub sources: Vec<ObjectVersion>,
    /// The key that publishing gives it.
    #[serde(with = "key")]
    pub target: Path,
    pub staged: ObjectVersion,
    #[serde(rename = "facts")]
    pub meta: FileMeta,
    pub at: Millis,
    pub step: PublishStep,
    /// The further files that a sort has spread the rows over. They have no sources of their own.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub more: Vec<Change>,
}

/// How far the publishing of a change under a new key has come. Each step is committed before
/// it is taken, so a reader always knows which of the two copies of a row to skip.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum PublishStep {
    Staged,
    /// The target may be in the folder. No source has been deleted, so it can be taken back.
    Adding,
    /// The target is in the folder and holds the rows. Sources may be gone.
    Deleting,
}

/// The file metadata of one object in the folder.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Placement {
    pub object: ObjectVersion,
    #[serde(rename = "facts")]
    pub meta: FileMeta,
}

/// What the extension records about a file: its contents, tier, arrival and copies.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct FileMeta {
    /// Names the bytes: their digest if the extension wrote them, or else the object's id.
    pub content: String,
    /// Known only for files that the extension wrote.
    pub codec: Option<Codec>,
    pub tier: Option<String>,
    pub tier_since: Millis,
    /// The time and size at which the rows arrived, which a rewrite does not change.
    pub arrived_at: Millis,
    pub arrived_bytes: u64,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub copies: Vec<Replica>,
    /// Whether it is another program's file, copied byte for byte to or from an external tier.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_copied: bool,
    /// The class that the object had before an apply changed it, for a rollback. For a
    /// staged file, the class that its sources were priced in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub moved_from: Option<String>,
    /// Whether a publish has yet to see the object in the class of `tier`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub awaits_class: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sorted: Option<Box<Sorted>>,
    /// For a staged file, whether its plan was made with `unmanaged => true`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_unmanaged: bool,
    /// For a staged file, whether it is a source that a publish deleted and now puts back.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_put_back: bool,
    /// If its table's format has named it, a hash of the name that its plan has for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub planned_as: Option<String>,
}

/// How the extension has sorted the rows of a file, along with those of its neighbours.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sorted {
    pub column: String,
    /// The number of row groups in all those files.
    pub groups: u64,
    pub bounds: Option<(f64, f64)>,
}

/// A further copy of a file, which stays in the staging area.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Replica {
    pub object: ObjectVersion,
    pub codec: Codec,
    pub tier: String,
    /// Whether it is cheaper to read than the file itself and the other copies.
    pub preferred: bool,
}

/// A record that `sources` went into `target`, by which read history follows the rows.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct MergeRecord {
    pub sources: Vec<String>,
    pub target: String,
    pub at: Millis,
    /// Whether the sources were deleted from the folder.
    pub published: bool,
}

impl Change {
    /// Each new file, of which only the first has the sources.
    pub(crate) fn outputs(&self) -> impl Iterator<Item = &Self> + Clone {
        [self].into_iter().chain(&self.more)
    }

    /// Whether rows go from files of one name to files of another.
    pub(crate) fn regroups(&self) -> bool {
        let name = |key: &Path| logical_name(key, crate::format::Format::Text).0;
        !matches!(self.sources.as_slice(), [source] if name(&source.key) == name(&self.target))
    }

    /// Whether version 1 of the snapshot format can hold it.
    pub(crate) fn is_plain(&self) -> bool {
        self.more.is_empty() && self.meta.codec != Some(Codec::Tuned)
    }

    pub(crate) fn renames(&self) -> bool {
        !matches!(self.sources.as_slice(), [source] if source.key == self.target)
    }
}

impl FileMeta {
    /// The metadata of a file that the extension has never touched.
    pub(crate) fn new(object: &ObjectVersion) -> Self {
        Self {
            content: object.id(),
            codec: None,
            tier: None,
            tier_since: object.modified.timestamp_millis(),
            arrived_at: object.modified.timestamp_millis(),
            arrived_bytes: object.size,
            copies: Vec::new(),
            is_copied: false,
            moved_from: None,
            awaits_class: false,
            sorted: None,
            is_unmanaged: false,
            is_put_back: false,
            planned_as: None,
        }
    }

    /// This metadata, with the class that the store has just reported for `object`.
    pub(crate) fn observing(mut self, object: &ObjectVersion) -> Self {
        if let Some(class) = &object.class {
            (self.tier, self.tier_since) = (Some(class.name.clone()), class.since);
        }
        self
    }
}

impl Overlay {
    pub(crate) fn is_mid_publish(&self) -> bool {
        self.changes
            .iter()
            .any(|change| change.step != PublishStep::Staged)
    }

    /// Every object in the staging area that this overlay needs.
    pub(crate) fn staged(&self) -> impl Iterator<Item = &ObjectVersion> {
        let meta = self.changes.iter().map(|change| &change.meta);
        let meta = meta.chain(self.placements.iter().map(|placement| &placement.meta));
        let copies = meta.flat_map(|meta| &meta.copies).map(|copy| &copy.object);
        self.changes
            .iter()
            .flat_map(Change::outputs)
            .map(|change| &change.staged)
            .chain(copies)
    }

    /// Rewrites staged keys for a lake that has moved, and drops their ETags, which a copy changes.
    pub(crate) fn rebase(&mut self, from: &Path, to: &Path) {
        let rebase = |object: &mut ObjectVersion| {
            let moved = object
                .key
                .prefix_match(from)
                .filter(|_| external_tier::id_of(&object.key).is_none());
            if let Some(key) = moved.map(|rest| to.parts().chain(rest).collect()) {
                object.key = key;
                object.e_tag = None;
            }
        };
        let mut all_meta = Vec::new();
        for change in &mut self.changes {
            rebase(&mut change.staged);
            change
                .more
                .iter_mut()
                .for_each(|more| rebase(&mut more.staged));
            all_meta.push(&mut change.meta);
        }
        all_meta.extend(
            self.placements
                .iter_mut()
                .map(|placement| &mut placement.meta),
        );
        for copy in all_meta.into_iter().flat_map(|meta| &mut meta.copies) {
            rebase(&mut copy.object);
        }
    }
}
