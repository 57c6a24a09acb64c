//! A file's profile: what its footer, samples and trials have shown.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::column_shares::ColumnSizes;
use super::estimate::{CodecEstimate, CodecEstimates, MEASURED};
use super::trial_sizes::{LayoutChoice, LayoutTrials, TrialFile, TrialMerge};
use super::vec_map::VecMap;
use crate::codec::Codec;
use crate::config::options::{Predictor, Repair};
use crate::format::parquet::sort::Gains;
use crate::format::parquet::tune::{Allowed, ColumnTrials, Feature, Shape};
use crate::table::folder::ownership::UNMANAGED_HINT;
use crate::table::format::SkipReason;

/// Raised when a footer read finds more or judges differently, so that footers are read again.
pub(crate) const REVISION: u8 = 1;

/// The factor by which the reads of a tuned file must change for it to be tried again.
const STALE_READS: f64 = 3.0;

pub(crate) const UNKNOWN_CODEC: &str = "unknown";

/// All that has been learnt from the bytes of one version of a file.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Profile {
    /// The [`REVISION`] of the footer read that made it.
    #[serde(default)]
    pub revision: u8,
    /// The codec as the file itself tells it.
    pub codec: String,
    pub rows: Option<u64>,
    pub bytes: u64,
    pub raw_bytes: u64,
    /// The bytes that no codec changes.
    pub metadata_bytes: u64,
    #[serde(default, skip_serializing_if = "ColumnSizes::is_empty")]
    pub columns: ColumnSizes,
    /// Why the file cannot be rewritten.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub obstacle: Option<String>,
    /// What the footer says of a program that keeps a record of the file.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owner: Option<Box<FooterOwner>>,
    /// The label of the first row, if pandas keeps its index in the footer.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub index_start: i64,
    /// Whether a merge or a sort would write a list of it without a dictionary.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub merges_to_plain_lists: bool,
    #[serde(default)]
    pub row_groups: u64,
    pub features: Option<Vec<f32>>,
    /// About how large the rows would be as CSV.
    pub text_bytes: Option<u64>,
    pub estimates: CodecEstimates,
    /// The column trials by allowed-encodings id. The old key `menus` holds obsolete ones.
    #[serde(default, rename = "trials", skip_serializing_if = "VecMap::is_empty")]
    pub column_trials: VecMap<String, Arc<ColumnTrials>>,
    /// Its encodings and codecs that some readers may not support.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub features_used: BTreeSet<Feature>,
    /// For a file that the extension wrote, those that another program had put in its source.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub inherited: BTreeSet<Feature>,
    /// What files must share to be merged with this one, or why it must not be merged.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub merge_key: Option<Box<Key>>,
    /// What files must share to be sorted with this one, or why it must not be sorted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sort_key: Option<Box<Key>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trial_merge: Option<Box<TrialMerge>>,
    /// The trial sorts that are cached with this file, by sort column and size.
    #[serde(default, skip_serializing_if = "VecMap::is_empty")]
    pub trial_sorts: VecMap<String, Arc<TrialFile>>,
    /// What decides whether it may take a new layout. It is found with the merge key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub row_order: Option<Box<RowOrder>>,
    /// The trials of new layouts for this file, and for its merge with the next files.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub layout_trials: Option<Arc<LayoutTrials>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub merged_layout_trials: Option<Arc<LayoutTrials>>,
    /// What its first rows say of new layouts, for plans that may not choose one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub layout_gains: Option<Box<Gains>>,
    /// The layout that the extension gave it or its source.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub laid_out: Option<Box<LaidOut>>,
    /// What it was tuned for, if a release that records this tuned it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tuned_for: Option<Box<TunedFor>>,
    /// The exact weighted entropy of each data type.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub entropy: Option<BTreeMap<String, f64>>,
    /// For text, a hash of the schema and options that `entropy` was computed under.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub read_as: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum FooterOwner {
    Known(String),
    /// Every column has a field id, which writers of plain files do not give.
    Suspected,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct RowOrder {
    /// A hash of the schema.
    pub schema: String,
    /// Why it must keep its row groups, and so its order too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keeps_groups: Option<String>,
    /// Why its rows must keep their order.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keeps_order: Option<String>,
    /// Whether a list of it would lose its dictionary in a new layout.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub loses_list_dictionary: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct LaidOut {
    pub choice: LayoutChoice,
    /// The row groups that the reads logged before then were of.
    pub former_groups: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct TunedFor {
    /// The id of the allowed encodings.
    pub allowed: String,
    /// The full reads that were expected in a month.
    pub monthly_reads: f32,
}

fn is_zero(number: &i64) -> bool {
    *number == 0
}

pub(crate) type Key = std::result::Result<String, String>;

impl Profile {
    /// The skip reason that follows from the file's own bytes, if any.
    pub(crate) fn skip_reason(&self, is_unmanaged: bool) -> Option<SkipReason> {
        let of_owner = || match self.owner.as_deref()? {
            FooterOwner::Known(owner) => Some(format!("by its footer it belongs to {owner}")),
            FooterOwner::Suspected => (!is_unmanaged).then(|| {
                format!(
                    "every column has a field id, so a table format may own it: {UNMANAGED_HINT}"
                )
            }),
        };
        (self
            .obstacle
            .as_ref()
            .map(|cause| SkipReason::no_change(cause).fault()))
        .or_else(|| of_owner().map(SkipReason::no_rewrite))
    }

    /// The stored bytes of its pages.
    pub(crate) fn page_bytes(&self) -> u64 {
        self.bytes.saturating_sub(self.metadata_bytes)
    }

    /// Whether `choice` goes beyond the layout that the extension has given it, if any.
    pub(crate) fn may_gain_by(&self, choice: LayoutChoice) -> bool {
        self.laid_out.as_ref().is_none_or(|laid_out| {
            let is_joined_further =
                self.row_groups > 1 && choice.group_rows > laid_out.choice.group_rows;
            match laid_out.choice.reorders {
                true => choice.reorders && is_joined_further,
                false => choice.reorders || is_joined_further,
            }
        })
    }

    /// Whether a tuned file's terms have changed enough for new column trials.
    pub(crate) fn is_tuning_stale(&self, allowed_id: &str, monthly_reads: f64) -> bool {
        self.tuned_for.as_ref().is_none_or(|then| {
            // A read a month costs little in any encoding.
            let change = (monthly_reads + 1.0) / (f64::from(then.monthly_reads) + 1.0);
            then.allowed != allowed_id || !(1.0 / STALE_READS..STALE_READS).contains(&change)
        })
    }

    /// Drops the verdicts of an earlier revision, and keeps its measurements.
    pub(crate) fn forget_verdicts(&mut self) {
        (self.obstacle, self.merge_key, self.sort_key) = (None, None, None);
        (self.trial_merge, self.trial_sorts, self.row_order) = Default::default();
    }

    /// The file's rows and column sizes, for scaling column trials. `None` without column shares.
    pub(crate) fn shape(&self) -> Option<Shape> {
        let (stored, raw) = (
            self.columns.shares(self.bytes),
            self.columns.shares(self.raw_bytes),
        );
        let sizes = |(stored, raw): (&f32, &f32)| {
            [
                f64::from(*stored) * self.bytes as f64,
                f64::from(*raw) * self.raw_bytes as f64,
            ]
        };
        (!stored.is_empty()).then(|| Shape {
            rows: self.rows.unwrap_or(0),
            metadata_bytes: self.metadata_bytes,
            columns: stored.iter().zip(raw).map(sizes).collect(),
        })
    }

    /// Those of `codecs` with no estimate that was measured or made by `predictor`.
    pub(crate) fn missing(&self, codecs: &[Codec], predictor: Predictor) -> Vec<Codec> {
        let is_good =
            |estimate: &CodecEstimate| estimate.by == MEASURED || estimate.by == predictor;
        let lacks = |codec: &Codec| !self.estimates.get(codec).is_some_and(is_good);
        codecs.iter().copied().filter(lacks).collect()
    }

    /// The encodings and codecs in the file that `allowed` lacks, if the extension wrote it in
    /// `codec`. Only [`Repair::All`] counts those that another program chose.
    pub(crate) fn disallowed(
        &self,
        codec: Option<Codec>,
        allowed: &Allowed,
        repair: Repair,
    ) -> BTreeSet<Feature> {
        let counts = |feature: &&Feature| match (codec, feature) {
            // The user asked for a single codec by its name.
            (Some(codec), Feature::Codec(_)) if codec != Codec::Tuned => false,
            _ if repair == Repair::All => true,
            (codec, _) => codec.is_some() && !self.inherited.contains(feature),
        };
        let features = self.features_used.iter().filter(counts);
        features
            .filter(|feature| !allowed.has(feature))
            .cloned()
            .collect()
    }
}
