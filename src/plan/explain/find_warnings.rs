//! Works out the warnings of a solved plan, for one group and for a whole table.

use std::collections::BTreeSet;

use super::layout_warnings::of_layouts;
use super::version_warnings;
use super::warning::Warning;
use crate::codec::Codec;
use crate::cost::{PriceBook, Resident};
use crate::format::Format;
use crate::format::parquet::tune::{Feature, broken_by};
use crate::plan::candidates::cost::PlacementUnit;
use crate::plan::candidates::{Candidate, CandidateBuilder, Group, merge, neighbours, sort};
use crate::plan::input::PlanInput;
use crate::plan::input::overhead::Work;
use crate::plan::workload::demand_model::EVIDENCE_DAYS;
use crate::table::DataFile;

/// The most reasons against a merge that a row gives.
const MAX_MERGE_CAUSES: usize = 3;
/// The most files of a row that are searched for those reasons.
const EXPLAINED_FILES: usize = 1000;
/// A saving by merges is mentioned from this share of a row's cost.
const NOTABLE_MERGE_SHARE: f64 = 0.05;
/// A saving by wider encodings is mentioned from this share of a row's bytes.
const NOTABLE_ENCODING_SHARE: f64 = 0.005;

pub(super) fn warnings(
    builder: &CandidateBuilder,
    group: &Group,
    chosen: &Candidate,
) -> Vec<Warning> {
    let (input, first) = (builder.input, group.files[0]);
    let (skip, mut warnings) = (input.skip_reason(first), Vec::new());
    let codec = chosen.target.as_ref().and_then(|target| target.codec);
    let is_text = input.current.table.format == Format::Text;
    if codec.is_some_and(|codec| builder.hides(first, codec)) {
        warnings.push(Warning::TextNeedsExclusive);
    }
    if !builder.is_within_limit(&chosen.estimate) {
        warnings.push(Warning::MissesLatencyLimit);
    }
    if let Some(skip) = skip.filter(|_| chosen.target.is_some()) {
        warnings.push(Warning::NotRewritten(skip.reason.clone()));
    }
    let has_layout = chosen
        .target
        .as_ref()
        .is_some_and(|target| target.layout.is_some());
    if builder.options.compact && skip.is_none() && !group.regroups() && !has_layout {
        let file_set = &input.partitions.file_sets[group.file_set].files;
        let mut causes = Vec::new();
        for file in group.files.iter().take(EXPLAINED_FILES) {
            let cause = Warning::NotMerged(neighbours::why_unmerged(builder, *file, file_set));
            if !causes.contains(&cause) && causes.len() < MAX_MERGE_CAUSES {
                causes.push(cause);
            }
        }
        warnings.extend(causes);
    }
    if builder.options.cluster && skip.is_none() && !group.regroups() {
        warnings.push(Warning::NotSorted(sort::why_unsorted(builder, first)));
    }
    if skip.is_none() {
        warnings.extend(of_layouts(builder, group, chosen));
    }
    if !is_text {
        let is_cured = group.regroups() || input.allowed.repairs && codec.is_some();
        warnings.extend(
            (!is_cured)
                .then(|| of_old_encodings(builder, &group.files))
                .flatten(),
        );
        warnings.extend(
            codec
                .into_iter()
                .flat_map(|codec| of_new_encodings(builder, group, chosen, codec)),
        );
    }
    warnings.extend(version_warnings::of_change(builder, group, chosen));
    warnings.extend(of_consumers(input, group, chosen));
    warnings.extend(of_expiry(builder, group, chosen));
    if skip.is_none() {
        warnings.extend(of_store(builder, first, chosen));
    }
    let commands = |work| {
        input.overhead.of_commands(work) * group.files.len() as f64
            / input.current.files.len() as f64
    };
    let (merging, rewriting) = match input.pricing.retention_days {
        Some(_) => (Work::Commits, Work::Commits),
        None => (Work::Renames, Work::Rewrites),
    };
    let further = commands(Some(merging)) - commands(chosen.target.as_ref().map(|_| rewriting));
    let saving = merge::saving_by_merges(builder, group, chosen) - further;
    if !group.regroups() && saving > NOTABLE_MERGE_SHARE * chosen.estimate.cost.total() {
        warnings.push(Warning::MergeWouldSave(saving));
    }
    if chosen.target.is_none() && skip.is_none() {
        warnings.extend(of_later_payback(builder, group));
    }
    let is_guarded =
        |tier: &usize| builder.may_move(first, *tier) && builder.lacks_evidence(first, *tier);
    if input.tiers.iter().any(is_guarded) {
        warnings.extend(of_evidence(builder, group));
    }
    warnings
}

