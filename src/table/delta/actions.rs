//! The actions of a Delta commit, as far as a rewrite reads and writes them.

use std::collections::BTreeMap;

use object_store::path::Path;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use url::Url;

use crate::clock::Millis;

pub(super) type TextMap = BTreeMap<String, Option<String>>;

/// A data file as an `add` or a `remove` action describes it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(super) struct FileAction {
    /// The text of the log. Readers match a `remove` to its `add` by this, and not by the file.
    pub path: String,
    pub partition_values: Option<TextMap>,
    pub size: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub modification_time: Option<Millis>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deletion_timestamp: Option<Millis>,
    pub data_change: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub extended_file_metadata: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stats: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tags: Option<TextMap>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deletion_vector: Option<DeletionVector>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub default_row_commit_version: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clustering_provider: Option<String>,
}

/// Where the positions of a file's deleted rows are stored.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct DeletionVector {
    pub storage_type: String,
    pub path_or_inline_dv: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub offset: Option<i64>,
    pub size_in_bytes: i64,
    pub cardinality: i64,
}

/// What the extension writes in the `commitInfo` of its commits.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct OwnCommit {
    /// Lets the writer recognise its commit when the store's answer was lost.
    pub id: String,
    pub lake: String,
    /// The snapshot of the lake that the commit is part of.
    pub snapshot: u64,
    /// For a rollback, the version that it undoes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub undoes: Option<u64>,
}

/// Files that leave a table, and those that enter it with the same rows.
#[derive(Debug, Clone, Default)]
pub(super) struct Swap {
    pub removed: Vec<FileAction>,
    pub added: Vec<FileAction>,
}

/// One version of the log.
#[derive(Debug, Default)]
pub(super) struct Commit {
    /// Its file actions in order. In the extension's commits, each swap is one step of a plan.
    pub swaps: Vec<Swap>,
    /// Whether it changes the schema, the properties or the features.
    pub alters_table: bool,
    pub in_commit_timestamp: Option<Millis>,
    pub own: Option<OwnCommit>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Line {
    add: Option<FileAction>,
    remove: Option<FileAction>,
    meta_data: Option<IgnoredAny>,
    protocol: Option<IgnoredAny>,
    commit_info: Option<Value>,
}

const OWN_KEY: &str = "datafusionScope";

impl Commit {
    pub(super) fn parse(bytes: &[u8]) -> serde_json::Result<Self> {
        let mut commit = Self::default();
        for line in serde_json::Deserializer::from_slice(bytes).into_iter::<Line>() {
            let line = line?;
            commit.alters_table |= line.meta_data.is_some() || line.protocol.is_some();
            if let Some(info) = line.commit_info {
                commit.in_commit_timestamp = info["inCommitTimestamp"].as_i64();
                commit.own = OwnCommit::deserialize(&info[OWN_KEY]).ok();
            }
            let starts_swap = match commit.swaps.last() {
                Some(last) => line.remove.is_some() && !last.added.is_empty(),
                None => line.remove.is_some() || line.add.is_some(),
            };
            commit.swaps.extend(starts_swap.then(Swap::default));
            if let Some(swap) = commit.swaps.last_mut() {
                swap.removed.extend(line.remove);
                swap.added.extend(line.add);
            }
        }
        Ok(commit)
    }

    pub(super) fn files(&self) -> impl Iterator<Item = &FileAction> {
        self.swaps.iter().flat_map(Swap::files)
    }
}

impl Swap {
    pub(super) fn files(&self) -> impl Iterator<Item = &FileAction> {
        self.removed.iter().chain(&self.added)
    }
}

/// The text of a commit that follows `read_version` and changes no rows.
pub(super) fn encode(
    swaps: &[&Swap],
    own: &OwnCommit,
    read_version: u64,
    (now, in_commit_timestamp): (Millis, Option<Millis>),
) -> String {
    let count = |files: fn(&Swap) -> &Vec<FileAction>| {
        let counts = swaps.iter().map(|swap| files(swap).len());
        counts.sum::<usize>().to_string()
    };
    let mut info = json!({
        "timestamp": in_commit_timestamp.unwrap_or(now),
        "operation": "OPTIMIZE",
        "operationParameters": {"predicate": "[]", "zOrderBy": "[]"},
        "operationMetrics": {
            "numRemovedFiles": count(|swap| &swap.removed),
            "numAddedFiles": count(|swap| &swap.added),
        },
        "readVersion": read_version,
        "isolationLevel": "SnapshotIsolation",
        "isBlindAppend": false,
        "engineInfo": concat!("datafusion-scope/", env!("CARGO_PKG_VERSION")),
        OWN_KEY: own,
    });
    if let Some(timestamp) = in_commit_timestamp {
        info["inCommitTimestamp"] = timestamp.into();
    }
    // In-commit timestamps need this action first.
    let mut lines = vec![json!({"commitInfo": info})];
    for Swap { removed, added } in swaps {
        let remove = |file: &FileAction| FileAction {
            modification_time: None,
            deletion_timestamp: Some(now),
            extended_file_metadata: Some(true),
            data_change: false,
            stats: None,
            clustering_provider: None,
            ..file.clone()
        };
        let add = |file: &FileAction| FileAction {
            data_change: false,
            ..file.clone()
        };
        lines.extend(removed.iter().map(|file| json!({"remove": remove(file)})));
        lines.extend(added.iter().map(|file| json!({"add": add(file)})));
    }
    lines.iter().map(|line| format!("{line}\n")).collect()
}

/// The key that `path` names in the store of the table at `root`. `None` if it is outside the table.
pub(super) fn key_of(root: &Url, path: &str) -> Option<Path> {
    let url = root.join(path).ok()?;
    let key = Path::from_url_path(url.path()).ok()?;
    let is_inside = (url.scheme(), url.authority()) == (root.scheme(), root.authority())
        && key.prefix_matches(&Path::from_url_path(root.path()).ok()?);
    is_inside.then_some(key)
}

impl FileAction {
    pub(super) fn has_absolute_path(&self) -> bool {
        self.path.starts_with('/') || Url::parse(&self.path).is_ok()
    }

