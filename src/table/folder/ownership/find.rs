//! Finds the claims on a table: those of [`known`] and [`unknown`] owners, lakes and hard links.

use std::collections::{BTreeSet, HashSet};

use futures::future::try_join_all;
use object_store::path::Path;

use super::claims::{Claims, Forbids};
use super::names::{self, split};
use super::surroundings::{Contents, Folder, Surroundings};
use super::{known, unknown};
use crate::concurrency::blocking;
use crate::error::{Error, Result};
use crate::state::{StateStore, document, staging};
use crate::storage::location::{child, parent};
use crate::storage::names::is_hidden;
use crate::storage::{Location, ObjectVersion, Storage, external_tier, local};
use crate::table::folder::marker::{MARKER_FOLDER, Marker, is_marker};

/// How many objects to list in a metadata folder. Nearly any of them identifies the owner.
const PEEK: usize = 1000;
/// How many files beside the data are opened, and how much of each.
const MAX_OPENED: usize = 32;
const OPENED_BYTES: u64 = 1 << 20;

/// The claims on files of `root`, from its `objects` and from the folders above it.
pub(crate) async fn find_claims(
    state: &StateStore,
    storage: &Storage,
    root: &Location,
    objects: &[ObjectVersion],
) -> Result<Claims> {
    claims_in(
        state,
        storage,
        surroundings(state, storage, root, objects).await?,
    )
    .await
}

/// [`find_claims`] for a table format, less those that come from the format's own `log` folder.
#[cfg(feature = "delta")]
pub(crate) async fn find_other_owners(
    state: &StateStore,
    storage: &Storage,
    root: &Location,
    objects: &[ObjectVersion],
    log: &str,
) -> Result<Claims> {
    let folder = child(&root.key, log);
    let outside = objects
        .iter()
        .filter(|object| !object.key.prefix_matches(&folder));
    let outside = Vec::from_iter(outside.cloned());
    let mut around = surroundings(state, storage, root, &outside).await?;
    for key in [&root.key, &root.resolved().key] {
        around.above.get_mut(key).map(|own| own.folders.remove(log));
    }
    claims_in(state, storage, around).await
}

async fn claims_in(
    state: &StateStore,
    storage: &Storage,
    around: Surroundings<'_>,
) -> Result<Claims> {
    let mut contents = Contents::new();
    for key in files_to_open(&around) {
        let start = storage.read_start(&key, OPENED_BYTES).await?;
        contents.extend(start.map(|bytes| (key, String::from_utf8_lossy(&bytes).into_owned())));
    }
    let mut claims = judge(&around, &contents);

    let all = around.inside.iter().chain(&around.beside);
    let markers = BTreeSet::from_iter(all.map(|object| &object.key).filter(|key| is_marker(key)));
    for key in markers {
        let marker = document::read::<Marker>(storage, key).await?;
        if let Some(marker) = marker.filter(|marker| marker.state_id != state.id) {
            let reason = format!(
                "the lake {} owns this folder (see {}); use that lake, or if it is lost, \
                 take over with scope_publish(adopt => true) on a table at {}",
                marker.state,
                storage.locate(key),
                marker.root
            );
            let covered = marker.covers(parent(&parent(key)));
            claims.add(covered.as_ref(), Forbids::Anything, reason);
        }
    }
    for key in hard_linked(state, around.root, around.inside).await? {
        let reason = "it has another hard link, which would keep the old bytes beside the new";
        claims.add(key.as_ref(), Forbids::Rewrites, reason.to_string());
    }
    Ok(claims)
}

async fn surroundings<'a>(
    state: &StateStore,
    storage: &Storage,
    root: &'a Location,
    inside: &'a [ObjectVersion],
) -> Result<Surroundings<'a>> {
    let keys = root.ancestors();
    let list = async |key: &Path| match *key == root.key && !storage.is_local(key) {
        true => Ok(Folder::holding(key, inside)),
        false => entries(storage, key).await,
    };
    let folders = try_join_all(keys.iter().map(list)).await?;
    let mut around = Surroundings {
        root,
        inside,
        above: keys.into_iter().zip(folders).collect(),
        beside: Vec::new(),
    };
    // The lake keeps a record of the files too.
    if state.root.store == root.store {
        let (_, name) = split(state.root.key.as_ref());
        let holder = around.above.get_mut(&parent(&state.root.key));
        holder.map(|folder| folder.folders.remove(name));
        if let Some(own) = around.above.get_mut(&state.root.key) {
            own.folders.retain(|name| is_hidden(name));
        }
    }
    let wanted = folders_to_list(&around);
    let found = try_join_all(wanted.iter().map(|folder| storage.peek(folder, PEEK))).await?;
    around.beside = found.concat();
    Ok(around)
}

