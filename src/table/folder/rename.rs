//! Publishes changes that give rows a new key: merges, sorts, compressed text, external tier moves.
//!
//! The new file is added before any source is deleted, so a plain reader never misses a row.
//! Each step is committed before it is taken, so a reader with the extension never sees one twice.

use std::collections::HashSet;

use futures::FutureExt;
use object_store::path::Path;

use super::marker::{self, marker_key};
use super::ownership::{Forbids, find_claims};
use super::undo::{self, take_back, undoes};
use super::verify::{self, UNSOUND, are_intact};
use super::{reconcile, storage_class};
use crate::concurrency::{run_all, workers};
use crate::error::{Result, fail, refuse};
use crate::state::TableLock;
use crate::state::last_commit::NOTICE;
use crate::state::snapshot::{Change, MergeRecord, Overlay, PublishStep, Snapshot};
use crate::storage::attributes::Age;
use crate::storage::class_api::Deleted;
use crate::storage::location::parent;
use crate::storage::object::newest;
use crate::storage::{CONCURRENT_REQUESTS, ObjectVersion, external_tier, replaceable, write};
use crate::table::event::{Event, EventKind};
use crate::table::location::TableLocation;

/// Those of `changes` whose sources can all be deleted with nothing lost, or that have begun. The
/// others are dropped before anything is written to the folder.
pub(crate) async fn feasible(
    location: &TableLocation,
    changes: Vec<Change>,
    events: &mut Vec<Event>,
) -> Result<Vec<Change>> {
    let obstacle = async |change: &Change| {
        let staged = &change.staged.key;
        let staging = external_tier::key_in(external_tier::id_of(staged), &parent(staged));
        match change.step {
            PublishStep::Staged => {
                replaceable::obstacle(&location.storage, &change.sources, true, &staging).await
            }
            _ => Ok(None),
        }
    };
    let obstacles = run_all(changes.len(), workers(), |index| {
        obstacle(&changes[index]).boxed()
    })
    .await?;
    let mut feasible = Vec::new();
    for (change, obstacle) in changes.into_iter().zip(obstacles) {
        match obstacle {
            Some(why) => events.push(verify::dropped(location, &change, &why)),
            None => feasible.push(change),
        }
    }
    Ok(feasible)
}

/// Publishes `changes` under their new keys. `overlay` is what should follow `head`, less those.
pub(crate) async fn rename_all(
    location: &TableLocation,
    head: &Snapshot,
    mut overlay: Overlay,
    mut changes: Vec<Change>,
    events: &mut Vec<Event>,
    lock: &TableLock,
) -> Result<()> {
    // A change that is being undone goes no further.
    let undoing = Vec::from_iter(
        changes
            .iter()
            .filter(|change| change.meta.is_put_back)
            .cloned(),
    );
    overlay
        .changes
        .extend(changes.extract_if(.., |change| undoing.iter().any(|undo| undoes(undo, change))));
    let (head, undoing) = rename(location, head, overlay, changes, events, lock).await?;
    if !undoing.is_empty() {
        let mut overlay = head.overlay.clone();
        overlay.changes.retain(|change| !undoing.contains(change));
        rename(location, &head, overlay, undoing, events, lock).await?;
    }
    Ok(())
}

