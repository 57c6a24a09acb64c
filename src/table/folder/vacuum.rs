//! `scope_vacuum`: deletes what the extension staged and nothing refers to any more.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use chrono::{DateTime, Utc};
use futures::FutureExt;
use object_store::path::Path;

use super::listing::Listing;
use super::reconcile;
use crate::clock::Millis;
use crate::concurrency::blocking;
use crate::error::{Error, Result};
use crate::ids::stamped_at;
use crate::progress::Work;
use crate::state::snapshot::{Snapshot, SnapshotAction};
use crate::state::store::SCRATCH;
use crate::state::{TableLock, snapshot_log, staging};
use crate::storage::local::{self, Leftover};
use crate::storage::{CONCURRENT_REQUESTS, write};
use crate::table::event::{Event, EventKind, Retention};
use crate::table::location::TableLocation;

/// How long scratch files stay. They belong to no table, so no lock shows their writer is done.
const SCRATCH_RETAIN_HOURS: f64 = 1.0;

pub(crate) async fn vacuum(location: &TableLocation, retention: Retention) -> Result<Vec<Event>> {
    TableLock::hold(&location.state, &location.root, |lock| {
        vacuum_under(location, retention, lock)
    })
    .await
}

/// [`vacuum`] for a caller that holds the lock.
pub(crate) async fn vacuum_under(
    location: &TableLocation,
    retention: Retention,
    lock: Arc<TableLock>,
) -> Result<Vec<Event>> {
    let (state, listing) = (&location.state, reconcile::list_folder(location).await?);
    let head = reconciled_head(location, &listing, retention.dry_run).await?;
    let needed = needed(location, &listing, head.as_ref()).await?;
    let released = released(location, head.as_ref(), retention).await?;

    let (now, mut events, mut due) = (
        state.now(),
        reconcile::conflicts(location, &listing),
        Vec::new(),
    );
    for object in staging::objects(state, &location.root, &location.storage).await? {
        if needed.contains(&object.key) {
            continue;
        }
        let written = object.key.filename().and_then(stamped_at).unwrap_or(now);
        let since = released
            .get(&object.key)
            .map_or(written, |at| written.max(*at));
        let (kind, detail) = verdict(retention, since, now);
        events.push(location.event(&object.key, kind, object.size, detail));
        due.extend((kind == EventKind::Deleted).then_some(object));
    }
    let delete = |index: usize| {
        let (key, lock) = (&due[index].key, &lock);
        async move {
            lock.check()?;
            write::delete(&location.storage, key).await
        }
        .boxed()
    };
    let sizes = due.iter().map(|object| object.size).collect();
    location
        .run_all(Work::Vacuum, sizes, CONCURRENT_REQUESTS, delete)
        .await?;
    sweep_leftovers(location, retention, &mut events).await?;
    if !retention.dry_run {
        sweep_scratch(location).await?;
    }
    Ok(events)
}

/// What a vacuum does with a file that has not been needed `since`, and the detail of its event.
pub(crate) fn verdict(
    retention: Retention,
    since: Millis,
    now: Millis,
) -> (EventKind, Option<String>) {
    if !retention.is_due(since, now) {
        (EventKind::Waiting, Some(retention.waiting(since)))
    } else if retention.dry_run {
        (
            EventKind::WouldDelete,
            Some("pass dry_run => false to delete it".to_string()),
        )
    } else {
        (EventKind::Deleted, None)
    }
}

/// The head without the entries whose files have changed. That is committed before any staged
/// file goes, in case a source comes back unchanged.
async fn reconciled_head(
    location: &TableLocation,
    listing: &Listing,
    dry_run: bool,
) -> Result<Option<Snapshot>> {
    let Some(head) = listing.heads.get(&location.root) else {
        return Ok(None);
    };
    let mut overlay = head.overlay.clone();
    reconcile::reconcile(location, listing, &mut overlay, dry_run).await?;
    if overlay.staged().count() == head.overlay.staged().count() {
        return Ok(Some(Snapshot::clone(head)));
    }
    let draft = snapshot_log::draft(
        &location.state,
        &location.root,
        Some(head),
        SnapshotAction::Vacuum,
        overlay,
    );
    let snapshot = Snapshot {
        undo: head.undo,
        ..draft
    };
    if !dry_run {
        snapshot_log::commit(&location.state, &snapshot).await?;
    }
    Ok(Some(snapshot))
}

