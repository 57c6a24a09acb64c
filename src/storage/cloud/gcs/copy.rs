//! Server-side copies on GCS, and what forbids them.

use http::Method;
use object_store::path::Path;
use serde::Deserialize;
use serde_json::Value;

use super::bucket::RETAINS;
use super::{Gcs, Resource};
use crate::storage::class_api::{ApiError, Context, Copy, Locks, Owners, Replaceable, Written};
use crate::storage::cloud::client::{Request, unreadable};
use crate::storage::cloud::wire::{encode, time};

/// The fields to carry over, since a rewrite with a body keeps only what the body names.
const KEPT_FIELDS: [&str; 9] = [
    "acl",
    "cacheControl",
    "contentDisposition",
    "contentEncoding",
    "contentLanguage",
    "contentType",
    "contexts",
    "customTime",
    "metadata",
];

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Progress {
    rewrite_token: Option<String>,
    resource: Option<Resource>,
}

impl Resource {
    fn kms_key(&self) -> Option<&str> {
        self.text("kmsKeyName")?.split("/cryptoKeyVersions/").next()
    }

    /// Why it cannot be deleted or overwritten, or why its successor could not be.
    fn lock(&self) -> Option<&'static str> {
        let is_on = |hold: &str| self.rest.get(hold) == Some(&Value::Bool(true));
        let until = self
            .rest
            .get("retention")
            .and_then(|retention| time(retention["retainUntilTime"].as_str()?));
        if is_on("temporaryHold") || is_on("eventBasedHold") {
            Some("it is under a hold")
        } else if until.is_some_and(|until| self.seen_at.is_none_or(|now| now < until)) {
            Some("it is under object retention")
        } else if until.is_none() && self.rest.contains_key("retentionExpirationTime") {
            Some(RETAINS)
        } else {
            None
        }
    }
}

impl Gcs {
    pub(super) async fn copy_object(&self, copy: &Copy<'_>) -> Result<Written, ApiError> {
        let generation = self.generation(copy.model).await?;
        let model = self.resource(&copy.model.key).await?;
        let is_listed = |model: &Resource| model.text("generation") == generation.as_deref();
        let Some((model, generation)) = model.filter(is_listed).zip(generation) else {
            return Ok(Written::Changed);
        };
        let is_in_place = copy.from.key == *copy.to;
        if is_in_place && model.storage_class.as_deref() == Some(copy.class) {
            return Ok(Written::Done(model.classify(copy.model.clone())));
        }
        if let Replaceable::No(why) = self
            .protections(&copy.model.key, &model, copy.context)
            .await?
        {
            return Ok(Written::Refused(why));
        }
        let source = match is_in_place {
            true => Some(generation.clone()),
            false => self.generation(copy.from).await?,
        };
        let Some(source) = source else {
            return Ok(Written::Changed);
        };

        let mut body = model.rest.clone();
        body.retain(|field, _| KEPT_FIELDS.contains(&field.as_str()));
        body.insert("storageClass".to_string(), copy.class.into());
        let (from, to) = (self.url_of(&copy.from.key), encode(copy.to.as_ref()));
        let request = Request::new(
            "objects.rewrite",
            Method::POST,
            format!("{from}/rewriteTo/b/{}/o/{to}", self.bucket),
        )
        .query("ifSourceGenerationMatch", source)
        .query(
            "ifGenerationMatch",
            if copy.replaces() { &generation } else { "0" },
        )
        .query_if(
            "ifMetagenerationMatch",
            model.text("metageneration").filter(|_| copy.replaces()),
        )
        .query_if("destinationKmsKeyName", model.kms_key())
        .header("content-type", "application/json")
        .body(Value::Object(body).to_string());
        self.rewrite(request.costly(), copy.to).await
    }

    /// Whether a rewrite can keep what protects `object`, which is at `key`.
    pub(super) async fn protections(
        &self,
        key: &Path,
        object: &Resource,
        context: Context<'_>,
    ) -> Result<Replaceable, ApiError> {
        let locks = || async {
            Ok::<_, ApiError>(
                self.bucket_resource()
                    .await?
                    .map_or(Locks::Possible, |bucket| bucket.locks()),
            )
        };
        if let Some(why) = object.lock() {
            return Ok(Replaceable::No(why.into()));
        }
        if let Locks::Barred(why) = context.rules.locks.get_or_try_init(locks).await? {
            return Ok(Replaceable::No(why.clone()));
        }
        let acl = object
            .rest
            .get("acl")
            .and_then(Value::as_array)
            .map_or(&[][..], Vec::as_slice);
        // The answer lacks the ACL both where there is none and where it may not be read.
        if acl.is_empty() {
            let ask = || async {
                let request = Request::new(
                    "objectAccessControls.list",
                    Method::GET,
                    format!("{}/acl", self.url_of(key)),
                );
                let is_denied = self.client.send(request).await?.status == 403;
                let has_acls = is_denied
                    && !self
                        .bucket_resource()
                        .await?
                        .is_some_and(|bucket| bucket.is_uniform());
                Ok::<_, ApiError>(match has_acls {
                    true => Owners::Unknown(
                        "its ACL cannot be read without storage.objects.getIamPolicy".into(),
                    ),
                    false => Owners::Any,
                })
            };
            if let Owners::Unknown(why) = context.rules.owners.get_or_try_init(ask).await? {
                return Ok(Replaceable::No(why.clone()));
            }
        }
        let mut grants = Vec::from_iter(
            acl.iter()
                .map(|grant| format!("{} {}", grant["entity"], grant["role"])),
        );
        grants.sort();
        Ok(Replaceable::Yes(format!(
            "{grants:?} {:?}",
            object.kms_key()
        )))
    }

    /// Runs a rewrite to its end. A large object takes several calls, and appears with the last.
    async fn rewrite(&self, request: Request, to: &Path) -> Result<Written, ApiError> {
        let mut token = None;
        let written = loop {
            let call = request.clone().query_if("rewriteToken", token);
            let reply = self.client.send(call).await?;
            if !reply.is_ok() {
                return reply.unwritten();
            }
            let progress: Progress = reply.json()?;
            match (progress.resource, progress.rewrite_token) {
                (Some(resource), _) => break resource,
                (None, None) => return Err(unreadable("neither an object nor a token")),
                (None, next) => token = next,
            }
        };
        Ok(match self.current(to).await? {
            Some((object, generation)) if written.text("generation") == Some(&generation) => {
                Written::Done(object)
            }
            _ => Written::Changed,
        })
    }
}
