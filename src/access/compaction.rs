//! Reads the scan log, and keeps it small as it ages.
//!
//! A segment goes into a pack after an hour, and into the access rollup's monthly sums after a
//! month or two. It keeps its name throughout and is deleted only once it is in the next place. So
//! a reader that looks in that order, and takes each name once, sees each read once.

use std::collections::BTreeMap;

use futures::FutureExt;
use object_store::path::Path;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::monthly::MonthlyAccess;
use super::rollup::{self, AccessRollup, RollupEntry, origin};
use super::scan::{self, FileRead, QueryOverhead, Scan, ScanId, Segment};
use crate::clock::{MILLIS_PER_HOUR, Millis, month_start};
use crate::concurrency::{blocking, run_all};
use crate::error::Result;
use crate::ids::stamped_at;
use crate::state::{Document, StateStore};
use crate::storage::{CONCURRENT_REQUESTS, write};

const PACKS: &str = "packs";
const PACK_AFTER: Millis = MILLIS_PER_HOUR as Millis;
/// The fewest segments to pack. Fewer are not worth the requests.
const MIN_PACKED_SEGMENTS: usize = 64;
const MAX_PACKED_READS: usize = 200_000;

/// All recorded accesses: recent scans in detail, and the rollup of older and imported ones.
#[derive(Debug, Default)]
pub(crate) struct AccessLog {
    /// Oldest first, with one entry for each file.
    pub scans: Vec<Scan>,
    /// The overhead of those scans. The rollup keeps none.
    pub overhead: Vec<QueryOverhead>,
    pub rollup: AccessRollup,
}

#[derive(Default, Serialize, Deserialize)]
struct Pack {
    segments: BTreeMap<String, Segment>,
}

impl Document for Pack {
    const KIND: &'static str = "log pack";
}

struct Stored {
    /// By name, less those that are in the access rollup.
    segments: BTreeMap<String, Segment>,
    loose: Vec<Path>,
    /// Each pack's key, with the names of its segments.
    packs: Vec<(Path, Vec<String>)>,
    rollup: AccessRollup,
}

fn name_of(key: &Path) -> String {
    key.filename().unwrap_or_default().to_string()
}

fn hash(name: &str) -> u64 {
    XxHash3_64::oneshot(name.as_bytes())
}

/// Reads the access log, and with `rolls_up` compacts it. A failed compaction loses nothing.
pub(crate) async fn load(
    state: &StateStore,
    unsaved: Vec<(Path, Segment)>,
    rolls_up: bool,
) -> Result<AccessLog> {
    let mut stored = stored_log(state, unsaved).await?;
    if rolls_up && let Err(error) = roll_up(state, &mut stored).await {
        ::log::warn!("{error}; the log is rolled up next time");
    }
    let Stored {
        mut segments,
        rollup,
        ..
    } = stored;
    let overhead = segments
        .values_mut()
        .flat_map(|s| std::mem::take(&mut s.overhead))
        .collect();
    let scans = blocking(move || scans(segments.into_values().flat_map(|s| s.scans))).await?;
    Ok(AccessLog {
        scans,
        overhead,
        rollup,
    })
}

async fn stored_log(state: &StateStore, unsaved: Vec<(Path, Segment)>) -> Result<Stored> {
    let loose = state.read_all::<Segment>(&[scan::FOLDER]).await?;
    let packs = state.read_all::<Pack>(&[PACKS]).await?;
    let mut stored = Stored {
        segments: BTreeMap::new(),
        loose: loose.iter().map(|(key, _)| key.clone()).collect(),
        packs: Vec::new(),
        rollup: rollup::load(state).await?,
    };
    for (key, pack) in packs {
        stored
            .packs
            .push((key, pack.segments.keys().cloned().collect()));
        stored.segments.extend(pack.segments);
    }
    let named = loose
        .into_iter()
        .chain(unsaved)
        .map(|(key, s)| (name_of(&key), s));
    stored.segments.extend(named);
    let absorbed = &stored.rollup.sum.absorbed;
    stored
        .segments
        .retain(|name, _| !absorbed.contains(&hash(name)));
    Ok(stored)
}

