//! Groups files with the same constraints, and splits a group where no one target suits it.

use std::collections::BTreeMap;

use super::builder::CandidateBuilder;
use super::copies;
use super::cost::{CostEstimate, Target};
use super::group::{Candidate, Group, objective};
use crate::concurrency::in_parallel;
use crate::cost::Cost;

/// Files share a target while that costs at most this share more than each file's own best.
const SHARING_TOLERANCE: f64 = 0.01;

/// The total costs of some files: left alone, and under each target that all of them can take.
#[derive(Clone)]
pub(crate) struct Sums {
    pub files: Vec<usize>,
    pub before: CostEstimate,
    pub changes: Vec<Option<CostEstimate>>,
}

#[derive(Default)]
struct BestTargets {
    /// The totals by each file's best candidate: 0 to keep it, or else its target's index plus 1.
    by_best: BTreeMap<Option<usize>, Sums>,
    /// The sum of those candidates' objectives.
    least: f64,
    /// The indices of the targets under which some file does worse than left alone.
    losing: Vec<usize>,
}

impl Sums {
    pub(crate) fn new(targets: usize) -> Self {
        Self {
            files: Vec::new(),
            before: CostEstimate::default(),
            changes: vec![Some(CostEstimate::default()); targets],
        }
    }

    pub(crate) fn add(
        &mut self,
        files: &[usize],
        before: &CostEstimate,
        changes: &[Option<CostEstimate>],
    ) {
        self.files.extend(files);
        self.before.add(before);
        for (total, estimate) in self.changes.iter_mut().zip(changes) {
            match (total.as_mut(), estimate) {
                (Some(total), Some(estimate)) => {
                    total.add(estimate);
                    total.reader = estimate.reader;
                }
                _ => *total = None,
            }
        }
    }
}

/// Makes one group of `files`, or one for each of their own best candidates if the shared best
/// is worse for some file than leaving it alone, or clearly worse in total.
pub(crate) fn split(builder: &CandidateBuilder, file_set: usize, files: &[usize]) -> Vec<Group> {
    if files.len() == 1 {
        return vec![new_group(builder, file_set, files.to_vec())];
    }
    let targets = builder.targets(files[0]);
    let mut best_targets = BestTargets::default();
    for part in in_parallel(files.len(), |range| {
        find_best_targets(builder, &files[range], &targets)
    }) {
        best_targets.least += part.least;
        best_targets.losing.extend(part.losing);
        for (best, sums) in part.by_best {
            let known = best_targets
                .by_best
                .entry(best)
                .or_insert_with(|| Sums::new(targets.len()));
            known.add(&sums.files, &sums.before, &sums.changes);
        }
    }
    let mut all = Sums::new(targets.len());
    best_targets
        .by_best
        .values()
        .for_each(|sums| all.add(&[], &sums.before, &sums.changes));
    all.files = files.to_vec();
    let whole = assemble(builder, file_set, &targets, all);

    let suits_all = builder.best(&whole.candidates).is_some_and(|shared| {
        let index = targets
            .iter()
            .position(|target| Some(target) == shared.target.as_ref());
        // The tolerance is relative to the running cost, which a second plan sees unchanged.
        let running = Cost {
            moving: 0.0,
            ..shared.estimate.cost
        }
        .weighted(builder.options.weights);
        let is_close =
            shared.objective(&builder.options) <= best_targets.least + SHARING_TOLERANCE * running;
        whole.has_copies
            || is_close && index.is_none_or(|index| !best_targets.losing.contains(&index))
    });
    if suits_all {
        return vec![whole];
    }
    best_targets
        .by_best
        .into_values()
        .map(|sums| assemble(builder, file_set, &targets, sums))
        .collect()
}

fn find_best_targets(
    builder: &CandidateBuilder,
    files: &[usize],
    targets: &[Target],
) -> BestTargets {
    let (mut best_targets, mut changes) = (BestTargets::default(), Vec::new());
    let is_forced = builder.is_forced(files[0]);
    let value = |estimate: &CostEstimate| {
        builder
            .is_within_limit(estimate)
            .then(|| objective(estimate, &builder.options))
    };
    for file in files.iter().copied() {
        let before = builder.before(&[file]);
        changes.clear();
        changes.extend(
            targets
                .iter()
                .map(|target| builder.estimate_cost(&builder.units[file], target)),
        );
        let kept = value(&before).filter(|_| !is_forced);
        let mut best = kept.map(|kept| (0, kept));
        for (index, change) in changes.iter().enumerate() {
            let changed = change.as_ref().and_then(value).unwrap_or(f64::INFINITY);
            if changed < best.map_or(f64::INFINITY, |(_, least)| least) {
                best = Some((index + 1, changed));
            }
            if kept.is_some_and(|kept| kept < changed) && !best_targets.losing.contains(&index) {
                best_targets.losing.push(index);
            }
        }
        best_targets.least +=
            best.map_or_else(|| objective(&before, &builder.options), |(_, least)| least);
        let sums = best_targets
            .by_best
            .entry(best.map(|(candidate, _)| candidate))
            .or_insert_with(|| Sums::new(targets.len()));
        sums.add(&[file], &before, &changes);
    }
    best_targets
}

