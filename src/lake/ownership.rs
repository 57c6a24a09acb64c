//! Folders that belong to someone else: a table format, a stream, or another lake.

use std::collections::{BTreeSet, HashMap};

use object_store::path::Path;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::annex::Annex;
use super::layout::{Change, Layout, Merge, Step};
use super::live::unpacked;
use super::location::{child, hash, parent};
use super::{Document, Lake, Location, Object, Volume};
use crate::clock::Millis;
use crate::error::{Result, refuse};
use crate::format::Format;
use crate::tasks::blocking;

/// Engines skip folders that start with an underscore, and DataFusion skips subfolders.
const MARKER_FOLDER: &str = "_scope";
const MARKER_EXTENSION: &str = "owner";
const ICEBERG_FOLDER: &str = "metadata";
/// Nearly every file in an Iceberg metadata folder gives it away, so a few are enough.
const PEEK: usize = 1000;
const ABOVE_KEPT: Millis = 60_000;

/// Entries whose presence means that sizes or offsets of the files are recorded elsewhere.
const MANAGED: [(&str, &str); 4] = [
    ("_delta_log", "a Delta Lake table; compact it with OPTIMIZE"),
    (".hoodie", "a Hudi table; use its clustering service"),
    (
        "_spark_metadata",
        "a Spark stream; set the codec in the stream's writer",
    ),
    (
        "_metadata",
        "a data set with a _metadata summary file; rewrite it with its writer",
    ),
];
const ICEBERG: &str = "an Iceberg table; compact it with rewrite_data_files";

/// Lies beside the files of a table in which a lake has changed file names.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Marker {
    pub lake_id: String,
    pub lake: Location,
    pub root: Location,
    /// The publishes that are under way, by which a new lake can finish them.
    pub changes: Vec<Change>,
    pub merges: Vec<Merge>,
    /// The tiers that files have gone to.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub annexes: BTreeSet<Annex>,
}

impl Document for Marker {
    const KIND: &'static str = "marker";
    const VERSION: u64 = 2;

    fn version(&self) -> u64 {
        if self.annexes.is_empty() && self.changes.iter().all(Change::is_plain) {
            1
        } else {
            2
        }
    }
}

impl Marker {
    /// All of the `folder` that it lies in, unless it is there for a table of one file.
    fn covers(&self, folder: Path) -> Path {
        if parent(&self.root.key) == folder {
            self.root.key.clone()
        } else {
            folder
        }
    }
}

/// What this process has seen of markers.
#[derive(Default)]
pub(super) struct Seen {
    /// The root and the annexes of each version of a marker.
    read: Mutex<HashMap<String, (Location, Vec<Annex>)>>,
    above: Mutex<HashMap<Location, (Millis, Vec<Object>)>>,
}

/// A claim on everything under `folder`.
#[derive(Debug, Clone)]
pub(crate) struct Claim {
    pub folder: Path,
    pub reason: String,
    /// A table format minds only rewrites. Another lake minds class changes too.
    pub allows_moves: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Claims(Vec<Claim>);

impl Claims {
    /// The strictest claim on `key`.
    pub(crate) fn on(&self, key: &Path) -> Option<&Claim> {
        self.0.first()?;
        let (name, _) = unpacked(key, Format::Text);
        let claims = self
            .0
            .iter()
            .filter(|claim| name.prefix_matches(&claim.folder));
        claims.min_by_key(|claim| claim.allows_moves)
    }
}

impl Lake {
    /// The claims on files of `root`, from its `objects` and from the folders above it.
    pub(crate) async fn claims(
        &self,
        volume: &Volume,
        root: &Location,
        objects: &[Object],
    ) -> Result<Claims> {
        let mut evidence: Vec<(Path, Path)> = Vec::new();
        let mut markers = BTreeSet::new();
        let mut note = |key: &Path, claimed: Option<&Path>| {
            if is_marker(key) {
                markers.insert(key.clone());
            } else if let Some((folder, _)) = managed_by(key) {
                evidence.push((claimed.cloned().unwrap_or(folder), key.clone()));
            }
        };
        objects.iter().for_each(|object| note(&object.key, None));
        for key in evidence_above(volume, root).await? {
            note(&key, Some(&root.key));
        }

        let mut claims = Vec::new();
        let mut seen = BTreeSet::new();
        for (folder, key) in evidence
            .into_iter()
            .filter(|(folder, _)| seen.insert(folder.clone()))
        {
            claims.extend(managed_by(&key).map(|(home, owner)| Claim {
                folder,
                reason: format!("{} belongs to {owner}", volume.locate(&home)),
                allows_moves: true,
            }));
        }
        for key in markers {
            let marker = volume.read::<Marker>(&key).await?;
            claims.extend(marker.filter(|m| m.lake_id != self.id).map(|marker| Claim {
                folder: marker.covers(parent(&parent(&key))),
                reason: format!(
                    "the lake {} owns this folder (see {}); use that lake, or if it is lost, \
                     take over with scope_publish(adopt => true) on a table at {}",
                    marker.lake,
                    volume.locate(&key),
                    marker.root
                ),
                allows_moves: false,
            }));
        }
        Ok(Claims(claims))
    }

