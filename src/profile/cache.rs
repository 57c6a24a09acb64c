//! The cache of file profiles in the lake, and the running of the profile tasks that fill it.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use foldhash::HashMap;
use futures::FutureExt;
use serde::{Deserialize, Serialize};

use super::file_profile::{Profile, REVISION, UNKNOWN_CODEC};
use super::inspect::{Inspect, ProfileTask};
use super::vec_map::VecMap;
use crate::codec::Codec;
use crate::concurrency::blocking;
use crate::error::{Error, Result};
use crate::format::parquet::tune::Feature;
use crate::format::{Format, FormatError};
use crate::progress::{Reporter, Work};
use crate::state::{Document, StateStore};
use crate::storage::ranged::Usage;
use crate::storage::{Location, Storage, jobs};
use crate::table::files::ARCHIVED;
use crate::table::folder::file_names::MERGED_INFIX;
use crate::table::{DataFile, Table};

const FOLDER: &str = "profiles";
const PER_SEGMENT: usize = 20_000;

#[derive(Serialize, Deserialize)]
struct Segment {
    profiles: VecMap<String, Box<Profile>>,
}

impl Document for Segment {
    const KIND: &'static str = "profile segment";
    const VERSION: u64 = 2;

    fn version(&self) -> u64 {
        let is_tuned =
            |(_, profile): &(_, Box<Profile>)| profile.estimates.get(&Codec::Tuned).is_some();
        if self.profiles.0.iter().any(is_tuned) {
            2
        } else {
            1
        }
    }
}

/// The profiles of one location's present and past files. The measured ones train its models.
pub(crate) struct Profiles {
    folder: String,
    pub(crate) format: Format,
    storage: Storage,
    root: Location,
    reporter: Reporter,
    pub(crate) by_content: HashMap<String, Box<Profile>>,
    unsaved: BTreeSet<String>,
    /// What has been fetched since the profiles were loaded, by content.
    pub(crate) fetched: HashMap<String, Usage>,
}

impl Profiles {
    pub(crate) async fn load(
        state: &StateStore,
        root: &Location,
        storage: &Storage,
        format: Format,
    ) -> Result<Self> {
        let kind = if format == Format::Text {
            "text"
        } else {
            "parquet"
        };
        let folder = format!("{}-{kind}", root.id());
        let segments = state.read_all::<Segment>(&[FOLDER, &folder]).await?;
        let index = move || {
            let mut by_content: HashMap<String, Box<Profile>> = HashMap::default();
            by_content.reserve(
                segments
                    .iter()
                    .map(|(_, segment)| segment.profiles.0.len())
                    .sum(),
            );
            by_content.extend(
                segments
                    .into_iter()
                    .flat_map(|(_, segment)| segment.profiles.0),
            );
            let outdated = by_content.values_mut().filter(|p| p.revision < REVISION);
            outdated.for_each(|profile| profile.forget_verdicts());
            by_content
        };
        Ok(Self {
            folder,
            format,
            storage: storage.clone(),
            root: root.clone(),
            reporter: state.reporter.clone(),
            by_content: blocking(index).await?,
            unsaved: BTreeSet::new(),
            fetched: HashMap::default(),
        })
    }

    /// The profiles of `table`, with one for each of `files` that is not archived.
    pub(crate) async fn with_footers(
        state: &StateStore,
        table: &Table,
        files: Vec<&DataFile>,
    ) -> Result<Self> {
        let mut profiles = Self::load(state, &table.root, &table.storage, table.format).await?;
        profiles.read_footers(files).await?;
        Ok(profiles)
    }

    /// Stores what is new. It is only a cache, so a failure costs time and nothing else.
    pub(crate) async fn save(&mut self, state: &StateStore) {
        let unsaved = Vec::from_iter(std::mem::take(&mut self.unsaved));
        for ids in unsaved.chunks(PER_SEGMENT) {
            let profiles = ids
                .iter()
                .filter_map(|id| Some((id.clone(), self.by_content.get(id)?.clone())));
            let segment = Segment {
                profiles: VecMap(profiles.collect()),
            };
            if let Err(error) = state.append(&[FOLDER, &self.folder], segment).await {
                return log::warn!("{error}");
            }
        }
    }

    /// The profile of `file`, or an empty one if its footer has not been read.
    pub(crate) fn get(&self, file: &DataFile) -> &Profile {
        static UNKNOWN: LazyLock<Profile> = LazyLock::new(|| Profile {
            codec: UNKNOWN_CODEC.to_string(),
            ..Profile::default()
        });
        self.by_content
            .get(&file.meta.content)
            .map_or(&UNKNOWN, Box::as_ref)
    }

    pub(crate) fn has_footer(&self, file: &DataFile) -> bool {
        let profile = self.get(file);
        // Earlier releases profiled a `.gz` file as if its bytes were the text.
        let is_of_raw_gzip = file.compression != Codec::Uncompressed
            && profile.codec == Codec::Uncompressed.family();
        profile.revision >= REVISION && !is_of_raw_gzip
    }

