//! Turns the chosen candidates into the steps that an apply takes.

use std::collections::HashMap;
use std::sync::Arc;

use object_store::path::Path;

use super::candidates::cost::Target;
use super::candidates::tuner::Tuned;
use super::candidates::{Candidate, CandidateBuilder, Group};
use super::solve::work;
use super::workload::demand::Demand;
use crate::state::plan_file::{CopyStep, LayoutStep, Sorting, Step, StepCosts, Tuning};
use crate::storage::external_tier::ExternalTier;

/// The tunings of a table's plan, each once.
#[derive(Default)]
struct Tunings {
    pub all: Vec<Tuning>,
    /// Indices into `all`, by the address of the write spec, which files with similar reads share.
    positions: HashMap<usize, usize>,
}

impl Tunings {
    fn position(&mut self, tuned: &Tuned) -> usize {
        *self
            .positions
            .entry(Arc::as_ptr(&tuned.write_spec) as usize)
            .or_insert_with(|| {
                self.all.push(Tuning {
                    write_spec: tuned.write_spec.as_ref().clone(),
                    decompress_s_per_byte: tuned.estimate.decompress_s
                        / tuned.estimate.bytes.max(1.0),
                    time_shares: tuned.estimate.time_shares.clone(),
                    monthly_reads: Some((tuned.monthly_reads as f32).min(f32::MAX)),
                });
                self.all.len() - 1
            })
    }
}

/// The steps that carry out the solution for one table, and the tunings that they refer to.
pub(crate) fn table_steps(
    builder: &CandidateBuilder,
    chosen: &[(Group, Candidate)],
) -> (Vec<Step>, Vec<Tuning>) {
    let mut tunings = Tunings::default();
    let steps = chosen
        .iter()
        .flat_map(|(group, candidate)| steps(builder, group, candidate, &mut tunings));
    let mut steps: Vec<Step> = steps.collect();
    let commands = builder.input.overhead.of_commands(work(builder, chosen)) / steps.len() as f64;
    steps
        .iter_mut()
        .flat_map(|step| &mut step.forecast)
        .for_each(|costs| costs.one_off += commands);
    (steps, tunings.all)
}

fn steps(
    builder: &CandidateBuilder,
    group: &Group,
    candidate: &Candidate,
    tunings: &mut Tunings,
) -> Vec<Step> {
    let (Some(target), input) = (&candidate.target, builder.input) else {
        return Vec::new();
    };
    let (files, tiers) = (&input.current.files, &input.pricing.book.tiers);
    let copy = |(index, (tier, codec)): (usize, &(usize, _))| CopyStep {
        tier: tiers[*tier].name.clone(),
        codec: *codec,
        preferred: candidate.estimate.reader == Some(index),
    };
    let external_tier = input.tiering.external_tier(target.tier);
    let tier_id = external_tier.map(ExternalTier::id);
    let step = |sources: &[usize]| {
        let first = &files[sources[0]];
        let name = group.new_files.first().unwrap_or(&first.name).clone();
        let sorting = group
            .sort
            .map(|index| &input.sort_trials[index])
            .map(|sort| {
                Box::new(Sorting {
                    column: sort.column.clone(),
                    further: sort.trial.keys.clone(),
                    group_rows: sort.group_rows,
                    groups: sort.groups,
                    more_names: sort.names[1..].iter().map(Path::to_string).collect(),
                })
            });
        let layout = builder
            .new_layout(group, sources[0], target)
            .map(|new| LayoutStep {
                layout: new.layout.clone(),
                max_group_rows: new.choice.group_rows,
                former_groups: new.former_groups,
                max_bytes: new.max_bytes as u64,
            });
        Step {
            inputs: sources
                .iter()
                .map(|file| files[*file].as_source())
                .collect(),
            name,
            tier: tiers[target.tier].name.clone(),
            codec: target.codec,
            external_tier: external_tier.cloned(),
            changes_store: first.external_tier() != tier_id.as_deref(),
            from_class: first.object.class_name().map(str::to_string),
            copies: target.copies.iter().enumerate().map(copy).collect(),
            tuning: builder
                .tuning(group, sources[0], target)
                .map(|tuned| tunings.position(tuned)),
            layout: layout.map(Box::new),
            sorting,
            forecast: forecast(builder, group, candidate, sources),
        }
    };
    let per_step = if group.regroups() {
        group.files.len()
    } else {
        1
    };
    group.files.chunks(per_step).map(step).collect()
}

fn forecast(
    builder: &CandidateBuilder,
    group: &Group,
    candidate: &Candidate,
    files: &[usize],
) -> Option<StepCosts> {
    let (pricing, unit) = (&builder.input.pricing, &builder.units[files[0]]);
    let cost = |target: &Target| Some(unit.estimate_cost(pricing, target)?.cost);
    let (before, after) = match group.regroups() {
        true => (group.before.cost, candidate.estimate.cost),
        false => (
            cost(&Target::keeping(&unit.sources[0]))?,
            cost(candidate.target.as_ref()?)?,
        ),
    };
    let months = pricing.horizon_months;
    let most = |count: fn(&Demand) -> f64| {
        let counts = files.iter().map(|file| count(&builder.units[*file].demand));
        counts.fold(0.0, f64::max) / months
    };
    Some(StepCosts {
        storage_before: before.storage / months,
        reads_before: (before.total() - before.storage) / months,
        after: (after.total() - after.moving) / months,
        one_off: after.moving,
        queries: most(|demand| demand.queries),
        requests: most(|demand| demand.requests),
    })
}
