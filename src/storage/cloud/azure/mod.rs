//! Azure Blob Storage.

mod bucket;
mod copy;
mod protections;

use std::sync::Arc;

use async_trait::async_trait;
use http::Method;
use object_store::azure::{
    AzureAuthorizer, AzureConfigKey, AzureCredentialProvider, MicrosoftAzure, MicrosoftAzureBuilder,
};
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

const CLASSES: Classes = Classes {
    online: &["Hot", "Cool", "Cold"],
    offline: &["Archive"],
    moves_by_copy: false,
    has_cold_defaults: true,
    waterfall: &[],
};
const EMULATOR_ACCOUNT: &str = "devstoreaccount1";

struct Azure {
    client: Client,
    url: String,
    store: Arc<MicrosoftAzure>,
}

struct Signature {
    credentials: AzureCredentialProvider,
    account: String,
}

/// The account that a URL such as `abfss://container@account.dfs.core.windows.net` names.
pub(super) fn account_in(url: &Url) -> Option<&str> {
    let host = url.host_str().filter(|_| !url.username().is_empty())?;
    host.split('.').next()
}

pub(super) fn connect(
    url: &Url,
    builder: MicrosoftAzureBuilder,
) -> object_store::Result<Connection> {
    let builder = builder.with_url(url.as_str());
    let store = Arc::new(
        builder
            .clone()
            .with_http_connector(RedactingConnector)
            .build()?,
    );
    let named = account_in(url).map(str::to_string);
    let account = named.or(builder.get_config_value(&AzureConfigKey::AccountName));
    let signer = Box::new(Signature {
        credentials: Arc::clone(store.credentials()),
        account: account.unwrap_or(EMULATOR_ACCOUNT.to_string()),
    });
    let skips = builder.get_config_value(&AzureConfigKey::SkipSignature);
    let signer = (!skips.is_some_and(|value| super::is_true(&value))).then_some(signer as _);
    let probe = Probe::default();
    let unsigned = builder.with_skip_signature(true);
    let (url, options) = probe.run(&unsigned.with_http_connector(probe.clone()).build()?)?;
    let class_api = Azure {
        client: Client::new(options, signer)?,
        url: without_slash(&url),
        store: Arc::clone(&store),
    };
    Ok(Connection {
        store,
        class_api: Some(Arc::new(class_api)),
    })
}

