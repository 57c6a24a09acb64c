//! Google Cloud Storage. Only its JSON API shows classes, and only its XML API, which
//! `object_store` speaks, shows the tags that name versions here.

mod bucket;
mod copy;

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use futures::TryStreamExt;
use http::{HeaderValue, Method, header};
use object_store::client::HttpRequest;
use object_store::gcp::{GcpCredentialProvider, GoogleCloudStorageBuilder, GoogleConfigKey};
use object_store::path::Path;
use object_store::{Error as StoreError, ObjectStore, ObjectStoreExt};
use serde::Deserialize;
use serde_json::{Map, Value};
use url::Url;

use super::client::{Client, Reply, Request, Signer, unreadable};
use super::connector::{Probe, RedactingConnector};
use super::wire::{encode, prefix, time, without_slash};
use crate::storage::bucket::{Bucket, Survey};
use crate::storage::class_api::{
    ApiError, Classes, Context, Copy, Deleted, Replaceable, Restore, StorageClassApi, Written,
};
use crate::storage::object::{Availability, Class, ObjectVersion};
use crate::storage::registry::Connection;

const ONLINE: &[&str] = &["STANDARD", "NEARLINE", "COLDLINE", "ARCHIVE"];
const CLASSES: Classes = Classes {
    online: ONLINE,
    offline: &[],
    moves_by_copy: true,
    has_cold_defaults: true,
    waterfall: ONLINE,
};
/// Older names of the standard class.
const LEGACY_CLASSES: [&str; 2] = ["MULTI_REGIONAL", "REGIONAL"];
const LISTED_FIELDS: &str = "nextPageToken,items(name,storageClass,timeStorageClassUpdated)";

struct Gcs {
    client: Client,
    /// The bucket in the JSON API.
    url: String,
    bucket: String,
    store: Arc<dyn ObjectStore>,
}

struct Bearer(GcpCredentialProvider);

pub(super) fn connect(
    url: &Url,
    builder: GoogleCloudStorageBuilder,
) -> object_store::Result<Connection> {
    let bucket = url.host_str().unwrap_or_default();
    let builder = builder.with_bucket_name(bucket);
    let store = Arc::new(
        builder
            .clone()
            .with_http_connector(RedactingConnector)
            .build()?,
    );
    let signer = Box::new(Bearer(Arc::clone(store.credentials())));
    let skips = builder.get_config_value(&GoogleConfigKey::SkipSignature);
    let signer = (!skips.is_some_and(|value| super::is_true(&value))).then_some(signer as _);
    let probe = Probe::default();
    let unsigned = builder.with_skip_signature(true);
    let (url, options) = probe.run(&unsigned.with_http_connector(probe.clone()).build()?)?;
    let url = without_slash(&url);
    let (host, _) = url.rsplit_once('/').unwrap_or_default();
    let class_api = Gcs {
        client: Client::new(options, signer)?,
        url: format!("{host}/storage/v1/b/{}", encode(bucket)),
        bucket: encode(bucket),
        store: store.clone(),
    };
    Ok(Connection {
        store,
        class_api: Some(Arc::new(class_api)),
    })
}

