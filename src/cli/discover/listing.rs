//! Lists the files under the location that the user has named.

use datafusion::common::exec_datafusion_err;
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::error::Result;
use object_store::path::Path;
use url::Url;

use crate::cli::clouds::cloud_url;
use crate::cli::definitions::existing;
use crate::cli::shell::Shell;
use crate::format::Format;
use crate::state::staging;
use crate::storage::location::parent;
use crate::storage::names::{logical_name, within};
use crate::storage::{Location, ObjectVersion, Storage};
use crate::table::folder::list::{Extent, list_plain};

/// A file under the location.
pub(super) struct Entry {
    /// Its path within the listing's `base`, under the name by which tables know it.
    pub path: String,
    pub object: ObjectVersion,
}

pub(super) struct Listing {
    /// What the user has named.
    pub top: Location,
    /// That, or if it is a file, its folder.
    pub base: Location,
    pub storage: Storage,
    /// In order of their paths, without empty files and the extension's own.
    pub entries: Vec<Entry>,
}

impl Listing {
    pub(super) async fn of(shell: &Shell, location: &str) -> Result<Self> {
        let url = url_of(location)?;
        shell.clouds.reach(&url).await?;
        let name = |key: &Path| logical_name(key, Format::Text).0;
        let named = Location::from_url(&ListingTableUrl::try_new(url, None)?);
        let (top, state) = (named.at(name(&named.key)), &shell.scope.state);
        let storage = state.storage_at(&top, &shell.ctx.runtime_env())?;
        let mut objects =
            list_plain(&storage, &top.key, Extent::FileOrFolder(Format::Text)).await?;
        objects.retain(|object| {
            let is_in_lake =
                state.root.store == top.store && object.key.prefix_matches(&state.root.key);
            object.size > 0 && !is_in_lake && !staging::is_in_default_folder(&object.key)
        });
        let base = match objects.iter().any(|object| name(&object.key) == top.key) {
            true => top.at(parent(&top.key)),
            false => top.clone(),
        };
        let entry = |object: ObjectVersion| Entry {
            path: within(&base.key, &name(&object.key)).to_string(),
            object,
        };
        let mut entries = Vec::from_iter(objects.into_iter().map(entry));
        entries.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(Self {
            top,
            base,
            storage,
            entries,
        })
    }

    pub(super) fn has_file(&self, path: &str) -> bool {
        (self
            .entries
            .binary_search_by(|entry| entry.path.as_str().cmp(path)))
        .is_ok()
    }

    /// The file or folder at `path` within `base`.
    pub(super) fn at(&self, path: &str) -> Result<Location> {
        Ok(self.base.at(Path::parse(
            format!("{}/{path}", self.base.key).trim_matches('/'),
        )?))
    }
}

/// `location` as a URL, because DataFusion reads `*`, `?` and `[` in a path as a glob.
fn url_of(location: &str) -> Result<Url> {
    if let Some(url) = cloud_url(location)? {
        return Ok(url);
    }
    let path = Url::parse(location)
        .ok()
        .filter(|url| url.scheme() == "file")
        .and_then(|url| url.to_file_path().ok());
    let path = std::path::absolute(path.unwrap_or(location.into()))?;
    let found = existing(&path)
        .metadata()
        .map_err(|cause| exec_datafusion_err!("cannot open {}: {cause}", path.display()))?;
    let url = if found.is_dir() {
        Url::from_directory_path(&path)
    } else {
        Url::from_file_path(&path)
    };
    // Parsing resolves `..`.
    let url = url.ok().and_then(|url| Url::parse(url.as_str()).ok());
    url.ok_or_else(|| exec_datafusion_err!("{} has no URL", path.display()))
}
