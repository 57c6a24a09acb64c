//! What forbids changing a file of a folder: an owner, a link, its name, or a change under way.

use std::collections::BTreeMap;

use foldhash::HashSet;
use object_store::path::Path;

use super::file_names::{BUCKETED, is_bucketed};
use super::listing::Listing;
use super::ownership::{Forbids, find_claims};
use crate::concurrency::blocking;
use crate::error::Result;
use crate::format::Format;
use crate::state::snapshot::PublishStep;
use crate::storage::names::{is_hidden, relative};
use crate::storage::write::CONDITIONAL_PUT_BYTES;
use crate::storage::{Location, local};
use crate::table::data_file::DataFile;
use crate::table::format::{Restrictions, SkipReason};
use crate::table::location::TableLocation;

/// The longest name that leaves room for a suffix. File systems allow 255 bytes.
const MAX_COMPRESSIBLE_NAME_BYTES: usize = 240;

/// For each file, what forbids changing it, whatever its contents.
pub(crate) async fn find(
    location: &TableLocation,
    (listing, format): (&Listing, Format),
    files: &[DataFile],
    is_unmanaged: bool,
) -> Result<Vec<Restrictions>> {
    let TableLocation {
        state,
        storage,
        root,
        ..
    } = location;
    let claims = find_claims(state, storage, root, &listing.objects).await?;
    let conflicts = listing.conflicts(format);
    let has_changes = listing
        .heads
        .0
        .iter()
        .any(|head| !head.overlay.changes.is_empty());
    let for_all = if has_changes {
        listing.all_files(format)
    } else {
        Vec::new()
    };
    let for_all: HashSet<&Path> = for_all.iter().map(|file| &file.object.key).collect();
    let links = links(root, files).await?;

    let skip = |(file, is_link): (&DataFile, bool)| {
        if let Some(warning) = conflicts.get(&file.name) {
            return Some(SkipReason::no_change(warning));
        }
        let sources = file.sources().iter().map(|source| &source.key);
        let claim = (sources.filter_map(|key| claims.on(key, is_unmanaged)))
            .filter(|claim| claim.forbids > Forbids::NewNames)
            .max_by_key(|claim| claim.forbids);
        if let Some(claim) = claim.filter(|claim| claim.forbids == Forbids::Anything) {
            return Some(SkipReason::no_change(&claim.reason));
        }
        match &file.pending {
            Some(pending) if pending.step != PublishStep::Staged => Some(SkipReason::no_change(
                "a publish was interrupted; run scope_publish again",
            )),
            Some(pending) if pending.root != *root => Some(SkipReason::no_change(format!(
                "staged through the table at {}; publish or roll back that table first",
                pending.root
            ))),
            Some(pending) if pending.is_shared => Some(SkipReason::no_change(
                "sorted with its neighbours; publish or roll back before changing it again",
            )),
            _ if has_changes && !for_all.contains(&file.object.key) => Some(SkipReason::no_change(
                "part of a merge staged through another table; publish or roll back that first",
            )),
            _ if is_link => Some(SkipReason::no_change("a symbolic link leads to it")),
            _ => (skip_by_name(location, format, file))
                .or_else(|| claim.map(|claim| SkipReason::no_rewrite(&claim.reason))),
        }
    };
    let restrictions = |(file, is_link): (&DataFile, bool)| {
        // A record of names may also count row groups, and the rows of a bucket may be sorted.
        let keeps_name = claims
            .on(&file.name, true)
            .map(|claim| claim.reason.clone());
        let of_bucket = || is_bucketed(file.name.filename()?).then(|| BUCKETED.to_string());
        Restrictions {
            skip: skip((file, is_link)),
            keeps_rows: keeps_name.clone().or_else(of_bucket),
            keeps_name,
            ..Restrictions::default()
        }
    };
    Ok(files.iter().zip(links).map(restrictions).collect())
}

/// For each file, whether a symbolic link is involved.
async fn links(table_root: &Location, files: &[DataFile]) -> Result<Vec<bool>> {
    let mut links = vec![false; files.len()];
    let Some(root) = table_root.file_path() else {
        return Ok(links);
    };
    let mut folders: BTreeMap<&str, (Vec<usize>, String)> = BTreeMap::new();
    for (index, file) in files.iter().enumerate() {
        let key = file.sources()[0].key.as_ref();
        let (folder, name) = key.rsplit_once('/').unwrap_or(("", key));
        let (indexes, names) = folders.entry(folder).or_default();
        indexes.push(index);
        names.extend([name, "/"]);
    }
    let path = |folder: &str| table_root.at(Path::parse(folder).ok()?).file_path();
    let on_disk = folders
        .into_iter()
        .filter_map(|(folder, (indexes, names))| Some((indexes, (path(folder)?, names))));
    let (indexes, folders): (Vec<_>, Vec<_>) = on_disk.unzip();
    let look = move || {
        let folders = folders
            .iter()
            .map(|(path, names)| (path.clone(), names.split_terminator('/').collect()));
        local::linked(&root, &Vec::from_iter(folders))
    };
    for (index, is_link) in indexes
        .into_iter()
        .flatten()
        .zip(blocking(look).await?.into_iter().flatten())
    {
        links[index] = is_link;
    }
    Ok(links)
}

fn skip_by_name(location: &TableLocation, format: Format, file: &DataFile) -> Option<SkipReason> {
    if is_hidden(relative(&location.root, &file.name)) {
        return Some(SkipReason::no_change(
            "its name starts with _ or ., so other engines skip it",
        ));
    }
    let is_text = format == Format::Text;
    if is_text
        && file
            .name
            .filename()
            .is_some_and(|name| name.len() > MAX_COMPRESSIBLE_NAME_BYTES)
    {
        return Some(SkipReason::no_rewrite("its name is too long to take a suffix").fault());
    }
    let storage = &location.storage;
    let is_too_large =
        file.object.size > CONDITIONAL_PUT_BYTES && !storage.copies_safely(&file.object.key);
    is_too_large.then(|| {
        let limit = CONDITIONAL_PUT_BYTES >> 20;
        SkipReason::no_rewrite(format!(
            "objects over {limit} MiB are replaced only on a disk or in a store that \
             ScopeBuilder::with_cloud was given"
        ))
        .fault()
    })
}
