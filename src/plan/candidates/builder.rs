//! The changes that are allowed for each file of a table, and what each would cost.

use std::collections::BTreeSet;
use std::sync::OnceLock;

use super::cost::{CostEstimate, NewLayout, PlacementUnit, Target};
use super::group::{Candidate, Group, TierAndCodec};
use super::tuner::{Tuned, Tuner};
use super::unit;
use crate::codec::Codec;
use crate::concurrency::in_parallel;
use crate::config::Options;
use crate::format::Format;
use crate::format::parquet::tune::Feature;
use crate::format::text::codec_by_name;
use crate::plan::input::PlanInput;
use crate::plan::input::layouts::layout_codecs;
use crate::table::TableFiles;

/// Builds and prices the candidates for one table under one set of options.
pub(crate) struct CandidateBuilder<'a> {
    pub input: &'a PlanInput,
    pub options: Options,
    pub units: Vec<PlacementUnit<'a>>,
    pub tuner: Tuner<'a>,
    latency_limit: f64,
    /// Each partition's tier and codec under `overlap => 'copy'`, computed on first use.
    pub picks: OnceLock<Vec<Option<TierAndCodec>>>,
}

impl<'a> CandidateBuilder<'a> {
    pub(crate) fn new(input: &'a PlanInput, options: &Options) -> Self {
        let (count, tuner) = (
            input.current.files.len(),
            Tuner::new(&input.pricing, options),
        );
        let parts = in_parallel(count, |files| {
            Vec::from_iter(
                files.map(|file| unit::of_file(input, file, &input.demand, Some(&tuner))),
            )
        });
        let mut units = Vec::with_capacity(count);
        parts.into_iter().for_each(|part| units.extend(part));
        Self {
            tuner,
            input,
            options: options.clone(),
            units,
            latency_limit: options.latency_limit(&input.current.table.name),
            picks: OnceLock::new(),
        }
    }

    /// A key that is equal for files with the same constraints on their targets.
    pub(crate) fn constraints(&self, file: usize) -> impl Ord {
        let source = &self.units[file].sources[0];
        (
            self.input.skip_reason(file),
            source.tier,
            &source.codec,
            &source.copies,
            self.has_evidence(file),
            (self.may_recode(file), self.input.may_tune(file)),
            self.input.layouts.of_file.get(&file).map(|nearest| {
                let choices = self.units[file].layouts.iter().map(|(new, _)| new.choice);
                (nearest.trial, Vec::from_iter(choices))
            }),
            self.hides(file, Codec::Uncompressed),
            self.needs_repair(file),
            self.input
                .tiering
                .is_classless(&self.input.current.files[file]),
        )
    }

    pub(crate) fn before(&self, files: &[usize]) -> CostEstimate {
        let mut total = CostEstimate::default();
        for unit in files.iter().map(|file| &self.units[*file]) {
            let mut keeping = Target::keeping(&unit.sources[0]);
            keeping
                .copies
                .retain(|(_, codec)| unit.estimates.get(codec).is_some());
            total.add(
                &unit
                    .estimate_cost(&self.input.pricing, &keeping)
                    .unwrap_or_default(),
            );
        }
        total
    }

    /// The cost of `unit` under `target`. `None` if it lacks an estimate or breaks `max_slowdown`.
    pub(crate) fn estimate_cost(
        &self,
        unit: &PlacementUnit,
        target: &Target,
    ) -> Option<CostEstimate> {
        let estimate = unit.estimate_cost(&self.input.pricing, target)?;
        (target.codec.is_none() || estimate.decompress_s <= unit.max_decompress_s)
            .then_some(estimate)
    }

    pub(crate) fn candidate(&self, units: &[&PlacementUnit], target: &Target) -> Option<Candidate> {
        let mut estimate = CostEstimate::default();
        for unit in units {
            let one = self.estimate_cost(unit, target)?;
            estimate.add(&one);
            estimate.reader = one.reader;
        }
        let target = Some(target.clone());
        self.is_within_limit(&estimate)
            .then_some(Candidate { target, estimate })
    }

