//! Turns the files of the planner's input into placement units.

use std::borrow::Cow;
use std::collections::HashMap;

use object_store::path::Path;

use super::cost::{CurrentFile, PlacementUnit};
use super::layout;
use super::tuner::Tuner;
use crate::codec::Codec;
use crate::config::Options;
use crate::format::Format;
use crate::plan::input::PlanInput;
use crate::plan::workload::demand_model::DemandModel;
use crate::profile::CodecEstimate;
use crate::state::snapshot::Replica;
use crate::table::DataFile;

/// About how fast one core decodes pages and parses text, for files without column trials.
const PARQUET_BYTES_PER_S: f64 = 400e6;
const TEXT_BYTES_PER_S: f64 = 100e6;

/// The `index`th file as a unit with its demand from `model`, and tuned if there is a `tuner`.
pub(crate) fn of_file<'a>(
    input: &'a PlanInput,
    index: usize,
    model: &DemandModel,
    tuner: Option<&Tuner>,
) -> PlacementUnit<'a> {
    let file = &input.current.files[index];
    let profile = input.profiles.get(file);
    let (demand, source) = (model.of_file(index, profile), current_file(input, index));
    let tuned = tuner
        .filter(|_| input.allowed.repairs || input.may_tune(index))
        .and_then(|tuner| {
            let trials = input.column_trials.get(profile)?;
            let shape = profile.shape().unwrap_or_else(|| trials.shape());
            let shares = if source.time_shares.is_empty() {
                source.shares
            } else {
                source.time_shares
            };
            let share = |column: usize| {
                shares
                    .get(column)
                    .map_or(1.0 / trials.columns() as f64, |share| f64::from(*share))
            };
            let tiers = input.likely_tiers(index, source.tier);
            Some(tuner.tune(
                (trials, &shape),
                |column| source.decompress_s * share(column),
                &demand,
                tiers,
            ))
        });
    let mut unit = PlacementUnit {
        sources: vec![source],
        demand,
        estimates: Cow::Borrowed(&profile.estimates),
        tuned,
        ..PlacementUnit::default()
    };
    if let Some(factor) = tuner.and_then(|tuner| tuner.max_slowdown) {
        let speed = if input.current.table.format == Format::Text {
            TEXT_BYTES_PER_S
        } else {
            PARQUET_BYTES_PER_S
        };
        let now = unit.present_decompress_s();
        let guess = now + unit.demand.whole * profile.raw_bytes as f64 / speed;
        unit.max_decompress_s =
            now + (factor - 1.0) * unit.tuned.as_ref().map_or(guess, |tuned| tuned.scan_s);
    }
    if let Some(tuner) = tuner {
        unit.layouts = layout::of_file(input, tuner, index, &unit);
    }
    unit
}

/// The predicted result of tuning each file that can be tuned, by its name.
pub(crate) fn tuned_estimates(
    input: &PlanInput,
    options: &Options,
) -> HashMap<Path, CodecEstimate> {
    let tuner = Tuner::new(&input.pricing, options);
    let estimate = |(index, file): (usize, &DataFile)| {
        let tuned = of_file(input, index, &input.demand, Some(&tuner)).tuned?;
        Some((file.name.clone(), tuned.estimate))
    };
    input
        .current
        .files
        .iter()
        .enumerate()
        .filter_map(estimate)
        .collect()
}

pub(crate) fn current_file(input: &PlanInput, index: usize) -> CurrentFile<'_> {
    let file = &input.current.files[index];
    let (book, profile) = (&input.pricing.book, input.profiles.get(file));
    let label = match (input.current.table.fixed_codec.clone(), file.meta.codec) {
        (Some(label), _) => Cow::Owned(label),
        (None, Some(codec)) => Cow::Owned(codec.to_string()),
        (None, None) => Cow::Borrowed(profile.codec.as_str()),
    };
    let is_present = |codec: &Codec| {
        file.meta
            .codec
            .map_or(codec.family() == label, |known| known == *codec)
    };
    let like = profile
        .estimates
        .0
        .iter()
        .filter(|(codec, _)| is_present(codec));
    let present = like
        .min_by_key(|(codec, _)| *codec)
        .map(|(_, estimate)| estimate);
    let copy = |copy: &Replica| (book.position_or_hot(Some(&copy.tier)), copy.codec);
    CurrentFile {
        tier: input.tiering.tier(book, file),
        bytes: file.object.size as f64,
        days_in_tier: input.tiering.days_in_tier(file, input.current.now),
        lifecycle: input.tiering.lifecycles.of(index),
        decompress_s: present.map_or(0.0, |estimate| estimate.decompress_s),
        copies: file.meta.copies.iter().map(copy).collect(),
        shares: profile.columns.shares(file.object.size),
        time_shares: present.map_or(&[], |estimate| &estimate.time_shares),
        codec: label,
        is_staged: file.is_staged() && file.external_tier().is_none(),
    }
}