/// Takes `changes` through their steps. Gives the last snapshot, and the changes in it that put
/// back the sources of those whose deletions were refused.
async fn rename(
    location: &TableLocation,
    head: &Snapshot,
    mut overlay: Overlay,
    mut changes: Vec<Change>,
    events: &mut Vec<Event>,
    lock: &TableLock,
) -> Result<(Snapshot, Vec<Change>)> {
    let marker = marker_key(
        &location.state.id,
        &marker_folder(location, &changes),
        &location.root,
    );
    let with = |overlay: &Overlay, changes: &[Change]| {
        let mut both = overlay.clone();
        both.changes.extend_from_slice(changes);
        both
    };
    let begun = |change: &Change| Change {
        step: change.step.max(PublishStep::Adding),
        ..change.clone()
    };
    let all = Vec::from_iter(changes.iter().map(begun));
    claim(location, &marker, &with(&overlay, &all), head).await?;
    // Another lake may have published the same merge and taken its marker away since the folder
    // was listed. Its file has the name and the bytes of ours, and must never be taken back.
    let listing = reconcile::list_folder(location).await?;
    changes.retain(|change| {
        let is_whole = change.sources.iter().all(|source| listing.holds(source));
        let goes_on = is_whole || change.step != PublishStep::Staged;
        events.extend(
            (!goes_on)
                .then(|| verify::dropped(location, change, "a source was replaced or deleted")),
        );
        goes_on
    });
    let changes = Vec::from_iter(changes.iter().map(begun));
    lock.check()?;
    let head = reconcile::commit_publish(location, Some(head), with(&overlay, &changes)).await?;

    if location.state.root.is_on_cloud() {
        tokio::time::sleep(NOTICE).await;
    }
    let add = |index: usize| add(location, &changes[index], lock).boxed();
    let size = |change: &Change| change.outputs().map(|new| new.staged.size).sum();
    let sizes = changes.iter().map(size).collect();
    let outcomes = verify::publish_all(location, sizes, add).await?;
    let mut added = Vec::new();
    for (change, outcome) in changes.into_iter().zip(outcomes) {
        match outcome {
            Ok(targets) => {
                let is_resumed = change.step == PublishStep::Deleting;
                added.push((
                    Change {
                        step: PublishStep::Deleting,
                        ..change
                    },
                    targets,
                    is_resumed,
                ));
            }
            Err(event) => events.push(event),
        }
    }
    let changes: Vec<Change> = added.iter().map(|(change, ..)| change.clone()).collect();
    lock.check()?;
    let mut head =
        reconcile::commit_publish(location, Some(&head), with(&overlay, &changes)).await?;
    marker::mark(
        &location.state,
        &location.storage,
        &marker,
        &location.root,
        &head.overlay,
    )
    .await?;

    let (mut undoing, mut untouched) = (Vec::new(), Vec::new());
    for (mut change, targets, is_resumed) in added {
        let originals = undo::hold_sources(location, &change).await;
        // The last moment at which the new files can be taken back.
        if !is_resumed && !are_intact(location, &change.sources).await? {
            events.push(take_back(location, &change, targets, lock).await?);
            continue;
        }
        let deleted = delete_sources(location, &change, &targets, lock).await?;
        let sources = || change.sources.iter().zip(&deleted);
        let refusal = sources().find_map(|(source, deleted)| match deleted {
            Deleted::Refused(why) => Some(format!(
                "{} cannot be deleted: {why}",
                location.storage.locate(&source.key)
            )),
            _ => None,
        });
        if let Some(why) = &refusal
            && !change.meta.is_put_back
            && deleted.iter().all(|d| matches!(d, Deleted::Refused(_)))
            // A store may also refuse to delete what an earlier try has deleted.
            && are_intact(location, &change.sources).await?
        {
            events.push(verify::dropped(location, &change, why));
            untouched.push((
                Change {
                    step: PublishStep::Adding,
                    ..change
                },
                targets,
            ));
            continue;
        }
        let event =
            |object: &ObjectVersion, kind| location.event(&object.key, kind, object.size, None);
        events.extend(targets.iter().map(|target| event(target, EventKind::Added)));
        let gone = sources().filter(|(_, deleted)| **deleted == Deleted::Done);
        events.extend(gone.map(|(source, _)| event(source, EventKind::Deleted)));
        if let Some(why) = refusal {
            let undo = undo::put_back(
                location,
                &overlay,
                (&change, &targets),
                (originals, &deleted),
            )
            .await?;
            events.push(match &undo {
                Some(_) => verify::dropped(
                    location,
                    &change,
                    &format!("{why}, so the other sources are put back"),
                ),
                None => undo::stuck(location, &change, &why),
            });
            undoing.extend(undo);
            overlay.changes.push(change);
            continue;
        }
        for (source, _) in
            sources().filter(|(_, deleted)| **deleted == Deleted::Changed && !is_resumed)
        {
            events.extend(lost_source(location, source, &targets[0]).await?);
        }
        overlay.changes.retain(|other| !undoes(&change, other));
        let more = std::mem::take(&mut change.more).into_iter();
        let more = Vec::from_iter(more.map(|more| Change {
            sources: change.sources.clone(),
            ..more
        }));
        for (output, target) in [change].into_iter().chain(more).zip(targets) {
            record(location, &mut overlay, output, target);
        }
    }
    overlay.changes.extend_from_slice(&undoing);
    if !untouched.is_empty() {
        // Readers must be back on the sources before the new files go.
        let changes = Vec::from_iter(untouched.iter().map(|(change, _)| change.clone()));
        lock.check()?;
        head = reconcile::commit_publish(location, Some(&head), with(&overlay, &changes)).await?;
        for (change, targets) in untouched {
            take_back(location, &change, targets, lock).await?;
        }
    }
    marker::mark(
        &location.state,
        &location.storage,
        &marker,
        &location.root,
        &overlay,
    )
    .await?;
    lock.check()?;
    Ok((
        reconcile::commit_publish(location, Some(&head), overlay).await?,
        undoing,
    ))
}

