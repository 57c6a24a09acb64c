//! Runs each step of an apply and a publish on empty objects, and deletes them again.

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{
    Attribute, AttributeValue, Attributes, GetOptions, ObjectStoreExt, PutOptions, TagSet,
};

use super::Folders;
use crate::cost::PriceBook;
use crate::error::{Error, Result, refuse};
use crate::format::Blob;
use crate::storage::bucket::{Bucket, Survey};
use crate::storage::class_api::{Deleted, Written, scratch_key};
use crate::storage::local::Put;
use crate::storage::{ObjectVersion, Storage, classes, replaceable, write};

/// How many of the folder's objects are looked at.
const SAMPLES: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Verdict {
    Works,
    Note,
    Warning,
    Missing,
}

/// What became of one step, or what one setting is.
pub(super) struct Finding {
    pub step: String,
    pub verdict: Verdict,
    pub detail: Option<String>,
}

pub(super) struct Trial<'a> {
    storage: &'a Storage,
    folders: &'a Folders,
    findings: Vec<Finding>,
    /// The keys that may have been written.
    written: Vec<Path>,
}

impl<'a> Trial<'a> {
    pub(super) async fn run(storage: &'a Storage, folders: &'a Folders) -> (Vec<Finding>, Bucket) {
        let mut trial = Self {
            storage,
            folders,
            findings: Vec::new(),
            written: Vec::new(),
        };
        let samples = trial.look().await;
        let bucket = match &samples {
            // A store that does not answer would keep each further step waiting.
            Err(false) => None,
            _ => {
                trial
                    .read_settings(samples.as_deref().unwrap_or_default())
                    .await
            }
        };
        // A bucket that locks new objects would keep those of the trial.
        let is_open =
            |bucket: &&Bucket| bucket.obstacle.is_none() && bucket.rewrite_obstacle.is_none();
        if bucket.as_ref().filter(is_open).is_some() {
            trial.change(samples.unwrap_or_default().first()).await;
            trial.clean_up().await;
        }
        let Folders { table, state, .. } = folders;
        if state.is_on_cloud() && state.store != table.store {
            let detail = format!(
                "it is in another bucket; run scope check {} too",
                state.store
            );
            trial.say(Verdict::Warning, "the lake was not tried", Some(detail));
        }
        (trial.findings, bucket.unwrap_or_default())
    }

    fn say(&mut self, verdict: Verdict, step: &str, detail: Option<String>) {
        let step = step.to_string();
        self.findings.push(Finding {
            step,
            verdict,
            detail,
        });
    }

    /// Records the `outcome` of `step`, whose failure is `verdict`, and gives its value.
    fn record<T>(&mut self, verdict: Verdict, step: &str, outcome: Result<T>) -> Option<T> {
        let cause = outcome.as_ref().err().map(|error| match error {
            Error::Storage { cause, .. } => short(cause),
            other => other.to_string(),
        });
        self.say(
            if cause.is_some() {
                verdict
            } else {
                Verdict::Works
            },
            step,
            cause,
        );
        outcome.ok()
    }

    /// Some of the folder's objects, the newest first. An error tells whether it was a denial.
    async fn look(&mut self) -> Result<Vec<ObjectVersion>, bool> {
        let (storage, folder) = (self.storage, &self.folders.table.key);
        let listing = storage
            .store
            .list(Some(folder))
            .take(SAMPLES)
            .map_ok(ObjectVersion::from);
        let listed = listing
            .try_collect()
            .await
            .map_err(|cause| storage.failed("list", folder, cause));
        let is_denied = listed
            .as_ref()
            .is_err_and(|error| error.kind() == Some(crate::ErrorKind::FixRequest));
        let mut samples: Vec<ObjectVersion> = self
            .record(Verdict::Missing, "list the folder", listed)
            .ok_or(is_denied)?;
        samples.sort_by_key(|object| std::cmp::Reverse(object.modified));
        match samples.first() {
            // A look-up takes the right to read, and unlike a read it wakes no idle file.
            Some(object) => drop(self.record(
                Verdict::Missing,
                "read its files",
                classes::head(storage, &object.key).await,
            )),
            None if !folder.as_ref().is_empty()
                && matches!(storage.head(folder).await, Ok(Some(_))) =>
            {
                let detail = "the URL names a file; name the folder that holds it".to_string();
                self.say(Verdict::Missing, "read its files", Some(detail));
                return Err(false);
            }
            None => self.say(
                Verdict::Warning,
                "read its files",
                Some("it has none; is the URL right?".into()),
            ),
        }
        Ok(samples)
    }

