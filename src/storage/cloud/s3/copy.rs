//! Server-side copies on S3. A copy resets whatever it does not name, so these name everything.

use futures::{StreamExt, TryStreamExt, stream};
use http::Method;
use object_store::path::Path;
use serde::Deserialize;

use super::{S3, tag};
use crate::storage::class_api::{ApiError, Copy, Written};
use crate::storage::cloud::client::{Headers, Reply, Request, Tags, unreadable};
use crate::storage::cloud::wire::{element, encode_key, time};
use crate::storage::object::ObjectVersion;

pub(super) const MAX_SINGLE_BYTES: u64 = 5 << 30;
pub(super) const PART_BYTES: u64 = 1 << 30;
const MAX_PARTS: u64 = 10_000;
const CONCURRENT_PARTS: usize = 4;

const CONTENT_HEADERS: [&str; 6] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
];

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Copied {
    e_tag: String,
    last_modified: Option<String>,
}

impl S3 {
    pub(super) async fn copy_object(&self, copy: &Copy<'_>) -> Result<Written, ApiError> {
        let Some((model, head)) = self.describe(&copy.model.key).await? else {
            return Ok(Written::Changed);
        };
        if model != *copy.model {
            return Ok(Written::Changed);
        }
        let is_in_place = copy.from.key == *copy.to;
        if is_in_place && model.class_name() == Some(copy.class) {
            return Ok(Written::Done(model));
        }
        if !copy.replaces() && self.describe(copy.to).await?.is_some() {
            return Ok(Written::Changed);
        }
        let is_single = copy.from.size <= MAX_SINGLE_BYTES;
        // Only then does S3 itself carry over the metadata, the tags and the annotations.
        let is_plain = is_in_place && is_single;
        let mut headers = match self
            .protections(&model.key, &head, is_plain, copy.context)
            .await?
        {
            Ok(kept) => kept.headers,
            Err(why) => return Ok(Written::Refused(why)),
        };
        headers.push(("x-amz-storage-class".into(), copy.class.into()));
        let mut plain = None;
        if is_plain {
            let reply = self.copy_whole(copy, &headers, "COPY").await?;
            if reply.status == 403
                && let Ok(true) = self.has_annotations(&model.key).await?
            {
                let why = format!("its annotations cannot be copied: {}", reply.error());
                return Ok(Written::Refused(why));
            }
            // Some other stores do not count a new class as a change.
            plain = Some(reply).filter(|reply| self.is_aws() || reply.code() != "InvalidRequest");
        }
        let reply = match plain {
            Some(reply) => reply,
            None => {
                headers.extend(self.description(&model.key, &head).await?);
                match is_single {
                    true => self.copy_whole(copy, &headers, "REPLACE").await?,
                    false => self.copy_in_parts(copy, &headers).await?,
                }
            }
        };
        if !reply.is_ok() {
            return reply.unwritten();
        }
        let date = reply.header("date").and_then(time);
        let copied: Copied = reply.xml()?;
        let modified = copied.last_modified.as_deref().and_then(time).or(date);
        Ok(Written::Done(ObjectVersion {
            key: copy.to.clone(),
            size: copy.from.size,
            e_tag: Some(copied.e_tag),
            modified: modified.unwrap_or(model.modified),
            class: None,
        }))
    }

    async fn copy_whole(
        &self,
        copy: &Copy<'_>,
        headers: &Headers,
        directive: &str,
    ) -> Result<Reply, ApiError> {
        let request = self
            .sourced(self.request("CopyObject", Method::PUT, copy.to), copy.from)
            .headers(headers)
            .header("x-amz-metadata-directive", directive)
            .header("x-amz-tagging-directive", directive);
        self.commit(request, copy).await
    }

    pub(super) fn sourced(&self, request: Request, from: &ObjectVersion) -> Request {
        let source = format!("{}/{}", self.bucket, encode_key(&from.key));
        request
            .header("x-amz-copy-source", source)
            .header("x-amz-copy-source-if-match", tag(from))
    }