    /// The encodings and codecs of `file` that another program chose.
    pub(crate) fn foreign_features(&self, file: &DataFile) -> BTreeSet<Feature> {
        match file.meta.codec {
            Some(_) => self.get(file).inherited.clone(),
            None => self.get(file).features_used.clone(),
        }
    }

    pub(crate) fn edit(&mut self, content: &str) -> &mut Profile {
        self.unsaved.insert(content.to_string());
        self.by_content.entry(content.to_string()).or_default()
    }

    /// The codec with its level, where the extension wrote the file and so knows it.
    pub(crate) fn codec_of(&self, file: &DataFile) -> String {
        file.meta
            .codec
            .map_or_else(|| self.get(file).codec.clone(), |codec| codec.to_string())
    }

    /// Reads the footer of each file that has no profile.
    pub(crate) async fn read_footers(&mut self, mut files: Vec<&DataFile>) -> Result<()> {
        files.retain(|file| !self.has_footer(file));
        self.update(files.clone(), ProfileTask::Footer).await?;
        // Recompression keeps the encodings of its source. So does a merge, but earlier releases
        // spread the newer ones of its first source over all its rows.
        for file in &files {
            let is_merged = file.name.as_ref().contains(MERGED_INFIX);
            let mut inherited = self.get(file).features_used.clone();
            inherited.retain(|feature| !(is_merged && feature.is_newer_encoding()));
            if file.meta.codec.is_some_and(|c| c != Codec::Tuned) && !inherited.is_empty() {
                self.edit(&file.meta.content).inherited = inherited;
            }
        }
        // A tuned file gets its profile as it is written, so these are from an earlier release.
        files.retain(|file| file.meta.codec == Some(Codec::Tuned));
        self.find_page_features(files).await
    }

    pub(crate) async fn find_page_features(&mut self, mut files: Vec<&DataFile>) -> Result<()> {
        files.retain(|file| self.format == Format::Parquet && self.get(file).obstacle.is_none());
        self.update(files, ProfileTask::PageFeatures).await
    }

    pub(crate) async fn find_merge_keys(&mut self, mut files: Vec<&DataFile>) -> Result<()> {
        // Earlier releases found a merge key without the row order.
        files.retain(|file| {
            self.get(file).merge_key.is_none() || self.get(file).row_order.is_none()
        });
        self.update(files, ProfileTask::MergeKey).await
    }

    pub(crate) async fn find_sort_keys(&mut self, mut files: Vec<&DataFile>) -> Result<()> {
        files.retain(|file| self.get(file).sort_key.is_none());
        self.update(files, ProfileTask::SortKey).await
    }

    /// Reads every row of each Parquet file whose entropy is not known.
    pub(crate) async fn find_entropies(&mut self, files: &[DataFile]) -> Result<()> {
        let unknown = files.iter().filter(|file| self.get(file).entropy.is_none());
        self.update(unknown.collect(), ProfileTask::Entropy).await
    }

    pub(crate) fn count_fetch(&mut self, file: &DataFile, usage: Usage) {
        let total = self.fetched.entry(file.meta.content.clone()).or_default();
        total.bytes += usage.bytes;
        total.requests += usage.requests;
    }

    /// Runs `task` on each of `files` that is online, in parallel.
    pub(crate) async fn update(
        &mut self,
        mut files: Vec<&DataFile>,
        task: ProfileTask,
    ) -> Result<()> {
        files.retain(|file| !file.object.is_offline());
        let run = |index: usize| {
            let file = files[index];
            let inspected = jobs::perform(
                &self.storage,
                Inspect {
                    object: file.object.clone(),
                    format: self.format,
                    compression: file.compression,
                    profile: self.get(file).clone(),
                    task: task.clone(),
                },
            );
            let reconcile = |outcome: Result<(Result<Profile, FormatError>, Usage)>| match outcome {
                Ok((Ok(profile), usage)) => Ok(Ok((profile, usage))),
                Ok((Err(error), _)) => Ok(Err(error.to_string())),
                Err(Error::Changed { .. }) => {
                    Ok(Err("it changed while the plan was being made".into()))
                }
                Err(Error::Archived { .. }) => Ok(Err(ARCHIVED.into())),
                Err(error) => Err(error),
            };
            inspected.map(reconcile).boxed()
        };
        let sizes: Vec<u64> = files.iter().map(|file| file.object.size).collect();
        let reads = sizes.iter().map(|size| task.reads(*size));
        let workers = jobs::workers(&self.storage, reads).await?;
        let profiles = self
            .reporter
            .run_all((Work::Inspect, &self.root), sizes, workers, run)
            .await?;
        for (file, profile) in files.into_iter().zip(profiles) {
            let content = &file.meta.content;
            match profile {
                Ok((profile, usage)) => {
                    *self.edit(content) = profile;
                    self.count_fetch(file, usage);
                }
                // This says nothing about the bytes, so it is not saved.
                Err(why) => {
                    let unread = Profile {
                        obstacle: Some(why),
                        ..self.get(file).clone()
                    };
                    self.by_content.insert(content.clone(), Box::new(unread));
                    self.unsaved.remove(content);
                }
            }
        }
        Ok(())
    }
}
