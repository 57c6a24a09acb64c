//! The ways back from a publish under new names that cannot be finished.

use super::verify;
use crate::concurrency::blocking;
use crate::error::{Result, fail};
use crate::format::Blob;
use crate::state::TableLock;
use crate::state::snapshot::{Change, FileMeta, Overlay, PublishStep};
use crate::state::staging::staged_key;
use crate::storage::class_api::Deleted;
use crate::storage::download::fetch_all;
use crate::storage::location::parent;
use crate::storage::{ObjectVersion, external_tier, write};
use crate::table::event::{Event, EventKind};
use crate::table::location::TableLocation;

/// Deletes the `targets` of a change whose sources are all still in the folder.
pub(crate) async fn take_back(
    location: &TableLocation,
    change: &Change,
    targets: Vec<ObjectVersion>,
    lock: &TableLock,
) -> Result<Event> {
    // Without the merged file, the sources that are back hold the only copy of their rows.
    if change.meta.is_put_back && !verify::are_intact(location, &change.sources).await? {
        return Ok(lost_merge(location, change));
    }
    for target in targets {
        lock.check()?;
        if let Deleted::Refused(why) = write::delete_version(&location.storage, &target).await? {
            fail!(
                Repair,
                "{} repeats the rows of other files and cannot be deleted: {why}; allow that, and \
                 run scope_publish again",
                location.storage.locate(&target.key)
            );
        }
    }
    Ok(verify::dropped(
        location,
        change,
        "a source was replaced or deleted, or the new name is taken",
    ))
}

/// The bytes of the sources of a merge, for the case that only some can be deleted. A disk needs
/// none, as the files of one merge have one owner and folder.
pub(super) async fn hold_sources(location: &TableLocation, change: &Change) -> Option<Vec<Blob>> {
    let keys = || change.sources.iter().map(|source| &source.key);
    let is_at_home = keys()
        .chain([&change.staged.key])
        .all(|key| external_tier::id_of(key).is_none());
    if change.sources.len() < 2
        || change.meta.is_put_back
        || !is_at_home
        || location.storage.is_local(&change.target)
    {
        return None;
    }
    // An error here would leave the rows doubled for certain, to guard against a rare refusal.
    fetch_all(&location.storage, &change.sources).await.ok()
}

/// Stages the sources that `change` has deleted, and gives the change that puts them back in place
/// of its `targets`. `None` if some of them are not at hand.
pub(super) async fn put_back(
    location: &TableLocation,
    overlay: &Overlay,
    (change, targets): (&Change, &[ObjectVersion]),
    (originals, deleted): (Option<Vec<Blob>>, &[Deleted]),
) -> Result<Option<Change>> {
    let Some(originals) = originals else {
        return Ok(None);
    };
    let (storage, now, mut outputs) = (&location.storage, location.state.now(), Vec::new());
    for ((source, blob), deleted) in change.sources.iter().zip(originals).zip(deleted) {
        // Only a look tells, as a deletion whose answer was lost fails when it is sent again.
        if *deleted != Deleted::Done && storage.head(&source.key).await?.is_some() {
            continue;
        }
        let key = staged_key(&parent(&change.staged.key), now);
        write::upload(storage, &key, blob.clone()).await?;
        let content = blocking(move || blob.digest()).await?;
        let placed = overlay
            .placements
            .iter()
            .find(|placed| placed.object == *source);
        let meta = placed.map_or_else(|| FileMeta::new(source), |placed| placed.meta.clone());
        outputs.push(Change {
            sources: Vec::new(),
            target: source.key.clone(),
            staged: storage
                .head(&key)
                .await?
                .ok_or_else(|| storage.failed("write", &key, "it is missing"))?,
            meta: FileMeta {
                content: content.map_err(|cause| storage.failed("read", &source.key, cause))?,
                tier: change.meta.moved_from.clone(),
                is_copied: true,
                is_put_back: true,
                ..meta
            },
            at: now,
            step: PublishStep::Adding,
            more: Vec::new(),
        });
    }
    let mut outputs = outputs.into_iter();
    Ok(outputs.next().map(|first| Change {
        sources: targets.to_vec(),
        more: outputs.collect(),
        ..first
    }))
}

/// Whether `undo` puts back the sources of `change`.
pub(super) fn undoes(undo: &Change, change: &Change) -> bool {
    undo.meta.is_put_back
        && undo
            .sources
            .iter()
            .any(|source| source.key == change.target)
}

/// The report on a change that can go neither on nor back, for the cause `why`.
pub(super) fn stuck(location: &TableLocation, change: &Change, why: &str) -> Event {
    let detail = format!(
        "CONFLICT: {why}. Other engines read its rows twice, and the extension once, until you \
         allow that and run scope_publish again"
    );
    location.event(
        &change.target,
        EventKind::Conflict,
        change.staged.size,
        Some(detail),
    )
}

/// The report on an `undo` whose merged file has gone.
fn lost_merge(location: &TableLocation, undo: &Change) -> Event {
    let detail = format!(
        "CONFLICT: another program replaced or deleted this file while its sources were being put \
         back. Those that are back stay. All its rows are in {} until that is vacuumed",
        location.storage.locate(&parent(&undo.staged.key))
    );
    let merged = &undo.sources[0];
    location.event(&merged.key, EventKind::Conflict, merged.size, Some(detail))
}
