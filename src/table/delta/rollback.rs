//! Undoes the extension's commits to a Delta table, by commits that swap the old files back in.

use std::collections::HashMap;
use std::sync::Arc;

use super::actions::{FileAction, Swap, key_of};
use super::commit::Committer;
use super::replay::{Stats, replay};
use super::version::Version;
use crate::clock::{Millis, days_between};
use crate::error::{Result, refuse};
use crate::state::TableLock;
use crate::table::event::HistoryEntry;
use crate::table::folder::history;
use crate::table::location::TableLocation;

/// How long before `VACUUM` may take a file it is no longer put back, since one may be under way.
const MARGIN_DAYS: f64 = 1.0 / 24.0;

/// Returns to the lake's snapshot `to`, or undoes the last apply. `None` if there is nothing to undo.
pub(super) async fn rollback(
    location: &TableLocation,
    to: Option<u64>,
    lock: Arc<TableLock>,
) -> Result<Option<HistoryEntry>> {
    let (version, _) = Version::load(location, Stats::Load).await?;
    let Some(head) = version.listing.heads.get(&location.root) else {
        return Ok(None);
    };
    if let Some(to) = to {
        history::check_reach(location, head, to).await?;
    }
    let Some(target) = to.or(head.undo) else {
        return Ok(None);
    };
    let mut undo = Undo {
        committer: Committer::new(&version),
        live: version.actions.values().map(by_path).collect(),
        version: &version,
        stuck: Vec::new(),
    };
    let mut table_version = None;
    for number in standing_after(&version, target).into_iter().rev() {
        table_version = undo
            .commit(number, head.number + 1, &lock)
            .await?
            .or(table_version);
    }
    let stuck = undo.stuck.first().map(|first| {
        format!(
            "{} of the new files stay in the table ({first})",
            undo.stuck.len()
        )
    });
    if let Some(stuck) = stuck.as_ref().filter(|_| table_version.is_none()) {
        refuse!("table '{}' cannot be rolled back: {stuck}", location.name);
    }
    // The lake comes last, so that an interrupted rollback can be run again.
    let entry = history::rollback_under(location, to, lock).await?;
    Ok(entry.map(|entry| HistoryEntry {
        detail: stuck
            .into_iter()
            .chain(entry.detail.clone())
            .reduce(|a, b| format!("{a}; {b}")),
        table_version,
        ..entry
    }))
}

fn by_path(file: &FileAction) -> (String, FileAction) {
    (file.path.clone(), file.clone())
}

/// The versions that the lake committed after its snapshot `target` and has not undone, in order.
fn standing_after(version: &Version, target: u64) -> Vec<u64> {
    let mut standing = Vec::new();
    let is_later = |lake: &str, snapshot| lake == version.location.state.id && snapshot > target;
    for (number, own) in &version.summary.own {
        match standing.iter().position(|known| Some(*known) == own.undoes) {
            _ if !is_later(&own.lake, own.snapshot) => {}
            Some(undone) => drop(standing.remove(undone)),
            None => standing.push(*number),
        }
    }
    standing
}

struct Undo<'a> {
    version: &'a Version,
    committer: Committer,
    /// The live files by path, with this rollback's commits so far.
    live: HashMap<String, FileAction>,
    /// For each new file that stays, the reason.
    stuck: Vec<String>,
}

impl Undo<'_> {
    /// Undoes what it can of the commit `number`, and gives the version that does.
    async fn commit(
        &mut self,
        number: u64,
        snapshot: u64,
        lock: &TableLock,
    ) -> Result<Option<u64>> {
        let Version { log, location, .. } = self.version;
        if let Some(refusal) = &self.version.refusal {
            refuse!("table '{}' cannot be rolled back: {refusal}", location.name);
        }
        let files = log.list_from(number).await?;
        let Some(file) = files.first().filter(|file| file.version == number) else {
            self.stuck
                .push(format!("the log no longer has version {number}"));
            return Ok(None);
        };
        let commit = log.read(file).await?;
        // A `remove` lacks the statistics that the file's `add` had.
        let before = replay(log, Some(number.saturating_sub(1)), Stats::Load).await?;
        let before = HashMap::<_, _>::from_iter(before.files.iter().map(by_path));
        let mut swaps = Vec::new();
        // Another writer's RESTORE may have undone some.
        let is_live = |file: &FileAction| self.live.contains_key(&file.path);
        let is_undone =
            |swap: &Swap| swap.removed.iter().all(is_live) && !swap.added.iter().any(is_live);
        for swap in Vec::from_iter(commit.swaps.iter().filter(|swap| !is_undone(swap))) {
            match self.reverse(swap, &before) {
                Ok(reverse) => swaps.push(reverse),
                Err(why) => self.stuck.push(why),
            }
        }
        let done = self
            .committer
            .commit(&location.state, &swaps, (snapshot, Some(number)), lock);
        let done = done.await?;
        for (swap, dropped) in swaps.iter().zip(done.dropped) {
            if let Some(why) = dropped {
                self.stuck.push(why.to_string());
                continue;
            }
            swap.removed
                .iter()
                .for_each(|file| drop(self.live.remove(&file.path)));
            self.live.extend(swap.added.iter().map(by_path));
        }
        Ok(done.version)
    }

    /// The swap that undoes `swap`, or why there is none. `before` are the files that it met.
    fn reverse(&self, swap: &Swap, before: &HashMap<String, FileAction>) -> Result<Swap, String> {
        let mut reverse = Swap::default();
        for new in &swap.added {
            let live = self.live.get(&new.path);
            let live = live.filter(|live| live.deletion_vector == new.deletion_vector);
            let changed = || format!("another writer has changed the rows of {}", new.path);
            reverse.removed.push(live.cloned().ok_or_else(changed)?);
        }
        for old in &swap.removed {
            let back = before
                .get(&old.path)
                .filter(|_| !self.live.contains_key(&old.path));
            let back = back.ok_or_else(|| format!("another writer has restored {}", old.path))?;
            self.check_stored(back, old.deletion_timestamp.unwrap_or(0))?;
            reverse.added.push(back.clone());
        }
        Ok(reverse)
    }

    fn check_stored(&self, file: &FileAction, removed_at: Millis) -> Result<(), String> {
        let Version {
            log,
            listing,
            location,
            retention,
            ..
        } = self.version;
        let object = key_of(&log.url, &file.path).and_then(|key| listing.object(&key));
        let days = days_between(removed_at, location.state.now());
        match object.filter(|object| Some(object.size) == file.size) {
            None => Err(format!("{} has been vacuumed", file.path)),
            Some(object) if object.is_offline() => Err(format!("{} is archived", file.path)),
            Some(_) if days + MARGIN_DAYS > retention.shortest_days => Err(format!(
                "the retention of {} is over or within an hour of that, so a VACUUM may be deleting it",
                file.path
            )),
            Some(_) => Ok(()),
        }
    }
}
