//! [`TableFormat`] and [`TableVersion`] for a plain folder. Most methods call a sibling module.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use async_trait::async_trait;
use object_store::path::Path;

use super::list::{Extent, list};
use super::listing::Listing;
use super::marker::marker_key;
use super::merge_rules::{FolderRules, data_set_of};
use super::selection::Selection;
use super::{commit, history, publish, reconcile, restrictions, vacuum};
use crate::clock::Millis;
use crate::error::{Result, fail};
use crate::format::Format;
use crate::state::plan_file::{PlanFile, TableKind, TablePlan};
use crate::state::snapshot::{MergeRecord, Overlay, Snapshot};
use crate::state::{TableLock, staging};
use crate::storage::{ObjectVersion, external_tier};
use crate::table::data_file::DataFile;
use crate::table::event::{Event, HistoryEntry, Retention};
use crate::table::format::{
    Committed, MergeRules, PublishRequest, Replacement, Restrictions, Retained, Role, StepOutcome,
    Table, TableFormat, TableVersion,
};
use crate::table::location::{TableLocation, check_apart};

/// A folder, or one file, as a table.
#[derive(Clone)]
pub(crate) struct Folder {
    pub location: TableLocation,
    pub format: Format,
    /// The files that are in the table. `None` takes those of every table at the location.
    pub selection: Option<Selection>,
}

/// A folder as one listing found it.
struct FolderVersion {
    folder: Folder,
    listing: Arc<Listing>,
}

impl Folder {
    async fn list_selected(&self, selection: &Selection) -> Result<(Listing, Vec<DataFile>)> {
        let TableLocation {
            state,
            name,
            root,
            storage,
        } = &self.location;
        check_apart(state, root)?;
        let extent = match selection.url.is_collection() {
            true => Extent::Folder,
            false => Extent::FileOrFolder(self.format),
        };
        let listing = list(state, storage, root, extent).await?;
        if listing.objects.is_empty() && root.file_path().is_some_and(|path| !path.exists()) {
            fail!(
                Repair,
                "{root}, the location of table '{name}', does not exist; restore it, or DROP the \
                 table and create it with the right LOCATION"
            );
        }
        let mut files = listing.live_files(self.format, &|name| selection.selects(name));
        // DataFusion skips empty objects.
        files.retain(|file| file.object.size > 0);
        Ok((listing, files))
    }
}

#[async_trait]
impl TableFormat for Folder {
    fn kind(&self) -> TableKind {
        TableKind::Folder
    }

    fn selects(&self, key: &Path) -> bool {
        self.selection
            .as_ref()
            .is_none_or(|selection| selection.selects(key))
    }

    async fn files(&self) -> Result<(Box<dyn TableVersion>, Vec<DataFile>)> {
        let (listing, files) = match &self.selection {
            Some(selection) => self.list_selected(selection).await?,
            None => {
                let listing = reconcile::list_folder(&self.location).await?;
                let files = listing.all_files(self.format);
                (listing, files)
            }
        };
        let (folder, listing) = (self.clone(), Arc::new(listing));
        Ok((Box::new(FolderVersion { folder, listing }), files))
    }

    async fn publish(&self, request: PublishRequest<'_>) -> Result<Vec<Event>> {
        publish::publish(&self.location, request).await
    }

    async fn expire(&self, retention: Retention) -> Result<Vec<Event>> {
        vacuum::vacuum(&self.location, retention).await
    }

    async fn history(&self) -> Result<Vec<HistoryEntry>> {
        history::history(&self.location).await
    }

    async fn applied_plans(&self, limit: usize) -> Result<Vec<(String, Millis)>> {
        history::applied_plans(&self.location, limit).await
    }

    async fn rollback(&self, to: Option<u64>) -> Result<Option<HistoryEntry>> {
        history::rollback(&self.location, to).await
    }
}

impl FolderVersion {
    fn head(&self) -> Option<&Snapshot> {
        self.listing
            .heads
            .get(&self.folder.location.root)
            .map(Arc::as_ref)
    }

