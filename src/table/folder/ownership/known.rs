//! Owners that are known by name: table formats, databases, version control and caches.

use object_store::path::Path;

use super::claims::{Claims, Forbids};
use super::names::split;
use super::surroundings::{Contents, Folder, Surroundings};
use crate::storage::location::{child, parent};
use crate::table::folder::marker::MARKER_FOLDER;

const DELTA: &str =
    "a Delta Lake table; take that whole folder STORED AS DELTA, or compact it with OPTIMIZE";
const HUDI: &str = "a Hudi table; use its clustering service";
const ICEBERG: &str = "an Iceberg table; compact it with rewrite_data_files";
const DUCKLAKE: &str = "a DuckLake table; compact it with ducklake_merge_adjacent_files";
const PAIMON: &str = "a Paimon table; use its compact procedure";
const HIVE_ACID: &str = "a transactional Hive table; use ALTER TABLE … COMPACT";
const LAKEFS: &str = "lakeFS, which records each file's checksum";
const DVC: &str = "DVC, which records each file's checksum";
const HUGGING_FACE: &str = "a Hugging Face download, which records each file's checksum";

/// Names of files and folders that show who owns the folder that holds them.
const ENTRIES: [(&str, &str); 17] = [
    ("_delta_log", DELTA),
    (".hoodie", HUDI),
    (
        "_spark_metadata",
        "a Spark stream; set the codec in the stream's writer",
    ),
    (
        "_metadata",
        "a data set with a _metadata summary file; rewrite it with its writer",
    ),
    (
        "_symlink_format_manifest",
        "a table with symlink manifests, which list its files",
    ),
    ("_lakefs", LAKEFS),
    (".lakefs_ref.yaml", LAKEFS),
    ("dataset_info.json", HUGGING_FACE),
    ("dataset_infos.json", HUGGING_FACE),
    ("_orc_acid_version", HIVE_ACID),
    ("_metadata_acid", HIVE_ACID),
    (
        "_hyperspace_log",
        "a Hyperspace index, which lists its files",
    ),
    (".datalad", "DataLad, which records each file's checksum"),
    (".oxen", "Oxen, which records each file's checksum"),
    (
        "bagit.txt",
        "a BagIt bag, which records each file's checksum",
    ),
    ("tempo_cluster_seed.json", "Grafana Tempo"),
    ("last_snapshot_location_hint", "a Databend table"),
];
/// Prefixes of names that show who owns the folder that holds them.
const ENTRY_PREFIXES: [(&str, &str); 3] = [
    (".hoodie_partition_metadata", HUDI),
    ("last_snapshot_location_hint_", "a Databend table"),
    (
        ".drill.parquet_",
        "a data set with Drill's metadata cache, which records offsets",
    ),
];
/// Sets of folders that, when all are present, show who owns their parent.
const FOLDER_SETS: [(&[&str], &str); 2] = [
    (&["manifest", "schema", "snapshot"], PAIMON),
    (&["_sg", "_ss"], "a Databend table"),
];
/// Footer metadata keys and column names that show who owns a file.
const FOOTER_NAMES: [(&str, &str); 10] = [
    ("iceberg.schema", ICEBERG),
    ("hoodie_min_record_key", HUDI),
    ("org.apache.hudi.bloomfilter", HUDI),
    ("_hoodie_file_name", HUDI),
    ("_ducklake_internal_row_id", DUCKLAKE),
    ("_ducklake_internal_snapshot_id", DUCKLAKE),
    ("_VALUE_KIND", PAIMON),
    ("greptime:metadata", "GreptimeDB"),
    ("IOX:metadata", "InfluxDB"),
    ("questdb", "QuestDB"),
];

const ICEBERG_FOLDER: &str = "metadata";
/// Hugging Face's download records. A home folder has `.cache/huggingface` too, but not this.
const DOWNLOAD_RECORDS: &str = ".cache/huggingface/download";
/// Folders whose names are so common that only their files show an owner.
pub(super) const FOLDERS_TO_LIST: [&str; 2] = [ICEBERG_FOLDER, DOWNLOAD_RECORDS];

const GIT_ATTRIBUTES: &str = ".gitattributes";
const DVC_LOCK: &str = "dvc.lock";
/// Holds only a schema, unless Petastorm wrote it.
const COMMON_METADATA: &str = "_common_metadata";

/// The names to ask for in a folder that cannot be listed.
pub(super) fn probed_names() -> impl Iterator<Item = &'static str> {
    let names = ENTRIES.iter().map(|(name, _)| *name);
    names.chain([ICEBERG_FOLDER, MARKER_FOLDER])
}

