//! A Delta table as it is now: the live files of its log, matched with the objects in its folder.

use std::collections::{HashMap, HashSet};

use object_store::path::Path;

use super::actions::{FileAction, key_of};
use super::features::Protocol;
use super::log::{CommitFile, Log};
use super::log_summary::LogSummary;
use super::own_files::Tag;
use super::replay::{Replayed, Stats, replay};
use super::retention::RetentionRange;
use crate::clock::days_between;
use crate::concurrency::blocking;
use crate::error::{Result, fail};
use crate::format::Format;
use crate::storage::ObjectVersion;
use crate::storage::names::{is_hidden, relative};
use crate::table::data_file::DataFile;
use crate::table::folder::list::{Extent, list};
use crate::table::folder::listing::Listing;
use crate::table::location::{TableLocation, check_apart};
use crate::table::versioning::{DeadFile, Versioning};

/// The hidden folder whose files `VACUUM` deletes too.
const CHANGE_DATA: &str = "_change_data/";

pub(super) struct Version {
    pub location: TableLocation,
    pub log: Log,
    /// The file of its last commit, unless the log has only a checkpoint of that.
    pub commit: Option<CommitFile>,
    pub listing: Listing,
    /// The `add` action of each live file within the table's folder, by its key.
    pub actions: HashMap<Path, FileAction>,
    /// The partition of each of those.
    pub partitions: HashMap<Path, String>,
    pub protocol: Protocol,
    pub stamps_commits: bool,
    pub retention: RetentionRange,
    /// Why the extension must not commit to the table.
    pub refusal: Option<String>,
    pub summary: LogSummary,
    pub versioning: Versioning,
    /// The log, the live deletion vectors, and whatever else a `VACUUM` leaves.
    pub metadata: Vec<ObjectVersion>,
}

impl Version {
    /// The table, and its live files by partition and then by age.
    pub(super) async fn load(
        location: &TableLocation,
        stats: Stats,
    ) -> Result<(Self, Vec<DataFile>)> {
        let TableLocation {
            state,
            root,
            storage,
            ..
        } = location;
        check_apart(state, root)?;
        let log = Log::new(storage, root)?;
        let before = match stats {
            Stats::Load => log.list_from(0).await?.pop(),
            Stats::Skip => None,
        };
        // The log first, since a file is stored before a commit names it.
        let replayed = replay(&log, None, stats).await?;
        let listing = list(state, storage, root, Extent::Folder).await?;
        if before.is_some_and(|file| !listing.holds(&file.object)) {
            fail!(
                Retry,
                "the log of {root} was replaced while it was read; run the command again"
            );
        }
        let summary = LogSummary::updated(state, &log, Some(&listing.objects)).await?;
        let location = location.clone();
        blocking(move || {
            let version = Self::new(location, log, replayed, listing, summary);
            let files = version.files();
            (version, files)
        })
        .await
    }

    fn new(
        location: TableLocation,
        log: Log,
        replayed: Replayed,
        listing: Listing,
        summary: LogSummary,
    ) -> Self {
        let Replayed {
            version,
            protocol,
            properties,
            retention,
            files,
        } = replayed;
        let is_clone =
            |file: &FileAction| file.has_absolute_path() || key_of(&log.url, &file.path).is_none();
        let of_clone = (files.iter().any(is_clone)).then(|| {
            "files under absolute paths or outside its folder, as a shallow clone has".into()
        });
        let object = listing.object(&log.key_of_commit(version)).cloned();
        let commit = object.map(|object| CommitFile { version, object });
        let of_log =
            (commit.is_none()).then(|| format!("no commit file for its last version, {version}"));
        let refusal = protocol.refusal(&properties).or(of_clone).or(of_log);
        let keyed = |file: FileAction| Some((key_of(&log.url, &file.path)?, file));
        let actions = HashMap::<_, _>::from_iter(files.into_iter().filter_map(keyed));
        let vectors = actions.values().flat_map(|file| &file.deletion_vector);
        let vectors = vectors.filter_map(|vector| key_of(&log.url, &vector.path()?));
        let vectors = HashSet::<Path>::from_iter(vectors);

        let (now, mut dead, mut metadata) = (location.state.now(), Vec::new(), Vec::new());
        let is_other =
            |object: &&ObjectVersion| object.size > 0 && !actions.contains_key(&object.key);
        for object in listing.objects.iter().filter(is_other).cloned() {
            let path = relative(&location.root, &object.key);
            if vectors.contains(&object.key) || is_hidden(path.trim_start_matches(CHANGE_DATA)) {
                metadata.push(object);
                continue;
            }
            let removed_at = summary.removed_at.get(object.key.as_ref()).copied();
            let since = removed_at.unwrap_or(object.modified.timestamp_millis());
            let is_due = days_between(since, now) >= retention.longest_days;
            dead.push(DeadFile { object, is_due });
        }
        let is_missing = |(key, file): &(&Path, &FileAction)| {
            (listing.object(key)).is_none_or(|object| Some(object.size) != file.size)
        };
        let missing = actions.iter().filter(is_missing);
        let mut missing = Vec::from_iter(missing.map(|(key, _)| key.clone()));
        missing.sort_unstable();
        let partition = |(key, file): (&Path, &FileAction)| (key.clone(), file.partition());
        Self {
            versioning: Versioning {
                format: "Delta",
                cleanup: "VACUUM",
                retention_days: retention.longest_days,
                dead,
                missing,
                has_unconditional_writers: location.root.scheme().starts_with("s3"),
            },
            refusal: refusal
                .map(|what| format!("the Delta table has {what}; use its own OPTIMIZE")),
            stamps_commits: protocol.stamps_commits(&properties),
            partitions: actions.iter().map(partition).collect(),
            location,
            log,
            commit,
            listing,
            actions,
            protocol,
            retention,
            summary,
            metadata,
        }
    }

    fn files(&self) -> Vec<DataFile> {
        let is_live = |key: &Path| {
            self.actions.contains_key(key) && self.versioning.missing.binary_search(key).is_err()
        };
        let mut files = self.listing.live_files(Format::Parquet, &is_live);
        for file in &mut files {
            if let Some(tag) = Tag::of(&self.actions[&file.name]) {
                file.meta = tag.fill(file.meta.clone());
            }
        }
        // Names are random, and only neighbours are merged.
        files.sort_by_cached_key(|file| (&self.partitions[&file.name], file.meta.arrived_at));
        files
    }

    /// Why the rows of the file `key` must keep their positions in a file of their own.
    pub(super) fn keeps_rows(&self, key: &Path) -> Option<&'static str> {
        let file = self.actions.get(key)?;
        if file.deletion_vector.is_some() {
            Some("it has a deletion vector, which goes by the positions of its rows")
        } else if self.protocol.is_clustered() || file.clustering_provider.is_some() {
            Some("the table has liquid clustering, which lays out its files")
        } else {
            file.tag("ZCUBE_ID").map(|_| "its rows are in Z-order")
        }
    }
}