    /// Sends the final request with the target's condition, which S3 checks when the copy lands.
    async fn commit(&self, request: Request, copy: &Copy<'_>) -> Result<Reply, ApiError> {
        let (name, value) = match copy.replaces() {
            true => ("if-match", tag(copy.model)),
            false => ("if-none-match", "*".to_string()),
        };
        self.send_if(request.costly(), name, &value).await
    }

    /// The content headers, metadata and tags.
    async fn description(&self, key: &Path, head: &Reply) -> Result<Headers, ApiError> {
        let mut headers = head.carried(|name| {
            let is_kept = CONTENT_HEADERS.contains(&name) || name.starts_with("x-amz-meta-");
            is_kept.then(|| name.to_string())
        });
        let reply = self.get("GetObjectTagging", Some(key), "tagging").await?;
        headers.extend(tags(reply)?.map(|tags| ("x-amz-tagging".to_string(), tags)));
        Ok(headers)
    }

    /// Copies in parts, and returns the reply to the completion, or the first that failed.
    async fn copy_in_parts(&self, copy: &Copy<'_>, headers: &Headers) -> Result<Reply, ApiError> {
        let start = self
            .request("CreateMultipartUpload", Method::POST, copy.to)
            .query("uploads", "");
        let started = self.client.send(start.headers(headers)).await?;
        if !started.is_ok() {
            return Ok(started);
        }
        let id = element(started.text(), "UploadId").ok_or_else(|| unreadable("no upload id"))?;
        let upload = |call, method| self.request(call, method, copy.to).query("uploadId", id);
        let outcome = match self
            .copy_parts(copy.from, upload("UploadPartCopy", Method::PUT))
            .await
        {
            Ok(parts) => {
                let body = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
                self.commit(
                    upload("CompleteMultipartUpload", Method::POST).body(body),
                    copy,
                )
                .await
            }
            Err(failure) => failure,
        };
        if !outcome.as_ref().is_ok_and(Reply::is_ok) {
            // Unfinished parts are billed. The first error is the one worth reporting.
            let _ = self
                .client
                .send(upload("AbortMultipartUpload", Method::DELETE))
                .await;
        }
        outcome
    }

    /// Copies each part, and returns the list of parts as XML.
    async fn copy_parts(
        &self,
        from: &ObjectVersion,
        upload: Request,
    ) -> Result<String, Result<Reply, ApiError>> {
        let step = PART_BYTES.max(from.size.div_ceil(MAX_PARTS));
        let upload = self.sourced(upload, from);
        let part = |index: u64| {
            let (number, start) = (index + 1, index * step);
            let range = format!("bytes={start}-{}", from.size.min(start + step) - 1);
            let request = upload.clone().query("partNumber", number);
            async move {
                let request = request.header("x-amz-copy-source-range", range);
                let reply = self.client.send(request).await.map_err(Err)?;
                if !reply.is_ok() {
                    return Err(Ok(reply));
                }
                let Copied { e_tag, .. } = reply.xml().map_err(Err)?;
                let e_tag = quick_xml::escape::escape(e_tag);
                Ok(format!(
                    "<Part><PartNumber>{number}</PartNumber><ETag>{e_tag}</ETag></Part>"
                ))
            }
        };
        let parts = stream::iter(0..from.size.div_ceil(step)).map(part);
        let parts: Vec<String> = parts.buffered(CONCURRENT_PARTS).try_collect().await?;
        Ok(parts.concat())
    }
}

/// The tags in `reply`, as a header.
pub(super) fn tags(reply: Reply) -> Result<Option<Vec<u8>>, ApiError> {
    match reply.status {
        // Some stores have no tags. If the object has gone, the copy's condition will say so.
        404 | 501 => Ok(None),
        _ => Ok(reply.xml::<Tags>()?.header()),
    }
}
