//! Takes the staged files of an apply into a Delta table: copies them in, and commits them.

use futures::FutureExt;
use object_store::path::Path;

use super::actions::{FileAction, Swap, key_of};
use super::commit::Committer;
use super::own_files::{self, Tag};
use super::stats;
use super::version::Version;
use crate::codec::Codec;
use crate::error::{Error, Result};
use crate::state::TableLock;
use crate::storage::attributes::Age;
use crate::storage::local::Put;
use crate::storage::object::newest;
use crate::storage::{ObjectVersion, write};
use crate::table::class_change::{self, Move};
use crate::table::folder::verify::{UNSOUND, has_bytes, publish_all};
use crate::table::format::{NewFile, Replacement, StepOutcome};

/// Commits `rewrites`, each of which has one new file, and gives the version and their outcomes.
pub(super) async fn commit(
    version: &Version,
    committer: &mut Committer,
    rewrites: &[Replacement<'_>],
    snapshot: u64,
    lock: &TableLock,
) -> Result<(Option<u64>, Vec<StepOutcome>)> {
    let location = &version.location;
    let place = |rewrite: &Replacement| {
        let name = own_files::new_name(&location.state.id, committer.version());
        // The folder keeps the spelling that its writer gave it.
        let old = &version.actions[&rewrite.removed[0].name].path;
        let path = format!(
            "{}{name}",
            &old[..old.rfind('/').map_or(0, |slash| slash + 1)]
        );
        let key = key_of(&version.log.url, &path);
        let outside = || Error::Refused(format!("{path} would be outside {}", location.root));
        Ok((key.ok_or_else(outside)?, path))
    };
    let (keys, paths): (Vec<Path>, Vec<String>) =
        rewrites.iter().map(place).collect::<Result<_>>()?;
    let staged = || rewrites.iter().map(|rewrite| &rewrite.added[0].object);
    let copy = |index: usize| copy_in(version, &rewrites[index], &keys[index], lock).boxed();
    let copies = publish_all(location, staged().map(|file| file.size).collect(), copy).await;
    write::discard(
        &location.storage,
        staged().map(|file| file.key.clone()).collect(),
    )
    .await;
    if copies.is_err() {
        write::discard(&location.storage, keys.clone()).await;
    }
    let copies = copies?;

    let copied = rewrites.iter().zip(&copies).zip(paths);
    let swaps = Vec::from_iter(copied.filter_map(|((rewrite, copy), path)| {
        Some(swap(version, rewrite, copy.as_ref().ok()?, path))
    }));
    let done = committer.commit(&location.state, &swaps, (snapshot, None), lock);
    let done = done.await;
    if done.is_err() && !committer.has_written {
        write::discard(&location.storage, keys.clone()).await;
    }
    let done = done?;

    let (mut dropped, mut outcomes) = (done.dropped.into_iter(), Vec::new());
    let (mut unused, mut archives) = (Vec::new(), Vec::new());
    for ((rewrite, copy), key) in rewrites.iter().zip(&copies).zip(keys) {
        let committed = copy.as_ref().map_err(String::as_str);
        match committed.and_then(|object| dropped.next().flatten().map_or(Ok(object), Err)) {
            Ok(object) => {
                let class = location.class_for(Some(&rewrite.step.tier));
                let class = class.filter(|class| location.is_offline(class));
                archives.extend(class.map(|class| Move {
                    object,
                    class,
                    has_footer: false,
                }));
                outcomes.push(StepOutcome::Added(key));
            }
            Err(why) => {
                unused.push(key);
                outcomes.push(StepOutcome::Dropped(why.to_string()));
            }
        }
    }
    write::discard(&location.storage, unused).await;
    // An archived object cannot be verified, so it gets its class last.
    let moved = class_change::move_all(location, &archives, lock).await?;
    for (one, why) in archives.iter().zip(moved) {
        if let Err(why) = why {
            let url = location.storage.locate(&one.object.key);
            log::warn!("{url} was rewritten, and is not in {}: {why}", one.class);
        }
    }
    Ok((done.version, outcomes))
}

/// Puts the new file of `rewrite` at `key`, or says why it is not there.
async fn copy_in(
    version: &Version,
    rewrite: &Replacement<'_>,
    key: &Path,
    lock: &TableLock,
) -> Result<Result<ObjectVersion, String>> {
    let (location, NewFile { object, digest, .. }) = (&version.location, &rewrite.added[0]);
    let sources = Vec::from_iter(rewrite.removed.iter().map(|file| file.object.clone()));
    let class = location.class_for(Some(&rewrite.step.tier));
    let class = class.filter(|class| !location.is_offline(class));
    let storage = &location.storage;
    lock.check()?;
    Ok(
        match write::add(storage, key, object, (newest(&sources), Age::New), class).await? {
            Put::Landed(added) => Ok(added),
            Put::Refused(why) => Err(why),
            Put::Unknown => match storage.head(key).await? {
                Some(added) if has_bytes(location, &added, object, digest).await? => {
                    Ok(write::finish_copy(storage, &object.key, added).await?)
                }
                _ => Err(format!("the new file was not committed: {UNSOUND}")),
            },
        },
    )
}

/// The actions that replace the sources of `rewrite` by `object`, which the log calls `path`.
fn swap(version: &Version, rewrite: &Replacement, object: &ObjectVersion, path: String) -> Swap {
    let action = |key: &Path| version.actions[key].clone();
    let removed = Vec::from_iter(rewrite.removed.iter().map(|file| action(&file.name)));
    let mut added = removed[0].clone();
    added.path = path;
    added.size = Some(object.size);
    added.modification_time = Some(object.modified.timestamp_millis());
    if removed.len() > 1 {
        let stats = removed
            .iter()
            .map(|file: &FileAction| file.stats.as_deref());
        (added.stats, added.tags) = (stats::joined(&Vec::from_iter(stats)), None);
    }
    let sources = || rewrite.removed.iter().map(|file| &file.meta);
    let tag = Tag {
        digest: rewrite.added[0].digest.clone(),
        size: object.size,
        codec: rewrite.step.codec.unwrap_or(Codec::Uncompressed),
        tier: rewrite.step.tier.clone(),
        arrived_at: sources().map(|meta| meta.arrived_at).min().unwrap_or(0),
        arrived_bytes: sources().map(|meta| meta.arrived_bytes).sum(),
        planned_as: rewrite.step.name_hash(),
    };
    tag.put_on(&mut added);
    Swap {
        removed,
        added: vec![added],
    }
}
