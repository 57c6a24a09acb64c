//! What an object costs under the rules by which a store moves it to colder tiers and deletes it.

use std::ops::Range;

use super::{Cost, Pricing, Reads, Resident};

/// A lifecycle rule, as it applies to one file.
#[derive(Debug, Clone, PartialEq)]
pub struct Rule {
    /// For each tier of the price book, whether the rule takes objects from it.
    pub from: Vec<bool>,
    pub sizes: Range<f64>,
    /// It acts once an object is this old, and this many days from now have passed.
    pub age_days: f64,
    pub wait_days: f64,
    /// Whether it applies only to the present object, by that one's date.
    pub spares_new_objects: bool,
    /// The tier that objects go to. `None` deletes them.
    pub to: Option<usize>,
}

impl Rule {
    fn takes_from(&self, tier: usize) -> bool {
        self.from.get(tier).copied().unwrap_or(self.to.is_none())
    }
}

/// The rules that match a file's name, and the age of the object that they count from.
#[derive(Debug, Clone, Copy, Default)]
pub struct Lifecycle<'a> {
    pub rules: &'a [Rule],
    /// `None` for an object that is about to be written.
    pub age_days: Option<f64>,
}

impl Lifecycle<'_> {
    /// The lifecycle of an object that is written anew under the same name.
    pub fn restarted(self) -> Self {
        Self {
            age_days: None,
            ..self
        }
    }

    /// The days until `rule` acts on an object of `bytes`, if it ever does.
    fn due(self, rule: &Rule, bytes: f64) -> Option<f64> {
        let applies =
            rule.sizes.contains(&bytes) && !(rule.spares_new_objects && self.age_days.is_none());
        applies.then(|| {
            (rule.age_days - self.age_days.unwrap_or(0.0))
                .max(rule.wait_days)
                .max(0.0)
        })
    }

    /// The days until an object of `bytes` on `tier` is deleted, which may be infinite.
    pub fn days_left(self, tier: usize, bytes: f64) -> f64 {
        // No store has more classes for an object to pass through.
        self.days_left_after(6, tier, bytes)
    }

    /// The same, through at most `moves` moves to other tiers.
    fn days_left_after(self, moves: usize, tier: usize, bytes: f64) -> f64 {
        let left = |rule: &Rule| {
            let due = self.due(rule, bytes).filter(|_| rule.takes_from(tier))?;
            Some(match rule.to {
                None => due,
                Some(to) => due.max(self.days_left_after(moves.checked_sub(1)?, to, bytes)),
            })
        };
        self.rules
            .iter()
            .filter_map(left)
            .fold(f64::INFINITY, f64::min)
    }
}

impl Pricing {
    /// [`Self::running_cost`] of an `object` that is on the `tier`th tier and under `lifecycle`.
    pub fn cost_under(
        &self,
        lifecycle: Lifecycle,
        tier: usize,
        object: Resident,
        reads: Reads,
    ) -> Cost {
        match lifecycle.rules {
            [] => self.running_cost(object, reads),
            _ => self.cost_until(self.horizon_days(), lifecycle, tier, object, reads),
        }
    }

    /// The storage after the horizon that restarting `lifecycle` adds, by putting its rules off.
    pub fn cost_of_restart(&self, lifecycle: Lifecycle, tier: usize, object: Resident) -> f64 {
        let restarted = lifecycle.restarted();
        let due = lifecycle
            .rules
            .iter()
            .filter_map(|rule| restarted.due(rule, object.bytes));
        let (horizon, last) = (self.horizon_days(), due.fold(0.0, f64::max));
        if last <= horizon {
            return 0.0;
        }
        let later = |lifecycle| {
            let until = |days| {
                self.cost_until(days, lifecycle, tier, object, Reads::default())
                    .storage
            };
            until(last + 1.0) - until(horizon)
        };
        (later(restarted) - later(lifecycle)).max(0.0)
    }

    /// The cost of the next `days`, with `reads` going on at their rate over the horizon.
    fn cost_until<'a>(
        &'a self,
        days: f64,
        lifecycle: Lifecycle,
        mut tier: usize,
        mut object: Resident<'a>,
        reads: Reads,
    ) -> Cost {
        let (mut cost, mut now) = (Cost::default(), 0.0);
        // No rule leads to a warmer tier, so each tier is left at most once.
        for _ in &self.book.tiers {
            let rules = lifecycle.rules.iter().filter(|rule| rule.takes_from(tier));
            let due = rules
                .filter_map(|rule| Some((lifecycle.due(rule, object.bytes)?.max(now), rule.to)));
            // Of rules that are due together, deletion goes first, and then the cheapest tier.
            let rate =
                |to: Option<usize>| to.map_or(-1.0, |to| self.book.tiers[to].storage_per_gb_month);
            let next = due.min_by(|a, b| a.0.total_cmp(&b.0).then(rate(a.1).total_cmp(&rate(b.1))));
            let next = next.filter(|(at, _)| *at < days);
            let stay = next.map_or(days, |(at, _)| at) - now;
            cost = cost + self.running_cost_for(stay, object, reads);
            (now, object.days_in_tier) = (now + stay, object.days_in_tier + stay);
            match next {
                None => break,
                Some((_, None)) => {
                    cost.storage += self.remove(object, self.replaced_days.min(days - now));
                    break;
                }
                Some((_, Some(to))) => {
                    (tier, object.tier, object.days_in_tier) = (to, &self.book.tiers[to], 0.0);
                    cost.storage += object.tier.put_per_1000 / 1000.0;
                }
            }
        }
        cost
    }
}
