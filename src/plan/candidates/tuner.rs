//! Picks an object's write spec for the codec `tuned`, from its reads and its likely tiers.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::config::Options;
use crate::config::options::Predictor;
use crate::cost::{BYTES_PER_GB, Pricing, Reads, Resident, Weights};
use crate::format::parquet::tune::{
    ColumnTrials, Feature, Prices, Shape, Totals, Tuning, WriteSpec,
};
use crate::plan::workload::demand::Demand;
use crate::profile::CodecEstimate;
use crate::profile::column_shares::shares_of;
use crate::profile::trial_sizes::TrialFile;

/// Read rates are rounded to this many steps per doubling, so that files share write specs.
const STEPS: f64 = 2.0;
const FEWEST_READS: f64 = 0.01;
/// The factor by which the shadow price of read time rises until `max_slowdown` is met.
const SHADOW_STEP: f64 = 1.5;
const MAX_SHADOW_STEPS: usize = 80;
const LEAST_PRICE_PER_S: f64 = 1e-9;

/// The column trials' address, the tiers, and the rounded reads of each column and of the object.
type TuningKey = (usize, Vec<usize>, Vec<i16>);

/// Picks write specs under one set of weights, and caches them for files with similar reads.
pub(crate) struct Tuner<'a> {
    pricing: &'a Pricing,
    weights: Weights,
    pub max_slowdown: Option<f64>,
    choices: Mutex<HashMap<TuningKey, Arc<CachedTuning>>>,
}

struct CachedTuning {
    write_spec: Arc<WriteSpec>,
    features: Arc<BTreeSet<Feature>>,
    wider_share: f64,
    tuned: Tuning,
    present: Tuning,
}

/// The write spec picked for an object, and its predicted result.
#[derive(Debug, Clone)]
pub(crate) struct Tuned {
    pub write_spec: Arc<WriteSpec>,
    pub features: Arc<BTreeSet<Feature>>,
    /// Its size if all encodings were allowed, as a share of the estimate.
    pub wider_share: f64,
    pub estimate: CodecEstimate,
    /// The CPU seconds that reads take over the horizon before tuning, by the column trials.
    pub scan_s: f64,
    /// The full reads in a month that the write spec was picked for.
    pub monthly_reads: f64,
}

fn rounded(reads: f64) -> i16 {
    if reads < FEWEST_READS {
        i16::MIN
    } else {
        (reads.log2() * STEPS).round() as i16
    }
}

fn unrounded(step: i16) -> f64 {
    (f64::from(step) / STEPS).exp2()
}

fn scan_s(columns: &[Totals], reads: impl Fn(usize) -> f64) -> f64 {
    columns
        .iter()
        .enumerate()
        .map(|(column, totals)| reads(column) * totals.read_s)
        .sum()
}

impl<'a> Tuner<'a> {
    pub(crate) fn new(pricing: &'a Pricing, options: &Options) -> Self {
        Self {
            pricing,
            weights: options.weights,
            max_slowdown: options.max_slowdown,
            choices: Mutex::default(),
        }
    }

