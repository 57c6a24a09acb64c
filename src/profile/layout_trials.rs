//! Measures what new row groups, pages and row orders do to a file's size, once for like files.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::cache::Profiles;
use super::file_profile::Profile;
use super::trial_job::{Arrangement, Writable, rebuild};
use super::trial_sizes::{LayoutChoice, LayoutTrials, Likeness};
use crate::error::Result;
use crate::storage::Storage;
use crate::table::DataFile;

/// The most trials that one plan runs for a table.
const MAX_TRIALS: usize = 8;
/// Files with less of the bytes than this get no trial of their own, if they can borrow one.
const TRIED_SHARE: f64 = 0.05;
/// Files within this distance of a trial need no other.
const NEAR: f64 = 1.0;
/// Files beyond this distance cannot borrow it.
const FAR: f64 = 3.0;
/// A trial of merged files takes neighbours of about this many uncompressed bytes.
const MERGED_RAW_BYTES: u64 = 64 << 20;
const MERGED_FILES: usize = 256;

/// The layouts to try, and the codecs and encodings to try them in.
pub(crate) type Wanted<'a> = (&'a [LayoutChoice], Writable<'a>);

/// The trial that a file's layouts are predicted from.
#[derive(Clone, Copy)]
pub(crate) struct Nearest {
    /// An index into the table's trials.
    pub trial: usize,
    /// How far the file is from the one that was tried, as in [`Likeness::distance`].
    pub distance: f64,
}

fn likeness(profiles: &Profiles, file: &DataFile) -> Option<Likeness> {
    let profile = profiles.get(file);
    let order = profile.row_order.as_ref()?;
    Some(Likeness {
        // A trial of a file that keeps its order says nothing of reordering another.
        schema: format!("{}{}", order.schema, u8::from(order.keeps_order.is_some())),
        codec: profiles.codec_of(file),
        rows: profile.rows?,
        row_groups: profile.row_groups,
        page_bytes: profile.page_bytes(),
    })
}

fn nearest(trials: &[Arc<LayoutTrials>], likeness: &Likeness) -> Option<Nearest> {
    let each = trials.iter().enumerate().filter_map(|(trial, tried)| {
        let distance = tried
            .source
            .distance(likeness)
            .filter(|distance| *distance <= FAR)?;
        Some(Nearest { trial, distance })
    });
    each.min_by(|a, b| a.distance.total_cmp(&b.distance))
}

/// The trials that are cached with the table's present and past files, and that have all `wanted`.
fn cached(
    profiles: &Profiles,
    (choices, writable): Wanted,
    are_merged: bool,
) -> Vec<Arc<LayoutTrials>> {
    let of_profile = |profile: &Profile| match are_merged {
        true => profile.merged_layout_trials.clone(),
        false => profile.layout_trials.clone(),
    };
    let known = (profiles.by_content.iter())
        .filter_map(|(content, profile)| Some((content, of_profile(profile)?)));
    let known = BTreeMap::from_iter(
        known.filter(|(_, trials)| trials.covers(choices, writable.0, writable.1)),
    );
    known.into_values().collect()
}

/// Runs the trials that `files` lack. Returns all trials, and the nearest one for each file.
pub(crate) async fn for_files(
    profiles: &mut Profiles,
    storage: &Storage,
    files: &[&DataFile],
    wanted: Wanted<'_>,
) -> Result<(Vec<Arc<LayoutTrials>>, Vec<Option<Nearest>>)> {
    let likenesses = Vec::from_iter(files.iter().map(|file| likeness(profiles, file)));
    let all_bytes: u64 = files.iter().map(|file| file.object.size).sum();
    let mut trials = cached(profiles, wanted, false);
    for _ in 0..MAX_TRIALS {
        let mut kinds: BTreeMap<_, (u64, bool, Vec<&DataFile>)> = BTreeMap::new();
        for (file, likeness) in files.iter().zip(&likenesses) {
            let Some(likeness) = likeness else { continue };
            let nearest = nearest(&trials, likeness);
            if nearest.is_none_or(|nearest| nearest.distance > NEAR) {
                let (bytes, can_borrow, files) = kinds.entry(likeness.kind()).or_default();
                (*bytes, *can_borrow) = (*bytes + file.object.size, nearest.is_some());
                files.push(file);
            }
        }
        let needy = (kinds.into_values()).filter(|(bytes, can_borrow, _)| {
            !can_borrow || *bytes as f64 >= TRIED_SHARE * all_bytes as f64
        });
        let Some((.., mut alike)) = needy.max_by_key(|(bytes, ..)| *bytes) else {
            break;
        };
        alike.sort_by_key(|file| file.object.size);
        let middle = alike[alike.len() / 2];
        let tried = run(profiles, storage, &[middle], wanted).await?;
        profiles.edit(&middle.meta.content).layout_trials = tried.clone();
        trials.extend(tried);
    }
    let nearest = likenesses
        .iter()
        .map(|likeness| nearest(&trials, likeness.as_ref()?))
        .collect();
    Ok((trials, nearest))
}

/// The trial for merges of `files`, which share a merge key. It is cached with one of them.
pub(crate) async fn for_merges(
    profiles: &mut Profiles,
    storage: &Storage,
    files: &[&DataFile],
    wanted: Wanted<'_>,
) -> Result<Option<Arc<LayoutTrials>>> {
    let raw_bytes: u64 = files.iter().map(|file| profiles.get(file).raw_bytes).sum();
    let fitting = MERGED_RAW_BYTES * files.len() as u64 / raw_bytes.max(1);
    let count = (fitting as usize).clamp(1, MERGED_FILES).min(files.len());
    let neighbours = &files[(files.len() - count) / 2..][..count];
    let (known, source) = (cached(profiles, wanted, true), joined(profiles, neighbours));
    let found = source.and_then(|source| nearest(&known, &source));
    if let Some(found) = found.filter(|found| found.distance <= NEAR) {
        return Ok(Some(Arc::clone(&known[found.trial])));
    }
    let tried = run(profiles, storage, neighbours, wanted).await?;
    profiles
        .edit(&neighbours[0].meta.content)
        .merged_layout_trials = tried.clone();
    Ok(tried)
}

fn joined(profiles: &Profiles, files: &[&DataFile]) -> Option<Likeness> {
    let each = || files.iter().map(|file| profiles.get(file));
    Some(Likeness {
        rows: each().filter_map(|profile| profile.rows).sum(),
        row_groups: each().map(|profile| profile.row_groups).sum(),
        page_bytes: each().map(Profile::page_bytes).sum(),
        ..likeness(profiles, files[0])?
    })
}

async fn run(
    profiles: &mut Profiles,
    storage: &Storage,
    files: &[&DataFile],
    (choices, writable): Wanted<'_>,
) -> Result<Option<Arc<LayoutTrials>>> {
    let Some(source) = joined(profiles, files) else {
        return Ok(None);
    };
    let arrangement = Arrangement::Layouts(choices.to_vec());
    let written = rebuild(profiles, storage, files, writable, arrangement).await?;
    Ok(Some(Arc::new(LayoutTrials {
        source,
        allowed: writable.1.id(),
        tried: choices.iter().copied().zip(written).collect(),
    })))
}
