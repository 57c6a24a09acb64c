//! Deletes the files that an interrupted apply copied into a Delta table and never committed.

use std::collections::HashSet;
use std::sync::Arc;

use futures::StreamExt;

use super::actions::key_of;
use super::log::are_all_from;
use super::own_files::read_version;
use super::replay::Stats;
use super::version::Version;
use crate::error::Result;
use crate::state::TableLock;
use crate::storage::write;
use crate::table::event::{Event, EventKind, Retention};
use crate::table::folder::vacuum::verdict;
use crate::table::location::TableLocation;

/// The least wait off a disk, where the write of a commit can outlive the process that sent it.
const REMOTE_RETAIN_HOURS: f64 = 24.0;

/// Deletes the lake's files that no commit names. Any doubt leaves a file to the table's `VACUUM`.
pub(super) async fn delete(
    location: &TableLocation,
    mut retention: Retention,
    lock: Arc<TableLock>,
) -> Result<Vec<Event>> {
    let (version, _) = Version::load(location, Stats::Skip).await?;
    let (state, log) = (&location.state, &version.log);
    let dead = version.versioning.dead.iter().map(|dead| &dead.object);
    let never_removed = dead.filter(|o| !version.summary.removed_at.contains_key(o.key.as_ref()));
    let suspects = Vec::from_iter(
        never_removed
            .filter_map(|object| Some((object, read_version(&state.id, object.key.filename()?)?))),
    );
    let Some(oldest) = suspects.iter().map(|(_, since)| *since).min() else {
        return Ok(Vec::new());
    };
    // The summary is only a cache, so the log itself is asked.
    let files = log.list_from(oldest).await?;
    let first = files.first().map(|file| file.version);
    let Some(first) = first.filter(|first| are_all_from(*first, &files)) else {
        return Ok(Vec::new());
    };
    let (mut commits, mut named) = (log.read_each(files), HashSet::new());
    while let Some((_, commit)) = commits.next().await {
        named.extend(
            commit?
                .files()
                .filter_map(|file| key_of(&log.url, &file.path)),
        );
    }
    if !location.storage.is_local(&location.root.key) {
        retention.retain_hours = retention.retain_hours.max(REMOTE_RETAIN_HOURS);
    }
    let mut events = Vec::new();
    for (object, since) in suspects {
        if since < first || named.contains(&object.key) {
            continue;
        }
        let (kind, detail) = verdict(retention, object.modified.timestamp_millis(), state.now());
        if kind == EventKind::Deleted {
            lock.check()?;
            write::delete(&location.storage, &object.key).await?;
        }
        events.push(location.event(&object.key, kind, object.size, detail));
    }
    Ok(events)
}
