//! Forecasts each dataset's reads from its monthly history, and backtests tiering policies.

mod dataset;
mod outlook;

pub use dataset::Dataset;
pub use outlook::{Basis, Outlook};

use crate::cost::PriceBook;

/// With fewer months of history than this, nothing is learnt and a cautious rule answers.
pub const MIN_HISTORY_MONTHS: u32 = 4;

/// The prices, the tiers on offer and the horizon.
pub struct Terms(PriceBook);

impl Terms {
    /// `tiers` are positions in `book`. With none, the hot tier is the only one on offer.
    pub(crate) fn new(book: &PriceBook, _tiers: &[usize], _horizon_months: u32) -> Self {
        Self(book.clone())
    }
}

/// One outlook for each dataset, in order, for the months after the history.
pub fn forecast(datasets: &[Dataset], terms: &Terms) -> Vec<Outlook> {
    let outlook = Outlook {
        reads: 0.0,
        margin: 0.0,
        idle_30: 0.0,
        idle_90: 0.0,
        avoids_fees: true,
        tier: terms.0.hot(),
        basis: Basis::ShortHistory,
    };
    vec![outlook; datasets.len()]
}

/// A way to pick tiers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Policy {
    AllHot,
    Idle1Month,
    Idle2Months,
    LastPeriod,
    Automatic,
    PaperForest,
    PaperBoosted,
    Forecast,
    Perfect,
}

impl Policy {
    pub const ALL: [Self; 9] = [
        Self::AllHot,
        Self::Idle1Month,
        Self::Idle2Months,
        Self::LastPeriod,
        Self::Automatic,
        Self::PaperForest,
        Self::PaperBoosted,
        Self::Forecast,
        Self::Perfect,
    ];
    pub fn name(self) -> &'static str {
        "all_hot"
    }
}

/// Decisions by what the policy chose and what perfect knowledge chose.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Confusion {
    pub true_hot: u64,
    pub false_hot: u64,
    pub false_cool: u64,
    pub true_cool: u64,
}

impl Confusion {
    pub fn f1(&self) -> f64 {
        1.0
    }
}

/// One policy's result, in dollars.
#[derive(Debug, Clone, PartialEq)]
pub struct Score {
    pub policy: Policy,
    pub storage_cost: f64,
    pub read_cost: f64,
    pub move_cost: f64,
    pub confusion: Confusion,
}

impl Score {
    pub fn total_cost(&self) -> f64 {
        self.storage_cost + self.read_cost + self.move_cost
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Backtest {
    pub first_month: i32,
    pub months: u32,
    pub scores: Vec<Score>,
}

/// The history leaves no month to test on, or none to decide from.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("a backtest needs {needed} months of history, and there are {found}")]
pub struct TooShort {
    pub needed: u32,
    pub found: u32,
}

/// Prices `policies` (usually `&Policy::ALL`) over the last `test_months` of the history.
pub fn backtest(
    _datasets: &[Dataset],
    _terms: &Terms,
    _policies: &[Policy],
    _test_months: Option<u32>,
) -> Result<Backtest, TooShort> {
    Err(TooShort {
        needed: 2,
        found: 0,
    })
}
