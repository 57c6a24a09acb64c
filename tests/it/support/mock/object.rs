//! An object as the service holds it.

use std::collections::BTreeMap;

use bytes::Bytes;
use chrono::{DateTime, Utc};

use super::BUCKET_OWNER;

pub type Pairs = BTreeMap<String, String>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Stored {
    pub bytes: Bytes,
    /// The size of an object that takes no memory. Its ranges read as zeros.
    pub sparse: Option<u64>,
    /// In the provider's spelling. `None` is the default class, which Azure reports as inferred.
    pub class: Option<String>,
    /// `None` if the class has not changed since the object was written.
    pub class_time: Option<DateTime<Utc>>,
    pub created: DateTime<Utc>,
    pub modified: DateTime<Utc>,
    /// Sent as they are with GET and HEAD, by lower-case name: `content-type`,
    /// `x-amz-object-lock-mode`, `x-amz-archive-status` (which takes the object offline),
    /// `x-ms-blob-type` (`BlockBlob` if absent) and so on. Azure obeys `x-ms-lease-status`,
    /// `x-ms-legal-hold` and `x-ms-immutability-policy-until-date`. GCS obeys `temporaryHold`,
    /// `eventBasedHold` and `retainUntilTime`, which only its JSON API shows.
    pub headers: Pairs,
    /// User metadata, without the provider's prefix.
    pub metadata: Pairs,
    pub tags: Pairs,
    /// `None` is the provider's own key.
    pub encryption: Option<Encryption>,
    /// Permission and grantee, beyond the owner's: `("READ", "id=abc")` or `("READ", "uri=...")` on
    /// S3, `("READER", "allUsers")` on GCS.
    pub grants: Vec<(String, String)>,
    /// S3 and hierarchical Azure. `None` is the bucket's owner.
    pub owner: Option<String>,
    /// Hierarchical Azure: `x-ms-acl`. `None` is the default.
    pub acl: Option<String>,
    /// S3 only.
    pub annotations: Pairs,
    /// Azure: the blob has a snapshot.
    pub snapshots: bool,
    /// Azure: made through the Data Lake API, so that only Put Blob can replace it.
    pub data_lake: bool,
    pub restore: Restore,
    /// Without quotes. Set by every write, as are the generations.
    pub etag: String,
    /// Also the version id on S3 and Azure.
    pub generation: u64,
    pub metageneration: u64,
    /// Written while versioning was on. Azure gives other blobs no version id.
    pub versioned: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Encryption {
    /// S3 only: `aws:kms` or `aws:kms:dsse`.
    pub algorithm: String,
    /// The KMS key on S3 and GCS, the encryption scope on Azure.
    pub key: String,
    /// S3 only.
    pub bucket_key: bool,
}

impl Encryption {
    pub fn kms(key: &str) -> Self {
        Self {
            algorithm: "aws:kms".into(),
            key: key.into(),
            bucket_key: false,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Restore {
    #[default]
    None,
    /// S3 is restoring the object. Intelligent-Tiering has no days.
    Pending { days: Option<i64> },
    /// S3 holds a temporary copy.
    Done { until: DateTime<Utc> },
    /// Azure is moving the blob out of the archive.
    Rehydrating { to: String, priority: String },
}

impl Stored {
    pub fn new(bytes: impl Into<Bytes>) -> Self {
        let now = Utc::now();
        Self {
            bytes: bytes.into(),
            created: now,
            modified: now,
            ..Self::default()
        }
    }

    pub fn sparse(size: u64) -> Self {
        Self {
            sparse: Some(size),
            ..Self::new("")
        }
    }

    pub fn in_class(mut self, class: &str) -> Self {
        self.class = Some(class.into());
        self
    }

    pub fn size(&self) -> u64 {
        self.sparse.unwrap_or(self.bytes.len() as u64)
    }

    /// The same bytes, written now, with nothing else carried over.
    pub(super) fn content(&self) -> Self {
        Self {
            sparse: self.sparse,
            ..Self::new(self.bytes.clone())
        }
    }

    pub(super) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }

    pub(super) fn owner_id(&self) -> &str {
        self.owner.as_deref().unwrap_or(BUCKET_OWNER)
    }

    pub(super) fn quoted_etag(&self) -> String {
        format!("\"{}\"", self.etag)
    }
}