#[async_trait]
impl Signer for Bearer {
    async fn sign(&self, request: &mut HttpRequest) -> object_store::Result<()> {
        let credential = self.0.get_credential().await?;
        let value = HeaderValue::from_str(&format!("Bearer {}", credential.bearer)).ok();
        if let Some(value) = value.filter(|_| !credential.bearer.is_empty()) {
            request.headers_mut().insert(header::AUTHORIZATION, value);
        }
        Ok(())
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Page {
    #[serde(default)]
    items: Vec<Resource>,
    next_page_token: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Resource {
    name: String,
    storage_class: Option<String>,
    time_storage_class_updated: Option<String>,
    /// The store's time when it sent this.
    #[serde(skip)]
    seen_at: Option<DateTime<Utc>>,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

impl Resource {
    fn text(&self, field: &str) -> Option<&str> {
        self.rest.get(field)?.as_str()
    }

    fn classify(&self, mut object: ObjectVersion) -> ObjectVersion {
        let since = self.time_storage_class_updated.as_deref().and_then(time);
        let since = since.unwrap_or(object.modified).timestamp_millis();
        object.class = self.storage_class.as_deref().map(|name| {
            let is_legacy = LEGACY_CLASSES.contains(&name);
            Box::new(Class {
                name: if is_legacy { CLASSES.hot() } else { name }.to_string(),
                since,
                state: Availability::Online,
            })
        });
        object
    }
}

impl Gcs {
    fn url_of(&self, key: &Path) -> String {
        format!("{}/o/{}", self.url, encode(key.as_ref()))
    }

    /// The present version of `key`, and its generation.
    async fn current(&self, key: &Path) -> Result<Option<(ObjectVersion, String)>, ApiError> {
        match self.store.head(key).await {
            Err(StoreError::NotFound { .. }) => Ok(None),
            outcome => {
                let meta = outcome.map_err(ApiError::new)?;
                let generation = meta
                    .version
                    .clone()
                    .ok_or_else(|| unreadable("no generation"))?;
                Ok(Some((meta.into(), generation)))
            }
        }
    }

    async fn generation(&self, object: &ObjectVersion) -> Result<Option<String>, ApiError> {
        let current = self.current(&object.key).await?;
        Ok(current.and_then(|(found, generation)| (found == *object).then_some(generation)))
    }

    async fn resource(&self, key: &Path) -> Result<Option<Resource>, ApiError> {
        let request =
            Request::new("objects.get", Method::GET, self.url_of(key)).query("projection", "full");
        let reply = self.client.send(request).await?.found()?;
        let parse = |reply: Reply| {
            let seen_at = reply.header("date").and_then(time);
            Ok(Resource {
                seen_at,
                ..reply.json()?
            })
        };
        reply.map(parse).transpose()
    }
}

#[async_trait]
impl StorageClassApi for Gcs {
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
        let listing = self.store.list(Some(folder)).map_ok(ObjectVersion::from);
        let objects: Vec<ObjectVersion> = listing.try_collect().await.map_err(ApiError::new)?;
        let (mut resources, mut token) = (HashMap::new(), None);
        loop {
            let request = Request::new("objects.list", Method::GET, format!("{}/o", self.url))
                .query("fields", LISTED_FIELDS)
                .query_if("prefix", prefix(folder))
                .query_if("pageToken", token);
            let page: Page = self.client.send(request).await?.json()?;
            resources.extend(page.items.into_iter().map(|item| (item.name.clone(), item)));
            token = page.next_page_token.filter(|next| !next.is_empty());
            if token.is_none() {
                break;
            }
        }
        let classify = |object: ObjectVersion| match resources.get(object.key.as_ref()) {
            Some(resource) => resource.classify(object),
            None => object,
        };
        Ok(objects.into_iter().map(classify).collect())
    }

    async fn head(&self, key: &Path) -> Result<Option<ObjectVersion>, ApiError> {
        let Some((object, _)) = self.current(key).await? else {
            return Ok(None);
        };
        Ok(self
            .resource(key)
            .await?
            .map(|resource| resource.classify(object)))
    }

    async fn replaceable(
        &self,
        object: &ObjectVersion,
        context: Context<'_>,
    ) -> Result<Replaceable, ApiError> {
        match self.resource(&object.key).await? {
            Some(resource) => self.protections(&object.key, &resource, context).await,
            None => Ok(Replaceable::Changed),
        }
    }

    async fn copy(&self, copy: &Copy<'_>) -> Result<Written, ApiError> {
        self.copy_object(copy).await
    }

    async fn delete(&self, object: &ObjectVersion) -> Result<Deleted, ApiError> {
        let Some(generation) = self.generation(object).await? else {
            return Ok(Deleted::Changed);
        };
        let request = Request::new("objects.delete", Method::DELETE, self.url_of(&object.key));
        let reply = self
            .client
            .send(request.query("ifGenerationMatch", generation))
            .await?;
        // The key may be gone because an earlier try of this request succeeded.
        if reply.status == 404 {
            Ok(Deleted::Done)
        } else {
            reply.deleted()
        }
    }

    async fn remove(&self, key: &Path) -> Result<Deleted, ApiError> {
        let request = Request::new("objects.delete", Method::DELETE, self.url_of(key));
        self.client.send(request).await?.deleted()
    }

    async fn restore(&self, _: &ObjectVersion, _: Restore) -> Result<(), ApiError> {
        Err(ApiError::new("every class of this store is online"))
    }
}
