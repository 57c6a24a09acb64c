//! The locations of files and folders, and the keys within a store.

use std::collections::BTreeSet;
use std::fmt;
use std::path::PathBuf;

use datafusion::datasource::listing::ListingTableUrl;
use object_store::path::Path;
use serde::{Deserialize, Serialize};
use twox_hash::{XxHash3_64, XxHash3_128};
use url::Url;

use crate::cost::PriceBook;
use crate::error::{Result, refuse};

/// Deeper folders share the id prefix of their ancestor, which keeps ids short enough for a name.
const MAX_ID_DEPTH: usize = 40;

/// A file or folder in a store.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Location {
    /// The store's URL, such as `file:///` or `s3://bucket/`.
    pub store: String,
    #[serde(with = "key")]
    pub key: Path,
}

impl Location {
    pub(crate) fn from_url(url: &ListingTableUrl) -> Self {
        Self {
            store: url.object_store().as_str().to_string(),
            key: url.prefix().clone(),
        }
    }

    /// Reads a URL, or a local path in which no character is special.
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let url = match Url::parse(text) {
            // One letter is a Windows drive.
            Ok(url) if url.scheme().len() > 1 && text.contains("://") => Some(url),
            _ => std::path::absolute(text)
                .ok()
                .and_then(|path| Url::from_file_path(path).ok())
                // Parsing again resolves `..`.
                .and_then(|url| Url::parse(url.as_str()).ok()),
        };
        let parsed = url.filter(|url| url.password().is_none());
        match parsed.and_then(|url| ListingTableUrl::try_new(url, None).ok()) {
            Some(url) => Ok(Self::from_url(&url)),
            None if text.contains(['@', '?']) => {
                refuse!("a location must not hold a password or a signature")
            }
            None => refuse!("'{text}' is neither a path nor a URL such as s3://bucket/folder"),
        }
    }

    pub(crate) fn scheme(&self) -> &str {
        self.store.split(':').next().unwrap_or_default()
    }

    /// Whether it is in one of the clouds that bill each request.
    pub(crate) fn is_on_cloud(&self) -> bool {
        PriceBook::of_cloud(self.scheme()).is_some()
    }

    pub(crate) fn at(&self, key: Path) -> Self {
        Self {
            store: self.store.clone(),
            key,
        }
    }

    /// A name for this location in the lake. It starts with a short hash of each of its folders,
    /// so that ids alone tell which locations may lie inside one another.
    pub(crate) fn id(&self) -> String {
        let short = |text: &str| format!("{:04x}", XxHash3_64::oneshot(text.as_bytes()) as u16);
        let parts = self.key.parts().take(MAX_ID_DEPTH);
        let folders: String = parts.map(|part| short(part.as_ref())).collect();
        let whole = hash(&[&self.store, self.key.as_ref()]);
        format!("{}{folders}-{}", short(&self.store), &whole[..16])
    }

    /// Whether one id's location may hold the other's. It has no false negatives.
    pub(crate) fn ids_may_overlap(a: &str, b: &str) -> bool {
        let [a, b] = [a, b].map(|id| id.split('-').next().unwrap_or_default());
        a.starts_with(b) || b.starts_with(a)
    }

    /// The path on this machine, for a local location.
    pub(crate) fn file_path(&self) -> Option<PathBuf> {
        let url = self.url().filter(|url| url.scheme() == "file")?;
        url.to_file_path().ok()
    }

    /// The same place, with the symbolic links of a local path followed as far as it exists.
    pub(crate) fn resolved(&self) -> Self {
        let resolve = |path: PathBuf| {
            let real = path.ancestors().find_map(|known| {
                Some(
                    known
                        .canonicalize()
                        .ok()?
                        .join(path.strip_prefix(known).ok()?),
                )
            })?;
            Path::from_absolute_path(real).ok()
        };
        self.at(self
            .file_path()
            .and_then(resolve)
            .unwrap_or(self.key.clone()))
    }

    /// Its own key and those of all folders above it, by its path as given and by its real one.
    pub(crate) fn ancestors(&self) -> BTreeSet<Path> {
        let mut keys = BTreeSet::new();
        for key in [self.key.clone(), self.resolved().key] {
            let depths = 0..=key.parts().count();
            keys.extend(depths.map(|depth| key.parts().take(depth).collect::<Path>()));
        }
        keys
    }

    pub(crate) fn holds(&self, inner: &Self) -> bool {
        self.store == inner.store && inner.key.prefix_matches(&self.key)
    }

    pub(crate) fn url(&self) -> Option<Url> {
        let mut url = Url::parse(&self.store).ok()?;
        let parts = self.key.parts();
        url.path_segments_mut().ok()?.pop_if_empty().extend(parts);
        Some(url)
    }

    /// Its URL with the slash that marks a folder.
    #[cfg(feature = "delta")]
    pub(crate) fn folder_url(&self) -> String {
        format!(
            "{}/",
            self.to_string()
                .strip_suffix('/')
                .unwrap_or(&self.to_string())
        )
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.url() {
            Some(url) => url.fmt(f),
            None => write!(f, "{}{}", self.store, self.key),
        }
    }
}

pub(crate) fn hash(parts: &[&str]) -> String {
    format!("{:032x}", XxHash3_128::oneshot(parts.join("\0").as_bytes()))
}

pub(crate) fn parent(key: &Path) -> Path {
    let count = key.parts().count();
    key.parts().take(count.saturating_sub(1)).collect()
}

/// `name` in `folder`, taken literally: `Path::join` would escape a user's `%` or `#`.
pub(crate) fn child(folder: &Path, name: &str) -> Path {
    Path::parse(format!("{folder}/{name}")).unwrap_or_else(|_| folder.clone().join(name))
}

/// Stores a key as its text.
pub(crate) mod key {
    use object_store::path::Path;
    use serde::{Deserialize, Deserializer, Serializer, de};

    pub(crate) fn serialize<S: Serializer>(key: &Path, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(key.as_ref())
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Path, D::Error> {
        Path::parse(String::deserialize(from)?).map_err(de::Error::custom)
    }
}
