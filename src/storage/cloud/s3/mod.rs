//! Amazon S3, and the stores that speak its protocol.

mod bucket;
mod copy;
mod lifecycle;
mod protections;

use std::sync::Arc;

use async_trait::async_trait;
use http::Method;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey, AwsAuthorizer, AwsCredentialProvider};
use object_store::client::HttpRequest;
use object_store::path::Path;
use serde::Deserialize;
use url::Url;

use super::client::{Client, Reply, Request, Signer, unreadable};
use super::connector::{Probe, RedactingConnector};
use super::wire::{encode_key, prefix, quoted, time, without_slash};
use crate::storage::bucket::{Bucket, Survey};
use crate::storage::class_api::{
    ApiError, Classes, Context, Copy, Deleted, Replaceable, Restore, Speed, StorageClassApi,
    Written,
};
use crate::storage::object::{Availability, Class, ObjectVersion};
use crate::storage::registry::Connection;

const AUTOMATIC: &str = "INTELLIGENT_TIERING";
const CLASSES: Classes = Classes {
    online: &[
        "STANDARD",
        AUTOMATIC,
        "STANDARD_IA",
        "ONEZONE_IA",
        "GLACIER_IR",
        "REDUCED_REDUNDANCY",
    ],
    offline: &["GLACIER", "DEEP_ARCHIVE"],
    moves_by_copy: true,
    has_cold_defaults: false,
    waterfall: &[
        "REDUCED_REDUNDANCY",
        "STANDARD",
        "STANDARD_IA",
        AUTOMATIC,
        "ONEZONE_IA",
        "GLACIER_IR",
        "GLACIER",
        "DEEP_ARCHIVE",
    ],
};

struct S3 {
    client: Client,
    url: String,
    bucket: String,
    region: String,
}

struct Signature {
    credentials: AwsCredentialProvider,
    region: String,
    requester_pays: bool,
}

pub(super) fn connect(url: &Url, builder: AmazonS3Builder) -> object_store::Result<Connection> {
    let bucket = url.host_str().unwrap_or_default().to_string();
    let builder = builder.with_bucket_name(&bucket);
    let setting = |key| builder.get_config_value(&key);
    let is_on = |key| setting(key).is_some_and(|value| super::is_true(&value));
    let store = builder
        .clone()
        .with_http_connector(RedactingConnector)
        .build()?;
    // A directory bucket has one class, and sessions of its own for signing.
    if is_on(AmazonS3ConfigKey::S3Express) {
        return Ok(Connection::plain(Arc::new(store)));
    }
    let probe = Probe::default();
    let unsigned = builder.clone().with_skip_signature(true);
    let (url, options) = probe.run(&unsigned.with_http_connector(probe.clone()).build()?)?;
    let region = setting(AmazonS3ConfigKey::Region).unwrap_or("us-east-1".to_string());
    let signer = Box::new(Signature {
        credentials: Arc::clone(store.credentials()),
        region: region.clone(),
        requester_pays: is_on(AmazonS3ConfigKey::RequestPayer),
    });
    let signer = (!is_on(AmazonS3ConfigKey::SkipSignature)).then_some(signer as _);
    let class_api = S3 {
        client: Client::new(options, signer)?,
        url: without_slash(&url),
        bucket,
        region,
    };
    Ok(Connection {
        store: Arc::new(store),
        class_api: Some(Arc::new(class_api)),
    })
}

