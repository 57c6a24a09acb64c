//! The names and tags of the files that the extension adds to a Delta table.

use serde::{Deserialize, Serialize};

use super::actions::FileAction;
use crate::clock::Millis;
use crate::codec::Codec;
use crate::ids::{is_id, new_id};
use crate::state::snapshot::FileMeta;

const TAG: &str = "datafusionScope";

/// A name that no other attempt uses, for a file that no commit up to `read_version` can have.
pub(super) fn new_name(lake: &str, read_version: u64) -> String {
    format!("part-scope-{lake}-{read_version}-{}.parquet", new_id())
}

/// The `read_version` of a name that `lake` has given.
pub(super) fn read_version(lake: &str, name: &str) -> Option<u64> {
    let rest = name.strip_prefix(&format!("part-scope-{lake}-"))?;
    let (version, id) = rest.strip_suffix(".parquet")?.split_once('-')?;
    version.parse().ok().filter(|_| is_id(id))
}

/// What later plans need to know of a new file. As a tag, it is committed along with the file.
#[derive(Serialize, Deserialize)]
pub(super) struct Tag {
    pub digest: String,
    /// Shows that the tag was not copied to another file.
    pub size: u64,
    pub codec: Codec,
    pub tier: String,
    pub arrived_at: Millis,
    pub arrived_bytes: u64,
    /// A hash of the name that the plan has for the file.
    pub planned_as: String,
}

impl Tag {
    pub(super) fn of(file: &FileAction) -> Option<Self> {
        let tag: Self = serde_json::from_str(file.tag(TAG)?).ok()?;
        (Some(tag.size) == file.size).then_some(tag)
    }

    pub(super) fn put_on(&self, file: &mut FileAction) {
        let tags = file.tags.get_or_insert_default();
        tags.insert(TAG.to_string(), serde_json::to_string(self).ok());
    }

    /// `meta` with what the tag knows. A tier that the store or the lake reports is newer.
    pub(super) fn fill(self, meta: FileMeta) -> FileMeta {
        FileMeta {
            content: self.digest,
            codec: Some(self.codec),
            tier: meta.tier.or(Some(self.tier)),
            arrived_at: self.arrived_at,
            arrived_bytes: self.arrived_bytes,
            planned_as: Some(self.planned_as),
            ..meta
        }
    }
}
