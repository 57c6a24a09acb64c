//! `scope_publish`: moves the staged files into the table's folder.

use std::collections::HashSet;
use std::sync::Arc;

use futures::FutureExt;
use object_store::path::Path;

use super::listing::Listing;
use super::marker::{self, marker_key};
use super::ownership::{Claims, Forbids, find_claims};
use super::selection::Membership;
use super::verify::{self, UNSOUND};
use super::{adopt, expiry, reconcile, rename, storage_class};
use crate::concurrency::blocking;
use crate::cost::PriceBook;
use crate::error::{Error, Result, refuse};
use crate::format::Format;
use crate::state::TableLock;
use crate::state::snapshot::{Change, Overlay, PublishStep};
use crate::storage::location::parent;
use crate::storage::names::logical_name;
use crate::storage::{ObjectVersion, external_tier, local, write};
use crate::table::event::{Event, EventKind};
use crate::table::format::{PublishRequest, Table};
use crate::table::location::TableLocation;

pub(crate) async fn publish(
    location: &TableLocation,
    request: PublishRequest<'_>,
) -> Result<Vec<Event>> {
    TableLock::hold(&location.state, &location.root, |lock| {
        run(location, request, lock)
    })
    .await
}

async fn run(
    location: &TableLocation,
    request: PublishRequest<'_>,
    lock: Arc<TableLock>,
) -> Result<Vec<Event>> {
    let mut events = Vec::new();
    if request.adopt {
        events = adopt::adopt(location, request.retention.dry_run).await?;
    }
    let listing = reconcile::list_folder(location).await?;
    let claims = find_claims(
        &location.state,
        &location.storage,
        &location.root,
        &listing.objects,
    )
    .await?;
    let Some(head) = listing.heads.get(&location.root) else {
        return Ok(events);
    };
    let mut overlay = head.overlay.clone();
    events.extend(
        reconcile::reconcile(location, &listing, &mut overlay, request.retention.dry_run).await?,
    );
    let due = take_due(
        location,
        &listing,
        &mut overlay,
        &claims,
        request,
        &mut events,
    )?;
    let due = expiry::lasting(location, due, &mut events).await?;
    if request.retention.dry_run {
        events.extend(due.iter().flat_map(|change| preview(location, change)));
        events.extend(reconcile::conflicts(location, &listing));
        return Ok(events);
    }

    let (renames, in_place): (Vec<Change>, Vec<Change>) =
        due.into_iter().partition(Change::renames);
    replace_all(location, in_place, &mut overlay, &mut events, &lock).await?;
    let renames = rename::feasible(location, renames, &mut events).await?;
    if !renames.is_empty() {
        rename::rename_all(location, head, overlay, renames, &mut events, &lock).await?;
    } else if overlay.changes != head.overlay.changes {
        lock.check()?;
        reconcile::commit_publish(location, Some(head), overlay).await?;
    }
    finish(location, &mut events, &lock).await?;
    if !head.overlay.changes.is_empty() {
        remove_leftover_copies(location).await?;
    }
    Ok(events)
}

/// Lists the folder again to set the classes of new files, forget emptied external tiers, remove a
/// marker that is no longer needed, and report keys that are back.
async fn finish(location: &TableLocation, events: &mut Vec<Event>, lock: &TableLock) -> Result<()> {
    let listing = reconcile::list_folder(location).await?;
    if let Some(head) = listing.heads.get(&location.root) {
        let mut overlay = head.overlay.clone();
        storage_class::finish_classes(location, &listing, &mut overlay, events, lock).await?;
        let objects = listing.objects.iter().chain(head.overlay.staged());
        let used: HashSet<&str> = objects
            .filter_map(|object| external_tier::id_of(&object.key))
            .collect();
        overlay
            .external_tiers
            .retain(|external_tier| used.contains(external_tier.id().as_str()));
        let needs_marker = overlay.is_mid_publish() || !overlay.external_tiers.is_empty();
        if let Some(marker) = own_marker(location, &listing).await? {
            lock.check()?;
            if !needs_marker {
                marker::unmark(&location.state, &location.storage, &marker).await?;
            } else if overlay.external_tiers != head.overlay.external_tiers {
                marker::mark(
                    &location.state,
                    &location.storage,
                    &marker,
                    &location.root,
                    &overlay,
                )
                .await?;
            }
        }
        if overlay != head.overlay {
            lock.check()?;
            reconcile::commit_publish(location, Some(head), overlay).await?;
        }
    }
    events.extend(reconcile::conflicts(location, &listing));
    Ok(())
}

