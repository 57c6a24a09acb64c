//! Which files of a folder may be merged or sorted together. Readers take rows in the order of the
//! files' names and tell data sets apart by them, so only neighbours of one data set are joined.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use object_store::path::Path;

use super::file_names::{BUCKETED, MERGED_INFIX, Order, data_set, is_bucketed};
use super::listing::Listing;
use super::selection::Membership;
use crate::concurrency::blocking;
use crate::error::Result;
use crate::format::Format;
use crate::storage::Location;
use crate::storage::attributes::Attributes;
use crate::storage::location::{child, hash, parent};
use crate::storage::names::{is_hidden, relative};
use crate::table::data_file::DataFile;
use crate::table::format::{MergeRules, Table};
use crate::table::location::TableLocation;

/// The longest stem of a merged name. File systems allow 255 bytes for a whole name.
const MAX_STEM_BYTES: usize = 200;

/// How many different sets of attributes a file's are compared with.
const RECENT_KINDS: usize = 16;

pub(super) struct FolderRules {
    root: Location,
    listing: Arc<Listing>,
    tables: Vec<Table>,
    /// Whether the table would take the marker of a publish for one of its files.
    reads_marker: bool,
    order: Order,
    /// For each file, a number for its folder, its data set and its permissions together.
    groups: Vec<usize>,
}

pub(super) fn data_set_of(file: &DataFile) -> Vec<String> {
    data_set(file.name.filename().unwrap_or_default())
}

impl FolderRules {
    pub(super) async fn new(
        location: &TableLocation,
        listing: Arc<Listing>,
        files: &[DataFile],
        tables: &[Table],
        reads_marker: bool,
    ) -> Result<Self> {
        // With the files of other tables, which a reader of the whole folder takes too.
        let extensions = HashSet::<_>::from_iter(files.iter().map(|file| file.name.extension()));
        let mut all = listing.all_files(Format::Parquet);
        all.retain(|file| {
            extensions.contains(&file.name.extension())
                && file.object.size > 0
                && !is_hidden(relative(&location.root, &file.name))
        });
        let path = |file: &DataFile| location.storage.locate(&file.sources()[0].key).file_path();
        let paths = Vec::from_iter(files.iter().map(|file| (file.name.clone(), path(file))));
        let (root, tables) = (location.root.clone(), tables.to_vec());
        blocking(move || Self {
            root,
            listing,
            tables,
            reads_marker,
            order: Order::new(all.iter().map(|file| file.name.as_ref())),
            groups: groups(paths),
        })
        .await
    }

    fn membership(&self, name: &Path) -> Membership {
        Membership::new(&self.root.at(name.clone()), &self.tables)
    }
}

/// A group number for each file, shared by those of one folder, data set and access. It blocks.
fn groups(files: Vec<(Path, Option<std::path::PathBuf>)>) -> Vec<usize> {
    let (mut kinds, mut numbers) = (Vec::new(), HashMap::new());
    let group = |(name, path): (Path, Option<std::path::PathBuf>)| {
        let access = path.and_then(|path| Some(Attributes::read(&path).ok()?.access));
        // Neighbours are the likeliest to be alike, and files may all differ.
        let mut recent = (0..kinds.len()).rev().take(RECENT_KINDS);
        let kind = recent
            .find(|kind| kinds[*kind] == access)
            .unwrap_or_else(|| {
                kinds.push(access);
                kinds.len() - 1
            });
        let (data_set, next) = (data_set(name.filename().unwrap_or_default()), numbers.len());
        *numbers
            .entry((parent(&name), data_set, kind))
            .or_insert(next)
    };
    files.into_iter().map(group).collect()
}

impl MergeRules for FolderRules {
    fn obstacle(&self, file: &DataFile) -> Option<&'static str> {
        if self.reads_marker {
            return Some(
                "the table would read the marker in _scope/ as data; narrow it with a glob",
            );
        }
        is_bucketed(file.name.filename().unwrap_or_default()).then_some(BUCKETED)
    }

    fn group(&self, file: usize) -> usize {
        self.groups[file]
    }

    fn separation(&self, files: &[DataFile], file: usize) -> Option<&'static str> {
        let (this, next) = (&files[file], &files[file + 1]);
        Some(if parent(&this.name) != parent(&next.name) {
            "is in another folder"
        } else if data_set_of(this) != data_set_of(next) {
            "is another data set by its name"
        } else if self.groups[file] != self.groups[file + 1] {
            "has another owner, other permissions or other extended attributes"
        } else if self.membership(&this.name) != self.membership(&next.name) {
            "belongs to other tables"
        } else if !self
            .order
            .are_neighbours(this.name.as_ref(), next.name.as_ref())
        {
            "is not next to it for every reader, so the order of rows would change"
        } else {
            return None;
        })
    }

    /// The name lies beside the sources, sorts with the first, and has its extension.
    fn new_name(&self, sources: &[&DataFile], suffix: &str) -> Path {
        let identity = sources
            .iter()
            .flat_map(|file| [file.name.as_ref(), &file.meta.content]);
        let tag = &hash(&identity.collect::<Vec<_>>())[..12];
        let first = sources[0].name.filename().unwrap_or_default();
        let (stem, extension) = first.split_at(first.rfind('.').unwrap_or(first.len()));
        let (stem, extension) = match extension.starts_with(MERGED_INFIX) {
            true => (stem, ""),
            false => (stem.split(MERGED_INFIX).next().unwrap_or(stem), extension),
        };
        let stem = &stem[..stem.floor_char_boundary(MAX_STEM_BYTES)];
        child(
            &parent(&sources[0].name),
            &format!("{stem}{MERGED_INFIX}{tag}{suffix}{extension}"),
        )
    }

    fn accepts_name(&self, name: &Path, sources: &[&DataFile], keeps_order: bool) -> bool {
        let [first, last] = [0, sources.len() - 1].map(|end| sources[end].name.as_ref());
        let membership = self.membership(name);
        self.listing.object(name).is_none()
            && sources
                .iter()
                .all(|file| self.membership(&file.name) == membership)
            && (!keeps_order || self.order.takes_place_of(name.as_ref(), first, last))
    }
}
