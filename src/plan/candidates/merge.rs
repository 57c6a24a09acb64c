//! Finds small files that can be merged, and merges those where it pays.

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::builder::CandidateBuilder;
use super::cost::{PlacementUnit, Target};
use super::group::{Candidate, Group};
use super::{layout, merge_sort_pricing, neighbours};
use crate::codec::Codec;
use crate::format::parquet::merged_row_groups;
use crate::format::{Format, spread};
use crate::plan::input::PlanInput;
use crate::plan::workload::accesses::Access;
use crate::profile::CodecEstimate;
use crate::profile::column_shares::ColumnSizes;
use crate::profile::vec_map::VecMap;

/// About how fast one core decodes, encodes and checks uncompressed pages.
const RECODE_BYTES_PER_S: f64 = 50e6;
/// The relative error allowed for a merged size, since the values are encoded anew.
const MERGE_ERROR: f64 = 0.05;
/// The most merges that are priced to estimate what merging would save.
const PRICED_BINS: usize = 16;

/// The merges among `files` that beat all that could be done file by file, and the files left.
pub(crate) fn merges(
    builder: &CandidateBuilder,
    file_set: usize,
    files: &[usize],
) -> (Vec<Group>, Vec<usize>) {
    let (mut merges, mut rest) = (Vec::new(), Vec::new());
    for bin in bins(builder, files) {
        let name = builder
            .input
            .regrouping
            .as_ref()
            .filter(|_| bin.len() > 1)
            .and_then(|regrouping| {
                let sources =
                    Vec::from_iter(bin.iter().map(|file| &builder.input.current.files[*file]));
                let name = regrouping.rules.new_name(&sources, "");
                regrouping
                    .rules
                    .accepts_name(&name, &sources, true)
                    .then_some(name)
            });
        match name
            .map(|name| {
                merge_sort_pricing::group(
                    builder,
                    file_set,
                    &bin,
                    &merged_unit(builder, &bin),
                    vec![name],
                )
            })
            .filter(|merge| merge_sort_pricing::pays(builder, merge))
        {
            Some(merge) => merges.push(merge),
            None => rest.extend(bin),
        }
    }
    rest.sort_unstable();
    (merges, rest)
}

/// Runs of neighbours that may be merged, each up to the target size. Other files stand alone.
fn bins(builder: &CandidateBuilder, files: &[usize]) -> Vec<Vec<usize>> {
    let PlanInput {
        current, profiles, ..
    } = builder.input;
    let mut bins: Vec<Vec<usize>> = Vec::new();
    // The last file of the last bin, if another may follow it, and the size of that bin.
    let mut open: Option<(usize, f64)> = None;
    for file in files.iter().copied() {
        let live = &current.files[file];
        let Ok(key) = neighbours::merge_key(builder, file) else {
            bins.push(vec![file]);
            open = None;
            continue;
        };
        let unit = &builder.units[file];
        let (trial, footer) = (
            builder.input.trial_merges.get(key),
            profiles.get(live).metadata_bytes as f64,
        );
        let pages = |codec: &Codec| {
            let share = trial.map_or(1.0, |trial| trial.share(*codec, files.len()));
            Some((unit.codec_estimate(*codec)?.bytes - footer) * share)
        };
        // Take the smallest size, so that no codec leaves the merged file small enough to remerge.
        let size = builder
            .input
            .codecs
            .iter()
            .filter_map(pages)
            .chain(
                unit.layouts
                    .iter()
                    .filter_map(|(new, _)| Some(new.tuned.as_ref()?.estimate.bytes)),
            )
            .fold(unit.sources[0].bytes, f64::min);
        let joined = open.filter(|(last, filled)| {
            last + 1 == file
                && filled + size <= builder.options.target_file_bytes()
                && neighbours::separation(builder, *last).is_none()
        });
        match bins.last_mut().filter(|_| joined.is_some()) {
            Some(bin) => bin.push(file),
            None => bins.push(vec![file]),
        }
        open = Some((file, size + joined.map_or(0.0, |(_, filled)| filled)));
    }
    bins
}

