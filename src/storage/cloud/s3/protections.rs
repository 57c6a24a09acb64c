//! What protects an object on S3, and whether a copy can keep it: locks, owner, ACL, key, annotations.

use std::collections::{BTreeMap, BTreeSet};

use http::Method;
use object_store::path::Path;
use serde::Deserialize;

use super::S3;
use crate::storage::class_api::{ApiError, Context, Locks, Owners};
use crate::storage::cloud::client::{Headers, Reply};
use crate::storage::cloud::wire::{element, time};

/// Headers that no copy directive carries over.
const SETTINGS: [&str; 4] = [
    "x-amz-server-side-encryption",
    "x-amz-server-side-encryption-aws-kms-key-id",
    "x-amz-server-side-encryption-bucket-key-enabled",
    "x-amz-website-redirect-location",
];

const CANNED_ACL: (&str, &str) = ("x-amz-acl", "bucket-owner-full-control");
pub(super) const ENFORCED: &str = "BucketOwnerEnforced";
pub(super) const UNREAD_LOCKS: &str =
    "the bucket's object lock cannot be read without s3:GetBucketObjectLockConfiguration";
const UNREAD_ACL: &str = "its owner and ACL cannot be read without s3:GetObjectAcl";
const LOCKED: &str = "it is under an object lock";

/// A value, or why the object must be left alone.
type Checked<T> = Result<Result<T, String>, ApiError>;

/// The protections of an object that a copy can keep.
pub(super) struct Kept {
    /// The headers that give them to the copy.
    pub headers: Headers,
    /// A text that is equal for objects that the same people can read.
    pub access: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Policy {
    owner: Option<Grantee>,
    access_control_list: Grants,
}

#[derive(Deserialize)]
struct Grants {
    #[serde(default, rename = "Grant")]
    all: Vec<Grant>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Grant {
    grantee: Grantee,
    permission: String,
}

#[derive(Deserialize, PartialEq)]
#[serde(rename_all = "UPPERCASE")]
struct Grantee {
    id: Option<String>,
    uri: Option<String>,
}

impl S3 {
    /// Checks the object at `key`, which `head` describes. A copy that `is_plain` is of that object
    /// itself in one request, which keeps more.
    pub(super) async fn protections(
        &self,
        key: &Path,
        head: &Reply,
        is_plain: bool,
        context: Context<'_>,
    ) -> Checked<Kept> {
        if let Some(why) = self.lock(key, head, context).await? {
            return Ok(Err(why));
        }
        if !is_plain {
            if head.header("x-amz-missing-meta").is_some_and(|n| n != "0") {
                return Ok(Err("some of its metadata cannot be read".into()));
            }
            match self.has_annotations(key).await? {
                Ok(false) => {}
                Ok(true) => {
                    return Ok(Err(
                        "it has annotations, which a new object would lack".into()
                    ));
                }
                Err(why) => return Ok(Err(why)),
            }
        }
        Ok(self.acl(key, context).await?.map(|mut headers| {
            headers.extend(head.carried(|name| SETTINGS.contains(&name).then(|| name.to_string())));
            let access = format!("{:?}", BTreeSet::from_iter(&headers));
            Kept { headers, access }
        }))
    }

