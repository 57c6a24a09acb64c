//! The planner's input for one table. Plans, bills and baselines are computed from it alone.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashSet;
use object_store::path::Path;

use super::layouts::Layouts;
use super::mixable_files::Regrouping;
use super::overhead::Overhead;
use super::sort_trials::SortTrial;
use super::tiering::Tiering;
use crate::clock::days_between;
use crate::codec::Codec;
use crate::cost::{Pricing, Reads, Resident};
use crate::format::parquet::tune::Allowed;
use crate::plan::workload::Workload;
use crate::plan::workload::demand::Demand;
use crate::plan::workload::demand_model::DemandModel;
use crate::plan::workload::partitions::Partitions;
use crate::profile::column_trials::TrialIndex;
use crate::profile::trial_sizes::TrialMerge;
use crate::profile::{Profile, Profiles};
use crate::storage::ObjectVersion;
use crate::table::TableFiles;
use crate::table::format::{Restrictions, SkipReason};

/// The planner's input for one table. Files and tiers are identified by index.
pub(crate) struct PlanInput {
    pub current: TableFiles,
    pub workload: Arc<Workload>,
    pub demand: DemandModel,
    pub partitions: Partitions,
    pub profiles: Profiles,
    pub pricing: Pricing,
    pub tiering: Tiering,
    pub overhead: Overhead,
    /// For each file, what may not be done to it.
    pub restrictions: Vec<Restrictions>,
    /// The codecs that a plan may choose.
    pub codecs: Vec<Codec>,
    /// The tiers that a plan may choose.
    pub tiers: Vec<usize>,
    /// For each tier of the price book, whether the store can put files there.
    pub is_open: Vec<bool>,
    pub allowed: Arc<Allowed>,
    pub column_trials: TrialIndex,
    /// The rules for merges and sorts, if either is asked for and the files are Parquet.
    pub regrouping: Option<Regrouping>,
    pub trial_merges: BTreeMap<String, TrialMerge>,
    pub sort_trials: Vec<SortTrial>,
    pub layouts: Layouts,
    /// The tuned files whose reads or allowed encodings have changed, by name.
    pub stale_tunings: HashSet<Path>,
}

impl PlanInput {
    pub(crate) fn profile(&self, file: usize) -> &Profile {
        self.profiles.get(&self.current.files[file])
    }

    /// Whether `file` is untuned, or was tuned for other terms.
    pub(crate) fn may_tune(&self, file: usize) -> bool {
        let live = &self.current.files[file];
        live.meta.codec != Some(Codec::Tuned) || self.stale_tunings.contains(&live.name)
    }

    pub(crate) fn skip_reason(&self, file: usize) -> Option<&SkipReason> {
        self.restrictions[file].skip.as_ref()
    }

    /// The tiers that `file`, now on `present`, is likely to end up on. It is tuned for these.
    pub(crate) fn likely_tiers(&self, file: usize, present: usize) -> Vec<usize> {
        let has_evidence = self.demand.has_evidence(file);
        let is_likely = |tier: &usize| {
            *tier == present
                || self.is_open[*tier] && (has_evidence || !self.charges_more(present, *tier))
        };
        let tiers: Vec<usize> = self.tiers.iter().copied().filter(is_likely).collect();
        if tiers.is_empty() {
            vec![present]
        } else {
            tiers
        }
    }

    /// Whether a read from the tier `to` costs more than one from `from`.
    pub(crate) fn charges_more(&self, from: usize, to: usize) -> bool {
        let (from, to) = (&self.pricing.book.tiers[from], &self.pricing.book.tiers[to]);
        to.read_per_gb > from.read_per_gb || to.offline && !from.offline
    }

    /// The cost of storing `object`, which nobody reads, for the horizon.
    pub(crate) fn idle_cost(&self, object: &ObjectVersion) -> f64 {
        let book = &self.pricing.book;
        let resident = Resident {
            tier: &book.tiers[self.tiering.tier_at(book, object, None)],
            bytes: object.size as f64,
            days_in_tier: days_between(object.modified.timestamp_millis(), self.current.now),
        };
        self.pricing
            .running_cost(resident, Reads::default())
            .storage
    }

    /// The cost of the reads of the `index`th file that gathering this input has made.
    pub(crate) fn sampling_cost(&self, index: usize, demand: &Demand) -> f64 {
        let (file, book) = (&self.current.files[index], &self.pricing.book);
        let Some(usage) = self
            .profiles
            .fetched
            .get(&file.meta.content)
            .filter(|u| u.requests > 0)
        else {
            return 0.0;
        };
        let object = Resident {
            tier: &book.tiers[self.tiering.present_tier(book, file)],
            bytes: file.object.size as f64,
            days_in_tier: self.tiering.days_in_tier(file, self.current.now),
        };
        let fetched = Reads {
            requests: usage.requests as f64,
            bytes: usage.bytes as f64,
            ..Reads::default()
        };
        self.pricing.read(object.tier, fetched).total()
            + self.pricing.wake(object, demand.touches())
    }
}
