//! Why a plan does what it does to a group of files, and the reads that this rests on.

use std::fmt;

use crate::clock::{self, Millis};
use crate::forecast::ReadForecast;
use crate::named_enum::named_enum;

/// Why a plan keeps or changes a group of files. It prints as the first clause of `reason` in SQL.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Reason {
    /// The files are changed.
    #[non_exhaustive]
    Changed {
        /// What makes the change necessary, if it is not made for its saving.
        need: Option<Need>,
        /// The number of files that are merged or sorted, or else 0.
        regrouped: usize,
        /// The column that they are sorted by, and the number of files that result.
        sort: Option<(String, usize)>,
        /// The columns that rows are put in order of for the sake of size, after that of a sort.
        reorder: Vec<String>,
        /// The most rows in a row group, if the row groups and pages are made anew.
        group_rows: Option<u64>,
        /// The share of the cost that is saved, which is negative if the cost grows.
        saving: f64,
    },
    /// The files may not be rewritten.
    #[non_exhaustive]
    LeftAlone {
        /// The names of the first few.
        files: Vec<String>,
        /// The number of the others.
        others: usize,
        /// The cause, and the remedy where there is one.
        cause: String,
    },
    /// No allowed tier and codec is cheaper.
    AlreadyCheapest,
    /// Some would be cheaper to keep, but getting there costs more than it saves.
    DoesNotPay,
    /// A cheaper tier has no capacity left.
    TierFull,
    /// `force` asks for a change, and every change would break the latency limit.
    LatencyBeforeForce,
    /// The plan is a repair, and all encodings of the files are allowed.
    NothingToRepair,
}

named_enum! {
    /// What makes a change necessary, whatever it saves.
    Need {
        /// The files are in encodings that their readers do not all know.
        Repair = "re-encoded for its readers",
        /// `force` is set, and their codec or tier is not allowed.
        Force = "forced",
        /// They are slower to read than the latency limit allows.
        Latency = "needed for latency_s",
        /// Their tier is over its capacity, or the weights favour a more expensive target.
        CapacityOrWeights = "needed for capacity or by the weights",
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = match self {
            Self::Changed {
                need,
                regrouped,
                sort,
                reorder,
                group_rows,
                saving,
            } => {
                need.iter().try_for_each(|need| write!(f, "{need}, "))?;
                match sort {
                    Some((column, pieces)) => {
                        let files = counted(*regrouped as f64, "file");
                        write!(f, "sorts {files} by {column} into {pieces}, ")?;
                    }
                    None if *regrouped > 0 => write!(f, "merges {regrouped} files, ")?,
                    None => {}
                }
                match (reorder.is_empty(), group_rows) {
                    (false, _) if sort.is_some() => {
                        write!(f, "orders ties by ({}), ", reorder.join(", "))?
                    }
                    (false, _) => write!(f, "reorders rows by ({}), ", reorder.join(", "))?,
                    (true, Some(rows)) => {
                        write!(f, "joins pages and row groups up to {rows} rows, ")?
                    }
                    (true, None) => {}
                }
                if *saving > 0.0 {
                    return write!(f, "saves {:.0}%", 100.0 * saving);
                }
                "saves nothing"
            }
            Self::LeftAlone {
                files,
                others,
                cause,
            } => {
                f.write_str(&files.join(", "))?;
                if *others > 0 {
                    write!(f, " and {others} more")?;
                }
                return write!(f, " left alone: {cause}");
            }
            Self::AlreadyCheapest => "already the cheapest",
            Self::DoesNotPay => "no change saves more than it costs",
            Self::TierFull => "a cheaper tier is full",
            Self::LatencyBeforeForce => {
                "no allowed tier and codec meets latency_s, which goes before force"
            }
            Self::NothingToRepair => "nothing to repair",
        };
        f.write_str(text)
    }
}

/// The reads that a group's costs rest on. It prints as the second clause of `reason` in SQL.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Evidence {
    /// The reads of the file that was read most. `None` if the log is empty for the table.
    pub reads: Option<usize>,
    /// The days over which the files were all watched.
    pub days: f64,
    /// The last moment that imported logs cover.
    pub(super) imported_until: Option<Millis>,
    /// The highest forecast among the files. `None` if the table has no forecasts, and
    /// `Some(None)` if the recent reads of every file exceed its forecast.
    pub(super) forecast: Option<Option<ReadForecast>>,
}

impl fmt::Display for Evidence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let period = counted((self.days * 10.0).round() / 10.0, "day");
        match self.reads {
            None => {
                return f.write_str(
                    "the log is empty for this table, so run its queries and plan again",
                );
            }
            Some(0) => write!(f, "not read in {period}")?,
            Some(most) => write!(f, "{} in {period}", counted(most as f64, "read"))?,
        }
        if let Some(day) = self.imported_until.map(clock::display) {
            write!(f, ", with logs imported up to {day:.10}")?;
        }
        match self.forecast {
            Some(Some(most)) => write!(
                f,
                "; forecast: {:.2} full reads, by {}",
                most.reads, most.basis
            ),
            Some(None) => f.write_str(
                "; read more of late than was forecast, so priced at its latest month's reads",
            ),
            None => Ok(()),
        }
    }
}

pub(super) fn counted(count: f64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1.0 { "" } else { "s" })
}
