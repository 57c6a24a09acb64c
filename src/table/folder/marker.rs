//! The marker that a lake leaves in a table's folder while the folder alone does not tell where
//! each row is: during a publish that changes file names, and while files lie in an external tier.

use std::collections::BTreeSet;

use object_store::path::Path;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::clock::Millis;
use crate::concurrency::blocking;
use crate::error::{Result, fail};
use crate::state::snapshot::{Change, MergeRecord, Overlay, PublishStep};
use crate::state::store::MarkerSummary;
use crate::state::{Document, StateStore, document};
use crate::storage::external_tier::ExternalTier;
use crate::storage::location::{child, hash, parent};
use crate::storage::{Location, ObjectVersion, Storage, local, write};

/// The folder of markers. Engines skip names that start with `_`, and DataFusion skips subfolders.
pub(crate) const MARKER_FOLDER: &str = "_scope";
const MARKER_EXTENSION: &str = "owner";
/// The most markers to list. A folder has one for each lake and table, so far fewer.
const PEEK: usize = 1000;
/// How long the markers above a table are trusted for a folder that was not listed before, and
/// for one that has lost no file since it was.
const ABOVE_KEPT: Millis = 60_000;
const ABOVE_KEPT_WHILE_WHOLE: Millis = 6 * 3_600_000;

/// Names the lake that is changing the file names of a table, and says how far it has come.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Marker {
    #[serde(rename = "lake_id")]
    pub state_id: String,
    #[serde(rename = "lake")]
    pub state: Location,
    pub root: Location,
    /// The publishes that are under way, by which a new lake can finish them.
    pub changes: Vec<Change>,
    pub merges: Vec<MergeRecord>,
    /// The tiers that files have gone to.
    #[serde(
        rename = "annexes",
        default,
        skip_serializing_if = "BTreeSet::is_empty"
    )]
    pub external_tiers: BTreeSet<ExternalTier>,
}

impl Document for Marker {
    const KIND: &'static str = "marker";
    const VERSION: u64 = 2;

    fn version(&self) -> u64 {
        if self.external_tiers.is_empty() && self.changes.iter().all(Change::is_plain) {
            1
        } else {
            2
        }
    }
}

impl Marker {
    /// The key that it covers: all of `folder`, or only the file for a table of one file.
    pub(crate) fn covers(&self, folder: Path) -> Path {
        if parent(&self.root.key) == folder {
            self.root.key.clone()
        } else {
            folder
        }
    }
}

/// What the markers in and above a table say, whichever lake wrote them.
#[derive(Default)]
pub(super) struct Marks {
    /// The external tiers that hold rows of the table.
    pub external_tiers: Vec<ExternalTier>,
    pub is_mid_publish: bool,
}

/// The marks of the table at `root`. `objects` are those of `folder`, which is all or part of it.
pub(super) async fn marks(
    state: &StateStore,
    storage: &Storage,
    (root, folder): (&Path, &Path),
    objects: &[ObjectVersion],
) -> Result<Marks> {
    let table = storage.locate(root);
    let folder = storage.locate(folder);
    let mut markers = recent_markers_above(state, storage, &table, folder, objects).await?;
    markers.extend(
        objects
            .iter()
            .filter(|object| is_marker(&object.key))
            .cloned(),
    );
    let mut marks = Marks::default();
    for object in markers {
        let known = state.markers.read.lock().get(&object.id()).cloned();
        let summary = match known {
            Some(known) => known,
            None => match document::read::<Marker>(storage, &object.key).await? {
                Some(marker) => MarkerSummary {
                    root: marker.root,
                    external_tiers: Vec::from_iter(marker.external_tiers),
                    is_mid_publish: !marker.changes.is_empty(),
                },
                None => continue,
            },
        };
        state
            .markers
            .read
            .lock()
            .insert(object.id(), summary.clone());
        marks.is_mid_publish |= summary.is_mid_publish;
        let (home, named) = (summary.root, summary.external_tiers);
        let folder = parent(&parent(&object.key));
        let is_in_place =
            home.store == table.store && (home.key == folder || parent(&home.key) == folder);
        if is_in_place && (home.holds(&table) || table.holds(&home)) {
            marks.external_tiers.extend(named);
        } else if let Some(external_tier) = named
            .first()
            .filter(|_| !is_in_place || home.holds(&table.resolved()))
        {
            fail!(
                Repair,
                "some files of {table} lie on the tier at {}, under the location {home}; read the \
                 table there, and move it only after a plan has brought them back",
                external_tier.url
            );
        }
    }
    Ok(marks)
}