/// The warnings that hold for every row of a table, whose commands would cost `commands`.
pub(super) fn table_warnings(
    builder: &CandidateBuilder,
    chosen: &[(Group, Candidate)],
    commands: f64,
) -> Vec<Warning> {
    let PlanInput {
        tiering, overhead, ..
    } = builder.input;
    let unread = tiering
        .bucket
        .unread
        .iter()
        .map(|unread| Warning::SettingUnread {
            setting: unread.setting.to_string(),
            needs: unread.needs.to_string(),
        });
    let mut warnings = Vec::from_iter(unread);
    warnings.extend(version_warnings::of_stored_files(builder.input));
    warnings.extend(
        tiering
            .bucket
            .notes
            .iter()
            .cloned()
            .map(Warning::SettingPartlyPriced),
    );
    let saving = |(group, candidate): &(Group, Candidate)| {
        group.before.cost.total() - candidate.estimate.cost.total()
    };
    let saving =
        (chosen.iter().map(saving).sum::<f64>() - commands).max(0.0) + saved_so_far(builder);
    let cost = overhead.running().total();
    if overhead.running().read > 0.0 && cost > saving {
        warnings.push(Warning::CostsMoreThanItSaves { cost, saving });
    }
    warnings
}

/// What the files that earlier plans changed now save in storage, against their first size when hot.
fn saved_so_far(builder: &CandidateBuilder) -> f64 {
    let PlanInput {
        current, pricing, ..
    } = builder.input;
    let saved = |(file, unit): (&DataFile, &PlacementUnit)| {
        let stored = |tier, bytes| {
            let object = Resident {
                tier,
                bytes,
                days_in_tier: unit.sources[0].days_in_tier,
            };
            pricing.running_cost(object, unit.demand.touches()).storage
        };
        (file.meta.codec.is_some() || file.meta.moved_from.is_some()).then(|| {
            stored(pricing.hot(), file.meta.arrived_bytes as f64)
                - stored(
                    &pricing.book.tiers[unit.sources[0].tier],
                    file.object.size as f64,
                )
        })
    };
    current
        .files
        .iter()
        .zip(&builder.units)
        .filter_map(saved)
        .sum::<f64>()
        .max(0.0)
}

/// The warning that the files are under an expiry rule, which `chosen` would put off.
fn of_expiry(builder: &CandidateBuilder, group: &Group, chosen: &Candidate) -> Option<Warning> {
    let units = || group.files.iter().map(|file| &builder.units[*file]);
    let sources = || units().map(|unit| &unit.sources[0]);
    let in_days = sources()
        .map(|source| source.days_left())
        .reduce(f64::min)?;
    let is_new = |target| units().any(|unit| unit.is_written_anew(&builder.input.pricing, target));
    let delays = sources().map(|source| {
        source
            .lifecycle
            .restarted()
            .days_left(source.tier, source.bytes)
            - source.days_left()
    });
    let put_off_days = match chosen.target.as_ref().is_some_and(is_new) {
        true => delays.fold(0.0, f64::max),
        false => 0.0,
    };
    in_days.is_finite().then_some(Warning::Expires {
        in_days,
        put_off_days,
    })
}

