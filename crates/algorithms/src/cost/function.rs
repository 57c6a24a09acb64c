//! What it costs to hold, read, move and rewrite one object.

use std::iter::Sum;
use std::ops::Add;

use super::protocol::requests;
use super::{DAYS_PER_MONTH, PriceBook, Protocol, Requests, Tier, gb};

/// From staging until vacuum an object is stored twice: the default hour before a publish and
/// the default day after it.
const STAGED_DAYS: f64 = 25.0 / 24.0;

/// Dollars over the horizon.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Cost {
    pub storage: f64,
    pub read: f64,
    pub decompress: f64,
    pub moving: f64,
}

/// The paper's α, β and γ: the weights of storing, reading and moving.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Weights {
    pub alpha: f64,
    pub beta: f64,
    pub gamma: f64,
}

/// The reads of one object over the horizon.
#[derive(Debug, Clone, Copy, Default)]
pub struct Reads {
    pub queries: f64,
    /// The number of footer-only reads. They too reset the idle clock of automatic tiering.
    pub footer_reads: f64,
    pub requests: f64,
    pub bytes: f64,
    pub decompress_s: f64,
    /// From a forecast: the shares of the horizon in which no query has read it for 30 and 90 days.
    pub idle: Option<[f64; 2]>,
}

/// An object on its current tier.
#[derive(Debug, Clone, Copy)]
pub struct Resident<'a> {
    pub tier: &'a Tier,
    pub bytes: f64,
    pub days_in_tier: f64,
}

#[derive(Debug, Clone)]
pub struct Pricing {
    pub book: PriceBook,
    pub horizon_months: f64,
    pub compute_per_s: f64,
    /// How long the store goes on billing an object that was replaced or deleted.
    pub replaced_days: f64,
    /// The same for a staged file, which other lifecycle rules may cover.
    pub unstaged_days: f64,
    /// For a table with a log of versions, how long it keeps a file that was replaced. New files
    /// then enter it at once, and its own cleanup deletes the old ones.
    pub retention_days: Option<f64>,
    /// Whether the requests of a rewrite cost nothing, as on a disk.
    pub rewrites_without_fees: bool,
    pub protocol: Protocol,
}

impl Pricing {
    pub fn horizon_days(&self) -> f64 {
        self.horizon_months * DAYS_PER_MONTH
    }

    /// The cost of keeping `object` where it is for the horizon, and serving `reads` from there.
    pub fn running_cost(&self, object: Resident, reads: Reads) -> Cost {
        let Resident { tier, bytes, .. } = object;
        let per_month = if tier.is_automatic() {
            self.automatic_per_month(object, reads, self.horizon_days())
        } else {
            self.per_month(tier, bytes)
        };
        Cost {
            storage: per_month * self.horizon_months,
            ..self.read(tier, reads)
        }
    }

    /// [`Self::running_cost`] for `days`, which may be more or fewer than the horizon's.
    pub(super) fn running_cost_for(&self, days: f64, object: Resident, reads: Reads) -> Cost {
        if days <= 0.0 {
            return Cost::default();
        }
        let per_month = match object.tier.is_automatic() {
            true => self.automatic_per_month(object, reads, days),
            false => self.per_month(object.tier, object.bytes),
        };
        let (read, share) = (self.read(object.tier, reads), days / self.horizon_days());
        Cost {
            storage: per_month * days / DAYS_PER_MONTH,
            read: read.read * share,
            decompress: read.decompress * share,
            moving: 0.0,
        }
    }

    pub fn read(&self, tier: &Tier, reads: Reads) -> Cost {
        Cost {
            read: gb(reads.bytes) * tier.read_per_gb
                + (reads.requests * tier.get_per_1000 + reads.queries * tier.restore_per_1000)
                    / 1000.0,
            decompress: reads.decompress_s * self.compute_per_s,
            ..Cost::default()
        }
    }

    /// The cost of moving `object` to another tier with its bytes as they are.
    pub fn relocate(&self, object: Resident, to: &Tier) -> f64 {
        let Resident { tier, bytes, .. } = object;
        if tier.url.is_some() || to.url.is_some() {
            return self.rewrite([object].into_iter(), to, bytes, 0.0);
        }
        let in_place = self.book.moves_in_place;
        let kept_days = if in_place { 0.0 } else { self.replaced_days };
        let Protocol {
            move_gets,
            written_gets,
            head,
            copy,
            ..
        } = self.protocol;
        let parts = if in_place {
            0.0
        } else {
            requests(copy, bytes) - 1.0
        };
        // Before a file goes offline, its footer is read and stored.
        let footer = if to.offline { head } else { 0.0 };
        let lookups = Requests::new(0.0, move_gets + footer, 0.0).cost(tier)
            + Requests::new(0.0, if in_place { 0.0 } else { written_gets }, parts).cost(to)
            + Requests::new(0.0, 0.0, footer).cost(self.hot());
        move_fee(object, to, in_place)
            + if in_place {
                0.0
            } else {
                gb(bytes) * self.replication_per_gb(to)
            }
            + lookups
            + self.remove(object, kept_days)
            + self.unserved_stay(to, bytes, self.horizon_days())
    }

