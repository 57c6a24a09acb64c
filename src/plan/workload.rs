//! What the log says about one table's live files.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use super::Inventory;
use crate::clock::{Millis, days_between};
use crate::datapart::Family;
use crate::lake::live::LiveFile;
use crate::lake::log::Scan;

pub(crate) struct Workload {
    /// For each file, in order of query.
    pub accesses: Vec<Vec<Access>>,
    /// The sets of files that queries read, by their first query, and how many queries read each.
    pub families: Vec<Family>,
    /// For each file, how long the log could have seen it read.
    pub observed_days: Vec<f64>,
    /// For each file, when a query last fetched any of it.
    pub last_touched: Vec<Option<Millis>>,
    /// How many queries touched the table.
    pub queries: usize,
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
    /// The requests to the one source that had most, and to all.
    pub requests: u64,
    pub all_requests: u64,
}

impl Access {
    /// As opposed to only the footer or an index.
    pub(super) fn reads_data(&self) -> bool {
        self.share > 0.0
    }

    /// A query that read any of the merged files is taken to read the same columns of all.
    pub(super) fn merge(&mut self, other: &Self) {
        self.share = self.share.max(other.share);
        self.requests = self.requests.max(other.requests);
        self.all_requests = self.all_requests.saturating_add(other.all_requests);
    }
}

impl Workload {
    /// `scans` must be oldest first.
    pub(crate) fn of(inventory: &Inventory, scans: &[Scan]) -> Self {
        let heirs = inventory.heirs();
        let mut accesses = vec![Vec::new(); inventory.files.len()];
        let mut first_seen: Vec<Millis> = inventory.writes().iter().map(|(at, _)| *at).collect();
        let mut start = inventory.first_look();
        let mut families: HashMap<Vec<u32>, (usize, f64)> = HashMap::new();
        let mut column_sets = HashSet::new();
        let mut queries = 0;
        let mut last_touched = vec![None; inventory.files.len()];

        for query in scans.chunk_by(|a, b| a.id.query == b.id.query) {
            let touched = touches(inventory, query, &heirs, queries);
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
                // Most reads are of the same few sets, so each is kept once.
                column_sets.insert(Arc::clone(&access.columns));
                access.columns = column_sets
                    .get(&access.columns)
                    .cloned()
                    .unwrap_or_default();
                accesses[file].push(Access { family, ..access });
                first_seen[file] = first_seen[file].min(at);
                last_touched[file] = Some(at);
            }
            start = start.min(at);
            queries += 1;
        }

        let mut families: Vec<_> = families.into_iter().collect();
        families.sort_unstable_by_key(|(_, (number, _))| *number);
        let observed = |seen: &Millis| days_between(start.max(*seen), inventory.now);
        Self {
            accesses,
            families: families
                .into_iter()
                .map(|(files, (_, n))| Family::new(files, n))
                .collect(),
            observed_days: first_seen.iter().map(observed).collect(),
            last_touched,
            queries,
        }
    }

    /// How many queries read data from `file`.
    pub(crate) fn reads(&self, file: usize) -> usize {
        self.accesses[file]
            .iter()
            .filter(|access| access.reads_data())
            .count()
    }

    /// Each file, and whether any query has read it.
    pub(crate) fn with_reads<'a>(&self, inventory: &'a Inventory) -> Vec<(&'a LiveFile, bool)> {
        let is_read = |accesses: &Vec<Access>| accesses.iter().any(Access::reads_data);
        inventory
            .files
            .iter()
            .zip(self.accesses.iter().map(is_read))
            .collect()
    }
}

/// The live files that one query touched, under whatever table name.
fn touches(
    inventory: &Inventory,
    scans: &[Scan],
    heirs: &HashMap<&str, Vec<usize>>,
    query: usize,
) -> BTreeMap<usize, Access> {
    let mut by_name: BTreeMap<&str, Access> = BTreeMap::new();
    let in_store = scans
        .iter()
        .filter(|scan| scan.id.store == inventory.table.root.store);
    for read in in_store.flat_map(|scan| &scan.reads) {
        if heirs.contains_key(read.file.as_ref()) {
            let access = by_name.entry(read.file.as_ref()).or_default();
            (access.query, access.size) = (query, read.size);
            access.share += read.bytes as f64 / read.size.max(1) as f64;
            access.requests = access.requests.saturating_add(read.requests);
            access.all_requests = access.requests;
            Arc::make_mut(&mut access.columns).extend(read.columns.iter().cloned());
        }
    }
    let mut touched: BTreeMap<usize, Access> = BTreeMap::new();
    for (name, access) in by_name {
        for file in &heirs[name] {
            touched
                .entry(*file)
                .and_modify(|known| known.merge(&access))
                .or_insert_with(|| access.clone());
        }
    }
    touched
}
