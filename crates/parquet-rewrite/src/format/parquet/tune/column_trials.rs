//! The trial results for a file's columns, and the choice among them. Nothing here reads data.

use std::collections::BTreeSet;

use parquet::schema::types::ColumnDescriptor;
use serde::{Deserialize, Serialize};

use super::allowed::{ColumnKind, Feature};
use super::spec::{ColumnSpec, ValueEncoding, WriteSpec, path_of};

/// The relative difference below which measured times count as equal.
const TIMING_NOISE: f64 = 0.1;
/// The relative error added by scaling a trial result to another file.
const SCALING_ERROR: f64 = 0.01;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ColumnTrials {
    /// The size of the samples, relative to the usual one.
    #[serde(default = "usual_scale")]
    pub scale: f64,
    pub(super) rows: u64,
    pub(super) metadata_bytes: u64,
    pub(super) columns: Vec<Column>,
}

fn usual_scale() -> f64 {
    1.0
}

/// A top-level column.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Column {
    pub name: String,
    /// The stored and the uncompressed bytes.
    pub sizes: [f64; 2],
    pub leaves: Vec<LeafTrials>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct LeafTrials {
    pub path: String,
    pub kind: ColumnKind,
    pub now: TrialResult,
    /// The trial results that are allowed, smallest first.
    #[serde(rename = "offers")]
    pub results: Vec<TrialResult>,
    /// The results if all encodings were allowed, or empty if that makes no difference.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub wider: Vec<TrialResult>,
}

/// The predicted size and times of one leaf column of the whole file in one column spec.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct TrialResult {
    /// The encoding and the codec, or `None` to copy the pages as they are.
    #[serde(rename = "style")]
    pub spec: Option<ColumnSpec>,
    pub bytes: f64,
    /// The relative error of `bytes`.
    pub error: f64,
    pub write_s: f64,
    pub read_s: f64,
}

/// Drops each trial result that another matches or beats in size and in both times.
fn undominated(mut all: Vec<TrialResult>) -> Vec<TrialResult> {
    all.iter_mut().for_each(TrialResult::round);
    all.sort_by(|a, b| a.bytes.total_cmp(&b.bytes).then(a.spec.cmp(&b.spec)));
    let mut results: Vec<TrialResult> = Vec::new();
    for result in all {
        let beats = |smaller: &TrialResult| {
            smaller.read_s <= result.read_s && smaller.write_s <= result.write_s
        };
        if !results.iter().any(beats) {
            results.push(result);
        }
    }
    results
}

impl LeafTrials {
    /// Keeps the undominated results. `barred` are those in an encoding that is not allowed.
    pub(super) fn new(
        column: &ColumnDescriptor,
        mut now: TrialResult,
        allowed: Vec<TrialResult>,
        mut barred: Vec<TrialResult>,
    ) -> Self {
        now.round();
        if !barred.is_empty() {
            barred.extend(&allowed);
        }
        Self {
            path: path_of(column),
            kind: ColumnKind::new(column),
            now,
            results: undominated(allowed),
            wider: undominated(barred),
        }
    }

    /// The smallest of `results` whose cost is the least, allowing for noise in its times. Sizes
    /// repeat from trial to trial and times do not, so size settles the near ties.
    fn cheapest<'a>(
        &'a self,
        results: &'a [TrialResult],
        prices: &Prices,
        reads: f64,
    ) -> &'a TrialResult {
        let cost = |result: &TrialResult, time_factor: f64| {
            let seconds = result.write_s * prices.write_s + reads * result.read_s * prices.read_s;
            result.bytes * (prices.stored_byte + reads * prices.read_byte) + seconds * time_factor
        };
        let costs = results.iter().map(|result| cost(result, 1.0));
        let least = costs.fold(f64::INFINITY, f64::min);
        let is_cheapest = |result: &&TrialResult| cost(result, 1.0 - TIMING_NOISE) <= least;
        results.iter().find(is_cheapest).unwrap_or(&self.now)
    }
}

/// The unit prices that trial results are compared by, in dollars.
#[derive(Debug, Clone, Copy, Default)]
pub struct Prices {
    /// A byte stored for the whole horizon.
    pub stored_byte: f64,
    pub read_byte: f64,
    /// A CPU second of the rewrite.
    pub write_s: f64,
    /// A CPU second of a query, with any shadow price.
    pub read_s: f64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Totals {
    pub bytes: f64,
    /// How far off `bytes` may be.
    pub error_bytes: f64,
    /// The CPU seconds of the rewrite and its verification.
    pub write_s: f64,
    /// The CPU seconds of one full read: decompressing, and decoding to Arrow.
    pub read_s: f64,
}

impl Totals {
    fn add(&mut self, result: &TrialResult) {
        self.bytes += result.bytes;
        self.error_bytes += result.bytes * result.error;
        self.write_s += result.write_s;
        self.read_s += result.read_s;
    }
}

/// A write spec and its predicted sizes and times.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Tuning {
    pub write_spec: WriteSpec,
    /// The encodings and codecs in the write spec.
    pub features: BTreeSet<Feature>,
    /// The totals of the file, with its footer, indexes and bloom filters.
    pub file: Totals,
    /// The totals of each top-level column.
    pub columns: Vec<Totals>,
    /// The chosen trial result of each leaf, with the index of its top-level column.
    results: Vec<(usize, TrialResult)>,
}

