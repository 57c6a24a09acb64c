//! The calls of a [`Storage`] that need its cloud's own API.

use futures::FutureExt;
use futures::future::BoxFuture;
use object_store::path::Path;

use super::bucket::{Bucket, Survey};
use super::class_api::{ApiError, Restore, Written};
use super::client::{CONCURRENT_REQUESTS, Storage};
use super::external_tier;
use super::object::ObjectVersion;
use crate::concurrency::run_all;
use crate::error::Result;

/// How many times a write is tried while its outcome is unknown.
const UNSURE_TRIES: usize = 4;

/// Everything under `folder`, by key, with the classes that the store reports.
pub(crate) async fn list(storage: &Storage, folder: &Path) -> Result<Vec<ObjectVersion>> {
    let Some(class_api) = storage.class_api() else {
        return storage.list(folder).await;
    };
    let listed = class_api.list(folder).await;
    let mut objects = listed.map_err(|cause| storage.failed("list", folder, cause))?;
    objects.sort_unstable_by(|a, b| a.key.cmp(&b.key));
    Ok(objects)
}

pub(crate) async fn head(storage: &Storage, key: &Path) -> Result<Option<ObjectVersion>> {
    let Some(class_api) = storage
        .class_api()
        .filter(|_| external_tier::id_of(key).is_none())
    else {
        return storage.head(key).await;
    };
    let found = class_api.head(key).await;
    found.map_err(|cause| storage.failed("look up", key, cause))
}

/// Updates the class of each of `objects` with a HEAD request, which shows more than a listing.
pub(crate) async fn refresh(storage: &Storage, objects: Vec<&mut ObjectVersion>) -> Result<()> {
    let head = |index: usize| head(storage, &objects[index].key).boxed();
    let found = run_all(objects.len(), CONCURRENT_REQUESTS, head).await?;
    for (object, found) in objects.into_iter().zip(found) {
        if let Some(found) = found.filter(|found| found == object) {
            object.class = found.class;
        }
    }
    Ok(())
}

pub(crate) async fn bucket(storage: &Storage, survey: &Survey<'_>) -> Result<Bucket> {
    let Some(class_api) = storage.class_api() else {
        let mut bucket = Bucket::default();
        if storage.hides_classes() {
            bucket.cannot_read("settings", "ScopeBuilder::with_cloud");
        }
        return Ok(bucket);
    };
    let settings = class_api.bucket(survey).await;
    settings.map_err(|cause| storage.failed("read the bucket settings of", survey.folder, cause))
}

/// Requests `class` in place. Only reading the class back shows whether the store applied it.
pub(crate) async fn set(storage: &Storage, object: &ObjectVersion, class: &str) -> Result<Written> {
    let class_api = storage.require_class_api(&object.key)?;
    let written =
        until_sure(|| class_api.set_class(object, class, storage.context(storage.scratch()))).await;
    written.map_err(|cause| storage.failed("change the class of", &object.key, cause))
}

pub(crate) async fn restore(
    storage: &Storage,
    object: &ObjectVersion,
    restore: Restore,
) -> Result<()> {
    let started = storage
        .require_class_api(&object.key)?
        .restore(object, restore)
        .await;
    started.map_err(|cause| storage.failed("restore", &object.key, cause))
}

/// Retries `write` while its outcome is unknown. It must check its object before it writes.
pub(crate) async fn until_sure<'a>(
    write: impl Fn() -> BoxFuture<'a, Result<Written, ApiError>>,
) -> Result<Written, ApiError> {
    for _ in 1..UNSURE_TRIES {
        match write().await {
            Err(error) if error.is_unsure => {}
            outcome => return outcome,
        }
    }
    write().await
}