async fn own_marker(location: &TableLocation, listing: &Listing) -> Result<Option<Path>> {
    let key_in = |folder: &Path| marker_key(&location.state.id, folder, &location.root);
    let inside = key_in(&location.root.key);
    if listing.object(&inside).is_some() {
        return Ok(Some(inside));
    }
    // A table of one file has it beside that file.
    let is_inside = |object: &ObjectVersion| parent(&object.key).prefix_matches(&location.root.key);
    let beside = key_in(&parent(&location.root.key));
    let is_there =
        !listing.objects.iter().any(is_inside) && location.storage.head(&beside).await?.is_some();
    Ok(is_there.then_some(beside))
}

/// Deletes the hidden copies that a killed publish left in a local folder. Polars fails on them.
async fn remove_leftover_copies(location: &TableLocation) -> Result<()> {
    // The folder around a table of one file is not under this table's lock.
    let Some(root) = location.root.file_path().filter(|root| root.is_dir()) else {
        return Ok(());
    };
    let remove = move || {
        let mut copies = local::leftover_copies(&root)?.into_iter();
        copies.try_for_each(|copy| local::if_found(std::fs::remove_file(copy.path)).map(drop))
    };
    let removed = blocking(remove).await?;
    removed.map_err(|cause| Error::storage("clear leftovers from", &location.root, cause))
}

/// Refuses to put `change` in a default class where a plan priced it in another.
fn check_class(location: &TableLocation, change: &Change) -> Result<()> {
    let book =
        PriceBook::of_cloud(location.root.scheme()).filter(|_| location.storage.hides_classes());
    if let Some(book) = book.and_then(PriceBook::built_in)
        && book.position_or_hot(change.meta.tier.as_deref()) != book.hot()
    {
        location.storage.require_class_api(&change.target)?;
    }
    Ok(())
}

fn take_due(
    location: &TableLocation,
    listing: &Listing,
    overlay: &mut Overlay,
    claims: &Claims,
    request: PublishRequest<'_>,
    events: &mut Vec<Event>,
) -> Result<Vec<Change>> {
    let (now, mut due) = (location.state.now(), Vec::new());
    for change in std::mem::take(&mut overlay.changes) {
        check_class(location, &change)?;
        let is_hidden = logical_name(&change.target, Format::Text).0 != change.target;
        match claims.on_rewrite(&change.sources, &change.target, change.meta.is_unmanaged) {
            Some(claim) if claim.forbids == Forbids::Anything => {
                refuse!("cannot publish '{}': {}", location.name, claim.reason)
            }
            // What has begun is finished, since until then other engines see rows twice.
            _ if change.step != PublishStep::Staged => due.push(change),
            Some(claim) => events.push(verify::dropped(location, &change, &claim.reason)),
            None if moves_rows(location, &change, request.tables) => {
                events.push(verify::dropped(
                    location,
                    &change,
                    "another table has only some of its sources",
                ));
            }
            None if has_changed_class(listing, &change) => {
                events.push(verify::dropped(
                    location,
                    &change,
                    "its source has changed class, so its price has too; plan again",
                ));
            }
            None if is_hidden && change.renames() && !request.exclusive => refuse!(
                "publishing table '{}' would replace {} by {}, which other engines would miss or \
                 misread. If no other program reads these files or appends to them, pass exclusive => true; if not, \
                 undo the apply with scope_rollback",
                location.name,
                location.storage.locate(&change.sources[0].key),
                location.storage.locate(&change.target)
            ),
            None if request.retention.is_due(change.at, now) => due.push(change),
            None => {
                let detail = Some(request.retention.waiting(change.at));
                events.push(location.event(
                    &change.target,
                    EventKind::Waiting,
                    change.staged.size,
                    detail,
                ));
                overlay.changes.push(change);
            }
        }
    }
    Ok(due)
}

