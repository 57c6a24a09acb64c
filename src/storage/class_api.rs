//! What a cloud offers beyond `object_store`: classes, restores, and conditional copies.

// Only the `cloud` feature implements it.
#![cfg_attr(not(feature = "cloud"), allow(dead_code))]

use async_trait::async_trait;
use object_store::path::Path;
use tokio::sync::OnceCell;

use super::bucket::{Bucket, Survey};
use super::object::ObjectVersion;
use crate::ids::new_id;

/// The classes that a provider lets a request choose.
#[derive(Debug)]
pub(crate) struct Classes {
    /// The classes that can be read at once. The first is the hot one.
    pub online: &'static [&'static str],
    pub offline: &'static [&'static str],
    /// Whether a change of class writes a new object, and a restore makes a temporary one.
    pub moves_by_copy: bool,
    /// Whether an upload that names no class may land in a colder one than the hot one.
    pub has_cold_defaults: bool,
    /// The classes in the order in which lifecycle rules can move objects through them.
    pub waterfall: &'static [&'static str],
}

/// What a command has learnt about the bucket's rules for new objects. Each is asked once.
#[derive(Debug, Default)]
pub(crate) struct WriteRules {
    pub locks: OnceCell<Locks>,
    pub owners: OnceCell<Owners>,
    /// Why an object of our own cannot be deleted, if it cannot.
    pub undeletable: OnceCell<Option<String>>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Locks {
    Off,
    /// Single objects may be locked.
    Possible,
    /// Nothing may be written, for this reason.
    Barred(String),
}

/// Who can come to own a new object.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Owners {
    /// The bucket has no ACLs, or the caller may name any owner.
    Any,
    /// The caller, and the bucket's owner if a canned ACL hands the object over.
    Only {
        caller: String,
        by_canned_acl: Option<String>,
    },
    /// It cannot be found out, for this reason.
    Unknown(String),
}

/// What a call that replaces a user's object needs besides that object.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub rules: &'a WriteRules,
    /// A folder of our own, where an empty object may be written to see what becomes of it.
    pub scratch: &'a Path,
}

/// Whether another object can take the place of an object with nothing lost.
#[derive(Debug, PartialEq)]
pub(crate) enum Replaceable {
    /// It can. The text is equal for objects that the same people can read.
    Yes(String),
    No(String),
    Changed,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Deleted {
    Done,
    /// That version is no longer there.
    Changed,
    Refused(String),
}

/// A copy on the server, which takes the metadata, tags and encryption of `model`.
pub(crate) struct Copy<'a> {
    pub from: &'a ObjectVersion,
    pub to: &'a Path,
    /// The version that is replaced, or if its key is not `to`, a neighbour of the new object.
    pub model: &'a ObjectVersion,
    pub class: &'a str,
    pub context: Context<'a>,
}

#[derive(Debug)]
pub(crate) enum Written {
    Done(ObjectVersion),
    /// A condition did not hold. That includes a repeat of a request that had succeeded.
    Changed,
    /// The store will not do this to this object.
    Refused(String),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Speed {
    Bulk,
    Standard,
    Expedited,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Restore {
    pub speed: Speed,
    /// How long a temporary copy lasts.
    pub days: u32,
}

/// A failed call. It holds no credentials.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub(crate) struct ApiError {
    pub cause: String,
    /// Whether the request may have taken effect, so the object must be checked before a retry.
    pub is_unsure: bool,
}

#[async_trait]
pub(crate) trait StorageClassApi: Send + Sync {
    fn classes(&self) -> &'static Classes;

    /// The URL that the bucket's requests go to.
    fn endpoint(&self) -> &str;

    /// The region that the bucket is in, if the store says that it is not the configured one.
    async fn other_region(&self) -> Option<String> {
        None
    }

