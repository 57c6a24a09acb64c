//! The sizes that a trial merge, sort or layout measured, and how they scale to all the files.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::estimate::{CodecEstimate, CodecEstimates};
use super::vec_map::VecMap;
use crate::codec::Codec;
use crate::config::options::Predictor;
use crate::error::Result;
use crate::format::parquet::ParquetFile;
use crate::format::parquet::tune::{self, Allowed, ColumnTrials, Prices, Shape};
use crate::format::{Blob, FormatError};

/// The result of merging a few files that have the same merge key.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct TrialMerge {
    pub files: usize,
    /// The merged pages' size, as a share of the pages' size in their own files.
    #[serde(rename = "shares")]
    pub size_ratios: BTreeMap<Codec, f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rebuilt: Option<Arc<TrialFile>>,
}

/// The measurements of the uncompressed file that a trial merge, sort or layout wrote.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct TrialFile {
    rows: u64,
    groups: u64,
    /// The number of leaf columns.
    #[serde(default)]
    pub leaves: u64,
    /// The keys that its rows were ordered by for the sake of size.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub keys: Vec<String>,
    pub metadata_bytes: u64,
    pub estimates: CodecEstimates,
    /// Its column trials, with the id of the set of allowed encodings.
    #[serde(default, rename = "trial")]
    trials: Option<(String, Arc<ColumnTrials>)>,
}

/// A kind of new layout that a plan may choose.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct LayoutChoice {
    pub reorders: bool,
    /// The most rows in a row group.
    pub group_rows: u64,
}

/// The results of writing one file, or one merge, in new layouts.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LayoutTrials {
    pub source: Likeness,
    /// The id of the allowed encodings, which the best keys depend on.
    pub allowed: String,
    /// A result is `None` if no keys were found, or if the source could not be written.
    pub tried: Vec<(LayoutChoice, Option<Arc<TrialFile>>)>,
}

/// What files must have about in common for the layout trials of one to predict another.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Likeness {
    pub schema: String,
    pub codec: String,
    pub rows: u64,
    pub row_groups: u64,
    /// The stored bytes of the pages.
    pub page_bytes: u64,
}

impl LayoutChoice {
    /// The rows of each row group, if `rows` are spread evenly over as few as possible.
    pub(crate) fn even_rows(self, rows: u64) -> u64 {
        rows.div_ceil(rows.div_ceil(self.group_rows).max(1))
    }
}

impl LayoutTrials {
    pub(crate) fn get(&self, choice: LayoutChoice) -> Option<&TrialFile> {
        self.tried
            .iter()
            .find(|(tried, _)| *tried == choice)?
            .1
            .as_deref()
    }

    pub(crate) fn covers(
        &self,
        choices: &[LayoutChoice],
        codecs: &[Codec],
        allowed: &Allowed,
    ) -> bool {
        let is_tried = |choice: &LayoutChoice| {
            self.tried.iter().any(|(tried, _)| tried == choice)
                && self
                    .get(*choice)
                    .is_none_or(|file| file.covers(codecs, allowed))
        };
        self.allowed == allowed.id() && choices.iter().all(is_tried)
    }

    /// How many of the tried rows would be as large in a new layout as `rows` rows of `page_bytes`.
    /// Bytes for each row vary with the content, which carries over, and with the old layout.
    pub(crate) fn scaled_rows(&self, rows: u64, page_bytes: u64) -> u64 {
        let by_bytes =
            self.source.rows as f64 * page_bytes as f64 / self.source.page_bytes.max(1) as f64;
        (rows as f64 * by_bytes).sqrt().round() as u64
    }
}

impl Likeness {
    /// In doublings: its rows, the rows in a row group, and the bytes in a row, each by its weight.
    fn position(&self) -> [f64; 3] {
        let [rows, groups, bytes] =
            [self.rows, self.row_groups, self.page_bytes].map(|count| (count.max(1) as f64).log2());
        [rows, (rows - groups) / 2.0, (bytes - rows) * 4.0]
    }

    /// A key that is shared only by files within a distance of 1.
    pub(crate) fn kind(&self) -> (&str, &str, [i64; 3]) {
        (
            &self.schema,
            &self.codec,
            self.position().map(|at| at.floor() as i64),
        )
    }

    /// How far apart two files of one schema and codec are. At 1, one may have twice the rows.
    pub(crate) fn distance(&self, other: &Self) -> Option<f64> {
        let apart = self.position().into_iter().zip(other.position());
        (self.schema == other.schema && self.codec == other.codec)
            .then(|| apart.map(|(a, b)| (a - b).abs()).fold(0.0, f64::max))
    }
}

