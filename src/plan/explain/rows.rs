//! The rows of a plan: one for each group of files, with its change, its costs and its reasons.

use super::find_warnings::{table_warnings, warnings};
use super::reason::{Evidence, Need, Reason};
use super::warning::Warning;
use crate::codec::Codec;
use crate::named_enum::named_enum;
use crate::plan::candidates::cost::Target;
use crate::plan::candidates::{Candidate, CandidateBuilder, Group};
use crate::plan::input::PlanInput;
use crate::plan::solve::work;
use crate::table::TableFiles;

/// The most files that a reason names. `scope_files` has a note on each.
const NAMED_FILES: usize = 3;

named_enum! {
    /// What a plan does to a group of files. SQL shows merges and sorts as `rewrite`.
    Action {
        /// Nothing.
        Keep = "keep",
        /// They change their tier, and keep their bytes.
        Move = "move",
        /// Each is written anew, and may change its tier.
        Rewrite = "rewrite",
        /// They are joined into one file with a new name.
        Merge = "merge",
        /// Their rows are sorted into files with new names.
        Sort = "sort",
    }
}

/// A group of files that a plan treats alike. Costs are dollars over the plan's horizon.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct PlanRow {
    /// The name of the table.
    pub table: String,
    /// The G-Part partitions that the files lie in, as `scope_partitions` names them.
    pub partition: String,
    /// The number of files.
    pub files: usize,
    /// The name of the first one within the table.
    pub first_file: String,
    /// What is done to them.
    pub action: Action,
    /// Their tier now.
    pub tier_before: String,
    /// Their tier afterwards.
    pub tier: String,
    /// Their codec afterwards.
    pub codec: String,
    /// The codec and tier of each further copy.
    pub copies: Vec<(String, String)>,
    /// Their size now.
    pub bytes_before: u64,
    /// Their predicted size afterwards.
    pub bytes_after: u64,
    /// The cost of leaving them alone.
    pub cost_before: f64,
    /// The cost under this plan, with `move_cost`.
    pub cost_after: f64,
    /// The one-off cost of the change.
    pub move_cost: f64,
    /// The months until the lower bill has made up for `move_cost`, if it ever does.
    pub payback_months: Option<f64>,
    /// What making this plan has spent on reading the files.
    pub sampling_cost: f64,
    /// Their share of the other requests that making it took: listings, settings and the lake.
    pub planning_cost: f64,
    /// The part of `cost_before` and of `cost_after` that is their share of what running the
    /// extension costs: the listings of queries, and the lake.
    pub overhead_cost: f64,
    /// The wait for the first byte plus decompression, of the slowest file afterwards.
    pub latency_s: f64,
    /// Why this is done.
    pub reason: Reason,
    /// The reads that the costs rest on.
    pub evidence: Evidence,
    /// Warnings about the change, or about changes that were ruled out.
    pub warnings: Vec<Warning>,
}

impl PlanRow {
    /// The reason, the evidence and the warnings as one text: the column `reason` of `scope_plan`.
    pub fn explanation(&self) -> String {
        let start = format!("{}; {}", self.reason, self.evidence);
        self.warnings
            .iter()
            .fold(start, |text, warning| format!("{text}; {warning}"))
    }
}

/// The rows of one table, in a plan whose latency limits were `relaxed_by`. What the table costs as
/// a whole is spread over its files, and what its commands cost over those that change.
pub(crate) fn rows(
    builder: &CandidateBuilder,
    chosen: &[(Group, Candidate)],
    relaxed_by: f64,
) -> Vec<PlanRow> {
    let PlanInput {
        overhead, current, ..
    } = builder.input;
    let changes = chosen
        .iter()
        .filter(|(_, candidate)| candidate.target.is_some());
    let changed: usize = changes.map(|(group, _)| group.files.len()).sum();
    let commands = overhead.of_commands(work(builder, chosen));
    let of_table = table_warnings(builder, chosen, commands);
    let row = |pair: &(Group, Candidate)| {
        let files = pair.0.files.len() as f64;
        let commands = pair
            .1
            .target
            .as_ref()
            .map_or(0.0, |_| commands * files / changed as f64);
        let mut row = row(builder, pair, files / current.files.len() as f64, commands);
        row.warnings.extend(of_table.iter().cloned());
        row.warnings
            .extend((relaxed_by > 1.0).then_some(Warning::LatencyRelaxed(relaxed_by)));
        row
    };
    chosen.iter().map(row).collect()
}

