//! The bill: what is stored now and what the log saw read, carried on over the horizon.

use std::collections::{BTreeMap, HashMap};

use super::Study;
use crate::clock::{Millis, days_between};
use crate::cost::{Cost, Reads, Resident};
use crate::lake::Object;
use crate::lake::log::Scan;

/// One tier of one table.
#[derive(Default)]
pub(crate) struct Line {
    pub files: usize,
    pub bytes: u64,
    /// The part of `bytes` that goes when the table is published and vacuumed.
    pub staged_bytes: u64,
    /// As logged, not as carried on.
    pub bytes_read: u64,
    pub requests: u64,
    pub cost: Cost,
}

/// The lines by tier. `leftovers` are the staged objects that await a vacuum, and only scans
/// from `since` on are metered.
pub(crate) fn bill(
    study: &Study,
    leftovers: &[Object],
    scans: &[Scan],
    since: Option<Millis>,
) -> BTreeMap<usize, Line> {
    let mut lines = BTreeMap::new();
    add_storage(study, leftovers, &mut lines);
    add_reads(study, scans, since, &mut lines);
    lines
}

fn add_storage(study: &Study, leftovers: &[Object], lines: &mut BTreeMap<usize, Line>) {
    let Study {
        inventory, pricing, ..
    } = study;
    let book = &pricing.book;
    let mut store =
        |tier: Option<&str>, object: &Object, is_staged: bool, days_in_tier, queries| {
            let tier = book.position_or_hot(tier);
            let resident = Resident {
                tier: &book.tiers[tier],
                bytes: object.size as f64,
                days_in_tier,
            };
            let line: &mut Line = lines.entry(tier).or_default();
            line.files += 1;
            line.bytes += object.size;
            line.staged_bytes += if is_staged { object.size } else { 0 };
            line.cost.storage += pricing
                .hold(
                    resident,
                    Reads {
                        queries,
                        ..Reads::default()
                    },
                )
                .storage;
        };

    let placements = inventory
        .listing
        .heads
        .0
        .iter()
        .flat_map(|head| &head.layout.placements);
    let placed: HashMap<String, _> = placements
        .map(|p| (p.object.id(), p.facts.tier.as_deref()))
        .collect();
    for (index, file) in inventory.files.iter().enumerate() {
        let subject = study.subject(index);
        let (days, queries) = (subject.parts[0].days_in_tier, subject.demand.queries);
        store(
            file.present_tier(),
            &file.object,
            file.is_staged(),
            days,
            queries,
        );
        for source in file.sources().iter().filter(|_| file.is_staged()) {
            store(
                placed.get(&source.id()).copied().flatten(),
                source,
                false,
                days,
                0.0,
            );
        }
        for copy in &file.facts.copies {
            store(Some(&copy.tier), &copy.object, false, days, queries);
        }
    }
    for object in leftovers {
        store(None, object, true, 0.0, 0.0);
    }
}

fn add_reads(
    study: &Study,
    scans: &[Scan],
    since: Option<Millis>,
    lines: &mut BTreeMap<usize, Line>,
) {
    let Study {
        inventory, pricing, ..
    } = study;
    let heirs = inventory.heirs();
    let decompress_s: Vec<f64> = (0..inventory.files.len())
        .map(|file| study.decompress_s_per_byte(file))
        .collect();
    let window = since.map(|since| days_between(since, inventory.now));
    let is_metered = |scan: &&Scan| {
        scan.id.store == inventory.table.root.store && since.is_none_or(|since| scan.id.at >= since)
    };
    for read in scans.iter().filter(is_metered).flat_map(|scan| &scan.reads) {
        let Some(file) = heirs
            .get(read.file.as_ref())
            .and_then(|files| files.first())
        else {
            continue;
        };
        let repeats =
            pricing.horizon_days() / study.days_within(*file, window.unwrap_or(f64::INFINITY));
        let reads = Reads {
            queries: if read.bytes > 0 { repeats } else { 0.0 },
            requests: read.requests as f64 * repeats,
            bytes: read.bytes as f64 * repeats,
            decompress_s: read.bytes as f64 * repeats * decompress_s[*file],
        };
        let tier = pricing.book.position_or_hot(read.tier.as_deref());
        let line = lines.entry(tier).or_default();
        line.bytes_read = line.bytes_read.saturating_add(read.bytes);
        line.requests = line.requests.saturating_add(read.requests);
        line.cost = line.cost + pricing.read(&pricing.book.tiers[tier], reads);
    }
}