/// The markers in and above `table`. Each folder above costs a listing, so they are sought again
/// chiefly when `folder` has lost a file, as it does when another lake moves one to an external tier.
async fn recent_markers_above(
    state: &StateStore,
    storage: &Storage,
    table: &Location,
    folder: Location,
    objects: &[ObjectVersion],
) -> Result<Vec<ObjectVersion>> {
    let hash = |object: &ObjectVersion| XxHash3_64::oneshot(object.key.as_ref().as_bytes());
    let (keys, cache) = (Vec::from_iter(objects.iter().map(hash)), &state.markers);
    let mut rest = keys.iter();
    let kept = match cache.keys.lock().get(&folder) {
        None => ABOVE_KEPT,
        Some(before) if before.iter().all(|old| rest.any(|key| key == old)) => {
            ABOVE_KEPT_WHILE_WHOLE
        }
        Some(_) => 0,
    };
    let (now, known) = (state.now(), cache.above.lock().get(table).cloned());
    let markers = match known.filter(|(at, _)| (*at..at + kept).contains(&now)) {
        Some((_, markers)) => markers,
        None => {
            let markers = markers_above(storage, table).await?;
            cache
                .above
                .lock()
                .insert(table.clone(), (now, markers.clone()));
            markers
        }
    };
    cache.keys.lock().insert(folder, keys);
    Ok(markers)
}

/// Names this lake as the owner of `root`, and records what `overlay` says of new names.
pub(crate) async fn mark(
    state: &StateStore,
    storage: &Storage,
    key: &Path,
    root: &Location,
    overlay: &Overlay,
) -> Result<()> {
    let under_way = overlay
        .changes
        .iter()
        .filter(|c| c.step != PublishStep::Staged);
    let marker = Marker {
        state_id: state.id.clone(),
        state: state.root.clone(),
        root: root.clone(),
        changes: under_way.cloned().collect(),
        merges: overlay.merges.clone(),
        external_tiers: overlay.external_tiers.clone(),
    };
    let written = document::write(storage, key, &marker).await;
    state.markers.above.lock().clear();
    written
}

/// Deletes this lake's marker at `key`, since some readers fail on any file that is not data.
pub(crate) async fn unmark(state: &StateStore, storage: &Storage, key: &Path) -> Result<()> {
    let path = storage.file_path(key).await?;
    write::delete(storage, key).await?;
    state.markers.above.lock().clear();
    blocking(move || {
        path.iter()
            .for_each(|path| local::remove_folder_if_empty(path))
    })
    .await
}

/// The markers in the folder of `table` and in those above it.
async fn markers_above(storage: &Storage, table: &Location) -> Result<Vec<ObjectVersion>> {
    let mut folders = table.ancestors();
    // On a disk, asking whether a folder is there spares a walk.
    folders.retain(|folder| {
        let path = table.at(marker_folder(folder)).file_path();
        path.is_none_or(|path| path.is_dir())
    });
    let folders = Vec::from_iter(folders.iter().map(marker_folder));
    let peeks = folders.iter().map(|folder| storage.peek(folder, PEEK));
    let found = futures::future::try_join_all(peeks).await?.into_iter();
    Ok(found
        .flatten()
        .filter(|object| is_marker(&object.key))
        .collect())
}

/// Where this lake's marker for `root` goes. Each lake writes its own, so two that race see
/// each other's afterwards.
pub(crate) fn marker_key(state_id: &str, folder: &Path, root: &Location) -> Path {
    let name = format!(
        "{}-{}.{MARKER_EXTENSION}",
        state_id,
        &hash(&[&root.id()])[..8]
    );
    child(&marker_folder(folder), &name)
}

fn marker_folder(folder: &Path) -> Path {
    child(folder, MARKER_FOLDER)
}

pub(crate) async fn markers_in(storage: &Storage, folder: &Path) -> Result<Vec<(Path, Marker)>> {
    let mut markers = Vec::new();
    for ObjectVersion { key, .. } in storage.list(&marker_folder(folder)).await? {
        if is_marker(&key) {
            markers.extend(
                document::read(storage, &key)
                    .await?
                    .map(|marker| (key, marker)),
            );
        }
    }
    Ok(markers)
}

/// Whether any lake has a marker in or around `location`, which holds `objects`.
pub(crate) async fn is_marked(
    storage: &Storage,
    location: &Location,
    objects: &[ObjectVersion],
) -> Result<bool> {
    Ok(objects.iter().any(|object| is_marker(&object.key))
        || !markers_above(storage, location).await?.is_empty())
}

pub(crate) fn is_marker(key: &Path) -> bool {
    key.as_ref().ends_with(MARKER_EXTENSION)
        && key.extension() == Some(MARKER_EXTENSION)
        && parent(key).filename() == Some(MARKER_FOLDER)
}