    /// Why a lock forbids a copy: it would lose the object's lock, or get a new one.
    async fn lock(
        &self,
        key: &Path,
        head: &Reply,
        context: Context<'_>,
    ) -> Result<Option<String>, ApiError> {
        let now = head.header("date").and_then(time);
        let holds = |until: Option<&str>| {
            until
                .and_then(time)
                .is_some_and(|until| now.is_none_or(|now| now < until))
        };
        let is_on = |name| head.header(name) == Some("ON");
        if is_on("x-amz-object-lock-legal-hold")
            || is_on("x-amz-object-lock-event-hold")
            || holds(head.header("x-amz-object-lock-retain-until-date"))
        {
            return Ok(Some(LOCKED.into()));
        }
        match context
            .rules
            .locks
            .get_or_try_init(|| self.locks(Some(key)))
            .await?
        {
            Locks::Off => return Ok(None),
            Locks::Barred(why) => return Ok(Some(why.clone())),
            Locks::Possible => {}
        }
        // A HEAD leaves out, without a word, the locks that the caller may not read.
        for (call, name) in [
            ("GetObjectRetention", "retention"),
            ("GetObjectLegalHold", "legal-hold"),
        ] {
            let reply = self.get(call, Some(key), name).await?;
            if reply.status == 403 {
                return Ok(Some(format!(
                    "its object lock cannot be read without s3:{call}"
                )));
            }
        }
        Ok(None)
    }

    /// The bucket's use of locks. Where its configuration may not be read, `sample` can show that it has none.
    pub(super) async fn locks(&self, sample: Option<&Path>) -> Result<Locks, ApiError> {
        let reply = self
            .get("GetObjectLockConfiguration", None, "object-lock")
            .await?;
        // Other stores that have no locks say so in many ways.
        if reply.status == 403 || self.is_aws() && is_unread(&reply) {
            if sample.is_some()
                && self
                    .get("GetObjectRetention", sample, "retention")
                    .await?
                    .code()
                    == "InvalidRequest"
            {
                return Ok(Locks::Off);
            }
            return Ok(Locks::Barred(UNREAD_LOCKS.into()));
        }
        Ok(match element(reply.text(), "ObjectLockEnabled") {
            Some("Enabled") if element(reply.text(), "DefaultRetention").is_some() => {
                Locks::Barred("the bucket's default retention would lock a new object anew".into())
            }
            Some("Enabled") => Locks::Possible,
            _ => Locks::Off,
        })
    }

    pub(super) async fn has_annotations(&self, key: &Path) -> Checked<bool> {
        let request = self
            .request("ListObjectAnnotations", Method::GET, key)
            .query("annotation", "");
        // A store that does not know the call would send the whole object.
        let request = request.header_if("range", (!self.is_aws()).then_some("bytes=0-0"));
        let reply = self.client.send(request).await?;
        Ok(match reply.status {
            403 if reply.code() != "InvalidObjectState" => {
                Err("its annotations cannot be read without s3:ListObjectAnnotations".into())
            }
            200 => Ok(reply.text().contains("<AnnotationEntry>")),
            400 if self.is_aws() => {
                Err(format!("its annotations cannot be read: {}", reply.error()))
            }
            _ => Ok(false),
        })
    }

    /// The headers that give a copy the object's owner and ACL.
    async fn acl(&self, key: &Path, context: Context<'_>) -> Checked<Headers> {
        let owners = context
            .rules
            .owners
            .get_or_try_init(|| self.owners(context))
            .await?;
        let (caller, by_canned_acl) = match owners {
            Owners::Any => return Ok(Ok(Vec::new())),
            Owners::Unknown(why) => return Ok(Err(why.clone())),
            Owners::Only {
                caller,
                by_canned_acl,
            } => (caller, by_canned_acl),
        };
        let reply = self.get("GetObjectAcl", Some(key), "acl").await?;
        let Policy {
            owner,
            access_control_list,
        } = match reply.status {
            403 => return Ok(Err(UNREAD_ACL.into())),
            // The copy's condition will say that the object has gone.
            404 => return Ok(Ok(Vec::new())),
            _ => reply.xml()?,
        };
        let grants = access_control_list.all;
        let is_default = grants
            .iter()
            .all(|grant| Some(&grant.grantee) == owner.as_ref());
        let owner = owner.and_then(|owner| owner.id).unwrap_or_default();
        Ok(match (owner == *caller, is_default) {
            (true, true) => Ok(Vec::new()),
            (true, false) => Ok(grant_headers(grants)),
            (false, true) if by_canned_acl.as_ref() == Some(&owner) => {
                Ok(vec![(CANNED_ACL.0.into(), CANNED_ACL.1.into())])
            }
            (false, _) => Err(
                "it belongs to another account, and a copy would belong to this one; run as \
                               its owner, or set the bucket to BucketOwnerEnforced"
                    .into(),
            ),
        })
    }