#[async_trait]
impl Signer for Signature {
    async fn sign(&self, request: &mut HttpRequest) -> object_store::Result<()> {
        let credential = self.credentials.get_credential().await?;
        AwsAuthorizer::new(&credential, "s3", &self.region)
            .with_request_payer(self.requester_pays)
            .authorize(request, None);
        Ok(())
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Page {
    #[serde(default)]
    contents: Vec<Entry>,
    next_continuation_token: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Entry {
    key: String,
    size: u64,
    last_modified: String,
    e_tag: Option<String>,
    storage_class: Option<String>,
    restore_status: Option<RestoreStatus>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct RestoreStatus {
    #[serde(default)]
    is_restore_in_progress: bool,
    restore_expiry_date: Option<String>,
}

impl Entry {
    fn object(self, is_archived: bool) -> Result<ObjectVersion, ApiError> {
        let modified = time(&self.last_modified).ok_or_else(|| unreadable("a bad date"))?;
        let name = self.storage_class.unwrap_or(CLASSES.hot().to_string());
        let state = match self.restore_status {
            _ if !is_archived && !CLASSES.is_offline(&name) => Availability::Online,
            None => Availability::Archived,
            Some(status) if status.is_restore_in_progress => Availability::Restoring,
            Some(status) => {
                let expiry = status.restore_expiry_date.as_deref().and_then(time);
                Availability::Restored(expiry.map(|time| time.timestamp_millis()))
            }
        };
        let since = modified.timestamp_millis();
        Ok(ObjectVersion {
            key: Path::parse(&self.key).map_err(ApiError::new)?,
            size: self.size,
            e_tag: self.e_tag,
            modified,
            class: Some(Box::new(Class { name, since, state })),
        })
    }
}

impl S3 {
    fn request(&self, call: &'static str, method: Method, key: &Path) -> Request {
        Request::new(call, method, format!("{}/{}", self.url, encode_key(key)))
    }

    /// Reads a subresource of the object at `key`, or without one, of the bucket.
    async fn get(
        &self,
        call: &'static str,
        key: Option<&Path>,
        name: &str,
    ) -> Result<Reply, ApiError> {
        let request = match key {
            Some(key) => self.request(call, Method::GET, key),
            None => Request::new(call, Method::GET, &self.url),
        };
        self.client.send(request.query(name, "")).await
    }

    /// Whether this is Amazon's own service. Others lack some calls, or ignore what they do not know.
    fn is_aws(&self) -> bool {
        self.url.contains(".amazonaws.com")
    }

    /// The object, and the headers that describe it.
    async fn describe(&self, key: &Path) -> Result<Option<(ObjectVersion, Reply)>, ApiError> {
        let head = self
            .client
            .send(self.request("HeadObject", Method::HEAD, key))
            .await?;
        let Some(head) = head.found()? else {
            return Ok(None);
        };
        let text = |name| head.header(name).map(str::to_string);
        let restore_status = head.header("x-amz-restore").map(|status| RestoreStatus {
            is_restore_in_progress: status.contains("ongoing-request=\"true\""),
            restore_expiry_date: (status.split_once("expiry-date=\""))
                .and_then(|(_, rest)| Some(rest.split('"').next()?.to_string())),
        });
        let size = head.header("content-length").and_then(|n| n.parse().ok());
        let entry = Entry {
            key: key.to_string(),
            size: size.ok_or_else(|| unreadable("no length"))?,
            last_modified: text("last-modified").unwrap_or_default(),
            e_tag: text("etag"),
            storage_class: text("x-amz-storage-class"),
            restore_status,
        };
        // Only a HEAD shows the archive tiers of Intelligent-Tiering.
        let object = entry.object(head.header("x-amz-archive-status").is_some())?;
        Ok(Some((object, head)))
    }

    /// Sends a write with its condition, or without if the store has none. Callers have just
    /// looked at the object.
    async fn send_if(&self, request: Request, name: &str, value: &str) -> Result<Reply, ApiError> {
        let reply = self
            .client
            .send(request.clone().header(name, value))
            .await?;
        match reply.status {
            501 => self.client.send(request).await,
            _ => Ok(reply),
        }
    }
}

fn tag(object: &ObjectVersion) -> String {
    quoted(object.e_tag.as_deref().unwrap_or_default())
}

#[async_trait]
impl StorageClassApi for S3 {
    fn classes(&self) -> &'static Classes {
        &CLASSES
    }

    fn endpoint(&self) -> &str {
        &self.url
    }

    /// S3 names the region even when it refuses the request.
    async fn other_region(&self) -> Option<String> {
        let request = Request::new("HeadBucket", Method::HEAD, &self.url);
        let reply = self.client.send_once(&request).await.ok()?;
        let region = reply
            .header("x-amz-bucket-region")
            .filter(|_| !reply.is_ok())?;
        let is_name = region
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        (is_name && !region.is_empty() && region != self.region).then(|| region.to_string())
    }

    async fn bucket(&self, survey: &Survey<'_>) -> Result<Bucket, ApiError> {
        self.settings(survey).await
    }

    async fn list(&self, folder: &Path) -> Result<Vec<ObjectVersion>, ApiError> {
        let (mut objects, mut token) = (Vec::new(), None);
        loop {
            let request = Request::new("ListObjectsV2", Method::GET, &self.url)
                .query("list-type", 2)
                .query_if("prefix", prefix(folder))
                .query_if("continuation-token", token)
                .header("x-amz-optional-object-attributes", "RestoreStatus");
            let page: Page = self.client.send(request).await?.xml()?;
            for entry in page.contents {
                objects.push(entry.object(false)?);
            }
            token = page.next_continuation_token.filter(|next| !next.is_empty());
            if token.is_none() {
                return Ok(objects);
            }
        }
    }

    async fn head(&self, key: &Path) -> Result<Option<ObjectVersion>, ApiError> {
        Ok(self.describe(key).await?.map(|(object, _)| object))
    }

    async fn replaceable(
        &self,
        object: &ObjectVersion,
        context: Context<'_>,
    ) -> Result<Replaceable, ApiError> {
        let Some((_, head)) = self
            .describe(&object.key)
            .await?
            .filter(|(found, _)| found == object)
        else {
            return Ok(Replaceable::Changed);
        };
        let kept = match self.protections(&object.key, &head, false, context).await? {
            Ok(kept) => kept,
            Err(why) => return Ok(Replaceable::No(why)),
        };
        // Policies and lifecycle rules can go by tags.
        let reply = self
            .get("GetObjectTagging", Some(&object.key), "tagging")
            .await?;
        Ok(match reply.status {
            403 => Replaceable::No("its tags cannot be read without s3:GetObjectTagging".into()),
            _ => Replaceable::Yes(format!("{} {:?}", kept.access, copy::tags(reply)?)),
        })
    }

    async fn copy(&self, copy: &Copy<'_>) -> Result<Written, ApiError> {
        self.copy_object(copy).await
    }

    async fn ignores_conditions(&self, from: &ObjectVersion, to: &Path) -> Result<bool, ApiError> {
        let request = self.sourced(self.request("CopyObject", Method::PUT, to), from);
        let reply = self
            .client
            .send(request.header("if-match", quoted("0")))
            .await?;
        Ok(reply.status != 412)
    }

    async fn delete(&self, object: &ObjectVersion) -> Result<Deleted, ApiError> {
        if self.head(&object.key).await?.as_ref() != Some(object) {
            return Ok(Deleted::Changed);
        }
        let request = self.request("DeleteObject", Method::DELETE, &object.key);
        let reply = self.send_if(request, "if-match", &tag(object)).await?;
        // The key may be gone because an earlier try of this request succeeded.
        if reply.status == 404 {
            Ok(Deleted::Done)
        } else {
            reply.deleted()
        }
    }

    async fn remove(&self, key: &Path) -> Result<Deleted, ApiError> {
        let request = self.request("DeleteObject", Method::DELETE, key);
        self.client.send(request).await?.deleted()
    }

    async fn restore(&self, object: &ObjectVersion, restore: Restore) -> Result<(), ApiError> {
        // Intelligent-Tiering moves the object back for good, and refuses a number of days.
        let days = match object.class_name() {
            Some(AUTOMATIC) => String::new(),
            _ => format!("<Days>{}</Days>", restore.days),
        };
        let speed = match restore.speed {
            Speed::Bulk => "Bulk",
            Speed::Standard => "Standard",
            Speed::Expedited => "Expedited",
        };
        let body = format!(
            "<RestoreRequest xmlns=\"http://s3.amazonaws.com/doc/2006-03-01/\">{days}\
             <GlacierJobParameters><Tier>{speed}</Tier></GlacierJobParameters></RestoreRequest>"
        );
        let request = self
            .request("RestoreObject", Method::POST, &object.key)
            .query("restore", "");
        let request = request.header("content-type", "application/xml");
        let reply = self.client.send(request.body(body)).await?;
        match reply.code() {
            "RestoreAlreadyInProgress" => Ok(()),
            _ => reply.ok().map(drop),
        }
    }
}