/// What a footer says of a file's size.
#[derive(Debug, Clone)]
pub struct Shape {
    pub rows: u64,
    pub metadata_bytes: u64,
    /// The stored and uncompressed bytes of each top-level column.
    pub columns: Vec<[f64; 2]>,
}

impl Shape {
    pub fn with_rows(mut self, rows: u64, metadata_bytes: u64) -> Self {
        let factor = rows as f64 / self.rows.max(1) as f64;
        self.columns
            .iter_mut()
            .flatten()
            .for_each(|bytes| *bytes *= factor);
        Self {
            rows,
            metadata_bytes,
            ..self
        }
    }
}

impl ColumnTrials {
    /// The cheapest tuning, given each top-level column's full reads over the horizon (0 if
    /// absent).
    pub fn choose(&self, prices: &Prices, reads: &[f64]) -> Tuning {
        self.cheapest(|leaf| &leaf.results, prices, reads)
    }

    /// The file size of the cheapest tuning if all encodings were allowed.
    pub fn wider_bytes(&self, prices: &Prices, reads: &[f64]) -> f64 {
        let tuning = self.cheapest(
            |leaf| {
                if leaf.wider.is_empty() {
                    &leaf.results
                } else {
                    &leaf.wider
                }
            },
            prices,
            reads,
        );
        tuning.file.bytes
    }

    fn cheapest(
        &self,
        results: fn(&LeafTrials) -> &[TrialResult],
        prices: &Prices,
        reads: &[f64],
    ) -> Tuning {
        self.tuning(|column, leaf| {
            leaf.cheapest(
                results(leaf),
                prices,
                reads.get(column).copied().unwrap_or(0.0),
            )
        })
    }

    /// The tuning that leaves the file as it is.
    pub fn present(&self) -> Tuning {
        self.tuning(|_, leaf| &leaf.now)
    }

    fn tuning(&self, pick: impl Fn(usize, &LeafTrials) -> &TrialResult) -> Tuning {
        let mut tuning = Tuning::default();
        tuning.file.bytes = self.metadata_bytes as f64;
        for (index, column) in self.columns.iter().enumerate() {
            let mut totals = Totals::default();
            for leaf in &column.leaves {
                let result = pick(index, leaf);
                if let Some(spec @ ColumnSpec(value_encoding, codec)) = result.spec {
                    tuning.write_spec.0.insert(leaf.path.clone(), spec);
                    let encoding = Feature::Encoding(value_encoding, leaf.kind.clone());
                    tuning.features.extend([encoding, Feature::codec(codec)]);
                }
                totals.add(result);
                tuning.results.push((index, *result));
                tuning.file.add(result);
            }
            tuning.columns.push(totals);
        }
        tuning
    }

    pub fn columns(&self) -> usize {
        self.columns.len()
    }

    /// The shape of the file that the trials ran on.
    pub fn shape(&self) -> Shape {
        let columns = self.columns.iter().map(|column| column.sizes).collect();
        Shape {
            rows: self.rows,
            metadata_bytes: self.metadata_bytes,
            columns,
        }
    }

    /// Scales `tuning`, by top-level column, to another file of the same columns, writer and codec.
    pub fn scale(&self, tuning: &Tuning, shape: &Shape) -> Vec<Totals> {
        let ratio = |new: f64, old: f64| new.max(1.0) / old.max(1.0);
        let by_rows = ratio(shape.rows as f64, self.rows as f64);
        let mut totals = vec![Totals::default(); self.columns.len()];
        for (column, mut result) in tuning.results.iter().copied() {
            let (old, new) = (self.columns[column].sizes, shape.columns.get(column));
            let [by_stored, by_raw] =
                [0, 1].map(|form| new.map_or(by_rows, |new| ratio(new[form], old[form])));
            result.scale(by_rows, by_stored, by_raw);
            totals[column].add(&result);
        }
        totals
    }
}

impl TrialResult {
    /// Rounds the figures. Further digits are noise, and would double the size of stored trials.
    fn round(&mut self) {
        self.bytes = self.bytes.round();
        for figure in [&mut self.error, &mut self.write_s, &mut self.read_s] {
            *figure = format!("{figure:.2e}").parse().unwrap_or(*figure);
        }
    }

    fn scale(&mut self, by_rows: f64, by_stored: f64, by_raw: f64) {
        // Bytes per row change with the content, which affects a new encoding, and with the old
        // dictionary's share, which does not. The footer cannot tell which it was.
        let doubt = (by_stored / by_rows).ln().abs() / 2.0;
        self.bytes *= match self.spec {
            Some(ColumnSpec(value_encoding, _))
                if value_encoding != ValueEncoding::Keep && !value_encoding.has_dictionary() =>
            {
                (by_stored * by_rows).sqrt()
            }
            _ => by_stored,
        };
        if self.spec.is_some() {
            self.error += SCALING_ERROR + doubt;
        }
        let by_work = (by_raw * by_rows).sqrt();
        self.write_s *= by_work;
        self.read_s *= by_work;
    }
}
