//! The profile tasks, each of which reads one file and adds to its profile.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::ArrayRef;
use scope_algorithms::compredict::{EntropyByType, Features, WeightedEntropy, value_type};
use serde::{Deserialize, Serialize};

use super::column_shares::ColumnSizes;
use super::estimate::CodecEstimate;
use super::file_profile::{FooterOwner, Key, Profile, REVISION, RowOrder, UNKNOWN_CODEC};
use crate::codec::Codec;
use crate::config::options::Predictor;
use crate::error::Result;
use crate::format::parquet::sort::gains;
use crate::format::parquet::tune::{self, Allowed};
use crate::format::parquet::{
    ParquetFile, SAMPLE_BYTES, check_joinable, check_reorderable, index_start,
    loses_list_dictionary, merge_key, merges_to_plain_lists, schema_id, sort_key,
};
use crate::format::{Blob, Format, FormatError, Sample, guarded, text};
use crate::storage::jobs::Job;
use crate::storage::ranged::{self, Usage};
use crate::storage::{ObjectVersion, Storage};
use crate::table::folder::ownership::owner_by_footer;

/// A file up to this size is fetched whole anyway, so all its pages are checked while planning.
const CHECK_WHOLE_BYTES: u64 = 1 << 20;
const FEATURE_ROWS: usize = 2048;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum ProfileTask {
    Footer,
    /// Reads the pages of chunks with a large dictionary.
    PageFeatures,
    MergeKey,
    SortKey,
    /// Reads every row.
    Entropy,
    Features,
    /// Finds the features, and samples each of these codecs that lacks a good estimate.
    Sample(Arc<[Codec]>, Predictor),
    ColumnTrials {
        allowed: Arc<Allowed>,
        sample_scale: f64,
        /// The key of the file for which the gains of new layouts are estimated too.
        gains_of: Option<String>,
    },
}

/// The job that runs one profile task on one file. A format error becomes the file's obstacle.
#[derive(Serialize, Deserialize)]
pub(crate) struct Inspect {
    pub(crate) object: ObjectVersion,
    pub(crate) format: Format,
    pub(crate) compression: Codec,
    pub(crate) profile: Profile,
    pub(crate) task: ProfileTask,
}

impl Job for Inspect {
    const KIND: &'static str = "inspect";
    type Output = (Result<Profile, FormatError>, Usage);

    fn sources(&self) -> &[ObjectVersion] {
        std::slice::from_ref(&self.object)
    }

    async fn run(mut self, storage: &Storage) -> Result<Self::Output> {
        let object = self.object.clone();
        let work = move |blob| {
            if let Err(error) = guarded(|| self.run_on(blob)) {
                self.profile.obstacle = Some(error.to_string());
            }
            Ok(self.profile)
        };
        ranged::inspect_metered(storage, &object, work).await
    }
}

impl ProfileTask {
    /// About how many bytes it works on, in a file of `size`.
    pub(crate) fn reads(&self, size: u64) -> u64 {
        match self {
            Self::Footer | Self::MergeKey | Self::SortKey => 0,
            Self::Features => size.min(CHECK_WHOLE_BYTES),
            Self::Sample(..) => size.min(SAMPLE_BYTES),
            Self::Entropy | Self::PageFeatures | Self::ColumnTrials { .. } => size,
        }
    }
}

impl Inspect {
    fn run_on(&mut self, blob: Blob) -> Result<(), FormatError> {
        let (format, compression, profile) = (self.format, self.compression, &mut self.profile);
        match &self.task {
            ProfileTask::Footer => {
                profile.codec = UNKNOWN_CODEC.to_string();
                (profile.bytes, profile.raw_bytes) = (blob.size(), blob.size());
                profile_footer(format, blob, compression, profile)?;
            }
            ProfileTask::PageFeatures => {
                let file = ParquetFile::open(blob)?;
                profile.features_used.extend(tune::page_features(&file));
            }
            ProfileTask::MergeKey => {
                let file = ParquetFile::open(blob)?;
                profile.index_start = index_start(&file).unwrap_or(0);
                profile.merges_to_plain_lists = merges_to_plain_lists(&file);
                profile.merge_key = Some(key_of(merge_key(&file))?);
                profile.row_groups = file.row_groups();
                profile.row_order = Some(Box::new(RowOrder {
                    schema: schema_id(&file)?,
                    keeps_groups: check_joinable(&file).err().map(|cause| cause.to_string()),
                    keeps_order: check_reorderable(&file)
                        .err()
                        .map(|cause| cause.to_string()),
                    loses_list_dictionary: loses_list_dictionary(&file),
                }));
            }
            ProfileTask::SortKey => {
                let file = ParquetFile::open(blob)?;
                profile.row_groups = file.row_groups();
                profile.merges_to_plain_lists = merges_to_plain_lists(&file);
                profile.sort_key = Some(key_of(sort_key(&file))?);
            }
            // Arrow cannot read every file whose pages can be recompressed.
            ProfileTask::Entropy => profile.entropy = entropies(blob),
            ProfileTask::Features => {
                find_features(&Opened::new(format, blob, compression)?, profile)
            }
            ProfileTask::Sample(codecs, predictor) => {
                let file = Opened::new(format, blob, compression)?;
                find_features(&file, profile);
                let sample = file.sample(profile.raw_bytes)?;
                for codec in profile.missing(codecs, *predictor) {
                    let estimate =
                        CodecEstimate::of_trial(&sample.trial(codec)?, profile.columns.count());
                    profile.estimates.insert(codec, estimate);
                }
            }
            // A file that cannot be tuned can still be recompressed.
            ProfileTask::ColumnTrials {
                allowed,
                sample_scale,
                gains_of,
            } => {
                let Ok(file) = guarded(|| ParquetFile::open(blob)) else {
                    return Ok(());
                };
                if let Ok(trials) = tune::scaled_trial(&file, allowed, *sample_scale) {
                    profile.column_trials.insert(allowed.id(), Arc::new(trials));
                }
                if gains_of.as_deref() == Some(self.object.key.as_ref()) {
                    let found = guarded(|| gains(&file, allowed)).unwrap_or_default();
                    profile.layout_gains = Some(Box::new(found));
                }
            }
        }
        Ok(())
    }
}

