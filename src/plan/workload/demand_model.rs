//! Projects the logged, imported and forecast reads of files over a plan's horizon.

use std::sync::Arc;

use super::accesses::{Access, Workload};
use super::demand::Demand;
use super::forecast::Forecasts;
use super::pruning;
use crate::clock::days_between;
use crate::config::Options;
use crate::cost::DAYS_PER_MONTH;
use crate::forecast::ReadForecast;
use crate::format::parquet::merged_row_groups;
use crate::profile::Profile;
use crate::profile::column_shares::ColumnSizes;

/// A file goes to a tier with a retrieval fee only after it has been watched this long.
pub(crate) const EVIDENCE_DAYS: f64 = 30.0;

/// Computes the demand for a table's files from their workload and forecasts.
pub(crate) struct DemandModel {
    workload: Arc<Workload>,
    /// The forecast of each file. Empty if the table has none.
    pub forecasts: Forecasts,
    pub log_days: Option<f64>,
    complete_log: bool,
    horizon_months: f64,
}

impl DemandModel {
    pub(crate) fn new(workload: &Arc<Workload>, forecasts: Forecasts, options: &Options) -> Self {
        Self {
            workload: Arc::clone(workload),
            forecasts,
            log_days: options.log_days,
            complete_log: options.complete_log,
            horizon_months: options.horizon_months,
        }
    }

    /// The model in which reads go on at the logged rate, as a bill assumes.
    pub(crate) fn without_forecasts(&self) -> Self {
        Self {
            workload: Arc::clone(&self.workload),
            forecasts: Vec::new(),
            ..*self
        }
    }

    fn horizon_days(&self) -> f64 {
        self.horizon_months * DAYS_PER_MONTH
    }

    /// Whether the reads of `file` are known well enough to risk a retrieval fee.
    pub(crate) fn has_evidence(&self, file: usize) -> bool {
        let workload = &self.workload;
        let is_watched = self.log_days.is_some()
            || workload.imported_days(file, None) >= EVIDENCE_DAYS
            || self.complete_log && workload.observed_days(file) >= EVIDENCE_DAYS;
        is_watched
            && self
                .forecast(file)
                .is_none_or(|forecast| !forecast.avoids_fees)
    }

    /// The days that a file's logged reads stand for.
    pub(crate) fn days(&self, file: usize) -> f64 {
        let window = self
            .workload
            .since
            .map_or(f64::INFINITY, |at| days_between(at, self.workload.now));
        self.log_days
            .unwrap_or(self.workload.logged_days(file).min(window).max(1.0))
    }

    /// The days that its imported reads stand for. An inventory's last read stands for its life.
    pub(crate) fn foreign_days(&self, file: usize) -> f64 {
        let days = match self.workload.coverage.end() {
            Some(_) => self.workload.imported_days(file, self.workload.since),
            None => days_between(self.workload.first_seen[file], self.workload.now),
        };
        self.log_days.unwrap_or(days.max(1.0))
    }

    pub(crate) fn forecast(&self, file: usize) -> Option<&ReadForecast> {
        self.forecasts.get(file)?.as_ref()
    }

    /// The reads to expect of `file`, which has `profile`.
    pub(crate) fn of_file(&self, file: usize, profile: &Profile) -> Demand {
        let accesses = &self.workload.accesses[file];
        let row_groups = merged_row_groups(profile.rows.unwrap_or(0), profile.raw_bytes);
        let logged = self.logged(
            accesses.iter(),
            self.days(file),
            row_groups,
            &profile.columns,
        );
        let mut demand = self.completed(logged, &[file]);
        if let Some(laid_out) = &profile.laid_out {
            let is_earlier = |access: &Access| access.size != profile.bytes;
            let groups = (laid_out.former_groups, profile.row_groups);
            pruning::regroup(&mut demand, (accesses.iter(), is_earlier), profile, groups);
        }
        demand
    }

    /// The reads to expect over the horizon, if `accesses` in `days` go on at the same rate.
    pub(crate) fn logged<'a>(
        &self,
        accesses: impl Iterator<Item = &'a Access>,
        days: f64,
        row_groups: u64,
        columns: &ColumnSizes,
    ) -> Demand {
        let mut demand = Demand::default();
        for access in accesses {
            let repeats = access.weight * self.horizon_days() / days;
            match access.reads_data() {
                true => demand.queries += repeats,
                false => demand.footer_reads += repeats,
            }
            let share = access.share * repeats;
            demand.whole += share;
            if !columns.spread(share, access.size, &access.columns, &mut demand.columns) {
                demand.share += share;
            }
            let requests = access
                .all_requests
                .min(access.requests.saturating_mul(row_groups));
            demand.requests += requests as f64 * repeats;
            demand.footers += f64::from(access.footers) * repeats;
        }
        demand
    }

    /// The `demand` of the scans on `files`, with their summed history and their forecast. Of
    /// files that become one, the one that is read most stands for all.
    pub(crate) fn completed(&self, demand: Demand, files: &[usize]) -> Demand {
        let horizon = self.horizon_days();
        let complete = |file: usize, mut demand: Demand| {
            let history = &self.workload.history[file];
            demand.add(&history.aged, horizon / self.days(file), true);
            if history.foreign.is_read() {
                demand.add(&history.foreign, horizon / self.foreign_days(file), false);
            }
            match (self.forecast(file), self.forecasts.is_empty()) {
                (Some(forecast), _) => demand.follow(forecast),
                // Its recent reads exceed its forecast, so its whole history would understate them.
                (None, false) => {
                    let woken = self.lately(file) * self.horizon_months / demand.whole;
                    if woken > 1.0 && woken.is_finite() {
                        demand.scale_bytes(woken);
                        (demand.queries, demand.requests) =
                            (demand.queries * woken, demand.requests * woken);
                    }
                }
                (None, true) => {}
            }
            demand
        };
        if let [file] = files {
            return complete(*file, demand);
        }
        let each = files.iter().map(|file| complete(*file, demand.clone()));
        each.max_by(|a, b| a.whole.total_cmp(&b.whole))
            .unwrap_or(demand)
    }

    /// The full reads of `file` in the last month that has any.
    fn lately(&self, file: usize) -> f64 {
        let months = self.workload.history[file]
            .months
            .iter()
            .filter(|monthly| monthly.share > 0.0);
        let last = months.clone().map(|monthly| monthly.month).max();
        months
            .filter(|monthly| Some(monthly.month) == last)
            .map(|monthly| f64::from(monthly.share))
            .sum()
    }
}