    /// The candidate with the lowest objective, or the first of them in a tie.
    pub(crate) fn best<'o>(&self, candidates: &'o [Candidate]) -> Option<&'o Candidate> {
        let objective = |candidate: &Candidate| candidate.objective(&self.options);
        candidates
            .iter()
            .min_by(|a, b| objective(a).total_cmp(&objective(b)))
    }

    pub(crate) fn is_within_limit(&self, estimate: &CostEstimate) -> bool {
        estimate.latency_s <= self.latency_limit
    }

    /// Every change that is allowed for `file`.
    pub(crate) fn targets(&self, file: usize) -> Vec<Target> {
        let source = &self.units[file].sources[0];
        if self.input.allowed.repairs {
            let repair = Target {
                codec: Some(Codec::Tuned),
                ..Target::keeping(source)
            };
            return Vec::from_iter(self.needs_repair(file).then_some(repair));
        }
        let (table, is_tuned) = (
            &self.input.current.table.name,
            self.input.current.files[file].meta.codec == Some(Codec::Tuned),
        );
        let rewrites = self
            .codecs(file)
            .filter(|codec| match codec {
                Codec::Tuned => self.input.may_tune(file),
                codec => {
                    codec.to_string() != source.codec
                        && (!is_tuned || self.options.may_need_one_codec(table))
                }
            })
            .map(Some);
        let mut codecs: Vec<_> = rewrites.filter(|_| self.may_recode(file)).collect();
        if !self.is_codec_forced(file) {
            codecs.insert(0, None);
        }
        let with_codecs = |tier: usize| {
            let plain = codecs.iter().map(move |codec| Target::new(tier, *codec));
            plain.chain(self.layout_targets(&self.units[file], tier))
        };
        let targets = self.tiers(file).into_iter().flat_map(with_codecs);
        targets
            .filter(|target| *target != Target::keeping(source))
            .collect()
    }

    /// The targets that put `unit` on `tier` in a new layout.
    pub(crate) fn layout_targets(&self, unit: &PlacementUnit, tier: usize) -> Vec<Target> {
        let with_codecs = |(new, _): &(NewLayout, _)| {
            let layout = Some(new.choice);
            (layout_codecs(&self.input.codecs).iter()).map(move |codec| Target {
                layout,
                ..Target::new(tier, Some(*codec))
            })
        };
        unit.layouts.iter().flat_map(with_codecs).collect()
    }

    /// The new layout that `target` gives to `file` of `group`, or to the group's merge.
    pub(crate) fn new_layout<'b>(
        &'b self,
        group: &'b Group,
        file: usize,
        target: &Target,
    ) -> Option<&'b NewLayout> {
        let is_chosen = |new: &&NewLayout| Some(new.choice) == target.layout;
        match group.regroups() {
            true => group.layouts.iter().find(is_chosen),
            false => self.units[file]
                .layouts
                .iter()
                .map(|(new, _)| new)
                .find(is_chosen),
        }
    }

    /// The tuning that `target` gives to `file` of `group`, or to the group's new files.
    pub(crate) fn tuning<'b>(
        &'b self,
        group: &'b Group,
        file: usize,
        target: &Target,
    ) -> Option<&'b Tuned> {
        let tuned = match self.new_layout(group, file, target) {
            Some(new) => &new.tuned,
            None if group.regroups() => &group.tuned,
            None => &self.units[file].tuned,
        };
        tuned
            .as_ref()
            .filter(|_| target.codec == Some(Codec::Tuned))
    }

    /// The codecs that `file` may be written in.
    fn codecs(&self, file: usize) -> impl Iterator<Item = Codec> {
        let all = self.input.codecs.iter().copied();
        all.filter(move |codec| !(self.options.keeps_text_names && self.hides(file, *codec)))
    }

    /// The allowed tiers that `file` can reach, or its present tier if there are none.
    pub(crate) fn tiers(&self, file: usize) -> Vec<usize> {
        let present = self.units[file].sources[0].tier;
        let is_reachable = |tier: &usize| {
            *tier == present || self.may_move(file, *tier) && !self.lacks_evidence(file, *tier)
        };
        let tiers: Vec<usize> = self
            .input
            .tiers
            .iter()
            .copied()
            .filter(is_reachable)
            .collect();
        if tiers.is_empty() {
            vec![present]
        } else {
            tiers
        }
    }

    pub(crate) fn may_rewrite(&self, file: usize) -> bool {
        self.options.rewrite && self.input.skip_reason(file).is_none()
    }

    /// Whether `file` may change its codec. That needs a footer read: the footer may forbid it.
    fn may_recode(&self, file: usize) -> bool {
        let live = &self.input.current.files[file];
        self.may_rewrite(file) && self.input.profiles.has_footer(live)
    }

    /// Whether `file` is text that in `codec` would get a name that other programs do not know.
    pub(crate) fn hides(&self, file: usize, codec: Codec) -> bool {
        let TableFiles { table, files, .. } = &self.input.current;
        table.format == Format::Text
            && codec.family() != codec_by_name(files[file].name.as_ref()).family()
    }

    pub(crate) fn needs_repair(&self, file: usize) -> bool {
        self.input.allowed.repairs && self.may_recode(file) && !self.disallowed(file).is_empty()
    }

    pub(crate) fn may_move(&self, file: usize, tier: usize) -> bool {
        let PlanInput {
            tiering, current, ..
        } = self.input;
        let live = &current.files[file];
        self.input.is_open[tier]
            && match tiering.external_tier(tier).is_some() || live.external_tier().is_some() {
                true => {
                    self.may_rewrite(file) && self.input.restrictions[file].keeps_name.is_none()
                }
                false => {
                    !tiering.is_classless(live)
                        && self
                            .input
                            .skip_reason(file)
                            .is_none_or(|skip| skip.allows_moves)
                }
            }
    }

    pub(crate) fn has_evidence(&self, file: usize) -> bool {
        self.options.assumes_evidence || self.input.demand.has_evidence(file)
    }

    /// Whether `tier` charges more for reads, and the reads of `file` are too uncertain for that.
    pub(crate) fn lacks_evidence(&self, file: usize, tier: usize) -> bool {
        !self.has_evidence(file)
            && self
                .input
                .charges_more(self.units[file].sources[0].tier, tier)
    }

    pub(crate) fn is_forced(&self, file: usize) -> bool {
        let tier = self.units[file].sources[0].tier;
        let is_tier_forced = self.options.tiers.is_some() && !self.tiers(file).contains(&tier);
        self.needs_repair(file)
            || self.is_codec_forced(file)
            || self.options.force && is_tier_forced
    }

    fn is_codec_forced(&self, file: usize) -> bool {
        let label = &self.units[file].sources[0].codec;
        let is_allowed = self.input.codecs.iter().any(|codec| codec.describes(label));
        self.options.force
            && self.may_rewrite(file)
            && !is_allowed
            && self.codecs(file).next().is_some()
    }

    /// The encodings and codecs in `file` that a repair would replace.
    pub(crate) fn disallowed(&self, file: usize) -> BTreeSet<Feature> {
        let (input, codec) = (self.input, self.input.current.files[file].meta.codec);
        input
            .profile(file)
            .disallowed(codec, &input.allowed, self.options.repair)
    }
}