    pub(super) fn tag(&self, name: &str) -> Option<&str> {
        self.tags.as_ref()?.get(name)?.as_deref()
    }

    /// A text that is equal for the files of one partition.
    pub(super) fn partition(&self) -> String {
        let values = self.partition_values.iter().flatten();
        json!(Vec::from_iter(values.map(|(_, value)| value))).to_string()
    }
}

impl DeletionVector {
    /// The path of the file that holds it. `None` if the log itself does.
    pub(super) fn path(&self) -> Option<String> {
        /// The length of a UUID in Z85.
        const ID: usize = 20;
        let text = &self.path_or_inline_dv;
        match self.storage_type.as_str() {
            "p" => Some(text.clone()),
            "u" => {
                let (folder, id) = text.split_at_checked(text.len().checked_sub(ID)?)?;
                let id = uuid::Uuid::from_slice(&z85::decode(id).ok()?).ok()?;
                let slash = if folder.is_empty() { "" } else { "/" };
                Some(format!("{folder}{slash}deletion_vector_{id}.bin"))
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(path: &str) -> FileAction {
        FileAction {
            path: path.to_string(),
            partition_values: Some([("day".to_string(), None)].into()),
            size: Some(1),
            modification_time: Some(5),
            ..FileAction::default()
        }
    }

    #[test]
    fn a_commit_keeps_its_swaps_and_the_spelling_of_its_paths() {
        let swap = |removed: &[&str], added: &str| Swap {
            removed: removed.iter().map(|path| file(path)).collect(),
            added: vec![file(added)],
        };
        let swaps = [swap(&["x=a%3ab/1", "x=a%3Ab/2"], "m"), swap(&["3"], "n")];
        let own = OwnCommit {
            id: "id".into(),
            lake: "lake".into(),
            snapshot: 1,
            undoes: None,
        };
        let text = encode(&[&swaps[0], &swaps[1]], &own, 7, (10, Some(11)));
        assert!(text.starts_with(r#"{"commitInfo":"#) && text.contains(r#"{"day":null}"#));

        let commit = Commit::parse(text.as_bytes()).unwrap();
        let paths = |swap: &Swap| Vec::from_iter(swap.files().map(|file| file.path.clone()));
        assert_eq!(
            Vec::from_iter(commit.swaps.iter().map(paths)),
            Vec::from_iter(swaps.iter().map(paths))
        );
        assert!(commit.files().all(|file| !file.data_change));
        assert_eq!(commit.in_commit_timestamp, Some(11));
        assert_eq!(commit.own.unwrap().id, "id");
    }

    #[test]
    fn only_paths_within_the_table_have_keys() {
        let root = Url::parse("s3://bucket/a%20b/t/").unwrap();
        let key = |path| key_of(&root, path).map(String::from);
        assert_eq!(key("x=A%252FA/f").unwrap(), "a b/t/x=A%2FA/f");
        assert_eq!(key("s3://bucket/a%20b/t/f").unwrap(), "a b/t/f");
        for outside in ["../u/f", "s3://other/a%20b/t/f", "/a%20b/t2/f"] {
            assert_eq!(key(outside), None, "{outside}");
        }
    }

    #[test]
    fn a_vector_is_found_as_in_the_protocols_example() {
        let vector = DeletionVector {
            storage_type: "u".into(),
            path_or_inline_dv: "ab^-aqEH.-t@S}K{vb[*k^".into(),
            offset: Some(4),
            size_in_bytes: 40,
            cardinality: 6,
        };
        assert_eq!(
            vector.path().unwrap(),
            "ab/deletion_vector_d2c639aa-8816-431a-aaf6-d3fe2512ff61.bin"
        );
    }
}
