//! Placement units, their targets, and the estimated cost of a unit under a target.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::tuner::Tuned;
use crate::codec::Codec;
use crate::cost::{Cost, Lifecycle, Pricing, Reads, Resident, gb};
use crate::format::parquet::sort::Layout;
use crate::plan::workload::demand::Demand;
use crate::profile::CodecEstimate;
use crate::profile::estimate::CodecEstimates;
use crate::profile::trial_sizes::LayoutChoice;

/// The relative error allowed for measured times, which vary with the machine and its load.
const TIMING_ERROR: f64 = 0.25;

/// A file as it is now.
#[derive(Debug, Clone)]
pub(crate) struct CurrentFile<'a> {
    pub tier: usize,
    pub codec: Cow<'a, str>,
    pub bytes: f64,
    pub days_in_tier: f64,
    pub lifecycle: Lifecycle<'a>,
    pub decompress_s: f64,
    pub shares: &'a [f32],
    pub time_shares: &'a [f32],
    pub copies: Vec<(usize, Codec)>,
    /// Whether it is staged. It is then still hot, and `tier` is where publishing will put it.
    pub is_staged: bool,
}

/// What is placed as one: a file, or what a merge or a sort makes of several.
#[derive(Debug, Clone)]
pub(crate) struct PlacementUnit<'a> {
    pub sources: Vec<CurrentFile<'a>>,
    /// How many objects of equal size it becomes.
    pub pieces: usize,
    pub demand: Demand,
    pub estimates: Cow<'a, CodecEstimates>,
    pub tuned: Option<Tuned>,
    /// The seconds that decoding and encoding values add to a rewrite.
    pub recode_s: f64,
    /// The most decompression time that `max_slowdown` allows over the horizon.
    pub max_decompress_s: f64,
    /// The new layouts that it may take, and what it would be in each.
    pub layouts: Vec<(NewLayout, PlacementUnit<'a>)>,
}

/// How a placement unit would be written in a new layout.
#[derive(Debug, Clone)]
pub(crate) struct NewLayout {
    pub choice: LayoutChoice,
    pub layout: Layout,
    /// The row groups that the logged reads were of.
    pub former_groups: u64,
    /// The size above which the prediction was wrong.
    pub max_bytes: f64,
    pub tuned: Option<Tuned>,
}

/// A way to store a placement unit: its tier, its codec and any further copies.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Target {
    pub tier: usize,
    /// The codec to rewrite in. `None` leaves the bytes as they are.
    pub codec: Option<Codec>,
    pub copies: Vec<(usize, Codec)>,
    /// The new layout to rewrite in, if any.
    pub layout: Option<LayoutChoice>,
}

/// The predicted cost, size and latency of some files under a target.
#[derive(Debug, Clone, Default)]
pub(crate) struct CostEstimate {
    pub cost: Cost,
    /// How far off `cost` may be, because sizes and speeds are predicted.
    pub error: Cost,
    /// The bytes on each tier.
    pub stored: SmallVec<[(usize, f64); 1]>,
    /// First byte plus decompression, of the slowest file.
    pub latency_s: f64,
    /// Over the horizon: the reads, and the seconds that they wait and decompress.
    pub queries: f64,
    pub ttfb_s: f64,
    pub decompress_s: f64,
    /// The index of the target's copy that serves the reads. `None` for the file itself.
    pub reader: Option<usize>,
}

impl CostEstimate {
    pub(crate) fn bytes(&self) -> f64 {
        self.stored.iter().fold(0.0, |sum, (_, bytes)| sum + bytes)
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.cost = self.cost + other.cost;
        self.error = self.error + other.error;
        other
            .stored
            .iter()
            .for_each(|(tier, bytes)| self.store(*tier, *bytes));
        self.latency_s = self.latency_s.max(other.latency_s);
        self.queries += other.queries;
        self.ttfb_s += other.ttfb_s;
        self.decompress_s += other.decompress_s;
    }

    fn store(&mut self, tier: usize, bytes: f64) {
        match self.stored.iter_mut().find(|(known, _)| *known == tier) {
            Some((_, stored)) => *stored += bytes,
            None => self.stored.push((tier, bytes)),
        }
    }
}

/// One stored copy of a placement unit under some target.
#[derive(Clone, Copy)]
struct StoredCopy<'a> {
    tier: usize,
    object: Resident<'a>,
    lifecycle: Lifecycle<'a>,
    decompress_s: f64,
    /// The column shares of its bytes and of its decompression time. Empty if unknown.
    shares: &'a [f32],
    time_shares: &'a [f32],
    /// The relative error of its size, if it has yet to be written.
    predicted: Option<f64>,
}

impl CurrentFile<'_> {
    /// The days until a lifecycle rule deletes it, which may be infinite.
    pub(crate) fn days_left(&self) -> f64 {
        self.lifecycle.days_left(self.tier, self.bytes)
    }
}

