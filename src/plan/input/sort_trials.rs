//! Finds the files that a sort might help, and runs a trial sort on some of them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use object_store::path::Path;

use super::mixable_files::Regrouping;
use crate::codec::Codec;
use crate::config::Options;
use crate::error::Result;
use crate::format::parquet::tune::Allowed;
use crate::plan::workload::Workload;
use crate::profile::trial_sizes::TrialFile;
use crate::profile::{Profile, Profiles, trial_merge};
use crate::state::snapshot::Sorted;
use crate::storage::location::hash;
use crate::table::format::Restrictions;
use crate::table::{DataFile, TableFiles};

/// The most uncompressed bytes in one sort, which needs about as much in temporary files.
const MAX_RAW_BYTES: u64 = 32 << 30;
/// A sort aims for at least this many files, so that hot and cold rows are separated.
const WANTED_FILES: f64 = 32.0;
const MAX_FILES: f64 = 256.0;
const MIN_FILE_BYTES: f64 = (256 << 10) as f64;
const MAX_GROUP_ROWS: u64 = 1 << 20;
const MAX_GROUP_BYTES: u64 = 128 << 20;
/// A column is worth a trial if it would spare queries this share of their bytes.
const MIN_SPARED_SHARE: f64 = 0.1;
const TRIED_COLUMNS: usize = 2;

/// Files that could be sorted together, and the result of a trial sort of some of them.
pub(crate) struct SortTrial {
    pub files: Vec<usize>,
    pub column: String,
    /// The names of the files that the rows go to.
    pub names: Vec<Path>,
    pub group_rows: u64,
    pub groups: u64,
    pub trial: Arc<TrialFile>,
}

/// One query's reads of a set of files.
#[derive(Default)]
pub(crate) struct QueryReads {
    pub bytes: f64,
    /// The largest share of any file that its columns take up.
    pub share: f64,
    pub columns: Arc<BTreeSet<String>>,
    /// Its requests for data.
    pub requests: f64,
    /// The row groups that it read from, in part or whole.
    pub groups: f64,
}

/// For each query, its reads of `files`.
pub(crate) fn uses(
    current: &TableFiles,
    workload: &Workload,
    profiles: &Profiles,
    files: &[usize],
) -> BTreeMap<usize, QueryReads> {
    let mut uses: BTreeMap<usize, QueryReads> = BTreeMap::new();
    for file in files.iter().copied() {
        let live = &current.files[file];
        let profile = profiles.get(live);
        for access in workload.accesses[file]
            .iter()
            .filter(|access| access.reads_data())
        {
            let used = uses.entry(access.query).or_default();
            let of_columns = profile
                .columns
                .share_of(live.object.size, &access.columns)
                .unwrap_or(access.share);
            used.bytes += access.weight * access.share * live.object.size as f64;
            used.share = used.share.max(of_columns);
            used.columns = Arc::clone(&access.columns);
            used.requests +=
                access.weight * access.requests.saturating_sub(access.footers.into()) as f64;
            used.groups += access.weight
                * (profile.row_groups as f64 * (access.share / of_columns).min(1.0)).max(1.0);
        }
    }
    uses
}

/// The share of the rows that `query` would read if they were sorted by `column`.
pub(crate) fn kept(workload: &Workload, query: usize, column: &str, groups: u64) -> f64 {
    let sorted = Sorted {
        column: column.to_string(),
        groups,
        bounds: None,
    };
    workload.filters[query]
        .iter()
        .find(|filter| filter.column == column)
        .map_or(1.0, |filter| filter.chance_to_read(&sorted))
}

/// The sets of files that may be sorted together: those of one group, tier and schema.
fn sortable(
    current: &TableFiles,
    restrictions: &[Restrictions],
    regrouping: &Regrouping,
    profiles: &Profiles,
) -> Vec<Vec<usize>> {
    let mut open: BTreeMap<_, (Vec<usize>, u64)> = BTreeMap::new();
    let mut bins = Vec::new();
    for (index, (file, restrictions)) in current.files.iter().zip(restrictions).enumerate() {
        let profile = profiles.get(file);
        let is_free = restrictions.skip.is_none()
            && file.external_tier().is_none()
            && regrouping.obstacle(file, profile, restrictions).is_none();
        if let (true, Some(Ok(key))) = (is_free, profile.sort_key.as_deref()) {
            let kind = (
                regrouping.rules.group(index),
                regrouping.tier_and_evidence[index],
                key,
            );
            let (bin, filled) = open.entry(kind).or_default();
            if *filled + profile.raw_bytes > MAX_RAW_BYTES {
                bins.push(std::mem::take(bin));
                *filled = 0;
            }
            bin.push(index);
            *filled += profile.raw_bytes;
        }
    }
    bins.extend(open.into_values().map(|(bin, _)| bin));
    bins.retain(|bin| !bin.is_empty());
    bins
}

