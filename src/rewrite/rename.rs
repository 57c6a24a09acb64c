//! Publishes changes that give rows a new key: merges, and packed text.
//!
//! The new file is added before any source is deleted, so a plain reader never misses a row.
//! Each step is committed before it is taken, so a reader with the extension never sees one twice.

use std::collections::HashSet;

use futures::FutureExt;
use object_store::path::Path;

use super::publish::UNSOUND;
use super::{Event, Site};
use crate::error::{Result, refuse};
use crate::lake::layout::{Change, Layout, Merge, Snapshot, Step};
use crate::lake::location::parent;
use crate::lake::ownership::marker_key;
use crate::lake::{CONCURRENT_REQUESTS, Object, TableLock, annex};
use crate::tasks::{run_all, workers};

impl Site {
    /// `layout` is what should follow `head`, less `changes`.
    pub(super) async fn rename_all(
        &self,
        head: &Snapshot,
        mut layout: Layout,
        mut changes: Vec<Change>,
        events: &mut Vec<Event>,
        lock: &TableLock,
    ) -> Result<()> {
        let marker = marker_key(&self.lake.id, &self.marker_folder(&changes), &self.root);
        let with = |layout: &Layout, changes: &[Change]| {
            let mut both = layout.clone();
            both.changes.extend_from_slice(changes);
            both
        };
        for change in changes
            .iter_mut()
            .filter(|change| change.step == Step::Staged)
        {
            change.step = Step::Adding;
        }
        self.claim(&marker, &with(&layout, &changes), head).await?;
        lock.check()?;
        let head = self
            .commit_publish(Some(head), with(&layout, &changes))
            .await?;

        let add = |index: usize| self.add(&changes[index], lock).boxed();
        let outcomes = run_all(changes.len(), workers(), add).await?;
        let mut added = Vec::new();
        for (change, outcome) in changes.into_iter().zip(outcomes) {
            match outcome {
                Ok(target) => {
                    let is_resumed = change.step == Step::Deleting;
                    added.push((
                        Change {
                            step: Step::Deleting,
                            ..change
                        },
                        target,
                        is_resumed,
                    ));
                }
                Err(event) => events.push(event),
            }
        }
        let changes: Vec<Change> = added.iter().map(|(change, ..)| change.clone()).collect();
        lock.check()?;
        let head = self
            .commit_publish(Some(&head), with(&layout, &changes))
            .await?;
        self.lake
            .mark(&self.volume, &marker, &self.root, &head.layout)
            .await?;

        for (change, target, is_resumed) in added {
            // The last moment at which the new file can be taken back.
            if !is_resumed && !self.are_intact(&change.sources).await? {
                events.push(self.take_back(&change, Some(target), lock).await?);
                continue;
            }
            events.push(self.event(&target.key, "added", target.size, None));
            let kept = self.delete_sources(&change, &target, events, lock).await?;
            for source in kept.into_iter().filter(|_| !is_resumed) {
                events.extend(self.lost_source(source, &target).await?);
            }
            self.record(&mut layout, change, target);
        }
        self.lake
            .mark(&self.volume, &marker, &self.root, &layout)
            .await?;
        lock.check()?;
        self.commit_publish(Some(&head), layout).await.map(drop)
    }

    /// The table's folder, or for a table of one file, the folder of that file.
    pub(super) fn marker_folder(&self, changes: &[Change]) -> Path {
        let is_inside = |change: &Change| parent(&change.target).prefix_matches(&self.root.key);
        match changes.iter().all(is_inside) {
            true => self.root.key.clone(),
            false => parent(&self.root.key),
        }
    }

    /// Writes this lake's marker and then looks for another's, so that of two lakes that start
    /// together at least one stops.
    async fn claim(&self, marker: &Path, layout: &Layout, head: &Snapshot) -> Result<()> {
        let is_first = self.volume.head(marker).await?.is_none();
        self.lake
            .mark(&self.volume, marker, &self.root, layout)
            .await?;
        let objects = self.list().await?.objects;
        let claims = self.lake.claims(&self.volume, &self.root, &objects).await?;
        let mut claims = layout
            .changes
            .iter()
            .filter_map(|change| claims.on(&change.target));
        if let Some(claim) = claims.find(|claim| !claim.allows_moves) {
            if is_first && !head.layout.is_mid_publish() {
                self.volume.delete(marker).await?;
            }
            refuse!("cannot publish '{}': {}", self.name, claim.reason);
        }
        Ok(())
    }

