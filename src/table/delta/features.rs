//! Which features of a Delta table allow the extension to commit to it.

use std::collections::HashMap;

use serde::Deserialize;

/// The newest versions of the protocol, at which a table lists its features by name.
const READER_VERSION: u32 = 3;
const WRITER_VERSION: u32 = 7;

const CLUSTERING: &str = "clustering";
const IN_COMMIT_TIMESTAMP: &str = "inCommitTimestamp";

/// The features that hold when a file is swapped for one with the same schema and rows.
const KEPT: [&str; 19] = [
    "allowColumnDefaults",
    "appendOnly",
    "changeDataFeed",
    "checkConstraints",
    "checkpointProtection",
    CLUSTERING,
    "columnMapping",
    "deletionVectors",
    "domainMetadata",
    "generatedColumns",
    "identityColumns",
    IN_COMMIT_TIMESTAMP,
    "invariants",
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
];

const UNIFORM: &str = "UniForm, whose other metadata our commit would leave stale";
const CATALOG: &str = "a catalog that must make its commits";

/// The starts of the names of features that are refused, and what each means.
const REFUSED: [(&str, &str); 7] = [
    (
        "rowTracking",
        "row tracking, whose row ids a new file would lose",
    ),
    ("icebergCompat", UNIFORM),
    ("icebergWriterCompat", UNIFORM),
    ("catalogManaged", CATALOG),
    ("catalogOwned", CATALOG),
    ("coordinatedCommits", CATALOG),
    ("managedCommit", CATALOG),
];

/// The properties that are refused unless they are empty or false, and what each means.
const REFUSED_PROPERTIES: [(&str, &str); 2] = [
    ("delta.universalFormat.enabledFormats", UNIFORM),
    (
        "delta.compatibility.symlinkFormatManifest.enabled",
        "symlink manifests, which our commit would leave stale",
    ),
];

/// What a table's log demands of its readers and writers.
#[derive(Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(super) struct Protocol {
    min_reader_version: u32,
    min_writer_version: u32,
    reader_features: Vec<String>,
    writer_features: Vec<String>,
}

impl Protocol {
    fn features(&self) -> impl Iterator<Item = &str> {
        let all = self.writer_features.iter().chain(&self.reader_features);
        all.map(String::as_str)
    }

    pub(super) fn is_clustered(&self) -> bool {
        self.features().any(|name| name == CLUSTERING)
    }

    pub(super) fn stamps_commits(&self, properties: &HashMap<String, String>) -> bool {
        self.features().any(|name| name == IN_COMMIT_TIMESTAMP)
            && is_on(properties, "delta.enableInCommitTimestamps")
    }

    /// What the table has that forbids a commit, as a phrase.
    pub(super) fn refusal(&self, properties: &HashMap<String, String>) -> Option<String> {
        let by_feature = self.features().find_map(|name| {
            let (_, meaning) = REFUSED.iter().find(|(start, _)| name.starts_with(start))?;
            Some(format!("{meaning} ({name})"))
        });
        let by_property = REFUSED_PROPERTIES
            .iter()
            .find(|(name, _)| is_on(properties, name))
            .map(|(name, meaning)| format!("{meaning} ({name})"));
        let unknown = (self.features().find(|name| !KEPT.contains(name)))
            .map(|name| format!("the feature {name}, which this release does not know"));
        let (reader, writer) = (self.min_reader_version, self.min_writer_version);
        let newer = (reader > READER_VERSION || writer > WRITER_VERSION).then(|| {
            format!("the protocol ({reader}, {writer}), which this release does not know")
        });
        by_feature.or(by_property).or(unknown).or(newer)
    }
}

fn is_on(properties: &HashMap<String, String>, name: &str) -> bool {
    let value = properties.get(name).map_or("", |value| value.trim());
    !(value.is_empty() || value.eq_ignore_ascii_case("false"))
}