/// The table's folder, or for a table of one file, the folder of that file.
pub(crate) fn marker_folder(location: &TableLocation, changes: &[Change]) -> Path {
    let is_inside = |change: &Change| parent(&change.target).prefix_matches(&location.root.key);
    match changes.iter().all(is_inside) {
        true => location.root.key.clone(),
        false => parent(&location.root.key),
    }
}

/// Writes this lake's marker and then looks for another's, so that of two lakes that start
/// together at least one stops.
async fn claim(
    location: &TableLocation,
    marker: &Path,
    overlay: &Overlay,
    head: &Snapshot,
) -> Result<()> {
    let is_first = location.storage.head(marker).await?.is_none();
    marker::mark(
        &location.state,
        &location.storage,
        marker,
        &location.root,
        overlay,
    )
    .await?;
    let objects = reconcile::list_folder(location).await?.objects;
    let claims = find_claims(&location.state, &location.storage, &location.root, &objects).await?;
    let mut claims = overlay
        .changes
        .iter()
        .filter_map(|change| claims.on(&change.target, true));
    if let Some(claim) = claims.find(|claim| claim.forbids == Forbids::Anything) {
        if is_first && !head.overlay.is_mid_publish() {
            marker::unmark(&location.state, &location.storage, marker).await?;
        }
        refuse!("cannot publish '{}': {}", location.name, claim.reason);
    }
    Ok(())
}

/// For each new file of `change`, the object in the folder if that holds its verified bytes.
pub(crate) async fn targets(
    location: &TableLocation,
    change: &Change,
) -> Result<Vec<Option<ObjectVersion>>> {
    let mut targets = Vec::new();
    for output in change.outputs() {
        targets.push(verify::verified_at(location, &output.target, output).await?);
    }
    Ok(targets)
}

/// Makes sure that the new files are in the folder, or else says why they are not.
async fn add(
    location: &TableLocation,
    change: &Change,
    lock: &TableLock,
) -> Result<Result<Vec<ObjectVersion>, Event>> {
    let mut targets = Vec::new();
    for (output, target) in change.outputs().zip(self::targets(location, change).await?) {
        targets.push(verify::finished(location, target, output).await?);
    }
    if change.step == PublishStep::Deleting {
        let found = change.outputs().zip(targets);
        return Ok(found
            .map(|(output, target)| target.ok_or_else(|| lost_target(location, output)))
            .collect());
    }
    let mut refusal = None;
    // A cloud gives a new object the time of its upload, whichever is the model.
    let model = match location.storage.is_local(&change.target) {
        true => newest(&change.sources),
        false => &change.sources[0],
    };
    if targets.contains(&None) && are_intact(location, &change.sources).await? {
        for (output, target) in change
            .outputs()
            .zip(&mut targets)
            .filter(|(_, target)| target.is_none())
        {
            match add_one(location, output, model, lock).await? {
                Ok(Some(added)) => *target = Some(added),
                outcome => {
                    refusal = outcome.err();
                    break;
                }
            }
        }
    }
    let is_whole = !targets.contains(&None);
    let targets: Vec<ObjectVersion> = targets.into_iter().flatten().collect();
    if !is_whole || !are_intact(location, &change.sources).await? {
        let event = take_back(location, change, targets, lock).await?;
        return Ok(Err(
            refusal.map_or(event, |why| verify::dropped(location, change, &why))
        ));
    }
    // An interrupted run may have added them without syncing them.
    for target in &targets {
        write::sync(&location.storage, &target.key).await?;
    }
    Ok(Ok(targets))
}