async fn hard_linked(
    state: &StateStore,
    root: &Location,
    objects: &[ObjectVersion],
) -> Result<Vec<Path>> {
    let Some(top) = root.file_path() else {
        return Ok(Vec::new());
    };
    // A file in an external tier has no name that another program would know.
    let mut objects = Vec::from_iter(objects);
    objects.retain(|object| external_tier::id_of(&object.key).is_none());
    let path = |object: &&ObjectVersion| match object.key.prefix_match(&root.key) {
        Some(parts) => parts.fold(top.clone(), |path, part| path.join(part.as_ref())),
        None => top.with_file_name(object.key.filename().unwrap_or_default()),
    };
    let files = Vec::from_iter(objects.iter().map(path));
    // With the folders of other tables, which may have published the same files.
    let areas = staging::folders(state, root).await?.into_iter();
    let areas = HashSet::<_>::from_iter(areas.filter_map(|key| root.at(parent(&key)).file_path()));
    let flags = blocking(move || local::hard_linked(&files, &Vec::from_iter(areas))).await?;
    let flags = flags.map_err(|cause| Error::storage("look for links in", root, cause))?;
    let linked = objects.into_iter().zip(flags).filter(|(_, flag)| *flag);
    Ok(linked.map(|(object, _)| object.key.clone()).collect())
}

/// The entries of `folder`. If the user may not list it, known owners' names are probed instead.
async fn entries(storage: &Storage, folder: &Path) -> Result<Folder> {
    let Some(path) = storage.locate(folder).file_path() else {
        return match storage.entries(folder).await? {
            Some((files, folders)) => Ok(Folder { files, folders }),
            None => Ok(Folder {
                folders: probed(storage, folder).await?,
                ..Folder::default()
            }),
        };
    };
    // The store fails on a name that is no UTF-8, and leaves out empty folders.
    blocking(move || {
        let mut folder = Folder::default();
        let Ok(entries) = std::fs::read_dir(&path) else {
            let present = known::probed_names().filter(|name| path.join(name).exists());
            folder.folders.extend(present.map(str::to_string));
            return folder;
        };
        for entry in entries.flatten() {
            let (Ok(name), Ok(kind)) = (entry.file_name().into_string(), entry.file_type()) else {
                continue;
            };
            if kind.is_dir() || kind.is_symlink() && entry.path().is_dir() {
                folder.folders.insert(name);
            } else if !names::is_parquet(&name) {
                folder.files.insert(name);
            }
        }
        folder
    })
    .await
}

async fn probed(storage: &Storage, folder: &Path) -> Result<BTreeSet<String>> {
    let mut found = BTreeSet::new();
    for name in known::probed_names() {
        let key = child(folder, name);
        let is_file = storage
            .head(&key)
            .await
            .is_ok_and(|object| object.is_some());
        if is_file || !storage.peek(&key, 1).await?.is_empty() {
            found.insert(name.to_string());
        }
    }
    Ok(found)
}

/// The folders whose objects belong in `beside`.
pub(super) fn folders_to_list(around: &Surroundings) -> BTreeSet<Path> {
    let mut wanted = BTreeSet::from_iter(unknown::folders_to_list(around));
    for (key, folder) in &around.above {
        let is_there = |path: &&str| {
            let mut top = path.split('/').take(1);
            top.any(|name| folder.folders.contains(name))
        };
        let paths = known::FOLDERS_TO_LIST.into_iter().chain([MARKER_FOLDER]);
        wanted.extend(paths.filter(is_there).map(|path| child(key, path)));
    }
    wanted
}

pub(super) fn files_to_open(around: &Surroundings) -> Vec<Path> {
    let mut keys = known::files_to_open(around);
    keys.extend(unknown::files_to_open(around).take(MAX_OPENED));
    keys
}

pub(super) fn judge(around: &Surroundings, contents: &Contents) -> Claims {
    let mut claims = Claims::default();
    known::add_claims(around, contents, &mut claims);
    unknown::add_claims(around, contents, &mut claims);
    claims
}
