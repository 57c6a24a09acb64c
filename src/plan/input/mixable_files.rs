//! Which files may have their rows mixed with those of others, in a merge or a sort.

use crate::config::Options;
use crate::error::Result;
use crate::format::Format;
use crate::format::parquet::tune::Allowed;
use crate::profile::{Profile, Profiles};
use crate::table::format::{MergeRules, Restrictions};
use crate::table::{DataFile, Table, TableFiles};

pub(super) const PLAIN_LISTS: &str = "its lists would be written without a dictionary, which \
    fastparquet misreads, so name the table's readers with readers => '…'";

/// Whether `file` may be merged: only below half the target size, so that merges do not repeat.
pub(crate) fn is_mergeable(
    current: &TableFiles,
    file: &DataFile,
    profiles: &Profiles,
    options: &Options,
) -> bool {
    options.compact
        && options.rewrite
        && current.table.format == Format::Parquet
        && file.external_tier().is_none()
        && profiles.get(file).obstacle.is_none()
        && (file.object.size as f64) < options.target_file_bytes() / 2.0
}

/// The table format's rules for merges and sorts, with what the planner adds to them.
pub(crate) struct Regrouping {
    pub rules: Box<dyn MergeRules>,
    declares_order: bool,
    allows_plain_lists: bool,
    /// For each file, its tier and whether its reads are known well enough for a retrieval fee.
    pub tier_and_evidence: Vec<(usize, bool)>,
}

impl Regrouping {
    pub(crate) async fn new(
        current: &TableFiles,
        tables: &[Table],
        allowed: &Allowed,
        tier_and_evidence: Vec<(usize, bool)>,
    ) -> Result<Self> {
        Ok(Self {
            rules: current.version.merge_rules(&current.files, tables).await?,
            declares_order: current.table.declares_order,
            allows_plain_lists: allowed.has_plain_lists(),
            tier_and_evidence,
        })
    }

    /// Why the rows of `file` must not go to a file of another name.
    pub(crate) fn obstacle<'a>(
        &self,
        file: &DataFile,
        profile: &Profile,
        restrictions: &'a Restrictions,
    ) -> Option<&'a str> {
        if self.declares_order {
            Some("the table declares an order or a partitioning of its files")
        } else if profile.merges_to_plain_lists && !self.allows_plain_lists {
            Some(PLAIN_LISTS)
        } else {
            restrictions
                .keeps_name
                .as_deref()
                .or(self.rules.obstacle(file))
        }
    }
}