/// The staged files that readers use now, or would use after any number of rollbacks.
async fn needed(
    location: &TableLocation,
    listing: &Listing,
    head: Option<&Snapshot>,
) -> Result<HashSet<Path>> {
    let others = listing
        .heads
        .0
        .iter()
        .filter(|other| other.root != location.root);
    let current = others.map(Arc::as_ref).chain(head);
    let mut needed: HashSet<Path> = current
        .flat_map(|s| s.overlay.staged())
        .map(|o| o.key.clone())
        .collect();
    let mut undo = head.and_then(|head| head.undo);
    while let Some(number @ 1..) = undo {
        let mut earlier = snapshot_log::read(&location.state, &location.root, number).await?;
        listing.prune(&mut earlier.overlay);
        needed.extend(earlier.overlay.staged().map(|object| object.key.clone()));
        undo = earlier.undo.filter(|next| *next < number);
    }
    Ok(needed)
}

/// When each staged file was last in a current snapshot, as far back as retention reaches.
async fn released(
    location: &TableLocation,
    head: Option<&Snapshot>,
    retention: Retention,
) -> Result<HashMap<Path, Millis>> {
    let mut released = HashMap::new();
    let Some(head) = head else {
        return Ok(released);
    };
    let (now, mut superseded) = (location.state.now(), head.at);
    for number in (1..head.number).rev() {
        if retention.is_due(superseded, now) {
            break;
        }
        let earlier = snapshot_log::read(&location.state, &location.root, number).await?;
        for object in earlier.overlay.staged() {
            released.entry(object.key.clone()).or_insert(superseded);
        }
        superseded = earlier.at;
    }
    Ok(released)
}

/// Deletes the half-written local files of killed runs, which no listing shows.
async fn sweep_leftovers(
    location: &TableLocation,
    retention: Retention,
    events: &mut Vec<Event>,
) -> Result<()> {
    let Some(table) = location.root.file_path() else {
        return Ok(());
    };
    let staging = staging::folders(&location.state, &location.root)
        .await?
        .into_iter();
    let staging: Vec<_> = staging
        .filter_map(|folder| location.root.at(folder).file_path())
        .collect();
    let now = location.state.now();
    let name = location.name.clone();
    let sweep = move || {
        let mut found = local::leftover_copies(&table)?;
        for folder in staging {
            found.extend(local::leftover_uploads(&folder)?);
        }
        let judge = |Leftover {
                         path,
                         bytes,
                         modified,
                     }| {
            let since = DateTime::<Utc>::from(modified).timestamp_millis();
            let (kind, detail) = verdict(retention, since, now);
            if kind == EventKind::Deleted {
                local::if_found(std::fs::remove_file(&path))?;
            }
            let url = url::Url::from_file_path(&path)
                .map_or_else(|()| path.display().to_string(), String::from);
            Ok(Event {
                table: name.clone(),
                url,
                kind,
                bytes,
                detail,
            })
        };
        found
            .into_iter()
            .map(judge)
            .collect::<std::io::Result<Vec<Event>>>()
    };
    let swept = blocking(sweep).await?;
    events.extend(
        swept.map_err(|cause| Error::storage("clear leftovers from", &location.root, cause))?,
    );
    Ok(())
}

async fn sweep_scratch(location: &TableLocation) -> Result<()> {
    let state = &location.state;
    let (folder, now) = (state.key(&[SCRATCH]), state.now());
    let retention = Retention {
        retain_hours: SCRATCH_RETAIN_HOURS,
        dry_run: false,
    };
    let is_old = move |name: Option<&str>| {
        name.and_then(stamped_at)
            .is_some_and(|at| retention.is_due(at, now))
    };
    for object in state.storage.list(&folder).await? {
        if is_old(object.key.filename()) {
            write::delete(&state.storage, &object.key).await?;
        }
    }
    let Some(path) = state.root.at(folder.clone()).file_path() else {
        return Ok(());
    };
    let sweep = move || {
        let mut old = local::leftover_uploads(&path)?;
        old.retain(|leftover| is_old(leftover.path.file_name().and_then(|name| name.to_str())));
        old.iter().try_for_each(|leftover| {
            local::if_found(std::fs::remove_file(&leftover.path)).map(drop)
        })
    };
    blocking(sweep)
        .await?
        .map_err(|cause| state.storage.failed("clear", &folder, cause))
}