    /// Picks a write spec and predicts its result. `column_decompress_s` is each column's present
    /// time. The change in decoding time is added to it, since the cost model has no other time.
    pub(crate) fn tune(
        &self,
        (trials, shape): (&Arc<ColumnTrials>, &Shape),
        column_decompress_s: impl Fn(usize) -> f64,
        demand: &Demand,
        tiers: Vec<usize>,
    ) -> Tuned {
        let reads = |column: usize| demand.share + demand.columns.get(column).unwrap_or(&0.0);
        let touches = demand.queries + demand.footer_reads;
        let steps = (0..trials.columns())
            .map(reads)
            .chain([touches])
            .map(rounded);
        let key = (Arc::as_ptr(trials) as usize, tiers, steps.collect());
        let known = self.choices.lock().get(&key).cloned();
        let choice = known.unwrap_or_else(|| {
            let choice = Arc::new(self.choice(trials, &key));
            self.choices.lock().insert(key, Arc::clone(&choice));
            choice
        });

        let [tuned, present] =
            [&choice.tuned, &choice.present].map(|tuning| trials.scale(tuning, shape));
        let sum = |part: fn(&Totals) -> f64| tuned.iter().map(part).sum::<f64>();
        let bytes = shape.metadata_bytes as f64 + sum(|column| column.bytes);
        let seconds = |column: usize| {
            (column_decompress_s(column) + tuned[column].read_s - present[column].read_s).max(0.0)
        };
        let seconds: Vec<f64> = (0..tuned.len()).map(seconds).collect();
        let decompress_s = seconds.iter().sum();
        Tuned {
            write_spec: Arc::clone(&choice.write_spec),
            features: Arc::clone(&choice.features),
            wider_share: choice.wider_share,
            scan_s: scan_s(&present, reads),
            monthly_reads: demand.whole / self.pricing.horizon_months,
            estimate: CodecEstimate {
                bytes,
                compress_s: sum(|column| column.write_s),
                decompress_s,
                error: sum(|column| column.error_bytes) / bytes.max(1.0),
                shares: tuned
                    .iter()
                    .map(|column| (column.bytes / bytes) as f32)
                    .collect(),
                time_shares: shares_of(&seconds, decompress_s),
                by: Predictor::Sample,
                is_scaled: false,
            },
        }
    }

    /// Tunes a file like that of `trial`, with `rows` rows in `groups` row groups, adding `error`.
    pub(crate) fn tune_trial(
        &self,
        trial: &TrialFile,
        (rows, groups, error): (u64, u64, f64),
        demand: &Demand,
        tiers: Vec<usize>,
    ) -> Option<Tuned> {
        let (trials, shape) = trial.trials_for(rows, groups)?;
        let mut tuned = self.tune((trials, &shape), |_| 0.0, demand, tiers);
        tuned.estimate.error += error;
        Some(tuned)
    }

    /// Picks a write spec for each of the tiers, and returns the cheapest.
    fn choice(&self, trials: &ColumnTrials, (_, tiers, steps): &TuningKey) -> CachedTuning {
        let mut reads: Vec<f64> = steps.iter().copied().map(unrounded).collect();
        let touches = Reads {
            queries: reads.pop().unwrap_or(0.0),
            ..Default::default()
        };
        let (present, weights, pricing) = (trials.present(), self.weights, self.pricing);
        let time = |tuning: &Tuning| scan_s(&tuning.columns, |column| reads[column]);
        let limit = self.max_slowdown.map(|factor| factor * time(&present));
        let on_tier = |tier: &usize| {
            let tier = &pricing.book.tiers[*tier];
            let gigabyte = Resident {
                tier,
                bytes: BYTES_PER_GB,
                days_in_tier: 0.0,
            };
            let real = Prices {
                stored_byte: weights.alpha * pricing.running_cost(gigabyte, touches).storage
                    / BYTES_PER_GB,
                read_byte: weights.beta * tier.read_per_gb / BYTES_PER_GB,
                write_s: weights.gamma * pricing.compute_per_s,
                read_s: weights.beta * pricing.compute_per_s,
            };
            let (mut prices, mut tuning) = (real, trials.choose(&real, &reads));
            for _ in 0..MAX_SHADOW_STEPS {
                if limit.is_none_or(|limit| time(&tuning) <= limit) {
                    break;
                }
                prices.read_s = prices.read_s.max(LEAST_PRICE_PER_S) * SHADOW_STEP;
                tuning = trials.choose(&prices, &reads);
            }
            let cost = |(column, reads): (&Totals, &f64)| {
                column.bytes * (real.stored_byte + reads * real.read_byte)
                    + column.write_s * real.write_s
                    + reads * column.read_s * real.read_s
            };
            (
                tuning.columns.iter().zip(&reads).map(cost).sum::<f64>(),
                trials.wider_bytes(&prices, &reads) / tuning.file.bytes.max(1.0),
                tuning,
            )
        };
        let best = tiers.iter().map(on_tier).min_by(|a, b| a.0.total_cmp(&b.0));
        let (_, wider_share, tuned) = best.unwrap_or_else(|| (0.0, 1.0, present.clone()));
        CachedTuning {
            write_spec: Arc::new(tuned.write_spec.clone()),
            features: Arc::new(tuned.features.clone()),
            wider_share,
            tuned,
            present,
        }
    }
}