fn entropies(blob: Blob) -> Option<BTreeMap<String, f64>> {
    let by_type = ParquetFile::open(blob)
        .ok()?
        .map_column_sets(value_type, |batches| {
            let mut pool = EntropyByType::default();
            for batch in batches {
                pool.update(batch.ok()?.columns()).ok()?;
            }
            pool.finish().ok()
        });
    let by_type: Option<Vec<_>> = by_type.ok()?.into_iter().collect();
    Some(by_type?.into_iter().flatten().collect())
}

fn key_of(outcome: Result<String, FormatError>) -> Result<Box<Key>, FormatError> {
    match outcome {
        Err(FormatError::Unsupported(reason)) => Ok(Box::new(Err(reason))),
        other => Ok(Box::new(Ok(other?))),
    }
}

fn profile_footer(
    format: Format,
    blob: Blob,
    compression: Codec,
    profile: &mut Profile,
) -> Result<(), FormatError> {
    profile.revision = REVISION;
    if format == Format::Text {
        profile.codec = compression.family().to_string();
        profile.raw_bytes = text::raw_size(&blob, compression)?;
        profile.text_bytes = Some(profile.raw_bytes);
        return Ok(());
    }
    let file = ParquetFile::open(blob)?;
    profile.codec = file.codec_label().to_string();
    profile.rows = Some(file.rows());
    profile.row_groups = file.row_groups();
    profile.raw_bytes = file.raw_bytes();
    profile.metadata_bytes = file.metadata_bytes();
    // Keep the columns of an earlier footer read: they have the former sizes that the log uses.
    if profile.columns.is_empty() {
        profile.columns = ColumnSizes::new(file.column_bytes(), profile.bytes, profile.raw_bytes);
    }
    profile.features_used = tune::features(&file);
    let known = owner_by_footer(file.keys_and_columns());
    let known = known.map(|owner| FooterOwner::Known(owner.to_string()));
    let suspected = file.has_field_ids().then_some(FooterOwner::Suspected);
    profile.owner = known.or(suspected).map(Box::new);
    if file.rows() == 0 {
        return Err(FormatError::Unsupported("it has no rows".to_string()));
    }
    file.check_layout()?;
    if profile.bytes <= CHECK_WHOLE_BYTES {
        file.check_pages()?;
    }
    Ok(())
}

enum Opened {
    Parquet(Box<ParquetFile>),
    Text(Blob, Codec),
}

impl Opened {
    fn new(format: Format, blob: Blob, compression: Codec) -> Result<Self, FormatError> {
        Ok(match format {
            Format::Parquet => Self::Parquet(Box::new(ParquetFile::open(blob)?)),
            Format::Text => Self::Text(blob, compression),
        })
    }

    fn sample(&self, raw_bytes: u64) -> Result<Sample, FormatError> {
        match self {
            Self::Parquet(file) => file.sample(),
            Self::Text(blob, compression) => text::sample(blob, *compression, raw_bytes),
        }
    }

    fn some_rows(&self) -> Option<Vec<ArrayRef>> {
        match self {
            Self::Parquet(file) => {
                let batch = file.batches(Some(FEATURE_ROWS)).ok()?.next()?.ok()?;
                Some(batch.columns().to_vec())
            }
            Self::Text(blob, compression) => {
                Some(vec![text::first_fields(blob, *compression).ok()?])
            }
        }
    }
}

/// Adds the model features to `profile`. A file that Arrow cannot read gets none, and is sampled.
fn find_features(file: &Opened, profile: &mut Profile) {
    if profile.features.is_none()
        && let Some(columns) = file.some_rows()
    {
        let features = Features::of(&columns, profile.raw_bytes, profile.bytes).ok();
        profile.features = features.map(|features| features.values().to_vec());
        profile.text_bytes = profile
            .text_bytes
            .or_else(|| text_bytes(&columns, profile.rows?));
    }
}

/// The size of `rows` rows like these as CSV: their text, and a separator after each value.
fn text_bytes(columns: &[ArrayRef], rows: u64) -> Option<u64> {
    let sampled = columns.first()?.len();
    let mut values = WeightedEntropy::new();
    columns
        .iter()
        .try_for_each(|column| values.update(column))
        .ok()?;
    let printed: u64 = values
        .counts()
        .ok()?
        .map(|(text, n)| text.len() as u64 * n)
        .sum();
    Some(((printed as f64 / sampled.max(1) as f64 + columns.len() as f64) * rows as f64) as u64)
}

/// The profile of a Parquet file that has just been written.
pub(crate) fn profile_of(blob: Blob) -> Option<Profile> {
    let mut profile = Profile {
        bytes: blob.size(),
        ..Profile::default()
    };
    guarded(|| profile_footer(Format::Parquet, blob, Codec::Uncompressed, &mut profile)).ok()?;
    Some(profile)
}