    /// The annexes that markers in or above the table at `root` name. They hold rows of it,
    /// whichever lake put them there. `objects` are those of the table, or of a part of it.
    pub(super) async fn marked_annexes(
        &self,
        volume: &Volume,
        root: &Path,
        objects: &[Object],
    ) -> Result<Vec<Annex>> {
        let table = volume.locate(root);
        let mut markers = self.markers_above(volume, &table).await?;
        markers.extend(
            objects
                .iter()
                .filter(|object| is_marker(&object.key))
                .cloned(),
        );
        let mut annexes = Vec::new();
        for object in markers {
            let known = self.markers.read.lock().get(&object.id()).cloned();
            let (home, named) = match known {
                Some(known) => known,
                None => match volume.read::<Marker>(&object.key).await? {
                    Some(marker) => (marker.root, Vec::from_iter(marker.annexes)),
                    None => continue,
                },
            };
            self.markers
                .read
                .lock()
                .insert(object.id(), (home.clone(), named.clone()));
            let folder = parent(&parent(&object.key));
            let is_in_place =
                home.store == table.store && (home.key == folder || parent(&home.key) == folder);
            if is_in_place && (home.holds(&table) || table.holds(&home)) {
                annexes.extend(named);
            } else if let Some(annex) = named
                .first()
                .filter(|_| !is_in_place || home.holds(&table.resolved()))
            {
                refuse!(
                    "some files of {table} lie on the tier at {}, under the location {home}; read the \
                     table there, and move it only after a plan has brought them back",
                    annex.url
                );
            }
        }
        Ok(annexes)
    }

    /// Looking costs a request for each folder, so the answer is kept for a while.
    async fn markers_above(&self, volume: &Volume, table: &Location) -> Result<Vec<Object>> {
        let (now, known) = (self.now(), self.markers.above.lock().get(table).cloned());
        if let Some((_, markers)) = known.filter(|(at, _)| (*at..at + ABOVE_KEPT).contains(&now)) {
            return Ok(markers);
        }
        let mut folders = BTreeSet::new();
        for key in [table.key.clone(), table.resolved().key] {
            folders.extend(
                (0..=key.parts().count()).map(|depth| key.parts().take(depth).collect::<Path>()),
            );
        }
        // On a disk, asking whether a folder is there spares a walk.
        folders.retain(|folder| {
            table
                .at(marker_folder(folder))
                .file_path()
                .is_none_or(|path| path.is_dir())
        });
        let folders = Vec::from_iter(folders.iter().map(marker_folder));
        let found =
            futures::future::try_join_all(folders.iter().map(|folder| volume.peek(folder, PEEK)))
                .await?;
        let markers: Vec<Object> = found
            .into_iter()
            .flatten()
            .filter(|object| is_marker(&object.key))
            .collect();
        self.markers
            .above
            .lock()
            .insert(table.clone(), (now, markers.clone()));
        Ok(markers)
    }