/// About how much merging the small files of `group` first would save. It reads no file, so it
/// assumes no better compression, and does not know of files that cannot be merged.
pub(crate) fn saving_by_merges(
    builder: &CandidateBuilder,
    group: &Group,
    candidate: &Candidate,
) -> f64 {
    let (current, first) = (&builder.input.current, group.files[0]);
    if builder.options.compact
        || current.table.format != Format::Parquet
        || current.table.declares_order
        || builder.input.skip_reason(first).is_some()
    {
        return 0.0;
    }
    let mut bins: BTreeMap<(&str, u64), Vec<usize>> = BTreeMap::new();
    let (target_size, mut filled) = (builder.options.target_file_bytes(), 0.0);
    for file in group.files.iter().copied() {
        let live = &current.files[file];
        if (live.object.size as f64) < target_size / 2.0 {
            filled += live.object.size as f64;
            let bin = (
                current.version.partition(live),
                (filled / target_size) as u64,
            );
            bins.entry(bin).or_default().push(file);
        }
    }
    let kept = Target::keeping(&builder.units[first].sources[0]);
    let target = candidate.target.as_ref().unwrap_or(&kept);
    let saving = |bin: &[usize]| {
        let units = Vec::from_iter(bin.iter().map(|file| &builder.units[*file]));
        let apart = builder.candidate(&units, target)?.estimate;
        let estimate = CodecEstimate {
            bytes: apart.bytes(),
            decompress_s: units.iter().map(|s| s.sources[0].decompress_s).sum(),
            ..CodecEstimate::default()
        };
        let codec = target.codec.unwrap_or(Codec::Snappy);
        let merged = PlacementUnit {
            estimates: Cow::Owned(VecMap(vec![(codec, estimate)])),
            tuned: None,
            ..merged_unit(builder, bin)
        };
        let cost = |tier| {
            let target = Target::new(tier, Some(codec));
            Some(
                builder
                    .candidate(&[&merged], &target)?
                    .estimate
                    .cost
                    .total(),
            )
        };
        let least = merge_sort_pricing::merge_tiers(builder, first)
            .filter_map(cost)
            .reduce(f64::min)?;
        Some((apart.cost.total() - least).max(0.0))
    };
    let bins: Vec<Vec<usize>> = bins.into_values().filter(|bin| bin.len() > 1).collect();
    let tried = || spread(bins.len(), PRICED_BINS).map(|index| &bins[index]);
    let (all, some) = (
        bins.iter().map(Vec::len).sum::<usize>(),
        tried().map(Vec::len).sum::<usize>(),
    );
    let are_neighbours = |a: &usize, b: &usize| {
        a + 1 == *b
            && current
                .version
                .are_one_data_set(&current.files[*a], &current.files[*b])
    };
    let runs = tried().flat_map(|bin| bin.chunk_by(are_neighbours));
    runs.filter(|run| run.len() > 1)
        .filter_map(saving)
        .sum::<f64>()
        * all as f64
        / some.max(1) as f64
}

fn merged_unit<'a>(builder: &CandidateBuilder<'a>, files: &[usize]) -> PlacementUnit<'a> {
    let input = builder.input;
    let profiles = || files.iter().map(|file| input.profile(*file));
    let (rows, raw_bytes) = merge_sort_pricing::rows_and_raw_bytes(builder, files);
    let row_groups = merged_row_groups(rows, raw_bytes);
    let footers = profiles()
        .map(|profile| profile.metadata_bytes)
        .max()
        .unwrap_or(0)
        * row_groups;

    let key = profiles()
        .next()
        .and_then(|profile| profile.merge_key.clone()?.ok());
    let trial = key.and_then(|key| input.trial_merges.get(&key));
    let estimate = |codec: &Codec| {
        let mut total = CodecEstimate::default();
        for profile in profiles() {
            let one = profile.estimates.get(codec)?;
            total.bytes += (one.bytes - profile.metadata_bytes as f64).max(0.0);
            total.compress_s += one.compress_s;
            total.decompress_s += one.decompress_s;
            total.error = total.error.max(one.error + MERGE_ERROR);
        }
        total.bytes *= trial.map_or(1.0, |trial| trial.share(*codec, files.len()));
        total.bytes += footers as f64;
        Some((*codec, total))
    };
    let mut accesses: BTreeMap<usize, Access> = BTreeMap::new();
    for access in files
        .iter()
        .flat_map(|file| &input.workload.accesses[*file])
    {
        accesses
            .entry(access.query)
            .and_modify(|known| known.merge(access))
            .or_insert_with(|| Access {
                slices: Default::default(),
                ..access.clone()
            });
    }
    let accesses = Vec::from_iter(accesses.into_values());
    let days = files
        .iter()
        .map(|file| input.demand.days(*file))
        .fold(0.0, f64::max);
    let single = input.codecs.iter().filter(|codec| **codec != Codec::Tuned);
    let mut unit = PlacementUnit {
        demand: input.demand.completed(
            input
                .demand
                .logged(accesses.iter(), days, row_groups, &ColumnSizes::default()),
            files,
        ),
        estimates: Cow::Owned(VecMap(single.filter_map(estimate).collect())),
        recode_s: raw_bytes as f64 / RECODE_BYTES_PER_S,
        ..merge_sort_pricing::unit(builder, files)
    };
    let rebuilt = trial.and_then(|trial| trial.rebuilt.as_ref());
    unit.tuned = rebuilt.and_then(|file| {
        merge_sort_pricing::tune_trial(
            builder,
            file,
            &unit,
            files[0],
            (rows, row_groups, MERGE_ERROR),
        )
    });
    unit.layouts = layout::of_merge(
        (input, &builder.tuner),
        (files, &accesses),
        &unit,
        row_groups,
    );
    unit
}
