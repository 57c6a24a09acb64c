//! Commits an apply to a folder, as a snapshot that lays the staged files over their sources.

use std::collections::{HashMap, HashSet};

use object_store::path::Path;

use super::listing::Listing;
use super::ownership::{Forbids, find_claims};
use crate::clock::Millis;
use crate::error::{Result, fail};
use crate::format::{Format, text};
use crate::state::plan_file::TablePlan;
use crate::state::snapshot::{
    self, Change, FileMeta, MergeRecord, Overlay, Placement, Snapshot, SnapshotAction, Sorted,
};
use crate::state::{TableLock, snapshot_log};
use crate::storage::external_tier::{self, ExternalTier};
use crate::table::data_file::DataFile;
use crate::table::format::{NewFile, Replacement};
use crate::table::location::TableLocation;

/// Refuses a plan while a publish is unfinished, or if something has claimed one of its files.
pub(super) async fn check(
    location: &TableLocation,
    listing: &Listing,
    (plan_id, table): (&str, &TablePlan),
    files: &HashMap<Path, DataFile>,
) -> Result<()> {
    if let Some(head) = listing
        .heads
        .0
        .iter()
        .find(|head| head.overlay.is_mid_publish())
    {
        fail!(
            Repair,
            "a publish of {} was interrupted; run scope_publish again first",
            head.root
        );
    }
    let claims = find_claims(
        &location.state,
        &location.storage,
        &location.root,
        &listing.objects,
    )
    .await?;
    for step in &table.steps {
        let removed = step
            .inputs
            .iter()
            .filter_map(|input| files.get(&input.name));
        let claim = match step.writes() {
            true => {
                let sources = removed.flat_map(DataFile::sources);
                claims.on_rewrite(sources, &step.name, table.is_unmanaged)
            }
            false => (claims.on(&step.name, true)).filter(|c| c.forbids == Forbids::Anything),
        };
        if let Some(claim) = claim {
            fail!(PlanAgain, "plan {plan_id} is stale: {}", claim.reason);
        }
    }
    Ok(())
}

/// Commits the snapshot that follows `head`, and gives its number.
pub(crate) async fn commit(
    location: &TableLocation,
    head: Option<&Snapshot>,
    (plan_id, table): (&str, &TablePlan),
    replacements: Vec<Replacement<'_>>,
    lock: &TableLock,
) -> Result<u64> {
    let TableLocation { state, root, .. } = location;
    let mut edit = Edit {
        now: state.now(),
        ..Edit::default()
    };
    for replacement in replacements {
        edit.add(table, replacement);
    }
    let overlay = edit.onto(head.map(|head| head.overlay.clone()).unwrap_or_default());
    let snapshot = Snapshot {
        plan_id: Some(plan_id.to_string()),
        undo: Some(head.map_or(0, |head| head.number)),
        ..snapshot_log::draft(state, root, head, SnapshotAction::Apply, overlay)
    };
    lock.check()?;
    snapshot_log::commit(state, &snapshot).await?;
    Ok(snapshot.number)
}

/// The entries that one apply adds to an overlay.
#[derive(Default)]
struct Edit {
    now: Millis,
    changes: Vec<Change>,
    placements: Vec<Placement>,
    merges: Vec<MergeRecord>,
    external_tiers: Vec<ExternalTier>,
}

impl Edit {
    fn add(&mut self, table: &TablePlan, replacement: Replacement) {
        let Replacement {
            step,
            removed,
            added,
            copies,
            moved,
        } = replacement;
        let first = removed[0];
        let mut meta = FileMeta {
            tier: Some(step.tier.clone()),
            tier_since: self.now,
            arrived_at: removed
                .iter()
                .map(|file| file.meta.arrived_at)
                .min()
                .unwrap_or(self.now),
            arrived_bytes: removed.iter().map(|file| file.meta.arrived_bytes).sum(),
            copies,
            moved_from: step.from_class.clone().or(first
                .meta
                .moved_from
                .clone()
                .filter(|_| first.is_staged())),
            ..first.meta.clone()
        };
        self.external_tiers.extend(step.external_tier.clone());
        let is_regrouped = removed.len() > 1 || step.sorting.is_some();
        let change = |target, staged, meta| Change {
            sources: Vec::new(),
            target,
            staged,
            meta,
            at: self.now,
            step: snapshot::PublishStep::Staged,
            more: Vec::new(),
        };
        let more_names = step
            .sorting
            .iter()
            .flat_map(|sorting| &sorting.more_names)
            .flat_map(Path::parse);
        let names = [step.name.clone()].into_iter().chain(more_names);
        meta.arrived_bytes /= added.len().max(1) as u64;
        let new = |(added, name): (NewFile, Path)| {
            let compressed = Path::parse(text::compressed_name(
                name.as_ref(),
                step.codec.unwrap_or(first.compression),
            ))
            .ok();
            let target = compressed
                .filter(|_| table.format == Format::Text)
                .unwrap_or(name);
            let sorted = step.sorting.as_ref().map(|sorting| Sorted {
                column: sorting.column.clone(),
                groups: sorting.groups,
                bounds: added.bounds,
            });
            let meta = FileMeta {
                content: added.digest,
                is_copied: step.codec.is_none(),
                is_unmanaged: table.is_unmanaged,
                codec: step.codec.or(meta.codec),
                sorted: sorted.map(Box::new).or(meta.sorted.clone()),
                ..meta.clone()
            };
            change(
                external_tier::key_in(external_tier::id_of(&added.object.key), &target),
                added.object,
                meta,
            )
        };
        let mut outputs: Vec<Change> = added.into_iter().zip(names).map(new).collect();
        match &first.pending {
            _ if !outputs.is_empty() => {}
            Some(pending) => {
                outputs.push(change(pending.target.clone(), first.object.clone(), meta))
            }
            None => {
                meta.moved_from = first
                    .meta
                    .moved_from
                    .clone()
                    .or(meta.moved_from)
                    .filter(|_| moved.is_some());
                let object = moved.unwrap_or(first.object.clone());
                return self.placements.push(Placement { object, meta });
            }
        }
        for output in outputs.iter().filter(|_| is_regrouped) {
            self.merges.push(MergeRecord {
                sources: removed.iter().map(|file| file.name.to_string()).collect(),
                target: output.target.to_string(),
                at: self.now,
                published: false,
            });
        }
        let more = outputs.split_off(1);
        let sources = removed
            .iter()
            .flat_map(|file| file.sources())
            .cloned()
            .collect();
        self.changes.extend(outputs.pop().map(|first| Change {
            sources,
            more,
            ..first
        }));
    }

    fn onto(self, mut overlay: Overlay) -> Overlay {
        let sources = self.changes.iter().flat_map(|change| &change.sources);
        let taken: HashSet<&Path> = sources.map(|source| &source.key).collect();
        overlay.changes.retain(|old| {
            old.sources
                .iter()
                .all(|source| !taken.contains(&source.key))
        });
        let placed: HashSet<&Path> = self.placements.iter().map(|p| &p.object.key).collect();
        overlay
            .placements
            .retain(|old| !placed.contains(&old.object.key));
        let merged: HashSet<&String> = self.merges.iter().map(|merge| &merge.target).collect();
        overlay.merges.retain(|old| !merged.contains(&old.target));

        overlay.changes.extend(self.changes);
        overlay.placements.extend(self.placements);
        overlay.merges.extend(self.merges);
        overlay.external_tiers.extend(self.external_tiers);
        overlay
    }
}
