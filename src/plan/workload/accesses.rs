//! What the log says about one table's live files.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use scope_algorithms::datapart::Family;

use super::history::{Coverage, FileHistory, Records};
use crate::access::AccessLog;
use crate::access::monthly::MonthlyAccess;
use crate::access::scan::{Filter, RowSlices, Scan};
use crate::clock::{Millis, days_between};
use crate::concurrency::in_parallel;
use crate::table::files::Lineage;
use crate::table::{DataFile, TableFiles};

/// The past reads of one table's live files, from the scan log and the access rollup.
pub(crate) struct Workload {
    /// For each file, its accesses in order of query.
    pub accesses: Vec<Vec<Access>>,
    /// The sets of files that queries read, by their first query, and how many queries read each.
    pub families: Vec<Family>,
    /// For each query, the filters that all its scans of the table had.
    pub filters: Vec<Vec<Filter>>,
    /// For each file, its history from the monthly sums.
    pub history: Vec<FileHistory>,
    /// When the extension began to watch the table.
    pub start: Millis,
    pub coverage: Coverage,
    /// For each file, when it is first known to have been there.
    pub first_seen: Vec<Millis>,
    /// Whether anything is known to have touched the table.
    pub has_history: bool,
    /// The time before which accesses were left out.
    pub since: Option<Millis>,
    /// For each query, when it ran.
    #[cfg_attr(not(feature = "shell"), allow(dead_code))]
    pub times: Vec<Millis>,
    pub now: Millis,
}

/// One query's reads of one file, or of the files that were merged into it.
#[derive(Debug, Clone, Default)]
pub(crate) struct Access {
    pub query: usize,
    /// `None` if the query read no data from the table.
    pub family: Option<usize>,
    /// The bytes read as a share of the file, which carries over to a rewritten file.
    pub share: f64,
    /// The columns read, and the size that the file had then.
    pub columns: Arc<BTreeSet<String>>,
    pub size: u64,
    /// The most requests to any one source file, and the total over all of them.
    pub requests: u64,
    pub all_requests: u64,
    pub footers: u32,
    /// The rows read. It is all of them if they have moved to another file since.
    pub slices: RowSlices,
    /// The chance that the query would read this file, if it has been sorted since. Otherwise 1.
    pub weight: f64,
}

impl Access {
    /// Whether the query read data, and not only the footer or an index.
    pub(crate) fn reads_data(&self) -> bool {
        self.share > 0.0
    }

    /// Adds the query's access to another merged file. It is taken to read the same columns of all.
    pub(crate) fn merge(&mut self, other: &Self) {
        self.share = self.share.max(other.share);
        self.requests = self.requests.max(other.requests);
        self.footers = self.footers.max(other.footers);
        self.slices = RowSlices::default();
        self.all_requests = self.all_requests.saturating_add(other.all_requests);
    }
}

impl Workload {
    /// The workload of the files `current`. Only accesses from `since` on count, if it is given.
    pub(crate) fn new(current: &TableFiles, log: &AccessLog, since: Option<Millis>) -> Self {
        let (earlier, scans) = log
            .scans
            .split_at(log.scans.partition_point(|scan| Some(scan.id.at) < since));
        let lineage = current.lineage();
        let mut accesses = vec![Vec::new(); current.files.len()];
        let mut first_seen: Vec<Millis> =
            current.writes(&lineage).iter().map(|(at, _)| *at).collect();
        let is_own = |scan: &&Scan| {
            scan.id.store == current.table.root.store
                && scan
                    .reads
                    .iter()
                    .any(|read| lineage.contains_key(read.file.as_ref()))
        };
        let mut start = earlier
            .iter()
            .find(is_own)
            .map_or(current.first_look(), |scan| scan.id.at);
        let mut families: HashMap<Vec<u32>, (usize, f64)> = HashMap::default();
        let mut column_sets = HashSet::new();
        let (mut times, mut filters) = (Vec::new(), Vec::new());
        let mut scanned: HashMap<&str, Vec<MonthlyAccess>> = HashMap::default();

        for query in scans.chunk_by(|a, b| a.id.query == b.id.query) {
            let common = common_filters(current, query, &lineage);
            let touched = touches(
                current,
                (query, &common),
                &lineage,
                times.len(),
                &mut scanned,
            );
            if touched.is_empty() {
                continue;
            }
            let read = touched.iter().filter(|(_, access)| access.reads_data());
            let read: Vec<u32> = read.map(|(file, _)| *file as u32).collect();
            let family = (!read.is_empty()).then(|| {
                let next = families.len();
                let (family, count) = families.entry(read).or_insert((next, 0.0));
                *count += 1.0;
                *family
            });
            let at = query[0].id.at;
            for (file, mut access) in touched {
                // Most reads are of the same few column sets, so each is kept once.
                column_sets.insert(Arc::clone(&access.columns));
                access.columns = column_sets
                    .get(&access.columns)
                    .cloned()
                    .unwrap_or_default();
                accesses[file].push(Access { family, ..access });
                first_seen[file] = first_seen[file].min(at);
            }
            start = start.min(at);
            times.push(at);
            filters.push(common);
        }

        let mut families: Vec<_> = families.into_iter().collect();
        families.sort_unstable_by_key(|(_, (number, _))| *number);
        let records = Records::new(current, &log.rollup.sum);
        let history_of = |name: &str, file: usize| {
            let scanned = scanned.get(name).map_or(&[][..], Vec::as_slice);
            records.history(name, current.files[file].meta.arrived_bytes, scanned, since)
        };
        let own = |files: Range<usize>| {
            Vec::from_iter(files.map(|file| history_of(current.files[file].name.as_ref(), file)))
        };
        let mut history = Vec::with_capacity(current.files.len());
        in_parallel(current.files.len(), own)
            .into_iter()
            .for_each(|part| history.extend(part));
        for (name, file) in current.ancestors(&lineage) {
            history[file].merge(history_of(name, file));
        }
        for (seen, history) in first_seen.iter_mut().zip(&history) {
            *seen = history.first_seen.map_or(*seen, |at| at.min(*seen));
            start = history.first_logged.map_or(start, |at| at.min(start));
        }
        let coverage = Coverage::new(current, &log.rollup.sum).since(since);
        let start = start.max(since.unwrap_or(start));
        Self {
            accesses,
            families: families
                .into_iter()
                .map(|(files, (_, n))| Family::new(files, n))
                .collect(),
            has_history: !times.is_empty()
                || coverage.end().is_some()
                || history.iter().any(|history| !history.months.is_empty()),
            since,
            times,
            now: current.now,
            filters,
            history,
            start,
            coverage,
            first_seen,
        }
    }