    /// The cost of replacing `sources` by one object: fetch, compute, stage, read back, publish.
    pub fn rewrite<'a>(
        &self,
        sources: impl ExactSizeIterator<Item = Resident<'a>>,
        to: &Tier,
        bytes: f64,
        compute_s: f64,
    ) -> f64 {
        let fee = |tier: &Tier, gets: f64, puts: f64| match self.rewrites_without_fees {
            true => 0.0,
            false => Requests::new(0.0, gets, puts).cost(tier),
        };
        let protocol = &self.protocol;
        let write = |tier: &Tier, parts| {
            gb(bytes) * (tier.write_per_gb + self.replication_per_gb(tier))
                + fee(tier, 0.0, requests(parts, bytes))
        };
        let read = |object: Resident| {
            retrieve(object) + fee(object.tier, requests(protocol.download, object.bytes), 0.0)
        };
        let count = sources.len();
        let publishes = self.retention_days.is_none();
        let renames = publishes && (protocol.renames || count != 1 || to.url.is_some());
        let kept_days = self.retention_days.unwrap_or(0.0) + self.replaced_days;
        let staged_days = if publishes { STAGED_DAYS } else { 0.0 };
        let mut sources = sources.peekable();
        let model = sources.peek().map_or(self.hot(), |source| source.tier);
        // A source that will be deleted is checked again by the publish, and looked up around each step.
        let source_gets = match renames {
            true => 2.0 * protocol.check_gets + 3.0 * protocol.head + protocol.delete_gets,
            false => protocol.check_gets,
        };
        // The publish of a merge holds its sources, to put them back if one cannot be deleted.
        let fetches = if publishes && count > 1 {
            1.0 + protocol.head
        } else {
            1.0
        };
        let fetch: f64 = sources
            .map(|source| {
                fetches * read(source)
                    + self.remove(source, kept_days)
                    + fee(source.tier, source_gets, 0.0)
            })
            .sum();
        let staged = Resident {
            tier: if to.url.is_some() { to } else { self.hot() },
            bytes,
            days_in_tier: staged_days,
        };
        let checks = if renames && count > 0 {
            2.0 * protocol.lists_per_deletion_check
        } else {
            0.0
        };
        let new_name = if renames { 3.0 * protocol.head } else { 0.0 };
        let lookups = fee(
            staged.tier,
            // One look-up follows the upload, and another goes before a publish.
            protocol.head * (1.0 + f64::from(publishes)) + protocol.staged_gets + new_name,
            0.0,
        ) + fee(model, protocol.copy_gets, 0.0)
            + fee(to, protocol.written_gets, 0.0)
            + Requests::new(checks, 0.0, compute_s * protocol.puts_per_compute_s).cost(self.hot());
        let staging = write(staged.tier, protocol.upload)
            + read(staged)
            + self.per_month(staged.tier, bytes) * staged_days / DAYS_PER_MONTH
            + self.remove(staged, self.unstaged_days);
        // An offline object cannot be checked, so it is published hot and then moved.
        let publishing = match to.offline {
            true => write(staged.tier, protocol.copy) + self.relocate(staged, to),
            false => write(to, protocol.copy) + self.unserved_stay(to, bytes, self.horizon_days()),
        };
        fetch + compute_s * self.compute_per_s + staging + publishing + lookups
    }

    /// The cost of making an offline `object` readable: for good, or as a copy that lasts `days`.
    pub fn restore(&self, object: Resident, days: f64) -> f64 {
        match self.book.moves_in_place {
            true => self.relocate(object, self.hot()),
            false => {
                retrieve(object) + self.per_month(self.hot(), object.bytes) * days / DAYS_PER_MONTH
            }
        }
    }

    /// What a read adds to the storage of an idle `object` under automatic tiering.
    pub fn wake(&self, object: Resident, reads: Reads) -> f64 {
        let woken = Resident {
            days_in_tier: 0.0,
            ..object
        };
        self.running_cost(woken, reads).storage - self.running_cost(object, reads).storage
    }

    /// The store's fee for replicating what is written to `tier`, unless the book has a fee of its own.
    fn replication_per_gb(&self, tier: &Tier) -> f64 {
        match tier.url.is_none() && tier.write_per_gb == 0.0 {
            true => self.protocol.replication_per_gb,
            false => 0.0,
        }
    }

    pub fn hot(&self) -> &Tier {
        &self.book.tiers[self.book.hot()]
    }

    /// The storage cost of a deleted object: as an old version, or for its minimum stay.
    pub(super) fn remove(&self, object: Resident, kept_days: f64) -> f64 {
        let Resident { tier, bytes, .. } = object;
        let days = kept_days.min(self.horizon_days());
        let as_old_version = self.per_month(tier, bytes) * days / DAYS_PER_MONTH;
        as_old_version.max(self.unserved_stay(tier, bytes, object.days_in_tier))
    }

    fn unserved_stay(&self, tier: &Tier, bytes: f64, days_served: f64) -> f64 {
        self.per_month(tier, bytes) * (tier.min_days - days_served).max(0.0) / DAYS_PER_MONTH
    }

    fn per_month(&self, tier: &Tier, bytes: f64) -> f64 {
        let billed = bytes.max(tier.min_bytes as f64) + tier.overhead_bytes as f64;
        gb(billed) * tier.storage_per_gb_month
            + gb(tier.hot_overhead_bytes as f64) * self.hot().storage_per_gb_month
    }

    /// The mean monthly price over `days` of automatic tiering. With reads arriving at random, an object
    /// that has been there for `d` days has been idle that long with probability e^(−rate·d).
    fn automatic_per_month(&self, object: Resident, reads: Reads, days: f64) -> f64 {
        let Resident { tier, bytes, .. } = object;
        let mut rate = tier.storage_per_gb_month;
        if bytes < tier.min_bytes as f64 {
            return gb(bytes) * rate;
        }
        let horizon = self.horizon_days();
        let mut previous = rate;
        for step in &tier.idle {
            let wait = (step.days - object.days_in_tier).clamp(0.0, days);
            let spared = |count: f64| (-count / horizon * step.days).exp();
            let unread = match reads.idle {
                Some([month, _]) if step.days <= 30.0 || month == 0.0 => month,
                Some([month, quarter]) => month * (quarter / month).powf((step.days - 30.0) / 60.0),
                None => spared(reads.queries),
            };
            let idle_share = (1.0 - wait / days) * unread * spared(reads.footer_reads);
            rate -= (previous - step.storage_per_gb_month) * idle_share;
            previous = step.storage_per_gb_month;
        }
        gb(bytes) * rate + tier.monitoring_per_1000_month / 1000.0
    }
}