impl Target {
    /// The target with one copy, in the layout that it has.
    pub(crate) fn new(tier: usize, codec: Option<Codec>) -> Self {
        Self {
            tier,
            codec,
            copies: Vec::new(),
            layout: None,
        }
    }

    /// The target that leaves `source` as it is.
    pub(crate) fn keeping(source: &CurrentFile) -> Self {
        Self {
            copies: source.copies.clone(),
            ..Self::new(source.tier, None)
        }
    }
}

impl Default for PlacementUnit<'_> {
    fn default() -> Self {
        Self {
            sources: Vec::new(),
            pieces: 1,
            demand: Demand::default(),
            estimates: Cow::default(),
            tuned: None,
            recode_s: 0.0,
            max_decompress_s: f64::INFINITY,
            layouts: Vec::new(),
        }
    }
}

impl PlacementUnit<'_> {
    pub(crate) fn codec_estimate(&self, codec: Codec) -> Option<&CodecEstimate> {
        match (codec, &self.tuned) {
            (Codec::Tuned, Some(tuned)) => Some(&tuned.estimate),
            _ => self.estimates.get(&codec),
        }
    }

    /// The seconds that reads spend decompressing the first source as it is, over the horizon.
    pub(crate) fn present_decompress_s(&self) -> f64 {
        let source = &self.sources[0];
        source.decompress_s
            * self.demand.full_reads(if source.time_shares.is_empty() {
                source.shares
            } else {
                source.time_shares
            })
    }

    /// The cost of this unit under `target`. `None` if a codec estimate that it needs is missing,
    /// or if a lifecycle rule would then delete its rows sooner.
    pub(crate) fn estimate_cost(&self, pricing: &Pricing, target: &Target) -> Option<CostEstimate> {
        if let Some(choice) = target.layout {
            let (_, unit) = self.layouts.iter().find(|(new, _)| new.choice == choice)?;
            return unit.estimate_cost(pricing, &Target::new(target.tier, target.codec));
        }
        let source = self.sources.first()?;
        let is_kept = self.sources.len() == 1
            && target.codec.is_none()
            && target.tier == source.tier
            && target.copies == source.copies;
        let mut estimate = CostEstimate::default();
        let mut copies = Vec::new();
        let mut write = |tier: usize, codec: Codec, is_new: bool| {
            let (copy, moving) = self.written(pricing, tier, codec, is_new)?;
            estimate.cost.moving += moving;
            Some(copy)
        };
        for (tier, codec) in &target.copies {
            copies.push(write(*tier, *codec, !is_kept)?);
        }
        let mut primary = match target.codec {
            Some(codec) => write(target.tier, codec, true)?,
            None => {
                let mut object = resident(pricing, source);
                if target.tier != source.tier {
                    let to = &pricing.book.tiers[target.tier];
                    estimate.cost.moving += pricing.relocate(as_source(pricing, source), to);
                    (object.tier, object.days_in_tier) = (to, 0.0);
                }
                let (tier, decompress_s) = (target.tier, source.decompress_s);
                StoredCopy {
                    tier,
                    object,
                    lifecycle: source.lifecycle,
                    decompress_s,
                    shares: source.shares,
                    time_shares: source.time_shares,
                    predicted: None,
                }
            }
        };
        if self.is_written_anew(pricing, target)
            && self.sources.iter().any(|s| !s.lifecycle.rules.is_empty())
        {
            primary.lifecycle = source.lifecycle.restarted();
            let (whole, pieces) = (
                self.sources.iter().map(|s| s.bytes).sum::<f64>().max(1.0),
                self.pieces as f64,
            );
            let put_off = |source: &CurrentFile| {
                pricing.cost_of_restart(source.lifecycle, target.tier, primary.object)
                    * pieces
                    * source.bytes
                    / whole
            };
            estimate.cost.moving += self.sources.iter().map(put_off).sum::<f64>();
        }
        if !is_kept && !primary.lifecycle.rules.is_empty() {
            let left = primary
                .lifecycle
                .days_left(primary.tier, primary.object.bytes);
            if self.sources.iter().any(|source| left < source.days_left()) {
                return None;
            }
        }

        let read_cost = |copy: &StoredCopy| {
            pricing
                .read(copy.object.tier, self.reads(pricing, copy))
                .total()
        };
        let cheapest = copies
            .iter()
            .enumerate()
            .min_by(|a, b| read_cost(a.1).total_cmp(&read_cost(b.1)));
        estimate.reader = cheapest
            .filter(|(_, copy)| read_cost(copy) < read_cost(&primary))
            .map(|(i, _)| i);
        let all = copies
            .iter()
            .enumerate()
            .map(|(index, copy)| (Some(index), copy));
        for (index, copy) in all.chain([(None, &primary)]) {
            self.add_running_cost(pricing, copy, index == estimate.reader, &mut estimate);
        }
        if target.tier != source.tier {
            let fee = |tier: usize| pricing.book.tiers[tier].read_per_gb;
            estimate.error.read += self.demand.margin
                * gb(estimate.bytes())
                * (fee(target.tier) - fee(source.tier)).max(0.0);
        }
        Some(estimate)
    }

    /// Whether `target` makes a new object, for which lifecycle rules count from zero.
    pub(crate) fn is_written_anew(&self, pricing: &Pricing, target: &Target) -> bool {
        target.codec.is_some()
            || target.tier != self.sources[0].tier && !pricing.book.moves_in_place
    }

    /// A copy in `codec`, and the cost of making it.
    fn written<'a>(
        &'a self,
        pricing: &'a Pricing,
        tier: usize,
        codec: Codec,
        is_new: bool,
    ) -> Option<(StoredCopy<'a>, f64)> {
        let (estimate, pieces) = (self.codec_estimate(codec)?, self.pieces as f64);
        let object = Resident {
            tier: &pricing.book.tiers[tier],
            bytes: estimate.bytes / pieces,
            days_in_tier: 0.0,
        };
        // Sources are decompressed for the rewrite and again for its verification.
        let decompress_twice_s: f64 = self
            .sources
            .iter()
            .map(|source| 2.0 * source.decompress_s)
            .sum();
        // A tuned estimate's write time already includes decompression and verification.
        let checking_s = if codec == Codec::Tuned {
            0.0
        } else {
            decompress_twice_s + estimate.decompress_s
        };
        let compute_s = checking_s + self.recode_s + estimate.compress_s;
        let sources = self.sources.iter().map(|source| as_source(pricing, source));
        let mut moving = pricing.rewrite(sources, object.tier, object.bytes, compute_s);
        if self.pieces > 1 {
            moving +=
                (pieces - 1.0) * pricing.rewrite([].into_iter(), object.tier, object.bytes, 0.0);
        }
        let copy = StoredCopy {
            tier,
            object,
            // No rule for the table's names covers a further copy.
            lifecycle: Lifecycle::default(),
            decompress_s: estimate.decompress_s,
            shares: &estimate.shares,
            time_shares: &estimate.time_shares,
            predicted: is_new.then_some(estimate.error),
        };
        Some((copy, if is_new { moving } else { 0.0 }))
    }

    fn add_running_cost(
        &self,
        pricing: &Pricing,
        copy: &StoredCopy,
        is_read: bool,
        estimate: &mut CostEstimate,
    ) {
        let reads = if is_read {
            self.reads(pricing, copy)
        } else {
            Reads::default()
        };
        let (mut cost, pieces) = (
            pricing.cost_under(copy.lifecycle, copy.tier, copy.object, reads),
            self.pieces as f64,
        );
        cost.storage *= pieces;
        estimate.cost = estimate.cost + cost;
        estimate.store(copy.tier, copy.object.bytes * pieces);
        if is_read {
            estimate.latency_s = copy.object.tier.ttfb_s + copy.decompress_s / pieces;
            estimate.queries = reads.queries;
            estimate.ttfb_s = reads.queries * copy.object.tier.ttfb_s;
            estimate.decompress_s = reads.decompress_s;
        }
        if let Some(error) = copy.predicted {
            let only_bytes = Reads {
                bytes: reads.bytes,
                ..Reads::default()
            };
            estimate.error.storage += cost.storage * error;
            estimate.error.read += pricing.read(copy.object.tier, only_bytes).read * error;
            estimate.error.decompress += cost.decompress * TIMING_ERROR;
        }
    }

    fn reads(&self, pricing: &Pricing, copy: &StoredCopy) -> Reads {
        let known = |all_shares: &[&[f32]]| {
            self.demand.full_reads(
                all_shares
                    .iter()
                    .find(|shares| !shares.is_empty())
                    .unwrap_or(&&[][..]),
            )
        };
        let present = self.sources[0].shares;
        let footers = self.demand.footers * copy.object.bytes.min(pricing.protocol.footer_bytes);
        Reads {
            requests: self.demand.requests,
            bytes: (known(&[copy.shares, present]) * copy.object.bytes + footers)
                * self.pieces as f64,
            decompress_s: known(&[copy.time_shares, copy.shares, present]) * copy.decompress_s,
            ..self.demand.touches()
        }
    }
}

/// `source` on the tier that a change reads it from, which is the hot one while it is staged.
fn as_source<'a>(pricing: &'a Pricing, source: &CurrentFile) -> Resident<'a> {
    let tier = if source.is_staged {
        pricing.book.hot()
    } else {
        source.tier
    };
    Resident {
        tier: &pricing.book.tiers[tier],
        ..resident(pricing, source)
    }
}

fn resident<'a>(pricing: &'a Pricing, source: &CurrentFile) -> Resident<'a> {
    Resident {
        tier: &pricing.book.tiers[source.tier],
        bytes: source.bytes,
        days_in_tier: source.days_in_tier,
    }
}