    /// Makes sure that the target is in the folder, or else says why it is not.
    async fn add(&self, change: &Change, lock: &TableLock) -> Result<Result<Object, Event>> {
        let mut target = self.verified_at(&change.target, change).await?;
        if change.step == Step::Deleting {
            return Ok(target.ok_or_else(|| self.lost_target(change)));
        }
        if target.is_none() && self.are_intact(&change.sources).await? {
            let Some(staged) = self.verified_at(&change.staged.key, change).await? else {
                return Ok(Err(self.dropped(change, UNSOUND)));
            };
            lock.check()?;
            let class = self.first_class(change);
            let put = self
                .volume
                .add(&change.target, &staged, &change.sources[0], class)
                .await?;
            target = match self.written(put, change).await? {
                Ok(target) => target,
                Err(why) => return Ok(Err(self.dropped(change, &why))),
            };
        }
        match target {
            Some(target) if self.are_intact(&change.sources).await? => {
                // An interrupted run may have added it without syncing it.
                self.volume.sync(&target.key).await?;
                Ok(Ok(target))
            }
            target => self.take_back(change, target, lock).await.map(Err),
        }
    }

    /// Deletes the `target` of a change whose sources are all still in the folder.
    pub(super) async fn take_back(
        &self,
        change: &Change,
        target: Option<Object>,
        lock: &TableLock,
    ) -> Result<Event> {
        if let Some(target) = target {
            lock.check()?;
            self.volume.delete_version(&target).await?;
        }
        Ok(self.dropped(
            change,
            "a source was replaced or deleted, or the new name is taken",
        ))
    }

    /// Reports a source that another program deleted just before this publish would have.
    async fn lost_source(&self, source: &Object, target: &Object) -> Result<Option<Event>> {
        let detail = format!(
            "CONFLICT: another program deleted this file during the publish, and its rows are still in {}",
            self.volume.locate(&target.key)
        );
        let is_gone = self.volume.head(&source.key).await?.is_none();
        Ok(is_gone.then(|| self.event(&source.key, "conflict", source.size, Some(detail))))
    }

    async fn are_intact(&self, sources: &[Object]) -> Result<bool> {
        let check = |index: usize| self.volume.holds(&sources[index]).boxed();
        Ok(run_all(sources.len(), CONCURRENT_REQUESTS, check)
            .await?
            .into_iter()
            .all(|held| held))
    }

    fn lost_target(&self, change: &Change) -> Event {
        let detail = format!(
            "CONFLICT: another program replaced or deleted this file while its sources were being \
             deleted. The sources that are left stay. All its rows are in {} until that is vacuumed",
            self.volume.locate(&change.staged.key)
        );
        log::warn!("{}: {detail}", self.volume.locate(&change.target));
        self.event(&change.target, "conflict", change.staged.size, Some(detail))
    }

    /// Gives the sources that were gone or had been written again. The latter stay.
    async fn delete_sources<'a>(
        &self,
        change: &'a Change,
        target: &Object,
        events: &mut Vec<Event>,
        lock: &TableLock,
    ) -> Result<Vec<&'a Object>> {
        if !self.volume.holds(target).await? {
            refuse!(
                "{} changed during the publish; run scope_publish again",
                self.volume.locate(&target.key)
            );
        }
        let delete = |index: usize| {
            async move {
                lock.check()?;
                self.volume.delete_version(&change.sources[index]).await
            }
            .boxed()
        };
        let deleted = run_all(change.sources.len(), CONCURRENT_REQUESTS, delete).await?;
        // The deletions must be on disk before the commit that stops hiding the sources.
        self.volume.sync(&target.key).await?;
        if annex::id_of(&target.key) != annex::id_of(&change.sources[0].key) {
            self.volume.sync_folder_of(&change.sources[0].key).await?;
        }
        let mut kept = Vec::new();
        for (source, is_deleted) in change.sources.iter().zip(deleted) {
            match is_deleted {
                true => events.push(self.event(&source.key, "deleted", source.size, None)),
                false => kept.push(source),
            }
        }
        Ok(kept)
    }

    fn record(&self, layout: &mut Layout, change: Change, target: Object) {
        let gone: HashSet<&Path> = change.sources.iter().map(|source| &source.key).collect();
        layout
            .placements
            .retain(|old| !gone.contains(&old.object.key));
        if change.sources.len() > 1 {
            let name = change.target.to_string();
            // A merge of staged merges names those, and now also the keys that were deleted.
            let earlier = layout.merges.iter().position(|merge| merge.target == name);
            let earlier = earlier.map(|index| layout.merges.remove(index));
            let mut sources = earlier.map(|merge| merge.sources).unwrap_or_default();
            sources.extend(gone.iter().map(|key| key.to_string()));
            sources.sort_unstable();
            sources.dedup();
            layout.merges.push(Merge {
                sources,
                target: name,
                at: change.at,
                published: true,
            });
        }
        self.place(layout, target, change);
    }
}
