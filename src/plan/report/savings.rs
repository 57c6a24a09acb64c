//! Compares what an applied plan predicted with the bill of the same files now.

use std::collections::{HashMap, HashSet};

use super::bill::present_cost;
use crate::clock::Millis;
use crate::plan::input::PlanInput;
use crate::state::plan_file::TablePlan;

/// One apply's savings on the files unchanged since, in dollars a month except for `one_off`.
#[derive(Default)]
pub(crate) struct Savings {
    pub files: usize,
    /// The number of files that have been changed or deleted since, and are left out.
    pub files_gone: usize,
    pub files_staged: usize,
    /// In a table that keeps old versions: the files that were replaced, the size of those that
    /// are still stored, and whether the retention of any is over.
    pub files_replaced: usize,
    pub dead_bytes: u64,
    pub are_dead_due: bool,
    pub before: f64,
    pub predicted: f64,
    /// The saving with both the old and the new files priced at today's rate of reads, less the
    /// cost of any dead files.
    pub metered: f64,
    pub queries_planned: f64,
    pub queries_now: f64,
    pub one_off: f64,
}

/// The savings of each of one table's `applies`, given as times and plans with the latest first.
pub(crate) fn savings(input: &PlanInput, applies: &[(Millis, TablePlan)]) -> Vec<Savings> {
    let (files, pricing) = (&input.current.files, &input.pricing);
    let positions: HashMap<&str, usize> = files
        .iter()
        .map(|file| file.name.as_ref())
        .zip(0..)
        .collect();
    let renamed = files.iter().zip(0..);
    let renamed =
        renamed.filter_map(|(file, index)| Some((file.meta.planned_as.as_deref()?, index)));
    let renamed: HashMap<&str, usize> = renamed.collect();
    let versioning = input.current.version.versioning();
    let model = input.demand.without_forecasts();
    let monthly = |file: &usize| {
        let (cost, demand) = present_cost(input, &model, *file);
        [cost.total(), demand.queries, demand.requests].map(|sum| sum / pricing.horizon_months)
    };
    let mut taken = HashSet::new();
    let of_apply = |(at, plan): &(Millis, TablePlan)| {
        let mut savings = Savings::default();
        for step in &plan.steps {
            let more = step.sorting.iter().flat_map(|sorting| &sorting.more_names);
            let names = Vec::from_iter(more.map(String::as_str).chain([step.name.as_ref()]));
            let is_renamed = versioning.is_some() && step.writes();
            let unchanged = |name: &&str| {
                let file = *match is_renamed {
                    true => renamed.get(step.name_hash().as_str())?,
                    false => positions.get(name)?,
                };
                (files[file].meta.arrived_at <= *at && taken.insert(file)).then_some(file)
            };
            let made = Vec::from_iter(names.iter().filter_map(unchanged));
            match step.forecast.filter(|_| made.len() == names.len()) {
                Some(forecast) => {
                    savings.files += made.len();
                    savings.files_staged +=
                        made.iter().filter(|file| files[**file].is_staged()).count();
                    let [cost, queries, requests] =
                        made.iter().map(monthly).fold([0.0; 3], |all, one| {
                            [all[0] + one[0], one[1].max(all[1]), one[2].max(all[2])]
                        });
                    // Footers are read less often than data, so requests may grow more slowly.
                    let ratio = |now: f64, then: f64| if then > 0.0 { now / then } else { 1.0 };
                    let growth =
                        ratio(queries, forecast.queries).min(ratio(requests, forecast.requests));
                    let before = forecast.storage_before + forecast.reads_before;
                    savings.before += before;
                    savings.predicted += before - forecast.after;
                    savings.metered +=
                        forecast.storage_before + forecast.reads_before * growth - cost;
                    savings.one_off += forecast.one_off;
                    savings.queries_planned += forecast.queries;
                    savings.queries_now += queries;
                    let replaced = &step.inputs[..if is_renamed { step.inputs.len() } else { 0 }];
                    savings.files_replaced += replaced.len();
                    for dead in replaced
                        .iter()
                        .filter_map(|old| versioning?.dead_file(&old.name))
                    {
                        savings.dead_bytes += dead.object.size;
                        savings.are_dead_due |= dead.is_due;
                        savings.metered -= input.idle_cost(&dead.object) / pricing.horizon_months;
                    }
                }
                None => savings.files_gone += names.len(),
            }
        }
        savings
    };
    applies.iter().map(of_apply).collect()
}
