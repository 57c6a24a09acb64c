//! Picks the files of a table that get column trials. The others use those of the nearest file.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use super::cache::Profiles;
use super::file_profile::Profile;
use super::inspect::ProfileTask;
use crate::codec::Codec;
use crate::error::Result;
use crate::format::parquet::sort::Gains;
use crate::format::parquet::tune::{Allowed, ColumnTrials};
use crate::table::DataFile;

const MAX_TRIALS: usize = 8;
/// A kind of file with less of a table's bytes than this uses another kind's trials if it can.
const TRIED_SHARE: f64 = 0.05;

/// The column trials of a table's files, past and present, under one set of allowed encodings.
#[derive(Default)]
pub(crate) struct TrialIndex {
    allowed_id: String,
    /// The least size of the samples that a trial must have had.
    sample_scale: f64,
    tried: Vec<Tried>,
    /// The gains of new layouts, with the columns and the rows in a row group that they are for.
    gains: Vec<(Arc<[String]>, u64, Gains)>,
}

struct Tried {
    columns: Arc<[String]>,
    origin: String,
    rows: f64,
    trials: Arc<ColumnTrials>,
}

/// What wrote a file's pages. Tuned files are alike only if they were tuned for the same terms.
fn origin(profile: &Profile) -> Cow<'_, str> {
    match (profile.estimates.get(&Codec::Tuned), &profile.tuned_for) {
        (None, _) => Cow::Borrowed(&profile.codec),
        (Some(_), terms) => Cow::Owned(format!("{} {terms:?}", profile.codec)),
    }
}

fn group_rows(profile: &Profile) -> u64 {
    profile.rows.unwrap_or(0) / profile.row_groups.max(1)
}

fn log_rows(profile: &Profile) -> f64 {
    (profile.rows.unwrap_or(1).max(1) as f64).log2()
}

impl TrialIndex {
    /// The trials of the nearest file with this origin and columns, and its log2 distance in rows.
    fn nearest(&self, profile: &Profile) -> Option<(&Arc<ColumnTrials>, f64)> {
        let origin = origin(profile);
        let is_like =
            |tried: &&Tried| tried.origin == origin && tried.columns == *profile.columns.names();
        let like = self.tried.iter().filter(is_like);
        like.map(|tried| (&tried.trials, (tried.rows - log_rows(profile)).abs()))
            .min_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// The gains of new layouts that were estimated for a file like this one.
    pub(crate) fn gains(&self, profile: &Profile) -> Option<Gains> {
        let (_, tried_rows, gains) = self
            .gains
            .iter()
            .find(|(columns, ..)| columns == profile.columns.names())?;
        let is_as_fine = profile.laid_out.is_none() && group_rows(profile) <= 2 * tried_rows;
        Some(Gains {
            joined_row_bytes: gains.joined_row_bytes.filter(|_| is_as_fine),
            ..*gains
        })
    }

    fn own<'a>(&self, profile: &'a Profile) -> Option<&'a Arc<ColumnTrials>> {
        let trials = profile.column_trials.get(&self.allowed_id);
        trials.filter(|trials| trials.scale >= self.sample_scale)
    }

    pub(crate) fn get<'a>(&'a self, profile: &'a Profile) -> Option<&'a Arc<ColumnTrials>> {
        self.own(profile).or_else(|| Some(self.nearest(profile)?.0))
    }
}

fn index(profiles: &Profiles, allowed: &Allowed, sample_scale: f64) -> TrialIndex {
    let index = TrialIndex {
        allowed_id: allowed.id(),
        sample_scale,
        ..TrialIndex::default()
    };
    let known = profiles
        .by_content
        .iter()
        .map(|(content, profile)| (content, profile.as_ref()));
    let mut known: Vec<(&String, &Profile)> = known
        .filter(|(_, p)| !p.column_trials.is_empty() && !p.columns.is_empty())
        .collect();
    known.sort_by_key(|(content, _)| *content);
    let gains = |(_, profile): &(_, &Profile)| {
        let gains = **profile.layout_gains.as_ref()?;
        Some((
            Arc::clone(profile.columns.names()),
            group_rows(profile),
            gains,
        ))
    };
    let gains = known.iter().filter_map(gains).collect();
    let tried = |(_, profile): (_, &Profile)| {
        Some(Tried {
            columns: Arc::clone(profile.columns.names()),
            origin: origin(profile).into_owned(),
            rows: log_rows(profile),
            trials: Arc::clone(index.own(profile)?),
        })
    };
    // This list is searched for each file, so it keeps one entry for each kind and size.
    let mut kinds = HashSet::new();
    let is_new = |tried: &Tried| {
        kinds.insert((
            Arc::clone(&tried.columns),
            tried.origin.clone(),
            (2.0 * tried.rows).round() as i64,
        ))
    };
    let tried = known.into_iter().filter_map(tried).filter(is_new).collect();
    TrialIndex {
        tried,
        gains,
        ..index
    }
}

/// Runs column trials on one file of each kind and size among `files`. A file that is too small
/// or too wide for column shares needs a trial of its own, which it gets only with `all`.
pub(crate) async fn find(
    profiles: &mut Profiles,
    files: &[&DataFile],
    (allowed, sample_scale): (&Arc<Allowed>, f64),
    all: bool,
) -> Result<TrialIndex> {
    let column_trials = index(profiles, allowed, sample_scale);
    let (mut chosen, mut kinds, mut total) =
        (Vec::new(), BTreeMap::<_, (u64, Vec<&DataFile>)>::new(), 0);
    for file in files.iter().copied() {
        let profile = profiles.get(file);
        total += profile.bytes;
        if profile.obstacle.is_some() || column_trials.own(profile).is_some() {
            continue;
        }
        if profile.columns.is_empty() {
            chosen.extend(all.then_some(file));
        } else if column_trials
            .nearest(profile)
            .is_none_or(|(_, distance)| distance > 1.0)
        {
            let kind = (
                profile.columns.names(),
                origin(profile),
                log_rows(profile).round() as i64,
            );
            let (bytes, files) = kinds.entry(kind).or_default();
            *bytes += profile.bytes;
            files.push(file);
        }
    }
    let mut kinds: Vec<_> = kinds.into_iter().collect();
    kinds.sort_by_key(|(_, (bytes, _))| std::cmp::Reverse(*bytes));
    let mut covered = Vec::new();
    for ((columns, origin, _), (bytes, files)) in
        kinds
            .into_iter()
            .take(if all { usize::MAX } else { MAX_TRIALS })
    {
        let middle = files[files.len() / 2];
        let kind = (columns, origin);
        let can_borrow =
            covered.contains(&kind) || column_trials.nearest(profiles.get(middle)).is_some();
        if !can_borrow || bytes as f64 >= TRIED_SHARE * total as f64 {
            covered.push(kind);
            chosen.push(middle);
        }
    }
    if chosen.is_empty() {
        return Ok(column_trials);
    }
    let lacks_gains = |file: &&&DataFile| {
        let profile = profiles.get(file);
        sample_scale >= 1.0 && !profile.columns.is_empty() && column_trials.gains(profile).is_none()
    };
    let gains_of = chosen
        .iter()
        .find(lacks_gains)
        .map(|file| file.object.key.to_string());
    profiles
        .update(
            chosen,
            ProfileTask::ColumnTrials {
                allowed: Arc::clone(allowed),
                sample_scale,
                gains_of,
            },
        )
        .await?;
    Ok(index(profiles, allowed, sample_scale))
}
