//! What is known of a dataset before a month, as a row of bins.

use super::Dataset;
use super::peers::Peers;
use super::tree::BINS;

const WIDTH: usize = 18;
pub(super) type Row = [u8; WIDTH];

/// The first so many features are the paper's, with seasonality.
pub(super) const PAPER_WIDTH: usize = 10;
pub(super) type PaperRow = [u8; PAPER_WIDTH];

pub(super) const YEAR: i64 = 12;

/// A dataset observed for fewer months than this borrows from its elders.
const YOUNG_MONTHS: i64 = 3;

/// Each month back counts this much of the one after it.
const FADING: f64 = 0.7;

const UNKNOWN: u8 = 0;
const ZERO: u8 = 1;

/// Everything that a prediction depends on, so that equal ones are predicted once.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Features {
    pub row: Row,
    /// The bits of an `f32`, as is `last_year`.
    level: u32,
    last_year: u32,
    /// Months since the last read, or since observation began.
    pub idle_months: u8,
    pub is_borrowed: bool,
}

/// Makes the features for one length of window.
#[derive(Clone, Copy)]
pub(super) struct Lens<'a> {
    pub peers: &'a Peers,
    /// The months ahead that are to be predicted.
    pub window: i64,
    /// Reads in a typical month that has any. Bins are relative to it.
    pub typical: f64,
}

impl Lens<'_> {
    /// Looks at no month from `now` on.
    pub fn features(&self, dataset: &Dataset, now: i64) -> Features {
        let observed = now - dataset.start();
        let past = |from: i64, to: i64| dataset.monthly_reads(now - from..now - to);
        let year = || dataset.series(now - YEAR..now);
        let window = self.window.min(YEAR);
        let last_year = past(YEAR, YEAR - window);
        let elders = self.peers.monthly_reads(dataset, now..now + window, now);
        let borrowed = elders.filter(|_| observed < YOUNG_MONTHS);

        // The elders count as one more month, the newest.
        let mut faded = (0.0, 0.0);
        for reads in (now - observed.min(YEAR)..now)
            .map(|m| dataset.reads_in(m))
            .chain(borrowed)
        {
            faded = (faded.0 * FADING + reads, faded.1 * FADING + 1.0);
        }
        let level = if faded.1 > 0.0 {
            faded.0 / faded.1
        } else {
            self.typical
        };

        let idle_months = (now - 1 - dataset.idle_since(now)).max(0) as u8;
        let amount = |reads: Option<f64>| reads.map_or(UNKNOWN, |reads| bin(reads / self.typical));
        let relative = |reads: Option<f64>| {
            reads.map_or(UNKNOWN, |reads| {
                bin(reads / (level + self.typical / YEAR as f64))
            })
        };
        let earlier_writes = dataset.writes_in(now - 2) + dataset.writes_in(now - 3);
        let row = [
            // Sizes within a factor of four share a bin, so that unread datasets share rows.
            bin(dataset.size()) / 6,
            bin((now - dataset.birth()) as f64),
            amount(past(1, 0)),
            amount(past(2, 1)),
            amount(past(3, 2)),
            amount(past(6, 3)),
            bin(dataset.writes_in(now - 1)),
            bin(earlier_writes),
            amount(last_year),
            amount(past(YEAR, 0)),
            amount(Some(level)),
            idle_months,
            year().filter(|reads| *reads > 0.0).count() as u8,
            relative(past(1, 0)),
            relative(last_year),
            relative(past(YEAR, 0)),
            relative(elders),
            amount(past(2 * YEAR, 2 * YEAR - window)),
        ];
        Features {
            row,
            level: (level as f32).to_bits(),
            last_year: (last_year.unwrap_or(0.0) as f32).to_bits(),
            idle_months,
            is_borrowed: borrowed.is_some(),
        }
    }
}

impl Features {
    /// Monthly reads of late, the newer months counting more.
    pub fn level(&self) -> f64 {
        f32::from_bits(self.level).into()
    }

    /// Monthly reads in the same window a year before.
    pub fn last_year(&self) -> f64 {
        f32::from_bits(self.last_year).into()
    }

    pub fn paper_row(&self) -> PaperRow {
        std::array::from_fn(|feature| self.row[feature])
    }
}

/// Three bins to a doubling, from 2^-20 to 2^22. A float's bits are close to its logarithm, and
/// unlike `log2` they are the same on every platform.
fn bin(value: f64) -> u8 {
    if value == 0.0 {
        return ZERO;
    }
    let thirds = ((value.to_bits() >> 44) * 3 >> 8) as i64 - (1023 - 20) * 3;
    (thirds + 2).clamp(2, BINS as i64 - 1) as u8
}
