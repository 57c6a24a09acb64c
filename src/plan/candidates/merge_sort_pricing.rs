//! Shared by merges and sorts: prices several files as one unit, and checks that this pays.

use object_store::path::Path;

use super::builder::CandidateBuilder;
use super::cost::{PlacementUnit, Target};
use super::group::{Candidate, Group};
use super::grouping;
use super::tuner::Tuned;
use crate::profile::trial_sizes::TrialFile;

/// The group whose candidates rewrite `files` as `unit`.
pub(crate) fn group(
    builder: &CandidateBuilder,
    file_set: usize,
    files: &[usize],
    unit: &PlacementUnit,
    new_files: Vec<Path>,
) -> Group {
    let of_tier = |tier| {
        let plain = builder
            .input
            .codecs
            .iter()
            .map(move |codec| Target::new(tier, Some(*codec)));
        plain.chain(builder.layout_targets(unit, tier))
    };
    let targets = merge_tiers(builder, files[0]).flat_map(of_tier);
    Group {
        file_set,
        files: files.to_vec(),
        new_files,
        sort: None,
        tuned: unit.tuned.clone(),
        layouts: unit.layouts.iter().map(|(new, _)| new.clone()).collect(),
        has_copies: false,
        before: builder.before(files),
        candidates: targets
            .filter_map(|target| builder.candidate(&[unit], &target))
            .collect(),
    }
}

/// The tiers for a merged or sorted file. None is external: a later plan can move it there.
pub(crate) fn merge_tiers(builder: &CandidateBuilder, file: usize) -> impl Iterator<Item = usize> {
    let tiers = builder.tiers(file).into_iter();
    tiers.filter(|tier| builder.input.tiering.external_tier(*tier).is_none())
}

pub(crate) fn pays(builder: &CandidateBuilder, merge: &Group) -> bool {
    let best = |candidates: &[Candidate]| {
        builder
            .best(candidates)
            .map_or(f64::INFINITY, |o| o.objective(&builder.options))
    };
    let apart = grouping::groups(builder, merge.file_set, &merge.files);
    best(&merge.candidates) < apart.iter().map(|group| best(&group.candidates)).sum()
}

pub(crate) fn rows_and_raw_bytes(builder: &CandidateBuilder, files: &[usize]) -> (u64, u64) {
    let profiles = files.iter().map(|file| builder.input.profile(*file));
    profiles.fold((0, 0), |(rows, bytes), p| {
        (rows + p.rows.unwrap_or(0), bytes + p.raw_bytes)
    })
}

/// `files` as one placement unit, with no demand or estimates yet.
pub(crate) fn unit<'a>(builder: &CandidateBuilder<'a>, files: &[usize]) -> PlacementUnit<'a> {
    let units = || files.iter().map(|file| &builder.units[*file]);
    PlacementUnit {
        sources: units().map(|unit| unit.sources[0].clone()).collect(),
        max_decompress_s: units().map(|unit| unit.max_decompress_s).sum(),
        ..PlacementUnit::default()
    }
}

/// Tunes `unit` (first file `first`) from `trial`, as `Tuner::tune_trial` does.
pub(crate) fn tune_trial(
    builder: &CandidateBuilder,
    trial: &TrialFile,
    unit: &PlacementUnit,
    first: usize,
    scaling: (u64, u64, f64),
) -> Option<Tuned> {
    let tiers = builder.input.likely_tiers(first, unit.sources[0].tier);
    builder
        .tuner
        .tune_trial(trial, scaling, &unit.demand, tiers)
}
