//! The reads to expect of an object: in all and by column.

use crate::access::monthly::MonthlyAccess;
use crate::cost::Reads;
use crate::forecast::ReadForecast;

/// The reads of one object over the horizon.
#[derive(Debug, Clone, Default)]
pub(crate) struct Demand {
    pub queries: f64,
    /// The queries that read only its footer.
    pub footer_reads: f64,
    pub requests: f64,
    /// The fetches of its footer, with or without data.
    pub footers: f64,
    /// The reads whose columns are unknown, in full reads of the object.
    pub share: f64,
    /// The reads whose columns are known, in full reads of each column.
    pub columns: Vec<f64>,
    /// `share` and `columns` together, in full reads of the object.
    pub whole: f64,
    /// A safety margin of further full reads, priced on a move to a higher retrieval fee.
    pub margin: f64,
    pub idle: Option<[f64; 2]>,
}

impl Demand {
    /// The demand in full reads, with each column weighted by its entry in `shares`.
    pub(crate) fn full_reads(&self, shares: &[f32]) -> f64 {
        let columns = self.columns.iter().zip(shares);
        columns.fold(self.share, |sum, (reads, part)| {
            sum + reads * f64::from(*part)
        })
    }

    /// A demand of `reads` full reads of all columns, in `requests` requests.
    pub(crate) fn of_whole(reads: f64, requests: f64) -> Self {
        Self {
            queries: reads,
            requests,
            share: reads,
            whole: reads,
            ..Self::default()
        }
    }

    /// Adds a query that reads `rows` of the rows, and of those the `columns` that make up `share`.
    pub(crate) fn add_query(
        &mut self,
        repeats: f64,
        rows: f64,
        share: f64,
        columns: impl ExactSizeIterator<Item = bool>,
        requests: f64,
    ) {
        self.columns.resize(columns.len(), 0.0);
        if columns.len() == 0 {
            self.share += repeats * rows * share;
        }
        for (reads, is_read) in self.columns.iter_mut().zip(columns) {
            *reads += repeats * rows * f64::from(is_read);
        }
        self.whole += repeats * rows * share;
        self.queries += repeats * rows;
        self.requests += repeats * requests;
    }

    /// The part of the demand that automatic tiering depends on: how often the object is accessed.
    pub(crate) fn touches(&self) -> Reads {
        Reads {
            queries: self.queries,
            footer_reads: self.footer_reads,
            idle: self.idle,
            ..Reads::default()
        }
    }

    pub(crate) fn add(&mut self, monthly: &MonthlyAccess, repeats: f64, keeps_columns: bool) {
        let share = f64::from(monthly.share) * repeats;
        match keeps_columns && self.whole > 0.0 {
            true => self.scale_bytes(1.0 + share / self.whole),
            false => (self.share, self.whole) = (self.share + share, self.whole + share),
        }
        self.queries += f64::from(monthly.queries) * repeats;
        self.footer_reads += f64::from(monthly.footer_reads) * repeats;
        self.footers += f64::from(monthly.footer_reads) * repeats;
        self.requests += f64::from(monthly.requests) * repeats;
    }

    pub(crate) fn scale_bytes(&mut self, factor: f64) {
        let all = self
            .columns
            .iter_mut()
            .chain([&mut self.share, &mut self.whole]);
        all.for_each(|reads| *reads *= factor);
    }

    /// Scales the demand to `forecast`, assuming the columns and requests of past reads.
    pub(crate) fn follow(&mut self, forecast: &ReadForecast) {
        if self.whole > 0.0 {
            let factor = forecast.reads / self.whole;
            self.scale_bytes(factor);
            self.queries *= factor;
            self.requests =
                self.footer_reads + (self.requests - self.footer_reads).max(0.0) * factor;
        } else {
            (self.share, self.whole, self.queries) =
                (forecast.reads, forecast.reads, forecast.reads);
            self.requests += forecast.reads;
        }
        (self.margin, self.idle) = (forecast.margin, Some([forecast.idle_30, forecast.idle_90]));
    }
}
