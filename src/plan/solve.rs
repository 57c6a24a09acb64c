//! Picks one candidate for each group, within the limits on latency and capacity.

use std::collections::{HashMap, HashSet};

use scope_algorithms::optassign::{Capacity, Knapsack, Solver};

use super::candidates::{Candidate, CandidateBuilder, Group, grouping, merge, sort};
use super::input::PlanInput;
use super::input::overhead::Work;
use crate::config::Options;
use crate::config::options::Limits;
use crate::cost::gb;
use crate::error::{Error, Result, refuse};

/// `relax` multiplies the latency limits by this, until they can be met.
const RELAX_STEP: f64 = 1.25;
const MAX_RELAX_STEPS: i32 = 100;
/// Stands in for a limit of zero, which no factor would loosen.
const SMALLEST_LIMIT_S: f64 = 1e-3;

/// The candidates chosen for all tables, and how the solver found them.
pub(crate) struct Solution<'a> {
    /// For each input, its groups and the candidate that each one takes.
    pub tables: Vec<Vec<(Group, Candidate)>>,
    pub solver: Solver,
    pub gap: f64,
    /// The candidate builder of each input, with the latency limits after any relaxing.
    pub(crate) builders: Vec<CandidateBuilder<'a>>,
    pub relaxed_by: f64,
}

/// The cheapest solution for all `inputs` together. It does no I/O, and depends on nothing else.
pub(crate) fn solve<'a>(inputs: &'a [PlanInput], options: &Options) -> Result<Solution<'a>> {
    let first = attempt(inputs, options);
    if first.is_ok() || !options.relax {
        return first;
    }
    // If no latency is loose enough, the capacities are at fault, and the error should say so.
    attempt(inputs, &relaxed(options, f64::INFINITY))?;
    for factor in (1..=MAX_RELAX_STEPS).map(|step| RELAX_STEP.powi(step)) {
        if let Ok(solution) = attempt(inputs, &relaxed(options, factor)) {
            return Ok(Solution {
                relaxed_by: factor,
                ..solution
            });
        }
    }
    first
}

fn relaxed(options: &Options, factor: f64) -> Options {
    let mut options = options.clone();
    for limits in options
        .table_limits
        .values_mut()
        .chain([&mut options.limits])
    {
        limits.latency_s = limits
            .latency_s
            .map(|limit| limit.max(SMALLEST_LIMIT_S) * factor);
    }
    options
}

fn attempt<'a>(inputs: &'a [PlanInput], options: &Options) -> Result<Solution<'a>> {
    let builders: Vec<CandidateBuilder> = inputs
        .iter()
        .map(|input| CandidateBuilder::new(input, options))
        .collect();
    let groups = builders
        .iter()
        .map(table_groups)
        .collect::<Result<Vec<_>>>()?;
    let solution =
        |mut taken: Vec<Vec<_>>, builders: Vec<CandidateBuilder<'a>>, solver, gap| Solution {
            tables: {
                builders
                    .iter()
                    .zip(&mut taken)
                    .for_each(|(builder, chosen)| drop_if_unprofitable(builder, chosen));
                taken
            },
            solver,
            gap,
            builders,
            relaxed_by: 1.0,
        };
    if let Ok((chosen, Solver::Greedy, gap)) = solve_knapsack(&builders, &groups) {
        let taken = groups
            .into_iter()
            .zip(chosen)
            .map(|(groups, candidates)| groups.into_iter().zip(candidates).collect());
        return Ok(solution(taken.collect(), builders, Solver::Greedy, gap));
    }

    // A capacity binds, and a tier may have room for only some files of a group.
    let singles = builders.iter().zip(groups).map(|(builder, groups)| {
        groups
            .into_iter()
            .flat_map(|group| grouping::singles(builder, group))
            .collect()
    });
    let singles: Vec<Vec<Group>> = singles.collect();
    let (chosen, solver, gap) = solve_knapsack(&builders, &singles)?;
    let tables = builders
        .iter()
        .zip(singles)
        .zip(chosen)
        .map(|((builder, groups), candidates)| grouping::rejoin(builder, groups, candidates));
    let tables = tables.collect();
    Ok(solution(tables, builders, solver, gap))
}

/// The most that `chosen` does to any file of a table.
pub(crate) fn work(builder: &CandidateBuilder, chosen: &[(Group, Candidate)]) -> Option<Work> {
    let PlanInput {
        tiering, pricing, ..
    } = builder.input;
    let of_group = |(group, candidate): &(Group, Candidate)| {
        let target = candidate.target.as_ref()?;
        let renames = pricing.protocol.renames && target.codec.is_some()
            || tiering.external_tier(target.tier).is_some();
        Some(match target.codec {
            Some(_) if pricing.retention_days.is_some() => Work::Commits,
            _ if group.regroups() || renames => Work::Renames,
            Some(_) => Work::Rewrites,
            None => Work::Moves,
        })
    };
    chosen.iter().filter_map(of_group).max()
}

