//! Writes new files to the staging area, checked against their sources and then read back.

use object_store::path::Path;
use parking_lot::Mutex;

use super::Site;
use super::write::{Failure, Task, Written};
use crate::error::{Error, Result};
use crate::format::{Blob, Flaw, Spool};
use crate::lake::Object;
use crate::lake::live::LiveFile;
use crate::plan::Profile;
use crate::tasks::blocking;

pub(super) struct Staged {
    pub object: Object,
    pub digest: String,
    pub bounds: Option<(f64, f64)>,
    /// Of a tuned file, which would otherwise have to be fetched again.
    pub profile: Option<Box<Profile>>,
}

impl Site {
    /// Each key goes into `written` before it is used. The outer error is the storage's, and the
    /// inner one the files'.
    pub(super) async fn stage(
        &self,
        new_key: &(dyn Fn() -> Path + Sync),
        written: &Mutex<Vec<Path>>,
        inputs: &[&LiveFile],
        task: Task,
    ) -> Result<Result<Vec<Staged>, Flaw>> {
        let first = inputs[0];
        let sources = self.fetch_all(inputs).await?;
        let lent = sources.clone();
        let write = move || {
            let survey = |file: Written| {
                (
                    task.recipe
                        .as_ref()
                        .and_then(|_| Profile::of_parquet(file.blob.clone())),
                    file,
                )
            };
            Ok(Vec::from_iter(task.write(&lent)?.into_iter().map(survey)))
        };
        let files = blocking(write).await?;
        if let Some(cause) = sources.iter().find_map(Blob::failure) {
            return Err(self.volume.failed("read", &first.object.key, cause));
        }
        let files = match files {
            Ok(files) => files,
            Err(Failure::Flaw(flaw)) => return Ok(Err(flaw)),
            Err(Failure::Disk(cause)) => return Err(self.no_room(&first.name, cause)),
        };

        let mut staged = Vec::new();
        for (
            profile,
            Written {
                blob,
                digest,
                bounds,
            },
        ) in files
        {
            let key = new_key();
            written.lock().push(key.clone());
            self.volume.upload(&key, blob).await?;
            self.volume
                .copy_permissions(&first.object.key, &key)
                .await?;
            match self.volume.head(&key).await? {
                Some(object) if self.volume.digest(&object).await? == digest => {
                    staged.push(Staged {
                        object,
                        digest,
                        bounds,
                        profile: profile.map(Box::new),
                    });
                }
                _ => {
                    return Err(self
                        .volume
                        .failed("write", &key, "it reads back differently"));
                }
            }
        }
        Ok(Ok(staged))
    }

    /// The sources of a merge share one temporary file, however many they are.
    async fn fetch_all(&self, inputs: &[&LiveFile]) -> Result<Vec<Blob>> {
        if let [only] = inputs {
            return Ok(vec![self.volume.fetch(&only.object).await?]);
        }
        let mut spool = Spool::default();
        let mut extents = Vec::new();
        for input in inputs {
            let blob = self.volume.fetch(&input.object).await?;
            extents.push(spool.position()..spool.position() + blob.size());
            let append = move || std::io::copy(&mut blob.reader(), &mut spool).map(|_| spool);
            let appended = blocking(append).await?;
            spool = appended.map_err(|cause| self.no_room(&input.name, cause))?;
        }
        let slices = blocking(move || {
            let all = spool.finish()?;
            extents
                .into_iter()
                .map(|extent| all.slice(extent))
                .collect::<std::io::Result<_>>()
        });
        slices
            .await?
            .map_err(|cause| self.no_room(&inputs[0].name, cause))
    }

    fn no_room(&self, name: &Path, cause: impl std::fmt::Display) -> Error {
        let folder = std::env::temp_dir();
        let cause = format!(
            "{cause} (temporary files go to {}; TMPDIR changes that)",
            folder.display()
        );
        self.volume.failed("make a temporary copy of", name, cause)
    }
}
