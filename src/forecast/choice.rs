//! From expected reads to a tier.

use super::account::{Account, Position};
use super::outlook::idle_share;
use super::terms::cheapest;

/// Months after the horizon that a choice takes into account. A move, a minimum stay or the wait
/// of automatic tiering may take longer than a short horizon to pay off.
const LATER_MONTHS: f64 = 12.0;

/// An `Outlook`'s numbers, for one month.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Demand {
    pub reads: f64,
    pub margin: f64,
    pub idle_30: f64,
    pub idle_90: f64,
    pub avoids_fees: bool,
}

/// The tier with the least expected cost over the horizon and the months after it.
pub(super) fn tier(account: &Account, from: Position, now: i64, demand: &Demand) -> usize {
    let terms = account.terms;
    let months = terms.horizon as f64 + LATER_MONTHS;
    let cost = |tier: usize| {
        let (position, moving) = account.go(from, tier, now);
        let (tariff, served) = (&account.tariffs[tier], position.months_at(now));
        let margin = if terms.has_fee(tier) {
            demand.margin
        } else {
            0.0
        };
        let discounts = tariff.discounts().map(|(wait, saving)| {
            let eligible = months - (wait - served).clamp(0.0, months);
            saving * eligible * idle_share(demand.idle_30, demand.idle_90, wait)
        });
        let owed = if tier == from.tier {
            0.0
        } else {
            tariff.unserved_stay(months)
        };
        moving + owed + months * (tariff.per_month + tariff.per_read * (demand.reads + margin))
            - discounts.sum::<f64>()
    };
    let allowed = terms.allowed.iter().copied();
    let is_open =
        |tier: &usize| !(demand.avoids_fees && terms.has_fee(*tier)) || *tier == from.tier;
    cheapest(allowed.clone().filter(is_open), cost)
        .or_else(|| cheapest(allowed, |tier| account.tariffs[tier].per_read))
        .unwrap_or(terms.hot)
}
