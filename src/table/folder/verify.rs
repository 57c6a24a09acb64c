//! What both kinds of publish share: checking a file's bytes, and recording the outcome.

use futures::FutureExt;
use futures::future::{BoxFuture, OptionFuture};
use object_store::path::Path;

use crate::concurrency::run_all;
use crate::error::{Error, Result};
use crate::progress::Work;
use crate::state::snapshot::{Change, FileMeta, Overlay, Placement};
use crate::storage::local::Put;
use crate::storage::{CONCURRENT_REQUESTS, ObjectVersion, external_tier, jobs, write};
use crate::table::event::{Event, EventKind};
use crate::table::location::TableLocation;

/// The most files to publish at once. More would run out of file handles.
const MAX_PUBLISHED_AT_ONCE: usize = 256;

pub(crate) const UNSOUND: &str = "it is missing or damaged";

/// Runs a publish task for each of `sizes`, enough at once for a cluster to batch local digests.
pub(crate) async fn publish_all<'a, T: Send + 'a>(
    location: &TableLocation,
    sizes: Vec<u64>,
    task: impl Fn(usize) -> BoxFuture<'a, Result<T>> + Send + Sync,
) -> Result<Vec<T>> {
    let digested = sizes
        .iter()
        .copied()
        .filter(|_| location.storage.is_local(&location.root.key));
    let limit = jobs::workers(&location.storage, digested)
        .await?
        .min(MAX_PUBLISHED_AT_ONCE);
    location.run_all(Work::Publish, sizes, limit, task).await
}

/// `object`, if it holds the very bytes that were verified when `change` was staged.
pub(crate) async fn verified(
    location: &TableLocation,
    object: Option<&ObjectVersion>,
    change: &Change,
) -> Result<Option<ObjectVersion>> {
    let Some(object) = object else {
        return Ok(None);
    };
    let is_sound = has_bytes(location, object, &change.staged, &change.meta.content).await?;
    Ok(is_sound.then(|| object.clone()))
}

/// Whether `object` holds the bytes of `staged`, which have this `digest`.
pub(crate) async fn has_bytes(
    location: &TableLocation,
    object: &ObjectVersion,
    staged: &ObjectVersion,
    digest: &str,
) -> Result<bool> {
    if object.size != staged.size {
        return Ok(false);
    }
    // A cloud's tag vouches for the bytes. A disk's is made of inode, time and size.
    let is_vouched = !location.storage.is_local(&object.key)
        && object.e_tag.is_some()
        && object.version() == staged.version();
    if is_vouched {
        return Ok(true);
    }
    match jobs::digest(&location.storage, object).await {
        Err(Error::Changed { .. } | Error::Archived { .. }) => Ok(false),
        found => Ok(found? == digest),
    }
}

pub(crate) async fn verified_at(
    location: &TableLocation,
    key: &Path,
    change: &Change,
) -> Result<Option<ObjectVersion>> {
    verified(location, location.storage.head(key).await?.as_ref(), change).await
}

/// `target`, which was found in place, once the copy that made it has been finished.
pub(crate) async fn finished(
    location: &TableLocation,
    target: Option<ObjectVersion>,
    change: &Change,
) -> Result<Option<ObjectVersion>> {
    let finish = |target| write::finish_copy(&location.storage, &change.staged.key, target);
    OptionFuture::from(target.map(finish)).await.transpose()
}

/// The object that `put` was to write for `change`, or why the store refused it.
pub(crate) async fn written(
    location: &TableLocation,
    put: Put,
    change: &Change,
) -> Result<Result<Option<ObjectVersion>, String>> {
    Ok(match put {
        Put::Landed(object) => Ok(Some(object)),
        Put::Unknown => Ok(finished(
            location,
            verified_at(location, &change.target, change).await?,
            change,
        )
        .await?),
        Put::Refused(why) => Err(why),
    })
}

/// Records that `change` is now `object` in the folder.
pub(crate) fn place(
    location: &TableLocation,
    overlay: &mut Overlay,
    object: ObjectVersion,
    change: Change,
) {
    let meta = FileMeta {
        awaits_class: location.storage.classes().is_some()
            && external_tier::id_of(&object.key).is_none(),
        moved_from: None,
        is_unmanaged: false,
        is_put_back: false,
        ..change.meta
    };
    overlay.placements.push(Placement { object, meta });
}

pub(crate) fn dropped(location: &TableLocation, change: &Change, why: &str) -> Event {
    let detail = format!("the staged copy is not published: {why}");
    location.event(
        &change.target,
        EventKind::Dropped,
        change.staged.size,
        Some(detail),
    )
}

/// Whether the folder still holds each of `objects`.
pub(crate) async fn are_intact(
    location: &TableLocation,
    objects: &[ObjectVersion],
) -> Result<bool> {
    let check = |index: usize| location.storage.holds(&objects[index]).boxed();
    let held = run_all(objects.len(), CONCURRENT_REQUESTS, check).await?;
    Ok(held.into_iter().all(|held| held))
}
