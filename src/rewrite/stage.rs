//! Writes new files to the staging area, checked against their sources and then read back.

use object_store::path::Path;
use serde::{Deserialize, Serialize};

use super::encode::{Failure, Task, Written};
use crate::clock::Millis;
use crate::concurrency::blocking;
use crate::error::Result;
use crate::format::{Blob, FormatError};
use crate::profile::{Profile, inspect};
use crate::state::staging::staged_key;
use crate::storage::attributes::Age;
use crate::storage::download::{fetch_all, no_room};
use crate::storage::jobs::{Digest, Job};
use crate::storage::location::key;
use crate::storage::object::newest;
use crate::storage::{ObjectVersion, Storage, external_tier, write};
use crate::table::format::NewFile;

/// The job that stages new files. Each run uses new keys, so a repeat only leaves work for vacuum.
#[derive(Serialize, Deserialize)]
pub(crate) struct Stage {
    pub(crate) sources: Vec<ObjectVersion>,
    pub(crate) task: Task,
    #[serde(with = "key")]
    pub(crate) folder: Path,
    /// The id of the external tier that `folder` is in.
    pub(crate) external_tier: Option<String>,
    pub(crate) at: Millis,
}

/// A staged file, with its profile if the job made one.
#[derive(Serialize, Deserialize)]
pub(crate) struct Staged {
    pub file: NewFile,
    /// The profile of a file with new pages, which would otherwise have to be fetched again.
    pub profile: Option<Box<Profile>>,
}

impl Job for Stage {
    const KIND: &'static str = "stage";
    type Output = Result<Vec<Staged>, FormatError>;

    fn sources(&self) -> &[ObjectVersion] {
        &self.sources
    }

    async fn run(self, storage: &Storage) -> Result<Self::Output> {
        let (first, task) = (&self.sources[0].key, self.task.clone());
        let sources = fetch_all(storage, &self.sources).await?;
        let lent = sources.clone();
        let write = move || {
            let read_footer = |file: Written| {
                let has_new_pages = task.write_spec.is_some() || task.layout.is_some();
                (
                    has_new_pages
                        .then(|| inspect::profile_of(file.blob.clone()))
                        .flatten(),
                    file,
                )
            };
            Ok(Vec::from_iter(
                task.write(&lent)?.into_iter().map(read_footer),
            ))
        };
        let files = blocking(write).await?;
        if let Some(cause) = sources.iter().find_map(Blob::failure) {
            return Err(storage.failed("read", first, cause));
        }
        let files = match files {
            Ok(files) => files,
            Err(Failure::FormatError(error)) => return Ok(Err(error)),
            Err(Failure::Disk(cause)) => return Err(no_room(storage, first, cause)),
        };

        let (mut staged, mut keys) = (Vec::new(), Vec::new());
        for (profile, file) in files {
            let key = external_tier::key_in(
                self.external_tier.as_deref(),
                &staged_key(&self.folder, self.at),
            );
            keys.push(key.clone());
            match store(storage, &newest(&self.sources).key, &key, &file).await {
                Ok(object) => staged.push(Staged {
                    file: NewFile {
                        object,
                        digest: file.digest,
                        // JSON has no infinity.
                        bounds: file
                            .bounds
                            .filter(|(least, greatest)| least.is_finite() && greatest.is_finite()),
                    },
                    profile: profile.map(Box::new),
                }),
                Err(error) => {
                    write::discard(storage, keys).await;
                    return Err(error);
                }
            }
        }
        Ok(Ok(staged))
    }
}

async fn store(
    storage: &Storage,
    source: &Path,
    key: &Path,
    file: &Written,
) -> Result<ObjectVersion> {
    write::upload(storage, key, file.blob.clone()).await?;
    write::copy_attributes(storage, source, key, Age::Inherited).await?;
    match storage.head(key).await? {
        Some(object) if Digest(object.clone()).run(storage).await? == file.digest => Ok(object),
        _ => Err(storage.failed("write", key, "it reads back differently")),
    }
}