/// A trial for each set of sortable files, by the filter column that would spare most bytes.
pub(crate) async fn find(
    (current, restrictions): (&TableFiles, &[Restrictions]),
    regrouping: &Regrouping,
    workload: &Workload,
    profiles: &mut Profiles,
    (codecs, allowed): (&[Codec], &Allowed),
    options: &Options,
) -> Result<Vec<SortTrial>> {
    let mut trials = Vec::new();
    let may_sort = options.cluster && options.rewrite && regrouping.rules.sort_obstacle().is_none();
    if !may_sort || workload.filters.iter().all(Vec::is_empty) {
        return Ok(trials);
    }
    let files = current.files.iter().zip(restrictions);
    let free = files.filter(|(file, r)| r.skip.is_none() && profiles.has_footer(file));
    let free: Vec<&DataFile> = free.map(|(file, _)| file).collect();
    profiles.find_sort_keys(free).await?;
    for files in sortable(current, restrictions, regrouping, profiles) {
        let lives: Vec<&DataFile> = files.iter().map(|file| &current.files[*file]).collect();
        let total = |part: fn(&Profile) -> u64| {
            lives
                .iter()
                .map(|file| part(profiles.get(file)))
                .sum::<u64>()
        };
        let (bytes, rows, raw_bytes) = (
            total(|p| p.bytes) as f64,
            total(|p| p.rows.unwrap_or(0)),
            total(|p| p.raw_bytes),
        );
        let pieces = (bytes / options.target_file_bytes())
            .ceil()
            .max(WANTED_FILES.min(bytes / MIN_FILE_BYTES));
        let pieces = (pieces.clamp(1.0, MAX_FILES) as u64).min(rows).max(1);
        // A file boundary may shift by a quarter of a file, which must not leave a tiny row group.
        let group_rows = (2 * rows / pieces)
            .min(MAX_GROUP_ROWS)
            .min((rows as f64 * MAX_GROUP_BYTES as f64 / raw_bytes.max(1) as f64) as u64)
            .max(1);
        let groups = pieces * (rows / pieces).div_ceil(group_rows).max(1);

        let uses = uses(current, workload, profiles, &files);
        let now: f64 = uses.values().map(|used| used.bytes).sum();
        let filters = uses.keys().flat_map(|query| &workload.filters[*query]);
        let columns: BTreeSet<&String> = filters.map(|filter| &filter.column).collect();
        let after = |column: &String| {
            uses.iter()
                .map(|(query, used)| bytes * used.share * kept(workload, *query, column, groups))
                .sum::<f64>()
        };
        let is_in_place = |column: &String| {
            lives.iter().all(|file| {
                file.meta
                    .sorted
                    .as_ref()
                    .is_some_and(|s| s.column == *column)
            })
        };
        let mut ranked: Vec<(f64, &String)> = columns
            .into_iter()
            .map(|column| (after(column), column))
            .collect();
        ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
        let worthwhile = ranked.into_iter().take_while(|(after, column)| {
            *after < (1.0 - MIN_SPARED_SHARE) * now && !is_in_place(column)
        });
        for column in Vec::from_iter(
            worthwhile
                .take(TRIED_COLUMNS)
                .map(|(_, column)| column.clone()),
        ) {
            let storage = &current.table.storage;
            if let Some(trial) = trial_merge::trial_sort(
                profiles,
                storage,
                &lives,
                (&column, rows.div_ceil(groups)),
                (codecs, allowed),
            )
            .await?
            {
                let tag = &hash(&[&column])[..4];
                let name = |piece| {
                    regrouping
                        .rules
                        .new_name(&lives, &format!("-{tag}-{piece:03}"))
                };
                trials.push(SortTrial {
                    files,
                    column,
                    names: (0..pieces).map(name).collect(),
                    group_rows,
                    groups,
                    trial,
                });
                break;
            }
        }
    }
    Ok(trials)
}
