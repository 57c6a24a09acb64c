//! Lists, reads and writes the commit files of a Delta log.

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use percent_encoding::percent_decode_str;
use url::Url;

use super::LOG_FOLDER;
use super::actions::Commit;
use crate::concurrency::blocking;
use crate::error::{Error, ErrorKind, Result, refuse};
use crate::ids::new_id;
use crate::storage::location::parent;
use crate::storage::{CONCURRENT_REQUESTS, Location, ObjectVersion, Storage, write};

const DIGITS: usize = 20;

/// The log of one table.
#[derive(Debug, Clone)]
pub(super) struct Log {
    pub storage: Storage,
    pub root: Location,
    /// The table's URL, with the slash that relative paths need.
    pub url: Url,
}

/// The file of one commit.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct CommitFile {
    pub version: u64,
    pub object: ObjectVersion,
}

impl Log {
    pub(super) fn new(storage: &Storage, root: &Location) -> Result<Self> {
        let key: &str = root.key.as_ref();
        // The crate decodes the table's URL twice, and would read the log of another folder.
        if percent_decode_str(key).ne(key.bytes()) {
            refuse!(
                "the path /{key} has a % before two hexadecimal digits, which deltalake-core misreads; \
                 rename the folder"
            );
        }
        let url = Url::parse(&root.folder_url());
        Ok(Self {
            storage: storage.clone(),
            root: root.clone(),
            url: url.map_err(|_| Error::Refused(format!("{root} is not a URL of a folder")))?,
        })
    }

    pub(super) fn folder(&self) -> Path {
        self.root.key.clone().join(LOG_FOLDER)
    }

    pub(super) fn key_of_commit(&self, version: u64) -> Path {
        self.folder().join(format!("{version:0DIGITS$}.json"))
    }

    /// The commits that the log still has from `version` on, in order.
    pub(super) async fn list_from(&self, version: u64) -> Result<Vec<CommitFile>> {
        let folder = self.folder();
        let before = folder.clone().join(format!("{version:0DIGITS$}"));
        let listing = self.storage.store.list_with_offset(Some(&folder), &before);
        let listed: Result<Vec<_>, _> = listing.map_ok(ObjectVersion::from).try_collect().await;
        let listed = listed.map_err(|cause| self.storage.failed("list", &folder, cause))?;
        let commit = |object: ObjectVersion| {
            let digits = object.key.filename()?.strip_suffix(".json")?;
            let version = digits.parse().ok().filter(|_| digits.len() == DIGITS)?;
            (parent(&object.key) == folder).then_some(CommitFile { version, object })
        };
        let mut commits = Vec::from_iter(listed.into_iter().filter_map(commit));
        commits.sort_unstable_by_key(|commit| commit.version);
        Ok(commits)
    }

    pub(super) async fn read(&self, file: &CommitFile) -> Result<Commit> {
        let key = &file.object.key;
        let bytes = self.storage.get(&file.object, None).await?.bytes().await;
        let bytes = bytes.map_err(|cause| self.storage.failed("read", key, cause))?;
        let parsed = blocking(move || Commit::parse(&bytes)).await?;
        parsed.map_err(|cause| {
            let url = self.storage.locate(key);
            let message = format!("{url} is not a Delta commit: {cause}; restore it from a backup");
            Error::Failed(ErrorKind::Repair, message)
        })
    }

    /// The outcome of reading each of `files`, in order.
    pub(super) fn read_each(
        &self,
        files: Vec<CommitFile>,
    ) -> BoxStream<'_, (CommitFile, Result<Commit>)> {
        let read = move |file: CommitFile| async move {
            let commit = self.read(&file).await;
            (file, commit)
        };
        let commits = stream::iter(files).map(read);
        commits.buffered(CONCURRENT_REQUESTS).boxed()
    }

    /// Writes the commit that follows `last`, unless it exists. Only reading it shows whose it is.
    pub(super) async fn put_after(&self, last: &CommitFile, text: String) -> Result<()> {
        let key = self.key_of_commit(last.version + 1);
        let scratch = self.folder().join(format!(".scope-{}.tmp", new_id()));
        let model = Some(&last.object.key);
        write::create_like(&self.storage, &key, text.into(), &scratch, model).await?;
        Ok(())
    }
}

/// Whether `files` are the commits from `first` on, with none missing.
pub(super) fn are_all_from(first: u64, files: &[CommitFile]) -> bool {
    (files.iter().zip(first..)).all(|(file, version)| file.version == version)
}
