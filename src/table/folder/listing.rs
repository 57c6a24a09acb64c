//! The live files of a table: its folder as it is now, seen through the snapshots.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use object_store::path::Path;

use super::marker::is_marker;
use crate::format::Format;
use crate::state::snapshot::{Change, FileMeta, Overlay, PublishStep, Snapshot};
use crate::state::snapshot_log::Heads;
use crate::storage::names::logical_name;
use crate::storage::{ObjectVersion, external_tier};
use crate::table::data_file::{DataFile, Pending};

/// A folder's objects and the snapshots that were current all the while it was listed.
#[derive(Debug, Clone, Default)]
pub(crate) struct Listing {
    /// Sorted by key.
    pub objects: Vec<ObjectVersion>,
    pub heads: Heads,
}

impl Listing {
    /// The live files whose names `selects` accepts, in order, with each row in exactly one.
    pub(crate) fn live_files(
        &self,
        format: Format,
        selects: &dyn Fn(&Path) -> bool,
    ) -> Vec<DataFile> {
        let is_selected = |key: &Path| selects(&logical_name(key, format).0) && !is_marker(key);
        let mut folder: BTreeMap<&Path, &ObjectVersion> = self
            .objects
            .iter()
            .filter(|object| is_selected(&object.key))
            .map(|object| (&object.key, object))
            .collect();
        let file = |key: &Path, object: &ObjectVersion, meta, pending| {
            let (name, compression) = logical_name(key, format);
            let object = object.clone();
            DataFile {
                name,
                object,
                compression,
                meta,
                pending,
            }
        };

        let mut files = Vec::new();
        for (snapshot, change) in self.changes_furthest_first() {
            let are_selected = change.outputs().all(|output| is_selected(&output.target));
            let sources: Arc<[ObjectVersion]> = change.sources.as_slice().into();
            for (output, object) in take_over(change, &mut folder, are_selected) {
                let pending = Pending {
                    root: snapshot.root.clone(),
                    sources: Arc::clone(&sources),
                    target: output.target.clone(),
                    step: change.step,
                    is_shared: !change.more.is_empty(),
                };
                let meta = output.meta.clone().observing(object);
                files.push(file(&output.target, object, meta, Some(Box::new(pending))));
            }
        }

        let mut known: BTreeMap<&Path, &FileMeta> = BTreeMap::new();
        for placement in self
            .heads
            .0
            .iter()
            .flat_map(|head| &head.overlay.placements)
        {
            if folder.get(&placement.object.key) == Some(&&placement.object) {
                // Of two tables that placed the same file, the later one is right.
                let meta = known
                    .entry(&placement.object.key)
                    .or_insert(&placement.meta);
                if placement.meta.tier_since > meta.tier_since {
                    *meta = &placement.meta;
                }
            }
        }
        files.extend(folder.into_iter().map(|(key, object)| {
            let meta = known
                .get(key)
                .map_or_else(|| FileMeta::new(object), |meta| (*meta).clone());
            file(key, object, meta.observing(object), None)
        }));

        // A plain file written again hides its compressed or moved form, like an overwrite.
        let rank = |file: &DataFile| {
            let source = &file.sources()[0];
            (
                logical_name(&source.key, format).0 != source.key,
                std::cmp::Reverse(source.modified),
            )
        };
        let order =
            |a: &DataFile, b: &DataFile| a.name.cmp(&b.name).then_with(|| rank(a).cmp(&rank(b)));
        if !files.is_sorted_by(|a, b| order(a, b).is_le()) {
            files.sort_by(order);
        }
        files.dedup_by(|later, first| later.name == first.name);
        files
    }

    /// What a listing of only the folder `key` would have been.
    pub(crate) fn part(&self, key: &Path) -> Self {
        let prefix = format!("{key}/");
        let first = self
            .objects
            .partition_point(|o| o.key.as_ref() < prefix.as_str());
        let inside = self.objects[first..]
            .iter()
            .take_while(|o| o.key.as_ref().starts_with(&prefix));
        Self {
            objects: inside.cloned().collect(),
            heads: self.heads.clone(),
        }
    }

    /// The live files of every table here, whatever its glob or extension.
    pub(crate) fn all_files(&self, format: Format) -> Vec<DataFile> {
        self.live_files(format, &|_| true)
    }

    pub(crate) fn object(&self, key: &Path) -> Option<&ObjectVersion> {
        let found = self.objects.binary_search_by(|object| object.key.cmp(key));
        found.ok().map(|index| &self.objects[index])
    }

    pub(crate) fn holds(&self, object: &ObjectVersion) -> bool {
        self.object(&object.key) == Some(object)
    }