/// The owner of a file whose footer has these metadata keys and columns.
pub(crate) fn owner_by_footer<'a>(
    mut names: impl Iterator<Item = &'a str>,
) -> Option<&'static str> {
    names.find_map(|name| lookup(&FOOTER_NAMES, |known| known == name))
}

fn lookup(table: &[(&str, &'static str)], matches: impl Fn(&str) -> bool) -> Option<&'static str> {
    let found = table.iter().find(|(known, _)| matches(known));
    found.map(|(_, owner)| *owner)
}

pub(super) fn files_to_open(around: &Surroundings) -> Vec<Path> {
    let inside = around.inside.iter().map(|object| &object.key);
    let mut keys = Vec::from_iter(
        inside
            .filter(|key| [GIT_ATTRIBUTES, DVC_LOCK].contains(&split(key.as_ref()).1))
            .cloned(),
    );
    for (key, folder) in &around.above {
        let names = [GIT_ATTRIBUTES, DVC_LOCK, COMMON_METADATA].into_iter();
        let present = names.filter(|name| folder.files.contains(*name));
        keys.extend(present.map(|name| child(key, name)));
    }
    keys.sort();
    keys.dedup();
    keys
}

pub(super) fn add_claims(around: &Surroundings, contents: &Contents, claims: &mut Claims) {
    let mut finder = Finder { around, claims };
    let real_root = around.root.resolved().key;
    for path in [&around.root.key, &real_root] {
        finder.path(path.as_ref());
    }
    for (key, Folder { files, folders }) in &around.above {
        for name in files.iter().chain(folders) {
            finder.entry(key.as_ref(), name);
        }
        for (names, owner) in FOLDER_SETS {
            if names.iter().all(|name| folders.contains(*name)) {
                finder.claim(key.as_ref(), owner);
            }
        }
    }
    let mut last_folder = "";
    for object in around.inside.iter().chain(&around.beside) {
        let (folder, name) = split(object.key.as_ref());
        if std::mem::replace(&mut last_folder, folder) != folder {
            finder.path(folder);
        }
        finder.entry(folder, name);
        finder.file(folder, name);
    }
    for (key, text) in contents {
        finder.contents(key, text, &real_root);
    }
}

struct Finder<'a> {
    around: &'a Surroundings<'a>,
    claims: &'a mut Claims,
}

impl Finder<'_> {
    fn claim(&mut self, folder: &str, owner: &str) {
        self.forbid(folder, Forbids::Rewrites, owner);
    }

    fn forbid(&mut self, folder: &str, forbids: Forbids, owner: &str) {
        let covered = self.around.covered(folder);
        let known = self.claims.0.get(covered).into_iter();
        if !known
            .flatten()
            .any(|claim| claim.forbids == forbids && claim.pattern.is_none())
        {
            let reason = format!("{} belongs to {owner}", self.around.url(folder));
            self.claims.add(covered, forbids, reason);
        }
    }

    /// Judges each part of the path of a folder.
    fn path(&mut self, mut path: &str) {
        while !path.is_empty() {
            let (folder, name) = split(path);
            self.entry(folder, name);
            let is_hub_cache = ["datasets--", "models--", "spaces--"]
                .iter()
                .any(|kind| name.starts_with(kind));
            if is_hub_cache {
                self.claim(path, HUGGING_FACE);
            } else if name.ends_with(".ducklake.files") {
                self.claim(path, DUCKLAKE);
            } else if is_acid_folder(name) {
                self.claim(folder, HIVE_ACID);
            } else if let Some(home) = path.strip_suffix(DOWNLOAD_RECORDS) {
                self.claim(home.trim_end_matches('/'), HUGGING_FACE);
            }
            path = folder;
        }
    }

    /// Judges the name of a file or folder in `folder`.
    fn entry(&mut self, folder: &str, name: &str) {
        let owner = lookup(&ENTRIES, |known| known == name)
            .or_else(|| lookup(&ENTRY_PREFIXES, |start| name.starts_with(start)));
        let sibling = |name: &str| {
            format!("{folder}/{name}")
                .trim_start_matches('/')
                .to_string()
        };
        if let Some(owner) = owner {
            self.claim(folder, owner);
        } else if let Some(tracked) = name.strip_suffix(".dvc").filter(|stem| !stem.is_empty()) {
            self.claim(&sibling(tracked), DVC);
        } else if let Some((data, _)) = name.split_once(".by-dataset-metadata.") {
            self.claim(
                &sibling(data),
                "a Kartothek data set, which lists its files",
            );
        } else if name.starts_with("_committed_") {
            let owner = "a Databricks commit, which lists its files by name";
            self.forbid(folder, Forbids::NewNames, owner);
        }
    }

    /// Judges a file by the way in which its writer names files.
    fn file(&mut self, folder: &str, name: &str) {
        let (above, own) = split(folder);
        let numbered = |text: &str, start| text.strip_prefix(start).is_some_and(is_number);
        if own == ICEBERG_FOLDER && is_iceberg_metadata(name) {
            self.claim(above, ICEBERG);
        } else if own == "snapshot" && numbered(name, "snapshot-")
            || numbered(own, "bucket-") && name.strip_prefix("data-").is_some_and(starts_with_uuid)
        {
            self.claim(above, PAIMON);
        } else if name.strip_prefix("ducklake-").is_some_and(starts_with_uuid) {
            self.claim(folder, DUCKLAKE);
        } else if is_hudi_file(name) {
            self.claim(folder, HUDI);
        }
    }

    fn contents(&mut self, key: &Path, text: &str, real_root: &Path) {
        let folder = parent(key);
        match key.filename().unwrap_or_default() {
            GIT_ATTRIBUTES => {
                // Patterns start at the file's folder, which may lie on the table's real path.
                let root = &self.around.root.key;
                let is_above = root.prefix_matches(&folder) || folder.prefix_matches(root);
                let covered = if is_above { &folder } else { root };
                let rest = real_root.prefix_match(&folder).filter(|_| !is_above);
                let rest: Path = rest.into_iter().flatten().collect();
                for (pattern, owner) in text.lines().filter_map(filtered_pattern) {
                    let pattern = pattern
                        .strip_prefix(&format!("{rest}/"))
                        .unwrap_or(&pattern);
                    let reason = format!("{} gives it to {owner}", self.around.url(key.as_ref()));
                    // A pattern that cannot be read is taken to match.
                    let pattern = glob::Pattern::new(pattern).ok();
                    (self.claims).add_matching(
                        covered.as_ref(),
                        pattern,
                        Forbids::Rewrites,
                        reason,
                    );
                }
            }
            DVC_LOCK => {
                let lines = text.lines().map(|line| line.trim_start_matches([' ', '-']));
                for path in lines.filter_map(|line| line.strip_prefix("path:")) {
                    let path = path
                        .trim()
                        .trim_matches(['"', '\''])
                        .trim_start_matches("./");
                    self.claim(child(&folder, path).as_ref(), DVC);
                }
            }
            COMMON_METADATA if text.contains("dataset-toolkit.") => {
                let owner = "a Petastorm data set, which lists its files by name";
                self.forbid(folder.as_ref(), Forbids::NewNames, owner);
            }
            _ => {}
        }
    }
}

/// The pattern and the large-file store of a `.gitattributes` line that hands files to one.
fn filtered_pattern(line: &str) -> Option<(String, &'static str)> {
    let mut words = line.split_whitespace();
    let pattern = words.next().filter(|word| !word.starts_with('#'))?;
    let owner = words.find_map(|word| match word {
        "filter=lfs" => Some("Git LFS, which records its checksum"),
        "filter=annex" => Some("git-annex, which records its checksum"),
        _ => None,
    })?;
    let pattern = pattern.replace("[[:space:]]", " ");
    match pattern.contains('/') {
        true => Some((pattern.trim_start_matches('/').to_string(), owner)),
        false => Some((format!("**/{pattern}"), owner)),
    }
}

fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn starts_with_uuid(text: &str) -> bool {
    text.get(..36)
        .is_some_and(|id| uuid::Uuid::try_parse(id).is_ok())
}

/// As in `base_0000005` and `delta_0000006_0000006_0000`. A date has more digits.
fn is_acid_folder(name: &str) -> bool {
    let ids = ["base_", "delta_", "delete_delta_"]
        .iter()
        .find_map(|kind| name.strip_prefix(kind));
    let first = ids.and_then(|ids| ids.split('_').next());
    first.is_some_and(|id| id.len() == 7 && is_number(id))
}

fn is_iceberg_metadata(name: &str) -> bool {
    let manifest = name
        .strip_suffix(".avro")
        .map(|stem| stem.trim_end_matches(|c: char| c.is_ascii_digit()));
    name.contains(".metadata.json")
        || name == "version-hint.text"
        || manifest.is_some_and(|stem| stem.starts_with("snap-") || stem.ends_with("-m"))
}

/// As in `<uuid>-0_1-25-30_20240101120000123.parquet`: file group, write token and instant.
fn is_hudi_file(name: &str) -> bool {
    let mut parts = name.strip_suffix(".parquet").unwrap_or_default().split('_');
    parts.next().is_some_and(starts_with_uuid)
        && parts
            .next()
            .is_some_and(|token| token.split('-').map(is_number).eq([true; 3]))
        && parts.next().is_some_and(is_number)
}
