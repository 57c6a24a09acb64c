//! Prices the trial sorts, and makes groups of those that pay.

use std::borrow::Cow;

use super::builder::CandidateBuilder;
use super::cost::PlacementUnit;
use super::group::Group;
use super::merge_sort_pricing;
use crate::plan::input::sort_trials::{SortTrial, kept, uses};
use crate::plan::workload::demand::Demand;

/// About how fast one core sorts and checks uncompressed values.
const SORT_BYTES_PER_S: f64 = 20e6;
/// The relative error allowed for sorted sizes, which a few files predict for all.
const SORT_ERROR: f64 = 0.1;

/// The sorts that beat all else that could be done with their files.
pub(crate) fn sorts(builder: &CandidateBuilder, set_of: &[usize]) -> Vec<Group> {
    let input = builder.input;
    let sort = |(index, sort): (usize, &SortTrial)| {
        let sources = Vec::from_iter(sort.files.iter().map(|file| &input.current.files[*file]));
        let is_named =
            input
                .regrouping
                .as_ref()?
                .rules
                .accepts_name(&sort.names[0], &sources, false);
        let unit = is_named.then(|| sorted_unit(builder, sort))?;
        let group = Group {
            sort: Some(index),
            ..merge_sort_pricing::group(
                builder,
                set_of[sort.files[0]],
                &sort.files,
                &unit,
                sort.names.clone(),
            )
        };
        merge_sort_pricing::pays(builder, &group).then_some(group)
    };
    input
        .sort_trials
        .iter()
        .enumerate()
        .filter_map(sort)
        .collect()
}

/// Why the plan does not sort `file`.
pub(crate) fn why_unsorted(builder: &CandidateBuilder, file: usize) -> String {
    let (input, live, profile) = (
        builder.input,
        &builder.input.current.files[file],
        builder.input.profile(file),
    );
    let Some(regrouping) = &input.regrouping else {
        return "only Parquet can be".to_string();
    };
    let mut trials = input.sort_trials.iter();
    match (
        trials.find(|sort| sort.files.contains(&file)),
        &live.meta.sorted,
    ) {
        (Some(sort), _) => format!("a sort by {} does not pay", sort.column),
        (None, Some(sorted)) => format!("it is in order of {} already", sorted.column),
        (None, None) => (regrouping.rules.sort_obstacle())
            .or_else(|| regrouping.obstacle(live, profile, &input.restrictions[file]))
            .or_else(|| Some(profile.sort_key.as_deref()?.as_ref().err()?))
            .unwrap_or("no order would spare the logged filters a tenth of their bytes")
            .to_string(),
    }
}

fn sorted_unit<'a>(builder: &CandidateBuilder<'a>, sort: &SortTrial) -> PlacementUnit<'a> {
    let files = &sort.files;
    let (rows, raw_bytes) = merge_sort_pricing::rows_and_raw_bytes(builder, files);
    let mut unit = PlacementUnit {
        pieces: sort.names.len(),
        demand: sorted_demand(builder, sort),
        recode_s: raw_bytes as f64 / SORT_BYTES_PER_S,
        estimates: Cow::Owned(sort.trial.estimates_for(rows, sort.groups, SORT_ERROR)),
        ..merge_sort_pricing::unit(builder, files)
    };
    unit.tuned = merge_sort_pricing::tune_trial(
        builder,
        &sort.trial,
        &unit,
        files[0],
        (rows, sort.groups, SORT_ERROR),
    );
    unit
}

/// The demand after `sort`. A query reads a share of the rows if it filters on the column, or all.
fn sorted_demand(builder: &CandidateBuilder, sort: &SortTrial) -> Demand {
    let (input, files) = (builder.input, &sort.files);
    let size = |file: &usize| input.current.files[*file].object.size as f64;
    let days = files
        .iter()
        .map(|file| input.demand.days(*file))
        .fold(0.0, f64::max);
    let (uses, bytes) = (
        uses(&input.current, &input.workload, &input.profiles, files),
        files.iter().map(size).sum::<f64>(),
    );
    let foreign = |file: &usize| {
        f64::from(input.workload.history[*file].foreign.share) * input.pricing.horizon_days()
            / input.demand.foreign_days(*file)
    };
    let foreign: f64 = files.iter().map(|file| size(file) * foreign(file)).sum();
    // Aged reads and the forecast scale the logged ones, as they do for the files as they are.
    let expected: f64 = files
        .iter()
        .map(|file| size(file) * builder.units[*file].demand.whole)
        .sum();
    let logged: f64 = uses.values().map(|used| used.bytes).sum();
    let repeats = match logged > 0.0 && expected > foreign {
        true => (expected - foreign) / logged,
        false => input.pricing.horizon_days() / days,
    };

    let names = input.profile(files[0]).columns.names();
    let pieces = sort.names.len() as f64;
    let mut demand = Demand::of_whole(foreign / bytes, foreign / bytes * pieces);
    for (query, used) in uses {
        let kept = kept(&input.workload, query, &sort.column, sort.groups);
        let (per_group, groups) = (used.requests / used.groups, sort.groups as f64 * kept);
        // At the ends of its range a query skips pages, so each column needs its own request.
        let ends = if kept < 1.0 { groups.min(2.0) } else { 0.0 };
        let requests =
            per_group * (groups - ends) + per_group.max(used.columns.len() as f64) * ends;
        let columns = names.iter().map(|name| used.columns.contains(name));
        demand.add_query(repeats, kept, used.share, columns, requests);
    }
    // Each session that reads the footers of the old files will read those of all the new ones.
    let most = |count: fn(&Demand) -> f64| {
        files
            .iter()
            .map(|file| count(&builder.units[*file].demand))
            .fold(0.0, f64::max)
    };
    (demand.footer_reads, demand.footers) = (most(|of| of.footer_reads), most(|of| of.footers));
    demand.requests += demand.footers.max(demand.footer_reads) * pieces;
    demand
}