    /// The settings that change a table's bill.
    async fn bucket(&self, survey: &Survey<'_>) -> Result<Bucket, ApiError>;

    /// Everything under `folder`, with its class.
    async fn list(&self, folder: &Path) -> Result<Vec<ObjectVersion>, ApiError>;

    async fn head(&self, key: &Path) -> Result<Option<ObjectVersion>, ApiError>;

    /// Asks for `class`. The object that comes back has no class, since the store may ignore that.
    /// Unless the store has a call for it, the object is copied onto itself.
    async fn set_class(
        &self,
        object: &ObjectVersion,
        class: &str,
        context: Context<'_>,
    ) -> Result<Written, ApiError> {
        let copy = Copy {
            from: object,
            to: &object.key,
            model: object,
            class,
            context,
        };
        self.copy(&copy).await
    }

    /// Whether a copy of another file could replace `object`, or take its rows.
    async fn replaceable(
        &self,
        object: &ObjectVersion,
        context: Context<'_>,
    ) -> Result<Replaceable, ApiError>;

    /// Why one of `objects`, which share a folder, cannot be deleted although it is replaceable.
    async fn undeletable(&self, _objects: &[ObjectVersion]) -> Result<Option<String>, ApiError> {
        Ok(None)
    }

    async fn copy(&self, copy: &Copy<'_>) -> Result<Written, ApiError>;

    /// Whether the store would copy `from` over `to` although a condition on `to` fails. Both must
    /// be objects of our own.
    async fn ignores_conditions(
        &self,
        _from: &ObjectVersion,
        _to: &Path,
    ) -> Result<bool, ApiError> {
        Ok(false)
    }

    /// Does what an interrupted copy from `from` has left undone, and gives `to` as it then is.
    async fn finish_copy(
        &self,
        _from: &Path,
        to: ObjectVersion,
    ) -> Result<ObjectVersion, ApiError> {
        Ok(to)
    }

    /// Deletes this version.
    async fn delete(&self, object: &ObjectVersion) -> Result<Deleted, ApiError>;

    /// Deletes whatever is under `key`, with a plain request. `object_store` sends a batch, which
    /// takes further rights and which some stores lack.
    async fn remove(&self, key: &Path) -> Result<Deleted, ApiError>;

    async fn restore(&self, object: &ObjectVersion, restore: Restore) -> Result<(), ApiError>;
}

impl Classes {
    /// The provider's spelling of `name`, if a request may ask for it.
    pub(crate) fn named(&self, name: &str) -> Option<&'static str> {
        let mut all = self.online.iter().chain(self.offline).copied();
        all.find(|class| class.eq_ignore_ascii_case(name))
    }

    pub(crate) fn hot(&self) -> &'static str {
        self.online[0]
    }

    /// The warmest class that has a retrieval fee.
    #[cfg(feature = "shell")]
    pub(crate) fn cool(&self) -> &'static str {
        let mut colder = self.online[1..].iter();
        colder
            .find(|class| **class != "INTELLIGENT_TIERING")
            .unwrap_or(&self.online[0])
    }

    pub(crate) fn is_offline(&self, name: &str) -> bool {
        let mut offline = self.offline.iter();
        offline.any(|class| class.eq_ignore_ascii_case(name))
    }
}

impl Context<'_> {
    pub(crate) fn scratch_key(&self) -> Path {
        scratch_key(self.scratch)
    }
}

/// A key in `folder` that nobody else uses, and that engines skip.
pub(crate) fn scratch_key(folder: &Path) -> Path {
    folder.clone().join(format!("_scope-probe-{}", new_id()))
}

impl Copy<'_> {
    pub(crate) fn replaces(&self) -> bool {
        self.model.key == *self.to
    }
}

impl Speed {
    pub(crate) const NAMED: [(&str, Self); 3] = [
        ("bulk", Self::Bulk),
        ("standard", Self::Standard),
        ("expedited", Self::Expedited),
    ];

    pub(crate) fn name(self) -> &'static str {
        Self::NAMED[self as usize].0
    }
}

impl ApiError {
    pub(crate) fn new(cause: impl ToString) -> Self {
        Self {
            cause: cause.to_string(),
            is_unsure: false,
        }
    }
}
