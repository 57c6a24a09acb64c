//! `overlap => 'copy'`: as in the paper, a file gets a copy per tier and codec its partitions pick.

use std::collections::{BTreeMap, BTreeSet};

use scope_algorithms::datapart::Partition;

use super::builder::CandidateBuilder;
use super::cost::{PlacementUnit, Target};
use super::group::{Candidate, Group, TierAndCodec};
use crate::codec::Codec;
use crate::cost::Cost;

/// Each partition's cheapest tier and codec, for its own queries alone. The cost of moving is
/// left out, so that the picks do not change once they are applied.
pub(crate) fn pick_for_partitions(builder: &CandidateBuilder) -> Vec<Option<TierAndCodec>> {
    let input = builder.input;
    let pick = |partition: &Partition| {
        let mut totals: BTreeMap<TierAndCodec, (usize, f64)> = BTreeMap::new();
        let files = partition.files.iter().map(|file| *file as usize);
        let files: Vec<usize> = files.filter(|file| builder.may_rewrite(*file)).collect();
        for file in files.iter().copied() {
            let columns = &input.profile(file).columns;
            let accesses = input.workload.accesses[file].iter();
            let own =
                accesses.filter(|a| a.family.is_some_and(|f| partition.families.contains(&f)));
            let unit = PlacementUnit {
                demand: input
                    .demand
                    .logged(own, input.demand.days(file), u64::MAX, columns),
                ..builder.units[file].clone()
            };
            let tiers = &input.pricing.book.tiers;
            // A copy stays in the staging area, and nothing would restore it.
            let holds_copies = |tier: &usize| {
                tiers[*tier].url.is_none()
                    && !(tiers[*tier].offline && input.tiering.has_cloud_classes())
            };
            for tier in builder.tiers(file).into_iter().filter(holds_copies) {
                for codec in input.codecs.iter().filter(|codec| **codec != Codec::Tuned) {
                    let target = Target::new(tier, Some(*codec));
                    if let Some(Candidate { estimate, .. }) = builder.candidate(&[&unit], &target) {
                        let (count, total) = totals.entry((tier, *codec)).or_default();
                        *count += 1;
                        *total += Cost {
                            moving: 0.0,
                            ..estimate.cost
                        }
                        .weighted(builder.options.weights);
                    }
                }
            }
        }
        let open_to_all = totals
            .into_iter()
            .filter(|(_, (count, _))| *count == files.len());
        open_to_all
            .min_by(|a, b| a.1.1.total_cmp(&b.1.1))
            .map(|(pick, _)| pick)
    };
    input
        .partitions
        .merged
        .partitions
        .iter()
        .map(pick)
        .collect()
}

/// Replaces the group's changes by the copies that its partitions pick, if their picks differ.
pub(crate) fn add_copies(builder: &CandidateBuilder, group: &mut Group) {
    // Queries on a table with a log read only the files that it lists.
    if !builder.options.copy_overlap || builder.input.current.version.versioning().is_some() {
        return;
    }
    let all_picks = builder.picks.get_or_init(|| pick_for_partitions(builder));
    let partitions = &builder.input.partitions.file_sets[group.file_set].partitions;
    let picks: BTreeSet<TierAndCodec> = partitions
        .iter()
        .filter_map(|index| *all_picks.get(*index)?)
        .collect();
    let mut copies = Vec::from_iter(picks);
    let first = group.files[0];
    if copies.len() < 2
        || !builder.may_rewrite(first)
        || builder.input.current.files[first].external_tier().is_some()
    {
        return;
    }
    // The folder gets the pick on the warmest tier, since other engines read that one.
    let (tier, codec) = copies.remove(0);
    let source = &builder.units[first].sources[0];
    let codec = Some(codec).filter(|codec| codec.to_string() != source.codec);
    let target = Target {
        copies,
        ..Target::new(tier, codec)
    };
    let is_in_place = target == Target::keeping(source);
    let units: Vec<_> = group
        .files
        .iter()
        .map(|file| &builder.units[*file])
        .collect();
    if let Some(candidate) = builder.candidate(&units, &target) {
        group.has_copies = true;
        group
            .candidates
            .retain(|candidate| candidate.target.is_none());
        if !is_in_place {
            group.candidates.push(candidate);
        } else if group.candidates.is_empty() {
            group.candidates.push(Candidate {
                target: None,
                ..candidate
            });
        }
    }
}
