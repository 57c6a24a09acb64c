//! Matches an imported record to the file that it is about.

use foldhash::HashMap;
use object_store::path::Path;

use super::parse::{Kind, Place};
use crate::access::rollup::origin;
use crate::clock::Millis;
use crate::cost::PriceBook;
use crate::format::Format;
use crate::storage::Location;
use crate::storage::location::{hash, parent};
use crate::storage::names::logical_name;
use crate::table::TableFiles;

/// The session's tables, against which names are matched.
pub(crate) struct Places {
    tables: Vec<Known>,
}

struct Known {
    name: String,
    origin: String,
    /// The table's folder, with a trailing slash unless it is empty.
    folder: String,
    /// Whether the table is on no cloud, and so may be a copy of a bucket's folder.
    is_copy: bool,
    /// The size of each file and when it was last written, by its key less `folder`.
    files: HashMap<String, (u64, Millis)>,
}

pub(super) struct Found {
    pub origin: String,
    pub key: String,
    /// The folder whose accesses the record's source is taken to cover.
    pub folder: String,
    /// The file's size, if a table has the file.
    pub size: Option<u64>,
    /// When its object was last written.
    pub written: Option<Millis>,
}

impl Known {
    fn find(&self, name: &str) -> Option<Found> {
        let (name, _) = crate::format::text::uncompressed_name(name);
        let (size, written) = *self.files.get(name)?;
        Some(Found {
            origin: self.origin.clone(),
            key: format!("{}{name}", self.folder),
            folder: self.folder.clone(),
            size: Some(size),
            written: Some(written),
        })
    }

    fn find_key(&self, origin: &str, key: &str) -> Option<Found> {
        self.find(
            key.strip_prefix(&self.folder)
                .filter(|_| self.origin == origin)?,
        )
    }

    /// The file whose path ends like `key`, from the table's folder name on.
    fn find_copy(&self, key: &str) -> Option<Found> {
        let last = self.folder.trim_end_matches('/').rsplit('/').next()?;
        let starts = key
            .match_indices('/')
            .map(|(at, _)| (&key[..at], &key[at + 1..]));
        let mut names = starts.filter(|(folders, _)| folders.rsplit('/').next() == Some(last));
        names
            .find_map(|(_, name)| self.find(name))
            .or_else(|| self.find(key))
    }
}

impl Places {
    pub(crate) fn new(table_files: &[TableFiles]) -> Self {
        let known = |current: &TableFiles| {
            let TableFiles { table, files, .. } = current;
            let is_one_file = files.iter().any(|file| file.name == table.root.key);
            let root = if is_one_file {
                parent(&table.root.key)
            } else {
                table.root.key.clone()
            };
            let folder = if root.as_ref().is_empty() {
                String::new()
            } else {
                format!("{root}/")
            };
            let size = |(name, lineage): (&str, smallvec::SmallVec<[usize; 1]>)| {
                let file = &files[*lineage.first()?];
                Some((
                    name.strip_prefix(&folder)?.to_string(),
                    (
                        file.meta.arrived_bytes,
                        file.sources()[0].modified.timestamp_millis(),
                    ),
                ))
            };
            Known {
                name: table.name.clone(),
                origin: origin(&table.root.store),
                is_copy: PriceBook::of_cloud(table.root.scheme()).is_none(),
                files: current.lineage().into_iter().filter_map(size).collect(),
                folder,
            }
        };
        Self {
            tables: table_files.iter().map(known).collect(),
        }
    }

    /// A hash of the tables' locations, since with other tables a record could mean another file.
    pub(super) fn id(&self) -> String {
        let parts = self
            .tables
            .iter()
            .flat_map(|table| [&*table.origin, &table.folder]);
        hash(&Vec::from_iter(parts))
    }

