//! Which files of a Delta table may be merged: those of one partition.

use std::collections::HashMap;
use std::sync::Arc;

use object_store::path::Path;

use super::version::Version;
use crate::storage::location::{child, hash, parent};
use crate::table::data_file::DataFile;
use crate::table::format::MergeRules;

pub(super) struct DeltaRules {
    version: Arc<Version>,
    groups: Vec<usize>,
}

impl DeltaRules {
    pub(super) fn new(version: &Arc<Version>, files: &[DataFile]) -> Self {
        let mut numbers = HashMap::new();
        let group = |file: &DataFile| {
            // Type widening tells by this version which files have the old types.
            let written_in = version.actions[&file.name].default_row_commit_version;
            let (kind, next) = ((&version.partitions[&file.name], written_in), numbers.len());
            *numbers.entry(kind).or_insert(next)
        };
        Self {
            groups: files.iter().map(group).collect(),
            version: Arc::clone(version),
        }
    }
}

impl MergeRules for DeltaRules {
    fn obstacle(&self, file: &DataFile) -> Option<&'static str> {
        self.version.keeps_rows(&file.name)
    }

    fn sort_obstacle(&self) -> Option<&'static str> {
        Some("a Delta table is sorted by its own OPTIMIZE, which records each file's range")
    }

    fn group(&self, file: usize) -> usize {
        self.groups[file]
    }

    fn separation(&self, _: &[DataFile], file: usize) -> Option<&'static str> {
        (self.groups[file] != self.groups[file + 1]).then_some("is in another partition")
    }

    /// The name stands for the file in the plan. Each attempt to commit it gives it a new one.
    fn new_name(&self, sources: &[&DataFile], suffix: &str) -> Path {
        let names = Vec::from_iter(sources.iter().map(|file| file.name.as_ref()));
        let name = format!("merged-{}{suffix}.parquet", &hash(&names)[..12]);
        child(&parent(&sources[0].name), &name)
    }

    fn accepts_name(&self, _: &Path, _: &[&DataFile], _: bool) -> bool {
        true
    }
}
