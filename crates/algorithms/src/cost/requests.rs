//! Counts of requests, by the three prices that a cloud has for them.

use std::ops::{Add, AddAssign, Mul};

use serde::{Deserialize, Serialize};

use super::Tier;

/// Requests that move no data worth pricing. Deletes are free, and are not counted.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Requests {
    /// Pages of listings.
    pub lists: f64,
    /// Reads and look-ups.
    pub gets: f64,
    /// Writes, copies and their parts.
    pub puts: f64,
}

impl Requests {
    pub const fn new(lists: f64, gets: f64, puts: f64) -> Self {
        Self { lists, gets, puts }
    }

    /// Their cost on `tier`.
    pub fn cost(self, tier: &Tier) -> f64 {
        let list_per_1000 = tier.list_per_1000.unwrap_or(tier.put_per_1000);
        (self.lists * list_per_1000 + self.gets * tier.get_per_1000 + self.puts * tier.put_per_1000)
            / 1000.0
    }
}

impl Add for Requests {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self::new(
            self.lists + other.lists,
            self.gets + other.gets,
            self.puts + other.puts,
        )
    }
}

impl AddAssign for Requests {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Mul<f64> for Requests {
    type Output = Self;

    fn mul(self, times: f64) -> Self {
        Self::new(self.lists * times, self.gets * times, self.puts * times)
    }
}
