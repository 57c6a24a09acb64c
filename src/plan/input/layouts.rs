//! Finds the layouts that each file may take, and the trials that predict them.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::mixable_files::{PLAIN_LISTS, is_mergeable};
use crate::codec::Codec;
use crate::config::Options;
use crate::error::Result;
use crate::format::Format;
use crate::format::parquet::tune::Allowed;
use crate::plan::workload::Workload;
use crate::plan::workload::pruning::is_pruned;
use crate::profile::layout_trials::{self, Nearest};
use crate::profile::trial_sizes::{LayoutChoice, LayoutTrials};
use crate::profile::{Profile, Profiles};
use crate::table::format::Restrictions;
use crate::table::{DataFile, TableFiles};

/// The rows of a new row group. The smaller sizes are tried only if queries skip rows.
const GROUP_ROWS: [u64; 3] = [1 << 20, 128 << 10, 16 << 10];
/// Fewer bytes of pages than this cannot gain what a trial costs.
const MIN_PAGE_BYTES: u64 = 32 << 10;

/// The trials of a table's layouts. It is empty without `compact` or `reorder`.
#[derive(Default)]
pub(crate) struct Layouts {
    pub choices: Vec<LayoutChoice>,
    pub trials: Vec<Arc<LayoutTrials>>,
    /// The trial of each file that has one, by the file's index.
    pub of_file: BTreeMap<usize, Nearest>,
    /// The trials of merged files, by merge key.
    pub of_merges: BTreeMap<String, Arc<LayoutTrials>>,
}

/// The codecs that a new layout is written in. If `tuned` is among them, it alone is tried.
pub(crate) fn layout_codecs(offered: &[Codec]) -> &[Codec] {
    match offered.contains(&Codec::Tuned) {
        true => &[Codec::Tuned],
        false => offered,
    }
}

/// Why a file may not have its row groups joined, or with `reorders`, its rows reordered.
pub(crate) fn obstacle<'a>(
    (current, allowed): (&TableFiles, &Allowed),
    profile: &'a Profile,
    restrictions: &'a Restrictions,
    reorders: bool,
) -> Option<&'a str> {
    if let Some(cause) = obstacle_in_table(current, restrictions, reorders) {
        return Some(cause);
    }
    let (Some(order), Some(key)) = (&profile.row_order, profile.merge_key.as_deref()) else {
        return Some("it was not read");
    };
    if order.loses_list_dictionary && !allowed.has_plain_lists() {
        return Some(PLAIN_LISTS);
    }
    let of_order = order.keeps_order.as_deref().filter(|_| reorders);
    of_order
        .or(order.keeps_groups.as_deref())
        .or(key.as_ref().err().map(String::as_str))
}

/// The part of [`obstacle`] that does not depend on the file's bytes.
pub(crate) fn obstacle_in_table<'a>(
    current: &TableFiles,
    restrictions: &'a Restrictions,
    reorders: bool,
) -> Option<&'a str> {
    if current.table.format != Format::Parquet {
        Some("only Parquet can be")
    } else if reorders && restrictions.keeps_order {
        Some("a table declares an order or a partitioning of these files")
    } else {
        restrictions.keeps_rows.as_deref()
    }
}

pub(crate) fn is_too_small(profile: &Profile) -> bool {
    profile.page_bytes() < MIN_PAGE_BYTES
}

/// Runs the trials that are missing. `readable` are the indexes of the files that may be sampled.
pub(crate) async fn find(
    (current, restrictions): (&TableFiles, &[Restrictions]),
    readable: Vec<usize>,
    workload: &Workload,
    profiles: &mut Profiles,
    (codecs, allowed): (&[Codec], &Allowed),
    options: &Options,
) -> Result<Layouts> {
    let mut layouts = Layouts::default();
    if !(options.rewrite && (options.compact || options.reorder))
        || current.table.format != Format::Parquet
    {
        return Ok(layouts);
    }
    let live = |file: &usize| &current.files[*file];
    let lives = |files: &[usize]| Vec::<&DataFile>::from_iter(files.iter().map(live));
    let mut files = readable;
    files.retain(|file| restrictions[*file].skip.is_none() && profiles.has_footer(live(file)));
    let is_skipped_in = |file: &usize| is_pruned(&workload.accesses[*file]);
    let sizes = &GROUP_ROWS[..if files.iter().any(is_skipped_in) {
        GROUP_ROWS.len()
    } else {
        1
    }];
    for (is_asked, reorders) in [(options.compact, false), (options.reorder, true)] {
        let choices = sizes.iter().map(|rows| LayoutChoice {
            reorders,
            group_rows: *rows,
        });
        layouts.choices.extend(choices.filter(|_| is_asked));
    }
    let wanted = (&layouts.choices[..], (layout_codecs(codecs), allowed));
    let is_free = |profiles: &Profiles, file: &usize| {
        let (profile, restrictions) = (profiles.get(live(file)), &restrictions[*file]);
        obstacle((current, allowed), profile, restrictions, !options.compact).is_none()
    };

    let mut alone = files.clone();
    alone.retain(|file| {
        let profile = profiles.get(live(file));
        !is_too_small(profile)
            && layouts
                .choices
                .iter()
                .any(|choice| profile.may_gain_by(*choice))
    });
    profiles.find_merge_keys(lives(&alone)).await?;
    alone.retain(|file| is_free(profiles, file));
    let storage = &current.table.storage;
    let (trials, nearest) =
        layout_trials::for_files(profiles, storage, &lives(&alone), wanted).await?;
    layouts.trials = trials;
    layouts.of_file = (alone.into_iter().zip(nearest))
        .filter_map(|(file, nearest)| Some((file, nearest?)))
        .collect();

    let mut by_key: BTreeMap<String, Vec<usize>> = BTreeMap::new();
    for file in files.into_iter().filter(|file| {
        is_mergeable(current, live(file), profiles, options) && is_free(profiles, file)
    }) {
        if let Some(Ok(key)) = profiles.get(live(&file)).merge_key.as_deref() {
            by_key.entry(key.clone()).or_default().push(file);
        }
    }
    for (key, files) in by_key {
        let page_bytes: u64 = files
            .iter()
            .map(|file| profiles.get(live(file)).page_bytes())
            .sum();
        if files.len() > 1 && page_bytes >= MIN_PAGE_BYTES {
            let tried =
                layout_trials::for_merges(profiles, storage, &lives(&files), wanted).await?;
            layouts.of_merges.extend(tried.map(|tried| (key, tried)));
        }
    }
    Ok(layouts)
}
