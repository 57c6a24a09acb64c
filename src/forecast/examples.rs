//! Past months whose sequel is known, to learn from.

use std::ops::Range;

use super::Dataset;
use super::features::{Features, Lens, YEAR};
use super::peers::Peers;
use super::sample::{MEMORY_MONTHS, Sampler};

const MOST_EXAMPLES: usize = 24_000;
const MOST_ORIGINS: i64 = 2 * YEAR;
/// The datasets from which the typical month is taken.
const SURVEYED: usize = 4_000;
/// Each month back counts this much of the one after it, which halves a weight in about a year.
const FADING: f64 = 0.95;

pub(super) struct Example<'a> {
    pub dataset: &'a Dataset,
    /// The months to be predicted.
    pub months: Range<i64>,
    pub features: Features,
    /// The number of datasets that it stands for.
    pub count: f64,
    /// One for the newest examples, and less for older ones.
    pub recency: f64,
}

pub(super) struct Examples<'a> {
    pub lens: Lens<'a>,
    /// In order of month.
    pub all: Vec<Example<'a>>,
    /// The mean of `count`.
    mean_count: f64,
}

impl<'a> Examples<'a> {
    /// From the months of `history` alone. A short history is learnt from in windows shorter than
    /// the horizon, so that most of its months start one.
    pub fn new(
        datasets: &'a [Dataset],
        peers: &'a Peers,
        history: Range<i64>,
        horizon: i64,
    ) -> Self {
        let now = history.end;
        let window = horizon.min((now - history.start) / 3).clamp(1, YEAR);
        let mut sampler = Sampler::new(datasets, now);
        let typical = typical_reads(&sampler.draw(SURVEYED), now);
        let lens = Lens {
            peers,
            window,
            typical,
        };

        let newest = now - window;
        let origins = (history.start + 1).max(newest + 1 - MOST_ORIGINS)..newest + 1;
        let per_origin = MOST_EXAMPLES / origins.clone().count().max(1);
        let mut all = Vec::new();
        for origin in origins {
            let drawn = sampler.draw(per_origin).into_iter();
            let existing = drawn.filter(|(dataset, _)| dataset.start() <= origin);
            all.extend(existing.map(|(dataset, count)| Example {
                dataset,
                months: origin..origin + window,
                features: lens.features(dataset, origin),
                count,
                recency: FADING.powi((newest - origin) as i32),
            }));
        }
        let mean_count =
            all.iter().map(|example| example.count).sum::<f64>() / all.len().max(1) as f64;
        Self {
            lens,
            all,
            mean_count,
        }
    }

    /// About one, so that a prior weighs the same against a sample as against all the data.
    pub fn weight(&self, example: &Example) -> f64 {
        example.recency * example.count / self.mean_count
    }
}

impl Example<'_> {
    pub fn monthly_reads(&self) -> f64 {
        self.dataset
            .monthly_reads(self.months.clone())
            .unwrap_or(0.0)
    }
}

/// The median of the months with reads, or one full read if there are none.
fn typical_reads(drawn: &[(&Dataset, f64)], now: i64) -> f64 {
    let months = drawn
        .iter()
        .flat_map(|(dataset, _)| dataset.series(now - MEMORY_MONTHS..now));
    let mut reads: Vec<f64> = months.filter(|reads| *reads > 0.0).collect();
    reads.sort_by(f64::total_cmp);
    reads
        .get(reads.len() / 2)
        .map_or(1.0, |median| median.max(1e-12))
}
