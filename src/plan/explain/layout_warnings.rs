//! Says why files get no new layout, or what one would save if it were allowed.

use super::warning::Warning;
use crate::plan::candidates::{Candidate, CandidateBuilder, Group, layout};
use crate::plan::input::layouts::obstacle_in_table;

/// A saving by a new layout is mentioned from this share of a row's bytes, since it is rough.
const NOTABLE_SHARE: f64 = 0.05;
/// Row groups of fewer rows count as small.
const SMALL_GROUP_ROWS: u64 = 8 << 10;

pub(super) fn of_layouts(
    builder: &CandidateBuilder,
    group: &Group,
    chosen: &Candidate,
) -> Vec<Warning> {
    let (input, options, first) = (builder.input, &builder.options, group.files[0]);
    let taken = chosen.target.as_ref().and_then(|target| target.layout);
    if !options.rewrite || group.sort.is_some() || taken.is_some_and(|choice| choice.reorders) {
        return Vec::new();
    }
    let mut warnings = Vec::new();
    if options.reorder {
        warnings.extend(
            layout::why_not_reordered(input, first)
                .map(|cause| Warning::NotReordered(cause.into())),
        );
    }
    let profile = input.profile(first);
    let has_small_groups =
        profile.row_groups > 1 && profile.rows < Some(SMALL_GROUP_ROWS * profile.row_groups);
    if options.compact && has_small_groups && taken.is_none() && !group.regroups() {
        let cause = layout::why_not(input, first, false).unwrap_or("it does not pay");
        warnings.push(Warning::NotJoined(cause.into()));
    }

    // The bytes under this plan are spread over the files as their present bytes are.
    let (planned, mut saved) = (chosen.estimate.bytes(), [0.0; 2]);
    let scale = planned / group.before.bytes().max(1.0);
    for file in group.files.iter().copied() {
        let profile = input.profile(file);
        let is_free = |reorders| {
            obstacle_in_table(&input.current, &input.restrictions[file], reorders).is_none()
        };
        let Some(gains) = input
            .column_trials
            .gains(profile)
            .filter(|_| is_free(false))
        else {
            continue;
        };
        let bytes = scale * profile.bytes as f64;
        let joined = gains
            .joined_row_bytes
            .filter(|_| !options.compact)
            .zip(profile.rows);
        let joined = joined.map_or(bytes, |(row_bytes, rows)| {
            bytes.min(row_bytes * rows as f64)
        });
        let is_reordered = profile
            .laid_out
            .as_ref()
            .is_some_and(|done| done.choice.reorders);
        let reordered = gains
            .reordered_share
            .filter(|_| !is_reordered && is_free(true));
        saved[0] += bytes - joined;
        saved[1] += reordered.map_or(0.0, |share| bytes - joined * share);
    }
    let arguments = [("compact", options.compact), ("reorder", options.reorder)];
    for ((argument, is_set), bytes) in arguments.into_iter().zip(saved) {
        let share = bytes / planned.max(1.0);
        if !is_set && share >= NOTABLE_SHARE {
            let dollars = share * chosen.estimate.cost.storage;
            warnings.push(Warning::LayoutWouldSave {
                argument,
                bytes,
                share,
                dollars,
            });
        }
    }
    warnings
}
