//! The bill: the cost of the files where they are now, if the logged reads go on at their rate.

use crate::access::scan::Scan;
use crate::clock::days_between;
use crate::cost::{Cost, Lifecycle, Resident};
use crate::plan::candidates::cost::Target;
use crate::plan::candidates::unit;
use crate::plan::input::PlanInput;
use crate::plan::workload::demand::Demand;
use crate::plan::workload::demand_model::DemandModel;
use crate::plan::workload::history::FileHistory;
use crate::storage::ObjectVersion;
use crate::table::DataFile;
use crate::table::format::{Retained, Role};

/// What one table costs on one tier, in dollars over the horizon.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct BillLine {
    /// The name of the table.
    pub table: String,
    /// The name of the tier.
    pub tier: String,
    /// The cost of storing the files.
    pub storage_cost: f64,
    /// The cost of requests and retrieval, if the logged reads go on at their rate.
    pub read_cost: f64,
    /// The cost of the CPU time that those reads spend on decompression.
    pub decompress_cost: f64,
    /// The sum of the three.
    pub total_cost: f64,
    /// The number of objects that are billed.
    pub files: usize,
    /// Their size.
    pub bytes: u64,
    /// The part of `bytes` that is freed when the table is published and vacuumed.
    pub staged_bytes: u64,
    /// The bytes that the log shows to have been read.
    pub bytes_read: u64,
    /// The requests that it shows.
    pub requests: u64,
    /// The part of `read_cost` that is for the listings of queries. A table's first line has it all.
    pub listing_cost: f64,
    /// The part of `storage_cost` and `read_cost` that is for the lake: its files, the checks of it
    /// that queries make, and saving the log. A table's first line has it all.
    pub state_cost: f64,
    /// The part of `bytes` that only old versions of a Delta table need, until its `VACUUM`.
    pub dead_bytes: u64,
    /// The part of `storage_cost` that is for those.
    pub dead_cost: f64,
}

/// The bill of one table, by tier. `retained` are its objects besides the live files.
pub(crate) fn bill(input: &PlanInput, retained: &[Retained], scans: &[Scan]) -> Vec<BillLine> {
    let PlanInput {
        current,
        tiering,
        pricing,
        ..
    } = input;
    let book = &pricing.book;
    let mut lines = Vec::from_iter(book.tiers.iter().map(|tier| BillLine {
        table: current.table.name.clone(),
        tier: tier.name.clone(),
        storage_cost: 0.0,
        read_cost: 0.0,
        decompress_cost: 0.0,
        total_cost: 0.0,
        files: 0,
        bytes: 0,
        staged_bytes: 0,
        bytes_read: 0,
        requests: 0,
        listing_cost: 0.0,
        state_cost: 0.0,
        dead_bytes: 0,
        dead_cost: 0.0,
    }));
    let days_in_tier = |file: usize| tiering.days_in_tier(&current.files[file], current.now);
    // Queries matter to storage under automatic tiering, where each read restarts the clock.
    let store = |lines: &mut [BillLine],
                 tier: usize,
                 object: &ObjectVersion,
                 days_in_tier,
                 (lifecycle, queries)| {
        let resident = Resident {
            tier: &book.tiers[tier],
            bytes: object.size as f64,
            days_in_tier,
        };
        lines[tier].files += 1;
        lines[tier].bytes += object.size;
        lines[tier].storage_cost += pricing
            .cost_under(lifecycle, tier, resident, queries)
            .storage;
    };
    for (index, file) in current.files.iter().enumerate() {
        let (cost, demand) = present_cost(input, &input.demand, index);
        let (tier, days) = (tiering.present_tier(book, file), days_in_tier(index));
        store(
            &mut lines,
            tier,
            &file.object,
            days,
            (tiering.lifecycles.of(index), demand.touches()),
        );
        if file.is_staged() {
            lines[tier].staged_bytes += file.object.size;
        }
        for copy in &file.meta.copies {
            let tier = book.position_or_hot(Some(&copy.tier));
            store(
                &mut lines,
                tier,
                &copy.object,
                days,
                (Lifecycle::default(), demand.touches()),
            );
        }
        let FileHistory { aged, foreign, .. } = &input.workload.history[index];
        let bytes = f64::from(aged.share + foreign.share) * file.object.size as f64;
        let line = &mut lines[read_tier(input, file)];
        line.count_reads(
            bytes.round() as u64,
            (aged.requests + foreign.requests).round() as u64,
        );
        line.read_cost += cost.read;
        line.decompress_cost += cost.decompress;
    }
    for Retained { object, tier, role } in retained {
        let tier = tiering.tier_at(book, object, tier.as_deref());
        let days = match role {
            Role::Replaced(file) => days_in_tier(*file),
            Role::Dead => days_between(object.modified.timestamp_millis(), current.now),
            Role::Staged | Role::Metadata => 0.0,
        };
        store(&mut lines, tier, object, days, Default::default());
        let line = &mut lines[tier];
        match role {
            Role::Staged => line.staged_bytes += object.size,
            Role::Dead => {
                line.dead_bytes += object.size;
                line.dead_cost += input.idle_cost(object);
            }
            Role::Replaced(_) | Role::Metadata => {}
        }
    }

    let lineage = current.lineage();
    let in_store = scans.iter().filter(|scan| {
        scan.id.store == current.table.root.store && Some(scan.id.at) >= input.workload.since
    });
    for read in in_store.flat_map(|scan| &scan.reads) {
        if let Some(file) = lineage
            .get(read.file.as_ref())
            .and_then(|files| files.first())
        {
            lines[read_tier(input, &current.files[*file])].count_reads(read.bytes, read.requests);
        }
    }
    lines.retain(|line| line.files > 0);
    if let Some(line) = lines.first_mut() {
        let (overhead, running) = (&input.overhead, input.overhead.running());
        (line.listing_cost, line.state_cost) = (
            overhead.listings,
            overhead.state_requests + overhead.state_storage,
        );
        line.storage_cost += running.storage;
        line.read_cost += running.read;
    }
    for line in &mut lines {
        line.total_cost = line.storage_cost + line.read_cost + line.decompress_cost;
    }
    lines
}

/// The cost of the `index`th file where it is now, and the demand that `model` gives it.
pub(super) fn present_cost(input: &PlanInput, model: &DemandModel, index: usize) -> (Cost, Demand) {
    let PlanInput {
        current,
        tiering,
        pricing,
        ..
    } = input;
    let mut unit = unit::of_file(input, index, model, None);
    unit.sources[0].tier = tiering.present_tier(&pricing.book, &current.files[index]);
    let estimate = unit.estimate_cost(pricing, &Target::keeping(&unit.sources[0]));
    (estimate.unwrap_or_default().cost, unit.demand)
}

/// The tier that serves the reads of `file`.
fn read_tier(input: &PlanInput, file: &DataFile) -> usize {
    let book = &input.pricing.book;
    match file.meta.copies.iter().find(|copy| copy.preferred) {
        Some(copy) => book.position_or_hot(Some(&copy.tier)),
        None => input.tiering.present_tier(book, file),
    }
}

impl BillLine {
    fn count_reads(&mut self, bytes: u64, requests: u64) {
        self.bytes_read = self.bytes_read.saturating_add(bytes);
        self.requests = self.requests.saturating_add(requests);
    }
}