/// The row of a group that takes `chosen`, bears `share` of its table's overhead, and pays `commands`.
fn row(
    builder: &CandidateBuilder,
    (group, chosen): &(Group, Candidate),
    share: f64,
    commands: f64,
) -> PlanRow {
    let (input, first) = (builder.input, group.files[0]);
    let PlanInput {
        current, pricing, ..
    } = input;
    let source = &builder.units[first].sources[0];
    let target = chosen
        .target
        .clone()
        .unwrap_or_else(|| Target::keeping(source));
    let tier_name = |tier: usize| pricing.book.tiers[tier].name.clone();
    let copy = |(tier, codec): &(usize, Codec)| (codec.to_string(), tier_name(*tier));
    let (mut before, mut after) = (group.before.cost, chosen.estimate.cost);
    let overhead_cost = share * input.overhead.running().total();
    before.read += overhead_cost;
    after.read += overhead_cost;
    after.moving += commands;
    let monthly_saving = (before.total() - (after.total() - after.moving)) / pricing.horizon_months;
    let sampling_cost = |file: &usize| input.sampling_cost(*file, &builder.units[*file].demand);
    PlanRow {
        table: current.table.name.clone(),
        partition: input.partitions.file_sets[group.file_set].name(),
        files: group.files.len(),
        first_file: current
            .table
            .relative(&current.files[first].name)
            .to_string(),
        action: match chosen.target {
            None => Action::Keep,
            Some(_) if group.sort.is_some() => Action::Sort,
            Some(_) if group.regroups() => Action::Merge,
            Some(_) if target.codec.is_some() || !target.copies.is_empty() => Action::Rewrite,
            Some(_) => Action::Move,
        },
        tier_before: tier_name(source.tier),
        tier: tier_name(target.tier),
        codec: target
            .codec
            .map_or_else(|| source.codec.to_string(), |codec| codec.to_string()),
        copies: target.copies.iter().map(copy).collect(),
        bytes_before: group.before.bytes().round() as u64,
        bytes_after: chosen.estimate.bytes().round() as u64,
        cost_before: before.total(),
        cost_after: after.total(),
        move_cost: after.moving,
        payback_months: (chosen.target.is_some() && monthly_saving > 0.0)
            .then(|| after.moving / monthly_saving),
        sampling_cost: group.files.iter().map(sampling_cost).sum(),
        planning_cost: share * input.overhead.planning,
        overhead_cost,
        latency_s: chosen.estimate.latency_s,
        reason: match chosen.target {
            None => why_kept(builder, group, chosen),
            Some(_) => why_changed(builder, (group, &target), before.total(), after.total()),
        },
        evidence: evidence(input, group),
        warnings: warnings(builder, group, chosen),
    }
}

fn why_kept(builder: &CandidateBuilder, group: &Group, chosen: &Candidate) -> Reason {
    let (input, first) = (builder.input, group.files[0]);
    if let Some(skip) = input.skip_reason(first) {
        let TableFiles { table, files, .. } = &input.current;
        let named = group.files.iter().take(NAMED_FILES);
        return Reason::LeftAlone {
            files: named
                .map(|file| table.relative(&files[*file].name).to_string())
                .collect(),
            others: group.files.len().saturating_sub(NAMED_FILES),
            cause: skip.reason.clone(),
        };
    }
    let changes = || {
        group
            .candidates
            .iter()
            .filter(|other| other.target.is_some())
    };
    let pays =
        |other: &Candidate| other.objective(&builder.options) < chosen.objective(&builder.options);
    let runs_cheaper = |other: &Candidate| {
        other.estimate.cost.total() - other.estimate.cost.moving < group.before.cost.total()
    };
    if builder.is_forced(first) {
        Reason::LatencyBeforeForce
    } else if input.allowed.repairs {
        Reason::NothingToRepair
    } else if changes().any(pays) {
        Reason::TierFull
    } else if changes().any(runs_cheaper) {
        Reason::DoesNotPay
    } else {
        Reason::AlreadyCheapest
    }
}

fn why_changed(
    builder: &CandidateBuilder,
    (group, target): (&Group, &Target),
    before: f64,
    after: f64,
) -> Reason {
    let (first, saving) = (
        group.files[0],
        (before - after) / before.max(f64::MIN_POSITIVE),
    );
    let needs = [
        (builder.needs_repair(first), Need::Repair),
        (builder.is_forced(first), Need::Force),
        (!builder.is_within_limit(&group.before), Need::Latency),
        (saving <= 0.0, Need::CapacityOrWeights),
    ];
    let sort = group.sort.map(|index| &builder.input.sort_trials[index]);
    let keys = builder
        .new_layout(group, first, target)
        .map(|new| &new.layout.keys);
    Reason::Changed {
        need: needs
            .into_iter()
            .find_map(|(applies, need)| applies.then_some(need)),
        regrouped: if group.regroups() {
            group.files.len()
        } else {
            0
        },
        sort: sort.map(|sort| (sort.column.clone(), sort.names.len())),
        reorder: keys
            .or(sort.map(|sort| &sort.trial.keys))
            .cloned()
            .unwrap_or_default(),
        group_rows: target.layout.map(|choice| choice.group_rows),
        saving,
    }
}

fn evidence(input: &PlanInput, group: &Group) -> Evidence {
    let PlanInput {
        workload, demand, ..
    } = input;
    let files = || group.files.iter().copied();
    let days = |file| {
        demand
            .log_days
            .unwrap_or(workload.observed_days(file).max(1.0))
    };
    let forecasts = files().filter_map(|file| demand.forecast(file).copied());
    Evidence {
        reads: files()
            .map(|file| workload.reads(file))
            .max()
            .filter(|_| workload.has_history),
        days: files().map(days).fold(f64::INFINITY, f64::min),
        imported_until: workload.coverage.end().map(|end| end - 1),
        forecast: (!demand.forecasts.is_empty())
            .then(|| forecasts.max_by(|a, b| a.reads.total_cmp(&b.reads))),
    }
}