    async fn read_settings(&mut self, samples: &[ObjectVersion]) -> Option<Bucket> {
        const STEP: &str = "read the bucket's settings";
        let Folders { table, state, .. } = self.folders;
        let survey = Survey {
            folder: &table.key,
            samples: &Vec::from_iter(samples),
            staging: Some(&self.folders.staging),
            lake: (state.store == table.store).then_some(&state.key),
        };
        let bucket = match classes::bucket(self.storage, &survey).await {
            Ok(bucket) if self.storage.class_api().is_none() || !bucket.unread.is_empty() => bucket,
            outcome => self.record(Verdict::Missing, STEP, outcome)?,
        };
        for unread in &bucket.unread {
            self.say(
                Verdict::Warning,
                &format!("read the bucket's {}", unread.setting),
                Some(format!("it takes {}", unread.needs)),
            );
        }
        if let Some(why) = bucket.obstacle.clone().or(bucket.rewrite_obstacle.clone()) {
            self.say(
                Verdict::Missing,
                "write new objects",
                Some(format!("{why}, so none was written")),
            );
        }
        let expiry = bucket.rules.iter().filter(|rule| rule.to.is_none()).count();
        let notes = [
            (bucket.replaced_days > 0.0).then(|| match bucket.replaced_days {
                f64::INFINITY => {
                    "replaced objects are billed for good, since no rule expires old versions"
                        .to_string()
                }
                days => format!("replaced objects are billed for {days} more days"),
            }),
            (bucket.replaced_days > 0.0).then(|| {
                "the empty objects of this trial stay as old versions for as long".to_string()
            }),
            (expiry > 0).then(|| {
                "lifecycle rules delete files here, and a change puts that off".to_string()
            }),
            (expiry < bucket.rules.len())
                .then(|| "lifecycle rules move files here to colder classes".to_string()),
            bucket
                .automatic
                .map(|_| "the bucket picks its own classes, so only codecs change".to_string()),
        ];
        for note in notes.into_iter().flatten().chain(bucket.notes.clone()) {
            self.say(Verdict::Note, &note, None);
        }
        Some(bucket)
    }

    /// Takes an object through the steps of a rewrite, a move and a merge. `file` is one of the user's.
    async fn change(&mut self, file: Option<&ObjectVersion>) {
        use Verdict::{Missing, Warning};
        let (storage, folders) = (self.storage, self.folders);
        let is_cloud = storage.class_api().is_some();
        let step = format!("write in {}", storage.locate(&folders.staging));
        let staged = self.write(&step, &folders.staging).await;
        if let Some(lake) = &folders.lake {
            self.write("write in the lake", lake).await;
        }
        if let Some(staged) = staged.as_ref().filter(|_| is_cloud) {
            let read = storage.fetch(staged).await;
            self.record(Missing, "read that back", read);
            let refused = self.refuses_overwrite(staged).await;
            self.record(
                Missing,
                "write only if absent, as a lake in this bucket needs",
                refused,
            );
            let aborted = self.abort_upload().await;
            self.record(Warning, "start and abort an upload in parts", aborted);
        }
        if let Some(file) = file.filter(|_| is_cloud && staged.is_some()) {
            let obstacle =
                replaceable::obstacle(storage, std::slice::from_ref(file), false, &folders.staging)
                    .await;
            let step = format!(
                "keep the owner, ACL and locks of {}",
                file.key.filename().unwrap_or_default()
            );
            self.record(
                Missing,
                &step,
                obstacle.and_then(|why| why.map_or(Ok(()), |why| Err(Error::Refused(why)))),
            );
        }
        let step = if is_cloud {
            "write in the table's folder"
        } else {
            "write another"
        };
        let Some(mut target) = self.write(step, &folders.table.key).await else {
            return;
        };
        if storage.classes().is_some() && PriceBook::of_cloud(folders.table.scheme()) != Some("gcs")
        {
            let tagged = self.tag(&target).await;
            target = self
                .record(Warning, "write tags, which tagged files need", tagged)
                .unwrap_or(target);
        }
        if let Some(staged) = &staged {
            let content_type = self.content_type(&target).await.ok();
            let replaced = self.replace(&target, staged).await;
            target = self
                .record(Missing, "replace a file with a staged one", replaced)
                .unwrap_or(target);
            if self.content_type(&target).await.ok() != content_type {
                let detail = "the store's copy takes that of the staged file".to_string();
                self.say(Warning, "keep its content type", Some(detail));
            }
            if is_cloud {
                let kept = self.keeps_conditions(staged, &target).await;
                self.record(Warning, "replace it only if it is unchanged", kept);
            }
        }
        if let Some(class) = storage.classes().map(|classes| classes.cool()) {
            let moved = self.change_class(&target, class).await;
            let verdict = if matches!(moved, Err(Error::Refused(_))) {
                Warning
            } else {
                Missing
            };
            self.record(verdict, &format!("change its class to {class}"), moved);
        }
        let deleted = self.delete(&target.key).await;
        self.record(
            Warning,
            "delete it, which merges, sorts and compressed text need",
            deleted,
        );
    }

    async fn write(&mut self, step: &str, folder: &Path) -> Option<ObjectVersion> {
        let key = scratch_key(folder);
        let written = write::upload(self.storage, &key, Blob::from_bytes(Bytes::new())).await;
        self.written.extend(written.is_ok().then(|| key.clone()));
        let found = match written {
            Ok(()) => self.current(&key).await,
            Err(error) => Err(error),
        };
        self.record(Verdict::Missing, step, found)
    }