    /// The file that a record is about, or why it cannot be matched.
    pub(super) fn find(&self, kind: Kind, place: &Place) -> Result<Found, String> {
        let scheme = match kind {
            Kind::S3AccessLog | Kind::CloudTrail | Kind::S3Inventory => "s3",
            Kind::AzureLog | Kind::AzureInventory => "az",
            Kind::GcsUsageLog => "gs",
            Kind::Csv | Kind::Parquet => return self.find_in_history(place),
        };
        let keys = || [&place.key].into_iter().chain(&place.other_keys);
        let on_copy = || {
            self.only(|table| {
                keys()
                    .find_map(|key| table.find_copy(key))
                    .filter(|_| table.is_copy)
            })
        };
        let Some(bucket) = &place.bucket else {
            let of_cloud = |table: &Known| {
                let container = table.origin.strip_prefix(scheme)?.strip_prefix("://")?;
                let mut keys = place
                    .key
                    .strip_prefix(container)
                    .into_iter()
                    .chain([&*place.key]);
                keys.find_map(|key| table.find_key(&table.origin, key))
            };
            if let Some(found) = self.only(of_cloud)?.or(on_copy()?) {
                return Ok(found);
            }
            if kind != Kind::AzureInventory {
                return Err(unknown(&place.key));
            }
            // The name may start with its container. If it does not, this names no file.
            let (container, key) = place.key.split_once('/').unwrap_or(("", &place.key));
            return Ok(Found {
                origin: format!("{scheme}://{container}/"),
                key: name_of(key),
                folder: String::new(),
                size: None,
                written: None,
            });
        };
        let origin = format!("{scheme}://{bucket}/");
        let exact = keys().find_map(|key| {
            self.tables
                .iter()
                .find_map(|table| table.find_key(&origin, key))
        });
        // A store's log shows every read in its bucket.
        let folder = String::new();
        match exact {
            Some(found) => Ok(Found { folder, ..found }),
            None => Ok(on_copy()?.unwrap_or_else(|| Found {
                origin,
                key: name_of(&place.key),
                folder,
                size: None,
                written: None,
            })),
        }
    }

    fn find_in_history(&self, place: &Place) -> Result<Found, String> {
        let text = place.key.as_str();
        if place.bucket.is_none()
            && (text.contains("://") || std::path::Path::new(text).is_absolute())
        {
            return self.find_url(text);
        }
        let name = text.replace('\\', "/");
        let names = [text, name.trim_start_matches("./")];
        let has = |table: &Known| {
            let is_named = place
                .table
                .as_ref()
                .is_none_or(|name| table.name.eq_ignore_ascii_case(name));
            let is_in_bucket = (place.bucket.as_ref())
                .is_none_or(|b| table.is_copy || table.origin.ends_with(&format!("//{b}/")));
            let find = |name: &&str| {
                table
                    .find(name)
                    .or_else(|| table.find_key(&table.origin, name))
                    .or_else(|| table.find_copy(name))
            };
            names
                .iter()
                .filter(|_| is_named && is_in_bucket)
                .find_map(find)
        };
        self.only(has)?.ok_or_else(|| unknown(text))
    }

    fn find_url(&self, text: &str) -> Result<Found, String> {
        let bare = text
            .split_once('?')
            .filter(|_| text.contains("://"))
            .map_or(text, |(bare, _)| bare);
        let location =
            Location::parse(bare).map_err(|_| "a file's URL cannot be read".to_string())?;
        let origin = origin(&location.store);
        // People write keys into URLs as they are, and programs encode them.
        let literal = bare.strip_prefix(&location.store);
        let keys = || literal.into_iter().chain([location.key.as_ref()]);
        let exact = keys().find_map(|key| {
            self.tables
                .iter()
                .find_map(|table| table.find_key(&origin, key))
        });
        let is_remote = PriceBook::of_cloud(location.scheme()).is_some();
        let on_copy = || {
            self.only(|table| {
                keys()
                    .find_map(|key| table.find_copy(key))
                    .filter(|_| table.is_copy && is_remote)
            })
        };
        Ok(match exact {
            Some(found) => found,
            None => on_copy()?.unwrap_or_else(|| Found {
                key: name_of(location.key.as_ref()),
                folder: format!("{}/", parent(&location.key))
                    .trim_start_matches('/')
                    .to_string(),
                origin,
                size: None,
                written: None,
            }),
        })
    }

    /// The file that `find` gives for any table. Fails if two tables give different files.
    fn only(&self, find: impl Fn(&Known) -> Option<Found>) -> Result<Option<Found>, String> {
        let mut all = self
            .tables
            .iter()
            .filter_map(|table| Some((table, find(table)?)));
        let Some((first, found)) = all.next() else {
            return Ok(None);
        };
        match all.find(|(_, other)| (&other.origin, &other.key) != (&found.origin, &found.key)) {
            None => Ok(Some(found)),
            Some((second, _)) => Err(format!(
                "tables '{}' and '{}' both have a file {}; pass table => to say which is meant",
                first.name,
                second.name,
                found.key.rsplit('/').next().unwrap_or_default()
            )),
        }
    }
}

/// The name by which the log knows the file under `key`.
fn name_of(key: &str) -> String {
    Path::parse(key).map_or(key.to_string(), |key| {
        logical_name(&key, Format::Text).0.into()
    })
}

fn unknown(name: &str) -> String {
    let name: String = name
        .split('?')
        .next()
        .unwrap_or_default()
        .chars()
        .take(100)
        .collect();
    format!("no table here has a file {name}; create the table first, or write whole URLs")
}