    /// Names this lake as the owner of `root`, and records what `layout` says of new names.
    pub(crate) async fn mark(
        &self,
        volume: &Volume,
        key: &Path,
        root: &Location,
        layout: &Layout,
    ) -> Result<()> {
        let under_way = layout.changes.iter().filter(|c| c.step != Step::Staged);
        let marker = Marker {
            lake_id: self.id.clone(),
            lake: self.root.clone(),
            root: root.clone(),
            changes: under_way.cloned().collect(),
            merges: layout.merges.clone(),
            annexes: layout.annexes.clone(),
        };
        let written = volume.write(key, &marker).await;
        self.markers.above.lock().clear();
        written
    }
}

/// Where this lake's marker for `root` goes. Each lake writes its own, so two that race see
/// each other's afterwards.
pub(crate) fn marker_key(lake_id: &str, folder: &Path, root: &Location) -> Path {
    let name = format!(
        "{}-{}.{MARKER_EXTENSION}",
        lake_id,
        &hash(&[&root.id()])[..8]
    );
    child(&marker_folder(folder), &name)
}

fn marker_folder(folder: &Path) -> Path {
    child(folder, MARKER_FOLDER)
}

/// The markers in `folder` itself.
pub(crate) async fn markers_in(volume: &Volume, folder: &Path) -> Result<Vec<(Path, Marker)>> {
    let mut markers = Vec::new();
    for Object { key, .. } in volume.list(&marker_folder(folder)).await? {
        if is_marker(&key) {
            markers.extend(volume.read(&key).await?.map(|marker| (key, marker)));
        }
    }
    Ok(markers)
}

/// Whether any lake has changed file names in or around `location`, which holds `objects`.
pub(crate) async fn is_marked(
    volume: &Volume,
    location: &Location,
    objects: &[Object],
) -> Result<bool> {
    Ok(objects.iter().any(|object| is_marker(&object.key))
        || evidence_above(volume, location)
            .await?
            .iter()
            .any(is_marker))
}

pub(super) fn is_marker(key: &Path) -> bool {
    key.as_ref().ends_with(MARKER_EXTENSION)
        && key.extension() == Some(MARKER_EXTENSION)
        && parent(key).filename() == Some(MARKER_FOLDER)
}

/// The folder that `key` shows to be managed, and by what.
fn managed_by(key: &Path) -> Option<(Path, &'static str)> {
    let name = key.filename()?;
    if !["_", ".hoodie", ICEBERG_FOLDER]
        .iter()
        .any(|sign| key.as_ref().contains(sign))
    {
        return None;
    }
    let manifest = name
        .strip_suffix(".avro")
        .map(|stem| stem.trim_end_matches(|c: char| c.is_ascii_digit()));
    let is_iceberg = name.contains(".metadata.json")
        || name == "version-hint.text"
        || manifest.is_some_and(|stem| stem.starts_with("snap-") || stem.ends_with("-m"));
    key.parts().enumerate().find_map(|(depth, part)| {
        let known = MANAGED.iter().find(|(entry, _)| *entry == part.as_ref());
        let iceberg = (is_iceberg && part.as_ref() == ICEBERG_FOLDER).then_some(ICEBERG);
        let owner = known.map(|(_, owner)| *owner).or(iceberg)?;
        Some((key.parts().take(depth).collect(), owner))
    })
}

/// Keys that tell of an owner, from `root` and the folders above it and above its real path.
async fn evidence_above(volume: &Volume, root: &Location) -> Result<Vec<Path>> {
    let mut folders = BTreeSet::new();
    for key in [root.key.clone(), root.resolved().key] {
        let depth = key.parts().count();
        let is_file = volume.head(&key).await.is_ok_and(|found| found.is_some());
        let depths = 0..=depth.saturating_sub(is_file.into());
        folders.extend(depths.map(|depth| key.parts().take(depth).collect::<Path>()));
    }
    let mut keys = Vec::new();
    for folder in folders {
        for (entry, _) in MANAGED {
            let key = child(&folder, entry);
            // On a disk an empty folder counts too.
            let is_there = match root.at(key.clone()).file_path() {
                Some(path) => blocking(move || path.exists()).await?,
                None if entry == "_metadata" => volume.head(&key).await.is_ok_and(|o| o.is_some()),
                None => !volume.peek(&key, 1).await?.is_empty(),
            };
            keys.extend(is_there.then_some(key));
        }
        for entry in [ICEBERG_FOLDER, MARKER_FOLDER] {
            let objects = volume.peek(&child(&folder, entry), PEEK).await?;
            keys.extend(objects.into_iter().map(|object| object.key));
        }
    }
    Ok(keys)
}