pub(crate) fn singles(builder: &CandidateBuilder, group: Group) -> Vec<Group> {
    if group.regroups() {
        return vec![group];
    }
    group
        .files
        .iter()
        .map(|file| new_group(builder, group.file_set, vec![*file]))
        .collect()
}

/// Joins the `singles` of a file set that have the same constraints and took the same target.
pub(crate) fn rejoin(
    builder: &CandidateBuilder,
    singles: Vec<Group>,
    taken: Vec<Candidate>,
) -> Vec<(Group, Candidate)> {
    let mut joined: BTreeMap<_, (Group, Candidate)> = BTreeMap::new();
    for (single, candidate) in singles.into_iter().zip(taken) {
        let first = single.files[0];
        let key = (
            single.file_set,
            single.regroups().then_some(first),
            builder.constraints(first),
            candidate.target.clone(),
        );
        match joined.get_mut(&key) {
            Some((group, total)) => {
                group.files.extend(single.files);
                total.estimate.add(&candidate.estimate);
            }
            None => drop(joined.insert(key, (single, candidate))),
        }
    }
    let whole = |(mut group, candidate): (Group, Candidate)| {
        if !group.regroups() {
            group.files.sort_unstable();
            group = new_group(builder, group.file_set, group.files);
        }
        (group, candidate)
    };
    let mut groups: Vec<_> = joined.into_values().map(whole).collect();
    groups.sort_by_key(|(group, _)| group.files[0]);
    groups
}

/// Splits `files` into groups, first by their constraints and then by their best targets.
pub(crate) fn groups(builder: &CandidateBuilder, file_set: usize, files: &[usize]) -> Vec<Group> {
    let mut alike: BTreeMap<_, Vec<usize>> = BTreeMap::new();
    for file in files {
        alike
            .entry(builder.constraints(*file))
            .or_default()
            .push(*file);
    }
    alike
        .into_values()
        .flat_map(|files| split(builder, file_set, &files))
        .collect()
}

pub(crate) fn new_group(builder: &CandidateBuilder, file_set: usize, files: Vec<usize>) -> Group {
    let targets = builder.targets(files[0]);
    let mut sums = Sums::new(targets.len());
    for file in files {
        let changes = Vec::from_iter(
            targets
                .iter()
                .map(|target| builder.estimate_cost(&builder.units[file], target)),
        );
        sums.add(&[file], &builder.before(&[file]), &changes);
    }
    assemble(builder, file_set, &targets, sums)
}

pub(crate) fn assemble(
    builder: &CandidateBuilder,
    file_set: usize,
    targets: &[Target],
    sums: Sums,
) -> Group {
    let Sums {
        files,
        before,
        changes,
    } = sums;
    let kept = (!builder.is_forced(files[0])).then(|| Candidate {
        target: None,
        estimate: before.clone(),
    });
    let changes = targets
        .iter()
        .zip(changes)
        .filter_map(|(target, estimate)| {
            Some(Candidate {
                target: Some(target.clone()),
                estimate: estimate?,
            })
        });
    let mut candidates: Vec<Candidate> = kept.into_iter().chain(changes).collect();
    candidates.retain(|candidate| builder.is_within_limit(&candidate.estimate));
    // A skipped file stays even if it misses the latency limit, and that limit overrides `force`.
    if candidates.is_empty()
        && (builder.input.skip_reason(files[0]).is_some() || builder.is_within_limit(&before))
    {
        candidates.push(Candidate {
            target: None,
            estimate: before.clone(),
        });
    }
    let mut group = Group {
        file_set,
        files,
        new_files: Vec::new(),
        sort: None,
        tuned: None,
        layouts: Vec::new(),
        has_copies: false,
        before,
        candidates,
    };
    copies::add_copies(builder, &mut group);
    group
}