    /// The bucket's setting for ownership. `None` if it may not be read.
    pub(super) async fn ownership(&self) -> Result<Option<String>, ApiError> {
        let reply = self
            .get("GetBucketOwnershipControls", None, "ownershipControls")
            .await?;
        let mode = element(reply.text(), "ObjectOwnership").unwrap_or_default();
        Ok((reply.status != 403).then(|| mode.to_string()))
    }

    /// Who can own new objects. No call tells the caller's id without a right of its own, but an
    /// object that it writes does.
    async fn owners(&self, context: Context<'_>) -> Result<Owners, ApiError> {
        let mode = self.ownership().await?;
        if mode.as_deref() == Some(ENFORCED) {
            return Ok(Owners::Any);
        }
        let caller = match self.owner_of_new(context, None).await? {
            Ok(Some(caller)) => caller,
            Ok(None) => return Ok(Owners::Any),
            Err(why) => return Ok(Owners::Unknown(why)),
        };
        let mut by_canned_acl = None;
        if mode.is_none_or(|mode| mode == "BucketOwnerPreferred") {
            by_canned_acl = self
                .owner_of_new(context, Some(CANNED_ACL.1))
                .await?
                .ok()
                .flatten();
        }
        Ok(Owners::Only {
            caller,
            by_canned_acl,
        })
    }

    /// The owner of an object that is written with `canned`. `None` in a store without ACLs.
    async fn owner_of_new(
        &self,
        context: Context<'_>,
        canned: Option<&str>,
    ) -> Checked<Option<String>> {
        let key = context.scratch_key();
        let put = self
            .request("PutObject", Method::PUT, &key)
            .header_if(CANNED_ACL.0, canned);
        let written = self.client.send(put).await?;
        if !written.is_ok() {
            let (folder, cause) = (context.scratch, written.error());
            return Ok(Err(format!(
                "an empty object in /{folder}/ must show who would own a copy, and {cause}"
            )));
        }
        let acl = self.get("GetObjectAcl", Some(&key), "acl").await;
        self.client
            .send(self.request("DeleteObject", Method::DELETE, &key))
            .await?;
        let acl = acl?;
        if acl.status == 403 {
            return Ok(Err(UNREAD_ACL.into()));
        }
        if self.is_aws() && !acl.is_ok() {
            return Err(acl.error());
        }
        let owner = acl
            .xml::<Policy>()
            .ok()
            .map(|policy| policy.owner.and_then(|owner| owner.id));
        Ok(Ok(owner.map(Option::unwrap_or_default)))
    }
}

/// Whether `reply` neither gives a setting nor says that the bucket or the store has none.
pub(super) fn is_unread(reply: &Reply) -> bool {
    !matches!(reply.status, 200 | 404 | 501)
}

fn grant_headers(grants: Vec<Grant>) -> Headers {
    let mut by_header: BTreeMap<String, BTreeSet<String>> = BTreeMap::new();
    for Grant {
        grantee,
        permission,
    } in grants
    {
        let name = format!(
            "x-amz-grant-{}",
            permission.to_lowercase().replace('_', "-")
        );
        let by_id = grantee.id.map(|id| format!("id=\"{id}\""));
        let who = by_id.or(grantee.uri.map(|uri| format!("uri=\"{uri}\"")));
        by_header.entry(name).or_default().extend(who);
    }
    let header = |(name, who): (String, BTreeSet<String>)| {
        (name, Vec::from_iter(who).join(", ").into_bytes())
    };
    by_header.into_iter().map(header).collect()
}
