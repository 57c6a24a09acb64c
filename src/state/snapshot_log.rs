//! Reading and committing snapshots.
//!
//! A commit is one create-if-absent write of the next number. Snapshots are never deleted: a
//! stalled writer could otherwise win a number that it should have lost.

use std::sync::Arc;

use object_store::path::Path;

use super::snapshot::{Overlay, Snapshot, SnapshotAction};
use super::store::{StateStore, is_document};
use super::{document, last_commit};
use crate::error::{Result, fail};
use crate::ids::new_id;
use crate::storage::{Location, write};

const FOLDER: &str = "snapshots";

/// The latest snapshots of the locations that lie in or around a folder.
#[derive(Debug, Clone, Default)]
pub(crate) struct Heads(pub Vec<Arc<Snapshot>>);

impl Heads {
    pub(crate) fn get(&self, root: &Location) -> Option<&Arc<Snapshot>> {
        self.0.iter().find(|snapshot| snapshot.root == *root)
    }

    pub(crate) fn is_mid_publish(&self) -> bool {
        self.0.iter().any(|head| head.overlay.is_mid_publish())
    }

    pub(crate) fn same_as(&self, other: &Self) -> bool {
        let [a, b] = [self, other].map(|heads| heads.0.iter().map(|snapshot| &snapshot.commit));
        a.eq(b)
    }
}

/// The ids of the locations with snapshots that may hold, or lie in, `location`.
pub(crate) async fn overlapping(state: &StateStore, location: &Location) -> Result<Vec<String>> {
    let mut ids = state.storage.folder_names(&state.key(&[FOLDER])).await?;
    let own = location.id();
    ids.retain(|id| Location::ids_may_overlap(id, &own));
    ids.sort();
    Ok(ids)
}

pub(crate) async fn heads(state: &StateStore, location: &Location) -> Result<Heads> {
    let mut heads = Vec::new();
    for id in overlapping(state, location).await? {
        let head = latest(state, &id).await?;
        heads.extend(head.filter(|s| s.root.holds(location) || location.holds(&s.root)));
    }
    Ok(Heads(heads))
}

/// Every location that has snapshots.
pub(crate) async fn roots(state: &StateStore) -> Result<Vec<Location>> {
    let mut roots = Vec::new();
    for id in state.storage.folder_names(&state.key(&[FOLDER])).await? {
        roots.extend(latest(state, &id).await?.map(|head| head.root.clone()));
    }
    Ok(roots)
}

pub(crate) async fn head(state: &StateStore, root: &Location) -> Result<Option<Arc<Snapshot>>> {
    latest(state, &root.id()).await
}

async fn latest(state: &StateStore, id: &str) -> Result<Option<Arc<Snapshot>>> {
    let objects = state.storage.list(&state.key(&[FOLDER, id])).await?;
    let Some(object) = objects.into_iter().rfind(|o| is_document(&o.key)) else {
        return Ok(None);
    };
    if let Some((cached, snapshot)) = state.snapshots.lock().get(id)
        && *cached == object
    {
        return Ok(Some(Arc::clone(snapshot)));
    }
    let snapshot = Arc::new(read_snapshot(state, &object.key).await?);
    let entry = (object, Arc::clone(&snapshot));
    state.snapshots.lock().insert(id.to_string(), entry);
    Ok(Some(snapshot))
}

pub(crate) async fn read(state: &StateStore, root: &Location, number: u64) -> Result<Snapshot> {
    read_snapshot(state, &snapshot_key(state, root, number)).await
}

async fn read_snapshot(state: &StateStore, key: &Path) -> Result<Snapshot> {
    let snapshot: Option<Snapshot> = document::read(&state.storage, key).await?;
    let mut snapshot = snapshot.ok_or_else(|| state.missing(key))?;
    if snapshot.state != state.root && snapshot.state.store == state.root.store {
        snapshot
            .overlay
            .rebase(&snapshot.state.key, &state.root.key);
    }
    Ok(snapshot)
}

fn snapshot_key(state: &StateStore, root: &Location, number: u64) -> Path {
    state.key(&[FOLDER, &root.id(), &format!("{number:010}.json")])
}

/// The snapshot that would follow `base`. Nothing can be rolled back past it until the
/// caller sets `undo`.
pub(crate) fn draft(
    state: &StateStore,
    root: &Location,
    base: Option<&Snapshot>,
    action: SnapshotAction,
    overlay: Overlay,
) -> Snapshot {
    Snapshot {
        root: root.clone(),
        number: base.map_or(0, |base| base.number) + 1,
        commit: new_id(),
        at: state.now(),
        action,
        plan_id: None,
        undo: None,
        returns_to: None,
        state: state.root.clone(),
        overlay,
    }
}

pub(crate) async fn commit(state: &StateStore, snapshot: &Snapshot) -> Result<()> {
    let created = create(state, snapshot).await;
    state.expire_listings();
    created?;
    last_commit::write(state, &snapshot.commit).await
}

async fn create(state: &StateStore, snapshot: &Snapshot) -> Result<()> {
    let key = snapshot_key(state, &snapshot.root, snapshot.number);
    let outcome = state.create(&key, snapshot).await;
    if let Ok(true) = outcome {
        return Ok(());
    }
    // The write may have landed although its answer was lost or its retry was refused.
    match document::read::<Snapshot>(&state.storage, &key).await {
        Ok(Some(stored)) if stored.commit == snapshot.commit => {
            write::sync(&state.storage, &key).await
        }
        Ok(Some(stored)) => fail!(
            Retry,
            "another {} committed snapshot {} of {} first, so this one changed nothing",
            stored.action,
            stored.number,
            snapshot.root
        ),
        Ok(None) => outcome.and(Err(state.missing(&key))),
        Err(error) => outcome.and(Err(error)),
    }
}