    /// The days for which the extension's own log covers `file`.
    pub(crate) fn logged_days(&self, file: usize) -> f64 {
        days_between(self.start.max(self.first_seen[file]), self.now)
    }

    /// The days for which imported logs cover `file`, from `since` on.
    pub(crate) fn imported_days(&self, file: usize, since: Option<Millis>) -> f64 {
        self.coverage.days_in(
            self.first_seen[file].max(since.unwrap_or(Millis::MIN)),
            self.now,
        )
    }

    /// The days for which either kind of log covers `file`.
    pub(crate) fn observed_days(&self, file: usize) -> f64 {
        self.logged_days(file) + self.coverage.days_in(self.first_seen[file], self.start)
    }

    /// How many queries read data from `file`.
    pub(crate) fn reads(&self, file: usize) -> usize {
        let scanned = self.accesses[file]
            .iter()
            .filter(|access| access.reads_data());
        let FileHistory { aged, foreign, .. } = &self.history[file];
        let reads = scanned.map(|access| access.weight).sum::<f64>()
            + f64::from(aged.queries + foreign.queries);
        // A sorted file may have a fraction of a read, and is not unread.
        (reads.round() as usize).max(usize::from(reads > 0.0))
    }

    /// Each file, and whether any query has read it.
    pub(crate) fn with_reads<'a>(&self, current: &'a TableFiles) -> Vec<(&'a DataFile, bool)> {
        let is_read = |file: usize| {
            self.history[file].is_read() || self.accesses[file].iter().any(Access::reads_data)
        };
        let files = current.files.iter().enumerate();
        files.map(|(index, file)| (file, is_read(index))).collect()
    }
}

/// The filters common to one query's scans of the table. A scan without a filter reads every
/// row, whatever the other scans ask for.
fn common_filters(current: &TableFiles, scans: &[Scan], lineage: &Lineage) -> Vec<Filter> {
    let reads_table = |scan: &&Scan| {
        let mut reads = scan.reads.iter();
        scan.id.store == current.table.root.store
            && reads.any(|read| read.bytes > 0 && lineage.contains_key(read.file.as_ref()))
    };
    let mut scans = scans.iter().filter(reads_table);
    let mut common = scans
        .next()
        .map(|scan| scan.id.filters.clone())
        .unwrap_or_default();
    for scan in scans {
        common.retain_mut(|filter| {
            let other = scan
                .id
                .filters
                .iter()
                .find(|other| other.column == filter.column);
            if let Some(other) = other.filter(|other| **other != *filter) {
                *filter = Filter {
                    halvings: filter.halvings.min(other.halvings).saturating_sub(1),
                    is_one_sided: false,
                    least: None,
                    greatest: None,
                    ..other.clone()
                };
            }
            other.is_some()
        });
    }
    common
}

/// The live files that one query touched, under whatever table name.
fn touches<'a>(
    current: &TableFiles,
    (scans, filters): (&'a [Scan], &[Filter]),
    lineage: &Lineage,
    query: usize,
    scanned: &mut HashMap<&'a str, Vec<MonthlyAccess>>,
) -> BTreeMap<usize, Access> {
    let mut by_name: BTreeMap<&str, Access> = BTreeMap::new();
    let in_store = scans
        .iter()
        .filter(|scan| scan.id.store == current.table.root.store);
    for read in in_store.flat_map(|scan| &scan.reads) {
        if lineage.contains_key(read.file.as_ref()) {
            let access = by_name.entry(read.file.as_ref()).or_default();
            (access.query, access.size, access.weight) = (query, read.size, 1.0);
            access.share += read.bytes as f64 / read.size.max(1) as f64;
            access.requests = access.requests.saturating_add(read.requests);
            access.all_requests = access.requests;
            access.footers = access.footers.saturating_add(read.footers);
            access.slices.0 |= read.slices.0;
            Arc::make_mut(&mut access.columns).extend(read.columns.iter().cloned());
        }
    }
    let mut touched: BTreeMap<usize, Access> = BTreeMap::new();
    for (name, access) in by_name {
        MonthlyAccess::of_query(scans[0].id.at, access.share, access.requests)
            .add_to(scanned.entry(name).or_default(), true);
        for file in &lineage[name] {
            let (live, mut access) = (&current.files[*file], access.clone());
            if live.name.as_ref() != name {
                access.slices = RowSlices::default();
            }
            if let Some(sorted) = live
                .meta
                .sorted
                .as_ref()
                .filter(|_| live.name.as_ref() != name && access.reads_data())
            {
                let filter = filters.iter().find(|filter| filter.column == sorted.column);
                access.weight = filter.map_or(1.0, |filter| filter.chance_to_read(sorted));
                if access.weight == 0.0 {
                    continue;
                }
            }
            touched
                .entry(*file)
                .and_modify(|known| known.merge(&access))
                .or_insert(access);
        }
    }
    touched
}