/// The change that would pay back soonest, if that is after the horizon.
fn of_later_payback(builder: &CandidateBuilder, group: &Group) -> Option<Warning> {
    let (before, pricing) = (&group.before, &builder.input.pricing);
    let with_payback = group.candidates.iter().filter_map(|candidate| {
        let (target, after) = (candidate.target.as_ref()?, &candidate.estimate);
        let saving = before.cost.total() - (after.cost.total() - after.cost.moving);
        (saving > 0.0).then(|| {
            (
                after.cost.moving / saving * pricing.horizon_months,
                target,
                after,
            )
        })
    });
    let (months, target, after) = with_payback.min_by(|a, b| a.0.total_cmp(&b.0))?;
    let first = &builder.units[group.files[0]].sources[0];
    let present = first.tier;
    // With these, the one-off cost grows with the horizon, or the saving ends.
    let kept_days = pricing.replaced_days + pricing.retention_days.unwrap_or(0.0);
    let is_steady = kept_days < pricing.horizon_days()
        && pricing.unstaged_days < pricing.horizon_days()
        && first.days_left().is_infinite();
    (is_steady && months > pricing.horizon_months).then(|| Warning::PaysBackLater {
        smaller_by: 1.0 - after.bytes() / before.bytes().max(1.0),
        tier: (target.tier != present).then(|| pricing.book.tiers[target.tier].name.clone()),
        months,
    })
}

fn names(features: &BTreeSet<Feature>) -> String {
    Vec::from_iter(BTreeSet::from_iter(features.iter().map(Feature::to_string))).join(", ")
}

/// The warning that `files` are, or may be, in encodings that are not allowed.
fn of_old_encodings(builder: &CandidateBuilder, files: &[usize]) -> Option<Warning> {
    let (mut features, mut count) = (BTreeSet::new(), 0);
    for found in files.iter().map(|file| builder.disallowed(*file)) {
        count += usize::from(!found.is_empty());
        features.extend(found);
    }
    if count > 0 {
        return Some(Warning::NeedsRepair {
            files: count,
            encodings: names(&features),
            readers: broken_by(&features),
        });
    }
    let PlanInput {
        current, profiles, ..
    } = builder.input;
    let is_unread =
        |file: &&DataFile| file.meta.codec == Some(Codec::Tuned) && !profiles.has_footer(file);
    let unread = files
        .iter()
        .map(|file| &current.files[*file])
        .filter(is_unread)
        .count();
    (unread > 0).then_some(Warning::EncodingsUnchecked(unread))
}

/// Warns of readers that `codec` would break, and of what wider encodings would save.
fn of_new_encodings(
    builder: &CandidateBuilder,
    group: &Group,
    chosen: &Candidate,
    codec: Codec,
) -> Vec<Warning> {
    let files = &group.files[..if group.regroups() {
        1
    } else {
        group.files.len()
    }];
    let tunings =
        (files.iter()).filter_map(|file| builder.tuning(group, *file, chosen.target.as_ref()?));
    let (mut written, mut bytes) = (BTreeSet::from([Feature::codec(codec)]), 0.0);
    for tuned in tunings {
        if !tuned.features.is_subset(&written) {
            written.extend(tuned.features.iter().cloned());
        }
        bytes += tuned.estimate.bytes * (1.0 - tuned.wider_share);
    }
    written.retain(|feature| broken_by(&BTreeSet::from([feature.clone()])).is_some());
    let encodings = names(&written);
    let breaks = broken_by(&written).map(|readers| Warning::BreaksReaders { readers, encodings });
    let share = bytes / chosen.estimate.bytes();
    let dollars = share * chosen.estimate.cost.storage;
    let wider = Warning::WiderEncodingsWouldSave {
        bytes,
        share,
        dollars,
    };
    Vec::from_iter(
        breaks
            .into_iter()
            .chain((share >= NOTABLE_ENCODING_SHARE).then_some(wider)),
    )
}