async fn add_one(
    location: &TableLocation,
    output: &Change,
    model: &ObjectVersion,
    lock: &TableLock,
) -> Result<Result<Option<ObjectVersion>, String>> {
    let Some(staged) = verify::verified_at(location, &output.staged.key, output).await? else {
        return Ok(Err(UNSOUND.to_string()));
    };
    lock.check()?;
    let put = write::add(
        &location.storage,
        &output.target,
        &staged,
        (model, Age::Inherited),
        storage_class::first_class(location, output),
    )
    .await?;
    verify::written(location, put, output).await
}

/// Reports a source that another program deleted just before this publish would have.
async fn lost_source(
    location: &TableLocation,
    source: &ObjectVersion,
    target: &ObjectVersion,
) -> Result<Option<Event>> {
    let detail = format!(
        "CONFLICT: another program deleted this file during the publish, and its rows are still in {}",
        location.storage.locate(&target.key)
    );
    let is_gone = location.storage.head(&source.key).await?.is_none();
    Ok(
        is_gone
            .then(|| location.event(&source.key, EventKind::Conflict, source.size, Some(detail))),
    )
}

fn lost_target(location: &TableLocation, change: &Change) -> Event {
    let detail = format!(
        "CONFLICT: another program replaced or deleted this file while its sources were being \
         deleted. The sources that are left stay. All its rows are in {} until that is vacuumed",
        location.storage.locate(&change.staged.key)
    );
    log::warn!("{}: {detail}", location.storage.locate(&change.target));
    location.event(
        &change.target,
        EventKind::Conflict,
        change.staged.size,
        Some(detail),
    )
}

/// Deletes the sources, and tells what became of each. One that was written again stays.
async fn delete_sources(
    location: &TableLocation,
    change: &Change,
    targets: &[ObjectVersion],
    lock: &TableLock,
) -> Result<Vec<Deleted>> {
    let target = &targets[0];
    if !are_intact(location, targets).await? {
        fail!(
            Retry,
            "{} or a file beside it changed during the publish; run scope_publish again",
            location.storage.locate(&target.key)
        );
    }
    let delete = |index: usize| {
        async move {
            lock.check()?;
            write::delete_version(&location.storage, &change.sources[index]).await
        }
        .boxed()
    };
    let deleted = run_all(change.sources.len(), CONCURRENT_REQUESTS, delete).await?;
    // The deletions must be on disk before the commit that stops hiding the sources.
    write::sync(&location.storage, &target.key).await?;
    if external_tier::id_of(&target.key) != external_tier::id_of(&change.sources[0].key) {
        write::sync_folder_of(&location.storage, &change.sources[0].key).await?;
    }
    Ok(deleted)
}

fn record(location: &TableLocation, overlay: &mut Overlay, change: Change, target: ObjectVersion) {
    let gone: HashSet<&Path> = change.sources.iter().map(|source| &source.key).collect();
    overlay
        .placements
        .retain(|old| !gone.contains(&old.object.key));
    if change.regroups() && !change.meta.is_put_back {
        let name = change.target.to_string();
        // A merge of staged merges names those, and now also the keys that were deleted.
        let earlier = overlay.merges.iter().position(|merge| merge.target == name);
        let earlier = earlier.map(|index| overlay.merges.remove(index));
        let mut sources = earlier.map(|merge| merge.sources).unwrap_or_default();
        sources.extend(gone.iter().map(|key| key.to_string()));
        sources.sort_unstable();
        sources.dedup();
        overlay.merges.push(MergeRecord {
            sources,
            target: name,
            at: change.at,
            published: true,
        });
    }
    verify::place(location, overlay, target, change);
}
