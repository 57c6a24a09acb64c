//! What it costs to hold, read, move and rewrite one object.

use std::iter::Sum;
use std::ops::Add;

use super::{DAYS_PER_MONTH, PriceBook, Tier, gb};

/// From staging until vacuum an object is stored twice: the default hour before a publish and
/// the default day after it.
const STAGED_DAYS: f64 = 25.0 / 24.0;

/// Dollars over the horizon.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Cost {
    pub storage: f64,
    pub read: f64,
    pub decompress: f64,
    pub moving: f64,
}

/// The paper's α, β and γ: the weights of storing, reading and moving.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Weights {
    pub alpha: f64,
    pub beta: f64,
    pub gamma: f64,
}

/// The reads of one object over the horizon.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Reads {
    pub queries: f64,
    pub requests: f64,
    pub bytes: f64,
    pub decompress_s: f64,
}

/// An object where it lies now.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Resident<'a> {
    pub tier: &'a Tier,
    pub bytes: f64,
    pub days_in_tier: f64,
}

#[derive(Debug, Clone)]
pub(crate) struct Pricing {
    pub book: PriceBook,
    pub horizon_months: f64,
    pub compute_per_s: f64,
}

impl Pricing {
    pub(crate) fn horizon_days(&self) -> f64 {
        self.horizon_months * DAYS_PER_MONTH
    }

    /// Keeping `object` where it is for the horizon, and serving `reads` from there.
    pub(crate) fn hold(&self, object: Resident, reads: Reads) -> Cost {
        let Resident { tier, bytes, .. } = object;
        let per_month = if tier.is_automatic() {
            self.automatic_per_month(object, reads.queries)
        } else {
            self.per_month(tier, bytes)
        };
        Cost {
            storage: per_month * self.horizon_months,
            ..self.read(tier, reads)
        }
    }

    pub(crate) fn read(&self, tier: &Tier, reads: Reads) -> Cost {
        Cost {
            read: gb(reads.bytes) * tier.read_per_gb
                + (reads.requests * tier.get_per_1000 + reads.queries * tier.restore_per_1000)
                    / 1000.0,
            decompress: reads.decompress_s * self.compute_per_s,
            ..Cost::default()
        }
    }

    /// Changing the class of `object` in place.
    pub(crate) fn relocate(&self, object: Resident, to: &Tier) -> f64 {
        self.leave(object) + self.enter(to, object.bytes)
    }

    /// Replacing `sources` by one new object: fetch, compute, stage, read back, publish.
    pub(crate) fn rewrite<'a>(
        &self,
        sources: impl Iterator<Item = Resident<'a>>,
        to: &Tier,
        bytes: f64,
        compute_s: f64,
    ) -> f64 {
        let hot = self.hot();
        let fetch: f64 = sources
            .map(|source| self.leave(source) + source.tier.get_per_1000 / 1000.0)
            .sum();
        let read_back = gb(bytes) * hot.read_per_gb + hot.get_per_1000 / 1000.0;
        let staged = self.per_month(hot, bytes) * STAGED_DAYS / DAYS_PER_MONTH;
        fetch
            + compute_s * self.compute_per_s
            + write(hot, bytes)
            + read_back
            + staged
            + self.enter(to, bytes)
    }

    fn hot(&self) -> &Tier {
        &self.book.tiers[self.book.hot()]
    }

    /// Retrieval, and the days of the minimum stay that are left.
    fn leave(&self, object: Resident) -> f64 {
        let Resident { tier, bytes, .. } = object;
        gb(bytes) * tier.read_per_gb
            + tier.restore_per_1000 / 1000.0
            + self.unserved_stay(tier, bytes, object.days_in_tier)
    }

    /// The write, and the part of the minimum stay that reaches beyond the horizon.
    fn enter(&self, tier: &Tier, bytes: f64) -> f64 {
        write(tier, bytes) + self.unserved_stay(tier, bytes, self.horizon_days())
    }

    fn unserved_stay(&self, tier: &Tier, bytes: f64, days_served: f64) -> f64 {
        self.per_month(tier, bytes) * (tier.min_days - days_served).max(0.0) / DAYS_PER_MONTH
    }

    fn per_month(&self, tier: &Tier, bytes: f64) -> f64 {
        let billed = bytes.max(tier.min_bytes as f64) + tier.overhead_bytes as f64;
        gb(billed) * tier.storage_per_gb_month
            + gb(tier.hot_overhead_bytes as f64) * self.hot().storage_per_gb_month
    }

    /// The mean monthly price under automatic tiering. With reads arriving at random, an object
    /// that has been there for `d` days has been idle that long with probability e^(−rate·d).
    fn automatic_per_month(&self, object: Resident, queries: f64) -> f64 {
        let Resident { tier, bytes, .. } = object;
        let mut rate = tier.storage_per_gb_month;
        if bytes < tier.min_bytes as f64 {
            return gb(bytes) * rate;
        }
        let horizon = self.horizon_days();
        let mut previous = rate;
        for step in &tier.idle {
            let wait = (step.days - object.days_in_tier).clamp(0.0, horizon);
            let idle_share = (1.0 - wait / horizon) * (-queries / horizon * step.days).exp();
            rate -= (previous - step.storage_per_gb_month) * idle_share;
            previous = step.storage_per_gb_month;
        }
        gb(bytes) * rate + tier.monitoring_per_1000_month / 1000.0
    }
}

fn write(tier: &Tier, bytes: f64) -> f64 {
    gb(bytes) * tier.write_per_gb + tier.put_per_1000 / 1000.0
}

impl Cost {
    pub(crate) fn total(self) -> f64 {
        self.storage + self.read + self.decompress + self.moving
    }

    pub(crate) fn weighted(self, weights: Weights) -> f64 {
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