    fn overlays(&self) -> impl Iterator<Item = &Overlay> {
        self.listing.heads.0.iter().map(|head| &head.overlay)
    }
}

#[async_trait]
impl TableVersion for FolderVersion {
    fn partition<'a>(&'a self, file: &'a DataFile) -> &'a str {
        file.name.as_ref().rsplit_once('/').unwrap_or_default().0
    }

    fn are_one_data_set(&self, a: &DataFile, b: &DataFile) -> bool {
        data_set_of(a) == data_set_of(b)
    }

    fn renames(&self) -> Vec<&MergeRecord> {
        self.overlays()
            .flat_map(|overlay| &overlay.merges)
            .collect()
    }

    fn newest_object(&self) -> Option<&ObjectVersion> {
        let objects = self.listing.objects.iter();
        let at_home = objects.filter(|object| external_tier::id_of(&object.key).is_none());
        at_home.max_by_key(|object| object.modified)
    }

    async fn restrictions(
        &self,
        files: &[DataFile],
        is_unmanaged: bool,
    ) -> Result<Vec<Restrictions>> {
        let Folder {
            location, format, ..
        } = &self.folder;
        restrictions::find(location, (&self.listing, *format), files, is_unmanaged).await
    }

    async fn merge_rules(
        &self,
        files: &[DataFile],
        tables: &[Table],
    ) -> Result<Box<dyn MergeRules>> {
        let (location, listing) = (&self.folder.location, Arc::clone(&self.listing));
        let reads_marker = self
            .folder
            .selects(&marker_key("", &location.root.key, &location.root));
        Ok(Box::new(
            FolderRules::new(location, listing, files, tables, reads_marker).await?,
        ))
    }

    async fn retained(&self, files: &[DataFile]) -> Result<Vec<Retained>> {
        let TableLocation {
            state,
            root,
            storage,
            ..
        } = &self.folder.location;
        let staged = staging::objects(state, root, storage).await?;
        let placements = self.overlays().flat_map(|overlay| &overlay.placements);
        let tiers: HashMap<String, _> = placements.map(|p| (p.object.id(), &p.meta.tier)).collect();
        let (mut retained, mut seen) = (Vec::new(), HashSet::new());
        for (index, file) in files
            .iter()
            .enumerate()
            .filter(|(_, file)| file.is_staged())
        {
            // The files of one sort have the same sources.
            let sources = file
                .sources()
                .iter()
                .filter(|source| seen.insert(&source.key));
            retained.extend(sources.map(|source| Retained {
                object: self.listing.object(&source.key).unwrap_or(source).clone(),
                tier: tiers.get(&source.id()).and_then(|tier| (*tier).clone()),
                role: Role::Replaced(index),
            }));
        }
        retained.extend(staged.into_iter().map(|object| Retained {
            object,
            tier: None,
            role: Role::Staged,
        }));
        Ok(retained)
    }

    async fn applied_as(&self, plan: &PlanFile) -> Result<Option<u64>> {
        let newest = self.head().map_or(0, |head| head.number);
        history::applied_as(&self.folder.location, plan, newest).await
    }

    async fn check(
        &self,
        plan_id: &str,
        plan: &TablePlan,
        files: &HashMap<Path, DataFile>,
    ) -> Result<()> {
        commit::check(&self.folder.location, &self.listing, (plan_id, plan), files).await
    }

    async fn commit(
        &self,
        plan_id: &str,
        plan: &TablePlan,
        replacements: Vec<Replacement<'_>>,
        lock: &TableLock,
    ) -> Result<Committed> {
        let outcomes = vec![StepOutcome::AsPlanned; replacements.len()];
        let (location, plan) = (&self.folder.location, (plan_id, plan));
        Ok(Committed {
            snapshot: commit::commit(location, self.head(), plan, replacements, lock).await?,
            table_version: None,
            outcomes,
        })
    }
}
