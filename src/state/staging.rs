//! The staging folders of a table. They are in the table's own store, since leaving it costs
//! egress, or in the external tier that the files are bound for.

use object_store::path::Path;
use serde::{Deserialize, Serialize};

use super::document::Document;
use super::external_tiers;
use super::store::StateStore;
use crate::clock::Millis;
use crate::error::{Result, refuse};
use crate::ids::{new_id, stamped_at, stamped_name};
use crate::storage::client::STAGING_IN_BUCKET;
use crate::storage::{Location, ObjectVersion, Storage, external_tier};

pub(crate) const IN_LAKE: &str = "staged";
const AREAS: &str = "staging";
const EXTENSION: &str = "staged";

/// A staging folder outside the lake. Recorded before use, so vacuum finds what a crash left.
#[derive(Serialize, Deserialize)]
struct Area {
    folder: Location,
}

impl Document for Area {
    const KIND: &'static str = "staging area";
}

/// A key that no other writer picks.
pub(crate) fn staged_key(folder: &Path, at: Millis) -> Path {
    folder.clone().join(stamped_name(at, &new_id(), EXTENSION))
}

/// The staging folder of a table in a bucket whose lake is elsewhere, unless the user names one.
pub(crate) fn default_folder(state: &StateStore, root: &Location) -> Option<Location> {
    (state.root.store != root.store && root.file_path().is_none())
        .then(|| root.at(Path::from(STAGING_IN_BUCKET)))
}

/// The folder in the table's store that its files are staged under, given the argument `staging`.
pub(crate) fn area(state: &StateStore, root: &Location, staging: Option<Location>) -> Option<Path> {
    let named = staging.filter(|staging| staging.store == root.store);
    let outside = named
        .or_else(|| default_folder(state, root))
        .map(|folder| folder.key);
    let area = outside.or_else(|| (state.root.store == root.store).then(|| state.key(&[IN_LAKE])));
    area.filter(|area| !area.prefix_matches(&root.key))
}

/// Whether `key` is in a default staging folder.
#[cfg(feature = "shell")]
pub(crate) fn is_in_default_folder(key: &Path) -> bool {
    key.prefix_matches(&Path::from(STAGING_IN_BUCKET))
}

/// Refuses a table that this lake cannot stage files for, or whose staged files would lie in
/// the folder of the table `other`.
pub(crate) fn check(
    state: &StateStore,
    root: &Location,
    staging: Option<&Location>,
    other: &Location,
) -> Result<()> {
    match staging {
        None if state.root.store == root.store => Ok(()),
        Some(staging) if staging.store != root.store => {
            refuse!(
                "staging {staging} must be in the store of the table, {}",
                root.store
            )
        }
        Some(staging) if other.resolved().holds(&staging.resolved()) => {
            refuse!("staging {staging} is inside the table {other}; choose a folder outside it")
        }
        Some(_) => Ok(()),
        None if root.key.as_ref().is_empty() => refuse!(
            "the table {root} is the whole bucket, which leaves no folder outside it to stage \
             new files in; name its folders one at a time"
        ),
        None => refuse!(
            "the lake {} is not in the store of the table {root}; plan again with \
             staging => '{}<a folder outside the table>'",
            state.root,
            root.store
        ),
    }
}

/// The folder to stage new files in.
pub(crate) async fn open(
    state: &StateStore,
    root: &Location,
    staging: Option<&Location>,
) -> Result<Path> {
    check(state, root, staging, root)?;
    let Some(staging) = staging else {
        return Ok(state.key(&[IN_LAKE, &root.id()]));
    };
    let key = staging
        .key
        .clone()
        .join(format!("scope-{}", state.id))
        .join(root.id());
    let folder = staging.at(key.clone());
    let record = state.key(&[AREAS, &root.id(), &format!("{}.json", folder.id())]);
    state.create(&record, &Area { folder }).await?;
    Ok(key)
}

/// Every folder that files of `root` were ever staged in.
pub(crate) async fn folders(state: &StateStore, root: &Location) -> Result<Vec<Path>> {
    let areas = state.read_all::<Area>(&[AREAS, &root.id()]).await?;
    let mut folders: Vec<Path> = areas.into_iter().map(|(_, area)| area.folder.key).collect();
    if state.root.store == root.store {
        folders.push(state.key(&[IN_LAKE, &root.id()]));
    }
    Ok(folders)
}

/// The objects that the extension has staged for `root`, whether or not anything needs them.
pub(crate) async fn objects(
    state: &StateStore,
    root: &Location,
    storage: &Storage,
) -> Result<Vec<ObjectVersion>> {
    let mut staged = Vec::new();
    for folder in folders(state, root).await? {
        staged.extend(storage.list(&folder).await?);
    }
    for external_tier in external_tiers::used_by(state, root).await? {
        staged.extend(
            external_tiers::list(
                storage,
                &external_tier,
                &external_tiers::staging_folder(state, root),
            )
            .await?,
        );
    }
    staged.retain(|object| {
        let key = external_tier::key_in(None, &object.key);
        key.filename().and_then(stamped_at).is_some() && key.extension() == Some(EXTENSION)
    });
    Ok(staged)
}
