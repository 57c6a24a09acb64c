//! Lists a folder along with the snapshots that were current all the while.

use std::collections::{BTreeSet, HashSet};

use futures::future::OptionFuture;
use object_store::path::Path;
use tokio::time::Instant;

use super::listing::Listing;
use super::marker;
use crate::clock::Millis;
use crate::error::{Error, ErrorKind, Result};
use crate::format::{Format, text};
use crate::state::last_commit::{self, NOTICE};
use crate::state::snapshot_log::{self, Heads};
use crate::state::store::{KnownHeads, LastCommit};
use crate::state::{StateStore, external_tiers};
use crate::storage::external_tier::{self, ExternalTier};
use crate::storage::{Location, ObjectVersion, Storage, classes};

/// How often to list. A commit during a listing forces a repeat, and one publish makes three.
const LISTING_ATTEMPTS: usize = 10;
/// How long snapshots are trusted without listing them, in case a command died within its commit.
const HEADS_KEPT: Millis = 6 * 3_600_000;

/// Whether a location names a folder, one file, or either.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Extent {
    Folder,
    File(Format),
    FileOrFolder(Format),
}

/// Lists `location` for a command, between two listings of its snapshots.
pub(crate) async fn list(
    state: &StateStore,
    storage: &Storage,
    location: &Location,
    extent: Extent,
) -> Result<Listing> {
    let mut before = snapshot_log::heads(state, location).await?;
    for _ in 0..LISTING_ATTEMPTS {
        let keys = (&location.key, &location.key);
        let (objects, _) = list_all(state, storage, keys, extent, &before).await?;
        let heads = snapshot_log::heads(state, location).await?;
        if heads.same_as(&before) {
            return Ok(Listing { objects, heads });
        }
        before = heads;
    }
    Err(kept_changing(location))
}

/// Lists `key`, which is the table at `root` or a part of it, for a query. Unless the lake has had
/// a commit since the table's last query, that takes one read of the lake.
pub(crate) async fn list_for_query(
    state: &StateStore,
    storage: &Storage,
    (root, key): (&Path, &Path),
    extent: Extent,
) -> Result<Listing> {
    let (table, now) = (storage.locate(root), state.now());
    let known = state.known_heads.lock().get(&table).cloned();
    let mut known = match known.filter(|k| (k.read_at..k.read_at + HEADS_KEPT).contains(&now)) {
        Some(known) => known,
        None => read_heads(state, &table, last_commit::read(state).await?).await?,
    };
    for _ in 0..LISTING_ATTEMPTS {
        let heads = Heads(known.heads.clone());
        let checks_early =
            state.root.is_on_cloud() && !known.lists_slowly && !heads.is_mid_publish();
        let start = Instant::now();
        let ((objects, is_marked), early) = futures::try_join!(
            list_all(state, storage, (root, key), extent, &heads),
            async {
                OptionFuture::from(checks_early.then(|| last_commit::read(state)))
                    .await
                    .transpose()
            }
        )?;
        let took = start.elapsed();
        let last = match early.filter(|_| took < NOTICE) {
            Some(last) => last,
            None => last_commit::read(state).await?,
        };
        // An earlier release writes no last commit, but it does mark a folder that it publishes to.
        if last != known.last_commit || is_marked {
            known = read_heads(state, &table, last).await?;
        }
        if heads.same_as(&Heads(known.heads.clone())) {
            known.lists_slowly = took > NOTICE / 2;
            state.known_heads.lock().insert(table, known);
            return Ok(Listing { objects, heads });
        }
    }
    Err(kept_changing(&table))
}

async fn read_heads(
    state: &StateStore,
    table: &Location,
    last_commit: LastCommit,
) -> Result<KnownHeads> {
    Ok(KnownHeads {
        read_at: state.now(),
        heads: snapshot_log::heads(state, table).await?.0,
        last_commit,
        lists_slowly: false,
    })
}

fn kept_changing(location: &Location) -> Error {
    let message = format!("{location} kept changing while it was listed; run the statement again");
    Error::Failed(ErrorKind::Retry, message)
}

/// The objects of the folder and of its external tiers, by key, and whether a marker says that a
/// publish is under way.
async fn list_all(
    state: &StateStore,
    storage: &Storage,
    (root, key): (&Path, &Path),
    extent: Extent,
    heads: &Heads,
) -> Result<(Vec<ObjectVersion>, bool)> {
    let of_heads = heads.0.iter().flat_map(|head| &head.overlay.external_tiers);
    let mut external_tiers: BTreeSet<ExternalTier> = of_heads.cloned().collect();
    let mut objects = list_plain(storage, key, extent).await?;
    let marks = marker::marks(state, storage, (root, key), &objects).await?;
    external_tiers.extend(marks.external_tiers);
    let mut listed = HashSet::new();
    for external_tier in &external_tiers {
        external_tiers::mount_checked(storage, external_tier).await?;
        if !listed.insert(external_tier.id()) {
            continue;
        }
        let mut found = Vec::new();
        for key in extent.file_keys(key) {
            found.extend(
                storage
                    .head(&external_tier::key_in(Some(&external_tier.id()), &key))
                    .await?,
            );
        }
        if found.is_empty() && !matches!(extent, Extent::File(_)) {
            found = external_tiers::list(storage, external_tier, key).await?;
        }
        objects.extend(found);
        objects.sort_by(|a, b| a.key.cmp(&b.key));
    }
    Ok((objects, marks.is_mid_publish))
}

impl Extent {
    /// The keys that could hold `key`, if it names one file.
    fn file_keys(self, key: &Path) -> Vec<Path> {
        let (Self::File(format) | Self::FileOrFolder(format)) = self else {
            return Vec::new();
        };
        let mut keys = Vec::from_iter(key.filename().map(|_| key.clone()));
        if format == Format::Text {
            keys.extend(text::compressed_names(key.as_ref()).flat_map(Path::parse));
        }
        keys
    }
}

pub(crate) async fn list_plain(
    storage: &Storage,
    key: &Path,
    extent: Extent,
) -> Result<Vec<ObjectVersion>> {
    let keys = extent.file_keys(key);
    let found =
        futures::future::try_join_all(keys.iter().map(|key| classes::head(storage, key))).await?;
    let mut objects: Vec<ObjectVersion> = found.into_iter().flatten().collect();
    // Some stores show a folder as an empty object.
    if objects.iter().all(|object| object.size == 0) {
        objects.clear();
    }
    objects.sort_by(|a, b| a.key.cmp(&b.key));
    match extent {
        Extent::Folder | Extent::FileOrFolder(_) if objects.is_empty() => {
            classes::list(storage, key).await
        }
        _ => Ok(objects),
    }
}
