//! The options of a forecast or a backtest.

use super::monthly_cost::MonthlyCost;
use crate::cost::{PriceBook, Pricing};

/// A longer horizon is cut to this.
const LONGEST_HORIZON_MONTHS: u32 = 12_000;

/// The prices, the tiers on offer and the horizon.
#[derive(Debug, Clone)]
pub struct ForecastOptions {
    /// Prices one month. Its book has gained an automatic tier if it had none.
    pricing: Pricing,
    /// The number of tiers in the caller's book.
    known_tiers: usize,
    pub(super) horizon: i64,
    pub(super) allowed: Vec<usize>,
    /// The allowed tiers that are not automatic, if there are any. The rules pick among these.
    pub(super) manual: Vec<usize>,
    pub(super) hot: usize,
    pub(super) automatic: usize,
}

impl ForecastOptions {
    /// Options that allow `tiers`, which are positions in `book`, or else only the hot tier.
    pub fn new(book: &PriceBook, tiers: &[usize], horizon_months: u32) -> Self {
        let (known_tiers, hot) = (book.tiers.len(), book.hot());
        let mut allowed: Vec<usize> = (0..known_tiers).filter(|t| tiers.contains(t)).collect();
        if allowed.is_empty() {
            allowed.push(hot);
        }
        let mut manual = allowed.clone();
        manual.retain(|tier| !book.tiers[*tier].is_automatic());
        if manual.is_empty() {
            manual.clone_from(&allowed);
        }
        let mut book = book.clone();
        let automatic = book.automatic();
        Self {
            pricing: Pricing {
                book,
                horizon_months: 1.0,
                compute_per_s: 0.0,
                replaced_days: 0.0,
                unstaged_days: 0.0,
                retention_days: None,
                rewrites_without_fees: false,
                protocol: Default::default(),
            },
            known_tiers,
            horizon: horizon_months.clamp(1, LONGEST_HORIZON_MONTHS).into(),
            allowed,
            manual,
            hot,
            automatic,
        }
    }

    /// Options that allow the named tiers of a built-in price book, or `None` if a name is unknown.
    pub fn built_in(book: &str, tiers: &[&str], horizon_months: u32) -> Option<Self> {
        let book = PriceBook::built_in(book)?;
        let tiers: Option<Vec<usize>> = tiers.iter().map(|name| book.position(name)).collect();
        Some(Self::new(&book, &tiers?, horizon_months))
    }

    /// What each tier of the book charges for a dataset of this size.
    pub(super) fn monthly_costs(&self, size_gb: f64) -> Vec<MonthlyCost<'_>> {
        let tiers = self.pricing.book.tiers.iter();
        tiers
            .map(|tier| MonthlyCost::new(&self.pricing, tier, size_gb))
            .collect()
    }

    pub(super) fn is_known(&self, tier: usize) -> bool {
        tier < self.known_tiers
    }

    /// Whether retrieval from `tier` costs more than from the hot one.
    pub(super) fn has_fee(&self, tier: usize) -> bool {
        let tiers = &self.pricing.book.tiers;
        tiers[tier].read_per_gb > tiers[self.hot].read_per_gb
    }

    pub(super) fn storage_per_gb_month(&self, tier: usize) -> f64 {
        self.pricing.book.tiers[tier].storage_per_gb_month
    }

    pub(super) fn offers_automatic(&self) -> bool {
        let mut allowed = self.allowed.iter();
        allowed.any(|tier| self.pricing.book.tiers[*tier].is_automatic())
    }
}

/// The first of the tiers that cost least.
pub(super) fn cheapest(
    tiers: impl IntoIterator<Item = usize>,
    cost: impl Fn(usize) -> f64,
) -> Option<usize> {
    let priced = tiers.into_iter().map(|tier| (tier, cost(tier)));
    priced
        .min_by(|a, b| a.1.total_cmp(&b.1))
        .map(|(tier, _)| tier)
}
