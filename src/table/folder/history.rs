//! A folder's snapshots as a history, and the rollback to an earlier one.

use std::collections::HashSet;
use std::sync::Arc;

use super::{reconcile, rename, storage_class};
use crate::clock::{self, Millis};
use crate::error::{Result, fail, refuse};
use crate::state::plan_file::PlanFile;
use crate::state::snapshot::{Overlay, PublishStep, Snapshot, SnapshotAction};
use crate::state::{TableLock, snapshot_log, staging};
use crate::table::event::HistoryEntry;
use crate::table::location::TableLocation;

fn entry(location: &TableLocation, snapshot: &Snapshot) -> HistoryEntry {
    HistoryEntry {
        table: location.name.clone(),
        snapshot: snapshot.number,
        at: clock::system_time(snapshot.at),
        action: snapshot.action,
        plan_id: snapshot.plan_id.clone(),
        staged_files: snapshot.overlay.staged().count(),
        staged_bytes: snapshot.overlay.staged().map(|object| object.size).sum(),
        rolls_back_to: snapshot.undo,
        detail: None,
        table_version: None,
    }
}

/// The ids and times of up to `limit` applies that have not been rolled back, the latest first.
pub(crate) async fn applied_plans(
    location: &TableLocation,
    limit: usize,
) -> Result<Vec<(String, Millis)>> {
    let TableLocation { state, root, .. } = location;
    let mut number = snapshot_log::head(state, root)
        .await?
        .map_or(0, |head| head.number);
    let mut applies = Vec::new();
    while number > 0 && applies.len() < limit {
        let snapshot = snapshot_log::read(state, root, number).await?;
        number -= 1;
        match snapshot.action {
            SnapshotAction::Rollback => number = snapshot.returns_to.unwrap_or(number).min(number),
            SnapshotAction::Apply => applies.extend(snapshot.plan_id.map(|id| (id, snapshot.at))),
            _ => {}
        }
    }
    Ok(applies)
}

/// The snapshot up to `newest` in which `plan` was applied, unless it has been rolled back since.
pub(crate) async fn applied_as(
    location: &TableLocation,
    plan: &PlanFile,
    newest: u64,
) -> Result<Option<u64>> {
    for number in (1..=newest).rev() {
        let snapshot = snapshot_log::read(&location.state, &location.root, number).await?;
        if snapshot.plan_id.as_ref() == Some(&plan.id) {
            return Ok(Some(number));
        }
        if snapshot.at < plan.at || snapshot.action == SnapshotAction::Rollback {
            break;
        }
    }
    Ok(None)
}

/// The table's snapshots as history entries, oldest first.
pub(crate) async fn history(location: &TableLocation) -> Result<Vec<HistoryEntry>> {
    let newest = snapshot_log::head(&location.state, &location.root)
        .await?
        .map_or(0, |head| head.number);
    let mut entries = Vec::new();
    for number in 1..=newest {
        entries.push(entry(
            location,
            &snapshot_log::read(&location.state, &location.root, number).await?,
        ));
    }
    Ok(entries)
}

/// Commits the overlay of snapshot `to` again, or by default the one before the last apply.
/// `None` if there is nothing to undo.
pub(crate) async fn rollback(
    location: &TableLocation,
    to: Option<u64>,
) -> Result<Option<HistoryEntry>> {
    TableLock::hold(&location.state, &location.root, |lock| {
        rollback_under(location, to, lock)
    })
    .await
}

