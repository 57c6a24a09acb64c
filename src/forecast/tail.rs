//! Reads far beyond what a dataset's past suggests.
//!
//! Trees would pin each such surge on whatever set that one dataset apart, and call its likes safe.
//! So, as insurers do with large claims, surges are cut off and spread over a broad class.

use super::examples::{Example, Examples};
use super::features::Features;

/// Reads above this multiple of the past level are a surge.
const SURGE: f64 = 10.0;

/// Long idle, idle, and then by level: up to a typical month, and each factor of eight above.
const CLASSES: usize = 6;

/// Monthly reads for each dataset of a class.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Load {
    pub mean: f64,
    pub margin: f64,
}

pub(super) struct Tail {
    typical: f64,
    loads: [Load; CLASSES],
}

/// The most monthly reads that are no surge.
pub(super) fn ceiling(features: &Features, typical: f64) -> f64 {
    SURGE * typical.max(features.level()).max(features.last_year())
}

impl Tail {
    pub fn new(examples: &Examples) -> Self {
        let (typical, window) = (examples.lens.typical, examples.lens.window as f64);
        // For each class and month: the surges, and the datasets that might have had one.
        let mut months = [const { Vec::new() }; CLASSES];
        for of_month in examples.all.chunk_by(|a, b| a.months == b.months) {
            let mut sums = [(0.0, 0.0); CLASSES];
            for example @ Example {
                features, count, ..
            } in of_month
            {
                let surge = (example.monthly_reads() - ceiling(features, typical)).max(0.0);
                let sum = &mut sums[class(features, typical)];
                *sum = (sum.0 + count * surge, sum.1 + count);
            }
            for (months, sum) in months.iter_mut().zip(sums) {
                months.push(sum);
            }
        }
        Self {
            typical,
            loads: months.map(|months| load(&months, window, typical)),
        }
    }

    pub fn load(&self, features: &Features) -> Load {
        self.loads[class(features, self.typical)]
    }
}

/// The margin is the mean's standard error, plus one read that has not been seen yet. Datasets wake
/// together, so the error is taken between months and not between datasets.
fn load(months: &[(f64, f64)], window: f64, typical: f64) -> Load {
    let exposure = months.iter().map(|month| month.1).sum::<f64>() + 1.0;
    let mean = months.iter().map(|month| month.0).sum::<f64>() / exposure;
    let deviations = months
        .iter()
        .map(|(surges, count)| (surges - mean * count).powi(2));
    // Overlapping windows show each surge `window` times.
    let error = (deviations.sum::<f64>() * window).sqrt() / exposure;
    Load {
        mean,
        margin: error + typical.min(1.0) / (exposure + window),
    }
}

fn class(features: &Features, typical: f64) -> usize {
    match features.idle_months {
        6.. => 0,
        2.. => 1,
        _ => 2 + [1.0, 8.0, 64.0].partition_point(|step| step * typical < features.level()),
    }
}