    async fn current(&self, key: &Path) -> Result<ObjectVersion> {
        let found = classes::head(self.storage, key).await?;
        found.ok_or_else(|| self.storage.failed("look up", key, "it is missing"))
    }

    async fn refuses_overwrite(&self, object: &ObjectVersion) -> Result<()> {
        match write::create(self.storage, &object.key, Bytes::new(), &object.key).await? {
            true => refuse!("the store ignores the condition; keep the lake on a disk"),
            false => Ok(()),
        }
    }

    async fn abort_upload(&self) -> Result<()> {
        let key = scratch_key(&self.folders.staging);
        let failed = |cause| self.storage.failed("write", &key, cause);
        let mut upload = self
            .storage
            .store
            .put_multipart(&key)
            .await
            .map_err(failed)?;
        upload.abort().await.map_err(failed)
    }

    async fn tag(&self, object: &ObjectVersion) -> Result<ObjectVersion> {
        let mut tags = TagSet::default();
        tags.push("scope", "check");
        let options = PutOptions {
            attributes: Attributes::from_iter([(
                Attribute::ContentType,
                "application/x-scope-check",
            )]),
            ..tags.into()
        };
        let put = self
            .storage
            .store
            .put_opts(&object.key, Bytes::new().into(), options)
            .await;
        put.map_err(|cause| self.storage.failed("write", &object.key, cause))?;
        self.current(&object.key).await
    }

    async fn content_type(
        &self,
        object: &ObjectVersion,
    ) -> object_store::Result<Option<AttributeValue>> {
        let head = self
            .storage
            .store
            .get_opts(&object.key, GetOptions::new().with_head(true));
        Ok(head.await?.attributes.get(&Attribute::ContentType).cloned())
    }

    async fn replace(
        &self,
        target: &ObjectVersion,
        staged: &ObjectVersion,
    ) -> Result<ObjectVersion> {
        let staged = self.current(&staged.key).await?;
        match write::replace(self.storage, target, &staged, None).await? {
            Put::Refused(why) => Err(Error::Refused(why)),
            Put::Unknown if self.storage.class_api().is_some() => {
                refuse!("the store refused its condition")
            }
            Put::Landed(_) | Put::Unknown => self.current(&target.key).await,
        }
    }

    async fn keeps_conditions(&self, staged: &ObjectVersion, target: &ObjectVersion) -> Result<()> {
        let staged = self.current(&staged.key).await?;
        let ignores = self
            .storage
            .require_class_api(&target.key)?
            .ignores_conditions(&staged, &target.key)
            .await;
        match ignores.map_err(|cause| self.storage.failed("write", &target.key, cause))? {
            true => refuse!(
                "the store ignores the condition, so a write at the moment of a publish would be lost"
            ),
            false => Ok(()),
        }
    }

    async fn change_class(&self, target: &ObjectVersion, class: &str) -> Result<()> {
        if let Written::Refused(why) =
            classes::set(self.storage, &self.current(&target.key).await?, class).await?
        {
            return Err(Error::Refused(why));
        }
        match self.current(&target.key).await?.class_name() {
            Some(found) if found == class => Ok(()),
            found => refuse!("the store reports {}", found.unwrap_or("no class")),
        }
    }

    async fn delete(&mut self, key: &Path) -> Result<()> {
        match write::delete_version(self.storage, &self.current(key).await?).await? {
            Deleted::Done => self.written.retain(|written| written != key),
            Deleted::Changed => refuse!("the store refused its condition"),
            Deleted::Refused(why) => return Err(Error::Refused(why)),
        }
        Ok(())
    }

    async fn clean_up(&mut self) {
        let mut is_clean = !self.written.is_empty();
        for key in std::mem::take(&mut self.written) {
            if let Err(error) = write::delete(self.storage, &key).await {
                // Only a vacuum deletes in the staging folder, and without it nothing is saved.
                let verdict = if key.prefix_matches(&self.folders.staging) {
                    Verdict::Missing
                } else {
                    Verdict::Warning
                };
                let step = format!(
                    "delete the empty {}, which is left behind",
                    self.storage.locate(&key)
                );
                self.record::<()>(verdict, &step, Err(error));
                is_clean = false;
            }
        }
        if is_clean {
            self.say(Verdict::Works, "delete staged files", None);
        }
    }
}

/// `cause` without the request and the timings that `object_store` puts before a store's answer.
fn short(cause: &str) -> String {
    let answer = cause.split_once("status code: ").map(|(_, answer)| answer);
    let Some(answer) = answer else {
        return cause.to_string();
    };
    let tags = ["<Error>", "</Error>", "<Code>", "</Code>", "</Message>"];
    let plain = tags
        .iter()
        .fold(answer.replace("<Message>", " "), |text, tag| {
            text.replace(tag, "")
        });
    format!("the store answered {}", plain.trim_end_matches([':', ' ']))
}
