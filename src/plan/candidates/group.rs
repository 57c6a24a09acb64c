//! Groups of files, and the candidates that a plan chooses from for each.

use object_store::path::Path;

use super::cost::{CostEstimate, NewLayout, Target};
use super::tuner::Tuned;
use crate::codec::Codec;
use crate::config::Options;

/// Files of one file set that all get the same target.
pub(crate) struct Group {
    pub file_set: usize,
    pub files: Vec<usize>,
    /// The names of the files that a merge or a sort makes. Empty if each file keeps its rows.
    pub new_files: Vec<Path>,
    /// The index of its sort in the input's `sort_trials`.
    pub sort: Option<usize>,
    /// The tuning of the files that a merge or a sort makes.
    pub tuned: Option<Tuned>,
    /// The new layouts that a merge may take.
    pub layouts: Vec<NewLayout>,
    /// Whether its only candidate change is the set of copies that its partitions pick.
    pub has_copies: bool,
    /// The cost of leaving the files alone.
    pub before: CostEstimate,
    /// The ways to store the files. Leaving them alone comes first, where it is allowed.
    pub candidates: Vec<Candidate>,
}

impl Group {
    pub(crate) fn regroups(&self) -> bool {
        !self.new_files.is_empty()
    }
}

/// One way to store a group, with its cost.
#[derive(Clone)]
pub(crate) struct Candidate {
    /// The change to make. `None` leaves the files alone.
    pub target: Option<Target>,
    pub estimate: CostEstimate,
}

impl Candidate {
    pub(crate) fn objective(&self, options: &Options) -> f64 {
        objective(&self.estimate, options)
    }
}

/// The solver's objective. It adds the error, so a change must save more than it may be off by.
pub(crate) fn objective(estimate: &CostEstimate, options: &Options) -> f64 {
    (estimate.cost + estimate.error).weighted(options.weights)
        + options.dollars_per_wait_s * (estimate.ttfb_s + estimate.decompress_s)
}

/// The tier and codec that a partition picks for its files under `overlap => 'copy'`.
pub(crate) type TierAndCodec = (usize, Codec);
