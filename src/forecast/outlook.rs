//! What is expected of one dataset.

use std::fmt;

/// The forecast for one dataset over the horizon.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Outlook {
    /// Expected full reads, rare large ones included.
    pub reads: f64,
    /// Further reads that a tier with a retrieval fee must be able to bear.
    pub margin: f64,
    /// The expected share of the horizon for which the last read is 30 or more days back. It takes
    /// no account of the clock that starts on entering an automatic tier.
    pub idle_30: f64,
    /// The same for 90 days.
    pub idle_90: f64,
    /// No tier with a higher retrieval fee than the hot one should be entered, whatever `reads` says.
    pub avoids_fees: bool,
    /// The position in the price book of the tier to use.
    pub tier: usize,
    /// What this rests on.
    pub basis: Basis,
}

/// What an [`Outlook`] rests on. It prints as a phrase for a plan's `reason`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Basis {
    /// Boosted trees, with so many months of history.
    Trees(u32),
    /// Older datasets of the group at the same age.
    OlderFiles,
    /// Too little history to learn from.
    ShortHistory,
    /// A rule that backtested better than the trees.
    Rule(super::Policy),
}

impl Outlook {
    /// The expected share of the horizon for which the last read is `days` or more back.
    pub fn idle_share(&self, days: f64) -> f64 {
        if days < 90.0 {
            self.idle_30
        } else {
            self.idle_90
        }
    }
}

impl fmt::Display for Basis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:?}")
    }
}