async fn roll_up(state: &StateStore, stored: &mut Stored) -> Result<()> {
    let Stored {
        segments,
        loose,
        packs,
        rollup,
    } = stored;
    let detailed = month_start(rollup::first_detailed_month(state));
    let is_aged = |name: &str| stamped_at(name).is_some_and(|at| at < detailed);
    let aged: Vec<String> = segments
        .keys()
        .filter(|name| is_aged(name))
        .cloned()
        .collect();
    for names in batches(&aged, segments) {
        let batch: Vec<Scan> = names
            .iter()
            .flat_map(|name| segments[name].scans.clone())
            .collect();
        let mut entry = blocking(move || sum_up(batch)).await?;
        entry.absorbed.extend(names.iter().map(|name| hash(name)));
        if !rollup::append(state, rollup, entry).await? {
            break;
        }
        names.iter().for_each(|name| drop(segments.remove(name)));
    }
    let is_absorbed = |name: &String| rollup.sum.absorbed.contains(&hash(name));
    let spent_packs = packs
        .iter()
        .filter(|(_, names)| names.iter().all(is_absorbed));
    let mut spent: Vec<Path> = spent_packs.map(|(key, _)| key.clone()).collect();
    spent.extend(loose.extract_if(.., |key| is_absorbed(&name_of(key))));

    let is_settled =
        |name: &String| stamped_at(name).is_some_and(|at| at + PACK_AFTER < state.now());
    let settled: Vec<String> = loose.iter().map(name_of).filter(is_settled).collect();
    if settled.len() >= MIN_PACKED_SEGMENTS {
        for names in batches(&settled, segments) {
            let copy = |name: &String| (name.clone(), segments[name].clone());
            let pack = Pack {
                segments: names.iter().map(copy).collect(),
            };
            let key = state.key(&[PACKS, &state.stamped_name("json")]);
            if state.create_large(&key, pack).await? {
                spent.extend(names.iter().map(|name| state.key(&[scan::FOLDER, name])));
            }
        }
    }
    let delete = |index: usize| write::delete(&state.storage, &spent[index]).boxed();
    run_all(spent.len(), CONCURRENT_REQUESTS, delete)
        .await
        .map(drop)
}

/// Splits `names` into batches that each fit in one lake file.
fn batches(names: &[String], segments: &BTreeMap<String, Segment>) -> Vec<Vec<String>> {
    let (mut batches, mut reads) = (Vec::<Vec<String>>::new(), MAX_PACKED_READS);
    for name in names {
        if reads >= MAX_PACKED_READS {
            batches.push(Vec::new());
            reads = 0;
        }
        reads += segments[name].reads();
        batches
            .last_mut()
            .into_iter()
            .for_each(|batch| batch.push(name.clone()));
    }
    batches
}

/// Joins the parts of each scan, which may lie in several segments.
fn scans(parts: impl Iterator<Item = Scan>) -> Vec<Scan> {
    let mut scans: BTreeMap<ScanId, Vec<FileRead>> = BTreeMap::new();
    for scan in parts {
        scans.entry(scan.id).or_default().extend(scan.reads);
    }
    let whole = |(id, mut reads): (ScanId, Vec<FileRead>)| {
        reads.sort_by(|a, b| a.file.cmp(&b.file));
        reads.dedup_by(|later, first| {
            let is_same = later.file == first.file;
            if is_same {
                first.absorb(std::mem::take(later));
            }
            is_same
        });
        Scan { id, reads }
    };
    scans.into_iter().map(whole).collect()
}

fn sum_up(parts: Vec<Scan>) -> RollupEntry {
    let mut entry = RollupEntry::draft();
    // A query that reads a file under two names has still read it once.
    let unnamed = parts.into_iter().map(|mut scan| {
        scan.id.table.clear();
        scan.id.filters.clear();
        scan
    });
    for Scan { id, reads } in scans(unnamed) {
        let origin = origin(&id.store);
        for read in reads {
            entry.monthly(
                &origin,
                read.file.as_ref(),
                MonthlyAccess::of_read(id.at, &read),
                false,
            );
        }
    }
    entry
}
