//! Prices new row groups, pages and row orders for a file, or for the files of a merge.

use std::borrow::Cow;

use super::cost::{NewLayout, PlacementUnit};
use super::tuner::Tuner;
use crate::format::parquet::sort::Layout;
use crate::plan::input::PlanInput;
use crate::plan::input::layouts::{is_too_small, layout_codecs, obstacle};
use crate::plan::workload::accesses::Access;
use crate::plan::workload::pruning;
use crate::profile::trial_sizes::{LayoutChoice, LayoutTrials};

/// About how many values one core moves to a new layout and checks in a second.
const VALUES_PER_S: f64 = 6e6;
/// The relative error allowed for a size that another file's trial predicts, and the further error
/// for each unit of distance from that file.
const LAYOUT_ERROR: f64 = 0.015;
const DISTANCE_ERROR: f64 = 0.02;
/// The factor by which a file may exceed its predicted size before an apply doubts the layout.
const MAX_EXCESS: f64 = 1.15;

/// What `unit`, the file `file`, would be in each layout that it may take.
pub(crate) fn of_file<'a>(
    input: &'a PlanInput,
    tuner: &Tuner,
    file: usize,
    unit: &PlacementUnit<'a>,
) -> Vec<(NewLayout, PlacementUnit<'a>)> {
    let Some(nearest) = input.layouts.of_file.get(&file) else {
        return Vec::new();
    };
    let profile = input.profile(file);
    let source = Source {
        files: &[file],
        accesses: &input.workload.accesses[file],
        row_groups: profile.row_groups,
        distance: nearest.distance,
    };
    let mut layouts = source.layouts(input, tuner, unit, &input.layouts.trials[nearest.trial]);
    layouts.retain(|(new, _)| profile.may_gain_by(new.choice));
    layouts
}

/// What `unit`, the merge of `files` in `row_groups` row groups, would be in each layout.
pub(crate) fn of_merge<'a>(
    (input, tuner): (&'a PlanInput, &Tuner),
    (files, accesses): (&[usize], &[Access]),
    unit: &PlacementUnit<'a>,
    row_groups: u64,
) -> Vec<(NewLayout, PlacementUnit<'a>)> {
    let key = input.profile(files[0]).merge_key.as_deref();
    let Some(trials) = key.and_then(|key| input.layouts.of_merges.get(key.as_ref().ok()?)) else {
        return Vec::new();
    };
    let rows: u64 = files
        .iter()
        .filter_map(|file| input.profile(*file).rows)
        .sum();
    // Beyond a row group, more rows do not compress better.
    let in_group = |rows: u64| (rows.clamp(1, 1 << 20) as f64).log2();
    let distance = (in_group(rows) - in_group(trials.source.rows)).abs();
    Source {
        files,
        accesses,
        row_groups,
        distance,
    }
    .layouts(input, tuner, unit, trials)
}

/// The files that a new layout is made from.
struct Source<'s> {
    files: &'s [usize],
    accesses: &'s [Access],
    /// The row groups that the unit's demand counts on.
    row_groups: u64,
    distance: f64,
}

impl Source<'_> {
    fn layouts<'a>(
        &self,
        input: &'a PlanInput,
        tuner: &Tuner,
        unit: &PlacementUnit<'a>,
        trials: &LayoutTrials,
    ) -> Vec<(NewLayout, PlacementUnit<'a>)> {
        let profiles = || self.files.iter().map(|file| input.profile(*file));
        let rows: u64 = profiles().filter_map(|profile| profile.rows).sum();
        let scaled_rows = trials.scaled_rows(rows, profiles().map(|p| p.page_bytes()).sum());
        let error = LAYOUT_ERROR + DISTANCE_ERROR * self.distance;
        let layout = |choice: &LayoutChoice| {
            let trial = trials.get(*choice)?;
            if self
                .files
                .iter()
                .any(|file| why_not(input, *file, choice.reorders).is_some())
            {
                return None;
            }
            let groups = trial.groups_for(rows, choice.group_rows);
            let mut laid_out = PlacementUnit {
                sources: unit.sources.clone(),
                demand: unit.demand.clone(),
                estimates: Cow::Owned(trial.estimates_for(scaled_rows, groups, error)),
                recode_s: (rows * trial.leaves) as f64 / VALUES_PER_S,
                max_decompress_s: unit.max_decompress_s,
                ..PlacementUnit::default()
            };
            let (accesses, first) = ((self.accesses.iter(), |_: &Access| true), self.files[0]);
            pruning::regroup(
                &mut laid_out.demand,
                accesses,
                input.profile(first),
                (self.row_groups, groups),
            );
            if tuner
                .max_slowdown
                .is_some_and(|factor| laid_out.demand.whole > factor * unit.demand.whole)
            {
                return None;
            }
            let tiers = input.likely_tiers(first, unit.sources[0].tier);
            laid_out.tuned =
                tuner.tune_trial(trial, (scaled_rows, groups, error), &laid_out.demand, tiers);
            let estimates = layout_codecs(&input.codecs)
                .iter()
                .filter_map(|codec| laid_out.codec_estimate(*codec));
            let max_bytes =
                MAX_EXCESS * estimates.map(|estimate| estimate.bytes).reduce(f64::max)?;
            let new = NewLayout {
                max_bytes,
                choice: *choice,
                layout: Layout {
                    keys: trial.keys.clone(),
                    group_rows: choice.even_rows(rows),
                },
                former_groups: self.row_groups,
                tuned: laid_out.tuned.clone(),
            };
            Some((new, laid_out))
        };
        input.layouts.choices.iter().filter_map(layout).collect()
    }
}

/// Why `file` may not have its row groups joined, or with `reorders`, its rows reordered.
pub(crate) fn why_not(input: &PlanInput, file: usize, reorders: bool) -> Option<&str> {
    let table = (&input.current, &*input.allowed);
    obstacle(
        table,
        input.profile(file),
        &input.restrictions[file],
        reorders,
    )
}

/// Why the plan does not reorder `file`, unless that has been done already.
pub(crate) fn why_not_reordered(input: &PlanInput, file: usize) -> Option<&str> {
    let (profile, layouts) = (input.profile(file), &input.layouts);
    let has_keys = |trials: &LayoutTrials| {
        layouts
            .choices
            .iter()
            .any(|choice| choice.reorders && trials.get(*choice).is_some())
    };
    if profile
        .laid_out
        .as_ref()
        .is_some_and(|laid_out| laid_out.choice.reorders)
    {
        return None;
    } else if profile.rows.is_some() && is_too_small(profile) {
        return Some("it is too small to gain");
    }
    Some(why_not(input, file, true).unwrap_or(match layouts.of_file.get(&file) {
        None => "no file like it has been tried yet; plan again",
        Some(nearest) if !has_keys(&layouts.trials[nearest.trial]) => "no order was found that makes it smaller",
        Some(_) if pruning::is_pruned(&input.workload.accesses[file]) => "the smaller size does not pay for the rewrite and for the rows that filters could no longer skip",
        Some(_) => "the smaller size does not pay for the rewrite",
    }))
}