/// [`rollback`] for a caller that holds the lock.
pub(crate) async fn rollback_under(
    location: &TableLocation,
    to: Option<u64>,
    lock: Arc<TableLock>,
) -> Result<Option<HistoryEntry>> {
    let (state, name) = (&location.state, &location.name);
    let listing = reconcile::list_folder(location).await?;
    let Some(head) = listing.heads.get(&location.root) else {
        return Ok(None);
    };
    if head.overlay.is_mid_publish() {
        return abandon_publish(location, head, to, &lock).await.map(Some);
    }
    if let Some(to) = to {
        check_reach(location, head, to).await?;
    }
    let (mut overlay, undo) = match to.or(head.undo) {
        Some(0) => (Overlay::default(), None),
        Some(number) => {
            let earlier = snapshot_log::read(state, &location.root, number).await?;
            (earlier.overlay, earlier.undo)
        }
        // What a publish left staged can still be dropped.
        None if !head.overlay.changes.is_empty() => (
            Overlay {
                changes: Vec::new(),
                ..head.overlay.clone()
            },
            None,
        ),
        None => return Ok(None),
    };
    // Merge records stay, so that reads logged under a merged name count for its sources.
    overlay.merges.clone_from(&head.overlay.merges);
    listing.prune(&mut overlay);
    let staged = staging::objects(state, &location.root, &location.storage).await?;
    let staged: HashSet<_> = staged.iter().map(|object| &object.key).collect();
    if let Some(gone) = overlay
        .staged()
        .find(|object| !staged.contains(&object.key))
    {
        fail!(
            Repair,
            "that snapshot of table '{name}' needs {}, which is gone; choose another from \
             scope_history, or run scope_publish, which drops what is missing",
            location.storage.locate(&gone.key)
        );
    }
    let stuck =
        storage_class::move_back(location, &listing, &head.overlay, &mut overlay, &lock).await?;
    let snapshot = Snapshot {
        undo,
        returns_to: to.or(head.undo),
        ..snapshot_log::draft(
            state,
            &location.root,
            Some(head),
            SnapshotAction::Rollback,
            overlay,
        )
    };
    lock.check()?;
    snapshot_log::commit(state, &snapshot).await?;
    let detail = stuck.first().map(|first| {
        format!(
            "{} of the files stay in their new class ({first}); after scope_restore, a plan with \
             force => true and tiers moves them",
            stuck.len()
        )
    });
    Ok(Some(HistoryEntry {
        detail,
        ..entry(location, &snapshot)
    }))
}

/// Backs out of a publish that cannot add its files, as far as it has deleted nothing.
async fn abandon_publish(
    location: &TableLocation,
    head: &Snapshot,
    to: Option<u64>,
    lock: &TableLock,
) -> Result<HistoryEntry> {
    let mut overlay = head.overlay.clone();
    let adding: Vec<_> = overlay
        .changes
        .extract_if(.., |change| {
            change.step == PublishStep::Adding && !change.meta.is_put_back
        })
        .collect();
    if to.is_some() || adding.is_empty() {
        fail!(
            Repair,
            "a publish of table '{}' was interrupted; run scope_publish again first",
            location.name
        );
    }
    for change in &adding {
        let targets = rename::targets(location, change).await?;
        super::undo::take_back(
            location,
            change,
            targets.into_iter().flatten().collect(),
            lock,
        )
        .await?;
    }
    let snapshot = snapshot_log::draft(
        &location.state,
        &location.root,
        Some(head),
        SnapshotAction::Rollback,
        overlay,
    );
    snapshot_log::commit(&location.state, &snapshot).await?;
    Ok(entry(location, &snapshot))
}

/// Refuses a snapshot `to` that does not exist, or that a publish has put out of reach.
pub(crate) async fn check_reach(location: &TableLocation, head: &Snapshot, to: u64) -> Result<()> {
    let name = &location.name;
    if to > head.number {
        refuse!(
            "table '{name}' has no snapshot {to}; scope_history lists 1 to {}",
            head.number
        );
    }
    for number in (to.max(1)..=head.number).rev() {
        let snapshot = snapshot_log::read(&location.state, &location.root, number).await?;
        if number == to && snapshot.overlay.is_mid_publish() {
            refuse!(
                "snapshot {to} of table '{name}' is a step within a publish; choose a later one"
            );
        }
        if number > to && snapshot.action == SnapshotAction::Publish {
            refuse!(
                "table '{name}' was published in snapshot {number}, which replaced the originals; \
                 a rollback reaches back to {number} and no further"
            );
        }
    }
    Ok(())
}