impl TrialMerge {
    /// The size ratio for a merge of `files` files. Merging n saves 1 − 1/n of what each repeats.
    pub(crate) fn share(&self, codec: Codec, files: usize) -> f64 {
        let gain = 1.0 - self.size_ratios.get(&codec).unwrap_or(&1.0);
        let repeats = |files: usize| 1.0 - 1.0 / files.max(2) as f64;
        let scaled = 1.0 - gain * repeats(files) / repeats(self.files);
        scaled.max((1.0 - gain) * self.files as f64 / files.max(self.files) as f64)
    }
}

impl TrialFile {
    pub(crate) fn new(
        (blob, keys): (Blob, Vec<String>),
        codecs: &[Codec],
        (allowed, sample_scale): (&Allowed, f64),
    ) -> Result<Self, FormatError> {
        let file = ParquetFile::open(blob)?;
        let sample = file.sample()?;
        let estimate = |codec: &Codec| {
            Ok((
                *codec,
                CodecEstimate::of_trial(&sample.trial(*codec)?, usize::MAX),
            ))
        };
        let trials = codecs
            .contains(&Codec::Tuned)
            .then(|| tune::scaled_trial(&file, allowed, sample_scale).ok())
            .flatten();
        Ok(Self {
            rows: file.rows(),
            groups: file.row_groups(),
            leaves: file.columns() as u64,
            keys,
            metadata_bytes: file.metadata_bytes(),
            estimates: VecMap(
                codecs
                    .iter()
                    .filter(|codec| **codec != Codec::Tuned)
                    .map(estimate)
                    .collect::<Result<_, FormatError>>()?,
            ),
            trials: trials.map(|trials| (allowed.id(), Arc::new(trials))),
        })
    }

    pub(crate) fn covers(&self, codecs: &[Codec], allowed: &Allowed) -> bool {
        codecs.iter().all(|codec| match codec {
            Codec::Tuned => self
                .trials
                .as_ref()
                .is_some_and(|(known, _)| *known == allowed.id()),
            codec => self.estimates.get(codec).is_some(),
        })
    }

    /// The row groups that `rows` rows get, at up to `group_rows` each or as memory allowed here.
    pub(crate) fn groups_for(&self, rows: u64, group_rows: u64) -> u64 {
        let by_memory = (self.groups > self.rows.div_ceil(group_rows))
            .then(|| (rows * self.groups).div_ceil(self.rows));
        by_memory.unwrap_or(0).max(rows.div_ceil(group_rows)).max(1)
    }

    /// The bytes for each row in the smallest of the forms that were tried.
    pub(crate) fn least_row_bytes(&self) -> f64 {
        let only_size = Prices {
            stored_byte: 1.0,
            ..Prices::default()
        };
        let tuned = self
            .trials
            .iter()
            .map(|(_, trials)| trials.choose(&only_size, &[]).file.bytes);
        let sizes = self.estimates.0.iter().map(|(_, estimate)| estimate.bytes);
        sizes.chain(tuned).fold(f64::INFINITY, f64::min) / self.rows.max(1) as f64
    }

    pub(crate) fn metadata_for(&self, groups: u64) -> u64 {
        self.metadata_bytes * groups / self.groups.max(1)
    }

    /// The estimates scaled to `rows` rows in `groups` row groups, with `error` added to theirs.
    pub(crate) fn estimates_for(&self, rows: u64, groups: u64, error: f64) -> CodecEstimates {
        let factor = rows as f64 / self.rows.max(1) as f64;
        let scale = |(codec, estimate): &(Codec, CodecEstimate)| {
            let scaled = CodecEstimate {
                bytes: (estimate.bytes - self.metadata_bytes as f64) * factor
                    + self.metadata_for(groups) as f64,
                compress_s: estimate.compress_s * factor,
                decompress_s: estimate.decompress_s * factor,
                error: estimate.error + error,
                by: Predictor::Sample,
                ..estimate.clone()
            };
            (*codec, scaled)
        };
        VecMap(self.estimates.0.iter().map(scale).collect())
    }

    /// The column trials, with the shape of a file of `rows` rows in `groups` row groups.
    pub(crate) fn trials_for(&self, rows: u64, groups: u64) -> Option<(&Arc<ColumnTrials>, Shape)> {
        let (_, trials) = self.trials.as_ref()?;
        Some((
            trials,
            trials.shape().with_rows(rows, self.metadata_for(groups)),
        ))
    }
}
