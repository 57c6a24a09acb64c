//! What a table format with a log of versions means for plans and applies.

#![cfg_attr(not(feature = "delta"), allow(dead_code))]

use object_store::path::Path;

use crate::storage::ObjectVersion;

/// The terms of a table that keeps the files of its old versions. Its files are rewritten under new
/// names and only with `commit => true`, and they all stay in its own folder.
pub(crate) struct Versioning {
    /// The name of the format.
    pub format: &'static str,
    /// The format's command that deletes dead files.
    pub cleanup: &'static str,
    /// How long that command keeps a file after it has left the table.
    pub retention_days: f64,
    /// By key.
    pub dead: Vec<DeadFile>,
    /// The live files that the store lacks, or has in another size than the log says. By key.
    pub missing: Vec<Path>,
    /// Whether some engines commit to the store without a condition, and may overwrite a commit.
    pub has_unconditional_writers: bool,
}

/// A stored file that the present version does not need.
pub(crate) struct DeadFile {
    pub object: ObjectVersion,
    /// Whether its retention is over.
    pub is_due: bool,
}

impl Versioning {
    pub(crate) fn dead_file(&self, key: &Path) -> Option<&DeadFile> {
        let found = self.dead.binary_search_by(|dead| dead.object.key.cmp(key));
        found.ok().map(|index| &self.dead[index])
    }
}
