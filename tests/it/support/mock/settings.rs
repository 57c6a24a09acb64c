//! The settings that a test can change.

use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};

use super::{BUCKET_OWNER, Stored};

#[derive(Clone, Debug)]
pub struct Settings {
    /// The most entries in one page of a listing.
    pub page_size: usize,
    /// Reported, and version ids are sent, but replaced versions are not kept.
    pub versioning: bool,
    /// GCS and Azure: the soft-delete retention. New GCS buckets have seven days.
    pub soft_delete_seconds: u64,
    /// Writes land in the default class whatever they ask for. GCS reports this as Autoclass.
    pub ignore_class: bool,
    /// GCS: the bytes that one rewrite call moves when the class or the key changes.
    pub rewrite_bytes: u64,
    /// Refuses every request, with a body that repeats its credentials.
    pub reject_credentials: bool,
    /// How long each request waits before it is served.
    pub latency: Duration,
    /// Permissions that the caller lacks, each for the keys with a prefix: `GetObject` on S3,
    /// `objects.get` on GCS, `blobs/read` on Azure. A listing's key is its prefix, and other calls
    /// on a bucket have the empty key.
    pub denied: Vec<(String, String)>,
    /// Azure and GCS: the class of a write that names none.
    pub default_class: Option<String>,
    /// Azure: blobs have no tier.
    pub premium: bool,
    /// S3's XML document or GCS's `lifecycle` object. Reported, but not enforced.
    pub lifecycle: Option<String>,
    /// S3's XML document, GCS's location such as `multi-region US`, or Azure's SKU.
    pub replication: Option<String>,
    /// S3: Object Lock is enabled, which a default retention implies.
    pub object_lock: bool,
    /// S3's default retention, GCS's retention policy or Azure's container-level immutability.
    pub default_retention_days: Option<i64>,
    /// S3: `BucketOwnerEnforced`, `BucketOwnerPreferred` or `ObjectWriter`. Empty is a bucket
    /// without controls, which acts as the last.
    pub ownership: String,
    /// S3 and hierarchical Azure: who makes the requests.
    pub caller: String,
    /// GCS: objects have no ACLs.
    pub uniform_access: bool,
    /// Azure: the account is a Data Lake, whose blobs have owners and ACLs.
    pub hierarchical: bool,
    /// Azure: the service cannot read the source of a copy.
    pub firewall: bool,
    /// S3: requests signed for another region are redirected. Empty takes every region, and
    /// reports `us-east-1`.
    pub region: String,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            page_size: 1000,
            versioning: false,
            soft_delete_seconds: 0,
            ignore_class: false,
            rewrite_bytes: 1 << 30,
            reject_credentials: false,
            latency: Duration::ZERO,
            denied: Vec::new(),
            default_class: None,
            premium: false,
            lifecycle: None,
            replication: None,
            object_lock: false,
            default_retention_days: None,
            ownership: String::new(),
            caller: BUCKET_OWNER.into(),
            uniform_access: false,
            hierarchical: false,
            firewall: false,
            region: String::new(),
        }
    }
}

impl Settings {
    pub(super) fn denies(&self, permission: &str, key: &str) -> bool {
        let mut denied = self.denied.iter();
        denied.any(|(name, prefix)| name == permission && key.starts_with(prefix))
    }

    /// The caller, as [`Stored::owner`] holds it.
    pub(super) fn writer(&self) -> Option<String> {
        (self.caller != BUCKET_OWNER).then(|| self.caller.clone())
    }

    /// When the bucket's retention of this object ends.
    pub(super) fn retains_until(&self, object: &Stored) -> Option<DateTime<Utc>> {
        Some(object.created + TimeDelta::days(self.default_retention_days?))
    }
}