/// Whether a source has left the class it was priced in. Replacing it may bill an early deletion.
fn has_changed_class(listing: &Listing, change: &Change) -> bool {
    let mut classes = change
        .sources
        .iter()
        .filter_map(|source| listing.object(&source.key)?.class_name());
    (change.meta.moved_from.as_deref()).is_some_and(|priced| classes.any(|class| class != priced))
}

/// Whether a merge would take rows from one of `tables` or give it new ones.
fn moves_rows(location: &TableLocation, change: &Change, tables: &[Table]) -> bool {
    let membership = |key: &Path| Membership::new(&location.root.at(key.clone()), tables);
    let of_target = change.regroups().then(|| membership(&change.target));
    of_target.is_some_and(|target| {
        change
            .sources
            .iter()
            .map(|source| &source.key)
            .chain(change.more.iter().map(|more| &more.target))
            .any(|key| membership(key) != target)
    })
}

fn preview(location: &TableLocation, change: &Change) -> Vec<Event> {
    if !change.renames() {
        return vec![location.event(
            &change.target,
            EventKind::WouldReplace,
            change.staged.size,
            None,
        )];
    }
    let deletions = change
        .sources
        .iter()
        .map(|source| location.event(&source.key, EventKind::WouldDelete, source.size, None));
    let additions = change
        .outputs()
        .map(|new| location.event(&new.target, EventKind::WouldAdd, new.staged.size, None));
    additions.chain(deletions).collect()
}

/// Replaces each source under its own key. This needs no commit beforehand: the change then no
/// longer matches the folder, so readers take the new file from there.
async fn replace_all(
    location: &TableLocation,
    changes: Vec<Change>,
    overlay: &mut Overlay,
    events: &mut Vec<Event>,
    lock: &TableLock,
) -> Result<()> {
    let task = |index: usize| replace(location, &changes[index], lock).boxed();
    let sizes = changes.iter().map(|change| change.staged.size).collect();
    let outcomes = verify::publish_all(location, sizes, task).await?;
    let replaced = changes
        .iter()
        .zip(&outcomes)
        .filter(|(_, outcome)| outcome.is_ok());
    let replaced: HashSet<_> = replaced.map(|(change, _)| change.target.clone()).collect();
    overlay
        .placements
        .retain(|old| !replaced.contains(&old.object.key));
    for (change, outcome) in changes.into_iter().zip(outcomes) {
        match outcome {
            Ok(object) => {
                events.push(location.event(&object.key, EventKind::Replaced, object.size, None));
                verify::place(location, overlay, object, change);
            }
            Err(why) => events.push(verify::dropped(location, &change, &why)),
        }
    }
    Ok(())
}

/// Replaces one source, and returns the new object or why there is none.
async fn replace(
    location: &TableLocation,
    change: &Change,
    lock: &TableLock,
) -> Result<Result<ObjectVersion, String>> {
    let Some(staged) = verify::verified_at(location, &change.staged.key, change).await? else {
        return Ok(Err(UNSOUND.to_string()));
    };
    lock.check()?;
    let put = write::replace(
        &location.storage,
        &change.sources[0],
        &staged,
        storage_class::first_class(location, change),
    )
    .await?;
    let target = verify::written(location, put, change).await?;
    Ok(target.and_then(|target| target.ok_or("its source was replaced or deleted".to_string())))
}