#[async_trait]
impl Signer for Signature {
    async fn sign(&self, request: &mut HttpRequest) -> object_store::Result<()> {
        let credential = self.credentials.get_credential().await?;
        AzureAuthorizer::new(&credential, &self.account).authorize(request);
        Ok(())
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Page {
    blobs: Blobs,
    next_marker: Option<String>,
}

#[derive(Deserialize)]
struct Blobs {
    #[serde(default, rename = "Blob")]
    all: Vec<Entry>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Entry {
    name: String,
    snapshot: Option<String>,
    properties: Properties,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Properties {
    #[serde(rename = "Last-Modified")]
    modified: String,
    #[serde(rename = "Content-Length")]
    size: u64,
    etag: Option<String>,
    resource_type: Option<String>,
    access_tier: Option<String>,
    access_tier_change_time: Option<String>,
    archive_status: Option<String>,
}

impl Properties {
    fn object(self, key: Path) -> Result<ObjectVersion, ApiError> {
        let modified = time(&self.modified).ok_or_else(|| unreadable("a bad date"))?;
        let changed = self.access_tier_change_time.as_deref().and_then(time);
        let is_restoring = self.archive_status.is_some_and(|status| !status.is_empty());
        // Append blobs, and the blobs of a premium account, have no tier.
        let class = self
            .access_tier
            .filter(|name| !name.is_empty())
            .map(|name| Class {
                state: match CLASSES.is_offline(&name) {
                    false => Availability::Online,
                    true if is_restoring => Availability::Restoring,
                    true => Availability::Archived,
                },
                since: changed.unwrap_or(modified).timestamp_millis(),
                name,
            });
        Ok(ObjectVersion {
            key,
            size: self.size,
            e_tag: self.etag,
            modified,
            class: class.map(Box::new),
        })
    }
}

impl Azure {
    fn request(&self, call: &'static str, method: Method, key: &Path) -> Request {
        Request::new(call, method, self.url_of(key))
    }

    fn listing(&self, prefix: Option<&str>, marker: Option<String>) -> Request {
        Request::new("List Blobs", Method::GET, &self.url)
            .query("restype", "container")
            .query("comp", "list")
            .query_if("prefix", prefix)
            .query_if("marker", marker)
    }

    /// Writes an empty blob, to see what the account makes of a new one.
    async fn write_empty(&self, key: &Path) -> Result<Reply, ApiError> {
        let request = self.request("Put Blob", Method::PUT, key);
        self.client
            .send(request.header("x-ms-blob-type", "BlockBlob"))
            .await
    }

    fn url_of(&self, key: &Path) -> String {
        format!("{}/{}", self.url, encode_key(key))
    }

    /// The blob, and the headers that describe it.
    async fn describe(&self, key: &Path) -> Result<Option<(ObjectVersion, Reply)>, ApiError> {
        let head = self
            .client
            .send(self.request("Get Blob Properties", Method::HEAD, key))
            .await?;
        let Some(head) = head.found()? else {
            return Ok(None);
        };
        let text = |name| head.header(name).map(str::to_string);
        let size = head.header("content-length").and_then(|n| n.parse().ok());
        let properties = Properties {
            modified: text("last-modified").unwrap_or_default(),
            size: size.ok_or_else(|| unreadable("no length"))?,
            etag: text("etag"),
            resource_type: None,
            access_tier: text("x-ms-access-tier"),
            access_tier_change_time: text("x-ms-access-tier-change-time"),
            archive_status: text("x-ms-archive-status"),
        };
        Ok(Some((properties.object(key.clone())?, head)))
    }

    fn tiering(&self, key: &Path, tier: &str) -> Request {
        let request = self
            .request("Set Blob Tier", Method::PUT, key)
            .query("comp", "tier");
        request.header("x-ms-access-tier", tier)
    }
}

fn tag(object: &ObjectVersion) -> String {
    quoted(object.e_tag.as_deref().unwrap_or_default())
}

#[async_trait]
impl StorageClassApi for Azure {
    fn classes(&self) -> &'static Classes {
        &CLASSES
    }

    fn endpoint(&self) -> &str {
        &self.url
    }

    async fn bucket(&self, survey: &Survey<'_>) -> Result<Bucket, ApiError> {
        self.settings(survey).await
    }

    async fn list(&self, folder: &Path) -> Result<Vec<ObjectVersion>, ApiError> {
        let (mut objects, mut marker) = (Vec::new(), None);
        let prefix = prefix(folder);
        loop {
            let request = self.listing(prefix.as_deref(), marker);
            let page: Page = self.client.send(request).await?.xml()?;
            for Entry {
                name, properties, ..
            } in page.blobs.all
            {
                let is_folder = properties.resource_type.as_deref() == Some("directory");
                if !is_folder && Some(&name) != prefix.as_ref() {
                    objects.push(properties.object(Path::parse(name).map_err(ApiError::new)?)?);
                }
            }
            marker = page.next_marker.filter(|next| !next.is_empty());
            if marker.is_none() {
                return Ok(objects);
            }
        }
    }

    async fn head(&self, key: &Path) -> Result<Option<ObjectVersion>, ApiError> {
        Ok(self.describe(key).await?.map(|(object, _)| object))
    }

    /// Set Blob Tier takes no condition. It changes no byte, so a lost race loses nothing.
    async fn set_class(
        &self,
        object: &ObjectVersion,
        class: &str,
        _: Context<'_>,
    ) -> Result<Written, ApiError> {
        let Some(found) = self
            .head(&object.key)
            .await?
            .filter(|found| found == object)
        else {
            return Ok(Written::Changed);
        };
        if found.class_name() == Some(class) {
            return Ok(Written::Done(found));
        }
        let request = self.tiering(&object.key, class).costly();
        let reply = self.client.send(request).await?;
        match reply.is_ok() {
            true => Ok(Written::Done(ObjectVersion {
                class: None,
                ..found
            })),
            false => reply.unwritten(),
        }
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
        Ok(match self.protections(&object.key, &head, context).await? {
            Ok(kept) => Replaceable::Yes(format!(
                "{:?} {:?} {:?}",
                kept.access,
                kept.tags,
                head.header(copy::ENCRYPTION_SCOPE)
            )),
            Err(why) => Replaceable::No(why),
        })
    }

    async fn undeletable(&self, objects: &[ObjectVersion]) -> Result<Option<String>, ApiError> {
        let found = self.with_snapshots(objects).await?;
        Ok(found.map(|name| format!("/{name} has snapshots, which keep it from being deleted")))
    }

    async fn copy(&self, copy: &Copy<'_>) -> Result<Written, ApiError> {
        self.copy_blob(copy).await
    }

    /// The staged file was given the owner and the ACL before the copy.
    async fn finish_copy(&self, from: &Path, to: ObjectVersion) -> Result<ObjectVersion, ApiError> {
        let Some((_, head)) = self.describe(from).await? else {
            return Ok(to);
        };
        match self.access(from, &head).await? {
            Ok(Some(access)) => self.give_access(to, &access).await?.map_err(ApiError::new),
            Ok(None) => Ok(to),
            Err(why) => Err(ApiError::new(why)),
        }
    }

    async fn delete(&self, object: &ObjectVersion) -> Result<Deleted, ApiError> {
        let request = self.request("Delete Blob", Method::DELETE, &object.key);
        self.client
            .send(request.header("if-match", tag(object)))
            .await?
            .deleted()
    }

    async fn remove(&self, key: &Path) -> Result<Deleted, ApiError> {
        let request = self.request("Delete Blob", Method::DELETE, key);
        self.client.send(request).await?.deleted()
    }

    async fn restore(&self, object: &ObjectVersion, restore: Restore) -> Result<(), ApiError> {
        let priority = match restore.speed {
            Speed::Expedited => "High",
            Speed::Standard | Speed::Bulk => "Standard",
        };
        let request = self.tiering(&object.key, CLASSES.hot());
        let request = request.header("x-ms-rehydrate-priority", priority);
        let reply = self.client.send(request).await?;
        match reply.code() {
            "BlobBeingRehydrated" => Ok(()),
            _ => reply.ok().map(drop),
        }
    }
}