/// Leaves a table alone if its changes save less than the commands that make them would cost.
fn drop_if_unprofitable(builder: &CandidateBuilder, chosen: &mut [(Group, Candidate)]) {
    let CandidateBuilder { input, options, .. } = builder;
    let commands = options.weights.gamma * input.overhead.of_commands(work(builder, chosen));
    let keeping = |group: &Group| Candidate {
        target: None,
        estimate: group.before.clone(),
    };
    let saving = |(group, candidate): &(Group, Candidate)| {
        keeping(group).objective(options) - candidate.objective(options)
    };
    let is_needed = |(group, _): &(Group, Candidate)| {
        builder.is_forced(group.files[0]) || !builder.is_within_limit(&group.before)
    };
    let mut limits = options.table_limits.values().chain([&options.limits]);
    let has_capacities = limits.any(|limits| !limits.capacity_gb.is_empty())
        || input
            .pricing
            .book
            .tiers
            .iter()
            .any(|tier| tier.capacity_gb.is_some());
    if commands == 0.0
        || has_capacities
        || chosen.iter().any(is_needed)
        || chosen.iter().map(saving).sum::<f64>() > commands
    {
        return;
    }
    for (group, candidate) in chosen {
        *candidate = keeping(group);
        (group.new_files, group.sort) = (Vec::new(), None);
        group
            .candidates
            .iter_mut()
            .filter(|other| other.target.is_some())
            .for_each(|other| other.estimate.cost.moving += commands);
    }
}

/// For each table, the candidate that each of its groups takes, with the solver and its gap.
fn solve_knapsack(
    builders: &[CandidateBuilder],
    groups: &[Vec<Group>],
) -> Result<(Vec<Vec<Candidate>>, Solver, f64)> {
    let mut knapsack = Knapsack::default();
    let mut capacities = Capacities::default();
    for (CandidateBuilder { input, options, .. }, groups) in builders.iter().zip(groups) {
        let rows = capacities.for_table(input, options, &mut knapsack)?;
        for group in groups {
            knapsack.add_item();
            for candidate in &group.candidates {
                let stored = candidate.estimate.stored.iter();
                let usage = stored
                    .flat_map(|(tier, bytes)| rows[*tier].iter().map(|row| (*row, gb(*bytes))));
                knapsack.add_choice(candidate.objective(options), usage);
            }
        }
    }
    let selection = knapsack.solve().map_err(|unsolved| {
        Error::Refused(format!(
            "{unsolved}; raise capacity_gb, or allow more tiers or codecs"
        ))
    })?;
    let mut chosen = selection.chosen.into_iter();
    let mut take = |group: &Group| group.candidates[chosen.next().unwrap_or(0)].clone();
    let candidates = groups
        .iter()
        .map(|groups| groups.iter().map(&mut take).collect());
    Ok((candidates.collect(), selection.solver, selection.gap))
}

/// All groups of one table: its sorts, its merges and the rest.
fn table_groups(builder: &CandidateBuilder) -> Result<Vec<Group>> {
    let PlanInput {
        current,
        partitions,
        ..
    } = builder.input;
    let mut set_of = vec![0; current.files.len()];
    for (index, file_set) in partitions.file_sets.iter().enumerate() {
        file_set.files.iter().for_each(|file| set_of[*file] = index);
    }
    let mut groups = sort::sorts(builder, &set_of);
    let sorted: HashSet<usize> = groups
        .iter()
        .flat_map(|group| group.files.clone())
        .collect();
    for (index, file_set) in partitions.file_sets.iter().enumerate() {
        let mut files = file_set.files.clone();
        files.retain(|file| !sorted.contains(file));
        let (merges, rest) = match builder.options.compact {
            true => merge::merges(builder, index, &files),
            false => (Vec::new(), files),
        };
        groups.extend(merges);
        groups.extend(grouping::groups(builder, index, &rest));
    }

    groups.sort_by_key(|group| group.files[0]);

    if let Some(group) = groups.iter().find(|group| group.candidates.is_empty()) {
        let unlimited = relaxed(&builder.options, f64::INFINITY);
        let free = grouping::new_group(
            &CandidateBuilder::new(builder.input, &unlimited),
            group.file_set,
            group.files.clone(),
        );
        let least = free
            .candidates
            .iter()
            .map(|o| o.estimate.latency_s)
            .fold(f64::INFINITY, f64::min);
        let table = &current.table;
        refuse!(
            "no allowed tier and codec reads {} of table '{}' within latency_s = {}: the least \
             is {least:.4} s; raise latency_s, allow more tiers or codecs, or pass relax => true",
            table.relative(&current.files[group.files[0]].name),
            table.name,
            builder.options.latency_limit(&table.name)
        );
    }
    Ok(groups)
}

/// The knapsack's capacities by name, so that tables share those that are not their own.
#[derive(Default)]
struct Capacities(HashMap<String, Capacity>);

impl Capacities {
    /// For each tier of the input's price book, the capacities that its bytes count against.
    fn for_table(
        &mut self,
        input: &PlanInput,
        options: &Options,
        knapsack: &mut Knapsack,
    ) -> Result<Vec<Vec<Capacity>>> {
        let (book, table) = (&input.pricing.book, &input.current.table.name);
        let mut limits: Vec<(usize, f64, String)> = Vec::new();
        let in_book = book.tiers.iter().enumerate();
        let by_book = format!(" in the price book '{}'", book.name);
        limits.extend(
            in_book.filter_map(|(index, tier)| Some((index, tier.capacity_gb?, by_book.clone()))),
        );
        let own = options
            .table_limits
            .get(table)
            .map(|own| (own, format!(" for table '{table}'")));
        for (Limits { capacity_gb, .. }, whose) in
            own.into_iter().chain([(&options.limits, String::new())])
        {
            for (tier, size) in capacity_gb {
                limits.push((
                    book.require(tier).map_err(Error::Refused)?,
                    *size,
                    whose.clone(),
                ));
            }
        }
        let mut rows = vec![Vec::new(); book.tiers.len()];
        for (tier, size, whose) in limits {
            let name = format!("the {size} GB of {}{whose}", book.tiers[tier].name);
            let row = self
                .0
                .entry(name.clone())
                .or_insert_with(|| knapsack.add_capacity(name, size));
            if !rows[tier].contains(row) {
                rows[tier].push(*row);
            }
        }
        Ok(rows)
    }
}