    /// Takes the entries whose files have changed out of an earlier `overlay`.
    pub(crate) fn prune(&self, overlay: &mut Overlay) {
        overlay
            .changes
            .retain(|change| change.sources.iter().all(|source| self.holds(source)));
        overlay
            .placements
            .retain(|placement| self.holds(&placement.object));
    }

    /// A warning for each key that another program wrote after its rows had gone to another file.
    pub(crate) fn conflicts(&self, format: Format) -> BTreeMap<&Path, String> {
        let overlays = || self.heads.0.iter().map(|head| &head.overlay);
        let mut warnings = BTreeMap::new();
        let mut merges: Vec<_> = overlays()
            .flat_map(|l| &l.merges)
            .filter(|m| m.published)
            .collect();
        merges.sort_by_key(|merge| std::cmp::Reverse(merge.at));
        // Once the merged file is gone too, as after an overwrite of the folder, the name is free.
        let mut merged_again: HashSet<&str> = HashSet::new();
        let find = |key: &str| self.object(&Path::parse(key).ok()?);
        let external = self
            .objects
            .iter()
            .map(|object| external_tier::split(object.key.as_ref()));
        let external: HashSet<&str> = external
            .filter_map(|(name, id)| id.and(Some(name)))
            .collect();
        for merge in merges {
            let target = merge.target.as_str();
            if find(target).is_none()
                && !merged_again.contains(target)
                && !external.contains(target)
            {
                continue;
            }
            merged_again.extend(merge.sources.iter().map(String::as_str));
            for ObjectVersion { key, .. } in merge.sources.iter().filter_map(|source| find(source))
            {
                let warning = format!(
                    "CONFLICT: /{key} is back after it was merged into /{}, so its old rows are \
                     read too; delete it if it repeats them, and rename it if it does not",
                    merge.target
                );
                warnings.insert(key, warning);
            }
        }

        let changes = overlays()
            .flat_map(|overlay| &overlay.changes)
            .filter(|c| c.step != PublishStep::Staged);
        let under_way: HashSet<Path> = changes
            .map(|change| logical_name(&change.target, format).0)
            .collect();
        for compressed in self
            .objects
            .iter()
            .filter(|_| format == Format::Text || !external.is_empty())
        {
            let (name, _) = logical_name(&compressed.key, format);
            if let Some(ObjectVersion { key, .. }) = self
                .object(&name)
                .filter(|_| name != compressed.key && !under_way.contains(&name))
            {
                let place = match external_tier::split(compressed.key.as_ref()) {
                    (key, None) => format!("/{key}"),
                    (key, Some(_)) => format!("/{key} under a tier's own URL"),
                };
                let warning = format!(
                    "CONFLICT: /{key} was written again, and hides its earlier rows in {place}; delete \
                     that if the new file replaces them, and rename the new file if it adds to them"
                );
                warnings.insert(key, warning);
            }
        }
        warnings
    }

    /// All changes. Those being published come first, so they win over another table's changes,
    /// and one that puts sources back comes before the change that it undoes.
    fn changes_furthest_first(&self) -> Vec<(&Snapshot, &Change)> {
        let heads = self.heads.0.iter();
        let mut changes: Vec<_> = heads
            .flat_map(|head| {
                head.overlay
                    .changes
                    .iter()
                    .map(move |change| (&**head, change))
            })
            .filter(|(_, change)| !change.sources.is_empty())
            .collect();
        changes.sort_by_key(|(_, change)| {
            (change.step == PublishStep::Staged, !change.meta.is_put_back)
        });
        changes
    }
}

/// Takes the objects that `change` covers out of `folder`, and gives those to read instead.
fn take_over<'a>(
    change: &'a Change,
    folder: &mut BTreeMap<&'a Path, &'a ObjectVersion>,
    targets_are_selected: bool,
) -> Vec<(&'a Change, &'a ObjectVersion)> {
    let mut added = Vec::new();
    for output in change
        .outputs()
        .filter(|_| change.step != PublishStep::Staged)
    {
        if folder
            .get(&output.target)
            .is_some_and(|target| target.size == output.staged.size)
        {
            added.extend(folder.remove(&output.target).map(|object| (output, object)));
        }
    }
    let is_there = |source: &&ObjectVersion| folder.get(&source.key) == Some(source);
    let remaining: Vec<&ObjectVersion> = change.sources.iter().filter(is_there).collect();
    let stand_ins = if change.step == PublishStep::Deleting {
        added
    } else {
        let is_blocked = change.renames()
            && change
                .outputs()
                .any(|output| folder.contains_key(&output.target));
        let is_usable =
            remaining.len() == change.sources.len() && targets_are_selected && !is_blocked;
        change
            .outputs()
            .filter(|_| is_usable)
            .map(|output| (output, &output.staged))
            .collect()
    };
    for source in remaining.into_iter().filter(|_| !stand_ins.is_empty()) {
        folder.remove(&source.key);
    }
    stand_ins
}