/// The request and transfer fees of a move. In place, going colder is billed as a write, and going
/// warmer as a read.
pub fn move_fee(object: Resident, to: &Tier, in_place: bool) -> f64 {
    let is_colder = to.storage_per_gb_month <= object.tier.storage_per_gb_month;
    match (in_place, is_colder) {
        (false, _) => retrieve(object) + write(to, object.bytes),
        (true, true) => write(to, object.bytes),
        (true, false) => retrieve(object) + object.tier.get_per_1000 / 1000.0,
    }
}

fn retrieve(object: Resident) -> f64 {
    gb(object.bytes) * object.tier.read_per_gb + object.tier.restore_per_1000 / 1000.0
}

fn write(tier: &Tier, bytes: f64) -> f64 {
    gb(bytes) * tier.write_per_gb + tier.put_per_1000 / 1000.0
}

impl Cost {
    pub fn total(self) -> f64 {
        self.storage + self.read + self.decompress + self.moving
    }

    pub fn weighted(self, weights: Weights) -> f64 {
        weights.alpha * self.storage
            + weights.beta * (self.read + self.decompress)
            + weights.gamma * self.moving
    }
}

impl Default for Weights {
    fn default() -> Self {
        Self {
            alpha: 1.0,
            beta: 1.0,
            gamma: 1.0,
        }
    }
}

impl Add for Cost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            storage: self.storage + other.storage,
            read: self.read + other.read,
            decompress: self.decompress + other.decompress,
            moving: self.moving + other.moving,
        }
    }
}

impl Sum for Cost {
    fn sum<I: Iterator<Item = Self>>(costs: I) -> Self {
        costs.fold(Self::default(), Add::add)
    }
}