/// The warning that a change looks like new data to whatever watches the table.
fn of_consumers(input: &PlanInput, group: &Group, chosen: &Candidate) -> Option<Warning> {
    let (target, table) = (chosen.target.as_ref()?, &input.current.table);
    // Consumers of a table with a log follow that, and skip a commit that changes no rows.
    if input.current.version.versioning().is_some() {
        return None;
    } else if group.regroups() {
        return Some(Warning::SeenAgainByName);
    }
    let present = input
        .tiering
        .present_tier(&input.pricing.book, &input.current.files[group.files[0]]);
    // Only Azure changes a class without copying the object onto itself.
    let provider = PriceBook::of_cloud(table.root.scheme());
    let is_copied = target.tier != present && provider.is_some_and(|name| name != "azure");
    let is_on_disk = table.storage.is_local(&table.root.key);
    (!is_on_disk && (target.codec.is_some() || is_copied)).then_some(Warning::SeenAgainByTime)
}

/// The warning that the log is too thin for a retrieval fee. `None` if only the forecast bars it.
fn of_evidence(builder: &CandidateBuilder, group: &Group) -> Option<Warning> {
    let workload = &builder.input.workload;
    let least = |days: &dyn Fn(usize) -> f64| {
        let each = group.files.iter().map(|file| days(*file));
        each.fold(f64::INFINITY, f64::min).floor()
    };
    let observed = least(&|file| workload.observed_days(file));
    let imported = least(&|file| workload.imported_days(file, None));
    let (is_complete, is_long) = (builder.options.complete_log, observed >= EVIDENCE_DAYS);
    (imported < EVIDENCE_DAYS && !(is_complete && is_long)).then(|| Warning::ThinEvidence {
        observed_days: (!is_long).then_some(observed),
        lacks_other_readers: !is_complete,
        imported_days: workload.coverage.end().map(|_| imported),
    })
}

/// The warnings about what the store charges extra for, or does not allow, for the file `first`.
fn of_store(builder: &CandidateBuilder, first: usize, chosen: &Candidate) -> Vec<Warning> {
    let PlanInput {
        current,
        tiering,
        pricing,
        profiles,
        tiers,
        ..
    } = builder.input;
    let (book, file, rewrites) = (
        &pricing.book,
        &current.files[first],
        builder.options.rewrite,
    );
    let present = builder.units[first].sources[0].tier;
    let others = || tiers.iter().copied().filter(|tier| *tier != present);
    let obstacles = others().filter_map(|tier| tiering.obstacle(book, tier));
    let mut warnings = Vec::from_iter(obstacles.map(Warning::TierUnavailable));
    warnings.dedup();
    let is_external = |tier| tiering.external_tier(tier).is_some();
    let target = chosen
        .target
        .as_ref()
        .map(|target| target.tier)
        .filter(|tier| *tier != present);
    let is_archive =
        |tier: usize| book.tiers[tier].offline && tiering.has_cloud_classes() && !is_external(tier);
    let days = pricing.replaced_days;
    let others = [
        (
            tiering.is_classless(file) && tiers.len() > 1,
            Warning::NoStorageClass,
        ),
        (rewrites && !profiles.has_footer(file), Warning::NotSampled),
        (
            days != 0.0,
            Warning::OldVersionsBilled((days < pricing.horizon_days()).then_some(days)),
        ),
        (
            rewrites && pricing.unstaged_days > days,
            Warning::StagedVersionsKept,
        ),
        (
            !rewrites && others().any(is_external),
            Warning::ExternalTierNeedsRewrite,
        ),
        (
            target.is_some_and(is_external),
            Warning::ExternalTierNeedsExclusive,
        ),
        (target.is_some_and(is_archive), Warning::Archived),
    ];
    warnings.extend(
        others
            .into_iter()
            .filter_map(|(applies, warning)| applies.then_some(warning)),
    );
    warnings
}
